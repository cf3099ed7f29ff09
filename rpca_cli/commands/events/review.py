"""Incremental writing of review.html and its images in `review/`, in constant memory.

The page is the template in `static/` with embedded JSON Lines records. The records are a stored format, which the batch
index reads back from earlier results. Times, coordinates and sizes have the units of the CSV tables, and URLs are
relative to the result directory of their input. Each record has a `kind`:

- `event`: a row of events.csv, optionally with the URL `still` of its peak frame and the `boxes` in that frame.
- `leg`: a polyline of the trajectory `id`, as lists `x`, `y` and `t`, and with --classes its `class`.
- `clip`: the `url` of one file of the clip of `event`.
- `input`: the size, time range, timeline and counts of the input, written after its last frame. Each of its
  `lines` is as in report.json, with the `times` of the crossings to each side. Version 0.2.0 stored no `times`, `name`
  or `headings`.
- `warning`: the `text` of a warning in report.json, without directory names.
- `batch`: the first record of a batch page. `table` and `counts` are the SHA-256 of the tables written with it.
- `folder`: in a batch page, the directory `url` and the input `name` to which the following records belong.
"""

import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.commands.events import tables
from rpca_cli.commands.events.preview import MotionTimeline
from rpca_cli.commands.events.snapshots import FrameSnapshot, PlateCandidate, StillLoader, render_empty_scene
from rpca_cli.io.source import Source
from rpca_cli.io.writers.csv_table import format_iso8601
from rpca_cli.io.writers.images import encode_jpeg
from rpca_cli.pipeline.tracking_stage import TrackedFrame
from rpca_cli.runtime.report import Report
from rpca_cli.tracking.events import MotionEvent
from rpca_cli.tracking.line_crossing import DIRECTIONS
from rpca_cli.tracking.trajectories import TrajectoryPolyline

PAGE_FILENAME = "review.html"
# The scripts are concatenated in this order and share one global scope.
_SCRIPTS = ("records", "utils", "timeline", "event_list", "event_viewer", "trajectory_view", "shape_editor", "main")
_IMAGE_DIRECTORY = "review"
_MAX_VERTICES = 150_000  # Total over all trajectories, so that a browser draws them without delay.
_MAX_TIMELINE_STEPS = 4096
_ACTIVITY_SCALE = 100_000  # The `activity` value of a frame that is entirely covered by objects.

PageRecord = dict[str, Any]
RecordWriter = Callable[[PageRecord], None]


@contextmanager
def open_page(path: Path) -> Iterator[RecordWriter]:
    """Write a page to `path`, yielding a function that appends a record. The page is complete when the block exits."""
    script = "\n".join(_read_asset(f"{name}.js") for name in _SCRIPTS)
    template = _read_asset("page.html").replace("{{style}}", _read_asset("page.css")).replace("{{script}}", script)
    head, tail = template.split("{{records}}\n")
    with path.open("w", encoding="utf-8") as file:

        def write_record(record: PageRecord) -> None:
            line = json.dumps(record, separators=(",", ":"), default=format_iso8601)
            file.write(line.replace("<", "\\u003c") + "\n")  # Escaping "<" prevents HTML injection through file names.

        file.write(head)
        yield write_record
        file.write(tail)


def read_records(path: Path) -> Iterator[PageRecord]:
    """Yield the records of the page at `path`, as written by `open_page`."""
    with path.open(encoding="utf-8") as file:
        yield from (json.loads(line) for line in file if line.startswith('{"kind":'))


def quote_path(name: str) -> str:
    """Percent-encode the relative path `name` as a URL, including bytes that are not valid UTF-8."""
    return quote(os.fsencode(name))


def strip_directories(text: str, paths: Iterable[Path]) -> str:
    """Remove the directories of `paths` from the file names in `text`, since the page is meant to be sent to others."""
    directories = {str(path.parent).rstrip(os.sep) for path in paths} - {"", "."}
    for directory in sorted(directories, key=len, reverse=True):
        text = text.replace(f"{directory}{os.sep}", "")
    return text


def _read_asset(name: str) -> str:
    return (files("rpca_cli.commands.events") / "static" / name).read_text(encoding="utf-8")


