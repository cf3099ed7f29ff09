"""Operations on windows of a frame against the same operations on the whole frame."""

from fractions import Fraction
from itertools import product

import av
import numpy as np
import pytest

from rpca_cli.io.geometry import Orientation, iter_nonzero_windows
from rpca_cli.io.readers.video.frame import YuvFrame


@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuv411p", "yuv422p10le", "yuv444p"])
def test_lazy_pixels_equal_crop_of_upright_frame(pixel_format):
    image = np.random.default_rng(0).integers(0, 256, (21, 35, 3), np.uint8)
    av_frame = av.VideoFrame.from_ndarray(image, "rgb24").reformat(format=pixel_format)
    stored = YuvFrame(av_frame, Fraction(0), Orientation(), image.shape).get_pixels()
    for flags in product([False, True], repeat=3):
        expected = Orientation(*flags).apply(stored)
        pixels = YuvFrame(av_frame, Fraction(0), Orientation(*flags), expected.shape).get_lazy_pixels()
        for window in (np.s_[0:21, 0:21], np.s_[3:8, 5:18], np.s_[20:21, 1:2]):
            np.testing.assert_allclose(pixels[window], expected[window], atol=1)  # SIMD and scalar code round apart.


def test_nonzero_windows_cover_objects_once_and_skip_empty_area():
    image = np.zeros((301, 203, 3), np.uint8)
    image[5:9, 11:14, 2] = image[250:, 200:, 0] = 1
    counts = np.zeros(image.shape[:2], int)
    for rows, columns in iter_nonzero_windows(image):
        assert rows.start % 2 == columns.start % 2 == 0
        counts[rows, columns] += 1
    assert (counts[image.any(axis=2)] == 1).all()
    assert counts.mean() < 0.02
