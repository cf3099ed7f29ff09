"""Write the outputs of `decloud`: restore every block into temporary patch stores, then write each file.

Each worker reads its own window. The blocks also supply the thumbnails of preview.png.
"""

import math
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.windows import Window

from rpca_cli.arrays import Array
from rpca_cli.clouds.model import CloudModel
from rpca_cli.commands.decloud.blocks import (
    QUALITY_MEANINGS,
    BlockPlan,
    PixelCounts,
    compute_window_composite,
    restore_window,
)
from rpca_cli.commands.decloud.fitting import SeriesModel
from rpca_cli.geo.cubes.writer import write_clean_cube, write_cube_errors, write_interpolated_cube, write_quality_cube
from rpca_cli.geo.patches import PatchStore, PixelPatch
from rpca_cli.geo.provenance import COMPOSITE_TAGS, SERIES_TAGS, build_date_tags
from rpca_cli.geo.rasters.gdal import DRIVERS
from rpca_cli.geo.rasters.reader import RasterSource
from rpca_cli.geo.rasters.writer import (
    write_clean_raster,
    write_interpolated_errors,
    write_interpolated_raster,
    write_quality_raster,
    write_raster_errors,
)
from rpca_cli.geo.series import SceneSeries
from rpca_cli.io.readers.filenames import is_tiff
from rpca_cli.io.writers.images import build_contact_sheet, to_rgb8, write_png
from rpca_cli.runtime.parallel import run_tasks
from rpca_cli.runtime.progress import Progress

_PREVIEW_DATE_COUNT = 6
_THUMBNAIL_SIZE = 320
_RGB_BAND_PATTERNS = (r"red|(.*_)?b0?4", r"green|(.*_)?b0?3", r"blue|(.*_)?b0?2")

_WriteTask = Callable[[], None]


