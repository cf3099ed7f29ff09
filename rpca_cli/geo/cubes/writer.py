"""NetCDF and Zarr output: templates for output cubes, patched copies of the input, masks, errors and series."""

import errno
import os
import shutil
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from rasterio.windows import Window

from rpca_cli.geo.cubes.coordinates import CubeAxes
from rpca_cli.geo.cubes.metadata import CubeBand
from rpca_cli.geo.cubes.reader import (
    NETCDF_LOCK,
    CubeVariable,
    add_global_attributes,
    is_zarr,
    open_cube,
    open_raw_arrays,
)
from rpca_cli.geo.grid import GeoGrid
from rpca_cli.geo.patches import PatchStore
from rpca_cli.geo.provenance import CLEAN_TAGS, SERIES_TAGS
from rpca_cli.geo.series import LayerRef, SceneSeries, group_by_source

if TYPE_CHECKING:
    from xarray import Dataset, Variable

_BLOCK_VALUE_COUNT = 2**23  # Values per read-patch-write block.
_CHUNK_SIZE = 256  # Chunk width and height of a new cube, in pixels.

# Maps (band index, date index, window) of a new cube to its (height, width) stored values.
_PlaneReader = Callable[[int, int, Window], np.ndarray]


def write_clean_cube(path: Path, series: SceneSeries, patches: PatchStore, clean_path: Path, filled_path: Path) -> None:
    """Copy the cube at `path` to `clean_path` with `patches` applied, and write its filled-pixel mask."""
    bands = _get_file_bands(path, series)
    with _translate_netcdf_errors(path):
        _copy_cube(path, clean_path)
        with open_raw_arrays(clean_path, "r+") as arrays:
            for source, refs in bands.items():
                _apply_patches(arrays[source.band.variable], source, refs, patches)
        add_global_attributes(clean_path, CLEAN_TAGS)

    def read_filled_mask(ref: LayerRef, window: Window) -> np.ndarray:
        values, changed_mask = patches.read(ref.date_index, [ref.band_index], ref.layer.source.grid, window)
        return (changed_mask & ~np.isnan(values[0])) * np.uint8(255)

    _write_flag_cube(path, series, filled_path, FILLED_VARIABLE, read_filled_mask)


def write_quality_cube(
    path: Path, series: SceneSeries, codes: PatchStore, target: Path, meanings: Sequence[str]
) -> None:
    """Write the quality `codes` of the cube at `path` to `target`. `meanings` names each code."""

    def read_codes(ref: LayerRef, window: Window) -> np.ndarray:
        return codes.read_codes(ref.date_index, ref.layer.source.grid, window)

    _write_flag_cube(path, series, target, build_quality_variable(meanings), read_codes)


def _write_flag_cube(
    path: Path,
    series: SceneSeries,
    target: Path,
    variable: FlagVariable,
    read_flags: Callable[[LayerRef, Window], np.ndarray],
) -> None:
    """Write `variable` for the cube at `path` to `target`. `read_flags` receives the first band of each date."""
    bands = _get_file_bands(path, series)
    reference = next(iter(bands))
    refs = {ref.layer.plane_index: ref for band_refs in reversed(bands.values()) for ref in band_refs}
    with open_cube(path) as cube:
        template = CubeTemplate.for_flags(cube, reference.axes, reference.band, variable)
        template.dataset.load()
    _write_new_cube(target, template, reference.grid, path, lambda _, plane, window: read_flags(refs[plane], window))


def write_cube_errors(path: Path, series: SceneSeries, errors: PatchStore, target: Path) -> None:
    """Write the standard errors of the bands of the cube at `path` to `target`."""
    bands = _get_file_bands(path, series)
    reference = next(iter(bands))
    refs = [{ref.layer.plane_index: ref for ref in band_refs} for band_refs in bands.values()]

    def read_plane(band: int, plane: int, window: Window) -> np.ndarray:
        if plane not in refs[band]:  # The sensor of this date lacks the band.
            return np.zeros((window.height, window.width), np.float32)
        return errors.read_errors(refs[band][plane], window)

    with open_cube(path) as cube:
        template = CubeTemplate.from_bands(cube, reference.axes, [source.band for source in bands]).to_error_template()
        template.dataset.load()
    _write_new_cube(target, template, reference.grid, path, read_plane)


