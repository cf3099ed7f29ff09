"""Illumination, weather and recording artifacts are excluded from the mask, and small objects are included."""

import cv2
import numpy as np
import pytest

import rpca_cli
from benchmarks.video_utils import read_video, write_video
from rpca_cli.background.parameters import RecurrenceParameters, SceneParameters
from tests.synthetic_video import compute_f_measure, make_background, make_video, run_separate

SIZE = 144, 192
Y, X = np.mgrid[: SIZE[0], : SIZE[1]]


def make_moving_object_clip(frame_count=36, plate=None):
    """Return a clip whose object stays within rows 48 to 68."""
    return make_video(frame_count, plate=make_background(size=SIZE) if plate is None else plate, left=lambda t: 11 * t)


def compute_masks(frames):
    return rpca_cli.separate_frames(np.clip(frames, 0, 255).round().astype(np.uint8)).mask > 0


def blend_with_white(frames, alphas):
    return frames + np.stack(alphas)[..., None] * (250.0 - frames)


def make_blinking_lamp_clip():
    clip = make_moving_object_clip()
    lamp_mask = np.hypot(X - 150, Y - 110) < 7
    for t in range(len(clip.frames)):
        if t % 9 < 3:
            clip.frames[t, lamp_mask] = 255, 220, 40
    return clip, lamp_mask


def test_local_component_absorbs_blinking_lamp():
    clip, lamp_mask = make_blinking_lamp_clip()
    result = rpca_cli.separate_frames(clip.frames)
    assert not result.mask[:, lamp_mask].any()
    assert np.abs(result.background[:, lamp_mask] - clip.frames[:, lamp_mask].astype(int)).mean() < 4
    assert compute_f_measure(result.mask, clip.masks) > 0.95


def test_mask_includes_blinking_lamp_without_local_components(tmp_path):
    clip, lamp_mask = make_blinking_lamp_clip()
    parameters = SceneParameters(recurrence=RecurrenceParameters(max_area_fraction=0))
    _, masks = run_separate(tmp_path, clip.frames, "mask", parameters)
    assert (masks[::9, lamp_mask] > 0).mean() > 0.9


def test_mask_includes_object_that_repeatedly_stops_at_one_position():
    x_positions = [0, 12, 24, 36, 44, 52, 60, 60, 60, 60, 52, 44, 36, 18]
    clip = make_video(56, plate=make_background(size=SIZE), side=12, left=lambda t: x_positions[t % 14])
    assert compute_f_measure(compute_masks(clip.frames), clip.masks) > 0.9


@pytest.mark.slow
def test_mask_ignores_oscillating_exposure_with_clipping():
    plate = make_background(size=SIZE)
    plate[:40] = 150 + 0.6 * plate[:40]
    clip = make_moving_object_clip(plate=plate)
    gains = 1 + 0.07 * (np.arange(36) % 10)
    assert compute_f_measure(compute_masks(clip.frames * gains[:, None, None, None]), clip.masks) > 0.95


@pytest.mark.slow
def test_mask_ignores_intermittent_sunlight():
    clip = make_moving_object_clip()
    patch = cv2.GaussianBlur(np.float32((abs(X - 60 - Y / 3) < 30) & (abs(Y - 105) < 22)), (0, 0), 1.5)
    sun_strength = np.clip(2 * np.sin(np.arange(36) / 3), 0, 1)[:, None, None, None]
    assert (
        compute_f_measure(compute_masks(clip.frames * (0.6 + 0.6 * sun_strength * patch[..., None])), clip.masks) > 0.95
    )


@pytest.mark.slow
def test_mask_ignores_swaying_strand():
    clip = make_moving_object_clip()
    strand_alphas = [0.8 * np.exp(-np.square(Y - 115 + X / 8 - 7 * np.sin(1.7 * t)) / 8) for t in range(36)]
    assert compute_f_measure(compute_masks(blend_with_white(clip.frames / 2, strand_alphas)), clip.masks) > 0.9


@pytest.mark.slow
def test_mask_ignores_falling_snow():
    clip, rng = make_moving_object_clip(), np.random.default_rng(0)
    alphas = np.zeros((36, *SIZE), np.float32)
    for alpha in alphas:
        for x, y, width in rng.integers((0, 0, 1), (192, 144, 4), (40, 3)).tolist():
            cv2.line(alpha, (x, y), (x + 1, y + 4), 0.25 * width + 0.1, width)
        alpha[:] = cv2.GaussianBlur(alpha, (0, 0), 0.8)
    masks = compute_masks(blend_with_white(clip.frames / 2, alphas))
    assert masks[clip.masks].mean() > 0.9
    assert masks[(alphas > 0.2) & ~clip.masks].mean() < 0.1


