"""Tests of warping between a frame and the canvas."""

import cv2
import numpy as np
import pytest

from rpca_cli.registration.transforms import FrameTransform, make_translation


@pytest.mark.parametrize("offset", [(-40.3, -20.6), (11.5, 7.2), (-130, -75), (500, 0)])
def test_windowed_warp_equals_full_warp_on_covered_pixels(offset):
    image = np.random.default_rng(0).random((40, 60), np.float32)
    matrix = np.array([[0.9, 0.2, 0], [-0.2, 0.9, 0], [1e-3, 0, 1]]) @ make_translation(*offset)
    transform = FrameTransform(matrix, frame_size=(60, 40), canvas_size=(151, 90))
    expected = cv2.warpPerspective(image, matrix, (151, 90), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)
    np.testing.assert_allclose(transform.to_canvas(image, cv2.INTER_LINEAR, cv2.BORDER_CONSTANT), expected, atol=1e-3)
