"""Planning and execution of a convex solve on a full matrix: in memory, out of core, or on a Dask cluster.

The solvers operate on the tall orientation of the matrix, (long side, short side), so a wide matrix is transposed.
"""

import math
import tempfile
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Self

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.decompose import get_storage_dtype
from rpca_cli.core.linalg.threads import open_tile_pool
from rpca_cli.core.linalg.tiles import DaskTiles, LocalTiles, Tiles
from rpca_cli.core.settings import SolverSettings
from rpca_cli.core.solve import Decomposition, solve_tiles
from rpca_cli.core.solvers import select_solver
from rpca_cli.errors import InputError, UsageError
from rpca_cli.runtime.out_of_core import ArrayAllocator, read_matrix_rows, write_matrix_rows
from rpca_cli.runtime.parallel import compute_task_budget, connect_cluster, translate_cluster_errors
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.report import Report, prefix_label
from rpca_cli.runtime.resources import BASE_MEMORY_BYTES, Budget, format_size, require_disk_space

_OUT_OF_CORE = frozenset({"out-of-core"})
_OVERHEAD_BYTES = 48 << 20  # Tiles, the sample, and memory-mapped pages between releases.
_ROW_BYTES_PER_ENTRY = 24  # Buffer size per entry of a row that is copied into or out of the tall matrix.
_MAX_BUFFER_ROWS = 32  # Buffering more rows gives no further speedup.
_WORKER_BUFFER_ROWS = 16  # Rows that a Dask worker copies at a time.


@dataclass(frozen=True)
class StreamedMatrix:
    """A matrix that is read one row (frame) at a time. On a cluster, `iter_rows` is sent to the workers."""

    label: str
    shape: tuple[int, int]
    dtype: np.dtype
    iter_rows: Callable[[], Iterable[Array]]

    @property
    def is_wide(self) -> bool:
        """Whether the rows become the columns of the tall matrix."""
        return self.shape[0] <= self.shape[1]

    @property
    def tall_shape(self) -> tuple[int, int]:
        return max(self.shape), min(self.shape)


@dataclass(frozen=True)
class SolverMemory:
    """The memory estimate for one solve."""

    fixed_bytes: int  # RAM that is required wherever the arrays are stored.
    array_bytes: int  # The data and the solver's state, in RAM or on disk.
    out_of_core: bool  # Whether the solver supports arrays on disk.

    @classmethod
    def from_problem(cls, shape: tuple[int, int], dtype: np.dtype, settings: SolverSettings, threads: int) -> Self:
        """Estimate the memory for a matrix of `shape` and `dtype`, with the solver that `settings` selects."""
        solver = select_solver(settings.solver, settings.list_formulations()[0], settings.features)
        out_of_core = solver.features >= _OUT_OF_CORE
        # Out-of-core solvers normally keep their state in float32, although the data may require float64.
        working_bytes = 4 if out_of_core and settings.tol >= 1e-4 else 8
        entry_bytes = get_storage_dtype(dtype).itemsize + solver.array_count * working_bytes
        gram_bytes = 8 * min(shape) ** 2  # float64, (short side, short side).
        gram_count = 6 + 4 * min(threads, 2)  # For the eigendecomposition and the threads' partial sums.
        return cls(
            fixed_bytes=BASE_MEMORY_BYTES + _OVERHEAD_BYTES + gram_count * gram_bytes + _ROW_BYTES_PER_ENTRY * shape[1],
            array_bytes=math.prod(shape) * entry_bytes,
            out_of_core=out_of_core,
        )


@dataclass(frozen=True)
class SolvePlan:
    """A solve on every entry of a matrix, with its arrays allocated in RAM or on disk."""

    matrix: StreamedMatrix
    settings: SolverSettings
    budget: Budget
    store: ArrayAllocator
    buffer_rows: int  # Rows that may be buffered in addition to the arrays.

    def solve(self, scheduler: str | None, progress: Progress) -> Decomposition:
        """Solve locally, or on the cluster at `scheduler`. L and S are returned tall; `iter_rows` reorients them."""
        dtype = get_storage_dtype(self.matrix.dtype)
        with ExitStack() as stack:
            tiles = self._open_remote_tiles(stack, scheduler) if scheduler else self._open_local_tiles(stack, progress)
            advance = stack.enter_context(progress.open_bar("solve", None, "it"))
            try:
                return solve_tiles(tiles, self.settings, dtype, callback=lambda _, gap: advance(note=f"gap {gap:.1e}"))
            except InputError as error:
                raise InputError(prefix_label(self.matrix.label, str(error))) from error

    def build_report(self, result: Decomposition, scheduler: str | None) -> Report:
        """Return the report fields of `result`, and where the arrays were stored."""
        storage = "cluster" if scheduler else "disk" if self.store.has_spilled else "memory"
        return {**result.report(), "certifies": "the whole matrix", "storage": storage}

    def iter_rows(self, tall: Array) -> Iterator[Array]:
        """Return an iterator over the rows of the `tall` L or S, in the input matrix's orientation."""
        return read_matrix_rows(tall, self.matrix.is_wide, self.buffer_rows)

    def _open_local_tiles(self, stack: ExitStack, progress: Progress) -> Tiles:
        matrix = self.matrix
        data = self.store(matrix.tall_shape, get_storage_dtype(matrix.dtype))
        rows = progress.track_frames(matrix.iter_rows(), "read", matrix.shape[0])
        write_matrix_rows(rows, data, matrix.is_wide, self.buffer_rows)
        pool, workers = stack.enter_context(open_tile_pool(self.budget.thread_count, min(matrix.shape)))
        return LocalTiles({"data": data}, pool, workers, self.store)

    def _open_remote_tiles(self, stack: ExitStack, scheduler: str) -> Tiles:
        matrix = self.matrix
        client = stack.enter_context(connect_cluster(scheduler, self.budget))
        assert client is not None
        stack.enter_context(translate_cluster_errors())
        partition_count = sum(client.nthreads().values())  # One partition per worker thread.
        estimate = SolverMemory.from_problem(matrix.shape, matrix.dtype, self.settings, 1)
        required_bytes = estimate.fixed_bytes + 2 * estimate.array_bytes // partition_count  # A step copies its state.
        limit_bytes = compute_task_budget(client, self.budget).memory_bytes
        if required_bytes > limit_bytes:
            raise InputError(
                f"{matrix.label}: a worker thread needs {format_size(required_bytes)} and has "
                f"{format_size(limit_bytes)}; add workers, raise --memory, or omit --scheduler to solve out of core"
            )
        return DaskTiles(client, partial(_read_tall_rows, matrix), matrix.tall_shape, partition_count, self.store)


