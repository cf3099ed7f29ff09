"""Atomic publishing of results: overwriting, rollback, crash recovery and locking."""

import errno
import itertools
import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from rpca_cli.errors import InputError
from rpca_cli.runtime.publish import has_complete_result, lock_directory, recover_stale_staging, stage_output
from rpca_cli.runtime.report import list_files, write_report

OUTPUT_NAMES = ("video.mp4", "frames/1.png", "frames/2.png")


def publish_result(destination, text, names=OUTPUT_NAMES, *, overwrite=False, inputs=(), before_commit=lambda: None):
    with stage_output(Path(destination), overwrite=overwrite, inputs=inputs) as directory:
        for name in names:
            (directory / name).parent.mkdir(exist_ok=True)
            (directory / name).write_text(text)
        write_report(directory, {"text": text})
        before_commit()


def read_files(directory):
    return {name: (directory / name).read_text() for name in list_files(directory)}


def make_failing_stub(error):
    def raise_error(*_, **__):
        raise error

    return raise_error


def kill_at_rename(step, destination):
    """Overwrite `destination` in a subprocess that gets SIGKILL before rename `step`. Return whether it was killed."""
    script = f"""
import itertools, os, pathlib
from rpca_cli.runtime.publish import stage_output
from rpca_cli.runtime.report import write_report
count, rename = itertools.count(), pathlib.Path.rename
pathlib.Path.rename = lambda *paths: os.kill(os.getpid(), 9) if next(count) == {step} else rename(*paths)
with stage_output(pathlib.Path({str(destination)!r}), overwrite=True, inputs=[]) as directory:
    (directory / "video.mp4").write_text("new")
    write_report(directory, {{}})
"""
    return subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL


def test_result_is_published_on_exit_with_default_permissions(tmp_path):
    output = tmp_path / "a/b/out"
    parent_states = []
    publish_result(output, "new", before_commit=lambda: parent_states.append((tmp_path / "a").exists()))
    assert parent_states == [False]
    assert has_complete_result(output)
    assert list_files(tmp_path) == {f"a/b/out/{name}" for name in (*OUTPUT_NAMES, "report.json")}
    assert output.stat().st_mode == output.parent.stat().st_mode


@pytest.mark.parametrize("error", [KeyboardInterrupt(), BrokenPipeError(), InputError("bad")])
def test_failed_run_creates_no_directories(tmp_path, error):
    with pytest.raises(type(error)):
        publish_result(tmp_path / "a/b/out", "new", before_commit=make_failing_stub(error))
    assert not list(tmp_path.iterdir())


def test_failed_final_rename_removes_created_parents(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "rename", make_failing_stub(OSError(errno.ENOSPC, "No space left on device")))
    with pytest.raises(InputError):
        publish_result(tmp_path / "a/b/out", "new")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_full_disk_raises_input_error_and_preserves_previous_result(tmp_path):
    publish_result(tmp_path, "old")
    original_files = read_files(tmp_path)
    with pytest.raises(InputError, match=r"No space left.*free some disk"):
        publish_result(tmp_path, "new", overwrite=True, before_commit=lambda: Path("/dev/full").write_text("x"))
    assert read_files(tmp_path) == original_files


def test_unwritable_destination_is_rejected_on_entry(tmp_path, monkeypatch):
    tmp_path.chmod(0o555)
    if os.access(tmp_path, os.W_OK):  # root bypasses permission checks.
        monkeypatch.setattr(os, "mkdir", make_failing_stub(PermissionError(errno.EACCES, "Permission denied")))
    with pytest.raises(InputError, match=r"out: cannot write.*Permission denied"):
        publish_result(tmp_path / "out", "new", before_commit=pytest.fail)


@pytest.mark.parametrize("name", ["file", "file/out"])
def test_file_in_destination_path_is_rejected(tmp_path, name):
    (tmp_path / "file").write_text("user data")
    with pytest.raises(InputError, match="not a directory"):
        publish_result(tmp_path / name, "new", overwrite=True)


def test_existing_result_is_rejected_on_entry(tmp_path):
    publish_result(tmp_path, "old")
    with pytest.raises(InputError, match="--overwrite"):
        publish_result(tmp_path, "new", before_commit=pytest.fail)


def test_overwrite_removes_only_previous_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("notes.txt").write_text("user data")
    publish_result(".", "old", (*OUTPUT_NAMES, "masks/1.png"))
    Path("frames/user_file.png").write_text("user data")
    publish_result(".", "new", ["frames/1.png"], overwrite=True)
    files = read_files(tmp_path)
    assert json.loads(files.pop("report.json"))["files"] == ["frames/1.png"]
    assert files == {"notes.txt": "user data", "frames/user_file.png": "user data", "frames/1.png": "new"}
    assert {path.name for path in tmp_path.iterdir()} == {"notes.txt", "frames", "report.json"}


def test_conflicting_user_file_is_preserved(tmp_path):
    (tmp_path / "video.mp4").write_text("user data")
    with pytest.raises(InputError, match=r"video\.mp4"):
        publish_result(tmp_path, "new")
    assert read_files(tmp_path) == {"video.mp4": "user data"}


