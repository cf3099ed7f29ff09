"""Repeats of a frozen frame are dropped. Repeats of an empty scene and gradual changes are kept."""

import numpy as np
import pytest

from rpca_cli.background.duplicate_frames import select_unfrozen_samples
from rpca_cli.background.illumination import IlluminationConfig
from rpca_cli.background.parameters import SceneParameters
from rpca_cli.imaging.normalization import IntensityScale
from tests.synthetic_video import compute_f_measure, make_background, make_video, run_separate

CLIP = make_video(30, left=lambda t: 7 * t)
STALLED_INDICES = np.r_[:10, [10] * 45, 11:30]


def select_indices(frames, ignore_mask=None):
    samples = IntensityScale(0, 1).normalize_frames(list(frames), ignore_mask)
    return select_unfrozen_samples(samples, IlluminationConfig(), SceneParameters()).tolist()


@pytest.mark.slow
def test_separate_leaves_no_ghost_after_camera_stall(tmp_path):
    clip = make_video(30, left=lambda t: 7 * t, shadow_gain=0.6)
    _, background, mask = run_separate(tmp_path, clip.frames[STALLED_INDICES])
    assert np.quantile(np.abs(background - clip.backgrounds[STALLED_INDICES]), 0.995) < 3
    assert compute_f_measure(mask, clip.masks[STALLED_INDICES]) > 0.95


@pytest.mark.parametrize("has_clock_overlay", [False, True])
def test_select_unfrozen_samples_drops_only_duplicates(has_clock_overlay):
    frames, ignore_mask = CLIP.frames[STALLED_INDICES], np.zeros(CLIP.masks.shape[1:], bool)
    if has_clock_overlay:
        ignore_mask[2:9, 3:30], frames[::2, 2:9, 3:30] = True, 255
    assert STALLED_INDICES[select_indices(frames, ignore_mask)].tolist() == list(range(30))


def test_select_unfrozen_samples_keeps_duplicates_of_empty_scene():
    stationary_frames = make_video(20, left=lambda t: 50 + t % 3).frames
    assert len(select_indices([*[make_background().astype(np.uint8)] * 10, *stationary_frames])) == 30


def test_select_unfrozen_samples_keeps_gradual_illumination_change():
    fading_frames = make_video(40, left=lambda t: 70, gain=lambda t: 1 - t / 80).frames
    assert len(select_indices([*CLIP.frames, *fading_frames])) == 70
