"""A reference image is used only for segments with the same view."""

import cv2
import numpy as np
import pytest

from rpca_cli.background.parameters import ViewSimilarityParameters
from rpca_cli.background.view_similarity import is_different_view
from rpca_cli.imaging.normalization import IntensityScale
from tests.synthetic_video import compute_f_measure, make_background, make_video, run_separate


def detect_view_mismatch(reference, frames):
    stacks = [list(images) for images in (reference[None], frames)]
    normalized_stacks = [IntensityScale.from_images(images).normalize_frames(images) for images in stacks]
    return is_different_view(*normalized_stacks, ViewSimilarityParameters())


def test_is_different_view_tolerates_illumination_and_small_offset():
    transform = cv2.getRotationMatrix2D((64, 48), 1, 1) + np.array([[0, 0, 3], [0, 0, -2]])
    relit_image = make_background() ** 1.5 * np.linspace(0.3, 1, 128)[:, None]
    reference = cv2.warpAffine(relit_image, transform, (128, 96), borderMode=cv2.BORDER_REFLECT)
    assert not detect_view_mismatch(reference, make_video(8, left=lambda t: 30, side=50).frames)


@pytest.mark.parametrize("reference", [make_background(1), make_background()[:, ::-1], np.full((96, 128, 3), 99.0)])
def test_is_different_view_detects_other_view(reference):
    assert detect_view_mismatch(reference, make_video(8).frames)


def test_is_different_view_ignores_textureless_and_dynamic_cells():
    wall = np.full((96, 128, 3), 120.0)
    assert not detect_view_mismatch(wall, make_video(8, plate=wall, left=lambda t: 30).frames)
    assert not detect_view_mismatch(make_background(), np.stack([make_background(seed) for seed in range(1, 9)]))


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.slow
def test_reference_image_is_rejected_with_warning_after_shot_boundary(tmp_path, live):
    first_shot, second_shot = make_video(20, left=lambda t: 30), make_video(40, seed=1, left=lambda t: 9 * t)
    cv2.imwrite(str(tmp_path / "yard.png"), make_background()[..., ::-1].astype(np.uint8))
    frames = np.concatenate([first_shot.frames, second_shot.frames])
    report, mask = run_separate(tmp_path, frames, "mask", background=tmp_path / "yard.png", live=live)
    assert sum("yard.png shows another view" in warning for warning in report["warnings"]) == 1
    assert compute_f_measure(mask[:20], first_shot.masks) > 0.9
    assert compute_f_measure(mask[-10:], second_shot.masks[-10:]) > 0.9
