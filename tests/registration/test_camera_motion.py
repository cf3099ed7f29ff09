"""Tests of camera shake, pans, zooms and shot boundaries on synthetic video with ground truth."""

import cv2
import numpy as np
import pytest

from tests.synthetic_video import (
    SyntheticVideo,
    compute_background_error,
    compute_f_measure,
    make_background,
    make_video,
    run_separate,
)

WIDTH = 160


def make_panning_video(offsets, left, scene=None):
    """Return a video that crops `scene` at the x `offsets`. `left(t)` is the x of the red square within the crop."""
    scene = make_background(size=(120, WIDTH + max(offsets))) if scene is None else scene
    clip = make_video(len(offsets), plate=scene, side=24, left=lambda t: offsets[t] + left(t))
    return SyntheticVideo(
        *(
            np.stack([image[:, x : x + WIDTH] for image, x in zip(array, offsets, strict=True)])
            for array in (clip.frames, clip.backgrounds, clip.masks)
        )
    )


def get_motion_types(report):
    return [entry["motion"] for entry in report["camera"]]


@pytest.mark.parametrize(("size", "side"), [((32, 40), 8), ((256, 256), 120)])
@pytest.mark.slow
def test_large_textured_object_is_not_camera_motion(tmp_path, size, side):
    clip = make_video(plate=make_background(size=size), side=side, left=lambda t: t * side // 12)
    clip.frames[clip.masks] = np.tile(make_background(1, (side, side)).reshape(-1, 3), (40, 1))
    report = run_separate(tmp_path, clip.frames)[0]
    assert {entry["cause"] for entry in report["unreliable"]} <= {"unseen"}  # The object seldom uncovers the center.
    assert get_motion_types(report) == ["fixed"]
    assert not report["segments"][0]["stabilized"]


@pytest.mark.parametrize("size", [(120, 160), (360, 480)])
@pytest.mark.slow
def test_stabilization_returns_results_in_input_coordinates(tmp_path, size):
    clip = make_video(30, plate=make_background(size=(size[0] + 12, size[1] + 12)), side=30, left=lambda t: 7 * t)
    shifts = np.random.default_rng(0).integers(0, 12, (30, 2))
    frames, backgrounds, masks = (
        np.stack([image[y : y + size[0], x : x + size[1]] for image, (y, x) in zip(array, shifts, strict=True)])
        for array in (clip.frames, clip.backgrounds, clip.masks)
    )
    report, background, mask = run_separate(tmp_path, frames)
    assert [segment["stabilized"] for segment in report["segments"]] == [True]
    assert get_motion_types(report) == ["shaking"]
    assert np.abs(background - backgrounds).mean() < 1.5
    assert compute_f_measure(mask, masks) > 0.95
    assert np.abs(run_separate(tmp_path, frames, stabilize="off")[1] - backgrounds).mean() > 5


def test_object_on_uniform_background_is_not_camera_motion(tmp_path):
    clip = make_video(plate=np.full((96, 128, 3), 90.0), side=30)
    report, _, mask = run_separate(tmp_path, clip.frames)
    assert not report["warnings"]
    assert not report["segments"][0]["stabilized"]
    assert compute_f_measure(mask, clip.masks) > 0.97


def test_shot_boundary_starts_segment_and_flash_does_not(tmp_path):
    first, second = make_video(37), make_video(30, seed=1)
    first.frames[15] = 255
    report, background, _ = run_separate(tmp_path, np.concatenate([first.frames, second.frames]), start=2)
    assert [segment["first_frame"] for segment in report["segments"]] == [2, 37]
    assert any("scene cut at frame 37" in warning for warning in report["warnings"])
    assert compute_background_error(background[35:], second).max() < 10
    assert np.abs(background[34] - first.backgrounds[36]).max() < 10


@pytest.mark.slow
def test_pan_is_recognized_when_frames_are_skipped(tmp_path):
    clip = make_panning_video(5 * np.arange(60), lambda t: 20 + t)
    assert get_motion_types(run_separate(tmp_path, clip.frames, "mask", every=3)[0]) == ["moving"]


@pytest.mark.parametrize("speed", [1, 6])
@pytest.mark.slow
def test_pan_within_clip_is_reported_and_registered(tmp_path, speed):
    clip = make_panning_video(speed * np.clip(np.arange(110) - 35, 0, 40), lambda t: 5 * t % 130)
    report, background, mask = run_separate(tmp_path, clip.frames)
    assert get_motion_types(report) == ["fixed", "moving", "fixed"]
    assert 25 <= report["camera"][1]["first_frame"] <= 40
    assert 70 <= report["camera"][1]["last_frame"] <= 85
    assert compute_background_error(background, clip)[clip.masks].mean() < 5
    assert compute_f_measure(mask, clip.masks) > 0.9


@pytest.mark.slow
def test_tracking_shot_removes_subject_and_stitches_panorama(tmp_path):
    scene = make_background(size=(120, 700))
    clip = make_panning_video(np.arange(0, 540, 9), lambda t: 70, scene)
    report, background, mask = run_separate(tmp_path, clip.frames, "background,mask,panorama")
    assert get_motion_types(report) == ["moving"]
    assert len(report["segments"]) > 1  # The canvas size is bounded.
    assert compute_f_measure(mask, clip.masks) > 0.9
    assert compute_background_error(background, clip)[clip.masks].mean() < 5
    image = cv2.imread(str(tmp_path / "out/panorama.png"), cv2.IMREAD_UNCHANGED)
    assert abs(image.shape[1] - 691) < 15
    for x in (20, 330, 600):
        patch = scene[35:85, x : x + 60, ::-1].astype(np.uint8)
        assert cv2.matchTemplate(image[..., :3], patch, cv2.TM_CCOEFF_NORMED).max() > 0.9


@pytest.mark.slow
def test_stationary_object_stays_in_mask_during_pan(tmp_path):
    offsets = np.round(40 + 40 * np.sin(np.arange(70) / 9)).astype(int)
    clip = make_panning_video(
        offsets, lambda t: 85 + 2 * np.clip(t - 15, -3, 0) + 4 * np.clip(t - 35, 0, 12) - offsets[t]
    )
    assert compute_f_measure(run_separate(tmp_path, clip.frames, "mask")[1][15:35], clip.masks[15:35]) > 0.9


def test_strong_parallax_is_flagged(tmp_path):
    y, x = np.float32(np.mgrid[:120, :WIDTH])
    scene, speed = make_background(size=(120, 300)).astype(np.uint8), 3 + 0.7 * np.sin(y / 8)
    frames = np.stack([cv2.remap(scene, x + speed * t, y, cv2.INTER_LINEAR) for t in range(20)])
    assert "parallax" in {entry["cause"] for entry in run_separate(tmp_path, frames, "mask")[0]["unreliable"]}


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
@pytest.mark.slow
def test_grayscale_pan_writes_all_outputs(tmp_path, dtype):
    clip = make_panning_video(np.arange(0, 80, 5), lambda t: 9 * t)
    frames = clip.frames[:, :119, :157, 0].astype(dtype)
    report, background, *_ = run_separate(tmp_path, frames, "background,cutout,sparse,plate,panorama")
    assert get_motion_types(report) == ["moving"]
    assert np.abs(background - clip.backgrounds[:, :119, :157, 0]).mean() < 2
    assert cv2.imread(str(tmp_path / "out/panorama.png"), cv2.IMREAD_UNCHANGED).shape[2] == 4


@pytest.mark.slow
def test_large_panorama_is_downscaled(tmp_path, monkeypatch):
    monkeypatch.setattr("rpca_cli.pipeline.memory_planning.MAX_PANORAMA_PIXELS", 30_000)
    run_separate(tmp_path, make_panning_video(np.arange(0, 540, 12), lambda t: 70).frames, "panorama")
    height, width = cv2.imread(str(tmp_path / "out/panorama.png")).shape[:2]
    assert height * width < 31_000
    assert width > 5 * height


def test_zoom_with_letterbox_is_registered(tmp_path):
    clip = make_video(40, plate=make_background(size=(120, 200)), side=24, left=lambda t: 40 + 5 * t % 90)
    for t in range(40):
        zoom = cv2.getRotationMatrix2D((100, 60), 0, 1 + t / 100)
        clip.frames[t] = cv2.warpAffine(clip.frames[t], zoom, (200, 120))
        clip.masks[t] = cv2.warpAffine(clip.masks[t] * np.uint8(255), zoom, (200, 120)) > 127
    clip.frames[:, :, :14] = clip.frames[:, :, -14:] = 0
    report, mask = run_separate(tmp_path, clip.frames, "mask")
    assert get_motion_types(report) == ["moving"]
    assert compute_f_measure(mask, clip.masks) > 0.9


@pytest.mark.parametrize("is_panning", [False, True], ids=["shaking", "panning"])
@pytest.mark.parametrize("dark_rows", [np.s_[:60], np.r_[:32, 108:140]], ids=["sky", "both-sides"])
@pytest.mark.slow
def test_object_in_dark_region_is_not_masked_as_letterbox(tmp_path, is_panning, dark_rows):
    rng, scene = np.random.default_rng(0), make_background(size=(140, 260))
    scene[dark_rows] = 2
    offsets = [(4, t) for t in range(90)] if is_panning else rng.integers(0, 8, (90, 2))
    frames = np.stack([scene[y : y + 132, x : x + WIDTH] for y, x in offsets]).astype(np.uint8)
    masks = np.zeros(frames.shape[:3], bool)
    for t in range(15, 23):
        masks[t, 4:20, 15 * (t - 14) : 15 * (t - 14) + 16] = True
    frames[masks] = 250, 240, 220
    report, mask = run_separate(tmp_path, frames, "mask")
    assert get_motion_types(report) == ["moving" if is_panning else "shaking"]
    assert compute_f_measure(mask, masks) > 0.85


def test_stabilized_background_keeps_letterbox_fixed(tmp_path):
    scene, offsets = make_background(size=(136, 168)), np.random.default_rng(0).integers(0, 8, (30, 2))
    frames = np.stack([scene[y : y + 128, x : x + WIDTH] for y, x in offsets]).astype(np.uint8)
    frames[:, :20] = frames[:, -20:] = 0
    _, background, mask = run_separate(tmp_path, frames)
    assert np.abs(background - frames.astype(int)).mean() < 1
    assert not mask.any()


@pytest.mark.slow
def test_pan_with_letterbox_is_registered(tmp_path):
    scene = make_background(size=(200, 900), blur_sigma=6)
    frames = np.stack([scene[:, 8 * t : 8 * t + 640] for t in range(24)]).astype(np.uint8)
    report, mask = run_separate(tmp_path, np.pad(frames, ((0, 0), (220, 220), (0, 0), (0, 0))), "mask")
    assert get_motion_types(report) == ["moving"]
    assert mask.mean() < 1


def test_duplicate_frames_are_not_shot_boundaries(tmp_path):
    frames = make_video(12).frames
    for seed, frame in enumerate(frames[1:], 1):  # simulates a crowd that changes with every distinct frame
        frame[:, :80] = make_background(seed)[:, :80]
    frames[1, :, 30:80] = frames[0, :, 30:80]
    frames[2, :, 55:80] = frames[1, :, 55:80]
    assert len(run_separate(tmp_path, frames.repeat(10, axis=0), "mask")[0]["segments"]) == 1


def test_stabilize_off_disables_registration(tmp_path):
    report = run_separate(tmp_path, make_panning_video(np.arange(0, 200, 8), lambda t: 70).frames, stabilize="off")[0]
    assert report["camera"] is None
    assert not any(segment["stabilized"] for segment in report["segments"])
