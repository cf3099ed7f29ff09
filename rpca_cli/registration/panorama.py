"""Panorama stitching: blend the background canvases of a shot's segments into one image."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size, resize_planes
from rpca_cli.registration.transforms import IDENTITY, FrameTransform, make_scaling, make_translation, transform_corners

MAX_PANORAMA_PIXELS = 16_000_000  # limit of the stored tiles in total, and of the result
_MAX_SIDE = 30_000  # pixels; near OpenCV's limit for warping
_MIN_TILE_SIDE = 2  # pixels
_MAX_AREA_RATIO = 4.0  # planar to cylindrical tile area above which one plane cannot hold the view
_MIN_AREA_RATIO = 0.9  # below this ratio, the perspective is attributed to drift
_SEAM_POWER = 6  # exponent of the weights; a high value keeps seams narrow, which limits blur from misalignment
_MIN_WEIGHT = 0.5**_SEAM_POWER  # minimum weight of a valid pixel


@dataclass(frozen=True)
class _PanoramaTile:
    """One segment's canvas."""

    image: Array  # (height, width, channels), possibly downscaled
    weight: Array  # (height, width) at any size: distance to the nearest invalid pixel
    canvas_size: Size  # at full size, which the following fields refer to
    to_previous: Array  # homography to the previous tile's canvas
    overlap_corners: Array  # (4, 2): corners of the frame that both tiles contain

    @property
    def stored_size(self) -> Size:
        return self.image.shape[1], self.image.shape[0]


class PanoramaStitcher:
    """A stitcher of the longest shot. It halves the tiles' resolution whenever they exceed `max_pixels`."""

    def __init__(self, frame_size: Size, max_pixels: int = MAX_PANORAMA_PIXELS) -> None:
        self._frame_size = frame_size
        self._max_pixels = max(max_pixels, math.prod(frame_size))
        self.is_downscaled = False  # whether the latest result of `stitch_tiles` is below full resolution
        self._longest_tiles: list[_PanoramaTile] = []
        self._longest_frame_count = 0
        self._start_shot()

    def _start_shot(self) -> None:
        self._tiles: list[_PanoramaTile] = []
        self._last_transform: FrameTransform | None = None
        self._frame_count = 0
        self._stored_scale = 1.0

    def add_segment(
        self,
        image: Array,
        valid: Array,
        first_transform: FrameTransform,
        last_transform: FrameTransform,
        frame_count: int,
        ends_shot: bool,
    ) -> None:
        """Add a segment's canvas `image`, with the transforms of its first frame and of the next segment's first frame.

        `valid` marks, at any resolution, where the background was observed. `ends_shot` is set if a shot boundary
        follows.
        """
        first_transform = first_transform.scale_to(self._frame_size)
        to_previous = IDENTITY
        is_same_view = False  # true for a fixed camera's later segments, which add nothing
        if self._last_transform:
            to_previous = np.linalg.inv(self._last_transform.matrix) @ first_transform.matrix
            is_same_size = first_transform.canvas_size == self._last_transform.canvas_size
            is_same_view = is_same_size and np.allclose(to_previous, IDENTITY, atol=1e-3)
        if not is_same_view:
            weight = cv2.distanceTransform(np.pad(valid, 1).view(np.uint8), cv2.DIST_L1, 3)[1:-1, 1:-1]
            overlap = transform_corners(np.linalg.inv(first_transform.matrix), self._frame_size)
            self._store_tile(_PanoramaTile(image, weight, first_transform.canvas_size, to_previous, overlap))

        self._last_transform = last_transform.scale_to(self._frame_size)
        self._frame_count += frame_count
        if self._frame_count > self._longest_frame_count:
            self._longest_frame_count = self._frame_count
            self._longest_tiles = self._tiles
        if ends_shot:
            self._start_shot()

    def stitch_tiles(self) -> tuple[Array, Array]:
        """Return the float32 (height, width, channels) panorama, and its bool mask of valid pixels."""
        tiles = self._longest_tiles
        homographies = _compute_layout(tiles)

        corners = _compute_tile_corners(tiles, homographies).reshape(-1, 2)
        extent = np.ptp(corners, axis=0)
        stored_scale = tiles[0].stored_size[0] / tiles[0].canvas_size[0]
        scale = min(stored_scale, (self._max_pixels / extent.prod()) ** 0.5, _MAX_SIDE / extent.max())
        self.is_downscaled = bool(scale < 1)
        width, height = (max(round(side * scale), 1) for side in extent)
        to_panorama = np.diag([scale, scale, 1]) @ make_translation(*-corners.min(axis=0))

        total = np.zeros((height, width, tiles[0].image.shape[2]), np.float32)
        weights = np.zeros((height, width), np.float32)
        for homography, tile in zip(homographies, tiles, strict=True):
            _blend_tile(tile, to_panorama @ homography, total, weights)
        valid = weights > _MIN_WEIGHT
        total *= (valid / np.maximum(weights, _MIN_WEIGHT))[..., None]
        return total, valid

    def _store_tile(self, tile: _PanoramaTile) -> None:
        self._tiles.append(_downscale_tile(tile, self._stored_scale))
        max_pixels = max(self._max_pixels, _MIN_TILE_SIDE**2 * len(self._tiles))
        while sum(np.prod(entry.stored_size) for entry in self._tiles) > max_pixels:
            self._stored_scale /= 2
            self._tiles = [_downscale_tile(entry, self._stored_scale) for entry in self._tiles]


