"""Validation of a series against a pixel sample: untagged fill values, sparse bands and radiometric offsets."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.geo.layer import BandEncoding
from rpca_cli.geo.mask_validation import SampleReader, validate_masks
from rpca_cli.geo.series import SceneSeries

_MIN_GROUPED_COVERAGE = 0.9  # Relative to the most complete band. A sparser band gets its own model.
_MIN_RESTORED_COVERAGE = 0.1  # A sparser band has too few observations to restore, and is copied.

_NETCDF_FILL = 9.969209968386869e36  # The default fill value for unwritten data.
_LIKELY_FILLS = (-9999.0, -10000.0, -32768.0, -32767.0, -28672.0, float(np.finfo(np.float32).min), _NETCDF_FILL)
_FULL_SCENE_FILLS = (32767.0, 65535.0, -999.0, -3000.0)
_POSSIBLE_FILLS = (0.0, 255.0, *_FULL_SCENE_FILLS)
_MIN_FILL_FRACTION = 0.005
_MIN_IMPOSSIBLE_RATIO = 100  # A value this many times larger in magnitude than all others cannot be a measurement.

_MAX_NEGATIVE_FRACTION = 0.05  # Per band. Noise and deep shadow yield fewer strongly negative reflectances.
_MIN_VALID_FRACTION = 0.05  # Of the sample, for a date to be included in step detection.
_STEP_WINDOW = 3  # Dates on each side of a step, at least one of which is likely to be clear.
_MIN_STEP_RATIO = 4.0  # Minimum step, in multiples of the median change between dates.
_MIN_STEP_IQR = 2.0  # Minimum step, in interquartile ranges of the surface. Seasonal change rarely exceeds it.
_MIN_STEP_BAND_FRACTION = 1 / 3  # Of the bands that must pass both tests. Infrared bands vary too much.


@dataclass(frozen=True)
class _FillGuess:
    """A stored value that appears to be fill, although no metadata declares it."""

    value: float
    is_impossible: bool  # It fills an entire date, or exceeds all other values by `_MIN_IMPOSSIBLE_RATIO`.

    def applies_to(self, encoding: BandEncoding) -> bool:
        """Return whether the guess holds for `encoding`.

        A declared valid range always takes precedence. So does a declared nodata value, unless `is_impossible`.
        """
        low, high = encoding.valid_range
        is_declared_valid = low <= self.value <= high and math.isfinite(low if self.value < 0 else high)
        return not is_declared_valid and (encoding.nodata is None or self.is_impossible)

    def update_encoding(self, encoding: BandEncoding) -> BandEncoding:
        return encoding.add_fill_value(self.value) if self.applies_to(encoding) else encoding


def validate_series(series: SceneSeries, read_sample: SampleReader) -> tuple[SceneSeries, np.ndarray, list[str]]:
    """Correct the masks, fill values, band groups and offsets of `series` from a pixel sample.

    Return the corrected series, its (dates, bands, rows, columns) sample, and warnings.
    """
    series, warnings = validate_masks(series, read_sample)
    sample = read_sample(series)
    fill_guesses, fill_warnings = _detect_untagged_fill(series, sample)
    warnings += fill_warnings
    for guess in fill_guesses:
        series = series.map_encodings(guess.update_encoding)
    if fill_guesses:
        sample = read_sample(series)
    series, band_warnings = _isolate_sparse_bands(series, sample)
    warnings += band_warnings
    if np.isnan(series.group_bands()[0].select_images(sample)).any(axis=1).all():
        has_masks = any(scene.mask for scene in series.scenes)
        hint = "check --mask and --mask-preset" if has_masks else "check the files and --nodata"
        raise InputError(f"{series.input_path}: found no pixel with data in every band on any date; {hint}, or --bands")
    if _are_offsets_applied(series, sample):
        if len({scene.layers[0].encoding.zero_point for scene in series.scenes}) > 1:
            warnings.append("the values are too low to include the product's radiometric offset, so it is not removed")
        series = series.map_encodings(lambda encoding: replace(encoding, zero_point=0.0))
        sample = read_sample(series)
    return series, sample, warnings + _detect_radiometric_step(series, sample)


def _detect_untagged_fill(series: SceneSeries, sample: np.ndarray) -> tuple[list[_FillGuess], list[str]]:
    """Return the conventional fill values in `sample` to treat as missing, and warnings about them and possible ones.

    The candidates are the values that fill an entire date, and the first other one that is the minimum or maximum of
    the sample.
    """
    stored = sample.copy()
    scales = np.ones((*sample.shape[:2], 1, 1))
    encodings = {
        (date, layer.band_index): layer.encoding for date, scene in enumerate(series.scenes) for layer in scene.layers
    }
    for index, encoding in encodings.items():
        stored[index] = encoding.to_stored_units(sample[index])
        scales[index] = encoding.scale
    tolerances = 1e-3 * (scales != 1)
    guesses, warnings = [], []

    def accept_guess(guess: _FillGuess, matches: np.ndarray) -> bool:
        if not any(guess.applies_to(encoding) and matches[index].any() for index, encoding in encodings.items()):
            return False
        guesses.append(guess)
        warnings.append(
            f"{guess.value:.9g} appears to be untagged fill and is treated as missing; confirm with --nodata"
        )
        stored[matches] = np.nan
        return True

    for value in _find_full_scene_fills(stored, tolerances):
        accept_guess(_FillGuess(value, is_impossible=True), np.isclose(stored, value, rtol=1e-6, atol=tolerances))
    if series.scenes[0].layers[0].encoding.fill_value is not None:
        return guesses, warnings
    for value in (*_LIKELY_FILLS, *_POSSIBLE_FILLS):
        matches = np.isclose(stored, value, rtol=1e-6, atol=tolerances)
        if not matches.any() or (((stored < value) & ~matches).any() and ((stored > value) & ~matches).any()):
            continue
        is_impossible = not (np.abs(stored[~matches]) > abs(value) / _MIN_IMPOSSIBLE_RATIO).any()
        if value in _LIKELY_FILLS and accept_guess(_FillGuess(value, is_impossible), matches):
            break
        if matches.all(axis=1).mean() > _MIN_FILL_FRACTION:
            warnings.append(f"many pixels are exactly {value:g}; if that is untagged fill, pass --nodata {value:g}")
            break
    return guesses, warnings


def _find_full_scene_fills(stored: np.ndarray, tolerances: np.ndarray) -> list[float]:
    """Return the values of `_FULL_SCENE_FILLS` that fill every band and pixel of at least one date."""
    extrema = [np.fmin.reduce(stored, axis=(1, 2, 3)), np.fmax.reduce(stored, axis=(1, 2, 3))]
    atol = tolerances.max(axis=(1, 2, 3))
    return [value for value in _FULL_SCENE_FILLS if np.isclose(extrema, value, rtol=1e-6, atol=atol).all(axis=0).any()]


def _isolate_sparse_bands(series: SceneSeries, sample: np.ndarray) -> tuple[SceneSeries, list[str]]:
    """Return `series` with `isolated_bands` and `passthrough_bands` set from `sample`, and warnings.

    A model is fitted only to pixels that are valid in all of its bands, so a sparse band would exclude valid pixels of
    the other bands.
    """
    counts = np.count_nonzero(~np.isnan(sample), axis=(2, 3))
    isolated_bands, passthrough_bands = [], []
    for group in series.group_bands():
        totals = counts[group.mesh_index].sum(axis=0)
        for band, total in zip(group.band_indices, totals, strict=True):
            if total < _MIN_RESTORED_COVERAGE * totals.max():
                passthrough_bands.append(band)
            elif total < _MIN_GROUPED_COVERAGE * totals.max():
                isolated_bands.append(band)
    series = replace(series, isolated_bands=frozenset(isolated_bands), passthrough_bands=frozenset(passthrough_bands))
    names = ", ".join(series.band_names[band] for band in passthrough_bands)
    return series, [f"bands that are mostly empty are copied unchanged: {names}"] if passthrough_bands else []


def _are_offsets_applied(series: SceneSeries, sample: np.ndarray) -> bool:
    """Return whether the product's radiometric offset has already been removed from the stored values.

    Distributors harmonize or rescale products without renaming them. This is detected when more than
    `_MAX_NEGATIVE_FRACTION` of a band's stored values are below half of its zero point.
    """
    negative_counts, valid_counts = np.zeros((2, len(series.band_names)))
    for scene, image in zip(series.scenes, sample, strict=True):
        for layer in scene.layers:
            if zero_point := layer.encoding.zero_point:
                values = layer.encoding.to_stored_units(image[layer.band_index])
                negative_counts[layer.band_index] += np.count_nonzero(values < zero_point / 2)
                valid_counts[layer.band_index] += np.count_nonzero(~np.isnan(image[layer.band_index]))
    return bool((negative_counts > _MAX_NEGATIVE_FRACTION * valid_counts).any())


def _detect_radiometric_step(series: SceneSeries, sample: np.ndarray) -> list[str]:
    """Return a warning if all bands shift persistently in the same direction between two consecutive dates.

    Clouds also raise every band, but are transient. Seasonal change persists, but is gradual and differs by band.
    """
    values = series.group_bands()[0].select_images(sample.reshape(*sample.shape[:2], -1))
    is_valid = ~np.isnan(values).any(axis=1)
    dates = np.flatnonzero(is_valid.mean(axis=1) > _MIN_VALID_FRACTION)
    if len(dates) < 2 * _STEP_WINDOW - 1:
        return []
    minima = np.fmin.reduce(values, axis=0)
    # (dates, bands). The lower quartile is a clear-sky value on dates with up to 75% cloud cover.
    intensities = np.array([np.quantile((values[date] - minima)[:, is_valid[date]], 0.25, axis=1) for date in dates])
    median_change = np.median(np.abs(np.diff(intensities, axis=0)), axis=0)
    quartiles = np.array([np.quantile(values[date][:, is_valid[date]], [0.25, 0.75], axis=1) for date in dates])
    iqr = np.quantile(quartiles[:, 1] - quartiles[:, 0], 0.25, axis=0)  # The surface's IQR on a clear date.
    # A single band cannot be corroborated by others, so its threshold is doubled.
    min_step = np.maximum(_MIN_STEP_RATIO * median_change, _MIN_STEP_IQR * iqr) * (2 if values.shape[1] == 1 else 1)
    candidates = []
    for split in range(_STEP_WINDOW - 1, len(dates) - _STEP_WINDOW + 2):
        before, after = intensities[:split], intensities[split:]
        step = after[:_STEP_WINDOW].min(axis=0) - before[-_STEP_WINDOW:].min(axis=0)
        magnitude = np.abs(step)
        low, high = (before, after) if step[0] > 0 else (after, before)
        is_persistent = high.min(axis=0) - np.median(low, axis=0) > magnitude / 2
        is_significant = is_persistent & (magnitude > min_step)
        if (step * step[0] > 0).all() and is_significant.mean() >= _MIN_STEP_BAND_FRACTION:
            candidates.append((np.abs(after[0] - before[-1] - step).sum() / magnitude.sum(), split, np.median(step)))
    if not candidates:
        return []
    _, split, step_size = min(candidates)
    return [
        f"all bands shift persistently by about {step_size:+.3g} on {series.scenes[dates[split]].label}; "
        "if this is a processing change, such as the Sentinel-2 offset, values filled near that date are wrong: "
        "keep the original product names or XML, or set the scale and offset tags"
    ]
