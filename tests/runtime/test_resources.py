"""Memory, thread and disk budgets."""

import os
import subprocess
import sys

import cv2
import pytest
from threadpoolctl import threadpool_info

from rpca_cli.errors import InputError, UsageError
from rpca_cli.runtime.publish import stage_output
from rpca_cli.runtime.resources import (
    Budget,
    format_size,
    get_available_memory,
    limit_threads,
    plan_budget,
    require_disk_space,
)

MIB = 2**20


@pytest.mark.parametrize("size", ["64M", "64m", "64 MB", "64MiB", "0.0625G", "65536K", 64 * MIB])
def test_plan_budget_parses_memory_size(size):
    assert plan_budget(size, 1) == Budget(64 * MIB, 1)


@pytest.mark.parametrize("size", ["", "lots", "-1G", "512", "nan", "1X", 0])
def test_plan_budget_rejects_invalid_memory_size(size):
    with pytest.raises(UsageError, match="--memory"):
        plan_budget(size, None)


def test_plan_budget_rejects_zero_threads():
    with pytest.raises(UsageError, match="--threads"):
        plan_budget(None, 0)


def test_plan_budget_is_capped_by_available_resources():
    budget = plan_budget("9000T", 10**6)
    assert budget.memory_bytes < 9000 * 2**40
    assert budget.thread_count <= os.cpu_count()


def test_format_size_uses_memory_flag_syntax():
    assert [format_size(n) for n in (0, 1536, 512 * MIB, 1023 * MIB, 2**50)] == ["0B", "1.5K", "512M", "1G", "1024T"]


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/slice/job",
            "sys/fs/cgroup/slice/job/memory.max": "max",
            "sys/fs/cgroup/slice/memory.max": 100 * MIB,
            "sys/fs/cgroup/slice/memory.current": 70 * MIB,
            "sys/fs/cgroup/slice/memory.stat": f"anon 1\ninactive_file {20 * MIB}",
        },
        {
            "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/not-mounted-here",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": 100 * MIB,
            "sys/fs/cgroup/memory/memory.usage_in_bytes": 70 * MIB,
            "sys/fs/cgroup/memory/memory.stat": f"inactive_file 0\ntotal_inactive_file {20 * MIB}",
        },
    ],
    ids=["v2", "v1"],
)
def test_available_memory_respects_cgroup_limit(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert get_available_memory(tmp_path) == 50 * MIB


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_default_budget_respects_address_space_limit():
    script = """
import psutil, resource
from rpca_cli.runtime.resources import plan_budget
limit = psutil.Process().memory_info().vms + 100 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(len(bytearray(plan_budget(None, None).memory_bytes)))
"""
    assert 30 * MIB < int(subprocess.check_output([sys.executable, "-c", script])) <= 60 * MIB


def test_limit_threads_restores_settings_on_exit():
    original_state = cv2.getNumThreads(), dict(os.environ)
    with limit_threads(Budget(MIB, 1)):
        assert {cv2.getNumThreads(), *(pool["num_threads"] for pool in threadpool_info())} == {1}
    assert (cv2.getNumThreads(), dict(os.environ)) == original_state


def test_disk_space_error_names_ancestor_outside_staging(tmp_path):
    require_disk_space(tmp_path / "not/yet", 1, "")
    with (
        pytest.raises(InputError) as error_info,
        stage_output(tmp_path / "out", overwrite=False, inputs=[]) as directory,
    ):
        require_disk_space(directory, 2**60, "pass --scale 0.5")
    assert str(error_info.value).startswith(f"{tmp_path}: needs")
    assert str(error_info.value).endswith("pass --scale 0.5")
