"""`rpca solve`: solve the convex problem on a matrix file, without refinement."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.settings import SolverSettings
from rpca_cli.errors import InputError
from rpca_cli.io.readers.array_files import iter_matrix_rows, read_matrix, write_matrix
from rpca_cli.options import flatten_options
from rpca_cli.pipeline.matrix_solver import StreamedMatrix, check_distributed_settings, plan_solve
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.publish import get_default_output, publish_file, stage_output
from rpca_cli.runtime.report import Report, log_summary, write_report
from rpca_cli.runtime.resources import plan_budget


@dataclass(frozen=True)
class SolveRequest:
    """The options of `rpca solve`."""

    settings: SolverSettings = field(default_factory=SolverSettings)
    variable: str | None = None  # The variable to read from a .mat file.
    mask: Path | None = None  # A matrix that is nonzero at the observed entries.
    output: Path | None = None
    plot: Path | None = None  # The file for the convergence plot.
    overwrite: bool = False
    threads: int | None = None
    memory: str | None = None
    scheduler: str | None = None


def solve_matrix_file(path: Path, request: SolveRequest, progress: Progress) -> Report:
    """Decompose the matrix in `path`, write L, S, the outlier mask and report.json, and return the report."""
    start_time = time.perf_counter()
    settings, mask, scheduler = request.settings, request.mask, request.scheduler
    budget = plan_budget(request.memory, request.threads)
    if scheduler:
        check_distributed_settings(settings)
    if plot := request.plot:
        from rpca_cli.io.writers import plots  # matplotlib is slow to import.

        plot_format = plots.get_plot_format(plot)
        if plot.exists() and not request.overwrite:  # Fail before the solve, which may be long.
            raise InputError(f"{plot}: already exists; pass --overwrite or choose another name")
    inputs = [path, mask] if mask else [path]
    matrix = _open_matrix(path, mask, request.variable, for_workers=bool(scheduler))
    destination = request.output or get_default_output(path.stem)
    with stage_output(destination, overwrite=request.overwrite, inputs=inputs) as directory:
        plan = plan_solve(matrix, settings, budget, directory, lambda fraction: f"keep {fraction:.0%} of the rows")
        result = plan.solve(scheduler, progress)
        for warning in result.warnings:
            progress.warn(warning)
        outputs = {}
        for name, tall_matrix in (("low_rank", result.low_rank), ("sparse", result.sparse)):
            outputs[name] = f"{name}.npy"
            write_matrix(directory / outputs[name], plan.iter_rows(tall_matrix), matrix.shape, result.sparse.dtype)
        outputs["outliers"] = "outliers.npy"
        outlier_rows = (np.abs(row) > result.outlier_threshold for row in plan.iter_rows(result.sparse))
        write_matrix(directory / outputs["outliers"], outlier_rows, matrix.shape, np.dtype(bool))
        if plot:
            if plot.resolve().parent == destination.resolve():  # It is published with the directory.
                plot = directory / plot.name
            figure = plots.render_history_figure(result.history, settings.tol, plot_format)
            publish_file(plot, figure, overwrite=request.overwrite, inputs=inputs)
        rows, columns = matrix.shape
        report = {
            "input": {"path": str(path), "rows": rows, "columns": columns, "dtype": matrix.dtype.name},
            "options": flatten_options(request),
            **plan.build_report(result, scheduler),
            "outputs": outputs,
            "seconds": {"solve": result.seconds["solve"], "total": time.perf_counter() - start_time},
        }
        report = write_report(directory, report)
    log_summary(report, destination, progress)
    return report


def _open_matrix(path: Path, mask: Path | None, variable: str | None, for_workers: bool) -> StreamedMatrix:
    """Validate the files, and return a matrix that streams their rows instead of holding them in memory."""
    label = str(path)
    values = read_matrix(path, variable)
    if mask and (mask_shape := read_matrix(mask).shape) != values.shape:
        raise InputError(f"{mask}: --mask has shape {mask_shape}, but must match the matrix's shape {values.shape}")
    dtype = np.result_type(values.dtype, np.float32) if mask else values.dtype  # Masked entries become NaN.
    if for_workers:  # Dask workers have a different working directory.
        path, mask = path.absolute(), mask and mask.absolute()
    return StreamedMatrix(label, values.shape, dtype, partial(_iter_masked_rows, path, mask, variable))


def _iter_masked_rows(path: Path, mask: Path | None, variable: str | None) -> Iterable[Array]:
    """Return an iterator over the matrix's rows, with NaN where the mask is 0."""
    rows = iter_matrix_rows(path, variable)
    if mask is None:
        return rows
    return (np.where(mask_row != 0, row, np.nan) for row, mask_row in zip(rows, iter_matrix_rows(mask), strict=True))
