"""The timestamps of an image sequence, derived from the capture time of each image."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from fractions import Fraction
from itertools import accumulate, groupby, pairwise, zip_longest
from operator import itemgetter
from statistics import median_low

from rpca_cli.io.selection import FrameSelection, compute_time_threshold

_TIME_BASE = Fraction(1, 10**6)  # Seconds. The other durations are in these ticks.
_SECOND = _TIME_BASE.denominator  # The resolution of a capture time without a fraction.
_MIN_BURST_STEP = _SECOND // 25  # Between images with equal capture times, unless the next time is closer.
_MAX_BURST_STEP = 60 * _SECOND  # A longer step lies between two triggers, unless the sequence is a time-lapse.
_TIMELAPSE_FRACTION = 0.75  # A time-lapse has more than this fraction of its steps close to their median.
_TIMELAPSE_TOLERANCE = 0.25  # Relative difference that counts as close.
_MIN_GAP_INTERVALS = 10  # A gap in the recording exceeds both this many nominal intervals and `_MIN_GAP_SECONDS`.
_MIN_GAP_SECONDS = Fraction(10)


@dataclass(frozen=True)
class CaptureTimeline:
    """Strictly increasing frame times, which start at 0."""

    ticks: Sequence[int]  # By frame number, in units of `_TIME_BASE`.
    interval: Fraction  # Nominal seconds between two frames of a burst or time-lapse.
    is_assumed: bool = False  # Whether the camera's clock stood still, so that `interval` is assumed.

    @classmethod
    def from_capture_times(cls, capture_times: Sequence[datetime | None]) -> CaptureTimeline | None:
        """Return the timeline of frames with these `capture_times`, or None if fewer than two are known.

        Frames with equal times are spread over that second. A frame whose time is missing, or contradicts both of its
        neighbors, follows the previous frame at the nominal interval. A backward step counts by its magnitude.
        If all times are equal, and too many for one burst, the frames are a second apart.
        """
        known_ticks = _convert_to_ticks(capture_times)
        if len(known_ticks) < 2:
            return None
        if len(known_ticks) * _MIN_BURST_STEP > _SECOND and not any(ticks for _, ticks in known_ticks):
            return cls(range(0, len(capture_times) * _SECOND, _SECOND), Fraction(1), is_assumed=True)
        known_ticks = _spread_equal_ticks(_drop_outliers(known_ticks))
        spans = [(last - first, abs(end - start)) for (first, start), (last, end) in pairwise(known_ticks)]
        interval = _estimate_interval([max(duration // step_count, 1) for step_count, duration in spans])
        steps = [interval] * known_ticks[0][0]
        for step_count, duration in spans:
            step = max(min(interval, duration // step_count), 1)
            steps += [step] * (step_count - 1) + [max(duration - step * (step_count - 1), 1)]
        steps += [interval] * (len(capture_times) - 1 - len(steps))
        return cls(list(accumulate(steps, initial=0)), interval * _TIME_BASE)

    def get_time(self, frame_number: int) -> Fraction:
        """Return the seconds from the first frame to frame `frame_number`."""
        return self.ticks[frame_number] * _TIME_BASE

    def is_gap(self, seconds: Fraction, step_count: int) -> bool:
        """Return whether the camera was idle between two frames that are `seconds` and `step_count` frames apart."""
        return seconds > step_count * self.interval + max(_MIN_GAP_INTERVALS * self.interval, _MIN_GAP_SECONDS)

    def resolve_timecodes(self, selection: FrameSelection) -> FrameSelection:
        """Return `selection` with each timecode converted to the number of the first frame at or after it."""

        def find_frame(position: int | str) -> int:
            if not isinstance(position, str):
                return position
            return bisect_left(self.ticks, compute_time_threshold(position, self.interval) / _TIME_BASE)

        end = None if selection.end is None else find_frame(selection.end)
        return selection.with_range(find_frame(selection.start), end)


def _convert_to_ticks(capture_times: Sequence[datetime | None]) -> list[tuple[int, int]]:
    """Return (frame number, ticks) for each known capture time. Time zones are ignored unless all times have one."""
    known_times = {number: time for number, time in enumerate(capture_times) if time}
    if not all(time.tzinfo for time in known_times.values()):
        known_times = {number: time.replace(tzinfo=None) for number, time in known_times.items()}
    origin = min(known_times.values(), default=datetime.min)
    return [(number, (time - origin) // timedelta(microseconds=1)) for number, time in known_times.items()]


def _drop_outliers(known_ticks: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Return `known_ticks` without the entries that lie outside the range of two neighbors that are in order."""
    inliers = known_ticks[:1]
    for (number, ticks), (_, next_ticks) in pairwise(known_ticks[1:]):
        previous_ticks = inliers[-1][1]
        if previous_ticks <= ticks <= next_ticks or previous_ticks > next_ticks:
            inliers.append((number, ticks))
    return inliers + known_ticks[-1:]


def _spread_equal_ticks(known_ticks: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Return `known_ticks` with each run of equal ticks spread evenly over a second, or up to the next entry."""
    runs = [(ticks, [number for number, _ in run]) for ticks, run in groupby(known_ticks, itemgetter(1))]
    spread_ticks = []
    for (ticks, numbers), following in zip_longest(runs, runs[1:]):
        frame_count = numbers[-1] - numbers[0] + 1
        step = max(_SECOND // frame_count, _MIN_BURST_STEP)
        if following:
            step = min(step, abs(following[0] - ticks) // frame_count)
        spread_ticks += [(number, ticks + step * (number - numbers[0])) for number in numbers]
    return spread_ticks


def _estimate_interval(steps: list[int]) -> int:
    """Return the median of `steps` for a time-lapse. Otherwise, return that of the steps within bursts, or a second."""
    median = median_low(steps)
    if sum(abs(step - median) <= _TIMELAPSE_TOLERANCE * median for step in steps) > _TIMELAPSE_FRACTION * len(steps):
        return median
    return median_low([step for step in steps if step <= _MAX_BURST_STEP] or [_SECOND])
