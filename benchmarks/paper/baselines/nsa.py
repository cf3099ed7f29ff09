"""NSA (Aybat and Iyengar): ADMM on the split L = Z, where (Z, S) is feasible, with a growing penalty."""

import numpy as np

from benchmarks.paper.baselines.operators import ProximalOperators


def iterate_nsa(problem, growth=1.25, max_growth=1000):
    """Yield (L, S). The penalty starts at 1.25 / ‖A‖₂ and grows by `growth` per iteration, up to `max_growth` times."""
    operators = ProximalOperators(problem)
    step = operators.estimate_spectral_norm() / 1.25
    min_step = step / max_growth
    z, dual = np.zeros_like(operators.data), np.zeros_like(operators.data)
    while True:
        scaled_dual = step * dual
        low_rank = operators.threshold_singular_values(z - scaled_dual, step)
        z, sparse = operators.compute_constrained_prox(low_rank + scaled_dual, step)
        yield low_rank, sparse
        dual += (low_rank - z) / step
        step = max(step / growth, min_step)
