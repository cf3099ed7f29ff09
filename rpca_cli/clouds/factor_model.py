"""The low-rank factor model of the surface: its per-pixel posterior, and its fit to the clear values.

The fit is initialized by PCA or robust PCA and refined by expectation-maximization (EM). `values` is (dates, bands,
pixels) in band units, and `clear` is a (dates, pixels) mask.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.clouds.parameters import SurfaceParameters
from rpca_cli.clouds.time_series import interpolate_gaps
from rpca_cli.core.decompose import decompose_matrix
from rpca_cli.core.settings import SolverSettings
from rpca_cli.jit import jit_kernel

_UNINFORMATIVE_VARIANCE = 1e6  # Noise variance of an unmodeled date, so that its measurements do not affect z.
_CHUNK_PIXELS = 1040  # Pixels solved together in cache. A power of two would map their rows to the same cache sets.
_MAX_COVARIANCE_VALUES = 2**20  # Maximum element count of one batch of covariance matrices, or of their products.


@dataclass(frozen=True)
class FactorModel:
    """The model x[t] = mean[t] + basis[t] z + e of a pixel on date t, with z ~ N(0, I) and e ~ N(0, noise[t])."""

    mean: Array  # (dates, bands, 1)
    basis: Array  # (dates, bands, rank)
    noise: Array  # (dates, bands, bands)

    @classmethod
    def from_coefficients(cls, coefficients: Array, noise: Array) -> FactorModel:
        return cls(coefficients[..., -1:].copy(), coefficients[..., :-1].copy(), noise)

    @property
    def coefficients(self) -> Array:
        """The (dates, bands, rank + 1) concatenation of basis and mean, which multiplies (z, 1)."""
        return np.concatenate([self.basis, self.mean], axis=2)

    @property
    def rank(self) -> int:
        return self.basis.shape[2]

    @property
    def variances(self) -> Array:
        """The (dates, bands) diagonal of the noise covariance."""
        return np.diagonal(self.noise, axis1=1, axis2=2)

    @cached_property
    def gains(self) -> Array:
        """The (dates, bands, rank) products noise⁻¹ basis."""
        return np.linalg.solve(self.noise, self.basis).astype(np.float32)

    @cached_property
    def gram_matrices(self) -> Array:
        """The (dates, rank, rank) contributions basisᵀ noise⁻¹ basis to the precision of z."""
        return self.basis.transpose(0, 2, 1) @ self.gains

    def replace_dates(self, date_mask: Array, mean: Array, basis: Array) -> FactorModel:
        """Return a model with `mean`, `basis` and uninformative noise on the dates in `date_mask`."""
        coefficients = self.coefficients
        coefficients[date_mask] = np.concatenate([basis, mean], axis=2)
        noise = self.noise.copy()
        noise[date_mask] = _UNINFORMATIVE_VARIANCE * np.eye(noise.shape[1])
        return FactorModel.from_coefficients(coefficients, noise)

    def compute_scores(self, values: Array, clear: Array, fold_count: int = 1) -> Array:
        """Return the (fold_count, rank, pixels) posterior mean of z given each pixel's clear dates.

        The mean solves (I + Σ gram_matrices[t]) z = Σ gains[t]ᵀ (x[t] − mean[t]), with sums over the clear dates t. If
        `fold_count` > 1, fold f excludes the dates f, f + fold_count, and so on.
        """
        date_count, band_count, pixel_count = values.shape
        rows, columns = np.tril_indices(self.rank)
        grams = np.ascontiguousarray(self.gram_matrices[:, rows, columns].T)  # (lower triangle, dates)
        gains = np.ascontiguousarray(self.gains.reshape(-1, self.rank).T)  # (rank, dates × bands)
        if fold_count > 1:
            fold_masks = [np.arange(date_count) % fold_count != fold for fold in range(fold_count)]
            grams = np.concatenate([grams * mask for mask in fold_masks])
            gains = np.concatenate([gains * np.repeat(mask, band_count) for mask in fold_masks])
        result = np.empty((fold_count, self.rank, pixel_count), np.float32)
        for start in range(0, pixel_count, _CHUNK_PIXELS):
            chunk = slice(start, start + _CHUNK_PIXELS)
            weights = clear[:, chunk].astype(np.float32)
            centered = values[:, :, chunk] - self.mean
            centered *= weights[:, None]
            precision = (grams @ weights).reshape(fold_count, len(rows), -1)
            rhs = (gains @ centered.reshape(date_count * band_count, -1)).reshape(fold_count, self.rank, -1)
            for fold in range(fold_count):
                _solve_cholesky(precision[fold], rhs[fold])
            result[:, :, chunk] = rhs
        return result

    def compute_score_covariances(self, clear: Array) -> Array:
        """Return the (pixels, rank, rank) posterior covariance of z given each pixel's clear dates."""
        precision = np.tensordot(clear.T.astype(np.float64), self.gram_matrices, 1) + np.eye(self.rank)
        return np.linalg.inv(precision)

    def compute_posterior_variances(self, bases: Array, clear: Array) -> Array:
        """Return the (days, bands, pixels) posterior variance of basis z for (days, bands, rank) `bases`."""
        rows = bases.reshape(-1, self.rank)
        result = np.empty((len(rows), clear.shape[1]), np.float32)
        chunk_size = max(1, _MAX_COVARIANCE_VALUES // (self.rank * max(self.rank, len(rows))))
        # Pixels with the same clear dates have the same covariance, so compute it once per distinct pattern.
        patterns = np.ascontiguousarray(np.packbits(clear, axis=0).T)
        keys = patterns.view(f"V{patterns.shape[1]}")[:, 0]
        _, first_indices, inverse = np.unique(keys, return_index=True, return_inverse=True)
        for start in range(0, len(first_indices), chunk_size):
            indices = first_indices[start : start + chunk_size]
            covariances = self.compute_score_covariances(clear[:, indices]).astype(np.float32)
            result[:, indices] = np.einsum("prk,rk->rp", rows @ covariances, rows)
        for row in result:
            row[:] = row[first_indices[inverse]]
        return result.reshape(*bases.shape[:2], -1)

    def compute_residual(self, values: Array, scores: Array, out: Array | None = None) -> Array:
        """Return x[t] − mean[t] − basis[t] z, where z is taken from the fold of `scores` that contains date t."""
        result = np.empty_like(values) if out is None else out
        fold_count = len(scores)
        for fold in range(min(fold_count, len(values))):
            dates = slice(fold, None, fold_count)
            basis = self.basis[dates].reshape(-1, self.rank)
            mean = self.mean[dates]
            for start in range(0, values.shape[2], _CHUNK_PIXELS):
                chunk = slice(start, start + _CHUNK_PIXELS)
                prediction = (basis @ scores[fold, :, chunk]).reshape(*mean.shape[:2], -1)
                prediction += mean
                np.subtract(values[dates, :, chunk], prediction, out=result[dates, :, chunk])
        return result


@jit_kernel
def _solve_cholesky(matrix: Array, vector: Array) -> None:
    """Solve (I + matrix) x = vector in place by Cholesky factorization, vectorized over the pixels in the last axis.

    `matrix` holds the packed lower triangle in row-major order. It is overwritten by the factor, with its diagonal
    inverted.
    """
    rank, pixel_count = vector.shape
    for row in range(rank):
        row_start = row * (row + 1) // 2
        for column in range(row):
            column_start = column * (column + 1) // 2
            _subtract_dot(matrix, row_start + column, matrix, row_start, column_start, column)
            _scale_in_place(matrix[row_start + column], matrix[column_start + column])
        _subtract_dot(matrix, row_start + row, matrix, row_start, row_start, row)
        pivot = matrix[row_start + row]
        for pixel in range(pixel_count):
            pivot[pixel] = np.float32(1) / np.sqrt(np.float32(1) + max(pivot[pixel], np.float32(0)))
        _subtract_dot(vector, row, matrix, row_start, 0, row)
        _scale_in_place(vector[row], pivot)
    for row in range(rank - 1, -1, -1):
        row_start = row * (row + 1) // 2
        _scale_in_place(vector[row], matrix[row_start + row])
        for column in range(row):
            _subtract_dot(vector, column, matrix, row_start + column, row, 1)


@jit_kernel
def _subtract_dot(target: Array, row: int, matrix: Array, left: int, right: int, count: int) -> None:
    """Compute target[row] −= Σ matrix[left + k] target[right + k], unrolled by 3 to reduce loads and stores."""
    total = target[row]
    for k in range(0, count - 2, 3):
        a, b, c = matrix[left + k], matrix[left + k + 1], matrix[left + k + 2]
        x, y, z = target[right + k], target[right + k + 1], target[right + k + 2]
        for pixel in range(len(total)):
            total[pixel] -= a[pixel] * x[pixel] + b[pixel] * y[pixel] + c[pixel] * z[pixel]
    for k in range(count - count % 3, count):
        a = matrix[left + k]
        x = target[right + k]
        for pixel in range(len(total)):
            total[pixel] -= a[pixel] * x[pixel]


@jit_kernel
def _scale_in_place(values: Array, factors: Array) -> None:
    for pixel in range(len(values)):
        values[pixel] *= factors[pixel]


def select_modeled_dates(clear: Array, parameters: SurfaceParameters) -> Array:
    """Return the (dates,) mask of dates with enough clear pixels to fit. It always includes the clearest date."""
    counts = clear.sum(axis=1)
    ever_clear_count = clear.any(axis=0).sum()
    return counts >= min(parameters.min_clear_fraction * ever_clear_count, counts.max())


def find_adjacent_dates(dates: Array, date: int | np.integer) -> Array:
    """Return the last of the sorted indices `dates` before `date` and the first after it, or `date` if none exists."""
    neighbors = np.concatenate([dates[dates < date][-1:], dates[dates > date][:1]])
    return neighbors if len(neighbors) else np.array([date])


def fit_rpca(
    values: Array, clear: Array, days: Array, threads: int | None, parameters: SurfaceParameters
) -> tuple[FactorModel, dict[str, Any]]:
    """Fit an initial model to the low-rank component of robust PCA, and return it with the solver's report.

    The matrix has one median-centered row per date and band. Entries that are not `clear` are missing.
    """
    modeled = select_modeled_dates(clear, parameters)
    matrix = np.where(clear[:, None], values, np.nan)[modeled]
    center = np.nanmedian(matrix, axis=2, keepdims=True)
    rows = (matrix - center).reshape(-1, values.shape[2])
    # The largest singular value of an m × n noise matrix is σ (√m + √n).
    lambda_l = parameters.noise_floor * float(np.sqrt(rows.shape).sum())
    lambda_s = parameters.sparse_threshold * parameters.noise_floor
    result = decompose_matrix(rows, SolverSettings("lagrangian", lambda_l=lambda_l, lambda_s=lambda_s), threads)
    low_rank = np.empty_like(values)
    low_rank[modeled] = result.low_rank.reshape(matrix.shape) + center
    interpolate_gaps(low_rank, np.broadcast_to(modeled[:, None], clear.shape), days)
    return _fit_components(low_rank, parameters), result.report()


def fit_pca(values: Array, clear: Array, days: Array, parameters: SurfaceParameters) -> FactorModel:
    """Fit an initial model by PCA of the pixels with a clear date, after linear interpolation of their gaps."""
    filled = values.copy()
    interpolate_gaps(filled, clear, days)
    return _fit_components(filled[:, :, clear.any(axis=0)], parameters)


def _fit_components(values: Array, parameters: SurfaceParameters) -> FactorModel:
    """Return a model with the leading principal components of the gap-free `values` as basis, and unit noise."""
    date_count, band_count, pixel_count = values.shape
    rank = parameters.select_rank(date_count * band_count)
    mean = values.mean(axis=2, keepdims=True)
    centered = (values - mean).reshape(-1, pixel_count).astype(np.float64)
    variances, vectors = np.linalg.eigh(centered @ centered.T / pixel_count)
    deviations = np.sqrt(np.maximum(variances[-rank:], parameters.noise_floor**2))
    basis = (vectors[:, -rank:] * deviations).reshape(date_count, band_count, rank)
    return FactorModel(mean, basis.astype(np.float32), np.tile(np.eye(band_count), (date_count, 1, 1)))


def fit_em(
    surface: FactorModel, values: Array, clear: Array, days: Array, parameters: SurfaceParameters
) -> FactorModel:
    """Refine `surface` by EM, which removes the shrinkage bias of robust PCA and estimates each date's noise.

    The coefficients of dates with too few clear pixels are interpolated linearly in time.
    """
    modeled = select_modeled_dates(clear, parameters)
    clear = clear & modeled[:, None]
    ever_clear = clear.any(axis=0)
    values = values.compress(ever_clear, axis=2)
    clear = clear.compress(ever_clear, axis=1)
    for _ in range(parameters.em_iterations):
        surface = _run_em_step(surface, values, clear, parameters)
    coefficients = surface.coefficients
    interpolate_gaps(coefficients, np.repeat(modeled[:, None], surface.rank + 1, axis=1), days)
    return FactorModel.from_coefficients(coefficients, surface.noise)


def _run_em_step(surface: FactorModel, values: Array, clear: Array, parameters: SurfaceParameters) -> FactorModel:
    """Compute the posterior of each pixel's scores z (E-step), then regress each date on d = (z, 1) (M-step).

    With sums over the clear pixels x of a date, its coefficients W = (basis, mean) solve

        W (Σ E[d dᵀ] + P) = Σ x E[d]ᵀ + W₀ P.

    The ridge penalty P shrinks the basis toward W₀, a mean basis of the nearby dates. This determines directions
    that the clear pixels do not constrain, such as a crop type that is entirely under cloud.
    """
    date_count, band_count, pixel_count = values.shape
    rank = surface.rank
    modeled = np.flatnonzero(select_modeled_dates(clear, parameters))
    design = np.ones((pixel_count, rank + 1))
    design[:, :rank] = surface.compute_scores(values, clear)[0].T
    covariances = _average_score_covariances(surface, clear, parameters.probe_count)
    total_moments = design.T @ design

    coefficients = np.zeros((date_count, band_count, rank + 1), np.float32)
    noise = np.tile(_UNINFORMATIVE_VARIANCE * np.eye(band_count), (date_count, 1, 1))
    for date in modeled:
        masked_rows = design.compress(~clear[date], axis=0)
        clear_count = pixel_count - len(masked_rows)
        measured = (values[date] * clear[date]).astype(np.float64)
        cross = measured @ design
        moments = total_moments - masked_rows.T @ masked_rows
        moments[:rank, :rank] += clear_count * covariances[date]

        ridge = np.append(np.full(rank, 1 + parameters.ridge_weight * len(masked_rows)), 0)
        prior = np.zeros((band_count, rank + 1))
        prior[:, :rank] = _estimate_prior_basis(surface, modeled, int(date), moments, parameters)
        fit = np.linalg.solve(moments + np.diag(ridge), (cross + prior * ridge).T).T
        scatter = measured @ measured.T - fit @ cross.T - cross @ fit.T + fit @ moments @ fit.T
        coefficients[date] = fit
        noise[date] = scatter / clear_count + parameters.noise_floor**2 * np.eye(band_count)
    return FactorModel.from_coefficients(coefficients, noise)


def _estimate_prior_basis(
    surface: FactorModel, modeled: Array, date: int, moments: Array, parameters: SurfaceParameters
) -> Array:
    """Return the mean basis of the `modeled` dates nearest to `date`, weighted by their fit to its clear pixels.

    `moments` is Σ E[d dᵀ] over those pixels. The weights keep a snow-covered date from filling a snow-free one.
    """
    others = modeled[modeled != date]
    nearest = (
        others[np.argsort(np.abs(others - date), kind="stable")[: parameters.prior_date_count]]
        if len(others)
        else [date]
    )
    bases = surface.basis[nearest]
    covariance = moments[:-1, :-1] - np.outer(moments[:-1, -1], moments[:-1, -1]) / moments[-1, -1]
    differences = bases - surface.basis[date]
    errors = ((differences @ covariance) * differences).sum(axis=(1, 2)) / moments[-1, -1]
    weights = (errors + parameters.noise_floor**2) ** -2
    return np.tensordot(weights / weights.sum(), bases, 1)


def _average_score_covariances(surface: FactorModel, clear: Array, probe_count: int) -> Array:
    """Return the (dates, rank, rank) posterior covariance of z, averaged over a sample of each date's clear pixels."""
    probes = np.random.default_rng(0).permutation(clear.shape[1])[:probe_count]
    probe_clear = clear[:, probes].astype(np.float64)
    weights = probe_clear + 1 / probe_count  # A date without clear probes gets the mean over all probes.
    weights /= weights.sum(axis=1, keepdims=True)
    return np.tensordot(weights, surface.compute_score_covariances(probe_clear), 1)
