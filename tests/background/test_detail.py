"""Upscaling of the background to full size, whole and by window."""

import cv2
import numpy as np
import pytest

from rpca_cli.background.detail import DetailLayer, UpscaledBackground
from rpca_cli.imaging.constants import NOISE_FLOOR
from rpca_cli.imaging.normalization import IntensityScale

SCALE = IntensityScale(black_level=10.0, gain=1.25)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("size", [(64, 48), (61, 45), (64, 45)])
def test_upscaled_background_equals_resize_times_ratio_in_any_window(size, channels, dtype):
    rng = np.random.default_rng(0)
    width, height = size
    intensities = rng.uniform(20, 200, (channels, 12, 16)).astype(np.float32)
    ratio = rng.uniform(0.8, 1.2, (height, width, channels)).astype(np.float32)
    upscaled = np.dstack([cv2.resize(plane + NOISE_FLOOR, size) for plane in intensities])
    expected = (upscaled * ratio - NOISE_FLOOR) / SCALE.gain + SCALE.black_level

    background = UpscaledBackground(intensities, DetailLayer(ratio), SCALE, np.dtype(dtype))
    full_image = background.to_array()
    assert full_image.dtype == dtype
    np.testing.assert_allclose(full_image, expected, atol=0.51 if dtype is np.uint8 else 0.01)
    for _ in range(50):
        window = tuple(slice(*sorted(rng.choice(side + 1, 2, replace=False))) for side in (height, width))
        np.testing.assert_allclose(background[window], full_image[window], atol=1e-3)
