"""NetCDF and Zarr input. xarray parses the metadata, and netCDF4 or zarr accesses the stored values."""

import os
import threading
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from rasterio.windows import Window

from rpca_cli.errors import InputError
from rpca_cli.geo.cubes.coordinates import CubeAxes
from rpca_cli.geo.cubes.metadata import ArrayHeader, CubeBand, build_cube_scenes, check_cube_size
from rpca_cli.geo.dates import find_acquisition_date
from rpca_cli.geo.layer import PlaneSource, WindowReader
from rpca_cli.geo.series import GeoScene
from rpca_cli.io.validation import check_size, wrap_parse_errors

if TYPE_CHECKING:
    from xarray import Dataset

_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_ZARR_METADATA_FILES = ("zarr.json", ".zgroup")
NETCDF_LOCK = threading.RLock()  # The netCDF-C library is not thread-safe, even across different files.

# These warnings concern performance and the Zarr specification, and are not actionable for the user.
warnings.filterwarnings("ignore", message="(?s).*consolidated metadata")


@dataclass(frozen=True, eq=False)
class CubeVariable(PlaneSource):
    """One band of a cube file, with one plane per date."""

    band: CubeBand
    dims: tuple[Hashable, ...]
    axes: CubeAxes

    @contextmanager
    def open_reader(self) -> Iterator[WindowReader]:
        def read(indexes: Sequence[int], window: Window) -> np.ma.MaskedArray:
            planes = self.read_block(array, slice(min(indexes), max(indexes) + 1), window)
            return np.ma.MaskedArray(planes[np.subtract(indexes, min(indexes))])

        with wrap_parse_errors(self.path, "a cube"), open_raw_arrays(self.path, "r") as arrays:
            array = arrays[self.band.variable]
            yield read

    def read_block(self, array: Any, dates: slice, window: Window) -> np.ndarray:
        """Read a (dates, height, width) block from the raw NetCDF or Zarr `array`."""
        values = np.asarray(array[self._build_index(dates, window)]).astype(self.dtype, copy=False)
        values = values.transpose([self._plane_dims.index(dim) for dim in self.axes.dims])
        return values[None] if self.axes.time is None else values

    def write_block(self, array: Any, dates: slice, window: Window, values: np.ndarray) -> None:
        """Write (dates, height, width) `values` to the raw NetCDF or Zarr `array`."""
        values = values[0] if self.axes.time is None else values
        values = values.transpose([self.axes.dims.index(dim) for dim in self._plane_dims])
        array[self._build_index(dates, window)] = values.astype(array.dtype, copy=False)

    @property
    def _plane_dims(self) -> list[Hashable]:
        return [dim for dim in self.dims if dim in self.axes.dims]

    def _build_index(self, dates: slice, window: Window) -> tuple:
        rows, columns = window.toslices()
        indexers = {**self.band.selection, self.axes.time: dates, self.axes.y: rows, self.axes.x: columns}
        return tuple(indexers[dim] for dim in self.dims)


def is_cube(path: Path) -> bool:
    return path.suffix.lower() in _NETCDF_SUFFIXES or is_zarr(path)


def is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr" or any(os.path.lexists(path / name) for name in _ZARR_METADATA_FILES)


def require_libraries(path: Path, *libraries: str) -> None:
    """Raise InputError with installation instructions if one of `libraries` cannot be imported."""
    try:
        for library in libraries:
            import_module(library)
    except ImportError as error:
        raise InputError(f"{path}: cubes require {library}; install it with: pip install 'rpca-cli[cubes]'") from error


def read_cube_scenes(paths: Sequence[Path], root: Path) -> list[GeoScene]:
    """Read the scenes of the cubes in `paths`, merging different variables of the same date into one scene."""
    scenes_by_date: dict[object, list[GeoScene]] = defaultdict(list)
    for scene in (scene for path in paths for scene in _read_file_scenes(path, root)):
        key = scene.date or (scene.relative_path if scene.time_step is None else scene.time_step)
        date_scenes = scenes_by_date[key]
        labels = {layer.label for layer in scene.layers}
        for index, other in enumerate(date_scenes):
            if labels.isdisjoint(layer.label for layer in other.layers):
                date_scenes[index] = replace(other, layers=other.layers + scene.layers)
                break
        else:
            date_scenes.append(scene)
    return [scene for date_scenes in scenes_by_date.values() for scene in date_scenes]


