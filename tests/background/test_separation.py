"""Separation with default options, against synthetic ground truth."""

import cv2
import numpy as np
import pytest

from benchmarks.video_utils import read_video
from rpca_cli.background.occlusion import find_consensus_ghosts
from rpca_cli.background.parameters import RegionLabelParameters
from rpca_cli.segmentation.detection import BackgroundFit
from tests.synthetic_video import (
    compute_background_error,
    compute_f_measure,
    make_background,
    make_video,
    run_separate,
    xfail_unless,
)


def test_separate_follows_illumination_and_finds_object(tmp_path):
    ramp = np.linspace(0, 1, 128)[:, None]
    clip = make_video(60, gain=lambda t: 0.8 + 0.3 * np.sin(t / 9) * ramp + 0.15 * (t > 30))
    report, background, mask = run_separate(tmp_path, clip.frames)
    assert compute_background_error(background, clip).mean() < 1
    assert compute_f_measure(mask, clip.masks) > 0.97
    assert report["converged"]
    assert not report["warnings"]


def test_mostly_stationary_object_leaves_no_ghost(tmp_path):
    clip = make_video(60, left=lambda t: 30 + 6 * max(t - 47, 0))
    assert np.abs(np.median(clip.frames, axis=0) - clip.backgrounds[0]).max() > 100
    _, background, mask = run_separate(tmp_path, clip.frames)
    assert compute_background_error(background, clip).max() < 12
    assert compute_f_measure(mask, clip.masks) > 0.97


def test_slow_object_in_short_video_leaves_no_ghost(tmp_path):
    clip = make_video(12)
    frames = np.stack(list(read_video(clip.write_file(tmp_path / "short.mp4"))))
    error_mask = (compute_background_error(run_separate(tmp_path, frames)[1], clip) > 30).any(axis=3)
    assert error_mask.sum(axis=(1, 2)).mean() < 5


def test_background_excludes_uniform_object_paused_on_texture(tmp_path):
    clip = make_video(60, plate=make_background(blur_sigma=0.6), left=lambda t: 40 + 6 * max(t - 18, 0))
    clip.frames[clip.masks] = 130
    assert compute_background_error(run_separate(tmp_path, clip.frames)[1], clip)[clip.masks].mean() < 3


def test_find_consensus_ghosts_requires_matching_residuals():
    def compute_consensus_fraction(images):
        fits = [BackgroundFit(None, np.float32(image.transpose(2, 0, 1) - 60), None, None) for image in images]
        return find_consensus_ghosts(fits, np.ones((4, 96, 128), bool), RegionLabelParameters()).mean()

    assert compute_consensus_fraction([make_background()] * 4) > 0.99
    assert compute_consensus_fraction([make_background() * gain for gain in (0.2, 1, 0.5, 1.5)]) < 0.01


@pytest.mark.slow
def test_mask_ignores_dynamic_background(tmp_path):
    clip = make_video(60)
    water_noise = np.random.default_rng(1).normal(0, 25, (60, 15, 64, 1)).repeat(2, 1).repeat(2, 2)
    clip.frames[:, 66:] = np.clip(clip.frames[:, 66:] + water_noise, 0, 255)
    assert compute_f_measure(run_separate(tmp_path, clip.frames)[2], clip.masks) > 0.95


@pytest.mark.slow
def test_mask_finds_gray_object_in_haze_and_on_dynamic_background(tmp_path):
    clip = make_video(60, plate=np.full((96, 128, 3), 120.0), left=lambda t: 7 * t)
    gray = np.where(clip.masks, 190.0, clip.frames[..., 0])
    noisy_frames = np.clip(gray + np.random.default_rng(1).normal(0, 30, gray.shape), 0, 255)
    assert compute_f_measure(run_separate(tmp_path, (170 + 0.25 * gray).astype(np.uint8))[2], clip.masks) > 0.9
    noisy_f_measure = compute_f_measure(run_separate(tmp_path, noisy_frames.astype(np.uint8))[2], clip.masks)
    assert noisy_f_measure > 0.75
    xfail_unless(noisy_f_measure > 0.85, f"F is {noisy_f_measure:.2f} with noise of standard deviation 30")


@pytest.mark.parametrize("fill_value", [0, 255])
@pytest.mark.slow
def test_background_excludes_blank_frames(tmp_path, fill_value):
    clip = make_video(50, left=lambda t: 7 * t)
    clip.frames[:10] = fill_value
    _, background, mask = run_separate(tmp_path, clip.frames)
    assert compute_background_error(background, clip)[10:].mean() < 1.5
    assert compute_f_measure(mask[10:], clip.masks[10:]) > 0.95


