"""Tests of batch processing: output directories, failure isolation, --skip-existing and signals."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import pytest

from rpca_cli.errors import UsageError
from rpca_cli.runtime.publish import has_complete_result
from tests.batch_helpers import ERRORS, run_stub_batch


def get_statuses(reports):
    return {name: report["status"] for name, report in reports.items()}


def test_batch_selects_output_directories(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_stub_batch(["in/a.mp4"], None)
    run_stub_batch(["in/a.mp4"], Path("one"))
    run_stub_batch(["b.mp4", "c.mp4"], None)
    result_directories = {str(path) for path in Path().iterdir() if has_complete_result(path)}
    assert result_directories == {"a_rpca", "one", "b_rpca", "c_rpca"}


@pytest.mark.parametrize(("jobs", "expected_budget"), [(1, [1000, 2]), (2, [500, 1])])
@pytest.mark.slow
def test_batch_continues_after_failures_and_crashes(tmp_path, jobs, expected_budget):
    failing_names = ["crash.mp4", *(f"{stem}.mp4" for stem in ERRORS)]
    reports = run_stub_batch(["a.mp4", *failing_names, "z.mp4"], tmp_path, jobs=jobs)
    assert get_statuses(reports) == {"a.mp4": "done", "z.mp4": "done", **dict.fromkeys(failing_names, "failed")}
    assert all(reports[name]["error"].count(name) == 1 for name in failing_names)
    assert reports["z.mp4"]["budget"] == expected_budget
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "z"]


@pytest.mark.slow
def test_cluster_batch_continues_after_worker_crash(tmp_path):
    with dask.config.set({"distributed.scheduler.allowed-failures": 1}):
        reports = run_stub_batch(["a.mp4", "bad.mp4", "crash.mp4"], tmp_path, scheduler="local")
    assert get_statuses(reports) == {"a.mp4": "done", "bad.mp4": "failed", "crash.mp4": "failed"}
    assert has_complete_result(tmp_path / "a")


def test_single_input_propagates_usage_error(tmp_path):
    with pytest.raises(UsageError):
        run_stub_batch(["odd.mp4"], tmp_path)


def test_skip_existing_ignores_result_of_different_input(tmp_path):
    first, second = tmp_path / "clip.mp4", tmp_path / "clip.avi"
    first.touch()
    second.touch()
    run_stub_batch([str(first)], tmp_path / "out")
    assert get_statuses(run_stub_batch([str(first)], tmp_path / "out", skip_existing=True)) == {str(first): "skipped"}
    assert get_statuses(run_stub_batch([str(second)], tmp_path / "out", skip_existing=True)) == {str(second): "failed"}


def test_colliding_stems_get_order_independent_directories(tmp_path):
    names = ["x/clip.mp4", "y/clip.mp4", "x/CLIP.avi", "x/other.mp4"]
    first = run_stub_batch(names, tmp_path)
    assert len({report["directory"].lower() for report in first.values()}) == 4
    assert first["x/other.mp4"]["directory"] == "other"
    second = run_stub_batch([*reversed(names), "x/other.mp4", "new.mp4"], tmp_path, skip_existing=True)
    assert get_statuses(second) == {**dict.fromkeys(names, "skipped"), "new.mp4": "done"}


@pytest.mark.parametrize(
    ("send_signal", "signal_number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM), (os.kill, signal.SIGKILL)]
)
@pytest.mark.slow
def test_workers_clean_up_and_exit_with_parent(tmp_path, send_signal, signal_number):
    script = f"""
import contextlib, pathlib, signal
from rpca_cli.runtime.signals import interrupt_on_signals
from tests.batch_helpers import run_stub_batch
signal.signal(signal.SIGINT, signal.default_int_handler)
with contextlib.suppress(KeyboardInterrupt), interrupt_on_signals():
    run_stub_batch(["slow1", "slow2"], pathlib.Path({str(tmp_path / "out")!r}), jobs=2)
"""
    root = Path(__file__).parents[2]
    parent = subprocess.Popen([sys.executable, "-c", script], cwd=root, stderr=subprocess.PIPE, process_group=0)
    while len(list(tmp_path.rglob("started"))) < 2:
        assert parent.poll() is None
        time.sleep(0.02)
    send_signal(parent.pid, signal_number)
    assert parent.communicate(timeout=30)[1] == b""  # The pipe closes only after the workers have exited too.
    assert not list(tmp_path.iterdir())
