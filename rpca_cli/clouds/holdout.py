"""Calibrate the standard errors of filled values by cross-validation on clear pixels of the sample.

There are two gap types: part of a date, and a whole date. Each fold holds out gaps of both types, using the shapes of
the stack's real gaps for the partial ones, and refits the surface without them. The hold-out errors then calibrate the
posterior variance for each type:

    standard error² = scale[band]² Σ weight[k] term[k] + rejected_variances[date, band].

The weights maximize a Student's t likelihood. The scale puts 90% of the errors within 1.645 standard errors.

The last term applies to dates on which the model rejected unmasked measurements as haze or missed cloud. A hold-out
cannot determine whether the model or the measurement is wrong there, so their squared difference is added.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.clouds.model import CloudModel, DateModel
from rpca_cli.clouds.parameters import HoldoutParameters
from rpca_cli.clouds.posterior import SurfacePosterior, VarianceTerms
from rpca_cli.clouds.stack import TINY, ImageStack
from rpca_cli.clouds.time_series import interpolate_gaps

_TERM_COUNT = len(VarianceTerms._fields)


class HoldoutScore(NamedTuple):
    """The (bands,) mean absolute hold-out errors of one gap type, in input units."""

    error: Array
    interpolation_error: Array  # Error of linear interpolation in time.
    date_count: int  # Number of dates with held-out values.


@dataclass(frozen=True)
class VarianceCalibration:
    """The calibration of one gap type."""

    weights: Array  # (terms,)
    scales: Array  # (bands, 1)
    score: HoldoutScore | None  # None if too few values could be held out. The weights and scales are then 1.


class HoldoutCalibration(NamedTuple):
    """The calibrations of both gap types, which convert posterior variances to standard errors."""

    partial_dates: VarianceCalibration
    whole_dates: VarianceCalibration
    rejected_variances: Array  # (dates, bands), in squared band units.

    def compute_standard_errors(self, date_model: DateModel, terms: VarianceTerms) -> Array:
        """Return the (bands, pixels) standard errors of the estimates for one day, in band units."""
        calibration = self.whole_dates if date_model.is_forecast else self.partial_dates
        variance = calibration.scales**2 * np.tensordot(calibration.weights, np.array(terms), 1)
        if date_model.date_index is not None:
            variance += self.rejected_variances[date_model.date_index, :, None]
        return np.sqrt(variance)


class _HoldoutTrial(NamedTuple):
    """The held-out values of one date in one fold, in band units."""

    is_whole_date: bool
    errors: Array  # (bands, pixels)
    interpolation_errors: Array  # (bands, pixels)
    terms: Array  # (terms, bands, pixels)
    held_out_count: int  # Number of held-out pixels from which the scored pixels were sampled.


def calibrate_uncertainty(model: CloudModel, sample: Array) -> HoldoutCalibration:
    """Calibrate the standard errors of `model` on the (dates, bands, height, width) `sample` it was fitted to."""
    stack = ImageStack.from_images(sample, model.units)
    labels = model.detect_clouds(stack)
    reference = stack.valid & ~labels.cloud  # Suspect values are retained in the output, so they are ground truth.
    clear = stack.valid & ~labels.suspect
    fold_masks = _iter_fold_masks(model, stack, reference)
    trials = [trial for mask in fold_masks for trial in _iter_trials(model, stack, reference, clear, mask)]
    partial_dates = _calibrate_variance(model, [trial for trial in trials if not trial.is_whole_date])
    whole_dates = _calibrate_variance(model, [trial for trial in trials if trial.is_whole_date])
    rejected = stack.valid & model.hazy[:, None]
    if model.is_cloud_masked:
        rejected |= labels.cloud & ~model.overcast[:, None]
    variances = SurfacePosterior(model, stack, clear).compute_rejected_variances(rejected)
    return HoldoutCalibration(partial_dates, whole_dates, variances)


def _iter_fold_masks(model: CloudModel, stack: ImageStack, reference: Array) -> Iterator[Array]:
    """Yield the (dates, pixels) hold-out mask of each fold, a subset of `reference`."""
    parameters = model.parameters.holdout
    clear_fraction = np.where(model.overcast | model.possibly_overcast, 0, 1 - model.cloud_cover)
    dates = np.flatnonzero(clear_fraction > parameters.min_clear_fraction * clear_fraction.max())
    gap_masks = _collect_gap_masks(model, stack, reference)
    for fold in range(min(parameters.fold_count, len(dates))):
        held_out = np.zeros_like(reference)
        held_out[dates[fold :: parameters.fold_count]] = True
        # Offset by half of the folds, so that no partially held-out date is adjacent to a fully held-out one.
        first_index = (fold + parameters.fold_count // 2) % min(parameters.fold_count, len(dates))
        for index in range(first_index, len(dates), parameters.fold_count):
            date = dates[index]
            rotated_masks = (gap_masks[(index + step) % len(gap_masks)] for step in range(len(gap_masks)))
            # Skip masks that lie mainly within the date's existing gaps.
            masks = (mask for mask in rotated_masks if (mask & reference[date]).sum() > mask.sum() / 2)
            held_out[date] = next(masks, _make_half_plane(stack, parameters.synthetic_gap_fractions[0], index))
        yield held_out & reference


def _collect_gap_masks(model: CloudModel, stack: ImageStack, reference: Array) -> list[Array]:
    """Return the (pixels,) gap masks of the partly cloudy dates, or half-plane masks if there are none."""
    partly_cloudy = ~model.overcast & (model.cloud_cover > model.parameters.surface.min_clear_fraction)
    ever_clear = reference.any(axis=0)
    masks = [ever_clear & ~date_mask for date_mask in reference[partly_cloudy]]
    masks = [mask for mask in masks if mask.sum() > model.parameters.surface.min_clear_fraction * ever_clear.sum()]
    fractions = model.parameters.holdout.synthetic_gap_fractions
    return masks or [ever_clear & _make_half_plane(stack, fraction, side) for side, fraction in enumerate(fractions)]


def _make_half_plane(stack: ImageStack, fraction: float, side: int) -> Array:
    """Return a (pixels,) mask of `fraction` of the sample at its top, left, bottom or right (`side` modulo 4)."""
    rows, columns = np.indices(stack.shape).reshape(2, -1)
    distance = (rows, columns, -rows, -columns)[side % 4]
    return distance <= np.quantile(distance, fraction)


def _iter_trials(
    model: CloudModel, stack: ImageStack, reference: Array, clear: Array, held_out: Array
) -> Iterator[_HoldoutTrial]:
    """Refit the surface without the `held_out` observations, and yield the prediction errors of each affected date."""
    clear = clear & ~held_out
    scored = held_out & clear.any(axis=0)
    if not scored.any():
        return
    fold_model = model.refit_surface(stack, clear)
    reliable = clear & ~fold_model.hazy[:, None]
    posterior = SurfacePosterior(fold_model, stack, np.where(reliable.any(axis=0), reliable, clear))
    interpolated = stack.values.copy()
    interpolate_gaps(interpolated, reference & ~held_out, model.days)

    rng = np.random.default_rng(0)
    dates = np.flatnonzero(scored.any(axis=1))
    max_pixels = model.parameters.holdout.max_pixels
    pixel_indices = [np.sort(rng.permutation(np.flatnonzero(scored[date]))[:max_pixels]) for date in dates]
    date_models = [fold_model.date_models[date] for date in dates]
    all_terms = posterior.iter_variance_terms(date_models, pixel_indices)
    for date, date_model, pixels, terms in zip(dates, date_models, pixel_indices, all_terms, strict=True):
        truth = stack.values[date][:, pixels]
        errors = posterior.estimate_surface(date_model, pixels) - truth
        interpolation_errors = interpolated[date][:, pixels] - truth
        held_out_count = int(scored[date].sum())
        yield _HoldoutTrial(date_model.is_forecast, errors, interpolation_errors, np.array(terms), held_out_count)


def _calibrate_variance(model: CloudModel, trials: list[_HoldoutTrial]) -> VarianceCalibration:
    """Fit the term weights and the per-band scales to the `trials` of one gap type."""
    parameters = model.parameters.holdout
    if sum(trial.errors.size for trial in trials) < parameters.min_values:
        return VarianceCalibration(np.ones(_TERM_COUNT), np.ones(model.units.shape), None)
    errors = np.abs(np.hstack([trial.errors for trial in trials]))
    interpolation_errors = np.abs(np.hstack([trial.interpolation_errors for trial in trials]))
    terms = np.concatenate([trial.terms for trial in trials], axis=2)
    # Weight each scored pixel by the number of held-out pixels that it represents.
    sizes = [trial.errors.shape[1] for trial in trials]
    counts = np.repeat(np.divide([trial.held_out_count for trial in trials], sizes), sizes)

    weights = _fit_term_weights(errors, terms, counts, parameters)
    ratios = errors / np.sqrt(np.tensordot(weights, terms, 1) + TINY)
    # Errors within a date are correlated, so a few dates underestimate the errors of a new one. The quantile gets a
    # finite-sample correction, as in conformal prediction.
    fraction = min(parameters.coverage * (1 + parameters.sample_correction / len(trials)), parameters.max_coverage)
    quantiles = np.quantile(ratios, fraction, axis=1, weights=counts, method="inverted_cdf")
    scales = quantiles[:, None] / NormalDist().inv_cdf((1 + parameters.coverage) / 2)
    units = np.abs(model.units[:, 0])
    score = HoldoutScore(
        error=units * np.average(errors, axis=1, weights=counts),
        interpolation_error=units * np.average(interpolation_errors, axis=1, weights=counts),
        date_count=len(trials),
    )
    return VarianceCalibration(weights, scales, score)


def _fit_term_weights(errors: Array, terms: Array, counts: Array, parameters: HoldoutParameters) -> Array:
    """Return nonnegative (terms,) weights, fitted by the multiplicative update used in `fit_gaussian_process`."""
    squares = errors.astype(np.float64) ** 2
    terms = terms.astype(np.float64)
    weights = np.ones(_TERM_COUNT)
    if not squares.any():
        return weights
    for _ in range(parameters.iterations):
        variance = np.tensordot(weights, terms, 1) + TINY
        robust_weights = (parameters.student_dof + 1) / (parameters.student_dof + squares / variance)
        observed = np.tensordot(terms, counts * robust_weights * squares / variance**2)
        expected = np.tensordot(terms, counts / variance)
        weights *= np.sqrt(np.divide(observed, expected, out=np.ones(_TERM_COUNT), where=expected > 0))
    return weights
