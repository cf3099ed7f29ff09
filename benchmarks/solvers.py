"""The solvers on the escalator matrix and the small reference problem, against known optima and pyrpca.

python -m benchmarks.solvers DATA [--parts optima,pyrpca,solvers,microscopy]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.tables import print_header, print_row
from benchmarks.timing import RPCA_COMMAND, measure_command
from rpca_cli import decompose, separate
from rpca_cli.core.solvers import SOLVERS

LAMBDA, EPSILON = 20800**-0.5, 1411.29
# Parameters and optimal values. With τ at the optimum of `sum` or `max`, the optimum of the flipped problem is ε.
ESCALATOR = {
    "box": ({"lambda": LAMBDA, "delta": 0.5}, 489_678),
    "sum": ({"lambda": LAMBDA, "epsilon": EPSILON}, 483_641),
    "max": ({"lambda": 0.02, "epsilon": EPSILON}, 359_177),
    "pcp": ({"lambda": LAMBDA}, 500_434),
    "lagrangian": ({"lambda_l": 115, "lambda_s": 0.8}, 56_655_300),
    "flip-sum": ({"lambda": LAMBDA, "tau": 483_641}, EPSILON),
    "flip-max": ({"lambda": 0.02, "tau": 359_177}, EPSILON),
}


def to_keywords(parameters):
    return {"lam" if name == "lambda" else name: value for name, value in parameters.items()}


def evaluate_solution(formulation, matrix, low_rank, sparse):
    """Return the relative suboptimality and the constraint violation, computed in float64."""
    (parameters, optimum), low_rank, sparse = ESCALATOR[formulation], low_rank.astype(float), sparse.astype(float)
    nuclear, l1, residual = np.linalg.norm(low_rank, "nuc"), np.abs(sparse).sum(), matrix - low_rank - sparse
    residual_norm = np.linalg.norm(residual)
    if formulation == "lagrangian":
        objective = parameters["lambda_l"] * nuclear + parameters["lambda_s"] * l1 + residual_norm**2 / 2
        return objective / optimum - 1, 0.0
    objective = max(nuclear, parameters["lambda"] * l1) if "max" in formulation else nuclear + parameters["lambda"] * l1
    if "tau" in parameters:
        return residual_norm / optimum - 1, objective - parameters["tau"]
    excess = (
        residual_norm - parameters["epsilon"]
        if "epsilon" in parameters
        else np.abs(residual).max() - parameters.get("delta", 0)
    )
    return objective / optimum - 1, excess


def benchmark_optima(data):
    path = data / "matrices/escalator.npy"
    print_header("Formulation", "Objective above optimal", "Constraint exceeded by")
    for formulation, (parameters, _) in ESCALATOR.items():
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in parameters.items()]
        with tempfile.TemporaryDirectory() as directory:
            measure_command([*RPCA_COMMAND, "solve", path, "-q", "-o", directory, "--formulation", formulation, *flags])
            pair = (np.load(f"{directory}/{name}.npy") for name in ("low_rank", "sparse"))
            error, excess = evaluate_solution(formulation, np.load(path), *pair)
        print_row(f"`{formulation}`", [f"{error:.1e}", f"{excess:.0e}" if excess > 0 else "nothing"])


def benchmark_pyrpca(data):
    from pyrpca import rpca_pcp_ialm

    matrix = np.load(data / "matrices/escalator.npy")
    # pyrpca's run time depends on the orientation of the matrix. The faster orientation is the baseline.
    pyrpca_results = {}
    for name, orient in (("pixels by frames", np.transpose), ("frames by pixels", np.asarray)):
        input_matrix = np.ascontiguousarray(orient(matrix), float)
        start_time = time.perf_counter()
        pair = rpca_pcp_ialm(input_matrix, LAMBDA, verbose=False)
        pyrpca_results[name] = time.perf_counter() - start_time, evaluate_solution("pcp", matrix, *map(orient, pair))[0]
    seconds = min(pyrpca_results.values())[0]
    print_header("Solver", "Seconds", "Times faster", "Objective above optimal")
    for name, (elapsed, error) in pyrpca_results.items():
        print_row(f"pyrpca, `pcp`, {name}", [elapsed, seconds / elapsed, f"{error:.1e}"], 2)
    for formulation in ("pcp", "max"):
        runs = [decompose(matrix, formulation, **to_keywords(ESCALATOR[formulation][0])) for _ in range(5)]
        rpca_seconds = float(np.median([run.seconds["solve"] for run in runs]))
        error = evaluate_solution(formulation, matrix, runs[0].low_rank, runs[0].sparse)[0]
        print_row(f"rpca, `{formulation}`", [rpca_seconds, seconds / rpca_seconds, f"{error:.1e}"], 2)


def benchmark_solvers(data):
    """Print each solver's time on an eighth of the escalator pixels, and its error on the small reference problem."""
    reference = np.load(data / "matrices/small-reference.npz")
    weights = {name: float(reference[name]) for name in ("lambda_l", "lambda_s")}
    equivalents = decompose(reference["A"], "lagrangian", tol=1e-12, **weights).equivalents
    equivalents["pcp"] = {"lambda": equivalents["sum"]["lambda"]}  # applied to L + S, which has the same solution
    clip = np.load(data / "matrices/escalator.npy")[:, ::8]
    timing_parameters = decompose(clip, "lagrangian", lambda_l=41, lambda_s=0.8, tol=1e-7).equivalents
    print_header("Solver", *(f"`{name}`" for name in ESCALATOR), "Small problem")
    for solver in SOLVERS:
        cells, max_error = dict.fromkeys(ESCALATOR, ""), 0.0
        for name in solver.formulations:
            if name in equivalents:
                matrix = reference["L"] + reference["S"] if name == "pcp" else reference["A"]
                options = {"solver": solver.name, "tol": 1e-9, "max_iter": 50_000, **to_keywords(equivalents[name])}
                solution = decompose(matrix, name, **options)
                pairs = ((solution.low_rank, reference["L"]), (solution.sparse, reference["S"]))
                max_error = max(max_error, *(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs))
            result = decompose(clip, name, solver=solver.name, **to_keywords(timing_parameters.get(name, {})))
            cells[name] = f"{result.seconds['solve']:.1f}" if result.converged else "not converged"
        print_row(f"`{solver.name}`", [*cells.values(), f"{max_error:.0e}"])


def benchmark_microscopy(data):
    print_header("Stack", "ε", "λ", "Rank of L", "Non-zeros of S", "Of those positive", "Iterations", "Seconds")
    for path in sorted((data / "microscopy").glob("*.tif")):
        with tempfile.TemporaryDirectory() as directory:
            report = separate(path, directory, formulation="max", rank=30, exact=True, write="sparse")
            sparse = tifffile.imread(f"{directory}/sparse.tif")
        parameters = [f"{report['parameters'][name]:.4g}" for name in ("epsilon", "lambda")]
        fractions = [f"{np.mean(sparse != 0):.1%}", f"{np.sum(sparse > 0) / np.count_nonzero(sparse):.0%}"]
        print_row(
            path.stem, [*parameters, report["rank"], *fractions, report["iterations"], report["seconds"]["solve"]], 1
        )


if __name__ == "__main__":
    parts = {
        "optima": benchmark_optima,
        "pyrpca": benchmark_pyrpca,
        "solvers": benchmark_solvers,
        "microscopy": benchmark_microscopy,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", default=",".join(parts))
    arguments = parser.parse_args()
    for part in arguments.parts.split(","):
        parts[part](arguments.data)
