"""The default model of --refine itself, which `make test-models` downloads."""

import os
import subprocess

import numpy as np
import pytest

from tests.synthetic_video import COMMAND, compute_f_measure, make_video

pytestmark = pytest.mark.models

CLIP = make_video(24, left=lambda t: 30 + t, side=30)  # The square covers 7 columns in every frame.


def run_refine(directory, *flags, **environment):
    np.save(directory / "in.npy", CLIP.frames)
    command = [*COMMAND, "separate", directory / "in.npy", "-o", directory / "out", "--refine", *flags]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def test_object_that_never_leaves_is_masked_and_absent_from_background(tmp_path):
    result = run_refine(tmp_path, "--write", "mask,background")
    assert result.returncode == 0
    mask = np.load(tmp_path / "out" / "mask.npy")
    assert compute_f_measure(mask.reshape(CLIP.masks.shape) > 0, CLIP.masks) > 0.95
    background = np.load(tmp_path / "out" / "background.npy").astype(int)
    assert (background[..., 0] - background[..., 1]).max() <= 130  # The square is red.


def test_no_network_and_no_cached_copy_fails_in_one_line(tmp_path):
    result = run_refine(tmp_path, HF_HUB_OFFLINE="1", HF_HUB_CACHE=str(tmp_path / "cache"))
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and "--refine-model" in line
    assert not (tmp_path / "out").exists()


def test_model_of_another_type_is_refused(tmp_path):
    (tmp_path / "config.json").write_text('{"model_type": "bert"}')
    (tmp_path / "model.safetensors").touch()
    result = run_refine(tmp_path, "--refine-model", tmp_path)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and "is no SAM 2 video model" in line
