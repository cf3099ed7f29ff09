"""Douglas-Rachford splitting (ADMM) of ‖L‖* + h(A − L), with S eliminated. It uses only `Tiles` operations.

    L = SVT(Z, step),   V = A − 2L + Z,   Z += relaxation (L − Z + D)

D is the step size times the dual variable. In every formulation D = gain · clip(V, ±threshold); only the scalar
equations for `gain` and `threshold` differ. Where ‖L‖* is coupled to ‖S‖₁ (`max`, `flip-sum`), the bound on ‖L‖* is an
additional coordinate of the splitting.

The tile array "state" is Z, and "low_rank" is L.
"""

import math
from functools import partial
from itertools import count

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.formulations import Constrained, Flipped, Lagrangian
from rpca_cli.core.linalg.shrinkage import (
    Shrinkage,
    compute_l1_ball_threshold,
    find_threshold,
    make_shrinkage_function,
    update_douglas_rachford,
)
from rpca_cli.core.linalg.svt import GramParts, SvtFactors, SvtOperator, compute_gram_parts
from rpca_cli.core.linalg.tiles import Tile, zero_nans
from rpca_cli.core.problem import CandidateSolution, Iterates, RpcaProblem
from rpca_cli.core.solvers.step_size import StepSizeController, compute_min_threshold, compute_sample_stride

_DUAL_LOOKAHEAD = 0.3  # the fraction of the next update that is applied to the dual for the gap check
_EARLY_ITERATIONS = 12  # During these iterations the step size is also limited by the residual noise.
# The maximum singular value threshold, as a multiple of the residual noise, while the noise is decreasing and after it
# has leveled off.
_TRANSIENT_NOISE_RATIO, _STEADY_NOISE_RATIO = 12.0, 4.0
# With a gain of 1 (`pcp`, `box`), a large step determines the signs of the dual, and a small step then fits the
# entries. The step therefore starts higher and decays geometrically to the noise level (continuation).
_INITIAL_STEP_FACTOR, _STEP_DECAY = 1.5, 0.8
_RELAXATION, _UNIT_GAIN_RELAXATION = 1.7, 1.8


def generate_iterates(problem: RpcaProblem) -> Iterates:
    """Yield the Douglas-Rachford iterates of `problem`."""
    splitting, controller = _DouglasRachford(problem), StepSizeController(bias=2.0)
    for iteration in count(1):
        yield splitting.make_candidate
        is_early = iteration <= _EARLY_ITERATIONS
        is_due = is_early or controller.is_due(iteration)
        splitting.update_state(splitting.compute_step_ratio(controller, iteration, is_early) if is_due else 1.0)
        splitting.update_svt()


