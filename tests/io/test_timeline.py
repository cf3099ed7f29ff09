"""Timestamps of stills from their capture times."""

from datetime import UTC, datetime, timedelta, timezone
from fractions import Fraction
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.timeline import CaptureTimeline

ORIGIN = datetime(2026, 3, 14, 9)


def build_timeline(offsets):
    """Return the timeline of stills taken `offsets` seconds after `ORIGIN`. None is a still without a time."""
    times = [None if offset is None else ORIGIN + timedelta(seconds=offset) for offset in offsets]
    return CaptureTimeline.from_capture_times(times)


@pytest.mark.parametrize(
    ("offsets", "expected_times", "expected_gaps"),
    [
        ([5, 5.2, 5.4], [0, 0.2, 0.4], []),
        ([0, 0, 1, 1, 2], [0, 0.5, 1, 1.5, 2], []),
        ([7] * 4, [0, 0.25, 0.5, 0.75], []),
        ([7] * 50, list(range(50)), []),
        ([0, 1, 3600, 3601, 7200, 7201], [0, 1, 3600, 3601, 7200, 7201], [2, 4]),
        ([0, 3600, 7200, 10800], [0, 3600, 7200, 10800], []),
        ([0, 900, 8000, 11000], [0, 900, 8000, 11000], [1, 2, 3]),
        ([None, 0, 2, None, 6, 8, None], [0, 2, 4, 6, 8, 10, 12], []),
        ([0, 1, None, 600, 601], [0, 1, 2, 600, 601], [3]),
        ([0, 1, -1e8, 3, 4, 1e8, 6], [0, 1, 2, 3, 4, 5, 6], []),
        ([3, 2, 1, 0], [0, 1, 2, 3], []),
        ([100, 101, 102, 0, 1, 2], [0, 1, 2, 104, 105, 106], [3]),
    ],
    ids=[
        "subsecond",
        "equal-times",
        "one-burst",
        "stopped-clock",
        "triggers",
        "timelapse",
        "single-shots",
        "missing",
        "missing-in-burst",
        "outliers",
        "reversed",
        "clock-reset",
    ],
)
def test_timeline_gives_frame_times_and_gaps(offsets, expected_times, expected_gaps):
    timeline = build_timeline(offsets)
    times = [timeline.get_time(number) for number in range(len(offsets))]
    assert list(map(float, times)) == pytest.approx(expected_times)
    gaps = [number for number, (start, end) in enumerate(pairwise(times), 1) if timeline.is_gap(end - start, 1)]
    assert gaps == expected_gaps


@settings(max_examples=100, derandomize=True)
@given(st.lists(st.sampled_from([None, 0, 1e-6, 0.5, 1, 2, 3600]), max_size=12))
def test_timeline_is_strictly_increasing_for_any_capture_times(offsets):
    timeline = build_timeline(offsets)
    if len(offsets) - offsets.count(None) < 2:
        assert timeline is None
    else:
        assert timeline.interval > 0
        assert len(timeline.ticks) == len(offsets)
        assert all(start < end for start, end in pairwise(timeline.ticks))


def test_timeline_uses_time_zones_only_if_all_frames_have_one():
    times = [ORIGIN.replace(tzinfo=UTC), ORIGIN.replace(hour=10, second=2, tzinfo=timezone(timedelta(hours=1)))]
    assert CaptureTimeline.from_capture_times(times).get_time(1) == Fraction(2)
    assert CaptureTimeline.from_capture_times([ORIGIN, times[1]]).get_time(1) == Fraction(3602)


def test_timeline_resolves_timecodes():
    selection = build_timeline([0, 1, 600, 601, 1200]).resolve_timecodes(FrameSelection(start="0:30", end="20:00"))
    assert (selection.start, selection.end) == (2, 4)
