"""Hold-out calibration: standard errors reach their nominal coverage on gaps excluded from the fit."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from rpca_cli.clouds.holdout import calibrate_uncertainty
from rpca_cli.clouds.model import fit_cloud_model
from rpca_cli.clouds.restoration import restore_stack
from tests.synthetic_satellite import make_crop_ndvi, make_smooth_field


def calibrate_and_restore(images, days):
    images = images.astype(np.float32)
    with threadpool_limits(1):
        model = fit_cloud_model(images, days, "none", threads=1)
        holdout = calibrate_uncertainty(model, images)
        return holdout, restore_stack(model, images, holdout)


def test_standard_errors_reach_coverage_per_gap_type_and_rank_errors():
    rng = np.random.default_rng(0)
    days = 6.0 * np.arange(60)
    noise = 0.01 * rng.choice([1, 3], (60, 1, 1, 1)) * np.where(np.arange(24) < 12, 1, 2)
    date_offsets = rng.normal(0, 0.02, (60, 1, 1, 1))
    truth = make_crop_ndvi(days) + date_offsets + noise * rng.normal(size=(60, 1, 24, 24))
    gap_fractions = np.resize([0, 0.3, 0, 1, 0, 0.7], 60)
    fields = np.array([make_smooth_field(rng, (24, 24), 4) for _ in days])
    gap_mask = np.array(
        [
            field.argsort(axis=None).argsort() < fraction * 576
            for field, fraction in zip(fields, gap_fractions, strict=True)
        ]
    )
    gap_mask = gap_mask.reshape(truth.shape)
    holdout, result = calibrate_and_restore(np.where(gap_mask, np.nan, truth), days)

    errors = np.abs(result.clean - truth)
    assert ((result.errors > 0) == gap_mask).all()
    for fraction, calibration in [(0.3, holdout.partial_dates), (0.7, holdout.partial_dates), (1, holdout.whole_dates)]:
        gaps = gap_mask & (gap_fractions == fraction)[:, None, None, None]
        assert 0.83 < np.mean(errors[gaps] < 1.645 * result.errors[gaps]) < 0.97
        assert calibration.score.error == pytest.approx(errors[gaps].mean(), rel=0.35)
        assert calibration.score.error < calibration.score.interpolation_error
    quintiles = np.array_split(errors[gap_mask][result.errors[gap_mask].argsort()], 5)
    assert quintiles[-1].mean() > 2.5 * quintiles[0].mean()


@pytest.mark.parametrize("shape", [(2, 1, 1, 2), (3, 2, 12, 12), (6, 1, 12, 12)])
@pytest.mark.parametrize("amplitude", [0, 1])
def test_standard_errors_are_finite_for_tiny_and_constant_stacks(shape, amplitude):
    images = amplitude * np.random.default_rng(0).normal(size=shape)
    images[1, :, 0, 0] = np.nan
    _, result = calibrate_and_restore(images, np.arange(len(images), dtype=float))
    assert np.isfinite(result.errors).all()
