"""Out-of-core arrays: memory-mapped temporary files, accessed with bounded resident memory."""

import math
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from rpca_cli.arrays import Array
from rpca_cli.core.linalg.tiles import SharedMmap, release_pages, split_range
from rpca_cli.runtime.publish import find_persistent_ancestor

_MAX_RESIDENT_BYTES = 16 << 20  # Bytes of a mapped file that are accessed between page releases.


class ArrayAllocator:
    """An allocator of zeroed arrays: in memory up to `free_bytes` in total, then memory-mapped in `directory`."""

    def __init__(self, free_bytes: int, directory: Path | None) -> None:
        self._free_bytes, self._directory = free_bytes, directory
        self.has_spilled = False

    def fits_in_memory(self, size_bytes: int) -> bool:
        """Return whether an array of `size_bytes` would be allocated in memory."""
        return size_bytes <= self._free_bytes

    def __call__(self, shape: tuple[int, int], dtype: DTypeLike) -> Array:
        size_bytes = math.prod(shape) * np.dtype(dtype).itemsize
        if not self.fits_in_memory(size_bytes):
            self.has_spilled = True
            return _create_mapped_array(self._directory, shape, dtype)
        array = np.zeros(shape, dtype)
        self._adjust_free_bytes(-size_bytes)
        weakref.finalize(array, self._adjust_free_bytes, size_bytes)
        return array

    def _adjust_free_bytes(self, size_bytes: int) -> None:
        self._free_bytes += size_bytes


def _create_mapped_array(directory: Path | None, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """Return zeros backed by an anonymous temporary file, which is removed even if the process crashes."""
    size_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    # On Windows the file keeps its name while mapped, which prevents renaming or removing its ancestors.
    with tempfile.TemporaryFile(prefix=".rpca-scratch-", dir=directory and find_persistent_ancestor(directory)) as file:
        # Reserve the space now. Otherwise a full disk would cause SIGBUS instead of an OSError.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size_bytes)
        else:
            file.truncate(size_bytes)
        return np.ndarray(shape, dtype, SharedMmap(file.fileno(), size_bytes))


def _copy_rows(source: Array, target: Array) -> None:
    """Copy `source` to `target` in batches of rows, releasing memory-mapped pages after each batch."""
    max_stride = max(array.strides[0] for array in (source, target))
    for start, stop in split_range(len(source), len(source) * max_stride // _MAX_RESIDENT_BYTES + 1):
        target[start:stop] = source[start:stop]
        release_pages(source)
        release_pages(target)


def take_columns(array: Array, columns: Array) -> Array:
    """Return `array[:, columns]`, reading in batches of rows and releasing memory-mapped pages after each."""
    result = np.empty((len(array), len(columns)), array.dtype)
    for start, stop in split_range(len(array), array.nbytes // _MAX_RESIDENT_BYTES + 1):
        result[start:stop] = array[start:stop, columns]
        release_pages(array)
    return result


def write_matrix_rows(rows: Iterable[Array], matrix: Array, as_columns: bool, block_size: int) -> None:
    """Write `rows` to the rows of `matrix`, or to its columns if `as_columns`, buffering `block_size` of them."""
    row_count, row_length = matrix.shape[::-1] if as_columns else matrix.shape
    buffer = np.empty((min(block_size, row_count), row_length), matrix.dtype)
    for index, row in enumerate(rows):
        buffer_index = index % len(buffer)
        buffer[buffer_index] = row
        if buffer_index == len(buffer) - 1 or index == row_count - 1:
            span, buffered_rows = slice(index - buffer_index, index + 1), buffer[: buffer_index + 1]
            _copy_rows(*((buffered_rows.T, matrix[:, span]) if as_columns else (buffered_rows, matrix[span])))


def read_matrix_rows(matrix: Array, as_columns: bool, block_size: int) -> Iterator[Array]:
    """Yield copies of the rows of `matrix`, or of its columns if `as_columns`, reading `block_size` at a time."""
    row_count, row_length = matrix.shape[::-1] if as_columns else matrix.shape
    for start in range(0, row_count, block_size):
        span = slice(start, min(start + block_size, row_count))
        buffer = np.empty((span.stop - start, row_length), matrix.dtype)
        _copy_rows(*((matrix[:, span], buffer.T) if as_columns else (matrix[span], buffer)))
        yield from map(np.copy, buffer)
        del buffer
