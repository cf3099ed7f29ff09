"""Tests of streaming event detection, against a direct computation on the whole recording."""

from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpca_cli.tracking.events import EventDetector, FrameTime
from rpca_cli.tracking.tracker import Observation


def make_observation(track_id=1, stationary_seconds=0.0):
    return Observation(track_id, np.zeros((2, 2)), 10.0, np.zeros(2), False, stationary_seconds)


def detect_events(times, observations_by_frame, merge, pad, linger=10):
    """Yield (frame index, event) for each event that the detector yields, with None as the index after the input."""
    detector = EventDetector(merge, pad, linger, (100, 100))
    frame_times = [FrameTime(time, frame) for frame, time in enumerate(times)]
    for (start, end), observations in zip(pairwise(frame_times), observations_by_frame, strict=True):
        yield from ((start.frame_index, event) for event in detector.update(start, end, observations))
    yield from ((None, event) for event in detector.end_event())


@given(
    st.lists(st.tuples(st.sampled_from([1, 1, 2, 7, 200]), st.sampled_from([0, 0, 1])), min_size=1, max_size=60),
    st.sampled_from([0, 0.3, 1.5]),
    st.sampled_from([0, 0.25, 1]),
)
def test_event_detector_merges_and_pads_motion_intervals(frames, merge, pad):
    times = [Fraction(tenths, 10) for tenths in np.cumsum([0, *(step for step, _ in frames)]).tolist()]
    merge, pad, runs = Fraction(str(merge)), Fraction(str(pad)), []
    for index in np.flatnonzero([is_moving for _, is_moving in frames]):
        if runs and (runs[-1][1] == index or times[index] - times[runs[-1][1]] < max(merge, 2 * pad)):
            runs[-1][1] = index + 1
        else:
            runs.append([index, index + 1])
    expected = [
        (sum(time < times[a] - pad for time in times), sum(time < times[b] + pad for time in times[:-1]))
        for a, b in runs
    ]
    events = list(
        detect_events(times, [[make_observation()] * is_moving for _, is_moving in frames], float(merge), float(pad))
    )
    assert [(event.start.frame_index, event.end.frame_index) for _, event in events[1::2]] == expected
    assert [(frame, event.end) for frame, event in events[::2]] == [(a, None) for a, _ in runs]


@pytest.mark.parametrize(("linger", "expected"), [(10, [(0, 14)]), (60, [(0, 44)]), (0, [(0, 3), (11, 14)])])
def test_event_detector_ends_event_only_after_linger(linger, expected):
    stationary_times = [*[0] * 3, *range(8), *[0] * 3, *range(30)]  # one value per frame, at 1 frame per second
    events = list(
        detect_events(
            list(map(Fraction, range(45))),
            [[make_observation(stationary_seconds=s)] for s in stationary_times],
            2,
            0,
            linger,
        )
    )
    assert [(event.start.frame_index, event.end.frame_index) for _, event in events if event.end] == expected


@pytest.mark.parametrize(
    ("last_x", "next_x", "linger", "expected"),
    [
        (50, 58, 60, [(0, 33)]),
        (50, 58, 20, [(0, 2), (32, 33)]),
        (50, 20, 60, [(0, 2), (32, 33)]),
        (5, 5, 60, [(0, 2), (32, 33)]),
    ],
    ids=["resumes", "exceeds-linger", "different-object", "exits-frame"],
)
def test_event_detector_defers_end_for_absorbed_object(last_x, next_x, linger, expected):
    def observe_at(track_id, x):
        center = np.array([x, 50.0])
        return [Observation(track_id, np.array([center - 5, center + 5]), 100.0, center, False, 0.0)]

    observations_by_frame = [observe_at(1, 40), observe_at(1, last_x), *[[]] * 30, observe_at(2, next_x), *[[]] * 70]
    events = detect_events(list(map(Fraction, range(104))), observations_by_frame, 2, 0, linger)
    assert [(event.start.frame_index, event.end.frame_index) for _, event in events if event.end] == expected


def test_event_detector_counts_objects_in_bounded_memory():
    detector = EventDetector(2, 1, 10, (100, 100))
    for t in range(2000):
        list(
            detector.update(
                FrameTime(Fraction(t), t),
                FrameTime(Fraction(t + 1), t + 1),
                [make_observation(t // 2), make_observation(-1)],
            )
        )
    assert (detector.current_event.object_count, detector.current_event.peak_area) == (1001, 20)
    assert len(detector._last_active_times) + len(detector._frame_times) < 100
