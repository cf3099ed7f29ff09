"""Batch processing: group input names, assign output directories, and run a command on each input.

The inputs of a batch run in child processes or on Dask workers, so that one failure or crash does not stop the rest.
"""

import hashlib
import os
import traceback
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from rpca_cli.errors import InputError, RpcaError, UsageError
from rpca_cli.io.readers.discovery import group_inputs, is_batch
from rpca_cli.io.readers.filenames import is_video
from rpca_cli.io.source import InputSpec
from rpca_cli.models.detector import prepare_detector
from rpca_cli.models.loading import fetch_model
from rpca_cli.options import PathNames
from rpca_cli.pipeline.request import PipelineRequest
from rpca_cli.runtime.parallel import compute_task_budget, connect_cluster, run_tasks
from rpca_cli.runtime.process_pool import map_in_processes
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.publish import get_default_output, has_complete_result, recover_stale_staging
from rpca_cli.runtime.report import (
    Report,
    build_failure_report,
    format_error,
    log_event_summary,
    prefix_label,
    read_report,
)
from rpca_cli.runtime.resources import Budget, plan_budget

_Command = Callable[[InputSpec, Path, Budget, Progress], Report]


@dataclass(frozen=True)
class InputBatch:
    """The lazily computed reports of one call."""

    reports: Iterator[Report]  # Iterating it processes the inputs.
    is_single_input: bool

    def get_result(self) -> Report | list[Report]:
        """Run the batch and return its reports. For a single input, return its report or raise `InputError`."""
        reports = list(self.reports)
        if not self.is_single_input:
            return reports
        if reports[0]["status"] == "failed":
            raise InputError(reports[0]["error"])
        return reports[0]


@dataclass(frozen=True)
class _InputTask:
    """One input and its output directory."""

    input: InputSpec
    destination: Path
    previous_report: Report | None = None  # The report in `destination` before the task was submitted to Dask.


def start_batch[Request: PipelineRequest](
    command: Callable[[Request, InputSpec, Path, Budget, Progress], Report],
    request: Request,
    names: PathNames,
    progress: Progress,
    reserved_names: Sequence[str] = (),
) -> InputBatch:
    """Return a batch that calls ``command(request, input, destination, budget, progress)`` for each input in `names`.

    `reserved_names` are the files that the command itself writes into a batch's output directory.
    """
    inputs = _resolve_inputs(names, request)
    if request.models.classes:
        prepare_detector(request.models, progress.info)
    if request.refine:
        fetch_model(request.refine_model, "--refine-model", progress.info)
    scheduler = None  # A single distributable input runs in this process, and submits its own parts to the cluster.
    if request.scheduler and not _can_distribute_input(inputs, request):  # Each input runs entirely on one worker.
        scheduler, request = request.scheduler, replace(request, scheduler=None, setup=request.setup.to_absolute())
    reports = run_batch(
        partial(command, request),
        inputs,
        None if request.output is None else Path(request.output),
        jobs=request.jobs,
        skip_existing=request.skip_existing,
        overwrite=request.overwrite,
        find_mismatch=request.find_mismatch,
        reserved_names=reserved_names,
        scheduler=scheduler,
        budget=plan_budget(request.memory, request.threads),
        progress=progress,
    )
    return InputBatch(reports, is_single_input=not is_batch(inputs))


def _resolve_inputs(paths: PathNames, request: PipelineRequest) -> Sequence[InputSpec]:
    """Group `paths` into inputs: several still images form one stack, and a directory of videos forms a batch."""
    names = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not all(isinstance(name, str | os.PathLike) for name in names):
        raise UsageError("inputs must be file names; for an array, use separate_frames or decompose")
    inputs = group_inputs([os.fspath(name) for name in names], request.join)
    if not inputs:
        raise UsageError("no input was given; pass a video, a directory of images or a stack")
    if request.writes_stdout and len(inputs) > 1:
        raise UsageError(f"-o - streams one input, but {len(inputs)} were given; set -o to a directory")
    reads_stdin = not inputs[0].paths
    if request.scheduler and (request.writes_stdout or reads_stdin):
        raise UsageError("Dask workers cannot access standard input or output; use files with --scheduler")
    return inputs


