"""Identification of the time, y and x dimensions of an xarray Dataset, and its dates, CRS and geotransform."""

import calendar
import math
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.transform import Affine

from rpca_cli.errors import InputError
from rpca_cli.geo.dates import parse_date
from rpca_cli.geo.grid import GeoGrid

if TYPE_CHECKING:
    from xarray import Dataset, Variable

_CRS_ATTRIBUTES = ("crs_wkt", "spatial_ref", "crs", "epsg_code", "proj4", "proj4text", "proj4_params")
_TOLERANCE_PIXELS = 0.1  # Maximum coordinate error, which allows for float32 rounding.

# Matched against a dimension's name, and against its CF attributes `axis` and `standard_name`.
TIME_PATTERN = r"t|.*time.*|dates?|days?|doy|months?|years?"
_LATITUDE_PATTERN, _LONGITUDE_PATTERN = r"lat(itude)?", r"lon(g|gitude)?"
_Y_PATTERN = rf"{_LATITUDE_PATTERN}|y|ydim|northing|rows?|projection_y_(angular_)?coordinate"
_X_PATTERN = rf"{_LONGITUDE_PATTERN}|x|xdim|easting|col(umn)?s?|projection_x_(angular_)?coordinate"
SPATIAL_PATTERN = f"{_Y_PATTERN}|{_X_PATTERN}"
_BAND_PATTERN = r"bands?|channels?|variable|wavelength"


@dataclass(frozen=True)
class CubeAxes:
    """The names of a cube's time, y and x dimensions."""

    time: Hashable | None  # None in a single-date file.
    y: Hashable
    x: Hashable

    @classmethod
    def from_dataset(cls, cube: Dataset, label: object) -> CubeAxes:
        """Identify the axes by coordinates and names, else by position: time first, y and x last.

        `label` identifies `cube` in error messages.
        """
        arrays = [array for array in cube.data_vars.values() if array.ndim > 1 and array.dtype.kind in "biuf"]
        if not arrays:
            raise InputError(f"{label}: has no variable over y and x in its root group; pass a cube of images")
        free_dims = list(max(arrays, key=lambda array: (array.ndim > 2, array.size)).dims)

        def pop_dim(candidates: list[Hashable]) -> Hashable | None:
            return free_dims.pop(free_dims.index(candidates[0])) if candidates else None

        def filter_dims(pattern: str) -> list[Hashable]:
            return [dim for dim in free_dims if _matches_cube_dim(cube, dim, pattern)]

        y, x = pop_dim(filter_dims(_Y_PATTERN)), pop_dim(filter_dims(_X_PATTERN))
        time = pop_dim([dim for dim in free_dims if _read_coordinate_dates(cube, dim)] or filter_dims(TIME_PATTERN))
        free_dims = [dim for dim in free_dims if not _matches_cube_dim(cube, dim, _BAND_PATTERN)]
        x = pop_dim(free_dims[-1:]) if x is None else x
        y = pop_dim(free_dims[-1:]) if y is None else y
        if y is None or x is None:
            raise InputError(f"{label}: has no y and x dimensions in addition to {time}; pass a cube of images")
        return cls(pop_dim(free_dims[:1]) if time is None else time, y, x)

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return (self.y, self.x) if self.time is None else (self.time, self.y, self.x)

    def read_dates(self, cube: Dataset, label: object) -> list[datetime] | None:
        """Return the date of each time step, or None if `cube` has no dates."""
        dates = _read_coordinate_dates(cube, self.time)
        if dates and None in dates:
            raise InputError(f"{label}: step {dates.index(None)} of {self.time} has no date; drop or correct it")
        return [value for value in dates if value] or None

    def read_time_steps(self, cube: Dataset) -> list[float]:
        """Return the values of a numeric time coordinate (timedeltas in days), else the indices along it."""
        values = cube[self.time].to_numpy()
        if values.dtype.kind == "m":
            values = values / np.timedelta64(1, "D")
        is_numeric = values.dtype.kind in "iuf" and np.isfinite(values).all()
        return (values if is_numeric else np.arange(len(values))).astype(float).tolist()

    def read_grid(self, cube: Dataset) -> GeoGrid:
        """Return the grid of `cube`. It is not georeferenced if the x or y coordinate is absent or non-uniform."""
        x, y = _compute_spacing(cube, self.x), _compute_spacing(cube, self.y)
        size = cube.sizes[self.x], cube.sizes[self.y]
        if x is None or y is None:
            return GeoGrid(None, Affine.identity(), *size)
        has_latitude = _matches_cube_dim(cube, self.y, _LATITUDE_PATTERN)
        is_geographic = has_latitude and _matches_cube_dim(cube, self.x, _LONGITUDE_PATTERN)
        crs = _read_crs(cube) or (CRS.from_epsg(4326) if is_geographic else None)
        unit_scale = _compute_unit_scale(str(cube[self.x].attrs.get("units")).lower(), crs) if crs else 1
        transform = _compute_geotransform(cube, x, y)
        return GeoGrid(crs, Affine(*(unit_scale * value for value in transform[:6])), *size)


