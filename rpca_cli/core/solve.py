"""The solver driver: build the problem, iterate until the duality gap meets the tolerance, and assemble the result."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.clipping import ClippedTiles, compute_unclipped_formulation, iter_clipped_tiles, restore_excess
from rpca_cli.core.duality_gap import FeasiblePair, compute_dual_norms, make_feasible, materialize_pair
from rpca_cli.core.formulations import DualNorms, Flipped, Formulation, Lagrangian
from rpca_cli.core.linalg.tiles import LocalTiles, Tiles
from rpca_cli.core.noise import PILOT_TOLERANCE, PilotStatistics, compute_outlier_cutoff, estimate_residual_sigma
from rpca_cli.core.parameter_estimation import estimate_parameters, get_noise_sigma, select_formulation
from rpca_cli.core.problem import ProblemVariant, RpcaProblem
from rpca_cli.core.settings import SolverSettings
from rpca_cli.core.solvers import SOLVERS, SolverSpec, select_solver
from rpca_cli.core.statistics import SAMPLE_ENTRIES, DataStatistics, compute_abs_quantile, compute_data_statistics
from rpca_cli.defaults import MAX_ITER

IterationCallback = Callable[[int, float], None]  # called with the iteration number and the most recent gap

_CONVERGENCE_ORDER = 2.7  # The gap typically decays as iteration ** -_CONVERGENCE_ORDER.
_STALL_RATIO = 0.9  # A gap above this fraction of the previous one gives no usable convergence rate.
_HUBER_SIGMAS = 1.345  # Huber's constant, for 95% efficiency under Gaussian noise

_MIN_FLOAT32_ENTRIES = 50_000  # Up to this matrix size, float32 is no faster than float64.


@dataclass(frozen=True)
class Decomposition:
    """The components L and S, with the report fields. `gap` is the certified relative duality gap."""

    low_rank: Array = field(repr=False)
    sparse: Array = field(repr=False)
    formulation: str
    reason: str
    solver: str
    parameters: dict[str, Any]
    converged: bool
    iterations: int
    gap: float
    objective: float
    rank: int
    equivalents: dict[str, dict[str, float]]
    warnings: list[str]
    seconds: dict[str, float]
    # "iteration", "objective", "gap", "rank" and "seconds" at each iteration at which the gap was measured
    history: list[dict[str, float]] = field(default_factory=list, repr=False)
    noise: float = field(default=0.0, repr=False)  # the standard deviation of A − L on the inliers
    outlier_threshold: float = field(default=0.0, repr=False)  # the |S| above which A − L is significant

    @cached_property
    def outliers(self) -> Array:
        """Boolean, in the shape of `sparse`: the entries whose residual from L is significant against the noise."""
        return abs(self.sparse) > self.outlier_threshold

    def report(self) -> dict[str, Any]:
        """Return the fields that report.json shares, as a dictionary."""
        return {spec.name: getattr(self, spec.name) for spec in fields(self) if spec.repr}


@dataclass(frozen=True)
class _SolverResult:
    """The final feasible pair, the dual norms that gave the best lower bound, and their relative gap."""

    pair: FeasiblePair
    dual: DualNorms
    gap: float
    iterations: int
    history: list[dict[str, float]]


def solve_tiles(
    tiles: Tiles,
    settings: SolverSettings,
    data_dtype: np.dtype,
    operator: Any = None,
    callback: IterationCallback | None = None,
    sample_entries: int = SAMPLE_ENTRIES,
    is_raw: bool = True,
) -> Decomposition:
    """Decompose the tall matrix "data" of `tiles`.

    S has at least the precision of `data_dtype`, so that L + S can reproduce the data. A raw matrix (`is_raw`) is one
    of unknown rank and outlier size: its extreme entries are clipped, and a pilot solve estimates its noise. The
    samples that the video, cloud and calcium models prepare need neither. Statistics use about `sample_entries` values.
    """
    start_time = time.perf_counter()
    for view in iter_solver_inputs(tiles, settings) if is_raw and operator is None else [tiles]:
        problem, stats, reason = build_problem(view, settings, operator, sample_entries, is_raw)
        formulation, variant = problem.formulation, problem.variant
        solver = select_solver(settings.solver, formulation.name, variant.features)
        result = _run_solver(problem, stats.norm, solver, settings.tol, settings.max_iter or MAX_ITER, callback)
        tiles.drop_array("state")
        materialize_pair(problem, result.pair, np.result_type(problem.dtype, data_dtype))
        solution = result.pair.tiles
        noise, outlier_threshold = _estimate_outlier_threshold(result, stats, settings.tol) if is_raw else (0.0, 0.0)
        if not isinstance(view, ClippedTiles):
            break
        if isinstance(solution, LocalTiles):  # The whole-array solvers keep L and S in their own tiles.
            solution = solution.with_arrays(**solution.arrays | {"data": tiles.get_array("data")})
        excess = restore_excess(tiles if solution is view else solution, view.bounds)
        if excess is not None:
            formulation = compute_unclipped_formulation(formulation, result.pair.l1, excess)
            result = _add_sparse_excess(result, formulation, excess)
            break
        tiles.drop_array("low_rank")
        tiles.drop_array("sparse")
    warnings = []
    if result.gap > settings.tol:
        cause = f"the duality gap {result.gap:.2g} exceeds --tol {settings.tol:g}"
        if result.pair.objective == math.inf:
            cause = "no feasible solution was found, and the constraints may be infeasible"
        warnings.append(f"not converged after {result.iterations} iterations: {cause}; increase --max-iter")
    seconds = time.perf_counter() - start_time
    return Decomposition(
        low_rank=solution.get_array("low_rank"),
        sparse=solution.get_array("sparse"),
        formulation=formulation.name,
        reason=reason,
        solver=solver.name,
        parameters=formulation.parameters | _get_variant_parameters(settings, variant),
        converged=bool(result.gap <= settings.tol),
        iterations=result.iterations,
        gap=float(result.gap),
        objective=float(result.pair.objective),
        rank=result.pair.rank,
        equivalents=_compute_equivalents(formulation, result),
        warnings=warnings,
        seconds={"solve": seconds, "total": seconds},
        history=result.history,
        noise=noise,
        outlier_threshold=outlier_threshold,
    )


def iter_solver_inputs(tiles: Tiles, settings: SolverSettings) -> Iterator[Tiles]:
    """Yield the views of the raw matrix `tiles` to solve in turn: clipped at increasing radii, and then unclipped."""
    if not settings.depends_on_outlier_size:
        yield from iter_clipped_tiles(tiles)
    yield tiles


def _add_sparse_excess(result: _SolverResult, formulation: Formulation, excess: float) -> _SolverResult:
    """Return `result` with ‖S‖₁ increased by `excess`. The gap remains that of the clipped matrix, which is larger."""
    pair = result.pair
    objective = pair.objective
    if objective < math.inf:
        objective = formulation.compute_objective(pair.nuclear, pair.l1 + excess, pair.misfit)
    offset = objective - pair.objective if objective < math.inf else 0.0
    history = [record | {"objective": record["objective"] + offset} for record in result.history]
    return replace(result, pair=replace(pair, objective=objective, l1=pair.l1 + excess), history=history)


def _estimate_outlier_threshold(result: _SolverResult, stats: DataStatistics, tol: float) -> tuple[float, float]:
    """Return the noise σ of A − L, and the |S| above which that residual is significant."""
    tiles = result.pair.tiles
    low_rank, sparse = (tiles.take_entries(name, *stats.sample_indices) for name in ("low_rank", "sparse"))
    residual = stats.sample - low_rank
    solver_error = tol * stats.data_scale  # the typical error of an entry of L
    sigma = estimate_residual_sigma(residual, tiles.shape, result.pair.rank, solver_error)
    sigma = max(sigma, solver_error, 1e-6 * stats.max_abs)
    shrinkage = compute_abs_quantile((residual - sparse)[sparse != 0], 0.5)  # |A − L| − |S| on the support of S
    return sigma, max(compute_outlier_cutoff(sigma, residual.size) - shrinkage, 0.0)


def build_problem(
    tiles: Tiles,
    settings: SolverSettings,
    operator: Any = None,
    sample_entries: int = SAMPLE_ENTRIES,
    is_raw: bool = True,
) -> tuple[RpcaProblem, DataStatistics, str]:
    """Return the problem that `settings` define for `tiles`, the data statistics and the reason for the formulation."""
    candidates = settings.list_formulations(frozenset() if operator is None else frozenset({"operator"}))
    stats = compute_data_statistics(tiles, sample_entries)
    if is_raw:
        stats = PilotStatistics(**vars(stats), tiles=tiles, solve_pilot=_solve_pilot)
    name, reason = select_formulation(candidates, settings, stats)
    formulation = estimate_parameters(name, settings, tiles, stats, _solve_pilot)
    huber_delta = None
    if settings.loss == "huber":
        huber_delta = settings.huber_delta or _HUBER_SIGMAS * get_noise_sigma(stats) or 1.0
    sign = {"any": 0, "positive": 1, "negative": -1}[settings.sparse_sign]
    variant = ProblemVariant(huber_delta, sign, settings.nonnegative, operator)
    # Gradient methods on a flipped problem use the residual as the dual variable, which requires float64.
    uses_residual_dual = settings.solver in ("quasi-newton", "fista", "spg", "level-set") and name != "lagrangian"
    needs_float64 = variant.features or uses_residual_dual
    dtype = np.dtype(np.float64) if needs_float64 else _select_dtype(tiles, stats, formulation, settings.tol)
    return RpcaProblem(tiles, formulation, variant, dtype, stats.data_scale), stats, reason


def _select_dtype(tiles: Tiles, stats: DataStatistics, formulation: Formulation, tol: float) -> np.dtype:
    """Return float32 if its rounding error on max|A|, relative to a typical residual, is well below `tol`."""
    typical_residual = stats.data_scale
    # The Lagrangian and flipped objectives depend on the dense residual, which is smaller.
    if isinstance(formulation, Lagrangian):
        typical_residual = min(typical_residual, formulation.lambda_s)
    elif isinstance(formulation, Flipped):
        typical_residual /= 4
    rounding_error = float(np.finfo(np.float32).eps) * max(stats.max_abs / typical_residual, 20)
    is_large = math.prod(tiles.shape) > _MIN_FLOAT32_ENTRIES
    use_float32 = is_large and 1e-9 < stats.max_abs < 1e9 and 10 * rounding_error < tol
    if use_float32 and isinstance(formulation, Flipped):  # The feasibility margin on τ must not affect the misfit.
        max_margin = tol * get_noise_sigma(stats) * math.sqrt(stats.observed_count * tiles.shape[1])
        use_float32 = 2e-5 * formulation.tau < max_margin
    return np.dtype(np.float32 if use_float32 else np.float64)


def _solve_pilot(tiles: Tiles, formulation: Formulation) -> FeasiblePair:
    """Solve `formulation` to low accuracy with the fastest solver, for parameter estimation."""
    stats = compute_data_statistics(tiles)
    dtype = _select_dtype(tiles, stats, formulation, PILOT_TOLERANCE)
    problem = RpcaProblem(tiles, formulation, ProblemVariant(), dtype, stats.data_scale)
    return _run_solver(problem, stats.norm, SOLVERS[0], PILOT_TOLERANCE, 300, None).pair


def _run_solver(
    problem: RpcaProblem, norm: float, solver: SolverSpec, tol: float, max_iter: int, callback: IterationCallback | None
) -> _SolverResult:
    """Iterate until (objective − lower bound) / objective ≤ `tol`, or for `max_iter` iterations. `norm` is ‖A‖F.

    A gap check costs more than an iteration, so each check is scheduled from the observed convergence rate.
    """
    # The relative gap is undefined at an optimum of zero, so its denominator has a floor.
    objective_floor = 8 * float(np.finfo(problem.dtype).eps) * norm
    if isinstance(problem.formulation, Flipped):
        objective_floor = max(objective_floor, min(tol, 1e-5) * norm)
    elif isinstance(problem.formulation, Lagrangian):
        objective_floor **= 2
    best_bound, best_dual, gap, threshold = -1.0, None, 1.0, None
    last_check, next_check = 0, _get_first_check_iteration(problem, tol)
    start_time, history = time.perf_counter(), []
    for iteration, make_candidate in enumerate(solver.generate_iterates(problem), 1):
        if iteration >= min(next_check, max_iter):
            candidate = make_candidate()
            pair = make_feasible(problem, candidate, threshold)
            dual = compute_dual_norms(problem, candidate)
            bound = problem.formulation.compute_lower_bound(dual)
            if best_dual is None or bound > best_bound:
                best_bound, best_dual = bound, dual
            previous_gap, threshold = gap, pair.threshold
            gap = max(pair.objective - best_bound, 0.0) / max(pair.objective, objective_floor or 1.0)
            gap = 1.0 if math.isnan(gap) else gap
            record = {"iteration": iteration, "objective": float(pair.objective), "gap": float(gap), "rank": pair.rank}
            history.append(record | {"seconds": time.perf_counter() - start_time})
            if gap <= tol or iteration >= max_iter:
                if callback:
                    callback(iteration, gap)
                return _SolverResult(pair, best_dual, gap, iteration, history)
            if not last_check or gap > _STALL_RATIO * previous_gap:
                interval = iteration * ((gap / tol) ** (1 / _CONVERGENCE_ORDER) - 1)
            else:
                interval = 1.2 * (iteration - last_check) * math.log(gap / tol) / math.log(previous_gap / gap)
            last_check, next_check = iteration, iteration + max(2, math.ceil(min(12 + iteration // 20, interval)))
        if callback:
            callback(iteration, gap)
    raise AssertionError(f"the iterator of solver {solver.name} must be infinite")


def _get_first_check_iteration(problem: RpcaProblem, tol: float) -> int:
    """Return the iteration of the first gap check, by which an easy problem has converged."""
    if tol >= 1e-2:
        return 6
    return 18 if problem.formulation.name in ("pcp", "box") else 10  # Their step size decays for 12 iterations.


def _compute_equivalents(formulation: Formulation, result: _SolverResult) -> dict[str, dict[str, float]]:
    """Return, by formulation name, the parameters at which that formulation has the same solution.

    At the optimum the residual is a multiple of the dual matrix, with spectral norm λL and ℓ∞ norm λS. This does not
    hold for `box`, which has no equivalents. `pcp` is ε = 0, which has no `lagrangian` equivalent.
    """
    pair, dual = result.pair, result.dual
    if formulation.name == "box" or not (dual.spectral and dual.linf):
        return {}
    lam = formulation.lam if formulation.gauge == "sum" else dual.linf / dual.spectral
    parameters = {
        "sum": {"lambda": lam, "epsilon": pair.misfit},
        "flip-sum": {"lambda": lam, "tau": pair.nuclear + lam * pair.l1},
    }
    if pair.l1 and pair.nuclear:
        parameters["max"] = {"lambda": pair.nuclear / pair.l1, "epsilon": pair.misfit}
        parameters["flip-max"] = {"lambda": pair.nuclear / pair.l1, "tau": pair.nuclear}
    if pair.threshold and pair.misfit and not isinstance(formulation, Lagrangian):
        parameters["lagrangian"] = {"lambda_l": pair.threshold / lam, "lambda_s": pair.threshold}
    return parameters | {formulation.name: formulation.parameters}


def _get_variant_parameters(settings: SolverSettings, variant: ProblemVariant) -> dict[str, Any]:
    """Return the report parameters of the enabled variants."""
    sign = settings.sparse_sign if variant.sparse_sign else None
    parameters = {"huber_delta": variant.huber_delta, "sparse_sign": sign, "nonnegative": variant.nonnegative}
    return {name: value for name, value in parameters.items() if value}
