"""Restricted opening and verified creation of rasters with GDAL.

Only local files are opened, with the driver selected by the file suffix. References to other files are rejected.
"""

import ctypes
import errno
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import Interleaving
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from rpca_cli.errors import InputError
from rpca_cli.geo.grid import GeoGrid
from rpca_cli.io.validation import format_error, require_file, wrap_parse_errors

DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".jp2": "JP2OpenJPEG", ".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

# Images without georeferencing are supported. The filter is global because `catch_warnings` is not thread-safe.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)

# On a full disk, libtiff bypasses GDAL's error handler and prints a line per tile. The error is still raised.
with suppress(OSError, AttributeError):
    ctypes.CDLL(rasterio._base.__file__).TIFFSetErrorHandler(None)

_TILE_SIZE = 256
_COPY_OPTIONS: dict[str, dict[str, Any]] = {
    "COG": {"COMPRESS": "DEFLATE", "LEVEL": 1, "PREDICTOR": "YES", "BIGTIFF": "IF_SAFER"},
    "PNG": {"WRITE_METADATA_AS_TEXT": "YES"},
    "JPEG": {"QUALITY": 100},
    "JP2OpenJPEG": {"QUALITY": 100, "REVERSIBLE": "YES", "WRITE_METADATA": "YES"},
}


@contextmanager
def open_raster(path: Path, with_crs: bool = True) -> Iterator[rasterio.DatasetReader]:
    """Open `path` for reading. An exception inside the block is reported as an InputError for a damaged file.

    `with_crs=False` skips the CRS lookup of a GeoTIFF, which takes ten times as long as the rest of opening it.
    """
    options = {} if with_crs or path.suffix.lower() not in (".tif", ".tiff") else {"GEOREF_SOURCES": "PAM"}
    if path.suffix.lower() not in DRIVERS:
        raise InputError(f"{path}: not a GeoTIFF, JPEG 2000, PNG or JPEG; convert it with gdal_translate")
    require_file(path)
    _check_sidecars(path)
    with (
        _create_gdal_env(),
        wrap_parse_errors(path, f"a {path.suffix} image"),
        rasterio.open(_to_gdal_path(path), driver=DRIVERS[path.suffix.lower()], **options) as dataset,
    ):
        if dataset.get_tag_item("OVERVIEW_FILE", "OVERVIEWS"):
            raise InputError(f"{path}: its OVERVIEW_FILE tag references another file; rewrite it with gdal_translate")
        yield dataset


@contextmanager
def create_raster(
    path: Path,
    grid: GeoGrid,
    band_count: int,
    dtype: str,
    nodata: float | None,
    band_interleaved: bool = False,
    cog_options: Mapping[str, Any] | None = None,
    tags: Mapping[str, str] | None = None,
) -> Iterator[Any]:
    """Create a raster to be written in the windows of `split_into_strips`, and verify it after closing.

    Formats other than plain GeoTIFF are converted from a temporary GeoTIFF. `band_interleaved` allows each band to be
    written separately. `cog_options`, from `read_cog_options`, makes the raster a cloud-optimized GeoTIFF.
    A JPEG stores `tags` as its comment, since GDAL would write them to a sidecar file.
    """
    driver = "COG" if cog_options else DRIVERS[path.suffix.lower()]
    path.parent.mkdir(parents=True, exist_ok=True)
    tiff_path = path if driver == "GTiff" else path.with_suffix(".partial.tif")
    options: dict[str, Any] = {"compress": "deflate", "zlevel": 1, "bigtiff": "if_safer", "photometric": "minisblack"}
    options |= {"dtype": dtype, "nodata": nodata, "predictor": 3 if np.dtype(dtype).kind == "f" else 2}
    if band_interleaved:
        options["interleave"] = "band"
    if max(grid.width, grid.height) > _TILE_SIZE:
        options |= {"tiled": True, "blockxsize": _TILE_SIZE, "blockysize": _TILE_SIZE}
    if grid.is_georeferenced or grid.crs:
        options |= {"crs": grid.crs, "transform": grid.transform}
    size = (grid.width, grid.height, band_count)
    try:
        with _create_gdal_env():
            with rasterio.open(_to_gdal_path(tiff_path), "w", "GTiff", *size, **options) as dataset:
                if tags and driver != "JPEG":
                    dataset.update_tags(**tags)
                yield dataset
            if tiff_path != path:
                copy_options = {**_COPY_OPTIONS[driver], **(cog_options or {})}
                if tags and driver == "JPEG":
                    copy_options["COMMENT"] = "; ".join(tags.values())
                rasterio.shutil.copy(_to_gdal_path(tiff_path), _to_gdal_path(path), driver, **copy_options)
                tiff_path.unlink()
    except (rasterio.errors.RasterioError, rasterio._err.CPLE_BaseError) as error:
        raise OSError(errno.EIO, f"GDAL failed on {path.name}") from error
    _check_not_truncated(path, split_into_strips(grid)[-1])


