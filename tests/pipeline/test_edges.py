"""Full-size edge refinement and --soft, through the public interfaces."""

import cv2
import numpy as np
import pytest

import rpca_cli
from benchmarks.edges import compute_boundary_error, compute_boundary_f
from rpca_cli.segmentation import matting
from tests.segmentation.figures import iter_matte_samples
from tests.synthetic_video import make_video, run_separate

SIZE = (528, 256)  # Slightly above the working size.


def make_clip(blur=1):
    """Return the frames, their true alphas and the background."""
    samples = list(iter_matte_samples(SIZE, range(40, 480, 56), blur))
    return np.stack([sample.frame for sample in samples]), [sample.alpha for sample in samples], samples[0].background


def test_mask_boundary_is_accurate_and_independent_of_other_outputs(tmp_path):
    frames, alphas, _ = make_clip()
    _, mask = run_separate(tmp_path, frames, "mask")
    assert set(np.unique(mask)) == {0, 255}
    assert compute_boundary_f(mask, alphas) > 0.97
    np.testing.assert_array_equal(rpca_cli.separate_frames(frames).mask, mask)


def test_soft_outputs_are_consistent_and_clipped_to_region(tmp_path):
    frames, alphas, background = make_clip(blur=9)
    frames_16bit = frames.astype(np.uint16) * 257
    _, mask, foreground, cutout = run_separate(
        tmp_path, frames_16bit, "mask,foreground,cutout", soft=True, region="0,0,430,256"
    )
    assert not mask[..., 430:].any()
    assert compute_boundary_error(mask[:-1], alphas[:-1], alphas[:-1]) < 10
    np.testing.assert_array_equal(cutout[..., 3], mask.astype(np.uint16) * 257)
    assert not cutout[mask == 0].any()
    alpha = mask[3, ..., None] / 255
    assert np.abs(cutout[3, ..., :3] * alpha - foreground[3]).max() <= 1
    composite = foreground[3] / 257 + (1 - alpha) * background
    assert np.abs(composite - frames[3])[(mask[3] > 0) & (mask[3] < 255)].mean() < 3


def test_subtractor_returns_soft_edges():
    frames, alphas, background = make_clip(blur=9)
    subtractor = rpca_cli.Subtractor(soft=True, background=background)
    masks = [subtractor.apply(frame) for frame in frames[:3]]
    assert compute_boundary_error(masks[2:], alphas[2:3], alphas[2:3]) < 10


@pytest.mark.parametrize("engine", [{}, {"live": True}, {"exact": True}])
@pytest.mark.slow
def test_soft_works_at_the_working_size_with_every_engine(tmp_path, engine):
    frames = np.stack([cv2.blur(frame, (5, 1)) for frame in make_video(12, left=lambda t: 9 * t).frames])
    _, hard = run_separate(tmp_path, frames, "mask", **engine)
    _, soft = run_separate(tmp_path, frames, "mask", soft=True, **engine)
    assert set(np.unique(hard)) == {0, 255}
    assert np.count_nonzero((soft > 30) & (soft < 225)) > 0.1 * np.count_nonzero(hard)
    assert soft.mean() == pytest.approx(hard.mean(), rel=0.2)


def test_events_and_boxes_skip_edge_refinement(tmp_path, monkeypatch):
    monkeypatch.delattr(matting, "refine_mask")
    frames, _, _ = make_clip()
    run_separate(tmp_path, frames, "boxes", min_area=9)
    rpca_cli.events(tmp_path / "in.npy", tmp_path / "events", region="0,0,500,256", min_duration=0)
    assert len((tmp_path / "events/objects.csv").read_text().splitlines()) > 1


@pytest.mark.parametrize(
    ("options", "expected_text"), [({"activity": True}, "omit soft=True"), ({"write": "removed,plate"}, "add one")]
)
def test_soft_is_refused_without_a_mask_output(options, expected_text):
    with pytest.raises(rpca_cli.UsageError, match=expected_text):
        rpca_cli.separate("unread.mp4", soft=True, **options)


@pytest.mark.slow
def test_textureless_arm_against_sky_is_not_classified_as_shadow():
    """Neither has texture, and the arm is only darker. At this size the network decides."""
    rng = np.random.default_rng(0)
    frames = np.full((16, 120, 240, 3), (240, 242, 246), np.uint8)
    arms = np.zeros(frames.shape[:3], np.uint8)
    for t, (frame, arm) in enumerate(zip(frames, arms, strict=True)):
        x = 20 + 11 * t
        cv2.line(arm, (x + 14, 40), (x + 48, 20 + 3 * t), 1, 6)
        frame[arm > 0] = 156, 138, 134
        cv2.rectangle(frame, (x - 11, 30), (x + 11, 110), (50, 60, 100), -1)
        frame[:] = cv2.GaussianBlur(frame, (0, 0), 0.6)
    noisy = (frames + rng.normal(0, 1.5, frames.shape)).clip(0, 255).astype(np.uint8)
    assert (rpca_cli.separate_frames(noisy).mask[arms > 0] > 0).mean() > 0.9
