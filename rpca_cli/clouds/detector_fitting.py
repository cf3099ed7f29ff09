"""Fit the cloud detector to a sample, by alternately estimating the surface model and the clear mask.

The first rounds regress each date on the others, which finds the overcast dates. The later rounds label each pixel.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.clouds.detector import CloudDetector, CloudLabels, TemporalOutliers, estimate_pixel_scale
from rpca_cli.clouds.factor_model import FactorModel, find_adjacent_dates, fit_em, fit_pca, select_modeled_dates
from rpca_cli.clouds.initial_mask import compute_local_ssim, detect_thick_cloud, find_cloud_spikes
from rpca_cli.clouds.parameters import CloudDetectionParameters
from rpca_cli.clouds.spectra import is_attenuated
from rpca_cli.clouds.stack import MIN_SPECTRAL_BANDS, TINY, ImageStack
from rpca_cli.clouds.time_series import compute_rms


def fit_cloud_detector(
    stack: ImageStack,
    initial_clear: Array,
    days: Array,
    is_cloud_masked: bool | None,
    thick_threshold: float | None,
    parameters: CloudDetectionParameters,
) -> tuple[CloudDetector, CloudLabels]:
    """Fit a detector to the sample `stack`, and return it with its labels for that sample.

    `initial_clear` is an initial (dates, pixels) clear mask. If `is_cloud_masked` is None, it is inferred.
    """
    thick_mask = detect_thick_cloud(stack, thick_threshold, parameters)
    stack = stack.mask_out(thick_mask)
    values = stack.values
    clear = initial_clear & ~find_cloud_spikes(stack, parameters)
    if not clear.any():
        clear = initial_clear
    clear = clear & select_modeled_dates(clear, parameters.surface)[:, None]
    surface = fit_pca(values, clear, days, parameters.surface)

    for _ in range(parameters.round_count):
        surface = fit_em(surface, values, clear, days, parameters.surface)
        clear = _find_inliers(stack, surface, clear, days, parameters)
    overcast = ~select_modeled_dates(clear, parameters.surface)

    for remaining_rounds in reversed(range(parameters.round_count)):
        surface = fit_em(surface, values, clear, days, parameters.surface)
        scores = surface.compute_scores(values, clear, parameters.fold_count)
        detector = CloudDetector(
            surface=surface,
            median_errors=_estimate_errors(compute_rms(surface.compute_residual(values, scores)), clear, parameters),
            band_ranges=_compute_band_ranges(values, clear, parameters),
            overcast=overcast,
            cloudy=overcast,
            land_change=np.zeros_like(overcast),
            is_cloud_masked=bool(is_cloud_masked),
            thick_threshold=thick_threshold,
            parameters=parameters,
        )
        outliers = detector.find_outliers(stack)
        if is_cloud_masked is None:
            is_cloud_masked = thick_threshold is None and _is_cloud_masked(detector, stack, outliers, clear)
        if is_cloud_masked:
            detector = replace(detector, is_cloud_masked=True)
        else:
            detector = detector.fit_date_priors(stack, outliers, thick_mask)
        if remaining_rounds:  # The next round would fit the surface to any cloud misclassified as land cover change.
            detector = replace(detector, land_change=np.zeros_like(overcast))
        labels = detector.classify_outliers(stack, outliers, thick_mask)
        clear = (clear | (stack.valid & ~labels.suspect)) & ~overcast[:, None]
    return detector, labels


def _is_cloud_masked(detector: CloudDetector, stack: ImageStack, outliers: TemporalOutliers, clear: Array) -> bool:
    """Return whether obvious clouds cover a small area relative to the gaps, or an index has no clouds at all."""
    parameters, valid = detector.parameters, stack.valid
    labels = replace(detector, is_cloud_masked=True).classify_outliers(stack, outliers, np.zeros_like(valid))
    upper_bound = _compute_band_quantiles(stack.values, clear, parameters.bright_quantile) + detector.band_ranges
    obvious_cloud = labels.cloud | (valid & ((stack.values > upper_bound).all(axis=1) | detector.overcast[:, None]))

    if len(stack.units) < MIN_SPECTRAL_BANDS and _is_cloud_free(detector, stack, outliers, labels.cloud):
        return True

    # Empty dates do not count as gaps, because they may lie outside the swath.
    gap_fraction = float(np.mean(~valid[valid.any(axis=1)][:, valid.any(axis=0)]))
    if stack.units[0, 0] > 0:  # Bright clouds are usually obvious, so a stack with almost none needs no gaps.
        gap_fraction = max(gap_fraction, parameters.cloudy_fraction)
    return bool(obvious_cloud.sum() / valid.sum() < parameters.max_omission_ratio * gap_fraction)


def _is_cloud_free(detector: CloudDetector, stack: ImageStack, outliers: TemporalOutliers, obvious: Array) -> bool:
    """Return whether an index has no overcast date, almost no `obvious` cloud, and almost no recurring outliers.

    Clouds recur at new locations, whereas the outliers of a flood lie within the area that one or two dates show.
    """
    if detector.overcast.any():
        return False
    parameters, thick_mask = detector.parameters, np.zeros_like(stack.valid)
    changes = detector.fit_date_priors(stack, outliers, thick_mask).classify_outliers(stack, outliers, thick_mask).cloud
    event_dates = np.argsort(changes.sum(axis=1))[-parameters.cover.max_event_dates :]
    cloud = obvious | (changes & ~changes[event_dates].any(axis=0))
    return bool(cloud.sum() < parameters.max_omission_ratio * parameters.cloudy_fraction * stack.valid.sum())


def _find_inliers(
    stack: ImageStack, surface: FactorModel, clear: Array, days: Array, parameters: CloudDetectionParameters
) -> Array:
    """Return a new (dates, pixels) clear mask from a robust regression of every date, to correct errors in `clear`."""
    scores = surface.compute_scores(stack.values, clear, parameters.fold_count)
    magnitudes = compute_rms(surface.compute_residual(stack.values, scores))
    modeled = select_modeled_dates(clear, parameters.surface)
    relative_error = magnitudes / _estimate_errors(magnitudes, clear, parameters)
    pixel_scale = estimate_pixel_scale(relative_error, stack.valid & modeled[:, None], parameters)
    designs = np.pad(scores, ((0, 0), (0, 1), (0, 0)), constant_values=1)  # The row of ones is the intercept.
    coefficients = surface.coefficients

    dates = np.flatnonzero(select_modeled_dates(stack.valid, parameters.surface))
    fits = []
    for date in dates.tolist():
        priors = coefficients[find_adjacent_dates(np.flatnonzero(modeled), date)]
        fits.append(_regress_date(stack, date, designs[date % parameters.fold_count], priors, pixel_scale, parameters))
    inliers, band_means, visibility = map(np.array, zip(*fits, strict=True))

    band_means /= _compute_band_ranges(stack.values, clear, parameters).T
    result = np.zeros_like(clear)
    result[dates] = inliers & ~_find_overcast_dates(visibility, band_means, days[dates], parameters)[:, None]
    return result


class _DateRegression(NamedTuple):
    """The robust regression of one date on the others."""

    inliers: Array  # (pixels,) mask.
    band_means: Array  # (bands,): the mean of the fitted image.
    visibility: float  # Ratio of the high-frequency detail explained to the low-frequency error, which cloud causes.


def _regress_date(
    stack: ImageStack, date: int, design: Array, priors: Array, pixel_scale: Array, parameters: CloudDetectionParameters
) -> _DateRegression:
    """Regress `date` on the other dates by least trimmed squares (Rousseeuw and Van Driessen, 2006).

    `design` (rank + 1, pixels) holds the scores computed without this date, and a row of ones. `priors` (1 or 2, bands,
    rank + 1) holds the coefficients of the adjacent clear dates, and `pixel_scale` each pixel's relative error.

    Two initial subsets are refined. Uniform cloud is easy to fit, so they are ranked not by their error but by the
    local variance explained, discounted by the distance of the fit from the range of the adjacent dates' images.
    """
    values, valid = stack.values[date], stack.valid[date]
    noise = parameters.surface.noise_floor
    adjacent_images = priors @ design
    detail = stack.apply_high_pass(values, valid)
    local_variance = stack.compute_local_mean(compute_rms(detail) ** 2, valid) + noise**2
    sunlit = _exclude_shadow(stack, date, adjacent_images.min(axis=0), parameters)

    def run_c_steps(cost: Array) -> tuple[float, Array, Array]:
        """Start from the pixels with the lowest `cost`. Return the score, the inlier mask and the fitted image."""
        inliers = sunlit & (cost <= np.quantile(cost[sunlit], parameters.inlier_fraction))
        for _ in range(parameters.concentration_steps):
            image = _solve_ridge(design, values, inliers, priors.mean(axis=0), parameters.surface.ridge_weight) @ design
            error = compute_rms(values - image)
            local_error = stack.compute_local_mean(error / pixel_scale, valid)
            inlier_error = max(np.quantile(local_error[sunlit], parameters.inlier_fraction), noise)
            inliers = sunlit & (local_error <= parameters.suspect_threshold * inlier_error)
        explained = np.log(local_variance / (stack.compute_local_mean(error**2, valid) + noise**2)).clip(0, 1)
        overshoot = compute_rms(image - np.clip(image, adjacent_images.min(axis=0), adjacent_images.max(axis=0))).mean()
        return float(explained[inliers].sum() / (1 + overshoot / parameters.outlier_threshold)), inliers, image

    expected = adjacent_images.mean(axis=0)
    ssim_candidate = run_c_steps(-compute_local_ssim(stack, values, expected, valid))
    darkest_candidate = run_c_steps(stack.compute_local_mean((values - expected).mean(axis=0), valid))
    _, inliers, image = max(ssim_candidate, darkest_candidate, key=lambda candidate: candidate[0])

    smooth_error = compute_rms(stack.compute_local_mean(values - image, valid))[valid]
    products = (detail * stack.apply_high_pass(image, valid)).mean(axis=0)
    detail_covariance = np.median(stack.compute_local_mean(products, valid)[inliers])
    visibility = np.sqrt(max(detail_covariance, 0)) / (np.quantile(smooth_error, parameters.inlier_fraction) + noise)
    return _DateRegression(inliers, image.mean(axis=1), float(visibility))


def _exclude_shadow(stack: ImageStack, date: int, darkest: Array, parameters: CloudDetectionParameters) -> Array:
    """Return the valid pixels of `date` that are no shadow on the (bands, pixels) `darkest`, or all if few are.

    A shadow retains the pattern of the surface, so the regression would prefer a large one to the sunlit pixels.
    """
    valid, units = stack.valid[date], stack.units
    if len(units) < MIN_SPECTRAL_BANDS or units[0, 0] < 0:
        return valid
    change = (stack.values[date] - darkest) * units
    sunlit = valid & ~is_attenuated(darkest * units, change, parameters.surface.noise_floor * units, parameters)
    return sunlit if sunlit.sum() > parameters.inlier_fraction * valid.sum() else valid


def _solve_ridge(design: Array, values: Array, inliers: Array, prior: Array, ridge_weight: float) -> Array:
    """Return (bands, rank + 1) coefficients fitted to `inliers`, with all but the intercept shrunk toward `prior`."""
    rows = design * inliers
    ridge = np.append(np.full(len(design) - 1, 1 + ridge_weight * np.count_nonzero(inliers)), 0)
    moments = rows @ design.T + np.diag(ridge)
    return np.linalg.solve(moments, rows @ values.T + (prior * ridge).T).T.astype(np.float32)


def _find_overcast_dates(
    visibility: Array, band_means: Array, days: Array, parameters: CloudDetectionParameters
) -> Array:
    """Return the (dates,) mask of overcast dates. `band_means` is (dates, bands), in band ranges.

    Cloud both occludes the spatial pattern and shifts the mean, whereas seasons and snow only shift the mean. In order
    of decreasing `visibility`, each date is compared with the nearest accepted dates. It is overcast if

        (shift toward cloud) × (fraction of visibility lost) > overcast_threshold × √(steps to the nearest accepted).

    The square root allows the mean to drift like a random walk.
    """
    accepted = visibility >= np.quantile(visibility, 1 - parameters.inlier_fraction)
    median = np.median(band_means[accepted], axis=0)
    spacing = float(np.median(np.diff(days))) if len(days) > 1 else 0
    for date in np.argsort(-visibility)[accepted.sum() :]:
        accepted_dates = np.flatnonzero(accepted)
        neighbors = find_adjacent_dates(accepted_dates, date)
        expected = np.array([np.interp(days[date], days[neighbors], band) for band in band_means[neighbors].T])
        if len(neighbors) == 1:  # At either end of the series, allow for a continuing trend.
            second_neighbor = band_means[find_adjacent_dates(accepted_dates, neighbors[0])[0]]
            expected = np.maximum(expected, 2 * expected - second_neighbor)
        shift = np.median(band_means[date] - expected)
        if len(expected) >= MIN_SPECTRAL_BANDS:  # Thin haze also increases some bands, and shadow can cover the scene.
            darkening = np.quantile(np.minimum(expected, median) - band_means[date], parameters.inlier_fraction)
            shift = max(shift / 2, darkening)
        step_count = np.abs(days[neighbors] - days[date]).min() / (spacing or np.inf)
        visibility_loss = 1 - visibility[date] / (visibility[neighbors].mean() + TINY)
        accepted[date] = max(shift, 0) * visibility_loss <= parameters.overcast_threshold * np.sqrt(max(step_count, 1))
    return ~accepted


def _estimate_errors(magnitudes: Array, clear: Array, parameters: CloudDetectionParameters) -> Array:
    """Return the (dates, 1) medians of the residual `magnitudes` on clear pixels, each at least the stack's median."""
    modeled = select_modeled_dates(clear, parameters.surface)
    date_errors = np.array([np.median(magnitudes[date][clear[date]]) for date in np.flatnonzero(modeled)])
    stack_error = max(float(np.median(date_errors)), parameters.surface.noise_floor)
    errors = np.full((len(magnitudes), 1), stack_error, np.float32)
    errors[modeled, 0] = np.clip(date_errors, stack_error, parameters.max_error_ratio * stack_error)
    return errors


def _compute_band_ranges(values: Array, clear: Array, parameters: CloudDetectionParameters) -> Array:
    """Return the (bands, 1) range of the clear values excluding the tails, at least `outlier_threshold`."""
    low = _compute_band_quantiles(values, clear, parameters.tail_fraction)
    high = _compute_band_quantiles(values, clear, 1 - parameters.tail_fraction)
    return np.maximum(high - low, parameters.outlier_threshold)


def _compute_band_quantiles(values: Array, clear: Array, quantile: float) -> Array:
    """Return the (bands, 1) `quantile` of the clear values of all dates."""
    return np.array([[np.quantile(band[clear], quantile)] for band in values.transpose(1, 0, 2)], np.float32)
