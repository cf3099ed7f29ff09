"""Statistics of the data matrix, in its units: scale, noise level, quantization step and singular values."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.linalg.svt import compute_svd_from_gram
from rpca_cli.core.linalg.tiles import MaxReduction, Tile, Tiles, list_tile_spans, zero_nans
from rpca_cli.errors import InputError

SAMPLE_ENTRIES = 250_000
_MAX_SAMPLE_COLUMNS = 400
_NOISE_ITERATIONS = 8  # iterations of the robust fit without a warm start
OUTLIER_SIGMAS = 3.0  # the outlier cutoff, in noise standard deviations


@dataclass(frozen=True)
class NoiseEstimate:
    """The noise model from a robust low-rank fit to the sample."""

    sigma: float  # the standard deviation of the dense noise
    rank: int  # the number of singular values above the noise floor
    outlier_energy: float  # the fraction of the residual energy that is in outliers
    low_rank: Array  # the fit to the sample


@dataclass(frozen=True)
class DataStatistics:
    """Totals over the whole matrix, and a sample of it from which further statistics are computed on demand."""

    observed_count: int  # the number of non-missing entries
    max_abs: float
    norm: float  # Frobenius
    sample: Array  # (rows, columns) float64, with NaN for missing entries
    sample_indices: tuple[Array, Array]  # its rows and columns in the matrix
    sample_fraction: float  # the sample size over the matrix size
    is_integer: bool

    @cached_property
    def _row_medians(self) -> Array:
        return compute_row_medians(self.sample)

    @cached_property
    def data_scale(self) -> float:
        """The mean absolute deviation from the row medians, or a positive fallback if that is negligible."""
        deviations = np.abs(self.sample - self._row_medians)
        mean = float(np.fmax(deviations, 0).sum()) / max(int(np.count_nonzero(deviations == deviations)), 1)
        return mean if mean > 1e-12 * self.max_abs else 1e-2 * self.max_abs or 1.0

    @cached_property
    def quantization_step(self) -> float:
        """The quantization step, or 0 if the values are not on a uniform grid."""
        differences = np.diff(np.sort(self.sample[self.sample == self.sample]))
        differences = differences[differences > 0]
        if len(differences) >= 7:
            steps = differences / differences.min()
            if np.abs(steps - np.rint(steps)).max() < 0.02 and differences.min() > 1e-5 * self.max_abs:
                return float(differences.sum() / np.rint(steps).sum())
        return float(self.is_integer)

    @cached_property
    def noise(self) -> NoiseEstimate:
        """The noise estimate from alternating a truncated SVD with winsorizing. σ = 1.4826 · median |residual|.

        It is fast and can be warm-started, but overestimates σ at a high rank or with many missing entries.
        """
        observed = self.sample == self.sample
        if not observed.any():
            return NoiseEstimate(0.0, 0, 0.0, self._row_medians)
        rows, columns = observed.shape
        values = zero_nans(self.sample)
        low_rank, rank = self._row_medians, 1
        for iteration in range(_NOISE_ITERATIONS + 1):
            residual = (values - low_rank) * observed
            dof_fraction = max((1 - rank / rows) * (1 - rank / columns), 0.05)
            sigma = 1.4826 * compute_abs_quantile(self.sample - low_rank, 0.5) / math.sqrt(dof_fraction)
            cutoff = OUTLIER_SIGMAS * max(sigma, self.quantization_step / 2, 1e-9 * self.max_abs)
            if iteration == _NOISE_ITERATIONS:
                break
            winsorized = low_rank + np.clip(residual, -cutoff, cutoff)
            spectrum, vectors = compute_svd_from_gram(winsorized.T @ winsorized)
            rank = count_signal_values(spectrum, rows)
            basis = vectors[:, :rank].copy()
            low_rank = winsorized @ basis @ basis.T
        return NoiseEstimate(sigma, rank, compute_outlier_energy(residual, cutoff), low_rank)

    @property
    def is_noise_free(self) -> bool:
        """Whether `pcp` is known to fit the inliers exactly. Only a pilot solve (`PilotStatistics`) can show that."""
        return False

    @property
    def can_estimate_max_lambda(self) -> bool:
        """Whether the λ of `max` that the sample gives is accurate enough for "auto" to select that formulation."""
        return True

    @property
    def noise_entry_count(self) -> float:
        """The number of entries whose noise the default ε allows for: ε = σ√count."""
        return self.observed_count

    def compute_tail(self, tiles: Tiles, rank: int | None, energy: float | None) -> tuple[int, float]:
        """Return a rank and the norm of the singular values after it, which is ε for --rank and --energy."""
        return compute_spectral_tail(tiles, self, rank, energy)


def compute_row_medians(values: Array) -> Array:
    """Return the lower median of each row as (rows, 1), ignoring NaN. It is 0 for a row without observed entries."""
    sorted_rows = np.sort(values, axis=1)
    median_index = np.maximum(np.count_nonzero(sorted_rows == sorted_rows, axis=1) - 1, 0) // 2
    return np.nan_to_num(np.take_along_axis(sorted_rows, median_index[:, None], axis=1))


def compute_outlier_energy(residual: Array, cutoff: float) -> float:
    """Return the fraction of the energy of `residual` that is in entries of magnitude above `cutoff`."""
    energy = float(np.vdot(residual, residual))
    return float(np.vdot(residual, residual * (np.abs(residual) > cutoff))) / energy if energy else 0.0


def count_signal_values(spectrum: Array, row_count: int) -> int:
    """Return the number of singular values above the noise: at least one, and at most half of `spectrum`."""
    noise_floor = max(1.15 * _compute_marchenko_pastur_edge(spectrum, row_count), 1e-6 * spectrum[0])
    return int(np.clip(np.count_nonzero(spectrum > noise_floor), 1, max(len(spectrum) // 2, 1)))


def find_energy_rank(spectrum: Array, energy: float | None) -> int:
    """Return the smallest number of singular values that account for the fraction `energy` of their squared sum."""
    return int(np.searchsorted(np.cumsum(spectrum**2), (energy or 0) * np.sum(spectrum**2))) + 1


def compute_abs_quantile(values: Array, quantile: float) -> float:
    """Return the `quantile` of |values|, ignoring NaN, or 0 if all are NaN.

    It partitions only once, and is therefore faster than `np.quantile`.
    """
    magnitudes = np.abs(values).ravel()
    valid_count = np.count_nonzero(magnitudes == magnitudes)
    if not valid_count:
        return 0.0
    position = quantile * float(valid_count - 1)
    index, weight = int(position), position % 1
    np.fmin(magnitudes, np.inf, out=magnitudes).partition(index)  # NaN becomes infinity and sorts last.
    next_value = magnitudes[index + 1 :].min() if weight else 0.0
    return float((1 - weight) * magnitudes[index] + weight * next_value)


def _compute_marchenko_pastur_edge(values: Array, row_count: int) -> float:
    """Return the largest singular value of pure noise, σ(√m + √n), with σ estimated from the median of `values`."""
    aspect_ratio = min(len(values) / row_count, 1.0)
    return float(np.median(values)) * (1 + math.sqrt(aspect_ratio)) / math.sqrt(1 - aspect_ratio / 3)


def select_sample(shape: tuple[int, int], sample_entries: int = SAMPLE_ENTRIES) -> tuple[Array, Array]:
    """Return random rows and evenly spaced columns that span about `sample_entries` entries of a tall matrix.

    They depend only on `shape`, so every storage backend gives the same estimates.
    """
    rows, columns = shape
    column_count = min(columns, _MAX_SAMPLE_COLUMNS)
    row_fraction = min(1.0, max(sample_entries / column_count, 2 * column_count) / rows)
    row_indices = [
        start + np.random.default_rng(0).permutation(stop - start)[: math.ceil(row_fraction * (stop - start))]
        for start, stop in list_tile_spans(shape)
    ]
    return np.sort(np.concatenate(row_indices)), np.linspace(0, columns - 1, column_count).round().astype(int)


def compute_data_statistics(tiles: Tiles, sample_entries: int = SAMPLE_ENTRIES) -> DataStatistics:
    """Compute the totals and draw a sample of about `sample_entries` entries.

    Raise InputError if the data is infinite, out of range or entirely missing.
    """
    observed_count, maximum, sum_of_squares = tiles.map(_compute_tile_statistics)
    max_abs = maximum.value
    if max_abs == math.inf:
        raise InputError("the matrix contains infinite values; use NaN for missing entries")
    if not max_abs < 1e140 or 0 < max_abs < 1e-140:
        raise InputError(f"the matrix has a maximum magnitude of {max_abs:.3g}, outside 1e-140 to 1e140; rescale it")
    if not observed_count:
        raise InputError("every entry is missing; check the mask and the NaN values")
    indices = select_sample(tiles.shape, sample_entries)
    sample = tiles.take_entries("data", *indices)
    norm, fraction, is_integer = (
        math.sqrt(sum_of_squares),
        sample.size / math.prod(tiles.shape),
        sample.dtype.kind != "f",
    )
    sample = sample.astype(np.float64)
    return DataStatistics(observed_count, max_abs, norm, sample, indices, fraction, is_integer)


def _compute_tile_statistics(tile: Tile) -> tuple[int, MaxReduction, float]:
    """Return the tile's observed count, max|A| and ΣA²."""
    data = tile["data"]
    observed_values = data[data == data] if data.dtype.kind == "f" else data
    max_abs = max(float(observed_values.max()), -float(observed_values.min())) if observed_values.size else 0.0
    flat = observed_values.ravel().astype(np.float64)
    with np.errstate(over="ignore"):
        sum_of_squares = float(flat @ flat)
    return observed_values.size, MaxReduction(max_abs), sum_of_squares


