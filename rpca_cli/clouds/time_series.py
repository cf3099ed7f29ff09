"""Per-pixel operations along the time axis that skip invalid dates.

Values are float32 (dates, bands, pixels), and masks are (dates, pixels).
"""

from typing import NamedTuple

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.jit import jit_kernel

_CHUNK_PIXELS = 512  # Number of pixels processed together, so that they stay in cache and the loops vectorize.


class NeighborDates(NamedTuple):
    """The (dates, pixels) indices of adjacent valid dates. A missing side copies the other; −1 if both are missing."""

    before: Array
    after: Array


def compute_rms(values: Array) -> Array:
    """Return the root mean square over the bands of (..., bands, pixels) `values`."""
    squares = np.einsum("...bp,...bp->...p", values, values)
    squares /= values.shape[-2]
    return np.sqrt(squares, out=squares)


def find_neighbor_dates(valid: Array) -> NeighborDates:
    """Return, for each date and pixel, the last valid date at or before it and the first at or after it."""
    dates = range(len(valid))
    before = _forward_fill_indices(valid, dates)
    after = _forward_fill_indices(valid, dates[::-1])
    np.copyto(before, after, where=before < 0)
    np.copyto(after, before, where=after < 0)
    return NeighborDates(before, after)


def _forward_fill_indices(valid: Array, order: range) -> Array:
    result = np.empty(valid.shape, np.int16)
    last_index = np.full(valid.shape[1], -1, np.int16)
    for date in order:
        last_index += valid[date] * (date - last_index)  # Branch-free form of np.where(valid[date], date, last_index).
        result[date] = last_index
    return result


def interpolate_gaps(values: Array, valid: Array, days: Array) -> None:
    """Overwrite invalid `values` in place, by linear interpolation in `days` and constant extrapolation."""
    neighbors = find_neighbor_dates(valid)
    for date, day in enumerate(days):
        pixels = np.flatnonzero(~valid[date] & (neighbors.before[date] >= 0))
        before = neighbors.before[date, pixels]
        after = neighbors.after[date, pixels]
        span = days[after] - days[before]
        fraction = np.divide(day - days[before], span, out=np.full(len(span), 0.5), where=span > 0)[:, None]
        values[date, :, pixels] = (1 - fraction) * values[before, :, pixels] + fraction * values[after, :, pixels]


def compute_neighbor_distances(values: Array, usable: Array) -> Array:
    """Return the (2, dates, pixels) smallest and second smallest RMS distance to the neighboring observations.

    The neighbors are the two `usable` dates on either side, and a missing one is at infinite distance. The second
    distance is small if three consecutive dates agree, as on both sides of a step, and large for a transient cloud.
    """
    date_count, band_count, pixel_count = values.shape
    squares = np.full((2, date_count, pixel_count), np.inf, np.float32)
    scratch = np.empty(_CHUNK_PIXELS, np.float32)
    for order in (np.arange(date_count), np.arange(date_count)[::-1].copy()):
        previous_values = np.full((2, band_count, pixel_count), np.inf, np.float32)
        _update_nearest_distances(values, usable, order, previous_values, scratch, squares)
    squares /= band_count
    return np.sqrt(squares, out=squares)


@jit_kernel
def _update_nearest_distances(
    values: Array, usable: Array, order: Array, previous_values: Array, scratch: Array, squares: Array
) -> None:
    """Update the two smallest squared distances in `squares` with the two preceding usable dates in `order`."""
    for start in range(0, values.shape[2], _CHUNK_PIXELS):
        stop = start + _CHUNK_PIXELS
        for date in order:
            nearest = squares[0, date, start:stop]
            second_nearest = squares[1, date, start:stop]
            for lag in range(2):
                scratch[:] = 0
                for band in range(values.shape[1]):
                    row = values[date, band, start:stop]
                    previous_row = previous_values[lag, band, start:stop]
                    for pixel in range(len(row)):
                        scratch[pixel] += (row[pixel] - previous_row[pixel]) ** 2
                for pixel in range(len(nearest)):
                    second_nearest[pixel] = min(second_nearest[pixel], max(nearest[pixel], scratch[pixel]))
                    nearest[pixel] = min(nearest[pixel], scratch[pixel])
            mask = usable[date, start:stop]
            for band in range(values.shape[1]):
                _copy_where(previous_values[1, band, start:stop], previous_values[0, band, start:stop], mask)
                _copy_where(previous_values[0, band, start:stop], values[date, band, start:stop], mask)


def compute_overshoot(values: Array, valid: Array) -> Array:
    """Return the (dates, pixels) RMS distance to the interval between the previous and next `valid` observation.

    The distance is zero for a step or a trend, and infinite if no other date is valid.
    """
    squares = np.zeros(valid.shape, np.float32)
    next_values = np.empty((len(values), _CHUNK_PIXELS), np.float32)
    scratch = np.empty(_CHUNK_PIXELS, np.float32)
    _add_squared_overshoot(values, valid, next_values, scratch, squares)
    squares /= values.shape[1]
    return np.sqrt(squares, out=squares)


@jit_kernel
def _add_squared_overshoot(values: Array, valid: Array, next_values: Array, scratch: Array, squares: Array) -> None:
    """Accumulate into `squares`. A backward sweep finds each date's next value, and a forward one its previous."""
    date_count, band_count, pixel_count = values.shape
    for start in range(0, pixel_count, _CHUNK_PIXELS):
        stop = min(start + _CHUNK_PIXELS, pixel_count)
        last_values = scratch[: stop - start]
        for band in range(band_count):
            last_values[:] = np.inf
            for date in range(date_count - 1, -1, -1):
                for pixel in range(len(last_values)):
                    next_values[date, pixel] = last_values[pixel]
                _copy_where(last_values, values[date, band, start:stop], valid[date, start:stop])
            last_values[:] = np.inf
            for date in range(date_count):
                row = values[date, band, start:stop]
                total = squares[date, start:stop]
                for pixel in range(len(last_values)):
                    low = min(last_values[pixel], next_values[date, pixel])
                    high = max(last_values[pixel], next_values[date, pixel])
                    high = high if high < np.inf else low
                    total[pixel] += (row[pixel] - min(max(row[pixel], low), high)) ** 2
                _copy_where(last_values, row, valid[date, start:stop])


@jit_kernel
def _copy_where(target: Array, source: Array, mask: Array) -> None:
    for pixel in range(len(target)):
        # Load both values first, so that the selection compiles to a vector blend instead of a branch.
        source_value = source[pixel]
        target_value = target[pixel]
        target[pixel] = source_value if mask[pixel] else target_value
