"""`--write removed` and `--keep`."""

from types import SimpleNamespace

import cv2
import numpy as np
import pytest

import rpca_cli
from rpca_cli.background.parameters import RemovalParameters
from rpca_cli.background.removal import ObjectRemover, _select_kept_objects, assign_shadows, synthesize_grain
from rpca_cli.segmentation.instances import ObjectSelection, TrackedBox
from tests.synthetic_video import make_background, make_video, run_separate

CLIP = make_video(24, left=lambda t: 4 * t, gain=lambda t: 1 - t / 120, shadow_gain=0.6)
SHADOWS = np.roll(CLIP.masks, 20, axis=1)


def dilate_masks(masks, radius):
    square = np.ones((2 * radius + 1, 2 * radius + 1), np.uint8)
    return np.stack([cv2.dilate(mask.view(np.uint8), square) > 0 for mask in masks])


def is_red(frames):
    return (frames[..., 0] > 200) & (frames[..., 1] < 50)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frames: frames,
        lambda frames: frames.astype(np.uint16) * 257,
        lambda frames: frames[..., :1] / 255 + 1e-12,
    ],
    ids=["uint8", "uint16", "gray float64"],
)
def test_objects_and_shadows_are_removed_and_other_pixels_unchanged(tmp_path, convert):
    frames = convert(CLIP.frames)
    removed = run_separate(tmp_path, frames, "removed")[1].reshape(frames.shape)
    occluded = CLIP.masks | SHADOWS
    unaffected = ~dilate_masks(occluded, 12)
    assert removed.dtype == frames.dtype
    np.testing.assert_array_equal(removed[unaffected], frames[unaffected])
    intensity_unit = float(convert(np.ones((1, 3), np.uint8)).max())
    error = np.abs(removed / intensity_unit - CLIP.backgrounds[..., : frames.shape[3]])
    assert error[occluded].mean() < 2.5
    assert np.quantile(error[dilate_masks(occluded, 12)], 0.999) < 10


def test_patch_matches_surrounding_grain_and_illumination(tmp_path):
    """Each frame has its own bands, which are finer than the model's illumination grid."""
    rng = np.random.default_rng(0)
    clip = make_video(24, left=lambda t: 4 * t, plate=make_background(blur_sigma=4.0))
    bands = 3 * np.sin(np.arange(128)[:, None] / 6 + rng.uniform(0, 7, (24, 1, 1, 1)))
    frames = clip.frames + bands + rng.normal(0, 4, (*clip.masks.shape, 1))
    _, removed, background = run_separate(tmp_path, frames.astype(np.float32), "removed,background")

    noise = removed - clip.backgrounds - bands
    assert noise[clip.masks].std() == pytest.approx(noise[~dilate_masks(clip.masks, 12)].std(), rel=0.2)
    rim = dilate_masks(clip.masks, 4) & ~dilate_masks(clip.masks, 1)

    def compute_illumination_error(images):
        errors = (images - clip.backgrounds - bands).mean(axis=3)
        return np.stack([cv2.blur(image, (3, 9)) for image in errors])[rim].std()

    assert compute_illumination_error(removed) < compute_illumination_error(background + noise[:, ::-1] * 0.9)


def test_grain_matches_frame_spectrum_and_skips_noisy_background():
    rng = np.random.default_rng(0)
    flat = np.full((96, 96, 3), 100, np.float32)
    noise, other_noise = (cv2.blur(rng.normal(0, 6, (96, 96)).astype(np.float32), (2, 2)) for _ in range(2))
    valid = np.ones((96, 96), bool)
    valid[20:70, 20:70] = False
    grain = synthesize_grain(flat + noise[..., None], flat, valid, rng)
    assert grain.std() == pytest.approx(noise.std(), rel=0.2)
    assert np.corrcoef(grain[:, 1:].ravel(), grain[:, :-1].ravel())[0, 1] > 0.3
    np.testing.assert_allclose(grain[..., 0], grain[..., 2], atol=1e-3)
    assert synthesize_grain(flat + noise[..., None], flat + other_noise[..., None], valid, rng).std() < 1


@pytest.mark.parametrize("options", [{"live": True}, {"exact": True}, {"stabilize": "on"}], ids=str)
@pytest.mark.slow
def test_every_engine_removes_objects(tmp_path, options):
    clip = make_video(24, left=lambda t: 9 * t, plate=make_background()[:64])
    frames = clip.frames.copy()
    frames[:10] = clip.backgrounds[:10].round()
    _, removed = run_separate(tmp_path, frames, "removed", **options)
    assert not is_red(removed).any()
    unaffected = ~dilate_masks(clip.masks, 12)
    assert (removed == frames)[unaffected].mean() > 0.99