@pytest.mark.parametrize("fill", ["repeated row", "gray"])
@pytest.mark.slow
def test_dropout_rows_are_reported_and_excluded_from_mask(tmp_path, fill):
    clip = make_moving_object_clip()
    clip.frames[20:24, 96:] = 128 if fill == "gray" else clip.frames[20:24, 95:96]
    report, background, mask = run_separate(tmp_path, clip.frames)
    assert compute_f_measure(mask, clip.masks) > 0.95
    assert np.abs(background[:20] - clip.backgrounds[:20]).mean() < 1
    assert report["unreliable"] == [{"cause": "unexplained", "first_frame": 20, "last_frame": 23}]


def test_dark_noisy_video_has_no_shot_boundaries_or_objects(tmp_path):
    rng = np.random.default_rng(0)
    # A codec repeats the same noise over several frames.
    frames = np.repeat(rng.normal(12, 2.5, (3, *SIZE, 3)), 12, axis=0)
    video = write_video(tmp_path / "dark.mp4", frames.clip(0).astype(np.uint8), crf=20)
    report, mask = run_separate(tmp_path, np.stack(list(read_video(video))), "mask")
    assert not report["warnings"]
    assert np.mean(mask > 0) < 1e-3


def test_uniform_object_of_partial_width_is_not_dropout():
    clip = make_moving_object_clip()
    clip.frames[20:24, 96:, :130] = 128
    assert compute_masks(clip.frames)[20:24, 96:, :130].mean() > 0.95


@pytest.mark.slow
def test_mask_ignores_text_appended_to_slide(tmp_path):
    clips = []
    for text in ("one two", "one two three", "one two and four more"):
        slide = np.full((180, 320, 3), 240, np.uint8)
        for line in range(6):
            cv2.putText(slide, text, (10, 90 + 15 * line), cv2.FONT_HERSHEY_SIMPLEX, 0.4, (30, 30, 30))
        clips.append(make_video(12, plate=slide, side=10, left=lambda t: 9 * t + 20 * len(clips)))
    _, mask = run_separate(tmp_path, np.concatenate([clip.frames for clip in clips]), "mask")
    assert compute_f_measure(mask, np.concatenate([clip.masks for clip in clips])) > 0.9


def test_simultaneous_motion_on_blank_background_is_not_shot_boundary(tmp_path):
    frames = np.full((24, *SIZE), 220, np.uint8)
    for t, frame in enumerate(frames):
        for x, y in np.ndindex(4, 3):
            step_count = np.clip(t - 11, 0, 2)  # Worst case: all objects move together within two frames.
            cv2.circle(frame, (12 + 45 * x + 12 * step_count, 24 + 45 * y), 4, 60, -1)
    report, _ = run_separate(tmp_path, frames, "mask")
    assert not any("cut" in warning for warning in report["warnings"])


@pytest.mark.slow
def test_mask_ignores_periodic_hard_shadow():
    clip = make_moving_object_clip()
    hours = np.arange(36)[:, None, None] % 12
    gains = np.where(hours < 9, 1 - 0.5 * (abs(X + Y / 2 - 28 * hours) < 35), 0.05)
    is_daytime = hours.ravel() < 9
    assert compute_f_measure(compute_masks(clip.frames * gains[..., None])[is_daytime], clip.masks[is_daytime]) > 0.9


@pytest.mark.slow
def test_mask_includes_particles_in_brownian_motion():
    rng = np.random.default_rng(0)
    paths = rng.uniform(8, 136, (30, 2)) + rng.normal(0, 1.2, (40, 30, 2)).cumsum(axis=0)
    spots = np.stack([sum(np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 7) for x, y in positions) for positions in paths])
    masks = compute_masks(150 - 35 * spots + rng.normal(0, 1.5, spots.shape))
    assert masks[spots > 0.9].mean() > 0.8
    assert masks[spots < 0.02].mean() < 0.002


@pytest.mark.parametrize(("degrees", "pixels"), [(0, 4), (1.5, 0)])
def test_misaligned_reference_image_is_registered(degrees, pixels):
    plate = make_background(size=SIZE, blur_sigma=1.2)
    clip = make_video(8, plate=plate, left=lambda t: 80)
    transform = cv2.getRotationMatrix2D((96, 72), degrees, 1) + np.array([[0, 0, pixels], [0, 0, 0]])
    reference = cv2.warpAffine(plate, transform, SIZE[::-1], flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
    result = rpca_cli.separate_frames(clip.frames, background=reference.astype(np.uint8))
    assert compute_f_measure(result.mask, clip.masks) > 0.95
    assert np.abs(result.background - clip.backgrounds)[clip.masks].mean() < 2.5
