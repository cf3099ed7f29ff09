"""Video reading, writing and scoring for the benchmarks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import av
import cv2
import numpy as np


def read_video(path: Path, format: str = "rgb24") -> Iterator[np.ndarray]:
    with av.open(str(path)) as container:
        for frame in container.decode(video=0):
            yield frame.to_ndarray(format=format)


def write_video(path: Path, frames: Iterable[np.ndarray], crf: int = 15) -> Path:
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", 25, {"crf": str(crf), "preset": "veryfast"})
        for index, frame in enumerate(frames):
            if not index:
                stream.codec_context.height, stream.codec_context.width = frame.shape[:2]
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        container.mux(stream.encode())
    return path


def repeat_video(source: Path, path: Path, repeat_count: int) -> Path:
    """Write `source` to `path` `repeat_count` times in a row, by stream copy."""
    with av.open(str(path), "w") as output:
        stream, offset = None, 0
        for _ in range(repeat_count):
            with av.open(str(source)) as container:
                video = container.streams.video[0]
                stream = stream or output.add_stream_from_template(video)
                for packet in container.demux(video):
                    if packet.size:
                        packet.pts, packet.dts, packet.stream = (packet.pts + offset, packet.dts + offset, stream)
                        output.mux(packet)
                offset += video.duration
    return path


def to_gray(frame: np.ndarray) -> np.ndarray:
    return cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY)


@dataclass
class LabeledScene:
    """A video with per-pixel labels for `frame_indices`: 0 is background, 1 is foreground, and 2 is not scored."""

    name: str
    video: Path
    frame_indices: np.ndarray
    labels: np.ndarray

    @classmethod
    def from_directory(cls, directory: Path) -> LabeledScene:
        truth = np.load(directory / "truth.npz")
        return cls(directory.name, directory / "video.mp4", truth["frames"], truth["labels"])

    def select_labeled(self, images: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        labeled_indices = set(self.frame_indices.tolist())
        return (image for index, image in enumerate(images) if index in labeled_indices)

    def compute_f_measure(self, masks: Iterable[np.ndarray]) -> float:
        true_positives = positive_total = 0
        for mask, labels in zip(self.select_labeled(masks), self.labels, strict=True):
            predicted = (mask > 127) & (labels < 2)
            true_positives += np.count_nonzero(predicted & (labels == 1))
            positive_total += np.count_nonzero(predicted) + np.count_nonzero(labels == 1)
        return 2 * true_positives / positive_total

    @cached_property
    def clean_plate(self) -> np.ndarray:
        """The int16 grayscale median of each pixel over the frames that label it background, or 1000 if none does."""
        values = np.stack([to_gray(frame) for frame in self.select_labeled(read_video(self.video))]).astype(np.int16)
        values[self.labels != 0] = 1000
        values.sort(axis=0)
        median_index = np.maximum((self.labels == 0).sum(axis=0) - 1, 0) // 2
        return np.take_along_axis(values, median_index[None], axis=0)[0]

    def compute_ghost_rate(self, backgrounds: Iterable[np.ndarray]) -> float:
        """Return the fraction of foreground pixels where the gray `backgrounds` differ from the clean plate by over
        20.
        """
        plate = self.clean_plate
        error_count = sum(
            np.count_nonzero((np.abs(background - plate) > 20) & (labels == 1) & (plate < 1000))
            for background, labels in zip(self.select_labeled(backgrounds), self.labels, strict=True)
        )
        return error_count / np.count_nonzero((self.labels == 1) & (plate < 1000))
