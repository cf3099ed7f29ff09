"""Temporal gap filling, with a detector that is made to miss an object in some frames."""

import numpy as np
import pytest

from rpca_cli.background.parameters import GapFillingParameters, SceneParameters
from rpca_cli.pipeline import memory_planning
from rpca_cli.segmentation.network import NetworkDetector
from tests.synthetic_video import compute_f_measure, make_background, run_separate

FRAME_COUNT = 44


class BlueBlindDetector(NetworkDetector):
    """The default detector, except that it finds nothing in a frame with a much bluer pixel than the background's."""

    def _compute_scores(self, inputs, cells):
        scores = super()._compute_scores(inputs, cells)
        return scores * ((inputs.residual[2] - inputs.residual[0]).max() < 120)


def make_gap_video(gap, visible_frames=range(12, FRAME_COUNT)):
    """Return frames and masks of a red box that moves 4 pixels per frame, and is blue in the frames of `gap`."""
    frames = make_background(size=(96, 192)) + np.random.default_rng(0).normal(0, 1.5, (FRAME_COUNT, 96, 192, 3))
    masks = np.zeros(frames.shape[:3], bool)
    for index in visible_frames:
        masks[index, 30:66, 4 * index - 20 : 4 * index + 4] = True
        frames[index, masks[index]] = (20, 30, 240) if index in gap else (240, 30, 20)
    return frames.clip(0, 255).round().astype(np.uint8), masks


def separate_masks(directory, frames, gap_filling=None, **options):
    parameters = SceneParameters(detector=BlueBlindDetector(), gap_filling=gap_filling or GapFillingParameters())
    return run_separate(directory, frames, "mask", parameters, **options)[1] > 0


@pytest.mark.parametrize("gap", [range(24, 29), range(26, 31)], ids=["two_anchors", "one_anchor"])
def test_object_is_restored_in_gap_of_five_frames(tmp_path, gap):
    frames, expected = make_gap_video(gap)
    masks = separate_masks(tmp_path, frames)
    assert min(compute_f_measure(masks[index], expected[index]) for index in gap) > 0.85


def test_gap_remains_without_anchors(tmp_path):
    frames, _ = make_gap_video(range(24, 29))
    assert not separate_masks(tmp_path, frames, GapFillingParameters(max_distance=0))[24:29].any()


def test_absent_object_is_not_restored(tmp_path):
    frames, _ = make_gap_video(gap=(), visible_frames=[*range(12, 24), *range(29, FRAME_COUNT)])
    assert not separate_masks(tmp_path, frames)[24:29].any()


def test_result_is_independent_of_batch_size(tmp_path, monkeypatch):
    frames, _ = make_gap_video(range(22, 27))
    expected = separate_masks(tmp_path, frames)
    monkeypatch.setattr(memory_planning, "_clamp_batch_size", lambda *_: 3)
    np.testing.assert_array_equal(separate_masks(tmp_path, frames, threads=2), expected)


@pytest.mark.slow
def test_live_run_restores_object_from_earlier_frames(tmp_path):
    frames, expected = make_gap_video(range(41, FRAME_COUNT))
    assert compute_f_measure(separate_masks(tmp_path, frames, live=True)[41:], expected[41:]) > 0.85
