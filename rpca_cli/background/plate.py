"""Estimation of the clean plate: the scene without objects, as (channels, height, width) intensities.

The initial plate is the per-pixel mode of a kernel density estimate over patches of the sample frames. Unlike the
median it needs no majority, because the background repeats exactly and passing objects do not. `refine_occluded_plate`
then corrects regions that are rarely visible, and `fill_ignored_regions` fills those that --ignore excludes.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.illumination import IlluminationConfig
from rpca_cli.background.model import BackgroundModel
from rpca_cli.background.parameters import PlateParameters, UnoccludedRegionParameters
from rpca_cli.imaging.constants import (
    BACKGROUND_QUANTILE,
    CELL_SIZE,
    EDGE_WIDTH,
    MIN_VOTES,
    NOISE_FLOOR,
    PATCH_SIZE,
    STATISTIC_SAMPLES,
)
from rpca_cli.imaging.masks import dilate_mask, erode_mask
from rpca_cli.imaging.normalization import NormalizedFrames, subsample_indices
from rpca_cli.imaging.resizing import Window, inpaint_planes
from rpca_cli.quantiles import compute_masked_quantile
from rpca_cli.segmentation.detection import BackgroundFit


def find_well_exposed(samples: NormalizedFrames, parameters: PlateParameters) -> Array:
    """Return bool (samples,): true for frames that are neither underexposed nor overexposed."""
    return _has_contrast(samples, parameters.min_contrast)


def estimate_initial_plate(samples: NormalizedFrames, config: IlluminationConfig, parameters: PlateParameters) -> Array:
    """Return the per-pixel mode of `samples`, after compensating their gain against a coarse first estimate."""
    bright_indices = np.flatnonzero(_has_contrast(samples, parameters.min_initial_contrast))
    subset = samples[bright_indices[subsample_indices(len(bright_indices), STATISTIC_SAMPLES)]]
    small_subset = subset[subsample_indices(len(subset), STATISTIC_SAMPLES // 2)]
    coarse_plate = _estimate_coarse_mode(small_subset, config, parameters)
    has_data = small_subset.valid.any(axis=0)
    if not has_data.all():
        coarse_plate = np.where(has_data, coarse_plate, compute_masked_quantile(samples.values, 0.5, samples.valid))
    # Intensities are normalized to the typical frame. If that is dark, bright frames are far above 255.
    median_intensity = float(np.median(coarse_plate[:, ::CELL_SIZE, ::CELL_SIZE]))
    coarse_plate *= parameters.max_median_intensity / max(median_intensity, parameters.max_median_intensity)
    fits = BackgroundModel.from_plate(coarse_plate, config).fit(subset)
    return _estimate_mode(_compensate_gain(subset, fits), parameters)


def _estimate_coarse_mode(samples: NormalizedFrames, config: IlluminationConfig, parameters: PlateParameters) -> Array:
    """Return the mode of `samples`, gain-compensated against their mean if the mean fits them better.

    The uncompensated mode can be a mixture of two illumination states, such as a lamp on and off.
    """
    mode = _estimate_mode(samples, parameters)
    counts = samples.valid.sum(axis=0, dtype=np.float32)
    mean = (samples.values * samples.valid[:, None]).sum(axis=0) / np.maximum(counts, 1)
    mode_fits = list(BackgroundModel.from_plate(mode, config).fit(samples))
    mean_fits = list(BackgroundModel.from_plate(mean, config).fit(samples))
    if _compute_inlier_fraction(mean_fits) < _compute_inlier_fraction(mode_fits) + config.parameters.min_improvement:
        return mode
    return _estimate_mode(_compensate_gain(samples, mean_fits), parameters)


def _compute_inlier_fraction(fits: list[BackgroundFit]) -> float:
    return float(np.mean([fit.inliers for fit in fits]))


def _compensate_gain(samples: NormalizedFrames, fits: Iterable[BackgroundFit]) -> NormalizedFrames:
    return replace(samples, values=np.stack([fit.compensated_frame for fit in fits]))


def match_illumination(samples: NormalizedFrames, plate: Array, config: IlluminationConfig) -> Array:
    """Return the reference image `plate` under the median illumination of `samples`.

    The gain could absorb an exposure difference, but noise is measured on the intensity scale of the plate.
    """
    background = BackgroundModel.from_plate(plate, config.with_gain_field(True))
    subset = samples[subsample_indices(len(samples), STATISTIC_SAMPLES // 3)]
    relit = np.stack([fit.compute_background() for fit in background.fit(subset)])
    return compute_masked_quantile(relit, 0.5).clip(-NOISE_FLOOR, config.saturation)


def _has_contrast(samples: NormalizedFrames, fraction: float) -> Array:
    """Return bool (samples,): true for frames with at least `fraction` of the upper-quartile contrast."""
    contrast = samples.values[..., ::CELL_SIZE, ::CELL_SIZE].std(axis=(1, 2, 3))
    return contrast >= fraction * np.quantile(contrast, 1 - BACKGROUND_QUANTILE)


def fill_unobserved_pixels(
    plate: Array, samples: NormalizedFrames, visible_mask: Array, parameters: PlateParameters
) -> Array:
    """Return `plate`, re-estimated at pixels where `visible_mask` is false in all gain-compensated `samples`.

    There the plate matches no frame, so the alternation would not correct it. The new estimate is the median of the
    frames that are closest to an inpainting of the surroundings.
    """
    is_unobserved = ~visible_mask.any(axis=0)
    if not (is_unobserved & samples.valid.any(axis=0)).any():
        return plate
    inpainted_plate = inpaint_planes(plate, valid=~is_unobserved)
    subset = samples[subsample_indices(len(samples), STATISTIC_SAMPLES)]
    usable_mask = subset.static_mask
    nearest_median = _compute_nearest_median(inpainted_plate, subset.values, usable_mask, parameters)
    return np.where(is_unobserved & usable_mask.any(axis=0), nearest_median, inpainted_plate)


def _estimate_mode(samples: NormalizedFrames, parameters: PlateParameters) -> Array:
    """Return the per-pixel median of the frames that are close to the one with the highest patch density."""
    usable_mask = samples.static_mask
    usable_mask = usable_mask | (samples.valid & ~usable_mask.any(axis=0))  # Use moving pixels where none is static.
    density = _estimate_density(samples.values, usable_mask, parameters.bandwidth)
    mode_indices = np.where(usable_mask, density, -1).argmax(axis=0)
    mode = np.take_along_axis(samples.values, mode_indices[None, None], axis=0)[0]
    return _compute_nearest_median(mode, samples.values, usable_mask, parameters)


def _estimate_density(frames: Array, usable_mask: Array, bandwidth: float) -> Array:
    """Return (frames, height, width): Σ 1 / (distance + bandwidth) over the other frames, averaged over a patch.

    The distance between two frames is their mean absolute difference over a patch.
    """
    frame_count, channels = frames.shape[:2]
    images = [cv2.merge(list(frame)) for frame in frames]
    channel_mean = np.full((1, channels), 1 / channels, np.float32)
    has_gaps = not usable_mask.all()
    density = np.zeros(usable_mask.shape, np.float32)
    for i, j in combinations(range(frame_count), 2):
        difference = cv2.transform(cv2.absdiff(images[i], images[j]), channel_mean)
        similarity = 1 / (cv2.blur(difference, PATCH_SIZE) + bandwidth)
        if has_gaps:
            similarity *= usable_mask[i] & usable_mask[j]
        density[i] += similarity
        density[j] += similarity
    return np.stack([cv2.blur(plane, PATCH_SIZE) for plane in density])


def _compute_nearest_median(reference: Array, frames: Array, usable_mask: Array, parameters: PlateParameters) -> Array:
    """Return the per-pixel median of the `frames` whose patches are closest to those of `reference`."""
    distances = np.stack([_compute_patch_distance(frame, reference) for frame in frames])
    lower_quartile = compute_masked_quantile(distances, BACKGROUND_QUANTILE, usable_mask)
    max_distance = parameters.distance_factor * lower_quartile + parameters.bandwidth
    return compute_masked_quantile(frames, 0.5, usable_mask & (distances <= max_distance))


def _compute_patch_distance(first: Array, second: Array) -> Array:
    return cv2.blur(np.abs(first - second).mean(axis=0), PATCH_SIZE)


def fill_ignored_regions(
    background: BackgroundModel, samples: NormalizedFrames, ignore_mask: Array
) -> tuple[BackgroundModel, Array]:
    """Fill each connected region of `ignore_mask`, bool (height, width), from the sample closest to the median.

    A mean would blur a clock's digits or foliage. Return the filled model, and bool (samples, height, width):
    the pixels that were taken from each sample.
    """
    label_count, regions = cv2.connectedComponents(ignore_mask.view(np.uint8))
    labels = regions.astype(int)
    distances = np.abs(samples.values - compute_masked_quantile(samples.values, 0.5)).sum(axis=1)
    totals = np.stack([np.bincount(labels[ignore_mask], distance[ignore_mask], label_count) for distance in distances])
    nearest_indices = totals.argmin(axis=0)[labels]
    source_masks = ignore_mask & (nearest_indices == np.arange(len(samples))[:, None, None])

    images = background.images.copy()
    images[1:, :, ignore_mask] = 0
    for values, fit, mask in zip(samples.values, background.fit(samples), source_masks, strict=True):
        gain = fit.compute_gain(occlusion_mask=ignore_mask.view(np.uint8))[:, mask]
        images[0][:, mask] = (values[:, mask] + NOISE_FLOOR) / gain - NOISE_FLOOR
    return replace(background, images=images), source_masks


class PlateVisibility(NamedTuple):
    """A plate, and the pixels at which it is visible in each sample frame."""

    plate: Array  # (channels, height, width) intensities
    visible_mask: Array  # bool (samples, height, width)


def refine_occluded_plate(
    visibility: PlateVisibility, frames: Array, valid: Array, parameters: UnoccludedRegionParameters
) -> PlateVisibility:
    """Re-estimate the plate around each large region that is occluded in nearly all samples, as behind a crowd.

    The mode there is a blend of objects that matches no frame. The background repeats exactly and is contiguous with
    known background, so it is recovered from connected regions in which two frames match each other, and which consist
    mainly of known background. Pixels that are not recovered are inpainted, and remain unobserved.

    `frames` are the gain-compensated samples, (samples, channels, height, width).
    """
    uncertain_mask = _find_uncertain_regions(visibility.visible_mask, valid, parameters)
    if not uncertain_mask.any():
        return visibility
    window = _get_bounding_window(uncertain_mask, parameters.context_margin)
    frames = frames[..., *window]
    plate = visibility.plate[:, *window]
    uncertain_mask = uncertain_mask[window] & ~_is_plate_supported(plate, frames, parameters)
    regions = _find_unoccluded_regions(frames, valid[:, *window], plate, uncertain_mask, parameters)
    best_regions = _select_by_visibility(regions, visibility.visible_mask[:, *window], parameters)
    plate = np.where(regions.any(axis=0), compute_masked_quantile(frames, 0.5, best_regions), plate)
    regions &= np.abs(frames - plate).max(axis=1) < NOISE_FLOOR  # Reject frames that disagree with the median.
    recovered_mask = regions.any(axis=0)

    result = PlateVisibility(visibility.plate.copy(), visibility.visible_mask.copy())
    result.plate[:, *window] = inpaint_planes(plate, valid=recovered_mask | ~uncertain_mask)
    np.copyto(result.visible_mask[:, *window], regions, where=uncertain_mask)
    return result


def _find_uncertain_regions(visible_mask: Array, valid: Array, parameters: UnoccludedRegionParameters) -> Array:
    """Return bool (height, width): the rarely visible pixels around each large unobserved region."""
    visible_counts = visible_mask.sum(axis=0)
    valid_counts = valid.sum(axis=0)
    is_rare = visible_counts < parameters.max_visible_fraction * valid_counts
    labels: Array
    label_count, labels = cv2.connectedComponents(is_rare.view(np.uint8))
    is_unobserved = is_rare & (visible_counts <= parameters.false_match_rate * valid_counts)
    areas = np.bincount(labels[is_unobserved], minlength=label_count)
    regions = (areas > parameters.min_unobserved_area * is_rare.size)[labels].view(np.uint8)
    if not regions.any():
        return regions.view(bool)
    regions &= dilate_mask(regions & is_unobserved, parameters.search_radius)
    closed_mask = erode_mask(dilate_mask(regions, parameters.closing_radius), parameters.closing_radius)
    return (closed_mask > 0) & (valid_counts > 0)


def _is_plate_supported(plate: Array, frames: Array, parameters: UnoccludedRegionParameters) -> Array:
    """Return bool (height, width): true where at least `MIN_VOTES` frames match `plate`, so that it is not a blend."""
    log_plate = _to_log_intensity(plate)
    distances = (_compute_patch_distance(_to_log_intensity(frame), log_plate) for frame in frames)
    return np.greater_equal(sum(distance < parameters.tolerance / 2 for distance in distances), MIN_VOTES)


def _get_bounding_window(mask: Array, margin: int) -> Window:
    left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
    rows = slice(max(top - margin, 0), top + height + margin)
    columns = slice(max(left - margin, 0), left + width + margin)
    return rows, columns


def _find_unoccluded_regions(
    frames: Array, valid: Array, plate: Array, uncertain_mask: Array, parameters: UnoccludedRegionParameters
) -> Array:
    """Return bool (samples, height, width): the pixels of `uncertain_mask` at which each frame is unoccluded."""

    def is_similar(first: Array, second: Array) -> Array:
        return _compute_patch_distance(first, second) < parameters.tolerance

    log_frames = _to_log_intensity(frames)
    log_plate = _to_log_intensity(plate)
    plate_matches = [is_similar(log_frame, log_plate) & ~uncertain_mask for log_frame in log_frames]
    regions = np.zeros(valid.shape, bool)
    for lag in parameters.lags:
        for first, second in enumerate(range(lag, len(frames))):
            match_mask = is_similar(log_frames[first], log_frames[second]) & valid[first] & valid[second]
            labels: Array
            label_count, labels = cv2.connectedComponents(match_mask.view(np.uint8), connectivity=4)
            known_areas = np.bincount(labels[match_mask & plate_matches[first]], minlength=label_count)
            uncertain_areas = np.bincount(labels[match_mask & uncertain_mask], minlength=label_count)
            centers = (known_areas > uncertain_areas)[labels].view(np.uint8)
            # The outermost pixels of a patch may belong to an object.
            region = dilate_mask(centers, EDGE_WIDTH - 1) > 0
            regions[first] |= region
            regions[second] |= region
    return regions & uncertain_mask & valid


def _select_by_visibility(regions: Array, visible_mask: Array, parameters: UnoccludedRegionParameters) -> Array:
    """Return `regions`, restricted at each pixel to the frames with nearly the largest visible area around it.

    A stationary person also matches across frames and may be the majority, but occludes the nearby background.
    """
    side = 2 * parameters.visibility_radius + 1
    visibility = np.stack([cv2.blur(mask.view(np.uint8) * np.uint8(255), (side, side)) for mask in visible_mask])
    visibility *= regions
    return regions & (visibility >= np.float32(parameters.min_visibility_ratio) * visibility.max(axis=0))


def _to_log_intensity(intensities: Array) -> Array:
    return np.log(np.maximum(intensities, 0) + NOISE_FLOOR)
