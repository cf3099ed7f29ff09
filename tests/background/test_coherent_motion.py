"""The motion cue of a fixed camera, and the separation of subjects that move less than their own length."""

import cv2
import numpy as np
import pytest

from rpca_cli.background.coherent_motion import estimate_coherent_motion
from rpca_cli.background.parameters import CoherentMotionParameters
from rpca_cli.imaging.normalization import NormalizedFrames
from tests.synthetic_video import compute_f_measure, make_background, make_video, run_separate

FRAME_COUNT = 24


def make_slow_subject_video(seed, speed):
    """Return frames and masks of a textured ellipse, 60 pixels long, that moves by `speed` pixels per frame."""
    plate = make_background(seed, size=(96, 160))
    subject = make_background(seed + 100, size=(96, 160), blur_sigma=1.5) * [1.3, 0.8, 0.5]
    alpha = cv2.ellipse(np.zeros((96, 160)), (70, 48), (30, 20), 0, 0, 360, 1, -1)
    rng = np.random.default_rng(seed)
    frames, masks = [], []
    for index in range(FRAME_COUNT):
        shift = np.float32([[1, 0, speed * index], [0, 1, 0]])
        colors, coverage = (cv2.warpAffine(layer, shift, (160, 96)) for layer in (subject, alpha))
        frames.append(plate + coverage[..., None] * (colors - plate) + rng.normal(0, 1.5, plate.shape))
        masks.append(coverage > 0.5)
    return np.clip(frames, 0, 255).round().astype(np.uint8), np.stack(masks)


def estimate_motion(frames, sample_spacing=1):
    samples = NormalizedFrames(np.float32(frames).transpose(0, 3, 1, 2).copy(), np.ones(frames.shape[:3], bool))
    return estimate_coherent_motion(samples, sample_spacing * np.arange(len(frames)), CoherentMotionParameters())


def test_scores_are_high_only_on_slow_subject():
    frames, masks = make_slow_subject_video(0, speed=0.6)
    (scores,) = estimate_motion(frames).interpolate_scores([13])
    assert np.median(scores[masks[13]]) > 0.6
    assert scores[:, :25].max() < 0.2


def test_no_scores_without_persistent_motion():
    assert estimate_motion(make_video(FRAME_COUNT, left=lambda t: 7 * t).frames) is None


def test_no_scores_for_random_ripples():
    frames = np.stack([make_background(seed) for seed in range(FRAME_COUNT)])
    assert estimate_motion(frames) is None


def test_no_scores_for_swaying_foliage():
    """A patch of texture sways slowly while its leaves flutter, so flow explains only part of the change."""
    plate, leaves = make_background(0), make_background(1, blur_sigma=1)
    frames = np.stack([plate] * FRAME_COUNT)
    for index, frame in enumerate(frames):
        flutter = 0.5 * (make_background(index + 2, blur_sigma=1) - 130)
        frame[20:70, 30:90] = (np.roll(leaves, round(4 * np.sin(index / 4)), axis=1) + flutter)[20:70, 30:90]
    assert estimate_motion(frames) is None


def test_no_scores_for_distant_samples():
    frames, _ = make_slow_subject_video(0, speed=0.6)
    assert estimate_motion(frames, sample_spacing=16) is None


@pytest.mark.parametrize(("seed", "speed"), [(1, 0.6), (2, -0.4)])
def test_mask_covers_subject_that_moves_quarter_of_its_length(tmp_path, seed, speed):
    frames, expected_masks = make_slow_subject_video(seed, speed)
    _, masks = run_separate(tmp_path, frames, "mask")
    assert compute_f_measure(masks, expected_masks) > 0.8
