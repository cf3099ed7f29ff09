"""Block processing: choose a block size that fits the memory budget, and restore one window with its halo."""

import math
import operator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from rasterio.windows import Window, subdivide

from rpca_cli.arrays import Array
from rpca_cli.clouds.reasons import Reason
from rpca_cli.clouds.restoration import (
    ImageEstimates,
    RestoredStack,
    compute_median_composite,
    find_commission_errors,
    restore_stack,
)
from rpca_cli.commands.decloud.fitting import SeriesModel, compute_sample_size, mask_group_clouds
from rpca_cli.commands.decloud.options import DecloudOptions, make_regular_dates
from rpca_cli.errors import InputError
from rpca_cli.geo.grid import GeoGrid, get_window_slices, pad_window
from rpca_cli.geo.series import SceneSeries
from rpca_cli.runtime.parallel import compute_task_budget
from rpca_cli.runtime.resources import Budget, format_size

_PROCESS_OVERHEAD_BYTES = 380 * 2**20  # Python, the libraries and GDAL's cache.
_MIN_AUTO_BLOCK_SIZE = 32  # In smaller blocks, the halo dominates the work.
_MAX_AUTO_BLOCK_SIZE = 512  # Larger blocks are no faster.

QUALITY_MEANINGS = tuple(reason.name.lower() for reason in Reason)  # Indexed by quality code.


class BlockPlan(NamedTuple):
    """The block size and concurrency of a run."""

    block_size: int  # Side length in pixels.
    worker_count: int  # Number of blocks that this process may restore concurrently.

    def make_windows(self, grid: GeoGrid) -> list[Window]:
        """Return the windows that tile `grid`, in row-major order."""
        return subdivide(grid.full_window, self.block_size, self.block_size)


