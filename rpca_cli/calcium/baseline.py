"""The baseline (F0 of ΔF/F) of one plane: a spline basis in time, an empirical Bayes prior, and robust regression.

A pixel's baseline is its mean intensity ℓ plus a drift d, expressed in an orthonormal basis of the zero-mean splines:

    d ~ N(α + βℓ, s(ℓ)² Σ)

βℓ models photobleaching in proportion to intensity, and α accounts for the detector offset. Σ models the variation
between pixels, such as in bleaching rate, and s increases with ℓ. All are estimated from the recording. The fit of an
inactive pixel is dominated by its data, and that of a very active pixel by the prior.

Activity only increases fluorescence. A bin far above the fit therefore gets zero weight, which leaves the activity
in the residual without shrinkage, and a bin below the fit gets the Huber weight. The loss is non-convex, so its scale
is annealed from the least-squares RMS residual to the noise level (graduated non-convexity).
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import convolve1d
from scipy.optimize import brentq

from rpca_cli.arrays import Array
from rpca_cli.calcium.binning import TimeBins
from rpca_cli.calcium.parameters import CalciumParameters

_SPLINE_DEGREE = 3
_MIN_FRAMES_PER_TERM = 10  # A shorter recording gets a lower spline degree.
_DARK_QUANTILE = 0.01  # the intensity quantile that estimates the dark level
_NO_PRIOR_RIDGE = 1e-2  # in bins, for fits without a prior. It regularizes a time range without inactive bins.


def build_spline_basis(time_bins: TimeBins, parameters: CalciumParameters) -> Array:
    """Return the (frames, terms) basis. Its bin means are orthogonal with unit mean square; column 0 is all ones."""
    frame_count = time_bins.frame_count
    requested_count = max(parameters.knot_intervals, frame_count // parameters.max_knot_spacing)
    max_count = min(parameters.max_knot_intervals, frame_count // parameters.min_knot_spacing)
    interval_count = max(min(requested_count, max_count), 1)
    degree = min(_SPLINE_DEGREE, frame_count // _MIN_FRAMES_PER_TERM)
    knots = np.pad(np.linspace(0, frame_count, interval_count + 1), degree, mode="edge")
    splines = BSpline.design_matrix(np.arange(frame_count) + 0.5, knots, degree).toarray()
    # Impose zero curvature at the last frame, where bleaching is nearly linear and a response may be truncated.
    if degree == _SPLINE_DEGREE:
        curvatures = BSpline(knots, np.eye(splines.shape[1]), degree)(frame_count, nu=2)
        splines = splines[:, :-1] - np.outer(splines[:, -1], curvatures[:-1] / curvatures[-1])
    splines[:, 0] = 1  # B-splines sum to 1, so the span is unchanged.
    r_factor = np.linalg.qr(time_bins.compute_bin_means(splines), mode="r")
    basis = splines @ np.linalg.inv(r_factor)
    return basis / basis[0, 0]


@dataclass(frozen=True)
class DriftPrior:
    """The prior of the module docstring with Σ diagonalized, on the coefficients of `build_spline_basis`."""

    offset: Array  # (terms,): 0 for the mean intensity, followed by α
    directions: Array  # (terms, terms): the first column is (1, β), and the others are the eigenvectors of Σ
    variances: Array  # (terms − 1,): the eigenvalues of Σ
    dark_intensity: float  # the intensity without fluorescence
    typical_intensity: float  # the typical intensity above `dark_intensity`

    def fit(self, traces: PixelTraces, basis: Array, parameters: CalciumParameters) -> Array:
        """Return the (pixels, terms) maximum a posteriori coefficients of `traces`. `basis` is (bins, terms)."""
        centered = replace(traces, values=traces.values - basis @ self.offset)
        regression = BaselineRegression(basis @ self.directions, parameters)
        intensities = traces.compute_valid_mean(traces.values)
        scales = _compute_drift_scales(intensities, self.dark_intensity, self.typical_intensity)
        variances = np.outer(np.square(scales), self.variances)
        error_variances = regression.estimate_error_variance(centered)
        ridge = np.pad(error_variances[:, None] / variances, [(0, 0), (1, 0)])  # The mean intensity has no prior.

        # Heavy tails, as in Student's t: weaken the prior of an outlying pixel whose residuals show no activity.
        drifts = regression.solve_least_squares(centered.values, centered.valid, ridge)[:, 1:]
        distances = np.sum(np.square(drifts) / variances, axis=1)
        noise_fraction = np.square(traces.noise) / error_variances
        ridge /= 1 + (distances * np.square(noise_fraction))[:, None] / parameters.tail_damping
        return self.offset + regression.fit_robust(centered, ridge) @ self.directions.T


def fit_drift_prior(sample: PixelTraces, active: Array, basis: Array, parameters: CalciumParameters) -> DriftPrior:
    """Estimate the prior from fits to `sample` without a prior, initialized without the `active` entries.

    `active` is (pixels, bins) bool, and `basis` is (bins, terms).
    """
    term_count = basis.shape[1]
    regression = BaselineRegression(basis, parameters)
    ridge = _NO_PRIOR_RIDGE * (np.arange(term_count) > 0)
    coefficients = regression.fit_robust(sample, ridge, active)
    error_variances = regression.estimate_error_variance(sample) / sample.valid.sum(axis=1)  # of one coefficient
    intensities, drifts = coefficients[:, 0], coefficients[:, 1:]

    dark_intensity = float(np.quantile(intensities, _DARK_QUANTILE))
    typical_intensity = float(np.mean(np.abs(intensities - dark_intensity)) + np.median(sample.noise))
    scales = _compute_drift_scales(intensities, dark_intensity, typical_intensity)
    predictors = np.stack([np.ones_like(intensities), (intensities - intensities.mean()) / typical_intensity], axis=1)
    effects, eigenvectors, variances = _fit_random_effects(
        drifts / scales[:, None], predictors / scales[:, None], error_variances / scales**2, parameters.em_iterations
    )

    slope = effects[1] / typical_intensity
    directions = np.eye(term_count)
    directions[1:, 0] = slope
    directions[1:, 1:] = eigenvectors
    offset = np.append(0, effects[0] - slope * intensities.mean())
    return DriftPrior(offset, directions, variances, dark_intensity, typical_intensity)


def _compute_drift_scales(intensities: Array, dark_intensity: float, typical_intensity: float) -> Array:
    """Return s(ℓ), which increases with the intensity and is positive even at `dark_intensity`."""
    return np.maximum(intensities - dark_intensity, 0) + typical_intensity / 2


def _fit_random_effects(
    observations: Array, predictors: Array, error_variances: Array, iteration_count: int
) -> tuple[Array, Array, Array]:
    """Fit observations = predictors · effects + N(0, Σ) + N(0, error_variance · I) by expectation-maximization.

    `observations` is (pixels, n), `predictors` (pixels, 2) and `error_variances` (pixels,). Return the (2, n) effects,
    the (n, n) eigenvectors of Σ as columns, and its (n,) eigenvalues.
    """
    pixel_count, size = observations.shape
    min_variance = 1e-3 * np.median(error_variances)
    eigenvectors = np.eye(size)
    variances = np.full(size, np.median(error_variances))
    for _ in range(iteration_count):
        precisions = 1 / (variances + error_variances[:, None])  # (pixels, n), in the eigenbasis
        rotated = observations @ eigenvectors
        normal_matrix = np.einsum("pn,pi,pj->nij", precisions, predictors, predictors, optimize=True)
        moments = (precisions * rotated).T @ predictors
        rotated_effects = np.einsum("nij,nj->in", np.linalg.pinv(normal_matrix), moments)
        effects = rotated_effects @ eigenvectors.T

        shrinkage = variances * precisions
        deviations = shrinkage * (rotated - predictors @ rotated_effects)
        posterior_variance = np.mean(shrinkage * error_variances[:, None], axis=0)
        variances, rotation = np.linalg.eigh(deviations.T @ deviations / pixel_count + np.diag(posterior_variance))
        variances = np.maximum(variances, min_variance)
        eigenvectors = eigenvectors @ rotation
    return effects, eigenvectors, variances


_MIN_RIDGE = 1e-6  # in bins. It keeps the normal equations nonsingular where bins are missing.
FLOAT32_RESOLUTION = 1e-6  # the relative rounding error of float32 sums


@dataclass(frozen=True)
class PixelTraces:
    """Binned time series of a set of pixels, in input units. Each pixel has at least one valid bin."""

    values: Array  # (pixels, bins), finite even where not valid
    valid: Array  # (pixels, bins) bool
    noise: Array  # (pixels,): the positive standard deviation of one bin

    @classmethod
    def from_values(cls, values: Array, noise: Array) -> PixelTraces:
        """Create traces from `values` with NaN for missing bins. NaN `noise` is replaced by the trace's deviation."""
        values = values.astype(np.float64, order="C")
        valid = ~np.isnan(values)
        noise = np.where(np.isnan(noise), np.nanstd(values, axis=1), noise)
        values[~valid] = 0
        min_noise = FLOAT32_RESOLUTION * np.abs(values).max(axis=1) + np.finfo(np.float32).tiny
        return cls(values, valid, np.maximum(noise, min_noise))

    def exclude_entries(self, excluded: Array) -> PixelTraces:
        """Return a copy with the `excluded` bins or entries invalid, except in pixels that would have no valid bin."""
        valid = self.valid & ~excluded
        return replace(self, valid=np.where(valid.any(axis=1, keepdims=True), valid, self.valid))

    def compute_valid_mean(self, values: Array) -> Array:
        """Return the (pixels,) mean of the (pixels, bins) `values` over the valid bins."""
        return np.einsum("pb,pb->p", values, self.valid) / self.valid.sum(axis=1)


