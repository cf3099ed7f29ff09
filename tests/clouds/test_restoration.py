"""Restoration of synthetic stacks: accuracy under clouds, persistent change, missing data and value ranges."""

import numpy as np
import pytest

from rpca_cli.clouds.reasons import Reason
from rpca_cli.clouds.restoration import restore_stack
from tests.synthetic_satellite import fit_and_restore, make_cloudy_stack, make_smooth_field


@pytest.mark.parametrize("masked", [True, False])
def test_restoration_replaces_clouds_and_shadows_and_preserves_clear_pixels(masked):
    scene = make_cloudy_stack()
    _, result = fit_and_restore(scene.cloudy, scene.cloud_mask if masked else None)
    assert scene.compute_masked_error(result.clean) < (15 if masked else 25)  # The noise alone causes an error of 10.
    assert result.replaced[scene.cloud_mask].mean() > 0.98
    assert result.replaced[~scene.cloud_mask].mean() < 0.01
    assert (result.clean == scene.cloudy).all(axis=1)[~result.replaced].all()


def test_restoration_detects_unmasked_cloud_unless_detection_is_disabled():
    scene = make_cloudy_stack()
    mask = scene.cloud_mask.copy()
    mask[4] = False
    assert fit_and_restore(scene.cloudy, mask)[1].detected[4][(scene.cloudy > scene.truth)[4, 0]].mean() > 0.9
    assert not fit_and_restore(scene.cloudy, mask, clouds="none")[1].detected.any()


def test_restoration_preserves_clear_stack_with_seasonal_outlier_date():
    def apply_winter_spectrum(truth):
        truth[7] *= np.array([2, 1.6, 2.4, 0.55])[:, None, None]

    assert (
        fit_and_restore(make_cloudy_stack(modify_surface=apply_winter_spectrum, cloud_fraction=0).cloudy)[
            1
        ].replaced.mean()
        < 0.001
    )


def test_restoration_infers_dark_clouds_in_index():
    scene = make_cloudy_stack()
    cloudy, truth = (
        (images[:, 3:] - images[:, 2:3]) / (images[:, 3:] + images[:, 2:3]) for images in (scene.cloudy, scene.truth)
    )
    model, result = fit_and_restore(cloudy)
    assert model.cloud_mode == "dark"
    assert np.abs(result.clean - truth).mean() < 0.1 * np.abs(cloudy - truth).mean()


@pytest.mark.parametrize("masked", [True, False])
@pytest.mark.parametrize("step", [(500, 600, 1100, -600), (1500, 1500, 1500, 1500)])
@pytest.mark.slow
def test_restoration_preserves_persistent_change(masked, step):
    def apply_step_change(truth):
        truth[7:, :, 10:24, 20:34] += np.array(step)[:, None, None]

    scene = make_cloudy_stack(modify_surface=apply_step_change)
    _, result = fit_and_restore(scene.cloudy, scene.cloud_mask if masked else None)
    assert np.abs(result.clean - scene.truth)[:, :, 10:24, 20:34].mean(axis=(1, 2, 3)).max() < 100


def test_restoration_preserves_change_absent_from_sample():
    scene = make_cloudy_stack()
    model, _ = fit_and_restore(scene.cloudy)
    changed_images = make_cloudy_stack(cloud_fraction=0).truth.astype(np.float32)
    changed_images[5:, :, 10:20, 10:20] += np.float32([500, 600, 1100, -600])[:, None, None]
    expected = changed_images[9, :, 10:20, 10:20].copy()
    changed_images[9] = np.nan
    result = restore_stack(model, changed_images)
    assert not result.detected.any()
    assert np.abs(result.clean[9, :, 10:20, 10:20] - expected).mean() < 150


@pytest.mark.parametrize("fill_value", [np.nan, 8000, 2500])
def test_restoration_fills_overcast_date_using_irregular_spacing(fill_value):
    days = np.array([0, 10, 20, 30, 32, 50, 60, 70, 80])
    truth = make_cloudy_stack(date_count=1, cloud_fraction=0).truth * (1 + days / 200)[:, None, None, None]
    images = truth.copy()
    images[4] = fill_value
    model, result = fit_and_restore(images, days=days)
    assert np.flatnonzero(model.overcast).tolist() == [4]
    assert result.replaced[4].all()
    assert np.abs(result.clean[4] - truth[4]).mean() < 5  # The mean of the adjacent dates has an error of 50.