def load_coordinate(variable: Variable) -> np.ndarray:
    """Return the values of a coordinate. A Dask array is computed in this process, not on a cluster."""
    return (variable if variable.chunks is None else variable.compute(scheduler="synchronous")).to_numpy()


def matches_dimension(dim: Hashable, attrs: Mapping[Any, Any], pattern: str) -> bool:
    """Return whether `pattern` matches the name `dim`, or the CF `axis` or `standard_name` in `attrs`."""
    names = (dim, attrs.get("axis"), attrs.get("standard_name"))
    return any(re.fullmatch(pattern, str(name), re.I) for name in names)


def _matches_cube_dim(cube: Dataset, dim: Hashable, pattern: str) -> bool:
    return matches_dimension(dim, cube.variables[dim].attrs if dim in cube.variables else {}, pattern)


def _read_coordinate_dates(cube: Dataset, dim: Hashable | None) -> list[datetime | None]:
    """Return the dates along `dim`, preferring its index coordinate. For None, return the scalar date."""
    names = [name for name, variable in cube.variables.items() if variable.dims == (() if dim is None else (dim,))]
    is_time = {name: _matches_cube_dim(cube, name, TIME_PATTERN) for name in names}
    for name in sorted(names, key=lambda name: (name != dim, not is_time[name])):
        variable = cube.variables[name]
        if name == dim or variable.dtype.kind == "M" or is_time[name]:
            dates = [_to_datetime(value) for value in np.atleast_1d(load_coordinate(variable))]
            if any(dates) and (variable.dtype.kind == "M" or all(dates)):
                return dates
    return []


def _to_datetime(value: Any) -> datetime | None:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, datetime):
        return (value.astimezone(UTC) if value.tzinfo else value).replace(tzinfo=None)
    if isinstance(value, date) or hasattr(value, "calendar"):  # A cftime calendar may have February 30.
        day = min(value.day, calendar.monthrange(value.year, value.month)[1])
        return datetime(value.year, value.month, day, getattr(value, "hour", 0), getattr(value, "minute", 0))
    if isinstance(value, np.integer):
        return parse_date(str(value)) if len(str(value)) == len("20210301") else None
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return parse_date(value) if isinstance(value, str) else None


class _AxisSpacing(NamedTuple):
    """The first value and the step of a uniformly spaced coordinate."""

    origin: float
    step: float


def _compute_spacing(cube: Dataset, dim: Hashable) -> _AxisSpacing | None:
    if dim not in cube.coords or cube[dim].dtype.kind not in "iuf" or cube.sizes[dim] < 2:
        return None
    values = cube[dim].to_numpy().astype(float)
    step = (values[-1] - values[0]) / (len(values) - 1)
    max_error = np.abs(values - np.linspace(values[0], values[-1], len(values))).max()
    return _AxisSpacing(float(values[0]), float(step)) if max_error < _TOLERANCE_PIXELS * abs(step) else None


