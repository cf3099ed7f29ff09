"""The `rpca decloud` command line: messages, exit statuses, and cleanup after a failure."""

import json
import resource
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from rpca_cli.cli.main import main
from tests.synthetic_satellite import COARSE_TRANSFORM, make_cloudy_stack, read_raster, write_raster, write_stack


@pytest.fixture
def image_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_stack(tmp_path / "images", make_cloudy_stack(date_count=5, height=40, width=40).cloudy)


def invoke_decloud(*arguments):
    return CliRunner().invoke(main, ["decloud", *arguments])


@pytest.mark.slow
def test_decloud_logs_scene_order_and_requires_overwrite_flag(image_paths, tmp_path):
    result = invoke_decloud("images", "--json")
    assert result.exit_code == 0
    assert "in order: 2021-03-01, 2021-03-11" in result.stderr
    report = json.loads(result.stdout)
    assert report == json.loads((tmp_path / "images_rpca/report.json").read_text())
    assert {"schema", "input", "formulation", "solver", "parameters", "iterations", "rank"} <= report.keys()
    assert all((tmp_path / "images_rpca" / name).exists() for name in report["outputs"].values())
    assert "--overwrite" in invoke_decloud("images").stderr
    assert invoke_decloud("images/*.tif", "--overwrite", "-q").output == ""
    nested_result = invoke_decloud("images_rpca/clean", "-o", "images_rpca", "--overwrite")
    assert "would replace this input" in nested_result.stderr


def truncate_file(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    return path


def convert_stack(path, suffix):
    values = read_raster(path)[:3] // 30
    for sibling in path.parent.glob("*.tif"):
        write_raster(sibling.with_suffix(suffix), values, "uint8")
        sibling.unlink()
    return path.with_suffix(suffix)


FAULT_INJECTORS = {
    "empty": lambda path: path.write_bytes(b""),
    "not a .tif image": lambda path: path.write_text("hello"),
    "truncated": truncate_file,
    "not a .png": lambda path: truncate_file(convert_stack(path, ".png")),
    "not a .jpg": lambda path: truncate_file(convert_stack(path, ".jpg")),
    "infinite": lambda path: write_raster(path, np.full((4, 40, 40), np.inf), "float32"),
    "complex": lambda path: write_raster(path, read_raster(path), "complex64"),
    "has 2 bands": lambda path: write_raster(path, read_raster(path)[:2]),
    "gdalwarp": lambda path: write_raster(path, read_raster(path), transform=COARSE_TRANSFORM),
    "only scene": lambda path: [sibling.unlink() for sibling in path.parent.iterdir() if sibling != path],
}


@pytest.mark.parametrize("message", FAULT_INJECTORS)
def test_invalid_file_prints_one_line_and_leaves_no_output(image_paths, tmp_path, message, capfd):
    FAULT_INJECTORS[message](image_paths[2])
    result = invoke_decloud("images", "-q", "--json")
    (line,) = result.stderr.splitlines()
    assert (result.exit_code, json.loads(result.stdout)["status"]) == (1, "failed")
    assert image_paths[2].stem in line
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["images"]
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("arguments", "exit_code", "message"),
    [
        ("missing", 1, "no such file"),
        ("images --mask missing", 1, "no such file"),
        ("images --mask masks", 1, "--mask-preset"),
        ("images notes.tif", 1, "has no date"),
        ("images --memory 10M", 1, "larger --memory"),
        ("images --block-size 0", 2, "--block-size"),
        ("images --bands 1,1", 2, "--bands"),
        ("images --mask-preset scl", 2, "pass --mask"),
    ],
)
def test_invalid_arguments_print_one_line_and_leave_no_output(image_paths, tmp_path, arguments, exit_code, message):
    write_stack(tmp_path / "masks", np.ones((5, 40, 40)))
    write_raster(tmp_path / "notes.tif", read_raster(image_paths[0]))
    result = invoke_decloud(*arguments.split(), "-q")
    (line,) = result.stderr.splitlines()
    assert result.exit_code == exit_code
    assert message in line
    assert not (tmp_path / "images_rpca").exists()


@pytest.mark.slow
def test_failed_write_prints_one_line_and_leaves_no_output(tmp_path):
    """Noise does not compress, so the output images exceed RLIMIT_FSIZE while the temporary patches do not."""
    write_stack(tmp_path / "images", np.random.default_rng(0).random((2, 1, 100, 100)), dtype="float64")
    result = subprocess.run(
        [sys.executable, "-m", "rpca_cli", "decloud", "images", "--clouds", "none", "-q"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000)),
    )
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1
    assert "cannot write" in line
    assert [path.name for path in tmp_path.iterdir()] == ["images"]