class ReviewWriter:
    """The writer of one input's review page. `exit_stack` closes the page."""

    def __init__(self, directory: Path, source: Source, threads: int, exit_stack: ExitStack) -> None:
        self._directory = directory
        self._source = source
        self._still_loader = StillLoader(source, threads)
        self._write_record = exit_stack.enter_context(open_page(directory / PAGE_FILENAME))
        self._vertex_count = 0
        self._crossing_times: dict[tuple[int, str], list[float]] = defaultdict(list)  # By line number and side.
        self._best_candidate: PlateCandidate | None = None
        (directory / _IMAGE_DIRECTORY).mkdir()

    def add_event(self, event: MotionEvent, peak_frame: TrackedFrame[FrameSnapshot] | None) -> None:
        """Write the record of a finished `event`, and the image of its `peak_frame` if there is one."""
        record = {"kind": "event", **tables.build_event_row(event, self._source)}
        if peak_frame:
            still = self._still_loader.load_still(peak_frame.start.frame_index, peak_frame.payload)
            record["still"] = self._write_image(f"{event.number:03d}", still)
            object_rows = tables.iter_object_rows(peak_frame, self._source)
            record["boxes"] = [{name: row[name] for name in (*tables.BOX_COLUMNS, "class")} for row in object_rows]
        self._write_record(record)

    def add_polyline(self, polyline: TrajectoryPolyline) -> None:
        """Write `polyline` in input pixels, unless the page has reached `_MAX_VERTICES`."""
        self._vertex_count += len(polyline.vertices)
        if self._vertex_count > _MAX_VERTICES:
            return
        scale_x, scale_y = tables.get_input_scale(self._source)
        x = np.round(polyline.vertices.real * scale_x, 1).tolist()
        y = np.round(polyline.vertices.imag * scale_y, 1).tolist()
        record = {"kind": "leg", "id": polyline.id, "x": x, "y": y, "t": polyline.times.round(3).tolist()}
        self._write_record(record | ({"class": polyline.label.name} if polyline.label else {}))

    def add_clips(self, directory: Path) -> None:
        """Write a record for each file in `directory`, named 001.<ext>, 001-2.<ext> and so on by `write_clips`."""
        for path in sorted(directory.iterdir(), key=lambda path: (len(path.stem), path.stem)):
            url = quote_path(f"{directory.name}/{path.name}")
            self._write_record({"kind": "clip", "event": int(path.stem.partition("-")[0]), "url": url})

    def add_warnings(self, warnings: Sequence[str]) -> None:
        for text in warnings:
            self._write_record({"kind": "warning", "text": text})

    def add_plate_candidate(self, candidate: PlateCandidate) -> None:
        if self._best_candidate is None or candidate.score > self._best_candidate.score:
            self._best_candidate = candidate

    def add_crossings(self, rows: Iterable[tables.TableRow]) -> None:
        """Retain the times of the crossings.csv `rows` for the `input` record."""
        for row in rows:
            self._crossing_times[row["line"], row["direction"]].append(row["time"])

    def add_input(self, timeline: MotionTimeline, counts: Report, regions: object, table_files: Iterable[str]) -> None:
        """Write the empty scene and the `input` record after the last frame. `regions` holds the --region polygons."""
        assert self._best_candidate
        source = self._source
        scene_url = self._write_image("scene", render_empty_scene(self._best_candidate, source, self._still_loader))
        area = timeline.compute_profile(min(source.frame_count or _MAX_TIMELINE_STEPS, _MAX_TIMELINE_STEPS)).area
        activity = np.ceil(_ACTIVITY_SCALE * area / np.prod(source.plane_size)).astype(int)
        width, height = source.input_size
        lines = [
            line | {"times": {side: self._crossing_times[number, side] for side in DIRECTIONS}}
            for number, line in enumerate(counts["lines"], 1)
        ]
        self._write_record(
            {
                "kind": "input",
                "name": tables.get_input_name(source),
                "width": width,
                "height": height,
                "aspect": float(source.pixel_aspect * width / height),
                "start": timeline.start,
                "end": timeline.end,
                "activity": activity.tolist(),
                "scene": scene_url,
                "has_more_paths": self._vertex_count > _MAX_VERTICES,
                "objects": counts["objects"],
                "lines": lines,
                "regions": regions,
                "tables": list(table_files),
            }
        )

    def _write_image(self, stem: str, image: Array) -> str:
        """Write the uint8 RGB `image` as a JPEG file, and return its relative URL."""
        name = f"{_IMAGE_DIRECTORY}/{stem}.jpg"
        (self._directory / name).write_bytes(encode_jpeg(image))
        return name
