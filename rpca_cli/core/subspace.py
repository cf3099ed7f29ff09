"""The row space of a decomposition, and the robust projection of new rows onto it."""

import math

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.linalg.tiles import split_range, zero_nans
from rpca_cli.core.statistics import compute_row_medians

_L1_ITERATIONS, _BIWEIGHT_ITERATIONS = 30, 8
_BIWEIGHT_SIGMAS = 4.685  # Tukey's constant, for 95% efficiency under Gaussian noise
_RIDGE = 1e-12  # relative to weights of at most 1; selects the minimum-norm scores if too few entries are observed
_BATCH_ENTRIES = 1 << 22  # rows × components × features per batch


def fit_components(inliers: Array, sigma: float, max_count: int, count: int | None) -> Array:
    """Return the leading right singular vectors of `inliers` as rows, each with its largest entry positive.

    If `count` is None, return those above the spectrum of noise of deviation `sigma`: from 1 to `max_count` of them.
    """
    _, values, vectors = np.linalg.svd(inliers, full_matrices=False)
    noise_edge = sigma * sum(map(math.sqrt, inliers.shape))
    vectors = vectors[: count or max(min(int(np.count_nonzero(values > noise_edge)), max_count), 1)]
    return vectors * np.sign(np.take_along_axis(vectors, np.abs(vectors).argmax(axis=1)[:, None], axis=1))


def project_rows(rows: Array, components: Array, sigma: float) -> Array:
    """Return the scores (rows, components) of a robust regression of each of `rows`, which may contain NaN.

    Iteratively reweighted least squares first approaches the ℓ₁ fit, which is convex. Tukey's biweight then removes
    the remaining influence of the outliers. `sigma`, the noise deviation, is the lower limit of each row's scale.
    """
    spans = split_range(len(rows), len(rows) * components.size // _BATCH_ENTRIES + 1)
    return np.concatenate([_project_batch(rows[start:stop], components, sigma or 1.0) for start, stop in spans])


def _project_batch(rows: Array, components: Array, sigma: float) -> Array:
    observed, values = ~np.isnan(rows), zero_nans(rows)
    ridge, scores = _RIDGE * np.eye(len(components)), np.zeros((len(rows), len(components)))
    for iteration in range(_L1_ITERATIONS + _BIWEIGHT_ITERATIONS):
        residual = values - scores @ components
        magnitudes = np.abs(residual)
        median = compute_row_medians(np.where(observed, magnitudes, np.nan))
        if iteration < _L1_ITERATIONS:
            huber_delta = np.maximum(median / 2, sigma)
            weights = huber_delta / np.maximum(magnitudes, huber_delta)
        else:
            cutoff = _BIWEIGHT_SIGMAS * np.maximum(1.4826 * median, sigma)
            weights = (1 - (np.minimum(magnitudes, cutoff) / cutoff) ** 2) ** 2
        weighted = components * (weights * observed)[:, None]
        scores += np.linalg.solve(weighted @ components.T + ridge, weighted @ residual[..., None])[..., 0]
    return scores
