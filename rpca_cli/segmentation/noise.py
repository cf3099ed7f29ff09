"""Per-pixel noise model: the standard deviation of the sample frames' residuals where the background is visible.

It includes sensor noise, compression, rain, waves and foliage. There are five planes:

    BRIGHTNESS, COLOR                 single pixels
    COARSE_BRIGHTNESS, COARSE_COLOR   means over 8×8 pixels, in which ripples cancel and a swell does not
    PEAK                              single pixels, including intermittent motion such as wind gusts

Two measures keep mask errors from reinforcing themselves through the noise. All planes but PEAK are winsorized means
over the frames, so that a missed object does not raise them. An occluded cell is included if its residual is within the
range of the background's, so that foliage labeled as an object does not lower them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.constants import BACKGROUND_QUANTILE, CELL_SIZE, MIN_VOTES, NOISE_SIGMAS
from rpca_cli.imaging.normalization import compute_weighted_median
from rpca_cli.imaging.resizing import Size, Window, get_size, resize_planes
from rpca_cli.quantiles import compute_masked_quantile
from rpca_cli.segmentation.detection import BackgroundFit

BRIGHTNESS, COLOR, COARSE_BRIGHTNESS, COARSE_COLOR, PEAK = range(5)
COARSE_FILTER_TAPS = np.array([1, 2, 2, 2, 1], np.float32) / 8  # separable filter on means of 2×2 pixels
_WINSOR_FACTOR = NOISE_SIGMAS**2  # Variances are clipped at this multiple of the cell's lower quartile.
_MOTION_RADIUS = 16  # distance in pixels over which a branch may sway
_NEIGHBOR_VARIANCE_FACTOR = 2.0  # weight of the neighborhood's excess variance in a fully occluded cell
_QUANTIZATION_VARIANCE = 1 / 12  # variance of rounding to integer intensities
_CHI_SQUARE_MEDIAN = 0.455  # median of the χ² distribution with one degree of freedom


@dataclass(frozen=True)
class NoiseModel:
    """The changes of one segment that are no objects: per-pixel noise, and any uniform shadow attenuation."""

    sigmas: Array  # (5, height, width), in normalized intensity
    umbra_factor: float | None = None  # from `shadows.estimate_umbra_factor`

    @cached_property
    def median_coarse_sigma(self) -> float:
        return float(np.median(self.sigmas[COARSE_BRIGHTNESS, ::CELL_SIZE, ::CELL_SIZE]))

    def crop_window(self, window: Window) -> NoiseModel:
        return replace(self, sigmas=self.sigmas[:, *window].copy())

    def estimate_frame_factor(self, fit: BackgroundFit) -> float:
        """Return a frame's noise standard deviation relative to the model's, at least 1. Blur and dusk raise it."""
        inliers, pixel_indices = fit.sample_probes()
        brightness = fit.residual.reshape(len(fit.residual), -1)[:, pixel_indices].mean(axis=0)
        variance = np.square(self.sigmas[BRIGHTNESS].ravel()[pixel_indices]) + 1
        ratios = np.square(brightness) / (_CHI_SQUARE_MEDIAN * variance)
        weights = np.sqrt(inliers)
        if 2 * weights[ratios > 1].sum() <= weights.sum():
            return 1.0
        return float(compute_weighted_median(ratios, weights)[0]) ** 0.5


def estimate_noise(
    residuals: Sequence[Array], valid: Array, visible_mask: Array, leverage: float, downscale_factor: int = 1
) -> NoiseModel:
    """Estimate the noise model from `residuals`, each (channels, height, width).

    `valid` and `visible_mask` are bool (frames, height, width). `leverage`, the rank divided by the number of sample
    frames, is the fraction of the noise variance that the background has fitted. `downscale_factor` is the ratio of the
    working size to the size of the residuals.
    """
    width, height = get_size(visible_mask)
    cell_size = max(CELL_SIZE // downscale_factor, 1)
    grid_size = max(width // cell_size, 1), max(height // cell_size, 1)
    valid_fractions = resize_planes(valid.astype(np.float32), grid_size)
    is_valid = valid_fractions > 0.5
    is_unoccluded = is_valid & (resize_planes((valid & ~visible_mask).astype(np.float32), grid_size) == 0)

    sums = np.stack([_compute_cell_energy(residual, grid_size) for residual in residuals])
    variances = sums / np.maximum(valid_fractions, 0.5)[:, None]  # (frames, 4, rows, columns)
    variances /= _estimate_frame_factors(variances[:, BRIGHTNESS], is_unoccluded)[:, None, None, None]

    lower_quartile = compute_masked_quantile(variances, BACKGROUND_QUANTILE, is_unoccluded)
    is_inlier = (variances <= _WINSOR_FACTOR * lower_quartile)[:, [BRIGHTNESS, COLOR]].all(axis=1)
    is_observed = is_unoccluded | (is_valid & is_inlier & (is_unoccluded.sum(axis=0) >= MIN_VOTES))
    mean_variances = _average_variances(variances, lower_quartile, is_observed)
    smooth_variances = np.stack([cv2.blur(plane, (3, 3)) for plane in mean_variances])

    valid_counts = np.maximum(is_valid.sum(axis=0, dtype=np.float32), 1)
    occluded_fraction = 1 - is_observed.sum(axis=0, dtype=np.float32) / valid_counts
    smooth_variances = _inflate_occluded_variances(smooth_variances, cv2.blur(occluded_fraction, (3, 3)))
    return NoiseModel(resize_planes(np.sqrt(smooth_variances / max(1 - leverage, 0.5)), (width, height)))


def _average_variances(variances: Array, lower_quartile: Array, is_observed: Array) -> Array:
    """Return the five variance planes, (5, rows, columns), averaged over the frames in which a cell `is_observed`.

    `variances` is (frames, 4, rows, columns), and `lower_quartile` is its quartile over frames. Cells with few
    observations are shrunk toward the spatial median.
    """
    winsorized = np.minimum(variances, _WINSOR_FACTOR * lower_quartile)
    peaks = variances[:, BRIGHTNESS] + variances[:, COLOR]
    planes = np.concatenate([winsorized, peaks[:, None]], axis=1)

    counts = is_observed.sum(axis=0).astype(np.float32)
    prior = np.median(lower_quartile[:, (counts > 0) | ~is_observed.any()], axis=1) + np.float32(_QUANTIZATION_VARIANCE)
    prior = np.append(prior, prior[BRIGHTNESS] + prior[COLOR])[:, None, None]
    means = ((planes * is_observed[:, None]).sum(axis=0) + prior / 2) / (counts + 0.5)
    return prior * (means / prior) ** (counts / (counts + MIN_VOTES))


def _inflate_occluded_variances(variances: Array, occluded_fraction: Array) -> Array:
    """Raise the variance of frequently occluded cells toward the local mean, since only calm frames may be visible."""
    kernel_size = 2 * (_MOTION_RADIUS // CELL_SIZE) + 1
    local_means = np.stack([cv2.blur(plane, (kernel_size, kernel_size)) for plane in variances])
    return variances + _NEIGHBOR_VARIANCE_FACTOR * occluded_fraction * np.maximum(local_means - variances, 0)


def _estimate_frame_factors(variances: Array, is_observed: Array) -> Array:
    """Return each frame's overall variance relative to that of the median frame, at least 1."""
    cells = variances[:, ::2, ::2].reshape(len(variances), -1)
    masks = is_observed[:, ::2, ::2].reshape(len(is_observed), -1)
    medians = [np.median(frame[mask]) if mask.any() else 0 for frame, mask in zip(cells, masks, strict=True)]
    frame_variances = np.array(medians, np.float32) + 1
    return np.maximum(frame_variances / np.median(frame_variances), 1)


def _compute_cell_energy(residual: Array, grid_size: Size) -> Array:
    """Return the mean squared residual of each cell for the first four noise planes, (4, rows, columns)."""
    width, height = get_size(residual)
    blocks = resize_planes(residual, (max(width // 2, 1), max(height // 2, 1)))
    coarse = np.stack([cv2.sepFilter2D(plane, -1, COARSE_FILTER_TAPS, COARSE_FILTER_TAPS) for plane in blocks])
    return np.concatenate([resize_planes(_compute_pixel_energy(image), grid_size) for image in (residual, coarse)])


def _compute_pixel_energy(residual: Array) -> Array:
    """Return (2, height, width): the squared channel mean (brightness) and the variance over channels (color)."""
    brightness = np.square(residual.mean(axis=0))
    color = np.square(residual).mean(axis=0) - brightness
    return np.stack([brightness, np.maximum(color, 0)])
