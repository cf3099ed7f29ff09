"""The posterior of the factor model, against dense per-pixel linear algebra."""

import numpy as np
import pytest

from rpca_cli.clouds.factor_model import FactorModel

BASIS = np.random.default_rng(1).normal(size=(7, 2, 3)).astype(np.float32)
MODEL = FactorModel(np.ones((7, 2, 1), np.float32), BASIS, np.tile(0.5 * np.eye(2), (7, 1, 1)))


@pytest.fixture
def masked_series():
    rng = np.random.default_rng(0)
    valid = rng.random((7, 600)) < 0.6
    valid[:, 0] = False
    return rng.normal(size=(7, 2, 600)).astype(np.float32), valid


@pytest.mark.parametrize("fold_count", [1, 3])
def test_scores_equal_posterior_mean_excluding_fold(masked_series, fold_count):
    values, valid = masked_series
    scores = MODEL.compute_scores(values, valid, fold_count)
    for pixel in range(0, 600, 25):
        date_mask = valid[:, pixel] & ((np.arange(7) % 3 != 2) | (fold_count == 1))
        rows = BASIS[date_mask].reshape(-1, 3)
        expected = np.linalg.solve(
            np.eye(3) + 2 * rows.T @ rows, 2 * rows.T @ (values[date_mask, :, pixel].ravel() - 1)
        )
        assert scores[-1, :, pixel] == pytest.approx(expected, abs=1e-4)


def test_posterior_variances_match_per_pixel_covariance(masked_series):
    _, valid = masked_series
    variances = MODEL.compute_posterior_variances(BASIS[:2], valid)
    for pixel in range(0, 600, 25):
        rows = BASIS[valid[:, pixel]].reshape(-1, 3)
        covariance = np.linalg.inv(np.eye(3) + 2 * rows.T @ rows)
        assert variances[1, :, pixel] == pytest.approx(np.diag(BASIS[1] @ covariance @ BASIS[1].T), rel=1e-4)