def test_conflicting_user_directory_is_preserved(tmp_path):
    (tmp_path / "video.mp4").mkdir()
    with pytest.raises(InputError, match="conflicts with an output"):
        publish_result(tmp_path, "new", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["video.mp4"]


def test_overwrite_ignores_report_paths_outside_destination(tmp_path):
    user_file, output = tmp_path / "user_file.txt", tmp_path / "out"
    user_file.write_text("user data")
    output.mkdir()
    (output / "link").symlink_to(tmp_path)
    (output / "report.json").write_text(
        json.dumps({"schema": 1, "files": ["../user_file.txt", str(user_file), "link/user_file.txt"]})
    )
    publish_result(output, "new", overwrite=True)
    assert user_file.read_text() == "user data"


@pytest.mark.parametrize("has_report", [True, False])
@pytest.mark.parametrize("input_name", ["out/video.mp4", "link.mp4"])
def test_overwrite_never_replaces_input(tmp_path, input_name, has_report):
    publish_result(tmp_path / "out", "old")
    (tmp_path / "link.mp4").symlink_to("out/video.mp4")
    if not has_report:
        (tmp_path / "out/report.json").unlink()
    with pytest.raises(InputError, match="replace this input"):
        publish_result(tmp_path / "out", "new", overwrite=True, inputs=[tmp_path / input_name])
    assert (tmp_path / input_name).read_text() == "old"


@pytest.mark.parametrize("step", range(7))
def test_interrupted_overwrite_restores_previous_result(tmp_path, monkeypatch, step):
    publish_result(tmp_path, "old")
    original_files, count, rename = read_files(tmp_path), itertools.count(), Path.rename
    interrupt = make_failing_stub(KeyboardInterrupt())
    monkeypatch.setattr(Path, "rename", lambda *paths: interrupt() if next(count) == step else rename(*paths))
    with pytest.raises(KeyboardInterrupt):
        publish_result(tmp_path, "new", overwrite=True)
    assert read_files(tmp_path) == original_files


@pytest.mark.parametrize("step", range(6))
def test_killed_overwrite_is_rolled_back_by_next_run(tmp_path, step):
    publish_result(tmp_path, "old")
    original_files = read_files(tmp_path)
    assert kill_at_rename(step, tmp_path)
    assert not (tmp_path / "report.json").exists() or original_files.items() <= read_files(tmp_path).items()
    with pytest.raises(InputError, match="--overwrite"):
        publish_result(tmp_path, "newer")
    assert read_files(tmp_path) == original_files


def test_recovery_removes_staging_of_dead_process_only(tmp_path):
    assert kill_at_rename(0, tmp_path / "dead")
    assert [path.name[0] for path in tmp_path.iterdir()] == ["."]
    publish_result(tmp_path / "live", "new", before_commit=lambda: recover_stale_staging(tmp_path / "other"))
    assert [path.name for path in tmp_path.iterdir()] == ["live"]


def test_recovery_removes_staging_of_other_host_only_when_stale(tmp_path):
    staging = tmp_path / ".rpca-partial-00000000-1-abc"
    staging.mkdir()
    recover_stale_staging(tmp_path)
    assert staging.exists()
    os.utime(staging, (0, 0))
    recover_stale_staging(tmp_path)
    assert not staging.exists()


@pytest.mark.parametrize("overwrite", [False, True])
def test_concurrent_runs_publish_one_consistent_result(tmp_path, overwrite):
    output, barrier = tmp_path / "out", threading.Barrier(4)
    with ThreadPoolExecutor(4) as pool:
        futures = [
            pool.submit(publish_result, output, text, overwrite=overwrite, before_commit=barrier.wait)
            for text in "abcd"
        ]
    assert sum(future.exception() is None for future in futures) == (4 if overwrite else 1)
    files = read_files(output)
    assert files == {
        **dict.fromkeys(OUTPUT_NAMES, json.loads(files["report.json"])["text"]),
        "report.json": files["report.json"],
    }


def test_lock_directory_excludes_other_holders_and_leaves_no_file(tmp_path):
    counter = tmp_path / "counter"
    counter.write_text("0")

    def increment_counter(_):
        with lock_directory(tmp_path):
            value = int(counter.read_text())
            time.sleep(0.002)
            counter.write_text(str(value + 1))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(increment_counter, range(40)))
    assert counter.read_text() == "40"
    assert os.listdir(tmp_path) == ["counter"]


def test_publish_succeeds_on_file_system_without_locks(tmp_path, monkeypatch):
    monkeypatch.setattr(
        pytest.importorskip("fcntl"), "flock", make_failing_stub(OSError(errno.ENOLCK, "No locks available"))
    )
    publish_result(tmp_path, "new")
    assert list_files(tmp_path) == {*OUTPUT_NAMES, "report.json"}


def test_result_with_missing_file_is_incomplete(tmp_path):
    assert not has_complete_result(tmp_path)
    publish_result(tmp_path, "old")
    (tmp_path / "frames/2.png").unlink()
    assert not has_complete_result(tmp_path)


@pytest.mark.parametrize("conflict", ["result", "result in existing directory", "file"])
def test_destination_conflict_moves_result_to_fallback_directory(tmp_path, conflict):
    output, fallback_paths = tmp_path / "out", []
    (tmp_path / "out-2").mkdir()
    if "existing" in conflict:
        output.mkdir()
    with stage_output(output, overwrite=False, inputs=[], on_fallback=fallback_paths.append) as directory:
        (directory / "video.mp4").write_text("live")
        write_report(directory, {})
        output.write_text("other") if conflict == "file" else publish_result(output, "other")
    assert fallback_paths == [tmp_path / "out-3"]
    assert has_complete_result(tmp_path / "out-3")
    assert (tmp_path / "out-3/video.mp4").read_text() == "live"
    assert (output if conflict == "file" else output / "video.mp4").read_text() == "other"
    assert not list(tmp_path.rglob(".rpca*"))
