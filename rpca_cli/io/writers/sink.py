"""The base class of frame writers, and the conversion of pixel values for video and image formats."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

import cv2
import numpy as np

from rpca_cli.io.frame import ArrayFrame, Frame
from rpca_cli.io.pixel_format import rescale_intensity
from rpca_cli.io.source import Source
from rpca_cli.io.writers.content_type import ContentType


class Sink(ABC):
    """One output. Any thread may prepare frames, and one thread writes them in order. A failed write raises OSError.

    Use it as a context manager: the output is finalized only if the block raises no exception. `path` is None for
    standard output.
    """

    def __init__(self, path: Path | None, content: ContentType, source: Source) -> None:
        self.path = path
        self._content = content
        self._source = source

    def prepare_pixels(self, pixels: np.ndarray, frame: Frame) -> Any:
        """Convert or encode (H, W, C) `pixels` as far as possible without other frames. With alpha, C is 2 or 4."""
        return pixels

    @abstractmethod
    def write_prepared(self, prepared: Any, frame: Frame) -> None:
        """Append a result of `prepare_pixels`, with the time and name of `frame`."""

    def write(self, pixels: np.ndarray, frame: Frame) -> None:
        """Prepare and append `pixels` on the calling thread."""
        self.write_prepared(self.prepare_pixels(pixels, frame), frame)

    def append_part(self, part_path: Path, times: Sequence[Fraction]) -> None:
        """Append the frames at `times` that a worker's sink wrote to `part_path`, which is a .npy file by default."""
        for pixels, time in zip(np.load(part_path, mmap_mode="r"), times, strict=True):
            self.write(image := np.atleast_3d(pixels), ArrayFrame(image, time))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, exc_type: type | None, *exc_info: object) -> None:
        try:
            if exc_type is None:
                self._finalize()
        finally:
            with suppress(OSError):  # Do not mask an earlier exception.
                self._release_resources()

    def _finalize(self) -> None:  # noqa: B027 (optional)
        """Flush buffered data and complete the headers."""

    def _release_resources(self) -> None:  # noqa: B027 (optional)
        """Close open files, whether or not the output is complete."""

    def _convert_pixels(self, pixels: np.ndarray, allow_16bit: bool = True) -> np.ndarray:
        """Return `pixels` as gray, RGB or RGBA, in uint16 if `allow_16bit` and the source is not uint8, else in uint8.

        If the dtype changes, the source's display range is mapped to the full range of the new dtype.
        """
        if pixels.shape[2] == 2:
            pixels = pixels[..., [0, 0, 0, 1]]
        source = self._source
        if self._content.is_mask:
            return pixels
        dtype: np.dtype = np.dtype(np.uint16 if allow_16bit and source.dtype != np.uint8 else np.uint8)
        low, high = 0.0, float(np.iinfo(dtype).max)
        if source.dtype != dtype:
            low, high = source.display_range
            if source.kind != "video" or (low, high) != (0, np.iinfo(source.dtype).max):
                source.add_warning(
                    f"{source.label}: {source.dtype} values from {low:g} to {high:g} were rescaled to"
                    f" {8 * dtype.itemsize} bits; use --format tif or --format npy to preserve them"
                )
        if self._content is ContentType.SIGNED:
            max_value = np.iinfo(dtype).max
            zero_offset = (high - low) * (max_value + 1) / (2 * max_value)  # Maps 0 to 128 or 32768.
            if source.dtype == np.uint8:  # One pass instead of seven.
                return np.atleast_3d(cv2.addWeighted(pixels, 1, pixels, 0, zero_offset, dtype=cv2.CV_8U))
            return rescale_intensity(np.nan_to_num(pixels), -zero_offset, high - low - zero_offset, dtype)
        image = rescale_intensity(pixels, low, high, dtype)
        if pixels.shape[2] == 4 and image is not pixels:
            max_alpha = 1.0 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
            image[..., 3] = rescale_intensity(pixels[..., 3], 0, max_alpha, dtype)
        if self._content is ContentType.ON_BLACK and low < 0:
            image[pixels == 0] = 0
        return image
