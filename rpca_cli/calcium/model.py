"""Fitting of the activity model to a binned recording: a prior for each plane, then a baseline for each pixel."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter, uniform_filter

from rpca_cli.arrays import Array
from rpca_cli.calcium.baseline import FLOAT32_RESOLUTION, DriftPrior, PixelTraces, build_spline_basis, fit_drift_prior
from rpca_cli.calcium.binning import BinnedRecording
from rpca_cli.calcium.illumination import IlluminationArtifacts, detect_illumination_artifacts
from rpca_cli.calcium.parameters import DEFAULT_CALCIUM_PARAMETERS, CalciumParameters
from rpca_cli.calcium.resting_level import estimate_level_corrections
from rpca_cli.core.decompose import decompose_matrix, to_tall
from rpca_cli.core.linalg.tiles import LocalTiles
from rpca_cli.core.settings import SolverSettings
from rpca_cli.core.solve import Decomposition
from rpca_cli.core.statistics import compute_data_statistics

_MAX_PEAKS = 40  # the number of traces in `ActivitySummary`
_PEAK_WINDOW = 5  # pixels: the window of the non-maximum suppression


@dataclass(frozen=True)
class ActivityModel:
    """The baseline of every value of a frame as a function of time. It is NaN for values that are never observed."""

    basis: Array  # (frames, terms), float32
    coefficients: Array  # (terms, values), float32
    noise: Array  # (values,): the per-frame standard deviation
    parameters: CalciumParameters

    def compute_baselines(self, first_frame: int, frame_count: int) -> Array:
        """Return the (frame_count, values) baselines, starting at `first_frame`."""
        return self.basis[first_frame : first_frame + frame_count] @ self.coefficients

    def compute_mean_baseline(self) -> Array:
        """Return the (values,) temporal mean of the baseline."""
        return self.basis.mean(axis=0) @ self.coefficients

    def compute_positive_mask(self) -> Array:
        """Return a (values,) bool mask of where the baseline is always significantly positive, so ΔF/F is defined."""
        frame_count = len(self.basis)
        min_baseline = np.full(len(self.noise), np.inf, np.float32)
        for frame in np.linspace(0, frame_count - 1, 4 * len(self.coefficients)).astype(int):
            np.minimum(min_baseline, self.compute_baselines(frame, 1)[0], out=min_baseline)
        standard_error = np.nan_to_num(self.noise) / np.sqrt(frame_count)
        rounding_error = FLOAT32_RESOLUTION * np.nanmax(np.abs(min_baseline)) + np.finfo(np.float32).tiny
        return min_baseline > self.parameters.min_baseline_z_score * standard_error + rounding_error


@dataclass(frozen=True)
class ActivitySummary:
    """Spatial and temporal summaries of the activity for the preview, in input units."""

    baseline: Array  # (planes, height, width): the temporal mean
    peaks: Array  # (planes, height, width): the maximum ΔF, minus the expected maximum of the noise
    bin_edges: Array  # (bins + 1,): frame indices
    mean_brightness: Array  # (bins,)
    mean_baseline: Array  # (bins,)
    peak_traces: Array  # (peaks, bins): ΔF at the highest local maxima of `peaks`, in descending order


@dataclass(frozen=True)
class PlaneModel:
    """The estimates that are common to all pixels of a plane."""

    prior: DriftPrior
    artifacts: IlluminationArtifacts  # Dark bins are excluded from every fit.
    solution: Decomposition  # robust PCA of the pixel sample


@dataclass(frozen=True)
class PixelBlockFit:
    """The baseline fit of a block of pixels of one plane, in input units."""

    pixels: Array  # flat indices
    coefficients: Array  # (pixels, terms)
    peaks: Array  # (pixels,): the maximum ΔF over the bins, minus the expected maximum of the noise
    totals: Array  # (2, bins): the sums of the valid values and of their baselines
    counts: Array  # (bins,): the number of valid values


@dataclass(frozen=True)
class RecordingFit:
    """The result of `fit_recording`."""

    model: ActivityModel
    planes: list[PlaneModel]  # Planes without observed pixels are omitted.
    summary: ActivitySummary


# A possibly parallel `map` of a fit function over blocks of pixel indices.
BlockMapper = Callable[[Callable[[Array], PixelBlockFit], Iterable[Array]], Iterator[PixelBlockFit]]


def fit_recording(
    recording: BinnedRecording,
    shape: tuple[int, int, int],
    settings: SolverSettings,
    map_blocks: BlockMapper,
    parameters: CalciumParameters = DEFAULT_CALCIUM_PARAMETERS,
) -> RecordingFit:
    """Fit the baseline of every observed pixel. `shape` is (planes, height, width).

    Planes are fitted independently, because bleaching depends on the dye and the depth.
    """
    time_bins = recording.time_bins
    frame_basis = build_spline_basis(time_bins, parameters)
    basis = time_bins.compute_bin_means(frame_basis)
    value_count = len(recording.noise)
    plane_pixels = value_count // shape[0]
    block_pixels = parameters.block_entries // max(time_bins.bin_count, basis.shape[1] ** 2)

    planes = []
    coefficients = np.full((basis.shape[1], value_count), np.nan, np.float32)
    peaks = np.zeros(value_count, np.float32)
    totals = np.zeros((2, time_bins.bin_count))
    counts = np.zeros(time_bins.bin_count)
    for plane_start in range(0, value_count, plane_pixels):
        pixels = plane_start + np.flatnonzero(recording.observed[plane_start : plane_start + plane_pixels])
        if not len(pixels):
            continue
        planes.append(_fit_plane(recording, pixels, basis, settings, parameters))
        blocks = _split_into_tiles(pixels, shape, math.isqrt(block_pixels))
        for block in map_blocks(partial(_fit_block, recording, shape, planes[-1], basis, parameters), blocks):
            coefficients[:, block.pixels] = block.coefficients.T
            peaks[block.pixels] = block.peaks
            totals += block.totals
            counts += block.counts

    model = ActivityModel(frame_basis.astype(np.float32), coefficients, recording.noise, parameters)
    mean_brightness, mean_baseline = totals / np.where(counts, counts, np.nan)
    peak_indices = _find_top_peaks(peaks.reshape(shape))
    summary = ActivitySummary(
        baseline=model.compute_mean_baseline().reshape(shape),
        peaks=peaks.reshape(shape),
        bin_edges=time_bins.edges,
        mean_brightness=mean_brightness,
        mean_baseline=mean_baseline,
        peak_traces=recording.read_means(peak_indices) - (basis @ coefficients[:, peak_indices]).T,
    )
    return RecordingFit(model, planes, summary)


def _split_into_tiles(pixels: Array, shape: tuple[int, int, int], max_side: int) -> list[Array]:
    """Group the flat indices `pixels` of one plane into nearly equal tiles of at most `max_side` pixels a side."""
    _, height, width = shape
    _, rows, columns = np.unravel_index(pixels, shape)
    tile_ids = rows * math.ceil(height / max_side) // height * width + columns * math.ceil(width / max_side) // width
    order = np.argsort(tile_ids, kind="stable")
    return np.split(pixels[order], np.flatnonzero(np.diff(tile_ids[order])) + 1)


def _fit_plane(
    recording: BinnedRecording, pixels: Array, basis: Array, settings: SolverSettings, parameters: CalciumParameters
) -> PlaneModel:
    """Fit a plane to a random sample of its observed `pixels` (indices). `basis` is (bins, terms).

    Constant pixels, such as padding, are sampled only if no pixel varies.
    """
    bin_count, term_count = basis.shape
    varying_pixels = pixels[recording.noise[pixels] > 0]
    candidates = varying_pixels if len(varying_pixels) else pixels
    sample_size = min(parameters.max_sample_pixels, parameters.max_sample_entries // bin_count)
    sample = _read_traces(recording, np.sort(np.random.default_rng(0).permutation(candidates)[:sample_size]))
    artifacts = detect_illumination_artifacts(sample, bin_count // term_count, parameters)
    sample = sample.exclude_entries(artifacts.dark_bins)
    active, solution = estimate_activity_support(sample, settings, parameters.max_solver_bins)
    return PlaneModel(fit_drift_prior(sample, active, basis, parameters), artifacts, solution)


def estimate_activity_support(
    sample: PixelTraces, settings: SolverSettings, max_bins: int
) -> tuple[Array, Decomposition]:
    """Return the (pixels, bins) bool mask where max-SPCP gives S > 0, and the decomposition.

    The values of S are biased by shrinkage, so only its support is used. As in the paper, ε is the norm of the
    singular value tail, which starts at the noise floor unless `settings` has a rank or an energy. Bins are merged
    so that the solved matrix has at most `max_bins` columns.
    """
    bin_count = sample.values.shape[1]
    solver_bin_count = min(bin_count, max_bins)
    solver_bin_indices = np.arange(bin_count) * solver_bin_count // bin_count
    starts = np.searchsorted(solver_bin_indices, np.arange(solver_bin_count))
    counts = np.add.reduceat(sample.valid, starts, axis=1, dtype=np.int32)
    matrix = np.add.reduceat(sample.values * sample.valid, starts, axis=1) / np.where(counts, counts, np.nan)

    settings = replace(settings, formulation="max")
    if settings.rank:
        settings = replace(settings, rank=min(settings.rank, *matrix.shape))
    elif not settings.energy:
        statistics = compute_data_statistics(LocalTiles({"data": to_tall(matrix)}))
        settings = replace(settings, rank=statistics.noise.rank)
    solution = decompose_matrix(matrix, settings, threads=1)
    return (solution.sparse > 0)[:, solver_bin_indices], solution


def _fit_block(
    recording: BinnedRecording,
    shape: tuple[int, int, int],
    plane: PlaneModel,
    basis: Array,
    parameters: CalciumParameters,
    pixels: Array,
) -> PixelBlockFit:
    """Fit the baselines of a tile of `pixels`, each of which must be observed in at least one bin."""
    traces = _read_traces(recording, pixels)
    lit_traces = traces.exclude_entries(plane.artifacts.dark_bins)
    coefficients = plane.prior.fit(lit_traces, basis, parameters)
    coordinates = np.column_stack(np.unravel_index(pixels, shape))
    coefficients[:, 0] += estimate_level_corrections(lit_traces, coefficients @ basis.T, coordinates, parameters)
    coefficients[~traces.values.any(axis=1)] = 0  # Otherwise a black pixel gets a subnormal baseline.
    baselines = coefficients @ basis.T * traces.valid
    noise_ceiling = np.sqrt(2 * np.log(len(basis))) * traces.noise
    peaks = np.maximum((traces.values - baselines).max(axis=1) - noise_ceiling, 0)
    totals = np.stack([traces.values.sum(axis=0), baselines.sum(axis=0)])
    return PixelBlockFit(pixels, coefficients, peaks, totals, traces.valid.sum(axis=0))


def _read_traces(recording: BinnedRecording, pixels: Array) -> PixelTraces:
    return PixelTraces.from_values(recording.read_means(pixels), recording.compute_bin_noise(pixels))


def _find_top_peaks(peaks: Array) -> Array:
    """Return the flat indices of the highest local maxima of `peaks`, (planes, height, width), in descending order."""
    is_maximum = peaks == maximum_filter(peaks, size=(1, _PEAK_WINDOW, _PEAK_WINDOW))
    maxima = np.flatnonzero(is_maximum & (peaks > 0))
    return maxima[np.argsort(-peaks.flat[maxima])[:_MAX_PEAKS]]


def compute_activity_mask(
    delta_f: Array, noise: Array, parameters: CalciumParameters = DEFAULT_CALCIUM_PARAMETERS
) -> Array:
    """Return a bool mask of where a majority of the 3×3 neighborhood has `delta_f` > mask_sigmas · `noise`.

    All arrays are (planes, height, width).
    """
    above_threshold = delta_f > parameters.mask_sigmas * np.where(noise > 0, noise, np.inf)
    return uniform_filter(above_threshold.astype(np.float32), size=(1, 3, 3)) > 0.5
