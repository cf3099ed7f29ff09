"""Thread management for a solve: either a thread pool over tiles or multithreaded BLAS, never both."""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

# From this short side on, `eigh` and the matrix products are large enough for BLAS to parallelize them.
_MIN_BLAS_THREADING_SIDE = 640


def get_cpu_count() -> int:
    """Return the number of cores that this process may use."""
    return os.process_cpu_count() or 1


def limit_blas_threads(thread_count: int = 1) -> AbstractContextManager[object]:
    """Return a context manager that limits BLAS to `thread_count` threads. Use 1 around a thread pool."""
    return _get_blas_controller(len(sys.modules)).limit(limits=thread_count)


@contextmanager
def open_tile_pool(threads: int | None, short_side: int) -> Iterator[tuple[ThreadPoolExecutor | None, int]]:
    """Yield a thread pool for tiles and its size, with BLAS limited to one thread.

    Yield (None, 1) if the tiles should be processed in the calling thread; BLAS then uses `threads` threads.
    """
    threads = threads or get_cpu_count()
    if threads == 1 or short_side >= _MIN_BLAS_THREADING_SIDE:
        with limit_blas_threads(threads):
            yield None, 1
    else:
        with limit_blas_threads(), ThreadPoolExecutor(threads) as pool:
            yield pool, threads


@lru_cache(maxsize=1)
def _get_blas_controller(module_count: int) -> ThreadpoolController:
    """Return a controller of the loaded BLAS libraries.

    Discovery is slow, and only an import can load another library, so `module_count` is the cache key.
    """
    return ThreadpoolController().select(user_api="blas")