def _downscale_tile(tile: _PanoramaTile, scale: float) -> _PanoramaTile:
    """Return `tile` with its stored size limited to `scale` times its canvas size."""
    width, height = (max(round(side * scale), _MIN_TILE_SIDE) for side in tile.canvas_size)
    if width >= tile.stored_size[0]:
        return tile
    image = np.atleast_3d(cv2.resize(tile.image, (width, height), interpolation=cv2.INTER_AREA))
    weight = resize_planes(tile.weight, (width, height)) if width < tile.weight.shape[1] else tile.weight
    return replace(tile, image=image, weight=weight)


def _compose_homographies(pairwise_matrices: list[Array]) -> list[Array]:
    """Return the homography from each tile to the middle one, given the homography from each to its predecessor."""
    to_first = list(accumulate(pairwise_matrices[1:], np.matmul, initial=IDENTITY))
    first_to_middle = np.linalg.inv(to_first[len(pairwise_matrices) // 2])
    return [first_to_middle @ matrix for matrix in to_first]


def _compute_layout(tiles: list[_PanoramaTile]) -> list[Array]:
    """Return the homography from each tile to the panorama: planar if possible, and otherwise cylindrical.

    Camera rotation enlarges the outer tiles in the middle tile's plane, eventually without bound, but never shrinks
    them. Shrinkage therefore indicates perspective errors that have accumulated along a pan.
    """
    planar_layout = _compose_homographies([tile.to_previous for tile in tiles])
    cylindrical_layout = _compose_homographies([_fit_similarity(tile) for tile in tiles])
    area_ratios = _compute_tile_areas(tiles, planar_layout) / _compute_tile_areas(tiles, cylindrical_layout)
    if area_ratios.min() >= _MIN_AREA_RATIO and area_ratios.max() <= _MAX_AREA_RATIO:
        return planar_layout
    return cylindrical_layout


def _compute_tile_areas(tiles: list[_PanoramaTile], homographies: list[Array]) -> Array:
    """Return the area of each transformed tile's bounding box."""
    return np.ptp(_compute_tile_corners(tiles, homographies), axis=1).prod(axis=1)


def _compute_tile_corners(tiles: list[_PanoramaTile], matrices: list[Array]) -> Array:
    """Return the (tiles, 4, 2) transformed canvas corners."""
    return np.array([transform_corners(matrix, tile.canvas_size) for matrix, tile in zip(matrices, tiles, strict=True)])


def _fit_similarity(tile: _PanoramaTile) -> Array:
    """Fit a complex similarity z ↦ a·z + b to `tile.to_previous`, by least squares on the overlap corners."""
    source = tile.overlap_corners @ [1, 1j]
    target = cv2.perspectiveTransform(tile.overlap_corners[None], tile.to_previous)[0] @ [1, 1j]
    a, b = np.polyfit(source, target, 1)
    return np.array([[a.real, -a.imag, b.real], [a.imag, a.real, b.imag], [0, 0, 1]])


def _blend_tile(tile: _PanoramaTile, to_panorama: Array, total: Array, weights: Array) -> None:
    """Add the weighted colors of `tile` to `total`, and its weights to `weights`, within its bounding box."""
    height, width = weights.shape
    matrix = to_panorama @ make_scaling(tile.stored_size, tile.canvas_size)
    corners = transform_corners(matrix, tile.stored_size)
    left, top = np.clip(np.floor(corners.min(axis=0)), 0, (width - 1, height - 1)).astype(int)
    right, bottom = np.clip(np.ceil(corners.max(axis=0)), (left + 1, top + 1), (width, height)).astype(int)
    to_box = make_translation(-left, -top) @ matrix
    box_size = right - left, bottom - top

    weight = cv2.warpPerspective(resize_planes(tile.weight, tile.stored_size), to_box, box_size) ** _SEAM_POWER
    colors = cv2.warpPerspective(tile.image, to_box, box_size, borderMode=cv2.BORDER_REPLICATE)
    total[top:bottom, left:right] += np.atleast_3d(colors) * weight[..., None]
    weights[top:bottom, left:right] += weight
