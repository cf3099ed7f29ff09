"""Alternating estimation of the background, the noise and the occlusion masks of the sample frames.

    frame = G · (L + noise) outside the objects,   L low rank,   G smooth

The alternation follows DECOLOR (Zhou, Yang and Yu, 2013). It is repeated only if the occlusion masks change much, as
after a wrong initial plate, and not with a motion cue, which keeps slow objects out of that plate. For large inputs it
runs at half the working size. The final regression always runs at the working size.
"""

from dataclasses import dataclass, replace

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.coherent_motion import limit_noise
from rpca_cli.background.completion import SampledSolver, SampleSolution
from rpca_cli.background.illumination import IlluminationConfig, IlluminationFit
from rpca_cli.background.model import BackgroundModel, find_local_components
from rpca_cli.background.occlusion import OcclusionDetector
from rpca_cli.background.parameters import SceneParameters
from rpca_cli.background.plate import (
    PlateVisibility,
    estimate_initial_plate,
    fill_unobserved_pixels,
    find_well_exposed,
    match_illumination,
    refine_occluded_plate,
)
from rpca_cli.imaging.constants import STATISTIC_SAMPLES, MapFunction
from rpca_cli.imaging.normalization import NormalizedFrames, subsample_indices
from rpca_cli.imaging.resizing import reduce_size, resize_planes
from rpca_cli.segmentation.noise import NoiseModel, estimate_noise
from rpca_cli.segmentation.shadows import estimate_umbra_factor


@dataclass(frozen=True)
class BackgroundEstimate:
    """Background and noise models of one segment, with the visibility masks that they were fitted on."""

    background: BackgroundModel
    noise: NoiseModel
    visible_mask: Array  # bool (samples, height, width): true where the background is visible
    solution: SampleSolution


@dataclass(frozen=True)
class _AlternationResult:
    """Result of the alternation, at the size at which it ran."""

    plate: Array  # (channels, height, width)
    illumination: IlluminationFit  # gains of the sample frames, with no basis weights
    occlusion_mask: Array  # bool (samples, height, width)
    solution: SampleSolution


def estimate_background(
    samples: NormalizedFrames,
    solver: SampledSolver,
    config: IlluminationConfig,
    parameters: SceneParameters,
    reference: Array | None,
    mapper: MapFunction,
) -> BackgroundEstimate:
    """Estimate the background and noise models from registered `samples`.

    `reference` is an optional image of the empty scene: (channels, height, width) intensities.
    """
    is_well_exposed = find_well_exposed(samples, parameters.plate)
    samples = replace(samples, valid=samples.valid & is_well_exposed[:, None, None])
    if reference is not None:
        reference = match_illumination(samples, reference, config)
    detector = build_occlusion_detector(samples, config, parameters, mapper)
    result = _run_alternation(detector, solver, config, parameters, reference)
    del detector  # Release its downscaled copy of the samples.

    occlusion_mask = resize_planes(result.occlusion_mask.view(np.uint8), samples.size) > 0
    visible_mask = samples.valid & ~occlusion_mask
    plate = resize_planes(result.plate, samples.size) if reference is None else reference
    frames = _compensate_gain(samples, BackgroundModel.from_plate(plate, config), result.illumination)
    if reference is None and samples.motion_prior is None:  # A moving camera's frames never match closely enough.
        plate, visible_mask = refine_occluded_plate(
            PlateVisibility(plate, visible_mask), frames, samples.valid, parameters.unoccluded_regions
        )
    basis = result.solution.basis
    # The occlusion ridge applies only here. During the alternation, an occlusion may still be relabeled as
    # illumination.
    images = basis.regress_pixels(frames, plate, visible_mask, occlusion_ridge=parameters.completion.occlusion_ridge)
    components = find_local_components(frames, samples.valid & ~visible_mask, basis, images, parameters.recurrence)
    background = BackgroundModel(images, config, components)
    del frames  # Release the largest array before the next fits.

    indices = subsample_indices(len(samples), STATISTIC_SAMPLES)
    fits = list(background.fit(samples[indices]))
    residuals = [fit.residual for fit in fits]
    leverage = background.rank / len(samples)
    noise = estimate_noise(residuals, samples.valid[indices], visible_mask[indices], leverage)
    noise = limit_noise(noise, samples, parameters.coherent_motion)
    occlusion_masks = (samples.valid & ~visible_mask)[indices]
    noise = replace(noise, umbra_factor=estimate_umbra_factor(fits[::3], occlusion_masks[::3], parameters.umbra))
    return BackgroundEstimate(background, noise, visible_mask, result.solution)