@pytest.mark.parametrize("offset", [-500, 100, 1000, 30000])
@pytest.mark.slow
def test_separate_tolerates_sensor_offset_and_extreme_values(tmp_path, offset):
    clip = make_video()
    frames = clip.frames[..., 0] + np.float32(offset)
    frames[3, 80, 9], frames[9, 90, 70] = 1e30, -3.4e38
    _, background, mask = run_separate(tmp_path, frames)
    assert np.abs(background - offset - clip.backgrounds[..., 0]).mean() < 1
    assert compute_f_measure(mask, clip.masks) > 0.9


@pytest.mark.slow
def test_mask_includes_shadows_only_on_request(tmp_path):
    clip = make_video(shadow_gain=0.6)
    shadow = np.roll(clip.masks, 20, axis=1)
    assert compute_f_measure(run_separate(tmp_path, clip.frames)[2], clip.masks) > 0.95
    assert compute_f_measure(run_separate(tmp_path, clip.frames, shadows=True)[2], clip.masks | shadow) > 0.95


@pytest.mark.slow
def test_mask_respects_sensitivity_area_limits_and_ignore(tmp_path):
    clip = make_video()
    low_contrast_frames = np.where(
        clip.masks[..., None], clip.backgrounds + np.array([10, -10, 0]), clip.frames
    ).astype(np.uint8)
    assert not run_separate(tmp_path, low_contrast_frames, sensitivity=0.5)[2].any()
    assert compute_f_measure(run_separate(tmp_path, low_contrast_frames, sensitivity=4)[2], clip.masks) > 0.8
    assert run_separate(tmp_path, clip.frames, min_area=350)[2].any(axis=(1, 2)).all()
    assert not run_separate(tmp_path, clip.frames, min_area=450)[2].any()
    assert run_separate(tmp_path, clip.frames, max_area=450)[2].any(axis=(1, 2)).all()
    assert not run_separate(tmp_path, clip.frames, max_area=350)[2].any()
    ignore_mask = np.zeros((96, 128), np.uint8)
    ignore_mask[:, :60] = 255
    cv2.imwrite(str(tmp_path / "ignore.png"), ignore_mask)
    mask = run_separate(tmp_path, clip.frames, ignore=tmp_path / "ignore.png")[2]
    assert not mask[..., :60].any()
    assert compute_f_measure(mask, clip.masks & (ignore_mask == 0)) > 0.95


@pytest.mark.slow
def test_separate_is_invariant_to_value_scale(tmp_path):
    frames = make_video().frames
    _, background, mask = run_separate(tmp_path, frames)
    for scaled_frames, factor in [(frames / np.float32(255), 1 / 255), (frames.astype(np.uint16) * 257, 257)]:
        _, scaled_background, scaled_mask = run_separate(tmp_path, scaled_frames)
        assert scaled_background.dtype == scaled_frames.dtype
        assert np.abs(scaled_background / factor - background).max() < 0.6
        assert np.mean(scaled_mask != mask) < 1e-4


def test_missing_values_are_filled_and_excluded_from_mask(tmp_path):
    clip = make_video()
    frames = clip.frames.astype(np.float32)
    frames[::3, 70:90, 10:50] = np.nan
    _, background, mask, sparse = run_separate(tmp_path, frames, "background,mask,sparse")
    assert compute_background_error(background, clip).max() < 8
    assert compute_f_measure(mask, clip.masks) > 0.97
    assert np.isfinite(sparse).all()


@pytest.mark.slow
def test_background_keeps_detail_above_working_size(tmp_path):
    clip = make_video(
        16,
        plate=make_background(size=(402, 602), blur_sigma=0.7),
        side=60,
        left=lambda t: 37 * t,
        gain=lambda t: 1 - t / 50,
    )
    _, background, mask = run_separate(tmp_path, clip.frames)
    assert compute_background_error(background, clip).mean() < 0.8
    assert compute_f_measure(mask, clip.masks) > 0.97


@pytest.mark.slow
def test_detail_option_finds_smaller_objects(tmp_path):
    clip = make_video(8, plate=make_background(size=(600, 900)), side=5, left=lambda t: 51 * t)
    assert compute_f_measure(run_separate(tmp_path, clip.frames, "mask", detail=4)[1], clip.masks) > 0.8


@pytest.mark.parametrize("shape", [(2, 1, 1), (3, 2, 5), (5, 40, 9), (12, 16, 16, 3)])
@pytest.mark.parametrize("fill", [0, 200])
def test_separate_accepts_tiny_constant_stacks(tmp_path, shape, fill):
    frames = np.full(shape, fill, np.uint8)
    _, background, mask = run_separate(tmp_path, frames)
    assert np.array_equal(background, frames)
    assert not mask.any()
