"""Shot boundary (scene cut) detection on thumbnails: abrupt, lasting changes that one background model cannot span.

These are a scene change, a new presentation slide with the same layout, and a switch between color and infrared.
"""

from collections import deque
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.constants import PATCH_SIZE
from rpca_cli.imaging.normalization import FrameLike
from rpca_cli.imaging.resizing import Size, get_size, resize_planes
from rpca_cli.registration.corner_matching import CornerMatcher, compute_local_contrast
from rpca_cli.registration.parameters import MatchingParameters, ShotBoundaryParameters
from rpca_cli.registration.transforms import compute_corner_shifts


class _BufferedFrame(NamedTuple):
    frame: FrameLike
    thumbnail: Array  # gray and normalized


class ShotBoundaryDetector:
    """A streaming detector that reports a boundary `confirmation_frames` frames after it."""

    def __init__(self, parameters: ShotBoundaryParameters, matching: MatchingParameters) -> None:
        self._parameters = parameters
        self._matching = matching
        delay = parameters.confirmation_frames
        # The two frames at the candidate boundary, and `delay` more on each side.
        self._frames: deque[_BufferedFrame] = deque(maxlen=2 * delay + 2)
        self._differences: deque[float] = deque(maxlen=parameters.max_duplicate_frames + delay + 1)
        self._shot_start = 0
        # Index pairs in `_frames` that must all differ. The first is the candidate boundary, and the others reject the
        # start and the end of a flash.
        self._index_pairs = [(-delay - 2, -delay - 1), (-delay - 2, -1), (0, -delay - 1)]

    def update(self, index: int, frame: FrameLike, thumbnail: Array) -> int | None:
        """Process frame `index` with its normalized `thumbnail`, and return the first index of a new shot, or None."""
        if self._frames:
            self._differences.append(cv2.norm(thumbnail, self._frames[-1].thumbnail, cv2.NORM_L1))
        self._frames.append(_BufferedFrame(frame, thumbnail))
        candidate = index - self._parameters.confirmation_frames
        if candidate < self._shot_start + 2 or not self._is_abrupt():
            return None
        if not (self._is_color_mode_change() or self._is_slide_change() or self._is_scene_change()):
            return None
        self._shot_start = candidate
        return candidate

    def _is_abrupt(self) -> bool:
        """Return whether the candidate's difference far exceeds those before and after it, ignoring duplicates."""
        parameters = self._parameters
        *history, difference = list(self._differences)[: -parameters.confirmation_frames]
        significant_values = [value for value in history if value > parameters.duplicate_ratio * difference]
        previous_difference = significant_values[-1] if significant_values else 0.0
        return difference > parameters.spike_ratio * max(previous_difference, self._differences[-1])

    def _is_color_mode_change(self) -> bool:
        """Return whether each index pair has one gray frame and one color frame."""
        max_gray = self._parameters.gray_saturation
        pairs = (sorted(_compute_saturation(self._frames[index]) for index in pair) for pair in self._index_pairs)
        return all(low < max_gray and high > self._parameters.color_factor * max_gray for low, high in pairs)

    def _is_slide_change(self) -> bool:
        """Return whether many glyphs on a blank page change at the candidate, and few change before and after it.

        Independently moving objects do not all change in the same frame.
        """
        parameters = self._parameters
        before_index, after_index = self._index_pairs[0]
        if not all(self._is_slide(self._frames[position].thumbnail) for position in (before_index, after_index)):
            return False
        width, height = get_size(self._frames[before_index].thumbnail)
        size = parameters.slide_scale * width, parameters.slide_scale * height
        old_image = _to_gray(self._frames[before_index].frame, size)
        new_image = _to_gray(self._frames[after_index].frame, size)
        threshold = parameters.glyph_contrast * max(np.ptp(old_image), np.ptp(new_image))
        excess_count = _count_changed_glyphs(old_image, new_image, threshold) - parameters.min_glyphs
        if excess_count < 0:
            return False
        count_before = _count_changed_glyphs(_to_gray(self._frames[0].frame, size), old_image, threshold)
        count_after = _count_changed_glyphs(new_image, _to_gray(self._frames[-1].frame, size), threshold)
        return excess_count >= parameters.glyph_factor * max(count_before, count_after)

    def _is_slide(self, thumbnail: Array) -> bool:
        is_blank = np.abs(thumbnail - np.median(thumbnail)) < self._parameters.min_contrast
        return bool(is_blank.mean() > self._parameters.min_blank_fraction)

    def _is_scene_change(self) -> bool:
        """Return whether the texture of most cells changes persistently, other than by a camera shift."""
        before, after = self._index_pairs[0]
        if self._is_noise(self._frames[before].thumbnail) and self._is_noise(self._frames[after].thumbnail):
            return False
        contrasts = [compute_local_contrast(entry.thumbnail) for entry in self._frames]
        baseline_before, _ = self._compare_textures(contrasts[before - 1], contrasts[before])
        baseline_after, _ = self._compare_textures(contrasts[-2], contrasts[-1])
        baseline = np.maximum(baseline_before, baseline_after)
        if not all(self._is_majority_changed(contrasts[a], contrasts[b], baseline) for a, b in self._index_pairs):
            return False
        return not self._is_camera_shift(contrasts[before], contrasts[after])

    def _is_noise(self, thumbnail: Array) -> bool:
        """Return whether `thumbnail` is only fine grain, which a codec may freeze and then refresh in one frame."""
        coarse = resize_planes(thumbnail, self._parameters.grid)
        return bool(coarse.std() < self._parameters.min_structure_ratio * thumbnail.std())

    def _is_majority_changed(self, first: Array, second: Array, baseline: Array) -> bool:
        """Return whether most textured cells changed by more than their `baseline` dissimilarity allows."""
        parameters = self._parameters
        dissimilarity, is_textured = self._compare_textures(first, second)
        tolerance = np.minimum(parameters.dynamic_factor * baseline, baseline + parameters.dynamic_limit)
        is_changed = is_textured & (dissimilarity > parameters.change_threshold + tolerance)
        return bool(is_changed.sum() > max(is_textured.sum() / 2, parameters.min_changed_fraction * is_changed.size))

    def _compare_textures(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return, for each grid cell, 1 − the images' correlation, and whether either image is textured."""
        a = first - cv2.blur(first.astype(np.float32), PATCH_SIZE)
        b = second - cv2.blur(second.astype(np.float32), PATCH_SIZE)
        variance_a, covariance, variance_b = resize_planes(np.stack([a * a, a * b, b * b]), self._parameters.grid)
        # Adding 1 to each moment gives two blank cells a correlation of 1.
        correlation = (covariance + 1) / np.sqrt((variance_a + 1) * (variance_b + 1))
        return 1 - correlation, np.maximum(variance_a, variance_b) > self._parameters.min_contrast**2

    def _is_camera_shift(self, first: Array, second: Array) -> bool:
        """Return whether `second` is a displaced copy of `first`."""
        parameters = self._parameters
        match = CornerMatcher(first, self._matching, parameters.shift_corners_per_cell).estimate_transform(second)
        if match is None or match.inlier_ratio <= parameters.shift_inlier_ratio:
            return False
        return bool(np.abs(compute_corner_shifts(match.matrix, get_size(first))).max() > parameters.min_shift)


def _to_gray(frame: FrameLike, size: Size) -> Array:
    return np.nan_to_num(frame.get_downscaled(*size).astype(np.float32)).mean(axis=2)


def _count_changed_glyphs(first: Array, second: Array, threshold: float) -> int:
    """Return the number of connected regions in which two images differ by more than `threshold`."""
    change_mask = np.abs(first - second) > threshold
    return cv2.connectedComponents(change_mask.view(np.uint8))[0] - 1


def _compute_saturation(entry: _BufferedFrame) -> float:
    """Return the mean range of a pixel's channels, divided by the mean brightness."""
    image = np.nan_to_num(entry.frame.get_downscaled(*get_size(entry.thumbnail)).astype(np.float64))
    brightness = np.abs(image).mean()
    return float(np.ptp(image, axis=2).mean() / (brightness or 1.0))
