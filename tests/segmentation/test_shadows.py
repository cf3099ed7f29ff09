"""Shadows on a plain wall, through the whole pipeline."""

import cv2
import numpy as np
import pytest

from tests.synthetic_video import compute_f_measure, make_background, run_separate

WALL_COLOR = np.array([200, 195, 180])


def make_wall_video(shadow_factor, figure_color=None):
    """Return frames and masks of a figure that crosses a plain wall, with a soft shadow beside it."""
    rng = np.random.default_rng(0)
    colors = figure_color if figure_color is not None else make_background(size=(96, 192)) * [1.2, 0.4, 0.5]
    frames, masks = [], []
    for index in range(14):
        mask = cv2.ellipse(np.zeros((96, 192)), (15 + 12 * index, 46), (11, 30), 0, 0, 360, 1, -1)
        shadow = cv2.GaussianBlur(np.roll(mask, (3, 8), (0, 1)), (0, 0), 0.8)[..., None]
        wall = WALL_COLOR * (1 - (1 - shadow_factor) * shadow)
        frames.append(np.where(mask[..., None], colors, wall) + rng.normal(0, 0.6, (96, 192, 1)))
        masks.append(mask > 0)
    return np.clip(frames, 0, 255).round().astype(np.uint8), np.stack(masks)


@pytest.mark.parametrize("shadow_factor", [0.5, 0.75])
def test_shadow_on_plain_wall_is_excluded(tmp_path, shadow_factor):
    frames, expected = make_wall_video(shadow_factor)
    assert compute_f_measure(run_separate(tmp_path, frames, "mask", stabilize="off")[1], expected) > 0.97


def test_flat_object_of_shadow_color_is_kept(tmp_path):
    frames, expected = make_wall_video(shadow_factor=1, figure_color=0.5 * WALL_COLOR)
    assert compute_f_measure(run_separate(tmp_path, frames, "mask", stabilize="off")[1], expected) > 0.95
