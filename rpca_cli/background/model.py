"""The background model G · L, where L = plate + Σ wᵢ basisᵢ is low rank and G is a smooth gain.

The gain multiplies biased intensities, so G · L is short for G · (L + NOISE_FLOOR) − NOISE_FLOOR.

A change that recurs at one position, such as a lamp, a sign or a traffic light, is background. It resembles an object
in any single frame, and is too small for the sampled solver to capture. L therefore has an additional rank-one
`LocalComponent` for each such region.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.completion import TemporalBasis
from rpca_cli.background.illumination import IlluminationConfig, IlluminationFit, IlluminationFitter
from rpca_cli.background.parameters import RecurrenceParameters
from rpca_cli.imaging.constants import EDGE_WIDTH, MIN_VOTES, NOISE_FLOOR
from rpca_cli.imaging.masks import dilate_mask
from rpca_cli.imaging.normalization import NormalizedFrames
from rpca_cli.imaging.resizing import Window
from rpca_cli.jit import jit_kernel
from rpca_cli.segmentation.detection import BackgroundFit

_MIN_EXPLAINED_ENERGY = 0.5  # fraction of the residual energy in the window. With less, the component is occluded.


@dataclass(frozen=True)
class BackgroundModel:
    """A low-rank background with a per-frame gain field."""

    images: Array  # (rank, channels, height, width): the plate, then basis images for weights of unit variance
    illumination_config: IlluminationConfig
    local_components: tuple[LocalComponent, ...] = ()  # additional terms of L, each limited to a small window

    @classmethod
    def from_plate(cls, plate: Array, config: IlluminationConfig) -> BackgroundModel:
        """Return a rank-1 model, in which only the gain varies between frames."""
        return cls(plate[None], config)

    @property
    def plate(self) -> Array:
        return self.images[0]

    @property
    def rank(self) -> int:
        return len(self.images)

    @cached_property
    def _fitter(self) -> IlluminationFitter:
        return IlluminationFitter(self.images, self.illumination_config)

    def crop_window(self, window: Window) -> BackgroundModel:
        components = tuple(filter(None, (component.crop_window(window) for component in self.local_components)))
        return replace(self, images=self.images[..., *window].copy(), local_components=components)

    def fit(self, batch: NormalizedFrames) -> Iterator[BackgroundFit]:
        """Yield the fit of each frame. Illumination is fitted per batch, and residuals lazily for cache locality."""
        return self.fit_with_illumination(batch, self._fitter.fit(batch))

    def fit_with_illumination(self, batch: NormalizedFrames, illumination: IlluminationFit) -> Iterator[BackgroundFit]:
        """Yield the fit of each frame of `batch` under a known `illumination`."""
        width, height = batch.size
        frame_count, channels, rows, columns = illumination.gain.shape
        # Interpolate 1 / G horizontally for all frames in one call. `_compute_residual` interpolates vertically.
        stacked_rows = 1 / illumination.gain.reshape(-1, columns)
        inverse_gain = cv2.resize(stacked_rows, (width, len(stacked_rows))).reshape(frame_count, channels, rows, width)
        grid_rows = (np.arange(height, dtype=np.float32) + 0.5) * rows / height - 0.5
        grid_rows = np.clip(grid_rows, 0, rows - 1.001)

        clip_threshold = self.illumination_config.parameters.clip_fraction * self.illumination_config.saturation
        weights = np.insert(illumination.weights, 0, 1, axis=1)  # The plate has weight 1.
        for k, (frame, valid) in enumerate(zip(batch.values, batch.valid, strict=True)):
            low_rank = self._compute_low_rank(weights[k])
            residual = np.empty_like(low_rank)
            _compute_residual(frame, valid, inverse_gain[k], grid_rows, low_rank, clip_threshold, residual)
            for component in self.local_components:
                component.absorb_residual(low_rank, residual)
            prior = None if batch.motion_prior is None else batch.motion_prior[k] * valid
            coherence = None if batch.coherence is None else batch.coherence[k]
            yield BackgroundFit(low_rank, residual, illumination.gain[k], illumination.inliers[k], prior, coherence)

    def _compute_low_rank(self, weights: Array) -> Array:
        if self.rank == 1 and not self.local_components:  # Local components modify the result, so they need a copy.
            return self.plate
        return (weights @ self.images.reshape(self.rank, -1)).reshape(self.plate.shape)


@jit_kernel
def _compute_residual(
    frame: Array, valid: Array, inverse_gain: Array, grid_rows: Array, low_rank: Array, saturation: float, out: Array
) -> None:
    """Write frame / G − L to `out`, with zero at invalid pixels.

    A value at or above `saturation` is only a lower bound, so a negative residual there is set to zero.
    `inverse_gain` is (channels, rows, width), and `grid_rows` has the fractional grid row of each image row.
    """
    bias = np.float32(NOISE_FLOOR)
    ceiling = np.float32(saturation)
    channels, height, width = frame.shape
    for c in range(channels):
        for y in range(height):
            row = int(grid_rows[y])
            fraction = np.float32(grid_rows[y] - row)
            for x in range(width):
                value = frame[c, y, x]
                upper = inverse_gain[c, row, x]
                inverse = upper + fraction * (inverse_gain[c, row + 1, x] - upper)
                delta = (value + bias) * inverse - bias - low_rank[c, y, x]
                is_informative = valid[y, x] & ((value < ceiling) | (delta > 0))
                out[c, y, x] = delta if is_informative else np.float32(0)


@dataclass(frozen=True)
class LocalComponent:
    """A rank-one term of the background that is zero outside `window`."""

    window: Window
    pattern: Array  # (channels, rows, columns) intensities within the window

    def absorb_residual(self, low_rank: Array, residual: Array) -> None:
        """Move the least-squares multiple of `pattern` from `residual` to `low_rank` in place, if it fits well."""
        patch = residual[:, *self.window]
        product = np.vdot(patch, self.pattern)
        weight = product / np.vdot(self.pattern, self.pattern)
        if weight * product > _MIN_EXPLAINED_ENERGY * np.vdot(patch, patch):
            low_rank[:, *self.window] += weight * self.pattern
            patch -= weight * self.pattern

    def crop_window(self, window: Window) -> LocalComponent | None:
        """Return the component in the coordinates of `window`, or None if `window` does not contain all of it."""
        spans = []
        for inner, outer in zip(self.window, window, strict=True):
            if inner.start < outer.start or inner.stop > outer.stop:
                return None
            spans.append(slice(inner.start - outer.start, inner.stop - outer.start))
        return LocalComponent((spans[0], spans[1]), self.pattern)


def find_local_components(
    frames: Array, occlusion_mask: Array, basis: TemporalBasis, images: Array, parameters: RecurrenceParameters
) -> tuple[LocalComponent, ...]:
    """Return a component for each small region that is repeatedly occluded by the same pattern.

    `frames` are the gain-compensated sample frames, and `basis` and `images` are their low-rank factors.
    `occlusion_mask` is bool (samples, height, width).
    """
    is_frequent = occlusion_mask.sum(axis=0) >= max(MIN_VOTES, parameters.min_frame_fraction * len(occlusion_mask))
    recurrent_mask = is_frequent & (_count_runs(occlusion_mask) >= parameters.min_occurrences)
    dilated_mask = dilate_mask(recurrent_mask.view(np.uint8), EDGE_WIDTH)
    label_count, labels, stats, _ = cv2.connectedComponentsWithStats(dilated_mask)
    components = []
    for label in range(1, label_count):
        left, top, width, height, area = stats[label].tolist()
        if area > parameters.max_area_fraction * labels.size:
            continue
        window = slice(top, top + height), slice(left, left + width)
        region = labels[window] == label
        low_rank = np.tensordot(basis.vectors, images[..., *window], 1)
        residuals = (frames[..., *window] - low_rank) * region
        coverage = occlusion_mask[:, *window][:, region & recurrent_mask[window]].mean(axis=1)
        pattern = _find_common_pattern(residuals, coverage > parameters.min_coverage, parameters)
        if pattern is not None:
            components.append(LocalComponent(window, pattern))
    return tuple(components)


def _find_common_pattern(residuals: Array, is_active: Array, parameters: RecurrenceParameters) -> Array | None:
    """Return the pattern of which nearly all active `residuals` are multiples, or None if there is none.

    This rejects passing objects, which differ from each other, and objects that stop, which first cover only part of
    the region.
    """
    if not is_active.any():
        return None
    pattern = np.median(residuals[is_active], axis=0)
    vectors = residuals.reshape(len(residuals), -1)
    explained_energy = np.square(vectors @ pattern.ravel())
    energy = np.square(vectors).sum(axis=1) * np.square(pattern).sum()
    is_similar = is_active & (explained_energy > parameters.min_explained_energy * energy)
    has_agreement = is_similar.sum() >= parameters.min_agreement * is_active.sum()
    return pattern if has_agreement and _count_runs(is_similar) >= parameters.min_occurrences else None


def _count_runs(flags: Array) -> Array:
    """Return the number of runs of true values along the first axis."""
    return flags[0] + (flags[1:] > flags[:-1]).sum(axis=0)
