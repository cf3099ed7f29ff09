"""Raster grid geometry: alignment checks, window arithmetic, and reads across aligned grids."""

import math
import shlex
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from rasterio import warp
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.transform import Affine, array_bounds
from rasterio.windows import Window, intersect

_TOLERANCE_PIXELS = 0.01  # Maximum misalignment anywhere in a scene.
_DENSIFY_POINTS = 21  # Points per side when projecting an extent, since reprojection curves its edges.


@dataclass(frozen=True)
class GeoGrid:
    """The CRS, geotransform and size in pixels of a raster."""

    crs: CRS | None
    transform: Affine
    width: int
    height: int

    @property
    def is_georeferenced(self) -> bool:
        """Whether the grid has a geotransform other than the identity."""
        return not self.transform.is_identity

    @property
    def full_window(self) -> Window:
        return Window(0, 0, self.width, self.height)

    def get_scale_factor(self, finer_grid: GeoGrid) -> int:
        """Return the pixel size as a multiple of that of `finer_grid`, rounded to an integer of at least 1."""
        return max(1, round(math.sqrt(abs(self.transform.determinant / finer_grid.transform.determinant))))

    def scale_pixels(self, factor: float) -> GeoGrid:
        """Return a grid over the same extent with the pixel size multiplied by `factor`."""
        size = (math.ceil(round(side / factor, 6)) for side in (self.width, self.height))
        a, b, c, d, e, f = self.transform[:6]
        return GeoGrid(self.crs, Affine(a * factor, b * factor, c, d * factor, e * factor, f), *size)

    def crop_to_window(self, window: Window) -> GeoGrid:
        """Return the grid of `window`, which may extend beyond this grid."""
        a, b, c, d, e, f = self.transform[:6]
        left, top, width, height = window.flatten()
        return GeoGrid(self.crs, Affine(a, b, c + a * left + b * top, d, e, f + d * left + e * top), width, height)

    def to_window(self, other: GeoGrid) -> Window:
        """Return the window of the aligned grid `other` that encloses this grid. It is not clipped to `other`."""
        corners = np.round(self._project_corners(other), 1)
        left, top = (math.floor(edge) for edge in corners[:, 0])
        return Window(left, top, math.ceil(corners[0, 1]) - left, math.ceil(corners[1, 2]) - top)

    def describe_mismatch(self, other: GeoGrid, factor: int = 1) -> str | None:
        """Return why each pixel does not coincide with `factor` x `factor` pixels of `other`, or None if it does."""
        if self.crs != other.crs:
            return f"its CRS is {_format_crs_name(self.crs)}, not {_format_crs_name(other.crs)}"
        actual, expected = self.transform, other.scale_pixels(factor).transform
        corners = self._project_corners(other)
        size_error = corners[:, 1:] - corners[:, :1] - factor * np.diag([self.width, self.height])
        if np.abs(size_error).max() > 2 * _TOLERANCE_PIXELS * factor:
            return f"its pixels are {actual.a:.12g} by {actual.e:.12g}, not {expected.a:.12g} by {expected.e:.12g}"
        if (shift := np.abs(corners[:, 0] - np.rint(corners[:, 0])).max()) > _TOLERANCE_PIXELS * factor:
            return f"its origin is {actual.c:.12g}, {actual.f:.12g}, which is misaligned by {shift:.2g} pixels"
        if not (self.is_georeferenced or other.is_georeferenced) and self.full_window != other.full_window:
            return f"its size is {self.width}x{self.height}, not {other.width}x{other.height}"
        return None

    def fit_to_extent(self, other: GeoGrid) -> GeoGrid:
        """Return a grid aligned with this one that encloses `other`, which may have a different CRS.

        Return this grid unchanged if `other` cannot be reprojected or does not overlap it.
        """
        if not (self.crs and other.crs) and self.crs != other.crs:
            return self
        fractions = np.linspace(0, 1, _DENSIFY_POINTS)
        columns, rows = np.meshgrid(fractions * other.width, fractions * other.height)
        points = np.stack([columns.ravel(), rows.ravel(), np.ones(columns.size)])
        map_coords = np.reshape(other.transform[:], (3, 3)) @ points
        if self.crs != other.crs:
            try:
                map_coords[:2] = warp.transform(other.crs, self.crs, *map_coords[:2])
            except CPLE_BaseError:
                return self
        pixel_coords = np.linalg.solve(np.reshape(self.transform[:], (3, 3)), map_coords)[:2]
        if not np.isfinite(pixel_coords).all():
            return self
        left, top = np.floor(pixel_coords.min(axis=1) + _TOLERANCE_PIXELS).astype(int).tolist()
        right, bottom = np.ceil(pixel_coords.max(axis=1) - _TOLERANCE_PIXELS).astype(int).tolist()
        window = Window(left, top, max(right - left, 1), max(bottom - top, 1))
        return self.crop_to_window(window) if intersect(window, self.full_window) else self

    def format_warp_options(self) -> str:
        """Return the gdalwarp options that produce this grid."""
        bounds = " ".join(f"{edge:.12g}" for edge in array_bounds(self.height, self.width, self.transform))
        crs = f"-t_srs {shlex.quote(_format_crs_definition(self.crs))} " if self.crs else ""
        return f"{crs}-te {bounds} -ts {self.width} {self.height}"

    def _project_corners(self, other: GeoGrid) -> np.ndarray:
        """Return the top-left, top-right and bottom-left corners in pixels of `other`, as (2, 3) columns and rows."""
        corners = np.array([[0, self.width, 0], [0, 0, self.height], [1, 1, 1]])
        source_matrix, target_matrix = (np.reshape(grid.transform[:], (3, 3)) for grid in (self, other))
        return np.linalg.solve(target_matrix, source_matrix @ corners)[:2]


