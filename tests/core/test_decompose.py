"""`decompose`: recovery, parameter estimation, precision, input validation and warm starts."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from rpca_cli import InputError, UsageError, decompose
from rpca_cli.choices import FORMULATIONS


def compute_relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def make_video_matrix(seed=0, noise=2.0):
    rng = np.random.default_rng(seed)
    gain = 1 + 0.2 * np.sin(np.arange(40) / 6)
    clean = np.outer(gain, rng.uniform(40, 180, 1500)) + noise * rng.normal(size=(40, 1500))
    return np.where(rng.random(clean.shape) < 0.05, 255, clean).round().astype(np.uint8)


@pytest.mark.parametrize("shape", [(60, 400), (400, 60), (330, 340)])
def test_pcp_recovers_synthetic_low_rank_matrix(planted, shape):
    matrix, low_rank, _ = planted(*shape, rank=3, noise=0)
    result = decompose(matrix, "pcp", tol=1e-7)
    assert compute_relative_error(result.low_rank, low_rank) < 1e-4
    assert result.rank == 3


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    "matrix",
    [np.zeros((4, 6)), np.full((5, 3), 7), np.array([[3.0]]), np.arange(5.0)[None], np.arange(5)[:, None], np.eye(3)],
    ids=["zero", "constant", "single", "row", "column", "identity"],
)
def test_decompose_converges_on_degenerate_matrices(matrix, formulation):
    result = decompose(matrix, formulation)
    assert result.converged
    assert result.low_rank.shape == result.sparse.shape == matrix.shape
    assert np.abs(matrix - result.low_rank - result.sparse).max() < 2


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.slow
def test_parameter_estimates_are_scale_equivariant(formulation):
    matrix = make_video_matrix()
    reference = decompose(matrix, formulation)
    for scaled, factor in [(matrix / 255, 1 / 255), (matrix.astype(np.uint16) * 257, 257)]:
        result = decompose(scaled, formulation)
        assert result.formulation == reference.formulation
        assert compute_relative_error(result.low_rank / factor, reference.low_rank) < 1e-3


def test_auto_selects_formulation_by_noise_type(planted):
    _, low_rank, _ = planted(60, 300)
    noisy = low_rank + np.random.default_rng(0).normal(0, 0.3, low_rank.shape)
    assert decompose(make_video_matrix(noise=0)).formulation == "box"
    assert decompose(make_video_matrix(noise=4)).formulation == "sum"
    result = decompose(noisy)
    assert result.formulation == "max"
    assert result.parameters["epsilon"] == pytest.approx(0.3 * np.sqrt(noisy.size), rel=0.1)


def test_float32_result_is_feasible_in_float64_with_correct_objective():
    matrix = make_video_matrix()
    for formulation, options in [("box", {}), ("sum", {"epsilon": 300.0}), ("max", {"epsilon": 300.0})]:
        result = decompose(matrix, formulation, **options)
        assert result.low_rank.dtype == np.float32
        low_rank, sparse = result.low_rank.astype(float), result.sparse.astype(float)
        residual = matrix - low_rank - sparse
        assert np.abs(residual).max() <= 0.5 if formulation == "box" else np.linalg.norm(residual) <= 300
        terms = np.linalg.norm(low_rank, "nuc"), result.parameters["lambda"] * np.abs(sparse).sum()
        assert result.objective == pytest.approx(max(terms) if formulation == "max" else sum(terms), rel=1e-5)


@pytest.mark.parametrize("gauge", [sum, max])
def test_flipped_result_satisfies_tau_after_rounding(gauge):
    result = decompose(make_video_matrix(noise=5), f"flip-{gauge.__name__}")
    assert result.low_rank.dtype == np.float32
    low_rank, sparse = result.low_rank.astype(float), result.sparse.astype(float)
    terms = np.linalg.norm(low_rank, "nuc"), result.parameters["lambda"] * np.abs(sparse).sum()
    assert gauge(terms) <= result.parameters["tau"]


def test_tight_tolerance_selects_float64():
    result = decompose(make_video_matrix(), "sum", tol=1e-8)
    assert result.converged
    assert result.low_rank.dtype == np.float64


def test_rank_and_energy_set_epsilon_from_singular_value_tail_without_outliers(planted):
    corrupt, _, sparse = planted(30, 50)
    matrix = corrupt - sparse
    values = np.linalg.svd(matrix, compute_uv=False)
    assert decompose(corrupt, rank=4).parameters["epsilon"] == pytest.approx(np.linalg.norm(values[4:]), rel=0.1)
    assert decompose(matrix, "max", rank=4).parameters["epsilon"] == pytest.approx(np.linalg.norm(values[4:]))
    energy = np.sum(values[:3] ** 2) / np.sum(values**2) - 1e-9
    assert decompose(matrix, energy=energy).parameters["epsilon"] == pytest.approx(np.linalg.norm(values[3:]))


@pytest.mark.parametrize("source_formulation", ["lagrangian", "sum", "max", "flip-max"])
def test_equivalent_parameters_give_same_solution(planted, source_formulation):
    matrix = planted(noise=0.2)[0]
    first = decompose(matrix, source_formulation, tol=1e-10)
    assert len(first.equivalents) == 5
    for formulation, parameters in first.equivalents.items():
        options = {"lam" if name == "lambda" else name: value for name, value in parameters.items()}
        assert (
            compute_relative_error(decompose(matrix, formulation, tol=1e-9, **options).low_rank, first.low_rank) < 1e-3
        )


def test_missing_entries_are_imputed_for_mask_nan_and_masked_array(planted):
    matrix, low_rank, _ = planted(60, 80, noise=0)
    observed = np.random.default_rng(2).random(matrix.shape) < 0.8
    masked_result = decompose(np.where(observed, matrix, 1e6), "pcp", mask=observed, tol=1e-6)
    assert compute_relative_error(masked_result.low_rank, low_rank) < 1e-2
    assert not masked_result.sparse[~observed].any()
    for masked_matrix in (np.where(observed, matrix, np.nan), np.ma.array(matrix, mask=~observed)):
        assert np.array_equal(decompose(masked_matrix, "pcp", tol=1e-6).low_rank, masked_result.low_rank)


def test_unitary_complex_operator_preserves_objective(planted):
    matrix = planted(15, 12)[0]
    fourier = LinearOperator(
        (matrix.size,) * 2,
        matvec=lambda x: np.fft.fft(x, norm="ortho"),
        rmatvec=lambda y: np.fft.ifft(y, norm="ortho"),
        dtype=complex,
    )
    with_operator, without_operator = (
        decompose(matrix, "sum", epsilon=1, tol=1e-6, operator=operator) for operator in (fourier, None)
    )
    assert with_operator.objective == pytest.approx(without_operator.objective, rel=1e-5)


def test_decompose_preserves_input_and_agrees_across_thread_counts():
    matrix = np.tile(make_video_matrix(), 6).T.astype(np.float32)
    original = matrix.copy()
    serial, parallel = (decompose(matrix, "box", threads=threads) for threads in (1, 2))
    assert np.array_equal(matrix, original)
    assert np.abs(serial.low_rank - parallel.low_rank).max() < 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formulation": "pcp", "solver": "spg"}, "spg.? cannot take pcp; use admm, pdhg, tfocs, lbfgs"),
        ({"formulation": "sum", "solver": "admm", "nonnegative": True}, "use pdhg"),
        ({"formulation": "box", "epsilon": 1}, "epsilon does not apply to box"),
        ({"formulation": "box", "loss": "huber"}, "huber.? does not apply to box"),
        ({"formulation": "median"}, "use one of"),
        ({"tau": 1}, "requires .*formulation.*flip-max.* or .?flip-sum"),
        ({"rank": 2, "energy": 0.9}, "only one"),
        ({"rank": 9}, "at most 3"),
        ({"lam": 0}, "above 0"),
        ({"tol": float("nan")}, "finite"),
        ({"energy": 99}, "below 1"),
        ({"operator": np.eye(4)}, "has 4 columns; it needs 9"),
    ],
)
def test_decompose_rejects_invalid_parameters(options, message):
    with pytest.raises(UsageError, match=message):
        decompose(np.eye(3), **options)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones(3), "2-D"),
        (np.ones((0, 3)), "at least one"),
        ([[1, np.inf]], "infinite"),
        ([[np.nan]], "every entry is missing"),
        ([[1j]], "real numbers"),
        ([[1, 2], [3]], "different lengths"),
    ],
)
def test_decompose_rejects_invalid_matrices(matrix, message):
    with pytest.raises(InputError, match=message):
        decompose(matrix)


@pytest.mark.parametrize("formulation", ["pcp", "box", "sum"])
def test_gap_bounds_suboptimality_at_any_iteration_limit(formulation):
    matrix = make_video_matrix().astype(np.float32)
    matrix[::3, ::7] = np.nan
    optimum = decompose(matrix, formulation, tol=1e-6).objective
    for iterations in (1, 3, 9, 15):
        result = decompose(matrix, formulation, max_iter=iterations)
        assert result.objective * (1 - result.gap) <= optimum * (1 + 1e-6)
