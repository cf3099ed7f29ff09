"""Full-size mask refinement: per-pixel classification in a band around the working-size boundary.

With I a pixel, B its background and F the local object color, the object score is

    (|I − B| − t) / (|I − B| + t)  +  w (|I − B| − |I − F|) / (|I − B| + |I − F| + 2 t₀)

t₀ is the noise floor: the typical |I − B| on nearby background, due to noise, foliage, shadows and parallax. The
threshold t is t₀ or, next to visible background, a fraction of the local maximum of |I − B|, which locates the middle
of a blurred edge. Where F is similar to B, a negative first term is down-weighted. The score is smoothed and added to
the working-size logit. A cell is one pixel of the working size.
"""

import math
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.normalization import IntensityScale
from rpca_cli.imaging.resizing import WindowedImage, WindowReadable, get_size, resize_planes
from rpca_cli.jit import jit_kernel
from rpca_cli.segmentation.parameters import BoundaryParameters
from rpca_cli.segmentation.tiles import TileGrid, compute_cell_size, iter_tiles

_HALO_CELLS = 4  # cells around a tile, which provide visible background
_MIDPOINT = 128  # coverage at the decision threshold, and the uint8 encoding of a zero score
_SCORE_SCALE = 64  # uint8 steps per unit of score


def refine_mask(
    coverage: Array,
    pixels: WindowedImage,
    background: WindowReadable,
    scale: IntensityScale,
    parameters: BoundaryParameters,
) -> Array:
    """Return the full-size mask, uint8 (height, width), 0 or 255, for a `Detection.coverage` in frame coordinates.

    `pixels` and `background` are (height, width, channels) at full size, in the input's units.
    """
    height, width, _ = pixels.shape
    cell_size = compute_cell_size(get_size(coverage), (width, height))
    search_mask = _compute_search_mask(coverage, parameters)
    mask = np.zeros((height, width), np.uint8)
    for tile in iter_tiles(search_mask, (width, height), _HALO_CELLS * cell_size):
        grid = TileGrid(tile.window, get_size(coverage), (width, height))
        images = _to_uint8_tile(pixels[tile.window], background[tile.window], scale)
        tile_coverage, tile_search_mask = grid.resample_plane(coverage), grid.resample_plane(search_mask)
        tile_mask = _segment_tile(images, tile_coverage, tile_search_mask, cell_size, parameters)
        mask[tile.inner_window] = tile.crop_halo(tile_mask)
    return mask


class _TileImages(NamedTuple):
    """The frame and background of one tile, as contiguous uint8 images."""

    frame: Array
    background: Array
    gain: float  # normalized intensity per uint8 step


def _compute_search_mask(coverage: Array, parameters: BoundaryParameters) -> Array:
    """Return 255 on the cells that may contain an object: the uncertain cells near one, and their neighbors."""
    _, uncertain_mask = cv2.threshold(coverage, parameters.min_coverage, 255, cv2.THRESH_BINARY)
    dilated_mask = cv2.dilate(uncertain_mask, _get_square_kernel(parameters.search_radius))
    _, object_mask = cv2.threshold(coverage, _MIDPOINT - 1, 255, cv2.THRESH_BINARY)
    return cv2.bitwise_and(dilated_mask, cv2.dilate(object_mask, _get_square_kernel(parameters.max_extension)))


