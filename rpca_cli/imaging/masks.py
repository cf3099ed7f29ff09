"""Binary masks: morphology, connected components and polygon rasterization.

The morphology functions pass a preallocated output to OpenCV, which would otherwise take the GIL to allocate one.
"""

from collections.abc import Sequence
from functools import cache

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.jit import jit_kernel_with_gil

KERNEL_3X3 = np.ones((3, 3), np.uint8)
ROW, START, STOP, LABEL = range(4)  # columns of `ConnectedComponents.runs`

Polygon = tuple[tuple[float, float], ...]  # (x, y) vertices in pixel-corner coordinates


@cache
def _get_disk_kernel(radius: int) -> Array:
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1, 2 * radius + 1))


def dilate_mask(mask: Array, radius: int) -> Array:
    """Return the uint8 `mask` dilated by a disk of `radius` pixels."""
    return cv2.dilate(mask, _get_disk_kernel(radius), np.empty(mask.shape, np.uint8))


def erode_mask(mask: Array, radius: int) -> Array:
    """Return the uint8 `mask` eroded by a disk of `radius` pixels."""
    return cv2.erode(mask, _get_disk_kernel(radius), np.empty(mask.shape, np.uint8))


class ConnectedComponents:
    """The 8-connected components of a uint8 mask, run-length encoded and numbered from 0 in raster order.

    A mask is mostly empty, so only its bounding box is labeled, and the areas are summed over runs. That is several
    times faster than `cv2.connectedComponentsWithStats`, which accumulates statistics at every pixel.
    """

    def __init__(self, mask: Array) -> None:
        self._shape = mask.shape
        left, top, width, height = cv2.boundingRect(mask)
        # The zero columns on both sides end every run within its row.
        crop = np.zeros((max(height, 1), width + 2), bool)
        crop[:height, 1:-1] = mask[top : top + height, left : left + width]
        # SAUF is the only algorithm in OpenCV that guarantees labels in raster order.
        label_count, labels = cv2.connectedComponentsWithAlgorithm(crop.view(np.uint8), 8, cv2.CV_32S, cv2.CCL_SAUF)
        starts, stops = np.flatnonzero(crop.ravel()[1:] != crop.ravel()[:-1]).reshape(-1, 2).T
        rows, columns = np.divmod(starts, width + 2)
        run_labels, lengths = labels.take(starts + 1).astype(np.intp) - 1, stops - starts
        self.count = label_count - 1
        # An unsigned dtype lets JIT kernels skip the check for negative indices.
        columns += left
        self.runs = np.column_stack([rows + top, columns, columns + lengths, run_labels]).astype(np.uint32)
        self.areas = np.bincount(run_labels, lengths).astype(np.int64)  # pixels

    def to_image(self, values: Array) -> Array:
        """Return a uint8 image in which component k has `values[k]`, and the background 0."""
        image = np.zeros(self._shape, np.uint8)
        _fill_runs(self.runs, values.astype(np.uint8), image)
        return image


@jit_kernel_with_gil
def _fill_runs(runs: Array, values: Array, image: Array) -> None:
    for k in range(len(runs)):
        y = runs[k, ROW]
        value = values[runs[k, LABEL]]
        if value:
            for x in range(runs[k, START], runs[k, STOP]):
                image[y, x] = value


def rasterize_polygon(polygon: Polygon, input_size: Sequence[int], size: Sequence[int]) -> Array:
    """Return the bool mask at `size` of the pixels whose centers are inside `polygon`, by the even-odd rule.

    The vertices are in the coordinates of a frame of `input_size`.
    """
    xs, ys = ((np.arange(n) + 0.5) * input_length / n for n, input_length in zip(size, input_size, strict=True))
    mask = np.zeros((len(ys), len(xs)), bool)
    for (x0, y0), (x1, y1) in zip(polygon, (*polygon[1:], polygon[0]), strict=True):
        if (rows := (y0 <= ys) != (y1 <= ys)).any():
            mask[rows] ^= xs >= x0 + (ys[rows, None] - y0) * (x1 - x0) / (y1 - y0)
    return mask
