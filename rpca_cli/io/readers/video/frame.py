"""Conversion of decoded video frames to pixels. Planar YUV is downscaled before its conversion to RGB."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import av
import cv2
import numpy as np
from av.video.reformatter import ColorRange

from rpca_cli.io import pixel_format
from rpca_cli.io.frame import Frame, LazyPixels
from rpca_cli.io.geometry import Orientation, Window, resize_area, resize_subsampled
from rpca_cli.io.pixel_format import ColorSpec

_PLANAR_YUV_PATTERN = re.compile(r"yuv[aj]?4\d\dp(\d+le)?")
_LIMITED_LUMA_RANGE = (16, 235)  # Black and white, at 8 bits.


@dataclass(frozen=True)
class FrameFormat:
    """The stored size and pixel type of a video's frames."""

    width: int
    height: int
    channels: int
    dtype: np.dtype
    is_yuv: bool
    has_alpha: bool  # Whether it can have transparent pixels, as a palette can.

    @classmethod
    def from_frame(cls, av_frame: av.VideoFrame) -> FrameFormat:
        av_format = av_frame.format
        is_rgb = av_format.is_rgb or av_format.has_palette or av_format.is_bayer
        channels = 3 if is_rgb or len(av_format.components) > 2 else 1
        dtype = np.dtype(np.uint16 if av_format.components[0].bits > 8 else np.uint8)
        has_alpha = av_format.has_palette or any(component.is_alpha for component in av_format.components)
        return cls(av_frame.width, av_frame.height, channels, dtype, channels == 3 and not is_rgb, has_alpha)

    def __str__(self) -> str:
        return f"{self.width}x{self.height}x{self.channels} {self.dtype}"


def get_color_spec(av_frame: av.VideoFrame) -> ColorSpec:
    """Return the color tags of `av_frame`, with a default for an unknown matrix and for the reserved codes 0 and 3."""
    matrix = av_frame.colorspace
    if matrix not in pixel_format.LUMA_WEIGHTS:
        matrix = pixel_format.get_default_color_matrix(av_frame.width, av_frame.height)
    is_full_range = av_frame.color_range == ColorRange.JPEG or av_frame.format.name.startswith("yuvj")
    codes = (av_frame.color_primaries, av_frame.color_trc)
    return ColorSpec(matrix, is_full_range, *(pixel_format.UNSPECIFIED if code in (0, 3) else code for code in codes))


def get_orientation(av_frame: av.VideoFrame) -> Orientation:
    """Return the orientation in the display matrix of `av_frame`, or the identity if it has none."""
    matrix = av_frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return Orientation()
    return Orientation.from_display_matrix(np.frombuffer(bytes(matrix), np.int32))


def to_array(av_frame: av.VideoFrame, frame_format: FrameFormat) -> np.ndarray:
    """Return the (H, W, C) full-range grayscale or RGB pixels of `av_frame`, as stored and without alpha."""
    if frame_format.is_yuv:
        return YuvFrame(av_frame, Fraction(0), Orientation(), (av_frame.height, av_frame.width, 3)).get_pixels()
    format_names = ("gray", "gray16le") if frame_format.channels == 1 else ("rgb24", "rgb48le")
    pixels = np.atleast_3d(av_frame.to_ndarray(format=format_names[frame_format.dtype.itemsize - 1], threads=1))
    if frame_format.channels == 1 and av_frame.color_range == ColorRange.MPEG:  # FFmpeg converts gray as full range.
        black, white = (level * 256 ** (pixels.itemsize - 1) for level in _LIMITED_LUMA_RANGE)
        return pixel_format.rescale_intensity(pixels, black, white, pixels.dtype)
    return pixels


def read_alpha(av_frame: av.VideoFrame, frame_format: FrameFormat) -> np.ndarray:
    """Return the (H, W) alpha of a frame that has one, over the full range of `frame_format.dtype`."""
    return av_frame.to_ndarray(format="rgba" if frame_format.dtype == np.uint8 else "rgba64le", threads=1)[..., 3]


