"""Micro-Manager stack and NDTiff metadata, in which each file records the plane position of its own pages.

The OME header is not used for positions, because Micro-Manager writes it last and only into some files.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from rpca_cli.io.readers.frame_interval import estimate_frame_interval
from rpca_cli.io.readers.tiff import metadata
from rpca_cli.io.readers.tiff.metadata import OmeHeader, PlanePage, PlanePosition

AXES = "TRZC"  # R is the stage position.
_POSITION_COLUMNS = [2, 3, 1, 0]  # In the order of AXES. The columns are channel, slice, frame, position and offset.
_OFFSET_COLUMN = 4
_NDTIFF_AXES = ("time", "position", "z", "channel")
_MAX_TIMESTAMPS_READ = 65  # Each requires parsing the JSON of one page.


@dataclass(frozen=True)
class MicroManagerDataset:
    """The acquisition settings of a Micro-Manager recording."""

    ome_attributes: Mapping[str, str] | None  # Of the first Pixels element. None without an OME header.
    planned_time_points: int  # 0 if unknown.
    interval: Fraction | None  # The planned seconds between time points, which a slow acquisition exceeds.

    @classmethod
    def from_tiff(cls, tiff: tifffile.TiffFile, header: OmeHeader | None) -> MicroManagerDataset | None:
        """Read the settings of `tiff`, or return None if it records no plane positions."""
        if next(iter_positions(tiff), None) is None:
            return None
        summary = _get_metadata(tiff).get("Summary", {})
        ome_attributes = header.first_image_attributes if header else None
        interval = metadata.read_ome_interval(ome_attributes or {})
        interval = interval or metadata.parse_interval(summary.get("Interval_ms"), "ms")
        return cls(ome_attributes, int(metadata.parse_positive_float(summary.get("Frames"))), interval)


def iter_positions(tiff: tifffile.TiffFile) -> Iterator[PlanePosition]:
    """Yield the position along `AXES` of each page. In NDTiff a channel may be a string, and then sorts by name."""
    if is_ndtiff(tiff):
        for page in tiff.pages:
            axes = page.aspage().tags.valueof("MicroManagerMetadata", {}).get("Axes")
            if not axes or not axes.keys() <= set(_NDTIFF_AXES):
                return
            yield tuple(axes.get(name, 0) for name in _NDTIFF_AXES)
    elif (index_map := _get_metadata(tiff).get("IndexMap")) is not None:
        written_entries = index_map[index_map[:, _OFFSET_COLUMN] > 0]
        sorted_entries = written_entries[written_entries[:, _OFFSET_COLUMN].argsort()]
        yield from map(tuple, sorted_entries[:, _POSITION_COLUMNS].tolist())


def measure_interval(get_page: Callable[[int], Any], time_point_count: int) -> tuple[Fraction | None, bool]:
    """Return the seconds between time points according to `ElapsedTime-ms`, if recorded, and whether there are gaps.

    `get_page` returns the first TIFF page of a time point. At most `_MAX_TIMESTAMPS_READ` of them are read.
    """
    indices = np.linspace(0, time_point_count - 1, min(time_point_count, _MAX_TIMESTAMPS_READ), dtype=int)
    milliseconds = np.array([_read_elapsed_milliseconds(get_page(index)) for index in indices.tolist()])
    is_recorded = np.isfinite(milliseconds)
    intervals = np.diff(milliseconds[is_recorded]) / np.diff(indices[is_recorded])
    interval, has_gaps = estimate_frame_interval(intervals[intervals >= 0])  # Each acquisition restarts the clock.
    return metadata.parse_interval(interval, "ms"), has_gaps


def _read_elapsed_milliseconds(page: Any) -> float:
    """Return the `ElapsedTime-ms` of `page`, or NaN if it is missing or not a number."""
    try:
        return float(page.aspage().tags.valueof("MicroManagerMetadata")["ElapsedTime-ms"])
    except KeyError, TypeError, ValueError:
        return np.nan


def is_ndtiff(tiff: tifffile.TiffFile) -> bool:
    """Return whether `tiff` is NDTiff, whose index is a separate file and whose pages may record their axes."""
    return bool(_get_metadata(tiff).get("MajorVersion", 0) >= 2)


def iter_plane_pages(files: Iterable[tuple[Path, list[PlanePosition]]]) -> Iterator[PlanePage]:
    """Yield the location of each plane. A file that repeats a position starts a new acquisition, appended in time."""
    used_positions: set[PlanePosition] = set()
    time_offset = 0
    for path, positions in files:
        if used_positions.intersection(positions):
            time_offset += max(time for time, *_ in used_positions) + 1
            used_positions.clear()
        used_positions.update(positions)
        for page, (time, *plane) in enumerate(positions):
            yield (time_offset + time, *plane), path, page


def _get_metadata(tiff: tifffile.TiffFile) -> dict[str, Any]:
    return tiff.micromanager_metadata or {}
