"""Incremental output of the `events` command, to a directory or as JSON Lines on standard output."""

import json
import sys
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

from rpca_cli.commands.events import tables
from rpca_cli.commands.events.counts import COUNT_COLUMNS, IntervalCounter
from rpca_cli.commands.events.exports import EXPORTERS
from rpca_cli.commands.events.preview import EventPreview, MotionTimeline
from rpca_cli.commands.events.request import EventsRequest
from rpca_cli.commands.events.review import PAGE_FILENAME, ReviewWriter
from rpca_cli.commands.events.snapshots import FrameSnapshot, PlateCandidate
from rpca_cli.io.source import Source
from rpca_cli.io.writers.csv_table import RowWriter, format_iso8601, open_csv
from rpca_cli.pipeline.regions import NamedLine, parse_regions
from rpca_cli.pipeline.tracking_stage import TrackedFrame, get_frame_interval
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.report import Report
from rpca_cli.tracking.events import MotionEvent
from rpca_cli.tracking.line_crossing import LineCrossing
from rpca_cli.tracking.trajectories import Trajectory, TrajectoryBuilder


class EventRecorder:
    """The receiver of the results of `events` as they become final. The `add_*` methods do nothing by default."""

    def add_frame(self, frame: TrackedFrame[FrameSnapshot], event: MotionEvent | None) -> None:
        """Record the next `frame`. `event` is the event in progress, if any."""

    def add_events(self, events: Iterable[MotionEvent]) -> None:
        """Record `events`. Each is passed twice: when it starts, and when its `end` is set."""

    def add_crossings(self, crossings: Iterable[LineCrossing]) -> None:
        """Record confirmed line `crossings`."""

    def add_plate_candidate(self, candidate: PlateCandidate) -> None:
        """Record a `candidate` frame for the image of the empty scene."""

    def finalize_outputs(self, counts: Report, progress: Progress) -> dict[str, str]:
        """Write the remaining outputs, given the report's event `counts`, and return the report's `outputs` field."""
        raise NotImplementedError

    def add_warnings(self, warnings: Sequence[str]) -> None:
        """Record the report's `warnings`. This is called after `finalize_outputs`."""


class JsonLinesRecorder(EventRecorder):
    """A recorder that prints a JSON line for each event start, event end and line crossing."""

    def __init__(self, source: Source, lines: Sequence[NamedLine]) -> None:
        self._source = source
        self._lines = lines

    def add_events(self, events: Iterable[MotionEvent]) -> None:
        for event in events:
            self._print_record("ended" if event.end else "started", tables.build_event_row(event, self._source))

    def add_crossings(self, crossings: Iterable[LineCrossing]) -> None:
        for crossing in crossings:
            self._print_record("crossed", tables.build_crossing_row(crossing, self._lines, self._source))

    def finalize_outputs(self, counts: Report, progress: Progress) -> dict[str, str]:
        return {"events": "-"}

    def _print_record(self, state: str, row: tables.TableRow) -> None:
        sys.stdout.write(json.dumps({"state": state, **row}, default=format_iso8601) + "\n")
        sys.stdout.flush()


