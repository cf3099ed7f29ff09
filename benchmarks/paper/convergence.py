"""Measurement of error against time for one solver on one problem."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice, takewhile

import numpy as np

from rpca_cli.core.duality_gap import make_feasible
from rpca_cli.core.linalg.threads import open_tile_pool
from rpca_cli.core.linalg.tiles import LocalTiles
from rpca_cli.core.problem import soft_threshold
from rpca_cli.core.solve import build_problem
from rpca_cli.core.solvers import select_solver

TARGET_ERROR = 1e-2
_STOP_ERROR = 1e-4  # A measurement stops at this error.


@dataclass(frozen=True)
class SolverMethod:
    """A solver on one formulation. ``iterate(problem)`` yields untimed functions that return (L, S)."""

    name: str
    formulation: str
    iterate: Callable

    @property
    def label(self):
        return f"{self.name} on {self.formulation}"


@dataclass(frozen=True)
class ConvergencePoint:
    iteration: int
    seconds: float
    error: float


def wrap_rpca_solver(name, formulation, iterate=None):
    """Wrap an rpca solver. It is scored on the feasible pair that it would return if stopped."""
    solver = select_solver(name, formulation, frozenset())

    def iter_solutions(problem):
        for get_candidate in (iterate or solver.generate_iterates)(problem):
            yield partial(_compute_feasible_pair, problem, get_candidate())

    return SolverMethod(f"auto ({solver.name})" if name == "auto" else name, formulation, iter_solutions)


def wrap_baseline(name, formulation, iterate):
    """Wrap a baseline solver. It is scored on its own iterate, which may be infeasible."""
    return SolverMethod(name, formulation, lambda problem: (partial(tuple, pair) for pair in iterate(problem)))


def measure_convergence(method, matrix, settings, compute_error, timeout_seconds, max_iterations=None):
    """Return the `ConvergencePoint`s of `method` until `_STOP_ERROR` or a limit. Problem setup is not timed."""
    with open_tile_pool(None, matrix.shape[1]) as (pool, workers):
        problem = build_problem(LocalTiles({"data": matrix}, pool, workers), settings)[0]
        points, elapsed, next_checkpoint, resume_time = [], 0.0, 1, time.perf_counter()
        for iteration, pair in enumerate(islice(method.iterate(problem), max_iterations), 1):
            elapsed += time.perf_counter() - resume_time
            if iteration >= next_checkpoint or elapsed >= timeout_seconds:
                points.append(ConvergencePoint(iteration, elapsed, compute_error(*pair())))
                if elapsed >= timeout_seconds or not points[-1].error > _STOP_ERROR:
                    break
                next_checkpoint = iteration + math.ceil(iteration / 20)
            resume_time = time.perf_counter()
    return points


def warm_up(method, matrix, settings):
    """Run `method` on a submatrix, to exclude imports and JIT compilation from later timings."""
    measure_convergence(method, matrix[:300, :200].copy(), settings, lambda *_: 1.0, math.inf, max_iterations=6)


def find_target_point(points):
    """Return the first point from which the error stays within `TARGET_ERROR`, or None."""
    converged_points = list(takewhile(lambda point: point.error <= TARGET_ERROR, reversed(points)))
    return converged_points[-1] if converged_points else None


def get_sort_key(points):
    """Return a key that sorts runs by time to `TARGET_ERROR`, and runs that miss it by their final error."""
    target_point = find_target_point(points)
    return (0, target_point.seconds) if target_point else (1, points[-1].error)


def _compute_feasible_pair(problem, candidate):
    pair = make_feasible(problem, candidate)
    low_rank = pair.scale * pair.tiles.get_array("low_rank")
    residual = np.subtract(problem.local_tiles.get_array("data"), low_rank, dtype=problem.dtype)
    return low_rank, soft_threshold(residual, pair.threshold)
