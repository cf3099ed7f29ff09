"""Tiling of the parts of a frame that contain object boundaries, which bounds processing time and memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size, Window, get_size, get_window_size
from rpca_cli.registration.transforms import make_scaling, make_translation

MAX_TILE_SIZE = 640  # side length in pixels, excluding the halo
_MERGE_GAP_CELLS = 4  # Closer regions are merged, since each tile costs dozens of OpenCV calls.


@dataclass(frozen=True)
class EdgeTile:
    """A tile in full-size frame coordinates. `window` spans a whole number of cells where possible."""

    window: Window  # pixels to read, including the halo
    inner_window: Window  # pixels to write

    def crop_halo(self, image: Array) -> Array:
        """Crop an `image` that covers `window` to `inner_window`."""
        rows, columns = (
            slice(inner.start - outer.start, inner.stop - outer.start)
            for inner, outer in zip(self.inner_window, self.window, strict=True)
        )
        return image[rows, columns]


class TileGrid:
    """The cell grid of one tile. It is offset from the working-size grid by up to a pixel if the frame size is odd."""

    def __init__(self, window: Window, working_size: Size, size: Size) -> None:
        cell_size = compute_cell_size(working_size, size)
        rows, columns = window
        width, height = get_window_size(window)
        self._size = math.ceil(width / cell_size), math.ceil(height / cell_size)
        to_frame = make_translation(columns.start, rows.start) @ make_scaling(self._size, (width, height))
        self._to_working = (make_scaling(size, working_size) @ to_frame)[:2]

    def resample_plane(self, plane: Array) -> Array:
        """Resample a working-size `plane` onto this grid."""
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(plane, self._to_working, self._size, flags=flags, borderMode=cv2.BORDER_REPLICATE)


def compute_cell_size(working_size: Size, full_size: Size) -> int:
    """Return the side of one working-size pixel, in full-size pixels."""
    return round(max(full_size) / max(working_size))


def iter_tiles(cell_mask: Array, size: Size, halo: int) -> Iterator[EdgeTile]:
    """Yield tiles that cover the nonzero cells of `cell_mask` in a frame of `size`. `halo` is in pixels."""
    width, height = size
    columns, rows = get_size(cell_mask)
    cell_size = compute_cell_size((columns, rows), size)
    dilated_mask = cv2.dilate(cell_mask, np.ones((_MERGE_GAP_CELLS + 1, _MERGE_GAP_CELLS + 1), np.uint8))
    remaining_mask = cell_mask.copy()
    contours, _ = cv2.findContours(dilated_mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    for left, top, box_width, box_height in map(cv2.boundingRect, contours):
        parts = product(_split_range(top, box_height, cell_size), _split_range(left, box_width, cell_size))
        for (part_top, part_bottom), (part_left, part_right) in parts:
            part = remaining_mask[part_top:part_bottom, part_left:part_right]
            x, y, rect_width, rect_height = cv2.boundingRect(part)
            if not rect_width:
                continue
            part[:] = 0
            inner_rows = _to_pixel_slice(part_top + y, rect_height, height / rows, height)
            inner_columns = _to_pixel_slice(part_left + x, rect_width, width / columns, width)
            window = _add_halo(inner_rows, halo, cell_size, height), _add_halo(inner_columns, halo, cell_size, width)
            yield EdgeTile(window, (inner_rows, inner_columns))


def _split_range(start: int, length: int, cell_size: int) -> list[tuple[int, int]]:
    """Split `length` cells from `start` into equal (start, stop) ranges of at most `MAX_TILE_SIZE` pixels."""
    part_count = math.ceil(length * cell_size / MAX_TILE_SIZE)
    return list(pairwise(start + length * k // part_count for k in range(part_count + 1)))


def _to_pixel_slice(start: int, length: int, scale: float, limit: int) -> slice:
    return slice(math.floor(start * scale), min(math.ceil((start + length) * scale), limit))


def _add_halo(inner: slice, halo: int, cell_size: int, limit: int) -> slice:
    """Extend `inner` by `halo`, aligned to one cell grid for all tiles and frames so that static edges are stable."""
    start = max((inner.start - halo) // cell_size * cell_size, 0)
    stop = min(math.ceil((inner.stop + halo) / cell_size) * cell_size, limit)
    return slice(start, stop)
