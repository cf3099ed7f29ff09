"""Low-rank matrix completion of the sample frames, with occluded pixels as missing entries.

Robust PCA is solved on a random subset of the pixels. The left singular vectors of its low-rank term L form the
temporal basis. Every pixel is then regressed on that basis with the ridge penalty that the singular values imply, as in
probabilistic PCA (Tipping and Bishop, 1999).

In this module, `frames` are gain-compensated intensities of shape (samples, channels, height, width), and `observed` is
bool (samples, height, width), true where the background is visible.
"""

from dataclasses import dataclass, replace

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.parameters import CompletionParameters
from rpca_cli.core.linalg.svt import compute_svd_from_gram
from rpca_cli.core.settings import SolverSettings
from rpca_cli.core.solve import Decomposition
from rpca_cli.imaging.normalization import IntensityScale

_AUTO_FORMULATIONS = ("auto", "sum", "box")
_CHUNK_PIXELS = 4096  # pixels per regression batch, sized to fit the CPU cache
_STATISTIC_ENTRIES = 50_000  # entries from which the solver estimates the noise
_MIN_COMPONENT_RMS = 1e-3  # RMS intensity below which a component is dropped even if --rank allows it


@dataclass(frozen=True)
class TemporalBasis:
    """Temporal components of the background, with their ridge penalties."""

    vectors: Array  # (samples, rank): a constant column, then components of unit variance
    ridge: Array  # (rank,)

    def regress_pixels(self, frames: Array, plate: Array, observed: Array, occlusion_ridge: float = 0.0) -> Array:
        """Return the plate and the basis images, (rank, channels, height, width), by ridge regression of `frames`.

        With V the basis vectors and W the diagonal matrix of a pixel's `observed` flags, its coefficients c solve
            (Vᵀ W V + diag(ridge)) c = Vᵀ W (frames − plate)

        The first coefficient is added to `plate`. The ridge penalty of the others increases by `occlusion_ridge` for
        each frame in which the pixel is not observed.
        """
        frame_count, channels = frames.shape[:2]
        rank = len(self.ridge)
        values = frames.reshape(frame_count, channels, -1)
        flat_plate = plate.reshape(channels, -1)
        observed = observed.reshape(frame_count, -1)
        outer_products = (self.vectors[:, :, None] * self.vectors[:, None]).reshape(frame_count, -1).T
        components = np.arange(1, rank)

        images = np.empty((rank, *flat_plate.shape), np.float32)
        for start in range(0, observed.shape[1], _CHUNK_PIXELS):
            chunk = slice(start, start + _CHUNK_PIXELS)
            weights = observed[:, chunk].astype(np.float32)
            systems = np.empty((rank, rank + channels, weights.shape[1]), np.float32)
            gram = (outer_products @ weights).reshape(rank, rank, -1)
            systems[:, :rank] = gram + np.diag(self.ridge)[..., None]
            if occlusion_ridge:
                systems[components, components] += occlusion_ridge * (frame_count - weights.sum(axis=0))
            for channel in range(channels):
                delta = values[:, channel, chunk] - flat_plate[channel, chunk]
                systems[:, rank + channel] = self.vectors.T @ (delta * weights)
            images[..., chunk] = _solve_batched(systems)
        images[0] += flat_plate
        return images.reshape(rank, *frames.shape[1:])


@dataclass(frozen=True)
class SampleSolution:
    """Robust PCA result on the pixel sample."""

    decomposition: Decomposition  # in the input's units
    sample_fraction: float  # fraction of the full matrix's entries that were sampled
    basis: TemporalBasis


def is_user_specified(settings: SolverSettings) -> bool:
    """Return whether `settings` specify the problem, which is then solved on frames instead of frames − plate.

    Naming a formulation that "auto" can select here does not, so it gives the same result as "auto".
    """
    return bool(settings.explicit_parameters or settings.features) or settings.formulation not in _AUTO_FORMULATIONS


