"""The context of one input, from opening it to its report: the source, the engine and the output directory."""

import threading
import time
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path

import cv2

from rpca_cli.arrays import Array
from rpca_cli.errors import InputError
from rpca_cli.io.readers.factory import is_pipe, open_live_source, open_source
from rpca_cli.io.source import InputSpec, Source
from rpca_cli.jit import warm_up_jit
from rpca_cli.models import segmenter
from rpca_cli.models.detector import load_detector
from rpca_cli.pipeline.engines.base import BatchFunction, Engine, SelectionTask, map_batches
from rpca_cli.pipeline.engines.exact import ExactEngine
from rpca_cli.pipeline.engines.offline import OfflineEngine
from rpca_cli.pipeline.engines.online import OnlineEngine
from rpca_cli.pipeline.engines.photos import PhotoEngine
from rpca_cli.pipeline.mask_store import MaskStore
from rpca_cli.pipeline.memory_planning import fit_request_to_budget
from rpca_cli.pipeline.outputs.specs import Requirement
from rpca_cli.pipeline.regions import build_region_mask
from rpca_cli.pipeline.request import PipelineRequest
from rpca_cli.pipeline.tracking_stage import QuietRange
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.publish import stage_output
from rpca_cli.runtime.report import Report, finalize_report, write_report
from rpca_cli.runtime.resources import BASE_MEMORY_BYTES, Budget, limit_threads
from rpca_cli.runtime.signals import interrupt_on_signals


@dataclass
class PipelineContext:
    """What `open_pipeline` provides to a command."""

    input: InputSpec
    source: Source
    request: PipelineRequest
    budget: Budget
    progress: Progress
    start_time: float  # From `time.perf_counter`.
    region_mask: Array | None  # uint8, 255 where foreground is allowed.
    output_directory: Path | None = None  # The staging directory, or None for standard output.
    destination: Path | None = None  # Where the staging directory is published if the run succeeds.
    refined_masks: MaskStore | None = None  # From --refine, for the engines that are created from then on.
    engine: Engine = field(init=False)
    _report: Report = field(default_factory=dict, init=False)

    def create_engine(self, request: PipelineRequest) -> Engine:
        """Return a new engine of the kind that `request` and the source call for."""
        source, budget, progress = self.source, self.budget, self.progress
        if request.exact:
            return ExactEngine(self.input, source, request, budget, self.output_directory, progress)
        if request.activity:
            from rpca_cli.pipeline.engines.calcium import CalciumEngine  # SciPy is slow to import.

            return CalciumEngine(source, request, budget, self.output_directory, progress)
        request = fit_request_to_budget(source, request, budget)
        if request.live:
            return OnlineEngine(source, request, budget)
        if photo_engine := PhotoEngine.try_create(source, request, budget, progress):
            return photo_engine
        engine = OfflineEngine(source, request, budget, progress)
        engine.options = replace(engine.options, refined_masks=self.refined_masks)
        return engine

    def map_batches[Value](self, function: BatchFunction[Value]) -> Generator[Value | QuietRange]:
        """Yield `function` of each batch's results, in order, with the ranges that the motion gate skipped."""
        engine = self.engine
        if self.request.uses_motion_gate and self.source.kind == "video" and isinstance(engine, OfflineEngine):
            from rpca_cli.pipeline.motion_gate import MotionGateStage  # It imports PyAV.

            if stage := MotionGateStage.try_create(engine, self.request, self.budget):
                return stage.map_batches(function, self.region_mask)
        tasks = (SelectionTask(task, self.region_mask) for task in engine.iter_tasks())
        return map_batches(function, tasks, self.budget.thread_count, engine.record_flags)

    def finalize_report(self, outputs: dict[str, str], **fields: object) -> Report:
        """Emit the warnings, and write the report with the command's own `fields`. Call this last."""
        source = self.source
        diagnostics = self.engine.build_report()
        report = {"input": source.to_report(), "options": self.request.get_options(), **diagnostics, **fields}
        if source.is_live:  # A live source has already emitted its warnings.
            report["live"] = True
            report["interrupted"] = source.stop_event.is_set()
        else:
            for warning in source.warnings:
                self.progress.warn(warning)
        report["outputs"] = outputs
        report["warnings"] = source.warnings
        report["seconds"] = {"solve": self.engine.solve_seconds, "total": time.perf_counter() - self.start_time}
        self._report = write_report(self.output_directory, report) if self.output_directory else finalize_report(report)
        return self._report

    def record_fallback_directory(self, directory: Path) -> None:
        """Warn, also in the report, that the result is in `directory` because the destination was unavailable."""
        warning = f"{self.destination}: was created or locked by another run, so the result is in {directory}"
        self.progress.warn(warning)
        self.destination = directory
        self._report["warnings"].append(warning)
        write_report(directory, self._report)