def test_restoration_fills_missing_band_and_leaves_unobserved_pixels_nan():
    scene = make_cloudy_stack(cloud_fraction=0)
    images = scene.cloudy.copy()
    images[:, :, :5, :5] = np.nan
    images[3, 1, 20:30, 20:30] = np.nan
    _, result = fit_and_restore(images)
    assert np.isnan(result.clean[:, :, :5, :5]).all()
    assert np.isnan(result.clean).sum() == 12 * 4 * 25
    assert result.replaced.sum() == 100
    assert (result.clean[3, 0, 20:30, 20:30] == images[3, 0, 20:30, 20:30]).all()


def test_restoration_is_scale_invariant():
    scene = make_cloudy_stack()
    (_, digital_numbers), (_, reflectance) = fit_and_restore(scene.cloudy), fit_and_restore(scene.cloudy / 8192)
    assert (digital_numbers.replaced == reflectance.replaced).all()
    assert np.abs(digital_numbers.clean - 8192 * reflectance.clean).max() < 0.5


@pytest.mark.parametrize("shape", [(2, 1, 1, 1), (2, 3, 9, 1), (3, 1, 1, 7), (5, 2, 6, 6)])
@pytest.mark.parametrize("amplitude", [0, 1])
def test_restoration_is_bounded_for_tiny_and_constant_stacks(shape, amplitude):
    images = amplitude * np.random.default_rng(0).normal(size=shape)
    images[1, :, 0, 0] = np.nan
    _, result = fit_and_restore(images)
    assert np.abs(result.clean).max() <= 5 * amplitude


@pytest.mark.parametrize(("soil_value", "crop_value", "low", "high"), [(0.1, 0.98, 0, 1), (2500, 50, 0, 10_000)])
def test_restoration_clips_estimates_to_inferred_range(soil_value, crop_value, low, high):
    rng = np.random.default_rng(0)
    crop_mask = np.kron(rng.random((10, 1, 8, 8)) < 0.6, np.ones((4, 4)))
    images = soil_value + (crop_value - soil_value) * crop_mask * (1 + 0.003 * rng.normal(size=crop_mask.shape))
    cloud_mask = np.array([make_smooth_field(rng, (32, 32), 5) > 0.5 for _ in images])
    model, result = fit_and_restore(images, cloud_mask)
    assert (model.value_range.low.item(), model.value_range.high.item()) == (low, high)
    assert low <= np.nanmin(result.clean) <= np.nanmax(result.clean) <= high
    assert np.isin(result.clean, [low, high]).any(), "no estimate was clipped, so the bounds were not exercised"


def test_restoration_does_not_clip_pixels_measured_beyond_range():
    scene = make_cloudy_stack(cloud_fraction=0)
    ndvi = (scene.truth[:, 3:] - scene.truth[:, 2:3]) / (scene.truth[:, 3:] + scene.truth[:, 2:3])
    ndvi[..., 5:8, 5:8] = -0.3
    cloud_mask = np.zeros_like(scene.cloud_mask)
    cloud_mask[5, :20] = True
    model, result = fit_and_restore(ndvi, cloud_mask)
    assert model.value_range.low == 0
    assert result.clean[5, 0, 5:8, 5:8].max() < -0.2


def test_reasons_distinguish_gaps_clouds_shadows_and_overcast_dates():
    stack = make_cloudy_stack()
    images = stack.cloudy.copy()
    images[3, :, :8, :8] = np.nan
    images[7] = 7000
    _, result = fit_and_restore(images)
    change = np.nan_to_num(images - stack.truth).mean(axis=1)[::2]
    assert result.reasons.dtype == np.uint8
    assert (result.reasons[3, :8, :8] == Reason.MISSING).all()
    assert (result.reasons[7] == Reason.OVERCAST).all()
    assert np.mean(result.reasons[::2][change > 500] == Reason.CLOUD) > 0.95
    assert np.mean(result.reasons[::2][change < -500] == Reason.SHADOW) > 0.9
    assert np.mean(result.reasons[1] == Reason.KEPT) > 0.99
