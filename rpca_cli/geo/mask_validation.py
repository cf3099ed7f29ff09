"""Validation of cloud masks against a pixel sample: coding, threshold units and inverted polarity."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.geo.cloud_mask import CloudMask
from rpca_cli.geo.layer import BandEncoding
from rpca_cli.geo.products import MASK_CODINGS, MaskCoding
from rpca_cli.geo.series import SceneSeries

_MIN_REFLECTANCE_BANDS = 3  # Fewer bands may be a spectral index, in which clouds can be dark.
_CORRELATION_MARGIN = 0.25  # Correlation between dates is high for the surface and near 0 for clouds.
_MAX_CORRELATION_DATES = 64  # Dates are subsampled to this count.

# Reads the same pixel positions from any series on one grid, as (dates, bands, rows, columns).
SampleReader = Callable[[SceneSeries], np.ndarray]

_MAX_MASKED_FRACTION = 0.5  # Of valid pixels. Above it, a mask of unknown coding causes a warning or an error.
_MAX_SIMPLE_CLASSES = 3  # Nonzero values in a simple mask: cloud, shadow and nodata.
_MAX_DISCRETE_VALUES = 32  # A mask with more distinct values is treated as continuous.
_MIN_CLEAR_FRACTION = 0.1  # Of mask pixels that must have a coding's clear values for it to be suggested.
_MAX_NODATA_FRACTION = 0.01  # Of valid pixels that a mask may plausibly label as nodata.
_MAX_VIIRS_RANK = MASK_CODINGS["viirs"].max_value_range[1]
_FULL_SCALES = (100, 255, 10_000)  # Common stored values for a probability of 1.


def validate_masks(series: SceneSeries, read_sample: SampleReader) -> tuple[SceneSeries, list[str]]:
    """Return `series` with mask presets and thresholds corrected from a pixel sample, and warnings.

    Raise InputError if masks of unknown coding cover most valid pixels and appear to be misinterpreted.
    """
    masks = [scene.mask for scene in series.scenes if scene.mask]
    if all(mask.threshold is None and mask.options.preset != "auto" for mask in masks):
        return series, []
    mask_scenes = [
        replace(scene, layers=(replace(scene.mask.layers[0], encoding=BandEncoding(), band_index=0),), mask=None)
        for scene in series.scenes
        if scene.mask
    ]
    values = read_sample(replace(series, scenes=tuple(mask_scenes), band_names=("mask",)))[:, 0]
    presets = np.array([mask.preset or "" for mask in masks])
    preset_overrides: dict[str | None, str | None] = {
        name: None for name, coding in MASK_CODINGS.items() if not _matches_coding(coding, values[presets == name])
    }
    if "fmask" in preset_overrides:
        fmask_dates = [date for date, scene in enumerate(series.scenes) if scene.mask and scene.mask.preset == "fmask"]
        fmask_images = read_sample(series.select_dates(fmask_dates).drop_masks())
        preset_overrides["fmask"] = _detect_fmask_variant(values[presets == "fmask"], fmask_images)
    reliability = values[presets == "modis"]
    if ((reliability > MASK_CODINGS["modis"].max_value_range[1]) & (reliability <= _MAX_VIIRS_RANK)).any():
        preset_overrides["modis"] = "viirs"  # Both products use the same layer name.
    threshold: float | None = None
    warnings: list[str] = []
    if indices := [index for index, mask in enumerate(masks) if mask.threshold is not None]:
        threshold, warnings = _rescale_threshold(masks[indices[0]], values[indices])

    def correct_mask(mask: CloudMask) -> CloudMask:
        if mask.options.preset == "auto":
            mask = replace(mask, preset=preset_overrides.get(mask.preset, mask.preset))
        if mask.threshold is None:
            return mask
        return replace(mask, threshold=threshold, preset=None if threshold is None else mask.preset)

    series = series.map_masks(correct_mask)
    if dates := [date for date, scene in enumerate(series.scenes) if scene.mask and not scene.mask.preset]:
        uncoded_values = values[[not scene.mask.preset for scene in series.scenes if scene.mask]]
        bands = series.group_bands()[0].band_indices
        warnings += _validate_uncoded_masks(series.select_dates(dates), uncoded_values, bands, read_sample)
    return series, warnings


def _matches_coding(coding: MaskCoding, values: np.ndarray) -> bool:
    """Return whether `values` fit `coding`. A binary mask that kept the name of its source layer does not."""
    values = values[(values >= 0) & (values != 255)]
    return not values.size or values.max() >= coding.max_value_range[0]


def _detect_fmask_variant(values: np.ndarray, images: np.ndarray) -> str | None:
    """Return the preset for a layer named Fmask that has no bit flags, or None if it is binary.

    Fmask uses 0 for land and 4 for cloud. Digital Earth Australia uses 0 for nodata and 2 for cloud.
    """
    min_value = np.nanmin(images, initial=np.inf)  # Excluded, since it may be undetected fill.
    classes = values[(images > min_value).any(axis=1)]
    counts = [np.count_nonzero(classes == value) for value in range(6)]
    if not any(counts[2:]):
        return None
    has_land_at_zero = counts[0] > _MAX_NODATA_FRACTION * len(classes)
    if counts[5] or (not has_land_at_zero and counts[2] > counts[4]):
        return "fmask-dea"
    return "fmask-classes"


def _rescale_threshold(mask: CloudMask, stored: np.ndarray) -> tuple[float | None, list[str]]:
    """Return the threshold in the units of the `stored` sample (0-1, 0-100, 0-255 or 0-10,000), and warnings.

    A default threshold becomes None if the mask is binary, regardless of its name.
    """
    requested = mask.threshold
    values = mask.layers[0].encoding.decode(stored)
    values = values[~np.isnan(values) & (values != 255)]  # 255 is often untagged fill.
    if requested is None or not values.size:
        return requested, []
    max_value = values.max()
    is_integer = (values % 1 == 0).all()
    if mask.options.threshold is None:
        if max_value <= 1 and is_integer:
            return None, []
        if max_value <= 2 and not is_integer:  # Resampling may overshoot 1.
            return requested, []
        return requested * next((full_scale for full_scale in _FULL_SCALES if max_value <= full_scale), max_value), []
    if requested < 1 < max_value <= 255 and (is_integer or max_value > 2):
        threshold = requested * (100 if max_value <= 100 else 255)
    elif max_value <= 1 < requested <= 100 and not is_integer:
        threshold = requested / 100
    else:
        if max_value >= requested or (stored >= requested).any():
            return requested, []
        return requested, [f"--mask-threshold {requested:g} selects no pixels: the mask maximum is {max_value:g}"]
    warning = f"--mask-threshold {requested:g} is rescaled to {threshold:g}: the mask maximum is {max_value:.3g}"
    return threshold, [warning]


def _validate_uncoded_masks(
    series: SceneSeries, values: np.ndarray, bands: list[int], read_sample: SampleReader
) -> list[str]:
    """Check masks of unknown coding, which default to "nonzero". Return warnings, or raise InputError."""
    mask = series.scenes[0].mask
    assert mask is not None
    classes = np.unique(values[~np.isnan(values) & (values != 0)])
    is_continuous = mask.threshold is None and (len(classes) > _MAX_DISCRETE_VALUES or (classes % 1 != 0).any())
    is_masked = values != 0 if mask.threshold is None else mask.layers[0].encoding.decode(values) >= mask.threshold
    warnings = ["the masks appear to be probabilities, and every value above 0 is masked; pass --mask-threshold"]
    if is_masked.mean() <= _MAX_MASKED_FRACTION:
        return warnings if is_continuous else []
    images = read_sample(series.drop_masks())[:, bands]
    is_valid = ~np.isnan(images).any(axis=1) & ~np.isnan(values)
    if is_valid.any():
        is_valid &= (images != np.nanmin(images)).any(axis=1)  # The minimum may be undetected fill.
    is_masked, is_clear = is_masked & is_valid, ~is_masked & is_valid
    fraction = int(is_masked.sum()) / max(int(is_valid.sum()), 1)
    if fraction <= _MAX_MASKED_FRACTION:
        return warnings if is_continuous else []
    is_simple = mask.threshold is not None or len(classes) <= _MAX_SIMPLE_CLASSES
    if is_simple and is_clear.any() and not _is_mask_inverted(images, is_masked, is_clear):
        return [f"the masks cover {fraction:.0%} of the stack; if they mark clear pixels, pass --mask-preset zero"]
    hint = "; --mask none ignores that band" if mask.source.path == series.scenes[0].path else ""
    raise InputError(
        f"{mask.source.path}: masks such as {mask.name} would cover {fraction:.0%} of the stack; "
        f"{_suggest_mask_option(values[is_valid], is_continuous, is_simple)}, "
        f"or --mask-preset nonzero if that is correct{hint}"
    )


def _suggest_mask_option(values: np.ndarray, is_continuous: bool, is_simple: bool) -> str:
    for preset, coding in MASK_CODINGS.items():
        codes = values[~np.isin(values, (*coding.fill_values, 255))]
        has_clear_values = np.isin(values, coding.clear_values).mean() > _MIN_CLEAR_FRACTION
        if has_clear_values and codes.max() <= coding.max_value_range[1] and not (is_continuous and (codes % 2).any()):
            return f"they appear to be {coding.title}: pass --mask-preset {preset}"
    if is_continuous:
        return "they appear to be cloud probabilities: pass --mask-threshold"
    if is_simple and (values == 0).any():
        return "they appear to mark clear pixels: pass --mask-preset zero"
    unique_values, counts = np.unique(values, return_counts=True)
    mode = unique_values[counts.argmax()]
    return f"only 0 is read as clear, and their most frequent value is {mode:g}: pass --mask-threshold"


def _is_mask_inverted(images: np.ndarray, is_masked: np.ndarray, is_clear: np.ndarray) -> bool:
    """Return whether the mask marks clear-sky pixels instead of clouds.

    `images` is (dates, bands, rows, columns). `is_masked` and `is_clear` are (dates, rows, columns), and exclude
    missing pixels. Reflectance is tested by brightness, since clouds are brighter than the surface. Other data is
    tested by correlation between dates, which the surface has and clouds lack.
    """
    if images.shape[1] >= _MIN_REFLECTANCE_BANDS:
        brightness = images.mean(axis=1, dtype=float)
        return bool(brightness[is_clear].mean() > brightness[is_masked].mean() + brightness[is_masked].std())
    step = -(-len(images) // _MAX_CORRELATION_DATES)
    images, is_masked, is_clear = images[::step], is_masked[::step], is_clear[::step]
    clear_correlation = _compute_mean_correlation(images, is_clear)
    return clear_correlation < _CORRELATION_MARGIN < _compute_mean_correlation(images, is_masked) - clear_correlation


def _compute_mean_correlation(images: np.ndarray, selection: np.ndarray) -> float:
    """Return the Pearson correlation between dates, averaged over bands and pairs of dates.

    Each pair uses the pixels in `selection` on both dates, and is weighted by their count.
    """
    weights = selection.reshape(len(selection), -1).astype(float)
    counts = weights @ weights.T
    pair_counts = np.triu(counts, 1)
    total = 0.0
    for band in images.transpose(1, 0, 2, 3):
        values = np.where(selection, band, 0).reshape(weights.shape).astype(float)
        sums = values @ weights.T  # sums[i, j]: the sum of date i over the pixels selected on dates i and j.
        variance = np.maximum(counts * (values**2 @ weights.T) - sums**2, 0)
        covariance = counts * (values @ values.T) - sums * sums.T
        std_product = np.sqrt(variance * variance.T)
        total += (pair_counts * np.clip(covariance / np.where(std_product > 0, std_product, np.inf), -1, 1)).sum()
    return total / (images.shape[1] * max(pair_counts.sum(), 1))
