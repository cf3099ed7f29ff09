"""Fit and restore a series whose pixels are in-memory arrays, for `decloud_cube`.

`arrays` always holds one (dates, height, width) array of stored values for each source of the series.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from rasterio.windows import Window

from rpca_cli.arrays import Array
from rpca_cli.commands.decloud.blocks import BlockPlan, PixelCounts, restore_window
from rpca_cli.commands.decloud.fitting import SampleLattice, SeriesModel, fit_series_model
from rpca_cli.commands.decloud.options import DecloudOptions, make_regular_dates
from rpca_cli.geo.cubes.in_memory import attach_arrays
from rpca_cli.geo.grid import get_window_slices
from rpca_cli.geo.layer import BandLayer
from rpca_cli.geo.series import SceneSeries, group_by_band, group_by_source
from rpca_cli.runtime.parallel import run_tasks
from rpca_cli.runtime.progress import Progress


@dataclass(frozen=True)
class CubeArrays:
    """The (dates, height, width) result arrays, from NumPy or Dask. Outputs that were not requested are empty lists."""

    clean: list[Any]  # One array per source of bands.
    errors: list[Any]
    regular: list[Any]  # One array per band, even if not restored, since Dask needs the count before the fit.
    regular_errors: list[Any]
    flags: list[Any]  # The filled mask and the quality codes.

    @classmethod
    def allocate_arrays(cls, series: SceneSeries, options: DecloudOptions, height: int, width: int) -> CubeArrays:
        """Allocate uninitialized arrays with the dtype and date count of each output."""
        shape = (len(series.scenes), height, width)
        regular_shape = (len(make_regular_dates(series, options.date_step)), height, width)
        sources = group_by_source(series.scenes)
        layers = _get_regular_layers(series) if options.date_step else []
        return cls(
            clean=[np.empty(shape, source.dtype) for source in sources],
            errors=[np.empty(shape, np.float32) for _ in sources if options.uncertainty],
            regular=[np.empty(regular_shape, layer.source.dtype) for layer in layers],
            regular_errors=[np.empty(regular_shape, np.float32) for _ in layers if options.uncertainty],
            flags=[np.empty(shape, np.uint8), np.empty(shape, np.uint8)],
        )

    def to_list(self) -> list[Any]:
        return [array for arrays in vars(self).values() for array in arrays]

    def replace_arrays(self, flat_arrays: Sequence[Any]) -> CubeArrays:
        """Return a record with the same structure that holds `flat_arrays`, given in the order of `to_list`."""
        iterator = iter(flat_arrays)
        return CubeArrays(*([next(iterator) for _ in arrays] for arrays in vars(self).values()))


class CubeSampler:
    """The sampling of a cube for fitting. A `sample` is the cube's `arrays` restricted to `lattice`.

    `lattice` is the sample lattice of `series` widened by `mask_dilate` pixels, so that masks can be dilated.
    """

    def __init__(self, series: SceneSeries, mask_dilate: int) -> None:
        self.series = series
        self.mask_dilate = mask_dilate
        self._fit_lattice = SampleLattice.from_series(series)
        offsets = np.arange(-mask_dilate, mask_dilate + 1)
        rows = np.add.outer(self._fit_lattice.rows, offsets).clip(0, series.grid.height - 1)
        columns = np.add.outer(self._fit_lattice.columns, offsets).clip(0, series.grid.width - 1)
        self.lattice = SampleLattice(np.unique(rows), np.unique(columns))

    def fit_model(self, sample: Sequence[Array], options: DecloudOptions, threads: int) -> SeriesModel:
        """Fit a model to `sample`. The model refers to the whole series and holds no reference to `sample`."""
        local_lattice = SampleLattice(*map(np.searchsorted, self.lattice, self._fit_lattice, strict=True))
        sample_reader = partial(local_lattice.read_sample, client=None, workers=1, progress=Progress())
        sample_series = self._attach_sample(self.series, sample)
        fitted = fit_series_model(sample_series, sample_reader, self._fit_lattice, options, threads, Progress())
        series = fitted.series.replace_sources(dict(zip(fitted.series.sources, self.series.sources, strict=True)))
        return replace(fitted, series=replace(series, grid=self.series.grid))

    def estimate_counts(self, sample: Sequence[Array], fitted: SeriesModel) -> PixelCounts:
        """Return the pixel counts of `sample`, with the scalar ones scaled to the scene. A small scene's are exact."""
        series = self._attach_sample(fitted.series, sample)
        groups = [group._replace(holdout=None) for group in fitted.groups]
        sample_model = replace(fitted, series=series, groups=groups, regular_dates=[])
        counts = restore_window(sample_model, series.grid.full_window).counts
        factor = self.series.grid.width * self.series.grid.height / self.lattice.pixel_count
        never_observed = round(factor * counts.never_observed)
        commission_errors = round(factor * counts.commission_errors)
        return replace(counts, never_observed=never_observed, commission_errors=commission_errors)

    def _attach_sample(self, series: SceneSeries, sample: Sequence[Array]) -> SceneSeries:
        grid = series.grid.crop_to_window(Window(0, 0, len(self.lattice.columns), len(self.lattice.rows)))
        return replace(attach_arrays(series, sample, grid), grid=grid)


