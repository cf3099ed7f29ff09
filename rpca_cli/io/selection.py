"""Frame selection: the options that choose and preprocess the frames of an input, and timecode parsing."""

import math
import re
import sys
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Integral

from rpca_cli import defaults
from rpca_cli.errors import UsageError

_MAX_FRAME_RATE = 10**6  # In frames per second. Its reciprocal is the minimum.
_MAX_DENOMINATOR = 1001  # Of a frame rate or interval, as in NTSC's 30000/1001.
# [hours:]minutes:seconds
_TIMECODE_PATTERN = re.compile(r"(?:(\d{1,6}):(?=[0-5]?\d:))?(\d{1,6}):([0-5]?\d(?:\.\d{1,9})?)")
_ROUNDING_TOLERANCE_SECONDS = Fraction(1, 2000)  # Containers and CSV outputs round times to milliseconds.


@dataclass(frozen=True)
class FrameSelection:
    """The frames to read from an input, and their preprocessing.

    `start` (inclusive) and `end` (exclusive) are frame numbers from 0, or timecodes such as "1:02.5" relative to the
    first frame. An open source has resolved `start` to a number. A video source may keep `end` as a timecode.
    """

    start: int | str = defaults.START
    end: int | str | None = None
    every: int = defaults.EVERY
    scale: float = defaults.SCALE
    gray: bool = False
    allow_damaged: bool = False
    fps: float | Fraction | str | None = None
    dataset: str | None = None

    def __post_init__(self) -> None:
        _validate_position("start", self.start)
        if self.end is not None:
            _validate_position("end", self.end)
        if not isinstance(self.every, Integral):
            raise UsageError(f"--every must be an integer, not {self.every!r}")
        if self._is_empty_range():
            raise UsageError(f"--end must be above --start ({self.start}), not {self.end}")
        if self.every < 1:
            raise UsageError(f"--every must be 1 or more, not {self.every}")
        if not 0 < self.scale <= 1:
            raise UsageError(f"--scale must be above 0 and at most 1, not {self.scale}")
        if self.fps is not None and not self.frame_rate:
            rate_range = f"from 1/{_MAX_FRAME_RATE} to {_MAX_FRAME_RATE}"
            raise UsageError(f"--fps must be a number or a ratio such as 30000/1001, {rate_range}, not {self.fps}")

    @property
    def frame_rate(self) -> Fraction | None:
        return parse_frame_rate(self.fps)

    @property
    def has_timecodes(self) -> bool:
        return isinstance(self.start, str) or isinstance(self.end, str)

    @property
    def end_frame(self) -> int | None:
        """`end` if it is a frame number, else None."""
        return None if isinstance(self.end, str) else self.end

    def get_indices(self, frame_count: int = sys.maxsize) -> range:
        """Return the selected frame numbers of an input with `frame_count` frames. A timecode `end` is not applied."""
        assert not isinstance(self.start, str)
        return range(frame_count)[self.start : self.end_frame : self.every]

    def resolve_timecodes(self, interval: Fraction) -> FrameSelection:
        """Return a copy with timecodes converted to frame numbers, for a constant frame `interval` in seconds."""
        start = _to_frame_number(self.start, interval)
        end = None if self.end is None else _to_frame_number(self.end, interval)
        return self.with_range(start, end)

    def with_range(self, start: int, end: int | str | None) -> FrameSelection:
        """Return a copy with this `start` and `end`.

        An empty range is widened to one frame, so that it fails later, in the source's check for too few frames.
        """
        if not isinstance(end, str | None):
            end = max(end, start + 1)
        return replace(self, start=start, end=end)

    def _is_empty_range(self) -> bool:
        """Return whether `end` is at or before `start`. A timecode and a frame number are not compared."""
        start, end = self.start, self.end
        if isinstance(end, str):
            return _parse_timecode(end) <= (_parse_timecode(start) if isinstance(start, str) else 0)
        return end is not None and end <= (0 if isinstance(start, str) else start)

    def scale_size(self, width: int, height: int) -> tuple[int, int]:
        """Return `width` and `height` multiplied by `scale`, each at least 1."""
        return max(1, round(width * self.scale)), max(1, round(height * self.scale))


def parse_frame_rate(fps: float | Fraction | str | None) -> Fraction | None:
    """Return `fps` as a fraction with a small denominator (or numerator, below 1), or None if it is invalid."""
    try:
        rate = Fraction(fps if "/" in str(fps) else float(fps))  # type: ignore[arg-type]
    except ArithmeticError, TypeError, ValueError:
        return None
    if not Fraction(1, _MAX_FRAME_RATE) <= rate <= _MAX_FRAME_RATE:
        return None
    if rate >= 1:
        return rate.limit_denominator(_MAX_DENOMINATOR)
    return 1 / (1 / rate).limit_denominator(_MAX_DENOMINATOR)


def compute_time_threshold(timecode: str, interval: Fraction) -> Fraction:
    """Return the earliest time in seconds that counts as `timecode`, allowing for rounded timestamps.

    `interval` is the nominal frame interval in seconds.
    """
    return _parse_timecode(timecode) - min(_ROUNDING_TOLERANCE_SECONDS, interval / 4)


def _to_frame_number(position: int | str, interval: Fraction) -> int:
    return math.ceil(compute_time_threshold(position, interval) / interval) if isinstance(position, str) else position


def _parse_timecode(timecode: str) -> Fraction:
    match = _TIMECODE_PATTERN.fullmatch(timecode)
    assert match
    hours, minutes, seconds = (Fraction(part) for part in match.groups("0"))
    return 3600 * hours + 60 * minutes + seconds


def _validate_position(name: str, position: object) -> None:
    if isinstance(position, Integral):
        if name == "start" and int(position) < 0:
            raise UsageError(f"--start must be 0 or more, not {position}")
    elif not (isinstance(position, str) and _TIMECODE_PATTERN.fullmatch(position)):
        raise UsageError(f"--{name} must be a frame number, or a time such as 0:30 or 1:02:03.5, not {position!r}")
