"""The primal-dual hybrid gradient method (Chambolle and Pock). It supports every formulation and variant.

    X⁺ = prox of step · φ at X + step · KᵀY,   Y⁺ = prox of σρ* at Y + σ(𝒜A − K(2X⁺ − X))

Here X = (L, S) and KX = 𝒜(L + S). The step sizes satisfy step · σ = 0.99 / ‖K‖², so only one is free. The constraint L
≥ 0 is a second dual block.
"""

from functools import partial
from itertools import count

import numpy as np

from rpca_cli.core.problem import Iterates, RpcaProblem
from rpca_cli.core.solvers.proximal import ProximalOperator
from rpca_cli.core.solvers.step_size import StepSizeController, compute_initial_step


def generate_iterates(problem: RpcaProblem, fixed_step: float | None = None) -> Iterates:
    """Yield the PDHG iterates of `problem`. `fixed_step` replaces the adaptive primal step size."""
    misfit, proximal, controller = problem.misfit, ProximalOperator(problem), StepSizeController(bias=1.0)
    step = fixed_step or compute_initial_step(problem) / misfit.lipschitz**0.5
    pair = proximal.make_zero_pair()
    residual = misfit.compute_residual(pair.total)
    dual = np.zeros_like(residual)
    nonnegative_dual = np.zeros_like(pair.low_rank) if problem.variant.nonnegative else None
    squared_norm = misfit.lipschitz * (2 if nonnegative_dual is None else 3)
    for iteration in count(1):
        previous, previous_residual = pair, residual
        sparse_delta = step * misfit.apply_adjoint(dual)
        low_rank_delta = sparse_delta if nonnegative_dual is None else sparse_delta + step * nonnegative_dual
        pair = proximal(previous.low_rank + low_rank_delta, previous.sparse + sparse_delta, step)
        residual = misfit.compute_residual(pair.total)
        dual_step = 0.99 / (step * squared_norm)
        dual = misfit.update_dual(dual, 2 * residual - previous_residual, dual_step, problem.formulation)
        if nonnegative_dual is not None:
            nonnegative_dual = nonnegative_dual - dual_step * misfit.lipschitz * (2 * pair.low_rank - previous.low_rank)
            nonnegative_dual = np.maximum(nonnegative_dual, 0)
        yield partial(proximal.make_candidate, pair, dual, nonnegative_dual)
        if fixed_step is None and controller.is_due(iteration):
            step = controller.update_step_from_pair(problem, step, pair, dual)
