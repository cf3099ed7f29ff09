"""`rpca separate`: separate each input file into background and foreground, and write its outputs and report."""

from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile

from rpca_cli.io.source import InputSpec, Source
from rpca_cli.options import PathNames
from rpca_cli.pipeline.batch import InputBatch, start_batch
from rpca_cli.pipeline.context import PipelineContext, open_pipeline
from rpca_cli.pipeline.engines.base import SelectionTask
from rpca_cli.pipeline.mask_store import MaskStore
from rpca_cli.pipeline.outputs.preview import write_preview
from rpca_cli.pipeline.outputs.refinement import refine_masks
from rpca_cli.pipeline.outputs.renderers import get_renderer
from rpca_cli.pipeline.outputs.request import RenderRequest
from rpca_cli.pipeline.outputs.specs import Requirement
from rpca_cli.pipeline.outputs.track_selection import select_tracks
from rpca_cli.pipeline.outputs.writer import WriteSummary, write_frames
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.report import Report, log_summary
from rpca_cli.runtime.resources import Budget


def separate_files(inputs: PathNames, request: RenderRequest, progress: Progress) -> InputBatch:
    """Return a batch that separates each of `inputs` as its reports are iterated."""
    return start_batch(_separate_input, request, inputs, progress)


def _separate_input(
    request: RenderRequest, input: InputSpec, destination: Path, budget: Budget, progress: Progress
) -> Report:
    with open_pipeline(request, input, destination, budget, progress) as context:
        context.source.keep_location = request.keep_location
        with ExitStack() as stack:
            if request.refine:
                mask_file = stack.enter_context(TemporaryFile(dir=context.output_directory))
                refine_masks(context, request, MaskStore(mask_file))
            summary = _write_frame_outputs(context, request)
        if Requirement.MASK in request.requirements and not summary.has_objects:
            progress.info(_format_no_objects_hint(request, context.source))
        if directory := context.output_directory:
            if request.activity:
                from rpca_cli.pipeline.outputs.calcium_preview import write_calcium_preview  # Imports matplotlib.

                write_calcium_preview(directory, context.engine, context.source)
            else:
                write_preview(directory, summary.preview_rows, request.outputs)
            for output in request.still_outputs:
                path = get_renderer(output)(directory, context.engine, context.source, request.format)
                summary.files[output.name] = path.name
        report = context.finalize_report(summary.files)
    log_summary(report, context.destination, progress)
    return report


def _format_no_objects_hint(request: RenderRequest, source: Source) -> str:
    if request.activity:
        return "no transient exceeds the noise in any single frame; sparse and dff contain any weaker signal"
    hint = "no moving object was detected; try --sensitivity 2, or --write sparse for the unthresholded difference"
    return hint if source.kind == "video" else f"{hint}; for fluorescence, use --activity"


def _write_frame_outputs(context: PipelineContext, request: RenderRequest) -> WriteSummary:
    """Write the per-frame outputs, on the Dask cluster if the request distributes this video's segments."""
    source, engine, threads = context.source, context.engine, context.budget.thread_count
    tracks = select_tracks(context, request)
    if request.scheduler and not request.exact and source.kind == "video":
        from rpca_cli.pipeline.outputs.distributed import write_on_cluster

        return write_on_cluster(context, request, tracks)
    tasks = (SelectionTask(task, context.region_mask, tracks) for task in engine.iter_tasks())
    with context.progress.open_bar("separate", source.frame_count, "frame") as advance:
        directory, observations = context.output_directory, tracks.observations if tracks else None
        return write_frames(tasks, source, request, directory, threads, engine.record_flags, advance, observations)
