"""The on-disk kernel cache and the JIT warm-up."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import numba
import numpy as np
import pytest

import rpca_cli
from rpca_cli.background.jit_warmup import warm_up_kernels
from rpca_cli.jit import JitKernel
from tests.synthetic_video import make_video, run_separate

CACHE_HITS_SCRIPT = """
from rpca_cli.jit import _noop_kernel
_noop_kernel()
print(sum(_noop_kernel._compiled_function.stats.cache_hits.values()))
"""
WARM_UP_SCRIPT = """
import time, psutil
from rpca_cli.jit import _noop_kernel, warm_up_jit
with warm_up_jit("warmup_module"):
    while not (_noop_kernel._compiled_function and _noop_kernel._compiled_function.signatures):
        time.sleep(0.01)
    while any(child.status() != psutil.STATUS_ZOMBIE for child in psutil.Process().children()):
        time.sleep(0.01)
"""
THREAD_IMPORTS_SCRIPT = """
import sys, threading
from rpca_cli.jit import warm_up_jit

class ImportLogger:
    def find_spec(self, name, *_):
        if threading.current_thread() is not threading.main_thread():
            print(name)

sys.meta_path.insert(0, ImportLogger())
with warm_up_jit(None):
    pass
"""
KERNEL_SOURCE = """
import numpy as np
import limits
from limits import FLOOR, TABLE
from rpca_cli.jit import jit_kernel

@jit_kernel
def add_floor(x):
    return x + FLOOR

@jit_kernel
def add_constants(x):
    return add_floor(x) + limits.GAIN + TABLE[x] + np.float32(0)

@jit_kernel
def add_one(x):
    return x + 1
"""


@pytest.fixture
def load_kernels(tmp_path, monkeypatch):
    """Return a function that executes `source` as a new module, with the given constants in the module `limits`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def load_kernels(source=KERNEL_SOURCE, floor=9, gain=100, table=(0, 1000)):
        limits = ModuleType("limits")
        vars(limits).update(FLOOR=floor, GAIN=gain, TABLE=np.array(table))
        module = ModuleType("kernels")
        monkeypatch.setitem(sys.modules, "limits", limits)
        monkeypatch.setitem(sys.modules, "kernels", module)
        (tmp_path / "kernels.py").write_text(source)
        exec(compile(source, tmp_path / "kernels.py", "exec"), vars(module))
        return module

    return load_kernels


def has_cache_hit(kernel):
    return bool(kernel._get_dispatcher().stats.cache_hits)


def test_cache_is_invalidated_by_changed_constants_and_callees(load_kernels):
    assert load_kernels().add_constants(1) == 1110
    assert load_kernels(floor=30).add_constants(1) == 1131
    assert load_kernels(gain=200).add_constants(1) == 1210
    assert load_kernels(table=(0, 2000)).add_constants(1) == 2110
    assert load_kernels(KERNEL_SOURCE.replace("x + FLOOR", "x - FLOOR")).add_constants(1) == 1092


def test_cache_survives_unrelated_edits(load_kernels):
    load_kernels().add_one(1)
    module = load_kernels("# A comment.\n" + KERNEL_SOURCE.replace("x + FLOOR", "x"), floor=30)
    assert module.add_one(1) == 2
    assert has_cache_hit(module.add_one)


@pytest.mark.parametrize("intact_fraction", [0, 0.5])
def test_corrupt_cache_file_is_rebuilt(load_kernels, tmp_path, intact_fraction):
    load_kernels().add_one(1)
    (path,) = tmp_path.rglob("*.nbc")
    content = path.read_bytes()
    path.write_bytes(
        content[: int(intact_fraction * len(content))].ljust(int(2 * intact_fraction * len(content)), b"\0")
    )
    for expected_hit in (False, True):
        add_one = load_kernels().add_one
        assert add_one(1) == 2
        assert has_cache_hit(add_one) == expected_hit


def test_kernel_runs_uncached_on_full_disk(load_kernels, tmp_path, monkeypatch):
    def raise_disk_full(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", raise_disk_full)
    assert load_kernels().add_one(1) == 2
    assert not list((tmp_path / "__pycache__").iterdir())


@pytest.fixture
def run_read_only_install(tmp_path):
    """Return a function that runs a kernel from an unwritable install and home, and returns the cache hit count."""
    if Path(f"/run/user/{os.getuid()}").exists():
        pytest.skip("the fallback cache would be in the system's runtime directory instead of tmp_path")
    package = tmp_path / "rpca_cli"
    shutil.copytree(Path(rpca_cli.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A regular file at the path of a directory blocks writes even for root.
    for path in (package / "jit" / "__pycache__", tmp_path / "home"):
        path.touch()
    environment = {"PATH": os.defpath, "HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    return lambda: int(
        subprocess.check_output([sys.executable, "-c", CACHE_HITS_SCRIPT], cwd=tmp_path, env=environment)
    )


@pytest.mark.slow
def test_cache_falls_back_to_runtime_directory(run_read_only_install, tmp_path):
    assert [run_read_only_install() for _ in range(2)] == [0, 1]
    assert list(tmp_path.glob("*/rpca-kernels/*.nbc"))


@pytest.mark.slow
def test_cache_ignores_world_writable_runtime_directory(run_read_only_install, tmp_path):
    run_read_only_install()
    (cache_directory,) = tmp_path.glob("*/rpca-kernels")
    cache_directory.parent.chmod(0o777)
    assert run_read_only_install() == 0


@pytest.mark.slow
def test_warm_up_compiles_only_signatures_that_separate_uses(tmp_path):
    run_separate(tmp_path, make_video(20).frames.repeat(4, axis=1).repeat(4, axis=2))  # exceeds the working size
    modules = [module for name, module in sys.modules.items() if name.startswith("rpca_cli.")]
    kernels = [value for module in modules for value in vars(module).values() if type(value) is JitKernel]
    dispatchers = [kernel._get_dispatcher() for kernel in kernels]
    signatures = [list(dispatcher.signatures) for dispatcher in dispatchers]
    warm_up_kernels()
    assert [dispatcher.signatures for dispatcher in dispatchers] == signatures


@pytest.mark.slow
def test_warm_up_subprocess_runs_only_with_empty_cache(tmp_path):
    (tmp_path / "warmup_module.py").write_text("open('warmup.log', 'a').write('once')")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for _ in range(2):
        subprocess.run([sys.executable, "-c", WARM_UP_SCRIPT], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "warmup.log").read_text() == "once"


def test_warm_up_thread_does_not_import_numpy_random():
    """Compiled libraries such as pandas import submodules of numpy.random directly, which could deadlock."""
    module_names = subprocess.check_output([sys.executable, "-c", THREAD_IMPORTS_SCRIPT], text=True).split()
    assert "numba" in module_names
    assert not [name for name in module_names if name.startswith(("numpy.random", "numpy.polynomial"))]