def read_resampled(
    read: Callable[[Window], np.ndarray], source_grid: GeoGrid, grid: GeoGrid, window: Window
) -> np.ndarray:
    """Read `window` of `grid` from float planes on `source_grid`, with NaN outside the source's extent.

    `read` takes a window of `source_grid`. Coarser pixels are upsampled by repetition. Finer pixels are downsampled by
    their maximum, which is conservative for masks.
    """
    if (factor := grid.get_scale_factor(source_grid)) > 1:
        fine_window = Window(*(factor * side for side in window.flatten()))
        values = read_resampled(read, source_grid, grid.scale_pixels(1 / factor), fine_window)
        return np.fmax.reduce(view_as_blocks(values, factor), axis=(-3, -1))
    factor, extent = source_grid.get_scale_factor(grid), source_grid.to_window(grid)
    window = Window(window.col_off - extent.col_off, window.row_off - extent.row_off, window.width, window.height)
    if factor == 1:
        return _read_boundless(read, source_grid, window)
    rows, columns = (np.arange(*span) // factor for span in window.toranges())
    source_bounds = (int(columns[0]), int(rows[0]), int(columns[-1] - columns[0]) + 1, int(rows[-1] - rows[0]) + 1)
    return _read_boundless(read, source_grid, Window(*source_bounds))[..., rows - rows[0], :][..., columns - columns[0]]


def intersect_windows(first: Window, second: Window) -> Window | None:
    return first.intersection(second) if intersect(first, second) else None


def pad_window(window: Window, margin: int) -> Window:
    left, top, width, height = window.flatten()
    return Window(left - margin, top - margin, width + 2 * margin, height + 2 * margin)


def get_window_slices(inner: Window, outer: Window) -> tuple:
    """Return the index expression that selects `inner` from an array that covers `outer`."""
    top, left = inner.row_off - outer.row_off, inner.col_off - outer.col_off
    return ..., slice(top, top + inner.height), slice(left, left + inner.width)


def view_as_blocks(values: np.ndarray, factor: int) -> np.ndarray:
    """Reshape (..., height, width) `values` to (..., rows, factor, columns, factor)."""
    *leading_shape, height, width = values.shape
    return values.reshape(*leading_shape, height // factor, factor, width // factor, factor)


def _get_exact_epsg(crs: CRS) -> str | None:
    """Return "EPSG:<code>" if it is exactly `crs`, else None. `CRS.to_epsg` also returns approximate matches."""
    code = crs.to_epsg()
    return f"EPSG:{code}" if code and CRS.from_epsg(code) == crs else None


def _format_crs_name(crs: CRS | None) -> str:
    return "unset" if not crs else _get_exact_epsg(crs) or repr(crs.to_proj4())


def _format_crs_definition(crs: CRS) -> str:
    """Return the first of the EPSG code, PROJ string and WKT that GDAL parses back to exactly `crs`."""
    definition = _get_exact_epsg(crs) or crs.to_proj4()
    return definition if definition and CRS.from_user_input(definition) == crs else crs.to_wkt()


def _read_boundless(read: Callable[[Window], np.ndarray], grid: GeoGrid, window: Window) -> np.ndarray:
    """Read `window`, filling the part outside `grid` with NaN."""
    intersection = intersect_windows(window, grid.full_window)
    values = read(intersection or Window(0, 0, 1, 1))
    if intersection == window:
        return values
    result = np.full((*values.shape[:-2], window.height, window.width), np.nan, np.float32)
    if intersection:
        result[get_window_slices(intersection, window)] = values
    return result
