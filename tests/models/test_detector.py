"""The default detector itself, which `make test-models` downloads."""

import os
import subprocess

import cv2
import numpy as np
import pytest
from matplotlib.cbook import get_sample_data

from tests.synthetic_video import COMMAND, make_background

pytestmark = pytest.mark.models


def run_events(directory, *flags, **environment):
    """Run `rpca events` on Matplotlib's sample portrait moving over a texture."""
    portrait = cv2.imread(str(get_sample_data("grace_hopper.jpg", asfileobj=False)), cv2.IMREAD_COLOR_RGB)
    frames = np.tile(make_background(size=(200, 320)).astype(np.uint8), (30, 1, 1, 1))
    for index, frame in enumerate(frames[5:25]):
        frame[50:150, 10 + 11 * index : 95 + 11 * index] = cv2.resize(portrait, (85, 100), interpolation=cv2.INTER_AREA)
    np.save(directory / "in.npy", frames)
    command = [*COMMAND, "events", directory / "in.npy", "-o", directory / "out", *flags]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def test_person_is_labeled(tmp_path):
    result = run_events(tmp_path, "--classes", "all")
    assert result.returncode == 0
    assert result.stderr.splitlines()[-2] == "classes: 1 person"


def test_classes_that_cannot_move_are_unknown(tmp_path):
    result = run_events(tmp_path, "--classes", "toothbrush")
    assert result.returncode == 2
    assert "any of airplane, bear, bicycle" in result.stderr


def test_no_network_and_no_cached_copy_fails_in_one_line(tmp_path):
    result = run_events(tmp_path, "--classes", "all", HF_HUB_OFFLINE="1", HF_HUB_CACHE=str(tmp_path / "cache"))
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and "cannot be downloaded" in line
    assert not (tmp_path / "out").exists()


def test_directory_without_safetensors_is_refused(tmp_path):
    (tmp_path / "config.json").write_text("{}")
    (tmp_path / "pytorch_model.bin").touch()
    result = run_events(tmp_path, "--classes", "all", "--detector-model", tmp_path)
    assert result.returncode == 1 and "lacks config.json or safetensors" in result.stderr
