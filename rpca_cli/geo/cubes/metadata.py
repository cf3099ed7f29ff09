"""Cube metadata: size limits, CF and Open Data Cube encodings, and conversion of variables to scenes.

A variable over time, y and x is one band, or several if it has an additional dimension.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.geo.cubes.coordinates import SPATIAL_PATTERN, TIME_PATTERN, CubeAxes, load_coordinate, matches_dimension
from rpca_cli.geo.layer import BandEncoding, BandLayer, PlaneSource
from rpca_cli.geo.products import (
    SENTINEL_2,
    get_baseline_zero_points,
    identify_product,
    is_ancillary,
    parse_zero_points,
)
from rpca_cli.geo.series import MAX_LAYERS, GeoScene
from rpca_cli.io.validation import check_size

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_FLAG_ATTRIBUTES = {"flag_values", "flag_masks", "flag_meanings", "flags_definition"}
_CLASS_CODE_RANGE = (0, 100)  # Class layers have a code in this range. Flags within measured data do not.

_ITEM_ID_PROPERTIES = ("id", "s2:product_uri")  # STAC properties, which stackstac keeps as coordinates.
_BASELINE_PROPERTIES = ("s2:processing_baseline", "sentinel:processing_baseline")
_OFFSET_APPLIED_PROPERTIES = ("earthsearch:boa_offset_applied",)
_TRUE_STRINGS = ("true", "1", "1.0")


@dataclass(frozen=True)
class ArrayHeader:
    """The dimension sizes and attributes of an array in a cube file."""

    sizes: Mapping[Hashable, int]
    attrs: Mapping[str, Any]


@dataclass(frozen=True)
class CubeBand:
    """The location of a band within a cube."""

    variable: Hashable
    selection: Mapping[Hashable, int]  # Indices along the dimensions other than time, y and x.
    dtype: str


def check_cube_size(label: object, arrays: Mapping[str, ArrayHeader]) -> None:
    """Raise InputError if the largest of `arrays` exceeds the date or pixel limit.

    This check needs only the header. xarray loads every coordinate when it opens a cube, and a small file can declare
    millions of dates.
    """
    images = [array for array in arrays.values() if len(array.sizes) > 1]
    if not images:
        return
    sizes = max(images, key=lambda array: (len(array.sizes) > 2, math.prod(array.sizes.values()))).sizes

    def rank_spatial_dim(dim: Hashable) -> tuple[bool, bool, bool, int]:
        """Rank `dim` as spatial by its name, then by being too long for time, then by being short."""
        attrs = arrays[str(dim)].attrs if str(dim) in arrays else {}
        is_time = matches_dimension(dim, attrs, TIME_PATTERN) or " since " in str(attrs.get("units"))
        return matches_dimension(dim, attrs, SPATIAL_PATTERN), not is_time, sizes[dim] > MAX_LAYERS, -sizes[dim]

    ranked_dims = sorted(sizes, key=rank_spatial_dim, reverse=True)
    for dim in ranked_dims[2:]:
        _check_date_count(label, sizes[dim])
    height, width = (size for dim, size in sizes.items() if dim in ranked_dims[:2])
    if height and width:  # `build_cube_scenes` reports empty cubes.
        check_size(label, width, height)


def _check_date_count(label: object, date_count: int) -> None:
    if date_count > MAX_LAYERS:
        raise InputError(f"{label}: {date_count:,} dates are over the limit of {MAX_LAYERS} layers; select fewer dates")


def build_cube_scenes(
    cube: Dataset,
    axes: CubeAxes,
    label: object,
    create_source: Callable[[CubeBand], PlaneSource],
    default_date: datetime | None = None,
) -> list[GeoScene]:
    """Return one scene per time step of `cube`.

    `create_source` builds the reader of a band. `default_date` applies to a single-date cube with no date coordinate.
    `label` identifies the cube in error messages.
    """
    if axes.time is not None:
        _check_date_count(label, cube.sizes[axes.time])
    bands = [
        (create_source(band), name, _read_cf_encoding(array, band.dtype), _is_ancillary_variable(cube, name, array))
        for array in cube.data_vars.values()
        if set(axes.dims) <= set(array.dims) and array.dtype.kind in "biuf"
        for name, band in _iter_bands(array, axes, label)
    ]
    steps: list[Any] = [None] if axes.time is None else axes.read_time_steps(cube)
    if not steps or not cube.sizes[axes.y] or not cube.sizes[axes.x]:
        raise InputError(f"{label}: is empty; check the selection of its dates and area")
    dates: list[Any] = axes.read_dates(cube, label) or [default_date if len(steps) == 1 else None] * len(steps)
    item_ids = _read_stac_properties(cube, _ITEM_ID_PROPERTIES, axes.time, len(steps))
    baselines = _read_stac_properties(cube, _BASELINE_PROPERTIES, axes.time, len(steps))
    offset_flags = _read_stac_properties(cube, _OFFSET_APPLIED_PROPERTIES, axes.time, len(steps))
    scenes = []
    for index, (scene_date, step) in enumerate(zip(dates, steps, strict=True)):
        ids, baseline = item_ids[index], baselines[index]
        product = identify_product(ids) or (SENTINEL_2 if baseline else None)
        zero_points = get_baseline_zero_points(baseline[0]) if baseline else parse_zero_points(ids)
        if product is not SENTINEL_2 or any(text.lower() in _TRUE_STRINGS for text in offset_flags[index]):
            zero_points = {}
        layers = tuple(BandLayer(source, index, *layer_fields) for source, *layer_fields in bands)  # type: ignore[arg-type]
        scenes.append(GeoScene(layers, scene_date, step, product, zero_points))
    return scenes


def _iter_bands(array: DataArray, axes: CubeAxes, label: object) -> Iterator[tuple[str, CubeBand]]:
    """Yield the name and location of each band in `array`."""
    extra_dims = [dim for dim in array.dims if dim not in axes.dims]
    nonsingleton_dims = [dim for dim in extra_dims if array.sizes[dim] > 1]
    if len(nonsingleton_dims) > 1:
        names = f"{nonsingleton_dims[0]} and {nonsingleton_dims[1]}"
        raise InputError(f"{label}: {array.name} has both {names} besides time, y and x; select along one of them")
    # NetCDF 3 has no unsigned types, and marks unsigned data with this attribute.
    is_unsigned = array.dtype.kind == "i" and str(array.attrs.get("_Unsigned")).lower() == "true"
    dtype = "u" * is_unsigned + array.dtype.name
    base_selection = dict.fromkeys(extra_dims, 0)
    labeled_dims = [dim for dim in extra_dims if array[dim].dtype.kind in "USOT"]
    if not nonsingleton_dims and not labeled_dims:
        yield str(array.name), CubeBand(array.name, base_selection, dtype)
        return
    dim = (nonsingleton_dims or labeled_dims)[0]
    labels = array[dim].to_numpy().tolist() if dim in array.coords else range(1, array.sizes[dim] + 1)
    for index, value in enumerate(labels):
        name = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        yield name, CubeBand(array.name, base_selection | {dim: index}, dtype)


def _is_ancillary_variable(cube: Dataset, name: str, array: DataArray) -> bool:
    """Return whether the band `name` of `array` is ancillary by its name, type, flags or CF `ancillary_variables`."""
    other_variables = (variable for key, variable in cube.variables.items() if key != array.name)
    is_listed = any(array.name in str(other.attrs.get("ancillary_variables", "")).split() for other in other_variables)
    return is_listed or is_ancillary(name) or array.dtype.kind == "b" or _is_flag_variable(array)


def _read_stac_properties(
    cube: Dataset, names: tuple[str, ...], time_dim: Hashable | None, date_count: int
) -> list[list[str]]:
    """Return, for each date, the string values of the STAC properties in `names` that `cube` has."""
    variables = [cube.variables[name] for name in names if name in cube.variables]
    values = [load_coordinate(variable) for variable in variables if variable.dims in ((), (time_dim,))]
    columns = [np.broadcast_to(value, date_count) for value in values]
    return [[str(column[index]) for column in columns] for index in range(date_count)]


def _read_cf_encoding(array: DataArray, dtype: str) -> BandEncoding:
    """Return the encoding from the attributes of `array` that xarray has not already applied.

    `dtype` is the type of the stored values after applying `_Unsigned`.
    """
    nodata = [value for key in ("_FillValue", "nodata", "missing_value") for value in _read_numbers(array, key)]
    flags = [] if _is_flag_variable(array) else _read_numbers(array, "flag_values")
    implied_nodata = (*nodata[1:], *(_to_array_units(array, flag) for flag in flags))
    low, high = _read_valid_range(array)
    if np.dtype(dtype).kind == "f":  # Allow for rounding by type conversion or unpacking.
        low -= 1e-6 * abs(low)
        high += 1e-6 * abs(high)
    scale, offset = _read_packing(array)
    return BandEncoding(scale, offset, next(iter(nodata), None), implied_nodata=implied_nodata, valid_range=(low, high))


def _is_flag_variable(array: DataArray) -> bool:
    """Return whether `array` contains only flags or classes, as opposed to measurements with a few flag codes."""
    if _FLAG_ATTRIBUTES.isdisjoint(array.attrs):
        return False
    flags = _read_numbers(array, "flag_values")
    if not flags or "flag_masks" in array.attrs:
        return True
    low, high = _read_valid_range(array)
    is_packed = array.attrs.get("scale_factor", array.encoding.get("scale_factor", 1)) != 1
    any_valid = any(low <= _to_array_units(array, flag) <= high for flag in flags)
    any_class_code = any(_CLASS_CODE_RANGE[0] <= flag <= _CLASS_CODE_RANGE[1] for flag in flags)
    return any_valid and any_class_code and not is_packed


def _read_valid_range(array: DataArray) -> tuple[float, float]:
    """Return the CF valid range in the units of the values of `array`, or an infinite range if it has none."""
    limits = _read_numbers(array, "valid_range")
    keys = ["valid_range"] * 2
    if len(limits) != 2:
        keys = ["valid_min", "valid_max"]
        limits = [_read_scalar(array, "valid_min", -math.inf), _read_scalar(array, "valid_max", math.inf)]
    if not limits[0] < limits[1]:
        return -math.inf, math.inf
    stored_dtype = np.dtype(array.encoding.get("dtype", array.dtype))
    scale, offset = _read_packing(array)
    array_limits = []
    for key, limit in zip(keys, limits, strict=True):
        # CF requires limits in the stored type, so float limits on packed integers are in unpacked units.
        is_unpacked = stored_dtype.kind in "iu" and np.asarray(array.attrs.get(key, 0)).dtype.kind == "f"
        array_limits.append((limit - offset) / scale if is_unpacked else _to_array_units(array, limit))
    low, high = sorted(array_limits)
    if array.dtype.kind in "iu":
        return float(np.ceil(low - 1e-3)), float(np.floor(high + 1e-3))
    return low, high


def _read_packing(array: DataArray) -> tuple[float, float]:
    """Return the `scale_factor` and `add_offset` of `array`, which default to 1 and 0."""
    return float(_read_scalar(array, "scale_factor", 1)) or 1.0, float(_read_scalar(array, "add_offset", 0))


def _to_array_units(array: DataArray, stored: float) -> float:
    """Convert `stored` to the units of `array`, using the packing that xarray has applied and moved to `encoding`."""
    return float(stored * array.encoding.get("scale_factor", 1) + array.encoding.get("add_offset", 0))


def _read_scalar(array: DataArray, key: str, default: float) -> float:
    return next(iter(_read_numbers(array, key)), default)


def _read_numbers(array: DataArray, key: str) -> list[float]:
    """Return the values of the attribute `key`, or an empty list if it is absent or not numeric."""
    values = np.ravel(array.attrs.get(key, ""))
    if values.dtype.kind not in "iuf":
        return []
    stored_dtype = np.dtype(array.encoding.get("dtype", array.dtype))
    is_unsigned = str(array.attrs.get("_Unsigned", array.encoding.get("_Unsigned"))).lower() == "true"
    if is_unsigned and values.dtype.kind == stored_dtype.kind == "i" and key not in ("scale_factor", "add_offset"):
        values = values.astype(f"u{stored_dtype.itemsize}")
    return values.tolist()
