"""Tests of the tracker on synthetic masks with known object positions."""

import pickle
from fractions import Fraction

import cv2
import numpy as np
import pytest
from scipy import ndimage

from rpca_cli.tracking.assignment import compute_association_costs
from rpca_cli.tracking.association import match_blobs
from rpca_cli.tracking.blobs import EMPTY_BLOBS, extract_blobs
from rpca_cli.tracking.counting import SizePrior
from rpca_cli.tracking.jit_warmup import warm_up_tracking_kernels
from rpca_cli.tracking.occlusion import compute_overlaps
from rpca_cli.tracking.parameters import BoundedDuration, TrackerParameters
from rpca_cli.tracking.track_state import NO_BLOB, STATE_DTYPE
from rpca_cli.tracking.tracker import Tracker

SIZE = 240, 120
PARAMETERS = TrackerParameters()
COLORS = [(200, 30, 30), (30, 30, 200), (30, 160, 30)]


def track_disks(
    paths,
    frame_count,
    *,
    radii=(10, 10, 10),
    colors=COLORS,
    occluder=None,
    frame_rate=25,
    min_duration=0.25,
    draw_shape=cv2.circle,
    **options,
):
    """Return each frame's observations of disks on `paths`, which map a frame index to a center or None.

    `occluder` is a slice of columns that is cleared in every frame.
    """
    tracker = Tracker(SIZE, 1 / frame_rate, min_duration, **options)
    results = []
    for t in range(frame_count):
        image = np.zeros((*SIZE[::-1], 3), np.uint8)
        for path, radius, color in zip(paths, radii, colors, strict=False):
            if center := path(t):
                draw_shape(image, (round(center[0]), round(center[1])), radius, color, -1)
        if occluder:
            image[:, occluder] = 0
        blobs = extract_blobs(image.any(axis=2) * np.uint8(255), image, SIZE)
        results += tracker.update(blobs, Fraction(t, frame_rate), Fraction(t + 1, frame_rate), t)
    results += tracker.flush()
    assert [t for t, _ in results] == list(range(frame_count))
    return [observations for _, observations in results]


def draw_square(image, center, radius, color, thickness):
    x, y = center
    cv2.rectangle(image, (x - radius, y - radius), (x + radius, y + radius), color, thickness)


def collect_ids(results):
    return {observation.id for observations in results for observation in observations}


def compute_errors(results, path):
    """Return the distance from `path` of the track that starts on it, in every frame that has the track."""
    first = next(t for t, observations in enumerate(results) if path(t) and observations)
    track_id = min(results[first], key=lambda observation: np.hypot(*(observation.center - path(first)))).id
    rows = [(t, item) for t, observations in enumerate(results) for item in observations if item.id == track_id]
    return np.array([np.hypot(*(observation.center - 0.5 - path(t))) for t, observation in rows])


@pytest.mark.parametrize("colors", [COLORS, COLORS[:1] * 2], ids=["different-colors", "same-color"])
@pytest.mark.parametrize(
    "paths",
    [
        (lambda t: (20 + 2 * t, 60), lambda t: (220 - 2 * t, 60)),
        (lambda t: (20 + 2 * t, 55), lambda t: (220 - 2 * t, 65)),
        (lambda t: (20 + 2 * t, 10 + t), lambda t: (20 + 2 * t, 110 - t)),
        (lambda t: (15 + 2 * t, 60), lambda t: (70 + t, 62)),
        (lambda t: (20 + 2 * t, 60), lambda t: (120, 60)),
    ],
    ids=["head-on", "partial-overlap", "diagonal", "overtaking", "one-stationary"],
)
def test_tracker_preserves_ids_through_crossing(paths, colors):
    results = track_disks(paths, 100, colors=colors)
    assert collect_ids(results) == {1, 2}
    for path in paths:
        assert len(compute_errors(results, path)) == 100
        assert compute_errors(results, path).max() < 4
    assert any(observation.occluded for observations in results for observation in observations)


def test_tracker_preserves_small_object_occluded_by_large_object():
    paths = lambda t: (10 + 2.2 * t, 60), lambda t: (170 - t, 60)
    results = track_disks(paths, 100, radii=(6, 30))
    assert collect_ids(results) == {1, 2}
    assert compute_errors(results, paths[0])[-1] < 1


