"""Robust PCA of an in-memory matrix: input validation and conversion to the solvers' tall layout."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rpca_cli import defaults
from rpca_cli.arrays import Array
from rpca_cli.core.dataframes import convert_dataframe, copy_labels, is_dataframe
from rpca_cli.core.linalg.threads import open_tile_pool
from rpca_cli.core.linalg.tiles import LocalTiles
from rpca_cli.core.settings import SolverSettings
from rpca_cli.core.solve import Decomposition, IterationCallback, solve_tiles
from rpca_cli.core.statistics import SAMPLE_ENTRIES
from rpca_cli.errors import InputError, UsageError
from rpca_cli.options import check_number


def decompose(
    matrix: ArrayLike,
    formulation: str = defaults.FORMULATION,
    *,
    lam: float | None = None,
    delta: float | None = None,
    epsilon: float | None = None,
    rank: int | None = None,
    energy: float | None = None,
    tau: float | None = None,
    lambda_l: float | None = None,
    lambda_s: float | None = None,
    solver: str = defaults.SOLVER,
    tol: float = defaults.TOL,
    max_iter: int | None = None,
    mask: ArrayLike | None = None,
    loss: str = defaults.LOSS,
    huber_delta: float | None = None,
    sparse_sign: str = defaults.SPARSE_SIGN,
    nonnegative: bool = False,
    operator: Any = None,
    threads: int | None = None,
    callback: IterationCallback | None = None,
) -> Decomposition:
    """Decompose a matrix A into a low-rank L and a sparse S by robust PCA, as ``rpca solve`` does.

    The methods are stable principal component pursuit and its variants (Aravkin and Becker, "Dual Smoothing
    and Level Set Techniques for Variational Matrix Decomposition", 2016). With R = A − L − S:

    ==========  ===================================================
    box         min ‖L‖* + λ‖S‖₁ with ‖R‖∞ ≤ δ
    sum         min ‖L‖* + λ‖S‖₁ with ‖R‖F ≤ ε
    max         min max(‖L‖*, λ‖S‖₁) with ‖R‖F ≤ ε
    pcp         min ‖L‖* + λ‖S‖₁ with R = 0
    lagrangian  min λL‖L‖* + λS‖S‖₁ + ½‖R‖F²
    flip-sum    min ‖R‖F with ‖L‖* + λ‖S‖₁ ≤ τ
    flip-max    min ‖R‖F with max(‖L‖*, λ‖S‖₁) ≤ τ
    ==========  ===================================================

    Parameters are in the units of `matrix`. Omitted parameters are estimated from the data.

    Parameters
    ----------
    matrix
        A, two-dimensional and real. NaN, masked entries and pandas' NA are missing.
    formulation
        A name from the table, or "auto" to select pcp, box, sum or max from the data.
    lam
        λ, the weight of ‖S‖₁. A lower value assigns more of A to S.
    delta
        δ, the bound on each entry of R.
    epsilon
        ε, the bound on the norm of R.
    rank, energy
        Alternatives to `epsilon`: ε is the norm of the singular values after the first `rank`, or after those
        that account for the fraction `energy` of the energy. Outliers are removed first. Neither bounds the rank of L.
    tau
        τ, the bound of the flipped formulations.
    lambda_l, lambda_s
        λL and λS, the weights of "lagrangian".
    solver
        "auto", "admm", "level-set", "quasi-newton", "spg", "fista", "tfocs", "lbfgs" or "pdhg".
    tol
        The relative duality gap at which the solver stops.
    max_iter
        The iteration limit. Reaching it raises no error, and sets `converged` to False in the result.
    mask
        True where an entry was observed.
    loss
        The loss applied to R: "l2" or "huber".
    huber_delta
        The residual magnitude above which the Huber loss is linear.
    sparse_sign
        The sign constraint on S: "any", "positive" or "negative".
    nonnegative
        Require L ≥ 0.
    operator
        A matrix or scipy LinearOperator that is applied to ``R.ravel()`` before the loss.
    threads
        The number of threads. The default is the number of available cores.
    callback
        Called after each iteration with its number and the most recently measured gap.

    Returns
    -------
    Decomposition
        `low_rank`, `sparse` and `outliers` in the shape of `matrix`, the convergence `history` and the report fields.
        If `matrix` is a DataFrame, those three are DataFrames with its labels.

    Raises
    ------
    UsageError
        If a parameter is invalid, or parameters conflict.
    InputError
        If `matrix` or `mask` is invalid.
    """
    settings = SolverSettings(
        formulation=formulation,
        lam=lam,
        delta=delta,
        epsilon=epsilon,
        rank=rank,
        energy=energy,
        tau=tau,
        lambda_l=lambda_l,
        lambda_s=lambda_s,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        loss=loss,
        huber_delta=huber_delta,
        sparse_sign=sparse_sign,
        nonnegative=nonnegative,
    )
    check_number("threads", threads, integer=True)
    result = decompose_matrix(_to_nan_masked_array(matrix, mask), settings, threads, operator, callback, is_raw=True)
    low_rank = result.low_rank.astype(result.sparse.dtype, copy=False)
    return replace(result, low_rank=copy_labels(matrix, low_rank), sparse=copy_labels(matrix, result.sparse))


def decompose_matrix(
    matrix: Array,
    settings: SolverSettings,
    threads: int | None,
    operator: Any = None,
    callback: IterationCallback | None = None,
    sample_entries: int = SAMPLE_ENTRIES,
    is_raw: bool = False,
) -> Decomposition:
    """Decompose a real 2-D `matrix`, with NaN for missing entries, without the input validation of `decompose`.

    By default it is a model's prepared sample. `solve_tiles` describes `is_raw`.
    """
    is_wide = matrix.shape[0] <= matrix.shape[1]
    tall = to_tall(matrix)
    if operator is not None:
        operator = _adapt_operator(operator, matrix.shape, is_wide)
    with open_tile_pool(threads, tall.shape[1]) as (pool, worker_count):
        tiles = LocalTiles({"data": tall}, pool, worker_count)
        result = solve_tiles(tiles, settings, tall.dtype, operator, callback, sample_entries, is_raw)
    return replace(result, low_rank=result.low_rank.T, sparse=result.sparse.T) if is_wide else result


def to_tall(matrix: Array) -> Array:
    """Return `matrix` in the tile layout: C-contiguous (long side, short side). A square matrix is transposed."""
    return np.ascontiguousarray(matrix.T if len(matrix) <= matrix.shape[1] else matrix, get_storage_dtype(matrix.dtype))


def get_storage_dtype(dtype: np.dtype) -> np.dtype:
    """Return the dtype in which tiles store `dtype` data: the closest one that the numba kernels support."""
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("=")


def _to_nan_masked_array(matrix: ArrayLike, mask: ArrayLike | None) -> Array:
    """Validate `matrix` and `mask`, and return a dense array with NaN at the missing entries."""
    if is_dataframe(matrix):
        matrix = convert_dataframe(matrix)
    try:
        values = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
    except ValueError as error:
        raise InputError("the matrix has rows of different lengths; pass a rectangular 2-D array") from error
    if values.ndim != 2 or not values.size:
        raise InputError(f"the matrix has shape {values.shape}; pass a 2-D array with at least one entry")
    if values.dtype.kind not in "biuf":
        raise InputError(f"the matrix has dtype {values.dtype}; pass real numbers")
    missing = np.ma.getmaskarray(matrix) if np.ma.isMaskedArray(matrix) else None
    if mask is not None:
        observed = np.asarray(mask, bool)
        if observed.shape != values.shape:
            raise InputError(f"the mask has shape {observed.shape}; it must match the matrix shape {values.shape}")
        missing = ~observed if missing is None else missing | ~observed
    if missing is None or not missing.any():
        return values
    return np.where(missing, np.nan, values.astype(np.result_type(values.dtype, np.float32)))


def _adapt_operator(operator: Any, shape: tuple[int, ...], is_wide: bool) -> Any:
    """Return `operator` as a real LinearOperator on the flattened tall matrix.

    `shape` is that of the caller's matrix. Each complex measurement becomes two real ones.
    """
    from scipy.sparse.linalg import LinearOperator, aslinearoperator

    try:
        operator = aslinearoperator(operator)
        operator.rmatvec(np.zeros(operator.shape[0]))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise UsageError("operator must be a matrix or a scipy LinearOperator that implements rmatvec") from error
    output_size, input_size = operator.shape
    if input_size != shape[0] * shape[1]:
        raise UsageError(f"operator has {input_size} columns; it needs {shape[0] * shape[1]}, one per matrix entry")
    measurement_dtype = np.dtype(np.complex128 if operator.dtype.kind == "c" else np.float64)

    def apply_forward(flat: Array) -> Array:
        measurements = operator.matvec(flat.reshape(shape[::-1]).T.ravel() if is_wide else flat)
        return np.ascontiguousarray(measurements, measurement_dtype).view(np.float64)

    def apply_adjoint(values: Array) -> Array:
        flat = np.real(operator.rmatvec(np.ascontiguousarray(values).view(measurement_dtype))).astype(np.float64)
        return flat.reshape(shape).T.ravel() if is_wide else flat

    row_count = output_size * measurement_dtype.itemsize // 8
    return LinearOperator((row_count, input_size), matvec=apply_forward, rmatvec=apply_adjoint, dtype=np.float64)
