"""Adaptive step sizes for the primal-dual solvers.

Their error metric is ‖Δprimal‖²/step + step · ‖Δdual‖², where Δ is the distance to the solution, so the optimal step
size is ‖Δprimal‖ / ‖Δdual‖. The change in the iterates since the previous update estimates those distances.
"""

import math

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.formulations import Constrained, Flipped, Lagrangian
from rpca_cli.core.problem import RpcaProblem, frobenius_norm
from rpca_cli.core.solvers.proximal import PrimalPair
from rpca_cli.core.statistics import compute_abs_quantile


class StepSizeController:
    """A step size adaptation whose update interval grows, so that the solver still converges.

    `bias` multiplies the estimated optimal step size, and `first_update` is an iteration number.
    """

    def __init__(self, bias: float, first_update: int = 5) -> None:
        self._bias = bias
        self._next_update = first_update
        self._previous: tuple[tuple[Array, ...], Array] | None = None

    def is_due(self, iteration: int) -> bool:
        return iteration >= self._next_update

    def update_step(self, step: float, primal: tuple[Array, ...], dual: Array, min_step: float) -> float:
        """Return the next step size. `min_step` limits a decrease, but never causes an increase."""
        return max(self._compute_balanced_step(step, primal, dual), min(min_step, step))

    def update_step_from_pair(self, problem: RpcaProblem, step: float, pair: PrimalPair, dual: Array) -> float:
        """Return the next step size for a whole-array solver, whose operator [𝒜 𝒜] has squared norm 2‖𝒜‖²."""
        min_step, lipschitz = 0.0, problem.misfit.lipschitz
        if isinstance(problem.formulation, Constrained) and problem.variant.operator is None:
            stride = compute_sample_stride(problem)
            residual = problem.local_tiles.get_array("data")[::stride] - pair.low_rank[::stride]
            min_step = compute_min_threshold(problem, residual) / 2
        return self.update_step(step, (pair.low_rank, pair.sparse), dual * (2 * lipschitz) ** 0.5, min_step)

    def _compute_balanced_step(self, step: float, primal: tuple[Array, ...], dual: Array) -> float:
        previous, self._previous = self._previous, (primal, dual)
        self._next_update += max(5, self._next_update // 4)
        if previous is None:
            return step
        primal_change = frobenius_norm(*map(np.subtract, primal, previous[0], strict=True))
        dual_change = frobenius_norm(dual - previous[1])
        if not primal_change:
            return step / 4 if dual_change > 1e-2 * frobenius_norm(dual) else step
        ratio = self._bias * primal_change / (step * dual_change) if dual_change else math.inf
        return step * min(max(math.sqrt(ratio), 0.25), 4.0)


def compute_initial_step(problem: RpcaProblem) -> float:
    """Return the initial primal step size, which sets the singular value threshold to the scale of the data."""
    formulation = problem.formulation
    if isinstance(formulation, Lagrangian):
        return problem.initial_threshold / formulation.lambda_l
    return 4.0 if isinstance(formulation, Flipped) else problem.initial_threshold


def compute_min_threshold(problem: RpcaProblem, residual: Array) -> float:
    """Return the lower limit of the singular value threshold, given a sample `residual` of A − L.

    On noisy data the dual drifts within its optimal set, which would shrink the step size indefinitely and stall the
    lower bound. The limit is set by the noise, or on noise-free data by the rounding error.
    """
    noise = compute_abs_quantile(residual, 0.7)
    rounding_error = problem.data_scale * float(np.finfo(problem.dtype).eps) ** 0.4
    return max(noise, rounding_error) * max(problem.tiles.shape) ** 0.5


def compute_sample_stride(problem: RpcaProblem) -> int:
    """Return the row stride that samples about 40,000 entries, which is enough for step size selection."""
    return max(1, math.prod(problem.tiles.shape) // 40_000)
