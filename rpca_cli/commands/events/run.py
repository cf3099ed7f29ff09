"""`rpca events`: track each input's objects, detect events and line crossings, and record each row once it is final."""

import math
from collections import Counter
from collections.abc import Generator, Iterable
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path

from rpca_cli.commands.events.batch_index import INDEX_FILENAMES, yield_then_write_index
from rpca_cli.commands.events.recorders import DirectoryRecorder, EventRecorder, JsonLinesRecorder
from rpca_cli.commands.events.request import EventsRequest
from rpca_cli.commands.events.review import strip_directories
from rpca_cli.commands.events.snapshots import BlobExtractor, FrameSnapshot
from rpca_cli.commands.events.tables import scale_line
from rpca_cli.errors import UsageError
from rpca_cli.io.readers.factory import is_pipe
from rpca_cli.io.source import DEFAULT_FRAME_RATE, InputSpec, Source, SourceDescriptor
from rpca_cli.options import PathNames
from rpca_cli.pipeline.batch import InputBatch, start_batch
from rpca_cli.pipeline.context import PipelineContext, open_pipeline
from rpca_cli.pipeline.tracking_stage import QuietRange, TrackedFrame, TrackingStage, get_frame_interval
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.report import Report, log_summary
from rpca_cli.runtime.resources import Budget
from rpca_cli.tracking.events import EventDetector, FrameTime
from rpca_cli.tracking.line_crossing import LineCounter

_CLOCK_TOLERANCE_SECONDS = 5.0  # Allowed error in the start times that the names of consecutive files give.
_MAX_LIVE_SNAPSHOTS = 24  # Full frames that a live run retains for event snapshots while the tracker buffers them.
_LIVE_LATENCY_SECONDS = 3.0  # The tracker's maximum delay in a live run, unless --min-duration is longer.


def detect_events(inputs: PathNames, request: EventsRequest, progress: Progress) -> InputBatch:
    """Return a batch that processes each of `inputs` as its reports are iterated, then writes the combined index."""
    batch = start_batch(_process_input, request, inputs, progress, reserved_names=INDEX_FILENAMES)
    if batch.is_single_input or request.writes_stdout or request.output is None:
        return batch
    reports = yield_then_write_index(batch.reports, Path(request.output), request.overwrite, progress)
    return replace(batch, reports=reports)


def _process_input(
    request: EventsRequest, input: InputSpec, destination: Path, budget: Budget, progress: Progress
) -> Report:
    if request.live and request.clips and is_pipe(input):
        raise UsageError(f"{input.label}: --clips needs a file, and --live does not store a pipe; record it first")
    with open_pipeline(request, input, destination, budget, progress) as context, ExitStack() as exit_stack:
        source = context.source
        tracking: TrackingStage[FrameSnapshot] = TrackingStage(source, request, request.events.min_duration)
        recorder: EventRecorder
        if context.output_directory:
            recorder = DirectoryRecorder(context.output_directory, source, request, budget.thread_count, exit_stack)
        else:
            recorder = JsonLinesRecorder(source, request.lines)

        frames = _iter_tracked_frames(context, tracking, recorder, keeps_masks="coco" in request.export_formats)
        exit_stack.callback(frames.close)
        counts = _record_events(progress.track_frames(frames, "events", source.frame_count), source, request, recorder)
        counts["objects"] = tracking.tracker.confirmed_count
        counts["dropped_objects"] = tracking.tracker.rejected_count
        counts["dropped_reasons"] = tracking.tracker.rejection_counts
        if tracking.classifier:
            labels = tracking.classifier.labels.values()
            counts["classes"] = Counter(label.name for label in labels if label.is_selected)
            counts["excluded_classes"] = Counter(label.name for label in labels if not label.is_selected)
            counts["objects"] = counts["classes"].total()
        outputs = recorder.finalize_outputs(counts, progress)

        if not source.has_frame_times:
            # The video reader issues the same text for an elementary stream, and `add_warning` drops duplicates.
            message = f"states no frame rate, so {DEFAULT_FRAME_RATE} is assumed; --fps sets it"
            source.add_warning(f"{source.label}: {message}")
        report = context.finalize_report(outputs, events=counts | asdict(request.events))
        paths = [Path(source.label), *source.files, *request.setup.image_paths]
        recorder.add_warnings([strip_directories(warning, paths) for warning in report["warnings"]])
    log_summary(report, context.destination, progress)
    return report


