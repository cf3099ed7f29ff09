"""`separate --refine` from end to end, with a fake model."""

import numpy as np
import pytest

import rpca_cli
from rpca_cli.errors import UsageError
from tests.fake_segmenter import ColorSegmenter
from tests.synthetic_video import compute_f_measure, make_background, make_video, run_separate


@pytest.fixture(autouse=True)
def segmenter(monkeypatch):
    segmenter = ColorSegmenter()
    monkeypatch.setattr("rpca_cli.pipeline.batch.fetch_model", lambda *_: None)
    monkeypatch.setattr("rpca_cli.models.segmenter.load_segmenter", lambda *_: segmenter)
    return segmenter


def is_red(frames):
    return frames[..., 0].astype(int) - frames[..., 1] > 130


@pytest.mark.slow
def test_object_that_never_leaves_is_masked_and_absent_from_background(tmp_path):
    clip = make_video(24, left=lambda t: 30 + t, side=30)  # It covers 7 columns in every frame.
    _, background = run_separate(tmp_path, clip.frames, "background")
    assert is_red(background).sum() > 24 * 50
    _, mask, background, removed = run_separate(tmp_path, clip.frames, "mask,background,removed", refine=True)
    assert compute_f_measure(mask.reshape(clip.masks.shape) > 0, clip.masks) > 0.95
    assert not is_red(background).any()
    assert not is_red(removed).any()


@pytest.mark.slow
def test_keep_selects_one_refined_object(tmp_path):
    clip = make_video(16, left=lambda t: 10 + 4 * t)
    other_masks = np.roll(clip.masks, 36, axis=1)[:, :, ::-1]
    clip.frames[other_masks] = 20, 20, 240
    _, alpha = run_separate(tmp_path, clip.frames, "mask", refine=True, keep=1, soft=True)
    mask = alpha.reshape(clip.masks.shape) > 127
    assert max(compute_f_measure(mask, expected) for expected in (clip.masks, other_masks)) > 0.95


@pytest.mark.slow
def test_mask_is_not_propagated_into_next_shot(tmp_path):
    clip = make_video(30, left=lambda t: 10 + 2 * t)
    next_shot = np.tile(make_background(seed=5)[::-1, ::-1, ::-1].astype(np.uint8), (30, 1, 1, 1))
    next_shot[:, clip.masks[-1]] = 240, 20, 20  # Part of the background, where the object was last.
    report, mask = run_separate(tmp_path, np.concatenate([clip.frames, next_shot]), "mask", refine=True)
    assert [segment["first_frame"] for segment in report["segments"]] == [0, 30]
    assert mask[29].any() and not mask[30:].any()


def test_memory_budget_includes_model(tmp_path):
    with pytest.raises(rpca_cli.InputError, match=r"needs 1\.\dG of memory and has 1G"):
        run_separate(tmp_path, make_video(8).frames, "mask", refine=True, memory="1G")


def test_model_does_not_run_without_tracks(tmp_path, segmenter):
    frames = np.stack(8 * [make_background().astype(np.uint8)])
    report, mask = run_separate(tmp_path, frames, "mask", refine=True)
    assert not mask.any()
    assert not segmenter.calls
    assert report["options"]["refine"]


@pytest.mark.parametrize("option", [{"live": True}, {"exact": True}, {"activity": True}, {"scheduler": "local"}])
def test_unsupported_option_is_refused(option):
    with pytest.raises(UsageError, match=f"refine.* does not support {next(iter(option))}"):
        rpca_cli.separate("input.mp4", refine=True, **option)


def test_refine_model_requires_refine():
    with pytest.raises(UsageError, match="has no effect alone"):
        rpca_cli.separate("input.mp4", refine_model="directory")
