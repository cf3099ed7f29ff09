"""The second pass: separate the frames of one segment with its fitted model, on any thread or machine."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.gap_filling import Anchor, fill_gaps
from rpca_cli.background.renderer import Renderer
from rpca_cli.background.scene_model import RegisteredDetection, SceneModel, diagnose_frame
from rpca_cli.io.frame import Frame
from rpca_cli.io.source import Source
from rpca_cli.pipeline.engines.frame_cache import create_changed_error
from rpca_cli.pipeline.frame_result import FrameResult, ModelFrameResult

_CROSSFADE_FRAMES = 256  # Length of the crossfade from one segment's background to the next one's.


@dataclass(frozen=True)
class SecondPass:
    """A frame range with the model that separates it. It is picklable."""

    indices: range
    model: SceneModel
    next_model: SceneModel | None  # The next segment's model, if the background crossfades into it.
    batch_size: int  # Frames per task.
    is_sequence: bool = True  # Whether neighboring frames are evidence for each other, which photos are not.

    @property
    def context_length(self) -> int:
        """The number of frames before and after a frame on which its result depends."""
        return self.model.parameters.gap_filling.max_distance if self.is_sequence else 0

    def iter_tasks(
        self, source: Source, frames: Iterator[Frame], context: range | None = None
    ) -> Iterator[SegmentBatch]:
        """Yield the tasks. `frames` supplies the indices of `context`, which contains `indices` and defaults to it."""
        context = context or self.indices
        stride = self.model.parameters.gap_filling.anchor_stride
        buffer: dict[int, Frame] = {}
        anchors: list[Anchor] = []
        read_stop = context.start
        for start in self.indices[:: self.batch_size]:
            stop = min(start + self.batch_size, self.indices.stop)
            anchors = [anchor for anchor in anchors if anchor.index >= start - self.context_length]
            while read_stop < min(stop + self.context_length, context.stop):
                if (frame := next(frames, None)) is None:
                    raise create_changed_error(source)
                if read_stop in self.indices:
                    buffer[read_stop] = frame
                if self.is_sequence and read_stop % stride == 0:
                    anchors.append(Anchor(self.model, frame, read_stop))
                read_stop += 1
            yield SegmentBatch(self, start, [buffer.pop(index) for index in range(start, stop)], source.dtype, anchors)


@dataclass(frozen=True)
class SegmentBatch:
    """The `BatchTask` of the second pass."""

    second_pass: SecondPass
    start: int  # Index of the first frame.
    frames: list[Frame]
    dtype: np.dtype
    anchors: list[Anchor]  # Those within `context_length` of any of the frames. Neighboring batches share them.

    def iter_results(self) -> Iterator[FrameResult]:
        model, distance = self.second_pass.model, self.second_pass.context_length
        renderer = Renderer(model)
        for index, detection in enumerate(model.separate_frames(self.frames, self.start), self.start):
            for anchor in self.anchors:
                if anchor.index == index:
                    anchor.offer_detection(detection)
            sides = [[a for a in self.anchors if 0 < sign * (a.index - index) <= distance] for sign in (-1, 1)]
            result = _CrossfadeResult(self, index, renderer, fill_gaps(model, detection, sides))
            result.quality_flag = diagnose_frame(model, detection)
            yield result

    @cached_property
    def next_detections(self) -> list[RegisteredDetection]:
        """The frames as the next model separates them. This doubles the cost, so only a crossfade computes it."""
        assert self.second_pass.next_model
        return list(self.second_pass.next_model.separate_frames(self.frames, self.start))


class _CrossfadeResult(ModelFrameResult):
    """A result whose background blends into the next segment's near the end of its own segment."""

    def __init__(self, batch: SegmentBatch, index: int, renderer: Renderer, detection: RegisteredDetection) -> None:
        super().__init__(index, batch.frames[index - batch.start], batch.dtype, renderer, detection)
        self._batch = batch

    def _render_background(self) -> Array:
        background = super()._render_background()
        second_pass = self._batch.second_pass
        weight = 1 - (second_pass.indices.stop - self.index) / _CROSSFADE_FRAMES
        if second_pass.next_model is None or weight <= 0:
            return background
        detection = self._batch.next_detections[self.index - self._batch.start]
        next_background = Renderer(second_pass.next_model).render_background(self.frame, detection, self.dtype)
        return np.atleast_3d(cv2.addWeighted(background, 1 - weight, next_background, weight, 0))
