"""Random access to single frames of a source that has already been read once."""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING

from rpca_cli.errors import InputError
from rpca_cli.io.frame import Frame
from rpca_cli.io.readers.stack import StackSource
from rpca_cli.io.source import Source

if TYPE_CHECKING:
    from rpca_cli.io.readers.video.gop import EncodedFrame

_PREROLL_SECONDS = (0, 2, 12)  # Seek offsets to try. Without an index, a seek may land after the keyframe.
_SEEK_BUDGET_FRAMES = 500  # Frames that seeks may decode beyond the cost of one sequential pass.
_MAX_GOP_FRAMES = 1024  # Bounds the packets in memory.


class RandomAccessReader:
    """A reader that indexes a stack directly, and seeks in a video.

    Where timestamps repeat, it finds the frame's GOP by demuxing. The last fallback is sequential decoding.
    """

    def __init__(self, source: Source, threads: int) -> None:
        self._source = source
        self._threads = threads
        self._seek_decoded_count = 0  # Total frames decoded after seeks.
        self._encoded_frames: _ForwardCursor[EncodedFrame] = _ForwardCursor()
        self._decoded_frames: _ForwardCursor[Frame] = _ForwardCursor()

    def read_frame(self, frame_number: int, pts: int | None, is_match: Callable[[Frame], bool]) -> Frame | None:
        """Return the selected frame with this `frame_number` and `Frame.pts`, or None if it cannot be read.

        `is_match` verifies that a decoded video frame is the requested one.
        """
        source = self._source
        with suppress(InputError):
            if isinstance(source, StackSource):
                return source.read_frame(frame_number)
            index = source.selection.get_indices().index(frame_number)
            # With few keyframes and many requests, seeking would decode the same frames repeatedly.
            if pts is not None and self._seek_decoded_count < frame_number + _SEEK_BUDGET_FRAMES:
                for preroll in _PREROLL_SECONDS:
                    frame = self._read_by_seeking(frame_number, pts, preroll)
                    if frame and is_match(frame):
                        return frame
                if (frame := self._read_from_gop(index)) and is_match(frame):
                    return frame
            frame = self._decoded_frames.read_item(index, source.iter_frames)
            if frame and is_match(frame):
                return frame
        return None

    def _read_by_seeking(self, frame_number: int, pts: int, preroll: int) -> Frame | None:
        import av  # Imported lazily, since stacks do not need PyAV.

        from rpca_cli.io.readers.video.container import select_video_stream
        from rpca_cli.io.readers.video.decoding import decode_stream
        from rpca_cli.io.readers.video.source import VideoSource

        source = self._source
        assert isinstance(source, VideoSource)
        part = source.origin_resolver.find_part(frame_number)
        if part.discontinuity_time is not None:  # Timestamps may repeat after a discontinuity.
            return None
        try:
            with suppress(av.FFmpegError), part.file.open_container() as container:
                seek_pts = pts - round(preroll / part.timing.time_base)
                container.seek(seek_pts, stream=select_video_stream(container, part.label))
                for av_frame in decode_stream(part.file, container, self._threads):
                    self._seek_decoded_count += 1
                    # Deinterlacing needs the neighboring frames and changes the pts.
                    if av_frame.pts is None or av_frame.pts > pts or av_frame.interlaced_frame:
                        break
                    if av_frame.pts == pts:
                        return source.make_frame(av_frame, pts * part.timing.time_base, part.orientation)
        finally:
            part.file.release_handle()
        return None

    def _read_from_gop(self, index: int) -> Frame | None:
        """Demux up to the selected frame `index`, and decode only its GOP."""
        from rpca_cli.io.readers.video.gop import IrregularStreamError, decode_frames
        from rpca_cli.io.readers.video.source import VideoSource

        source = self._source
        assert isinstance(source, VideoSource)
        with suppress(IrregularStreamError):
            if frame := self._encoded_frames.read_item(index, lambda: source.iter_encoded_frames(_MAX_GOP_FRAMES)):
                self._seek_decoded_count += frame.gop.pts_values.index(frame.pts) + 1
                return next(decode_frames([frame]))
        return None


class _ForwardCursor[Item]:
    """Indexed access to an iterator, which restarts only for an index that it has passed."""

    def __init__(self) -> None:
        self._items: Iterator[Item] = iter(())
        self._next_index = sys.maxsize

    def read_item(self, index: int, restart: Callable[[], Iterator[Item]]) -> Item | None:
        if index < self._next_index:
            self._items, self._next_index = restart(), 0
        skip_count = index - self._next_index
        self._next_index = index + 1
        return next(islice(self._items, skip_count, None), None)
