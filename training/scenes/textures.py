"""Random colors, fields and surface textures.

Expensive textures are generated once and cached, and each use samples a patch at a random position, angle and scale.
The photographs ship with scikit-image, whose documentation lists each as CC0 or public domain.
"""

from functools import cache

import cv2
import numpy as np
from skimage import data

from rpca_cli.arrays import Array
from training.scenes import drawing
from training.scenes.drawing import SCENE_SIZE
from training.scenes.random_sampler import RandomSampler

PHOTOGRAPHS = ("astronaut", "brick", "camera", "cat", "coffee", "grass", "gravel", "rocket", "text")
_TEXTURE_SIZE = 512  # Width and height of a cached texture in pixels.
_SCENE_SHAPE = SCENE_SIZE, SCENE_SIZE


def sample_color(rng: RandomSampler) -> Array:
    """Return an RGB color. Most colors have low saturation, and many are nearly black or white."""
    min_intensity, max_intensity = rng.choose_weighted({(5, 50): 0.25, (40, 190): 0.55, (170, 255): 0.2})
    intensity = rng.draw_uniform(min_intensity, max_intensity)
    saturation = rng.choose_weighted({0.03: 0.4, 0.15: 0.38, 0.55: 0.22})
    tint = np.exp(saturation * rng.draw_normal_array(3))
    return np.clip(intensity * tint / tint.mean(), 0, 255)


def sample_vivid_color(rng: RandomSampler) -> Array:
    """Return an RGB color from the whole color cube, as in an animation. Each channel is Beta(0.7, 0.7)."""
    return 255 * rng.generator.beta(0.7, 0.7, 3)


def sample_mottled_image(rng: RandomSampler) -> Array:
    """Return an image of colored blotches at two scales."""
    correlation_length = rng.draw_log_uniform(1.2, 12)
    fields = [
        sample_smooth_field(rng, correlation_length) + sample_smooth_field(rng, 4 * correlation_length) for _ in "rgb"
    ]
    return np.clip(rng.draw_uniform(80, 160) + rng.draw_log_uniform(4, 30) * cv2.merge(fields), 5, 250)


def sample_white_noise(rng: RandomSampler, shape: tuple[int, ...] = _SCENE_SHAPE) -> Array:
    """Return a view of `shape` into a cached array of standard normal noise."""
    top = rng.draw_int(0, 2 * _TEXTURE_SIZE - shape[0])
    left = rng.draw_int(0, 2 * _TEXTURE_SIZE - shape[1])
    return _generate_white_noise()[top : top + shape[0], left : left + shape[1]]


def sample_smooth_field(rng: RandomSampler, correlation_length: float, shape: tuple[int, ...] = _SCENE_SHAPE) -> Array:
    """Return a random field of about unit variance that varies over `correlation_length` pixels."""
    rows = int(shape[0] / max(correlation_length, 1)) + 2
    columns = int(shape[1] / max(correlation_length, 1)) + 2
    coarse = sample_white_noise(rng, (rows, columns))
    return cv2.resize(coarse, shape[::-1], interpolation=cv2.INTER_CUBIC)


def sample_fractal(rng: RandomSampler, shape: tuple[int, ...] = _SCENE_SHAPE) -> Array:
    """Return a random field of about unit variance with a power-law spectrum."""
    return _sample_patch(rng, rng.choose_item(_generate_fractals()), shape, rng.draw_log_uniform(0.6, 2))


def sample_pattern(rng: RandomSampler, shape: tuple[int, ...] = _SCENE_SHAPE) -> Array:
    """Return a field of about unit variance: a fractal, or the standardized green channel of a natural texture."""
    if rng.draw_bool(0.6):
        return sample_fractal(rng, shape)
    gray = sample_natural_texture(rng, shape)[..., 1]
    return (gray - gray.mean()) / (gray.std() + 10)


def sample_natural_texture(rng: RandomSampler, shape: tuple[int, ...] = _SCENE_SHAPE) -> Array:
    """Return an image patch from a photograph or a dead-leaves texture."""
    texture = rng.choose_item(_load_photographs() if rng.draw_bool(0.45) else _generate_dead_leaves())
    return _sample_patch(rng, texture, shape, rng.draw_log_uniform(0.6, 2.2))


def sample_surface(rng: RandomSampler) -> Array:
    """Return an image of one material, ranging from smooth paint and asphalt to gravel and clutter."""
    if rng.draw_bool(0.3):
        return _recolor_image(rng, sample_natural_texture(rng))
    log_texture = rng.draw_log_uniform(0.005, 0.3) * sample_pattern(rng)
    shading = rng.draw_uniform(0, 0.15) * sample_smooth_field(rng, 120)
    return drawing.fill_image(sample_color(rng)) * drawing.to_rgb(np.exp(log_texture + shading))


def sample_stripes(rng: RandomSampler) -> Array:
    """Return an image of evenly spaced, high-contrast lines: a louver, a fence, steps or tiles."""
    angle = rng.choose_item([0, np.pi / 2]) + rng.draw_normal(0.5 if rng.draw_bool(0.3) else 0.03)
    period = rng.draw_log_uniform(2.5, 20)
    mask = _sample_grating(rng, angle, period)
    if rng.draw_bool(0.25):
        mask = drawing.merge_masks(mask, _sample_grating(rng, angle + np.pi / 2, period * rng.draw_log_uniform(1, 3)))
    slats = sample_surface(rng)
    gaps = rng.draw_uniform(0.1, 0.6) * slats if rng.draw_bool(0.6) else sample_color(rng)
    return drawing.blend_over(gaps, mask, slats)


