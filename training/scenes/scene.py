"""Scene configuration (background, shading, weather and camera) and the rendering of single frames."""

from dataclasses import dataclass, replace

import numpy as np

from rpca_cli.arrays import Array
from training.scenes import drawing, nuisances, sprites
from training.scenes.background import Background, sample_background, sample_line_mask
from training.scenes.nuisances import IlluminationChange, Precipitation, TimestampOverlay
from training.scenes.random_sampler import RandomSampler
from training.scenes.sensor import Sensor, sample_ideal_sensor, sample_sensor
from training.scenes.sprites import ShadingModel, Sprite

IDENTITY_ILLUMINATION = IlluminationChange(drawing.fill_image(np.ones(3)), 1, drawing.make_empty_mask(), 1)


@dataclass(frozen=True)
class Scene:
    """The properties that all frames of one generated scene have in common."""

    background: Background
    shading: ShadingModel
    sensor: Sensor
    precipitation: Precipitation | None
    timestamp: TimestampOverlay | None
    # Object intensity multiplier. In a dark scene, objects are either lit or as dark as the background.
    object_exposure: float
    is_animation: bool  # Objects are flat shapes in vivid colors.
    is_plain: bool  # The background is nearly uniform, like a dish or the sky.
    has_particles: bool  # The objects are a swarm of small particles.
    occluder_mask: Array | None  # Static structures that objects pass behind.
    is_thermal: bool  # Objects are warmer than the background and have a halo.
    has_moving_camera: bool


@dataclass(frozen=True)
class RenderedFrame:
    """An image before the camera model is applied, with its ground-truth masks."""

    image: Array
    object_mask: Array
    shadow_mask: Array


def sample_scene(rng: RandomSampler) -> Scene:
    is_animation = rng.draw_bool(0.16)
    has_moving_camera = rng.draw_bool(0.19) and not is_animation
    is_thermal = rng.draw_bool(0.05) and not is_animation
    gray = is_thermal or rng.draw_bool(0.17)
    gain = rng.draw_uniform(1.3, 4) if rng.draw_bool(0.2) else rng.draw_uniform(1, 1.15)
    background = sample_background(rng, has_parallax=has_moving_camera, is_animation=is_animation)
    background = background.scale_intensity(1 / gain)
    is_plain = not background.is_dynamic and gain * float(background.image[..., 1].std()) < 15
    shading = sprites.sample_shading(rng, has_water=background.drifting_pattern is not None)
    if is_animation:
        shading = replace(shading, shadow_gain=np.full(3, rng.draw_uniform(0.35, 0.8), np.float32))
    is_white = is_plain and gain * float(background.image.mean()) > 200
    if is_white or (is_plain and rng.draw_bool(0.25)):  # Sky, or a diffusely lit dish: no cast shadows.
        shading = replace(shading, shadow_offset=None)
    has_particles = rng.draw_bool(0.29 if is_plain else 0.07) and not background.is_dynamic
    return Scene(
        background=background,
        shading=replace(shading, shadow_offset=None, contact_occlusion=0) if is_thermal else shading,
        sensor=sample_ideal_sensor(rng, gray, gain)
        if is_animation
        else sample_sensor(rng, has_moving_camera, gray, gain),
        precipitation=nuisances.sample_precipitation(rng)
        if rng.draw_bool(0.03 if is_plain else 0.14) and not has_particles
        else None,
        timestamp=nuisances.sample_timestamp(rng, background.image) if rng.draw_bool(0.03) else None,
        object_exposure=1 / gain if rng.draw_bool(0.7) else 1,
        is_animation=is_animation,
        is_plain=is_plain,
        has_particles=has_particles,
        occluder_mask=sample_line_mask(rng) if rng.draw_bool(0.1) else None,
        is_thermal=is_thermal,
        has_moving_camera=has_moving_camera,
    )


def sample_sprites(rng: RandomSampler, scene: Scene) -> list[Sprite]:
    """Return the sprites of one frame of `scene`, in drawing order."""
    if scene.has_particles:
        return [sprites.sample_particles(rng, scene.background.image, scene.is_plain)]
    sprite_sampler = sprites.sample_flat_shapes if scene.is_animation else sprites.sample_objects
    frame_sprites = sprite_sampler(rng, scene.background.image / scene.object_exposure, scene.shading)
    has_long_shadows = scene.shading.shadow_offset is not None and np.hypot(*scene.shading.shadow_offset) > 1.2
    if has_long_shadows and not scene.is_animation and rng.draw_bool(0.3):
        frame_sprites[0] = frame_sprites[0].keep_shadow_only()
    return [sprite.scale_intensity(scene.object_exposure) for sprite in frame_sprites]