class _DouglasRachford:
    """The state of the splitting, and its two half-steps `update_state` and `update_svt`."""

    def __init__(self, problem: RpcaProblem) -> None:
        self.problem, self.tiles, self.formulation = problem, problem.tiles, problem.formulation
        self.name = self.formulation.name
        self.has_unit_gain = self.name in ("pcp", "box")
        self.step, self.relaxation, self.slack = problem.initial_threshold, _RELAXATION, 0.0
        if isinstance(self.formulation, Constrained) and self.has_unit_gain:
            self.step *= _INITIAL_STEP_FACTOR
            self.relaxation, self.slack = _UNIT_GAIN_RELAXATION, self.formulation.delta or 0.0
        if isinstance(self.formulation, Flipped):  # For a flipped problem, the step is ‖D‖F rather than ‖D‖₂.
            self.step *= math.sqrt(self.tiles.shape[1]) / 2
        if isinstance(self.formulation, Lagrangian):
            self.step = max(self.step, self.formulation.lambda_l)
        self.sparse_threshold = self.dual_limit = problem.data_scale
        self.nuclear_bound: float | None = None  # the additional coordinate
        self.radius_slope = max(self.tiles.shape[1] / 4, 1.0)  # the inverse of the weight of `nuclear_bound`
        self.svt = SvtOperator(problem.dtype, self.tiles.shape[1])
        self.tiles.add_array("state", problem.dtype)
        self.tiles.add_array("low_rank", problem.dtype)
        self.noise, self.gain = math.inf, 1.0
        self.gram_parts: GramParts = ()
        (sum_of_squares,), short_side = self.tiles.map(_initialize_tile), self.tiles.shape[1]
        value, vector = math.sqrt(sum_of_squares * short_side), np.full(short_side, short_side**-0.5)
        self.factors = self.svt.threshold_rank_one(value, vector, self._select_threshold)
        self.pending_factors: SvtFactors | None = self.factors  # None while "low_rank" is up to date

    def update_svt(self) -> None:
        """Compute the factors of L = SVT(Z). L itself is formed on demand."""
        self.factors = self.pending_factors = self.svt(self.tiles, "state", self._select_threshold, self.gram_parts)

    def _select_threshold(self, values: Array) -> float:
        """Return the threshold for the singular values `values`. The first call initializes `nuclear_bound`."""
        if isinstance(self.formulation, Flipped) and self.name == "flip-max":
            return compute_l1_ball_threshold(values, self.formulation.tau)
        if self.name not in ("max", "flip-sum"):
            return self.step
        if self.nuclear_bound is None:
            threshold = self.problem.initial_threshold
            self.nuclear_bound = float(np.maximum(values - threshold, 0).sum()) - self.radius_slope * threshold
        return compute_l1_ball_threshold(values, self.nuclear_bound, self.radius_slope)

    def make_candidate(self) -> CandidateSolution:
        """Return the current iterate."""
        self._materialize_low_rank()
        factors = self.factors
        if self.formulation.gauge == "max":
            return CandidateSolution(self.tiles, factors.nuclear, factors.rank, _compute_dual, self.dual_limit)
        get_dual = partial(_compute_lookahead_dual, slack=self.slack, gain=self.gain)
        dual_limit = self.formulation.lam * factors.threshold
        return CandidateSolution(self.tiles, factors.nuclear, factors.rank, get_dual, dual_limit)

    def compute_step_ratio(self, controller: StepSizeController, iteration: int, is_early: bool) -> float:
        """Return the ratio of the next step size to the current one, estimated from a sample of rows."""
        data, state = map(np.concatenate, self.tiles.map(_sample_rows, compute_sample_stride(self.problem)))
        low_rank = np.empty_like(state)
        self.factors.apply(state, low_rank)
        min_threshold = compute_min_threshold(self.problem, data - low_rank)
        step_ratio = 1.0
        if controller.is_due(iteration):
            dual = (state - low_rank) / self.step
            step_ratio = controller.update_step(self.step, (low_rank,), dual, min_threshold) / self.step
        return self._limit_early_step_ratio(step_ratio, min_threshold) if is_early else step_ratio

    def _limit_early_step_ratio(self, step_ratio: float, noise: float) -> float:
        """Return `step_ratio`, capped in proportion to the residual `noise` and raised if the gain is below ½."""
        is_steady, self.noise = noise > 0.8 * self.noise, noise
        if self.factors.threshold:
            noise_ratio = noise / self.factors.threshold
            max_ratio = _STEADY_NOISE_RATIO if is_steady and not self.has_unit_gain else _TRANSIENT_NOISE_RATIO
            step_ratio = min(step_ratio, max_ratio * noise_ratio)
            if is_steady and self.has_unit_gain:
                step_ratio = min(step_ratio, max(_STEP_DECAY, noise_ratio))
        # A purely quadratic misfit converges fastest at a gain of ½.
        if self.factors.rank and 0 < self.gain * step_ratio < 1 - self.gain:
            step_ratio = min((1 - self.gain) / self.gain, 4.0)
        return max(step_ratio, 0.1)

    def update_state(self, step_ratio: float) -> None:
        """Scale the step size by `step_ratio`, solve for the gain and the soft threshold, and update Z."""
        formulation = self.formulation
        self.step *= step_ratio
        if self.nuclear_bound is not None:
            self.nuclear_bound = self.factors.nuclear + step_ratio * (self.nuclear_bound - self.factors.nuclear)
        if isinstance(formulation, Lagrangian):
            self.sparse_threshold = formulation.lam * (self.step + formulation.lambda_l)
            gain = self.step / (self.step + formulation.lambda_l)
        elif isinstance(formulation, Constrained) and self.name != "max" and not formulation.epsilon:
            self.sparse_threshold, gain = formulation.lam * self.step, 1.0
        else:
            self._materialize_low_rank()
            tolerance = float(np.finfo(self.problem.dtype).eps) ** 0.4
            shrink = make_shrinkage_function(self.tiles, -1 - step_ratio, "low_rank", step_ratio, "state")
            shrinkage = find_threshold(shrink, self._evaluate_threshold_equation, self.sparse_threshold, tolerance)
            self.sparse_threshold, gain = shrinkage.threshold, self._compute_gain(shrinkage)
            if self.nuclear_bound is not None:
                reflected_bound = self._compute_reflected_bound(shrinkage)
                self.nuclear_bound += self.relaxation * (reflected_bound - self.factors.nuclear)
        self.gain, self.dual_limit = gain, gain * self.sparse_threshold
        use_float64 = self.svt.use_float64 if self.svt.needs_gram else None
        scalars = step_ratio, self.slack, self.sparse_threshold, gain, self.relaxation
        self.gram_parts = self.tiles.map(_update_tile, self.pending_factors, use_float64, *scalars)

    def _compute_gain(self, shrinkage: Shrinkage) -> float:
        """Return the fraction of clip(V) that is assigned to D. The remainder is the residual A − L − S."""
        if isinstance(self.formulation, Constrained):
            return max(1 - (self.formulation.epsilon or 0.0) / shrinkage.clip_norm, 0.0) if shrinkage.clip_norm else 0.0
        return min(self.step / shrinkage.clip_norm, 1.0) if shrinkage.clip_norm else 1.0

    def _compute_multiplier(self, shrinkage: Shrinkage) -> float:
        """Return the Lagrange multiplier of λ‖S‖₁, times the step size."""
        return self._compute_gain(shrinkage) * shrinkage.threshold / self.formulation.lam

    def _compute_reflected_bound(self, shrinkage: Shrinkage) -> float:
        """Return the bound on ‖L‖* after the proximal step at the reflected `nuclear_bound`."""
        assert self.nuclear_bound is not None
        multiplier = self._compute_multiplier(shrinkage)
        correction = multiplier - self.step if self.name == "max" else -multiplier
        return 2 * self.factors.nuclear - self.nuclear_bound + self.radius_slope * correction

    def _evaluate_threshold_equation(self, shrinkage: Shrinkage) -> float:
        """Return a value that decreases with `shrinkage.threshold`, and is zero at the threshold of the next update."""
        formulation = self.formulation
        if self.name == "sum":
            return self.step - self._compute_multiplier(shrinkage)
        weighted_l1 = formulation.lam * shrinkage.l1
        if not isinstance(formulation, Flipped):
            return weighted_l1 - self._compute_reflected_bound(shrinkage)
        nuclear_bound = self._compute_reflected_bound(shrinkage) if self.name == "flip-sum" else 0.0
        return weighted_l1 - formulation.tau + nuclear_bound

    def _materialize_low_rank(self) -> None:
        if self.pending_factors:
            self.tiles.map(_materialize_tile, self.pending_factors)
            self.pending_factors = None


