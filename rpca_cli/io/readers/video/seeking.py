"""Decoding of a frame range by seeking, in a video that has already been read once."""

import zlib
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from fractions import Fraction
from itertools import islice
from typing import NamedTuple

import av

from rpca_cli.io.frame import Frame
from rpca_cli.io.readers.video.container import get_demuxer_name, select_video_stream
from rpca_cli.io.readers.video.decoding import decode_stream
from rpca_cli.io.readers.video.source import VideoSource

_INDEXED_DEMUXERS = ("mov", "matroska")


class SeekPoint(NamedTuple):
    """The timestamps that locate a frame, and a thumbnail checksum that verifies it."""

    time: Fraction
    pts: int | None
    checksum: int

    @classmethod
    def from_frame(cls, frame: Frame) -> SeekPoint:
        return cls(frame.time, frame.pts, zlib.crc32(frame.get_thumbnail(16, 16)))


def read_frame_range(source: VideoSource, start_index: int, seek_points: Sequence[SeekPoint]) -> Generator[Frame]:
    """Yield one selected frame per seek point, from the index `start_index`.

    If seeking does not reproduce the frames of `seek_points`, fall back to decoding from the start of the video.
    """
    yielded_count = 0
    with suppress(av.FFmpegError), closing(_read_by_seeking(source, seek_points)) as frames:
        for frame in frames:
            yield frame
            yielded_count += 1
    if yielded_count < len(seek_points):
        yield from islice(source.iter_frames(), start_index + yielded_count, start_index + len(seek_points))


def _read_by_seeking(source: VideoSource, seek_points: Sequence[SeekPoint]) -> Generator[Frame]:
    """Yield the frames of `seek_points`, stopping at the first one that cannot be reproduced."""
    part, first_pts = source.parts[0], seek_points[0].pts
    if source.parts[1:] or first_pts is None:
        return
    with part.file.open_container() as container:
        if get_demuxer_name(container) not in _INDEXED_DEMUXERS:
            return
        # Seek one second early, since frames in an open GOP reference the previous GOP.
        container.seek(first_pts - round(1 / part.timing.time_base), stream=select_video_stream(container, part.label))
        av_frames = decode_stream(part.file, container, 1)
        for seek_point in seek_points:
            av_frame = next((item for item in av_frames if (item.pts or 0) >= (seek_point.pts or 0)), None)
            if av_frame is None or av_frame.interlaced_frame:
                return
            frame = source.make_frame(av_frame, seek_point.time, part.orientation)
            if SeekPoint.from_frame(frame) != seek_point:
                return
            yield frame
