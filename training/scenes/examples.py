"""Training examples: detector inputs for frames of a generated scene, with ground-truth masks."""

from dataclasses import dataclass, replace

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.illumination import IlluminationConfig
from rpca_cli.background.model import BackgroundModel
from rpca_cli.background.parameters import IlluminationParameters
from rpca_cli.imaging.normalization import NormalizedFrames
from rpca_cli.segmentation.candidates import DetectorInput
from rpca_cli.segmentation.noise import NoiseModel
from training.scenes import nuisances
from training.scenes.background import MOTION_MODE_COUNT
from training.scenes.random_sampler import RandomSampler
from training.scenes.scene import Scene, render_frame, sample_scene, sample_sprites
from training.scenes.simulated_estimates import (
    add_crowd_bias,
    add_ghosts,
    add_particle_traces,
    estimate_background,
    sample_valid_mask,
    simulate_flow_score,
)

EXAMPLES_PER_SCENE = 4


@dataclass(frozen=True)
class Example:
    detector_input: DetectorInput
    targets: Array  # (3, height, width): soft masks of objects, shadows and ghosts.


def generate_examples(seed: int, oversample_hard: bool = False) -> list[Example]:
    """Generate `EXAMPLES_PER_SCENE` examples of the scene that `seed` determines.

    With `oversample_hard`, rejection sampling favors the scene types on which training converges last.
    """
    rng = RandomSampler(seed)
    scene = sample_scene(rng)
    while oversample_hard and not rng.draw_bool(_estimate_difficulty(scene)):
        scene = sample_scene(rng)
    plate, noise = estimate_background(rng, scene)
    return [_generate_example(rng, scene, plate, noise) for _ in range(EXAMPLES_PER_SCENE)]


def _estimate_difficulty(scene: Scene) -> float:
    """Return the difficulty of `scene` in [0, 1], which is its acceptance probability when oversampling."""
    if scene.has_particles:
        return 0.7
    # An untextured limb against a white background resembles a shadow.
    if not scene.is_animation and scene.background.shadow_receiver_mask.mean() < 0.6:
        return 1.0
    has_foliage = scene.background.layers and not scene.has_moving_camera
    return 0.5 if has_foliage else 0.25


def _generate_example(rng: RandomSampler, scene: Scene, plate: Array, noise: NoiseModel) -> Example:
    """Render one frame of `scene`, corrupt `plate` and `noise`, and fit the background to the frame."""
    sprites = sample_sprites(rng, scene) if rng.draw_bool(0.9) else []
    is_steady = rng.draw_bool(0.65)
    illumination = nuisances.sample_illumination(rng, is_steady)
    motion_scale = rng.draw_log_uniform(1.3, 3.5) if rng.draw_bool(0.45) else 1
    frame_scene = replace(scene, background=scene.background.perturb_sky(rng)) if rng.draw_bool(0.6) else scene
    rendered = render_frame(
        rng, frame_scene, motion_scale * rng.draw_normal_array(MOTION_MODE_COUNT), illumination, sprites
    )
    is_jolted = not scene.is_animation and rng.draw_bool(0.12 if scene.has_moving_camera else 0.05)
    frame = scene.sensor.capture_frame(rng, rendered.image, is_jolted)

    plate, ghost_mask = add_ghosts(rng, scene, plate, sprites, rendered)
    if scene.has_particles and sprites and rng.draw_bool(0.6):
        plate, noise = add_particle_traces(rng, scene, plate, noise, sprites[0])
    elif (
        not scene.has_particles
        and not scene.is_animation
        and rng.draw_bool(0.04 if scene.background.is_dynamic else 0.2)
    ):
        plate, noise = add_crowd_bias(rng, plate, noise, rendered)
    valid_mask = sample_valid_mask(rng, scene)
    saturation = 255 * scene.sensor.quantization_step or np.inf
    illumination_config = IlluminationConfig(IlluminationParameters(), saturation).with_gain_field(rng.draw_bool(0.85))
    (fit,) = BackgroundModel.from_plate(plate, illumination_config).fit(NormalizedFrames(frame[None], valid_mask[None]))
    detector_input = DetectorInput(
        background=fit.low_rank,
        residual=fit.residual,
        noise=noise.sigmas,
        noise_factor=noise.estimate_frame_factor(fit),
        flow=simulate_flow_score(rng, scene, rendered) * valid_mask
        if scene.has_moving_camera and rng.draw_bool(0.9)
        else None,
    )
    non_object_mask = 1 - rendered.object_mask
    targets = np.stack([rendered.object_mask, rendered.shadow_mask * non_object_mask, ghost_mask * non_object_mask])
    return Example(detector_input, targets * valid_mask)
