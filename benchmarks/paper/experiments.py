"""The solver comparisons of the paper, and their result tables."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.paper import plots, problems, reference
from benchmarks.paper.baselines import asalm, nsa, pspg
from benchmarks.paper.convergence import (
    TARGET_ERROR,
    find_target_point,
    get_sort_key,
    measure_convergence,
    warm_up,
    wrap_baseline,
    wrap_rpca_solver,
)
from benchmarks.tables import print_header, print_row
from rpca_cli.core.linalg.tiles import LocalTiles
from rpca_cli.core.solve import build_problem
from rpca_cli.core.solvers import pdhg, tfocs

# The paper gives no λL and λS for its large tests, and omits the Lagrangian solvers from them.
METHODS = (
    wrap_rpca_solver("auto", "sum"),
    wrap_rpca_solver("auto", "max"),
    wrap_rpca_solver("level-set", "sum"),
    wrap_rpca_solver("level-set", "max"),
    wrap_rpca_solver("quasi-newton", "flip-max"),
    wrap_rpca_solver("spg", "flip-sum"),
    wrap_baseline("NSA", "sum", nsa.iterate_nsa),
    wrap_baseline("ASALM", "sum", asalm.iterate_asalm),
    wrap_baseline("PSPG", "sum", pspg.iterate_pspg),
)
LAGRANGIAN_METHODS = (
    wrap_rpca_solver("auto", "lagrangian"),
    wrap_rpca_solver("quasi-newton", "lagrangian"),
    wrap_rpca_solver("fista", "lagrangian"),
    wrap_baseline("ASALM", "lagrangian", asalm.iterate_asalm),
)
_STEP_FACTORS = (0.3, 1, 3, 10, 30)
_STATISTIC_TITLES = {
    "rank": "Rank of L",
    "nuclear": "‖L‖\\*",
    "l1": "‖S‖₁",
    "nonzero": "Non-zeros of S",
    "epsilon": "ε",
    "residual": "ε / ‖A‖F",
}


def run_synthetic(case, output_directory, timeout_seconds, repeats=1):
    """Compare the solution with the published statistics, then time every solver (best of `repeats` runs)."""
    optimum = reference.load_or_solve(case, output_directory)
    print(f"\n## {case.name}\n\nThe reference has a duality gap of {optimum.report['gap']:.0e}.")
    statistics = optimum.compute_statistics(case.matrix)
    rows = [
        (title, _format_number(case.published_statistics.get(name)), _format_number(statistics[name]))
        for name, title in _STATISTIC_TITLES.items()
    ]
    _print_table(("Figure", "Paper", "Ours"), rows)
    curves = {}
    for method in METHODS + (LAGRANGIAN_METHODS if case.settings.formulation == "lagrangian" else ()):
        settings = optimum.get_equivalent_settings(method.formulation, case.settings.tol)
        warm_up(method, case.matrix, settings)
        runs = (
            measure_convergence(method, case.matrix, settings, optimum.compute_error, timeout_seconds)
            for _ in range(repeats)
        )
        curves[method.label] = min(runs, key=get_sort_key)
    _print_convergence(curves, timeout_seconds)
    plots.plot_convergence(curves, case.name, output_directory / f"{case.name}.png")


def run_exponential_draws(draw_count):
    """Print the variation of the exponential test's statistics over `draw_count` random seeds."""
    cases = [replace(problems.generate_exponential(seed), gap=1e-8) for seed in range(draw_count)]
    draws = [reference.solve_reference(case).compute_statistics(case.matrix) for case in cases]
    print(f"\n## exponential, over {draw_count} draws")
    rows = []
    for name, title in _STATISTIC_TITLES.items():
        percentiles = np.percentile([draw[name] for draw in draws], (5, 50, 95), method="nearest")
        rows.append((title, *map(_format_number, (cases[0].published_statistics[name], *percentiles))))
    _print_table(("Figure", "Paper", "5th percentile", "Median", "95th percentile"), rows)


def run_step_size_sweep(case, output_directory, timeout_seconds):
    """Compare TFOCS and PDHG, with fixed multiples of the initial step size and with the adaptive step size."""
    optimum = reference.load_or_solve(case, output_directory)
    initial_step = build_problem(LocalTiles({"data": case.matrix}), case.settings)[0].initial_threshold
    curves = {}
    for name, iterate in (("tfocs", tfocs.generate_iterates), ("pdhg", pdhg.generate_iterates)):
        curves[name] = {}
        for step in (*(initial_step * factor for factor in _STEP_FACTORS), None):
            method = wrap_rpca_solver(name, "sum", partial(iterate, fixed_step=step))
            warm_up(method, case.matrix, case.settings)
            curves[name][step] = measure_convergence(
                method, case.matrix, case.settings, optimum.compute_joint_error, timeout_seconds
            )
    default = wrap_rpca_solver("auto", "sum")
    warm_up(default, case.matrix, case.settings)
    labeled_curves = {
        f"{name}, {plots.format_step_label(step)}": points for name in curves for step, points in curves[name].items()
    }
    labeled_curves[default.label] = measure_convergence(
        default, case.matrix, case.settings, optimum.compute_joint_error, timeout_seconds
    )
    print(f"\n## {case.name}\n\nThe reference has a duality gap of {optimum.report['gap']:.0e}.")
    _print_convergence(labeled_curves, timeout_seconds)
    plots.plot_step_size_sweep(curves, case.name, output_directory / f"{case.name}.png")


def _print_convergence(curves, timeout_seconds):
    rows = []
    for label in sorted(curves, key=lambda label: get_sort_key(curves[label])):
        target_point, last_point = find_target_point(curves[label]), curves[label][-1]
        cells = (
            (f"{target_point.seconds:.3g}", target_point.iteration)
            if target_point
            else (f"over {timeout_seconds:g}", f"over {last_point.iteration}")
        )
        rows.append((label, *cells, f"{last_point.error:.1e}"))
    _print_table(("Solver", f"Seconds to error {TARGET_ERROR:g}", "Iterations", "Last error"), rows)


def _print_table(titles, rows):
    print_header(*titles)
    for name, *cells in rows:
        print_row(name, cells)


def _format_number(value):
    if value is None:
        return "not stated"
    return f"{value:,.0f}" if value >= 1000 else f"{value:.5g}"