def write_interpolated_cube(
    series: SceneSeries, dates: Sequence[datetime], patches: PatchStore, target: Path, as_errors: bool
) -> None:
    """Write the restored bands on `dates` as one cube. With `as_errors`, `patches` contains standard errors."""
    layers = series.get_first_layers()
    sources = [layer.source for layer in layers if isinstance(layer.source, CubeVariable)]
    template = _build_series_template(series, sources).replace_dates(dates)
    if sources[0].grid != series.grid:
        template = template.replace_grid(series.grid)

    def read_plane(band: int, plane: int, window: Window) -> np.ndarray:
        layer = layers[band]
        values, _ = patches.read(plane, [layer.band_index], series.grid, window)
        if as_errors:
            return values[0] / np.float32(abs(layer.encoding.scale))
        return layer.encoding.encode(values[0], layer.source.dtype)

    template = template.to_error_template() if as_errors else template
    template = replace(template, dataset=template.dataset.assign_attrs(SERIES_TAGS))
    _write_new_cube(target, template, series.grid, sources[0].path, read_plane)


def _build_series_template(series: SceneSeries, sources: Sequence[CubeVariable]) -> CubeTemplate:
    """Return a template in the input's layout if one cube has a distinct slice per band, else a variable per band."""
    with ExitStack() as stack:
        cubes = {path: stack.enter_context(open_cube(path)) for path in {source.path for source in sources}}
        cube, axes = cubes[sources[0].path], sources[0].axes
        if len(cubes) == 1 and len(set(sources)) == len(sources):
            template = CubeTemplate.from_bands(cube, axes, [source.band for source in sources])
        else:
            prototypes = [cubes[source.path].variables[source.band.variable] for source in sources]
            names = [series.band_names[band] for band in series.restored_bands]
            bands = [CubeBand(name, {}, source.dtype) for name, source in zip(names, sources, strict=True)]
            template = CubeTemplate.from_variables(cube, axes, prototypes, bands)
        template.dataset.load()
    return template


def _get_file_bands(path: Path, series: SceneSeries) -> dict[CubeVariable, list[LayerRef]]:
    items = group_by_source(series.scenes).items()
    return {source: refs for source, refs in items if isinstance(source, CubeVariable) and source.path == path}


@contextmanager
def _translate_netcdf_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # netCDF4 reports a full disk as RuntimeError.
        raise OSError(errno.EIO, f"NetCDF failed on {path.name}") from error


def _copy_cube(path: Path, target: Path) -> None:
    """Copy file contents only, so that `target` is writable and has no symlinks to the original."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if not path.is_dir():
        shutil.copyfile(path, target)
    for directory, _, names in os.walk(path, followlinks=True):
        target_directory = target / Path(directory).relative_to(path)
        target_directory.mkdir(exist_ok=True)
        for name in names:
            shutil.copyfile(Path(directory, name), target_directory / name)


def _apply_patches(array: Any, source: CubeVariable, refs: list[LayerRef], patches: PatchStore) -> None:
    refs_by_plane = {ref.layer.plane_index: ref for ref in refs}
    for dates, window in _iter_blocks(array, source, max(refs_by_plane) + 1):
        stored = source.read_block(array, dates, window)
        is_modified = False
        for index in refs_by_plane.keys() & range(dates.start, dates.stop):
            date, band, layer = refs_by_plane[index]
            values, changed_mask = patches.read(date, [band], source.grid, window)
            layer.encoding.update_stored(stored[index - dates.start], values[0], changed_mask)
            is_modified |= bool(changed_mask.any())
        if is_modified:
            source.write_block(array, dates, window, stored)


def _iter_blocks(array: Any, source: CubeVariable, date_count: int) -> Iterator[tuple[slice, Window]]:
    """Yield (date slice, full-width window) blocks aligned with the chunks of `array`, to limit recompression."""
    chunks = array.chunking() if hasattr(array, "chunking") else array.shards or array.chunks
    sizes = dict(zip(source.dims, chunks, strict=True)) if isinstance(chunks, list | tuple) else {}
    grid = source.grid
    date_step, row_step = min(sizes.get(source.axes.time, 1), date_count), sizes.get(source.axes.y, 1)
    max_rows = max(1, _BLOCK_VALUE_COUNT // (date_step * grid.width))
    row_step = max_rows // row_step * row_step or max_rows
    for start in range(0, date_count, date_step):
        dates = slice(start, min(start + date_step, date_count))
        for top in range(0, grid.height, row_step):
            yield dates, Window(0, top, grid.width, min(row_step, grid.height - top))


def _write_new_cube(
    path: Path, template: CubeTemplate, grid: GeoGrid, reference_path: Path, read_plane: _PlaneReader
) -> None:
    """Create a cube at `path` in the format of `reference_path`, and fill it from `read_plane`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    axes = template.axes
    date_count = 1 if axes.time is None else template.dataset.sizes[axes.time]
    with _translate_netcdf_errors(path):
        if is_zarr(reference_path):
            _create_zarr(path, template, version=3 if (reference_path / "zarr.json").exists() else 2)
        else:
            _create_netcdf(path, template)
        with open_raw_arrays(path, "r+") as arrays:
            for band_index, band in enumerate(template.bands):
                target = CubeVariable(path, path, grid, band.dtype, band, template.dataset[band.variable].dims, axes)
                array = arrays[band.variable]
                for dates, window in _iter_blocks(array, target, date_count):
                    target.write_block(array, dates, window, read_plane(band_index, dates.start, window)[None])


