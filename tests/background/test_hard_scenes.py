"""Separation of synthetic scenes on which background subtractors commonly fail, against ground truth."""

import cv2
import numpy as np
import pytest

from rpca_cli.background.completion import TemporalBasis
from rpca_cli.background.parameters import CompletionParameters
from rpca_cli.errors import InputError
from rpca_cli.segmentation.detection import BackgroundFit
from tests.synthetic_video import compute_background_error, compute_f_measure, make_background, make_video, run_separate

Y, X = np.mgrid[:96, :128]


def to_uint8(values):
    return np.clip(values, 0, 255).round().astype(np.uint8)


def test_mask_ignores_sweeping_light_beam(tmp_path):
    beams = [0.25 + (15 < t < 35) * np.exp(-((X - 9 * (t - 18)) ** 2 + (Y - 50) ** 2) / 1500) for t in range(50)]
    clip = make_video(50, left=lambda t: 7 * t)
    _, mask = run_separate(tmp_path, to_uint8(clip.frames * np.stack(beams)[..., None]), "mask")
    assert compute_f_measure(mask[16:35], clip.masks[16:35]) > 0.85
    assert compute_f_measure(mask[35:], clip.masks[35:]) > 0.95


def test_mask_includes_bright_object_inside_its_soft_shadow(tmp_path):
    clip = make_video(30, plate=make_background(size=(120, 240)) / 2, left=lambda t: 17 * t, side=24)
    dilated_masks = (cv2.dilate(np.float32(mask), np.ones((15, 15))) for mask in clip.masks)
    shadows = np.stack([cv2.GaussianBlur(mask, (0, 0), 6) for mask in dilated_masks])
    frames = np.where(clip.masks[..., None], 250, clip.frames * (1 - 0.6 * shadows[..., None]))
    _, mask = run_separate(tmp_path, to_uint8(frames), "mask", sensitivity=2)
    assert (mask[clip.masks] > 0).reshape(30, -1).mean(axis=1).min() > 0.9


def test_compute_background_inpaints_gain_under_occlusion():
    plate, gain = np.full((1, 96, 128), 100, np.float32), np.full((1, 12, 16), 0.5, np.float32)
    gain[:, 4:8, 5:9] = 2
    occlusion_mask = np.uint8((abs(Y - 48) < 14) & (abs(X - 56) < 14))
    assert np.ptp(BackgroundFit(plate, 0 * plate, gain, gain[0]).compute_background(occlusion_mask)) < 0.1


@pytest.mark.parametrize("white_region", [np.s_[2:6, 4:80], np.s_[:12, :]], ids=["caption", "window"])
def test_mask_finds_objects_in_dark_scene_with_white_region(tmp_path, white_region):
    clip = make_video(30, left=lambda t: 7 * t)
    frames = to_uint8(np.where(clip.masks[..., None], 0.45 * clip.backgrounds, clip.frames) * 0.08)
    frames[:, *white_region] = 255
    assert compute_f_measure(run_separate(tmp_path, frames, "mask")[1], clip.masks) > 0.9


def test_separate_warns_of_too_few_frames(tmp_path):
    assert "too few" in run_separate(tmp_path, make_video(2, left=lambda t: 50 * t).frames)[0]["warnings"][0]


