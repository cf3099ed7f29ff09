"""The temporal model: forecasts for fully masked dates, and the haze test for largely masked dates."""

import numpy as np
import pytest

from benchmarks.clouds_gaps import ABLATIONS, interpolate_gaps, iter_whittaker_fits
from rpca_cli.clouds.parameters import TemporalParameters
from rpca_cli.clouds.temporal_model import compute_scatter_matrix, fit_gaussian_process
from tests.synthetic_satellite import fit_and_restore, make_crop_ndvi


def add_noise(images):
    return images + np.random.default_rng(0).normal(0, 0.01, images.shape)


@pytest.mark.parametrize("date_count", [40, 260], ids=["all-dates", "subsampled"])
def test_gaussian_process_predicts_nearly_as_well_as_true_covariance(date_count):
    rng = np.random.default_rng(0)
    days = np.sort(rng.uniform(0, 360, date_count))
    covariance = np.exp(-0.5 * ((days[:, None] - days) / 25) ** 2) + 0.02 * np.eye(date_count)
    series = np.linalg.cholesky(covariance) @ rng.normal(size=(date_count, 300))
    is_query = np.arange(date_count) % 5 == 2
    training_series = series[~is_query]
    process = fit_gaussian_process(
        days[~is_query],
        compute_scatter_matrix(training_series),
        np.ones(len(training_series)),
        0.3,
        TemporalParameters(),
    )
    prediction = process.predict(days[is_query])
    optimal_prediction = covariance[is_query][:, ~is_query] @ np.linalg.solve(
        covariance[~is_query][:, ~is_query], training_series
    )
    error = np.mean((prediction.weights @ training_series - series[is_query]) ** 2)
    assert error < 1.3 * np.mean((optimal_prediction - series[is_query]) ** 2)
    assert prediction.variance.mean() * training_series.var(axis=0).mean() == pytest.approx(error, rel=0.5)


@pytest.fixture(scope="module")
def seasonal_series():
    """A three-year series with a fully masked spring, a largely masked hazy date, and other gaps."""
    days = 20.0 * np.arange(55)
    truth = make_crop_ndvi(days, side=16)
    images = add_noise(truth)
    cloud_mask = np.zeros((55, 16, 16), bool)
    cloud_mask[[23, 24, 25, 26, 27, 44]] = True
    cloud_mask[2::6, :5] = True
    cloud_mask[9, 2:] = True
    images[9] *= 0.6
    return days, truth, images, cloud_mask


def test_forecast_of_masked_dates_outperforms_interpolation_and_smoothing(seasonal_series):
    days, truth, images, cloud_mask = seasonal_series
    masked_dates = cloud_mask.all(axis=(1, 2))
    baselines = [interpolate_gaps(images, cloud_mask, days), *iter_whittaker_fits(images, cloud_mask, days)]
    baseline_error = min(np.abs(baseline - truth)[masked_dates].mean() for baseline in baselines)
    _, result = fit_and_restore(images, cloud_mask, days)
    assert np.abs(result.clean - truth)[masked_dates].mean() < 0.5 * baseline_error


@pytest.mark.parametrize("name", ABLATIONS)
@pytest.mark.slow
def test_each_ablation_changes_restored_values(seasonal_series, name):
    days, _, images, cloud_mask = seasonal_series
    _, default_result = fit_and_restore(images, cloud_mask, days, "none")
    _, ablated_result = fit_and_restore(images, cloud_mask, days, "none", ABLATIONS[name])
    assert np.abs(default_result.clean - ablated_result.clean).max() > 1e-3


@pytest.mark.parametrize(("clear_rows", "is_hazy"), [(2, True), (12, False)], ids=["largely-masked", "half-masked"])
def test_haze_test_flags_only_largely_masked_dates_and_retains_measurements(clear_rows, is_hazy):
    days = 10.0 * np.arange(30)
    truth = make_crop_ndvi(days)
    images = add_noise(truth)
    cloud_mask = np.zeros((30, 24, 24), bool)
    cloud_mask[8, 2:] = cloud_mask[18, clear_rows:] = True
    images[18] *= 0.6
    model, result = fit_and_restore(images, cloud_mask, days)
    assert np.flatnonzero(model.hazy).tolist() == [18] * is_hazy
    assert not result.detected.any()
    assert (np.abs(result.clean - truth)[18, 0, clear_rows:].mean() < 0.02) == is_hazy