def _compute_unit_scale(units: str, crs: CRS) -> float:
    """Return the factor that converts coordinates in `units` to the units of `crs`.

    CF stores geostationary coordinates as scanning angles, which PROJ multiplies by the satellite's height.
    """
    if (angle := re.fullmatch(r"(micro)?rad(ians?)?", units)) and (projection := crs.to_dict()).get("proj") == "geos":
        return projection["h"] * (1e-6 if angle[1] else 1) / crs.linear_units_factor[1]
    return 1000 if re.fullmatch(r"km|kilomet(er|re)s?", units) and crs.linear_units in ("metre", "meter") else 1


def _compute_geotransform(cube: Dataset, x: _AxisSpacing, y: _AxisSpacing) -> Affine:
    """Return the geotransform of the coordinates `x` and `y`.

    Coordinates are pixel centers, unless a `transform` attribute shows that they are corners, as in stackstac.
    """
    center_x, center_y = x.origin, y.origin
    if transform := _read_transform_attribute(cube):
        center_x += transform.a / 2 if _is_edge_aligned(x, _AxisSpacing(transform.c, transform.a)) else 0
        center_y += transform.e / 2 if _is_edge_aligned(y, _AxisSpacing(transform.f, transform.e)) else 0
    return Affine(x.step, 0, center_x - x.step / 2, 0, y.step, center_y - y.step / 2)


def _read_transform_attribute(cube: Dataset) -> Affine | None:
    for attrs in _collect_attributes(cube):
        attribute = attrs.get("transform", ())
        coefficients = np.ravel(attribute[:6] if isinstance(attribute, Affine) else attribute)
        if len(coefficients) in (6, 9) and coefficients.dtype.kind in "iuf":
            return Affine(*coefficients[:6].tolist())
    return None


def _is_edge_aligned(coordinate: _AxisSpacing, grid_spacing: _AxisSpacing) -> bool:
    """Return whether `coordinate` lies on the pixel edges of `grid_spacing`.

    The cube may have been cropped or flipped since its transform was written. After resampling, the transform is stale.
    """
    if not math.isclose(abs(coordinate.step), abs(grid_spacing.step), rel_tol=1e-3):
        return False
    offset_pixels = (coordinate.origin - grid_spacing.origin) / grid_spacing.step
    return bool(abs(offset_pixels - np.rint(offset_pixels)) < _TOLERANCE_PIXELS)


def _read_crs(cube: Dataset) -> CRS | None:
    """Return the CRS from a text attribute (stackstac, rioxarray), a CF grid mapping or an `epsg` variable."""
    for key in _CRS_ATTRIBUTES:
        for attrs in _collect_attributes(cube):
            if crs := _parse_crs(str(attrs.get(key, ""))):
                return crs
    grid_mapping = next((attrs for attrs in _collect_attributes(cube) if "grid_mapping_name" in attrs), None)
    if grid_mapping is not None:
        return _parse_grid_mapping(grid_mapping)
    epsg = cube.variables.get("epsg")  # A stackstac coordinate, which survives operations that drop attributes.
    return _parse_crs(f"epsg:{epsg.to_numpy()}") if epsg is not None and epsg.ndim == 0 else None


def _collect_attributes(cube: Dataset) -> list[Mapping[Any, Any]]:
    return [*(variable.attrs for variable in cube.variables.values()), cube.attrs]


def _parse_crs(text: str) -> CRS | None:
    """Parse an EPSG code, PROJ string or WKT. `CRS.from_user_input` is avoided because it opens files and URLs."""
    with suppress(CRSError):
        if re.fullmatch(r"epsg:\d+", text, re.I):
            return CRS.from_epsg(int(text[5:]))
        if text:
            return CRS.from_proj4(text) if text.startswith("+") else CRS.from_wkt(text)
    return None


def _parse_grid_mapping(grid_mapping: Mapping[Any, Any]) -> CRS | None:
    try:
        import pyproj
    except ImportError:  # xarray can be installed without the `cubes` extra.
        return None
    parameters = {key: value for key, value in grid_mapping.items() if key not in _CRS_ATTRIBUTES}
    with suppress(pyproj.exceptions.CRSError, CRSError, KeyError, TypeError, ValueError):
        return CRS.from_wkt(pyproj.CRS.from_cf(parameters).to_wkt())
    return None
