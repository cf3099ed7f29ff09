"""The shipped network weights, on generator scenes that were not used in training, and score post-processing."""

import os
import subprocess
import sys
from importlib.resources import files

import cv2
import numpy as np
import pytest

from rpca_cli.segmentation.candidates import DetectorInput
from rpca_cli.segmentation.detection import BackgroundFit
from rpca_cli.segmentation.network import NetworkDetector
from rpca_cli.segmentation.noise import NoiseModel
from rpca_cli.segmentation.scores import OBJECT
from tests.synthetic_video import compute_f_measure, make_background
from training.scenes.examples import generate_examples


@pytest.fixture(scope="module")
def generated_examples():
    return [example for seed in range(16) for example in generate_examples(seed)]


def run_detector(inputs):
    zero_grid = np.zeros((2, 2), np.float32)
    fit = BackgroundFit(inputs.background, inputs.residual, zero_grid[None], zero_grid, inputs.flow)
    noise = NoiseModel(inputs.noise * np.float32(inputs.noise_factor))
    (detection,) = NetworkDetector().detect([fit], noise, 1.0, keep_shadows=False)
    return detection


def test_weights_match_features_and_generator(generated_examples):
    detections = [run_detector(example.detector_input) for example in generated_examples]
    objects, shadows, ghosts = np.stack([example.targets > 0.5 for example in generated_examples], axis=1)
    assert compute_f_measure(np.stack([result.objects for result in detections]), objects) > 0.8
    assert compute_f_measure(np.stack([result.occlusion_mask for result in detections]), objects | shadows) > 0.75
    assert compute_f_measure(np.stack([result.ghosts for result in detections]), ghosts) > 0.1  # Ghost recall is low.


def test_generator_is_deterministic(generated_examples):
    repeated_example = generate_examples(0)[-1]
    np.testing.assert_array_equal(
        repeated_example.detector_input.residual, generated_examples[3].detector_input.residual
    )
    np.testing.assert_array_equal(repeated_example.targets, generated_examples[3].targets)


def test_weights_are_under_one_megabyte():
    assert len(files("rpca_cli.segmentation").joinpath("network.onnx").read_bytes()) < 1_000_000


def test_session_writes_no_telemetry_files(tmp_path):
    environment = {"PATH": os.defpath, "HOME": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    script = "from rpca_cli.segmentation.network import _create_session; _create_session()"
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert list(tmp_path.iterdir()) == []


def score_figure_detection(plate, noise):
    """Return the F-measure of a dark figure in front of `plate`. `noise` has the five standard deviations."""
    figure = np.zeros(plate.shape, np.uint8)
    cv2.ellipse(figure, (64, 44), (12, 22), 0, 0, 360, 1, -1)
    cv2.circle(figure, (64, 18), 6, 1, -1)
    for foot in (54, 76):
        cv2.line(figure, (64, 58), (foot, 100), 1, 8)
    rng = np.random.default_rng(0)
    figure_colors = np.reshape([90, 45, 25], (3, 1, 1)) + rng.normal(0, 3, (3, *plate.shape))
    residual = figure * (figure_colors - plate) + rng.normal(0, 1, figure_colors.shape)
    sigmas = np.reshape(noise, (5, 1, 1)) * np.ones(plate.shape)
    inputs = DetectorInput(np.float32([plate] * 3), np.float32(residual), np.float32(sigmas), 1.0, None)
    return compute_f_measure(run_detector(inputs).objects, figure > 0)


@pytest.mark.parametrize("period", [4, 7, 12])
def test_uniform_figure_on_stripes_is_not_ghost(period):
    stripes = 100 + 60 * np.sin(2 * np.pi * np.arange(128) / period)[:, None] * np.ones(128)
    assert score_figure_detection(stripes, noise=(1, 1, 0.3, 0.3, 1.5)) > 0.95


def test_figure_is_detected_despite_inflated_noise():
    assert score_figure_detection(make_background(size=(128, 128)).mean(axis=2), noise=(30, 9, 22, 7, 38)) > 0.9


def detect_with_scores(monkeypatch, objects):
    scores = np.zeros((3, *objects.shape), np.uint8)
    scores[OBJECT] = objects
    monkeypatch.setattr(NetworkDetector, "_compute_scores", lambda *_: scores)
    zeros = np.zeros((5, *objects.shape), np.float32)
    return run_detector(DetectorInput(zeros[:3], zeros[:3], zeros + 1, 1.0, None))


def test_hysteresis_discards_uncertain_component_unless_small_or_attached(monkeypatch):
    scores = np.zeros((40, 40), np.uint8)
    confident_region, attached_region, isolated_region, small_object = (
        np.s_[2:8, 2:6],
        np.s_[2:8, 7:14],
        np.s_[26:32, 7:14],
        np.s_[2:5, 30:33],
    )
    scores[confident_region] = 200
    scores[attached_region] = scores[isolated_region] = scores[small_object] = 145
    detection = detect_with_scores(monkeypatch, scores)
    assert detection.objects[confident_region].all()
    assert detection.objects[small_object].all()
    assert detection.objects[attached_region].all()
    assert not detection.objects[16:].any()
    assert detection.occlusion_mask[scores > 0].all()  # Discarded components are still excluded from the background.


def test_smoothing_changes_uncertain_pixels_and_keeps_confident_limb(monkeypatch):
    scores = np.full((40, 40), 60, np.uint8)
    scores[10:30, 10:20] = scores[15, 20:35] = 170
    pinhole, fringe = (20, 15), np.s_[25, 20:23]
    scores[pinhole] = 100
    scores[fringe] = 120
    objects = detect_with_scores(monkeypatch, scores).objects
    assert objects[pinhole]
    assert not objects[fringe][1:].any()
    assert objects[15, 20:35].all()
    assert not objects[14, 23:35].any()
