"""An on-disk cache of compiled kernels, which replaces numba's `cache=True`.

Compared with `cache=True` in numba 0.68:

- Loading the first cached kernel takes 0.05 s of CPU time instead of 0.45 s (`compute_shrinkage_sums`, after `import
  numba`), because numba's cache first imports all of its compiler extensions and SciPy.
- A truncated or corrupt file is recompiled and a failed write is ignored. numba raises EOFError on an empty file, and
  OSError on a full disk.
- The key covers the globals that a kernel reads and the kernels that it calls. numba embeds those in the machine code
  but hashes only the kernel's source file, so a constant changed in another file keeps its stale value.

There is one checksummed file for each kernel and signature, and no index, so processes share the directory without a
lock.

numba has no public interface for this. This module uses the private `Dispatcher._cache`, `CompileResult._reduce` and
`CompileResult._rebuild`, which is why pyproject.toml bounds the numba version.
"""

import hashlib
import inspect
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from platformdirs import user_runtime_path

from rpca_cli import __version__

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def find_cache(function: Callable[..., Any], options: dict[str, Any]) -> KernelCache | None:
    """Return the cache of `function` in the first usable directory, or None if there is none.

    numba tries NUMBA_CACHE_DIR, the install directory and the user's cache directory. The fallback is the user's
    runtime directory. Cache files are executable code, so it must be private: platformdirs raises PermissionError
    if another user owns it or could have written to it.
    """
    with suppress(RuntimeError, OSError):
        return KernelCache(Path(FunctionCache(function).cache_path), function, options)
    with suppress(RuntimeError, OSError):
        return KernelCache(user_runtime_path("rpca-kernels", ensure_exists=True), function, options)
    return None


class KernelCache:
    """The cache files of one kernel. A numba dispatcher uses `cache_path`, `load_overload` and `save_overload`."""

    def __init__(self, directory: Path, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.cache_path = directory
        versions = (__version__, numba.__version__, np.__version__, sys.implementation.cache_tag)
        settings = {name: sorted(value) if isinstance(value, set) else value for name, value in options.items()}
        key = _compute_digest(function.__module__, list(_iter_function_parts(function, set())), settings, versions)
        self._file_prefix = f"{function.__name__}-{key}"

    def attach_to_dispatcher(self, dispatcher: Any) -> None:
        """Replace the cache of a numba `dispatcher` with this one."""
        dispatcher._cache = self

    def is_empty(self) -> bool:
        """Return whether no signature of this version of the kernel is cached."""
        return not any(self.cache_path.glob(f"{self._file_prefix}-*.nbc"))

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel for `signature`, or None if its file is missing or invalid.

        Unlike numba's cache, this does not refresh `context`, which kernels without reference counting do not need.
        """
        try:
            content = self._get_path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        try:
            parts = pickle.loads(payload)
        except ImportError, AttributeError:  # The class of an argument was moved or renamed.
            return None
        return CompileResult._rebuild(context, *parts)

    def save_overload(self, signature: Any, result: Any) -> None:
        """Write the compiled kernel `result` atomically. Ignore write errors."""
        if result.library.has_dynamic_globals:  # The code contains addresses that are valid only in this process.
            return
        payload = dumps(result._reduce())
        path = self._get_path(signature, result.codegen)
        temporary_path = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
        try:
            temporary_path.write_bytes(hashlib.sha256(payload).digest() + payload)
            temporary_path.replace(path)
        except OSError:  # The disk is full, or on Windows another process has the file open.
            with suppress(OSError):
                temporary_path.unlink()

    def _get_path(self, signature: Any, codegen: Any) -> Path:
        # The numba type name of a named tuple omits its field names.
        arguments = [(str(argument_type), getattr(argument_type, "fields", None)) for argument_type in signature]
        cpu_target = codegen.magic_tuple()
        return self.cache_path / f"{self._file_prefix}-{_compute_digest(arguments, cpu_target)}.nbc"


def _compute_digest(*parts: object) -> str:
    """Return a 16-digit hexadecimal hash of the `repr` of `parts`."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _iter_function_parts(function: Callable[..., Any], visited: set[object]) -> Iterator[object]:
    """Yield the values that determine the machine code of `function`: its bytecode, globals and called kernels.

    They are independent of comments, line numbers, the rest of the file and the process. `visited` contains the
    functions already traversed, and terminates recursion.
    """
    yield function.__qualname__
    if function in visited:
        return
    visited.add(function)
    names = _get_referenced_names(function.__code__)
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    values = [function.__code__, function.__defaults__, *closure, *_resolve_names(names, function.__globals__)]
    for value in values:
        yield from _iter_value_parts(value, visited)


def _get_referenced_names(code: CodeType) -> list[str]:
    """Return the global and attribute names that `code` and its nested functions reference."""
    inner_codes = [inner_code for inner_code in code.co_consts if isinstance(inner_code, CodeType)]
    return [*code.co_names, *(name for inner_code in inner_codes for name in _get_referenced_names(inner_code))]


def _resolve_names(
    names: list[str], namespace: dict[str, Any], parent_modules: tuple[ModuleType, ...] = ()
) -> list[Any]:
    """Return the values of `names` in `namespace` and in the modules that they refer to, as in `module.CONSTANT`."""
    values = []
    for name in names:
        value = namespace.get(name)
        if not isinstance(value, ModuleType):
            values.append(value)
        elif value not in parent_modules:
            values.append(value.__name__)
            values += _resolve_names(names, vars(value), (*parent_modules, value))
    return values


def _iter_value_parts(value: Any, visited: set[object]) -> Iterator[object]:
    """Yield a process-independent description of `value`."""
    yield getattr(value, "_fields", None)  # The field names of a named tuple or its class.
    if isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        yield from _iter_value_parts(value.co_consts, visited)
    elif isinstance(value, tuple):
        yield len(value)
        for item in value:
            yield from _iter_value_parts(item, visited)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif _is_kernel(value):
        yield from _iter_function_parts(inspect.unwrap(value), visited)
    elif callable(value):
        yield getattr(value, "__name__", None)  # The `repr` may contain a memory address.
    else:
        yield value


def _is_kernel(value: Any) -> bool:
    return hasattr(type(value), "_numba_type_") and isinstance(inspect.unwrap(value), FunctionType)
