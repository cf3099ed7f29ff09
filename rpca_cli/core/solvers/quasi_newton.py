"""The paper's projected quasi-Newton method, for problems with separable proximal operators for L and S.

The Hessian couples L and S. The L update approximates the coupling from the previous change in S, and the S update
from the new change in L. The paper gives no convergence proof, so a step that does not decrease the objective is
replaced by a proximal gradient step, which always descends.

    L⁺ = prox(L − step ∇f(L, 2S − S⁻)),   S⁺ = prox(S − step ∇f(L⁺, S))
"""

from collections.abc import Iterator

from rpca_cli.core.problem import frobenius_norm
from rpca_cli.core.solvers.proximal import DescentPoint, PrimalPair

_CURVATURE = 1.25  # the paper's factor on the second-order term


def iter_descent(point: DescentPoint) -> Iterator[DescentPoint]:
    """Yield the quasi-Newton iterates, starting from `point`."""
    proximal = point.proximal
    misfit = proximal.problem.misfit
    step = 1 / (_CURVATURE * misfit.lipschitz)
    previous = point.pair
    while True:
        current = point.pair
        predicted = DescentPoint(proximal, PrimalPair(current.low_rank, 2 * current.sparse - previous.sparse))
        low_rank, factors = proximal.prox_low_rank(current.low_rank + step * predicted.negative_gradient, step)
        half_step = DescentPoint(proximal, PrimalPair(low_rank, current.sparse))
        pair = proximal.prox_sparse(low_rank, factors, current.sparse + step * half_step.negative_gradient, step)
        trial = DescentPoint(proximal, pair)
        step_norm = frobenius_norm(low_rank - current.low_rank, trial.pair.sparse - current.sparse)
        if trial.objective <= point.objective * (1 + proximal.tolerance) - 1e-6 * step_norm**2 / step:
            previous, point = current, trial
        else:
            point = point.take_step(1 / (2 * misfit.lipschitz))
            previous = point.pair
        yield point
