"""Removal of duplicate sample frames, caused by a stalled camera or a paused recording.

Duplicates match each other better than distinct frames of the background do, so they would become the plate. However, a
codec also repeats frames of an empty scene, which may be the only observations of the background. The detector
distinguishes the two cases: against a plate of the distinct frames, a frozen frame contains objects and an empty scene
contains ghosts.
"""

from itertools import compress, pairwise

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.estimator import build_occlusion_detector
from rpca_cli.background.illumination import IlluminationConfig
from rpca_cli.background.model import BackgroundModel
from rpca_cli.background.occlusion import label_regions
from rpca_cli.background.parameters import SceneParameters
from rpca_cli.background.plate import estimate_initial_plate, find_well_exposed
from rpca_cli.imaging.constants import CELL_SIZE, EDGE_WIDTH, MIN_VOTES, NOISE_FLOOR, NOISE_SIGMAS, STATISTIC_SAMPLES
from rpca_cli.imaging.masks import dilate_mask
from rpca_cli.imaging.normalization import NormalizedFrames, subsample_indices
from rpca_cli.segmentation.noise import BRIGHTNESS, estimate_noise


def select_unfrozen_samples(
    samples: NormalizedFrames, config: IlluminationConfig, parameters: SceneParameters
) -> Array:
    """Return the indices of `samples`, excluding the repeats of each frozen frame that contains objects."""
    runs = _find_duplicate_runs(samples, parameters.estimator.duplicate_tolerance)
    frozen_runs = [run for run in runs if len(run) > MIN_VOTES]
    if not frozen_runs:
        return np.arange(len(samples))
    is_well_exposed = find_well_exposed(samples, parameters.plate)
    unique_indices = np.array([run.start for run in runs if is_well_exposed[run.start]])
    if len(unique_indices) <= MIN_VOTES:  # Too few distinct frames to estimate a plate.
        return np.arange(len(samples))

    frozen_frames = samples[np.array([run.start for run in frozen_runs])]
    unique_frames = samples[unique_indices[subsample_indices(len(unique_indices), STATISTIC_SAMPLES)]]
    keep_mask = np.ones(len(samples), bool)
    has_objects = _detect_frozen_objects(frozen_frames, unique_frames, config, parameters)
    for run in compress(frozen_runs, has_objects):
        keep_mask[run.start + 1 : run.stop] = False
    return np.flatnonzero(keep_mask)


def _find_duplicate_runs(samples: NormalizedFrames, tolerance: float) -> list[range]:
    """Partition `samples` into runs of duplicates.

    Each frame is compared with the first of its run, so a gradual change starts a new run.
    """
    width, height = samples.size
    cells = samples.to_size((max(width // CELL_SIZE, 1), max(height // CELL_SIZE, 1)))
    values = cells.values * cells.valid[:, None]
    starts = [0]
    for k in range(1, len(samples)):
        if np.abs(values[k] - values[starts[-1]]).max() > tolerance:
            starts.append(k)
    return [range(start, stop) for start, stop in pairwise([*starts, len(samples)])]


def _detect_frozen_objects(
    frozen_frames: NormalizedFrames, samples: NormalizedFrames, config: IlluminationConfig, parameters: SceneParameters
) -> list[bool]:
    """Return whether objects dominate each frozen frame's residual energy against an initial plate of `samples`."""
    detector = build_occlusion_detector(samples, config, parameters)
    samples = detector.samples
    background = BackgroundModel.from_plate(estimate_initial_plate(samples, config, parameters.plate), config)
    fits = list(background.fit(samples))
    visible_mask = samples.valid & ~detector.detect_occlusion(fits, background.rank)
    residuals = [fit.residual for fit in fits]
    leverage = background.rank / len(fits)
    noise = estimate_noise(residuals, samples.valid, visible_mask, leverage, detector.downscale_factor)
    tolerance = NOISE_SIGMAS * noise.sigmas[BRIGHTNESS]
    explained_energy = (NOISE_FLOOR / config.sensitivity) ** 2 + np.square(tolerance)

    frozen_fits = background.fit(frozen_frames.to_size(samples.size))
    has_objects = []
    for detection in parameters.detector.detect(frozen_fits, noise, config.sensitivity, keep_shadows=True):
        energy = np.square(detection.fit.residual).mean(axis=0)
        energy[energy <= explained_energy] = 0
        labels = label_regions(detection, noise, config.sensitivity, parameters.region_labels)
        objects = dilate_mask(labels.occlusion_mask, EDGE_WIDTH).view(bool)
        has_objects.append(bool(energy[objects].sum() > energy[~objects].sum()))
    return has_objects