class BaselineRegression:
    """Regression of traces on a (bins, terms) design matrix, whose first coefficient is the mean intensity."""

    def __init__(self, design: Array, parameters: CalciumParameters) -> None:
        self._design, self._parameters = design, parameters
        term_count = design.shape[1]
        rows, columns = np.triu_indices(term_count)
        self._column_products = design[:, rows] * design[:, columns]  # (bins, pairs of terms)
        self._pair_indices = np.empty((term_count, term_count), np.intp)
        self._pair_indices[rows, columns] = self._pair_indices[columns, rows] = np.arange(len(rows))

    def fit_robust(self, traces: PixelTraces, ridge: Array, active: Array | None = None) -> Array:
        """Return the (pixels, terms) coefficients, by iteratively reweighted least squares (IRLS).

        `ridge` is the L2 penalty of each coefficient, in bins. The initial least-squares fit excludes the `active`
        entries, (pixels, bins) bool.
        """
        parameters = self._parameters
        initial_traces = traces if active is None else traces.exclude_entries(active)
        coefficients = self.solve_least_squares(traces.values, initial_traces.valid, ridge)
        residuals = self.compute_residuals(traces, coefficients)
        rms_residual = np.sqrt(traces.compute_valid_mean(np.square(residuals)))
        noise_ratio = np.maximum(rms_residual / traces.noise, 1)
        for iteration in range(parameters.irls_iterations):
            scale = traces.noise * noise_ratio ** max(1 - iteration / parameters.annealing_iterations, 0)
            z_scores = residuals / scale[:, None]
            weights = compute_irls_weights(z_scores, parameters) * _compute_neighbor_weights(z_scores, parameters)
            weights *= traces.valid
            coefficients = self.solve_least_squares(traces.values, weights, ridge)
            residuals = self.compute_residuals(traces, coefficients)
        coefficients[:, 0] += compute_gaussian_bias(parameters) * traces.noise
        return coefficients

    def estimate_error_variance(self, traces: PixelTraces) -> Array:
        """Return the (pixels,) variance of white noise that would perturb a fit as much as noise and activity do.

        This is the long-run variance of the least-squares residuals under an AR(1) model.
        """
        residuals = self.compute_residuals(traces, self.solve_least_squares(traces.values, traces.valid, 0.0))
        variance = np.maximum(traces.compute_valid_mean(np.square(residuals)), np.square(traces.noise))
        covariance = traces.compute_valid_mean(residuals * np.roll(residuals, 1, axis=1))
        correlation = np.clip(covariance / variance, 0, self._parameters.max_autocorrelation)
        return variance * (1 + correlation) / (1 - correlation)

    def compute_residuals(self, traces: PixelTraces, coefficients: Array) -> Array:
        """Return the (pixels, bins) residuals, with 0 at invalid entries."""
        return (traces.values - coefficients @ self._design.T) * traces.valid

    def solve_least_squares(self, values: Array, weights: Array, ridge: Array | float) -> Array:
        """Return the (pixels, terms) ridge regression coefficients for (pixels, bins) `values` and `weights`."""
        normal_matrix = (weights @ self._column_products)[:, self._pair_indices]
        term_indices = np.arange(len(self._pair_indices))
        normal_matrix[:, term_indices, term_indices] += ridge
        normal_matrix[:, term_indices[1:], term_indices[1:]] += _MIN_RIDGE
        moments = (weights * values) @ self._design
        return np.linalg.solve(normal_matrix, moments[..., None])[..., 0]


