"""PSPG (Aybat, Goldfarb and Ma): FISTA with the nuclear norm smoothed by μ and the rest kept exact."""

import numpy as np

from benchmarks.paper.baselines.operators import ProximalOperators
from rpca_cli.core.solvers.proximal import update_momentum


def iterate_pspg(problem, decay=2 / 3, min_ratio=1e-3):
    """Yield (L, S). μ starts at ‖A‖₂ and decays by `decay` per iteration to `min_ratio` · ‖A‖₂, which leaves a bias."""
    operators = ProximalOperators(problem)
    smoothing = operators.estimate_spectral_norm()
    min_smoothing = min_ratio * smoothing
    previous = extrapolated = np.zeros_like(operators.data)
    momentum = 1.0
    while True:
        low_rank = operators.threshold_singular_values(extrapolated, smoothing)  # the gradient step of size μ
        feasible, sparse = operators.compute_constrained_prox(low_rank, smoothing)
        yield feasible, sparse
        momentum, weight = update_momentum(momentum)
        previous, extrapolated = feasible, feasible + weight * (feasible - previous)
        smoothing = max(smoothing * decay, min_smoothing)
