"""Noise estimation that does not mistake low-rank structure or outliers for noise.

A pilot solve of `pcp`, which needs no noise level, locates the outliers. Where it recovers L exactly, its residual is
zero on the inliers. Otherwise its L includes part of the noise, which truncated SVDs of the inliers then remove.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.clipping import ClippedTiles
from rpca_cli.core.duality_gap import PilotSolver
from rpca_cli.core.formulations import Constrained
from rpca_cli.core.linalg.svt import compute_svd_from_gram
from rpca_cli.core.linalg.tiles import LocalTiles, Tile, Tiles, zero_nans
from rpca_cli.core.statistics import (
    OUTLIER_SIGMAS,
    DataStatistics,
    NoiseEstimate,
    compute_outlier_energy,
    count_signal_values,
    find_energy_rank,
)

PILOT_TOLERANCE = 1e-3
_REFIT_ITERATIONS = 4
_INTERPOLATION_FACTOR = 4.0  # the largest residual of an interpolated entry, over the solver's typical error
# Each degree of freedom of L takes this many entries from ε². One accounts for the noise that L fits, and the rest
# reduce the shrinkage of L. `benchmarks.recovery` measures the effect.
_ENTRIES_PER_DOF = 3
_MIN_NOISE_FRACTION = 0.25  # the lower limit of ε², as a fraction of the noise energy
_NEGLIGIBLE_NOISE = 3e-4  # σ over the data scale, below which the error of the pilot solve dominates the residual
_STEADY_RATIO = 0.95  # the last refit's σ over the previous one, above which it has stopped falling
_CLEAR_GAP_RATIO = 3.0  # the last signal singular value over the next, above which the sample has resolved the rank
_MAX_EXTRA_LOAD = 0.05  # the tolerated excess of the sample over the matrix, in parameters of L per observed entry


@dataclass(frozen=True)
class _InlierFit:
    """A low-rank fit to the inliers of the matrix or of its sample."""

    noise: NoiseEstimate
    spectrum: Array  # the singular values, with outliers and missing entries replaced by the fit
    shape: tuple[int, int]
    is_steady: bool  # whether σ stopped falling, as noise does and an error in L does not


@dataclass(frozen=True)
class PilotStatistics(DataStatistics):
    """`DataStatistics` whose noise and singular value tail come from a pilot solve, which runs on first use."""

    tiles: Tiles = field(kw_only=True)
    solve_pilot: PilotSolver = field(kw_only=True)

    @cached_property
    def noise(self) -> NoiseEstimate:
        return self._fit.noise

    @property
    def is_noise_free(self) -> bool:
        return self._is_negligible(self.noise.sigma)

    @property
    def can_estimate_max_lambda(self) -> bool:
        # Without noise, only one exact λ recovers L. With extreme outliers, λ depends on their size.
        is_sensitive = self.is_noise_free or isinstance(self.tiles, ClippedTiles)
        return not is_sensitive and self._is_sample_sufficient(self.noise.rank)

    @property
    def noise_entry_count(self) -> float:
        fitted_count = _ENTRIES_PER_DOF * count_degrees_of_freedom(self.tiles.shape, self.noise.rank)
        return max(self.observed_count - fitted_count, _MIN_NOISE_FRACTION * self.observed_count)

    def compute_tail(self, tiles: Tiles, rank: int | None, energy: float | None) -> tuple[int, float]:
        """Return a rank and the norm of the singular values after it, with the outliers removed."""
        fit = self._fit
        rank = rank or find_energy_rank(fit.spectrum, energy)
        if 2 * rank > fit.shape[1] < tiles.shape[1]:
            fit = self._full_fit
        # The tail of an m × n matrix has (m − rank)(n − rank) degrees of freedom.
        full_size, fit_size = (math.prod(side - rank for side in shape) for shape in (tiles.shape, fit.shape))
        return rank, float(np.linalg.norm(fit.spectrum[rank:])) * math.sqrt(full_size / max(fit_size, 1))

    @cached_property
    def _fit(self) -> _InlierFit:
        """The fit to the sample, or to the whole matrix if the sample is too small for the rank."""
        if self.sample_fraction == 1 or np.isnan(self.sample).all():
            return self._full_fit
        row_count, column_count = self.sample.shape
        fit = self._fit_inliers(LocalTiles({"data": self.sample}), np.arange(row_count), np.arange(column_count))
        rank, spectrum = fit.noise.rank, np.append(fit.spectrum, 0)
        has_gap = spectrum[rank - 1] > _CLEAR_GAP_RATIO * spectrum[rank]
        is_resolved = self._is_negligible(fit.noise.sigma) or (has_gap and fit.is_steady)
        # Quantized data, such as video, has rounding noise and no gap in its spectrum at any sample size.
        return fit if is_resolved or self.quantization_step or self._is_sample_sufficient(rank) else self._full_fit

    def _is_negligible(self, sigma: float) -> bool:
        return sigma <= _NEGLIGIBLE_NOISE * self.data_scale

    def _is_sample_sufficient(self, rank: int) -> bool:
        """Return whether an L of `rank` has about as many parameters per entry in the sample as in the matrix."""
        sides = zip(self.sample.shape, self.tiles.shape, strict=True)
        extra_load = rank * sum(1 / sample_side - 1 / side for sample_side, side in sides)
        return extra_load <= _MAX_EXTRA_LOAD * self.observed_count / math.prod(self.tiles.shape)

    @cached_property
    def _full_fit(self) -> _InlierFit:
        return self._fit_inliers(self.tiles, *self.sample_indices)

    def _fit_inliers(self, tiles: Tiles, rows: Array, columns: Array) -> _InlierFit:
        """Solve `pcp` on `tiles`, and refit L to the inliers. `rows` and `columns` locate the sample in `tiles`."""
        rank = self.solve_pilot(tiles, Constrained(max(tiles.shape) ** -0.5, "sum")).rank
        solver_error, sigma = PILOT_TOLERANCE * self.data_scale, math.inf
        min_sigma = max(self.quantization_step / 2, 1e-9 * self.max_abs)
        for iteration in range(_REFIT_ITERATIONS + 1):
            low_rank = tiles.take_entries("low_rank", rows, columns)
            residual, previous_sigma = self.sample - low_rank, sigma
            sigma = estimate_residual_sigma(residual, tiles.shape, rank, 0.0 if iteration else solver_error)
            cutoff = compute_outlier_cutoff(max(sigma, min_sigma), residual.size)
            spectrum, vectors = compute_svd_from_gram(*tiles.map(_compute_inlier_gram, cutoff))
            if iteration < _REFIT_ITERATIONS:
                rank = count_signal_values(spectrum, tiles.shape[0])
                tiles.map(_project_inliers, cutoff, vectors[:, :rank].copy())
        tiles.drop_array("state")
        tiles.drop_array("low_rank")
        outlier_energy = compute_outlier_energy(zero_nans(residual), OUTLIER_SIGMAS * max(sigma, min_sigma))
        noise = NoiseEstimate(sigma, rank, outlier_energy, low_rank)
        return _InlierFit(noise, spectrum, tiles.shape, sigma > _STEADY_RATIO * previous_sigma)


def estimate_residual_sigma(residual: Array, shape: tuple[int, int], rank: int, solver_error: float) -> float:
    """Return the noise σ from `residual`, a sample of A − L with NaN for missing entries. L has `shape` and `rank`.

    σ is 1.4826 times the median magnitude of the inliers, corrected for the degrees of freedom of L. An ℓ₁ fit can
    interpolate one entry per degree of freedom at any noise level, so up to that many residuals near `solver_error`
    are excluded.
    """
    magnitudes = np.sort(np.abs(residual[residual == residual]))
    if not magnitudes.size:
        return 0.0
    dof_count = min(count_degrees_of_freedom(shape, rank) * residual.size / math.prod(shape), 0.95 * magnitudes.size)
    interpolated_count = int(min(np.searchsorted(magnitudes, _INTERPOLATION_FACTOR * solver_error), dof_count))
    correction = math.sqrt((magnitudes.size - interpolated_count) / (magnitudes.size - dof_count))
    magnitudes = magnitudes[interpolated_count:]
    inlier_count = magnitudes.size // 2  # The first pass takes the lower quartile, in case most entries are outliers.
    for _ in range(6):
        sigma = 1.4826 * correction * float(magnitudes[inlier_count // 2])
        inlier_count = int(np.searchsorted(magnitudes, compute_outlier_cutoff(sigma, residual.size), "right"))
    return sigma


def count_degrees_of_freedom(shape: tuple[int, int], rank: int) -> int:
    """Return the number of parameters of a matrix of `shape` and `rank`."""
    return rank * (sum(shape) - rank)


def compute_outlier_cutoff(sigma: float, entry_count: int) -> float:
    """Return σ√(2 ln n), which Gaussian noise rarely exceeds in any of n = `entry_count` entries, and at least 3σ."""
    return sigma * max(math.sqrt(2 * math.log(entry_count)), OUTLIER_SIGMAS)


def _replace_outliers(tile: Tile, cutoff: float) -> Array:
    """Return the tile's data in float64, with L at the missing entries and where |A − L| exceeds `cutoff`."""
    data = tile["data"].astype(np.float64)
    return np.where(np.abs(data - tile["low_rank"]) <= cutoff, data, tile["low_rank"])


def _compute_inlier_gram(tile: Tile, cutoff: float) -> tuple[Array]:
    inliers = _replace_outliers(tile, cutoff)
    return (inliers.T @ inliers,)


def _project_inliers(tile: Tile, cutoff: float, basis: Array) -> None:
    tile["low_rank"][:] = _replace_outliers(tile, cutoff) @ basis @ basis.T