@contextmanager
def open_pipeline(
    request: PipelineRequest, input: InputSpec, destination: Path, budget: Budget, progress: Progress
) -> Iterator[PipelineContext]:
    """Open `input` within `budget`. What the block writes is published to `destination` if it succeeds."""
    start_time = time.perf_counter()
    with ExitStack() as stack:
        if request.models.classes:  # It must precede `limit_threads`, which covers only the libraries that are loaded.
            load_detector(request.models)
        if request.refine:
            input_size = request.parameters.propagation.input_size
            segmenter.load_segmenter(request.refine_model, request.models.device, input_size)
        stack.enter_context(limit_threads(budget))
        cv2.setNumThreads(1)  # The pipeline parallelizes over frames instead.
        source = stack.enter_context(_open_input(input, request, budget, progress))
        request.check_source(source)
        region_mask = build_region_mask(request.setup.region, source)
        if budget.thread_count > 1 and not request.activity:
            can_spawn_warmup = budget.memory_bytes > 8 * BASE_MEMORY_BYTES
            package = "rpca_cli.background"
            if Requirement.TRACKS in request.requirements or request.refine:
                package = "rpca_cli.tracking"
                import_module("scipy.optimize")  # The tracker needs it, and `warm_up_jit` forbids a later import.
            stack.enter_context(warm_up_jit(f"{package}.jit_warmup" if can_spawn_warmup else None))
        context = PipelineContext(input, source, request, budget, progress, start_time, region_mask)
        context.output_directory = stack.enter_context(_open_output_directory(destination, context))
        context.destination = destination if context.output_directory else None
        context.engine = context.create_engine(request)
        yield context


@contextmanager
def _open_input(input: InputSpec, request: PipelineRequest, budget: Budget, progress: Progress) -> Iterator[Source]:
    """Open the source. A live one may be endless, so Ctrl-C ends it cleanly, and it emits warnings immediately."""
    if not request.live:
        with open_source(input, request.selection, budget.thread_count) as source:
            yield source
        return
    stop_event = threading.Event()
    with (
        interrupt_on_signals(stop_event, is_streaming=request.writes_stdout),
        open_live_source(input, request.selection, budget.thread_count, stop_event) as source,
    ):
        for warning in source.warnings:
            progress.warn(warning)
        source.on_warning = progress.warn
        yield source


def _open_output_directory(destination: Path, context: PipelineContext) -> AbstractContextManager[Path | None]:
    request = context.request
    if request.writes_stdout:
        return _translate_stdout_errors()
    inputs = [*context.source.files, *request.setup.image_paths]
    # An input that cannot be read again must not lose its result if the destination becomes unavailable.
    on_fallback = context.record_fallback_directory if request.live or is_pipe(context.input) else None
    return stage_output(destination, overwrite=request.overwrite, inputs=inputs, on_fallback=on_fallback)


@contextmanager
def _translate_stdout_errors() -> Iterator[None]:
    """Convert a failed write to an `InputError`, except a broken pipe, which only means that the reader exited."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write to standard output ({error.strerror}); free some space") from error
