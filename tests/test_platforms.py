"""Platform-specific behavior of Windows and macOS, simulated with mocks."""

import errno
import io
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import click
import numpy as np
import psutil
import pytest
from click.testing import CliRunner

import rpca_cli
from rpca_cli.cli.main import COMMANDS, main
from rpca_cli.errors import InputError
from rpca_cli.io.writers import video
from rpca_cli.runtime import publish
from rpca_cli.runtime.out_of_core import ArrayAllocator
from rpca_cli.runtime.publish import has_complete_result, stage_output
from rpca_cli.runtime.report import write_report
from tests.synthetic_video import make_video


def simulate_windows(monkeypatch, *modules, **attributes):
    for module in modules:
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32", **attributes))


@pytest.fixture
def strict_renames(monkeypatch):
    """Assert that no renamed path contains an open or mapped file, as Windows requires."""
    if not hasattr(psutil.Process, "memory_maps"):
        pytest.skip("needs the list of mapped files")
    rename = Path.rename

    def rename_if_closed(source, target):
        process = psutil.Process()
        open_paths = [file.path for file in (*process.open_files(), *process.memory_maps())]
        assert [path for path in open_paths if Path(path).is_relative_to(source)] == []
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", rename_if_closed)


@pytest.mark.parametrize("exists", [False, True])
def test_scratch_files_are_outside_staging_directory(tmp_path, strict_renames, monkeypatch, exists):
    monkeypatch.delattr(os, "posix_fallocate", raising=False)
    if exists:
        (tmp_path / "out").mkdir()
    with stage_output(tmp_path / "out", overwrite=False, inputs=[]) as directory:
        scratch = ArrayAllocator(0, directory)((100, 100), float)
        scratch[:] = 1
        assert not any(publish.is_staging_path(Path(mapping.path)) for mapping in psutil.Process().memory_maps())
        write_report(directory, {})
    assert has_complete_result(tmp_path / "out")


@pytest.mark.parametrize("format", ["mkv", "tif", "npy"])
@pytest.mark.slow
def test_outputs_are_closed_before_rename(tmp_path, strict_renames, format):
    np.save(tmp_path / "a.npy", make_video(6).frames[:, ::4, ::4])
    for _ in range(2):
        rpca_cli.separate(tmp_path / "a.npy", tmp_path / "out", format=format, exact=True, overwrite=True)
    assert has_complete_result(tmp_path / "out")


@pytest.mark.parametrize("failure_count", [2, 1000])
def test_rename_retries_while_file_is_locked_on_windows(tmp_path, monkeypatch, failure_count):
    simulate_windows(monkeypatch, publish)
    monkeypatch.setattr(publish, "_RENAME_RETRY_DELAYS", (0, 0, 0))
    rename, remaining_failures = Path.rename, iter(range(failure_count))

    def rename_or_deny(source, target):
        if next(remaining_failures, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied")
        return rename(source, target)

    def publish_result():
        with stage_output(tmp_path / "out", overwrite=False, inputs=[]) as directory:
            write_report(directory, {})

    monkeypatch.setattr(Path, "rename", rename_or_deny)
    if failure_count > 3:
        with pytest.raises(InputError, match="close any program"):
            publish_result()
    else:
        publish_result()
    assert os.listdir(tmp_path) == ["out"] * (failure_count <= 3)


def test_globs_are_not_expanded_on_windows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.tif", "b.tif"):
        Path(name).touch()
    received = {}
    command = main.get_command(click.Context(main), "decloud")
    monkeypatch.setattr(command, "callback", lambda **flags: received.update(flags))
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    arguments = ["rpca", "decloud", "~/images", "--mask", "*.tif"]
    monkeypatch.setattr(sys, "argv", arguments)
    simulate_windows(monkeypatch, sys.modules[type(main).__module__], argv=arguments, stdout=sys.stdout)
    main(standalone_mode=False)
    assert (received["mask"], [Path(name) for name in received["inputs"]]) == ("*.tif", [Path.home() / "images"])


@pytest.mark.parametrize("code_page", ["cp1252", "cp437", "cp932"])
@pytest.mark.parametrize("command", COMMANDS)
def test_help_prints_in_legacy_code_page(command, code_page):
    result = CliRunner(charset=code_page).invoke(main, [command, "--help"])
    assert result.exit_code == 0
    assert "\\u" not in result.stdout
    assert command != "solve" or code_page != "cp1252" or "||L||* + lambda||S||1" in result.stdout


def test_stdout_einval_raises_broken_pipe_on_windows(monkeypatch):
    class ClosedPipe(io.BytesIO):
        def write(self, data):
            raise OSError(errno.EINVAL, "Invalid argument")

    simulate_windows(monkeypatch, video, stdout=SimpleNamespace(buffer=ClosedPipe()))
    pipe = video._StdoutBuffer()
    pipe.write(b"frame")
    with pytest.raises(BrokenPipeError):
        pipe.flush_chunks()
