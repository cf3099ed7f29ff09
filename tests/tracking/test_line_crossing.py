"""Tests of line counting on synthetic paths. Positions are complex numbers x + iy."""

from fractions import Fraction

import numpy as np
import pytest

from rpca_cli.tracking.events import FrameTime
from rpca_cli.tracking.line_crossing import CountingLine, LineCounter
from rpca_cli.tracking.tracker import Observation

VERTICAL_LINE = CountingLine(100 + 200j, 100 + 0j)  # points up, so its right side is the image's right


def make_frame_time(frame, frame_rate=25):
    return FrameTime(Fraction(frame) / frame_rate, frame)


def observe_at(position, track_id=1, area=400.0):
    """Return a list with one observation at `position`, or an empty list if it is NaN."""
    center = np.array([position.real, position.imag], float)
    return [] if np.isnan(position) else [Observation(track_id, np.zeros((2, 2)), area, center, False, 0.0)]


def count_crossings(positions):
    counter = LineCounter(1, VERTICAL_LINE)
    crossings = []
    for t, position in enumerate(positions):
        crossings += counter.update(make_frame_time(t), observe_at(position))
    return [(crossing.frame_time.frame_index, crossing.direction) for crossing in crossings + counter.flush()]


@pytest.mark.parametrize(
    ("positions", "expected"),
    [
        ([80, 95, 100, 105, 120], [(3, "right")]),
        ([160, 40, 160], [(1, "left"), (2, "right")]),
        ([80, 98, 102, 98, 102, 98, 102, 120], [(6, "right")]),
        ([80, 98, 103, 98, 80], []),
        ([98, 102, 98, 102], []),
        ([80, 98, 102], [(2, "right")]),
        ([80, np.nan, np.nan, 120], [(3, "right")]),
        ([80 + 300j, 120 + 300j, 120, 80], [(3, "left")]),
    ],
    ids=["once", "twice", "oscillating", "reversal", "inside-margin", "end-of-input", "occluded", "around-endpoint"],
)
def test_line_counter_counts_each_crossing_once(positions, expected):
    assert count_crossings(np.array(positions) + 50j) == expected


def test_line_counter_commits_pending_crossing_after_timeout():
    counter = LineCounter(1, VERTICAL_LINE)
    positions = np.array([80, 102, *[np.nan] * 40]) + 50j
    assert [t for t, position in enumerate(positions) if counter.update(make_frame_time(t), observe_at(position))] == [
        27
    ]
    assert counter.counts == {"left": 0, "right": 1}
