"""Spectral projected gradient: Barzilai-Borwein steps under a non-monotone line search. For X = (L, S):

X⁺ = prox(X − step ∇f(X)),   step⁺ = ‖X⁺ − X‖² / ⟨X⁺ − X, ∇f(X⁺) − ∇f(X)⟩
"""

from collections import deque
from collections.abc import Iterator

from rpca_cli.core.problem import frobenius_norm, inner_product
from rpca_cli.core.solvers.proximal import DescentPoint

_HISTORY_LENGTH = 10  # A step must improve on the maximum of this many previous objective values.
_MAX_STEP = 1e3  # as a multiple of 1 / (2‖𝒜‖²), the step size that guarantees descent


def iter_descent(point: DescentPoint) -> Iterator[DescentPoint]:
    """Yield the SPG iterates, starting from `point`. A rejected step yields the current point again."""
    step = min_step = 1 / (2 * point.proximal.problem.misfit.lipschitz)
    history = deque([point.objective], _HISTORY_LENGTH)
    while True:
        trial = point.take_step(step)
        low_rank_delta = trial.pair.low_rank - point.pair.low_rank
        sparse_delta = trial.pair.sparse - point.pair.sparse
        squared_norm = frobenius_norm(low_rank_delta, sparse_delta) ** 2
        if step <= min_step or trial.objective <= max(history) - 1e-4 * squared_norm / step:
            curvature = inner_product(low_rank_delta + sparse_delta, point.negative_gradient - trial.negative_gradient)
            step = min(max(squared_norm / curvature, min_step), _MAX_STEP * min_step) if curvature > 0 else min_step
            point = trial
            history.append(point.objective)
        else:
            step = max(step / 4, min_step)
        yield point