def test_nan_stays_missing_and_does_not_spread(tmp_path):
    frames = CLIP.frames.astype(np.float32)
    frames[:, 20:28, 40:60] = np.nan
    _, removed = run_separate(tmp_path, frames, "removed")
    assert np.isnan(removed[:, 20:24, 40:60]).all()
    assert np.isfinite(removed[np.isfinite(frames)]).all()
    assert np.abs(removed - CLIP.backgrounds)[CLIP.masks].mean() < 2.5


def test_panning_camera_keeps_input_pixels_outside_objects(tmp_path):
    panorama = make_background(size=(96, 220)).round().astype(np.uint8)
    expected = np.stack([panorama[:, 3 * t : 3 * t + 128] for t in range(24)])
    frames = expected.copy()
    for t, frame in enumerate(frames):
        frame[40:56, 10 + 4 * t : 26 + 4 * t] = 240, 20, 20
    report, removed = run_separate(tmp_path, frames, "removed")
    assert report["camera"][0]["motion"] == "moving"
    assert np.abs(removed - expected.astype(int))[is_red(frames)].mean() < 6
    assert (removed == frames)[~dilate_masks(is_red(frames), 16)].mean() > 0.99


def test_objects_excluded_by_mask_options_are_not_removed(tmp_path):
    frames = CLIP.frames.copy()
    for t, frame in enumerate(frames):
        frame[6:14, 110 - 4 * t : 118 - 4 * t] = 20, 20, 240
    _, removed = run_separate(tmp_path, frames, "removed", min_area=150, region=(0, 0, 64, 96))
    np.testing.assert_array_equal(removed[:, 6:14], frames[:, 6:14])
    np.testing.assert_array_equal(removed[:, :, 64:], frames[:, :, 64:])
    assert not is_red(removed[:10]).any()


@pytest.fixture(scope="module")
def two_object_stack(tmp_path_factory):
    """A red square with its shadow, and a blue one that enters later and moves the other way."""
    frames = CLIP.frames.copy()
    for t in range(4, 24):
        frames[t, 4:20, 126 - 5 * t : 142 - 5 * t] = 20, 20, 240
    path = tmp_path_factory.mktemp("pair") / "in.npy"
    np.save(path, frames)
    return path


@pytest.mark.slow
def test_kept_object_retains_its_shadow(two_object_stack, tmp_path):
    frames = np.load(two_object_stack)
    blue = (frames == (20, 20, 240)).all(axis=3)
    red = CLIP.masks | SHADOWS
    for id, kept_mask, removed_mask in (("1", red, blue), ([2], blue, red)):
        rpca_cli.separate(two_object_stack, tmp_path, write="removed", keep=id, overwrite=True)
        removed = np.load(tmp_path / "removed.npy")
        np.testing.assert_array_equal(removed[kept_mask], frames[kept_mask])
        assert np.abs(removed - CLIP.backgrounds)[removed_mask].mean() < 2.5


@pytest.mark.slow
def test_remove_patches_one_object_and_changes_nothing_else(two_object_stack, tmp_path):
    frames = np.load(two_object_stack)
    frames[8:14, 88:91, 110:113] = 255  # Too small and brief to be tracked.
    _, removed = run_separate(tmp_path, frames, "removed", remove=2)
    blue = (frames == (20, 20, 240)).all(axis=3)
    assert np.abs(removed - CLIP.backgrounds)[blue].mean() < 2.5
    unaffected = ~dilate_masks(blue, 12) | CLIP.masks | SHADOWS
    np.testing.assert_array_equal(removed[unaffected], frames[unaffected])


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.slow
def test_keep_limits_mask_and_cutout_to_the_kept_object(two_object_stack, tmp_path, soft):
    frames = np.load(two_object_stack)
    _, all_objects = run_separate(tmp_path, frames, "mask", soft=soft)
    _, mask, cutout = run_separate(tmp_path, frames, "mask,cutout", keep=1, soft=soft)
    np.testing.assert_array_equal(mask[CLIP.masks], all_objects[CLIP.masks])
    other_object = dilate_masks((frames == (20, 20, 240)).all(axis=3), 4)
    assert all_objects[other_object].any() and not mask[other_object].any()
    np.testing.assert_array_equal(cutout[..., 3], mask)
    assert not cutout[mask == 0].any()


