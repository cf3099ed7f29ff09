"""The baseline solvers of the paper's benchmark reach the optimum, so the comparison with them is valid."""

from functools import partial
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.paper import convergence, problems, reference
from benchmarks.paper.baselines import asalm, nsa, pspg
from benchmarks.paper.experiments import LAGRANGIAN_METHODS, METHODS
from rpca_cli.core.linalg.tiles import LocalTiles
from rpca_cli.core.settings import SolverSettings
from rpca_cli.core.solve import build_problem

LAM, EPSILON, LAMBDA_L = 0.25, 0.8, 0.3
SETTINGS = {
    "sum": SolverSettings("sum", lam=LAM, epsilon=EPSILON),
    "lagrangian": SolverSettings("lagrangian", lambda_l=LAMBDA_L, lambda_s=LAM * LAMBDA_L),
}


@pytest.fixture(scope="module")
def matrix():
    rng = np.random.default_rng(0)
    low_rank = rng.standard_normal((16, 2)) @ rng.standard_normal((2, 12))
    outliers = rng.uniform(-8, 8, low_rank.shape) * (rng.random(low_rank.shape) < 0.1)
    return low_rank + outliers + rng.normal(0, 0.1, low_rank.shape)


@pytest.mark.parametrize(
    ("iterate", "formulation", "accuracy"),
    [
        (nsa.iterate_nsa, "sum", 1e-4),
        (asalm.iterate_asalm, "sum", 1e-4),
        (asalm.iterate_asalm, "lagrangian", 1e-4),
        (pspg.iterate_pspg, "sum", 1e-3),  # Smoothing biases the solution.
        (partial(pspg.iterate_pspg, min_ratio=1e-4), "sum", 1e-4),  # The bias decreases with the smoothing.
    ],
)
@pytest.mark.slow
def test_baseline_solver_reaches_cvxpy_optimum(matrix, iterate, formulation, accuracy):
    low_rank, sparse = cp.Variable(matrix.shape), cp.Variable(matrix.shape)
    gauge = cp.normNuc(low_rank) + LAM * cp.sum(cp.abs(sparse))
    misfit = cp.norm(matrix - low_rank - sparse, "fro")
    objective = gauge if formulation == "sum" else LAMBDA_L * gauge + misfit**2 / 2
    constraints = [misfit <= EPSILON] if formulation == "sum" else []
    optimum = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)

    problem = build_problem(LocalTiles({"data": matrix}), SETTINGS[formulation])[0]
    low_rank.value, sparse.value = next(islice(iterate(problem), 1500, None))
    assert objective.value == pytest.approx(optimum, rel=accuracy)
    assert all(constraint.violation() <= accuracy * EPSILON for constraint in constraints)


@pytest.mark.parametrize("method", METHODS + LAGRANGIAN_METHODS, ids=lambda method: method.label)
def test_benchmark_method_converges_to_reference_solution(matrix, method):
    solution = reference.solve_reference(problems.BenchmarkProblem("small", matrix, SETTINGS["lagrangian"], gap=1e-10))
    settings = solution.get_equivalent_settings(method.formulation, tol=1e-3)
    points = convergence.measure_convergence(
        method, matrix, settings, solution.compute_error, timeout_seconds=60, max_iterations=1000
    )
    assert convergence.find_target_point(points)
