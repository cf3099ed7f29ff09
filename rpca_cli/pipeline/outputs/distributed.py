"""Write one video's outputs on a Dask cluster.

The first pass runs in this process. For each segment, a worker seeks to it, decodes, separates and encodes it, and
stores its part of each output in the staging directory. The parts are then concatenated without re-encoding.
"""

import shutil
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from rpca_cli.arrays import Array
from rpca_cli.core.linalg.threads import limit_blas_threads
from rpca_cli.errors import InputError
from rpca_cli.io.frame import Frame
from rpca_cli.io.readers.video.seeking import SeekPoint, read_frame_range
from rpca_cli.io.readers.video.source import VideoSource
from rpca_cli.io.source import InputSpec, Source
from rpca_cli.pipeline.context import PipelineContext
from rpca_cli.pipeline.engines.base import QualityFlags, SelectionTask, TrackSelection
from rpca_cli.pipeline.engines.frame_cache import FirstPassReader
from rpca_cli.pipeline.engines.offline import OfflineEngine
from rpca_cli.pipeline.engines.second_pass import SecondPass
from rpca_cli.pipeline.outputs.request import RenderRequest
from rpca_cli.pipeline.outputs.writer import WriteSummary, open_sinks, write_frames
from rpca_cli.pipeline.regions import build_region_mask
from rpca_cli.runtime.parallel import connect_cluster, run_tasks
from rpca_cli.runtime.resources import Budget, limit_threads


@dataclass(frozen=True)
class _SegmentTask:
    """A worker's input for one segment."""

    second_pass: SecondPass
    seek_points: list[SeekPoint]  # One per frame.
    frame_count: int | None  # Of the whole video, if known.
    tracks: TrackSelection | None


@dataclass(frozen=True)
class _SegmentOutput:
    """A worker's output for one segment."""

    directory: Path
    summary: WriteSummary
    quality_flags: QualityFlags
    warnings: list[str]


def write_on_cluster(context: PipelineContext, request: RenderRequest, tracks: TrackSelection | None) -> WriteSummary:
    """Do the work of `write_frames` on the request's cluster, with the same result."""
    source = context.source
    engine = context.engine
    assert isinstance(engine, OfflineEngine) and context.output_directory  # Other runs are sent to one worker.
    with ExitStack() as stack:
        stack.enter_context(limit_blas_threads())  # Sums must round as they do in a local run.
        scratch = tempfile.TemporaryDirectory(dir=context.output_directory, ignore_cleanup_errors=True)
        parts_directory = Path(stack.enter_context(scratch)).absolute()
        client = stack.enter_context(connect_cluster(request.scheduler, context.budget))
        sinks = open_sinks(stack, request, source, context.output_directory, threads=1)
        summary = WriteSummary.from_sinks(sinks)

        # Audio is muxed here, while the parts are concatenated.
        worker_request = replace(request, output=None, no_sound=True, selection=source.selection)
        write_segment = partial(_write_segment, worker_request, context.input.to_absolute(), parts_directory)
        results = run_tasks(write_segment, _iter_segment_tasks(engine, source, tracks), client=client, workers=1)
        for task, part in stack.enter_context(closing(results)):
            times = [seek_point.time for seek_point in task.seek_points]
            for output, sink in sinks.items():
                sink.append_part(part.directory / part.summary.files[output.name], times)
            shutil.rmtree(part.directory)
            summary.preview_rows += part.summary.preview_rows
            summary.has_objects |= part.summary.has_objects
            engine.record_flags(part.quality_flags)
            for warning in part.warnings:
                source.add_warning(warning)
    return summary


class _SeekPointReader:
    """A `FirstPassReader` that queues the seek point of each frame that it scans."""

    def __init__(self, reader: FirstPassReader) -> None:
        self._reader = reader
        self.seek_points: deque[SeekPoint] = deque()

    def scan_frames(self) -> Iterator[tuple[Frame, Array]]:
        for frame, thumbnail in self._reader.scan_frames():
            self.seek_points.append(SeekPoint.from_frame(frame))
            yield frame, thumbnail

    def reread_frames(self, start: int, stop: int) -> Iterator[Frame]:
        return self._reader.reread_frames(start, stop)


def _iter_segment_tasks(engine: OfflineEngine, source: Source, tracks: TrackSelection | None) -> Iterator[_SegmentTask]:
    """Run the first pass, and yield a task for each segment."""
    reader = _SeekPointReader(engine.create_reader())
    for second_pass in engine.iter_second_passes(engine.fit_segments(reader)):
        indices = second_pass.indices
        seek_points = [reader.seek_points.popleft() for _ in indices]
        yield _SegmentTask(second_pass, seek_points, source.frame_count, tracks and tracks.restrict_frames(indices))


def _write_segment(
    request: RenderRequest, input: InputSpec, parts_directory: Path, task: _SegmentTask
) -> _SegmentOutput:
    """Write one segment on a worker. Each attempt has its own directory, since Dask reruns a lost task."""
    if not parts_directory.is_dir():
        raise InputError(f"{input.label}: the Dask workers cannot access {parts_directory}; use a shared -o")
    directory = Path(tempfile.mkdtemp(dir=parts_directory))
    if request.format == "tif":  # A TIFF part is appended from a .npy file.
        request = replace(request, format="npy")
    quality_flags: QualityFlags = {}
    with limit_threads(Budget(0, thread_count=1)), VideoSource(input, request.selection, 1) as source:
        source.frame_count = task.frame_count
        region_mask = build_region_mask(request.setup.region, source)
        with closing(read_frame_range(source, task.second_pass.indices.start, task.seek_points)) as frames:
            batches = task.second_pass.iter_tasks(source, frames)
            tasks = (SelectionTask(batch, region_mask, task.tracks) for batch in batches)
            summary = write_frames(tasks, source, request, directory, 1, quality_flags.update)
    return _SegmentOutput(directory, summary, quality_flags, source.warnings)
