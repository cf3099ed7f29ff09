"""Conversion of xarray objects to a `SceneSeries`, and of restored bands back to xarray. Dask arrays stay lazy."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rpca_cli.errors import InputError, UsageError
from rpca_cli.geo.assembly import assemble_series
from rpca_cli.geo.cloud_mask import CloudMaskOptions
from rpca_cli.geo.cubes.coordinates import CubeAxes
from rpca_cli.geo.cubes.metadata import CubeBand, build_cube_scenes
from rpca_cli.geo.cubes.reader import require_libraries
from rpca_cli.geo.cubes.writer import CubeTemplate, FlagVariable
from rpca_cli.geo.grid import GeoGrid
from rpca_cli.geo.layer import PlaneSource, WindowReader
from rpca_cli.geo.series import SceneSeries

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_CUBE_LABEL = Path("cube")  # Replaces the file name in messages.


@dataclass(frozen=True, eq=False)
class ArrayPlaneSource(PlaneSource):
    """One band of an xarray object. `values` is None until `attach_arrays` sets it."""

    band: CubeBand
    values: np.ndarray | None = None  # (dates, height, width)

    @contextmanager
    def open_reader(self) -> Iterator[WindowReader]:
        values = np.asarray(self.values)
        yield lambda indexes, window: np.ma.MaskedArray(values[(list(indexes), *window.toslices())])


def attach_arrays(series: SceneSeries, arrays: Sequence[np.ndarray], grid: GeoGrid) -> SceneSeries:
    """Return `series` backed by `arrays`: one (dates, height, width) array per source, on the subgrid `grid`."""
    pairs = zip(series.sources, arrays, strict=True)
    sources: dict[PlaneSource, PlaneSource] = {
        source: replace(source, grid=grid, values=array)
        for source, array in pairs
        if isinstance(source, ArrayPlaneSource)
    }
    return series.replace_sources(sources)


class XarrayCube:
    """An adapter that exposes a DataArray or Dataset and its mask as a `SceneSeries`."""

    def __init__(
        self, cube: DataArray | Dataset, mask: Any, bands: Sequence[str], mask_options: CloudMaskOptions
    ) -> None:
        require_libraries(_CUBE_LABEL, "xarray")
        self._original = cube
        self._dataset = _to_dataset(cube)
        self._axes = axes = CubeAxes.from_dataset(self._dataset, _CUBE_LABEL)
        if axes.time is None:
            raise InputError(f"{_CUBE_LABEL}: has no time dimension besides {axes.y} and {axes.x}; add more dates")
        if mask is not None and not isinstance(mask, str):
            self._dataset, mask = _assign_mask(self._dataset, mask, axes)
        grid = axes.read_grid(self._dataset)

        def create_source(band: CubeBand) -> ArrayPlaneSource:
            return ArrayPlaneSource(_CUBE_LABEL, _CUBE_LABEL, grid, band.dtype, band)

        scenes = build_cube_scenes(self._dataset, axes, _CUBE_LABEL, create_source)
        self.series = assemble_series(_CUBE_LABEL, scenes, bands, mask, mask_options)
        self._bands = [source.band for source in self.series.sources if isinstance(source, ArrayPlaneSource)]

    def get_arrays(self) -> list[Any]:
        """Return the stored (dates, height, width) NumPy or Dask array of each source of the series."""
        return [
            _select_band(self._dataset, self._axes, band.variable, band.selection).astype(band.dtype, copy=False)
            for band in self._bands
        ]

    def replace_arrays(self, arrays: Sequence[Any]) -> Any:
        """Return a shallow copy of the cube in which `arrays` replace the values of the first sources."""
        import xarray

        result = self._original.copy(deep=False)
        for name, data in _merge_band_arrays(self._dataset, self._axes, self._bands, arrays).items():
            variable = self._dataset.variables[name]
            target = result if isinstance(result, xarray.DataArray) else result.variables[name]
            target.data = data.rechunk(variable.chunks) if variable.chunks else data
        return result

    def build_flags(self, variable: FlagVariable, flags: Any) -> DataArray:
        """Wrap the (dates, height, width) uint8 `flags` of `variable` in a DataArray with the cube's coordinates."""
        template = CubeTemplate.for_flags(self._dataset, self._axes, self._bands[0], variable)
        return _populate_template(template, [flags])[variable.name]

    def build_errors(self, arrays: Sequence[Any]) -> Any:
        """Wrap `arrays`, the standard errors of the first sources, in an object of the input's type."""
        template = CubeTemplate.from_bands(self._dataset, self._axes, self._bands[: len(arrays)])
        return self._to_input_type(_populate_template(template.to_error_template(), arrays))

    def build_interpolated(self, dates: Sequence[datetime], arrays: Sequence[Any], as_errors: bool) -> Any:
        """Wrap per-band `arrays` on `dates` in an object of the input's type, as values or standard errors."""
        sources = [layer.source for layer in self.series.get_first_layers()]
        bands = [source.band for source in sources if isinstance(source, ArrayPlaneSource)]
        if len(set(sources)) == len(sources):
            template = CubeTemplate.from_bands(self._dataset, self._axes, bands)
        else:  # Two sensors store different bands in the same slice of the cube.
            prototypes = [self._dataset.variables[band.variable] for band in bands]
            pairs = zip(self.series.band_names, bands, strict=True)
            named_bands = [CubeBand(name, {}, band.dtype) for name, band in pairs]
            template = CubeTemplate.from_variables(self._dataset, self._axes, prototypes, named_bands)
        template = template.replace_dates(dates)
        return self._to_input_type(_populate_template(template.to_error_template() if as_errors else template, arrays))

    def _to_input_type(self, dataset: Dataset) -> Any:
        import xarray

        if isinstance(self._original, xarray.Dataset):
            return dataset
        arrays = list(dataset.data_vars.values())
        return (arrays[0] if len(arrays) == 1 else dataset.to_dataarray("band")).rename(self._original.name)


