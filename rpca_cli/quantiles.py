"""Masked quantiles along the first axis of an image stack, by a sorting network. Much faster than `np.nanquantile`."""

from functools import cache

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.jit import jit_kernel

_CHUNK_PIXELS = 512  # pixels that are sorted together, to use the CPU cache and SIMD


def compute_masked_quantile(
    stack: Array, quantile: float, valid: Array | None = None, *, default: float | None = None
) -> Array:
    """Return the float32 `quantile` of each pixel's valid entries, with NumPy's method "lower".

    Of n valid entries in ascending order, this is the one at index ⌊(n − 1) · quantile⌋.

    `stack` is (count, ...), and its valid entries must not be NaN. `valid` is bool (count, ...), and may omit axes that
    directly follow the first, such as channels. A pixel without valid entries gets `default`, or if that is None the
    quantile of all its entries.
    """
    if valid is None:
        valid = np.ones(len(stack), bool)
    missing_axes = tuple(range(1, 1 + stack.ndim - valid.ndim))
    valid = np.expand_dims(valid, missing_axes)
    empty_pixels = ~valid.any(axis=0)
    included = valid | empty_pixels

    ranks = ((included.sum(axis=0, dtype=np.int32) - 1) * quantile).astype(np.intp)
    ranks = np.broadcast_to(ranks, stack.shape[1:]).flatten()
    padded_stack = stack if included.all() else np.where(included, stack, np.float32(np.inf))
    result = select_order_statistics(padded_stack.reshape(len(stack), -1), ranks[None]).reshape(stack.shape[1:])
    if default is not None:
        np.copyto(result, default, where=empty_pixels)
    return result


def select_order_statistics(values: Array, ranks: Array) -> Array:
    """Return each pixel's order statistics at the zero-based `ranks`, as float32 in the shape of `ranks`.

    `values` is (count, pixels), and `ranks` is (statistics, pixels).
    """
    values = np.ascontiguousarray(values, np.float32)
    scratch = np.zeros((len(values), _CHUNK_PIXELS), np.float32)
    result = np.empty(ranks.shape, np.float32)
    _sort_and_select(values, ranks, _build_sorting_network(len(values)), scratch, result)
    return result


@cache
def _build_sorting_network(count: int) -> Array:
    """Return the (comparisons, 2) index pairs of Batcher's merge exchange sort (Knuth, Algorithm 5.2.2M).

    A sorting network is branch-free, so adjacent pixels can be sorted in SIMD lanes.
    """
    indices = np.arange(count)
    highest_bit = 1 << max((count - 1).bit_length() - 1, 0)
    pairs = []
    bit = highest_bit
    while bit:
        merge_bit = highest_bit
        expected_bit = 0
        distance = bit
        while distance:
            lower = indices[(indices + distance < count) & (indices & bit == expected_bit)]
            pairs.append(np.stack([lower, lower + distance], axis=1))
            distance = merge_bit - bit
            merge_bit //= 2
            expected_bit = bit
        bit //= 2
    return np.concatenate(pairs)


@jit_kernel
def _sort_and_select(values: Array, ranks: Array, pairs: Array, scratch: Array, result: Array) -> None:
    count, pixel_count = values.shape
    for start in range(0, pixel_count, _CHUNK_PIXELS):
        for entry in range(count):
            row = values[entry, start : start + _CHUNK_PIXELS]
            for pixel in range(len(row)):
                scratch[entry, pixel] = row[pixel]
        for pair in range(len(pairs)):
            lower = scratch[pairs[pair, 0]]
            upper = scratch[pairs[pair, 1]]
            for pixel in range(_CHUNK_PIXELS):
                first = lower[pixel]
                second = upper[pixel]
                lower[pixel] = min(first, second)
                upper[pixel] = max(first, second)
        for rank_index in range(len(ranks)):
            for pixel in range(start, min(start + _CHUNK_PIXELS, pixel_count)):
                result[rank_index, pixel] = scratch[ranks[rank_index, pixel], pixel - start]
