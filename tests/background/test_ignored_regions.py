"""Regions excluded by --ignore keep the input's sharpness in the plate and the background."""

import cv2
import numpy as np
import pytest

from tests.synthetic_video import compute_f_measure, make_background, make_video, run_separate


def test_ignored_region_is_copied_from_one_frame_to_plate_and_per_frame_to_background(tmp_path):
    """The frames are larger than the working size, so the detail layer is used."""
    clip = make_video(8, left=lambda t: 50 * t, plate=make_background(size=(320, 448), blur_sigma=0.7), side=40)
    frames = clip.frames
    for t, frame in enumerate(frames):
        cv2.putText(frame, str(t), (30, 50), cv2.FONT_HERSHEY_SIMPLEX, 1, (255, 255, 255), 2)
    ignored_region = np.s_[11:71, 15:101]
    ignore_mask = np.zeros(frames.shape[1:3], np.uint8)
    ignore_mask[ignored_region] = 255
    cv2.imwrite(str(tmp_path / "ignore.png"), ignore_mask)

    report, background = run_separate(tmp_path, frames, "background,plate", ignore=tmp_path / "ignore.png")
    np.testing.assert_array_equal(background[:, *ignored_region], frames[:, *ignored_region])
    plate = cv2.imread(str(tmp_path / "out/plate.png"))[..., ::-1].astype(int)
    assert min(np.abs(plate - frame)[ignored_region].max() for frame in frames) < 8
    assert not report["unreliable"]


@pytest.mark.parametrize("kind", ["painted on a frame", "red on black", "soft"])
def test_ignore_image_excludes_only_painted_region(kind, tmp_path):
    clip = make_video(12, left=lambda t: 9 * t)
    ignore_image = clip.frames[0].copy() if kind == "painted on a frame" else np.zeros_like(clip.frames[0])
    ignore_image[:, 80:] = (0, 0, 200) if kind == "red on black" else 255
    if kind == "soft":
        ignore_image = cv2.GaussianBlur(ignore_image, (0, 0), 3)
    cv2.imwrite(str(tmp_path / "ignore.jpg"), ignore_image)

    report, mask = run_separate(tmp_path, clip.frames, "mask", ignore=tmp_path / "ignore.jpg")
    assert not mask[..., 82:].any()
    assert compute_f_measure(mask[..., :78], clip.masks[..., :78]) > 0.95
    has_warning = any("white patches are ignored, 37." in warning for warning in report["warnings"])
    assert has_warning == (kind == "painted on a frame")