class DirectoryRecorder(EventRecorder):
    """A recorder that writes the CSV tables, review page, preview and clips. `exit_stack` closes the files."""

    def __init__(
        self, directory: Path, source: Source, request: EventsRequest, threads: int, exit_stack: ExitStack
    ) -> None:
        self._directory = directory
        self._source = source
        self._request = request
        self._threads = threads
        self._exit_stack = exit_stack

        self._table_files: dict[str, str] = {}  # File names by table name.
        self._write_event_rows = self._open_table("events", tables.EVENT_COLUMNS)
        self._write_object_rows = self._open_table("objects", tables.OBJECT_COLUMNS)
        self._write_track_rows = self._open_table("tracks", tables.TRACK_COLUMNS)
        self._crossings: list[LineCrossing] = []  # They are confirmed out of order, so they are written at the end.
        self._interval_counter = IntervalCounter(source, seconds) if (seconds := request.interval_seconds) else None
        self._exporters = {name: EXPORTERS[name](directory, source, exit_stack) for name in request.export_formats}

        self._timeline = MotionTimeline()
        self._preview = EventPreview(source.plane_size, self._timeline)
        self._review = ReviewWriter(directory, source, threads, exit_stack)
        self._trajectory_builder = TrajectoryBuilder(float(get_frame_interval(source)), self._review.add_polyline)
        self._peak_frame: TrackedFrame[FrameSnapshot] | None = None  # Largest object area in the current event.
        self._clip_events: list[MotionEvent] = []

    def add_frame(self, frame: TrackedFrame[FrameSnapshot], event: MotionEvent | None) -> None:
        self._write_object_rows(tables.iter_object_rows(frame, self._source))
        if self._interval_counter:
            self._interval_counter.add_frame(frame.start, frame.end)
        for exporter in self._exporters.values():
            exporter.add_frame(frame)
        self._write_trajectories(self._trajectory_builder.update(frame.start, frame.end, frame.observations))
        self._timeline.add_frame(float(frame.start.time), float(frame.end.time), _sum_object_areas(frame))
        peak_area = _sum_object_areas(self._peak_frame) if self._peak_frame else 0
        if event and frame.payload.jpeg and _sum_object_areas(frame) > peak_area:
            self._peak_frame = frame

    def add_events(self, events: Iterable[MotionEvent]) -> None:
        for event in events:
            if event.end is None:
                continue
            self._write_event_rows([tables.build_event_row(event, self._source)])
            self._timeline.add_event(float(event.start.time), float(event.end.time))
            self._preview.add_event(event, self._peak_frame)
            self._review.add_event(event, self._peak_frame)
            self._peak_frame = None
            if self._request.clips:
                self._clip_events.append(event)

    def add_crossings(self, crossings: Iterable[LineCrossing]) -> None:
        self._crossings += crossings

    def add_plate_candidate(self, candidate: PlateCandidate) -> None:
        self._review.add_plate_candidate(candidate)

    def finalize_outputs(self, counts: Report, progress: Progress) -> dict[str, str]:
        self._write_trajectories(self._trajectory_builder.flush())
        self._preview.write(self._directory / "preview.png")
        self._write_crossings()
        outputs = {**self._table_files, "review": PAGE_FILENAME}
        for name, exporter in self._exporters.items():
            exporter.finalize_export()
            outputs[name] = exporter.output_name
        regions = parse_regions(self._request.setup.region)
        self._review.add_input(self._timeline, counts, regions, self._table_files.values())
        if self._request.clips:
            self._write_clips(progress)
            outputs["clips"] = "clips"
        return outputs

    def add_warnings(self, warnings: Sequence[str]) -> None:
        self._review.add_warnings(warnings)

    def _open_table(self, name: str, columns: Sequence[str]) -> RowWriter:
        self._table_files[name] = f"{name}.csv"
        return self._exit_stack.enter_context(open_csv(self._directory / f"{name}.csv", columns))

    def _write_trajectories(self, trajectories: Iterable[Trajectory]) -> None:
        for trajectory in trajectories:
            self._write_track_rows([tables.build_track_row(trajectory, self._source)])

    def _write_crossings(self) -> None:
        if lines := self._request.lines:
            self._crossings.sort(key=lambda crossing: (crossing.frame_time.time, crossing.line_number, crossing.id))
            rows = [tables.build_crossing_row(crossing, lines, self._source) for crossing in self._crossings]
            self._open_table("crossings", tables.CROSSING_COLUMNS)(rows)
            self._review.add_crossings(rows)
        if self._interval_counter:
            count_rows = self._interval_counter.iter_rows(lines, self._crossings, self._request.models.selected_classes)
            self._open_table("counts", COUNT_COLUMNS)(count_rows)

    def _write_clips(self, progress: Progress) -> None:
        from rpca_cli.io.writers.clips import write_clips

        time_ranges = [(event.start.time, event.end.time) for event in self._clip_events if event.end]
        with progress.open_bar("clips", len(time_ranges), "clip") as advance:
            write_clips(self._source, time_ranges, self._directory / "clips", self._threads, advance)
        self._review.add_clips(self._directory / "clips")


def _sum_object_areas(frame: TrackedFrame[FrameSnapshot]) -> float:
    return sum(observation.area for observation in frame.observations)
