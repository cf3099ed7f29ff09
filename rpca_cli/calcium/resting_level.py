"""Correction of a baseline's level for activity that is below the noise of a single pixel.

The faint tail of a transient raises the baseline of every pixel of a cell, so the resting cell reads below zero. The
cell's pixels share that tail, and their pooled residual reveals it. Each pixel's level is therefore estimated again
from the bins in which its neighborhood is at rest. The weight of a bin depends only on the other bins, so selecting
bins adds no bias from the noise.

All residuals are (pixels, bins) z-scores: multiples of the pixel's noise, and 0 where invalid.
"""

import numpy as np
from scipy.ndimage import correlate1d
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from rpca_cli.arrays import Array
from rpca_cli.calcium.baseline import PixelTraces, compute_gaussian_bias, compute_irls_weights
from rpca_cli.calcium.parameters import CalciumParameters

_MIN_BINS = 16  # Fewer do not determine the skewness or the decay.
_MEDIAN_DIFFERENCE = 0.954  # the median of |x₁ − x₀| for unit-variance white Gaussian noise
_EPSILON = 1e-12


def estimate_level_corrections(
    traces: PixelTraces, baselines: Array, coordinates: Array, parameters: CalciumParameters
) -> Array:
    """Return the (pixels,) offsets to add to the (pixels, bins) `baselines`. `coordinates` is (pixels, axes)."""
    if baselines.shape[1] < _MIN_BINS:
        return np.zeros(len(baselines))
    z_scores = (traces.values - baselines) * traces.valid / traces.noise[:, None]
    pooled = _pool_residuals(z_scores, coordinates, parameters)
    scores = _average_adjacent_bins(pooled, parameters)
    rest_weights = _compute_rest_weights(scores, traces.valid, _estimate_decay(pooled, parameters), parameters)

    bias = compute_gaussian_bias(parameters)
    levels = np.zeros((len(z_scores), 1))
    for _ in range(parameters.level_iterations):  # The pixel's own weights reject transients of a single bin.
        weights = rest_weights * compute_irls_weights(z_scores - levels + bias, parameters)
        levels = bias + _compute_weighted_mean(z_scores, weights)

    # Transients skew the scores. A symmetric fluctuation, as of neuropil, has no resting level below its mean.
    centered = _center(scores)
    squares = np.square(centered)
    skewness = np.mean(squares * centered, axis=1) / (squares.mean(axis=1) ** 1.5 + _EPSILON)
    return np.clip(skewness / parameters.transient_skewness, 0, 1) * levels[:, 0] * traces.noise


def _pool_residuals(z_scores: Array, coordinates: Array, parameters: CalciumParameters) -> Array:
    """Return the weighted sum of `z_scores` over each pixel's neighborhood, with unit noise.

    A pixel's weight is its loading on the activity of its own neighborhood, which excludes pixels outside a cell.
    """
    tree = KDTree(coordinates)
    pairs = tree.sparse_distance_matrix(tree, parameters.pooling_radius, output_type="ndarray")
    adjacency = csr_array((np.ones(len(pairs)), (pairs["i"], pairs["j"])))
    activity = correlate1d(_center(adjacency @ z_scores), [1, 1, 0, 1, 1], axis=1)  # independent of the bin's noise
    loadings = np.mean(_center(z_scores) * activity, axis=1) / (activity.std(axis=1) + _EPSILON)
    weights = np.maximum(loadings, 0)[:, None] + parameters.min_loading
    pooled = adjacency @ (weights * z_scores) / np.sqrt(adjacency @ np.square(weights))
    # Noise that neighbors share, as after interpolation, does not average out.
    noise = np.median(np.abs(np.diff(pooled, axis=1)), axis=1, keepdims=True) / _MEDIAN_DIFFERENCE
    return pooled / np.maximum(noise, 1)


def _average_adjacent_bins(pooled: Array, parameters: CalciumParameters) -> Array:
    """Return z-scores that predict each bin's activity from the other bins, mostly from the preceding ones."""
    radius = 2 * parameters.history_bins
    lags = np.arange(-radius, radius + 1)
    kernel = np.exp(np.where(lags < 0, lags / parameters.history_bins, -lags)) * (lags != 0)
    return correlate1d(pooled, kernel / np.linalg.norm(kernel), axis=1, mode="mirror")


def _estimate_decay(pooled: Array, parameters: CalciumParameters) -> Array:
    """Return the (pixels,) decay factor of the activity per bin, from its autocovariance at lags 1 and 3."""
    centered = _center(pooled)
    near, far = (np.einsum("pb,pb->p", centered[:, lag:], centered[:, :-lag]) for lag in (1, 3))
    return np.sqrt(np.clip(far / np.maximum(near, _EPSILON), 0, parameters.max_decay**2))


def _compute_rest_weights(scores: Array, valid: Array, decay: Array, parameters: CalciumParameters) -> Array:
    """Return weights near 1 where `scores` is at its resting level, and the last transient has decayed."""
    min_weight = parameters.min_rest_weight
    weights = valid.astype(float)
    for _ in range(parameters.rest_iterations):
        deviations = scores - _compute_weighted_mean(scores, np.square(weights))
        # Only the deviations below the level are free of activity, so they give the spread at rest.
        spread = np.sqrt(_compute_weighted_mean(np.square(deviations), valid & (deviations < 0)))
        excess = np.maximum(deviations, 0) / np.maximum(spread, 1)
        weights = valid * (min_weight + 1 / (1 + np.square(np.square(excess / parameters.rest_sigmas))))

    # Extrapolate each significant transient below the noise, as an exponential decay.
    transients = np.where(excess > parameters.transient_sigmas, excess, 0).T.copy()
    tails = np.zeros_like(transients)
    for index in range(1, len(tails)):
        tails[index] = decay * np.maximum(tails[index - 1], transients[index - 1])
    return weights * (min_weight + 1 / (1 + np.square(tails.T / parameters.tail_sigmas)))


def _center(values: Array) -> Array:
    return values - values.mean(axis=1, keepdims=True)


def _compute_weighted_mean(values: Array, weights: Array) -> Array:
    """Return the (pixels, 1) mean of `values` over the bins, or 0 where all `weights` are 0."""
    totals = weights.sum(axis=1)
    return (np.einsum("pb,pb->p", values, weights) / np.where(totals > 0, totals, 1))[:, None]