@pytest.mark.parametrize("min_offset", [9, 2])
def test_tracker_distinguishes_rebound_from_crossing_by_color(min_offset):
    paths = lambda t: (120 - min_offset - 2 * abs(t - 45), 60), lambda t: (120 + min_offset + 2 * abs(t - 45), 60)
    results = track_disks(paths, 90)
    assert collect_ids(results) == {1, 2}
    assert max(compute_errors(results, path)[-1] for path in paths) < 1


@pytest.mark.parametrize(("speed", "width"), [(2, 4), (2, 14), (2, 40), (2, 90), (0.6, 30), (5, 80)])
def test_tracker_preserves_id_through_occlusion(speed, width):
    results = track_disks([lambda t: (12 + speed * t, 60)], int(215 / speed), occluder=slice(100, 100 + width))
    assert collect_ids(results) == {1}
    assert max(map(len, results)) == 1
    assert results[-1]


def test_tracker_uses_timeout_parameters():
    paths = [lambda t: (12 + 2 * t, 60)]
    parameters = TrackerParameters(occlusion_timeout=BoundedDuration(0.2, 4, 200), stationary_timeout=0.2)
    assert collect_ids(track_disks(paths, 107, occluder=slice(100, 190), parameters=parameters)) == {1, 2}


@pytest.mark.parametrize("is_visible", [True, False], ids=["in-mask", "absorbed"])
def test_tracker_preserves_id_while_stationary(is_visible):
    def get_center(t):
        return (20 + 2 * (min(t, 40) + max(0, t - 240)), 60) if is_visible or not 70 < t < 243 else None

    assert collect_ids(track_disks([get_center], 280)) == {1}


def test_tracker_preserves_id_through_occluded_stop():
    results = track_disks([lambda t: (20 + 2 * (min(t, 50) + max(0, t - 75)), 60)], 120, occluder=slice(105, 135))
    assert collect_ids(results) == {1}


def make_diverging_path(side):
    """Return a path that drifts to `side` from frame 60. Until then, the watershed cannot split two such disks."""
    return lambda t: (20 + 2 * t, 60 + side * (5 + 0.4 * max(t - 60, 0)))


def test_tracker_extends_diverging_objects_backward():
    paths = make_diverging_path(-1), make_diverging_path(1)
    results = track_disks(paths, 100)
    assert collect_ids(results) == {1, 2}
    for path in paths:
        assert len(compute_errors(results, path)) == 100
        assert compute_errors(results, path).max() < 3


def test_tracker_preserves_order_of_identical_objects_after_merge():
    paths = lambda t: (60 + 1.5 * t, 60), lambda t: (48 + 1.5 * t - 0.5 * abs(t - 50), 60)
    results = track_disks(paths, 100, colors=COLORS[:1] * 2)
    assert collect_ids(results) == {1, 2}
    for path in paths:
        assert len(compute_errors(results, path)) == 100
        assert compute_errors(results, path).max() < 3


def test_tracker_confirms_small_object_after_min_displacement():
    assert collect_ids(track_disks([lambda t: (50 + t, 60) if t < 26 else None], 40, radii=[6])) == {1}


def test_live_tracker_limits_latency_and_backward_tracking():
    results = track_disks([make_diverging_path(-1), make_diverging_path(1)], 100, live=True)
    assert [len(results[t]) for t in (30, 99)] == [1, 2]
    tracker = Tracker(SIZE, 1 / 25, 0.25, live=True)
    outputs = [tracker.update(EMPTY_BLOBS, Fraction(t, 25), Fraction(t + 1, 25), t) for t in range(12)]
    assert outputs == [[]] * 10 + [[(0, [])], [(1, [])]]


def test_watershed_splits_touching_objects_but_not_small_protrusions():
    paths = lambda t: (20 + 2 * t, 50), lambda t: (20 + 2 * t, 69)
    results = track_disks(paths, 30, colors=COLORS[:1] * 2)
    assert all(len(compute_errors(results, path)) == 30 and compute_errors(results, path).max() < 1 for path in paths)
    assert collect_ids(track_disks([paths[0], lambda t: (20 + 2 * t, 37)], 30, radii=(10, 4))) == {1}


