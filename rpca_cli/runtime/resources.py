"""Memory, thread and disk budgets, including cgroup and address-space memory limits."""

import os
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

from rpca_cli.errors import InputError, UsageError
from rpca_cli.runtime.publish import find_persistent_ancestor

BASE_MEMORY_BYTES = 240 << 20  # Resident size of the interpreter with its libraries loaded.
_DEFAULT_MEMORY_FRACTION = 0.6  # Of the available memory, used without --memory.
_SIZE_UNITS = "BKMGT"
_SIZE_PATTERN = re.compile(r"(\d{1,18}(?:\.\d*)?|\.\d+) *(?:([KMGT])I?)?B?")
_THREAD_ENV_VARS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OPENCV_FOR_THREADS_NUM")
# Per controller in /proc/self/cgroup ("" for cgroup v2): limit file, usage file, and memory.stat key of the cache.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


@dataclass(frozen=True)
class Budget:
    """The memory and thread limits of a run."""

    memory_bytes: int
    thread_count: int

    def split_evenly(self, part_count: int) -> Budget:
        """Return the budget of each of `part_count` concurrent runs."""
        return Budget(self.memory_bytes // part_count, max(1, self.thread_count // part_count))


def plan_budget(memory: int | str | None, threads: int | None) -> Budget:
    """Return the budget for --memory and --threads, capped by the available memory and CPUs.

    The defaults are `_DEFAULT_MEMORY_FRACTION` of the available memory, and all CPUs that the process may use.
    """
    if threads is not None and threads < 1:
        raise UsageError(f"--threads must be at least 1, not {threads}")
    available_bytes, cpu_count = get_available_memory(), os.process_cpu_count() or 1
    requested_bytes = int(available_bytes * _DEFAULT_MEMORY_FRACTION) if memory is None else _parse_size(memory)
    return Budget(min(requested_bytes, available_bytes), min(threads or cpu_count, cpu_count))


@contextmanager
def limit_threads(budget: Budget) -> Iterator[None]:
    """Limit BLAS and OpenCV to the threads of `budget`, including libraries first loaded inside the block."""
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(budget.thread_count))
        if opencv := sys.modules.get("cv2"):
            stack.callback(opencv.setNumThreads, opencv.getNumThreads())
            opencv.setNumThreads(budget.thread_count)
        for name in _THREAD_ENV_VARS:
            if name in os.environ:
                stack.callback(os.environ.__setitem__, name, os.environ[name])
            else:
                stack.callback(os.environ.pop, name, None)
            os.environ[name] = str(budget.thread_count)
        yield


def require_disk_space(directory: Path, size_bytes: int, hint: str | Callable[[float], str]) -> None:
    """Raise InputError if the file system of `directory`, which need not exist, has under `size_bytes` free.

    `hint` is the suggested fix, or a function that builds it from the fraction of `size_bytes` that is free.
    """
    ancestor = find_persistent_ancestor(directory)
    free_bytes = shutil.disk_usage(ancestor).free
    if size_bytes > free_bytes:
        hint = hint if isinstance(hint, str) else hint(free_bytes / size_bytes)
        required, available = format_size(size_bytes), format_size(free_bytes)
        raise InputError(f"{ancestor}: needs {required} of disk but has {available} free; {hint}")


def format_size(size_bytes: float) -> str:
    """Format `size_bytes` in the syntax of --memory, such as 1.5G."""
    power = next((power for power in range(len(_SIZE_UNITS)) if size_bytes < 999.5 * 1024**power), len(_SIZE_UNITS) - 1)
    value = size_bytes / 1024**power
    return f"{value:.{1 if value < 10 else 0}f}".removesuffix(".0") + _SIZE_UNITS[power]


def _parse_size(size: int | str) -> int:
    match = _SIZE_PATTERN.fullmatch(str(size).strip().upper())
    value = int(float(match[1]) * 1024 ** _SIZE_UNITS.index(match[2] or "B")) if match else 0
    if value < 1024**2:
        raise UsageError(f"--memory must be a size of at least 1M, such as 512M or 4G, not {size!r}")
    return value


def get_available_memory(root: Path = Path("/")) -> int:
    """Return the available memory in bytes, capped by cgroup limits and RLIMIT_AS. `root` contains proc and sys."""
    return max(0, min([psutil.virtual_memory().available, *_iter_cgroup_free_bytes(root), *_iter_rlimit_free_bytes()]))


def _iter_cgroup_free_bytes(root: Path) -> Iterator[int]:
    """Yield the free bytes of this process's cgroup and its ancestors. A container may expose only the root."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controller, name = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        cgroup_path = Path(name.lstrip("/"))
        for ancestor in (cgroup_path, *cgroup_path.parents):
            directory = root / "sys/fs/cgroup" / controller / ancestor
            if (free_bytes := _read_cgroup_free_bytes(directory, *_CGROUP_FILES[controller])) is not None:
                yield free_bytes


def _read_cgroup_free_bytes(directory: Path, limit_file: str, usage_file: str, cache_key: str) -> int | None:
    try:
        free_bytes = int((directory / limit_file).read_text()) - int((directory / usage_file).read_text())
    except OSError, ValueError:  # The cgroup does not exist, or its limit is "max".
        return None
    stat_path = directory / "memory.stat"
    tokens = stat_path.read_text().split() if stat_path.exists() else []
    return free_bytes + (int(tokens[tokens.index(cache_key) + 1]) if cache_key in tokens else 0)


def _iter_rlimit_free_bytes() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if limit != resource.RLIM_INFINITY:
            yield limit - psutil.Process().memory_info().vms
