"""Apply a fitted model to one block: gap filling, forecasts, the median composite, and mask commission errors.

The result for a pixel depends only on the pixels within `CloudParameters.halo` of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.clouds.holdout import HoldoutCalibration
from rpca_cli.clouds.model import CloudModel, DateModel
from rpca_cli.clouds.posterior import SurfacePosterior
from rpca_cli.clouds.reasons import Reason
from rpca_cli.clouds.stack import ImageStack
from rpca_cli.clouds.time_series import compute_rms
from rpca_cli.quantiles import select_order_statistics


class ImageEstimates(NamedTuple):
    """Values and errors, each (days, bands, height, width) in input units, and NaN for pixels never observed."""

    values: Array
    errors: Array | None  # Standard errors, if requested. They are 0 for retained measurements.

    def get_slice(self, index: tuple) -> ImageEstimates:
        return ImageEstimates(self.values[index], None if self.errors is None else self.errors[index])

    def set_slice(self, index: tuple, estimates: ImageEstimates) -> None:
        self.values[index] = estimates.values
        if self.errors is not None:
            self.errors[index] = estimates.errors


@dataclass(frozen=True)
class RestoredStack:
    """The result of `restore_stack`."""

    clean: Array  # Same shape as the input. NaN only for pixels never observed.
    errors: Array | None  # Standard errors of `clean`. See `ImageEstimates`.
    reasons: Array  # (dates, height, width) uint8 `Reason` codes. A pixel that was never observed is KEPT.
    forecasts: ImageEstimates  # One image for each of `forecast_days`.

    @property
    def replaced(self) -> Array:
        """The (dates, height, width) mask of replaced pixels."""
        return self.reasons != Reason.KEPT

    @property
    def detected(self) -> Array:
        """The subset of `replaced` that was neither masked nor missing."""
        return self.reasons >= Reason.CLOUD

    @property
    def images(self) -> ImageEstimates:
        return ImageEstimates(self.clean, self.errors)


def restore_stack(
    model: CloudModel, images: Array, holdout: HoldoutCalibration | None = None, forecast_days: Sequence[float] = ()
) -> RestoredStack:
    """Fill the gaps and clouds of (dates, bands, height, width) `images` in place, and forecast `forecast_days`.

    Standard errors are computed if `holdout` is given. Every NaN is labeled MISSING, so a caller that applied a cloud
    mask relabels those pixels as MASKED.
    """
    date_count, band_count, height, width = images.shape
    stack = ImageStack.from_images(images, model.units)
    labels = model.detect_clouds(stack)
    posterior = SurfacePosterior(model, stack, stack.valid & ~labels.suspect)
    replaced = (labels.cloud | ~stack.valid) & stack.valid.any(axis=0)
    reasons = replaced * np.uint8(Reason.MISSING)
    values = images.reshape(date_count, band_count, -1)

    errors = None if holdout is None else _compute_error_images(posterior, holdout, model.date_models, replaced)
    for date in np.flatnonzero(replaced.any(axis=1)):
        pixels = np.flatnonzero(replaced[date])
        estimate = _estimate_clipped(posterior, model.date_models[date], pixels, values)
        measured = values[date].take(pixels, axis=1)
        cloud = labels.cloud[date, pixels]
        reasons[date, pixels[cloud]] = _classify_detections(model, int(date), (measured - estimate)[:, cloud])
        retained = _select_retained_bands(model, measured, estimate, cloud)
        for plane, new_values in zip(values[date], np.where(retained, measured, estimate), strict=True):
            plane[pixels] = new_values
        if errors is not None:
            errors[date][:, pixels] *= ~retained
    if errors is not None:
        errors[np.isnan(values)] = np.nan
        errors = errors.reshape(images.shape)

    return RestoredStack(
        clean=values.reshape(images.shape),
        errors=errors,
        reasons=reasons.reshape(date_count, height, width),
        forecasts=_forecast_images(posterior, holdout, forecast_days, values),
    )


def _classify_detections(model: CloudModel, date: int, change: Array) -> Array:
    """Return the `Reason` of each detection on `date`, from its (bands, pixels) measurement minus estimate."""
    if model.detector is not None and model.detector.overcast[date] and model.overcast[date]:
        return np.full(change.shape[1], Reason.OVERCAST)
    is_shadow = (model.cloud_mode == "bright") & (change.sum(axis=0) < 0)
    return np.where(is_shadow, Reason.SHADOW, Reason.CLOUD)


def _estimate_clipped(posterior: SurfacePosterior, date_model: DateModel, pixels: Array, values: Array) -> Array:
    """Return (bands, len(pixels)) estimates clipped to the valid range. They and `values` are in input units."""
    estimates = posterior.estimate_surface(date_model, pixels) * posterior.model.units
    return posterior.model.value_range.clip_estimates(estimates, pixels, values, posterior.clear)


def _select_retained_bands(model: CloudModel, measured: Array, estimate: Array, cloud: Array) -> Array:
    """Return the (bands, pixels) mask of measurements to retain at pixels that are missing only some bands.

    Unless the stack is cloud-masked, nothing is retained where all measured bands increase as under cloud, because the
    missing bands may be saturated.
    """
    missing = np.isnan(measured)
    if not model.is_cloud_masked:
        increase = (measured - estimate) / model.units
        cloud = cloud | (missing | (increase > model.parameters.detection.outlier_threshold)).all(axis=0)
    return ~missing & ~cloud


def _compute_error_images(
    posterior: SurfacePosterior, holdout: HoldoutCalibration, date_models: Sequence[DateModel], mask: Array
) -> Array:
    """Return (len(date_models), bands, pixels) standard errors in input units, and 0 outside `mask`."""
    units = np.abs(posterior.model.units)
    errors = np.zeros((len(date_models), len(units), mask.shape[1]), np.float32)
    indices = np.flatnonzero(mask.any(axis=1)).tolist()
    pixels = [np.flatnonzero(mask[index]) for index in indices]
    all_terms = posterior.iter_variance_terms([date_models[index] for index in indices], pixels)
    for index, date_pixels, terms in zip(indices, pixels, all_terms, strict=True):
        errors[index][:, date_pixels] = units * holdout.compute_standard_errors(date_models[index], terms)
    return errors


def _forecast_images(
    posterior: SurfacePosterior, holdout: HoldoutCalibration | None, days: Sequence[float], values: Array
) -> ImageEstimates:
    """Forecast the surface on `days`. `values` holds the (dates, bands, pixels) stack in input units."""
    date_models = posterior.model.forecast_days(np.array(days, float)) if len(days) else []
    band_count = values.shape[1]
    shape = (len(days), band_count, *posterior.stack.shape)
    ever_valid = posterior.stack.valid.any(axis=0)
    pixels = np.flatnonzero(ever_valid)
    forecasts = np.full((len(days), band_count, len(ever_valid)), np.nan, np.float32)
    for image, date_model in zip(forecasts, date_models, strict=True):
        image[:, pixels] = _estimate_clipped(posterior, date_model, pixels, values)
    if holdout is None:
        return ImageEstimates(forecasts.reshape(shape), None)
    errors = _compute_error_images(posterior, holdout, date_models, np.tile(ever_valid, (len(days), 1)))
    errors[..., ~ever_valid] = np.nan
    return ImageEstimates(forecasts.reshape(shape), errors.reshape(shape))


def compute_median_composite(model: CloudModel, clean: Array, covered: Array) -> Array:
    """Return the (bands, height, width) median of `clean` over the dates that are not overcast.

    Only values within the (dates, height, width) mask `covered` are used. Overcast dates are used for pixels that no
    other date covers.
    """
    date_count, band_count, height, width = clean.shape
    covered = covered.reshape(date_count, -1)
    usable = covered & ~model.overcast[:, None]
    usable |= covered & ~usable.any(axis=0)
    date_indices = np.flatnonzero(usable.any(axis=1))
    result = np.full((band_count, height * width), np.nan, np.float32)
    for band in range(band_count if len(date_indices) else 0):
        values = clean[date_indices, band].reshape(len(date_indices), -1)
        valid = usable[date_indices] & ~np.isnan(values)
        counts = valid.sum(axis=0, dtype=np.int32)
        np.copyto(values, np.inf, where=~valid)
        middle_ranks = np.array([np.maximum(counts - 1, 0) // 2, counts // 2], np.intp)
        result[band] = np.where(counts, (select_order_statistics(values, middle_ranks) / 2).sum(axis=0), np.nan)
    return result.reshape(band_count, height, width)


def find_commission_errors(model: CloudModel, images: Array, masked: Array) -> Array:
    """Return the subset of the (dates, height, width) `masked` to retain in (dates, bands, height, width) `images`.

    A pixel qualifies if it is masked on every date, if that is improbable given the cloud cover, and if it is nearly
    constant over the reference dates, which have low cloud cover. Only dates that agree with its median are retained.
    """
    parameters = model.parameters.commission
    result = np.zeros_like(masked)
    measured = np.array([~np.isnan(image).any(axis=0) for image in images])
    reference_dates = model.cloud_cover < parameters.max_cloud_cover
    always_masked = ~(measured & ~masked).any(axis=0)
    rows, columns = np.nonzero(always_masked & (measured[reference_dates].sum(axis=0) >= parameters.min_dates))
    if not len(rows):
        return result

    measured = measured[:, rows, columns]
    values = np.where(measured[:, None], images[:, :, rows, columns], np.nan)
    probability = np.where(measured[reference_dates], model.cloud_cover[reference_dates, None], 1).prod(axis=0)
    median = np.nanmedian(values[reference_dates], axis=0)
    deviation = compute_rms(values - median)
    median_deviation = np.nanmedian(deviation[reference_dates], axis=0)
    tolerance = np.maximum(parameters.max_relative_change * compute_rms(median), compute_rms(model.units))
    is_fill = (median_deviation == 0) & (np.ptp(median, axis=0) == 0)  # The same value in every band on every date.
    is_stable = (probability < parameters.max_probability) & (median_deviation < tolerance) & ~is_fill
    inliers = deviation <= np.maximum(parameters.max_deviations * median_deviation, tolerance)
    result[:, rows, columns] = is_stable & inliers
    return result
