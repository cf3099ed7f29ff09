"""Comparison and alignment of a reference image (--background) with the sample frames, in any illumination.

Both are band-pass filtered and compared per cell by normalized cross-correlation, at the offset with the most matching
cells. Cells that vary between the frames themselves do not count as mismatches.
"""

from itertools import pairwise, product
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.parameters import ViewSimilarityParameters
from rpca_cli.imaging.constants import COARSE_SAMPLES, NOISE_FLOOR
from rpca_cli.imaging.normalization import NormalizedFrames, subsample_indices
from rpca_cli.imaging.resizing import inpaint_planes, resize_planes, resize_valid_mask
from rpca_cli.quantiles import compute_masked_quantile
from rpca_cli.registration.corner_matching import CornerMatcher, compute_local_contrast
from rpca_cli.registration.parameters import MatchingParameters
from rpca_cli.registration.transforms import FrameTransform, compute_corner_shifts


class _CellMatches(NamedTuple):
    """Result of comparing two patterns, as bool (rows, columns). Cells that are textureless in both are in neither."""

    matches: Array
    mismatches: Array


def is_different_view(
    reference: NormalizedFrames, frames: NormalizedFrames, parameters: ViewSimilarityParameters
) -> bool:
    """Return whether the single frame in `reference` differs from `frames` in nearly all of their static cells."""
    (reference_pattern,) = _apply_bandpass(reference, parameters)
    patterns = _apply_bandpass(frames[subsample_indices(len(frames), COARSE_SAMPLES)], parameters)
    median_pattern = compute_masked_quantile(patterns, 0.5, np.isfinite(patterns), default=np.nan)
    change_counts = np.zeros(parameters.grid_size[::-1], int)
    for previous, current in pairwise(patterns):
        change_counts += _correlate_cells(previous, current, parameters).mismatches
    is_static = 2 * change_counts <= len(patterns) - 1  # Excludes water, foliage and crowds.

    shifts = range(-parameters.max_shift, parameters.max_shift + 1)
    comparisons = [
        _correlate_cells(np.roll(reference_pattern, offset, (0, 1)), median_pattern, parameters)
        for offset in product(shifts, shifts)
    ]
    best = max(comparisons, key=lambda cells: cells.matches.sum())
    match_count = best.matches.sum()
    mismatch_count = (best.mismatches & is_static).sum()
    is_mismatch = match_count < parameters.min_match_fraction * (match_count + mismatch_count)
    return bool(is_mismatch and mismatch_count >= parameters.min_mismatch_fraction * best.mismatches.size)


def estimate_reference_transform(
    frames: NormalizedFrames, reference: NormalizedFrames, parameters: MatchingParameters
) -> FrameTransform | None:
    """Return the transform that aligns `reference` with `frames`, or None if it is negligible or matching fails."""
    subset = frames[subsample_indices(len(frames), COARSE_SAMPLES)]
    median_frame = compute_masked_quantile(subset.values.mean(axis=1), 0.5, subset.valid)
    matcher = CornerMatcher(compute_local_contrast(median_frame), parameters)
    match = matcher.estimate_transform(compute_local_contrast(reference.values[0].mean(axis=0)))
    min_shift = parameters.inlier_threshold / 2
    if match is None or np.abs(compute_corner_shifts(match.matrix, frames.size)).max() < min_shift:
        return None
    return FrameTransform(match.matrix, frames.size, frames.size)


def _apply_bandpass(frames: NormalizedFrames, parameters: ViewSimilarityParameters) -> Array:
    """Return the band-passed log intensity, (frames, rows · cell_size, columns · cell_size), with NaN where invalid."""
    columns, rows = parameters.grid_size
    size = columns * parameters.cell_size, rows * parameters.cell_size
    gray_frames = resize_planes(frames.values.mean(axis=1), size)
    valid_masks = resize_valid_mask(frames.valid, size)
    patterns = []
    for gray, valid in zip(gray_frames, valid_masks, strict=True):
        log_gray = np.log(np.maximum(inpaint_planes(gray, valid), 0) + NOISE_FLOOR)
        fine, coarse = (cv2.GaussianBlur(log_gray, (0, 0), sigma) for sigma in parameters.bandpass_sigmas)
        patterns.append(np.where(valid, fine - coarse, np.nan))
    return np.stack(patterns)


def _correlate_cells(first: Array, second: Array, parameters: ViewSimilarityParameters) -> _CellMatches:
    valid = np.isfinite(first + second)
    a = np.where(valid, first, 0)
    b = np.where(valid, second, 0)
    variance_a, covariance, variance_b = resize_planes(np.stack([a * a, a * b, b * b]), parameters.grid_size)
    has_texture = np.maximum(variance_a, variance_b) > parameters.min_contrast**2
    is_correlated = covariance > parameters.min_correlation * np.sqrt(variance_a * variance_b)
    return _CellMatches(matches=has_texture & is_correlated, mismatches=has_texture & ~is_correlated)
