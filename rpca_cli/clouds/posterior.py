"""The posterior mean and variance of a block's surface on any day, given its clear measurements.

    estimate = mean + basis z + residual of nearby clear pixels + residual of the adjacent clear dates.

For a day without clear pixels, the Gaussian processes in time supply these terms. All values are in band units.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.clouds.model import CloudModel, DateModel
from rpca_cli.clouds.stack import ImageStack
from rpca_cli.clouds.time_series import NeighborDates, find_neighbor_dates
from rpca_cli.jit import jit_kernel


class VarianceTerms(NamedTuple):
    """The (bands, pixels) components of an estimate's variance, which `HoldoutCalibration` weights and sums."""

    scores: Array  # basis Σ basisᵀ, where Σ is the posterior covariance of the pixel's scores.
    noise: Array  # The date's residual variance times the pixel's relative variance.
    unexplained_noise: Array  # `noise`, reduced where nearby clear pixels predict the residual.
    mean: Array  # The forecast variance of the date's mean, weighted by its squared cloud cover.
    basis: Array  # The equivalent for the basis, times the pixel's temporal variability.
    change: Array  # The squared change of the pixel's anomaly across the gap, with the same weight.


@dataclass(frozen=True)
class SurfacePosterior:
    """The posterior of the surface of `stack` under `model`, conditioned on the `clear` observations."""

    model: CloudModel
    stack: ImageStack
    clear: Array  # (dates, pixels)

    def estimate_surface(self, date_model: DateModel, pixels: Array) -> Array:
        """Return (bands, len(pixels)) estimates for the indices `pixels`, each of which must have a clear date."""
        parameters, date = self.model.parameters.restoration, date_model.date_index
        estimate = date_model.mean + date_model.basis @ self._scores.take(pixels, axis=1)
        if date is not None and self.clear[date].any():
            weight = self.stack.apply_box_filter(self.clear[date]) + np.float32(parameters.zero_residual_weight)
            estimate += (self.stack.apply_box_filter(self._residual[date]) / weight).take(pixels, axis=1)
        if date_model.is_forecast:
            estimate += np.tensordot(date_model.residual_weights, self._residual, 1).take(pixels, axis=1)
        neighbors = self._get_neighbor_dates(date_model)
        _blend_pixel_series(
            estimate,
            pixels,
            date_model.day,
            date_model.mean,
            neighbors.before,
            neighbors.after,
            self.model.days,
            self.stack.values,
            self.model.surface.mean,
            self._residual,
            not date_model.is_forecast,
            parameters.forecast_fallback_scale if date_model.is_forecast else parameters.fallback_scale,
        )
        return estimate

    def compute_rejected_variances(self, rejected: Array) -> Array:
        """Return the (dates, bands) sums of squared residuals in the mask `rejected`, divided by the valid counts."""
        residual = self.model.surface.compute_residual(self.stack.values, self._scores[None])
        variances = np.zeros(residual.shape[:2])
        for date in np.flatnonzero(rejected.any(axis=1)):
            variances[date] = (residual[date][:, rejected[date]] ** 2).sum(axis=1) / self.stack.valid[date].sum()
        return variances

    def iter_variance_terms(
        self, date_models: Sequence[DateModel], pixel_indices: Sequence[Array]
    ) -> Iterator[VarianceTerms]:
        """Yield the variance terms of each of `date_models` at the corresponding `pixel_indices`."""
        if not date_models:
            return
        bases = np.array([date_model.basis for date_model in date_models])
        score_variances = self.model.surface.compute_posterior_variances(bases, self.clear)
        for date_model, pixels, variance in zip(date_models, pixel_indices, score_variances, strict=True):
            yield self._compute_terms(date_model, pixels, variance[:, pixels])

    def _compute_terms(self, date_model: DateModel, pixels: Array, score_variance: Array) -> VarianceTerms:
        noise = date_model.noise * self._relative_noise[:, pixels]
        clear_fraction = np.zeros(len(pixels), np.float32)
        if date_model.date_index is not None:
            clear_fraction = self.stack.apply_box_filter(self.clear[date_model.date_index])[pixels]
        cover_weight = date_model.cloud_cover**2  # Small unless the date is largely masked.
        neighbors = self._get_neighbor_dates(date_model)
        before = self._compute_anomaly(neighbors.before[pixels], pixels)
        after = self._compute_anomaly(neighbors.after[pixels], pixels)
        return VarianceTerms(
            scores=score_variance,
            noise=noise,
            unexplained_noise=noise * (1 - clear_fraction) ** 4,
            mean=np.broadcast_to(cover_weight * date_model.mean_variance, noise.shape),
            basis=cover_weight * date_model.basis_variance * self._temporal_variability[pixels],
            change=cover_weight * (after - before) ** 2,
        )

    def _get_neighbor_dates(self, date_model: DateModel) -> NeighborDates:
        """Return the (pixels,) indices of the clear dates on either side of the day of `date_model`."""
        before = after = date_model.date_index
        if date_model.date_index is None:
            next_index = int(np.searchsorted(self.model.days, date_model.day))
            before, after = max(next_index - 1, 0), min(next_index, len(self.model.days) - 1)
        return NeighborDates(self._neighbor_dates.before[before], self._neighbor_dates.after[after])

    def _compute_anomaly(self, dates: Array, pixels: Array) -> Array:
        """Return the (bands, len(pixels)) deviations from the date mean, with one index in `dates` per pixel."""
        return (self.stack.values[dates, :, pixels] - self.model.surface.mean[dates, :, 0]).T

    @cached_property
    def _scores(self) -> Array:
        """The (rank, pixels) posterior mean of z."""
        return self.model.surface.compute_scores(self.stack.values, self.clear)[0]

    @cached_property
    def _residual(self) -> Array:
        """The (dates, bands, pixels) residual, set to 0 where not clear."""
        residual = self.model.surface.compute_residual(self.stack.values, self._scores[None])
        residual *= self.clear[:, None]
        return residual

    @cached_property
    def _neighbor_dates(self) -> NeighborDates:
        return find_neighbor_dates(self.clear)

    @cached_property
    def _relative_noise(self) -> Array:
        """The (bands, pixels) mean ratio of the squared residual to the date's variance, shrunk toward 1."""
        prior_count = self.model.parameters.holdout.prior_date_count
        modeled = np.flatnonzero(~self.model.overcast)
        total = np.full(self._residual.shape[1:], prior_count, np.float32)
        for date in modeled:
            total += self._residual[date] ** 2 / self.model.surface.variances[date, :, None]
        return total / (self.clear[modeled].sum(axis=0) + prior_count)

    @cached_property
    def _temporal_variability(self) -> Array:
        """The (pixels,) squared modeled change between consecutive dates, relative to its mean over the scene."""
        basis_changes = np.diff(self.model.temporal.surface.basis, axis=0).reshape(-1, self.model.surface.rank)
        gram = basis_changes.T @ basis_changes
        return (self._scores * (gram @ self._scores)).sum(axis=0) / (np.trace(gram) or 1)


