"""Model-free cloud tests: the initial clear mask, and thick cloud detection by brightness.

Outlier detection assumes that enough of a pixel's dates and of a date's pixels are clear. That fails in a predominantly
cloudy stack, so thick cloud is first masked there by its brightness.
"""

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.clouds.parameters import CloudDetectionParameters
from rpca_cli.clouds.spectra import is_white_mixture
from rpca_cli.clouds.stack import TINY, ImageStack
from rpca_cli.clouds.time_series import compute_neighbor_distances, compute_rms
from rpca_cli.quantiles import compute_masked_quantile


def compute_local_ssim(stack: ImageStack, image_a: Array, image_b: Array, valid: Array) -> Array:
    """Return the local structural similarity, in [0, 1], of two (bands, pixels) images. It is 0 for uniform images.

    The formula is 2 cov / (2 cov + mean squared difference): the contrast and structure terms of SSIM (Wang, Bovik,
    Sheikh and Simoncelli, 2004), with a difference in mean counted as error.
    """
    products = (stack.apply_high_pass(image_a, valid) * stack.apply_high_pass(image_b, valid)).mean(axis=0)
    squared_differences = ((image_a - image_b) ** 2).mean(axis=0)
    twice_covariance, error = stack.compute_local_mean(np.stack([2 * products, squared_differences]), valid)
    twice_covariance = np.maximum(twice_covariance, 0)
    return valid * twice_covariance / (twice_covariance + error + TINY)


def estimate_initial_clear(stack: ImageStack, parameters: CloudDetectionParameters) -> Array:
    """Return an initial (dates, pixels) clear mask.

    Let s be the maximum similarity of an observation to the dates up to two steps away. The observation is clear if

        s ≥ ½ max(upper quartile of s over the pixel's dates, upper quartile of s over the date's pixels).
    """
    values, valid = stack.values, stack.valid
    max_ssim = np.zeros(valid.shape, np.float32)
    dates = np.flatnonzero(valid.any(axis=1))
    for index, date in enumerate(dates):
        for other_date in dates[index + 1 : index + 3]:
            score = compute_local_ssim(stack, values[date], values[other_date], valid[date] & valid[other_date])
            max_ssim[[date, other_date]] = np.maximum(max_ssim[[date, other_date]], score)
    max_ssim = stack.compute_local_mean(max_ssim, valid)
    pixel_quantile = compute_masked_quantile(max_ssim, 1 - parameters.inlier_fraction, valid, default=np.inf)
    date_quantile = _compute_date_quantiles(max_ssim, valid, 1 - parameters.inlier_fraction)
    clear = valid & (max_ssim >= np.maximum(pixel_quantile, date_quantile) / 2)
    return clear if clear.any() else valid


def find_cloud_spikes(stack: ImageStack, parameters: CloudDetectionParameters) -> Array:
    """Return the (dates, pixels) mask of temporal intensity spikes that exceed those in the rest of the date.

    With the mean intensity x over the bands, increase[t] = x[t] − max(min(x[t − 2], x[t − 1]), min(x[t + 1], x[t +
    2])).
    """
    intensity = np.where(stack.valid, stack.values.mean(axis=1), np.nan)
    padded = np.pad(intensity, ((2, 2), (0, 0)), constant_values=np.nan)
    min_before = np.fmin(padded[:-4], padded[1:-3])
    min_after = np.fmin(padded[3:-1], padded[4:])
    increase = np.nan_to_num(intensity - np.fmax(min_before, min_after))
    date_increase = np.maximum(_compute_date_quantiles(increase, stack.valid, parameters.inlier_fraction), 0)
    return increase > date_increase + parameters.outlier_threshold


def estimate_thick_threshold(stack: ImageStack, parameters: CloudDetectionParameters) -> float | None:
    """Return the `detect_thick_cloud` threshold for a `stack` in input units, or None if thick cloud is rare.

    Thick cloud is common if `inlier_fraction` of the observations exceed their baseline by the brightness of the
    scene's bright surfaces.
    """
    baseline = _compute_dark_baseline(stack, parameters)
    brightest_band = np.abs(baseline).max(axis=0)[stack.valid.any(axis=0)]
    bright_surface = float(np.quantile(brightest_band, 1 - parameters.dark_quantile))
    if detect_thick_cloud(stack, bright_surface, parameters).sum() < parameters.inlier_fraction * stack.valid.sum():
        return None
    increases = (stack.values - baseline).min(axis=1)[stack.valid]
    high_increase = float(np.quantile(increases, 1 - parameters.dark_quantile))
    return max(bright_surface / 2, parameters.inlier_fraction * high_increase)


def detect_thick_cloud(stack: ImageStack, threshold: float | None, parameters: CloudDetectionParameters) -> Array:
    """Return the (dates, pixels) mask of white, transient observations far above the pixel's dark baseline.

    Every band must exceed the baseline by `threshold`, in input units. A `threshold` of None disables the test.
    """
    if threshold is None:
        return np.zeros_like(stack.valid)
    baseline = _compute_dark_baseline(stack, parameters)
    _, distances = compute_neighbor_distances(stack.values, stack.valid)
    result = stack.valid.copy()
    for thick_mask, image, distance in zip(result, stack.values, distances, strict=True):
        excess = image - baseline
        thick_mask &= (excess * stack.units).min(axis=0) > threshold
        thick_mask &= is_white_mixture(baseline * stack.units, excess * stack.units, parameters.spectral_tolerance)
        transient = distance > parameters.repeat_tolerance / 2 * compute_rms(excess)
        thick_mask &= stack.compute_local_mean(transient, thick_mask) > parameters.inlier_fraction
    return result


def _compute_dark_baseline(stack: ImageStack, parameters: CloudDetectionParameters) -> Array:
    """Return the (bands, pixels) values of each pixel on the date at the `dark_quantile` of its brightness."""
    brightness = stack.values.sum(axis=1)
    dark_quantile = compute_masked_quantile(brightness, parameters.dark_quantile, stack.valid, default=np.inf)
    dates = ((brightness == dark_quantile) & stack.valid).argmax(axis=0)
    return np.take_along_axis(stack.values, dates[None, None], axis=0)[0]


def _compute_date_quantiles(values: Array, valid: Array, quantile: float) -> Array:
    """Return the (dates, 1) `quantile` over the `valid` pixels of each date, or infinity if it has none."""
    result = np.full((len(values), 1), np.inf)
    for date in np.flatnonzero(valid.any(axis=1)):
        result[date] = np.quantile(values[date][valid[date]], quantile)
    return result
