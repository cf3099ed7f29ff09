"""The per-pixel time series kernels, against naive reference implementations."""

import numpy as np
import pytest

from rpca_cli.clouds.time_series import compute_neighbor_distances, compute_overshoot, interpolate_gaps

DAYS = np.array([0.0, 3, 4, 10, 30, 31, 50])


@pytest.fixture
def masked_series():
    rng = np.random.default_rng(0)
    valid = rng.random((7, 600)) < 0.6
    valid[:, 0] = False
    return rng.normal(size=(7, 2, 600)).astype(np.float32), valid


def test_interpolate_gaps_matches_numpy_interp(masked_series):
    values, valid = masked_series
    filled = values.copy()
    interpolate_gaps(filled, valid, DAYS)
    for pixel in np.flatnonzero(valid.any(axis=0)):
        expected = np.interp(DAYS, DAYS[valid[:, pixel]], values[valid[:, pixel], 1, pixel])
        assert filled[:, 1, pixel] == pytest.approx(expected, abs=1e-5)


def test_neighbor_distances_and_overshoot_match_reference(masked_series):
    values, valid = masked_series
    nearest_distances = compute_neighbor_distances(values, valid)
    overshoot = compute_overshoot(values, valid)
    for date, pixel in [(date, pixel) for date in range(7) for pixel in range(0, 600, 9)]:
        valid_dates, series = np.flatnonzero(valid[:, pixel]), values[:, :, pixel]
        before, after = valid_dates[valid_dates < date], valid_dates[valid_dates > date]
        distances = [
            np.sqrt(np.mean((series[date] - series[neighbor]) ** 2)) for neighbor in (*before[-2:], *after[:2])
        ]
        assert nearest_distances[:, date, pixel] == pytest.approx(sorted([*distances, np.inf, np.inf])[:2], abs=1e-5)
        neighbor_values = series[[*before[-1:], *after[:1]]]
        clipped = (
            np.clip(series[date], neighbor_values.min(axis=0), neighbor_values.max(axis=0))
            if len(neighbor_values)
            else np.inf
        )
        assert overshoot[date, pixel] == pytest.approx(np.sqrt(np.mean((series[date] - clipped) ** 2)), abs=1e-5)
