"""A regression test of tracking accuracy: HOTA (Luiten et al., 2021) on a generated sequence.

The metric is implemented here from the paper, since `trackeval` requires a second OpenCV package.
"""

from fractions import Fraction

import cv2
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from rpca_cli.tracking.blobs import extract_blobs
from rpca_cli.tracking.tracker import Tracker

SIZE = 320, 180
POLE = slice(150, 162)  # Columns in which objects are occluded.


def compute_iou(box, other_box):
    """Return the intersection over union of two boxes [[left, top], [right, bottom]]."""
    intersection = (np.minimum(box[1], other_box[1]) - np.maximum(box[0], other_box[0])).clip(0).prod()
    return intersection / ((box[1] - box[0]).prod() + (other_box[1] - other_box[0]).prod() - intersection)


def compute_hota(true_frames, predicted_frames):
    """Return HOTA, averaged over 19 IoU thresholds. Each frame is a dict from a non-negative id to a box."""
    true_counts, predicted_counts = (
        np.bincount([key for frame in frames for key in frame]) for frames in (true_frames, predicted_frames)
    )
    pair_counts = true_counts[:, None] + predicted_counts
    soft_matches = np.zeros(pair_counts.shape)
    frames = []
    for truth, predicted in zip(true_frames, predicted_frames, strict=True):
        if truth and predicted:
            iou = np.array([[compute_iou(box, other) for other in predicted.values()] for box in truth.values()])
            true_ids, predicted_ids = np.array(list(truth)), np.array(list(predicted))
            soft_union = iou.sum(axis=0) + iou.sum(axis=1, keepdims=True) - iou
            soft_matches[np.ix_(true_ids, predicted_ids)] += iou / np.maximum(soft_union, 1e-12)
            frames.append((true_ids, predicted_ids, iou))
    alignment = soft_matches / np.maximum(pair_counts - soft_matches, 1)

    thresholds = np.arange(1, 20) / 20
    matches = np.zeros((len(thresholds), *pair_counts.shape))
    for true_ids, predicted_ids, iou in frames:
        rows, columns = linear_sum_assignment(alignment[np.ix_(true_ids, predicted_ids)] * iou, maximize=True)
        matches[:, true_ids[rows], predicted_ids[columns]] += iou[rows, columns] >= thresholds[:, None] - 1e-12
    association_sums = (matches**2 / np.maximum(pair_counts - matches, 1)).sum(axis=(1, 2))
    detection_counts = true_counts.sum() + predicted_counts.sum() - matches.sum(axis=(1, 2))
    return np.sqrt(association_sums / detection_counts).mean()


def track_pedestrians(live):
    """Return the true and the tracked boxes of 8 ellipses that cross each other and pass behind a pole."""
    rng = np.random.default_rng(0)
    positions = rng.uniform((20, 30), (300, 150), (8, 2))
    velocities = np.sign(160 - positions[:, :1]) * rng.uniform((1, -0.4), (2.2, 0.4), (8, 2))
    colors = rng.integers(30, 255, (8, 3)).tolist()
    radii = np.array([7, 16])
    tracker = Tracker(SIZE, 1 / 25, 0.25, live=live)
    true_frames, results = [], []
    for index in range(120):
        positions += velocities + rng.normal(0, 0.2, positions.shape)
        image = np.zeros((*SIZE[::-1], 3), np.uint8)
        true_frames.append({})
        for key, center in enumerate(positions.round().astype(int)):
            box = np.clip([center - radii, center + radii + 1], 0, SIZE)
            if (box[1] > box[0]).all():
                cv2.ellipse(image, center.tolist(), radii.tolist(), 0, 0, 360, colors[key], -1)
                true_frames[-1][key] = box
        image[:, POLE] = 0
        blobs = extract_blobs(image.any(axis=2) * np.uint8(255), image, SIZE)
        results += tracker.update(blobs, Fraction(index, 25), Fraction(index + 1, 25), None)
    results += tracker.flush()
    return true_frames, [{item.id: item.box for item in observations} for _, observations in results]


def test_hota_matches_closed_form_for_id_switch_and_misses():
    box = np.array([[0, 0], [10, 10]])
    truth = [{0: box}] * 10
    assert compute_hota(truth, truth) == pytest.approx(1)
    assert compute_hota(truth, [{1: box}] * 5 + [{2: box}] * 5) == pytest.approx(0.5**0.5)
    assert compute_hota(truth, [{1: box}] * 4 + [{}] * 6) == pytest.approx(0.4)
    assert compute_hota(truth, [{1: box * (1, 0.52)}] * 10) == pytest.approx(10 / 19)


@pytest.mark.parametrize(("live", "expected_hota"), [(False, 0.822), (True, 0.812)])
def test_tracker_reaches_pinned_hota(live, expected_hota):
    assert compute_hota(*track_pedestrians(live)) == pytest.approx(expected_hota, abs=0.01)
