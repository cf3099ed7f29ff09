"""FISTA (Beck and Teboulle), with the gradient restart of O'Donoghue and Candès. For X = (L, S):

    X⁺ = prox(Z − step ∇f(Z)),   Z⁺ = X⁺ + (t − 1)/t⁺ · (X⁺ − X),   t⁺ = (1 + √(1 + 4t²)) / 2

t is reset to 1 whenever ⟨Z − X⁺, X⁺ − X⟩ > 0.
"""

from collections.abc import Iterator

from rpca_cli.core.problem import inner_product
from rpca_cli.core.solvers.proximal import DescentPoint, PrimalPair, update_momentum


def iter_descent(point: DescentPoint) -> Iterator[DescentPoint]:
    """Yield the FISTA iterates, starting from `point`."""
    step = 1 / (2 * point.proximal.problem.misfit.lipschitz)
    extrapolated, momentum = point, 1.0
    while True:
        previous, point = point.pair, extrapolated.take_step(step)
        yield point
        current = point.pair
        low_rank_delta, sparse_delta = current.low_rank - previous.low_rank, current.sparse - previous.sparse
        restart_criterion = inner_product(extrapolated.pair.low_rank - current.low_rank, low_rank_delta)
        restart_criterion += inner_product(extrapolated.pair.sparse - current.sparse, sparse_delta)
        momentum, weight = update_momentum(1.0 if restart_criterion > 0 else momentum)
        pair = PrimalPair(current.low_rank + weight * low_rank_delta, current.sparse + weight * sparse_delta)
        extrapolated = DescentPoint(point.proximal, pair)