def test_background_follows_switched_lamp(tmp_path):
    lamp_gain = 1 - 0.5 * cv2.GaussianBlur(np.float32(X > 70), (0, 0), 2)[..., None]
    clip = make_video(60, left=lambda t: 7 * t, gain=lambda t: lamp_gain if t // 10 % 2 else 1)
    _, background, mask = run_separate(tmp_path, clip.frames)
    assert compute_background_error(background, clip).mean() < 1.5
    assert compute_f_measure(mask, clip.masks) > 0.95


def test_background_follows_timelapse_daylight(tmp_path):
    def compute_daylight_gain(t):
        return (0.15 + 0.85 * np.sin(np.pi * t / 29)) * np.array([1, 1, 0.7 + t / 100]) * (1 - X[..., None] * t / 9000)

    clip = make_video(30, left=lambda t: 37 * t, gain=compute_daylight_gain)
    _, background, mask = run_separate(tmp_path, clip.frames)
    assert compute_background_error(background, clip).mean() < 1.5
    assert compute_f_measure(mask, clip.masks) > 0.95


@pytest.mark.slow
def test_mask_finds_objects_at_low_signal_to_noise_ratio(tmp_path):
    clip = make_video(50, left=lambda t: 5 * t)
    noise = np.random.default_rng(0).normal(0, 5, clip.frames.shape)
    _, mask = run_separate(tmp_path, to_uint8(0.1 * clip.frames + 10 + noise), "mask")
    assert compute_f_measure(mask, clip.masks) > 0.85


def test_mask_finds_objects_in_narrow_uint16_range(tmp_path):
    clip = make_video(left=lambda t: 7 * t)
    frames = (29_000 + np.where(clip.masks, 70, clip.frames[..., 0] / 4)).astype(np.uint16)
    assert compute_f_measure(run_separate(tmp_path, frames, "mask")[1], clip.masks) > 0.95


def test_mask_is_accurate_across_switch_to_infrared(tmp_path):
    clip = make_video(60, left=lambda t: 7 * t)
    lamp_gain = 0.3 + np.exp(-((X - 64) ** 2 + (Y - 60) ** 2) / 4000)
    clip.frames[30:] = to_uint8(clip.frames[30:] @ [0.8, 0.1, 0.1] * lamp_gain * 0.7)[..., None]
    assert compute_f_measure(run_separate(tmp_path, clip.frames, "mask")[1], clip.masks) > 0.93


@pytest.mark.slow
def test_background_follows_slides_with_same_layout(tmp_path):
    clips = []
    for seed in range(3):
        slide, rng = np.full((120, 160, 3), 235, np.uint8), np.random.default_rng(seed)
        slide[:14] = 30, 60, 140
        for line in range(6):
            text = "".join(rng.choice(list("abcdefghk mnopqrstw"), 18))
            cv2.putText(slide, text, (6, 30 + 16 * line), cv2.FONT_HERSHEY_SIMPLEX, 0.45, (20, 20, 20))
        clips.append(make_video(20, plate=slide, left=lambda t: 7 * t, seed=seed))
    _, background, mask = run_separate(tmp_path, np.concatenate([clip.frames for clip in clips]))
    assert np.abs(background - np.concatenate([clip.backgrounds for clip in clips])).mean() < 1.5
    assert compute_f_measure(mask, np.concatenate([clip.masks for clip in clips])) > 0.9


def test_mask_excludes_long_thin_shadow(tmp_path):
    clip = make_video(left=lambda t: 9 * t)
    for frame, mask in zip(clip.frames, clip.masks, strict=True):
        right = np.flatnonzero(mask.any(axis=0))[-1] + 1
        frame[45:52, right : right + 40] = frame[45:52, right : right + 40] * 0.6
    assert compute_f_measure(run_separate(tmp_path, clip.frames, "mask")[1], clip.masks) > 0.9


def test_mask_ignores_swaying_branches(tmp_path):
    clip, leaves = make_video(60, left=lambda t: 7 * t), make_background(3, (30, 140), blur_sigma=1.2) * [0.5, 1, 0.4]
    for t, frame in enumerate(clip.frames):
        frame[66:] = cv2.warpAffine(leaves, np.array([[1, 0, 4 * np.sin(t) - 6], [0, 1, 0]]), (128, 30))
    assert compute_f_measure(run_separate(tmp_path, clip.frames, "mask", stabilize="off")[1], clip.masks) > 0.93


@pytest.mark.parametrize("photo_count", [3, 5])
def test_background_of_few_photos_halves_median_error(tmp_path, photo_count):
    clip = make_video(
        photo_count, side=30, left=lambda t: 20 + 50 * t // (photo_count - 1) * (1 + (photo_count == 3)) % 97
    )
    _, background, mask = run_separate(tmp_path, clip.frames)
    median_error_rate = np.mean(compute_background_error(np.median(clip.frames, 0), clip) > 20)
    assert np.mean(compute_background_error(background, clip) > 20) <= median_error_rate / 2
    assert compute_f_measure(mask, clip.masks) > 0.95


@pytest.mark.slow
def test_background_is_recovered_under_majority_occlusion(tmp_path):
    clip, rng = make_video(60, side=1), np.random.default_rng(0)
    for frame, mask in zip(clip.frames, clip.masks, strict=True):
        for x, y in rng.integers(-30, (128, 96), (16, 2)):
            box = np.s_[max(y, 0) : y + 38, max(x, 0) : x + 38]
            frame[box], mask[box] = rng.integers(0, 256, 3), True
    assert clip.masks.mean() > 0.6
    assert np.mean(compute_background_error(run_separate(tmp_path, clip.frames)[1], clip) > 20) < 0.01


def test_mask_finds_small_lights_in_hd(tmp_path):
    frames = np.random.default_rng(0).integers(20, 30, (8, 1080, 1920), np.uint8)
    for t, frame in enumerate(frames):
        frame[301:305, 101 + 53 * t : 105 + 53 * t] = 200
    mask = run_separate(tmp_path, frames, "mask")[1]
    assert all(mask[t, 301:305, 101 + 53 * t : 105 + 53 * t].any() for t in range(8))
    assert np.count_nonzero(mask) < 8 * 200


def test_reference_image_reveals_stationary_object(tmp_path):
    clip = make_video(12, left=lambda t: 50)
    cv2.imwrite(str(reference_path := tmp_path / "empty.png"), to_uint8(0.7 * clip.backgrounds[0, ..., ::-1]))
    assert not run_separate(tmp_path, clip.frames, "mask")[1].any()
    _, background, mask = run_separate(tmp_path, clip.frames, background=reference_path)
    assert compute_f_measure(mask, clip.masks) > 0.97
    assert compute_background_error(background, clip).mean() < 1.5
    cv2.imwrite(str(reference_path), clip.frames[0, :50])
    with pytest.raises(InputError, match=r"empty\.png: is 128x50"):
        run_separate(tmp_path, clip.frames, background=reference_path)


@pytest.mark.slow
def test_report_flags_unexplained_frames(tmp_path):
    clip = make_video(60)
    clip.frames[20:34] = [make_background(seed) for seed in range(1, 15)]
    report, mask = run_separate(tmp_path, clip.frames, "mask")
    assert report["unreliable"] == [{"cause": "unexplained", "first_frame": 20, "last_frame": 33}]
    assert ["frames 20-33" in warning for warning in report["warnings"]] == [True]
    assert compute_f_measure(mask[34:], clip.masks[34:]) > 0.97


@pytest.mark.slow
def test_user_specified_problem_changes_background(tmp_path):
    clip = make_video(gain=lambda t: 0.8 + 0.15 * np.sin(t / 3) * (X[..., None] / 64 - 1), left=lambda t: 7 * t)

    def compute_mean_error(**options):
        return compute_background_error(run_separate(tmp_path, clip.frames, "background", **options)[1], clip).mean()

    assert compute_mean_error(rank=1) > 3 * compute_mean_error(rank=3)
    assert compute_mean_error(formulation="pcp", lam=1e-5) > 3 * compute_mean_error(formulation="pcp")


def test_occlusion_ridge_limits_extrapolation_behind_object():
    has_object = np.arange(80) >= 40
    weights = np.where(has_object, 1, -1) + 0.05 * np.random.default_rng(0).standard_normal(80)
    basis = TemporalBasis(np.float32([np.ones(80), weights]).T, np.float32([0.02, 0.04]))
    # The first pixel is always observed. The second is occluded by the object, and correlates with the weights by
    # chance.
    frames = np.float32([20 * weights, 20 * (weights + 1)]).T.reshape(80, 1, 1, 2)
    observed = np.stack([np.ones(80, bool), ~has_object], axis=1)[:, None]
    ridge = CompletionParameters().occlusion_ridge
    images = basis.regress_pixels(frames, np.zeros((1, 1, 2), np.float32), observed, ridge)
    observed_value, occluded_value = images.sum(0).ravel()
    assert observed_value == pytest.approx(20, abs=0.1)
    assert abs(occluded_value) < 4