@dataclass(frozen=True)
class SampledSolver:
    """Robust PCA solver for a pixel sample of one segment."""

    settings: SolverSettings
    scale: IntensityScale
    entry_count: int  # size of the full matrix, to which the parameters in `settings` refer
    parameters: CompletionParameters

    def solve(self, frames: Array, plate: Array, observed: Array) -> SampleSolution:
        """Solve on the sampled pixels and derive the temporal basis."""
        gain = self.scale.gain
        pixel_indices = sample_pixel_indices(observed.any(axis=0), self.parameters.values_per_frame // len(plate))
        is_observed = _take_pixels(observed, pixel_indices)[:, None]
        if not is_observed.any():
            is_observed = np.ones_like(is_observed)
        black = np.float32(-self.scale.black_level * gain)  # zero in the input's units
        origin = black if is_user_specified(self.settings) else _take_pixels(plate, pixel_indices)
        sample = np.where(is_observed, _take_pixels(frames, pixel_indices) - origin, np.nan).reshape(len(frames), -1)

        fraction = sample.size / self.entry_count
        settings = self._build_settings(sample.shape, fraction)
        decomposition = self.parameters.decompose(sample / gain, settings, threads=1, sample_entries=_STATISTIC_ENTRIES)
        warnings = [f"the solve on the pixel sample has {warning}" for warning in decomposition.warnings]
        decomposition = replace(decomposition, warnings=warnings)
        return SampleSolution(decomposition, fraction, self._compute_basis(decomposition.low_rank * gain, sample))

    def _build_settings(self, shape: tuple[int, ...], fraction: float) -> SolverSettings:
        settings = self.settings
        if not is_user_specified(self.settings):
            return replace(settings, lam=self.parameters.lambda_factor / max(shape) ** 0.5)
        if settings.rank:
            settings = replace(settings, rank=min(settings.rank, *shape))
        return settings.rescale_for_sample(fraction)

    def _compute_basis(self, low_rank: Array, sample: Array) -> TemporalBasis:
        """Return the temporal principal components of `low_rank`, with noise / variance as the ridge penalties."""
        frame_count = len(sample)
        plate_ridge = self.parameters.plate_ridge
        centered = low_rank - low_rank.mean(axis=0, dtype=np.float64)
        singular_values, directions = compute_svd_from_gram(centered @ centered.T)
        variances = np.square(singular_values) / sample.size
        component_count = self._count_components(variances, frame_count)

        noise = np.nanmean(np.square(sample - low_rank)) + plate_ridge
        vectors = np.hstack([np.ones((frame_count, 1)), directions[:, :component_count] * frame_count**0.5])
        ridge = np.concatenate([[plate_ridge], noise / variances[:component_count] + plate_ridge])
        return TemporalBasis(vectors.astype(np.float32), ridge.astype(np.float32))

    def _count_components(self, variances: Array, frame_count: int) -> int:
        parameters = self.parameters
        if self.settings.rank:
            min_rms = _MIN_COMPONENT_RMS
            max_count = self.settings.rank - 1  # The plate counts toward the rank.
        else:
            min_rms = parameters.min_component_rms
            max_count = parameters.max_components * (
                parameters.user_problem_factor if is_user_specified(self.settings) else 1
            )
            max_count = min(max_count, (frame_count - 1) // parameters.samples_per_component)
        significant_count = int(np.count_nonzero(variances > min_rms**2))
        return min(significant_count, max_count, frame_count - 1)


def sample_pixel_indices(mask: Array, count: int) -> Array:
    """Return sorted flat indices of up to `count` pixels of `mask`, or of any pixels if `mask` is all false.

    The random seed is fixed, so the result is deterministic.
    """
    candidates = np.flatnonzero(mask) if mask.any() else np.arange(mask.size)
    indices = np.random.default_rng(0).choice(candidates, min(count, len(candidates)), replace=False)
    return np.sort(indices)


def _take_pixels(planes: Array, indices: Array) -> Array:
    """Gather flat `indices` from (..., height, width) into (..., pixels)."""
    return planes.reshape(*planes.shape[:-2], -1).take(indices, axis=-1)


def _solve_batched(systems: Array) -> Array:
    """Return H⁻¹B for each pixel's positive definite H, overwriting `systems` = [H | B], (n, n + columns, pixels).

    This uses Gauss-Jordan elimination vectorized over pixels, because LAPACK is slow on many small systems.
    """
    unknown_count = len(systems)
    for i in range(unknown_count):
        pivot_row = systems[i, i + 1 :] / systems[i, i]
        systems[:, i + 1 :] -= systems[:, i, None] * pivot_row
        systems[i, i + 1 :] = pivot_row
    return systems[:, unknown_count:]
