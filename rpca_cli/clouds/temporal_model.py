"""Gaussian process regression in time, which forecasts the factor model for days without clear pixels.

The date means, each leading mode of the basis, and the residual basis have separate processes, because their dynamics
differ: weather affects the whole scene at once, vegetation is seasonal, and deforestation is a single step.

The covariance of each process is a fitted mixture of fixed kernels:

    cov(x[s], x[t]) = Σ weight[k] kernel[k](s, t) + noise[t] δ(s, t) + bias variance.

The kernels are exponential and squared exponential at several length scales, plus annual periodic kernels for a long
series. Their weights maximize the likelihood by the minorize-maximize update for variance components. With the
precision matrix P and the scatter matrix S of the series,

    weight[k] ← weight[k] √(tr(P kernel[k] P S) / tr(P kernel[k])).

Each date has a separate noise variance with a Student's t prior, so outlying dates are downweighted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.clouds.factor_model import FactorModel
from rpca_cli.clouds.parameters import TemporalParameters

_YEAR_DAYS = 365.25
_BIAS_VARIANCE = 100.0  # Prior variance of the constant term, for series of variance 1.
_JITTER = 1e-6  # Keeps the covariance invertible if two scenes have the same timestamp.
_INITIAL_NOISE = 0.1  # As a fraction of the variance of the series.
_SUBSET_RANGE_COUNT = 8  # Number of ranges of consecutive dates sampled from a series longer than `max_dates`.

_PERIODIC_LENGTH_SCALES = (1.2, 0.6, 0.3)  # These correspond to about 70, 35 and 17 days.
_SEASONAL_DECAY_DAYS = (3 * _YEAR_DAYS, 30 * _YEAR_DAYS)  # Time scales on which the seasonal pattern drifts.
_QUARTER_DECAY_DAYS = 100.0  # Length scale of the per-quarter random walks, in warped days.


class ProcessPrediction(NamedTuple):
    """The linear predictor of a Gaussian process for some query days."""

    weights: Array  # (query days, training days). Each row sums to 1.
    variance: Array  # (query days,): the predictive variance, as a fraction of the variance of the series.


@dataclass(frozen=True)
class KernelBank:
    """The fixed unit-variance kernels for one series."""

    step_days: float  # Median spacing of the dates, which is the shortest length scale.
    span_days: float  # Duration of the series.
    is_seasonal: bool

    @classmethod
    def from_days(cls, days: Array, parameters: TemporalParameters) -> KernelBank:
        gaps = np.diff(np.unique(days))
        span = float(np.ptp(days)) or 1.0
        step = max(float(np.median(gaps)), span / 2**12) if len(gaps) else span
        return cls(step, span, parameters.seasonal and span > parameters.min_seasonal_days)

    def iter_matrices(self, row_days: Array, column_days: Array) -> Iterator[Array]:
        """Yield the (len(row_days), len(column_days)) matrix of each kernel."""
        lag = np.abs(row_days[:, None] - column_days)
        octave_count = int(np.log2(max(self.span_days / self.step_days, 4)))
        length_scales = self.step_days * 2.0 ** np.arange(octave_count + 1)
        for length_scale in (*length_scales[1::2], 4 * self.span_days):
            yield np.exp(-lag / length_scale)
        for length_scale in length_scales:
            yield np.exp(-0.5 * np.minimum(lag / length_scale, 10) ** 2)
        if not self.is_seasonal:
            return
        chord = np.abs(np.sin(np.pi * lag / _YEAR_DAYS))
        for decay_days in _SEASONAL_DECAY_DAYS:
            for width in _PERIODIC_LENGTH_SCALES:
                yield np.exp(-2 * (chord / width) ** 2 - lag / decay_days)
        yield np.exp(-2 * chord - lag / _SEASONAL_DECAY_DAYS[1])  # Non-smooth seasonal changes, such as harvests.
        # The rate of change depends on the season, so each quarter has a separate random walk.
        for quarter in range(4):
            elapsed = _warp_days_to_quarter(row_days, quarter)[:, None] - _warp_days_to_quarter(column_days, quarter)
            yield np.exp(-np.abs(elapsed) / _QUARTER_DECAY_DAYS)


def _warp_days_to_quarter(days: Array, quarter: int) -> Array:
    """Return a warped time whose rate is cos² within three months of the center of `quarter`, and 0 elsewhere."""
    years, phase = np.divmod(days / _YEAR_DAYS - quarter / 4 + 0.5, 1)
    angle = 2 * np.pi * np.clip(phase - 0.5, -0.25, 0.25)
    return _YEAR_DAYS * (years / 4 + (angle + np.sin(2 * angle) / 2) / (4 * np.pi))


@dataclass(frozen=True)
class GaussianProcess:
    """A Gaussian process with fitted kernel weights and per-date noise variances."""

    days: Array  # (training days,)
    kernels: KernelBank
    weights: Array  # (kernels,)
    noise: Array  # (training days,)

    def predict(self, days: Array) -> ProcessPrediction:
        """Return the regression weights and predictive variances for `days`."""
        cross_covariance = self._compute_covariance(days)
        weights = cross_covariance @ self._precision
        explained = (weights * cross_covariance).sum(axis=1)
        variance = np.maximum(self.weights.sum() + _BIAS_VARIANCE - explained, 0) + np.median(self.noise)
        # The prior mean of the constant term is the mean of the series.
        weights += (1 - weights.sum(axis=1, keepdims=True)) / len(self.days)
        return ProcessPrediction(weights, variance)

    @cached_property
    def _precision(self) -> Array:
        return np.linalg.inv(self._compute_covariance(self.days) + np.diag(self.noise + _JITTER))

    def _compute_covariance(self, days: Array) -> Array:
        covariance = np.full((len(days), len(self.days)), _BIAS_VARIANCE)
        for weight, kernel in zip(self.weights, self.kernels.iter_matrices(days, self.days), strict=True):
            covariance += weight * kernel
        return covariance


def compute_scatter_matrix(series: Array) -> Array:
    """Return the (days, days) matrix Σ x xᵀ over the centered columns x of `series`, scaled to a mean diagonal of 1."""
    centered = series - series.mean(axis=0, dtype=np.float64)
    scatter = centered @ centered.T
    return scatter / (np.diag(scatter).mean() or 1)


def fit_gaussian_process(
    days: Array, scatter: Array, relative_noise: Array, damping: float, parameters: TemporalParameters
) -> GaussianProcess:
    """Fit a process to series with the matrix `scatter` from `compute_scatter_matrix`.

    `relative_noise` is the prior noise of each date, up to a factor. `damping` is added to both traces of each update,
    which keeps the kernel weights near uniform.
    """
    kernels = KernelBank.from_days(days, parameters)
    subset = _subsample_indices(len(days), parameters.max_dates)
    matrices = np.array(list(kernels.iter_matrices(days[subset], days[subset])))
    scatter = scatter[np.ix_(subset, subset)]

    def update_variance(variance: Array | float, observed: Array, expected: Array) -> Array:
        ratio = (variance * observed + damping) / (variance * expected + damping)
        return variance * np.sqrt(ratio)

    weights = np.full(len(matrices), 1 / len(matrices))
    dof = parameters.student_dof
    scale = _INITIAL_NOISE
    prior = relative_noise / np.median(relative_noise)
    noise_ratios = prior.copy()
    for _ in range(parameters.iterations):
        noise = scale * noise_ratios[subset]
        precision = np.linalg.inv(np.tensordot(weights, matrices, 1) + np.diag(noise + _JITTER) + _BIAS_VARIANCE)
        sandwich = precision @ scatter @ precision
        weights = update_variance(weights, np.tensordot(matrices, sandwich), np.tensordot(matrices, precision))

        observed = np.diag(sandwich)
        expected = np.diag(precision)
        squared_noise = noise + noise**2 * (observed - expected)  # The posterior mean for each date.
        noise_ratios[subset] = (dof * prior[subset] + squared_noise / scale) / (dof + 1)
        scale = float(update_variance(scale, observed @ noise_ratios[subset], expected @ noise_ratios[subset]))
    return GaussianProcess(days, kernels, weights, scale * noise_ratios)


def _subsample_indices(count: int, max_count: int) -> Array:
    """Return at most `max_count` indices, as consecutive ranges spread evenly over ``range(count)``."""
    if count <= max_count:
        return np.arange(count)
    length = max_count // _SUBSET_RANGE_COUNT
    starts = np.linspace(0, count - length, _SUBSET_RANGE_COUNT).astype(int)
    return np.add.outer(starts, np.arange(length)).ravel()


class SurfaceForecast(NamedTuple):
    """The forecast factor model for some days. Variances are in squared band units."""

    mean: Array  # (days, bands, 1)
    basis: Array  # (days, bands, rank)
    mean_variance: Array  # (days, bands)
    basis_variance: Array  # (days, bands): the variance of basis z for a typical pixel.
    residual_weights: Array  # (days, all dates): the regression weights for a pixel's residuals.


class TemporalMode(NamedTuple):
    """A principal direction in score space along which the basis varies over time."""

    direction: Array  # (rank,) unit vector.
    loadings: Array  # (fitted dates, bands)
    process: GaussianProcess


@dataclass(frozen=True)
class TemporalModel:
    """Gaussian processes for the coefficients of a factor model."""

    fitted_dates: Array  # (all dates,) mask.
    surface: FactorModel  # The factor model restricted to `fitted_dates`.
    mean_process: GaussianProcess
    modes: list[TemporalMode]
    residual_basis: Array  # (fitted dates, bands, rank): the basis minus the modes.
    residual_process: GaussianProcess

    def predict(self, days: Array) -> SurfaceForecast:
        """Forecast the mean and basis on `days`."""
        mean_prediction = self.mean_process.predict(days)
        residual_prediction = self.residual_process.predict(days)
        basis = np.tensordot(residual_prediction.weights, self.residual_basis, 1)
        basis_variance = np.outer(residual_prediction.variance, self.residual_basis.var(axis=0).sum(axis=1))
        for mode in self.modes:
            prediction = mode.process.predict(days)
            basis += (prediction.weights @ mode.loadings)[..., None] * mode.direction
            basis_variance += np.outer(prediction.variance, mode.loadings.var(axis=0))
        residual_weights = np.zeros((len(days), len(self.fitted_dates)), np.float32)
        residual_weights[:, self.fitted_dates] = residual_prediction.weights
        return SurfaceForecast(
            mean=np.tensordot(mean_prediction.weights, self.surface.mean, 1).astype(np.float32),
            basis=basis.astype(np.float32),
            mean_variance=np.outer(mean_prediction.variance, self.surface.mean.var(axis=0).sum(axis=1)),
            basis_variance=basis_variance,
            residual_weights=residual_weights,
        )


def fit_temporal_model(
    surface: FactorModel, days: Array, date_mask: Array, cloud_cover: Array, parameters: TemporalParameters
) -> TemporalModel:
    """Fit the processes to the coefficients of `surface` on the dates in `date_mask`. `cloud_cover` is (dates,)."""
    subset = FactorModel(surface.mean[date_mask], surface.basis[date_mask], surface.noise[date_mask])
    days, date_count = days[date_mask], len(subset.mean)
    # A date with a large residual or high cloud cover is likely to have haze between its clouds.
    residual_variance = subset.variances.sum(axis=1)
    noise = residual_variance * (1 + parameters.cloud_noise_gain * cloud_cover[date_mask])
    pooled_scatter = parameters.pooling_weight * compute_scatter_matrix(subset.basis.reshape(date_count, -1))

    def fit_series(series: Array) -> GaussianProcess:
        scatter = (1 - parameters.pooling_weight) * compute_scatter_matrix(series) + pooled_scatter
        return fit_gaussian_process(days, scatter, noise, parameters.series_damping, parameters)

    changes = (subset.basis - subset.basis.mean(axis=0)).reshape(-1, subset.rank)
    modes = []
    residual_basis = subset.basis.copy()
    for direction in np.linalg.svd(changes, full_matrices=False).Vh[: parameters.mode_count]:
        loadings = subset.basis @ direction
        modes.append(TemporalMode(direction, loadings, fit_series(loadings)))
        residual_basis -= loadings[..., None] * direction
    residual_series = np.hstack([residual_basis.reshape(date_count, -1), np.diag(np.sqrt(residual_variance))])
    residual_scatter = compute_scatter_matrix(residual_series)
    residual_process = fit_gaussian_process(days, residual_scatter, noise, parameters.residual_damping, parameters)
    return TemporalModel(date_mask, subset, fit_series(subset.mean[..., 0]), modes, residual_basis, residual_process)


def find_hazy_dates(
    surface: FactorModel,
    days: Array,
    modeled: Array,
    cloud_cover: Array,
    has_cloud_sign: bool,
    parameters: TemporalParameters,
) -> Array:
    """Return the (dates,) mask of largely masked `modeled` dates whose mean contradicts a forecast from clearer dates.

    `has_cloud_sign` states that cloud is known to increase the values.
    """
    candidates = modeled & (cloud_cover > 1 - parameters.haze_clear_fraction)
    references = modeled & ~candidates
    hazy = np.zeros_like(modeled)
    if not candidates.any() or references.sum() < parameters.min_reference_dates:
        return hazy
    forecast = fit_temporal_model(surface, days, references, cloud_cover, parameters).predict(days[candidates])
    shift = (surface.mean[candidates] - forecast.mean)[..., 0]
    variance = forecast.mean_variance + np.median(surface.variances[references], axis=0)
    z_score = (shift / np.sqrt(variance)).mean(axis=1)
    max_z_score = parameters.haze_z_score if has_cloud_sign else parameters.shadow_z_score
    hazy[candidates] = (z_score > max_z_score) | (z_score < -parameters.shadow_z_score)
    return hazy
