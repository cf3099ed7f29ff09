"""Shadows on plain surfaces, which the network often takes for part of the object.

Such a surface has no texture that would show through a shadow. But one light attenuates all color channels by one
factor, which is constant in the umbra and rises to 1 in the penumbra. If much of a scene's occlusion has exactly one
such factor, pixels with that factor are shadows, unless the network is certain that they are not.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.masks import KERNEL_3X3, dilate_mask
from rpca_cli.segmentation.detection import BackgroundFit
from rpca_cli.segmentation.scores import OBJECT, SHADOW, logit_to_score

_KERNEL_2X2 = np.ones((2, 2), np.uint8)


@dataclass(frozen=True)
class UmbraParameters:
    """Parameters of `estimate_umbra_factor` and `relabel_shadows`. Tolerances are intensities."""

    # Range of the umbra's attenuation factor.
    min_factor: float = 0.35
    max_factor: float = 0.85
    # Tolerance of a shadow pixel's color and brightness, and of those of its neighbors, into which colors bleed.
    tolerance: float = 3.0
    border_tolerance: float = 10.0
    # Pixels by which a shadow extends along parts that are one pixel wide.
    border_width: int = 2
    # Minimum fraction of the occluded pixels that are flat umbra.
    min_area_fraction: float = 0.025
    # Minimum fraction of the flat, attenuated pixels that have the umbra's factor.
    min_consensus: float = 0.8
    # Minimum mean shadow logit of a connected shadow.
    min_shadow_logit: float = -3.0


class _Attenuation(NamedTuple):
    """The best explanation of each pixel as its background times one factor."""

    factor: Array
    brightness: Array  # of the background
    color_error: Array  # largest remaining difference of any channel

    @classmethod
    def from_planes(cls, background: Array, residual: Array) -> _Attenuation:
        brightness = np.maximum(background.mean(axis=0), 1)
        change = residual.mean(axis=0) / brightness
        return cls(1 + change, brightness, np.abs(residual - change * background).max(axis=0))


def estimate_umbra_factor(
    fits: Sequence[BackgroundFit], occlusion_masks: Array, parameters: UmbraParameters
) -> float | None:
    """Return the attenuation of the scene's shadows, or None if there is no single one, or no color."""
    factors, brightnesses, caster_area = [], [], 0
    for fit, is_occluded in zip(fits, occlusion_masks, strict=True):
        factor, brightness, color_error = _Attenuation.from_planes(fit.low_rank, fit.residual)
        variation = cv2.morphologyEx(factor, cv2.MORPH_GRADIENT, _KERNEL_2X2) * brightness
        is_sample = is_occluded & (np.maximum(variation, color_error) < parameters.tolerance)
        is_sample &= (factor > parameters.min_factor) & (factor < parameters.max_factor)
        caster_area += int(np.count_nonzero(is_occluded & (color_error > parameters.border_tolerance)))
        factors.append(factor[is_sample])
        brightnesses.append(brightness[is_sample])
    samples = np.concatenate(factors)
    if len(fits[0].residual) == 1 or not len(samples):
        return None
    umbra_factor = float(np.median(samples))
    inlier_count = np.count_nonzero(
        np.abs(samples - umbra_factor) * np.concatenate(brightnesses) < parameters.tolerance
    )
    min_count = max(
        parameters.min_area_fraction * np.count_nonzero(occlusion_masks), parameters.min_consensus * len(samples)
    )
    # Without a larger area of another color to cast it, the "umbra" is a flat object.
    return umbra_factor if min_count < inlier_count < caster_area else None


def relabel_shadows(scores: Array, fit: BackgroundFit, umbra_factor: float, parameters: UmbraParameters) -> None:
    """Change the `scores` of the umbra and its border from object to shadow, in place."""
    left, top, width, height = cv2.boundingRect(scores[OBJECT])
    if not width:
        return
    window = np.s_[:, top : top + height, left : left + width]
    scores = scores[window]
    factor, brightness, color_error = _Attenuation.from_planes(fit.low_rank[window], fit.residual[window])
    excess = (factor - umbra_factor) * brightness
    error = np.where((1 - factor) * brightness > parameters.tolerance, np.maximum(-excess, color_error), np.inf)
    shadow = (error < parameters.tolerance).view(np.uint8)
    shadow &= dilate_mask(cv2.erode(shadow, _KERNEL_2X2), parameters.border_width)
    labels: Array = cv2.connectedComponents(shadow, connectivity=4)[1]
    mean_scores = np.bincount(labels.ravel(), scores[SHADOW].ravel()) / np.bincount(labels.ravel()).clip(1)
    shadow &= (mean_scores >= logit_to_score(parameters.min_shadow_logit))[labels]
    is_shadow = (cv2.dilate(shadow, KERNEL_3X3) > 0) & (error < parameters.border_tolerance)
    scores[SHADOW][is_shadow] = np.maximum(scores[OBJECT], scores[SHADOW])[is_shadow]
    scores[OBJECT][is_shadow] = 1
