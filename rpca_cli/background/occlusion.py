"""Occlusion masks of the sample frames, given their fits to a background that may still be wrong.

A few wrong pixels are tolerable in an output mask, but here each would leave a fragment of an object in the background.
Each connected region of change is therefore labeled as a whole, and an ambiguous region is excluded from the
background. Edge strength along a region's contour distinguishes an object, which is in the frame, from a ghost, which
is in the background.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import batched, chain
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.coherent_motion import limit_noise
from rpca_cli.background.parameters import CoherentMotionParameters, RegionLabelParameters
from rpca_cli.imaging.constants import (
    BACKGROUND_QUANTILE,
    EDGE_WIDTH,
    MIN_VOTES,
    NOISE_FLOOR,
    NOISE_SIGMAS,
    PATCH_SIZE,
    STATISTIC_SAMPLES,
    MapFunction,
)
from rpca_cli.imaging.masks import dilate_mask, erode_mask
from rpca_cli.imaging.normalization import NormalizedFrames, compute_magnitude, subsample_indices
from rpca_cli.quantiles import compute_masked_quantile
from rpca_cli.segmentation.detection import BackgroundFit, Detection
from rpca_cli.segmentation.network import ObjectDetector
from rpca_cli.segmentation.noise import BRIGHTNESS, NoiseModel, estimate_noise

_BATCH_SIZE = 5  # sample frames per `mapper` task


@dataclass(frozen=True)
class OcclusionDetector:
    """Detector of the pixels at which objects or their shadows occlude the background in each sample frame."""

    samples: NormalizedFrames
    detector: ObjectDetector
    sensitivity: float
    parameters: RegionLabelParameters
    downscale_factor: int = 1  # ratio of the working size to the size of `samples`
    mapper: MapFunction = map
    motion_parameters: CoherentMotionParameters = CoherentMotionParameters()

    def detect_occlusion(
        self, fits: Sequence[BackgroundFit], rank: int, previous_mask: Array | None = None, remove_ghosts: bool = False
    ) -> Array:
        """Return the occlusion mask, bool (samples, height, width).

        `fits` are the fits of the sample frames to a background of the given `rank`. Noise is estimated outside
        `previous_mask`, the result of the previous iteration. With `remove_ghosts`, a consensus ghost is labeled
        visible in the frames that voted for it, and occluded in all others, which contain the object.
        """
        indices = subsample_indices(len(fits), STATISTIC_SAMPLES)
        objects = self._estimate_initial_mask(fits, indices) if previous_mask is None else previous_mask[indices]
        residuals = [fits[k].residual for k in indices]
        leverage = rank / len(fits)
        noise = estimate_noise(residuals, self.samples.valid[indices], ~objects, leverage, self.downscale_factor)
        noise = limit_noise(noise, self.samples, self.motion_parameters)

        batches = batched(fits, _BATCH_SIZE, strict=False)
        region_labels = list(chain.from_iterable(self.mapper(partial(self._label_batch, noise=noise), batches)))
        occlusion_mask = _dilate_masks(labels.occlusion_mask for labels in region_labels)
        if remove_ghosts:
            votes = _dilate_masks(labels.ghosts for labels in region_labels) & self.samples.valid
            ghosts = find_consensus_ghosts(fits, votes, self.parameters)
            occlusion_mask[:, ghosts] = ~votes[:, ghosts]
        return occlusion_mask

    def _label_batch(self, fits: Sequence[BackgroundFit], noise: NoiseModel) -> list[RegionLabels]:
        detections = self.detector.detect(fits, noise, self.sensitivity, keep_shadows=True)
        return [label_regions(detection, noise, self.sensitivity, self.parameters) for detection in detections]

    def _estimate_initial_mask(self, fits: Sequence[BackgroundFit], indices: Array) -> Array:
        """Return a rough object mask for the frames at `indices`, before a noise model exists.

        It contains independently moving pixels, and residuals well above the noise. Noise is estimated from a low
        quantile of the differences between consecutive samples, which errors in the plate do not affect.
        """
        neighbors = np.where(indices + 1 < len(fits), indices + 1, indices - 1)
        pairs = zip(indices, neighbors, strict=True)
        residuals = np.stack([compute_magnitude(fits[k].residual) for k in indices])
        differences = np.stack([compute_magnitude(fits[k].residual - fits[other].residual) for k, other in pairs])

        valid = self.samples.valid
        is_static = self.samples.static_mask[indices]
        noise = compute_masked_quantile(differences, BACKGROUND_QUANTILE, is_static & valid[neighbors])
        is_outlier = residuals > NOISE_SIGMAS * noise + NOISE_FLOOR / self.sensitivity
        is_moving = valid[indices] & ~is_static
        return is_outlier | is_moving


class RegionLabels(NamedTuple):
    """Binary masks of one frame, each (height, width)."""

    occlusion_mask: Array  # pixels at which the background is not visible
    ghosts: Array
    confident_ghosts: Array  # bool: ghosts that their contour confirms


def label_regions(
    detection: Detection, noise: NoiseModel, sensitivity: float, parameters: RegionLabelParameters
) -> RegionLabels:
    """Label each connected region of change in `detection` as occlusion, ghost or background.

    A region takes the majority label of its pixels, unless a strong change or its contour overrides that.
    """
    fit = detection.fit
    occlusion_mask = detection.occlusion_mask.copy()
    occlusion_mask[len(occlusion_mask) - detection.dropout_rows :] = 1
    if detection.noise_factor > parameters.max_noise_factor:
        no_ghosts = np.zeros_like(occlusion_mask)
        return RegionLabels(np.ones_like(occlusion_mask), no_ghosts, no_ghosts.astype(bool))
    residual_norm = compute_magnitude(fit.residual)
    tolerance = NOISE_FLOOR / sensitivity + NOISE_SIGMAS * detection.noise_factor * noise.sigmas[BRIGHTNESS]
    change_mask = residual_norm > tolerance
    if not change_mask.any():
        return RegionLabels(occlusion_mask, detection.ghosts, change_mask)

    regions = _ChangeRegions(change_mask)
    occlusion_overlap = regions.compute_overlap(occlusion_mask)
    ghost_overlap = regions.compute_overlap(detection.ghosts)
    detection_overlap = occlusion_overlap + ghost_overlap
    is_small = regions.areas < parameters.small_area_fraction * change_mask.size
    is_ghost = ghost_overlap > 0.5
    is_occluded = occlusion_overlap > 0.5
    is_occluded |= is_small & ~is_ghost & _is_strong_change(regions, fit, residual_norm, tolerance, parameters)

    contour = _ChangeContour(fit, change_mask, parameters)
    labels = contour.classify_regions(regions)
    is_eligible = is_small | (detection_overlap > parameters.min_detection_overlap)
    confident_ghosts = regions.to_mask(is_eligible & labels.is_ghost)
    is_ambiguous = (is_occluded | is_ghost) & ~labels.is_ghost & ~labels.is_not_ghost
    if (regions.areas[is_ambiguous] > parameters.min_contour_length).any():
        confident_ghosts |= regions.to_mask(is_ambiguous) & _find_adjacent_ghosts(fit, change_mask, contour)

    occlusion_mask |= regions.to_mask(is_occluded | ((detection_overlap > 0.5) & labels.is_not_ghost))
    ghosts = (detection.ghosts | regions.to_mask(is_ghost) | confident_ghosts) & ~regions.to_mask(labels.is_not_ghost)
    return RegionLabels(occlusion_mask & ~confident_ghosts, ghosts, confident_ghosts)


def _is_strong_change(
    regions: _ChangeRegions, fit: BackgroundFit, magnitude: Array, tolerance: Array, parameters: RegionLabelParameters
) -> Array:
    """Return whether each region's change is well above `tolerance`, and too large to be illumination.

    `magnitude`, that of the residual, and `tolerance` are (height, width) intensities.
    """
    change_mask = regions.mask
    change_sums = regions.sum_by_region(change_mask, magnitude[change_mask])
    tolerance_sums = regions.sum_by_region(change_mask, tolerance[change_mask])
    is_low_noise = tolerance_sums < parameters.low_noise_tolerance * regions.areas
    min_factor = np.where(is_low_noise, parameters.strong_change_factor, parameters.noisy_change_factor)

    brightness = regions.sum_by_region(change_mask, fit.low_rank[:, change_mask].max(axis=0))
    is_tiny = regions.areas <= parameters.tiny_area_fraction * change_mask.size
    is_illumination = ~is_tiny & (change_sums < parameters.max_illumination_change * brightness)
    return (change_sums > min_factor * tolerance_sums) & ~is_illumination


def _find_adjacent_ghosts(fit: BackgroundFit, change_mask: Array, contour: _ChangeContour) -> Array:
    """Return bool (height, width): ghosts that touch their own slow-moving object.

    The merged region has an inconclusive contour. One part is darker than the background and the other is brighter, so
    the region is split by the sign of the residual and each part is classified separately.
    """
    is_darker = cv2.blur(fit.residual.sum(axis=0), (3, 3)) < 0
    regions = _ChangeRegions(change_mask & is_darker, change_mask & ~is_darker)
    return regions.to_mask(contour.classify_regions(regions).is_ghost)


def find_consensus_ghosts(fits: Sequence[BackgroundFit], votes: Array, parameters: RegionLabelParameters) -> Array:
    """Return bool (height, width): pixels at which enough frames vote for a ghost and have matching residuals.

    The background is the same in every frame, and passing objects are not. With r the residuals of the n voters, their
    common energy |Σ r|² / n must be well above the remainder, Σ |r|² − |Σ r|² / n. A stationary person is also the same
    in every frame and may receive a few false votes, which `_validate_ghost_regions` rejects.
    """
    vote_counts = votes.sum(axis=0, dtype=np.float32)
    quorum = min(MIN_VOTES, max(len(fits) // 4, 1))  # Small photo sets need a lower quorum.
    has_quorum = vote_counts >= quorum
    if not has_quorum.any():
        return has_quorum

    sums = np.zeros_like(fits[0].residual)
    squares = np.zeros_like(sums)
    for k in np.flatnonzero(votes[:, has_quorum].any(axis=1)).tolist():
        residual = fits[k].residual * votes[k]
        sums += residual
        squares += np.square(residual)
    common_energy = np.square(sums).sum(axis=0) / np.maximum(vote_counts, 1)
    remainder = squares.sum(axis=0) - common_energy
    is_consistent = cv2.blur(common_energy, PATCH_SIZE) > NOISE_SIGMAS**2 * cv2.blur(remainder, PATCH_SIZE)
    consensus_mask = has_quorum & is_consistent

    mean = sums[:, consensus_mask] / vote_counts[consensus_mask]
    return consensus_mask & _validate_ghost_regions(fits, votes, consensus_mask, mean, parameters)


def _validate_ghost_regions(
    fits: Sequence[BackgroundFit], votes: Array, consensus_mask: Array, mean: Array, parameters: RegionLabelParameters
) -> Array:
    """Return the regions of `consensus_mask` that satisfy `min_vote_fraction` and `min_support_ratio`.

    `mean` is the mean residual of the voters, (channels, pixels in `consensus_mask`).
    """
    residuals = np.stack([fit.residual[:, consensus_mask] for fit in fits])
    max_distance = np.square(mean).sum(axis=0) / NOISE_SIGMAS**2
    matches_voters = np.square(residuals - mean).sum(axis=1) < max_distance
    matches_plate = np.square(residuals).sum(axis=1) < max_distance

    regions = _ChangeRegions(consensus_mask)
    match_counts = regions.sum_by_region(consensus_mask, matches_voters.sum(axis=0))
    vote_counts = regions.sum_by_region(consensus_mask, (matches_voters & votes[:, consensus_mask]).sum(axis=0))
    plate_counts = regions.sum_by_region(consensus_mask, matches_plate.sum(axis=0))
    has_support = vote_counts >= parameters.min_vote_fraction * match_counts
    return regions.to_mask(has_support & (match_counts >= parameters.min_support_ratio * plate_counts))


def _dilate_masks(masks: Iterable[Array]) -> Array:
    return np.stack([dilate_mask(mask, EDGE_WIDTH) for mask in masks]).view(bool)


class _ChangeRegions:
    """Connected components of disjoint bool masks. Label 0 is the area outside all masks."""

    def __init__(self, *masks: Array) -> None:
        self._labels = np.zeros(masks[0].shape, np.int32)
        self._label_count = 1
        for mask in masks:
            label_count, labels = cv2.connectedComponents(mask.view(np.uint8))
            np.add(labels, self._label_count - 1, out=self._labels, where=mask)
            self._label_count += label_count - 1
        self.mask = self._labels > 0
        self.areas = self.sum_by_region(self.mask)

    def sum_by_region(self, mask: Array, values: Array | None = None) -> Array:
        """Return for each region its pixel count within `mask`, or the sum of `values` at those pixels."""
        return np.bincount(self._labels[mask], values, minlength=self._label_count)

    def compute_overlap(self, mask: Array) -> Array:
        """Return the fraction of each region that the uint8 `mask` covers."""
        return self.sum_by_region(self.mask & mask.view(bool)) / np.maximum(self.areas, 1)

    def to_mask(self, flags: Array) -> Array:
        """Return an image in which each pixel has its region's entry of `flags`."""
        return flags.take(self._labels)


