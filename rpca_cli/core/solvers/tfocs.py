"""TFOCS (Becker, Candès and Grant): FISTA with a backtracking line search on the dual of

    min φ(X) + μ/2 ‖X − center‖²   subject to the constraint on A − L − S,   with X = (L, S) and step = 1/μ.

Continuation (the proximal point method) moves the center to each solution, until the smoothing has no effect.
"""

from functools import partial
from itertools import count

import numpy as np

from rpca_cli.core.problem import Iterates, RpcaProblem, frobenius_norm, inner_product
from rpca_cli.core.solvers.proximal import ProximalOperator, solve_smoothed_primal, update_momentum
from rpca_cli.core.solvers.step_size import StepSizeController, compute_initial_step

_SUBPROBLEM_ACCURACY = 0.5  # The center moves when the dual gradient norm is at most this fraction of ‖X − center‖.
_MAX_INNER_ITERATIONS = 50


def generate_iterates(problem: RpcaProblem, fixed_step: float | None = None) -> Iterates:
    """Yield the TFOCS iterates of `problem`. `fixed_step` replaces the adaptive step size 1/μ."""
    misfit, proximal, controller = problem.misfit, ProximalOperator(problem), StepSizeController(bias=3.0)
    step = fixed_step or compute_initial_step(problem) / misfit.lipschitz**0.5
    center = proximal.make_zero_pair()
    dual = np.zeros_like(misfit.compute_residual(center.total))
    iteration, step_factor = 0, 1.0  # The dual step size is `step_factor` over the Lipschitz constant.
    while True:
        extrapolated, momentum = dual, 1.0
        for inner_iteration in count(1):
            _, gradient = solve_smoothed_primal(proximal, center, extrapolated, step)
            previous_dual = dual
            while True:
                dual_step = step_factor / (2 * step * misfit.lipschitz)
                dual = misfit.update_dual(extrapolated, gradient, dual_step, problem.formulation)
                pair, residual = solve_smoothed_primal(proximal, center, dual, step)
                delta = dual - extrapolated
                curvature = inner_product(delta, gradient - residual)
                if step_factor <= 1 or dual_step * curvature <= inner_product(delta, delta):
                    break
                step_factor = max(step_factor / 2, 1.0)
            step_factor = min(1.1 * step_factor, 1e3)
            iteration += 1
            yield partial(proximal.make_candidate, pair, dual)
            distance = frobenius_norm(pair.low_rank - center.low_rank, pair.sparse - center.sparse)
            tolerance = _SUBPROBLEM_ACCURACY * distance * misfit.lipschitz**0.5
            if frobenius_norm(delta) / dual_step <= tolerance or inner_iteration == _MAX_INNER_ITERATIONS:
                break
            momentum, weight = update_momentum(1.0 if inner_product(delta, dual - previous_dual) < 0 else momentum)
            extrapolated = dual + weight * (dual - previous_dual)
        center = pair
        if fixed_step is None and controller.is_due(iteration):
            step = controller.update_step_from_pair(problem, step, pair, dual)
