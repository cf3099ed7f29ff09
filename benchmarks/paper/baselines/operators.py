"""Proximal operators that the baseline solvers share."""

import numpy as np
from scipy.sparse.linalg import svds

from rpca_cli.core.linalg.shrinkage import find_threshold, make_shrinkage_function
from rpca_cli.core.linalg.svt import SvtOperator


class ProximalOperators:
    """The proximal operators of one problem, each warm-started from its previous call."""

    def __init__(self, problem):
        self.problem = problem
        self.data = problem.local_tiles.get_array("data").astype(problem.dtype)
        self._svt = SvtOperator(problem.dtype, self.data.shape[1])
        self._threshold = problem.data_scale

    def estimate_spectral_norm(self):
        """Return ‖A‖₂ to about two digits, which suffices for an initial step size."""
        start = np.ones(min(self.data.shape), self.data.dtype)
        return float(svds(self.data, 1, tol=0.1, v0=start, return_singular_vectors=False)[0])

    def threshold_singular_values(self, matrix, threshold):
        """Return `matrix` with its singular values soft-thresholded by `threshold`."""
        if not matrix[0].any() and not matrix.any():  # The zero matrix needs no SVD.
            return matrix
        tiles = self.problem.local_tiles.with_arrays(matrix=matrix, out=np.empty_like(matrix))
        factors = self._svt(tiles, "matrix", lambda _: threshold)
        tiles.map(lambda tile: factors.apply(tile["matrix"], tile["out"]))
        return tiles.get_array("out")

    def compute_constrained_prox(self, center, step):
        """Return the (L, S) that minimizes λ‖S‖₁ + ‖L − center‖² / (2 step) subject to ‖A − L − S‖F ≤ ε.

        With V = A − center, S is soft(V, θ) and the residual is (1 − λ step / θ) clip(V, ±θ), so θ is the root of a
        scalar equation.
        """
        min_threshold, epsilon = self.problem.formulation.lam * step, self.problem.formulation.epsilon

        def compute_slack(shrinkage):
            return epsilon - (1 - min_threshold / max(shrinkage.threshold, min_threshold)) * shrinkage.clip_norm

        residual = self.data - center
        shrink = make_shrinkage_function(self.problem.local_tiles.with_arrays(data=residual), 0.0, "data")
        self._threshold = find_threshold(
            shrink, compute_slack, max(self._threshold, min_threshold), np.finfo(residual.dtype).eps ** 0.7
        ).threshold
        clipped = np.clip(residual, -self._threshold, self._threshold)
        return center + (min_threshold / self._threshold) * clipped, residual - clipped
