"""Scene backgrounds, including dynamic parts that are not objects: foliage, water, sky and parallax."""

from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from rpca_cli.arrays import Array
from training.scenes import drawing, textures
from training.scenes.drawing import SCENE_SIZE
from training.scenes.random_sampler import RandomSampler

MOTION_MODE_COUNT = 4  # Length of a motion state, whose coefficients have about unit variance.


@dataclass(frozen=True)
class SwayingLayer:
    """An occluding layer in front of the background that oscillates about its rest position."""

    image: Array
    mask: Array
    modes: Array  # (MOTION_MODE_COUNT, 2, height, width): displacement in pixels per unit coefficient.

    def render_state(self, motion_state: Array) -> tuple[Array, Array]:
        """Return the image and the mask, warped by the modes weighted with `motion_state`."""
        displacement = np.tensordot(motion_state, self.modes, 1)
        return drawing.warp_image(self.image, displacement), drawing.warp_image(self.mask, displacement)


@dataclass(frozen=True)
class DriftingPattern:
    """An additive pattern that drifts through a region, such as waves or clouds."""

    amplitude: Array  # Image: the intensity added per unit of `pattern`.
    pattern: Array  # (2 * SCENE_SIZE, 2 * SCENE_SIZE)
    drift_speed: float  # Pixels per unit of the motion state.
    sky_mask: Array | None = None  # Set only if the pattern represents clouds.

    def render_state(self, motion_state: Array) -> Array:
        """Return the image to add to the background, at the offset given by `motion_state[:2]`."""
        left, top = np.clip(SCENE_SIZE / 2 + self.drift_speed * motion_state[:2], 0, SCENE_SIZE).astype(int)
        return self.amplitude * drawing.to_rgb(self.pattern[top : top + SCENE_SIZE, left : left + SCENE_SIZE])


@dataclass(frozen=True)
class Background:
    image: Array  # Without shadows.
    shadow_mask: Array  # Shadows of static structures.
    layers: list[SwayingLayer]
    drifting_pattern: DriftingPattern | None
    filament: SwayingLayer | None

    @property
    def is_dynamic(self) -> bool:
        return bool(self.layers or self.drifting_pattern or self.filament)

    @cached_property
    def shadow_receiver_mask(self) -> Array:
        """The mask of the surfaces that can receive shadows. It excludes the sky and large white regions."""
        min_channel = self.image.min(axis=2)
        white_mask = drawing.apply_ramp(cv2.blur(min_channel, (25, 25)) - 205, 20)
        if self.drifting_pattern is None or self.drifting_pattern.sky_mask is None:
            return 1 - white_mask
        return (1 - white_mask) * (1 - self.drifting_pattern.sky_mask)

    def perturb_sky(self, rng: RandomSampler) -> Background:
        """Return a copy with cloud banks or sunset colors in the sky, or `self` if there is no sky."""
        if self.drifting_pattern is None or self.drifting_pattern.sky_mask is None:
            return self
        shape = SCENE_SIZE, int(SCENE_SIZE / rng.draw_log_uniform(1, 5))
        cloud_banks = textures.sample_smooth_field(
            rng, rng.draw_log_uniform(12, 50), shape
        ) + 0.3 * textures.sample_fractal(rng, shape)
        cloud_banks = drawing.apply_ramp(
            cv2.resize(cloud_banks, (SCENE_SIZE, SCENE_SIZE)), rng.draw_log_uniform(0.5, 4)
        )
        factor = np.exp(rng.draw_normal(0.3) + rng.draw_uniform(-0.1, 0.35) * np.array([1, 0.2, -0.8]))
        tinted_image = self.image * drawing.fill_image(factor)
        return replace(
            self, image=drawing.blend_over(tinted_image, cloud_banks * self.drifting_pattern.sky_mask, self.image)
        )

    def scale_intensity(self, factor: float) -> Background:
        layers = [replace(layer, image=factor * layer.image) for layer in self.layers]
        drifting_pattern = self.drifting_pattern and replace(
            self.drifting_pattern, amplitude=factor * self.drifting_pattern.amplitude
        )
        return replace(self, image=factor * self.image, layers=layers, drifting_pattern=drifting_pattern)