def compute_irls_weights(z_scores: Array, parameters: CalciumParameters) -> Array:
    """Return about 1 / (1 + (z / activity_sigmas)⁴) for z > 0, and min(1, huber_sigmas / |z|) for z ≤ 0."""
    positive_term = np.maximum(z_scores, 0) / parameters.activity_sigmas
    negative_term = np.maximum(z_scores / -parameters.huber_sigmas, 1)
    return 1 / (negative_term + np.square(np.square(positive_term)))


def _compute_neighbor_weights(z_scores: Array, parameters: CalciumParameters) -> Array:
    """Return weights that are lower where the neighboring bins have high residuals, as in the tail of a transient.

    The bin itself is excluded, so its weight does not depend on its own noise.
    """
    radius = parameters.neighbor_radius
    kernel = np.ones(2 * radius + 1)
    kernel[radius] = 0
    pooled_scores = convolve1d(z_scores, kernel / np.sqrt(2 * radius), axis=1, mode="constant")
    min_weight = parameters.min_neighbor_weight
    weights = min_weight + (1 - min_weight) * compute_irls_weights(np.maximum(pooled_scores, 0), parameters)
    return weights / weights.mean(axis=1, keepdims=True)  # Preserves the weight of the data relative to the prior.


@cache
def compute_gaussian_bias(parameters: CalciumParameters) -> float:
    """Return how far the one-sided estimate lies below the mean of Gaussian noise, in standard deviations."""
    noise = np.linspace(-8, 8, 1601)
    density = np.exp(-np.square(noise) / 2)

    def compute_influence(bias: float) -> float:
        return float(density @ ((noise + bias) * compute_irls_weights(noise + bias, parameters)))

    return float(brentq(compute_influence, 0, 1))
