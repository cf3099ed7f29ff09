"""The solver interface: a problem with its data and misfit, and the candidate solutions that a solver yields."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.clipping import ClippedTiles
from rpca_cli.core.formulations import Constrained, Formulation
from rpca_cli.core.linalg.tiles import LocalTiles, Tile, Tiles


@dataclass(frozen=True)
class RpcaProblem:
    """A formulation with its data, as passed to a solver."""

    tiles: Tiles  # contains "data"
    formulation: Formulation
    variant: ProblemVariant
    dtype: np.dtype  # the working precision
    data_scale: float  # the mean absolute deviation from the row medians

    @property
    def initial_threshold(self) -> float:
        """A singular value threshold at the scale of the data, from which solvers derive their initial step size."""
        return self.data_scale * max(self.tiles.shape) ** 0.5

    @cached_property
    def local_tiles(self) -> LocalTiles:
        """The tiles, for the solvers that hold whole arrays in memory."""
        tiles = self.tiles.source if isinstance(self.tiles, ClippedTiles) else self.tiles
        assert isinstance(tiles, LocalTiles)
        return tiles.with_arrays(data=self.tiles.get_array("data"))

    @cached_property
    def misfit(self) -> Misfit:
        """The data term, for the solvers that hold whole arrays in memory."""
        data = self.local_tiles.get_array("data").astype(self.dtype)
        return Misfit(data, self.variant.operator, self.variant.huber_delta)


@dataclass(frozen=True)
class ProblemVariant:
    """Optional extensions of the basic problem. Missing entries are not listed, because every solver supports them."""

    huber_delta: float | None = None  # the residual magnitude above which the loss is linear
    sparse_sign: int = 0  # the sign constraint on S: 1, −1, or 0 for none
    nonnegative: bool = False  # L ≥ 0
    operator: Any = None  # a LinearOperator on the flattened tall matrix

    @property
    def features(self) -> frozenset[str]:
        """The names of the enabled extensions, as in `SolverSpec.features`."""
        feature_flags = {
            "huber": self.huber_delta is not None,
            "sign": self.sparse_sign != 0,
            "nonnegative": self.nonnegative,
            "operator": self.operator is not None,
        }
        return frozenset(name for name, is_enabled in feature_flags.items() if is_enabled)


@dataclass(frozen=True)
class CandidateSolution:
    """A solver's current iterate, from which `duality_gap` computes a feasible pair and a lower bound."""

    tiles: Tiles  # contains "data" and "low_rank", and also "sparse" for a variant
    nuclear: float
    rank: int
    get_dual: Callable[[Tile], Array]  # returns a tile of the dual matrix, at any positive scale
    dual_limit: float = np.inf  # the magnitude at which the dual entries are clipped
    misfit_dual: Array | None = None  # for a variant: the dual variable of the misfit, at the same scale
    nonnegative_dual: Array | None = None  # for a variant: the dual variable of L ≥ 0, at the same scale


# A solver is an infinite iterator. Each iteration yields a function that builds the candidate on demand.
Iterates = Iterator[Callable[[], CandidateSolution]]


