"""Lazy numba compilation of kernels, with common options and an on-disk cache.

The first run compiles each kernel once for each combination of argument types and layouts. Write kernels as scalar
loops over arrays that the caller allocates; these compile in 0.1 to 0.4 s. numba also compiles each NumPy function that
a kernel calls, which takes 2 s for a sort, a median or a slice assignment.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import update_wrapper
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rpca_cli.jit.cache import KernelCache

# fastmath allows vectorized sums. Its "nnan" flag is omitted, because NaN marks a missing entry.
_NUMBA_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,  # No kernel is passed as a C function pointer.
    "_nrt": False,  # No kernel allocates memory, so numba's reference counting is not needed.
}
_COMPILE_LOCK = threading.Lock()


class JitKernel:
    """A function that is compiled on its first call. numba is not imported before then."""

    def __init__(self, function: Callable[..., Any], nogil: bool) -> None:
        update_wrapper(self, function)
        self._function = function
        self._options = {**_NUMBA_OPTIONS, "nogil": nogil}
        self._compiled_function: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled_function or self._get_dispatcher())(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """The numba type of the dispatcher, which allows other kernels to call this one."""
        return self._get_dispatcher()._numba_type_

    def get_cache(self) -> KernelCache | None:
        """Return the on-disk cache of this kernel, or None if no cache directory is writable."""
        from rpca_cli.jit.cache import find_cache

        return find_cache(self._function, self._options)

    def _get_dispatcher(self) -> Any:
        with _COMPILE_LOCK:
            if self._compiled_function is None:
                import numba

                dispatcher = numba.njit(**self._options)(self._function)
                if cache := self.get_cache():
                    cache.attach_to_dispatcher(dispatcher)
                self._compiled_function = dispatcher
        return self._compiled_function


def jit_kernel(function: Callable[..., Any]) -> JitKernel:
    """JIT-compile `function` with `nogil=True`, so that other threads can run during a call."""
    return JitKernel(function, nogil=True)


def jit_kernel_with_gil(function: Callable[..., Any]) -> JitKernel:
    """JIT-compile `function` with `nogil=False`, for calls of a few microseconds: shorter than a GIL handoff."""
    return JitKernel(function, nogil=False)


@contextmanager
def warm_up_jit(warmup_module: str | None) -> Iterator[None]:
    """Import and initialize numba on a background thread during the `with` block.

    If the kernel cache is empty, also run `warmup_module` in a subprocess, to compile the kernels that this process
    needs last. A thread would not help, because numba holds the GIL while it compiles.

    Python raises an import deadlock error if one thread imports a package while another imports one of its submodules.
    The packages that numba shares with other libraries are therefore imported first, and the block must not import
    anything that depends on SciPy.
    """
    for package in ("numpy.random", "numpy.polynomial"):
        import_module(package)
    with ExitStack() as stack, ThreadPoolExecutor(1) as pool:

        def run_warmup() -> None:
            # In an application that embeds Python, `sys.executable` is that application.
            if warmup_module and Path(sys.executable).name.startswith("python") and _is_cache_empty():
                environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
                null_streams: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
                process = subprocess.Popen([sys.executable, "-P", "-m", warmup_module], env=environment, **null_streams)
                stack.enter_context(process)
                stack.callback(process.kill)  # Safe, because cache files are written atomically.
            _noop_kernel()

        pool.submit(run_warmup)
        yield


def _is_cache_empty() -> bool:
    """Return whether a cache directory exists and has no kernels for the current package and numba versions."""
    cache = _noop_kernel.get_cache()
    return cache is not None and cache.is_empty()


@jit_kernel
def _noop_kernel() -> None:
    pass
