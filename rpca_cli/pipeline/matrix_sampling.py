"""Uniform subsampling of any input into a matrix with one row per frame, for `inspect` and `tune`."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.errors import InputError, UsageError
from rpca_cli.io.readers.array_files import is_matrix_file, iter_matrix_rows, read_matrix
from rpca_cli.io.readers.factory import open_source
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.source import InputSpec, Source
from rpca_cli.options import flatten_options
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.report import Report, build_failure_report, to_json_value
from rpca_cli.runtime.resources import BASE_MEMORY_BYTES, format_size, limit_threads, plan_budget

_BYTES_PER_ENTRY = 100  # Memory per sampled entry during a solve.
_MIN_ENTRIES = 100_000  # A low memory budget does not reduce the sample below this size.


@dataclass(frozen=True)
class SampleRequest:
    """The options that control how inputs are read and sampled."""

    selection: FrameSelection = field(default_factory=FrameSelection)
    join: bool = False
    variable: str | None = None  # The variable to read from a .mat file.
    threads: int | None = None
    memory: str | None = None


@dataclass(frozen=True)
class SampleSize:
    """The size limits of a sample."""

    max_frames: int
    target_entries: int  # Approximate.


@dataclass(frozen=True)
class MatrixSample:
    """A subsampled input."""

    matrix: Array  # (frames, values per frame)
    full_shape: tuple[int, int]  # Shape of the matrix before subsampling.
    description: Report  # The report's `input` field.
    source: Source | None = None  # Already closed. None for a matrix file.
    image_shape: tuple[int, ...] | None = None  # (height, width, channels) of one row. None for a matrix file.

    @property
    def fraction(self) -> float:
        """The fraction of the input's entries that the sample contains."""
        return self.matrix.size / math.prod(self.full_shape)


def map_samples(
    command: Callable[[MatrixSample, int], Report],
    inputs: Sequence[InputSpec],
    size: SampleSize,
    request: SampleRequest,
    progress: Progress,
) -> Iterator[Report]:
    """Yield ``command(sample, threads)`` for each input, or a failure report for one that raises `InputError`."""
    budget = plan_budget(request.memory, request.threads)
    if budget.memory_bytes < BASE_MEMORY_BYTES:
        raise InputError(f"requires at least {format_size(BASE_MEMORY_BYTES)} of memory; raise --memory")
    max_entries = max((budget.memory_bytes - BASE_MEMORY_BYTES) // _BYTES_PER_ENTRY, _MIN_ENTRIES)
    size = replace(size, target_entries=min(size.target_entries, max_entries))
    for input in inputs:
        try:
            with limit_threads(budget):
                if len(input.paths) == 1 and is_matrix_file(input.paths[0]):
                    sample = _sample_matrix(input, size, request)
                else:
                    with open_source(input, request.selection, budget.thread_count) as source:
                        sample = _sample_frames(source, size, progress)
                report = command(sample, budget.thread_count) | {"options": to_json_value(flatten_options(request))}
        except InputError as error:
            report = build_failure_report(input.label, str(error))
        yield report


def count_frames(source: Source, progress: Progress) -> None:
    """Make `source.frame_count` exact by reading every frame, since a video's header may be wrong."""
    for _ in progress.track_frames(source.iter_frames(), "count", source.frame_count):
        pass


def _sample_frames(source: Source, size: SampleSize, progress: Progress) -> MatrixSample:
    """Sample evenly spaced frames on a pixel grid. Pixels are decimated, not averaged, to preserve the noise level."""
    if source.kind == "video":
        count_frames(source, progress)
    frame_count = source.frame_count or 0
    values_per_frame = source.width * source.height * source.channels
    frame_stride = max(math.ceil(frame_count / size.max_frames), 1)
    reduction_factor = math.ceil(frame_count / frame_stride) * values_per_frame / size.target_entries
    pixel_stride = max(math.ceil(math.sqrt(reduction_factor)), 1)

    frames = islice(progress.track_frames(source.iter_frames(), "read", source.frame_count), 0, None, frame_stride)
    images = [frame.get_pixels_with_nan()[::pixel_stride, ::pixel_stride].copy() for frame in frames]
    for warning in source.warnings:
        progress.warn(warning)
    matrix = np.reshape(images, (len(images), -1))
    return MatrixSample(matrix, (frame_count, values_per_frame), source.to_report(), source, images[0].shape)


def _sample_matrix(input: InputSpec, size: SampleSize, request: SampleRequest) -> MatrixSample:
    """Sample evenly spaced rows and random columns. A narrow matrix may yield more rows than `size.max_frames`."""
    path, selection = input.paths[0], request.selection
    full_matrix = read_matrix(path, request.variable)
    height, width = full_matrix.shape
    selected_rows = range(0) if selection.has_timecodes else selection.get_indices(height)
    if not selected_rows or selection.scale != 1 or selection.gray:
        raise UsageError(
            f"{input.label}: is a matrix of {height} rows; select at least one by index, and omit --scale and --gray"
        )
    max_rows = max(size.max_frames, size.target_entries // width)
    rows = selected_rows[:: math.ceil(len(selected_rows) / max_rows)]
    column_count = min(width, size.target_entries // len(rows))
    columns = np.sort(np.random.default_rng(0).choice(width, column_count, replace=False))

    numbered_rows = enumerate(iter_matrix_rows(path, request.variable))
    matrix = np.stack([row[columns] for index, row in numbered_rows if index in rows])
    description = {
        "path": input.label,
        "kind": "matrix",
        "rows": len(selected_rows),
        "columns": width,
        "dtype": full_matrix.dtype.name,
    }
    return MatrixSample(matrix, (len(selected_rows), width), description)
