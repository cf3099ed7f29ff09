"""Scenes and scene series: a time-ordered stack of satellite images, read by windows of a common grid."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import partial
from itertools import groupby, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from rpca_cli.errors import InputError
from rpca_cli.geo.cloud_mask import CloudMask
from rpca_cli.geo.grid import GeoGrid, get_window_slices, intersect_windows, read_resampled
from rpca_cli.geo.layer import BandEncoding, BandLayer, PlaneSource, WindowReader
from rpca_cli.geo.products import SatelliteProduct, get_common_name, is_thermal, normalize_band_name

MAX_LAYERS = 4096  # Dates x bands.


@dataclass(frozen=True)
class GeoScene:
    """The band layers and cloud mask of one acquisition."""

    layers: tuple[BandLayer, ...]  # All layers in the files. After band matching, only those to restore.
    date: datetime | None
    time_step: float | None = None  # In a multi-date file: the index, or the value on a numeric time axis.
    product: SatelliteProduct | None = None
    zero_points: Mapping[str, float] = field(default_factory=dict)  # Radiometric offsets by common name.
    output_layers: tuple[BandLayer, ...] = ()  # Layers of the output rasters in order, restored or copied.
    mask: CloudMask | None = None

    @property
    def path(self) -> Path:
        return self.layers[0].source.path

    @property
    def relative_path(self) -> Path:
        return self.layers[0].source.relative_path

    @property
    def file_sources(self) -> list[PlaneSource]:
        """One source per file that contains layers of the scene."""
        return list({layer.source.path: layer.source for layer in self.layers}.values())

    def find_layer(self, band: str) -> BandLayer | None:
        """Return the layer named `band`, or None. In a single-file scene, `band` may be a 1-based number."""
        matches = [layer for layer in self.layers if normalize_band_name(layer.label) == normalize_band_name(band)]
        if not matches and band.isdigit() and len(self.file_sources) == 1:
            matches = list(self.layers[int(band) - 1 : int(band)])
        return matches[0] if matches else None

    def apply_product_encoding(self, layer: BandLayer) -> BandLayer:
        """Return `layer` with the product's fill value and zero point, unless the file declares its own."""
        common_name, encoding = get_common_name(layer.label, self.product), layer.encoding
        if self.product is None or (common_name is None and not layer.label.isdigit()):
            return layer
        if self.product.fill_value is not None and encoding.nodata is None and layer.source.dtype == "uint16":
            encoding = replace(encoding, implied_nodata=(*encoding.implied_nodata, self.product.fill_value))
        if not encoding.offset and not is_thermal(common_name):
            default_zero_point = max(self.zero_points.values(), default=self.product.zero_point if common_name else 0)
            encoding = replace(encoding, zero_point=self.zero_points.get(common_name or "", default_zero_point))
        return replace(layer, encoding=encoding)

    @property
    def label(self) -> str:
        if self.date:
            return self.date.isoformat(timespec="seconds").removesuffix("T00:00:00")
        return self.relative_path.as_posix() + ("" if self.time_step is None else f"[{self.time_step:g}]")


class LayerRef(NamedTuple):
    """A layer with its date and band indices in the series."""

    date_index: int
    band_index: int
    layer: BandLayer


@dataclass(frozen=True)
class BandGroup:
    """Bands that share one model, and the dates on which they are present."""

    date_indices: list[int]
    band_indices: list[int]

    @property
    def mesh_index(self) -> tuple[np.ndarray, ...]:
        return np.ix_(self.date_indices, self.band_indices)

    def select_images(self, images: np.ndarray) -> np.ndarray:
        """Return the group's part of (dates, bands, ...) `images`: a copy, unless it is the whole array."""
        is_whole = images.shape[:2] == (len(self.date_indices), len(self.band_indices))
        return images if is_whole else images[self.mesh_index]


class _BandGroupKey(NamedTuple):
    """The grouping and sort key of a band. The main group has the lowest key."""

    negated_date_count: int
    is_thermal: bool
    isolated_band: int  # The band index if the band has its own model, else −1.
    date_indices: tuple[int, ...]


