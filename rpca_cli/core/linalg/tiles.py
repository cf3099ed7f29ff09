"""Map-reduce over row tiles of a tall matrix, with local (threads, memory maps) and Dask backends.

Matrices are stored as (long side, short side), so a range of rows is contiguous. A tile maps each array name to the
same range of rows of that array. The array "data" is the input, with NaN for missing entries.
"""

import mmap
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from rpca_cli.arrays import Array
from rpca_cli.core.linalg.threads import limit_blas_threads

Tile = dict[str, Array]
Allocator = Callable[[tuple[int, int], DTypeLike], Array]
_TileResult = tuple[Any, ...] | None
_Partition = tuple[Tile, Any]  # a Dask worker's rows, and the result of the last map over them

_TILE_ENTRIES = 1 << 18  # large enough for BLAS to be efficient, and small enough to fit in the CPU cache
_TASKS_PER_THREAD = 8  # Several tasks per thread balance the load if one thread is slow.
_MAX_FETCH_ENTRIES = 1 << 22  # per transfer from a Dask worker


class Tiles(Protocol):
    """Named arrays of a common shape, independent of their storage backend."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def map(self, function: Callable[..., tuple[Any, ...] | None], *arguments: Any) -> tuple[Any, ...]:
        """Call ``function(tile, *arguments)`` on every tile, and return the element-wise sum of the result tuples."""

    def add_array(self, name: str, dtype: DTypeLike) -> None:
        """Create the array `name`, filled with zeros."""

    def drop_array(self, name: str) -> None:
        """Remove the array `name`, if it exists."""

    def get_array(self, name: str) -> Array:
        """Return the whole array `name` in this process."""

    def take_entries(self, name: str, rows: Array, columns: Array) -> Array:
        """Return the submatrix of the array `name` at the sorted indices `rows` and `columns`."""


@dataclass(frozen=True)
class MaxReduction:
    """A result element that `Tiles.map` reduces by maximum instead of by sum."""

    value: float

    def __add__(self, other: MaxReduction) -> MaxReduction:
        return MaxReduction(max(self.value, other.value))


@dataclass(frozen=True)
class LocalTiles:
    """`Tiles` in this process, processed on `pool` if there is one. `allocate` may return memory-mapped arrays."""

    arrays: dict[str, Array]
    pool: Executor | None = None
    worker_count: int = 1
    allocate: Allocator = np.zeros

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = next(iter(self.arrays.values())).shape
        return rows, columns

    def map(self, function: Callable[..., _TileResult], *arguments: Any) -> tuple[Any, ...]:
        spans = list_tile_spans(self.shape)

        def process_tile(start: int, stop: int) -> _TileResult:
            result = function({name: array[start:stop] for name, array in self.arrays.items()}, *arguments)
            for array in self.arrays.values():
                release_pages(array)
            return result

        def process_tiles(tile_range: tuple[int, int]) -> tuple[Any, ...]:
            return _sum_results(process_tile(*span) for span in spans[tile_range[0] : tile_range[1]])

        map_tasks = self.pool.map if self.pool and len(spans) > 1 else map
        return _sum_results(map_tasks(process_tiles, split_range(len(spans), _TASKS_PER_THREAD * self.worker_count)))

    def add_array(self, name: str, dtype: DTypeLike) -> None:
        self.arrays[name] = self.allocate(self.shape, dtype)

    def drop_array(self, name: str) -> None:
        self.arrays.pop(name, None)

    def get_array(self, name: str) -> Array:
        return self.arrays[name]

    def take_entries(self, name: str, rows: Array, columns: Array) -> Array:
        array, blocks = self.arrays[name], []
        for start, stop in list_tile_spans(self.shape):
            blocks.append(array[_select_range(rows, start, stop)].take(columns, axis=1))
            release_pages(array)
        return np.concatenate(blocks)

    def with_arrays(self, **arrays: Array) -> LocalTiles:
        """Return tiles of `arrays` with the same thread pool and allocator."""
        return replace(self, arrays=arrays)


class DaskTiles:
    """`Tiles` on a Dask cluster. Each worker loads and keeps its rows, and returns only the reduced results.

    Each map is a pure task from one state of a partition to the next, so Dask can recompute the partitions of a
    lost worker.
    """

    def __init__(
        self,
        client: Any,
        load_rows: Callable[[int, int], Array],
        shape: tuple[int, int],
        partition_count: int,
        allocate: Allocator,
    ) -> None:
        """Submit ``load_rows(start, stop)``, which reads those rows of "data" on a worker, for each partition."""
        self.shape, self._client, self._allocate = shape, client, allocate
        self._spans = split_range(shape[0], partition_count)
        self._dtypes: dict[str, DTypeLike] = {}
        self._new_names: set[str] = set()  # arrays that the next map allocates, replacing any of the same name
        self._partitions = [client.submit(_load_partition, load_rows, *span, pure=False) for span in self._spans]

    def map(self, function: Callable[..., _TileResult], *arguments: Any) -> tuple[Any, ...]:
        # Dask does not search the arguments of a partial for task keys.
        task = partial(_map_partition, function, arguments, self._dtypes.copy(), self._new_names)
        self._new_names = set()
        self._partitions = [self._client.submit(task, partition, pure=False) for partition in self._partitions]
        return _sum_results(self._client.gather(self._client.map(itemgetter(1), self._partitions, pure=False)))

    def add_array(self, name: str, dtype: DTypeLike) -> None:
        self._dtypes[name] = dtype
        self._new_names.add(name)

    def drop_array(self, name: str) -> None:
        self._dtypes.pop(name, None)

    def get_array(self, name: str) -> Array:
        result = self._allocate(self.shape, self._dtypes[name])
        for partition, (start, stop) in zip(self._partitions, self._spans, strict=True):
            chunk_count = (stop - start) * self.shape[1] // _MAX_FETCH_ENTRIES + 1
            for low, high in split_range(stop - start, chunk_count):
                future = self._client.submit(partial(_fetch_rows, name, low, high), partition, pure=False)
                result[start + low : start + high] = future.result()
                release_pages(result)
        return result

    def take_entries(self, name: str, rows: Array, columns: Array) -> Array:
        tasks = (partial(_fetch_entries, name, _select_range(rows, *span) - span[0], columns) for span in self._spans)
        futures = [self._client.submit(*pair, pure=False) for pair in zip(tasks, self._partitions, strict=True)]
        return np.concatenate(self._client.gather(futures))


def _load_partition(load_rows: Callable[[int, int], Array], start: int, stop: int) -> _Partition:
    return {"data": load_rows(start, stop)}, None


def _map_partition(
    function: Callable[..., _TileResult],
    arguments: tuple[Any, ...],
    dtypes: dict[str, DTypeLike],
    new_names: set[str],
    source: _Partition,
) -> _Partition:
    """Map `function` over a copy of `source` that has "data" and the arrays listed in `dtypes`."""
    old_arrays = source[0]
    arrays = {"data": old_arrays["data"]}
    for name, dtype in dtypes.items():
        arrays[name] = np.zeros(arrays["data"].shape, dtype) if name in new_names else old_arrays[name].copy()
    with limit_blas_threads():
        return arrays, LocalTiles(arrays).map(function, *arguments)


def _fetch_rows(name: str, start: int, stop: int, partition: _Partition) -> Array:
    return partition[0][name][start:stop]


def _fetch_entries(name: str, rows: Array, columns: Array, partition: _Partition) -> Array:
    return partition[0][name][np.ix_(rows, columns)]


def _select_range(sorted_indices: Array, start: int, stop: int) -> Array:
    return sorted_indices[slice(*np.searchsorted(sorted_indices, (start, stop)))]


def _sum_results(results: Iterable[tuple[Any, ...] | None]) -> tuple[Any, ...]:
    """Return the element-wise sum of `results`. The summation order is fixed, so the result is reproducible."""
    total: tuple[Any, ...] = ()
    for result in results:
        if result:
            total = tuple(a + b for a, b in zip(total, result, strict=True)) if total else result
    return total


def list_tile_spans(shape: tuple[int, int]) -> list[tuple[int, int]]:
    """Return the (start, stop) rows of each tile of a local matrix of `shape`."""
    rows, columns = shape
    return split_range(rows, -(-rows // max(_TILE_ENTRIES // columns, 2 * columns)))


def split_range(length: int, count: int) -> list[tuple[int, int]]:
    """Split ``range(length)`` into at most `count` (start, stop) pairs of nearly equal length."""
    count = max(1, min(count, length))
    return list(pairwise(length * index // count for index in range(count + 1)))


def zero_nans(values: Array) -> Array:
    """Return `values` with NaN replaced by zero. Branch-free, and several times faster than `np.nan_to_num`."""
    return np.fmax(values, 0) + np.fmin(values, 0) if values.dtype.kind == "f" else values


class SharedMmap(mmap.mmap):
    """A shared file mapping, whose pages can be discarded without losing writes.

    A caller's own `mmap` may be copy-on-write, so `release_pages` ignores other mapping types.
    """


def release_pages(array: Array) -> None:
    """Release the resident pages of `array` to the operating system, if it is backed by a `SharedMmap`."""
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, SharedMmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)