def compute_spectrum(tiles: Tiles, basis: Array | None = None) -> tuple[Array, Array]:
    """Return the singular values and right singular vectors of the data.

    Missing entries are imputed by projection onto `basis`, (short side, rank), or else by the row mean.
    """
    return compute_svd_from_gram(*tiles.map(_compute_imputed_gram, basis))


def _compute_imputed_gram(tile: Tile, basis: Array | None) -> tuple[Array]:
    data = tile["data"].astype(np.float64)
    missing = np.isnan(data)
    if missing.any():
        means = np.nansum(data, axis=1) / np.maximum((~missing).sum(axis=1), 1)
        np.copyto(data, means[:, None], where=missing)
        if basis is not None:
            for _ in range(10):
                np.copyto(data, data @ basis @ basis.T, where=missing)
    return (data.T @ data,)


def compute_spectral_tail(
    tiles: Tiles, stats: DataStatistics, rank: int | None, energy: float | None
) -> tuple[int, float]:
    """Return a rank and the norm of the singular values after it.

    The rank is `rank`, or if that is None the smallest that accounts for the fraction `energy` of ‖A‖F².
    """
    values, vectors = compute_spectrum(tiles)
    rank = rank or find_energy_rank(values, energy)
    if stats.observed_count < math.prod(tiles.shape):
        for _ in range(3):
            values, vectors = compute_spectrum(tiles, vectors[:, :rank])
    return rank, float(np.linalg.norm(values[rank:]))
