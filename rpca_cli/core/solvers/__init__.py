"""The solver registry: supported formulations and features, and solver selection."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from rpca_cli.core.problem import Iterates, RpcaProblem
from rpca_cli.core.solvers import admm, fista, lbfgs, level_set, pdhg, quasi_newton, spg, tfocs
from rpca_cli.core.solvers.proximal import run_descent
from rpca_cli.errors import UsageError


@dataclass(frozen=True)
class SolverSpec:
    """A solver and its capabilities. `features` contains keys of `_FEATURE_LABELS`."""

    name: str
    generate_iterates: Callable[[RpcaProblem], Iterates]
    formulations: frozenset[str]
    features: frozenset[str]
    array_count: int  # the peak number of matrix-sized arrays


_CONSTRAINED = frozenset({"box", "max", "sum", "pcp"})
_SMOOTH = frozenset({"lagrangian", "flip-max", "flip-sum"})
_VARIANTS = frozenset({"huber", "sign", "operator"})

# In order of preference for "auto": fastest first, as measured by `benchmarks.solvers`.
SOLVERS = (
    SolverSpec("admm", admm.generate_iterates, _CONSTRAINED | _SMOOTH, frozenset({"out-of-core"}), 2),
    SolverSpec("pdhg", pdhg.generate_iterates, _CONSTRAINED | _SMOOTH, _VARIANTS | {"nonnegative"}, 18),
    SolverSpec("quasi-newton", partial(run_descent, quasi_newton.iter_descent), _SMOOTH - {"flip-sum"}, _VARIANTS, 16),
    SolverSpec("fista", partial(run_descent, fista.iter_descent), _SMOOTH, _VARIANTS, 16),
    SolverSpec("spg", partial(run_descent, spg.iter_descent), _SMOOTH, _VARIANTS, 16),
    SolverSpec("level-set", level_set.generate_iterates, frozenset({"max", "sum"}), _VARIANTS, 20),
    SolverSpec("tfocs", tfocs.generate_iterates, _CONSTRAINED, _VARIANTS, 20),
    SolverSpec("lbfgs", lbfgs.generate_iterates, frozenset({"pcp"}), frozenset({"sign", "operator"}), 70),
)

_FEATURE_LABELS = {
    "huber": "--loss huber",
    "sign": "--sparse-sign",
    "nonnegative": "--nonnegative",
    "operator": "an operator",
    "out-of-core": "data on disk or on a cluster",
}


def select_solver(name: str, formulation: str, features: frozenset[str]) -> SolverSpec:
    """Return the solver `name`, or for "auto" the fastest compatible solver.

    Raise UsageError if it does not support `formulation` with `features`.
    """
    compatible = [solver for solver in SOLVERS if formulation in solver.formulations and features <= solver.features]
    for solver in compatible:
        if name in ("auto", solver.name):
            return solver
    description = " with ".join([formulation, *(_FEATURE_LABELS[feature] for feature in sorted(features))])
    if not compatible:
        raise UsageError(f"no solver supports {description}; remove one of these")
    raise UsageError(f"--solver {name} cannot take {description}; use {', '.join(spec.name for spec in compatible)}")