class _ContourLabels(NamedTuple):
    """Classification of each region by its contour. Both flags are false if the contour is inconclusive."""

    is_ghost: Array
    is_not_ghost: Array


class _ChangeContour:
    """Edge strengths of the background and the frame along the contour of a change mask."""

    def __init__(self, fit: BackgroundFit, change_mask: Array, parameters: RegionLabelParameters) -> None:
        self._parameters = parameters
        self._border = change_mask & (erode_mask(change_mask.view(np.uint8), EDGE_WIDTH) == 0)
        self._background_edges = _compute_gradient_magnitude(fit.low_rank, self._border)
        self._frame_edges = _compute_gradient_magnitude(fit.compensated_frame, self._border)

        # A textured background has edges along any contour. A ring just outside it gives their baseline strength.
        ring = (dilate_mask(change_mask.view(np.uint8), EDGE_WIDTH) > 0) & ~change_mask
        ring_edges = np.zeros(change_mask.shape, np.float32)
        ring_edges[ring] = _compute_gradient_magnitude(fit.low_rank, ring)
        kernel_size = 4 * EDGE_WIDTH + 1, 4 * EDGE_WIDTH + 1
        weights = cv2.blur(ring.astype(np.float32), kernel_size)[self._border]
        self._ring_edges = cv2.blur(ring_edges, kernel_size)[self._border] / np.maximum(weights, 1e-3)

    def classify_regions(self, regions: _ChangeRegions) -> _ContourLabels:
        """Classify each region by whether the background (ghost) or the frame has the edges along its contour."""
        parameters = self._parameters
        background_edges = regions.sum_by_region(self._border, self._background_edges)
        frame_edges = regions.sum_by_region(self._border, self._frame_edges)
        ring_edges = regions.sum_by_region(self._border, self._ring_edges)
        is_salient = background_edges > parameters.min_ring_edge_ratio * ring_edges
        is_long = regions.sum_by_region(self._border) > parameters.min_contour_length
        return _ContourLabels(
            is_ghost=is_long & is_salient & (background_edges > parameters.min_edge_ratio * frame_edges),
            is_not_ghost=is_long & (~is_salient | (frame_edges > parameters.min_edge_ratio * background_edges)),
        )


def _compute_gradient_magnitude(planes: Array, mask: Array) -> Array:
    """Return the central-difference gradient magnitude at each pixel of `mask`, summed over the channels."""
    height, width = mask.shape
    indices = np.flatnonzero(mask)  # Gathering by flat index is several times faster than by (y, x).
    y, x = np.divmod(indices, width)
    vectors = planes.reshape(len(planes), -1)
    dx = vectors.take(indices + (x < width - 1), axis=1) - vectors.take(indices - (x > 0), axis=1)
    below = indices + width * (y < height - 1)
    above = indices - width * (y > 0)
    dy = vectors.take(below, axis=1) - vectors.take(above, axis=1)
    return np.hypot(dx, dy).sum(axis=0)
