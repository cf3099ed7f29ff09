"""ASALM (Tao and Yuan): three-block ADMM on L + S + Z = A, where Z is the dense noise."""

import numpy as np

from benchmarks.paper.baselines.operators import ProximalOperators
from rpca_cli.core.formulations import Lagrangian
from rpca_cli.core.problem import frobenius_norm, soft_threshold


def iterate_asalm(problem, penalty=0.15):
    """Yield (L, S) for `sum` or `lagrangian`. The ADMM penalty is `penalty` over the mean absolute entry."""
    operators, formulation = ProximalOperators(problem), problem.formulation
    step = float(np.abs(operators.data).mean()) / penalty
    low_rank = sparse = np.zeros_like(operators.data)
    target = operators.data  # A plus the scaled multiplier
    while True:
        noise = target - low_rank - sparse
        if isinstance(formulation, Lagrangian):
            noise *= formulation.lambda_l / (formulation.lambda_l + step)
        else:
            noise *= min(1.0, formulation.epsilon / frobenius_norm(noise))
        signal = target - noise
        sparse = soft_threshold(signal - low_rank, formulation.lam * step)
        signal -= sparse
        low_rank = operators.threshold_singular_values(signal, step)
        yield low_rank, sparse
        target = operators.data + (signal - low_rank)
