"""Frame geometry: orientation, area resizing, the plane layout of multi-dimensional stacks, and pixel size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import cv2
import numpy as np

_THUMBNAIL_SAMPLES = 4  # Source pixels sampled per thumbnail pixel, along each axis.
_STRIP_HEIGHT = 64  # Rows per window of `iter_nonzero_windows`. It is even.

type Window = tuple[slice, slice]  # Rows and columns.


@dataclass(frozen=True)
class Orientation:
    """The transform from a stored image to an upright one: a transposition, then the flips."""

    transpose: bool = False
    flip_x: bool = False
    flip_y: bool = False

    @classmethod
    def from_exif(cls, code: object) -> Orientation:
        """Convert an EXIF or TIFF Orientation `code` (1 to 8). Any other value gives the identity."""
        return cls(code in (5, 6, 7, 8), code in (2, 3, 6, 7), code in (3, 4, 7, 8))

    @classmethod
    def from_display_matrix(cls, matrix: np.ndarray) -> Orientation:
        """Convert a flattened 3x3 display `matrix`, (x, y) -> (ax + cy, bx + dy), to the nearest right angle."""
        a, b, _, c, d = matrix[:5].tolist()
        return cls(False, a < 0, d < 0) if abs(a) >= abs(b) else cls(True, c < 0, b < 0)

    def transform_size(self, width: int, height: int) -> tuple[int, int]:
        """Convert a stored size to the upright size, or the reverse."""
        return (height, width) if self.transpose else (width, height)

    def apply(self, pixels: np.ndarray) -> np.ndarray:
        """Return an upright view of (..., H, W, C) `pixels`."""
        if self.transpose:
            pixels = pixels.swapaxes(-3, -2)
        return pixels[..., :: -1 if self.flip_y else 1, :: -1 if self.flip_x else 1, :]

    def to_stored_window(self, window: Window, width: int, height: int) -> Window:
        """Convert a `window` of the upright image, whose size is `width` x `height`, to one of the stored image."""
        rows, columns = (
            slice(length - span.stop, length - span.start) if is_flipped else span
            for span, length, is_flipped in zip(window, (height, width), (self.flip_y, self.flip_x), strict=True)
        )
        return (columns, rows) if self.transpose else (rows, columns)


def iter_nonzero_windows(image: np.ndarray) -> Iterator[Window]:
    """Yield disjoint windows that cover the nonzero pixels of the unsigned (H, W, C) `image`: one per strip of rows.

    Their bounds are even, except at an odd border of the image, so that they cover whole chroma samples.
    """
    height, width, channels = image.shape
    for top in range(0, height, _STRIP_HEIGHT):
        strip = image[top : top + _STRIP_HEIGHT]
        (indices,) = strip.reshape(len(strip), -1).max(axis=0).nonzero()
        if len(indices):
            first_pair, last_pair = int(indices[0]) // (2 * channels), int(indices[-1]) // (2 * channels)
            yield slice(top, top + len(strip)), slice(2 * first_pair, min(2 * last_pair + 2, width))


def resize_area(pixels: np.ndarray, width: int, height: int) -> np.ndarray:
    """Resize (H, W, C) uint8, uint16 or float `pixels` by area averaging. NaN is excluded from the average."""
    if pixels.shape[:2] == (height, width):
        return pixels
    if pixels.dtype.kind != "f" or not (nan_mask := np.isnan(pixels)).any():
        return _downscale_area(pixels, width, height)
    total = _downscale_area(np.where(nan_mask, 0, pixels), width, height)
    weight = _downscale_area((~nan_mask).astype(pixels.dtype), width, height)
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0)


def resize_subsampled(pixels: np.ndarray, width: int, height: int) -> np.ndarray:
    """Return a fast float32 approximation of `resize_area` that reads only a strided subset of `pixels`."""
    row_step = max(1, pixels.shape[0] // (_THUMBNAIL_SAMPLES * height))
    column_step = max(1, pixels.shape[1] // (_THUMBNAIL_SAMPLES * width))
    subsampled = pixels[row_step // 2 :: row_step, column_step // 2 :: column_step].astype(np.float32)
    return (resize_area if pixels.dtype.kind == "f" else _downscale_area)(subsampled, width, height)


def _downscale_area(pixels: np.ndarray, width: int, height: int) -> np.ndarray:
    # INTER_AREA is several times faster for a factor of exactly 2 than for any other.
    rows, columns, channels = pixels.shape
    while _can_halve(rows, height) and _can_halve(columns, width):
        rows, columns = rows // 2, columns // 2
        halved = np.empty((rows, columns, channels), pixels.dtype)
        pixels = cv2.resize(pixels, (columns, rows), halved, interpolation=cv2.INTER_AREA)
    if (rows, columns) != (height, width):
        pixels = cv2.resize(pixels, (width, height), interpolation=cv2.INTER_AREA)
    return pixels.reshape(height, width, channels)


def _can_halve(length: int, target_length: int) -> bool:
    """Return whether halving `length` is exact, or leaves a factor so large that it adds no visible blur."""
    return length % (2 * target_length) == 0 or (length % 2 == 0 and length > 3 * target_length)


@dataclass(frozen=True)
class PlaneLayout:
    """The axes of a frame other than rows, columns and RGB, such as Z and C, in tifffile's axis codes.

    The planes along these axes are concatenated vertically into one (planes * H, W, C) frame.
    """

    axes: str = ""
    shape: tuple[int, ...] = ()
    interleaved: bool = False  # Whether the last of `axes` is stored after the columns.

    @property
    def plane_count(self) -> int:
        return math.prod(self.shape)

    def nest_within(self, outer: PlaneLayout) -> PlaneLayout:
        """Return the layout with the axes of `outer` first. An outer axis whose code is taken becomes Q (other)."""
        axes = "".join("Q" if axis in self.axes else axis for axis in outer.axes)
        return PlaneLayout(axes + self.axes, outer.shape + self.shape, self.interleaved)

    def to_planes(self, frame: np.ndarray) -> np.ndarray:
        """Reshape `frame` from the input's axes to (planes, H, W, C)."""
        if self.interleaved:
            frame = np.moveaxis(frame, -1, -3)
        height, width = frame.shape[len(self.shape) :][:2]
        return frame.reshape(self.plane_count, height, width, -1)

    def to_input_axes(self, pixels: np.ndarray) -> np.ndarray:
        """Reshape (planes * H, W, C) `pixels` to the input's axes. Grayscale gets no channel axis."""
        frame = pixels.reshape(*self.shape, -1, *pixels.shape[1:])
        if frame.shape[-1] > 1:
            return frame
        return np.moveaxis(frame[..., 0], -3, -1) if self.interleaved else frame[..., 0]


