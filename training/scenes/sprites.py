"""Foreground objects, rendered with texture, motion blur, shadows and reflections."""

from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np

from rpca_cli.arrays import Array
from training.scenes import drawing, shapes, textures
from training.scenes.drawing import SCENE_SIZE
from training.scenes.random_sampler import RandomSampler
from training.scenes.shapes import Shape

_SHAPE_WEIGHTS = {
    shapes.sample_person: 0.38,
    shapes.sample_vehicle: 0.26,
    shapes.sample_long_vehicle: 0.08,
    shapes.sample_quadruped: 0.1,
    shapes.sample_top_view_animal: 0.1,
    shapes.sample_blob_cluster: 0.12,
    shapes.sample_leaf_cluster: 0.02,
}


@dataclass(frozen=True)
class ShadingModel:
    """Per-scene parameters of the shadows and reflections that objects cast on the background."""

    shadow_offset: Array | None  # (x, y) per unit of object height. None under an overcast sky.
    shadow_gain: Array  # RGB multiplier inside a shadow.
    penumbra_sigma: float
    contact_occlusion: float  # Fraction of the light lost directly below an object.
    sky_occlusion: float  # The same inside its cast shadow, where the sky is the only light source.
    floor_reflectance: float  # Fraction of an object that the floor reflects.
    wake_intensity: float  # Intensity of the foam behind a boat.
    headlight_intensity: float  # Intensity added in front of a vehicle.


@dataclass(frozen=True)
class Sprite:
    """One object or one particle swarm, as layers of the scene's full size."""

    image: Array  # Premultiplied by `opacity`.
    opacity: Array
    mask: Array  # Ground-truth coverage. It exceeds `opacity` for a translucent object.
    shadow: Array  # Mask of the cast shadow.
    ambient_occlusion: Array  # Fraction of all light that the surrounding background loses.
    reflection: Array | None  # Image added to the background.

    def scale_intensity(self, factor: float) -> Sprite:
        reflection = None if self.reflection is None else factor * self.reflection
        return replace(self, image=factor * self.image, reflection=reflection)

    def keep_shadow_only(self) -> Sprite:
        """Return a sprite with only the cast shadow, as for an object outside the view."""
        empty_mask = drawing.make_empty_mask()
        return Sprite(0 * self.image, empty_mask, empty_mask, self.shadow, empty_mask, None)

    def shift_by(self, offset: Array) -> Sprite:
        shift = partial(drawing.shift_image, offset=offset)
        return replace(
            self,
            image=shift(self.image),
            opacity=shift(self.opacity),
            mask=shift(self.mask),
            shadow=shift(self.shadow),
            ambient_occlusion=shift(self.ambient_occlusion),
            reflection=None if self.reflection is None else shift(self.reflection),
        )


def sample_shading(rng: RandomSampler, has_water: bool) -> ShadingModel:
    is_hard_shadow = rng.draw_bool(0.72)
    mean_gain = rng.draw_uniform(0.1, 0.65) if is_hard_shadow else rng.draw_uniform(0.6, 0.92)
    length = rng.draw_log_uniform(0.25, 3.5)
    # A low sun is redder than the sky, so its shadows are bluer.
    blue_shift = rng.draw_uniform(-0.04, 0.18 + 0.07 * length) * (1 - mean_gain)
    shadow_gain = mean_gain * (1 + blue_shift * np.array([-1, 0, 1.3]) + 0.015 * rng.draw_normal_array(3))
    shadow_offset = length * rng.draw_direction() * [1, 0.6]
    return ShadingModel(
        shadow_offset=shadow_offset if rng.draw_bool(0.8) else None,
        shadow_gain=shadow_gain.astype(np.float32),
        penumbra_sigma=rng.draw_log_uniform(0.4, 1.8) if is_hard_shadow else rng.draw_log_uniform(1.5, 7),
        contact_occlusion=rng.draw_uniform(0.1, 0.85) if rng.draw_bool(0.7) else 0,
        sky_occlusion=rng.draw_uniform(0.1, 0.6) if is_hard_shadow and rng.draw_bool(0.6) else 0,
        floor_reflectance=rng.draw_uniform(0.08, 0.45) if rng.draw_bool(0.15) else 0,
        wake_intensity=rng.draw_uniform(50, 160) if has_water and rng.draw_bool(0.4) else 0,
        headlight_intensity=rng.draw_uniform(30, 160) if rng.draw_bool(0.1) else 0,
    )


