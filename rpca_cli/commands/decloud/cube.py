"""`decloud_cube`: cloud removal for xarray objects, backed by NumPy or Dask."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

import numpy as np

from rpca_cli import defaults
from rpca_cli.commands.decloud.blocks import QUALITY_MEANINGS, BlockPlan, plan_blocks
from rpca_cli.commands.decloud.in_memory import CubeArrays, CubeSampler, restore_arrays
from rpca_cli.commands.decloud.options import DecloudOptions, make_regular_dates, parse_bands
from rpca_cli.commands.decloud.report import collect_warnings, describe_holdout
from rpca_cli.geo.cloud_mask import CloudMaskOptions
from rpca_cli.geo.cubes.in_memory import XarrayCube
from rpca_cli.geo.cubes.writer import FILLED_VARIABLE, build_quality_variable
from rpca_cli.geo.series import group_by_source
from rpca_cli.python_messages import emit_warning
from rpca_cli.runtime.resources import Budget, limit_threads, plan_budget

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


@dataclass(frozen=True)
class Declouded[Xarray: (DataArray, Dataset)]:
    """The result of `decloud_cube` if more than the clean cube is requested. That function documents the fields."""

    clean: Xarray
    filled: DataArray
    uncertainty: Xarray | None
    series: Xarray | None
    series_uncertainty: Xarray | None
    holdout: Any
    quality: DataArray


class _CubeKeywords(TypedDict, total=False):
    """The keywords of `decloud_cube` that do not affect its return type."""

    mask_preset: str
    mask_threshold: float | None
    mask_dilate: int
    bands: str | Sequence[str | int] | None
    nodata: float | None
    clouds: str
    block_size: int | None
    threads: int | None
    memory: int | str | None


@overload
def decloud_cube[Xarray: (DataArray, Dataset)](
    cube: Xarray,
    mask: DataArray | np.ndarray | str | None = None,
    *,
    filled: Literal[False] = False,
    quality: Literal[False] = False,
    uncertainty: Literal[False] = False,
    dates: None = None,
    **keywords: Unpack[_CubeKeywords],
) -> Xarray: ...


@overload
def decloud_cube[Xarray: (DataArray, Dataset)](
    cube: Xarray,
    mask: DataArray | np.ndarray | str | None = None,
    *,
    filled: bool = False,
    quality: bool = False,
    uncertainty: bool = False,
    dates: str | None = None,
    **keywords: Unpack[_CubeKeywords],
) -> Declouded[Xarray]: ...


def decloud_cube[Xarray: (DataArray, Dataset)](
    cube: Xarray,
    mask: DataArray | np.ndarray | str | None = None,
    *,
    mask_preset: str = defaults.MASK_PRESET,
    mask_threshold: float | None = None,
    mask_dilate: int = defaults.MASK_DILATE,
    bands: str | Sequence[str | int] | None = None,
    nodata: float | None = None,
    clouds: str = defaults.CLOUDS,
    filled: bool = False,
    quality: bool = False,
    uncertainty: bool = False,
    dates: str | None = None,
    block_size: int | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
) -> Xarray | Declouded[Xarray]:
    """Remove clouds from a satellite cube and fill its gaps, by robust PCA with missing entries.

    A low-rank model of the surface is fitted to a sample of the pixels. Each spatial block is then restored
    over all dates, as by ``rpca decloud``.

    Parameters
    ----------
    cube
        A DataArray over time, y and x with an optional band dimension, as from stackstac, or a Dataset with
        one variable per band, as from odc-stac. The dimensions may have any names and order. NaN and the value
        of the attribute ``nodata``, ``_FillValue`` or ``missing_value`` are treated as missing.
    mask
        The name of a band or variable, or an array over the cube's time, y and x in which true marks cloud.
        By default, a band with a known mask name is used, such as SCL, QA_PIXEL or Fmask; "none" ignores it.
    mask_preset
        The encoding of the mask: "nonzero", "zero", "scl", "qa-pixel", "fmask", "fmask-classes", "fmask-dea",
        "udm2", "modis" or "viirs". "auto" infers it from the name of the mask.
    mask_threshold
        For a probability mask, the value at or above which a pixel is cloud.
    mask_dilate
        The radius in pixels by which masked clouds are dilated.
    bands
        The bands or variables to restore. By default, all except masks and ancillary bands such as angles.
    nodata
        A fill value that no attribute declares.
    clouds
        The appearance of unmasked clouds: "bright", "dark" or "auto". "none" disables detection and only fills gaps.
    filled
        Also return the mask of replaced pixels.
    quality
        Also return the code that states why each pixel was replaced.
    uncertainty
        Also return the standard error of each replaced value, and the errors on held-out clear pixels.
    dates
        Also return a regular time series with this step, such as "10D" or "1M".
    block_size
        The side length of a spatial block in pixels. By default, it is derived from `memory`.
    threads
        The number of threads, by default one per core. With Dask, the number of blocks that `memory` is divided among.
    memory
        The memory limit for the blocks in progress, in bytes or as a size such as "4G". By default, 60% of the
        free memory.

    Returns
    -------
    DataArray or Dataset
        An object with the dimensions, coordinates, attributes, dtypes and chunks of `cube`. Clear pixels, the
        mask and other variables are unchanged. If `cube` is backed by Dask, the result is lazy.
    Declouded
        Returned instead if `filled`, `quality`, `uncertainty` or `dates` is set. `clean` is the object above.
        `filled` and `quality` are uint8 over time, y and x. `filled` is 255 where a pixel was replaced, and `quality`
        is 0 (kept), 1 (missing), 2 (masked), 3 (cloud), 4 (shadow) or 5 (overcast date). `uncertainty`, `series` and
        `series_uncertainty` have the type of `cube` and hold the restored bands, or are None if not requested.
        `holdout` equals that field of the command's report; with Dask it is a Delayed.

    Raises
    ------
    UsageError, InputError
        For invalid parameters and invalid input, respectively. With Dask, errors and warnings that depend on
        pixel values are raised when the result is computed.

    Examples
    --------
    >>> cube = odc.stac.load(items, bands=["red", "green", "blue", "nir", "scl"], chunks={})
    >>> decloud_cube(cube, mask_dilate=2).to_zarr("clean.zarr")
    """
    options = DecloudOptions.from_arguments(clouds, block_size, uncertainty, dates)
    budget = plan_budget(memory, threads)
    adapter = XarrayCube(cube, mask, parse_bands(bands), CloudMaskOptions(mask_preset, mask_threshold, mask_dilate))
    series = adapter.series.add_fill_value(nodata)
    for message in series.warnings:
        emit_warning(message)
    plan = plan_blocks(series, options, budget, None)
    sampler = CubeSampler(series, mask_dilate)
    arrays = adapter.get_arrays()
    if any(hasattr(array, "dask") for array in arrays[: len(group_by_source(series.scenes))]):
        from rpca_cli.commands.decloud.dask_graph import build_dask_graph

        results, holdout = build_dask_graph(sampler, arrays, options, plan.block_size)
    else:
        results, holdout = _restore_eagerly(sampler, [np.asarray(array) for array in arrays], options, plan, budget)

    clean = adapter.replace_arrays(results.clean)
    regular_dates = make_regular_dates(series, options.date_step)
    if not (filled or quality or uncertainty or regular_dates):
        return clean

    def build_series(band_arrays: Sequence[Any], as_errors: bool) -> Any:
        return adapter.build_interpolated(regular_dates, band_arrays, as_errors) if band_arrays else None

    filled_mask, quality_codes = results.flags
    return Declouded(
        clean=clean,
        filled=adapter.build_flags(FILLED_VARIABLE, filled_mask),
        uncertainty=adapter.build_errors(results.errors) if results.errors else None,
        series=build_series(results.regular, as_errors=False),
        series_uncertainty=build_series(results.regular_errors, as_errors=True),
        holdout=holdout,
        quality=adapter.build_flags(build_quality_variable(QUALITY_MEANINGS), quality_codes),
    )


def _restore_eagerly(
    sampler: CubeSampler, arrays: list[np.ndarray], options: DecloudOptions, plan: BlockPlan, budget: Budget
) -> tuple[CubeArrays, Any]:
    """Fit and restore in-memory `arrays`, and return the results with the hold-out report."""
    series = sampler.series
    results = CubeArrays.allocate_arrays(series, options, series.grid.height, series.grid.width)
    with limit_threads(Budget(budget.memory_bytes, thread_count=1)):  # Tasks run in parallel, one per thread.
        sample = [array[:, *np.ix_(*sampler.lattice)] for array in arrays]
        fitted = sampler.fit_model(sample, options, budget.thread_count)
        counts = restore_arrays(fitted, arrays, plan, out=results)
    for message in [*fitted.warnings, *collect_warnings(fitted, counts)]:
        emit_warning(message)
    return results, describe_holdout(fitted)