def _read_file_scenes(path: Path, root: Path) -> list[GeoScene]:
    relative_path = path.relative_to(root)
    with wrap_parse_errors(path, "a Zarr store" if is_zarr(path) else "a NetCDF file"), open_cube(path) as cube:
        axes = CubeAxes.from_dataset(cube, path)
        grid = axes.read_grid(cube)
        check_size(path, grid.width, grid.height)

        def create_source(band: CubeBand) -> CubeVariable:
            return CubeVariable(path, relative_path, grid, band.dtype, band, cube[band.variable].dims, axes)

        tags = {str(key): str(value) for key, value in cube.attrs.items()}
        return build_cube_scenes(cube, axes, path, create_source, find_acquisition_date(relative_path, tags))


@contextmanager
def open_cube(path: Path) -> Iterator[Dataset]:
    """Open `path` lazily, with decoded coordinates and undecoded image variables."""
    engine, library = ("zarr", "zarr") if is_zarr(path) else ("netcdf4", "netCDF4")
    require_libraries(path, "xarray", library)
    import xarray

    check_cube_size(path, _read_array_headers(path))
    with NETCDF_LOCK, xarray.open_dataset(_open_store(path, "r"), engine=engine, decode_cf=False) as raw:
        _check_not_truncated(path, raw.nbytes)
        # Before decoding, 2-D coordinates are indistinguishable from images.
        texts = (str(array.attrs.get(key, "")) for array in raw.variables.values() for key in ("coordinates", "bounds"))
        variables = raw.set_coords(set(" ".join(texts).split()) & set(raw.variables)).data_vars.variables
        images = {name: array for name, array in variables.items() if array.ndim > 1 and array.dtype.kind != "S"}
        try:
            decoded_cube = xarray.decode_cf(raw.drop_vars(images), decode_timedelta=False)
        except ValueError:  # Units such as "months since" cannot be decoded, so they are used as time steps.
            decoded_cube = xarray.decode_cf(raw.drop_vars(images), decode_timedelta=False, decode_times=False)
        yield decoded_cube.set_coords(list(decoded_cube.data_vars)).assign(images)


@contextmanager
def open_raw_arrays(path: Path, mode: Literal["r", "r+"]) -> Iterator[Any]:
    """Open `path` as a mapping from names to NetCDF or Zarr arrays, with scaling and masking disabled."""
    if is_zarr(path):
        import zarr

        yield zarr.open_group(_open_store(path, mode), mode=mode, use_consolidated=False)
        return
    import netCDF4

    with NETCDF_LOCK, netCDF4.Dataset(path, mode) as dataset:
        dataset.set_auto_maskandscale(False)
        yield dataset


def add_global_attributes(path: Path, attributes: Mapping[str, str]) -> None:
    """Add `attributes` to the root group of the cube at `path`, and update a Zarr store's consolidated metadata."""
    if not is_zarr(path):
        with open_raw_arrays(path, "r+") as dataset:
            dataset.setncatts(attributes)
        return
    import zarr

    group = zarr.open_group(_open_store(path, "r+"), mode="r+")
    group.update_attributes(dict(attributes))  # This also rewrites the consolidated metadata that `group` has read.


def _read_array_headers(path: Path) -> dict[str, ArrayHeader]:
    """Return the header of each array in the root group, without reading values."""
    headers = {}
    with open_raw_arrays(path, "r") as root:
        if is_zarr(path):
            for name, array in root.arrays():
                attrs = dict(array.attrs)
                dims = getattr(array.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS", ())
                headers[name] = ArrayHeader(dict(zip(dims, array.shape, strict=False)), attrs)
        else:
            for name, array in root.variables.items():
                headers[name] = ArrayHeader(dict(zip(array.dimensions, array.shape, strict=True)), vars(array))
    return headers


def _check_not_truncated(path: Path, size_bytes: int) -> None:
    """Raise InputError if a classic NetCDF file is smaller than `size_bytes`.

    That format is uncompressed, and the library silently reads zeros past the end of the file.
    """
    if path.is_file() and path.stat().st_size < size_bytes:
        with path.open("rb") as file:
            if file.read(3) == b"CDF":
                raise InputError(f"{path}: is truncated, expected {size_bytes:,} bytes; copy or download it again")


def _open_store(path: Path, mode: Literal["r", "r+"]) -> Any:
    """Return `path`, wrapped in a LocalStore for Zarr so that it is never interpreted as a URL."""
    if not is_zarr(path):
        return path
    from zarr.storage import LocalStore

    return LocalStore(path, read_only=mode == "r")
