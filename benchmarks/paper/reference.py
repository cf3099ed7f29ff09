"""High-accuracy reference solutions, cached on disk."""

import hashlib
import json
from dataclasses import dataclass, replace

import numpy as np

from rpca_cli.core.decompose import decompose_matrix
from rpca_cli.core.problem import frobenius_norm
from rpca_cli.core.settings import SolverSettings


@dataclass(frozen=True)
class ReferenceSolution:
    low_rank: np.ndarray
    sparse: np.ndarray
    report: dict

    def get_equivalent_settings(self, formulation, tol):
        """Return the settings at which `formulation` has this solution."""
        parameters = self.report["equivalents"][formulation]
        return SolverSettings(
            formulation, tol=tol, **{"lam" if name == "lambda" else name: parameters[name] for name in parameters}
        )

    def compute_error(self, low_rank, sparse):
        """Return ‖L − L*‖/‖L*‖ + ‖S − S*‖/‖S*‖, the paper's error metric for the synthetic tests."""
        pairs = (low_rank, self.low_rank), (sparse, self.sparse)
        return sum(frobenius_norm(actual - expected) / frobenius_norm(expected) for actual, expected in pairs)

    def compute_joint_error(self, low_rank, sparse):
        """Return ‖(L, S) − (L*, S*)‖/‖(L*, S*)‖, the paper's error metric for the escalator clip."""
        distance = frobenius_norm(low_rank - self.low_rank, sparse - self.sparse)
        return distance / frobenius_norm(self.low_rank, self.sparse)

    def compute_statistics(self, matrix):
        """Return the solution statistics that the paper reports."""
        epsilon = frobenius_norm(matrix - self.low_rank - self.sparse)
        return {
            "rank": self.report["rank"],
            "nuclear": np.linalg.norm(self.low_rank, "nuc"),
            "l1": np.abs(self.sparse).sum(),
            "nonzero": np.count_nonzero(self.sparse),
            "epsilon": epsilon,
            "residual": epsilon / np.linalg.norm(matrix),
        }


def solve_reference(case):
    """Solve `case` to a duality gap of `case.gap`."""
    result = decompose_matrix(case.matrix, replace(case.settings, tol=case.gap), threads=None)
    if not result.converged:
        raise RuntimeError(f"{case.name}: the reference stopped at a gap of {result.gap:.1e}")
    return ReferenceSolution(result.low_rank, result.sparse, result.report())


def load_or_solve(case, cache_directory):
    """Return the reference solution of `case` from `cache_directory`, solving and storing it on a cache miss."""
    # Rounded, because the last digits of a generated matrix depend on the BLAS and its threads.
    parameters = [getattr(case.settings, name) for name in case.settings.explicit_parameters]
    cache_key = f"{case.matrix.shape} {np.abs(case.matrix).sum():.8e} {parameters} {case.gap}"
    path = cache_directory / f"{case.name}-{hashlib.sha256(cache_key.encode()).hexdigest()[:8]}.npz"
    if not path.exists():
        solution, temporary_path = solve_reference(case), cache_directory / "draft.npz"
        np.savez(temporary_path, low_rank=solution.low_rank, sparse=solution.sparse, report=json.dumps(solution.report))
        temporary_path.replace(path)
    with np.load(path) as archive:
        return ReferenceSolution(archive["low_rank"], archive["sparse"], json.loads(archive["report"].item()))
