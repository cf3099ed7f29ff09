"""Soft thresholding (shrinkage) on tiles: threshold search without sorting, and the fused per-tile kernels.

For example, the projection of v onto the ℓ₁ ball of radius r is soft(v, θ), where Σ(|v| − θ)₊ = r.

The kernels take flattened tiles, with NaN in `data` for missing entries. They cast scalars to the array dtype, so that
float32 arithmetic is not promoted to float64.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.linalg.tiles import Tile, Tiles
from rpca_cli.jit import jit_kernel

_SUM_BLOCK_ENTRIES = 512  # Blocks of this size are summed in the array dtype, and block totals in float64.


@dataclass(frozen=True)
class Shrinkage:
    """Norms of the two terms of v = soft(v, threshold) + clip(v, ±threshold)."""

    threshold: float
    support_size: float  # the number of entries with |v| > threshold
    l1: float  # ‖soft(v, threshold)‖₁
    inner_squares: float  # Σv² of the other entries

    @property
    def clip_norm(self) -> float:
        """The Frobenius norm of clip(v, ±threshold)."""
        return math.sqrt(self.inner_squares + self.support_size * self.threshold**2)

    def extrapolate_to(self, threshold: float) -> Shrinkage:
        """Return the norms at another `threshold`, assuming the same support: exact if no entry crosses it."""
        l1 = self.l1 - self.support_size * (threshold - self.threshold)
        return Shrinkage(threshold, self.support_size, l1, self.inner_squares)


ShrinkageFunction = Callable[[float], Shrinkage]


def make_shrinkage_function(tiles: Tiles, a: float, x: str, b: float = 0.0, y: str | None = None) -> ShrinkageFunction:
    """Return a function from a threshold to the `Shrinkage` of v = data + a·x + b·y.

    `x` and `y` name arrays of `tiles`. Each call makes one pass over the tiles.
    """
    return lambda threshold: Shrinkage(threshold, *tiles.map(_compute_tile_sums, a, x, b, y or x, threshold))


def find_threshold(
    shrink: ShrinkageFunction, equation: Callable[[Shrinkage], float], initial_threshold: float, tolerance: float
) -> Shrinkage:
    """Return the `Shrinkage` at the root of `equation`, which must be non-increasing in the threshold.

    The threshold is 0 if `equation` is negative there, and exceeds every entry if `equation` is always positive. Each
    pass over the data solves the equation on the fixed-support model (`extrapolate_to`), as in Newton's method, until
    the relative change is within `tolerance`. Bisection prevents cycling.
    """
    low, high, threshold = -1.0, math.inf, initial_threshold
    for _ in range(200):
        shrinkage = shrink(threshold)
        value = equation(shrinkage)
        is_saturated = value > 0 and shrinkage.support_size == 0 and not _is_decreasing(shrinkage, equation)
        if value == 0 or (value < 0 and threshold == 0) or is_saturated:
            return shrinkage
        low, high = (threshold, high) if value > 0 else (low, threshold)
        threshold = _find_model_root(shrinkage, equation, value)
        if abs(threshold - shrinkage.threshold) <= tolerance * threshold:
            return shrinkage.extrapolate_to(threshold)
        if not low < threshold < high:
            threshold = (max(low, 0.0) + high) / 2 if high < math.inf else 2 * low
        if high - low <= 1e-15 * threshold:
            break
    return shrinkage


def _is_decreasing(shrinkage: Shrinkage, equation: Callable[[Shrinkage], float]) -> bool:
    """Return whether `equation` still decreases when the threshold already exceeds every entry."""
    extrapolated = shrinkage.extrapolate_to(2 * shrinkage.threshold + shrinkage.clip_norm)
    return equation(extrapolated) < equation(shrinkage) * (1 - 1e-12)


def _find_model_root(shrinkage: Shrinkage, equation: Callable[[Shrinkage], float], value: float) -> float:
    """Return the root of `equation` on the fixed-support model, or the next threshold to try if there is none.

    `value` is ``equation(shrinkage)``.
    """
    low, high = 0.0, shrinkage.threshold
    if value > 0:
        low = shrinkage.threshold
        high = max(2 * low, shrinkage.l1 / max(shrinkage.support_size, 1), shrinkage.clip_norm, 1e-300)
        for _ in range(40):
            if equation(shrinkage.extrapolate_to(high)) <= 0:
                break
            low, high = high, 2 * high
        else:
            return 4 * shrinkage.threshold or low
    elif equation(shrinkage.extrapolate_to(0.0)) <= 0:
        return 0.0 if shrinkage.support_size else min(shrinkage.threshold, shrinkage.clip_norm) / 2
    return _find_root(lambda threshold: equation(shrinkage.extrapolate_to(threshold)), low, high)


def _find_root(function: Callable[[float], float], low: float, high: float) -> float:
    """Return a root of `function`, which changes sign between `low` and `high`, by the Illinois method.

    `scipy.optimize.brentq` is not used here because every default video run reaches this function, with an equation
    that is quartic in the threshold. Importing scipy.optimize takes about 0.3 s, and all the calls of a short run 2 ms.
    """
    (old, old_value), (new, new_value) = (low, function(low)), (high, function(high))
    for _ in range(100):
        if new_value == 0 or new_value == old_value or abs(new - old) <= 1e-14 * abs(new):
            break
        estimate = new - new_value * ((new - old) / (new_value - old_value))
        value = function(estimate)
        old, old_value = (new, new_value) if (value > 0) != (new_value > 0) else (old, old_value / 2)
        new, new_value = estimate, value
    return new


def compute_l1_ball_threshold(values: Array, radius: float, radius_slope: float = 0.0) -> float:
    """Return the θ ≥ 0 with Σ(values − θ)₊ = radius + radius_slope · θ, for `values` in descending order."""
    counts = np.arange(1, len(values) + 1)
    threshold = float(np.max((np.cumsum(values) - radius) / (counts + radius_slope), initial=0.0))
    return max(threshold, -radius / radius_slope) if radius_slope else threshold


def _compute_tile_sums(tile: Tile, a: float, x: str, b: float, y: str, threshold: float) -> tuple[float, float, float]:
    return compute_shrinkage_sums(tile["data"].ravel(), a, tile[x].ravel(), b, tile[y].ravel(), float(threshold))


@jit_kernel
def compute_shrinkage_sums(
    data: Array, a: float, x: Array, b: float, y: Array, threshold: float
) -> tuple[float, float, float]:
    """Return the count of |v| > `threshold`, Σ(|v| − threshold)₊, and Σv² of the other entries.

    v = data + a·x + b·y.
    """
    real = x.dtype.type
    typed_a, typed_b, typed_threshold, zero, one = real(a), real(b), real(threshold), real(0), real(1)
    count = excess = inner_squares = 0.0
    for start in range(0, x.size, _SUM_BLOCK_ENTRIES):
        block_data, block_x, block_y = data[start : start + _SUM_BLOCK_ENTRIES], x[start:], y[start:]
        block_count = block_excess = block_squares = zero
        for i in range(block_data.size):
            magnitude = abs(real(block_data[i]) + typed_a * block_x[i] + typed_b * block_y[i])
            magnitude = magnitude if magnitude > zero else zero  # NaN becomes zero.
            exceeds = real(magnitude > typed_threshold)  # A 0/1 factor, because conditional sums are not vectorized.
            block_count += exceeds
            block_excess += magnitude - (magnitude if magnitude < typed_threshold else typed_threshold)
            block_squares += (one - exceeds) * magnitude * magnitude
        count += block_count
        excess += block_excess
        inner_squares += block_squares
    return count, excess, inner_squares


@jit_kernel
def update_douglas_rachford(
    data: Array,
    low_rank: Array,
    state: Array,
    step_ratio: float,
    slack: float,
    threshold: float,
    gain: float,
    relaxation: float,
) -> None:
    """Apply one Douglas-Rachford update to `state` (Z) in place, with the step size scaled by `step_ratio`.

    D = step_ratio · (Z − L)
    Z = L + D + relaxation · (gain · clip(soft(A − L + D, slack), ±threshold) − D)
    """
    real = state.dtype.type
    typed_ratio, typed_slack, typed_threshold = real(step_ratio), real(slack), real(threshold)
    typed_gain, typed_relaxation, zero = real(gain), real(relaxation), real(0)
    for i in range(state.size):
        dual = typed_ratio * (state[i] - low_rank[i])
        value = real(data[i]) - low_rank[i] + dual
        magnitude = abs(value) - typed_slack
        magnitude = magnitude if magnitude > zero else zero
        magnitude = magnitude if magnitude < typed_threshold else typed_threshold
        clipped = magnitude if value > zero else -magnitude
        state[i] = low_rank[i] + dual + typed_relaxation * (typed_gain * clipped - dual)
