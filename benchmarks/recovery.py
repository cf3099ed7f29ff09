"""The phase diagram of recovery over rank and outlier fraction, for the default, `pcp` and pyrpca.

python -m benchmarks.recovery [--side 150] [--plot FILE]
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from benchmarks.tables import print_header, print_row
from rpca_cli import decompose

RANK_FRACTIONS = (0.02, 0.05, 0.1, 0.15, 0.2, 0.3)
OUTLIER_FRACTIONS = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4)
CONDITIONS = {  # the noise σ and the fraction of missing entries
    "no noise": (0.0, 0.0),
    "30% missing": (0.0, 0.3),
    "noise 0.1": (0.1, 0.0),
    "noise 0.1, 30% missing": (0.1, 0.3),
}


def generate_matrix(shape, rank, outlier_fraction, noise=0.0, missing_fraction=0.0, outlier_size=10.0, seed=0):
    """Return A, L and S. L has entries of unit variance, and the outliers are uniform on ±`outlier_size`."""
    rng = np.random.default_rng(seed)
    left, right = (rng.standard_normal((side, rank)) for side in shape)
    low_rank = left @ right.T / rank**0.5
    sparse = np.where(rng.random(shape) < outlier_fraction, outlier_size * rng.uniform(-1, 1, shape), 0)
    matrix = low_rank + sparse + noise * rng.standard_normal(shape)
    return np.where(rng.random(shape) < missing_fraction, np.nan, matrix), low_rank, sparse


def compute_relative_error(actual, expected):
    return float(np.linalg.norm(actual - expected) / np.linalg.norm(expected))


def solve_pyrpca(matrix):
    """Return pyrpca's L. It has no missing entries, so they are set to zero and become outliers."""
    from pyrpca import rpca_pcp_ialm

    return rpca_pcp_ialm(np.nan_to_num(matrix), max(matrix.shape) ** -0.5, verbose=False)[0]


METHODS = {
    "default": lambda matrix: decompose(matrix, threads=1).low_rank,
    "pcp": lambda matrix: decompose(matrix, "pcp", threads=1).low_rank,
    "pyrpca": solve_pyrpca,
}


def measure_errors(side, noise, missing_fraction):
    """Return the relative errors in L, as (methods, outlier fractions, ranks). Each cell has its own seed."""
    errors = []
    for seed, (outlier_fraction, rank_fraction) in enumerate(product(OUTLIER_FRACTIONS, RANK_FRACTIONS)):
        rank = max(round(rank_fraction * side), 1)
        matrix, low_rank, _ = generate_matrix((side, side), rank, outlier_fraction, noise, missing_fraction, seed=seed)
        errors.append([compute_relative_error(solve(matrix), low_rank) for solve in METHODS.values()])
    return np.transpose(errors).reshape(len(METHODS), len(OUTLIER_FRACTIONS), len(RANK_FRACTIONS))


def plot_diagram(errors_by_condition, path):
    figure = Figure(figsize=(14, 9), layout="constrained")
    grid = figure.subplots(len(METHODS), len(CONDITIONS), sharex=True, sharey=True)
    for column, (condition, errors) in zip(grid.T, errors_by_condition.items(), strict=True):
        for axes, method, cells in zip(column, METHODS, errors, strict=True):
            image = axes.imshow(cells, norm=LogNorm(1e-3, 1, clip=True), origin="lower", aspect="auto")
            axes.set_title(f"{method}, {condition}")
            axes.set_xticks(range(len(RANK_FRACTIONS)), RANK_FRACTIONS)
            axes.set_yticks(range(len(OUTLIER_FRACTIONS)), OUTLIER_FRACTIONS)
    figure.supxlabel("rank / side")
    figure.supylabel("outlier fraction")
    figure.colorbar(image, ax=grid, label="relative error in L", shrink=0.6)
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--side", type=int, default=150)
    parser.add_argument("--plot", type=Path, default=Path("recovery.png"))
    arguments = parser.parse_args()
    print_header("Condition", *METHODS, "Only `pcp`", "Default error over `pcp`: median, maximum")
    errors_by_condition = {}
    for condition, (noise, missing_fraction) in CONDITIONS.items():
        errors = errors_by_condition[condition] = measure_errors(arguments.side, noise, missing_fraction)
        is_recovered = errors <= max(0.01, 2 * noise)
        ratios = errors[0] / errors[1]
        counts = [*is_recovered.sum(axis=(1, 2)), np.sum(is_recovered[1] & ~is_recovered[0])]
        print_row(condition, [*counts, f"{np.median(ratios):.2f}, {ratios.max():.2f}"])
    plot_diagram(errors_by_condition, arguments.plot)


if __name__ == "__main__":
    main()