def _get_chunk_shape(template: CubeTemplate, name: Any) -> tuple[int, ...]:
    """Return the chunk shape of variable `name`: a spatial tile of one plane."""
    dims, sizes = (template.axes.y, template.axes.x), template.dataset[name].sizes
    return tuple(min(size, _CHUNK_SIZE) if dim in dims else 1 for dim, size in sizes.items())


def _create_zarr(path: Path, template: CubeTemplate, version: Any) -> None:
    """Create an empty Zarr store.

    xarray would encode each variable in memory, so variables are written with one element and then resized.
    """
    import xarray

    dataset = template.dataset
    variables = dataset.data_vars.variables
    placeholders = {name: variable[(slice(1),) * variable.ndim] for name, variable in variables.items()}
    encoding = {name: {"chunks": _get_chunk_shape(template, name)} for name in variables}
    xarray.Dataset(placeholders).to_zarr(path, zarr_format=version, encoding=encoding, consolidated=False)
    with open_raw_arrays(path, "r+") as arrays:
        for name, variable in variables.items():
            arrays[name].resize(variable.shape)
    dataset.drop_vars(list(variables)).to_zarr(path, mode="a", zarr_format=version)


def _create_netcdf(path: Path, template: CubeTemplate) -> None:
    variables = template.dataset.data_vars.variables
    with NETCDF_LOCK:
        template.dataset.drop_vars(list(variables)).to_netcdf(path, engine="netcdf4")
    with open_raw_arrays(path, "r+") as dataset:
        for name, variable in variables.items():
            for dim, size in variable.sizes.items():
                if dim not in dataset.dimensions:
                    dataset.createDimension(dim, size)
            attrs = dict(variable.attrs)
            fill_value = attrs.pop("_FillValue", False)
            chunks = _get_chunk_shape(template, name)
            array = dataset.createVariable(
                name, variable.dtype, variable.dims, "zlib", chunksizes=chunks, fill_value=fill_value
            )
            array.setncatts(attrs)


class FlagVariable(NamedTuple):
    """The name and attributes of a uint8 output variable over time, y and x."""

    name: str
    attrs: Mapping[str, Any]


FILLED_VARIABLE = FlagVariable("filled", {"long_name": "255 where a pixel was replaced"})


def build_quality_variable(meanings: Sequence[str]) -> FlagVariable:
    """Return the variable of the quality codes, with `meanings` as the CF flag meanings of 0, 1 and so on."""
    flags = {"flag_values": np.arange(len(meanings), dtype=np.uint8), "flag_meanings": " ".join(meanings)}
    return FlagVariable("quality", {"long_name": "why a pixel was replaced", **flags})


_STALE_ATTRIBUTES = ("coordinates", "ancillary_variables", "bounds", "actual_range")
_PACKING_KEYS = ("dtype", "scale_factor", "add_offset", "_FillValue", "_Unsigned")  # xarray's encoding keys.
_GEOREFERENCE_ATTRIBUTES = ("grid_mapping", "crs", "transform")


