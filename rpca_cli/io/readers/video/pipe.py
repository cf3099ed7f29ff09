"""Streaming video input from standard input or a FIFO, for --live. Nothing is written to disk."""

import io
import os
import queue
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import av
from av.container import InputContainer

from rpca_cli.errors import InputError
from rpca_cli.io.readers.video.container import RAW_VIDEO_HINT, open_demuxer
from rpca_cli.io.validation import format_error

_CHUNK_BYTES = 1 << 16
_MAX_QUEUED_CHUNKS = 256  # Up to 16 MB, enough to buffer the stream while a model is fitted.
_MAX_REPLAY_BYTES = 1 << 27  # The first frame must decode within this many bytes.
_PIPE_PROBE_OPTIONS = {"analyzeduration": "500000"}  # In microseconds. FFmpeg's default is 5 s or more.
_POLL_INTERVAL_SECONDS = 0.1  # Between checks for a stop or close.


class VideoPipe:
    """A video on standard input (`path` is None) or a FIFO.

    The start of the stream is buffered, so it can be reopened until `stop_buffering` is called. A thread does the
    reading, so that `stop_event` ends the stream even if the writer has stalled.
    """

    def __init__(self, path: Path | None, label: str, stop_event: threading.Event) -> None:
        if path is None and sys.stdin.isatty():
            raise InputError(f"{label}: is a terminal; pipe a video into it, or name a file")
        self.label, self._stop_event, self._is_closed = label, stop_event, False
        self.idle_seconds = 0.0  # Total time spent waiting for data.
        self._queue: queue.Queue[bytes | OSError] = queue.Queue(_MAX_QUEUED_CHUNKS)
        self._replay_buffer: deque[bytes] = deque()
        self._is_buffering = True
        self._incoming_chunks = self._receive_chunks()
        threading.Thread(target=self._run_reader_thread, args=[path], daemon=True).start()

    def open_container(self) -> InputContainer:
        """Open a demuxer at the start of the stream."""
        try:
            return open_demuxer(_ChunkReader(self._iter_chunks()), _PIPE_PROBE_OPTIONS)
        except (av.FFmpegError, OSError) as error:
            raise self.make_input_error() from error

    def make_input_error(self) -> InputError:
        """Return the error for a stream that could not be opened or decoded."""
        if not self._replay_buffer:
            return InputError(f"{self.label}: is empty (0 bytes); check the program that writes to it")
        fix = "send MPEG-TS or Matroska with keyframes, as `ffmpeg -f mpegts` does, or omit --live"
        return InputError(f"{self.label}: not a streamable video; {fix}; {RAW_VIDEO_HINT}")

    def stop_buffering(self) -> None:
        """Stop buffering for replay, so that the stream can be opened only once more."""
        self._is_buffering = False

    def release_handle(self) -> None:
        """Do nothing, since a pipe cannot be reopened."""

    def close(self) -> None:
        self._is_closed = True

    def _iter_chunks(self) -> Iterator[bytes]:
        """Yield the replay buffer, then the incoming chunks."""
        yield from list(self._replay_buffer)
        buffered_bytes = sum(map(len, self._replay_buffer))
        if not self._is_buffering:
            self._replay_buffer.clear()
        while buffered_bytes < _MAX_REPLAY_BYTES and (chunk := next(self._incoming_chunks, b"")):
            if self._is_buffering:
                self._replay_buffer.append(chunk)
                buffered_bytes += len(chunk)
            yield chunk

    def _receive_chunks(self) -> Iterator[bytes]:
        while not self._stop_event.is_set():
            start_time, chunk = time.monotonic(), None
            with suppress(queue.Empty):
                chunk = self._queue.get(timeout=_POLL_INTERVAL_SECONDS)
            self.idle_seconds += time.monotonic() - start_time
            if isinstance(chunk, OSError):
                raise InputError(f"{self.label}: {format_error(chunk)}; check the name and its permissions")
            if chunk == b"":
                return
            if chunk:
                yield chunk

    def _run_reader_thread(self, path: Path | None) -> None:
        try:
            # Unbuffered, because the interpreter cannot exit while a thread is blocked in a buffered read.
            with io.FileIO(os.dup(sys.stdin.fileno()) if path is None else path) as file:
                while self._enqueue_chunk(chunk := file.read(_CHUNK_BYTES)) and chunk:
                    pass
        except OSError as error:
            self._enqueue_chunk(error)

    def _enqueue_chunk(self, item: bytes | OSError) -> bool:
        """Block until `item` is queued. Return False if the pipe is closed first."""
        while not self._is_closed:
            with suppress(queue.Full):
                self._queue.put(item, timeout=_POLL_INTERVAL_SECONDS)
                return True
        return False


class _ChunkReader:
    """A non-seekable file object whose `read` returns the available data without waiting for `size` bytes."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._remainder = chunks, b""

    def read(self, size: int) -> bytes:
        chunk = self._remainder or next(self._chunks, b"")
        self._remainder = chunk[size:]
        return chunk[:size]
