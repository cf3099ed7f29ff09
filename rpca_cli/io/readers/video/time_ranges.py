"""Decoding of time ranges of a video that has already been read once, at its original size and frame rate."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from fractions import Fraction

import av

from rpca_cli.io.frame import Frame
from rpca_cli.io.readers.video.decoding import CorruptionHandler, decode_with_fallback
from rpca_cli.io.readers.video.gop import EncodedFrame, IrregularStreamError, decode_frames
from rpca_cli.io.readers.video.parts import VideoPart
from rpca_cli.io.readers.video.source import VideoSource
from rpca_cli.io.readers.video.timestamps import TimestampNormalizer
from rpca_cli.io.source import InputSpec

_MAX_GOP_PACKETS = 1024  # A GOP is buffered whole, so a longer one is decoded sequentially.

type TimeRange = tuple[Fraction, Fraction]  # The start and the exclusive end, in seconds from the first frame.


def filter_frames[T](
    frames: Iterable[T], time_ranges: Sequence[TimeRange], get_time: Callable[[T], Fraction]
) -> Iterator[T]:
    """Yield the `frames` whose `get_time` is in the sorted `time_ranges`, and stop after the last range."""
    range_index = 0
    for frame in frames:
        time = get_time(frame)
        while time >= time_ranges[range_index][1]:
            range_index += 1
            if range_index == len(time_ranges):
                return
        if time >= time_ranges[range_index][0]:
            yield frame


class OriginalVideo(VideoSource):
    """A view of `source` without --every, --scale and --gray. `source` owns the files and receives the warnings."""

    def __init__(self, source: VideoSource, threads: int, deinterlace: bool) -> None:
        self._source, self._deinterlace = source, deinterlace
        input_spec = InputSpec(source.label, source.stem, tuple(source.files))
        super().__init__(input_spec, replace(source.selection, every=1, scale=1, gray=False), threads)

    def add_warning(self, message: str) -> None:
        self._source.add_warning(message)

    def iter_range_frames(self, time_ranges: Sequence[TimeRange]) -> Generator[Frame]:
        """Yield the frames in the sorted `time_ranges`. In a regular stream, only their GOPs are decoded."""

        def get_time(frame: Frame | EncodedFrame) -> Fraction:
            return frame.time - self.start_time

        last_time = None
        with suppress(IrregularStreamError), closing(self.iter_encoded_frames(_MAX_GOP_PACKETS)) as encoded_frames:
            for frame in decode_frames(filter_frames(encoded_frames, time_ranges, get_time)):
                yield frame
                last_time = frame.time
            return
        with closing(self.iter_frames()) as frames:
            for frame in filter_frames(frames, time_ranges, get_time):
                if last_time is None or frame.time > last_time:
                    yield frame

    def _compute_display_range(self) -> tuple[float, float]:
        return self._source.display_range

    def _open_parts(self) -> list[VideoPart]:
        return self._source.parts

    def _decode_part(
        self, part: VideoPart, normalizer: TimestampNormalizer, on_corruption: CorruptionHandler
    ) -> Generator[tuple[Fraction, av.VideoFrame]]:
        if self._deinterlace:
            yield from super()._decode_part(part, normalizer, on_corruption)
            return
        with closing(decode_with_fallback(part.file, self._threads, on_corruption)) as av_frames:
            for av_frame in av_frames:
                yield normalizer.assign_time(av_frame, part.timing), av_frame
