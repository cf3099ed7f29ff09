"""The `decloud` command: read a satellite stack from files, remove its clouds, and write the results."""

import os
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from rpca_cli import defaults
from rpca_cli.commands.decloud.blocks import plan_blocks
from rpca_cli.commands.decloud.fitting import SampleLattice, fit_series_model
from rpca_cli.commands.decloud.options import DecloudOptions, make_regular_dates, parse_bands
from rpca_cli.commands.decloud.output import write_outputs
from rpca_cli.commands.decloud.report import build_report, collect_warnings, format_summary, log_series
from rpca_cli.errors import UsageError
from rpca_cli.geo.cloud_mask import CloudMaskOptions
from rpca_cli.geo.inputs import open_series
from rpca_cli.geo.series import SceneSeries
from rpca_cli.runtime.parallel import connect_cluster
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.publish import get_default_output, stage_output
from rpca_cli.runtime.report import Report, write_report
from rpca_cli.runtime.resources import Budget, limit_threads, plan_budget, require_disk_space


def decloud(
    inputs: str | Path | Sequence[str | Path],
    output: str | Path | None = None,
    *,
    mask: str | Path | None = None,
    mask_preset: str = defaults.MASK_PRESET,
    mask_threshold: float | None = None,
    mask_dilate: int = defaults.MASK_DILATE,
    bands: str | Sequence[str | int] | None = None,
    nodata: float | None = None,
    clouds: str = defaults.CLOUDS,
    uncertainty: bool = False,
    dates: str | None = None,
    block_size: int | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Report:
    """Write a cloud-free image for every date of a satellite stack, as ``rpca decloud`` does.

    Parameters
    ----------
    inputs
        A directory, files or a glob pattern. The supported layouts are one multi-band image per date, one file
        per band and date, one directory per scene, a GeoTIFF with one band per date, and NetCDF or Zarr cubes.
    output
        The output directory, by default ``<input name>_rpca``.
    mask
        Cloud masks: a file, directory or glob pattern, matched to the images by date, or the name or number of
        an input band. By default, a band with a known mask name is used, and so are udm2 and pixel reliability
        files among the inputs; "none" ignores them.
    mask_preset
        The encoding of the masks: "nonzero" or "zero" (the value that marks cloud), "scl" (Sentinel-2),
        "qa-pixel" (Landsat), "fmask" (HLS), "fmask-classes" (the original Fmask), "fmask-dea" (Digital Earth
        Australia), "udm2" (PlanetScope), "modis" or "viirs" (pixel reliability), or "auto" to infer it from their
        names.
    mask_threshold
        For probability masks, the value at or above which a pixel is cloud.
    mask_dilate
        The radius in pixels by which masked clouds are dilated.
    bands
        The bands or variables to use, by name, number or common name ("red"), as a list or a comma-separated
        string. By default, all except masks and ancillary bands such as angles.
    nodata
        A fill value that the files do not declare.
    clouds
        The appearance of unmasked clouds: "bright" (in reflectance), "dark" (in NDVI) or "auto". "none" disables
        detection and only fills gaps. With masks, or if "auto" infers that the stack is already cloud-masked,
        only obvious clouds are replaced.
    uncertainty
        Also write the standard error of each replaced value, and report the errors on held-out clear pixels.
    dates
        Also write a regular time series with this step, such as "10D" or "1M".
    block_size
        The side length of a spatial block in pixels. By default, it is derived from `memory`.
    overwrite
        Replace an existing result once the new one is complete.
    threads
        The number of threads, by default one per core.
    memory
        The memory limit, in bytes or as a size such as "4G". By default, 60% of the free memory.
    scheduler
        The address of a Dask scheduler, or "local" to start a cluster on this machine.
    progress
        The receiver of progress updates and messages. By default, nothing is printed.

    Returns
    -------
    dict
        The content of report.json.

    Raises
    ------
    UsageError
        For an invalid option or incompatible options.
    InputError
        For invalid input or a failed write.
    """
    keywords = {
        "output": output,
        "mask": mask,
        "mask_preset": mask_preset,
        "mask_threshold": mask_threshold,
        "mask_dilate": mask_dilate,
        "bands": bands,
        "nodata": nodata,
        "clouds": clouds,
        "uncertainty": uncertainty,
        "dates": dates,
        "block_size": block_size,
        "overwrite": overwrite,
        "threads": threads,
        "memory": memory,
        "scheduler": scheduler,
    }
    start_time = time.perf_counter()
    progress = progress or Progress()
    names = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    if not names or "" in (*names, mask):
        raise UsageError("an input path or --mask is empty; pass a directory, files or a quoted glob pattern")
    options = DecloudOptions.from_arguments(clouds, block_size, uncertainty, dates)
    mask_options = CloudMaskOptions(mask_preset, mask_threshold, mask_dilate)
    budget = plan_budget(memory, threads)
    series = open_series(names, parse_bands(bands), mask, mask_options).add_fill_value(nodata)
    destination = get_default_output(_get_output_stem(series)) if output is None else Path(output)
    log_series(series, progress)
    warnings: list[str] = []

    def add_warnings(messages: Sequence[str]) -> None:
        for message in messages:
            warnings.append(message)
            progress.warn(message)

    add_warnings(series.warnings)
    with (
        stage_output(destination, overwrite=overwrite, inputs=series.file_paths) as directory,
        limit_threads(Budget(budget.memory_bytes, thread_count=1)),  # Tasks run in parallel, one per thread.
        connect_cluster(scheduler, budget) as client,
    ):
        plan = plan_blocks(series, options, budget, client)
        require_disk_space(directory, _estimate_disk_bytes(series, options), "free some space or choose another -o")
        lattice = SampleLattice.from_series(series)
        sample_reader = partial(lattice.read_sample, client=client, workers=plan.worker_count, progress=progress)
        fitted = fit_series_model(series, sample_reader, lattice, options, budget.thread_count, progress)
        add_warnings(fitted.warnings)
        counts = write_outputs(directory, fitted, plan, client, progress)
        add_warnings(collect_warnings(fitted, counts))
        report = build_report(fitted, counts, sample_count=lattice.pixel_count)
        seconds = {"solve": fitted.fit_seconds, "total": time.perf_counter() - start_time}
        report = write_report(directory, {**report, "options": keywords, "warnings": warnings, "seconds": seconds})
    progress.info(f"{format_summary(report)} -> {destination}")
    return report


def _get_output_stem(series: SceneSeries) -> str:
    path = Path(os.path.abspath(series.input_path))  # noqa: PTH100 - do not resolve symlinks.
    return (path.stem if path in series.get_output_names() else path.name) or "stack"


def _estimate_disk_bytes(series: SceneSeries, options: DecloudOptions) -> int:
    """Return the size of the float32 temporary composite and regular series, plus half of the input size."""
    image_count = 1 + len(make_regular_dates(series, options.date_step)) * (2 if options.uncertainty else 1)
    temporary_bytes = 4 * image_count * len(series.band_names) * series.grid.width * series.grid.height
    return temporary_bytes + sum(path.stat().st_size for path in series.file_paths) // 2