def plan_solve(
    matrix: StreamedMatrix,
    settings: SolverSettings,
    budget: Budget,
    scratch_directory: Path | None,
    suggest_flags: Callable[[float], str],
    reserved_bytes: int = 0,
) -> SolvePlan:
    """Return a plan with the arrays in RAM if they fit and otherwise on disk, or raise `InputError`.

    `reserved_bytes` is memory that the caller needs for itself. ``suggest_flags(fraction)`` returns a hint, for error
    messages, on how to reduce the input to that fraction of its rows.
    """
    estimate = SolverMemory.from_problem(matrix.shape, matrix.dtype, settings, budget.thread_count)
    free_bytes = budget.memory_bytes - reserved_bytes - estimate.fixed_bytes
    row_bytes = _ROW_BYTES_PER_ENTRY * matrix.shape[1]  # `estimate.fixed_bytes` already includes one row.
    if estimate.array_bytes <= free_bytes:
        extra_rows = min((free_bytes - estimate.array_bytes) // row_bytes, _MAX_BUFFER_ROWS)
        memory_store = ArrayAllocator(free_bytes - extra_rows * row_bytes, scratch_directory)
        return SolvePlan(matrix, settings, budget, memory_store, buffer_rows=1 + extra_rows)
    if free_bytes >= 0 and estimate.out_of_core:
        scratch_path = scratch_directory or Path(tempfile.gettempdir())
        require_disk_space(scratch_path, estimate.array_bytes, lambda ratio: f"change -o, or {suggest_flags(ratio)}")
        return SolvePlan(matrix, settings, budget, ArrayAllocator(0, scratch_directory), 1 + free_bytes // row_bytes)

    def estimate_min_bytes(row_count: int) -> int:
        subset = SolverMemory.from_problem((row_count, matrix.shape[1]), matrix.dtype, settings, budget.thread_count)
        return reserved_bytes + subset.fixed_bytes + (0 if subset.out_of_core else subset.array_bytes)

    total_rows = matrix.shape[0]
    required_bytes = estimate_min_bytes(total_rows)
    hint = f"use --memory {format_size(1.1 * required_bytes)}"
    max_rows = bisect(range(1, total_rows), budget.memory_bytes, key=estimate_min_bytes)
    if max_rows >= 2:
        hint += f", or {suggest_flags(max_rows / total_rows)}"
    if not estimate.out_of_core:
        hint += "; only --solver admm, without sign constraints or the Huber loss, runs out of core"
    raise InputError(
        f"{matrix.label}: the exact solve needs {format_size(required_bytes)} of memory and has "
        f"{format_size(budget.memory_bytes)}; {hint}"
    )


def check_distributed_settings(settings: SolverSettings) -> None:
    """Raise `UsageError` unless a solver supports `settings` on tiles, as a cluster requires."""
    try:
        settings.list_formulations(_OUT_OF_CORE)
    except UsageError as error:
        raise UsageError(f"--scheduler: {error}") from error


def _read_tall_rows(matrix: StreamedMatrix, start: int, stop: int) -> Array:
    """Return rows `start` to `stop` of the tall matrix, which are one worker's partition."""
    window = np.empty((stop - start, min(matrix.shape)), get_storage_dtype(matrix.dtype))
    if matrix.is_wide:
        write_matrix_rows((row[start:stop] for row in matrix.iter_rows()), window, True, _WORKER_BUFFER_ROWS)
    else:
        write_matrix_rows(islice(matrix.iter_rows(), start, stop), window, False, _WORKER_BUFFER_ROWS)
    return window