def sample_background(rng: RandomSampler, has_parallax: bool, is_animation: bool) -> Background:
    if is_animation and rng.draw_bool(0.6):
        return Background(textures.sample_mottled_image(rng), drawing.make_empty_mask(), [], None, None)
    if rng.draw_bool(0.6 if is_animation else 0.14) and not has_parallax:
        return Background(_sample_plain_surface(rng), drawing.make_empty_mask(), [], None, None)
    image = _sample_pavement(rng) if rng.draw_bool(0.16) else _sample_landscape(rng)
    if rng.draw_bool(0.075):
        return Background(_add_white_sky(rng, image), drawing.make_empty_mask(), [], None, None)
    shadow_mask = drawing.make_empty_mask()
    if rng.draw_bool(0.35):
        shadow_mask = drawing.blur_image(textures.sample_region_mask(rng), rng.draw_log_uniform(0.5, 4))
    drifting_pattern = None
    if rng.draw_bool(0.31):
        image, drifting_pattern = rng.choose_weighted({_add_water: 0.56, _add_sky: 0.3, _add_spray: 0.14})(rng, image)
    layers = []
    if rng.draw_bool(0.32):
        if rng.draw_bool(0.5):  # Foliage causes the most false positives against the sky.
            image, _ = _add_sky(rng, image)
        layers.append(_sample_foliage(rng))
    if has_parallax and rng.draw_bool(0.7):
        layers.append(_sample_parallax_layer(rng))
    filament = _sample_filament(rng) if rng.draw_bool(0.08) else None
    return Background(image, shadow_mask, layers, drifting_pattern, filament)


def sample_line_mask(rng: RandomSampler) -> Array:
    """Return a mask of parallel lines: poles, railings, curbs or road markings."""
    direction = rng.draw_direction() if rng.draw_bool(0.5) else np.array([rng.draw_normal(0.04), 1])
    spacing = rng.draw_log_uniform(5, 70) * np.array([direction[1], -direction[0]])
    start = rng.draw_point(SCENE_SIZE)
    half_extent = rng.draw_log_uniform(15, 250) * direction
    centers = [start + index * spacing for index in range(rng.draw_int(1, 7))]
    paths = [np.array([center - half_extent, center + half_extent]) for center in centers]
    return drawing.render_polylines(paths, round(rng.draw_log_uniform(1, 6)))


def _sample_plain_surface(rng: RandomSampler) -> Array:
    """Return an image of a nearly uniform floor, dish, sky or microscope slide."""
    texture = rng.draw_log_uniform(0.001, 0.04) * textures.sample_fractal(rng)
    vignette = rng.draw_uniform(0, 0.1) * textures.sample_smooth_field(rng, 150)
    color = textures.sample_color(rng)
    if rng.draw_bool(0.5):  # The pipeline scales intensities so that the brightest common value is white.
        color *= rng.draw_uniform(215, 250) / color.max()
    image = drawing.fill_image(color) * drawing.to_rgb(1 + texture + vignette)
    if rng.draw_bool(0.4):
        image = drawing.blend_over(textures.sample_color(rng), sample_line_mask(rng), image)
    return image


def _sample_pavement(rng: RandomSampler) -> Array:
    """Return an image of a road or square, with too little texture to be clearly visible inside a shadow."""
    color = rng.draw_uniform(80, 210) * np.exp(rng.draw_uniform(-0.06, 0.16) * np.array([1, 0, -1]))
    texture = rng.draw_log_uniform(0.008, 0.06) * textures.sample_fractal(rng)
    image = drawing.fill_image(color) * drawing.to_rgb(np.exp(texture))
    for _ in range(rng.draw_int(0, 2)):
        image = drawing.blend_over(color * rng.choose_item([0.6, 0.8, 1.4]), sample_line_mask(rng), image)
    if rng.draw_bool(0.4):
        image = drawing.blend_over(textures.sample_surface(rng), textures.sample_region_mask(rng), image)
    return image


def _sample_landscape(rng: RandomSampler) -> Array:
    """Return an image composed of several surfaces, stripes, lines and grids."""
    image = textures.sample_surface(rng)
    for _ in range(rng.draw_int(0, 3)):
        image = drawing.blend_over(textures.sample_surface(rng), textures.sample_region_mask(rng), image)
    if rng.draw_bool(0.2):
        wall_mask = drawing.merge_masks(textures.sample_region_mask(rng), textures.sample_region_mask(rng))
        image = drawing.blend_over(textures.sample_stripes(rng), wall_mask, image)
    for _ in range(rng.draw_int(0, 3)):
        mask = sample_line_mask(rng) if rng.draw_bool(0.6) else sample_grid_mask(rng)
        image = drawing.blend_over(textures.sample_color(rng), mask, image)
    return image


def sample_grid_mask(rng: RandomSampler) -> Array:
    """Return a mask of a sheared grid of rectangles: windows, or the sunlight that they cast."""
    width = rng.draw_log_uniform(6, 60)
    height = width * rng.draw_log_uniform(0.5, 2)
    pitch = rng.draw_uniform(1.1, 1.8)
    shear = np.eye(2) + 0.25 * rng.draw_normal_array(2, 2)
    corner = rng.draw_point(SCENE_SIZE) - 30
    rows = rng.draw_int(1, 3)
    outlines = [
        corner + drawing.make_rectangle(column * pitch * width, row * pitch * height, width, height) @ shear
        for column in range(rng.draw_int(2, 4))
        for row in range(rows)
    ]
    return drawing.render_polygons(*outlines)