@jit_kernel
def _blend_pixel_series(
    estimate: Array,
    pixels: Array,
    day: float,
    date_mean: Array,
    before: Array,
    after: Array,
    days: Array,
    values: Array,
    means: Array,
    residual: Array,
    add_residual: bool,
    fallback_scale: float,
) -> None:
    """Correct `estimate` in place using each pixel's adjacent clear dates `before` and `after`.

    Let r̄ be the residual r of those dates, interpolated to `day`. If `add_residual` is set, r̄ is added to the extent
    that both dates agree:

        estimate += gain r̄,   gain = |r̄|² / (interpolated |r|)².

    Where the model error is large, as for a change too small to appear in the sample, the result is blended toward the
    pixel's interpolated deviation from the date mean, with the weight |r̄|² / (|r̄|² + bands × fallback_scale²).
    """
    band_count = len(estimate)
    for index, pixel in enumerate(pixels):
        left = before[pixel]
        right = after[pixel]
        span = days[right] - days[left]
        fraction = (day - days[left]) / span if span > 0 else 0.5
        interpolated_squares = left_squares = right_squares = 0.0
        for band in range(band_count):
            left_value = residual[left, band, pixel]
            right_value = residual[right, band, pixel]
            interpolated_squares += (left_value + fraction * (right_value - left_value)) ** 2
            left_squares += left_value**2
            right_squares += right_value**2
        norm = (1 - fraction) * np.sqrt(left_squares) + fraction * np.sqrt(right_squares)
        gain = interpolated_squares / max(norm**2, 1e-12) if add_residual else 0.0
        fallback_weight = interpolated_squares / (interpolated_squares + band_count * fallback_scale**2)
        for band in range(band_count):
            left_value = residual[left, band, pixel]
            right_value = residual[right, band, pixel]
            model_value = estimate[band, index] + gain * (left_value + fraction * (right_value - left_value))
            left_value = values[left, band, pixel] - means[left, band, 0]
            right_value = values[right, band, pixel] - means[right, band, 0]
            fallback_value = date_mean[band, 0] + left_value + fraction * (right_value - left_value)
            estimate[band, index] = model_value + fallback_weight * (fallback_value - model_value)