def _segment_tile(
    images: _TileImages, coverage: Array, search_mask: Array, cell_size: int, parameters: BoundaryParameters
) -> Array:
    """Return the mask of one tile. `coverage` and `search_mask` have one value per cell of side `cell_size`."""
    frame, background, gain = images
    size = get_size(frame[..., 0])
    radius_scale = max(cell_size // parameters.reference_cell_size, 1)
    difference = _compute_distance(frame, background)
    cell_difference = resize_planes(difference, get_size(coverage)).astype(np.float32)
    noise = _estimate_local_noise(cell_difference, coverage, parameters)
    noise_floor = cv2.convertScaleAbs(noise, None, parameters.noise_factor, parameters.min_difference / gain)
    color = cv2.resize(_estimate_object_color(frame, cell_difference, coverage, parameters), size)

    smooth_difference = cv2.blur(difference, (3, 3))
    scores = np.empty_like(difference)
    _compute_object_scores(
        difference.ravel(),
        cv2.dilate(smooth_difference, _get_square_kernel(radius_scale * parameters.edge_radius)).ravel(),
        cv2.erode(smooth_difference, _get_square_kernel(radius_scale * parameters.background_radius)).ravel(),
        cv2.resize(np.maximum(noise_floor, 1), size).ravel(),
        _compute_distance(color, background).ravel(),
        _compute_distance(color, frame).ravel(),
        parameters.edge_fraction,
        parameters.half_weight_contrast,
        parameters.color_weight,
        scores.ravel(),
    )
    scores = cv2.GaussianBlur(scores, (0, 0), radius_scale * parameters.smoothing_sigma)

    thresholds = _compute_score_thresholds(coverage, search_mask, gain * noise, parameters)
    mask = cv2.compare(scores, cv2.resize(thresholds, size), cv2.CMP_GT)
    _close_interior_gaps(mask, coverage, radius_scale, parameters)
    _remove_speckles(mask, coverage, cell_size, parameters)
    return mask


def _compute_score_thresholds(
    coverage: Array, search_mask: Array, noise: Array, parameters: BoundaryParameters
) -> Array:
    """Return each cell's score threshold, in the uint8 encoding of scores. `noise` is in normalized intensity."""
    logits = coverage / np.float32(_MIDPOINT) - 1
    weight = parameters.prior_weight * np.maximum(noise / parameters.reference_noise, 1)
    thresholds = np.clip(_MIDPOINT + _SCORE_SCALE * (parameters.min_score - weight * logits), 0, 255)
    thresholds[search_mask < _MIDPOINT] = 255
    thresholds[cv2.erode(coverage, _get_square_kernel(1)) >= parameters.confident_coverage] = 0
    return cv2.convertScaleAbs(thresholds)


def _estimate_local_noise(difference: Array, coverage: Array, parameters: BoundaryParameters) -> Array:
    """Return for each cell the mean `difference` over nearby background cells.

    A 3×3 minimum filter is applied first, so that an undetected thin limb does not count as noise.
    """
    background_mask = (cv2.dilate(coverage, _get_square_kernel(1)) < parameters.background_coverage).astype(np.float32)
    kernel_size = _get_square_kernel(parameters.noise_radius).shape
    total = cv2.blur(cv2.erode(difference, _get_square_kernel(1)) * background_mask, kernel_size)
    return total / (cv2.blur(background_mask, kernel_size) + 0.005)


def _estimate_object_color(frame: Array, difference: Array, coverage: Array, parameters: BoundaryParameters) -> Array:
    """Return for each cell the local mean color, weighted by `coverage` and by `difference` from the background."""
    colors = frame
    while colors.shape[1] >= 4 * coverage.shape[1]:  # Halving is by far the fastest downscale.
        colors = cv2.resize(colors, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    colors = cv2.resize(colors, get_size(coverage), interpolation=cv2.INTER_AREA)
    weight = np.square(coverage / np.float32(255)) * (difference + 1) + np.float32(1e-4)
    weights = cv2.merge([weight] * frame.shape[2])
    total = cv2.GaussianBlur(colors * weights, (0, 0), parameters.color_sigma)
    return cv2.divide(total, cv2.GaussianBlur(weights, (0, 0), parameters.color_sigma), dtype=cv2.CV_8U)


def _close_interior_gaps(mask: Array, coverage: Array, radius_scale: int, parameters: BoundaryParameters) -> None:
    """Close thin gaps inside objects in place. They occur where shading crosses the background color."""
    _, objects = cv2.threshold(coverage, _MIDPOINT - 1, 255, cv2.THRESH_BINARY)
    interior_cells = cv2.erode(objects, _get_square_kernel(parameters.search_radius))
    _, interior_mask = cv2.threshold(cv2.resize(interior_cells, get_size(mask)), _MIDPOINT, 255, cv2.THRESH_BINARY)
    closed_mask = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, _get_square_kernel(radius_scale * parameters.closing_radius))
    mask |= cv2.bitwise_and(closed_mask, interior_mask)


def _remove_speckles(mask: Array, coverage: Array, cell_size: int, parameters: BoundaryParameters) -> None:
    """Remove small islands and holes from `mask` in place, where `coverage` contradicts them."""
    cell_area = max(cell_size, parameters.reference_cell_size) ** 2
    contours, _ = cv2.findContours(mask, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)
    for contour in contours:
        area = cv2.contourArea(contour, oriented=True) / cell_area  # Holes have positive area.
        if not -parameters.max_speckle_area <= area <= parameters.max_hole_area:
            continue
        left, top, width, height = cv2.boundingRect(contour)
        rows = slice(top // cell_size, math.ceil((top + height) / cell_size))
        columns = slice(left // cell_size, math.ceil((left + width) / cell_size))
        min_coverage, max_coverage, _, _ = cv2.minMaxLoc(coverage[rows, columns])
        if area > 0 and min_coverage >= _MIDPOINT:
            cv2.drawContours(mask, [contour], 0, 255, cv2.FILLED)
        elif area <= 0 and max_coverage < _MIDPOINT:
            cv2.drawContours(mask, [contour], 0, 0, cv2.FILLED)


def _to_uint8_tile(pixels: Array, background: Array, scale: IntensityScale) -> _TileImages:
    """Convert a tile to uint8. Missing pixels are replaced with the background."""
    if pixels.dtype == np.uint8:
        if background.dtype != np.uint8:
            background = np.atleast_3d(cv2.convertScaleAbs(np.maximum(background, 0)))
        return _TileImages(np.ascontiguousarray(pixels), np.ascontiguousarray(background), scale.gain)
    background_intensities = np.clip(scale.normalize_image(background), 0, 255)
    frame = np.clip(scale.normalize_image(pixels), 0, 255)
    np.copyto(frame, background_intensities, where=np.isnan(frame))
    return _TileImages(frame.astype(np.uint8), background_intensities.astype(np.uint8), gain=1.0)


def warm_up_boundary_kernels() -> None:
    """Compile this module's kernels by segmenting a small color tile."""
    image = np.zeros((8, 8, 3), np.uint8)
    cells = np.full((4, 4), 255, np.uint8)
    _segment_tile(_TileImages(image, image, gain=1.0), cells, cells, 2, BoundaryParameters())


@cache
def _get_square_kernel(radius: int) -> Array:
    return np.ones((2 * radius + 1, 2 * radius + 1), np.uint8)


def _compute_distance(first: Array, second: Array) -> Array:
    """Return the per-pixel distance between two uint8 gray or color images, as uint8 (height, width)."""
    if first.size == first.shape[0] * first.shape[1]:
        return cv2.absdiff(first, second)
    distance = np.empty(first.shape[:2], np.uint8)
    _compute_ycocg_distance(first.ravel(), second.ravel(), distance.ravel())
    return distance


@jit_kernel
def _compute_ycocg_distance(first: Array, second: Array, out: Array) -> None:
    """Write the YCoCg distance, which is equal for RGB and BGR. Chroma has less noise than luma, and has weight 2."""
    f32 = np.float32
    for k in range(len(out)):
        red = f32(first[3 * k]) - f32(second[3 * k])
        green = f32(first[3 * k + 1]) - f32(second[3 * k + 1])
        blue = f32(first[3 * k + 2]) - f32(second[3 * k + 2])
        luma = (red + blue + green + green) * f32(0.25)
        co = (red - blue) * f32(0.5)
        cg = green - luma
        square = luma * luma + f32(2) * (co * co + cg * cg)
        out[k] = np.int32(min(math.sqrt(square) + f32(0.5), f32(255)))


@jit_kernel
def _compute_object_scores(
    difference: Array, local_max: Array, local_min: Array, noise_floor: Array, contrast: Array, color_distance: Array,
    edge_fraction: float, half_weight_contrast: float, color_weight: float, out: Array,
) -> None:  # fmt: skip
    """Write the object score of the module docstring to `out`, encoded as uint8.

    The input arrays are |I − B|, its local maximum and minimum, t₀, |F − B| and |I − F|.
    """
    f32 = np.float32
    for k in range(len(out)):
        delta = f32(difference[k])
        floor = f32(noise_floor[k])
        edge_weight = min(max(f32(2) - f32(local_min[k]) / floor, f32(0)), f32(1))
        threshold = max(floor, f32(edge_fraction) * f32(local_max[k]) * edge_weight)
        score = (delta - threshold) / (delta + threshold)
        reliability = f32(contrast[k]) / (f32(contrast[k]) + f32(half_weight_contrast) * floor)
        score = max(score, score * reliability)
        distance = f32(color_distance[k])
        score += f32(color_weight) * (delta - distance) / (delta + distance + floor + floor)
        out[k] = np.int32(f32(_MIDPOINT + 0.5) + f32(_SCORE_SCALE) * score)