def _can_distribute_input(inputs: Sequence[InputSpec], request: PipelineRequest) -> bool:
    """Return whether a cluster can split a single input, into the tiles of an exact solve or a video's segments."""
    if len(inputs) > 1 or request.exact:
        return len(inputs) == 1
    return request.is_segment_parallel and all(is_video(path) and not path.is_fifo() for path in inputs[0].paths)


def run_batch(
    command: _Command,
    inputs: Sequence[InputSpec],
    output: Path | None,
    *,
    jobs: int,
    skip_existing: bool,
    scheduler: str | None,
    budget: Budget,
    progress: Progress,
    overwrite: bool = False,
    find_mismatch: Callable[[Report], str | None] = lambda _: None,
    reserved_names: Sequence[str] = (),
) -> Iterator[Report]:
    """Run ``command(input, destination, budget, progress)`` on each input, and yield the reports in completion order.

    A report's `status` is "done", "skipped" or "failed". A single input is written directly to `output`; without a
    `scheduler` it runs in this process, and its `UsageError` propagates. Other inputs run in other processes, so
    validate their common parameters first. With `skip_existing`, an existing result for which `find_mismatch`
    returns a reason fails its input, unless `overwrite` is set.
    """
    if jobs < 1:
        raise UsageError(f"--jobs must be at least 1, not {jobs}")
    if len(inputs) > 1 and not all(input.paths for input in inputs):
        raise UsageError("standard input cannot be part of a batch; process it separately")
    tasks = []
    for task in _plan_tasks(inputs, output, reserved_names):
        if skip_existing and (report := _read_complete_report(task.destination)):
            label, destination = task.input.label, task.destination
            mismatch = "belongs to another input" if _has_different_input(report, task.input) else find_mismatch(report)
            if mismatch is None:
                progress.info(f"{label}: skipped, {destination} already contains a complete result")
                yield {**report, "status": "skipped", "path": label}
                continue
            if not overwrite:
                message = f"not skipped, since the result in {destination} {mismatch}; pass --overwrite or another -o"
                yield build_failure_report(label, f"{label}: {message}")
                continue
        tasks.append(task)
    if not tasks:
        return
    worker_count = min(jobs, budget.thread_count, len(tasks))
    if scheduler is not None:
        yield from _track_results(_run_on_cluster(command, tasks, scheduler, budget), len(tasks), progress)
    elif len(inputs) == 1:
        yield _run_task(command, budget, progress, tasks[0], is_single_input=True)
    elif worker_count > 1:
        run_task = partial(_run_task, command, budget.split_evenly(worker_count), Progress())
        yield from _track_results(_run_in_processes(run_task, tasks, worker_count), len(tasks), progress)
    else:  # Sequential tasks can each report their own progress.
        run_task = partial(_run_task, command, budget, progress)
        yield from (report for _, report in _run_in_processes(run_task, tasks, 1))


def _plan_tasks(
    inputs: Sequence[InputSpec], output: Path | None, reserved_names: Sequence[str]
) -> Iterator[_InputTask]:
    """Yield a task per distinct input. Colliding stems get a hash of the path, which is independent of input order."""
    if not is_batch(inputs) or str(output) == "-":
        yield _InputTask(inputs[0], output or get_default_output(inputs[0].stem))
        return
    # Path.resolve would merge symbolic links to the same file.
    inputs_by_path = {os.path.abspath(input.label): input for input in inputs}  # noqa: PTH100
    stem_counts = Counter(_normalize_filename(input.stem) for input in inputs_by_path.values())
    stem_counts.update(reserved_names if output else ())
    for path, input in inputs_by_path.items():
        name = input.stem
        if stem_counts[_normalize_filename(name)] > 1 or not name.strip("."):
            name += "-" + hashlib.sha256(os.fsencode(path)).hexdigest()[:8]
        yield _InputTask(input, output / name if output else get_default_output(name))


