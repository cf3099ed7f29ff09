"""Infer the valid range of each band, and clip filled values to it.

Files rarely declare whether they hold reflectance, a spectral index or a temperature. A conventional bound is therefore
assumed to hold if nearly all clear values satisfy it.
"""

from dataclasses import dataclass

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.clouds.parameters import RestorationParameters
from rpca_cli.clouds.stack import MIN_SPECTRAL_BANDS

# Bounds of reflectance and spectral indices, as fractions and in the usual integer scale, tightest first.
_LOWER_BOUNDS = (0.0, -1.0, -10_000.0)
_UPPER_BOUNDS = (1.0, 10_000.0)


@dataclass(frozen=True)
class ValueRange:
    """The (bands, 1) bounds of valid values, in input units."""

    low: Array
    high: Array
    tolerance: Array  # How far noise may move a measurement beyond a bound.

    def clip_estimates(self, estimates: Array, pixels: Array, images: Array, clear: Array) -> Array:
        """Clip the (bands, len(pixels)) `estimates` for the indices `pixels` of (dates, bands, all pixels) `images`.

        A bound does not apply to a pixel with a `clear` measurement far beyond it, such as a pond in NDVI.
        """
        clipped = np.clip(estimates, self.low, self.high)
        indices = np.flatnonzero((clipped != estimates).any(axis=0))
        measurements = np.where(clear[:, None, pixels[indices]], images[:, :, pixels[indices]], np.nan)
        low = np.where((measurements < self.low - self.tolerance).any(axis=0), -np.inf, self.low)
        high = np.where((measurements > self.high + self.tolerance).any(axis=0), np.inf, self.high)
        clipped[:, indices] = np.clip(estimates[:, indices], low, high)
        return clipped


def infer_value_range(images: Array, clear: Array, units: Array, parameters: RestorationParameters) -> ValueRange:
    """Return the tightest bounds of the `clear` values of (dates, bands, pixels) `images`, in input units."""
    tolerance = parameters.range_tolerance * np.abs(units)
    low, high = np.empty((2, len(units), 1), np.float32)
    for band in range(len(units)):
        values = images[:, band][clear]
        max_violations = parameters.max_violation_fraction * len(values)
        # The reflectance of dark water scatters around 0, whereas an index that does so has no bound at 0.
        margin = tolerance[band] if len(units) >= MIN_SPECTRAL_BANDS else 0
        lower_bounds = (lower for lower in _LOWER_BOUNDS if np.count_nonzero(values < lower - margin) <= max_violations)
        upper_bounds = (upper for upper in _UPPER_BOUNDS if np.count_nonzero(values > upper) <= max_violations)
        low[band] = next(lower_bounds, -np.inf)
        high[band] = next(upper_bounds, np.inf)
    return ValueRange(low, high, tolerance)
