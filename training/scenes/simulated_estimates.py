"""Simulate the pipeline's estimates of plate, noise, validity and optical flow, with their typical errors."""

from dataclasses import replace

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.constants import BACKGROUND_QUANTILE, EDGE_WIDTH, NOISE_FLOOR
from rpca_cli.imaging.masks import dilate_mask
from rpca_cli.imaging.normalization import compute_magnitude
from rpca_cli.imaging.resizing import inpaint_planes
from rpca_cli.quantiles import compute_masked_quantile
from rpca_cli.segmentation.noise import PEAK, NoiseModel, estimate_noise
from training.scenes import drawing, nuisances, textures
from training.scenes.background import MOTION_MODE_COUNT
from training.scenes.drawing import SCENE_SIZE
from training.scenes.random_sampler import RandomSampler
from training.scenes.scene import IDENTITY_ILLUMINATION, RenderedFrame, Scene, render_frame, sample_sprites
from training.scenes.sprites import Sprite


def estimate_background(rng: RandomSampler, scene: Scene) -> tuple[Array, NoiseModel]:
    """Return the plate (channels, height, width) and the noise model, estimated from up to 8 sample frames."""
    if rng.draw_bool(0.4):  # Precipitation and filaments were masked out as objects.
        scene = replace(scene, precipitation=None, background=replace(scene.background, filament=None))
    sample_frames = []
    for _ in range(8 if scene.background.is_dynamic else 4):
        illumination = (
            nuisances.sample_illumination(rng, is_steady=True) if rng.draw_bool(0.3) else IDENTITY_ILLUMINATION
        )
        rendered = render_frame(rng, scene, rng.draw_normal_array(MOTION_MODE_COUNT), illumination, [])
        sample_frames.append(scene.sensor.capture_frame(rng, rendered.image))
    if rng.draw_bool(0.05):  # `--live` starts from a single frame.
        sample_frames = sample_frames[:1]
    plate = np.mean(sample_frames, axis=0)
    masks_motion = scene.background.is_dynamic and rng.draw_bool(0.5)
    if scene.precipitation or scene.timestamp or rng.draw_bool(0.6 if masks_motion else 0.3):
        plate = np.sort(sample_frames, axis=0)[(len(sample_frames) - 1) // 2]

    residuals = [frame - plate for frame in sample_frames]
    if rng.draw_bool(0.25):  # An object or shadow that is partly undetected in a sample frame inflates the noise.
        missed_mask = drawing.apply_ramp(textures.sample_smooth_field(rng, rng.draw_log_uniform(6, 50)) - 1.2, 0.5)
        residuals[0] = residuals[0] + rng.draw_normal(18) * missed_mask
    valid_mask = np.ones((len(sample_frames), SCENE_SIZE, SCENE_SIZE), bool)
    visible_mask = _mask_out_motion(rng, residuals) if masks_motion else valid_mask
    noise = estimate_noise(residuals, valid_mask, visible_mask, 1 / len(sample_frames))
    sigmas = noise.sigmas * np.float32(rng.draw_log_uniform(0.75, 1.25))
    if rng.draw_bool(0.6):  # The pipeline uses many more sample frames, which smooths out rare peaks.
        sigmas[PEAK] = np.sqrt(drawing.blur_image(np.square(sigmas[PEAK]), 5))
    return plate, NoiseModel(sigmas)


def _mask_out_motion(rng: RandomSampler, residuals: list[Array]) -> Array:
    """Return a bool array (frames, height, width) that is False around the large values in `residuals`.

    This simulates the estimator's first iteration, which classifies strong background motion as objects.
    """
    magnitudes = np.stack([compute_magnitude(residual) for residual in residuals])
    threshold = rng.draw_log_uniform(2.2, 4.5) * compute_masked_quantile(magnitudes, BACKGROUND_QUANTILE) + NOISE_FLOOR
    return np.stack(
        [
            dilate_mask((magnitude > threshold).view(np.uint8), rng.draw_int(0, EDGE_WIDTH)) == 0
            for magnitude in magnitudes
        ]
    )


def add_ghosts(
    rng: RandomSampler, scene: Scene, plate: Array, sprites: list[Sprite], rendered: RenderedFrame
) -> tuple[Array, Array]:
    """Return `plate` with simulated estimation errors, and the mask of the resulting ghosts."""
    ghost_mask = drawing.make_empty_mask()
    if rng.draw_bool(0.1):  # A local illumination difference in the plate is not labeled as a ghost.
        plate = plate * (rng.draw_log_uniform(1.15, 2.2) ** rng.draw_sign()) ** nuisances.sample_light_patch(rng)
    if rng.draw_bool(0.42 if scene.has_moving_camera or scene.is_animation else 0.2):
        if sprites and rng.draw_bool(0.4):  # A nearly static object overlaps its own ghost.
            distance = rng.draw_uniform(0.25, 1) * np.sqrt(sprites[0].mask.sum()) + 4
            static_sprites = [sprites[0].shift_by(distance * rng.draw_direction() * [1, 0.4])]
        else:
            static_sprites = sample_sprites(rng, scene)
        static_frame = render_frame(
            rng, scene, np.zeros(MOTION_MODE_COUNT, np.float32), IDENTITY_ILLUMINATION, static_sprites
        )
        mask = np.maximum(static_frame.object_mask, static_frame.shadow_mask)
        if rng.draw_bool(0.2):  # Only the shadow was absorbed into the plate.
            mask = static_frame.shadow_mask * (1 - static_frame.object_mask)
        if rng.draw_bool(0.4):
            mask *= drawing.apply_ramp(
                textures.sample_smooth_field(rng, rng.draw_log_uniform(10, 60)), rng.draw_log_uniform(0.05, 1)
            )
        opacity = 1.0 if rng.draw_bool(0.65) else rng.draw_uniform(0.1, 0.7)
        image = scene.sensor.capture_frame(rng, static_frame.image)
        difference = opacity * mask * (image - plate)
        if rng.draw_bool(0.35):  # The ghost is an average over several positions.
            kernel_size = 2 * rng.draw_int(1, 12) + 1, 2 * rng.draw_int(1, 3) + 1
            difference = np.stack([cv2.blur(plane, kernel_size) for plane in difference])
            mask = cv2.blur(mask, kernel_size)
        plate = plate + difference
        ghost_mask = drawing.apply_ramp(opacity * mask - 0.3, 0.2)
    if rng.draw_bool(0.3 if scene.has_moving_camera else 0.04):  # Unobserved background is inpainted.
        object_proximity = drawing.blur_image(rendered.object_mask, 6)
        unobserved_mask = textures.sample_smooth_field(rng, rng.draw_log_uniform(20, 70)) + 2 * object_proximity > 1.7
        inpainted_plate = inpaint_planes(plate, ~unobserved_mask)
        error = drawing.blur_image(np.abs(inpainted_plate - plate).mean(axis=0), 2)
        ghost_mask = np.maximum(ghost_mask, drawing.apply_ramp(error - 15, 8))
        plate = inpainted_plate
    return plate, ghost_mask


def add_particle_traces(
    rng: RandomSampler, scene: Scene, plate: Array, noise: NoiseModel, particles: Sprite
) -> tuple[Array, NoiseModel]:
    """Return `plate` with faint traces of the slow `particles`, and `noise` inflated around them."""
    difference = particles.image - drawing.to_rgb(particles.opacity) * scene.background.image
    difference = difference[..., 1] * scene.sensor.color_matrix[1, :3].sum()
    displacement = np.stack([textures.sample_smooth_field(rng, 14) for _ in "xy"]) * rng.draw_log_uniform(1.5, 8)
    trace_opacity = drawing.apply_ramp(textures.sample_smooth_field(rng, 8), 2) * rng.draw_uniform(0, 0.9)
    trace = drawing.warp_image(difference, displacement) * trace_opacity
    variance = drawing.blur_image(np.square(difference), 5) * rng.draw_log_uniform(0.01, 0.8)
    variance_fraction = rng.draw_uniform(0, 0.9)
    plane_weights = np.array([variance_fraction, 0, 0.15 * variance_fraction, 0, 1], np.float32)[:, None, None]
    return plate + trace, NoiseModel(np.sqrt(np.square(noise.sigmas) + plane_weights * variance))


def add_crowd_bias(
    rng: RandomSampler, plate: Array, noise: NoiseModel, rendered: RenderedFrame
) -> tuple[Array, NoiseModel]:
    """Return `plate` and `noise` with a region that a crowd almost always occupies.

    There, the crowd is smeared into the plate and inflates the noise.
    """
    object_proximity = drawing.blur_image(drawing.shift_image(rendered.object_mask, 12 * rng.draw_normal_array(2)), 8)
    crowd_mask = drawing.apply_ramp(
        textures.sample_smooth_field(rng, rng.draw_log_uniform(30, 90)) + 2.5 * object_proximity - 0.9, 1.5
    )

    streaks = textures.sample_smooth_field(
        rng, rng.draw_log_uniform(3, 12), (SCENE_SIZE // rng.draw_int(1, 4), SCENE_SIZE)
    )
    opacity = (
        crowd_mask * drawing.apply_ramp(cv2.resize(streaks, (SCENE_SIZE, SCENE_SIZE)), 3) * rng.draw_uniform(0, 0.7)
    )
    crowd_color = plate.mean() * rng.draw_uniform(0.1, 1.1) * (1 + 0.1 * rng.draw_normal_array(len(plate), 1, 1))

    crowd_sigma = rng.draw_log_uniform(7, 45) * crowd_mask * np.exp(0.25 * textures.sample_smooth_field(rng, 10))
    chroma_ratio = rng.draw_uniform(0.1, 0.45) * (len(plate) > 1)
    coarse_ratio = rng.draw_uniform(0.55, 0.9)
    plane_weights = np.array(
        [1, chroma_ratio, coarse_ratio, coarse_ratio * chroma_ratio, rng.draw_uniform(1.05, 1.5)], np.float32
    )
    sigmas = np.hypot(noise.sigmas, plane_weights[:, None, None] * crowd_sigma)
    return plate + opacity * (crowd_color - plate), NoiseModel(sigmas)


def sample_valid_mask(rng: RandomSampler, scene: Scene) -> Array:
    """Return a bool mask that is False where pixels are missing, ignored or outside a moving camera's view."""
    if not rng.draw_bool(0.4 if scene.has_moving_camera else 0.06):
        return np.ones((SCENE_SIZE, SCENE_SIZE), bool)
    if rng.draw_bool(0.2) and not scene.has_moving_camera:
        return textures.sample_smooth_field(rng, rng.draw_log_uniform(1, 30)) < 1.3
    view_corners = (drawing.make_rectangle(-1, -1, 2, 2) * 0.6 * SCENE_SIZE) @ drawing.make_rotation(
        rng.draw_normal(0.04)
    )
    return drawing.render_polygons(view_corners + SCENE_SIZE / 2 + 25 * rng.draw_normal_array(2)) > 0.5


def simulate_flow_score(rng: RandomSampler, scene: Scene, rendered: RenderedFrame) -> Array:
    """Simulate `estimate_independent_motion`, and return a score (height, width) in [−1, 1].

    Like the real score, it extends beyond objects, misses parts of them, and responds to parallax.
    """
    motion_mask = rendered.object_mask
    if rng.draw_bool(0.5):
        motion_mask = np.maximum(motion_mask, rendered.shadow_mask)
    if rng.draw_bool(0.5):
        motion_mask = motion_mask * drawing.apply_ramp(
            textures.sample_smooth_field(rng, rng.draw_log_uniform(30, 120)) + 0.8, 0.5
        )
    for layer in scene.background.layers:
        if rng.draw_bool(0.35):
            parallax_mask = drawing.apply_ramp(textures.sample_smooth_field(rng, 60) - 0.6, 1)
            motion_mask = np.maximum(motion_mask, layer.mask * parallax_mask)
    coarse_mask = cv2.resize(motion_mask, None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA)
    flow_magnitude = drawing.blur_image(coarse_mask, rng.draw_log_uniform(0.7, 3))
    flow_magnitude *= np.exp(0.6 * textures.sample_smooth_field(rng, 8, coarse_mask.shape)) / rng.draw_log_uniform(
        0.1, 0.5
    )
    flow_magnitude += rng.draw_uniform(0, 0.4) * np.abs(textures.sample_smooth_field(rng, 10, coarse_mask.shape))
    score = np.minimum(np.square(flow_magnitude), rng.draw_uniform(5, 12))
    signed_score = cv2.resize((score - 1) / (score + 1), (SCENE_SIZE, SCENE_SIZE))
    return np.maximum(signed_score, 0) if rng.draw_bool(0.4) else signed_score
