"""End-to-end tests of `rpca separate` that read back its outputs."""

import json
import os
import resource
import signal
import subprocess
import time

import cv2
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner

from benchmarks.video_utils import read_video
from rpca_cli.cli.main import main
from rpca_cli.pipeline.outputs.specs import OUTPUTS
from tests.synthetic_video import COMMAND, compute_f_measure, make_video, run_rpca

CLIP = make_video(24)


@pytest.fixture
def video(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return CLIP.write_file(tmp_path / "clip.mp4").name


def invoke_separate(*arguments):
    return CliRunner().invoke(main, ["separate", *map(str, arguments)])


def read_frames(path, format="rgb24"):
    return np.stack(list(read_video(path, format)))


def test_default_run_writes_outputs_and_summary(video, tmp_path):
    result = invoke_separate(video)
    assert (result.exit_code, result.stdout) == (0, "")
    read_line, camera_line, model_line, write_line = result.stderr.splitlines()
    assert camera_line == "camera: fixed"
    assert read_line.startswith("read clip.mp4: video, 24 frames of 128x96")
    assert model_line.startswith("model: low-rank background")
    assert write_line == f"wrote background, foreground to clip_rpca{os.sep}"
    assert "lambda" not in result.stderr
    directory = tmp_path / "clip_rpca"
    assert sorted(os.listdir(directory)) == ["background.mp4", "foreground.mp4", "preview.png", "report.json"]
    difference = read_frames(directory / "background.mp4").astype(int) - read_frames(video)
    assert np.abs(difference)[~CLIP.masks].mean() < 4
    report = json.loads((directory / "report.json").read_text())
    documented_fields = {
        "schema",
        "input",
        "formulation",
        "solver",
        "parameters",
        "converged",
        "iterations",
        "gap",
        "rank",
    }
    assert documented_fields | {"outputs", "warnings", "seconds", "certifies"} <= set(report)
    assert report["gap"] <= 1e-3
    assert 0 < report["seconds"]["solve"] <= report["seconds"]["total"]


@pytest.mark.parametrize("extra_flags", [[], ["--exact"]])
def test_outputs_are_mutually_consistent(tmp_path, extra_flags):
    np.save(tmp_path / "in.npy", CLIP.frames)
    unsupported_outputs = {"dff", "panorama"} if extra_flags else {"dff"}  # dff requires --activity.
    names = ",".join(name for name in OUTPUTS if name not in unsupported_outputs)
    assert invoke_separate(tmp_path / "in.npy", "-o", tmp_path / "out", "--write", names, *extra_flags).exit_code == 0
    background, foreground, sparse, mask, cutout, compare = (
        np.load(tmp_path / f"out/{name}.npy")
        for name in ("background", "foreground", "sparse", "mask", "cutout", "compare")
    )
    assert set(np.unique(mask)) == {0, 255}
    assert np.abs(background + sparse - CLIP.frames).max() <= (8 if extra_flags else 0)
    assert np.array_equal(foreground, CLIP.frames * (mask[..., None] > 0))
    assert np.array_equal(cutout, np.concatenate([foreground, mask[..., None]], axis=3))
    assert np.array_equal(compare, np.concatenate([CLIP.frames, background, foreground], axis=2))
    assert np.abs(cv2.imread(str(tmp_path / "out/plate.png"))[..., ::-1] - CLIP.backgrounds[0]).mean() < 2


def test_naming_formulation_of_auto_gives_same_parameters(video):
    automatic = invoke_separate(video, "--write", "plate", "--json")
    report = json.loads(automatic.stdout)
    flags = ["--write", "plate", "--json", "--overwrite", "--formulation", report["formulation"]]
    assert json.loads(invoke_separate(video, *flags).stdout)["parameters"] == report["parameters"]
    assert all(stage in automatic.stderr for stage in ("pixel sample", "neural network", "--exact"))


def test_verbose_prints_formulation_reason(video):
    assert invoke_separate(video, "-v").stderr.count("auto chose") == 1


def test_frame_selection_preserves_image_names(tmp_path):
    (tmp_path / "in").mkdir()
    for index, frame in enumerate(CLIP.frames):
        cv2.imwrite(str(tmp_path / f"in/frame{index}.png"), frame)
    flags = ["--start", 2, "--end", 20, "--every", 3, "--scale", 0.5, "--gray"]
    assert invoke_separate(tmp_path / "in", "-o", tmp_path / "out", *flags).exit_code == 0
    assert set(os.listdir(tmp_path / "out/background")) == {f"frame{index}.png" for index in range(2, 20, 3)}
    assert cv2.imread(str(tmp_path / "out/background/frame5.png"), cv2.IMREAD_UNCHANGED).shape == (48, 64)


@pytest.mark.parametrize("extra_flags", [[], ["--exact"]])
@pytest.mark.slow
def test_microscopy_stack_preserves_axes_and_dtype(tmp_path, extra_flags):
    stack = np.moveaxis(CLIP.frames[..., :2], 3, 1).astype(np.uint16) * 16
    tifffile.imwrite(tmp_path / "in.tif", stack, imagej=True, metadata={"axes": "TZYX", "finterval": 0.25})
    flags = ["--formulation", "max", "--rank", 3, "--write", "background,sparse", *extra_flags]
    assert invoke_separate(tmp_path / "in.tif", "-o", tmp_path / "out", *flags).exit_code == 0
    with tifffile.TiffFile(tmp_path / "out/background.tif") as file:
        assert (file.series[0].shape, file.series[0].axes, file.series[0].dtype) == (stack.shape, "TZYX", np.uint16)
        assert file.imagej_metadata["finterval"] == 0.25
    assert tifffile.imread(tmp_path / "out/sparse.tif").min() < -100


@pytest.mark.slow
def test_streams_from_stdin_to_stdout(video, tmp_path):
    result = run_rpca("separate", "-", "-o", "-", "--write", "mask", input=(tmp_path / video).read_bytes())
    assert result.returncode == 0
    assert os.listdir(tmp_path) == [video]
    (tmp_path / "mask.mkv").write_bytes(result.stdout)
    assert compute_f_measure(read_frames(tmp_path / "mask.mkv", "gray"), CLIP.masks) > 0.9


@pytest.mark.slow
def test_closed_pipe_exits_silently(video):
    read_fd, write_fd = os.pipe()
    os.close(read_fd)
    arguments = ["separate", video, "-o", "-", "--write", "background", "-q"]
    result = run_rpca(*arguments, capture_output=False, stdout=write_fd, stderr=subprocess.PIPE)
    os.close(write_fd)
    assert result.stderr == ""


def test_outputs_are_independent_of_thread_count(video, tmp_path):
    for threads in (1, 2):
        assert invoke_separate(video, "-o", threads, "--format", "npy", "--threads", threads).exit_code == 0
    for name in ("background.npy", "foreground.npy"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()


@pytest.mark.slow
def test_batch_continues_after_invalid_file_and_resumes(video, tmp_path):
    (tmp_path / "bad.mp4").write_text("no video")
    for status in ("done", "skipped"):
        result = run_rpca("separate", "bad.mp4", video, "-o", "out", "--json", "--skip-existing", "--jobs", 2)
        assert result.returncode == 1
        assert {json.loads(line)["status"] for line in result.stdout.splitlines()} == {"failed", status}
        assert os.listdir(tmp_path / "out") == ["clip"]


@pytest.mark.slow
def test_parallel_events_batch_prints_counts_per_input(video, tmp_path):
    CLIP.write_file(tmp_path / "other.mp4")
    result = run_rpca("events", video, "other.mp4", "-o", "out", "--jobs", 2, "--line", "50,96,50,0")
    assert result.stderr.count("line 1: 0 heading left, 1 heading right") == 2


def test_unconverged_result_is_written_with_warning(video, tmp_path):
    result = invoke_separate(video, "--exact", "--max-iter", 2)
    assert result.exit_code == 3
    assert "not converged" in result.stderr
    assert json.loads((tmp_path / "clip_rpca/report.json").read_text())["converged"] is False


@pytest.mark.parametrize(
    ("flags", "status", "expected_text"),
    [
        (["--write", "colors"], 2, "--write cannot be 'colors'"),
        (["--sensitivity", "0"], 2, "above 0"),
        (["--formulation", "pcp", "--solver", "fista"], 2, "cannot take pcp"),
        (["--exact", "--rank", "99"], 2, "at most 24"),
        (["-o", "-"], 2, "select a single output"),
        (["-o", "-", "--write", "mask", "--write", "background"], 2, "select a single output"),
        (["--write", "cutout", "--format", "mp4"], 2, "transparency"),
        (["--start", "23"], 1, "only one frame"),
        (["--ignore", "none.png"], 1, "none.png"),
    ],
)
def test_errors_print_one_line_and_write_no_files(video, tmp_path, flags, status, expected_text):
    result = invoke_separate(video, *flags)
    assert result.exit_code == status
    assert expected_text in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert os.listdir(tmp_path) == [video]


def read_files(directory):
    return {path: path.read_bytes() for path in directory.iterdir() if path.is_file()}


@pytest.mark.parametrize("format", ["mp4", "mkv", "npy", "tif", "png"])
@pytest.mark.slow
def test_failed_write_preserves_existing_result(video, tmp_path, format):
    assert invoke_separate(video).exit_code == 0
    original_files = read_files(tmp_path / "clip_rpca")

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    result = run_rpca("separate", video, "--overwrite", "--format", format, "-q", preexec_fn=limit_file_size)
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 1)
    assert read_files(tmp_path / "clip_rpca") == original_files


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_interrupted_run_preserves_existing_result(video, tmp_path, signal_number):
    assert invoke_separate(video).exit_code == 0
    directory = tmp_path / "clip_rpca"
    original_files = read_files(directory)
    nonconverging_flags = ["--exact", "--formulation", "pcp", "--tol", "1e-300", "--max-iter", "10000000"]
    process = subprocess.Popen(
        [*COMMAND, "separate", video, "--overwrite", *nonconverging_flags], stderr=subprocess.PIPE
    )
    try:
        while len(os.listdir(directory)) == len(original_files) and process.poll() is None:
            time.sleep(0.02)
        time.sleep(1)
        process.send_signal(signal_number)
        stderr = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    assert process.returncode == (-signal_number if signal_number == signal.SIGKILL else 130)
    assert b"Traceback" not in stderr
    assert read_files(directory) == original_files
    assert invoke_separate(video, "--overwrite").exit_code == 0
    assert len(os.listdir(directory)) == len(original_files)
