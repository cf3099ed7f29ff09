"""Motion cue of a fixed camera, for objects that occupy the same pixels in many sample frames.

Such objects bias the plate and inflate the noise model, so the residual does not reveal them. They are also slow enough
for optical flow between sample frames. With E₀ the local variance of the difference from a neighboring frame, and E₁
that after motion compensation, the score is ln(E₀ / E₁). It is high for a moving surface, and low for noise, water,
foliage and illumination changes, which flow does not explain. The minimum over an earlier and a later neighbor rejects
disocclusions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.parameters import CoherentMotionParameters
from rpca_cli.imaging.constants import CELL_SIZE, PATCH_SIZE, MapFunction
from rpca_cli.imaging.masks import dilate_mask, erode_mask
from rpca_cli.imaging.normalization import NormalizedFrames, subsample_indices
from rpca_cli.imaging.resizing import Size, Window, get_full_window, halve_size, resize_planes, resize_valid_mask
from rpca_cli.segmentation.noise import NoiseModel

_MIN_FLOW_SIDE = 32  # minimum image side for DIS, in half-size pixels


@dataclass(frozen=True)
class CoherentMotion:
    """Motion scores of some frames of a segment, on the canvas."""

    indices: Array  # ascending frame indices
    scores: Array  # uint8 (len(indices), height / 2, width / 2)
    canvas_size: Size

    def interpolate_scores(self, indices: Sequence[int]) -> Array:
        """Return `NormalizedFrames.coherence` for the frames at `indices`, interpolated linearly in time."""
        planes = []
        for position in np.interp(indices, self.indices, np.arange(len(self.indices))).tolist():
            earlier, later = self.scores[int(position)], self.scores[min(int(position) + 1, len(self.scores) - 1)]
            weight = position % 1
            planes.append(cv2.addWeighted(earlier, (1 - weight) / 255, later, weight / 255, 0, dtype=cv2.CV_32F))
        return resize_planes(np.stack(planes), self.canvas_size)


def estimate_coherent_motion(
    samples: NormalizedFrames, indices: Array, parameters: CoherentMotionParameters, mapper: MapFunction = map
) -> CoherentMotion | None:
    """Return the motion scores of `samples`, whose ascending frame indices are `indices`.

    A few samples are probed first. Flow is computed for the others only around pixels that move in most probes. Return
    None if there is no such pixel, or if the samples are too few or too far apart for optical flow.
    """
    size = halve_size(samples.size)
    is_dense = len(indices) > parameters.frame_gap and np.diff(indices).mean() <= parameters.max_sample_spacing
    if not is_dense or min(size) < _MIN_FLOW_SIDE:
        return None
    scorer = _MotionScorer(samples, indices, size, parameters)
    persistent_mask = _find_persistent_motion(scorer, mapper)
    if not persistent_mask.any():
        return None

    left, top, width, height = cv2.boundingRect(dilate_mask(persistent_mask, _MIN_FLOW_SIDE))
    window = slice(top, top + height), slice(left, left + width)
    positions = subsample_indices(len(samples), int(np.ptp(indices)) // parameters.min_score_spacing + 1).tolist()
    scores = np.zeros((len(positions), *persistent_mask.shape), np.uint8)
    scores[:, *window] = list(mapper(partial(scorer.score_sample, window=window), positions))
    return CoherentMotion(indices[positions], _close_gaps(scores, parameters), samples.size)


def _close_gaps(scores: Array, parameters: CoherentMotionParameters) -> Array:
    """Return the morphological closing of `scores`, (frames, height, width), by a box in space and time."""
    spatial_kernel = np.ones((parameters.patch_size, parameters.patch_size), np.uint8)
    temporal_kernel = np.ones((parameters.closing_length, 1), np.uint8)
    dilated = np.stack([cv2.dilate(plane, spatial_kernel) for plane in scores])
    closed = cv2.morphologyEx(dilated.reshape(len(scores), -1), cv2.MORPH_CLOSE, temporal_kernel)
    return np.stack([cv2.erode(plane, spatial_kernel) for plane in closed.reshape(scores.shape)])


def limit_noise(noise: NoiseModel, samples: NormalizedFrames, parameters: CoherentMotionParameters) -> NoiseModel:
    """Return `noise`, limited where `samples` often move coherently, since the variance there is that of objects."""
    if samples.coherence is None:
        return noise
    is_frequent = (samples.valid & ~samples.static_mask).mean(axis=0) > parameters.min_moving_fraction
    weight = cv2.blur(dilate_mask(is_frequent.view(np.uint8), CELL_SIZE).astype(np.float32), PATCH_SIZE)
    medians = np.median(noise.sigmas[:, ::CELL_SIZE, ::CELL_SIZE], axis=(1, 2), keepdims=True)
    return NoiseModel(noise.sigmas - weight * np.maximum(noise.sigmas - parameters.max_noise_ratio * medians, 0))


def _find_persistent_motion(scorer: _MotionScorer, mapper: MapFunction) -> Array:
    """Return the uint8 half-size mask of pixels moving slowly in most probes, or zeros if the background moves."""
    parameters = scorer.parameters
    positions = subsample_indices(len(scorer.samples), parameters.probe_count).tolist()

    def find_majority(masks: Array) -> Array:
        mask = (masks.mean(axis=0) >= parameters.min_probe_fraction).view(np.uint8)
        mask = erode_mask(mask, parameters.patch_size // 2)
        return mask * (np.count_nonzero(mask) >= parameters.min_persistent_area)

    slow_masks = np.stack(list(mapper(scorer.find_slow_change, positions)))
    if not (persistent_mask := find_majority(slow_masks)).any():  # Most clips need no flow.
        return persistent_mask
    scores = np.stack(list(mapper(partial(scorer.score_sample, window=get_full_window(scorer.size)), positions))) / 255
    persistent_mask = find_majority(slow_masks & (scores > parameters.min_probe_score))
    if not persistent_mask.any() or np.median(scores[:, persistent_mask > 0]) < parameters.min_median_score:
        return np.zeros_like(persistent_mask)
    background_scores = scores[:, dilate_mask(persistent_mask, parameters.background_distance) == 0]
    background_score = np.quantile(background_scores, parameters.background_quantile) if background_scores.size else 1
    return persistent_mask * (background_score <= parameters.max_background_score)


@dataclass(frozen=True)
class _MotionScorer:
    samples: NormalizedFrames
    indices: Array
    size: Size  # half of the canvas size
    parameters: CoherentMotionParameters

    def find_slow_change(self, position: int) -> Array:
        """Return the bool half-size mask of pixels whose difference from the sample at `position` grows with time."""
        window = get_full_window(self.size)
        image = self._get_gray_image(position, window)
        adjacent_error, *errors = (
            self._compute_error(image, self._get_gray_image(k, window))
            for k in [abs(position - 1), *self._find_neighbors(position)]
        )
        min_error = np.min(errors, axis=0) if errors else 0
        return adjacent_error < self.parameters.max_adjacent_error_ratio * min_error

    def score_sample(self, position: int, window: Window) -> Array:
        """Return the uint8 scores of the sample at `position`, within the half-size `window`."""
        parameters = self.parameters
        image = self._get_gray_image(position, window)
        if not (neighbors := self._find_neighbors(position)):
            return np.zeros_like(image)
        ratios = [
            self._compute_error(image, neighbor) / self._compute_error(image, _compensate_motion(image, neighbor))
            for neighbor in (self._get_gray_image(k, window) for k in neighbors)
        ]
        scores = (np.log(np.min(ratios, axis=0)) - parameters.min_log_ratio) / parameters.log_ratio_range
        is_valid = resize_valid_mask(self.samples.valid[[position, *neighbors]], self.size).all(axis=0)
        scores *= erode_mask(is_valid.view(np.uint8), parameters.patch_size // 2)[window]
        return cv2.convertScaleAbs(np.maximum(scores, 0), alpha=255)

    def _find_neighbors(self, position: int) -> list[int]:
        """Return the positions of the samples that are about `frame_gap` frames earlier and later, if they exist."""
        gap = self.parameters.frame_gap
        offsets = self.indices - self.indices[position]
        nearest_positions = (int(np.abs(offsets - offset).argmin()) for offset in (-gap, gap))
        return [k for k in nearest_positions if 2 * abs(offsets[k]) >= gap]

    def _get_gray_image(self, position: int, window: Window) -> Array:
        return cv2.convertScaleAbs(resize_planes(self.samples.values[position], self.size)[:, *window].mean(axis=0))

    def _compute_error(self, image: Array, other: Array) -> Array:
        """Return the local variance of the difference between two uint8 images, plus `variance_floor`."""
        difference = cv2.subtract(image, other, dtype=cv2.CV_32F)
        patch = self.parameters.patch_size, self.parameters.patch_size
        variance = cv2.blur(np.square(difference), patch) - np.square(cv2.blur(difference, patch))
        return np.maximum(variance, 0) + self.parameters.variance_floor


def _compensate_motion(image: Array, neighbor: Array) -> Array:
    """Return the uint8 `neighbor`, warped to `image` by DIS optical flow with sparse patches and no refinement."""
    estimator = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
    estimator.setFinestScale(0)
    estimator.setPatchStride(6)
    estimator.setGradientDescentIterations(8)
    flow = estimator.calc(image, neighbor, None)  # type: ignore[call-overload]
    return cv2.remap(neighbor, flow, None, cv2.INTER_LINEAR | cv2.WARP_RELATIVE_MAP, borderMode=cv2.BORDER_REPLICATE)
