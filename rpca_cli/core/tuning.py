"""The paper's hold-out search for the λ and ε at which the row space of L best predicts held-out frames.

    minimize  log(distance) + rank / frames   by Nelder-Mead

The distance alone is minimized by the trivial solution L = A, so the rank is penalized, and steeply above half the
number of frames. The row space does not reflect the shrinkage of L by a large ε, so ε is bounded near the noise level.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.decompose import decompose_matrix
from rpca_cli.core.linalg.svt import compute_svd_from_gram
from rpca_cli.core.settings import SolverSettings
from rpca_cli.core.solve import Decomposition

HOLDOUT_STRIDE = 5  # One frame in this many is held out.
MAX_TRIALS = 40
_LOG2_BOUNDS = [(-3.0, 3.0), (-4.0, 0.5)]  # for log₂ of the factors on the estimated λ and ε


@dataclass(frozen=True)
class TuningTrial:
    """The result of one trial. A lower `score` is better."""

    solution: Decomposition  # on the training frames
    distance: float  # the mean absolute distance of the held-out frames from the row space of L
    score: float


def tune_parameters(matrix: Array, threads: int, callback: Callable[[], None]) -> tuple[TuningTrial, TuningTrial]:
    """Return the trial at the estimated parameters of `sum`, and the best trial that Nelder-Mead finds from there.

    `matrix` is (frames, values). `callback` is called after each trial.
    """
    from scipy.optimize import minimize

    is_holdout = np.arange(len(matrix)) % HOLDOUT_STRIDE == HOLDOUT_STRIDE // 2
    training_frames, holdout_frames = matrix[~is_holdout], matrix[is_holdout].astype(np.float64)

    def run_trial(lam: float | None = None, epsilon: float | None = None) -> TuningTrial:
        settings = SolverSettings("sum", lam, epsilon=epsilon, max_iter=200)
        solution = decompose_matrix(training_frames, settings, threads, is_raw=True)
        distance = _compute_subspace_distance(solution.low_rank, solution.rank, holdout_frames)
        rank_fraction = solution.rank / min(training_frames.shape)
        distance_floor = 1e-4 * float(np.nanmean(np.abs(holdout_frames))) or 1.0
        callback()
        score = math.log(distance + distance_floor) + rank_fraction + 100 * max(rank_fraction - 0.5, 0)
        return TuningTrial(solution, distance, score)

    initial_trial = best_trial = run_trial()
    lam, epsilon = initial_trial.solution.parameters["lambda"], initial_trial.solution.parameters["epsilon"]

    def compute_score(log2_factors: Array) -> float:
        nonlocal best_trial
        trial = run_trial(lam=lam * 2 ** log2_factors[0], epsilon=epsilon * 2 ** log2_factors[1])
        best_trial = min(best_trial, trial, key=lambda candidate: candidate.score)
        return trial.score

    options = {"initial_simplex": [[0, 0], [-1, 0], [0, -1]], "maxfev": MAX_TRIALS - 1, "xatol": 0.05, "fatol": 1e-3}
    minimize(compute_score, [0, 0], method="Nelder-Mead", bounds=_LOG2_BOUNDS, options=options)
    return initial_trial, best_trial


def _compute_subspace_distance(low_rank: Array, rank: int, frames: Array) -> float:
    """Return the mean absolute residual of a robust regression of `frames` on the row space of `low_rank`."""
    low_rank = low_rank.astype(np.float64)
    if len(low_rank) > low_rank.shape[1]:
        basis = compute_svd_from_gram(low_rank.T @ low_rank)[1][:, :rank]
    else:
        basis = np.linalg.qr(low_rank.T @ compute_svd_from_gram(low_rank @ low_rank.T)[1][:, :rank])[0]
    observed = ~np.isnan(frames)
    prediction = np.nan_to_num(frames) @ basis @ basis.T
    for _ in range(20):  # Huber's modified-residuals algorithm, with δ at each frame's median absolute residual.
        residual = np.where(observed, frames - prediction, 0)
        huber_delta = np.median(np.abs(residual), axis=1, keepdims=True)
        prediction += 1.9 * np.clip(residual, -huber_delta, huber_delta) @ basis @ basis.T
    return float(np.abs(frames - prediction)[observed].mean())