def _sample_grating(rng: RandomSampler, angle: float, period: float) -> Array:
    """Return a mask of stripes with `period` in pixels, whose normal is at `angle` radians."""
    distance = float(np.cos(angle)) * drawing.COLUMNS + float(np.sin(angle)) * drawing.ROWS
    wave = np.sin(distance * (2 * np.pi / period))
    return drawing.apply_ramp(wave - rng.draw_uniform(-0.3, 0.7), rng.draw_uniform(4, 10) / period)


def sample_region_mask(rng: RandomSampler) -> Array:
    """Return the mask of a large region: a half-plane, a band or several blobs."""
    if rng.draw_bool(0.3):
        return drawing.apply_ramp(
            sample_smooth_field(rng, rng.draw_log_uniform(30, 150)) - rng.draw_uniform(0, 0.8), 0.04
        )
    normal = rng.draw_direction() if rng.draw_bool(0.5) else np.array([rng.draw_normal(0.05), rng.draw_sign()])
    x, y = rng.draw_point(SCENE_SIZE)
    distance = float(normal[0]) * (drawing.COLUMNS - float(x)) + float(normal[1]) * (drawing.ROWS - float(y))
    if rng.draw_bool(0.3):
        distance += rng.draw_log_uniform(1, 15) * sample_fractal(rng)
    if rng.draw_bool(0.35):
        distance = rng.draw_log_uniform(4, 50) - np.abs(distance)
    return drawing.apply_ramp(distance, 1.2)


def render_timestamp(rng: RandomSampler, position: Array, height: float) -> Array:
    """Return the mask of a random date and time, with its bottom-left corner at `position` (x, y)."""
    canvas = np.zeros(_SCENE_SHAPE, np.uint8)
    text = "20{}-{}-{} {}:{}:{}".format(*rng.generator.integers(10, 60, 6))
    x, y = position.astype(int).tolist()
    cv2.putText(canvas, text, (x, y), cv2.FONT_HERSHEY_SIMPLEX, height / 22, 255, 1, cv2.LINE_AA)
    return canvas / np.float32(255)


def _recolor_image(rng: RandomSampler, image: Array) -> Array:
    gray = drawing.to_rgb(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY))
    image = gray + rng.draw_uniform(0, 1.1) * (image - gray)
    image = drawing.blend_over(sample_color(rng), drawing.make_empty_mask() + rng.draw_uniform(0, 0.6), image)
    return np.ascontiguousarray(image[..., rng.generator.permutation(3)])


def _sample_patch(rng: RandomSampler, texture: Array, shape: tuple[int, ...], stride: float) -> Array:
    """Return a randomly transformed patch of `texture`. `stride` is in texture pixels per output pixel."""
    angle = rng.draw_uniform(0, 2 * np.pi) if rng.draw_bool(0.5) else 0.0
    anisotropy = rng.draw_log_uniform(1, 2.5) if rng.draw_bool(0.3) else 1.0
    linear = stride * drawing.make_rotation(angle) * [1, anisotropy]
    origin = rng.draw_point(min(texture.shape[:2])) - linear @ [shape[1] / 2, shape[0] / 2]
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(texture, np.c_[linear, origin], shape[::-1], None, flags, cv2.BORDER_REFLECT)


@cache
def _generate_white_noise() -> Array:
    return RandomSampler(0).draw_normal_array(2 * _TEXTURE_SIZE, 2 * _TEXTURE_SIZE)


@cache
def _generate_fractals() -> list[Array]:
    rng = RandomSampler(1)
    frequency = np.hypot(np.fft.fftfreq(_TEXTURE_SIZE)[:, None], np.fft.rfftfreq(_TEXTURE_SIZE)) + 4 / _TEXTURE_SIZE
    fields = []
    for slope in np.linspace(0.3, 1.9, 12):
        field = np.fft.irfft2(np.fft.rfft2(rng.draw_normal_array(_TEXTURE_SIZE, _TEXTURE_SIZE)) / frequency**slope)
        fields.append(((field - field.mean()) / field.std()).astype(np.float32))
    return fields


@cache
def _load_photographs() -> list[Array]:
    images = [getattr(data, name)().astype(np.float32) for name in PHOTOGRAPHS]
    return [image if image.ndim == 3 else drawing.to_rgb(image) for image in images]


@cache
def _generate_dead_leaves() -> list[Array]:
    """Return 32 dead-leaves images: overlapping shapes of all sizes, which have natural image statistics."""
    rng = RandomSampler(2)
    images = []
    for _ in range(32):
        palette = [sample_color(rng) for _ in range(rng.draw_int(3, 12))]
        rectangle_probability = rng.choose_item([0.0, 0.5, 1.0])
        min_radius = rng.draw_log_uniform(1.5, 6)
        image = np.full((_TEXTURE_SIZE, _TEXTURE_SIZE, 3), 100, np.uint8)
        for radius in np.geomspace(90, min_radius, 9):
            for _ in range(int(min(0.12 * (_TEXTURE_SIZE / radius) ** 2, 500)) + 1):
                color = (rng.choose_item(palette) * rng.draw_uniform(0.6, 1.3)).tolist()
                center = rng.draw_point(_TEXTURE_SIZE).astype(int)
                radii = (radius * np.exp(0.6 * rng.draw_normal_array(2))).astype(int)
                if rng.draw_bool(rectangle_probability):
                    cv2.rectangle(image, tuple(center - radii), tuple(center + radii), color, cv2.FILLED)
                else:
                    angle = rng.draw_uniform(0, 180)
                    cv2.ellipse(image, tuple(center), tuple(radii), angle, 0, 360, color, cv2.FILLED)
        grain = np.exp(0.12 * rng.choose_item(_generate_fractals()))
        images.append(drawing.blur_image(image * drawing.to_rgb(grain), 0.6))
    return images