def _initialize_tile(tile: Tile) -> tuple[float]:
    """Set each row of Z to the row mean of A (for video, the mean frame), and return the sum of the squared means."""
    data, ones = tile["data"], np.ones_like(tile["state"][0])
    means = (zero_nans(data) @ ones).astype(np.float64) / np.maximum((data == data) @ ones, 1)
    tile["state"][:] = means[:, None]
    return (float(means @ means),)


def _materialize_tile(tile: Tile, factors: SvtFactors) -> None:
    factors.apply(tile["state"], tile["low_rank"])


def _update_tile(tile: Tile, factors: SvtFactors | None, use_float64: bool | None, *scalars: float) -> GramParts | None:
    """Update Z, and return the tile's terms of the next Gram matrix unless `use_float64` is None.

    If `factors` is given, L is computed from it instead of read from the tile. `scalars` are the scalar arguments of
    `update_douglas_rachford`.
    """
    state, low_rank = tile["state"], tile["low_rank"]
    if factors:
        low_rank = np.empty_like(state)
        factors.apply(state, low_rank)
    _reflect_tile(tile["data"], low_rank, state, *scalars)
    return None if use_float64 is None else compute_gram_parts(state, use_float64)


def _reflect_tile(data: Array, low_rank: Array, state: Array, *scalars: float) -> None:
    update_douglas_rachford(data.ravel(), low_rank.ravel(), state.ravel(), *map(float, scalars))


def _compute_dual(tile: Tile) -> Array:
    return tile["state"] - tile["low_rank"]


def _compute_lookahead_dual(tile: Tile, slack: float, gain: float) -> Array:
    """Return the dual after a fraction of its next update, without clipping.

    With over-relaxation, entries that belong on the boundary of the ℓ∞ ball oscillate around it. The lookahead moves
    them outside, so that `compute_dual_norms` clips them onto the boundary.
    """
    state = tile["state"].copy()
    _reflect_tile(tile["data"], tile["low_rank"], state, 1.0, slack, math.inf, gain, _DUAL_LOOKAHEAD)
    return state - tile["low_rank"]


def _sample_rows(tile: Tile, stride: int) -> tuple[list[Array], list[Array]]:
    return [tile["data"][::stride]], [tile["state"][::stride]]