class YuvFrame(Frame):
    """A frame that keeps the decoder's YUV planes and converts on demand. `shape` is that of `get_pixels()`."""

    def __init__(
        self, av_frame: av.VideoFrame, time: Fraction, orientation: Orientation, shape: tuple[int, int, int]
    ) -> None:
        if not _PLANAR_YUV_PATTERN.fullmatch(av_frame.format.name):
            is_deep_color = av_frame.format.components[0].bits > 8
            av_frame = av_frame.reformat(format="yuv444p16le" if is_deep_color else "yuv444p", threads=1)
        bit_depth = av_frame.format.components[0].bits
        self.time, self._orientation, self._shape = time, orientation, shape
        self.nbytes = sum(plane.buffer_size for plane in av_frame.planes)
        dtype = np.uint16 if bit_depth > 8 else np.uint8
        self._planes = [get_plane_view(plane, dtype) for plane in av_frame.planes[:3]]
        self._color_matrix = pixel_format.get_yuv_to_rgb_matrix(get_color_spec(av_frame), bit_depth)
        self._luma_gain = float(self._color_matrix[0, 0])
        self._luma_bias = float(self._color_matrix[0] @ [0, 2 ** (bit_depth - 1), 2 ** (bit_depth - 1), 1])

    def get_pixels(self) -> np.ndarray:
        return self._convert_planes(self._shape[1], self._shape[0])

    def get_lazy_pixels(self) -> LazyPixels | None:
        if self._orientation.apply(self._planes[0]).shape[:2] != self._shape[:2]:
            return None
        return LazyPixels(self._shape, self._planes[0].dtype, self._convert_window)

    def get_downscaled(self, width: int, height: int) -> np.ndarray:
        pixels = self._convert_planes(width, height)
        return pixels if pixels.dtype == np.uint8 else pixels.astype(np.float32)

    def get_thumbnail(self, width: int, height: int) -> np.ndarray:
        luma = resize_subsampled(self._planes[0], *self._orientation.transform_size(width, height))
        return np.ascontiguousarray(self._orientation.apply(luma)[..., 0] * self._luma_gain + self._luma_bias)

    def _convert_planes(self, width: int, height: int) -> np.ndarray:
        size = self._orientation.transform_size(width, height)
        if size == self._planes[0].shape[1::-1]:
            return self._convert_window((slice(0, height), slice(0, width)))
        return self._to_pixels(resize_area(plane, *size) for plane in self._planes)

    def _convert_window(self, window: Window) -> np.ndarray:
        upright_size = self._orientation.transform_size(*self._planes[0].shape[1::-1])
        stored_window = self._orientation.to_stored_window(window, *upright_size)
        return self._to_pixels(self._upsample_window(plane, stored_window) for plane in self._planes)

    def _to_pixels(self, stored_planes: Iterator[np.ndarray]) -> np.ndarray:
        """Convert Y, U and V of one size to upright gray or RGB."""
        luma = next(stored_planes)
        if self._shape[2] == 1:
            gray = cv2.addWeighted(luma, self._luma_gain, luma, 0, self._luma_bias)
            return np.ascontiguousarray(self._orientation.apply(gray.reshape(luma.shape)))
        # Orienting the planes before interleaving them is several times faster.
        planes = [np.ascontiguousarray(self._orientation.apply(plane)) for plane in (luma, *stored_planes)]
        yuv_image = cv2.merge(planes, np.empty((*planes[0].shape[:2], 3), luma.dtype))
        return cv2.transform(yuv_image, self._color_matrix, np.empty_like(yuv_image))

    def _upsample_window(self, plane: np.ndarray, window: Window) -> np.ndarray:
        """Return a `window` of `plane` at the luma's resolution, by nearest-neighbor upsampling by a power of two."""
        if plane.shape == self._planes[0].shape:
            return plane[window]
        ratios = np.divide(self._planes[0].shape[:2], plane.shape[:2])
        y_factor, x_factor = (1 << (math.ceil(ratio) - 1).bit_length() for ratio in ratios)
        (top, bottom), (left, right) = ((span.start, span.stop) for span in window)
        plane = plane[top // y_factor : math.ceil(bottom / y_factor), left // x_factor : math.ceil(right / x_factor)]
        rows, columns = plane.shape[:2]
        # Multiplying by 0x0101... replicates each sample within a wider integer, several times faster than cv2.resize.
        blocks = np.empty((rows, y_factor, columns), f"u{x_factor * plane.itemsize}")
        ones = np.ones(x_factor, plane.dtype).view(blocks.dtype)
        np.multiply(plane[:, None, :, 0], ones, out=blocks)
        upsampled = blocks.view(plane.dtype).reshape(rows * y_factor, -1, 1)[top % y_factor :, left % x_factor :]
        return upsampled[: bottom - top, : right - left]


def get_plane_view(plane: Any, dtype: type, channels: int = 1) -> np.ndarray:
    """Return a zero-copy (H, W, channels) view of the PyAV `plane`, which the view keeps alive."""
    return np.frombuffer(plane, dtype).reshape(plane.height, -1, channels)[:, : plane.width]
