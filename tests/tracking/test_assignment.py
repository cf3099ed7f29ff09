"""Tests of the linear assignment with a miss cost."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from rpca_cli.tracking import assignment


@pytest.mark.parametrize("seed", range(30))
def test_solve_assignment_matches_padded_problem(seed):
    rng = np.random.default_rng(seed)
    costs = rng.uniform(0, 2, rng.integers(0, 9, 2))
    costs[rng.random(costs.shape) < 0.3] = np.inf
    padded_costs = np.hstack([costs, np.ones((len(costs), len(costs)))])
    pairs = assignment.solve_assignment(costs, 1.0)
    assert len(pairs) == len({row for row, _ in pairs}) == len({column for _, column in pairs})
    total_cost = sum(costs[pair] for pair in pairs) + len(costs) - len(pairs)
    assert total_cost == pytest.approx(padded_costs[linear_sum_assignment(padded_costs)].sum())
