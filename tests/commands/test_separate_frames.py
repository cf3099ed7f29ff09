"""Tests of `separate_frames` and `Subtractor`."""

import numpy as np
import pytest

import rpca_cli
from rpca_cli.errors import InputError
from tests.synthetic_video import compute_background_error, compute_f_measure, make_video, run_separate

CLIP = make_video(70, left=lambda t: 7 * t)


@pytest.mark.parametrize("frames", [CLIP.frames[:20], CLIP.frames[:20, ..., 0] * np.uint16(200)])
@pytest.mark.slow
def test_separate_frames_matches_separate_on_file(tmp_path, frames):
    _, background, mask = run_separate(tmp_path, frames)
    result = rpca_cli.separate_frames(frames)
    np.testing.assert_array_equal(result.background, background, strict=True)
    np.testing.assert_array_equal(result.mask, mask, strict=True)
    assert result.plate.shape == frames.shape[1:]
    assert compute_f_measure(result.mask, CLIP.masks[:20]) > 0.95


@pytest.mark.parametrize("frames", [np.zeros((5, 5)), np.zeros((4, 5, 5, 2)), np.zeros((1, 5, 5)), [[["a"]]]])
def test_separate_frames_rejects_invalid_array(frames):
    with pytest.raises(InputError, match="frame"):
        rpca_cli.separate_frames(frames)


@pytest.mark.slow
def test_subtractor_supports_reused_frame_buffer():
    subtractor, buffer, masks = rpca_cli.Subtractor(), np.empty_like(CLIP.frames[0]), []
    assert subtractor.background is None
    for frame in CLIP.frames:
        buffer[:] = frame
        masks.append(subtractor.apply(buffer))
    assert compute_f_measure(np.stack(masks)[20:], CLIP.masks[20:]) > 0.95
    assert compute_background_error(subtractor.background, CLIP)[-1].max() < 10
    with pytest.raises(InputError, match="use a new Subtractor"):
        subtractor.apply(buffer[:50])


def test_subtractor_with_background_segments_first_frame():
    mask = rpca_cli.Subtractor(background=CLIP.backgrounds[0]).apply(CLIP.frames[0])
    assert compute_f_measure(mask, CLIP.masks[0]) > 0.95


@pytest.mark.slow
def test_subtractor_warns_on_camera_motion():
    subtractor = rpca_cli.Subtractor()
    for frame in CLIP.frames[:23]:
        subtractor.apply(frame)
    with pytest.warns(UserWarning, match="the camera has moved"):
        subtractor.apply(np.roll(CLIP.frames[23], 3, axis=1))


@pytest.mark.filterwarnings("ignore:this frame's mask is unreliable")
@pytest.mark.slow
def test_subtractor_recovers_after_invalid_frames():
    subtractor, frames = rpca_cli.Subtractor(), CLIP.frames[:30].astype(np.float32)
    for invalid_frame in (np.full((9, 9), np.nan), np.full_like(frames[0], np.inf)):
        with pytest.raises(InputError):
            subtractor.apply(invalid_frame)
    assert subtractor.background is None
    for frame in (*frames[:10], *np.full_like(frames, np.nan), *frames):
        mask = subtractor.apply(frame)
    assert compute_f_measure(mask, CLIP.masks[29]) > 0.9


def test_subtractor_warns_on_mismatched_background():
    with pytest.warns(UserWarning, match="background: shows a different view"):
        rpca_cli.Subtractor(background=CLIP.backgrounds[0, ::-1]).apply(CLIP.frames[0])


def test_separate_frames_rejects_background_with_activity():
    with pytest.raises(rpca_cli.UsageError, match=r"activity=True .* omit background"):
        rpca_cli.separate_frames(CLIP.frames, activity=True, background=CLIP.backgrounds[0])
