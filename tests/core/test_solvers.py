"""Every supported combination of solver, formulation and variant against the optimum from cvxpy."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

from rpca_cli import decompose
from rpca_cli.core.solvers import SOLVERS

RNG = np.random.default_rng(1)
A = RNG.uniform(0, 1.5, (7, 2)) ** 2 @ RNG.uniform(0, 1.5, (2, 9)) ** 2 + RNG.exponential(0.1, (7, 9))
A = np.maximum(A + (RNG.random(A.shape) < 0.15) * RNG.uniform(-4, 6, A.shape) - 0.4, 0)
PARAMETERS = {
    "box": {"lam": 0.4, "delta": 0.1},
    "max": {"lam": 1.1, "epsilon": 1.2},
    "sum": {"lam": 0.4, "epsilon": 1.2},
    "pcp": {"lam": 0.4},
    "lagrangian": {"lambda_l": 0.7, "lambda_s": 0.3},
    "flip-max": {"lam": 1.1, "tau": 9.0},
    "flip-sum": {"lam": 0.4, "tau": 14.0},
}
VARIANTS = {
    "plain": {},
    "mask": {"mask": RNG.random(A.shape) < 0.8},
    "huber": {"loss": "huber", "huber_delta": 0.12},
    "positive": {"sparse_sign": "positive"},
    "negative": {"sparse_sign": "negative"},
    "nonnegative": {"nonnegative": True},
    "both-signs": {"nonnegative": True, "sparse_sign": "positive"},
    "operator": {"operator": RNG.normal(size=(45, A.size)) / 7},
}
REQUIRED_FEATURES = {
    "plain": set(),
    "mask": set(),
    "positive": {"sign"},
    "negative": {"sign"},
    "both-signs": {"nonnegative"},
}
COMBINATIONS = [
    (solver.name, formulation, variant)
    for solver in SOLVERS
    for formulation in sorted(solver.formulations)
    for variant in VARIANTS
    if REQUIRED_FEATURES.get(variant, {variant}) <= solver.features
    and not (variant == "huber" and formulation in ("box", "pcp"))
]


def build_model(formulation, variant, low_rank, sparse):
    """Return the cvxpy objective, and the constraint expressions, each of which must be ≤ 0."""
    parameters, options = PARAMETERS[formulation], VARIANTS[variant]
    residual = cp.vec(cp.multiply(options.get("mask", 1.0), A - low_rank - sparse), order="C")
    if "operator" in options:
        residual = options["operator"] @ residual
    squared_misfit = cp.sum(cp.huber(residual, 0.12)) if variant == "huber" else cp.sum_squares(residual)
    nuclear, l1 = cp.normNuc(low_rank), cp.sum(cp.abs(sparse))
    constraints = [-low_rank] if "nonnegative" in options else []
    constraints += {"positive": [-sparse], "negative": [sparse], None: []}[options.get("sparse_sign")]
    if formulation == "lagrangian":
        return parameters["lambda_l"] * nuclear + parameters["lambda_s"] * l1 + squared_misfit / 2, constraints
    gauge = cp.maximum(nuclear, parameters["lam"] * l1) if "max" in formulation else nuclear + parameters["lam"] * l1
    if "tau" in parameters:
        return squared_misfit, [*constraints, gauge - parameters["tau"]]
    if "epsilon" in parameters:
        return gauge, [*constraints, squared_misfit - parameters["epsilon"] ** 2]
    return gauge, [*constraints, cp.abs(residual) - parameters.get("delta", 0)]


@cache
def solve_with_cvxpy(formulation, variant):
    objective, constraints = build_model(formulation, variant, cp.Variable(A.shape), cp.Variable(A.shape))
    return cp.Problem(cp.Minimize(objective), [constraint <= 0 for constraint in constraints]).solve(cp.CLARABEL)


@pytest.mark.parametrize(("solver", "formulation", "variant"), COMBINATIONS)
def test_solver_reaches_cvxpy_optimum(solver, formulation, variant):
    result = decompose(A, formulation, solver=solver, tol=1e-5, **PARAMETERS[formulation], **VARIANTS[variant])
    objective, constraints = build_model(formulation, variant, cp.Constant(result.low_rank), cp.Constant(result.sparse))
    assert result.converged
    assert all(np.max(constraint.value) <= 1e-8 for constraint in constraints)
    assert objective.value == pytest.approx(solve_with_cvxpy(formulation, variant), rel=3e-5)


@pytest.mark.parametrize(
    ("solver", "formulation", "variant"), [case for case in COMBINATIONS if case[2] in ("mask", "positive")]
)
def test_early_stop_returns_feasible_pair_and_valid_gap(solver, formulation, variant):
    options = PARAMETERS[formulation] | VARIANTS[variant]
    result = decompose(A, formulation, solver=solver, tol=1e-9, max_iter=3, **options)
    objective, constraints = build_model(formulation, variant, cp.Constant(result.low_rank), cp.Constant(result.sparse))
    power = 0.5 if "flip" in formulation else 1
    assert not result.converged
    assert "not converged" in result.warnings[0]
    assert all(np.max(constraint.value) <= 1e-8 for constraint in constraints)
    assert result.objective == pytest.approx(objective.value**power, rel=1e-6)
    assert result.objective * (1 - result.gap) <= solve_with_cvxpy(formulation, variant) ** power * (1 + 1e-7)
