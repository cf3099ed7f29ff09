"""Detection of dark frames and brightness steps, which the spline baseline cannot represent."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import grey_opening, median_filter, percentile_filter

from rpca_cli.arrays import Array
from rpca_cli.calcium.baseline import PixelTraces
from rpca_cli.calcium.parameters import CalciumParameters

_FENCE_PERCENTILE = 20
_SLOPE_WINDOW = 7  # bins: the median filter that estimates the bleaching slope and rejects a step


@dataclass(frozen=True)
class IlluminationArtifacts:
    """Time bins with illumination artifacts, as (bins,) bool masks."""

    dark_bins: Array  # brief drops in brightness, as from a closed shutter
    step_bins: Array  # persistent jumps in brightness, as from a change in laser power


def detect_illumination_artifacts(
    sample: PixelTraces, knot_spacing: int, parameters: CalciumParameters
) -> IlluminationArtifacts:
    """Detect dark bins and steps in the mean brightness of `sample`. `knot_spacing` is the spline's, in bins.

    Activity is positive and transient, so both detectors use the lower envelope of the brightness.
    """
    observed = sample.valid.any(axis=0)
    intensities = sample.compute_valid_mean(sample.values)
    deviations = (sample.values - intensities[:, None]) * sample.valid
    brightness = intensities.mean() + deviations.sum(axis=0)[observed] / sample.valid.sum(axis=0)[observed]
    noise = float(np.median(sample.noise))

    dark_bins, step_bins = np.zeros((2, len(observed)), bool)
    for window in (2 * knot_spacing + 1, len(brightness)):
        dark_bins[observed] |= _detect_dark_bins(brightness, window, noise, parameters.dark_fence_factor)
    brightness = brightness[~dark_bins[observed]]
    step_bins[observed & ~dark_bins] = _detect_steps(brightness, knot_spacing, noise, parameters.min_step_fraction)
    return IlluminationArtifacts(dark_bins, step_bins)


def _detect_dark_bins(brightness: Array, window: int, noise: float, fence_factor: float) -> Array:
    """Return the bins below a running Tukey-style fence, computed from lower quantiles for robustness to activity."""
    median = median_filter(brightness, window, mode="reflect")
    quintile = percentile_filter(brightness, _FENCE_PERCENTILE, window, mode="reflect")
    spread = np.maximum(median - quintile, noise / 2)
    return brightness < quintile - fence_factor * spread


def _detect_steps(brightness: Array, knot_spacing: int, noise: float, min_fraction: float) -> Array:
    """Return the bins where the lower envelope jumps both with and without a median filter, which removes dips."""
    smoothed = median_filter(brightness, knot_spacing | 1, mode="nearest")
    is_step = _detect_envelope_jumps(brightness, knot_spacing, noise, min_fraction)
    is_step &= _detect_envelope_jumps(smoothed, knot_spacing, noise, min_fraction)
    is_step[:_SLOPE_WINDOW] = False  # A step at the start is indistinguishable from fast bleaching.
    return is_step


def _detect_envelope_jumps(brightness: Array, knot_spacing: int, noise: float, min_fraction: float) -> Array:
    """Return the bins where the lower envelope jumps by more than `noise` and `min_fraction` of its value.

    The envelope is a morphological opening, which removes bursts of up to two knot intervals.
    """
    window = 2 * knot_spacing + 1
    padded = np.pad(brightness, (window, 0), mode="edge")  # Otherwise the opening removes the initial bleaching.
    envelope = grey_opening(padded, window)[window:]
    padded_envelope = np.pad(envelope, 1, mode="edge")
    differences = padded_envelope[2:] - padded_envelope[:-2]  # Central, since a step inside a bin affects both sides.
    detrended_differences = np.abs(differences - median_filter(differences, _SLOPE_WINDOW, mode="reflect"))
    return detrended_differences > np.maximum(min_fraction * np.abs(envelope), noise)
