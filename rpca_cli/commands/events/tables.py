"""Columns and rows of the CSV tables of `events`. Coordinates and areas are in input pixels, before --scale.

The tables are a stored format, so new columns must be appended.
"""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rpca_cli.commands.events.snapshots import FrameSnapshot
from rpca_cli.io.source import Source
from rpca_cli.pipeline.regions import NamedLine
from rpca_cli.pipeline.tracking_stage import TrackedFrame
from rpca_cli.tracking.events import FrameTime, MotionEvent
from rpca_cli.tracking.line_crossing import CountingLine, LineCrossing
from rpca_cli.tracking.trajectories import Trajectory

_RANGE_COLUMNS = ("start", "end", "start_frame", "end_frame")
BOX_COLUMNS = ("id", "x", "y", "width", "height")
EVENT_COLUMNS = ("event", *_RANGE_COLUMNS, "objects", "peak_area", "input", "clock", "file", "classes")
OBJECT_COLUMNS = ("frame", "time", *BOX_COLUMNS, "area", "centre_x", "centre_y", "occluded", "image", "class")
TRACK_COLUMNS = ("id", *_RANGE_COLUMNS, "distance", "mean_speed", "mean_area", "clock", "file", "class", "class_score")
CROSSING_COLUMNS = ("line", "id", "frame", "time", "direction", "clock", "file", "name", "heading", "class")
_TIME_DIGITS = 6

TableRow = dict[str, Any]


def build_event_row(event: MotionEvent, source: Source) -> TableRow:
    """Return the events.csv row of `event`. `end` and `end_frame` are None while it is in progress."""
    scale_x, scale_y = get_input_scale(source)
    return {
        "event": event.number,
        **_build_range_cells(event.start, event.end),
        "objects": event.object_count,
        "peak_area": round(event.peak_area * (scale_x * scale_y)),
        "input": get_input_name(source),
        **_build_origin_cells(event.start, source),
        "classes": "|".join(sorted(event.class_names)) or None,
    }


def iter_object_rows(frame: TrackedFrame[FrameSnapshot], source: Source) -> Iterator[TableRow]:
    """Yield the objects.csv row of each observation in `frame`."""
    scale_x, scale_y = get_input_scale(source)
    for observation in frame.observations:
        (left, top), (right, bottom) = observation.box.tolist()
        center_x, center_y = observation.center.tolist()
        x = round(left * scale_x)
        y = round(top * scale_y)
        yield {
            "frame": frame.start.frame_index,
            "time": _to_seconds(frame.start),
            "id": observation.id,
            "x": x,
            "y": y,
            "width": max(round(right * scale_x) - x, 1),
            "height": max(round(bottom * scale_y) - y, 1),
            "area": round(observation.area * (scale_x * scale_y)),
            # The tracker's pixel centers are at half-integers, while the table uses pixel indices, as for x and y.
            "centre_x": round(center_x * scale_x - 0.5, 2),
            "centre_y": round(center_y * scale_y - 0.5, 2),
            "occluded": int(observation.occluded),
            "image": frame.payload.name,
            "class": observation.class_name,
        }


def build_track_row(trajectory: Trajectory, source: Source) -> TableRow:
    """Return the tracks.csv row of `trajectory`."""
    scale_x, scale_y = get_input_scale(source)
    distance = trajectory.distance * math.sqrt(scale_x * scale_y)
    speed = distance / float(trajectory.end.time - trajectory.start.time)
    mean_area = trajectory.total_area / max(trajectory.frame_count, 1)
    return {
        "id": trajectory.id,
        **_build_range_cells(trajectory.start, trajectory.end),
        "distance": round(distance, 2),
        "mean_speed": float(f"{speed:.5g}"),  # Significant digits, since a time-lapse can be far below 1 pixel/s.
        "mean_area": round(mean_area * (scale_x * scale_y)),
        **_build_origin_cells(trajectory.start, source),
        "class": trajectory.label and trajectory.label.name,
        "class_score": trajectory.label and trajectory.label.score,
    }


def build_crossing_row(crossing: LineCrossing, lines: Sequence[NamedLine], source: Source) -> TableRow:
    """Return the crossings.csv row of `crossing`, which is on one of `lines`."""
    line = lines[crossing.line_number - 1]
    return {
        "line": crossing.line_number,
        "id": crossing.id,
        "frame": crossing.frame_time.frame_index,
        "time": _to_seconds(crossing.frame_time),
        "direction": crossing.direction,
        **_build_origin_cells(crossing.frame_time, source),
        "name": line.name,
        "heading": line.headings[crossing.direction],
        "class": crossing.class_name,
    }


def get_input_name(source: Source) -> str:
    return Path(source.label).name or source.stem


def scale_line(points: list[float], source: Source) -> CountingLine:
    """Convert `points` [x1, y1, x2, y2] from input pixel indices, as in `centre_x`, to tracker coordinates."""
    scale_x, scale_y = get_input_scale(source)
    x1, y1, x2, y2 = (value + 0.5 for value in points)
    return CountingLine(complex(x1 / scale_x, y1 / scale_y), complex(x2 / scale_x, y2 / scale_y))


def _build_range_cells(start: FrameTime, end: FrameTime | None) -> TableRow:
    end_seconds, end_frame = (_to_seconds(end), end.frame_index) if end else (None, None)
    return {"start": _to_seconds(start), "end": end_seconds, "start_frame": start.frame_index, "end_frame": end_frame}


def _build_origin_cells(frame_time: FrameTime, source: Source) -> TableRow:
    """Return the `clock` and `file` cells. `file` is relative to the common directory of the source's files."""
    origin = source.get_origin(frame_time.frame_index, frame_time.time)
    if origin.file is None:
        return {"clock": origin.capture_time, "file": None}
    directory = find_common_directory([source.files[0], source.files[-1], origin.file])
    return {"clock": origin.capture_time, "file": format_relative_path(directory, origin.file)}


def find_common_directory(paths: Iterable[Path]) -> Path | None:
    """Return the deepest directory that contains all `paths`, or None if they are on different drives."""
    try:
        return Path(os.path.commonpath([path.absolute().parent for path in paths]))
    except ValueError:
        return None


def format_relative_path(directory: Path | None, path: Path) -> str:
    """Return `path` with forward slashes, relative to `directory` unless that is None."""
    return (path.absolute().relative_to(directory) if directory else path).as_posix()


def get_input_scale(source: Source) -> tuple[float, float]:
    """Return the (x, y) ratio of the input's frame size to the frame size after --scale."""
    input_width, input_height = source.input_size
    width, height = source.plane_size
    return input_width / width, input_height / height


def _to_seconds(frame_time: FrameTime) -> float:
    return round(float(frame_time.time), _TIME_DIGITS)