@pytest.mark.parametrize("keeps_untracked", [False, True])
def test_kept_object_is_cut_neither_by_its_box_nor_by_a_neighbor(keeps_untracked):
    kept, other = np.zeros((2, 40, 80), np.uint8)
    kept[5:35, 20:34] = kept[10:13, 4:20] = 1  # Its arm reaches out of its box.
    other[20:36, 34:60] = 1
    boxes = [TrackedBox(np.array([[20, 5], [34, 35]]), True), TrackedBox(np.array([[30, 20], [60, 36]]), False)]
    selection = ObjectSelection(boxes, keeps_untracked)
    keep_mask = _select_kept_objects(kept | other, kept | other, selection, (80, 40))
    assert keep_mask[kept > 0].all()
    assert not keep_mask[:, 36:].any()


def test_fragments_of_a_poorly_detected_kept_object_are_not_patched():
    torso, hand, legs, other = np.zeros((4, 60, 80), np.uint8)
    torso[5:20, 20:32] = hand[8:11, 36:40] = 1
    legs[26:45, 22:30] = 1  # Taken for a shadow, and nearer to the other object than to the torso.
    other[52:60, 10:40] = 1
    boxes = [TrackedBox(np.array([[20, 5], [32, 20]]), True), TrackedBox(np.array([[10, 52], [40, 60]]), False)]
    objects = torso | hand | other
    masker = SimpleNamespace(full_size=(80, 60))
    remover = ObjectRemover(objects, objects | legs, None, masker, None, RemovalParameters())
    keep_mask = remover._compute_keep_mask(objects * 255, ObjectSelection(boxes, keeps_untracked=False))
    assert keep_mask[(torso | hand | legs) > 0].all()
    assert not keep_mask[other > 0].any()


@pytest.mark.slow
def test_correct_object_count_gives_no_warning(two_object_stack, tmp_path):
    report = rpca_cli.separate(two_object_stack, tmp_path, write="removed", keep=1, objects=2, overwrite=True)
    assert not report["warnings"]


@pytest.mark.slow
def test_fragment_of_kept_object_gives_warning(tmp_path):
    frames = np.stack([make_background().round().astype(np.uint8)] * 40)
    for t, frame in enumerate(frames):
        frame[10:28, 2 * t : 18 + 2 * t] = 240, 20, 20
        if t >= 20:
            frame[12 + t : 28 + t, 2 * t : 18 + 2 * t] = 20, 20, 240
    report, _ = run_separate(tmp_path, frames, "removed", keep=1)
    assert any("object 2 first appears adjacent to kept object 1" in text for text in report["warnings"])


def test_too_low_object_count_gives_warning(two_object_stack, tmp_path):
    report = rpca_cli.separate(two_object_stack, tmp_path, write="boxes", objects=1, overwrite=True)
    assert any("of the frames show more" in text for text in report["warnings"])


def test_long_shadow_is_assigned_to_adjacent_object():
    objects = np.zeros((20, 40), np.uint8)
    objects[2:12, 2:6] = objects[2:8, 30:34] = 1
    occluded = objects.copy()
    occluded[10:12, 2:36] = 1
    kept_objects = objects * (np.arange(40) < 20).astype(np.uint8)
    assigned = assign_shadows(kept_objects, objects, occluded)
    assert assigned[10:12, 2:36].all()
    assert not assigned[2:8, 30:34].any()


def test_unknown_keep_id_is_refused_without_output(two_object_stack, tmp_path):
    with pytest.raises(rpca_cli.InputError, match="has no object 7 for keep, since the last id is 2"):
        rpca_cli.separate(two_object_stack, tmp_path / "out", write="removed", keep="1,7")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": 1, "write": "background"}, "add one of them to write"),
        ({"remove": 1}, 'add write="removed"'),
        ({"write": "removed", "keep": 1, "remove": 2}, "exclude each other"),
        ({"write": "removed", "remove": "x"}, "remove takes the ids"),
        ({"write": "removed", "keep": "1,x"}, "keep takes the ids"),
        ({"write": "removed", "keep": 0}, "keep takes the ids"),
        ({"write": "removed", "keep": 1, "live": True}, "live=True has one pass"),
        ({"write": "removed", "activity": True}, "omit removed from"),
    ],
)
def test_invalid_keep_options_are_refused(options, message):
    with pytest.raises(rpca_cli.UsageError, match=message):
        rpca_cli.separate("in.mp4", **options)