def sample_objects(rng: RandomSampler, background: Array, shading: ShadingModel) -> list[Sprite]:
    """Return the objects of one frame, from far to near. As in real scenes, they tend to match in type and size."""
    shape_sampler = rng.choose_weighted(_SHAPE_WEIGHTS)
    min_size, max_size = rng.choose_weighted({(5, 20): 0.17, (20, 110): 0.6, (110, 420): 0.23})
    size = rng.draw_log_uniform(min_size, max_size)
    count = rng.draw_int(1, 2 if size > 110 else 5 if size > 30 else 8)
    sprites = []
    for row in sorted(rng.draw_uniform(0, SCENE_SIZE) for _ in range(count)):
        center = np.array([rng.draw_uniform(-10, SCENE_SIZE + 10), row])
        object_shape_sampler = shape_sampler if rng.draw_bool(0.7) else rng.choose_weighted(_SHAPE_WEIGHTS)
        shape = object_shape_sampler(rng, _sample_palette(rng, background, center))
        sprites.append(_render_sprite(rng, shape, center, size * rng.draw_log_uniform(0.7, 1.4), background, shading))
    return sprites


def _sample_palette(rng: RandomSampler, background: Array, position: Array) -> shapes.Palette:
    """Return a color sampler for an object at `position` (x, y).

    Some colors are slightly darker or lighter versions of the local background, and so resemble shadows.
    """
    left, top = np.clip(position, 0, SCENE_SIZE - 8).astype(int)
    background_color = background[top : top + 8, left : left + 8].mean(axis=(0, 1))
    camouflage_probability = rng.choose_weighted({0.0: 0.45, 0.3: 0.4, 0.9: 0.15})

    def sample_color() -> Array:
        if not rng.draw_bool(camouflage_probability):
            return textures.sample_color(rng)
        brightness = rng.draw_uniform(0.4, 1.35) if rng.draw_bool(0.7) else rng.draw_uniform(0.85, 1.15)
        return background_color * brightness * (1 + 0.05 * rng.draw_normal_array(3))

    return sample_color


def _render_sprite(
    rng: RandomSampler, shape: Shape, center: Array, size: float, background: Array, shading: ShadingModel
) -> Sprite:
    """Render `shape` at `center` (x, y), scaled to about `size` pixels, with its effects on `background`."""
    scale = size * np.array([rng.draw_sign() * rng.draw_log_uniform(0.8, 1.2), 1])
    corners = np.concatenate([outline for outline, _ in shape.parts]) * scale
    anchor = center - corners.mean(axis=0)
    image, mask = _render_parts([(outline * scale + anchor, color) for outline, color in shape.parts])
    image = _add_texture(rng, image, mask, size)

    speed = 0.0 if rng.draw_bool(0.15) else rng.draw_log_uniform(0.3, 4 + size / 6)
    velocity = speed * rng.draw_direction() * [1, 0.5]
    footprint = None if shape.footprint is None else shape.footprint * scale + anchor
    shadow = _render_shadow(mask, anchor, footprint, shape.height * size, shading)
    ambient_occlusion = (
        _render_ambient_occlusion(rng, mask, anchor, footprint, shape.height, size) * shading.contact_occlusion
    )
    if shading.sky_occlusion:
        proximity = drawing.blur_image(mask, min(size / 6, 10))
        ambient_occlusion = drawing.merge_masks(
            ambient_occlusion, shading.sky_occlusion * shadow * np.minimum(2.5 * proximity, 1)
        )
    reflection = None
    if shading.floor_reflectance and shape.height:
        reflection = _render_reflection(rng, image, mask, anchor, background) * shading.floor_reflectance
    elif shading.wake_intensity:
        reflection = drawing.to_rgb(_render_wake(rng, anchor, size)) * shading.wake_intensity
    elif shading.headlight_intensity and footprint is not None:
        beam = drawing.make_ellipse(anchor + size * rng.draw_direction() * [0.9, 0.5], (0.6 * size, 0.25 * size))
        beam_mask = drawing.blur_image(drawing.render_polygons(beam), min(size / 8, 8))
        reflection = drawing.to_rgb(beam_mask) * shading.headlight_intensity
    if rng.draw_bool(0.3):
        image, mask, shadow = (_apply_motion_blur(layer, velocity) for layer in (image, mask, shadow))
    opacity = rng.draw_uniform(0.35, 0.9) if rng.draw_bool(0.03) else 1.0
    return Sprite(opacity * image, opacity * mask, mask, shadow, ambient_occlusion, reflection)