def test_tracker_splits_blob_of_two_typical_objects():
    single_path = lambda t: (20 + 2 * t, 20)  # noqa: E731
    pair = [lambda t, offset=offset: (2 * t - 50 + offset, 80 + offset) if t >= 35 else None for offset in (0, 11)]
    results = track_disks([single_path, *pair], 100, draw_shape=draw_square)
    assert [len(observations) for observations in results[35:]] == [3] * 65
    assert (
        len(track_disks(pair, 100, draw_shape=draw_square)[-1]) == 1
    )  # Without samples for the size prior, the blob is one object.


def test_tracker_does_not_split_large_convex_object():
    paths = lambda t: (20 + 2 * t, 15), lambda t: (2 * t - 30, 70) if t >= 30 else None
    assert collect_ids(track_disks(paths, 90, radii=(10, 22))) == {1, 2}


def test_size_prior_fits_perspective_despite_outliers():
    rng = np.random.default_rng(0)
    states = np.zeros(300, STATE_DTYPE)
    states["position"][:, 1] = states["center"][:, 1] = rows = rng.uniform(20, 110, 300)
    areas = (0.2 * (rows + 15)) ** 2
    states["area"] = areas * rng.choice([1, 1, 2, 0.3], 300) * rng.normal(1, 0.05, 300)
    states["covariance"] = np.eye(2) * states["area"][:, None, None] / (4 * np.pi)
    size_prior = SizePrior(SIZE[1])
    size_prior.add_samples(states)
    np.testing.assert_allclose(size_prior.predict_area(states), areas, rtol=0.2)


