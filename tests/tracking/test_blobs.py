"""Tests of blob measurements, against SciPy and against the full-size mask."""

import cv2
import numpy as np
from scipy import ndimage

from rpca_cli.tracking.blobs import extract_blobs
from rpca_cli.tracking.parameters import TrackerParameters


def test_extract_blobs_matches_scipy_measurements():
    without_watershed = TrackerParameters(min_peak_radius=np.inf)
    mask = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(90, 120)), 2) > 0.12
    labels, label_count = ndimage.label(mask, np.ones((3, 3)))
    blobs = extract_blobs(mask * np.uint8(255), np.full((45, 60, 3), 7, np.uint8), (120, 90), without_watershed).table
    expected = [
        (np.sum(labels == k + 1), columns.start, rows.start, columns.stop, rows.stop, x + 0.5, y + 0.5)
        for k, (rows, columns) in enumerate(ndimage.find_objects(labels))
        for y, x in [ndimage.center_of_mass(labels == k + 1)]
    ]
    actual = [(blob["area"], *blob["box"].ravel(), *blob["center"]) for blob in blobs]
    assert label_count > 10
    np.testing.assert_allclose(sorted(actual), sorted(expected))


def test_extract_blobs_from_downscaled_soft_mask_matches_full_size():
    mask, image = np.zeros((360, 640), np.uint8), np.zeros((9, 16, 3), np.uint8)
    cv2.circle(mask, (101, 202), 45, 255, -1)
    mask[33:90, 301:455] = mask[300:, 603:] = 255
    soft_mask = cv2.resize(mask, (160, 90), interpolation=cv2.INTER_AREA)
    actual, expected = (extract_blobs(coverage, image, (640, 360)).table for coverage in (soft_mask, mask))
    np.testing.assert_allclose(actual["box"], expected["box"], atol=1)
    np.testing.assert_allclose(actual["center"], expected["center"], atol=2)
    np.testing.assert_allclose(actual["area"], expected["area"], rtol=0.06)  # Areas are subpixel only along x.
