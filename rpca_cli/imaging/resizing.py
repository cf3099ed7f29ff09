"""Image sizes, windows, resizing and inpainting. "Planes" are arrays of shape (..., height, width)."""

from typing import Protocol

import cv2
import numpy as np

from rpca_cli.arrays import Array

MAX_WORKING_PIXELS = 130_000  # maximum pixel count of a frame at the working size

Size = tuple[int, int]  # width and height, in OpenCV's order
Window = tuple[slice, slice]  # rows and columns, in NumPy's order


class WindowReadable(Protocol):
    """A (height, width, channels) image that is read one window at a time, such as an array."""

    def __getitem__(self, window: Window, /) -> Array: ...


class WindowedImage(WindowReadable, Protocol):
    """A `WindowReadable` with the shape and dtype of an array."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...


def get_size(planes: Array) -> Size:
    return planes.shape[-1], planes.shape[-2]


def get_full_window(size: Size) -> Window:
    width, height = size
    return slice(0, height), slice(0, width)


def get_window_size(window: Window) -> Size:
    rows, columns = window
    return columns.stop - columns.start, rows.stop - rows.start


def halve_size(size: Size) -> Size:
    """Return half of `size`, rounded up."""
    width, height = size
    return (width + 1) // 2, (height + 1) // 2


def reduce_size(width: int, height: int, max_pixels: int = MAX_WORKING_PIXELS) -> Size:
    """Halve the size until it has at most `max_pixels`. Resizing by 2 is much cheaper than by any other ratio."""
    while width * height > max_pixels:
        width, height = halve_size((width, height))
    return width, height


def scale_size(size: Size, old_size: Size, new_size: Size) -> Size:
    """Return `size` scaled by the ratio of `new_size` to `old_size`."""
    return round(size[0] * new_size[0] / old_size[0]), round(size[1] * new_size[1] / old_size[1])


def resize_planes(planes: Array, size: Size) -> Array:
    """Return `planes` at `size`, by area averaging when downscaling and bilinear interpolation when upscaling.

    If no output pixel would span two planes, they are stacked vertically and downscaled in one call.
    """
    if get_size(planes) == size:
        return planes
    new_width, new_height = size
    width, height = get_size(planes)
    new_shape = (*planes.shape[:-2], new_height, new_width)
    if not planes.size:
        return np.empty(new_shape, planes.dtype)
    interpolation = cv2.INTER_AREA if new_width * new_height < width * height else cv2.INTER_LINEAR
    stacked = planes.reshape(-1, width)
    plane_count = len(stacked) // height

    # OpenCV has a much faster path for a factor of exactly 2.
    while width >= 2 * new_width and height >= 2 * new_height and width % 2 == height % 2 == 0:
        stacked = cv2.resize(stacked, None, fx=0.5, fy=0.5, interpolation=interpolation)
        width, height = width // 2, height // 2
    if (width, height) == size:
        return stacked.reshape(new_shape)
    if height % new_height == 0 and width > new_width:
        stacked = cv2.resize(stacked, (new_width, plane_count * new_height), interpolation=interpolation)
        return stacked.reshape(new_shape)

    result = np.empty((plane_count, new_height, new_width), planes.dtype)
    for plane, target in zip(stacked.reshape(plane_count, height, width), result, strict=True):
        cv2.resize(plane, size, target, interpolation=interpolation)
    return result.reshape(new_shape)


def resize_valid_mask(mask: Array, size: Size) -> Array:
    """Return the bool planes `mask` at `size`, true only where all contributing pixels are true."""
    width, height = size
    if mask.all():
        return np.ones((*mask.shape[:-2], height, width), bool)
    return resize_planes(mask.view(np.uint8) * np.uint8(255), size) == 255


def inpaint_planes(planes: Array, valid: Array) -> Array:
    """Return `planes` with the pixels that are not `valid` filled by push-pull interpolation on a pyramid."""
    if valid.all() or not valid.any():
        return planes
    weights = valid.astype(np.float32)
    half_size = halve_size(get_size(planes))
    valid_fraction = resize_planes(weights, half_size)
    valid_mean = resize_planes(planes * weights, half_size) / np.maximum(valid_fraction, 1e-6)
    coarse = inpaint_planes(valid_mean, valid_fraction > 1e-3)
    return np.where(valid, planes, resize_planes(coarse, get_size(planes)))
