"""Estimation of a constant frame interval from the timestamps that an instrument recorded."""

import numpy as np

IRREGULAR_TIMESTAMPS_WARNING = "its timestamps are irregular; frames are treated as evenly spaced"
_MAX_JITTER_FRACTION = 0.5  # An interval that differs from the median by more than this fraction is a gap.


def estimate_frame_interval(intervals: np.ndarray) -> tuple[float, bool]:
    """Return the mean of the `intervals` that are not gaps, or 0 if time does not advance, and whether any is a gap."""
    if not len(intervals) or not (median_interval := np.median(intervals)) > 0:
        return 0.0, False
    is_regular = np.abs(intervals - median_interval) <= _MAX_JITTER_FRACTION * median_interval
    return float(intervals[is_regular].mean() if is_regular.any() else median_interval), not is_regular.all()