def read_cog_options(dataset: rasterio.DatasetReader) -> dict[str, Any] | None:
    """Return the COG creation options that reproduce the layout of `dataset`, or None if it is not cloud-optimized.

    Files from before GDAL 3.1 do not declare their layout, so any GeoTIFF with tiles and overviews qualifies.
    """
    overview_count = len(dataset.overviews(1))
    tile_height, tile_width = dataset.block_shapes[0]
    is_declared = dataset.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG"
    if dataset.driver != "GTiff" or not (is_declared or (overview_count and tile_height == tile_width)):
        return None
    return {
        "BLOCKSIZE": tile_width,
        "INTERLEAVE": "BAND" if dataset.interleaving is Interleaving.band else "PIXEL",
        "RESAMPLING": "NEAREST",  # A file may have a band of classes, which must not be averaged.
        **({"OVERVIEW_COUNT": overview_count} if overview_count else {"OVERVIEWS": "NONE"}),
    }


def split_into_strips(grid: GeoGrid) -> list[Window]:
    """Return full-width windows of one tile row each, which cover `grid`."""
    return [Window(0, top, grid.width, min(_TILE_SIZE, grid.height - top)) for top in range(0, grid.height, _TILE_SIZE)]


def _create_gdal_env() -> rasterio.Env:
    return rasterio.Env(
        GDAL_CACHEMAX=48 * 2**20,
        GDAL_DISABLE_READDIR_ON_OPEN="TRUE",
        GDAL_ERROR_ON_LIBJPEG_WARNING="TRUE",
        GDAL_PNG_WHOLE_IMAGE_OPTIM="NO",  # The optimized path does not detect truncated files.
        GDAL_TIFF_INTERNAL_MASK="YES",
        GDAL_NUM_THREADS="1",
    )


def _to_gdal_path(path: Path) -> str:
    """Return `path` in a form that GDAL cannot interpret as a URL, virtual file system or driver prefix."""
    name = str(path.absolute())
    try:
        name.encode()
    except UnicodeEncodeError as error:
        raise InputError(f"{name!a}: GDAL cannot open a name that is not UTF-8; rename it") from error
    return f"/.{name}" if name.startswith("/vsi") else name


def _check_sidecars(path: Path) -> None:
    """Reject mask and overview sidecars that are not TIFF.

    GDAL opens sidecars with any driver, so a VRT with such a name could reference arbitrary files or URLs.
    """
    pending_paths = [path]
    while pending_paths:
        base_path = pending_paths.pop()
        for suffix in (".msk", ".MSK", ".ovr", ".OVR"):
            sidecar = base_path.with_name(base_path.name + suffix)
            try:
                with sidecar.open("rb") as file:
                    magic = file.read(4)
            except PermissionError as error:
                raise InputError(f"{sidecar}: {format_error(error)}; check its permissions") from error
            except OSError:
                continue
            if magic not in _TIFF_MAGIC:
                raise InputError(f"{sidecar}: is not a TIFF, but GDAL would open it as a sidecar; remove it")
            pending_paths.append(sidecar)


def _check_not_truncated(path: Path, last_strip: Window) -> None:
    """Read back `last_strip`, because GDAL does not report write errors that occur when it closes a file."""
    try:
        with open_raster(path, with_crs=False) as dataset:
            dataset.read(dataset.count, window=last_strip, masked=True)
    except InputError as error:
        raise OSError(errno.EIO, f"{path.name} is truncated") from error
