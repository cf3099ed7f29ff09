"""Tests of the messages for common usage mistakes."""

from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from rpca_cli.cli.main import main
from tests.synthetic_video import make_video, write_recording


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def invoke_cli(command_line):
    result = CliRunner().invoke(main, command_line.split())
    return result.exit_code, result.stderr


@pytest.mark.parametrize(
    ("command_line", "length"),
    [
        ("separate a.mp4 --start 99", "12 frames (1.2 s)"),
        ("events a.mp4 --start 11 --every 2 --live", "12 frames (1.2 s)"),
        ("inspect a.mp4 --start 12", "12 frames (1.2 s)"),
        ("separate a.npy --start 99", "12 frames, "),
    ],
)
def test_start_past_end_reports_input_length(command_line, length):
    frames = np.zeros((12, 16, 16, 3), np.uint8)
    write_recording(Path("a.mp4"), frames)
    np.save("a.npy", frames)
    status, message = invoke_cli(command_line)
    assert status == 1
    assert length in message


@pytest.mark.parametrize(("output", "expects_warning"), [("x.mp4", True), ("run.2", False)])
def test_output_with_file_suffix_is_directory_with_warning(output, expects_warning):
    np.save("a.npy", np.eye(4))
    status, message = invoke_cli(f"solve a.npy -o {output} --formulation pcp")
    assert (status, f"{output} will be a directory" in message) == (0, expects_warning)
    assert Path(output, "report.json").is_file()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("command", ["solve", "inspect", "tune", "separate"])
def test_csv_input_is_not_reported_as_damaged_video(command, encoding):
    Path("a.csv").write_text("1.5,2,3\n" * 999, encoding)
    status, message = invoke_cli(f"{command} a.csv")
    assert status == 1
    assert "numpy.save" in message
    assert "damaged" not in message


def test_repeated_write_flags_accumulate():
    np.save("a.npy", make_video(6).frames)
    assert invoke_cli("separate a.npy -o out --write mask --write background,sparse")[0] == 0
    assert {path.stem for path in Path("out").glob("*.npy")} == {"mask", "background", "sparse"}


def test_untracked_photos_get_frame_rate_hint():
    np.save("a.npy", make_video(5, left=lambda t: 24 * t).frames)
    assert "add --fps 1" in invoke_cli("separate a.npy -o a --write boxes")[1]
    assert "add --fps 1" in invoke_cli("separate a.npy -o b --write removed --keep 1")[1]
    assert invoke_cli("separate a.npy -o c --write removed --keep 1 --fps 1 -q") == (0, "")


def test_skip_existing_explains_unusable_result():
    np.save("a.npy", make_video(6).frames)
    invoke_cli("separate a.npy")
    status, message = invoke_cli("events a.npy --skip-existing")
    assert status == 1
    assert "not skipped, since" in message
