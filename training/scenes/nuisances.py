"""Changes in a frame that are not objects: illumination, precipitation and timestamp overlays."""

from dataclasses import dataclass

import cv2
import numpy as np

from rpca_cli.arrays import Array
from training.scenes import background, drawing, textures
from training.scenes.drawing import SCENE_SIZE
from training.scenes.random_sampler import RandomSampler


@dataclass(frozen=True)
class IlluminationChange:
    """A frame's illumination relative to the background: I ↦ 128 · gain · (I / 128)^γ + glare."""

    gain: Array  # (height, width, 3)
    gamma: float
    glare: Array  # (height, width), in intensity units.
    shadow_strength: float  # Multiplier of the static shadow mask. It is 1 in the background.

    def apply_to(self, image: Array) -> Array:
        if self.gamma != 1:
            image = 128 * cv2.pow(np.maximum(image, 0.1) / 128, self.gamma)
        return image * self.gain + drawing.to_rgb(self.glare)


@dataclass(frozen=True)
class Precipitation:
    """Snowflakes or raindrops of varying size, at independent random positions in each frame."""

    count: int
    width: float  # Of the nearest particle, in pixels.
    streak: Array  # (x, y) displacement of a particle during the exposure.
    opacity: float
    blur_sigma: float

    def apply_to(self, rng: RandomSampler, image: Array) -> Array:
        canvas = np.zeros((SCENE_SIZE, SCENE_SIZE), np.uint8)
        for x, y, proximity in rng.generator.random((self.count, 3)):
            start = SCENE_SIZE * np.array([x, y])
            end = start + (0.5 + proximity) * self.streak
            intensity = 255 * self.opacity * (0.4 + 0.6 * proximity)
            cv2.line(canvas, start.astype(int), end.astype(int), intensity, 1 + int(self.width * proximity**2))
        mask = drawing.blur_image(canvas / np.float32(255), self.blur_sigma)
        return drawing.blend_over(np.full(3, 248.0), mask, image)


@dataclass(frozen=True)
class TimestampOverlay:
    """A burned-in date and time whose digits change in every frame."""

    position: Array
    height: float
    color: Array

    def apply_to(self, rng: RandomSampler, image: Array) -> Array:
        return drawing.blend_over(self.color, textures.render_timestamp(rng, self.position, self.height), image)


def sample_illumination(rng: RandomSampler, is_steady: bool) -> IlluminationChange:
    """Return a random illumination change. With `is_steady`, it is only a gain within a few percent of 1."""
    strength = 0.015 if is_steady else rng.draw_log_uniform(0.03, 0.35)
    log_gain = rng.draw_normal(strength) + 0.6 * strength * textures.sample_smooth_field(
        rng, rng.draw_log_uniform(40, 200)
    )
    gain = drawing.to_rgb(np.exp(log_gain)) * drawing.fill_image(1 + 0.25 * strength * rng.draw_normal_array(3))
    glare = drawing.make_empty_mask()
    if is_steady:
        return IlluminationChange(gain, 1, glare, 1)
    if rng.draw_bool(0.55):
        factor = rng.draw_log_uniform(1.15, 2.4) ** rng.draw_sign()
        tint = factor ** (1 + 0.1 * rng.draw_normal_array(3))
        gain = drawing.blend_over(gain * drawing.fill_image(tint), sample_light_patch(rng), gain)
    if rng.draw_bool(0.2):
        glare = rng.draw_log_uniform(8, 90) * _sample_spotlight_mask(rng)
    gamma = float(np.exp(rng.draw_normal(0.15))) if rng.draw_bool(0.4) else 1
    shadow_strength = rng.draw_uniform(0, 1.2) if rng.draw_bool(0.5) else 1
    return IlluminationChange(gain, gamma, glare, shadow_strength)


def sample_precipitation(rng: RandomSampler) -> Precipitation:
    streak = rng.draw_log_uniform(0.7, 12) * np.array([rng.draw_normal(0.35), 1])
    count = round(rng.draw_log_uniform(12, 200))
    return Precipitation(count, rng.draw_uniform(2, 6), streak, rng.draw_uniform(0.4, 1), rng.draw_uniform(0.4, 1.2))


def sample_timestamp(rng: RandomSampler, background: Array) -> TimestampOverlay:
    intensity = rng.draw_uniform(10, 60) if background.mean() > 170 else rng.draw_uniform(200, 255)
    return TimestampOverlay(rng.draw_point(SCENE_SIZE) - [60, 0], rng.draw_log_uniform(4, 12), np.full(3, intensity))


def sample_light_patch(rng: RandomSampler) -> Array:
    """Return the mask of a local illumination change: window light, a spotlight, or a building or cloud shadow."""
    mask_sampler = rng.choose_weighted(
        {
            background.sample_grid_mask: 0.25,
            textures.sample_region_mask: 0.42,
            _sample_wedge_mask: 0.15,
            _sample_spotlight_mask: 0.18,
        }
    )
    return drawing.blur_image(mask_sampler(rng), rng.draw_log_uniform(0.5, 7))


def _sample_wedge_mask(rng: RandomSampler) -> Array:
    """Return the mask of a straight-sided wedge that extends beyond the view."""
    apex = rng.draw_point(SCENE_SIZE)
    side = 3 * SCENE_SIZE * rng.draw_direction()
    other_side = side @ drawing.make_rotation(rng.draw_uniform(0.7, 2.4))
    return drawing.render_polygons(np.array([apex, apex + side, apex + side + other_side, apex + other_side]))


def _sample_spotlight_mask(rng: RandomSampler) -> Array:
    """Return a mask with an axis-aligned Gaussian profile."""
    x, y = rng.draw_point(SCENE_SIZE).tolist()
    width = rng.draw_log_uniform(12, 80)
    height = width * rng.draw_log_uniform(0.4, 1.2)
    return np.exp(-np.square((drawing.COLUMNS - x) / width) - np.square((drawing.ROWS - y) / height))
