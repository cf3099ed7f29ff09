"""The noise estimate against known standard deviations, with correct and incorrect visibility masks."""

import numpy as np
import pytest

from rpca_cli.segmentation.noise import BRIGHTNESS, COARSE_BRIGHTNESS, COLOR, PEAK, estimate_noise

SHAPE = 20, 64, 96
FULL_MASK = np.ones(SHAPE, bool)


def make_gray_noise(sigma):
    return sigma * np.random.default_rng(0).standard_normal(SHAPE, np.float32)


def estimate_sigmas(residuals, visible_mask=FULL_MASK):
    return estimate_noise(list(residuals[:, None]), FULL_MASK, visible_mask, leverage=0).sigmas


def test_coarse_plane_attenuates_white_noise_but_not_correlated_noise():
    white_sigmas = estimate_sigmas(make_gray_noise(8)).mean(axis=(1, 2))
    assert white_sigmas[[BRIGHTNESS, PEAK]] == pytest.approx(8, rel=0.05)
    assert white_sigmas[COLOR] < 0.5
    assert white_sigmas[COARSE_BRIGHTNESS] == pytest.approx(
        8 * 14 / 64 / 2, rel=0.25
    )  # The taps' squares sum to 14/64.
    correlated_sigmas = estimate_sigmas(make_gray_noise(8)[:, :2, :3].repeat(32, 1).repeat(32, 2)).mean(axis=(1, 2))
    assert correlated_sigmas[COARSE_BRIGHTNESS] > 0.8 * correlated_sigmas[BRIGHTNESS]


def test_only_unmasked_object_raises_peak_plane():
    residuals, visible_mask = make_gray_noise(2), FULL_MASK.copy()
    residuals[:2, 16:48, 16:48] += 100
    visible_mask[:2, 14:50, 14:50] = False
    assert estimate_sigmas(residuals, visible_mask)[[BRIGHTNESS, PEAK], 32, 32] == pytest.approx(2, rel=0.15)
    unmasked_sigmas = estimate_sigmas(residuals)[:, 32, 32]
    assert unmasked_sigmas[BRIGHTNESS] < 2.6
    assert unmasked_sigmas[PEAK] > 15


def test_noise_includes_background_motion_labeled_as_occlusion():
    residuals, visible_mask = make_gray_noise(10), FULL_MASK.copy()
    residuals[:12, :, :32] *= 1.9
    visible_mask[:12, :, :32] = False
    assert estimate_sigmas(residuals, visible_mask)[BRIGHTNESS, 32, 4] > 12  # The unoccluded frames alone give 10.


def test_frequently_occluded_cell_inherits_neighboring_noise():
    residuals, visible_mask = make_gray_noise(2), FULL_MASK.copy()
    residuals[:, :, :24] *= 10
    residuals[:18, :24, 24:] += 100
    visible_mask[:18, :24, 24:] = False
    noise = estimate_sigmas(residuals, visible_mask)[BRIGHTNESS]
    assert noise[8, 32] > 8
    assert noise[8, 80] < 3
    assert noise[56, 36] < 3
