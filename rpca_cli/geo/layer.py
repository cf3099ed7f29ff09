"""Band layers: where one band of one date is stored, and its scale, offset and nodata encoding."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from rpca_cli.geo.grid import GeoGrid
from rpca_cli.io.pixel_format import saturate_cast

# Maps (plane indices, window) to stored values of shape (planes, height, width), masked by the file's mask band.
WindowReader = Callable[[Sequence[int], Window], np.ma.MaskedArray]


@dataclass(frozen=True, eq=False)
class PlaneSource(ABC):
    """Planes on one grid that are read together: the bands of a raster, or the dates of a cube variable."""

    path: Path  # Absolute, because workers may have a different working directory.
    relative_path: Path  # Relative to the common directory of the series.
    grid: GeoGrid
    dtype: str

    @abstractmethod
    def open_reader(self) -> AbstractContextManager[WindowReader]:
        """Open the source for windowed reads."""


@dataclass(frozen=True)
class BandEncoding:
    """The mapping from stored to physical values: value = (stored − zero_point) × scale + offset."""

    scale: float = 1.0
    offset: float = 0.0
    nodata: float | None = None  # From the file's metadata.
    fill_value: float | None = None  # From --nodata, or detected in the pixel sample.
    implied_nodata: tuple[float, ...] = ()  # Further missing values, such as the product's conventional fill.
    zero_point: float = 0.0  # The product's radiometric offset, which the file's tags do not declare.
    valid_range: tuple[float, float] = (-math.inf, math.inf)  # CF valid range. Stored values outside it are missing.

    @property
    def nodata_values(self) -> list[float]:
        return [value for value in (self.nodata, self.fill_value, *self.implied_nodata) if value is not None]

    def add_fill_value(self, fill_value: float) -> BandEncoding:
        """Return the encoding with stored `fill_value` as missing. The first one added is the output nodata."""
        if self.fill_value is None:
            return replace(self, fill_value=fill_value)
        return replace(self, implied_nodata=(*self.implied_nodata, fill_value))

    def get_nodata(self, dtype: str | np.dtype) -> float | None:
        """Return the first nodata value that `dtype` can represent, or None."""
        is_float = np.dtype(dtype).kind == "f"
        with np.errstate(over="ignore"):
            for value in self.nodata_values:
                if is_float or saturate_cast(np.array([value], float), dtype)[0] == value:
                    return value
        return None

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """Convert `stored` to float32 physical values, with NaN for missing data."""
        with np.errstate(over="ignore"):
            values = stored.astype(np.float32)
            for nodata in self.nodata_values:
                np.copyto(values, np.nan, where=stored == nodata)
        if self.valid_range != BandEncoding.valid_range:
            np.copyto(values, np.nan, where=self._is_out_of_range(stored))
        if (self.scale, self.offset, self.zero_point) != (1, 0, 0):
            values[:] = (values - np.float64(self.zero_point)) * self.scale + self.offset
        return values

    def to_stored_units(self, values: np.ndarray) -> np.ndarray:
        """Invert the scale and offset of physical `values`, without rounding or clipping."""
        return (values - np.float64(self.offset)) / self.scale + self.zero_point

    def encode(self, values: np.ndarray, dtype: str | np.dtype) -> np.ndarray:
        """Convert physical `values` to stored values of `dtype`. An integer equal to nodata is shifted by 1."""
        stored = saturate_cast(np.clip(self.to_stored_units(values), *self.valid_range), dtype)
        if stored.dtype.kind != "f":
            for nodata in self.nodata_values:
                if (is_nodata := stored == nodata).any():
                    stored[is_nodata] = nodata - 1 if nodata == np.iinfo(stored.dtype).max else nodata + 1
        if (output_nodata := self.get_nodata(dtype)) is not None:
            stored[np.isnan(values)] = output_nodata
        return stored

    def update_stored(self, stored: np.ndarray, values: np.ndarray, changed_mask: np.ndarray) -> None:
        """Encode `values` into `stored` in place where `changed_mask` is set. Other pixels stay bit-identical."""
        old_stored = stored[changed_mask]
        new_values = values[changed_mask]
        is_unchanged = self.decode(old_stored) == new_values
        is_unchanged |= np.isnan(new_values) & self._is_out_of_range(old_stored)  # Keep flags such as "sea".
        if stored.dtype.kind == "f":
            is_unchanged |= np.isnan(old_stored) & np.isnan(new_values)
        elif self.get_nodata(stored.dtype) is None:
            is_unchanged |= np.isnan(new_values)
        stored[changed_mask] = np.where(is_unchanged, old_stored, self.encode(new_values, stored.dtype))

    def _is_out_of_range(self, stored: np.ndarray) -> np.ndarray:
        low, high = self.valid_range
        return (stored < low) | (stored > high)


@dataclass(frozen=True)
class BandLayer:
    """One band of one date."""

    source: PlaneSource
    plane_index: int  # Index within `source`: a 1-based raster band, or a 0-based time step of a cube.
    label: str  # Band name or number.
    encoding: BandEncoding
    is_ancillary: bool = False  # A mask, angle or other non-image layer.
    band_index: int = 0  # Index among the bands of the series.
