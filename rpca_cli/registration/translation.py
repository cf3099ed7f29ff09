"""Subpixel translation of photon-limited images, such as fluorescence, relative to a template of the recording.

Single frames are too noisy for `corner_matching`. Instead, the cross-correlation of the whole image with the template
gives the integer shift, and Lucas-Kanade iterations refine it. Local brightness changes, such as active cells, also
displace that estimate. Only real motion displaces it equally in all parts of the image, so a jackknife over a grid of
tiles gives a standard error that covers both noise and activity.

A shift is the (x, y) displacement of the image content, in pixels at the input size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size, get_size, reduce_size, resize_planes
from rpca_cli.registration.parameters import TranslationParameters
from rpca_cli.registration.transforms import FrameTransform, make_translation

_BORDER_WIDTH = 2  # pixels
_MIN_RIDGE = 1e-3  # keeps the normal equations nonsingular for a template without gradients along one axis


@dataclass(frozen=True)
class TranslationMatch:
    """An estimated shift and its support."""

    shift: Array  # x and y
    standard_error: Array  # of x and y
    score: float  # the z-score of the correlation with the template


def shift_image(image: Array, shift: Array) -> Array:
    """Return the 2-D floating-point `image` with `shift` undone. It is NaN where `image` is missing or out of view."""
    size = get_size(image)
    transform = FrameTransform(make_translation(*shift), size, size)
    is_valid = ~np.isnan(image)
    aligned = transform.to_canvas(_fill_missing(image, is_valid))
    aligned[transform.to_canvas(is_valid.view(np.uint8), cv2.INTER_NEAREST, cv2.BORDER_CONSTANT) == 0] = np.nan
    return aligned


def _fill_missing(image: Array, is_valid: Array) -> Array:
    """Replace the invalid pixels with the mean of the valid ones within the radius of the bicubic kernel."""
    if is_valid.all():
        return image
    totals = cv2.GaussianBlur(np.where(is_valid, image, 0), (5, 5), 0)
    weights = cv2.GaussianBlur(is_valid.astype(image.dtype), (5, 5), 0)
    return np.where(is_valid, image, totals / np.where(weights > 0, weights, 1))


def compute_texture(image: Array, parameters: TranslationParameters) -> Array:
    """Return the band-passed 2-D `image` at the working size, in float32, independent of its gain and offset.

    Missing pixels are 0. Row medians are removed, since a scanning microscope adds artifacts to whole rows, and
    values are clipped, so that one bright cell cannot dominate a match.
    """
    size = reduce_size(*get_size(image), parameters.max_pixels)
    image = resize_planes(image.astype(np.float32), size)
    is_valid = ~np.isnan(image)
    if not is_valid.all():
        image = np.where(is_valid, image, image[is_valid].mean() if is_valid.any() else np.float32(0))
    local_mean = cv2.blur(image, (parameters.local_mean_size,) * 2)
    texture: Array = cv2.GaussianBlur((image - local_mean) * is_valid, (0, 0), parameters.blur_sigma)
    texture -= np.sort(texture, axis=1)[:, texture.shape[1] // 2, None]  # A mean would smear a cell along its rows.
    scale = cv2.norm(texture, cv2.NORM_L1) / texture.size
    if scale <= np.finfo(np.float32).eps * cv2.norm(image, cv2.NORM_INF):
        return np.zeros_like(texture)
    return np.clip(texture / np.float32(scale), -parameters.max_contrast, parameters.max_contrast)


class TranslationMatcher:
    """An estimator of the shift from `template` to other results of `compute_texture`, for images of `input_size`."""

    def __init__(self, template: Array, input_size: Size, parameters: TranslationParameters) -> None:
        self._template, self._parameters = template, parameters
        self._size = get_size(template)
        self._scale = np.divide(input_size, self._size)
        gradients = [cv2.Sobel(template, -1, *order, ksize=1, scale=0.5) for order in ((1, 0), (0, 1))]
        self._predictors = np.stack([self._split_tiles(image) for image in (*gradients, template)], axis=1)

    @classmethod
    def from_samples(
        cls, textures: Sequence[Array], input_size: Size, parameters: TranslationParameters
    ) -> tuple[TranslationMatcher, float]:
        """Return a matcher whose template is the median of the aligned sample `textures`, and their mean score.

        The initial template has only the most similar samples, since the mean of all is blurred or doubled by motion.
        """
        stack = np.array(textures, np.float32)
        vectors = stack.reshape(len(stack), -1)
        similarities = vectors @ vectors.T
        np.fill_diagonal(similarities, 0)
        neighbors = np.argsort(-similarities, axis=1)[:, : math.ceil(parameters.initial_fraction * len(stack))]
        anchor = np.take_along_axis(similarities, neighbors, axis=1).sum(axis=1).argmax()
        matcher = cls(stack[np.union1d(neighbors[anchor], anchor)].mean(axis=0), input_size, parameters)
        for _ in range(parameters.template_iterations):
            matches = [(texture, match) for texture in stack if (match := matcher.match_texture(texture))]
            if not matches:
                break
            aligned = [np.nan_to_num(shift_image(texture, match.shift / matcher._scale)) for texture, match in matches]
            matcher = cls(np.median(aligned, axis=0), input_size, parameters)
        return matcher, sum(match.score for _, match in matches) / len(stack)

    def match_texture(self, texture: Array) -> TranslationMatch | None:
        """Return the shift of `texture`, or None if its correlation is insignificant or confined to a few tiles."""
        parameters = self._parameters
        radius = int(parameters.max_shift_fraction * min(self._size))
        padded = cv2.copyMakeBorder(texture, radius, radius, radius, radius, cv2.BORDER_CONSTANT)
        peak = cv2.minMaxLoc(cv2.matchTemplate(padded, self._template, cv2.TM_CCORR))[3]
        shift = np.subtract(peak, radius, dtype=float)
        for _ in range(parameters.max_iterations):
            moments = self._compute_tile_moments(texture, shift)
            score = self._compute_score(moments)
            if not score:
                return None
            total = moments.sum(axis=0)
            step = _solve_step(total)
            shift += step
            if np.abs(step).max() < parameters.min_step:
                break
        if score < parameters.min_score:
            return None
        standard_error = np.sqrt((len(moments) - 1) * _solve_step(total - moments).var(axis=0))
        return TranslationMatch(shift * self._scale, standard_error * self._scale, score)

    def _compute_tile_moments(self, texture: Array, shift: Array) -> Array:
        """Return each tile's 4×4 Gram matrix of the template's gradients, the template and the aligned `texture`."""
        aligned = self._split_tiles(shift_image(texture, shift))[:, None]
        columns = np.where(np.isnan(aligned), 0, np.concatenate([self._predictors, aligned], axis=1))
        return (columns @ columns.swapaxes(1, 2)).astype(float)

    def _compute_score(self, moments: Array) -> float:
        """Return the correlation with the template as a z-score for white noise, or 0 if few tiles contribute."""
        products = moments[:, 2, 3]
        min_tiles = max(self._parameters.min_tiles, self._parameters.min_area / self._predictors.shape[2])
        if products.sum() <= np.sqrt(min_tiles * products @ products):
            return 0.0
        correlation = products.sum() / np.sqrt(moments[:, 2, 2].sum() * moments[:, 3, 3].sum())
        independent_pixel_count = self._template.size / (4 * np.pi * self._parameters.blur_sigma**2)
        return float(correlation * np.sqrt(independent_pixel_count))

    def _split_tiles(self, image: Array) -> Array:
        """Return the center of `image` as (tiles, pixels). Its border is omitted, where the filters extrapolate."""
        grid_size = self._parameters.grid_size
        height, width = ((length - 2 * _BORDER_WIDTH) // grid_size for length in image.shape)
        top, left = (image.shape[0] - grid_size * height) // 2, (image.shape[1] - grid_size * width) // 2
        center = image[top : top + grid_size * height, left : left + grid_size * width]
        return center.reshape(grid_size, height, grid_size, width).swapaxes(1, 2).reshape(grid_size**2, -1)


def _solve_step(moments: Array) -> Array:
    """Return the (..., 2) steps, of up to a pixel, that fit aligned = gain · (template − step · gradient)."""
    normal_matrix = moments[..., :3, :3] + _MIN_RIDGE * np.eye(3)
    coefficients = np.linalg.solve(normal_matrix, moments[..., :3, 3:])[..., 0]
    return np.clip(-coefficients[..., :2] / np.maximum(coefficients[..., 2:], _MIN_RIDGE), -1, 1)


def build_trajectory(estimates: Array, parameters: TranslationParameters, force: bool) -> Array | None:
    """Return the (frames, 2) shifts from the mean position, or None if too few frames match to define them.

    `estimates` is (frames, 2, 2): each frame's shift and standard error, or NaN if it has no match. Those shifts are
    interpolated in time. Unless `force` is set, all shifts are 0 if their errors explain them.
    """
    is_matched = ~np.isnan(estimates[:, 0, 0])
    if is_matched.mean() <= parameters.min_matched_fraction:
        return None
    shifts, standard_errors = estimates[is_matched].swapaxes(0, 1)
    if not (force or _has_significant_motion(shifts, standard_errors, parameters)):
        return np.zeros((len(estimates), 2))
    indices = np.arange(len(estimates))
    trajectory = np.column_stack([np.interp(indices, indices[is_matched], values) for values in shifts.T])
    return trajectory - trajectory.mean(axis=0)


def _has_significant_motion(shifts: Array, standard_errors: Array, parameters: TranslationParameters) -> bool:
    """Return whether the (frames, 2) `shifts` exceed their `standard_errors` on average, or in any one frame."""
    deviations = np.abs(shifts - np.median(shifts, axis=0))
    errors = np.maximum(standard_errors, np.maximum(np.median(standard_errors, axis=0), parameters.min_error))
    z_scores = deviations / errors
    rms_z_scores = np.sqrt(np.square(z_scores).mean(axis=0))
    return bool(rms_z_scores.max() > parameters.max_still_rms or z_scores.max() > parameters.max_still_peak)