def restore_arrays(fitted: SeriesModel, arrays: Sequence[Array], plan: BlockPlan, out: CubeArrays) -> PixelCounts:
    """Restore every block of `arrays` into `out`, on local threads."""
    grid = fitted.series.grid
    counts = PixelCounts.zeros(len(fitted.series.scenes))
    task = partial(restore_block_arrays, fitted, arrays, grid.full_window)
    windows = plan.make_windows(grid)
    for window, (block, block_counts) in run_tasks(task, windows, client=None, workers=plan.worker_count):
        for output, block_array in zip(out.to_list(), block.to_list(), strict=True):
            output[get_window_slices(window, grid.full_window)] = block_array
        counts += block_counts
    return counts


def restore_block_arrays(
    fitted: SeriesModel, arrays: Sequence[Array], array_window: Window, window: Window
) -> tuple[CubeArrays, PixelCounts]:
    """Restore `window` and encode it as stored values. `arrays` cover `array_window`, which includes the halo."""
    series = attach_arrays(fitted.series, arrays, fitted.series.grid.crop_to_window(array_window))
    restored = restore_window(replace(fitted, series=series), window)
    clean, regular = restored.clean, restored.regular
    cube_order = np.argsort([scene.layers[0].plane_index for scene in series.scenes])
    flags = [restored.replaced[cube_order] * np.uint8(255), restored.quality[cube_order]]
    results = CubeArrays([], [], [], [], flags)
    for array, source_layers in zip(arrays, group_by_source(series.scenes).values(), strict=False):
        stored = array[get_window_slices(window, array_window)].copy()
        results.clean.append(stored)
        for date, band, layer in source_layers:
            layer.encoding.update_stored(stored[layer.plane_index], clean.values[date, band], restored.changed[date])
        if clean.errors is not None:
            errors = np.zeros(stored.shape, np.float32)
            results.errors.append(errors)
            for date, band, layer in source_layers:
                errors[layer.plane_index] = clean.errors[date, band] / abs(layer.encoding.scale)
    for band, layer in enumerate(_get_regular_layers(series) if fitted.regular_dates else []):
        results.regular.append(layer.encoding.encode(regular.values[:, band], layer.source.dtype))
        if regular.errors is not None:
            results.regular_errors.append(regular.errors[:, band] / np.float32(abs(layer.encoding.scale)))
    return results, restored.counts


def _get_regular_layers(series: SceneSeries) -> list[BandLayer]:
    """Return the layer whose encoding each array of `CubeArrays.regular` uses: the earliest one of every band."""
    return [next(iter(layers.values())) for layers in group_by_band(series.scenes)]