def _render_parts(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return the premultiplied image and the mask of (outline, color) `parts`, anti-aliased by 2× supersampling."""
    canvas = np.zeros((2 * SCENE_SIZE, 2 * SCENE_SIZE, 4), np.uint8)
    for outline, color in parts:
        corners = np.rint(32 * outline).astype(np.int32)
        cv2.fillConvexPoly(canvas, corners, [*color.tolist(), 255], cv2.LINE_8, shift=4)
    *channels, alpha = cv2.split(cv2.resize(canvas, (SCENE_SIZE, SCENE_SIZE), interpolation=cv2.INTER_AREA))
    return cv2.merge(channels).astype(np.float32), alpha / np.float32(255)


def _add_texture(rng: RandomSampler, image: Array, mask: Array, size: float) -> Array:
    """Add folds, shading and sometimes a printed pattern to `image`. Some objects stay untextured."""
    if rng.draw_bool(0.13):
        return image
    folds = rng.draw_log_uniform(0.02, 0.35) * textures.sample_pattern(rng)
    shading = rng.draw_uniform(0, 0.3) * textures.sample_smooth_field(rng, size / rng.draw_uniform(2, 7))
    image = image * drawing.to_rgb(np.exp(folds + shading))
    if rng.draw_bool(0.2):
        print_mask = drawing.apply_ramp(textures.sample_smooth_field(rng, size / 2) + rng.draw_normal(), 0.1)
        image = drawing.blend_over(textures.sample_natural_texture(rng) * drawing.to_rgb(mask), print_mask, image)
    return image


def _render_shadow(mask: Array, anchor: Array, footprint: Array | None, height: float, shading: ShadingModel) -> Array:
    """Return the mask of the cast shadow of an object that stands at `anchor` and is `height` pixels tall."""
    if shading.shadow_offset is None:
        return drawing.make_empty_mask()
    if footprint is not None:
        roof = 0.7 * footprint + 0.3 * footprint.mean(axis=0) + height * shading.shadow_offset
        hood = footprint + 0.6 * height * shading.shadow_offset
        shadow = drawing.render_polygons(drawing.compute_hull(np.concatenate([footprint, hood, roof])))
    elif not height:
        shadow = drawing.shift_image(mask, 0.1 * np.sqrt(mask.sum()) * shading.shadow_offset)
    else:
        # Map the object's vertical axis to the shadow offset, and its horizontal axis to the foreshortened
        # perpendicular.
        along = shading.shadow_offset / np.hypot(*shading.shadow_offset)
        across = np.array([along[1], -0.5 * along[0]])
        linear = np.stack([across, -shading.shadow_offset], axis=1)
        shadow = cv2.warpAffine(mask, np.c_[linear, anchor - linear @ anchor], (SCENE_SIZE, SCENE_SIZE))
    return drawing.blur_image(shadow, shading.penumbra_sigma)


def _render_ambient_occlusion(
    rng: RandomSampler, mask: Array, anchor: Array, footprint: Array | None, height: float, size: float
) -> Array:
    """Return the ambient occlusion: under a vehicle's footprint, around the feet, or faintly on a wall."""
    if footprint is not None:
        return np.minimum(1.3 * drawing.blur_image(drawing.render_polygons(footprint), min(size / 40, 4)), 1.1)
    blur_sigma = min(size * rng.draw_uniform(0.02, 0.08), 6)
    if height and rng.draw_bool(0.6):
        contact_ellipse = drawing.make_ellipse(
            anchor, (size * rng.draw_uniform(0.12, 0.35), size * rng.draw_uniform(0.03, 0.1))
        )
        return 0.7 * drawing.blur_image(drawing.render_polygons(contact_ellipse), blur_sigma)
    offset = rng.draw_log_uniform(2, 6) * blur_sigma * rng.draw_normal_array(2) * [1, 0.5]
    return 0.55 * drawing.blur_image(drawing.shift_image(mask, offset), blur_sigma)


def _render_reflection(rng: RandomSampler, image: Array, mask: Array, anchor: Array, background: Array) -> Array:
    """Return the object's difference from `background`, mirrored about the row of `anchor`, faded and blurred."""
    mirror = np.array([[1, 0, 0], [0, -1, 2 * anchor[1]]])
    difference = cv2.warpAffine(image - drawing.to_rgb(mask) * background, mirror, (SCENE_SIZE, SCENE_SIZE))
    attenuation = np.exp(-np.abs(drawing.ROWS - float(anchor[1])) / rng.draw_log_uniform(15, 150))
    return cv2.blur(difference * drawing.to_rgb(attenuation), (rng.draw_int(1, 4), rng.draw_int(2, 9)))


def _render_wake(rng: RandomSampler, anchor: Array, size: float) -> Array:
    """Return the mask of a foam trail to the left or right of `anchor`."""
    length = size * rng.draw_uniform(0.5, 2)
    trail = drawing.make_ellipse(anchor + np.array([0.8 * rng.draw_sign() * length, 0]), (length, 0.1 * size + 1))
    foam = drawing.apply_ramp(textures.sample_fractal(rng) + 0.5, 2)
    return drawing.blur_image(drawing.render_polygons(trail), 1 + size / 50) * foam


def _apply_motion_blur(image: Array, velocity: Array) -> Array:
    """Box-blur `image` for `velocity` (x, y) in pixels per frame, with an exposure of 0.8 frames."""
    width, height = 2 * np.rint(np.minimum(0.4 * np.abs(velocity), 8)).astype(int) + 1
    return cv2.blur(image, (width, height))


def sample_flat_shapes(rng: RandomSampler, background: Array, shading: ShadingModel) -> list[Sprite]:
    """Return hard-edged ellipses and rectangles. Some have a drop shadow, and some only tint the background."""
    size = rng.draw_log_uniform(3, 70)
    drop_offset = rng.draw_uniform(0.2, 1.1) * rng.choose_item(
        [rng.draw_direction(), np.array([0, 1]), np.array([1, 0])]
    )
    has_shadow = shading.shadow_offset is not None and rng.draw_bool(0.6)
    count = rng.draw_int(1, 4) if rng.draw_bool(0.85) else rng.draw_int(8, 20)
    sprites = []
    for _ in range(count):
        width = size * rng.draw_log_uniform(0.7, 1.4)
        height = width * (rng.draw_log_uniform(0.4, 2.5) if rng.draw_bool(0.5) else 1)
        x, y = rng.draw_point(SCENE_SIZE).tolist()
        distance_x = np.abs(drawing.COLUMNS - x) / (width / 2)
        distance_y = np.abs(drawing.ROWS - y) / (height / 2)
        distance = np.maximum(distance_x, distance_y) if rng.draw_bool(0.55) else np.hypot(distance_x, distance_y)
        mask = (distance < 1).astype(np.float32)
        shadow = drawing.make_empty_mask()
        if has_shadow:
            shadow = drawing.shift_image(mask, np.rint(drop_offset * [width, height]))
        # A dark patch with a sharp edge and no occluder is an object, not a shadow.
        if rng.draw_bool(0.1) and not has_shadow:
            colors = background * rng.draw_uniform(0.2, 0.7)
        elif rng.draw_bool(0.3):
            tint = rng.draw_normal_array(3) if rng.draw_bool(0.4) else np.abs(1 + 0.1 * rng.draw_normal_array(3))
            colors = background + drawing.fill_image(rng.draw_log_uniform(10, 120) * tint)
        else:
            colors = drawing.fill_image(rng.choose_item([textures.sample_vivid_color, textures.sample_color])(rng))
        sprites.append(Sprite(colors * drawing.to_rgb(mask), mask, mask, shadow, drawing.make_empty_mask(), None))
    return sprites


def sample_particles(rng: RandomSampler, background: Array, is_plain: bool) -> Sprite:
    """Return a swarm of similar small objects, from 2 pixels up: particles, insects, distant birds or lights."""
    intensity = background.mean()
    radius = rng.draw_log_uniform(0.35, 2.6)
    contrast = rng.draw_log_uniform(14 + 12 / radius, 200)
    is_brighter = intensity < contrast or (intensity < 255 - contrast and rng.draw_bool(0.35))
    count = rng.draw_int(1, 4)
    # Many bright particles over a textured background are reserved for snow, which is not an object.
    if rng.draw_bool(0.7) and (is_plain or not is_brighter):
        count = round(min(rng.draw_log_uniform(8, 300), 500 / radius**2))
    columns, rows = SCENE_SIZE * rng.generator.random((2, count, 1), np.float32)
    spread = 2 * np.square(radius * np.exp(0.12 * rng.draw_normal_array(count, 1)))
    profile_x = np.exp(-np.square(drawing.COLUMNS[0] - columns) / spread)
    profile_y = np.exp(-np.square(drawing.COLUMNS[0] - rows) / spread)
    profile = (profile_y / profile_y.max(axis=1, keepdims=True)).T @ (profile_x / profile_x.max(axis=1, keepdims=True))
    opacity = np.minimum(profile * rng.draw_uniform(1, 1.8), 1)
    color = contrast * (1 if is_brighter else -1) * (1 + 0.15 * rng.draw_normal_array(3))
    image = np.maximum(background + drawing.fill_image(color), 0) * drawing.to_rgb(opacity)
    empty_mask = drawing.make_empty_mask()
    return Sprite(image, opacity, drawing.apply_ramp(profile - 0.35, 0.2), empty_mask, empty_mask, None)
