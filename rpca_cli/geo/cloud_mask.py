"""Cloud masks: options, decoding of class, bit-flag and probability layers, and dilation."""

from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np
from rasterio.windows import Window

from rpca_cli import defaults
from rpca_cli.choices import MASK_PRESETS
from rpca_cli.errors import UsageError
from rpca_cli.geo.grid import GeoGrid, get_window_slices, pad_window, read_resampled
from rpca_cli.geo.layer import BandLayer, PlaneSource, WindowReader
from rpca_cli.geo.products import MASK_CODINGS, UDM2_PRESET
from rpca_cli.options import check_choice, check_number

_CLEAR, _FILL, _CLOUD = np.float32(0), np.float32(1), np.float32(2)
_MAX_DILATION_PIXELS = 500  # Every block is padded by this radius, so it must stay close to the block size.


@dataclass(frozen=True)
class CloudMaskOptions:
    """The values of --mask-preset, --mask-threshold and --mask-dilate (in pixels)."""

    preset: str = defaults.MASK_PRESET
    threshold: float | None = None
    dilation_radius: int = defaults.MASK_DILATE

    def __post_init__(self) -> None:
        check_choice("mask_preset", self.preset, MASK_PRESETS)
        check_number("mask_threshold", self.threshold)
        check_number("mask_dilate", self.dilation_radius, allow_zero=True, integer=True)
        if self.dilation_radius > _MAX_DILATION_PIXELS:
            raise UsageError(f"--mask-dilate must be at most {_MAX_DILATION_PIXELS} pixels, not {self.dilation_radius}")


@dataclass(frozen=True)
class CloudMask:
    """The cloud mask of one scene, and the rules for decoding it."""

    layers: tuple[BandLayer, ...]  # All from one source. Only "nonzero" and "udm2" read more than the first.
    name: str
    preset: str | None  # None if the coding is unknown, which is decoded as "nonzero".
    options: CloudMaskOptions
    threshold: float | None = None  # In the mask's units, once `validate_masks` has rescaled it.

    @property
    def source(self) -> PlaneSource:
        return self.layers[0].source

    def read_mask(self, read: WindowReader, grid: GeoGrid, window: Window) -> np.ndarray:
        """Return a (height, width) bool array for `window` of `grid`: True for dilated cloud, shadow and fill.

        Pixels outside the mask's extent are not masked.
        """
        radius = self.options.dilation_radius
        padded_window = pad_window(window, radius)
        classes = read_resampled(partial(self._read_classes, read), self.source.grid, grid, padded_window)
        is_masked = classes > _CLEAR
        if radius and (classes == _CLOUD).any():
            non_cloud = (classes != _CLOUD).view(np.uint8)
            is_masked |= cv2.distanceTransform(non_cloud, cv2.DIST_L2, cv2.DIST_MASK_PRECISE) < radius + 1e-3
        return is_masked[get_window_slices(window, padded_window)]

    def _read_classes(self, read: WindowReader, window: Window) -> np.ndarray:
        planes = read([layer.plane_index for layer in self.layers], window).data
        values, encoding = planes[0], self.layers[0].encoding
        is_fill = np.isnan(values)
        if coding := MASK_CODINGS.get(self.preset or ""):
            codes = np.where(is_fill, 0, values).astype(np.int64)
            is_fill |= np.isin(codes, coding.fill_values)
            is_cloud = np.isin(codes, coding.cloud_classes) | (codes & coding.cloud_bits != 0)
        elif self.preset == UDM2_PRESET:
            is_cloud = ~(planes[:2] == 1).any(axis=0)  # Band 1 marks clear pixels, and band 2 snow.
            is_fill |= (planes[7:8] % 2 == 1).any(axis=0)  # Bit 0 of band 8 marks pixels that were not imaged.
        else:
            if encoding.nodata:  # A nodata tag of 0 is ignored, because 0 is the clear class.
                is_fill |= values == encoding.nodata
            if self.threshold is not None:
                is_flagged = values.astype(np.float32) >= np.float32(encoding.to_stored_units(np.array(self.threshold)))
            else:
                is_flagged = values != 0 if self.preset == "zero" else (planes != 0).any(axis=0)
            is_cloud = ~is_flagged if self.preset == "zero" else is_flagged
        return np.where(is_fill, _FILL, np.where(is_cloud, _CLOUD, _CLEAR))
