"""Temporal binning of a recording and per-pixel noise estimation, in a single pass."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.calcium.parameters import DEFAULT_CALCIUM_PARAMETERS, CalciumParameters

_SECOND_DIFFERENCE_GAIN = 6  # the variance of x₀ − 2x₁ + x₂ for unit-variance white noise


@dataclass(frozen=True)
class TimeBins:
    """A partition of `frame_count` frames into bins whose lengths differ by at most one."""

    frame_count: int
    parameters: CalciumParameters = DEFAULT_CALCIUM_PARAMETERS

    @property
    def bin_count(self) -> int:
        requested_count = max(self.frame_count // self.parameters.bin_length, self.parameters.min_bins)
        return min(requested_count, self.parameters.max_bins, self.frame_count)

    @property
    def bin_length(self) -> float:
        """The mean number of frames per bin."""
        return self.frame_count / self.bin_count

    @property
    def edges(self) -> Array:
        """The index of the first frame of each bin, followed by `frame_count`: shape (bins + 1,)."""
        return np.arange(self.bin_count + 1) * self.frame_count // self.bin_count

    def compute_bin_means(self, series: Array) -> Array:
        """Return the (bins, n) bin means of a (frames, n) `series`."""
        edges = self.edges
        return np.add.reduceat(series, edges[:-1]) / np.diff(edges)[:, None]


@dataclass(frozen=True)
class BinnedRecording:
    """The result of the binning pass. The bin means may be on disk, so they are read in blocks of pixels."""

    time_bins: TimeBins
    noise: Array  # (values,): the per-frame standard deviation, from `bin_frames`
    observed: Array  # (values,) bool: not NaN in at least one frame
    read_means: Callable[[Array], Array]  # maps value indices to their (values, bins) means

    def compute_bin_noise(self, indices: Array) -> Array:
        """Return the noise standard deviation of one bin mean, for the values at `indices`."""
        return self.noise[indices] / np.sqrt(self.time_bins.bin_length)


def bin_frames(
    frames: Iterable[Array],
    time_bins: TimeBins,
    store_bin: Callable[[int, Array], None],
    parameters: CalciumParameters = DEFAULT_CALCIUM_PARAMETERS,
) -> Array:
    """Call ``store_bin(bin_index, means)`` for each bin, and return the per-frame noise standard deviation.

    Each frame, the means and the noise have shape (values,), with NaN for missing or undefined values. The noise is
    estimated from second differences in time, which suppress slow changes.
    """
    window_count = np.clip(time_bins.frame_count // parameters.min_noise_window_frames, 1, parameters.noise_windows)
    window_ends = {time_bins.frame_count * (window + 1) // window_count for window in range(window_count)}
    bin_by_end_frame = {end: index for index, end in enumerate(time_bins.edges[1:].tolist())}
    intensity_mean, second_difference_mean = _RunningMean(), _RunningMean()
    window_sigmas = []
    previous_values = previous_difference = None
    for count, frame in enumerate(frames, start=1):
        values = frame.astype(np.float64)
        may_have_nan = frame.dtype.kind == "f"
        intensity_mean.add_sample(values, may_have_nan)
        if previous_values is not None:
            difference = values - previous_values
            if previous_difference is not None:
                second_difference_mean.add_sample(np.square(difference - previous_difference), may_have_nan)
            previous_difference = difference
        previous_values = values

        if count in bin_by_end_frame:
            store_bin(bin_by_end_frame[count], intensity_mean.pop_mean(len(values)))
        if count in window_ends:
            variance = second_difference_mean.pop_mean(len(values)) / _SECOND_DIFFERENCE_GAIN
            window_sigmas.append(np.sqrt(variance).astype(np.float32))
    return _compute_positive_median(np.stack(window_sigmas))


class _RunningMean:
    """An element-wise running mean of vectors, ignoring NaN."""

    def __init__(self) -> None:
        self._total: Array | float = 0.0
        self._count: Array | int = 0

    def add_sample(self, values: Array, may_have_nan: bool) -> None:
        if may_have_nan:
            valid = ~np.isnan(values)
            self._total += np.where(valid, values, 0)
            self._count += valid.astype(np.int32)
        else:
            self._total += values
            self._count += 1

    def pop_mean(self, length: int) -> Array:
        """Return the (length,) mean, with NaN for elements without samples, and reset the accumulator."""
        mean = np.full(length, np.nan)
        np.divide(self._total, self._count, out=mean, where=np.greater(self._count, 0))
        self._total = 0.0
        self._count = 0
        return mean


def _compute_positive_median(window_sigmas: Array) -> Array:
    """Return the (values,) median of the positive entries of `window_sigmas`, (windows, values), sorting it in place.

    A value without positive entries gives 0 if it is constant in some window, and otherwise NaN.
    """
    is_positive = window_sigmas > 0
    is_constant = (window_sigmas == 0).any(axis=0) & ~is_positive.any(axis=0)
    window_sigmas[~is_positive] = np.nan
    window_sigmas.sort(axis=0)  # NaN sorts last.
    median_index = is_positive.sum(axis=0) // 2
    median = np.take_along_axis(window_sigmas, median_index[None], axis=0)[0]
    median[is_constant] = 0
    return median