def render_frame(
    rng: RandomSampler, scene: Scene, motion_state: Array, illumination: IlluminationChange, frame_sprites: list[Sprite]
) -> RenderedFrame:
    """Render one frame of `scene`. `motion_state` (MOTION_MODE_COUNT,) positions the foliage and the waves."""
    empty_image = scene.background.image
    if scene.background.drifting_pattern:
        empty_image = empty_image + scene.background.drifting_pattern.render_state(motion_state)
    static_shadow_mask = scene.background.shadow_mask * illumination.shadow_strength
    empty_image = drawing.blend_over(
        empty_image * drawing.fill_image(scene.shading.shadow_gain), static_shadow_mask, empty_image
    )
    if scene.timestamp:
        empty_image = scene.timestamp.apply_to(rng, empty_image)
    rendered = _composite_sprites(scene, empty_image, frame_sprites)

    image = rendered.image
    object_mask = rendered.object_mask
    shadow_mask = rendered.shadow_mask
    for layer in scene.background.layers:
        layer_image, mask = layer.render_state(motion_state)
        if rng.draw_bool(0.5) or mask.mean() > 0.3:  # The objects are in front of this layer.
            mask = mask * (1 - object_mask)
        image = drawing.blend_over(layer_image, mask, image)
        shadow_mask = shadow_mask * (1 - mask)
        object_mask = object_mask * (1 - 0.7 * drawing.blur_image(mask, 1.5))
    image = illumination.apply_to(image)
    if scene.precipitation:
        image = scene.precipitation.apply_to(rng, image)
    if scene.background.filament:
        image = drawing.blend_over(*scene.background.filament.render_state(motion_state), image)
    return RenderedFrame(image, object_mask, shadow_mask)


def _composite_sprites(scene: Scene, empty_image: Array, frame_sprites: list[Sprite]) -> RenderedFrame:
    """Composite `frame_sprites`, with their shadows and reflections, over the background `empty_image`."""
    object_mask = drawing.make_empty_mask()
    if not frame_sprites:
        return RenderedFrame(empty_image, object_mask, object_mask)
    # Objects cast no shadow where the background is already in shadow.
    shadow = (
        np.max([sprite.shadow for sprite in frame_sprites], axis=0)
        * (1 - scene.background.shadow_mask)
        * scene.background.shadow_receiver_mask
    )
    ambient_occlusion = (
        np.minimum(np.max([sprite.ambient_occlusion for sprite in frame_sprites], axis=0), 0.92)
        * scene.background.shadow_receiver_mask
    )
    image = drawing.blend_over(empty_image * drawing.fill_image(scene.shading.shadow_gain), shadow, empty_image)
    image *= drawing.to_rgb(1 - ambient_occlusion)
    for sprite in frame_sprites:
        if sprite.reflection is not None:
            image += sprite.reflection
    relative_change = np.abs(image[..., 1] - empty_image[..., 1]) / (np.abs(empty_image[..., 1]) + 20)
    for sprite in frame_sprites:
        layer_image = sprite.image
        if scene.is_thermal:
            thermal_offset = 0.5 * empty_image.mean() + 70 * scene.object_exposure
            layer_image = 0.35 * layer_image + drawing.to_rgb(sprite.opacity) * thermal_offset
            image += drawing.to_rgb(drawing.blur_image(sprite.mask, 4)) * (40 * scene.shading.shadow_gain[1] - 25)
        image = layer_image + drawing.to_rgb(1 - sprite.opacity) * image
        object_mask = drawing.merge_masks(object_mask, sprite.mask)
    if scene.occluder_mask is not None:
        image = drawing.blend_over(empty_image, scene.occluder_mask, image)
        object_mask = object_mask * (1 - drawing.blur_image(scene.occluder_mask, 1))
    return RenderedFrame(image, object_mask, drawing.apply_ramp(relative_change - 0.07, 0.06))
