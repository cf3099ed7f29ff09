"""Clipping of extreme entries, so that their size affects neither the estimates, the precision nor the stopping test.

An entry in the support of S enters the optimality conditions only through its sign. The clipped matrix
therefore has the same L as A, provided that every clipped entry remains in the support of S. The solver runs on the
clipped matrix, that condition is checked, and the clipped excess is added to S.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from rpca_cli.arrays import Array
from rpca_cli.core.formulations import Flipped, Formulation, Lagrangian
from rpca_cli.core.linalg.tiles import MaxReduction, Tile, Tiles, zero_nans
from rpca_cli.core.statistics import compute_abs_quantile, compute_row_medians, select_sample

_RADIUS_FACTOR = 30.0  # the first radius over the median deviation, and each further radius over the previous one
_ROW_MEDIAN_FACTOR = 4.0  # the first radius over the largest deviation of a row's median
_MIN_INTEGER_RADIUS = 255.0  # 8-bit images are never clipped.
_MAX_RADIUS_COUNT = 4


@dataclass(frozen=True)
class Bounds:
    """The interval to which the entries are clipped."""

    low: float
    high: float

    def clip(self, values: Array) -> Array:
        """Return `values` clipped to the interval, in their own dtype."""
        if values.dtype.kind == "f":
            return np.clip(values, self.low, self.high)
        return np.clip(values, math.floor(self.low), math.ceil(self.high))


@dataclass(frozen=True)
class ClippedTiles:
    """A view of `source` in which "data" is clipped to `bounds`. The other arrays are shared with `source`."""

    source: Tiles
    bounds: Bounds

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def map(self, function: Callable[..., tuple[Any, ...] | None], *arguments: Any) -> tuple[Any, ...]:
        return self.source.map(_call_with_clipped_data, self.bounds, function, *arguments)

    def add_array(self, name: str, dtype: DTypeLike) -> None:
        self.source.add_array(name, dtype)

    def drop_array(self, name: str) -> None:
        self.source.drop_array(name)

    def get_array(self, name: str) -> Array:
        values = self.source.get_array(name)
        return self.bounds.clip(values) if name == "data" else values

    def take_entries(self, name: str, rows: Array, columns: Array) -> Array:
        values = self.source.take_entries(name, rows, columns)
        return self.bounds.clip(values) if name == "data" else values


def iter_clipped_tiles(tiles: Tiles) -> Iterator[ClippedTiles]:
    """Yield views of `tiles` with increasing radii around the median, each of which clips at least one entry."""
    sample = tiles.take_entries("data", *select_sample(tiles.shape))
    if np.isnan(sample).all():
        return
    center = float(np.nanmedian(sample))
    maximum, negated_minimum = (reduction.value for reduction in tiles.map(_compute_range))
    max_deviation = max(maximum - center, negated_minimum + center)
    if not math.isfinite(max_deviation):  # `compute_data_statistics` reports it.
        return
    radius = _estimate_radius(sample.astype(np.float64), center)
    if sample.dtype.kind != "f":
        radius = max(radius, _MIN_INTEGER_RADIUS)
    for _ in range(_MAX_RADIUS_COUNT):
        if 0 < radius < max_deviation:
            yield ClippedTiles(tiles, Bounds(center - radius, center + radius))
        radius *= _RADIUS_FACTOR


def _estimate_radius(sample: Array, center: float) -> float:
    """Return the distance from `center` beyond which entries of `sample` are unlikely to belong to L."""
    deviations = sample - center
    radius = _RADIUS_FACTOR * compute_abs_quantile(deviations[deviations != 0], 0.5)
    # A row with a large median, such as a bright pixel, belongs to L, unless it is extreme in absolute terms too.
    row_radius = _ROW_MEDIAN_FACTOR * float(np.abs(compute_row_medians(deviations)).max())
    return max(radius, min(row_radius, _RADIUS_FACTOR * abs(center)))


def restore_excess(tiles: Tiles, bounds: Bounds) -> float | None:
    """Add the excess of the unclipped "data" over `bounds` to "sparse", and return its ℓ₁ norm.

    Return None if clipping may have changed L: if S holds less than half of the radius at a clipped entry.
    """
    excess, violation_count = tiles.map(_restore_tile_excess, bounds)
    return None if violation_count else excess


def compute_unclipped_formulation(formulation: Formulation, l1: float, excess: float) -> Formulation:
    """Return the formulation that has the same L as `formulation` when ‖S‖₁ increases from `l1` by `excess`."""
    if isinstance(formulation, Lagrangian):
        return formulation
    if formulation.gauge == "max":
        return replace(formulation, lam=formulation.lam * l1 / (l1 + excess))
    if isinstance(formulation, Flipped):
        return replace(formulation, tau=formulation.tau + formulation.lam * excess)
    return formulation


def _call_with_clipped_data(tile: Tile, bounds: Bounds, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(tile | {"data": bounds.clip(tile["data"])}, *arguments)


def _compute_range(tile: Tile) -> tuple[MaxReduction, MaxReduction]:
    """Return the maximum and the negated minimum of the observed entries, or −∞ if there are none."""
    low, high = (float(reduction.reduce(tile["data"], None)) for reduction in (np.fmin, np.fmax))
    return MaxReduction(max(-math.inf, high)), MaxReduction(max(-math.inf, -low))


def _restore_tile_excess(tile: Tile, bounds: Bounds) -> tuple[float, int]:
    excess = zero_nans(np.subtract(tile["data"], bounds.clip(tile["data"]), dtype=np.float64))
    is_too_small = tile["sparse"] * np.sign(excess) < (bounds.high - bounds.low) / 4
    tile["sparse"] += excess
    with np.errstate(over="ignore"):
        return float(np.abs(excess).sum()), int(np.count_nonzero(is_too_small & (excess != 0)))