def plan_blocks(series: SceneSeries, options: DecloudOptions, budget: Budget, client: Any) -> BlockPlan:
    """Choose a plan that fits `budget`, or the workers of the Dask `client`. Raise `InputError` if none does."""
    grid, halo = series.grid, options.parameters.halo
    date_count, band_count = len(series.scenes), len(series.band_names)
    regular_count = len(make_regular_dates(series, options.date_step))
    # Peak bytes per pixel of a block, including one pending result.
    base_bytes = date_count * (20 * band_count + 44)
    error_bytes = 12 * date_count * band_count if options.uncertainty else 0
    pixel_bytes = base_bytes + error_bytes + (32 if options.uncertainty else 12) * regular_count * band_count

    def estimate_bytes(block_size: int) -> int:
        return pixel_bytes * min(block_size + 2 * halo, grid.width) * min(block_size + 2 * halo, grid.height)

    available_bytes = budget.memory_bytes - _PROCESS_OVERHEAD_BYTES
    block_bytes = estimate_bytes(options.block_size or _MIN_AUTO_BLOCK_SIZE)
    matrix_bytes = 40 * (date_count * band_count) ** 2 + 48 * date_count**2  # Factor model and Gaussian processes.
    fit_bytes = 3 * (base_bytes + error_bytes) * compute_sample_size(series) + matrix_bytes
    if (required := max(block_bytes, fit_bytes)) > available_bytes:
        hint = "a smaller --block-size" if options.block_size and required == block_bytes else "fewer dates or --bands"
        raise InputError(
            f"{series.input_path}: requires {format_size(1.05 * (required + _PROCESS_OVERHEAD_BYTES))} of memory, "
            f"but the limit is {format_size(budget.memory_bytes)}; pass a larger --memory, or {hint}"
        )

    block_size = options.block_size
    if block_size is None:
        task_bytes, max_bytes = available_bytes // budget.thread_count, available_bytes
        if client is not None:
            task_budget = compute_task_budget(client, replace(budget, memory_bytes=available_bytes))
            task_bytes = max_bytes = task_budget.memory_bytes - _PROCESS_OVERHEAD_BYTES
        # Optional outputs reduce the worker count before the block size, because the block size affects rounding.
        block_size = _choose_block_size(grid, task_bytes // base_bytes, halo)
        if estimate_bytes(block_size) > max_bytes:
            block_size = _choose_block_size(grid, task_bytes // pixel_bytes, halo)
    return BlockPlan(block_size, max(1, min(budget.thread_count, available_bytes // estimate_bytes(block_size))))


def _choose_block_size(grid: GeoGrid, max_pixels: int, halo: int) -> int:
    """Return the largest block size within `max_pixels` including `halo`, reduced to divide `grid` evenly."""
    max_size = np.clip(math.isqrt(max(max_pixels, 0)) - 2 * halo, _MIN_AUTO_BLOCK_SIZE, _MAX_AUTO_BLOCK_SIZE)
    long_side = max(grid.width, grid.height)
    return math.ceil(long_side / math.ceil(long_side / max_size))


@dataclass(frozen=True)
class PixelCounts:
    """Pixel counts on the finest grid. The arrays have one entry per scene."""

    replaced: Array
    detected: Array  # Replaced pixels that were neither masked nor missing.
    measured: Array
    covered: Array  # Pixels within the extent of the scene.
    never_observed: int  # Pixels without a valid measurement on any date.
    commission_errors: int  # Pixels that are masked on every date but retained.

    @classmethod
    def zeros(cls, scene_count: int) -> PixelCounts:
        zeros = np.zeros(scene_count, np.int64)
        return cls(zeros, zeros, zeros, zeros, 0, 0)

    @property
    def detected_fraction(self) -> float:
        """The fraction of a scene's pixels whose measurement was replaced, averaged over the scenes."""
        return float(np.mean(self.detected / self.covered))

    def __add__(self, other: PixelCounts) -> PixelCounts:
        return PixelCounts(*map(operator.add, vars(self).values(), vars(other).values(), strict=True))


@dataclass(frozen=True)
class RestoredWindow:
    """The restored values of one window, without its halo. Masks are (dates, height, width)."""

    clean: ImageEstimates
    regular: ImageEstimates  # Estimates for the dates of the regular series.
    covered: Array  # Pixels within the extent of each scene.
    replaced: Array  # A subset of `covered`.
    changed: Array  # `replaced`, and the pixels that become nodata because they were never observed.
    quality: Array  # uint8 `Reason` codes, which are nonzero where `changed` is set.
    counts: PixelCounts


def restore_window(fitted: SeriesModel, window: Window) -> RestoredWindow:
    """Read `window` with its halo, apply the cloud masks, and restore every band group."""
    series = fitted.series
    padded = pad_window(window, fitted.primary.model.parameters.halo).intersection(series.grid.full_window)
    images = series.drop_masks().read(padded)
    commission_errors = np.zeros(images.shape[2:], bool)
    masked = None
    if any(scene.mask for scene in series.scenes):
        masked = series.read_masks([padded])
        retained = find_commission_errors(fitted.primary.model, fitted.primary.group.select_images(images), masked)
        masked &= ~retained
        has_data = np.array([~np.isnan(image)[fitted.primary.group.band_indices].all(axis=0) for image in images])
        series.apply_masks(images, masked)
        masked &= has_data
        commission_errors = retained.any(axis=0)
        del retained, has_data
    restored = _restore_band_groups(fitted, images)

    inner = get_window_slices(window, padded)
    clean = restored.images.get_slice(inner)
    covered = series.compute_coverage(window)
    replaced = restored.replaced[inner] & covered
    detected = restored.detected[inner]
    changed = replaced.copy()
    never_observed = np.ones(covered.shape[1:], bool)
    for date, image in enumerate(clean.values):
        missing = np.isnan(image)[fitted.primary.group.band_indices]
        changed[date] |= missing.all(axis=0)
        never_observed &= missing.any(axis=0)
    quality = np.maximum(restored.reasons[inner], np.uint8(Reason.MISSING)) * changed
    if masked is not None:
        quality[masked[inner] & changed] = Reason.MASKED
    measured = covered & ~never_observed & (detected | ~replaced)
    counts = PixelCounts(
        replaced=_count_per_date(replaced),
        detected=_count_per_date(detected),
        measured=_count_per_date(measured),
        covered=_count_per_date(covered),
        never_observed=int(never_observed.sum()),
        commission_errors=int(commission_errors[inner].sum()),
    )
    return RestoredWindow(clean, restored.forecasts.get_slice(inner), covered, replaced, changed, quality, counts)


def compute_window_composite(fitted: SeriesModel, restored: RestoredWindow) -> Array:
    """Return the (bands, height, width) median composite of a restored window."""
    result = np.full(restored.clean.values.shape[1:], np.nan, np.float32)
    for group, model, _ in fitted.groups:
        images = group.select_images(restored.clean.values)
        result[group.band_indices] = compute_median_composite(model, images, restored.covered[group.date_indices])
    return result


def _restore_band_groups(fitted: SeriesModel, images: Array) -> RestoredStack:
    """Fill the gaps and clouds of (dates, bands, height, width) `images` in place, for every band group."""
    days = [(date - fitted.regular_dates[0]).days for date in fitted.regular_dates]
    primary = fitted.primary
    result = restore_stack(primary.model, primary.group.select_images(images), primary.holdout, days)
    if len(primary.group.band_indices) < images.shape[1]:
        result = _restore_secondary_groups(fitted, images, result, days)
    _copy_observed_dates(fitted, result)
    return result


def _restore_secondary_groups(
    fitted: SeriesModel, images: Array, primary: RestoredStack, days: list[int]
) -> RestoredStack:
    """Restore the secondary band groups, and merge them with the `primary` result into a stack of all bands."""
    has_errors = primary.errors is not None
    clean = ImageEstimates(images, np.zeros_like(images) if has_errors else None)
    forecast_values = np.full((len(days), *images.shape[1:]), np.nan, np.float32)
    forecasts = ImageEstimates(forecast_values, forecast_values.copy() if has_errors else None)
    for group, model, holdout in fitted.groups:
        restored = primary
        if group is not fitted.primary.group:
            restored = restore_stack(model, mask_group_clouds(group, images, primary.detected), holdout, days)
            reasons = primary.reasons[group.date_indices]
            primary.reasons[group.date_indices] = np.where(reasons == Reason.KEPT, restored.reasons, reasons)
        clean.set_slice(group.mesh_index, restored.images)
        forecasts.set_slice((slice(None), group.band_indices), restored.forecasts)
    return RestoredStack(clean.values, clean.errors, primary.reasons, forecasts)


def _copy_observed_dates(fitted: SeriesModel, result: RestoredStack) -> None:
    """Overwrite the forecast for each regular date that has a scene with the clean image of its clearest scene."""
    date_indices = {date.date(): index for index, date in enumerate(fitted.regular_dates)}
    for date in np.argsort(-fitted.primary.model.cloud_cover, kind="stable"):
        scene = fitted.series.scenes[date]
        if scene.date is not None and scene.date.date() in date_indices:
            bands = [layer.band_index for layer in scene.layers]
            result.forecasts.set_slice((date_indices[scene.date.date()], bands), result.images.get_slice((date, bands)))


def _count_per_date(masks: Array) -> Array:
    """Count the true pixels of each date. `count_nonzero` is much faster per plane than with `axis`."""
    return np.array([np.count_nonzero(plane) for plane in masks])