@dataclass(frozen=True)
class _DecloudPreview:
    """The layout of preview.png, which shows the input, the clean image and the filled mask for a few cloudy dates."""

    dates: list[int]
    bands: list[int]
    stride: int  # Scene pixels per thumbnail pixel.

    @classmethod
    def from_series(cls, series: SceneSeries, model: CloudModel) -> _DecloudPreview:
        """Split the dates into equal ranges, and select from each the date with cloud cover closest to 50%."""
        date_ranges = np.array_split(np.arange(len(series.scenes)), min(_PREVIEW_DATE_COUNT, len(series.scenes)))
        distance = np.abs(model.cloud_cover - 0.5)
        dates = [int(indices[distance[indices].argmin()]) for indices in date_ranges]
        stride = math.ceil(max(series.grid.width, series.grid.height) / _THUMBNAIL_SIZE)
        return cls(dates, _select_rgb_bands(series), stride)

    def allocate_thumbnails(self, series: SceneSeries) -> np.ndarray:
        """Return zeros of shape (3, dates, 3, rows, columns). The first axis is input, clean and filled."""
        size = (math.ceil(series.grid.height / self.stride), math.ceil(series.grid.width / self.stride))
        return np.zeros((3, len(self.dates), 3, *size), np.float32)

    def get_block_slices(self, window: Window) -> tuple:
        """Return the index of `window` in the array from `allocate_thumbnails`."""
        ranges = window.toranges()
        return ..., *(slice(math.ceil(start / self.stride), math.ceil(stop / self.stride)) for start, stop in ranges)

    def make_thumbnails(self, series: SceneSeries, window: Window, clean: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """Return the thumbnail pixels in `window`: those whose row and column are multiples of `stride`."""
        slices: tuple = (..., *(slice(-start % self.stride, None, self.stride) for start, _ in window.toranges()))
        before = series.select_dates(self.dates).drop_masks().read(window)[slices][:, self.bands]
        after = clean[slices][self.dates][:, self.bands]
        return np.stack([before, after, np.broadcast_to(filled[slices][self.dates, None], after.shape)])

    def write(self, path: Path, series: SceneSeries, thumbnails: np.ndarray) -> None:
        """Write `thumbnails` as a contact sheet, with one contrast stretch for all dates."""
        before, after, filled = np.moveaxis(thumbnails, 2, -1)
        before[np.isnan(before).any(axis=-1)] = np.nan
        finite_values = after[np.isfinite(after)]
        low, high = np.quantile(finite_values, [0.005, 0.995]) if finite_values.size else (0, 1)
        high += 0.2 * (high - low)  # Headroom, so that clouds appear brighter than the surface.
        rows = [[to_rgb8(image, low, high) for image in images] for images in (before, after)]
        rows.append([to_rgb8(image, 0, 1) for image in filled])
        write_png(path, build_contact_sheet(rows, [series.scenes[date].label for date in self.dates]))


def _select_rgb_bands(series: SceneSeries) -> list[int]:
    """Return the red, green and blue band indices by name, or assume RGB order for 3 bands and BGR for more."""
    rgb_indices = [
        index
        for pattern in _RGB_BAND_PATTERNS
        for index, (band, common_name) in enumerate(zip(series.band_names, series.common_names, strict=True))
        if re.fullmatch(pattern, common_name or band, re.I)
    ]
    if len(rgb_indices) == 3:
        return rgb_indices
    bands = series.restored_bands
    if len(bands) < 3:
        return [bands[0]] * 3
    return bands if len(bands) == 3 else bands[2::-1]


@dataclass(frozen=True)
class _BlockOutput:
    """The result that a worker returns for one block."""

    patches: dict[str, list[PixelPatch]]  # For each output, one patch per date.
    counts: PixelCounts
    thumbnails: Array


def get_output_names(fitted: SeriesModel) -> dict[str, str]:
    """Return the file or directory name of each output."""
    outputs = {"clean": "clean", "filled": "filled", "composite": "composite.tif", "preview": "preview.png"}
    outputs["quality"] = "quality"
    if fitted.primary.holdout:
        outputs["uncertainty"] = "uncertainty"
    if fitted.regular_dates:
        outputs["series"] = "series"
    if fitted.primary.holdout and fitted.regular_dates:
        outputs["series_uncertainty"] = "series_uncertainty"
    return outputs


def write_outputs(
    directory: Path, fitted: SeriesModel, plan: BlockPlan, client: Any, progress: Progress
) -> PixelCounts:
    """Restore the scene according to `plan`, write every output into `directory`, and return the pixel counts."""
    series = fitted.series
    paths = {output: directory / name for output, name in get_output_names(fitted).items()}
    preview = _DecloudPreview.from_series(series, fitted.primary.model)
    thumbnails = preview.allocate_thumbnails(series)
    windows = plan.make_windows(series.grid)
    counts = PixelCounts.zeros(len(series.scenes))
    with ExitStack() as exit_stack:
        stores = {
            output: PatchStore(exit_stack.enter_context(tempfile.TemporaryFile(dir=directory)), series.grid)
            for output in paths.keys() - {"filled", "preview"}
        }
        task = partial(_restore_block, fitted, preview)
        with progress.open_bar("restore", len(windows), "block") as advance:
            for window, block in run_tasks(task, windows, client=client, workers=plan.worker_count, ordered=False):
                for output, patches in block.patches.items():
                    for date, patch in enumerate(patches):
                        stores[output].add_patch(date, window, patch)
                thumbnails[preview.get_block_slices(window)] = block.thumbnails
                counts += block.counts
                advance()

        has_nodata = counts.never_observed > 0
        writers: list[_WriteTask] = [
            partial(
                write_interpolated_raster,
                series,
                stores["composite"],
                0,
                paths["composite"],
                has_nodata,
                COMPOSITE_TAGS,
            ),
            *_iter_scene_writers(fitted, stores, paths, has_nodata),
            *_iter_regular_writers(fitted, stores, paths, has_nodata),
        ]
        with progress.open_bar("write", len(writers), "file") as advance:
            for _ in run_tasks(lambda write: write(), writers, client=None, workers=plan.worker_count, ordered=False):
                advance()
    preview.write(paths["preview"], series, thumbnails)
    return counts


def _restore_block(fitted: SeriesModel, preview: _DecloudPreview, window: Window) -> _BlockOutput:
    """Restore `window`, and pack its pixels into one patch per output and date."""
    restored = restore_window(fitted, window)
    clean, regular = restored.clean, restored.regular
    full_mask = np.ones((window.height, window.width), bool)
    patches = {
        "clean": list(map(PixelPatch.from_image, clean.values, restored.changed, strict=True)),
        "quality": [PixelPatch.from_image(codes[None].astype(np.float32), codes > 0) for codes in restored.quality],
        "composite": [PixelPatch.from_image(compute_window_composite(fitted, restored), full_mask)],
        "series": [PixelPatch.from_image(image, full_mask) for image in regular.values],
    }
    if clean.errors is not None and regular.errors is not None:
        patches["uncertainty"] = list(map(PixelPatch.from_image, clean.errors, restored.changed, strict=True))
        patches["series_uncertainty"] = [PixelPatch.from_image(image, full_mask) for image in regular.errors]
    thumbnails = preview.make_thumbnails(fitted.series, window, clean.values, restored.replaced)
    return _BlockOutput(patches, restored.counts, thumbnails)


def _iter_scene_writers(
    fitted: SeriesModel, stores: Mapping[str, PatchStore], paths: Mapping[str, Path], has_nodata: bool
) -> Iterator[_WriteTask]:
    """Yield the tasks that write the clean, filled, quality and uncertainty file for each input file."""
    series = fitted.series
    sources = {source.path: source for scene in series.scenes for source in scene.file_sources}
    for path, name in series.get_output_names().items():
        source = sources[path]
        clean_path, filled_path, quality_path = (paths[output] / name for output in ("clean", "filled", "quality"))
        if isinstance(source, RasterSource):
            yield partial(write_clean_raster, source, series, stores["clean"], clean_path, filled_path, has_nodata)
            if DRIVERS[name.suffix.lower()] == "JPEG":  # Lossy compression would change the codes.
                quality_path = quality_path.with_suffix(".tif")
            yield partial(write_quality_raster, source, series, stores["quality"], quality_path, QUALITY_MEANINGS)
        else:
            yield partial(write_clean_cube, path, series, stores["clean"], clean_path, filled_path)
            yield partial(write_quality_cube, path, series, stores["quality"], quality_path, QUALITY_MEANINGS)
        if "uncertainty" not in paths:
            continue
        target = paths["uncertainty"] / name
        if isinstance(source, RasterSource):
            target = target if is_tiff(target) else target.with_suffix(".tif")  # Only TIFF supports float32.
            yield partial(write_raster_errors, source, series, stores["uncertainty"], target)
        else:
            yield partial(write_cube_errors, path, series, stores["uncertainty"], target)


def _iter_regular_writers(
    fitted: SeriesModel, stores: Mapping[str, PatchStore], paths: Mapping[str, Path], has_nodata: bool
) -> Iterator[_WriteTask]:
    """Yield the tasks that write the regular series: one file per date for rasters, or a single cube for cubes."""
    series, dates = fitted.series, fitted.regular_dates
    if not isinstance(series.scenes[0].file_sources[0], RasterSource):
        first_name, *other_names = series.get_output_names().values()
        name = f"series{first_name.suffix}" if other_names else first_name
        for output in paths.keys() & {"series", "series_uncertainty"}:
            as_errors = output == "series_uncertainty"
            yield partial(write_interpolated_cube, series, dates, stores[output], paths[output] / name, as_errors)
        return
    for index, date in enumerate(dates):
        name = f"{date.date()}.tif"
        target, tags = paths["series"] / name, SERIES_TAGS | build_date_tags(date)
        yield partial(write_interpolated_raster, series, stores["series"], index, target, has_nodata, tags)
        if "series_uncertainty" in paths:
            target = paths["series_uncertainty"] / name
            yield partial(write_interpolated_errors, series, stores["series_uncertainty"], index, target, tags)
