"""Singular value thresholding (SVT) of a tall matrix, computed from per-tile Gram matrices.

    SVT(Z, θ) = U max(Σ − θ, 0) Vᵀ = Z V max(1 − θ/Σ, 0) Vᵀ

This is the proximal operator of θ‖·‖*. The second form needs only the Gram matrix ZᵀZ = V Σ² Vᵀ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.linalg.tiles import Tile, Tiles
from rpca_cli.jit import jit_kernel

_MIN_RANDOMIZED_SIDE = 300  # Below this short side, the full Gram matrix is cheaper than a randomized SVD.
_OVERSAMPLING = 12  # basis vectors in addition to the rank
_FLOAT32_DYNAMIC_RANGE = 300  # the largest ratio of singular values that a float32 Gram matrix resolves

GramParts = tuple[Array, ...]  # the result of `compute_gram_parts`, or its sum over tiles


def compute_gram_parts(matrix: Array, use_float64: bool = False) -> GramParts:
    """Return the two float64 terms from which `_assemble_gram` forms matrixᵀ · matrix.

    The row means can hold nearly all of the energy, so they are separated to preserve float32 precision. `use_float64`
    computes the products in float64 too.
    """
    centered = np.empty(matrix.shape, np.float64 if use_float64 else matrix.dtype)
    cross = np.zeros(matrix.shape[1], centered.dtype)
    squared_means = _center_rows(matrix, centered, cross)
    return (centered.T @ centered).astype(np.float64, copy=False), cross.astype(np.float64) + squared_means / 2


@jit_kernel
def _center_rows(matrix: Array, centered: Array, cross: Array) -> float:
    """Write `matrix` minus its row means to `centered`, add meansᵀ · centered to `cross`, and return ‖means‖²."""
    real = centered.dtype.type
    row_count, column_count = matrix.shape
    squared_means = 0.0
    for row in range(row_count):
        total = real(0)
        for column in range(column_count):
            total += matrix[row, column]
        mean = total / real(column_count)
        for column in range(column_count):
            deviation = matrix[row, column] - mean
            centered[row, column] = deviation
            cross[column] += mean * deviation
        squared_means += np.float64(mean) ** 2
    return squared_means


def _assemble_gram(gram_parts: GramParts) -> Array:
    """Return the Gram matrix from its centered term and its row-mean term."""
    centered, cross = gram_parts
    return centered + cross + cross[:, None]


def compute_svd_from_gram(gram: Array) -> tuple[Array, Array]:
    """Return the singular values of Z in descending order and its right singular vectors as columns, given ZᵀZ."""
    eigenvalues, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(eigenvalues[::-1], 0)), vectors[:, ::-1]


def compute_spectral_norm(gram: Array) -> float:
    """Return ‖Z‖₂, given the Gram matrix ZᵀZ."""
    return float(np.sqrt(max(np.linalg.eigvalsh(gram)[-1], 0)))


@dataclass(frozen=True)
class SvtFactors:
    """Factors of the thresholded matrix: SVT(Z, threshold) = Z · left · right."""

    left: Array
    right: Array | None  # None if `left` holds the product, which is cheaper at a high rank
    threshold: float
    nuclear: float
    rank: int

    def apply(self, matrix: Array, out: Array) -> None:
        """Write the thresholded rows of `matrix` to `out`."""
        if self.right is None:
            np.matmul(matrix, self.left, out=out)
        else:
            np.matmul(matrix @ self.left, self.right, out=out)


class SvtOperator:
    """Repeated SVT of a slowly changing matrix, warm-started from the previous call.

    If both sides are large and the rank is low, a randomized subspace iteration refines the previous basis instead of
    forming the Gram matrix.
    """

    def __init__(self, dtype: np.dtype, short_side: int) -> None:
        self.dtype = dtype
        self.use_float64 = False
        self._rng = np.random.default_rng(0)
        self._basis: Array | None = None
        if short_side >= _MIN_RANDOMIZED_SIDE:
            self._basis = self._rng.standard_normal((short_side, short_side // 4))

    @property
    def needs_gram(self) -> bool:
        """Whether the next call forms the Gram matrix, and can therefore use precomputed `gram_parts`."""
        return self._basis is None

    def __call__(
        self, tiles: Tiles, name: str, select_threshold: Callable[[Array], float], gram_parts: GramParts = ()
    ) -> SvtFactors:
        """Return the SVT factors of the array `name`, at the threshold ``select_threshold(singular_values)``."""
        basis, max_width = self._basis, tiles.shape[1] // 3
        while basis is not None:
            values, vectors = self._compute_partial_svd(tiles, name, basis)
            threshold = select_threshold(values)
            if values[-_OVERSAMPLING // 3] < threshold:
                return self._build_factors(values, vectors, threshold)
            basis = self._pad_basis(vectors, max_width) if 3 * len(values) < 2 * max_width else None
        gram = _assemble_gram(gram_parts or tiles.map(_compute_tile_gram, name, self.use_float64))
        values, vectors = compute_svd_from_gram(gram)
        return self._build_factors(values, vectors, select_threshold(values))

    def threshold_rank_one(self, value: float, vector: Array, select_threshold: Callable[[Array], float]) -> SvtFactors:
        """Return the SVT factors of a rank-one matrix from its singular `value` and right singular `vector`."""
        values = np.array([value])
        return self._build_factors(values, vector[:, None], select_threshold(values))

    def _pad_basis(self, vectors: Array, width: int) -> Array:
        return np.hstack([vectors, self._rng.standard_normal((len(vectors), width - vectors.shape[1]))])

    def _compute_partial_svd(self, tiles: Tiles, name: str, basis: Array) -> tuple[Array, Array]:
        dtype = np.float64 if self.use_float64 else self.dtype
        (sketch,) = tiles.map(_apply_power_iteration, name, basis.astype(dtype))
        basis = np.linalg.qr(sketch)[0]
        values, rotation = compute_svd_from_gram(*tiles.map(_compute_projected_gram, name, basis.astype(dtype)))
        return values, basis @ rotation

    def _build_factors(self, values: Array, vectors: Array, threshold: float) -> SvtFactors:
        short_side = len(vectors)
        rank = int(np.count_nonzero(values > threshold))
        self.use_float64 = bool(len(values) > 1 and values[1] > _FLOAT32_DYNAMIC_RANGE * threshold)
        self._basis = None
        if short_side >= _MIN_RANDOMIZED_SIDE and rank + _OVERSAMPLING <= short_side // 4:
            width = rank + _OVERSAMPLING if len(values) > 1 else short_side // 4
            self._basis = self._pad_basis(vectors[:, : rank + _OVERSAMPLING - 2], width)
        left, right = vectors[:, :rank] * (1 - threshold / values[:rank]), vectors[:, :rank].T
        nuclear = float(np.sum(values[:rank] - threshold))
        if 2 * rank > short_side:
            return SvtFactors((left @ right).astype(self.dtype), None, threshold, nuclear, rank)
        return SvtFactors(left.astype(self.dtype), right.astype(self.dtype, order="C"), threshold, nuclear, rank)


def _compute_tile_gram(tile: Tile, name: str, use_float64: bool) -> GramParts:
    return compute_gram_parts(tile[name], use_float64)


def _apply_power_iteration(tile: Tile, name: str, basis: Array) -> tuple[Array]:
    return ((tile[name].T @ (tile[name] @ basis)).astype(np.float64),)


def _compute_projected_gram(tile: Tile, name: str, basis: Array) -> tuple[Array]:
    projected = (tile[name] @ basis).astype(np.float64)
    return (projected.T @ projected,)