def _add_water(rng: RandomSampler, image: Array) -> tuple[Array, DriftingPattern]:
    """Return `image` with a water region, and the pattern of its ripples."""
    mask = textures.sample_region_mask(rng) if rng.draw_bool(0.6) else drawing.make_empty_mask() + 1
    image = drawing.blend_over(textures.sample_color(rng), rng.draw_uniform(0.6, 1) * mask, image)
    correlation_length = rng.draw_log_uniform(1, 8)
    aspect_ratio = rng.draw_log_uniform(1, 5)
    shape = 2 * SCENE_SIZE, int(2 * SCENE_SIZE / aspect_ratio)
    ripples = textures.sample_smooth_field(rng, correlation_length, shape)
    ripples += rng.draw_uniform(0, 0.8) * textures.sample_smooth_field(rng, 3 * correlation_length, shape)
    if rng.draw_bool(0.5):  # Glints and breaking waves are sparse and strong.
        ripples += rng.draw_sign() * rng.draw_uniform(1, 4) * np.maximum(ripples - rng.draw_uniform(0.8, 2), 0)
    if rng.draw_bool(0.35):  # Specular highlights of the sun.
        sparkles = textures.sample_smooth_field(rng, rng.draw_log_uniform(1, 3), shape) + 0.5 * ripples.clip(-2, 2)
        ripples += rng.draw_log_uniform(4, 15) * np.maximum(sparkles - rng.draw_uniform(1.8, 3), 0)
    pattern = cv2.resize(ripples, (2 * SCENE_SIZE, 2 * SCENE_SIZE))
    amplitude = rng.draw_log_uniform(3, 36) * mask * np.exp(0.4 * textures.sample_smooth_field(rng, 80))
    tint = drawing.fill_image(1 + 0.1 * rng.draw_normal_array(3))
    return image, DriftingPattern(drawing.to_rgb(amplitude) * tint, pattern, 30)


def _add_spray(rng: RandomSampler, image: Array) -> tuple[Array, DriftingPattern]:
    """Return `image` unchanged, and a pattern of bright transient plumes: a fountain, surf, steam or fire."""
    region_field = textures.sample_smooth_field(rng, rng.draw_log_uniform(15, 70)) - rng.draw_uniform(0.4, 1.2)
    mask = drawing.apply_ramp(region_field, rng.draw_log_uniform(0.3, 1.5))
    aspect_ratio = rng.draw_log_uniform(0.3, 4)
    shape = int(2 * SCENE_SIZE / max(aspect_ratio, 1)), int(2 * SCENE_SIZE * min(aspect_ratio, 1))
    plumes = textures.sample_smooth_field(rng, rng.draw_log_uniform(1.5, 8), shape) + 0.6 * textures.sample_fractal(
        rng, shape
    )
    pattern = drawing.apply_ramp(cv2.resize(plumes, (2 * SCENE_SIZE, 2 * SCENE_SIZE)) - rng.draw_uniform(-0.5, 1), 2)
    color = np.full(3, 240.0) if rng.draw_bool(0.8) else textures.sample_vivid_color(rng)
    amplitude = (drawing.fill_image(color) - image) * drawing.to_rgb(mask * rng.draw_uniform(0.3, 1))
    return image, DriftingPattern(amplitude, pattern, 30)


def _add_sky(rng: RandomSampler, image: Array) -> tuple[Array, DriftingPattern]:
    """Return `image` with sky above a random skyline, and the pattern of its clouds."""
    skyline = rng.draw_uniform(30, 130) + rng.draw_log_uniform(1, 20) * textures.sample_fractal(rng)
    mask = drawing.apply_ramp(skyline - drawing.ROWS, 1.5)
    sky_color = rng.draw_uniform(150, 240) * np.array([rng.draw_uniform(0.6, 1), 0.95, 1.05], np.float32)
    if rng.draw_bool(0.35):
        sky_color = rng.draw_uniform(232, 250) * np.array([0.98, 0.99, 1], np.float32)
    shape = 2 * SCENE_SIZE, 2 * SCENE_SIZE
    clouds = textures.sample_smooth_field(rng, rng.draw_log_uniform(15, 60), shape)
    clouds += 0.4 * textures.sample_fractal(rng, shape)
    amplitude = drawing.to_rgb(mask) * drawing.fill_image((265 - sky_color) * rng.draw_uniform(0.2, 0.7))
    if rng.draw_bool(0.4):  # The sky is uniformly overcast or clear in all sample frames.
        amplitude *= 0.1
    drifting_pattern = DriftingPattern(amplitude, np.tanh(1.5 * clouds), rng.draw_log_uniform(2, 30), sky_mask=mask)
    return drawing.blend_over(sky_color, mask, image), drifting_pattern


