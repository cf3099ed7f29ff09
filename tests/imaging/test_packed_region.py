"""`PackedRegion` against OpenCV's filters on the whole image."""

import cv2
import numpy as np

from rpca_cli.imaging.packed_region import PackedRegion


def test_packed_filters_equal_dense_filters_of_masked_image():
    rng = np.random.default_rng(0)
    mask = rng.random((37, 50)) < 0.8
    mask[5:8] = True  # These rows are adjacent in memory, but must remain separate runs.
    image = rng.random((37, 50, 2), np.float32) * mask[..., None]
    region = PackedRegion(mask)
    values = region.pack(image)

    blurred = cv2.GaussianBlur(image, (7, 7), 1, borderType=cv2.BORDER_CONSTANT)
    np.testing.assert_allclose(region.apply_gaussian(values, 1), region.pack(blurred), atol=1e-5)
    for dx, gradient in zip((1, 0), region.compute_gradient(values), strict=True):
        expected = cv2.Sobel(image, -1, dx, 1 - dx, scale=1 / 8, borderType=cv2.BORDER_CONSTANT)
        np.testing.assert_allclose(gradient, region.pack(expected), atol=1e-5)
    shifted = np.pad(image, ((0, 1), (2, 0), (0, 0)))[1:, :-2]
    np.testing.assert_allclose(region.sample_shifted(values, -2, 1), region.pack(shifted), atol=1e-5)
