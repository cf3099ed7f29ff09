"""Cloud and shadow detection: find temporal outliers, then classify them by spectrum and shape.

There are three kinds of evidence: an outlier is transient in time, has a cloud spectrum, or has a cloud shape. The
lower the prior probability of cloud, the more evidence is required.

| Prior | Evidence that seeds a cloud |
|---|---|
| The stack is cloud-masked | time, spectrum and shape |
| The stack is not cloud-masked | time, and spectrum or shape |
| The date has many outliers | time, and a white mixture or a change of every band in one direction |
| Those outliers are land cover change | as for a date with few; in an index, also a value out of the pixel's range |

The outliers of a date are land cover change if almost none has a cloud or shadow spectrum or, in a spectral index, if
the edges of the surface remain visible through them.

Seeds then grow into adjacent weaker outliers, as in hysteresis thresholding. Under every prior, a region whose values
contradict cloud and shadow is land cover change, and it neither seeds nor joins a cloud.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.clouds.detector_features import CloudFeatures
from rpca_cli.clouds.factor_model import FactorModel
from rpca_cli.clouds.initial_mask import detect_thick_cloud
from rpca_cli.clouds.parameters import CloudDetectionParameters
from rpca_cli.clouds.stack import ImageStack
from rpca_cli.clouds.time_series import compute_neighbor_distances, compute_overshoot, compute_rms
from rpca_cli.quantiles import compute_masked_quantile

_MAX_PIXEL_SCALE = 1e3  # Keeps the error scale of a pixel without usable dates finite.


class TemporalOutliers(NamedTuple):
    """Per-observation outlier statistics.

    Arrays are (dates, pixels) unless stated, and magnitudes are in median errors of that date and pixel.
    """

    residual: Array  # (dates, bands, pixels): the measurement minus the surface predicted from other dates.
    error: Array  # min(|residual|, 2 × its overshoot), which discounts model errors common to adjacent dates.
    spike: Array  # min(error, 2 × the measurement's overshoot), which is zero for a step or a trend.
    transient: Array  # True where nearby dates do not repeat the residual.


class CloudLabels(NamedTuple):
    """The (dates, pixels) masks that detection produces."""

    cloud: Array  # Observations to replace.
    suspect: Array  # Clouds, and outliers that are retained but not used to predict other dates.

    def add_suspects(self, mask: Array, valid: Array) -> CloudLabels:
        """Return labels with `mask` added to `suspect`, except at pixels that would have no clear date left."""
        suspect = self.suspect | mask
        has_clear_date = (valid & ~suspect).any(axis=0)
        return CloudLabels(self.cloud, np.where(has_clear_date, suspect, self.suspect))


class _ResidualStatistics(NamedTuple):
    """The (dates, pixels) statistics of the residual in one pass."""

    magnitude: Array  # RMS over the bands, in band units.
    scale: Array  # Median error of that date and pixel, in band units.
    cloud_free: Array  # Clear observations and negative residuals. Only these bound an overshoot.
    error: Array  # See `TemporalOutliers.error`.


@dataclass(frozen=True)
class CloudDetector:
    """A fitted cloud detector, which labels any block of the scene independently."""

    surface: FactorModel
    median_errors: Array  # (dates, 1): the median prediction error of clear pixels, in band units.
    band_ranges: Array  # (bands, 1): the range of the clear values over all dates, in band units.
    overcast: Array  # (dates,) mask: too few clear pixels to fit the date's coefficients.
    cloudy: Array  # (dates,) mask: the date has many outliers.
    land_change: Array  # (dates,) mask: cloudy dates whose outliers are land cover change.
    is_cloud_masked: bool
    thick_threshold: float | None  # See `detect_thick_cloud`.
    parameters: CloudDetectionParameters

    def detect_clouds(self, stack: ImageStack) -> CloudLabels:
        """Label the clouds, shadows and suspect outliers of `stack`."""
        thick_mask = detect_thick_cloud(stack, self.thick_threshold, self.parameters)
        stack = stack.mask_out(thick_mask)
        return self.classify_outliers(stack, self.find_outliers(stack), thick_mask)

    def find_outliers(self, stack: ImageStack) -> TemporalOutliers:
        """Start from each date's mean, then alternate between rejecting outliers and predicting without them.

        A change is persistent if two nearby dates repeat it, because cloud can cover a pixel on consecutive dates.
        A cloud-masked stack needs only one repetition and one pass.
        """
        values, surface, parameters = stack.values, self.surface, self.parameters
        usable = stack.valid & ~self.overcast[:, None]
        residual = values - surface.mean
        distance = compute_neighbor_distances(residual, usable)[0 if self.is_cloud_masked else 1]

        # The first residual is computed without scores, so its error includes the variance of the surface.
        surface_variance = (surface.basis**2).sum(axis=2).mean(axis=1, keepdims=True)
        initial_errors = np.sqrt(self.median_errors**2 + surface_variance / 2)
        clear = np.zeros_like(usable)
        statistics = self._compute_statistics(residual, initial_errors, usable, clear)
        for _ in range(1 if self.is_cloud_masked else parameters.pass_count):
            for date in range(len(values)):
                local_error = self._smooth_error(stack, date, statistics.error[date])
                clear[date] = usable[date] & (local_error < parameters.suspect_threshold)
            del statistics  # Free these arrays before they are reallocated, to limit peak memory.
            surface.compute_residual(values, surface.compute_scores(values, clear, parameters.fold_count), out=residual)
            statistics = self._compute_statistics(residual, self.median_errors, usable, clear)

        spike = compute_overshoot(values, statistics.cloud_free)
        transient = ~usable
        for date in range(len(values)):
            spike[date] = np.minimum(statistics.error[date], 2 * spike[date] / statistics.scale[date])
            transient[date] |= distance[date] > parameters.repeat_tolerance * statistics.magnitude[date]
        return TemporalOutliers(residual, statistics.error, spike, transient)

    def classify_outliers(self, stack: ImageStack, outliers: TemporalOutliers, thick_mask: Array) -> CloudLabels:
        """Label the `outliers` of `stack`, in which the (dates, pixels) `thick_mask` is already masked out."""
        parameters = self.parameters
        threshold = parameters.outlier_threshold if self.is_cloud_masked else parameters.suspect_threshold
        cloud = thick_mask.copy()
        suspect = np.zeros_like(stack.valid)
        for date, valid in enumerate(stack.valid):
            if self.overcast[date] and not self.is_cloud_masked:
                cloud[date] |= self._segment_overcast_date(stack, outliers, date)
                continue
            strength = valid * self._smooth_error(stack, date, outliers.spike[date] * outliers.transient[date])
            if not self.overcast[date]:
                suspect[date] = strength > parameters.suspect_threshold
            if (strength > threshold).any() or thick_mask[date].any():
                cloud[date] |= self._segment_clouds(stack, outliers, date, thick_mask[date])
        _retain_clearest_date(stack.values, stack.valid | thick_mask, cloud)
        return CloudLabels(cloud, cloud).add_suspects(suspect, stack.valid)

    def fit_date_priors(self, stack: ImageStack, outliers: TemporalOutliers, thick_mask: Array) -> CloudDetector:
        """Return a copy with `cloudy` and `land_change` estimated from thick cloud and soft-edged or large outliers."""
        parameters = self.parameters
        cloudy = np.zeros_like(self.cloudy)
        land_change = np.zeros_like(self.land_change)
        for date, valid in enumerate(stack.valid):
            features = CloudFeatures(stack, date, outliers.residual, self.band_ranges, parameters)
            candidates = features.has_soft_edge | (features.relative_change > parameters.strong_change / 2)
            strength = self._smooth_error(stack, date, outliers.spike[date] * (outliers.transient[date] & candidates))
            outlier_mask = valid & (strength > parameters.outlier_threshold)
            valid_count = np.count_nonzero(valid | thick_mask[date])
            cloudy[date] = np.count_nonzero(outlier_mask | thick_mask[date]) > parameters.cloudy_fraction * valid_count
            if cloudy[date] and features.has_spectrum:
                cloudlike = ((features.is_white | features.is_darkened) & outlier_mask) | thick_mask[date]
                land_change[date] = cloudlike.sum() < parameters.min_cloudlike_fraction * outlier_mask.sum()
            elif cloudy[date]:
                dilated_mask = stack.compute_local_max(outlier_mask.view(np.uint8)).view(bool)
                land_change[date] = abs(features.compute_edge_gain(dilated_mask) - 1) < parameters.edge_gain_tolerance
        return replace(self, cloudy=cloudy, land_change=land_change)

    def _compute_statistics(self, residual: Array, errors: Array, usable: Array, clear: Array) -> _ResidualStatistics:
        """Normalize `residual` by the (dates, 1) expected `errors` and by each pixel's error scale."""
        magnitude = compute_rms(residual)
        scale = magnitude / errors
        np.multiply(errors, estimate_pixel_scale(scale, usable, self.parameters), out=scale)
        is_negative = np.array([image.sum(axis=0) < 0 for image in residual])
        cloud_free = clear | (usable & is_negative)
        error = compute_overshoot(residual, cloud_free)
        for date in range(len(error)):
            error[date] = np.minimum(magnitude[date], 2 * error[date]) / scale[date]
        return _ResidualStatistics(magnitude, scale, cloud_free, error)

    def _smooth_error(self, stack: ImageStack, date: int, error: Array) -> Array:
        """Return the local mean of the (pixels,) `error`, capped so that outliers must fill half of the window."""
        return stack.compute_local_mean(np.minimum(error, 2 * self.parameters.outlier_threshold), stack.valid[date])

    def _segment_overcast_date(self, stack: ImageStack, outliers: TemporalOutliers, date: int) -> Array:
        """Return the (pixels,) cloud mask of an overcast `date`: all outliers, except in an index's clear regions."""
        local_error = self._smooth_error(stack, date, outliers.error[date])
        cloud = stack.valid[date] & (local_error > self.parameters.replace_threshold)
        features = CloudFeatures(stack, date, outliers.residual, self.band_ranges, self.parameters)
        if features.has_spectrum:
            return cloud
        return cloud & (features.is_out_of_range | ~features.find_clear_regions(~self.overcast))

    def _segment_clouds(self, stack: ImageStack, outliers: TemporalOutliers, date: int, thick_mask: Array) -> Array:
        """Return the (pixels,) cloud mask of `date`, by hysteresis thresholding of its outliers."""
        parameters, valid = self.parameters, stack.valid[date]
        features = CloudFeatures(stack, date, outliers.residual, self.band_ranges, parameters)
        may_be_cloud = ~features.is_cover_change
        strength = outliers.spike[date] * (outliers.transient[date] & may_be_cloud & self._compute_seed_mask(features))
        pixel_seeds = features.is_spectral_cloud & (strength > parameters.pixel_threshold)
        patch_seeds = self._smooth_error(stack, date, strength) > parameters.outlier_threshold
        seeds = (valid & (pixel_seeds | patch_seeds)) | thick_mask
        if not seeds.any():
            return seeds
        error = outliers.error[date] * (may_be_cloud & self._compute_growth_mask(features, outliers.transient[date]))
        weak_mask = self._smooth_error(stack, date, error) > parameters.outlier_threshold / 2
        grown_mask = stack.grow_seeds(seeds, weak_mask | ~valid, parameters.growth_iterations)
        min_error = parameters.suspect_threshold if self.is_cloud_masked else parameters.edge_threshold
        return valid & grown_mask & may_be_cloud & (outliers.error[date] > min_error)

    def _compute_seed_mask(self, features: CloudFeatures) -> Array:
        """Return the pixels whose spectrum and shape (a soft edge, or no surface texture) suffice for the prior."""
        if self.is_cloud_masked:
            is_strong = features.relative_change > self.parameters.strong_change
            soft_cloud = features.is_white & is_strong & features.has_soft_edge
            if not features.has_spectrum:
                return soft_cloud
            opaque_cloud = features.is_opaque & (features.is_textureless | self.overcast[features.date])
            return soft_cloud | opaque_cloud | (features.is_shadow & features.has_soft_edge)
        is_one_signed = features.is_brightened | features.is_dimmed
        if not self.cloudy[features.date] or (self.land_change[features.date] and features.has_spectrum):
            return features.is_spectral_cloud | (is_one_signed & features.has_soft_edge)
        if features.has_spectrum:
            return features.is_white | is_one_signed
        if self.land_change[features.date]:
            return features.is_opaque | features.has_soft_edge | features.is_out_of_range
        return np.ones_like(is_one_signed)

    def _compute_growth_mask(self, features: CloudFeatures, transient: Array) -> Array:
        """Return the pixels at which a weak outlier can join an adjacent cloud or shadow."""
        if self.is_cloud_masked:
            return transient & (features.is_white | (features.is_darkened & features.has_spectrum))
        return transient | features.is_brightened if self.cloudy[features.date] else transient


def estimate_pixel_scale(error: Array, usable: Array, parameters: CloudDetectionParameters) -> Array:
    """Return the (pixels,) ratio of a low quantile of each pixel's `error` to that of a typical pixel, at least 1."""
    low_quantile = compute_masked_quantile(error, parameters.inlier_fraction, usable, default=np.inf)
    return np.clip(low_quantile / parameters.inlier_error, 1, _MAX_PIXEL_SCALE)


def _retain_clearest_date(values: Array, valid: Array, cloud: Array) -> None:
    """For pixels that are `cloud` on every valid date, unset `cloud` in place on the date with the lowest value."""
    always_cloudy = np.flatnonzero(~(valid & ~cloud).any(axis=0))
    brightness = np.where(valid[:, always_cloudy], values[:, :, always_cloudy].sum(axis=1), np.inf)
    cloud[brightness.argmin(axis=0), always_cloudy] = False
