"""Masking of stripes: rows or columns that are much brighter for a few frames, as during photostimulation.

A time bin can be longer than the interval between stimuli, so stripes are masked in each frame, before binning.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.calcium.parameters import CalciumParameters


def mask_stripes(frames: Iterable[Array], parameters: CalciumParameters) -> Iterator[tuple[Array, bool]]:
    """Yield each of the (planes, height, width) `frames` with NaN in its stripes, and whether it has any.

    This is a one-sided Hampel filter in time on the mean of each line. A running median preserves ramps and steps.
    """
    radius = parameters.max_stripe_frames
    pending: deque[tuple[Array, Array]] = deque()
    window: deque[Array] = deque(maxlen=2 * radius + 1)  # At both ends of the recording it is not centered.
    for frame in chain(frames, [None]):
        if frame is not None:
            window.append(np.concatenate([_compute_line_means(frame, axis) for axis in (2, 1)], axis=1))
            pending.append((frame, window[-1]))
        while pending and (frame is None or (len(window) == window.maxlen and len(pending) > radius)):
            yield _mask_frame(*pending.popleft(), np.array(window), parameters.stripe_sigmas)


def _compute_line_means(frame: Array, axis: int) -> Array:
    """Return the (planes, lines) means of `frame` along `axis`, ignoring NaN."""
    means = frame.mean(axis=axis, dtype=np.result_type(frame, np.float32))
    if not np.isnan(means).any():
        return means
    counts = np.count_nonzero(~np.isnan(frame), axis=axis)
    return np.nansum(frame, axis=axis) / np.where(counts, counts, np.nan)


def _mask_frame(frame: Array, line_means: Array, window: Array, sigmas: float) -> tuple[Array, bool]:
    """Mask the lines whose `line_means`, (planes, height + width), exceed their median in `window` by `sigmas`.

    The excess must be significant against both the variation in time and the variation along the line. The second
    test rejects an active cell, and a few photons in a dark line.
    """
    excess = line_means - _compute_temporal_median(window)
    temporal_sigmas = _compute_temporal_median(np.abs(np.diff(window, axis=0)))  # 0.95 σ for white noise
    height = frame.shape[1]
    masked = frame
    for plane, index in np.argwhere(excess > sigmas * temporal_sigmas).tolist():
        line = np.s_[plane, index, :] if index < height else np.s_[plane, :, index - height]
        values = frame[line][~np.isnan(frame[line])]
        if len(values) > sigmas and excess[plane, index] > sigmas * values.std(dtype=float) / np.sqrt(len(values)):
            if masked is frame:
                masked = frame.astype(np.result_type(frame, np.float32))
            masked[line] = np.nan
    return masked, masked is not frame


def _compute_temporal_median(values: Array) -> Array:
    """Return the upper median along the first axis. NaN counts as infinity, which prevents a detection."""
    return np.sort(values, axis=0)[len(values) // 2]
