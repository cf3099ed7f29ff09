"""Tests of connected components against SciPy, and of polygon rasterization against Matplotlib."""

import numpy as np
import pytest
from matplotlib.path import Path
from scipy import ndimage

from rpca_cli.imaging.masks import ConnectedComponents, rasterize_polygon


@pytest.fixture(params=range(24))
def mask(request):
    rng = np.random.default_rng(request.param)
    shape = rng.choice([1, 2, 17, 40], 2)
    return (rng.random(shape) < rng.choice([0, 0.3, 0.45, 0.6, 1])).astype(np.uint8)


def test_connected_components_match_scipy(mask):
    labels, label_count = ndimage.label(mask, np.ones((3, 3)))
    components = ConnectedComponents(mask)
    assert components.areas.tolist() == np.bincount(labels.ravel())[1:].tolist()
    np.testing.assert_array_equal(components.to_image(np.arange(1, label_count + 1)), labels % 256)


def test_rasterize_polygon_selects_pixels_by_center():
    polygon = (-5.2, 3.1), (70.3, 10.4), (30.1, 20.2), (50.7, 55.3), (8.4, 30.6)
    centers = np.dstack(np.meshgrid(2 * np.arange(32) + 1, 2 * np.arange(24) + 1)).reshape(-1, 2)
    np.testing.assert_array_equal(
        rasterize_polygon(polygon, (64, 48), (32, 24)).ravel(), Path(polygon).contains_points(centers)
    )
