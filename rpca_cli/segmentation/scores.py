"""Post-processing of the network's logits: quantization to uint8 scores, hysteresis, and thresholding into masks."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.segmentation.candidates import CandidateRegion

OBJECT, SHADOW, GHOST = range(3)
_ZERO_LOGIT_SCORE = 128  # score of logit 0. Pixels that the network did not evaluate have score 0, and are background.
_SCORE_PER_LOGIT = 16
_COVERAGE_PER_SCORE = 3.5  # approximately the slope of the logistic function, scaled to 255
_COVERAGE_THRESHOLD = 128  # minimum coverage of an object pixel
_KEEP, _SMOOTH, _DISCARD = range(3)  # actions on a connected component


class ClassMasks(NamedTuple):
    """The masks of a `Detection`, which documents each field."""

    objects: Array
    coverage: Array
    occlusion_mask: Array
    ghosts: Array


def logit_to_score(logit: float) -> int:
    """Return the score nearest to `logit`, clipped to 1..255 because 0 marks unevaluated pixels."""
    return min(max(round(_ZERO_LOGIT_SCORE + _SCORE_PER_LOGIT * logit), 1), 255)


def store_scores(logits: Array, candidate: CandidateRegion, scores: Array) -> None:
    """Quantize the `logits` of `candidate`, and write its window into the frame's `scores`, (3, height, width).

    `logits` is (12, box.height / 2, box.width / 2): for each class, the four pixels of a 2×2 block in row-major order.
    """
    box = candidate.box
    stacked_rows = logits.reshape(-1, box.width // 2)
    block_scores = cv2.addWeighted(stacked_rows, _SCORE_PER_LOGIT, stacked_rows, 0, _ZERO_LOGIT_SCORE, dtype=cv2.CV_8U)
    block_scores = block_scores.reshape(3, 2, 2, box.height // 2, box.width // 2)

    rows, columns = candidate.window
    top = (rows.start - box.top) // 2  # `top` and `left` are in 2×2 blocks.
    left = (columns.start - box.left) // 2
    target = scores[:, rows, columns]
    for row, column in (0, 0), (0, 1), (1, 0), (1, 1):
        pixels = target[:, row::2, column::2]
        pixels[:] = block_scores[:, row, column, top : top + pixels.shape[1], left : left + pixels.shape[2]]


def threshold_scores(scores: Array, mask_scores: Array, threshold: int) -> ClassMasks:
    """Return the masks of scores at or above `threshold`. `mask_scores`, (height, width), determines the objects."""
    occlusion_scores = np.maximum(scores[OBJECT], scores[SHADOW])
    objects = mask_scores >= threshold
    occlusion_mask = objects | (occlusion_scores >= threshold)
    ghosts = (scores[GHOST] >= threshold) & (scores[GHOST] >= occlusion_scores)
    coverage = cv2.LUT(mask_scores, _build_coverage_lut(threshold))
    return ClassMasks(objects.view(np.uint8), coverage, occlusion_mask.view(np.uint8), ghosts.view(np.uint8))


@cache
def _build_coverage_lut(threshold: int) -> Array:
    """Return the lookup table from score to coverage, which maps `threshold` to `_COVERAGE_THRESHOLD`."""
    lut = np.clip(_COVERAGE_THRESHOLD + _COVERAGE_PER_SCORE * (np.arange(256) - threshold), 0, 255).astype(np.uint8)
    lut[0] = 0
    return lut


@dataclass(frozen=True)
class HysteresisParameters:
    """Parameters of `refine_uncertain_scores`."""

    # Logit range of uncertain pixels. Lower neighbors are clamped to the minimum and higher pixels are not smoothed, so
    # that the background does not erode thin limbs.
    min_uncertain_logit: float = -2.5
    max_uncertain_logit: float = -0.25
    # Logit from which a pixel is confident.
    confident_logit: float = 1.5
    # Side of the mean filter, in pixels.
    kernel_size: int = 5
    # Parts up to twice this many pixels apart form one component. It must cover the radius of the mean filter.
    dilation_radius: int = 3
    # A component with fewer pixels is a small object, and is left unchanged.
    small_object_area: int = 20
    # A component with more pixels is never discarded.
    max_discard_area: int = 300


def refine_uncertain_scores(
    scores: Array, threshold: int, logit_offset: float, parameters: HysteresisParameters
) -> Array:
    """Return the object `scores`, (height, width), after smoothing uncertain pixels and applying hysteresis.

    Uncertain pixels take the mean of their neighborhood, which fills pinholes and removes fringes. Components at or
    above `threshold` with no confident pixel are discarded, since they are usually shadow or foliage. Small objects are
    exempt, because they are never confident. `logit_offset` is subtracted from all logits in `parameters`.
    """
    objects = scores >= threshold
    kernel_size = 2 * parameters.dilation_radius + 1
    dilated_mask = cv2.dilate(objects.view(np.uint8), np.ones((kernel_size, kernel_size), np.uint8))
    left, top, width, height = cv2.boundingRect(dilated_mask)
    if not width:
        return scores
    window = slice(top, top + height), slice(left, left + width)
    is_confident = scores[window] >= logit_to_score(parameters.confident_logit - logit_offset)
    actions = _select_component_actions(dilated_mask[window], objects[window], is_confident, parameters)

    min_score = logit_to_score(parameters.min_uncertain_logit - logit_offset)
    max_score = logit_to_score(parameters.max_uncertain_logit - logit_offset)
    means = cv2.blur(np.maximum(scores, min_score), (parameters.kernel_size, parameters.kernel_size))
    result = scores.copy()
    crop = result[window]
    np.copyto(crop, means[window], where=(actions == _SMOOTH) & (min_score < crop) & (crop < max_score))
    crop[(actions == _DISCARD) & objects[window]] = threshold - 1  # Boundary refinement may still recover it as a limb.
    return result


def _select_component_actions(
    mask: Array, objects: Array, is_confident: Array, parameters: HysteresisParameters
) -> Array:
    """Return for each pixel the action of its connected component in `mask`."""
    label_count, components = cv2.connectedComponents(mask)
    labels = np.asarray(components, np.int32)
    areas = np.bincount(labels[objects], minlength=label_count)
    actions = np.where(areas > parameters.max_discard_area, _SMOOTH, _DISCARD).astype(np.uint8)
    actions[labels[is_confident]] = _SMOOTH
    actions[areas < parameters.small_object_area] = _KEEP
    return actions.take(labels)
