"""The default settings recover a planted L: a seeded part of `benchmarks.recovery`, extreme outliers and the mask."""

import numpy as np
import pytest

from benchmarks.recovery import compute_relative_error, generate_matrix
from rpca_cli import decompose
from rpca_cli.core import statistics


@pytest.mark.parametrize("seed", range(6))
def test_default_is_as_accurate_as_pcp_without_noise(seed):
    rng = np.random.default_rng(seed)
    shape, load = tuple(rng.integers(70, 110, 2)), rng.dirichlet([1, 1, 1])
    rank, outlier_fraction, missing_fraction = 2 + int(10 * load[0]), 0.15 * load[1], 0.3 * load[2]
    matrix, low_rank, sparse = generate_matrix(shape, rank, outlier_fraction, 0, missing_fraction, seed=seed)
    result = decompose(matrix)
    assert result.formulation == "pcp"
    assert compute_relative_error(result.low_rank, low_rank) < 5e-3
    assert result.outliers[(np.abs(sparse) > 0.1) & ~np.isnan(matrix)].all()
    assert not result.outliers[np.isnan(matrix)].any()


@pytest.mark.parametrize(("rank", "outlier_fraction"), [(3, 0.05), (3, 0.25), (12, 0.1)])
def test_noise_estimate_excludes_structure_and_outliers(rank, outlier_fraction):
    matrix, low_rank, _ = generate_matrix((120, 100), rank, outlier_fraction, noise=0.1)
    result = decompose(matrix)
    assert 0.04 < result.parameters["epsilon"] / matrix.size**0.5 < 0.1
    errors = [compute_relative_error(solution.low_rank, low_rank) for solution in (result, decompose(matrix, "pcp"))]
    assert errors[0] < 1.1 * errors[1]


def test_pilot_uses_whole_matrix_if_rank_is_too_high_for_sample(monkeypatch):
    monkeypatch.setattr(statistics, "_MAX_SAMPLE_COLUMNS", 40)
    matrix, low_rank, _ = generate_matrix((120, 120), 20, 0.05)
    assert compute_relative_error(decompose(matrix).low_rank, low_rank) < 5e-3


@pytest.mark.parametrize("noise", [0, 0.05])
def test_true_rank_does_not_increase_error(noise):
    matrix, low_rank, _ = generate_matrix((150, 50), 3, 0.05, noise)
    errors = [compute_relative_error(decompose(matrix, rank=rank).low_rank, low_rank) for rank in (3, None)]
    assert errors[0] < 1.3 * errors[1] + 1e-3


@pytest.mark.parametrize(
    "options",
    [{}, {"rank": 3}, {"formulation": "max"}, {"formulation": "lagrangian"}, {"solver": "pdhg"}, {"loss": "huber"}],
)
def test_outlier_size_does_not_affect_low_rank(options):
    matrix, low_rank, sparse = generate_matrix((60, 50), 3, 0.03, noise=0.01)
    small, large = (decompose(matrix + size * np.sign(sparse), **options) for size in (1e3, 1e200))
    assert np.array_equal(small.low_rank, large.low_rank)
    assert compute_relative_error(large.low_rank, low_rank) < 0.02
    assert large.sparse[sparse != 0] == pytest.approx(1e200 * np.sign(sparse[sparse != 0]))


@pytest.mark.parametrize("formulation", ["sum", "max", "flip-sum", "flip-max"])
def test_reported_problem_is_that_of_unclipped_matrix(formulation):
    matrix = generate_matrix((40, 30), 2, 0.03, noise=0.05, outlier_size=100)[0]
    result = decompose(matrix, formulation, tol=1e-7)
    options = {"lam" if name == "lambda" else name: value for name, value in result.parameters.items()}
    repeated = decompose(matrix, formulation, tol=1e-7, **options)
    assert compute_relative_error(repeated.low_rank, result.low_rank) < 1e-2
    assert repeated.objective == pytest.approx(result.objective, rel=1e-4)
    assert result.history[-1]["objective"] == pytest.approx(result.objective)


@pytest.mark.parametrize("outlier_size", [1e4, 1e9])
def test_large_outliers_do_not_hide_variation_around_large_mean(outlier_size):
    matrix, low_rank, _ = generate_matrix((80, 70), 3, 0.05, outlier_size=outlier_size)
    assert compute_relative_error(decompose(matrix + 1000).low_rank - 1000, low_rank) < 0.01


def test_large_entries_of_low_rank_are_not_clipped():
    low_rank = np.outer(np.linspace(1, 2, 60), np.where(np.arange(50) < 15, 200.0, 1.0))
    matrix = low_rank.copy()
    matrix[3, 40] = 1e12
    assert compute_relative_error(decompose(matrix).low_rank, low_rank) < 5e-3


@pytest.mark.parametrize("formulation", ["auto", "pcp"])
def test_outlier_mask_excludes_noise(formulation):
    matrix, _, sparse = generate_matrix((120, 100), 3, 0.05, noise=0.05)
    outliers = decompose(matrix, formulation).outliers
    assert outliers[np.abs(sparse) > 0.5].all()
    assert np.mean(sparse[outliers] != 0) > 0.98


def test_history_and_callback_end_at_result(planted):
    calls = []
    result = decompose(planted()[0], "sum", tol=1e-7, callback=lambda *arguments: calls.append(arguments))
    assert [iteration for iteration, _ in calls] == list(range(1, result.iterations + 1))
    assert calls[-1][1] == result.gap < result.history[0]["gap"]
    expected = {"iteration": result.iterations, "objective": result.objective, "gap": result.gap, "rank": result.rank}
    assert result.history[-1].items() >= expected.items()
    assert np.all(np.diff([record["seconds"] for record in result.history]) > 0)