def infer_layout(shape: tuple[int, ...]) -> tuple[PlaneLayout, tuple[int, ...]]:
    """Return the layout and the (H, W, C) of one plane, for a frame of `shape`.

    A last axis of length 4 or less holds channels, and 3 channels are RGB.
    """
    if len(shape) == 2 or shape[-1] > 4:
        return PlaneLayout("ZC"[: len(shape) - 2], shape[:-2]), (*shape[-2:], 1)
    plane_shape = shape[:-3]
    if shape[-1] in (1, 3):
        return PlaneLayout("Z" * len(plane_shape), plane_shape), shape[-3:]
    return PlaneLayout("Z" * len(plane_shape) + "C", (*plane_shape, shape[-1]), interleaved=True), (*shape[-3:-1], 1)


@dataclass(frozen=True)
class SpatialCalibration:
    """The physical pixel size of a TIFF input, which TIFF outputs inherit."""

    is_ome: bool = False
    resolution: tuple[float, float] | None = None  # Pixels per unit, along x and y.
    resolution_unit: int = 1
    fields: dict[str, str | float] = field(default_factory=dict)  # From the OME or ImageJ description.

    def with_scale(self, scale: float) -> SpatialCalibration:
        """Return the calibration for frames resized by the factor `scale`."""
        size_keys = self.fields.keys() & {"PhysicalSizeX", "PhysicalSizeY"}
        sizes = {key: float(self.fields[key]) / scale for key in size_keys}
        resolution = self.resolution and (self.resolution[0] * scale, self.resolution[1] * scale)
        return replace(self, resolution=resolution, fields={**self.fields, **sizes})