def _normalize_filename(name: str) -> str:
    """Return a key that is equal for names that collide on a case-insensitive or Unicode-normalizing file system."""
    return unicodedata.normalize("NFC", name).casefold()


def _run_in_processes(
    run_task: Callable[[_InputTask], Report], tasks: Sequence[_InputTask], worker_count: int
) -> Iterator[tuple[_InputTask, Report]]:
    try:
        yield from map_in_processes(run_task, tasks, workers=worker_count, on_crash=_handle_crash)
    except BaseException:
        for task in tasks:  # Windows terminates a process without running its cleanup.
            recover_stale_staging(task.destination)
        raise


def _run_on_cluster(
    command: _Command, tasks: Sequence[_InputTask], scheduler: str, budget: Budget
) -> Iterator[tuple[_InputTask, Report]]:
    """Run each task on a Dask worker, and yield it with its report."""
    # Paths are absolute because the workers have a different working directory.
    remote_tasks = [
        _InputTask(task.input.to_absolute(), task.destination.absolute(), read_report(task.destination))
        for task in tasks
    ]
    retries = []
    try:
        with connect_cluster(scheduler, budget) as client:
            assert client is not None
            run_task = partial(_run_task_idempotent, command, compute_task_budget(client, budget))
            submit_tasks = partial(run_tasks, run_task, client=client, workers=1, ordered=False)
            for task, report in submit_tasks(remote_tasks, on_crash=lambda _: {}):
                if report:
                    yield task, report
                else:
                    retries.append(task)
            for task in retries:  # Dask fails every task of a crashed worker, so each is retried in isolation.
                yield from submit_tasks([task], on_crash=_handle_crash)
    finally:
        for task in remote_tasks:  # Dask terminates a worker without running its task's cleanup.
            recover_stale_staging(task.destination)


def _run_task_idempotent(command: _Command, budget: Budget, task: _InputTask) -> Report:
    """Run `task` unless it has already published its result. Dask reruns it if the worker dies before returning."""
    report = _read_complete_report(task.destination)
    return report if report and report != task.previous_report else _run_task(command, budget, Progress(), task)


def _read_complete_report(destination: Path) -> Report | None:
    """Recover from any interrupted run, and return the report in `destination` if its result is complete."""
    recover_stale_staging(destination)
    return read_report(destination) if has_complete_result(destination) else None


def _has_different_input(report: Report, input: InputSpec) -> bool:
    """Return whether `report` provably describes a different file than `input`, such as one with the same stem."""
    try:
        return not Path(report["input"]["path"]).samefile(input.label)
    except OSError, KeyError, TypeError:
        return False


def _run_task(
    command: _Command, budget: Budget, progress: Progress, task: _InputTask, *, is_single_input: bool = False
) -> Report:
    """Run `command` on one input, and convert an exception into a failure report."""
    try:
        if not is_single_input:
            progress.info(f"{task.input.label} -> {task.destination}")
        return command(task.input, task.destination, budget, progress)
    except Exception as error:
        if is_single_input and isinstance(error, UsageError | BrokenPipeError):
            raise
        if not isinstance(error, RpcaError):
            progress.debug(traceback.format_exc())
        return build_failure_report(task.input.label, format_error(error))


def _handle_crash(task: _InputTask) -> Report:
    recover_stale_staging(task.destination)
    message = "the worker process crashed or was killed; if it ran out of memory, lower --memory or --jobs"
    return build_failure_report(task.input.label, message)


def _track_results(
    results: Iterator[tuple[_InputTask, Report]], task_count: int, progress: Progress
) -> Iterator[Report]:
    """Yield the reports of parallel tasks, which print nothing, while showing a progress bar and their warnings."""
    with progress.open_bar("batch", task_count, "input") as advance:
        for task, report in results:
            advance()
            for warning in report.get("warnings", ()):
                progress.warn(prefix_label(task.input.label, warning))
            if "error" not in report:
                progress.info(f"{task.input.label} -> {task.destination}")
                log_event_summary(report, progress)
            yield report
