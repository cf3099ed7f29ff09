"""Primal and dual bounds for the duality gap.

A feasible pair (L, S) near a solver's iterate bounds the optimum from above. By weak duality, any dual matrix Y bounds
it from below. Under the constraint ‖A − L − S‖F ≤ ε:

    φ(L, S)  ≥  optimum  ≥  (⟨A, Y⟩ − ε‖Y‖F) / φ°(Y, Y)
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.formulations import Constrained, DualNorms, Flipped, Formulation
from rpca_cli.core.linalg.shrinkage import make_shrinkage_function
from rpca_cli.core.linalg.svt import compute_spectral_norm, compute_svd_from_gram
from rpca_cli.core.linalg.tiles import MaxReduction, Tile, Tiles, zero_nans
from rpca_cli.core.problem import CandidateSolution, RpcaProblem, frobenius_norm, inner_product

_PROJECTION_MARGIN = 1e-12
_FEASIBILITY_TOLERANCE = 1e-10  # relative to the norm of the data
_SATURATED_RESPONSE = 0.25  # the fraction of a correction that survives the second clip at an entry on the ℓ∞ boundary
_SPECTRAL_MARGIN = 0.1  # extra fraction by which a correction lowers, and by which it falls short of raising
_SUPPORT_WEIGHT = 0.5  # fraction of an entry's excess over the ℓ∞ limit that is kept, per unit of spectral excess


@dataclass(frozen=True)
class FeasiblePair:
    """A feasible (L, S) with its objective and norms.

    L is `scale` · tiles["low_rank"]. S is soft(A − L, `threshold`), or tiles["sparse"] if `threshold` is None.
    """

    tiles: Tiles
    objective: float
    nuclear: float
    l1: float
    misfit: float
    rank: int
    threshold: float | None = None
    scale: float = 1.0


class _DualCorrection(NamedTuple):
    """A step from the clipped dual Y toward complementary slackness, where U is the dual before clipping:

        Y ← clip(Y − Y · left · right + support_weight · (U − Y))

    The first term moves the singular values that belong to L onto the radius, from above or below. The second keeps
    entries on the ℓ∞ boundary in proportion to |S|, which is what leaving the boundary costs the lower bound.
    """

    left: Array
    right: Array
    support_weight: float


# A low-accuracy solve, for parameters that are estimated from a solution.
PilotSolver = Callable[[Tiles, Formulation], FeasiblePair]


def make_feasible(problem: RpcaProblem, candidate: CandidateSolution, threshold: float | None = None) -> FeasiblePair:
    """Return a feasible pair with the candidate's L, scaled down if τ requires it, and the optimal S for that L.

    `threshold` is the soft threshold of the previous call, and warm-starts the search.
    """
    formulation = problem.formulation
    if problem.variant.features:
        return _project_pair(problem, candidate)
    margin = 16 * float(np.finfo(problem.dtype).eps)  # Keeps the pair feasible despite rounding.
    scale = 1.0
    if isinstance(formulation, Flipped) and candidate.nuclear > formulation.tau * (1 - margin):
        scale = formulation.tau * (1 - margin) / candidate.nuclear
    nuclear = scale * candidate.nuclear
    shrink = make_shrinkage_function(candidate.tiles, -scale, "low_rank")
    shrinkage = formulation.solve_sparse(shrink, nuclear, threshold or problem.data_scale, margin)
    l1, misfit, rank = shrinkage.l1, shrinkage.clip_norm, candidate.rank if scale else 0
    objective = formulation.compute_objective(nuclear, l1, misfit)
    return FeasiblePair(candidate.tiles, objective, nuclear, l1, misfit, rank, shrinkage.threshold, scale)


def _project_pair(problem: RpcaProblem, candidate: CandidateSolution) -> FeasiblePair:
    """Project the candidate's (L, S) onto the constraints of a `ProblemVariant`.

    Under a Huber loss, sign constraints or an operator, the optimal S for a given L has no closed form. If the
    projection is not feasible, the objective is infinite.
    """
    formulation, variant, misfit = problem.formulation, problem.variant, problem.misfit
    initial_low_rank, sparse = candidate.tiles.get_array("low_rank"), candidate.tiles.get_array("sparse")
    low_rank = np.maximum(initial_low_rank, 0) if variant.nonnegative else initial_low_rank
    if isinstance(formulation, Constrained):
        residual = misfit.compute_residual(low_rank + sparse)
        excess = residual - misfit.project_residual(residual, formulation, _PROJECTION_MARGIN)
        sparse = sparse + misfit.apply_pseudoinverse(excess)
        if variant.sparse_sign:  # Move wrong-signed entries from S to L, then negative entries of L back to S.
            low_rank = low_rank + np.where(sparse * variant.sparse_sign < 0, sparse, 0)
            sparse = np.where(sparse * variant.sparse_sign < 0, 0, sparse)
            if variant.nonnegative and variant.sparse_sign > 0:
                sparse = np.maximum(sparse + np.minimum(low_rank, 0), 0)
                low_rank = np.maximum(low_rank, 0)
    nuclear = candidate.nuclear if low_rank is initial_low_rank else float(np.linalg.norm(low_rank, "nuc"))
    if isinstance(formulation, Flipped):
        gauge_value = formulation.compute_gauge(nuclear, float(np.abs(sparse).sum()))
        if gauge_value > formulation.tau:
            scale = formulation.tau / gauge_value
            low_rank, sparse, nuclear = low_rank * scale, sparse * scale, nuclear * scale
    residual = misfit.compute_residual(low_rank + sparse)
    l1, residual_norm = float(np.abs(sparse).sum()), misfit.compute_norm(residual)
    objective = formulation.compute_objective(nuclear, l1, residual_norm)
    if isinstance(formulation, Constrained):
        violation = frobenius_norm(residual - misfit.project_residual(residual, formulation))
        if not violation <= _FEASIBILITY_TOLERANCE * frobenius_norm(misfit.apply_forward(misfit.data)):
            objective = math.inf
    tiles = problem.local_tiles.with_arrays(low_rank=low_rank, sparse=sparse)
    return FeasiblePair(tiles, objective, nuclear, l1, residual_norm, candidate.rank)


def compute_dual_norms(problem: RpcaProblem, candidate: CandidateSolution) -> DualNorms:
    """Return the norms of the candidate's dual matrix, after clipping it to ±`candidate.dual_limit`.

    Clipping perturbs the singular values, which weakens the lower bound. If the radius of the spectral-norm ball is
    known, one round of alternating projections restores the optimality conditions approximately, and tightens the bound
    severalfold: see `_DualCorrection`.
    """
    if problem.variant.features:
        return _compute_variant_dual_norms(problem, candidate)
    limit, correction = candidate.dual_limit, None
    if problem.formulation.gauge == "sum" and 0 < limit < math.inf:
        correction = _compute_dual_correction(problem, candidate)
    gram, inner, l1, linf = candidate.tiles.map(_compute_tile_dual_norms, candidate.get_dual, limit, correction)
    return DualNorms(inner, compute_spectral_norm(gram), linf.value, l1, math.sqrt(np.trace(gram)))


def _compute_dual_correction(problem: RpcaProblem, candidate: CandidateSolution) -> _DualCorrection:
    limit = candidate.dual_limit
    gram, interior_count = candidate.tiles.map(_compute_clipped_gram, candidate.get_dual, limit)
    values, vectors = compute_svd_from_gram(gram)
    ratios = values * (problem.formulation.lam / limit)  # to the radius of the spectral-norm ball
    # A small singular value is not one of L's: the iterate is still far from the solution.
    is_active = (ratios > 1) | ((np.arange(len(ratios)) < candidate.rank) & (ratios > 0.9))
    excess = 1 - 1 / ratios[is_active]
    interior_fraction = interior_count / math.prod(candidate.tiles.shape)
    response = interior_fraction + _SATURATED_RESPONSE * (1 - interior_fraction)
    basis = vectors[:, is_active]
    left = basis * ((excess + _SPECTRAL_MARGIN * np.abs(excess)) / response)
    support_weight = _SUPPORT_WEIGHT * float(excess.max(initial=0.0))
    return _DualCorrection(left.astype(problem.dtype), basis.T.astype(problem.dtype), support_weight)


def _compute_variant_dual_norms(problem: RpcaProblem, candidate: CandidateSolution) -> DualNorms:
    """Return the dual norms for a `ProblemVariant`.

    A sign constraint on S bounds only one side of 𝒜ᵀY. The constraint L ≥ 0 allows adding any non-negative matrix to
    𝒜ᵀY.
    """
    misfit, sign, dual = problem.misfit, problem.variant.sparse_sign, candidate.misfit_dual
    assert dual is not None
    adjoint_dual = misfit.apply_adjoint(dual)
    linf = float(np.max(adjoint_dual * sign if sign else np.abs(adjoint_dual), initial=0.0))
    low_rank_dual = adjoint_dual if candidate.nonnegative_dual is None else adjoint_dual + candidate.nonnegative_dual
    magnitudes = np.abs(dual)
    inner, spectral = inner_product(misfit.data, adjoint_dual), compute_spectral_norm(low_rank_dual.T @ low_rank_dual)
    max_scale = misfit.huber_delta / float(magnitudes.max()) if magnitudes.any() else math.inf
    return DualNorms(inner, spectral, linf, float(magnitudes.sum()), frobenius_norm(dual), max_scale)


def _clip_dual(dual: Array, data: Array, limit: float) -> Array:
    """Return `dual` clipped to ±`limit`, with zeros where `data` is NaN."""
    clipped = np.clip(dual, -limit, limit, dtype=dual.dtype)
    if data.dtype.kind == "f":
        clipped *= data == data
    return clipped


def _compute_clipped_gram(tile: Tile, get_dual: Callable[[Tile], Array], limit: float) -> tuple[Array, int]:
    """Return the tile's terms of YᵀY, and its number of entries that clipping leaves unchanged."""
    unclipped = get_dual(tile)
    dual = _clip_dual(unclipped, tile["data"], limit)
    return (dual.T @ dual).astype(np.float64), int(np.count_nonzero(dual == unclipped))


