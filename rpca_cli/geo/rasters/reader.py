"""Raster input: file name parsing, headers, windowed reads, and grouping of files and bands into scenes.

The supported layouts are one file per date, one file per band and date, and one band per date.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window

from rpca_cli.errors import InputError
from rpca_cli.geo.dates import find_acquisition_date, find_date_in_tags, parse_date
from rpca_cli.geo.grid import GeoGrid
from rpca_cli.geo.layer import BandEncoding, BandLayer, PlaneSource, WindowReader
from rpca_cli.geo.products import (
    ANCILLARY_PATTERN,
    SENTINEL_2,
    SatelliteProduct,
    compile_token,
    find_mask_type,
    find_sentinel2_metadata,
    get_common_name,
    get_equivalent_bands,
    identify_product,
    is_ancillary,
    normalize_band_name,
    parse_zero_points,
    read_zero_points,
)
from rpca_cli.geo.rasters.gdal import open_raster
from rpca_cli.geo.series import GeoScene
from rpca_cli.io.readers.filenames import is_tiff, natural_sort_key
from rpca_cli.io.validation import check_size

_BAND_PATTERN = compile_token(
    r"b(?:and)?_?\d{1,2}(?:a|_vcid_\d)?|coastal|blue|green|red|rededge\d|nir\d*|swir\d*|lwir\d*|ndvi|evi"
)
# Sentinel-2 resolutions, and Landsat's SR (surface reflectance) and ST (surface temperature).
_BAND_QUALIFIER_PATTERN = compile_token(r"r?\d\dm|s[rt]")
_QUALITY_PATTERN = compile_token(r"qa|qi_data|msk|masks?|udm")
# Planet names the directory of both images and masks after the product bundle.
_PLANET_BUNDLE_PATTERN = compile_token(r"analytic(_\db)?(_sr)?_udm2")


def is_quality_file(path: Path) -> bool:
    """Return whether a component of `path` names a mask or quality layer."""
    names = [*(_PLANET_BUNDLE_PATTERN.sub("", part) for part in path.parent.parts), path.stem]
    return any(_QUALITY_PATTERN.search(name) or find_mask_type(name) for name in names)


def identify_file_product(path: Path) -> SatelliteProduct | None:
    return identify_product(reversed(path.parts))


def select_image_files(paths: Sequence[Path], requested: Sequence[str]) -> list[Path]:
    """Filter `paths` by name, dropping masks, quicklooks and bands that are not `requested`."""
    images = [path for path in paths if not is_quality_file(path)] or list(paths)
    if requested and (requested_files := _select_requested_files(images, requested)):
        return requested_files
    band_files = [path for path in images if parse_band_name(path.stem, ())]
    keys = {get_scene_key(path, ()) for path in band_files}
    if len({parse_band_name(path.stem, ()) for path in band_files}) > 1 and len(keys) < len(band_files):
        # The panchromatic band is offset by half a pixel from the others.
        return [path for path in band_files if _get_file_common_name(path) != "pan"]
    other_files = set(images) - set(band_files)
    are_ancillary = all(compile_token(ANCILLARY_PATTERN).search(path.stem) for path in other_files)
    return band_files if band_files and are_ancillary else images


def parse_band_name(text: str, requested: Sequence[str]) -> str | None:
    """Return the first `requested` band that occurs in `text`, else its last conventional band name, or None."""
    matches = [band for band in requested if _compile_band_pattern(band).search(text)]
    return next(iter(matches or [band.upper() for band in reversed(_BAND_PATTERN.findall(text))]), None)


def get_scene_key(path: Path, requested: Sequence[str]) -> str:
    """Return `path` without band and resolution tokens, which is equal for all files of one scene."""
    text = path.with_suffix("").as_posix()
    for pattern in (*map(_compile_band_pattern, requested), _BAND_PATTERN, _BAND_QUALIFIER_PATTERN):
        text = pattern.sub("", text)
    return re.sub(r"[-_.]+", "_", text)


def _compile_band_pattern(band: str) -> re.Pattern[str]:
    """Compile a token pattern for `band` that allows a leading zero, so that B2 also matches B02."""
    return compile_token(re.sub(r"b0?(?=\d)", "b0?", re.escape(band.lower())))


def _get_file_common_name(path: Path) -> str | None:
    return get_common_name(parse_band_name(path.stem, ()) or "", identify_file_product(path))


def _select_requested_files(paths: Sequence[Path], requested: Sequence[str]) -> list[Path]:
    """Return the `paths` that name a `requested` band, or an equivalent band of another sensor."""
    products = {id(product): product for product in map(identify_file_product, paths)}.values()
    common_names = {get_common_name(band, product) for band in requested for product in products}
    equivalents = {other for common_name in common_names if common_name for other in get_equivalent_bands(common_name)}
    return [
        path
        for path in paths
        if parse_band_name(path.stem, requested) in requested or _get_file_common_name(path) in equivalents
    ]


_MAX_UNNAMED_BANDS = 7  # Landsat's band count. A single undated file with more is read as a time series.


@dataclass(frozen=True, eq=False)
class RasterSource(PlaneSource):
    """A raster file, with one plane per band."""

    alpha_index: int | None

    @contextmanager
    def open_reader(self) -> Iterator[WindowReader]:
        def read(indexes: Sequence[int], window: Window) -> np.ma.MaskedArray:
            stored = np.ma.MaskedArray(dataset.read(list(indexes), window=window))
            if has_mask_band(dataset):
                stored[:, dataset.read_masks(indexes[0], window=window) == 0] = np.ma.masked
            if self.alpha_index:
                stored[:, dataset.read(self.alpha_index, window=window) == 0] = np.ma.masked
            return stored

        with open_raster(self.path, with_crs=False) as dataset:
            yield read

    def has_data_in_alpha(self) -> bool:
        """Return whether the band tagged as alpha contains image data.

        By default GDAL tags the fourth of four 8-bit bands as alpha, even if it is near-infrared.
        """
        if not self.alpha_index or not is_tiff(self.path):
            return False
        with open_raster(self.path) as dataset:
            row = dataset.read(self.alpha_index, window=Window(0, self.grid.height // 2, self.grid.width, 1))
        return bool(np.mean((row > 0) & (row < row.max())) > 0.5)


@dataclass(frozen=True)
class _RasterBand:
    """The metadata of one raster band."""

    index: int  # 1-based, as in GDAL.
    description: str | None
    date: datetime | None
    encoding: BandEncoding


@dataclass(frozen=True)
class _RasterHeader:
    """The metadata of one raster file."""

    raster: RasterSource
    date: datetime | None
    all_bands: tuple[_RasterBand, ...]
    has_palette: bool

    @classmethod
    def from_path(cls, path: Path, root: Path) -> _RasterHeader:
        with open_raster(path) as dataset:
            check_size(path, dataset.width, dataset.height)
            if dataset.dtypes[0].startswith("complex"):
                raise InputError(f"{path}: contains complex values; convert them to amplitude first")
            if dataset.transform.is_degenerate:
                raise InputError(f"{path}: its geotransform has a pixel size of 0; correct it with gdal_edit")
            colors = dataset.colorinterp
            alpha_index = colors.index(ColorInterp.alpha, 1) + 1 if ColorInterp.alpha in colors[1:] else None
            grid = GeoGrid(dataset.crs or None, dataset.transform, dataset.width, dataset.height)
            raster = RasterSource(path, path.relative_to(root), grid, dataset.dtypes[0], alpha_index)
            bands = []
            fields = zip(dataset.indexes, dataset.descriptions, dataset.scales, dataset.offsets, strict=True)
            for index, description, scale, offset in fields:
                date = parse_date(description or "") or find_date_in_tags(dataset.tags(index))
                bands.append(_RasterBand(index, description, date, BandEncoding(scale or 1.0, offset, dataset.nodata)))
            date = find_acquisition_date(raster.relative_path, dataset.tags() | dataset.tags(ns="IMAGERY"))
            return cls(raster, date, tuple(bands), ColorInterp.palette in colors)

    @property
    def bands(self) -> list[_RasterBand]:
        """All bands except alpha."""
        return [band for band in self.all_bands if band.index != self.raster.alpha_index]

    @property
    def has_dated_bands(self) -> bool:
        """Whether every band has a date, and the bands span more than one day."""
        dates = {band.date for band in self.bands}
        return None not in dates and len({date.date() for date in dates if date}) > 1


def read_image_scenes(paths: Sequence[Path], root: Path, requested: Sequence[str]) -> tuple[list[GeoScene], list[str]]:
    """Return the unordered scenes of the rasters in `paths`, and warnings. `root` is their common directory."""
    headers = [_RasterHeader.from_path(path, root) for path in paths]
    warnings = []
    if any(header.raster.has_data_in_alpha() for header in headers):
        headers = [replace(header, raster=replace(header.raster, alpha_index=None)) for header in headers]
        warnings.append("the band tagged as alpha contains image data, so it is not treated as transparency")
    for header in headers:
        if header.has_palette:
            raise InputError(f"{header.raster.path}: contains palette indices; expand it: gdal_translate -expand rgb")
    first = headers[0]
    is_unnamed = not any(parse_band_name(band.description or "", ()) for band in first.bands)
    is_time_stack = len(headers) == 1 and is_unnamed and not first.date and len(first.bands) > _MAX_UNNAMED_BANDS
    if is_time_stack and not first.has_dated_bands:
        warnings.append(f"the {len(first.bands)} bands of {first.raster.relative_path} are treated as one date each")
    scenes = [scene for header in headers for scene in _split_into_scenes(header, requested, is_time_stack)]
    if all(len(scene.layers) == 1 and parse_band_name(scene.relative_path.stem, requested) for scene in scenes):
        scenes = _merge_band_files(scenes, requested)
    return [_attach_product(scene, root) for scene in scenes], warnings


def read_mask_scenes(paths: Sequence[Path], root: Path, date_count: int | None) -> list[GeoScene]:
    """Return the scenes of the mask rasters in `paths`. A file with `date_count` bands has one date per band."""
    headers = [_RasterHeader.from_path(path, root) for path in paths]
    return [scene for header in headers for scene in _split_into_scenes(header, (), len(header.bands) == date_count)]


def has_mask_band(dataset: rasterio.DatasetReader) -> bool:
    """Return whether `dataset` has a per-dataset mask band, as opposed to nodata or alpha."""
    return dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]


def _split_into_scenes(header: _RasterHeader, requested: Sequence[str], is_time_stack: bool) -> list[GeoScene]:
    """Return the scenes in one file. A band description may contain both a date and a band name: 20210301_B4."""

    def build_layer(band: _RasterBand, label: str) -> BandLayer:
        return BandLayer(header.raster, band.index, label, band.encoding, is_ancillary(label))

    if not header.has_dated_bands:
        if is_time_stack:
            return [GeoScene((build_layer(band, "1"),), None, band.index) for band in header.bands]
        layers = tuple(build_layer(band, band.description or str(band.index)) for band in header.bands)
        return [GeoScene(layers, header.date)]
    groups, counts = defaultdict(list), Counter[object]()
    for band in header.bands:
        description = band.description or ""
        label = description if find_mask_type(description) else parse_band_name(description, requested) or "1"
        counts[band.date, label] += 1  # Two scenes may share a date.
        groups[band.date, counts[band.date, label]].append(build_layer(band, label))
    return [GeoScene(tuple(layers), date, layers[0].plane_index) for (date, _), layers in groups.items()]


def _merge_band_files(band_scenes: Sequence[GeoScene], requested: Sequence[str]) -> list[GeoScene]:
    """Merge single-band scenes whose file names differ only in the band, keeping each band's finest resolution."""
    groups: dict[object, dict[str, GeoScene]] = defaultdict(dict)
    for scene in sorted(band_scenes, key=lambda scene: -abs(scene.layers[0].source.grid.transform.determinant)):
        label = parse_band_name(scene.relative_path.stem, requested) or ""
        key = (get_scene_key(scene.relative_path, requested), scene.time_step, scene.time_step and scene.date)
        layer = replace(scene.layers[0], label=label, is_ancillary=False)
        groups[key][normalize_band_name(label)] = replace(scene, layers=(layer,))
    scenes = []
    for group in groups.values():
        sorted_scenes = sorted(group.values(), key=lambda scene: natural_sort_key(Path(scene.layers[0].label)))
        scenes.append(replace(sorted_scenes[0], layers=tuple(scene.layers[0] for scene in sorted_scenes)))
    return scenes


def _attach_product(scene: GeoScene, root: Path) -> GeoScene:
    """Return `scene` with its product and zero points.

    Sentinel-2 metadata XML takes precedence over the file name. XML in `root` is ignored, since it is not specific to
    one scene.
    """
    product = identify_file_product(scene.relative_path)
    metadata = find_sentinel2_metadata(root / directory for directory in scene.relative_path.parents[:-1])
    if metadata:
        product = product or identify_product([metadata.stem])
    if product is not SENTINEL_2:
        return replace(scene, product=product)
    zero_points = read_zero_points(metadata) if metadata else None
    if zero_points is None:
        zero_points = parse_zero_points(scene.relative_path.parts[::-1])
    return replace(scene, product=product, zero_points=zero_points)