class Misfit:
    """The data term ρ(𝒜(A − X)) on whole arrays.

    𝒜 zeroes the missing entries and then applies `operator`, if any. ρ is ½‖·‖², or the Huber loss if `huber_delta` is
    given.
    """

    def __init__(self, data: Array, operator: Any, huber_delta: float | None) -> None:
        missing = np.isnan(data)
        self.observed = ~missing if missing.any() else None
        self.data = np.nan_to_num(data)
        self.operator = operator
        self.huber_delta = math.inf if huber_delta is None else huber_delta

    def apply_forward(self, matrix: Array) -> Array:
        """Return 𝒜(matrix)."""
        if self.observed is not None:
            matrix = matrix * self.observed
        return matrix if self.operator is None else self.operator.matvec(matrix.ravel())

    def apply_adjoint(self, measurements: Array) -> Array:
        """Return 𝒜ᵀ(measurements), in the shape of the data."""
        if self.operator is not None:
            measurements = self.operator.rmatvec(measurements).reshape(self.data.shape)
        return measurements if self.observed is None else measurements * self.observed

    def compute_residual(self, estimate: Array) -> Array:
        """Return 𝒜(A − estimate)."""
        return self.apply_forward(self.data - estimate)

    @cached_property
    def lipschitz(self) -> float:
        """The Lipschitz constant ‖𝒜‖² of the gradient, estimated by power iteration with a 5% margin."""
        if self.operator is None:
            return 1.0
        vector = np.random.default_rng(0).standard_normal(self.data.shape)
        for _ in range(50):
            vector = self.apply_adjoint(self.apply_forward(vector / (frobenius_norm(vector) or 1.0)))
        return 1.05 * frobenius_norm(vector) or 1.0

    def compute_gradient(self, residual: Array) -> Array:
        """Return ∇ρ(residual)."""
        return residual if self.huber_delta == math.inf else np.clip(residual, -self.huber_delta, self.huber_delta)

    def compute_norm(self, residual: Array) -> float:
        """Return √(2ρ(residual)), which is the Frobenius norm if no entry exceeds `huber_delta`."""
        gradient = self.compute_gradient(residual)
        return math.sqrt(max(2 * inner_product(gradient, residual) - inner_product(gradient, gradient), 0.0))

    def project_residual(self, residual: Array, formulation: Constrained, margin: float = 0.0) -> Array:
        """Project `residual` onto the constraint set of `formulation`, with ε or δ reduced by the fraction `margin`."""
        if not formulation.epsilon:
            delta = (formulation.delta or 0.0) * (1 - margin)
            return np.clip(residual, -delta, delta)
        epsilon, residual_norm = formulation.epsilon * (1 - margin), self.compute_norm(residual)
        if residual_norm <= epsilon:
            return residual
        if self.huber_delta == math.inf:
            return residual * (epsilon / residual_norm)
        from scipy.optimize import brentq

        def compute_excess(step: float) -> float:
            return self.compute_norm(self._apply_prox(residual, step)) - epsilon

        max_step = 2 * max(frobenius_norm(residual) / epsilon, float(np.abs(residual).max()) / self.huber_delta)
        return self._apply_prox(residual, brentq(compute_excess, 0, max_step, xtol=1e-15, rtol=1e-14, disp=False))

    def update_dual(self, dual: Array, residual: Array, step: float, formulation: Formulation) -> Array:
        """Return the proximal operator of step · ρ* at dual + step · residual, by Moreau's identity."""
        point = dual + step * residual
        if isinstance(formulation, Constrained):
            return point - step * self.project_residual(point / step, formulation)
        return self.compute_gradient(point / (1 + step))

    def apply_pseudoinverse(self, measurements: Array) -> Array:
        """Return the minimum-norm least-squares solution X of 𝒜(X) = `measurements`."""
        if self.operator is None:
            return measurements
        from scipy.sparse.linalg import LinearOperator, lsqr

        operator = LinearOperator(
            (measurements.size, self.data.size),
            matvec=lambda flat: self.apply_forward(flat.reshape(self.data.shape)),
            rmatvec=lambda values: self.apply_adjoint(values).ravel(),
            dtype=np.float64,
        )
        return lsqr(operator, measurements, atol=1e-13, btol=1e-13, iter_lim=500)[0].reshape(self.data.shape)

    def _apply_prox(self, residual: Array, step: float) -> Array:
        """Return the proximal operator of step · ρ at `residual`."""
        return residual - step * self.compute_gradient(residual / (1 + step))


def inner_product(a: Array, b: Array) -> float:
    """Return ⟨a, b⟩, summed in blocks to limit the float32 rounding error."""
    a, b, block_size = a.ravel(), b.ravel(), 1 << 14
    return sum(float(a[i : i + block_size] @ b[i : i + block_size]) for i in range(0, a.size, block_size))


def frobenius_norm(*arrays: Array) -> float:
    """Return the Frobenius norm of the concatenation of `arrays`."""
    return math.sqrt(sum(inner_product(array, array) for array in arrays))


def soft_threshold(values: Array, threshold: float) -> Array:
    """Return sign(v) · max(|v| − threshold, 0), the proximal operator of threshold · ‖v‖₁."""
    return values - np.clip(values, -threshold, threshold)