def _compute_tile_dual_norms(
    tile: Tile, get_dual: Callable[[Tile], Array], limit: float, correction: _DualCorrection | None
) -> tuple[Array, float, float, MaxReduction]:
    """Return the tile's terms of YᵀY, ⟨A, Y⟩, ‖Y‖₁ and ‖Y‖∞."""
    data = tile["data"]
    unclipped = get_dual(tile)
    dual = _clip_dual(unclipped, data, limit)
    if correction is not None:
        step = correction.support_weight * (unclipped - dual) - dual @ correction.left @ correction.right
        dual = _clip_dual(dual + step, data, limit)
    inner, magnitudes = np.einsum("ij,ij->", zero_nans(data), dual, dtype=np.float64), np.abs(dual)
    gram = (dual.T @ dual).astype(np.float64)
    return gram, float(inner), float(magnitudes.sum()), MaxReduction(float(magnitudes.max()))


def materialize_pair(problem: RpcaProblem, pair: FeasiblePair, dtype: np.dtype) -> None:
    """Write L and S to "low_rank" and "sparse" of `pair.tiles`.

    S has `dtype`, and is rounded in the direction that keeps the pair feasible.
    """
    if pair.threshold is not None:
        rounding_sign = -1 if isinstance(problem.formulation, Flipped) else 1
        rounding_factor = 1 + rounding_sign * float(np.finfo(dtype).eps) if pair.threshold else 1.0
        pair.tiles.add_array("sparse", dtype)
        pair.tiles.map(_materialize_tile, pair.scale, pair.threshold, rounding_factor)


def _materialize_tile(tile: Tile, scale: float, threshold: float, rounding_factor: float) -> None:
    if scale != 1:
        tile["low_rank"] *= scale
    residual = np.subtract(tile["data"], tile["low_rank"], dtype=np.float64)
    residual -= np.clip(residual, -threshold, threshold)
    np.multiply(residual, rounding_factor, out=tile["sparse"])
    np.copyto(tile["sparse"], 0, where=np.isnan(residual))