def _add_white_sky(rng: RandomSampler, image: Array) -> Array:
    mask = drawing.apply_ramp(rng.draw_uniform(110, 220) - drawing.ROWS, 1.5)
    return drawing.blend_over(rng.draw_uniform(225, 252) * np.exp(0.012 * rng.draw_normal_array(3)), mask, image)


def _sample_foliage(rng: RandomSampler) -> SwayingLayer:
    """Return a tree crown, a hedge, or branch tips, which have the largest sway amplitude."""
    is_branch_tips = rng.draw_bool(0.55)
    if is_branch_tips:
        crown = drawing.apply_ramp(
            textures.sample_smooth_field(rng, rng.draw_log_uniform(12, 45)) - rng.draw_uniform(0, 0.9), 1
        )
    else:
        crown = drawing.blur_image(textures.sample_region_mask(rng), 5)
    leaves = textures.sample_smooth_field(rng, rng.draw_log_uniform(1.5, 7))
    twigs = textures.sample_smooth_field(rng, rng.draw_log_uniform(6, 20))
    density = leaves + rng.draw_uniform(0.4, 1.4) * twigs + 4 * (crown - 1)
    mask = drawing.apply_ramp(density + rng.draw_uniform(-0.5, 1.5), 0.5)
    leaf_gain = np.exp(rng.draw_uniform(0.15, 0.6) * textures.sample_smooth_field(rng, rng.draw_log_uniform(1.5, 5)))
    colors = [0.7 * textures.sample_color(rng) * np.exp(0.2 * rng.draw_normal_array(3)) for _ in range(2)]
    color_mask = drawing.apply_ramp(
        textures.sample_smooth_field(rng, rng.draw_log_uniform(2, 10)) - rng.draw_uniform(0, 2), 1
    )
    image = drawing.blend_over(colors[0], color_mask, drawing.fill_image(colors[1])) * drawing.to_rgb(leaf_gain)
    sway_amplitude = rng.draw_log_uniform(1.5, 8) if is_branch_tips else rng.draw_log_uniform(0.3, 5)
    return SwayingLayer(image, mask, _sample_motion_modes(rng, sway_amplitude, rng.draw_log_uniform(20, 120)))


def _sample_filament(rng: RandomSampler) -> SwayingLayer:
    """Return a cobweb strand, wire or stalk that extends beyond the view."""
    direction = rng.draw_direction()
    positions = np.linspace(-1.5, 1.5, 24)[:, None]
    sag = rng.draw_normal(25) * np.square(positions) * [direction[1], -direction[0]]
    path = rng.draw_point(SCENE_SIZE) + SCENE_SIZE * positions * direction + sag
    mask = drawing.blur_image(drawing.render_polylines([path], rng.draw_int(1, 5)), rng.draw_uniform(0.3, 2.5))
    color = np.full(3, 245.0) if rng.draw_bool(0.7) else textures.sample_color(rng)
    mask *= rng.draw_uniform(0.4, 1)
    return SwayingLayer(drawing.fill_image(color), mask, _sample_motion_modes(rng, rng.draw_log_uniform(1, 8), 200))


def _sample_parallax_layer(rng: RandomSampler) -> SwayingLayer:
    """Return a wall or fence that is too close to a moving camera to be registered."""
    mask = (
        drawing.merge_masks(sample_line_mask(rng), sample_line_mask(rng))
        if rng.draw_bool(0.5)
        else textures.sample_region_mask(rng)
    )
    return SwayingLayer(_sample_landscape(rng), mask, _sample_motion_modes(rng, rng.draw_log_uniform(0.4, 7), 200))


def _sample_motion_modes(rng: RandomSampler, amplitude: float, correlation_length: float) -> Array:
    """Return smooth displacement fields (MOTION_MODE_COUNT, 2, height, width).

    For a motion state of unit variance, the displacement has a standard deviation of about `amplitude` pixels.
    """
    fields = [textures.sample_smooth_field(rng, correlation_length) for _ in range(2 * MOTION_MODE_COUNT)]
    return np.reshape(fields, (MOTION_MODE_COUNT, 2, SCENE_SIZE, SCENE_SIZE)) * np.float32(
        amplitude / MOTION_MODE_COUNT**0.5
    )
