"""Spectral and spatial features of one date that distinguish cloud and shadow from surface change."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.clouds.parameters import CloudDetectionParameters
from rpca_cli.clouds.spectra import has_cover_spectrum, has_reversed_sign, is_attenuated, is_white_mixture
from rpca_cli.clouds.stack import MIN_SPECTRAL_BANDS, TINY, ImageStack
from rpca_cli.clouds.time_series import compute_rms


@dataclass(frozen=True)
class CloudFeatures:
    """Lazily computed (pixels,) features that compare one date with its predicted surface."""

    stack: ImageStack
    date: int
    residuals: Array  # (dates, bands, pixels), in band units.
    band_ranges: Array  # (bands, 1), in band units.
    parameters: CloudDetectionParameters

    @property
    def has_spectrum(self) -> bool:
        """Whether there are enough bands for spectral tests."""
        return len(self.stack.units) >= MIN_SPECTRAL_BANDS

    @cached_property
    def relative_change(self) -> Array:
        """The maximum absolute residual over the bands, in band ranges."""
        return np.abs(self.residuals[self.date] / self.band_ranges).max(axis=0)

    @cached_property
    def is_brightened(self) -> Array:
        """True where all bands change toward cloud. A harvest increases some bands and decreases others."""
        return self._max_decrease < self.parameters.spectral_tolerance * self._max_increase

    @cached_property
    def is_darkened(self) -> Array:
        """True where all bands decrease, as in a shadow. Always false if clouds are dark, as in an index."""
        clouds_are_bright = self.stack.units[0, 0] > 0
        return clouds_are_bright & (self._max_increase < self.parameters.spectral_tolerance * self._max_decrease)

    @cached_property
    def is_dimmed(self) -> Array:
        """True where darkened, and no band increases beyond its noise. Turbid water increases the visible bands."""
        return self.is_darkened & (self._change < self.parameters.surface.noise_floor * self.stack.units).all(axis=0)

    @cached_property
    def is_shadow(self) -> Array:
        """True where the brightness drops strongly and every band drops. A flood or fire leaves some bands bright."""
        if not self.has_spectrum or self.stack.units[0, 0] < 0:
            return np.zeros_like(self.stack.valid[self.date])
        noise = self.parameters.surface.noise_floor * self.stack.units
        return is_attenuated(self._surface, self._change, noise, self.parameters)

    @cached_property
    def is_cover_change(self) -> Array:
        """True where most of the nearby change, weighted by magnitude, has values that no cloud or shadow produces."""
        parameters = self.parameters.cover
        if self.has_spectrum:
            is_cover = has_cover_spectrum(self._surface, self._change, parameters)
        else:
            is_cover = has_reversed_sign(self._surface, self._change, parameters)
        weights = compute_rms(self.residuals[self.date]) * self.stack.valid[self.date]
        votes = np.where(is_cover, weights, -parameters.cloud_vote_weight * weights)
        return self.stack.apply_gaussian_filter(votes, parameters.vote_radius) > 0

    def find_clear_regions(self, clear_dates: Array) -> Array:
        """Return where the nearby reference pixels are clear, as around a field beside cloud-free forest.

        A reference pixel is one that none of the (dates,) mask `clear_dates` shifts toward cloud, so that any such
        shift reveals cloud. Other pixels, such as crops, can have the value of a cloud under a clear sky.
        """
        parameters = self.parameters.cover
        surface = (self.stack.values - self.residuals) / self.band_ranges
        excursion = (surface[clear_dates].max(axis=0) - surface[self.date]).mean(axis=0)
        is_reference = self.stack.valid[self.date] & (excursion < parameters.max_reference_excursion)
        is_clear = is_reference & (self.relative_change < self.parameters.range_margin)
        votes = is_clear.astype(np.float32) - (is_reference & ~is_clear) - parameters.min_reference_margin
        return self.stack.apply_gaussian_filter(votes, parameters.reference_radius) > 0

    @cached_property
    def is_white(self) -> Array:
        """True where the change has a cloud spectrum. Without a spectrum, only its sign is tested."""
        if not self.has_spectrum:
            return self.is_brightened
        return is_white_mixture(self._surface, self._change, self.parameters.spectral_tolerance)

    @cached_property
    def is_opaque(self) -> Array:
        """True where white and brighter than the brightest surface band or, without a spectrum, extremely changed."""
        if not self.has_spectrum:
            return self.is_white & (self.relative_change > self.parameters.extreme_change)
        return self.is_white & ((self._surface + self._change).mean(axis=0) > self._surface.max(axis=0))

    @property
    def is_spectral_cloud(self) -> Array:
        """True where the band values alone indicate cloud."""
        return self.is_white if self.has_spectrum else self.is_opaque

    @cached_property
    def has_soft_edge(self) -> Array:
        """True near a gradual edge of the residual and no sharp one. Without a spectrum, the slope limit is halved."""
        stack, valid = self.stack, self.stack.valid[self.date]
        magnitude = compute_rms(self.residuals[self.date])
        high = stack.compute_local_max(magnitude * valid, iterations=2)
        low = stack.compute_local_min(np.where(valid, magnitude, np.inf), iterations=2)
        max_gradient = stack.compute_max_gradient(magnitude, valid, iterations=2)
        max_slope = self.parameters.max_edge_slope if self.has_spectrum else self.parameters.max_edge_slope / 2
        return (low < high / 2) & (max_gradient < max_slope * (high - low))

    @cached_property
    def is_out_of_range(self) -> Array:
        """True outside the predicted surface's range over all dates. A harvested field stays within that range."""
        surface = self.stack.values - self.residuals  # Small, because only an index of one or two bands uses this.
        measured = self.stack.values[self.date]
        margin = self.parameters.range_margin * self.band_ranges
        return ((measured < surface.min(axis=0) - margin) | (measured > surface.max(axis=0) + margin)).any(axis=0)

    @cached_property
    def is_textureless(self) -> Array:
        """True where the measurement is locally smoother than the predicted surface."""
        valid = self.stack.valid[self.date]
        measured = self.stack.values[self.date].mean(axis=0)
        surface = measured - self.residuals[self.date].mean(axis=0)
        return self.stack.compute_max_gradient(measured, valid) <= self.stack.compute_max_gradient(surface, valid)

    def compute_edge_gain(self, mask: Array) -> float:
        """Return the regression slope of the measured gradients on the surface gradients within the (pixels,) `mask`.

        The slope is near 1 where the edges of the surface remain visible, and near 0 under opaque cloud.
        """
        valid = mask & self.stack.valid[self.date]
        measured = self.stack.compute_gradients(self.stack.values[self.date].mean(axis=0), valid)
        surface = measured - self.stack.compute_gradients(self.residuals[self.date].mean(axis=0), valid)
        return float((measured * surface).sum() / ((surface**2).sum() + TINY))

    @cached_property
    def _surface(self) -> Array:
        """The (bands, pixels) predicted surface in input units, signed so that clouds are positive."""
        return (self.stack.values[self.date] - self.residuals[self.date]) * np.abs(self.stack.units)

    @cached_property
    def _change(self) -> Array:
        """The (bands, pixels) residual, in the units of `_surface`."""
        return self.residuals[self.date] * np.abs(self.stack.units)

    @cached_property
    def _max_increase(self) -> Array:
        return self._change.max(axis=0)

    @cached_property
    def _max_decrease(self) -> Array:
        return -self._change.min(axis=0)
