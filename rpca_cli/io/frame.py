"""Frames of a source, and the metadata that outlives their pixels."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import cv2
import numpy as np

from rpca_cli.io.geometry import Window, resize_area, resize_subsampled
from rpca_cli.io.pixel_format import saturate_cast, to_gray


class FrameMetadata:
    """The timing and name of a frame."""

    time: Fraction  # Presentation time in seconds.
    name: str | None = None  # Stem of the image file that the frame came from.
    pts: int | None = None  # The container's presentation timestamp, for seeking.

    def __init__(self, time: Fraction, name: str | None = None, pts: int | None = None) -> None:
        self.time, self.name, self.pts = time, name, pts

    def copy_metadata(self) -> FrameMetadata:
        """Return a copy that holds no reference to pixels."""
        return FrameMetadata(self.time, self.name, self.pts)


@dataclass(frozen=True)
class LazyPixels:
    """An (H, W, C) image of which only the windows that are indexed are computed."""

    shape: tuple[int, int, int]
    dtype: np.dtype
    compute_window: Callable[[Window], np.ndarray]

    def __getitem__(self, window: Window) -> np.ndarray:
        return self.compute_window(window)


class Frame(FrameMetadata, ABC):
    """An image that is converted on demand. It may be retained, and read from several threads.

    The returned arrays may be internal buffers, so callers must not modify them.
    """

    nbytes: int  # Memory held while the frame is retained.

    @abstractmethod
    def get_pixels(self) -> np.ndarray:
        """Return the upright (H, W, C) gray or RGB image, C-contiguous, in the input's dtype.

        A missing pixel is NaN, or 0 in an integer dtype.
        """

    def get_pixels_with_nan(self) -> np.ndarray:
        """Return `get_pixels()`, but as floats with NaN if the dtype is an integer and pixels are missing."""
        return self.get_pixels()

    def get_lazy_pixels(self) -> LazyPixels | None:
        """Return `get_pixels()` as a lazy image, or None if a window costs as much as the whole."""
        return None

    @abstractmethod
    def get_downscaled(self, width: int, height: int) -> np.ndarray:
        """Return the area-averaged (height, width, C) image in the input's units.

        It is uint8 for uint8 input without missing pixels, and otherwise float32, in which NaN is missing.
        """

    @abstractmethod
    def get_thumbnail(self, width: int, height: int) -> np.ndarray:
        """Return a fast (height, width) float32 gray approximation in the input's units, without NaN."""


class ArrayFrame(Frame):
    """A frame backed by an (H, W, C) array."""

    def __init__(self, pixels: np.ndarray, time: Fraction, name: str | None = None) -> None:
        super().__init__(time, name)
        self._pixels = np.ascontiguousarray(pixels)
        self.nbytes = pixels.nbytes

    def get_pixels(self) -> np.ndarray:
        return self._pixels

    def get_downscaled(self, width: int, height: int) -> np.ndarray:
        pixels = self._pixels
        return resize_area(pixels if pixels.dtype == np.uint8 else pixels.astype(np.float32, copy=False), width, height)

    def get_thumbnail(self, width: int, height: int) -> np.ndarray:
        subsampled = resize_subsampled(self._pixels, width, height)
        gray = (to_gray(subsampled) if subsampled.shape[2] == 3 else subsampled)[..., 0]
        nan_mask = np.isnan(gray)
        if nan_mask.any():
            gray[nan_mask] = 0 if nan_mask.all() else gray[~nan_mask].mean()
        return gray


class MaskedFrame(ArrayFrame):
    """A frame of the integer `dtype` with missing pixels, which are NaN in the float `pixels`."""

    def __init__(self, pixels: np.ndarray, dtype: np.dtype, time: Fraction, name: str | None = None) -> None:
        super().__init__(np.rint(pixels), time, name)
        self._dtype = dtype

    def get_pixels(self) -> np.ndarray:
        return saturate_cast(self._pixels, self._dtype)

    def get_pixels_with_nan(self) -> np.ndarray:
        return self._pixels


class DownscaledFrame(Frame):
    """A frame that retains only a copy at `size`. `get_pixels` upscales that copy, for previews."""

    def __init__(self, frame: Frame, size: tuple[int, int], full_size: tuple[int, int], dtype: np.dtype) -> None:
        super().__init__(frame.time, frame.name, frame.pts)
        self._downscaled = ArrayFrame(frame.get_downscaled(*size), frame.time)
        self._full_size, self._dtype = full_size, dtype
        self.nbytes = self._downscaled.nbytes

    def get_pixels(self) -> np.ndarray:
        return saturate_cast(np.atleast_3d(cv2.resize(self._downscaled.get_pixels(), self._full_size)), self._dtype)

    def get_downscaled(self, width: int, height: int) -> np.ndarray:
        return self._downscaled.get_downscaled(width, height)

    def get_thumbnail(self, width: int, height: int) -> np.ndarray:
        return self._downscaled.get_thumbnail(width, height)


class ReloadableFrame(DownscaledFrame):
    """A downscaled frame whose `get_pixels` reads the full image again with `reload_frame`."""

    def __init__(self, frame: Frame, size: tuple[int, int], reload_frame: Callable[[], Frame]) -> None:
        pixels = frame.get_pixels()
        super().__init__(frame, size, (pixels.shape[1], pixels.shape[0]), pixels.dtype)
        self._reload_frame = reload_frame

    def get_pixels(self) -> np.ndarray:
        return self._reload_frame().get_pixels()

    def get_pixels_with_nan(self) -> np.ndarray:
        return self._reload_frame().get_pixels_with_nan()
