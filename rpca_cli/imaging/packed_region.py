"""Image filtering on a region of any shape, at a cost proportional to the region's area instead of its bounding box."""

import math

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import get_size, resize_planes
from rpca_cli.jit import jit_kernel

MAX_FILTER_RADIUS = 8  # pixels
COARSE_STEP = 4  # pixels per side of a sample of `PackedRegion.to_coarse`
_MAP_WIDTH = 1024  # The sides of a map for `cv2.remap` must be below 32767.


class PackedRegion:
    """The pixels of a mask, as a list in row-major order. "Values" are float32 (..., pixels) in that order.

    Filters take the pixels outside the region as 0. They share one buffer, so the class is not thread-safe.
    """

    def __init__(self, mask: Array) -> None:
        self._indices = np.flatnonzero(mask)
        self.rows = self._indices // mask.shape[1]
        self.columns = self._indices - self.rows * mask.shape[1]
        is_run_start = (np.diff(self._indices, prepend=-2) > 1) | (self.columns == 0)
        starts = np.flatnonzero(is_run_start)
        lengths = np.diff(starts, append=len(self._indices))
        origins = self.rows[starts] + MAX_FILTER_RADIUS, self.columns[starts] + MAX_FILTER_RADIUS
        self._runs = np.column_stack([starts, lengths, *origins])  # horizontal, with their origins in `_padded_image`
        self._padded_image = np.zeros(np.add(mask.shape, 2 * MAX_FILTER_RADIUS), np.float32)

    def pack(self, image: Array) -> Array:
        """Return the region's pixels of a (height, width) or (height, width, channels) `image`, in its dtype."""
        return np.ascontiguousarray(image.reshape(-1, *image.shape[2:]).take(self._indices, axis=0).T)

    def apply_filter(self, values: Array, x_kernel: Array, y_kernel: Array) -> Array:
        """Correlate each plane of `values` with a separable kernel, whose factors have equal and odd lengths."""
        kernels = np.array([x_kernel, y_kernel], np.float32)
        filtered = np.zeros(values.shape, np.float32)
        line = np.empty_like(self._padded_image[0])
        for plane, out in zip(np.atleast_2d(values), np.atleast_2d(filtered), strict=True):
            _filter_runs(self._unpack(plane), self._runs, kernels, line, out)
        return filtered

    def apply_gaussian(self, values: Array, sigma: float) -> Array:
        """Filter `values` with a Gaussian that is truncated at three standard deviations."""
        kernel = cv2.getGaussianKernel(2 * min(round(3 * sigma), MAX_FILTER_RADIUS) + 1, sigma).ravel()
        return self.apply_filter(values, kernel, kernel)

    def apply_box_3x3(self, values: Array) -> Array:
        return self.apply_filter(values, np.full(3, 1 / 3), np.full(3, 1 / 3))

    def compute_gradient(self, values: Array) -> tuple[Array, Array]:
        """Return the Sobel derivatives along x and y, per pixel."""
        difference, smoothing = np.array([-0.5, 0, 0.5]), np.array([0.25, 0.5, 0.25])
        return self.apply_filter(values, difference, smoothing), self.apply_filter(values, smoothing, difference)

    def sample_shifted(self, values: Array, x_shifts: Array, y_shifts: Array) -> Array:
        """Interpolate (planes, pixels) `values` at each pixel's shifted position."""
        map_shape = math.ceil(len(self._indices) / _MAP_WIDTH), _MAP_WIDTH
        x, y = (
            np.resize(np.add(positions + MAX_FILTER_RADIUS, shifts, dtype=np.float32), map_shape)
            for positions, shifts in ((self.columns, x_shifts), (self.rows, y_shifts))
        )
        samples = np.array([cv2.remap(self._unpack(plane), x, y, cv2.INTER_LINEAR) for plane in values])
        return samples.reshape(len(values), -1)[:, : len(self._indices)]

    def to_coarse(self, values: Array) -> Array:
        """Return an image of the means of one plane of `values` over blocks of `COARSE_STEP`² pixels."""
        return average_blocks(self._unpack(values), COARSE_STEP)

    def from_coarse(self, coarse: Array) -> Array:
        """Interpolate an image on the grid of `to_coarse` at the region's pixels."""
        image = cv2.resize(coarse, None, fx=COARSE_STEP, fy=COARSE_STEP)
        values = np.empty(len(self._indices), np.float32)
        _copy_runs(values, self._runs, image, False)
        return values

    def _unpack(self, values: Array) -> Array:
        _copy_runs(values, self._runs, self._padded_image, True)
        return self._padded_image


def average_blocks(plane: Array, side: int) -> Array:
    """Return the means of blocks of `side`² pixels. Edge pixels are replicated to complete the last blocks."""
    width, height = get_size(plane)
    if width % side or height % side:
        plane = cv2.copyMakeBorder(plane, 0, -height % side, 0, -width % side, cv2.BORDER_REPLICATE)
    return resize_planes(plane, (math.ceil(width / side), math.ceil(height / side)))


@jit_kernel
def _copy_runs(values: Array, runs: Array, image: Array, to_image: bool) -> None:
    """Copy `values` to `image` or back. Each of `runs` has its index in `values`, length, row and first column."""
    for index in range(len(runs)):
        run = values[runs[index, 0] :]
        row = image[runs[index, 2], runs[index, 3] :]
        source, target = (run, row) if to_image else (row, run)
        for x in range(runs[index, 1]):
            target[x] = source[x]


@jit_kernel
def _filter_runs(image: Array, runs: Array, kernels: Array, line: Array, out: Array) -> None:
    """Filter `image` on `runs` with the x and y `kernels`, and add the result to `out`. `line` is a scratch row."""
    radius = kernels.shape[1] // 2
    for index in range(len(runs)):
        target = out[runs[index, 0] :]
        length, top, left = runs[index, 1], runs[index, 2] - radius, runs[index, 3] - radius
        for x in range(length + 2 * radius):
            line[x] = 0
        for tap in range(2 * radius + 1):
            source, weight = image[top + tap, left:], kernels[1, tap]
            for x in range(length + 2 * radius):
                line[x] += weight * source[x]
        for tap in range(2 * radius + 1):
            source, weight = line[tap:], kernels[0, tap]
            for x in range(length):
                target[x] += weight * source[x]
