"""Options and help of `rpca solve`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from rpca_cli.cli import options
from rpca_cli.cli.builders import define_command, make_option
from rpca_cli.cli.console import Console, run_and_exit
from rpca_cli.options import build_options

_MASK = make_option("--mask", options.PATH_TYPE, "FILE", "Matrix that is nonzero at the observed entries.")
_PLOT = make_option("--plot", options.PATH_TYPE, "FILE", "Plot the convergence history (.png, .pdf or .svg).")
_OPTION_GROUPS = {
    "Output": [options.OUTPUT_DIRECTORY, _PLOT, options.OVERWRITE, options.JSON],
    "Input": [options.VARIABLE, _MASK],
    "Convex problem": options.PROBLEM_OPTIONS,
    "Solver": options.SOLVER_OPTIONS,
    "Resources": [*options.RESOURCE_OPTIONS, options.SCHEDULER],
}


@define_command("solve", click.Argument(["matrix"], type=options.PATH_TYPE), _OPTION_GROUPS, options.FORMULATIONS_HELP)
def run_command(matrix: Path, as_json: bool, progress: Console, **flags: Any) -> None:
    """Decompose a .npy or .mat matrix into low-rank and sparse parts.

    NaN entries are treated as missing. Writes low_rank.npy, sparse.npy, outliers.npy and report.json.

    \b
    Examples:
      rpca solve matrix.npy
      rpca solve matrix.npy --formulation max --rank 30 --tol 1e-6
    """
    from rpca_cli.commands.solve import SolveRequest, solve_matrix_file

    run_and_exit(partial(solve_matrix_file, matrix, build_options(SolveRequest, flags), progress), str(matrix), as_json)