def test_tracker_preserves_id_through_sudden_jumps():
    stops = np.random.default_rng(0).uniform(-25, 25, (2, 6, 2)) + np.array([[(50, 60)], [(180, 60)]])
    paths = [lambda t, waypoints=waypoints: waypoints[t // 20].round() for waypoints in stops]
    results = track_disks([lambda t, path=path: tuple(path(t)) for path in paths], 120, radii=(4, 4))
    assert collect_ids(results) == {1, 2}
    assert all(len(observations) == 2 for observations in results)


def test_tracker_reports_object_count_in_every_frame():
    paths = [
        lambda t: (20 + 2 * t, 55),
        lambda t: (20 + 2 * t, 65),  # always merged with the first
        lambda t: (200 - t, 20) if 10 <= t < 40 or t >= 50 else None,
        lambda t: (100, 110),  # noise
    ]
    results = track_disks(paths, 80, radii=(10, 10, 10, 2), colors=COLORS + COLORS, object_count=3)
    assert all([observation.id for observation in observations] == [1, 2, 3] for observations in results)
    for t in (20, 45, 79):
        centers = sorted(observation.center[::-1].tolist() for observation in results[t])
        np.testing.assert_allclose(centers, [(20, 200 - t), (55, 20 + 2 * t), (65, 20 + 2 * t)], atol=4)


def test_tracker_reports_zero_area_for_unobserved_objects():
    results = track_disks([], 5, object_count=2)
    assert [(observation.id, observation.area, observation.occluded) for observation in results[0]] == [
        (1, 0, True),
        (2, 0, True),
    ]


@pytest.mark.parametrize("count", [None, 1, 4])
@pytest.mark.parametrize("live", [False, True])
def test_tracker_output_is_valid_and_ids_are_independent_of_buffer_size(count, live):
    rng = np.random.default_rng(0)
    fields = ndimage.gaussian_filter(rng.normal(size=(40, 48, 64)), (2, 2.5, 2.5))
    masks = (fields > np.linspace(0.5, 2.5, 40)[:, None, None] * fields.std()) * np.uint8(255)
    blobs = [extract_blobs(mask, np.dstack([mask] * 3), (64, 48)) for mask in masks]
    rows = []
    for max_buffered in (np.inf, 1):
        tracker = Tracker((64, 48), 0.1, 0.25, object_count=count, live=live, max_buffered_frames=max_buffered)
        batches = [tracker.update(item, Fraction(t, 10), Fraction(t + 1, 10), t) for t, item in enumerate(blobs)]
        results = [result for batch in [*batches, tracker.flush()] for result in batch]
        rows.append([(t, item.id, *item.box.ravel(), *item.center) for t, items in results for item in items])
    assert np.isfinite(rows[0]).all()
    assert set(rows[1]) <= set(rows[0])
    assert len({row[:2] for row in rows[0]}) == len(rows[0]) == (40 * count if count else len(rows[0]))


def test_tracker_memory_is_bounded():
    tracker = Tracker(SIZE, 1, 0.25)
    masks = np.zeros((12, *SIZE[::-1]), np.uint8)
    for t, mask in enumerate(masks):
        for x in (65 + 10 * t, 175 - 10 * t):
            cv2.circle(mask, (x, 60), 10, 255, -1)
    blobs = [extract_blobs(mask, np.dstack([mask] * 3), SIZE) for mask in masks]
    for t in range(400):
        tracker.update(blobs[t % 12], Fraction(t), Fraction(t + 1), None)
    assert len(pickle.dumps(tracker._linker)) < 50_000
    assert len(tracker._window) + len(tracker._finalized) <= PARAMETERS.window.min_frames + 4


def test_clutter_filter_rejects_snow_and_confirms_pedestrian():
    flakes = np.random.default_rng(0).uniform((0, 0, 6), (240, 120, 12), (40, 3))
    paths = [lambda t, x=x, y=y, v=v: ((x + 97 * ((y + v * t) // 120)) % 240, (y + v * t) % 120) for x, y, v in flakes]
    pedestrian = lambda t: (10 + 6 * (t - 20), 70) if 20 <= t < 50 else None  # noqa: E731
    results = track_disks([pedestrian, *paths], 70, radii=[14] + [2] * 40, colors=COLORS[:1] * 41, frame_rate=10)
    assert collect_ids(results) == {1}
    assert len(compute_errors(results, pedestrian)) >= 30
    assert collect_ids(track_disks(paths[:1], 8, radii=[2], frame_rate=10))  # A single fast small object may be a bird.


def test_tracker_keeps_adjacent_objects_separate():
    paths = lambda t: (20 + 2 * t, 48), lambda t: (20 + 2 * t, 72)
    results = track_disks(paths, 60, colors=COLORS[:1] * 2)
    assert max(compute_errors(results, path).max() for path in paths) < 0.1


def test_tracker_assigns_new_id_to_object_entering_at_exit_point():
    paths = lambda t: (150 + 3 * t, 60), lambda t: (250 - 3 * (t - 50), 60) if t > 50 else None
    assert collect_ids(track_disks(paths, 90, colors=COLORS[:1] * 2)) == {1, 2}


def test_tracker_follows_steps_larger_than_object_size():
    assert collect_ids(track_disks([lambda t: (10 + 28 * t, 60)], 8, radii=[5], frame_rate=2)) == {1}


@pytest.mark.parametrize(("frame_count", "is_confirmed"), [(9, False), (10, True)])
def test_min_duration_counts_from_first_frame(frame_count, is_confirmed):
    results = track_disks([lambda t: (50 + t, 60) if 5 <= t < 5 + frame_count else None], 40, min_duration=0.4)
    assert [t for t in range(40) if results[t]] == list(range(5, 5 + frame_count)) * is_confirmed


def test_min_duration_applies_to_whole_track_and_accepts_zero():
    path = [lambda t: (20 + 2 * t, 60)]
    assert track_disks(path, 100, occluder=slice(100, 140), min_duration=3)[0]
    assert collect_ids(track_disks(path, 1, min_duration=0)) == {1}


def test_jit_warmup_calls_occlusion_kernels(monkeypatch):
    calls = []
    monkeypatch.setattr("rpca_cli.tracking.occlusion._run_m_step", lambda *arguments: calls.append(1))
    warm_up_tracking_kernels()
    assert calls


def test_clutter_filter_rejects_rain():
    rng = np.random.default_rng(0)
    drops = [lambda _: tuple(rng.uniform((0, 0), SIZE))] * 6
    assert collect_ids(track_disks(drops, 200, radii=[2] * 6, colors=COLORS[:1] * 6)) == set()


@pytest.mark.parametrize(("speed", "frame_count", "is_confirmed"), [(0, 50, False), (0, 80, True), (1, 20, True)])
def test_clutter_filter_requires_motion_or_duration_of_small_object(speed, frame_count, is_confirmed):
    results = track_disks([lambda t: (50 + speed * t, 60) if t < frame_count else None], 90, radii=[3])
    assert [t for t in range(90) if results[t]] == list(range(frame_count)) * is_confirmed


@pytest.mark.parametrize(
    ("start", "speed", "frame_count", "is_confirmed"),
    [(50, 0, 120, False), (150, 0, 120, True), (50, 1, 120, True), (50, 0, 260, True)],
    ids=["stationary", "outside-clutter", "moving", "long-lived"],
)
def test_clutter_filter_extends_delay_in_cluttered_cells(start, speed, frame_count, is_confirmed):
    paths = [
        lambda t: (50, 60) if t < 40 and t % 10 < 4 else None,
        lambda t: (start + speed * (t - 50), 60) if t >= 50 else None,
    ]
    assert collect_ids(track_disks(paths, 50 + frame_count, radii=[3, 3])) == ({1} if is_confirmed else set())


def test_clutter_filter_ignores_single_frame_area_spike():
    paths = [lambda t: (50, 60) if t < 30 else None, lambda t: (50, 60) if t == 15 else None]
    assert not collect_ids(track_disks(paths, 40, radii=[3, 6], colors=COLORS[:1] * 2))


def test_match_blobs_assigns_fragment_to_confirmed_occluded_object():
    """The fragment is too small and dissimilar for the one-to-one assignment, but is inside the state's ellipse."""
    full_mask = cv2.ellipse(np.zeros((120, 240), np.uint8), (100, 60), (12, 36), 0, 0, 360, 255, -1)
    fragment_mask = full_mask * (np.arange(120) > 82)[:, None]
    pedestrian = extract_blobs(full_mask, np.dstack([full_mask] * 3), SIZE).table
    pedestrian["confidence"] = 1
    for shift, is_confirmed, expected_blob in ((0, True, 0), (30, True, NO_BLOB), (0, False, NO_BLOB)):
        blobs = extract_blobs(np.roll(fragment_mask, shift), np.zeros((120, 240, 3), np.uint8), SIZE)
        overlaps = compute_overlaps(pedestrian, blobs)
        matches = match_blobs(pedestrian, blobs.table, overlaps, np.array([10.0]), np.array([is_confirmed]), PARAMETERS)
        assert matches == [expected_blob]


def test_association_cost_forbids_jump_of_merged_state():
    mask = np.zeros((120, 240), np.uint8)
    mask[50:70, 20:40] = mask[50:70, 100:120] = 255
    source, target = np.split(extract_blobs(mask, np.dstack([mask] * 3), SIZE).table, 2)
    assert compute_association_costs(source, target, np.ones((1, 1)), 15, PARAMETERS) < 15
    source["merged"] = True
    assert compute_association_costs(source, target, np.ones((1, 1)), 15, PARAMETERS) == np.inf


def test_tracker_does_not_link_occluded_object_to_new_object():
    paths = [
        lambda t: (40, 60),
        lambda t: (70 if t < 60 else 42, 60),  # occludes the first from frame 60
        lambda t: None if t < 60 else (130, 60),  # appears in frame 60, with the color of the first
    ]
    results = track_disks(paths, 90, colors=[COLORS[0], COLORS[1], COLORS[0]])
    (new_object,) = (observation for observation in results[61] if observation.center[0] > 100)
    assert new_object.id not in collect_ids(results[:60])


@pytest.mark.parametrize(("max_growth", "expected_count"), [(PARAMETERS.max_growth, 2), (0, 1)])
def test_receding_object_does_not_absorb_its_neighbor(max_growth, expected_count):
    """Without a scale rate, the predicted box stays large, and the neighbor is taken for a fragment."""

    def draw_scaled_square(image, center, radius, color, thickness):
        draw_square(image, center, round(radius * (230 - center[0]) / 160), color, thickness)

    paths = [
        lambda t: (230 - 160 * 0.97**t, 20 + 40 * 0.97**t),
        lambda t: (230 - 160 * 0.97**t, 20 + 92 * 0.97**t) if t >= 30 else None,
    ]
    parameters = TrackerParameters(max_growth=max_growth)
    results = track_disks(paths, 55, radii=(30, 16), draw_shape=draw_scaled_square, parameters=parameters)
    assert len(collect_ids(results)) == expected_count
