"""Tests of the dual bound."""

import numpy as np

from rpca_cli import decompose


def test_dual_correction_certifies_noisy_matrix_at_first_check():
    rng = np.random.default_rng(0)
    low_rank = rng.normal(size=(600, 8)) @ rng.normal(size=(8, 120))
    sparse = (rng.random(low_rank.shape) < 0.1) * rng.uniform(-10, 10, low_rank.shape)
    matrix = low_rank + sparse + 0.1 * rng.normal(size=low_rank.shape)
    result = decompose(matrix, "sum", tol=1.5e-3, threads=1)
    optimum = decompose(matrix, "sum", tol=1e-7, threads=1).objective
    assert len(result.history) == 1  # Correcting only the singular values above the radius gives a gap of 2.1e-3.
    assert result.objective * (1 - result.gap) <= optimum <= result.objective
