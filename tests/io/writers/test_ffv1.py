"""Tests of the FFV1 encoder against FFmpeg."""

import numpy as np
import pytest

from rpca_cli.io.writers import ffv1


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (70, 1), (2, 2), (37, 64), (70, 133), (4, 5000)])
@pytest.mark.parametrize("density", [0, 0.001, 0.05, 0.5, 0.99, 1])
def test_encoder_output_is_byte_identical_to_ffmpeg(shape, density, channels):
    rng = np.random.default_rng(0)
    impulse_mask = rng.random((*shape, 1)) < density
    vertical_runs = impulse_mask.cumsum(axis=0) % 2 == 1
    colors = rng.integers(0, 256, (*shape, channels))
    extremes = rng.choice([0, 1, 128, 255], colors.shape)  # Their chroma can differ by 256, which has the context of 0.
    for image in (impulse_mask * 255, vertical_runs * 255, impulse_mask * colors, impulse_mask * extremes):
        image = np.broadcast_to(image, colors.shape).astype(np.uint8, order="C")
        assert ffv1.get_frame_header(channels) + ffv1.encode_frame(image) == ffv1.encode_with_ffmpeg(image)
