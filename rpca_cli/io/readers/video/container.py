"""Opening of video containers through file objects, so that FFmpeg can access no other file or URL."""

import os
import re
import shutil
import sys
import tempfile
import threading
from bisect import bisect_right
from collections.abc import Sequence
from contextlib import ExitStack
from fractions import Fraction
from itertools import accumulate
from pathlib import Path
from typing import IO, Any, Self

import av
from av.container import InputContainer
from av.stream import Disposition

from rpca_cli.errors import InputError
from rpca_cli.io.validation import MAX_PIXELS, check_size, format_error

# Self-contained formats only: no playlists, file patterns, network sessions or text rendered as video. Audio formats
# are included so that they get a specific error message.
_ALLOWED_DEMUXERS = (
    "mov,matroska,avi,mpegts,mpeg,flv,live_flv,asf,ogg,mxf,nut,dv,rm,wtv,dhav,ivf,gif,apng,ser,cine,flic,"
    "yuv4mpegpipe,h263,h264,hevc,vvc,vc1,m4v,mpegvideo,obu,av1,dnxhd,mjpeg,mpjpeg,"
    "jpeg_pipe,png_pipe,ppm_pipe,pgm_pipe,bmp_pipe,wav,mp3,flac,aac,ac3,aiff"
)
_TEXT_PATTERN = re.compile(rb"[^\x00-\x08\x0e-\x1f]+|(\xff\xfe|\xfe\xff).*", re.DOTALL)  # Or UTF-16 with a BOM.
_TEXT_PROBE_BYTES = 4096
_RAW_SUFFIXES = (".yuv", ".rgb", ".raw", ".gray")
RAW_VIDEO_HINT = (
    "wrap raw frames with `ffmpeg -f rawvideo -pixel_format FORMAT -video_size WxH -framerate RATE -i INPUT -c copy"
    " -f nut -`"
)
DECODER_OPTIONS = {"max_pixels": str(MAX_PIXELS + MAX_PIXELS // 8)}  # Decoders count padding pixels too.


class VideoFile:
    """Thread-safe random access to the bytes of a video: the concatenation of `paths`, or standard input if empty.

    A pipe is first spooled to an anonymous temporary file. `is_multi_part` enables `release_handle`.
    """

    def __init__(self, paths: Sequence[Path], label: str, is_multi_part: bool = False) -> None:
        self.label, self._paths, self._is_multi_part = label, paths, is_multi_part
        self._lock = threading.Lock()
        try:
            self._file, self._is_spooled = _open_seekable(paths[0] if paths else None, label)
            sizes = [self._file.seek(0, os.SEEK_END), *(path.stat().st_size for path in paths[1:])]
        except OSError as error:
            raise InputError(f"{label}: {format_error(error)}; check the name and its permissions") from error
        *self._start_offsets, self.size = accumulate(sizes, initial=0)
        self._current_index = 0

    def read_at(self, offset: int, size: int) -> bytes:
        """Read up to `size` bytes at `offset`, without crossing into the next file."""
        index = self.get_file_index(offset)
        with self._lock:
            if not self._is_spooled and (index != self._current_index or self._file.closed):
                self._file.close()
                self._file, self._current_index = self._paths[index].open("rb"), index
            self._file.seek(min(offset, self.size) - self._start_offsets[index])
            return self._file.read(size)

    def get_file_index(self, offset: int) -> int:
        """Return the index in `paths` of the file that contains byte `offset`."""
        return bisect_right(self._start_offsets, offset) - 1

    def slice_bytes(self, start: int, stop: int) -> VideoFile:
        """Return the bytes from `start` to `stop` as a separate video."""
        return _VideoFileSlice(self, start, stop)

    def release_handle(self) -> None:
        """Close the file until the next read, since a recording may have more parts than the open file limit."""
        if self._is_multi_part and not self._is_spooled:
            self.close()

    def close(self) -> None:
        with self._lock:
            self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def open_container(self) -> InputContainer:
        """Open a demuxer with its own read position."""
        if not self.size:
            raise InputError(f"{self.label}: is empty (0 bytes); check how it was created")
        try:
            return open_demuxer(_SeekableReader(self), {})
        except (av.FFmpegError, OSError) as error:
            if self.read_at(4, 4) == b"ftyp":
                problem = "truncated or damaged: its index cannot be read; copy or export it again"
            elif self._is_spooled or Path(self.label).suffix.lower() in _RAW_SUFFIXES:
                problem = f"has no video header; {RAW_VIDEO_HINT}"
            elif _TEXT_PATTERN.fullmatch(self.read_at(0, _TEXT_PROBE_BYTES)):
                problem = (
                    "is text, not a video; give a video, images or a stack, or convert a numeric table to a"
                    " .npy matrix with numpy.loadtxt and numpy.save"
                )
            else:
                problem = "not a video, or its header is damaged; give a video, images or a stack"
            raise InputError(f"{self.label}: {problem}") from error


class _VideoFileSlice(VideoFile):
    """A byte range of a `VideoFile`."""

    def __init__(self, parent: VideoFile, start: int, stop: int) -> None:
        self.label, self.size, self._parent, self._start = parent.label, stop - start, parent, start

    def read_at(self, offset: int, size: int) -> bytes:
        return self._parent.read_at(self._start + offset, max(0, min(size, self.size - offset)))

    def get_file_index(self, offset: int) -> int:
        return self._parent.get_file_index(self._start + offset)

    def release_handle(self) -> None:
        self._parent.release_handle()

    def close(self) -> None:
        self._parent.close()


def open_demuxer(reader: Any, options: dict[str, str]) -> InputContainer:
    """Open a demuxer on the file object `reader`, with the container `options` and with all protocols disabled."""
    container_options = {"format_whitelist": _ALLOWED_DEMUXERS, "protocol_whitelist": "none", **options}
    return av.open(reader, "r", options=dict(DECODER_OPTIONS), container_options=container_options)


def select_video_stream(container: InputContainer, label: str) -> av.VideoStream:
    """Return the video stream to read, excluding cover art. Prefer multi-frame, then default, then larger streams."""
    cover_art_flags = Disposition.attached_pic | Disposition.timed_thumbnails
    streams = [stream for stream in container.streams.video if not stream.disposition & cover_art_flags]
    if not streams:
        problem = "only audio" if container.streams.audio else "no video stream"
        raise InputError(f"{label}: contains {problem}; give a file with a video stream")
    streams = [stream for stream in streams if stream.codec_context is not None]
    if not streams:
        raise InputError(f"{label}: its video codec is not supported; convert it to H.264")

    def rank_stream(stream: Any) -> tuple[bool, bool, int]:
        area = stream.codec_context.width * stream.codec_context.height
        return stream.frames != 1, bool(stream.disposition & Disposition.default), area

    stream = max(streams, key=rank_stream)
    check_size(label, stream.codec_context.width or 1, stream.codec_context.height or 1)
    return stream


def get_demuxer_name(container: InputContainer) -> str:
    return container.format.name.split(",")[0]


def to_fraction(value: Any) -> Fraction | None:
    """Convert a PyAV rational (rate, time base or aspect ratio) to a Fraction, or to None if it is unset."""
    return Fraction(value.numerator, value.denominator) if value and value.denominator else None


class _SeekableReader:
    """A file object over a `VideoFile`. It has no name, which FFmpeg could parse as a protocol or pattern."""

    def __init__(self, file: VideoFile) -> None:
        self._file, self._position = file, 0

    def read(self, size: int) -> bytes:
        data = self._file.read_at(self._position, size)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int) -> int:
        self._position = max(0, offset + (0, self._position, self._file.size)[whence])
        return self._position

    def tell(self) -> int:
        return self._position


def _open_seekable(path: Path | None, label: str) -> tuple[IO[bytes], bool]:
    """Return a seekable file for `path` (None: standard input), and whether it is a spooled copy of a pipe."""
    if path is None:
        return _spool_pipe(sys.stdin.buffer, label), True
    file = path.open("rb")
    if file.seekable():
        return file, False
    with file:
        return _spool_pipe(file, label), True


def _spool_pipe(pipe: IO[bytes], label: str) -> IO[bytes]:
    if pipe.isatty():
        raise InputError(f"{label}: is a terminal; pipe a video into it, or name a file")
    try:
        with ExitStack() as cleanup:
            spool_file = cleanup.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, spool_file)
            spool_file.flush()
            cleanup.pop_all()
    except OSError as error:
        raise InputError(f"{label}: cannot spool it to a temporary file: {format_error(error)}; set TMPDIR") from error
    return spool_file
