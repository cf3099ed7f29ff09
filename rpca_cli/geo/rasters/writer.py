"""Raster output: patched copies of the inputs, filled and quality masks, standard errors and new dates."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.windows import Window

from rpca_cli.geo.layer import BandEncoding, BandLayer
from rpca_cli.geo.patches import PatchStore
from rpca_cli.geo.provenance import CLEAN_TAGS
from rpca_cli.geo.rasters.gdal import DRIVERS, create_raster, open_raster, read_cog_options, split_into_strips
from rpca_cli.geo.rasters.reader import RasterSource, has_mask_band
from rpca_cli.geo.series import LayerRef, SceneSeries, group_by_source

_DATE_BATCH_SIZE = 16  # Dates of a multi-date file per read, which bounds the memory of a strip.
_UNCOPIED_TAGS = ("bidx", "ns", *CLEAN_TAGS)  # The parameters of `update_tags`, and the tags of an earlier run.


def write_clean_raster(
    raster: RasterSource, series: SceneSeries, patches: PatchStore, clean_path: Path, filled_path: Path, has_gaps: bool
) -> None:
    """Copy `raster` to `clean_path` with `patches` applied, and write a mask band per date to `filled_path`.

    `has_gaps` is whether any pixel of the series has no clear observation, and therefore remains missing.
    """
    refs: dict[int, list[LayerRef]] = defaultdict(list)  # By date index, in file order.
    for ref in sorted(group_by_source(series.scenes)[raster], key=lambda ref: ref.layer.plane_index):
        refs[ref.date_index].append(ref)
    dates = list(refs)
    grid = raster.grid
    is_multidate = len(dates) > 1
    encoding = refs[dates[0]][0].layer.encoding
    indexes = _get_output_indexes(raster, series, dates)
    with open_raster(raster.path) as source:
        copy_metadata = _capture_metadata(source, indexes)
        cog_options = read_cog_options(source)
        lacks_nodata = encoding.get_nodata(raster.dtype) is None and not raster.alpha_index
        is_geotiff = DRIVERS[clean_path.suffix.lower()] == "GTiff"
        needs_mask = has_mask_band(source) or (has_gaps and lacks_nodata and is_geotiff)
    # A fill value that is only implied by the product is not written as a tag.
    nodata = BandEncoding(nodata=encoding.nodata, fill_value=encoding.fill_value).get_nodata(raster.dtype)
    with (
        create_raster(
            clean_path, grid, len(indexes), raster.dtype, nodata, is_multidate, cog_options, CLEAN_TAGS
        ) as target,
        create_raster(filled_path, grid, len(dates), "uint8", None, is_multidate) as filled_dataset,
    ):
        copy_metadata(target)
        if is_multidate:
            filled_dataset.descriptions = [series.scenes[date].label for date in dates]
        for strip, start in product(split_into_strips(grid), range(0, len(dates), _DATE_BATCH_SIZE)):
            batch = dates[start : start + _DATE_BATCH_SIZE]
            batch_indexes = _get_output_indexes(raster, series, batch)
            with open_raster(raster.path, with_crs=False) as source:
                stored = source.read(batch_indexes, window=strip)
            planes = dict(zip(batch_indexes, stored, strict=True))
            for band_number, date in enumerate(batch, start + 1):
                is_replaced, is_missing = _apply_patches(planes, refs[date], patches, raster, strip)
                filled_dataset.write(is_replaced * np.uint8(255), band_number, window=strip)
            target.write(stored, [indexes.index(index) + 1 for index in batch_indexes], window=strip)
            if needs_mask:
                target.write_mask(~is_missing, window=strip)


def write_quality_raster(
    raster: RasterSource, series: SceneSeries, codes: PatchStore, path: Path, meanings: Sequence[str]
) -> None:
    """Write the quality `codes` of `raster` with one band per date, in file order. `meanings` names each code."""
    refs = sorted(group_by_source(series.scenes)[raster], key=lambda ref: ref.layer.plane_index)
    dates = list(dict.fromkeys(ref.date_index for ref in refs))
    tags = {"flag_values": " ".join(map(str, range(len(meanings)))), "flag_meanings": " ".join(meanings)}
    with create_raster(path, raster.grid, len(dates), "uint8", None, band_interleaved=True, tags=tags) as target:
        if len(dates) > 1:
            target.descriptions = [series.scenes[date].label for date in dates]
        for (band_number, date), strip in product(enumerate(dates, start=1), split_into_strips(raster.grid)):
            target.write(codes.read_codes(date, raster.grid, strip), band_number, window=strip)


def write_raster_errors(raster: RasterSource, series: SceneSeries, errors: PatchStore, path: Path) -> None:
    """Write the standard errors of `raster` as a float32 GeoTIFF, with the same bands and stored units."""
    refs = {ref.layer.plane_index: ref for ref in group_by_source(series.scenes)[raster]}
    indexes = _get_output_indexes(raster, series, sorted({ref.date_index for ref in refs.values()}))
    with open_raster(raster.path, with_crs=False) as source:
        descriptions = [source.descriptions[index - 1] for index in indexes]
    with create_raster(path, raster.grid, len(indexes), "float32", np.nan, band_interleaved=True) as target:
        target.descriptions = descriptions
        for (band_number, index), strip in product(enumerate(indexes, start=1), split_into_strips(raster.grid)):
            plane = np.zeros((strip.height, strip.width), np.float32)
            if index in refs:
                plane = errors.read_errors(refs[index], strip)
            target.write(plane, band_number, window=strip)


def write_interpolated_raster(
    series: SceneSeries, patches: PatchStore, date_index: int, path: Path, has_gaps: bool, tags: Mapping[str, str]
) -> None:
    """Write the restored bands of the interpolated date `date_index` on the grid of `series`.

    Each band keeps the encoding of its first date, with a common dtype and nodata value.
    """
    layers = series.get_first_layers()
    dtype, encodings = _unify_encodings(layers)
    nodata = encodings[0].nodata
    with create_raster(path, series.grid, len(layers), dtype, nodata, tags=tags) as target:
        target.scales = [encoding.scale for encoding in encodings]
        target.offsets = [encoding.offset for encoding in encodings]
        if len({layer.source for layer in layers}) == 1 and isinstance(layers[0].source, RasterSource):
            with open_raster(layers[0].source.path, with_crs=False) as source:
                target.colorinterp = [source.colorinterp[layer.plane_index - 1] for layer in layers]
        target.descriptions = _get_band_descriptions(series)
        for strip in split_into_strips(series.grid):
            values, _ = patches.read(date_index, series.restored_bands, series.grid, strip)
            planes = [encoding.encode(plane, dtype) for encoding, plane in zip(encodings, values, strict=True)]
            target.write(np.stack(planes), window=strip)
            if has_gaps and nodata is None:
                target.write_mask(~np.isnan(values).all(axis=0), window=strip)


def write_interpolated_errors(
    series: SceneSeries, errors: PatchStore, date_index: int, path: Path, tags: Mapping[str, str]
) -> None:
    """Write the standard errors of the output of `write_interpolated_raster`, in its stored units."""
    scales = np.array([abs(layer.encoding.scale) for layer in series.get_first_layers()], np.float32)
    with create_raster(path, series.grid, len(scales), "float32", np.nan, tags=tags) as target:
        target.descriptions = _get_band_descriptions(series)
        for strip in split_into_strips(series.grid):
            values, _ = errors.read(date_index, series.restored_bands, series.grid, strip)
            target.write(values / scales[:, None, None], window=strip)


def _get_band_descriptions(series: SceneSeries) -> list[str | None]:
    names = (series.band_names[band] for band in series.restored_bands)
    return [None if name.isdigit() else name for name in names]


def _get_output_indexes(raster: RasterSource, series: SceneSeries, dates: Sequence[int]) -> list[int]:
    """Return the 1-based bands of `raster` to write for `dates`. For a single date, they follow --bands order."""
    layers = (layer for date in dates for layer in series.scenes[date].output_layers)
    indexes = [layer.plane_index for layer in layers if layer.source is raster]
    return [*(sorted(indexes) if len(dates) > 1 else indexes), *filter(None, [raster.alpha_index])]


def _apply_patches(
    planes: dict[int, np.ndarray], refs: Sequence[LayerRef], patches: PatchStore, raster: RasterSource, strip: Window
) -> tuple[np.ndarray, np.ndarray]:
    """Patch the stored `planes` of one date in place. Return the masks of replaced and of still missing pixels."""
    values, changed_mask = patches.read(refs[0].date_index, [ref.band_index for ref in refs], raster.grid, strip)
    for ref, plane in zip(refs, values, strict=True):
        ref.layer.encoding.update_stored(planes[ref.layer.plane_index], plane, changed_mask)
    is_missing = changed_mask & np.isnan(values).all(axis=0)
    is_replaced = changed_mask & ~is_missing
    if raster.alpha_index in planes:
        alpha = planes[raster.alpha_index]
        alpha[is_replaced] = 1 if alpha.dtype.kind == "f" else np.iinfo(alpha.dtype).max
        alpha[is_missing] = 0
    return is_replaced, is_missing


def _unify_encodings(layers: Sequence[BandLayer]) -> tuple[str, list[BandEncoding]]:
    """Return a common dtype for `layers`, and their encodings with a common nodata value."""
    dtype = layers[0].source.dtype
    nodata = layers[0].encoding.get_nodata(dtype)
    if len({layer.source.dtype for layer in layers}) > 1 or dtype == "float16":
        dtype, nodata = "float32", np.nan
    encodings = [replace(layer.encoding, nodata=nodata, fill_value=None, implied_nodata=()) for layer in layers]
    return dtype, encodings


def _capture_metadata(source: Any, indexes: list[int]) -> Callable[[Any], None]:
    """Return a function that copies the metadata of bands `indexes` of `source`, except statistics, to a dataset."""
    fields = {
        name: [getattr(source, name)[index - 1] for index in indexes]
        for name in ("colorinterp", "descriptions", "scales", "offsets", "units")
    }
    tags = [source.tags(index) for index in (0, *indexes)]
    imagery, gcps, rpcs = source.tags(ns="IMAGERY"), source.gcps, source.rpcs

    def copy_metadata(target: Any) -> None:
        for name, values in fields.items():
            if tuple(values) != tuple(getattr(target, name)):
                setattr(target, name, values)
        for index, band_tags in enumerate(tags):
            keys = (key for key in band_tags if not key.startswith("STATISTICS_") and key not in _UNCOPIED_TAGS)
            target.update_tags(index, **{key: band_tags[key] for key in keys})
        if imagery:
            target.update_tags(ns="IMAGERY", **imagery)
        if gcps[0]:
            target.gcps = gcps
        if rpcs:
            target.rpcs = rpcs

    return copy_metadata
