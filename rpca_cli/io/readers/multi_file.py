"""Reader that joins several stack files, as consecutive parts or as channels, and an LRU cache of open files."""

import os
import threading
from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Callable
from fractions import Fraction
from itertools import accumulate
from pathlib import Path
from typing import Protocol

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.io.geometry import PlaneLayout
from rpca_cli.io.metadata import FrameOrigin
from rpca_cli.io.missing_pixels import concatenate_planes
from rpca_cli.io.readers.filenames import group_plane_files
from rpca_cli.io.readers.stack import StackSource
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.source import InputSpec
from rpca_cli.io.validation import require_file

_SPARE_OPEN_FILES = 2  # In addition to the files of one frame: one for each of two concurrent passes.
_MAX_OPEN_FILES = 64  # macOS allows a process 256 open files.


class _Closable(Protocol):
    """An open file."""

    def close(self) -> None: ...


class LruFileCache[File: _Closable]:
    """A cache that opens files on demand and closes the least recently used. It is not thread-safe."""

    def __init__(self, opener: Callable[[Path], File]) -> None:
        self._opener, self.files_per_frame = opener, 1
        self._open_files: OrderedDict[Path, File] = OrderedDict()

    def __getitem__(self, path: Path) -> File:
        if path not in self._open_files:
            if len(self._open_files) >= min(self.files_per_frame + _SPARE_OPEN_FILES, _MAX_OPEN_FILES):
                self._open_files.popitem(last=False)[1].close()
            self._open_files[path] = self._opener(path)
        self._open_files.move_to_end(path)
        return self._open_files[path]

    def close(self) -> None:
        while self._open_files:
            self._open_files.popitem()[1].close()


# Opens one part, given the plane layout of the other parts once that is known.
StackOpener = Callable[[InputSpec, FrameSelection, PlaneLayout | None], StackSource]


class MultiFileStackSource(StackSource):
    """Several stacks read as one. The kind, frame rate and calibration come from the larger of the first two parts."""

    def __init__(self, input_spec: InputSpec, selection: FrameSelection, opener: StackOpener) -> None:
        super().__init__(input_spec, input_spec.paths, selection)
        part_selection = FrameSelection(allow_damaged=selection.allow_damaged, dataset=selection.dataset)
        self._lock = threading.Lock()
        self._part_layout: PlaneLayout | None = None
        self._part_cache = LruFileCache(
            lambda path: opener(InputSpec(str(path), path.stem, (path,)), part_selection, self._part_layout)
        )
        with self._close_on_error():
            self._index_parts()

    def close(self) -> None:
        self._part_cache.close()

    def get_origin(self, frame_number: int, seconds: Fraction) -> FrameOrigin:
        start_frames = self._start_frames[0]
        part_index = bisect_right(start_frames, frame_number) - 1
        seconds = (frame_number - start_frames[part_index]) * self.time_base
        return self._get_file_origin(self._paths_by_plane[0][part_index], seconds)

    def _index_parts(self) -> None:
        """Validate the parts, and record the first frame number of each part for each plane."""
        for path in self.files:
            require_file(path)
        outer_layout, path_groups = group_plane_files(self.files, min_time_points=1)
        self._part_cache.files_per_frame = outer_layout.plane_count
        # The first part may be a single time point, whose axes are ambiguous.
        reference_part = self._part_cache[max((path_group[0] for path_group in path_groups[:2]), key=os.path.getsize)]
        self.kind, self.default_format = reference_part.kind, reference_part.default_format
        self._part_layout, self.layout = reference_part.layout, reference_part.layout.nest_within(outer_layout)
        self.calibration = reference_part.calibration.with_scale(self.selection.scale)
        self.intensity_calibration = reference_part.intensity_calibration
        self._set_timing(reference_part.frame_rate)
        self._part_cache.close()  # Reopen each part with the layout known.

        self._paths_by_plane = list(zip(*path_groups, strict=True))
        self._start_frames = [
            list(accumulate((self._register_part(path, reference_part) for path in plane_paths), initial=0))
            for plane_paths in self._paths_by_plane
        ]
        frame_counts = [start_frames[-1] for start_frames in self._start_frames]
        if len(set(frame_counts)) > 1:
            summary = ", ".join(f"{path.name} {n}" for path, n in zip(path_groups[0], frame_counts, strict=True))
            raise InputError(f"{self.label}: its channels differ in frame count ({summary}); process each separately")
        self._init_stack(frame_counts[0], self.truncated_frame_count)

    def _register_part(self, path: Path, reference_part: StackSource) -> int:
        """Check the part at `path` against `reference_part`, adopt its warnings, and return its frame count."""
        part = self._part_cache[path]
        actual, expected = _describe_format(part), _describe_format(reference_part)
        if actual != expected:
            mismatch = f"has {actual}, but {reference_part.files[0].name} has {expected}"
            raise InputError(f"{path}: {mismatch}; --join takes parts of one recording")
        if part.intensity_calibration != self.intensity_calibration:
            self.intensity_calibration = None
        self.truncated_frame_count += part.truncated_frame_count
        for warning in part.warnings:
            self.add_warning(warning.replace(part.label, self.label, 1))
        return part.frame_count or 0

    def _read_planes(self, index: int) -> np.ndarray:
        planes = []
        with self._lock:
            for plane_paths, start_frames in zip(self._paths_by_plane, self._start_frames, strict=True):
                part_index = bisect_right(start_frames, index) - 1
                planes.append(self._part_cache[plane_paths[part_index]]._read_planes(index - start_frames[part_index]))
        return concatenate_planes(planes)


def _describe_format(source: StackSource) -> str:
    size = f"{source.width}x{source.height // source.plane_count}x{source.channels}"
    planes = f" in {'x'.join(map(str, source.layout.shape))} planes" if source.plane_count > 1 else ""
    return f"frames of {size} {source.dtype}{planes}"
