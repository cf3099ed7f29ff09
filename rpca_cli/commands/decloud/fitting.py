"""Sample a series on a lattice of small patches, and fit one cloud model per band group.

Clouds are detected in the primary group: the reflective bands that every scene has. Secondary groups are filled by
separate models. They hold thermal bands, in which clouds are cold, and bands that lack dates or a large part of the
scene.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from rasterio.windows import Window

from rpca_cli.arrays import Array
from rpca_cli.clouds.holdout import HoldoutCalibration, calibrate_uncertainty
from rpca_cli.clouds.model import CloudModel, fit_cloud_model
from rpca_cli.clouds.stack import FILTER_RADIUS, ImageStack
from rpca_cli.commands.decloud.options import DecloudOptions, make_regular_dates
from rpca_cli.geo.series import BandGroup, SceneSeries
from rpca_cli.geo.validation import validate_series
from rpca_cli.runtime.parallel import run_tasks
from rpca_cli.runtime.progress import Progress

_PATCH_SIZE = 10  # Side length in pixels, large enough to distinguish cloud from noise.
_SAMPLE_VALUE_COUNT = 1_500_000  # Target dates × bands × pixels, subject to _SAMPLE_PIXEL_RANGE.
_SAMPLE_PIXEL_RANGE = (6_400, 62_500)  # Minimum and maximum target pixel count.


class SampleLattice(NamedTuple):
    """The row and column indices of a sample, in ascending order."""

    rows: Array
    columns: Array

    @classmethod
    def from_series(cls, series: SceneSeries) -> SampleLattice:
        """Build a lattice with the aspect ratio of the scene. For a small scene, it includes every pixel."""
        grid = series.grid
        pixel_count = compute_sample_size(series)
        target_rows = max(math.isqrt(pixel_count * grid.height // grid.width), pixel_count // grid.width)
        rows = _select_patch_indices(grid.height, target_rows)
        return cls(rows, _select_patch_indices(grid.width, pixel_count // len(rows)))

    @property
    def pixel_count(self) -> int:
        return len(self.rows) * len(self.columns)

    def read_sample(self, series: SceneSeries, client: Any, workers: int, progress: Progress) -> Array:
        """Read the (dates, bands, rows, columns) values of `series` on the lattice, with one task per file."""
        row_ranges = np.split(self.rows, _find_patch_boundaries(self.rows))
        windows = [Window(0, int(rows[0]), series.grid.width, len(rows)) for rows in row_ranges]
        read_windows = partial(SceneSeries.read_windows, windows=windows, columns=self.columns)
        parts = series.split_by_file()
        images = []
        with progress.open_bar("sample", len(parts), "file") as advance:
            for _, image in run_tasks(read_windows, parts, client=client, workers=workers):
                images.append(image)
                advance()
        return np.concatenate(images)

    def pad_patches(self, sample: Array) -> Array:
        """Insert NaN rows and columns between the patches of `sample`, so that no filter window spans two patches."""
        for axis, indices in enumerate(self, start=2):
            sample = np.insert(sample, np.repeat(_find_patch_boundaries(indices), FILTER_RADIUS), np.nan, axis=axis)
        return sample


def compute_sample_size(series: SceneSeries) -> int:
    """Return the maximum pixel count of the sample. It ignores the memory budget, so that results are reproducible."""
    target_count = np.clip(_SAMPLE_VALUE_COUNT // (len(series.scenes) * len(series.band_names)), *_SAMPLE_PIXEL_RANGE)
    return min(int(target_count), series.grid.width * series.grid.height)


def _find_patch_boundaries(indices: Array) -> Array:
    """Return the positions in `indices` at which a new patch starts."""
    return np.flatnonzero(np.diff(indices) != 1) + 1


def _select_patch_indices(length: int, target_count: int) -> Array:
    """Return about `target_count` indices of ``range(length)``, in evenly spaced patches."""
    if length <= max(target_count, _PATCH_SIZE):
        return np.arange(length)
    starts = np.linspace(0, length - _PATCH_SIZE, max(1, target_count // _PATCH_SIZE))
    return np.add.outer(np.rint(starts).astype(int), np.arange(_PATCH_SIZE)).ravel()


class BandGroupModel(NamedTuple):
    """A band group and its fitted model."""

    group: BandGroup
    model: CloudModel
    holdout: HoldoutCalibration | None  # None unless standard errors are requested.


@dataclass(frozen=True)
class SeriesModel:
    """The fitted state that a worker needs to restore a block."""

    series: SceneSeries  # With the corrections that `validate_series` derived from the sample.
    groups: list[BandGroupModel]
    regular_dates: list[datetime]
    fit_seconds: float
    warnings: list[str]

    @property
    def primary(self) -> BandGroupModel:
        """The band group in which clouds are detected."""
        return self.groups[0]


def fit_series_model(
    series: SceneSeries,
    sample_reader: Callable[[SceneSeries], Array],
    lattice: SampleLattice,
    options: DecloudOptions,
    threads: int | None,
    progress: Progress,
) -> SeriesModel:
    """Validate `series` and fit every band group. `sample_reader` returns the values of a series on `lattice`."""
    series, sample, warnings = validate_series(series, sample_reader)
    sample = lattice.pad_patches(sample)
    primary_group, *secondary_groups = series.group_bands()

    def fit_group(group: BandGroup, images: Array, clouds: str, masked: bool) -> BandGroupModel:
        days = series.elapsed_days[group.date_indices]
        model = fit_cloud_model(images, days, clouds, masked, threads, options.parameters)
        return BandGroupModel(group, model, calibrate_uncertainty(model, images) if options.uncertainty else None)

    start_time = time.perf_counter()
    with progress.open_bar("fit", None, "model"):
        primary = fit_group(primary_group, primary_group.select_images(sample), options.clouds, series.is_masked)
        groups = [primary]
        if secondary_groups:
            stack = ImageStack.from_images(primary_group.select_images(sample), primary.model.units)
            cloud = primary.model.detect_clouds(stack).cloud.reshape(-1, *stack.shape)
        for group in secondary_groups:
            images = mask_group_clouds(group, sample, cloud)
            if np.isnan(images).any(axis=1).all():
                names = ", ".join(series.band_names[band] for band in group.band_indices)
                warnings.append(f"no clear pixel has data in all of the bands {names}, so they are copied unchanged")
                series = replace(series, passthrough_bands=series.passthrough_bands.union(group.band_indices))
            else:
                groups.append(fit_group(group, images, "none", masked=True))
    seconds = time.perf_counter() - start_time
    warnings += primary.model.solver_report["warnings"]
    return SeriesModel(series, groups, make_regular_dates(series, options.date_step), seconds, warnings)


def mask_group_clouds(group: BandGroup, images: Array, cloud: Array) -> Array:
    """Return the dates and bands of `group` from `images`, with NaN in the (dates, height, width) mask `cloud`."""
    return np.where(cloud[group.date_indices, None], np.nan, group.select_images(images))
