"""Tests of the clutter filter: small objects among foliage and snow, and the reason for each rejected track."""

from fractions import Fraction

import cv2
import numpy as np
import pytest

from rpca_cli.runtime.report import _describe_events
from rpca_cli.tracking.blobs import extract_blobs
from rpca_cli.tracking.tracker import Tracker

SIZE = 256, 160
FRAME_RATE = 10
WHITE, RED = (240, 240, 240), (200, 30, 30)


def track_drawings(draw_functions, seconds, **options):
    """Track what `draw_functions` draw, given an image and a time. Return the tracker and the times with an id."""
    tracker = Tracker(SIZE, 1 / FRAME_RATE, 0.25, **options)
    results = []
    for index in range(seconds * FRAME_RATE):
        image = np.zeros((*SIZE[::-1], 3), np.uint8)
        for draw in draw_functions:
            draw(image, index / FRAME_RATE)
        blobs = extract_blobs(image.any(axis=2) * np.uint8(255), image, SIZE)
        results += tracker.update(blobs, Fraction(index, FRAME_RATE), Fraction(index + 1, FRAME_RATE), index)
    results += tracker.flush()
    assert sum(tracker.rejection_counts.values()) == tracker.rejected_count
    return tracker, [index / FRAME_RATE for index, observations in results if observations]


def make_figure(width, height, distance, seconds):
    """Return a draw function for a rectangle that moves `distance` pixels and back, from 1 s on."""

    def draw_figure(image, time):
        if 0 <= (phase := (time - 1) / seconds) < 1:
            left = 100 + round(distance * (1 - abs(2 * phase - 1)))
            image[60 : 60 + height, left : left + width] = RED

    return draw_figure


@pytest.mark.parametrize(("side", "is_confirmed"), [(2, False), (6, True)])
def test_motionless_object_is_dropped_only_at_size_of_digit(side, is_confirmed):
    _, times = track_drawings([make_figure(side, side, distance=0, seconds=5)], 7)
    assert bool(times) == is_confirmed


def make_snow(seed, start_time=0, end_time=np.inf):
    flakes = np.random.default_rng(seed).uniform((0, 0, 80), (*SIZE, 160), (14, 3))

    def draw_snow(image, time):
        for x, y, speed in flakes if start_time <= time < end_time else ():
            lap, row = divmod(y + speed * time, SIZE[1])
            cv2.circle(image, (int(x + 97 * lap + 15 * time) % SIZE[0], int(row)), 2, WHITE, -1)

    return draw_snow


def make_fast_object(origin, velocity, radius=2, color=WHITE):
    """Return a draw function for a disk that is visible from 3 s to 4.2 s."""

    def draw_disk(image, time):
        if 3 <= time < 4.2:
            cv2.circle(image, np.add(origin, np.multiply(velocity, time - 3)).astype(int).tolist(), radius, color, -1)

    return draw_disk


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    "figure", [(8, 22, 11, 2.6), (8, 22, 0, 1.5), (4, 10, 6, 1.0)], ids=["steps", "stands", "tiny"]
)
def test_clutter_filter_confirms_small_figure_near_its_origin(figure, live):
    tracker, times = track_drawings([make_figure(*figure)], 4, live=live)
    assert tracker.confirmed_count == 1
    assert len(times) == figure[-1] * FRAME_RATE


def test_clutter_filter_rejects_swaying_blob_of_unsteady_area():
    def draw_leaves(image, time):
        if 1 <= time < 2.5:
            cv2.circle(image, (30 + round(5 * np.sin(4 * time)), 130), 3 + round(time * FRAME_RATE) % 2, RED, -1)

    tracker, _ = track_drawings([draw_leaves, make_figure(30, 30, 0, 0.15)], 3)
    assert tracker.confirmed_count == 0
    assert tracker.rejection_counts == {"min_duration": 1, "clutter": 1, "precipitation": 0}


@pytest.mark.parametrize(
    ("reason", "expected"),
    [("min_duration", "shorter than --min-duration 0.25"), ("clutter", "foliage"), ("precipitation", "snow or rain")],
)
def test_summary_names_only_actual_rejection_reason(reason, expected):
    counts = Tracker(SIZE, 1, 0.25).rejection_counts | {reason: 2}
    fields = {"count": 0, "objects": 0, "dropped_objects": 2, "dropped_reasons": counts, "min_duration": 0.25}
    message = _describe_events(fields)
    assert expected in message
    assert ("shorter than" in message) == (reason == "min_duration")


@pytest.mark.parametrize(
    ("seed", "draw_object"),
    [
        (0, make_fast_object((10, 90), (130, 0))),
        (1, make_fast_object((200, 150), (-40, -100))),
        (2, make_fast_object((100, 5), (15, 120), radius=3, color=RED)),
        (3, make_fast_object((100, 10), (15, 100), radius=6)),
    ],
    ids=["horizontal", "upward", "other-color", "other-size"],
)
def test_clutter_filter_confirms_fast_object_that_differs_from_snow(seed, draw_object):
    tracker, times = track_drawings([make_snow(seed), draw_object], 6)
    assert tracker.confirmed_count == 1
    assert (times[0], times[-1]) == pytest.approx((3, 4.1), abs=0.25)
    assert tracker.rejection_counts["precipitation"] > 30


@pytest.mark.slow
def test_clutter_filter_tests_for_precipitation_at_time_of_track():
    assert track_drawings([make_snow(0, end_time=3)], 10)[0].confirmed_count == 0
    tracker, times = track_drawings([make_snow(0, start_time=10), make_fast_object((100, 5), (15, 120))], 13)
    assert (tracker.confirmed_count, times[0]) == (1, 3)