def build_occlusion_detector(
    samples: NormalizedFrames, config: IlluminationConfig, parameters: SceneParameters, mapper: MapFunction = map
) -> OcclusionDetector:
    """Return an `OcclusionDetector` for `samples`, downscaled if they exceed `EstimatorParameters.max_pixels`."""
    width, height = samples.size
    if samples.valid.size > parameters.estimator.max_pixels:
        samples = samples.to_size(reduce_size(width, height, width * height // 3))
    factor = round(width / samples.size[0])
    return OcclusionDetector(
        samples,
        parameters.detector,
        config.sensitivity,
        parameters.region_labels,
        factor,
        mapper,
        parameters.coherent_motion,
    )


def _run_alternation(
    detector: OcclusionDetector,
    solver: SampledSolver,
    config: IlluminationConfig,
    parameters: SceneParameters,
    reference: Array | None,
) -> _AlternationResult:
    """Alternate between detecting occlusion given the background, and fitting the background given the occlusion."""
    samples = detector.samples
    is_plate_estimated = reference is None  # A reference image has no ghosts and no unobserved pixels.
    if reference is None:
        plate = estimate_initial_plate(samples, config, parameters.plate)
    else:
        plate = resize_planes(reference, samples.size)
    background = BackgroundModel.from_plate(plate, config)
    fits = list(background.fit(samples))
    occlusion_mask = detector.detect_occlusion(fits, background.rank, remove_ghosts=is_plate_estimated)

    estimator = parameters.estimator
    for _ in range(estimator.max_iterations):
        visible_mask = samples.valid & ~occlusion_mask
        frames = np.stack([fit.compensated_frame for fit in fits])
        solution = solver.solve(frames, background.plate, visible_mask)
        images = solution.basis.regress_pixels(frames, background.plate, visible_mask)
        if is_plate_estimated and parameters.plate.fill_unobserved:
            images[0] = fill_unobserved_pixels(
                images[0], replace(samples, values=frames), visible_mask, parameters.plate
            )

        background = BackgroundModel(images, config)
        fits = list(background.fit(samples))
        previous_mask = occlusion_mask
        occlusion_mask = detector.detect_occlusion(fits, background.rank, previous_mask, is_plate_estimated)
        changed_count = np.count_nonzero(occlusion_mask != previous_mask)
        if samples.coherence is not None or changed_count <= estimator.tolerance * np.count_nonzero(occlusion_mask):
            break

    illumination = IlluminationFit(
        weights=np.empty((len(samples), 0), np.float32),
        gain=np.stack([fit.gain for fit in fits]),
        inliers=np.stack([fit.inliers for fit in fits]),
    )
    return _AlternationResult(background.plate, illumination, occlusion_mask, solution)


def _compensate_gain(samples: NormalizedFrames, background: BackgroundModel, illumination: IlluminationFit) -> Array:
    """Return frame / G as (samples, channels, height, width), written frame by frame to limit peak memory."""
    frames = np.empty_like(samples.values)
    for frame, fit in zip(frames, background.fit_with_illumination(samples, illumination), strict=True):
        np.add(fit.low_rank, fit.residual, out=frame)
    return frames