def _select_band(dataset: Dataset, axes: CubeAxes, name: Hashable, selection: Mapping[Hashable, int]) -> Any:
    """Return the (dates, height, width) array of variable `name` at `selection`."""
    return dataset.variables[name].isel(selection).transpose(*axes.dims).data


def _populate_template(template: CubeTemplate, arrays: Sequence[Any]) -> Dataset:
    return template.dataset.copy(data=_merge_band_arrays(template.dataset, template.axes, template.bands, arrays))


def _merge_band_arrays(
    dataset: Dataset, axes: CubeAxes, bands: Sequence[CubeBand], arrays: Sequence[Any]
) -> dict[Hashable, Any]:
    """Return the data of each affected variable in its own dimension order, with `arrays` as the first `bands`."""
    import xarray

    arrays_by_variable: dict[Hashable, list[tuple[CubeBand, Any]]] = defaultdict(list)
    for band, array in zip(bands, arrays, strict=False):
        arrays_by_variable[band.variable].append((band, array))
    result = {}
    for name, pairs in arrays_by_variable.items():
        variable = dataset.variables[name]
        first_band, data = pairs[0]
        dims = axes.dims
        if first_band.selection:
            dim = max(first_band.selection, key=variable.sizes.__getitem__)
            planes = {band.selection[dim]: array for band, array in pairs}
            for index in range(variable.sizes[dim]):
                if index not in planes:
                    planes[index] = _select_band(dataset, axes, name, {**first_band.selection, dim: index})
            data, dims = np.stack([planes[index] for index in sorted(planes)]), (dim, *dims)
        result[name] = xarray.Variable(dims, data.astype(variable.dtype, copy=False)).set_dims(variable.dims).data
    return result


def _to_dataset(cube: object) -> Dataset:
    import xarray

    if isinstance(cube, xarray.Dataset):
        return cube
    if not isinstance(cube, xarray.DataArray):
        raise UsageError(f"the cube must be an xarray DataArray or Dataset, not {type(cube).__name__}")
    name = _get_array_label(cube)
    return cube.to_dataset(name=f"{name} values" if name in (*cube.coords, *cube.dims) else name)


def _get_array_label(array: DataArray) -> str:
    """Return the scalar `band` coordinate of `array` if it is a string, else the array's name."""
    band = array.coords.get("band")
    has_band_name = band is not None and band.ndim == 0 and isinstance(band.item(), str)
    return array["band"].item() if has_band_name else str(array.name or "1")


def _assign_mask(cube: Dataset, mask: Any, axes: CubeAxes) -> tuple[Dataset, str]:
    """Return `cube` with `mask` aligned and added as a variable, and the name of that variable."""
    import xarray

    dims = next(array.dims for array in cube.data_vars.values() if set(axes.dims) <= set(array.dims))
    sizes = {dim: cube.sizes[dim] for dim in dims if dim in axes.dims}
    if isinstance(mask, xarray.Dataset) and len(mask.data_vars) == 1:
        (mask,) = mask.data_vars.values()
    if not isinstance(mask, xarray.DataArray):
        if getattr(mask, "shape", None) != tuple(sizes.values()):
            raise UsageError(f"the mask must be a band's name, a DataArray, or an array of the sizes {sizes}")
        mask = xarray.DataArray(mask, dims=list(sizes))
    if cube.variables.get(mask.name) is mask.variable and mask.ndim == len(sizes):
        return cube, str(mask.name)
    # The result of a comparison inherits its operand's name, which no longer describes the coding.
    name = "given mask" if mask.dtype.kind == "b" else f"given mask {_get_array_label(mask)}"
    mask = mask.squeeze([dim for dim in mask.dims if dim not in sizes and mask.sizes[dim] == 1])
    for dim in sizes.keys() & cube.indexes.keys() & mask.indexes.keys():
        cube_index, mask_index = cube.indexes[dim], mask.indexes[dim]
        if not cube_index.equals(mask_index):
            if not (mask_index.is_unique and cube_index.isin(mask_index).all()):
                raise InputError(f"the mask lacks some of the cube's {dim} coordinates; reindex it like the cube")
            mask = mask.sel({dim: cube_index.to_numpy()})
    if dict(mask.sizes) != sizes:
        raise InputError(f"the mask's sizes are {dict(mask.sizes)}, not the cube's {sizes}; broadcast or resample it")
    return cube.assign({name: mask.variable}), name