@dataclass(frozen=True)
class CubeTemplate:
    """The variables and coordinates of an output cube, derived from an input cube, without data."""

    dataset: Dataset  # Its data variables are broadcast zeros, which use no memory.
    axes: CubeAxes
    bands: list[CubeBand]  # The location of each requested band within `dataset`.

    @classmethod
    def from_bands(cls, cube: Dataset, axes: CubeAxes, bands: Sequence[CubeBand]) -> CubeTemplate:
        """Create a template of the distinct `bands` of `cube`, keeping their variables' dtypes and attributes."""
        import xarray

        names = list(dict.fromkeys(band.variable for band in bands))
        indexers: dict[Hashable, list[int]] = {}  # The indices to keep along each band dimension.
        for band in bands:
            for dim, index in band.selection.items():
                indexers[dim] = sorted({*indexers.get(dim, ()), index})
        subset = cube.isel(indexers)
        dims = {dim for name in names for dim in subset[name].dims}
        coords = _select_coords(subset, [subset.variables[name] for name in names], dims)
        variables = {name: _create_placeholder(_strip_metadata(subset.variables[name]), subset.sizes) for name in names}
        reindexed_bands = [
            replace(band, selection={dim: indexers[dim].index(index) for dim, index in band.selection.items()})
            for band in bands
        ]
        return cls(xarray.Dataset(variables, coords, cube.attrs), axes, reindexed_bands)

    @classmethod
    def from_variables(
        cls, cube: Dataset, axes: CubeAxes, prototypes: Sequence[Variable], bands: Sequence[CubeBand]
    ) -> CubeTemplate:
        """Create a template with one variable per band, with the dtype and attributes of its prototype."""
        import xarray

        coords = _select_coords(cube, prototypes, set(axes.dims))
        variables = {
            band.variable: _create_placeholder(_strip_metadata(prototype), cube.sizes, axes.dims)
            for band, prototype in zip(bands, prototypes, strict=True)
        }
        return cls(xarray.Dataset(variables, coords, cube.attrs), axes, list(bands))

    @classmethod
    def for_flags(cls, cube: Dataset, axes: CubeAxes, prototype: CubeBand, variable: FlagVariable) -> CubeTemplate:
        """Create a template with only `variable`, georeferenced like `prototype`."""
        band = CubeBand(variable.name, {}, "uint8")
        template = cls.from_variables(cube, axes, [cube.variables[prototype.variable]], [band])
        return template._replace_dtype("uint8", dict(variable.attrs))

    def to_error_template(self) -> CubeTemplate:
        """Return a template for float32 standard errors in the stored units."""
        return self._replace_dtype("float32", {"long_name": "standard error, in the input's stored units"})

    def replace_dates(self, dates: Sequence[datetime]) -> CubeTemplate:
        """Return a template with `dates` as the time axis, dropping coordinates that depend on the previous one."""
        import xarray

        time = "time" if self.axes.time is None else self.axes.time
        dataset = self.dataset
        coords: dict[Hashable, Any] = {
            name: variable
            for name, variable in dataset.coords.variables.items()
            if time not in variable.dims and name != time and variable.dtype.kind != "M"
        }
        coords[time] = np.array(dates, "datetime64[ns]")
        sizes = {**dataset.sizes, time: len(dates)}
        variables = {
            name: _create_placeholder(array, sizes, array.dims if time in array.dims else (time, *array.dims))
            for name, array in dataset.data_vars.variables.items()
        }
        return CubeTemplate(xarray.Dataset(variables, coords, dataset.attrs), replace(self.axes, time=time), self.bands)

    def replace_grid(self, grid: GeoGrid) -> CubeTemplate:
        """Return a template on the aligned `grid`, with pixel centers as the y and x coordinates."""
        import xarray

        y, x, dataset = self.axes.y, self.axes.x, self.dataset
        coords: dict[Hashable, Any] = {
            name: variable for name, variable in dataset.coords.variables.items() if {y, x}.isdisjoint(variable.dims)
        }
        coords[y] = grid.transform.f + grid.transform.e * (np.arange(grid.height) + 0.5)
        coords[x] = grid.transform.c + grid.transform.a * (np.arange(grid.width) + 0.5)
        sizes = {**dataset.sizes, y: grid.height, x: grid.width}
        variables = {name: _create_placeholder(array, sizes) for name, array in dataset.data_vars.variables.items()}
        return replace(self, dataset=xarray.Dataset(variables, coords, dataset.attrs))

    def _replace_dtype(self, dtype: str, attrs: dict[str, Any]) -> CubeTemplate:
        variables = {}
        for name, variable in self.dataset.data_vars.variables.items():
            georeference = {key: variable.attrs[key] for key in _GEOREFERENCE_ATTRIBUTES if key in variable.attrs}
            zeros = np.broadcast_to(np.zeros((), dtype), variable.shape)
            variables[name] = variable.dims, zeros, attrs | georeference
        bands = [replace(band, dtype=dtype) for band in self.bands]
        return CubeTemplate(self.dataset.assign(variables), self.axes, bands)


def _select_coords(cube: Dataset, variables: Sequence[Variable], dims: set[Hashable]) -> dict[Hashable, Variable]:
    """Return the coordinates of `cube` and the grid mappings of `variables` that depend only on `dims`."""
    names = {*cube.coords, *(variable.attrs.get("grid_mapping") for variable in variables)}
    items = cube.variables.items()
    return {name: _strip_metadata(array) for name, array in items if name in names and dims.issuperset(array.dims)}


def _strip_metadata(variable: Variable) -> Variable:
    """Copy `variable` without its storage encoding and the attributes that would be stale in a new cube."""
    result = variable.copy(deep=False)
    is_packed = "scale_factor" in variable.encoding
    result.encoding = {key: value for key, value in variable.encoding.items() if is_packed and key in _PACKING_KEYS}
    result.attrs = {key: value for key, value in variable.attrs.items() if key not in _STALE_ATTRIBUTES}
    return result


def _create_placeholder(prototype: Variable, sizes: Any, dims: Sequence[Hashable] | None = None) -> Variable:
    import xarray

    dims = prototype.dims if dims is None else dims
    zeros = np.broadcast_to(np.zeros((), prototype.dtype), [sizes[dim] for dim in dims])
    return xarray.Variable(dims, zeros, prototype.attrs, prototype.encoding)