def _record_events(
    frames: Iterable[TrackedFrame[FrameSnapshot]], source: Source, request: EventsRequest, recorder: EventRecorder
) -> Report:
    """Pass `frames` and their events and line crossings to `recorder`, and return the counts."""
    detector = EventDetector(request.events.merge, request.events.pad, request.events.linger, source.plane_size)
    gap_detector = _RecordingGapDetector(source, request.events.merge)
    lines = request.lines
    counters = [LineCounter(number, scale_line(line.points, source)) for number, line in enumerate(lines, 1)]

    for frame in frames:
        if gap_detector.detect_gap(frame.start, frame.end):
            recorder.add_events(detector.handle_discontinuity())
        changed_events = list(detector.update(frame.start, frame.end, frame.observations))
        recorder.add_frame(frame, detector.current_event)
        recorder.add_events(changed_events)
        for counter in counters:
            recorder.add_crossings(counter.update(frame.start, frame.observations))

    for counter in counters:
        recorder.add_crossings(counter.flush())
    recorder.add_events(detector.end_event())
    line_counts = [
        {"points": line.points, **counter.counts, "name": line.name, "headings": line.headings}
        for line, counter in zip(lines, counters, strict=True)
    ]
    return {"count": detector.event_count, "lines": line_counts}


def _iter_tracked_frames(
    context: PipelineContext, tracking: TrackingStage[FrameSnapshot], recorder: EventRecorder, keeps_masks: bool
) -> Generator[TrackedFrame[FrameSnapshot]]:
    """Yield every frame with its tracked objects as soon as they are final."""
    source = context.source
    stride = 1
    if source.is_live:
        buffered_frames = max(tracking.tracker.min_duration, _LIVE_LATENCY_SECONDS) / get_frame_interval(source)
        stride = math.ceil(buffered_frames / _MAX_LIVE_SNAPSHOTS)
    keeps_snapshots = context.output_directory is not None
    extractor = BlobExtractor(SourceDescriptor(source), keeps_snapshots, stride, keeps_masks, tracking.image_stride)

    with closing(context.map_batches(extractor.extract_batch)) as batches:
        for batch in batches:
            if isinstance(batch, QuietRange):
                for frame_blobs in batch.iter_frame_blobs():
                    yield from tracking.add_frame(frame_blobs, FrameSnapshot(frame_blobs.frame.name))
                continue
            if batch.plate_candidate:
                recorder.add_plate_candidate(batch.plate_candidate)
            for frame_blobs, snapshot in batch.frames:
                yield from tracking.add_frame(frame_blobs, snapshot)
    yield from tracking.flush_frames()


class _RecordingGapDetector:
    """A detector of gaps between two bursts of stills, and of wall-clock gaps between the files of a joined video.

    Gaps shorter than `merge_seconds` are ignored, since events that close together are merged anyway.
    """

    def __init__(self, source: Source, merge_seconds: float) -> None:
        self._source = source
        self._min_gap_seconds = max(merge_seconds, _CLOCK_TOLERANCE_SECONDS)
        self._is_joined_video = source.kind == "video" and len(source.files) > 1
        self._previous_range: tuple[FrameTime, FrameTime] | None = None

    def detect_gap(self, start: FrameTime, end: FrameTime) -> bool:
        """Return whether a gap precedes the frame from `start` to `end`. Call it for every frame, in order."""
        previous_start, previous_end = self._previous_range or (start, start)
        self._previous_range = start, end
        if not self._is_joined_video:
            return start.time - previous_end.time > self._min_gap_seconds
        end_clock = self._source.get_origin(previous_start.frame_index, previous_end.time).capture_time
        start_clock = self._source.get_origin(start.frame_index, start.time).capture_time
        if end_clock is None or start_clock is None or bool(end_clock.tzinfo) != bool(start_clock.tzinfo):
            return False
        return abs((start_clock - end_clock).total_seconds()) > self._min_gap_seconds