@dataclass(frozen=True)
class SceneSeries:
    """Scenes in date order, with matched bands on a common grid."""

    input_path: Path  # The common directory of the files, or the only file. Relative if the inputs were.
    grid: GeoGrid  # The union of the scene extents, at the finest resolution.
    scenes: tuple[GeoScene, ...]
    band_names: tuple[str, ...]
    common_names: tuple[str | None, ...]  # Per band, where known: "red", "nir08", "lwir11".
    warnings: tuple[str, ...]
    isolated_bands: frozenset[int] = frozenset()  # Bands with many band-specific gaps, each with its own model.
    passthrough_bands: frozenset[int] = frozenset()  # Bands that are neither masked nor restored.

    @property
    def restored_bands(self) -> list[int]:
        return [band for band in range(len(self.band_names)) if band not in self.passthrough_bands]

    @property
    def sources(self) -> list[PlaneSource]:
        """The unique sources of the bands, followed by those of the masks."""
        masks = [scene.mask.source for scene in self.scenes if scene.mask]
        return list(dict.fromkeys([*group_by_source(self.scenes), *masks]))

    @property
    def file_paths(self) -> list[Path]:
        """All input files, including each file within a Zarr store."""
        paths = dict.fromkeys(source.path for source in self.sources)
        return [file for path in paths for file in (path.rglob("*") if path.is_dir() else [path])]

    @property
    def elapsed_days(self) -> np.ndarray:
        """Days since the first scene. Without dates, the offset in time steps, or else the scene index."""
        if dates := [scene.date for scene in self.scenes if scene.date]:
            return np.array([(date - dates[0]) / timedelta(1) for date in dates])
        steps = np.array([scene.time_step for scene in self.scenes], float)
        return steps - steps[0] if (np.diff(steps) > 0).all() else np.arange(len(steps), dtype=float)

    @property
    def is_masked(self) -> bool:
        return all(scene.mask for scene in self.scenes)

    def group_bands(self) -> list[BandGroup]:
        """Group the restored bands by their dates, keeping thermal and isolated bands separate.

        The first group is the main one: the reflective bands that are present in every scene.
        """
        groups = defaultdict(list)
        for band, layers in enumerate(group_by_band(self.scenes)):
            if band not in self.passthrough_bands:
                isolated_band = band if band in self.isolated_bands else -1
                key = _BandGroupKey(-len(layers), is_thermal(self.common_names[band]), isolated_band, tuple(layers))
                groups[key].append(band)
        return [BandGroup(list(key.date_indices), groups[key]) for key in sorted(groups)]

    def get_first_layers(self) -> list[BandLayer]:
        """Return the earliest layer of each restored band. Interpolated images use these layers' encodings."""
        layers = group_by_band(self.scenes)
        return [next(iter(layers[band].values())) for band in self.restored_bands]

    def get_output_names(self) -> dict[Path, Path]:
        """Map each input path to its output name: the file name, or the relative path if file names collide."""
        names = {source.path: source.relative_path for source in group_by_source(self.scenes)}
        are_unique = len({name.name.casefold() for name in names.values()}) == len(names)
        return {path: Path(name.name) if are_unique else name for path, name in names.items()}

    def compute_coverage(self, window: Window) -> np.ndarray:
        """Return a (dates, height, width) bool array of the pixels in `window` that each scene's files cover."""
        coverage = np.zeros((len(self.scenes), window.height, window.width), bool)
        for source, refs in group_by_source(self.scenes).items():
            if intersection := intersect_windows(source.grid.to_window(self.grid), window):
                coverage[get_window_slices(intersection, window)][[date for date, _, _ in refs]] = True
        return coverage

    def read(self, window: Window) -> np.ndarray:
        """Read `window` as float32 (dates, bands, height, width), with NaN for missing and masked pixels."""
        return self.read_windows([window], slice(None))

    def read_windows(self, windows: Sequence[Window], columns: np.ndarray | slice) -> np.ndarray:
        """Read `columns` of equally wide `windows` like `read`, stacked vertically. Each source is opened once."""
        strips = _stack_windows(windows)
        width = len(np.arange(windows[0].width)[columns])
        height = sum(window.height for window in windows)
        images = np.full((len(self.scenes), len(self.band_names), height, width), np.nan, np.float32)
        for source, refs in group_by_source(self.scenes).items():
            dates, bands, layers = zip(*refs, strict=True)
            with source.open_reader() as read:
                for window, rows in strips:
                    planes = read_resampled(partial(_read_decoded, read, layers), source.grid, self.grid, window)
                    images[dates, bands, rows] = planes[..., columns]
        if any(scene.mask for scene in self.scenes):
            self.apply_masks(images, self.read_masks(windows, columns))
        return images

    def read_masks(self, windows: Sequence[Window], columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Read the cloud masks as a (dates, height, width) bool array, in the layout of `read_windows`."""
        strips = _stack_windows(windows)
        width = len(np.arange(windows[0].width)[columns])
        is_masked = np.zeros((len(self.scenes), sum(window.height for window in windows), width), bool)
        masks_by_source = defaultdict(list)
        for date, scene in enumerate(self.scenes):
            if scene.mask:
                masks_by_source[scene.mask.source].append((date, scene.mask))
        for source, masks in masks_by_source.items():
            with source.open_reader() as read:
                for (date, mask), (window, rows) in product(masks, strips):
                    is_masked[date, rows] = mask.read_mask(read, self.grid, window)[:, columns]
        return is_masked

    def apply_masks(self, images: np.ndarray, is_masked: np.ndarray) -> None:
        """Set the restored bands of (dates, bands, height, width) `images` to NaN in place where `is_masked`."""
        for date in np.flatnonzero(is_masked.any(axis=(1, 2))):
            for band in self.restored_bands:
                np.copyto(images[date, band], np.nan, where=is_masked[date])

    def select_dates(self, date_indices: Iterable[int]) -> SceneSeries:
        return replace(self, scenes=tuple(self.scenes[date] for date in date_indices))

    def split_by_file(self) -> list[SceneSeries]:
        """Split the series into consecutive scenes that share a file, which are fastest to read together."""
        groups = groupby(self.scenes, key=lambda scene: scene.path)
        return [replace(self, scenes=tuple(scenes)) for _, scenes in groups]

    def map_masks(self, function: Callable[[CloudMask], CloudMask | None]) -> SceneSeries:
        scenes = (replace(scene, mask=scene.mask and function(scene.mask)) for scene in self.scenes)
        return replace(self, scenes=tuple(scenes))

    def drop_masks(self) -> SceneSeries:
        return self.map_masks(lambda _: None)

    def map_encodings(self, function: Callable[[BandEncoding], BandEncoding]) -> SceneSeries:
        return self._map_layers(lambda layer: replace(layer, encoding=function(layer.encoding)))

    def add_fill_value(self, fill_value: float | None) -> SceneSeries:
        """Return the series with stored `fill_value` treated as missing in every band."""
        return self if fill_value is None else self.map_encodings(lambda encoding: encoding.add_fill_value(fill_value))

    def replace_sources(self, sources: Mapping[PlaneSource, PlaneSource]) -> SceneSeries:
        """Return the series with each band and mask source replaced by its value in `sources`."""

        def replace_source(layer: BandLayer) -> BandLayer:
            return replace(layer, source=sources[layer.source])

        series = self._map_layers(replace_source)
        return series.map_masks(lambda mask: replace(mask, layers=tuple(map(replace_source, mask.layers))))

    def _map_layers(self, function: Callable[[BandLayer], BandLayer]) -> SceneSeries:
        scenes = (replace(scene, layers=tuple(map(function, scene.layers))) for scene in self.scenes)
        return replace(self, scenes=tuple(scenes))


def group_by_source(scenes: Sequence[GeoScene]) -> dict[PlaneSource, list[LayerRef]]:
    refs = defaultdict(list)
    for date, scene in enumerate(scenes):
        for layer in scene.layers:
            refs[layer.source].append(LayerRef(date, layer.band_index, layer))
    return refs


def group_by_band(scenes: Sequence[GeoScene]) -> list[dict[int, BandLayer]]:
    """Return a {date index: layer} mapping for each band."""
    layers: dict[int, dict[int, BandLayer]] = defaultdict(dict)
    for date, scene in enumerate(scenes):
        for layer in scene.layers:
            layers[layer.band_index][date] = layer
    return [layers[band] for band in sorted(layers)]


def _stack_windows(windows: Sequence[Window]) -> list[tuple[Window, slice]]:
    """Pair each of `windows` with its row slice in their vertical concatenation."""
    row_offsets = np.cumsum([0, *(window.height for window in windows)])
    return [(window, slice(top, top + window.height)) for window, top in zip(windows, row_offsets, strict=False)]


def _read_decoded(read: WindowReader, layers: Sequence[BandLayer], window: Window) -> np.ndarray:
    stored = read([layer.plane_index for layer in layers], window)
    values = np.empty(stored.shape, np.float32)
    for layer, plane, result in zip(layers, stored.data, values, strict=True):
        result[:] = layer.encoding.decode(plane)
    if np.ma.is_masked(stored):
        np.copyto(values, np.nan, where=stored.mask)
    if stored.dtype.kind == "f" and np.isinf(values).any():
        raise InputError(f"{layers[0].source.path}: contains infinite values; set them to NaN, or pass --nodata inf")
    return values
