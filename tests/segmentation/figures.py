"""Synthetic figures with known alpha, composited over a known background."""

from dataclasses import dataclass

import cv2
import numpy as np

from tests.synthetic_video import make_background

FIGURE_COLOR = np.float32([200, 60, 40])


@dataclass
class MatteSample:
    """A frame with its ground-truth background and alpha."""

    frame: np.ndarray
    background: np.ndarray
    alpha: np.ndarray  # uint8


def render_figure_alpha(size, left, motion_blur=1):
    """Return the alpha, from 0 to 1, of a figure with a torso, a head and an arm three pixels wide."""
    width, height = size
    alpha = np.zeros((height, width), np.uint8)
    center_y = height // 2
    cv2.ellipse(alpha, (left, center_y + 20), (25, 60), 10, 0, 360, 255, -1, cv2.LINE_AA)
    cv2.circle(alpha, (left + 10, center_y - 55), 19, 255, -1, cv2.LINE_AA)
    cv2.line(alpha, (left, center_y), (left + 48, center_y - 14), 255, 2)
    return cv2.blur(cv2.GaussianBlur(alpha / np.float32(255), (0, 0), 0.6), (motion_blur, 1))


def iter_matte_samples(size, x_positions, motion_blur=1, noise_sigma=2.0):
    """Yield a sample for each of `x_positions`. The figure is striped, so a single color does not model it."""
    plate = make_background(size=size[::-1]).astype(np.uint8)
    stripes = 1 + 0.15 * np.sin(np.arange(size[1], dtype=np.float32) / 5)[:, None, None]
    rng = np.random.default_rng(0)
    for left in x_positions:
        alpha = render_figure_alpha(size, left, motion_blur)[..., None]
        frame = alpha * stripes * FIGURE_COLOR + (1 - alpha) * plate
        frame += noise_sigma * rng.standard_normal(frame.shape, np.float32)
        yield MatteSample(cv2.convertScaleAbs(frame), plate, cv2.convertScaleAbs(alpha, alpha=255))
