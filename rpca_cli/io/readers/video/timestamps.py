"""Timestamp normalization: from container timestamps to increasing frame times that start near zero."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Protocol

import av
from av.container import InputContainer
from av.format import Flags

from rpca_cli.io.readers.video.container import get_demuxer_name, to_fraction
from rpca_cli.io.source import DEFAULT_FRAME_RATE

# Streaming and surveillance formats, whose timestamps come from a recorder clock with an arbitrary origin.
_STREAMING_DEMUXERS = ("mpegts", "mpeg", "flv", "live_flv", "asf", "dhav", "wtv", "rm", "ogg", "nut", "m4v")
# In other formats a nonzero start time is an edit. Beyond this limit it is an uptime or a date.
_MAX_START_SECONDS = 60
# A forward gap is a discontinuity if it exceeds FFmpeg's threshold for the kind of format, and is also
# _GAP_RATIO times the previous interval, which excludes time-lapse video.
_MAX_STREAM_GAP_SECONDS, _MAX_FILE_GAP_SECONDS, _GAP_RATIO = 10, 30 * 3600, 10
_MAX_JITTER_SECONDS = 1  # A larger backward step is a discontinuity.


class Timestamped(Protocol):
    """A decoded or encoded frame, with times in units of the stream's time base."""

    @property
    def pts(self) -> int | None: ...

    @property
    def duration(self) -> int: ...


@dataclass(frozen=True)
class StreamTiming:
    """The frame rate, time base and timestamp semantics of a video stream."""

    declared_rate: Fraction | None
    time_base: Fraction
    is_elementary: bool  # A raw elementary stream, which has frame durations but no timestamps.
    is_streaming: bool

    @classmethod
    def from_stream(cls, container: InputContainer, stream: av.VideoStream) -> StreamTiming:
        is_streaming = get_demuxer_name(container) in _STREAMING_DEMUXERS
        lacks_timestamps = bool(container.format.flags & Flags.no_timestamps.value)
        is_elementary = lacks_timestamps and not is_streaming
        if is_elementary:  # The demuxer's rate is only a default.
            rate = to_fraction(stream.codec_context.framerate)
        else:
            rate = (None if lacks_timestamps else to_fraction(stream.average_rate)) or to_fraction(stream.guessed_rate)
        return cls(rate, to_fraction(stream.time_base) or 1 / (rate or DEFAULT_FRAME_RATE), is_elementary, is_streaming)

    @property
    def frame_rate(self) -> Fraction:
        return self.declared_rate or DEFAULT_FRAME_RATE

    @cached_property
    def frame_interval(self) -> Fraction:
        """The nominal frame interval in seconds, rounded to a positive multiple of `time_base`."""
        return max(1, round(1 / (self.frame_rate * self.time_base))) * self.time_base

    def get_timestamp(self, frame: Timestamped) -> Fraction | None:
        """Return the pts of `frame` in seconds, or None if it has none."""
        return None if self.is_elementary or frame.pts is None else frame.pts * self.time_base

    def get_start_time(self, first_frame: av.VideoFrame) -> Fraction:
        """Return the time to assign to `first_frame`: its timestamp if that is a plausible edit offset, else 0."""
        timestamp = self.get_timestamp(first_frame) or Fraction(0)
        return timestamp if 0 <= timestamp <= _MAX_START_SECONDS and not self.is_streaming else Fraction(0)


class TimestampNormalizer:
    """The mapping from container timestamps to strictly increasing frame times, for one pass.

    Across a discontinuity, a frame follows the previous one by one frame interval. `on_gap` receives the length in
    seconds of each forward discontinuity.
    """

    def __init__(self, start_time: Fraction, on_gap: Callable[[Fraction], None]) -> None:
        self._on_gap = on_gap
        self._next_time = start_time  # Expected time of the next frame at the nominal rate.
        self._last_time: Fraction | None = None
        self.begin_part()

    def begin_part(self) -> None:
        """Start a new part, whose timestamps are unrelated to those of the previous one."""
        self._last_timestamp: Fraction | None = None
        self._offset = Fraction(0)
        self._last_gap = Fraction(0)
        self.part_start_time = self._next_time
        self.discontinuity_time: Fraction | None = None  # Of the first frame after the part's first discontinuity.

    def assign_time(self, frame: Timestamped, timing: StreamTiming) -> Fraction:
        """Return the normalized time in seconds of `frame`, the next in presentation order."""
        time, timestamp = self._next_time, timing.get_timestamp(frame)
        if timestamp is not None:
            if self._last_timestamp is None or self.detect_discontinuity(timestamp - self._last_timestamp, timing):
                self._offset = time - timestamp
                if self._last_timestamp is not None and self.discontinuity_time is None:
                    self.discontinuity_time = time
            if self._last_time is not None and timestamp + self._offset > self._last_time:
                time = timestamp + self._offset
            self._last_timestamp = timestamp
        declared_duration = timing.is_elementary and timing.declared_rate and frame.duration * timing.time_base
        self._last_time, self._next_time = time, time + (declared_duration or timing.frame_interval)
        return time

    def detect_discontinuity(self, gap: Fraction, timing: StreamTiming) -> bool:
        """Record `gap`, the seconds between two consecutive timestamps, and return whether it is a discontinuity."""
        expected_gap = max(self._last_gap, timing.frame_interval)
        self._last_gap = gap
        max_gap = _MAX_STREAM_GAP_SECONDS if timing.is_streaming else _MAX_FILE_GAP_SECONDS
        if gap > max_gap and gap > _GAP_RATIO * expected_gap:
            self._on_gap(gap)
            return True
        return gap < -_MAX_JITTER_SECONDS
