"""The paper's level-set method: Newton's method on v(τ) = ε, where v is the optimal value of the flipped problem.

A residual r of the flipped problem gives the affine lower bound (⟨A, r⟩ − τ φ°(r)) / ‖r‖ on v, which is the tangent of
v when r is optimal. The next τ is where that bound equals ε, which is the dual bound of the constrained problem. τ
therefore approaches the optimum from below even with inexact subproblems. Each subproblem is warm-started from the
previous one.
"""

from functools import partial

from rpca_cli.core.duality_gap import compute_dual_norms
from rpca_cli.core.formulations import Constrained, Flipped
from rpca_cli.core.problem import Iterates, RpcaProblem
from rpca_cli.core.solvers import quasi_newton, spg
from rpca_cli.core.solvers.proximal import DescentPoint, ProximalOperator

_SUBPROBLEM_ACCURACY = 0.5  # A subproblem ends when (lower bound − ε) reaches this fraction of (misfit − ε).
_CHECK_INTERVAL = 4  # iterations between subproblem accuracy checks


def generate_iterates(problem: RpcaProblem) -> Iterates:
    """Yield the iterates of all subproblems of `problem`, in sequence."""
    formulation = problem.formulation
    assert isinstance(formulation, Constrained)
    epsilon = formulation.epsilon or 0.0
    iter_descent = quasi_newton.iter_descent if formulation.gauge == "max" else spg.iter_descent
    proximal = ProximalOperator(problem)
    pair, tau = proximal.make_zero_pair(), 0.0
    while True:
        flipped = proximal.formulation = Flipped(formulation.lam, formulation.gauge, tau)
        for inner_iteration, point in enumerate(iter_descent(DescentPoint(proximal, pair))):
            pair = point.pair
            make_candidate = partial(proximal.make_candidate, pair, point.dual)
            yield make_candidate
            if inner_iteration % _CHECK_INTERVAL == _CHECK_INTERVAL - 1 or not tau:
                dual = compute_dual_norms(problem, make_candidate())
                excess = problem.misfit.compute_norm(point.residual) - epsilon
                if flipped.compute_lower_bound(dual) - epsilon >= _SUBPROBLEM_ACCURACY * excess > 0:
                    tau = max(tau, formulation.compute_lower_bound(dual))
                    break
