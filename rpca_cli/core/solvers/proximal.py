"""Proximal operators on whole-array pairs (L, S), and the steps that the gradient and dual-smoothing solvers share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.formulations import Flipped, Formulation, Lagrangian
from rpca_cli.core.linalg.shrinkage import Shrinkage, compute_l1_ball_threshold, find_threshold, make_shrinkage_function
from rpca_cli.core.linalg.svt import SvtFactors, SvtOperator
from rpca_cli.core.linalg.tiles import Tile
from rpca_cli.core.problem import CandidateSolution, Iterates, RpcaProblem, soft_threshold


@dataclass(frozen=True)
class PrimalPair:
    """(L, S), with the nuclear norm and rank of L, which are by-products of the proximal step."""

    low_rank: Array
    sparse: Array
    nuclear: float = 0.0
    rank: int = 0
    dual_limit: float = 0.0  # the soft threshold of S over the step size, which bounds the optimal dual entries

    @property
    def total(self) -> Array:
        return self.low_rank + self.sparse

    @property
    def l1(self) -> float:
        return float(np.abs(self.sparse).sum(dtype=np.float64))


class ProximalOperator:
    """The proximal operator of a formulation's penalty or norm ball.

    Each call is warm-started from the basis and the soft threshold of the previous call.
    """

    def __init__(self, problem: RpcaProblem) -> None:
        self.problem = problem
        self.formulation: Formulation = problem.formulation
        self._svt = SvtOperator(problem.dtype, problem.tiles.shape[1])
        self._sparse_threshold = problem.data_scale
        self.tolerance = float(np.finfo(problem.dtype).eps) ** 0.7  # Smaller relative changes are rounding error.

    def make_zero_pair(self) -> PrimalPair:
        zero = np.zeros(self.problem.tiles.shape, self.problem.dtype)
        return PrimalPair(zero, zero)

    def __call__(self, low_rank: Array, sparse: Array, step: float) -> PrimalPair:
        """Return the proximal operator of step · penalty, or for a flipped problem the projection onto φ ≤ τ."""
        formulation = self.formulation
        if isinstance(formulation, Lagrangian) or (isinstance(formulation, Flipped) and formulation.gauge == "max"):
            low_rank, factors = self.prox_low_rank(low_rank, step)
            return self.prox_sparse(low_rank, factors, sparse, step)
        sparse = self._project_sign(sparse)
        low_rank, factors = self._apply_svt(low_rank, partial(self._find_joint_threshold, sparse, step))
        return _make_pair(low_rank, factors, sparse, self._sparse_threshold, step)

    def prox_low_rank(self, matrix: Array, step: float) -> tuple[Array, SvtFactors]:
        """Return the proximal step on L and its factors, for the separable `lagrangian` and `flip-max`."""
        formulation = self.formulation
        if isinstance(formulation, Lagrangian):
            return self._apply_svt(matrix, lambda _: step * formulation.lambda_l)
        assert isinstance(formulation, Flipped)
        return self._apply_svt(matrix, partial(compute_l1_ball_threshold, radius=formulation.tau))

    def prox_sparse(self, low_rank: Array, factors: SvtFactors, sparse: Array, step: float) -> PrimalPair:
        """Apply the proximal step to `sparse`, and pair the result with that of `prox_low_rank`."""
        formulation, sparse = self.formulation, self._project_sign(sparse)
        if isinstance(formulation, Lagrangian):
            threshold = step * formulation.lambda_s
        else:
            assert isinstance(formulation, Flipped)
            threshold = self._find_sparse_threshold(sparse, lambda s: formulation.lam * s.l1 - formulation.tau)
        return _make_pair(low_rank, factors, sparse, threshold, step)

    def make_candidate(self, pair: PrimalPair, dual: Array, nonnegative_dual: Array | None = None) -> CandidateSolution:
        """Return the candidate for `pair`. `dual` and `nonnegative_dual` belong to the misfit and to L ≥ 0."""
        tiles, adjoint_dual = self.problem.local_tiles, self.problem.misfit.apply_adjoint(dual)
        data = tiles.get_array("data")
        tiles = tiles.with_arrays(data=data, low_rank=pair.low_rank, sparse=pair.sparse, dual=adjoint_dual)
        limit = pair.dual_limit or np.inf
        return CandidateSolution(tiles, pair.nuclear, pair.rank, itemgetter("dual"), limit, dual, nonnegative_dual)

    def _find_joint_threshold(self, sparse: Array, step: float, values: Array) -> float:
        """Return the threshold for the singular values `values`, and set the coupled soft threshold of S."""
        formulation, lam = self.formulation, self.formulation.lam

        def compute_nuclear(threshold: float) -> float:
            return float(np.maximum(values - threshold, 0).sum())

        if isinstance(formulation, Flipped):  # One threshold projects (σ, S) onto a weighted ℓ₁ ball.
            tau = formulation.tau
            self._find_sparse_threshold(sparse, lambda s: compute_nuclear(s.threshold / lam) + lam * s.l1 - tau)
            return self._sparse_threshold / lam
        if formulation.gauge == "sum":
            self._sparse_threshold = lam * step
            return step
        # For the max gauge, the step is divided between the two thresholds so that ‖L‖* = λ‖S‖₁.
        self._find_sparse_threshold(sparse, lambda s: lam * s.l1 - compute_nuclear(step - s.threshold / lam))
        self._sparse_threshold = min(self._sparse_threshold, lam * step)
        return step - self._sparse_threshold / lam

    def _find_sparse_threshold(self, matrix: Array, equation: Callable[[Shrinkage], float]) -> float:
        """Set the soft threshold of `matrix` to the root of `equation`, and return it."""
        shrink = make_shrinkage_function(self.problem.local_tiles.with_arrays(data=matrix), 0.0, "data")
        self._sparse_threshold = find_threshold(shrink, equation, self._sparse_threshold, self.tolerance).threshold
        return self._sparse_threshold

    def _project_sign(self, matrix: Array) -> Array:
        sign = self.problem.variant.sparse_sign
        return matrix if not sign else np.maximum(matrix, 0) if sign > 0 else np.minimum(matrix, 0)

    def _apply_svt(self, matrix: Array, select_threshold: Callable[[Array], float]) -> tuple[Array, SvtFactors]:
        tiles = self.problem.local_tiles.with_arrays(matrix=matrix, out=np.empty_like(matrix))
        factors = self._svt(tiles, "matrix", select_threshold)
        tiles.map(_apply_factors, factors)
        return tiles.get_array("out"), factors


def _apply_factors(tile: Tile, factors: SvtFactors) -> None:
    factors.apply(tile["matrix"], tile["out"])


def _make_pair(low_rank: Array, factors: SvtFactors, sparse: Array, threshold: float, step: float) -> PrimalPair:
    """Return `low_rank` paired with soft(sparse, threshold)."""
    return PrimalPair(low_rank, soft_threshold(sparse, threshold), factors.nuclear, factors.rank, threshold / step)


@dataclass(frozen=True)
class DescentPoint:
    """An iterate of a gradient method on `lagrangian` or a flipped problem, with cached residual and objective."""

    proximal: ProximalOperator
    pair: PrimalPair

    @cached_property
    def residual(self) -> Array:
        return self.proximal.problem.misfit.compute_residual(self.pair.total)

    @cached_property
    def negative_gradient(self) -> Array:
        """The negative gradient of the misfit, which is the same with respect to L and to S."""
        misfit = self.proximal.problem.misfit
        return misfit.apply_adjoint(misfit.compute_gradient(self.residual))

    @cached_property
    def objective(self) -> float:
        formulation = self.proximal.formulation
        residual_norm = self.proximal.problem.misfit.compute_norm(self.residual)
        if isinstance(formulation, Lagrangian):
            return formulation.compute_objective(self.pair.nuclear, self.pair.l1, residual_norm)
        return residual_norm**2 / 2

    def take_step(self, step: float) -> DescentPoint:
        """Return the point after one proximal gradient step of size `step`."""
        delta = step * self.negative_gradient
        return DescentPoint(self.proximal, self.proximal(self.pair.low_rank + delta, self.pair.sparse + delta, step))

    @property
    def dual(self) -> Array:
        return self.proximal.problem.misfit.compute_gradient(self.residual)


def run_descent(iter_descent: Callable[[DescentPoint], Iterator[DescentPoint]], problem: RpcaProblem) -> Iterates:
    """Run `iter_descent` from L = S = 0, and yield its points as `Iterates`."""
    proximal = ProximalOperator(problem)
    for point in iter_descent(DescentPoint(proximal, proximal.make_zero_pair())):
        yield partial(proximal.make_candidate, point.pair, point.dual)


def update_momentum(momentum: float) -> tuple[float, float]:
    """Return FISTA's t_{k+1} and the extrapolation weight (t_k − 1) / t_{k+1}, for `momentum` = t_k."""
    new_momentum = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
    return new_momentum, (momentum - 1) / new_momentum


def solve_smoothed_primal(
    proximal: ProximalOperator, center: PrimalPair, dual: Array, step: float
) -> tuple[PrimalPair, Array]:
    """Return the primal point ∇Φ*(𝒜ᵀ dual) and its residual, which is the gradient of the smoothed dual.

    Dual smoothing adds ‖X − center‖² / (2 step) to the objective, which makes the dual differentiable.
    """
    misfit = proximal.problem.misfit
    delta = step * misfit.apply_adjoint(dual)
    pair = proximal(center.low_rank + delta, center.sparse + delta, step)
    return pair, misfit.compute_residual(pair.total)
