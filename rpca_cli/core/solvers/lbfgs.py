"""L-BFGS on the smoothed dual of `pcp`, which is unconstrained, inside the proximal point method.

    max over Y of  min over X = (L, S) of  φ(X) + ⟨Y, A − L − S⟩ + ‖X − center‖² / (2 step)

One iteration runs a few L-BFGS steps from the previous Y, and then moves the center to the minimizer X.
"""

from functools import partial
from itertools import count

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.problem import Iterates, RpcaProblem, frobenius_norm, inner_product
from rpca_cli.core.solvers.proximal import PrimalPair, ProximalOperator, solve_smoothed_primal
from rpca_cli.core.solvers.step_size import StepSizeController, compute_initial_step

_LBFGS_OPTIONS = {"maxiter": 8, "maxfun": 16, "maxcor": 5, "ftol": 0.0, "gtol": 0.0}


def generate_iterates(problem: RpcaProblem) -> Iterates:
    """Yield the proximal point iterates of `problem`."""
    from scipy.optimize import minimize

    misfit, proximal = problem.misfit, ProximalOperator(problem)
    controller = StepSizeController(bias=6.0, first_update=1)
    step = compute_initial_step(problem) / misfit.lipschitz**0.5
    center = proximal.make_zero_pair()
    dual = np.zeros_like(misfit.compute_residual(center.total))

    def evaluate_dual(flat: Array, center: PrimalPair, origin: Array, step: float, scale: float) -> tuple[float, Array]:
        """Return the negated, normalized dual objective and its gradient at Y = origin + scale · flat."""
        point = origin + (scale * flat).astype(origin.dtype).reshape(origin.shape)
        pair, residual = solve_smoothed_primal(proximal, center, point, step)
        distance = frobenius_norm(pair.low_rank - center.low_rank, pair.sparse - center.sparse)
        value = problem.formulation.compute_objective(pair.nuclear, pair.l1, 0.0) + inner_product(point, residual)
        value += distance**2 / (2 * step)
        return -value / (step * scale**2), residual.ravel().astype(np.float64) / (-step * scale)

    for iteration in count(1):
        # The first L-BFGS step has unit length, so the variables are scaled by the length of a gradient step. That
        # gradient step is also applied first, which guarantees progress when objective differences are below rounding
        # error.
        gradient_step = solve_smoothed_primal(proximal, center, dual, step)[1] / (2 * step * misfit.lipschitz)
        dual, scale = dual + gradient_step, frobenius_norm(gradient_step) or 1.0
        arguments = (center, dual, step, scale)
        result = minimize(evaluate_dual, np.zeros(dual.size), arguments, "L-BFGS-B", jac=True, options=_LBFGS_OPTIONS)
        dual = dual + (scale * result.x).astype(dual.dtype).reshape(dual.shape)
        center = solve_smoothed_primal(proximal, center, dual, step)[0]
        yield partial(proximal.make_candidate, center, dual)
        if controller.is_due(iteration):
            step = controller.update_step_from_pair(problem, step, center, dual)
