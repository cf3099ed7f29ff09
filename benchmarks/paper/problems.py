"""The paper's test problems, and the published statistics of their solutions."""

import math
from dataclasses import dataclass, field

import numpy as np

from rpca_cli.core.settings import SolverSettings


@dataclass(frozen=True)
class BenchmarkProblem:
    name: str
    matrix: np.ndarray  # (long side, short side)
    settings: SolverSettings
    gap: float  # the duality gap of the reference solution
    published_statistics: dict[str, float] = field(default_factory=dict)


def generate_exponential(seed=0):
    """Generate a 500 × 400 matrix of rank 20 plus exponential noise.

    The singular values are uniform on [0.1, 1.1], as in the authors' code. The mean of 0.1 in the text gives L = 0.
    """
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((side, 20)))[0] for side in (500, 400))
    clean = (left * rng.uniform(0.1, 1.1, 20)) @ right.T
    matrix = clean + rng.exponential(0.1 * np.median(np.abs(clean)), clean.shape)
    published = {"rank": 17, "nuclear": 6.754, "l1": 0.045, "nonzero": 54, "epsilon": 1.1086, "residual": 0.385}
    # S is a thousandth of the residual, so measuring its error requires float64, which this tolerance selects.
    settings = SolverSettings("lagrangian", lambda_l=0.25, lambda_s=0.01, tol=1e-6)
    return BenchmarkProblem("exponential", matrix, settings, 1e-12, published)


def generate_gaussian(side, fraction, seed=0):
    """Generate a matrix of rank fraction · side, with that `fraction` of outliers uniform on ±100 and noise at 45 dB.

    The paper does not state its rule for ε. √(side + √(8 side)) times the noise σ reproduces its value of 3.5068.
    """
    rng, rank = np.random.default_rng(seed), round(fraction * side)
    matrix = rng.standard_normal((side, rank)) @ rng.standard_normal((rank, side))
    outliers = rng.choice(side**2, round(fraction * side**2), replace=False)
    matrix.flat[outliers] += rng.uniform(-100, 100, len(outliers))
    noise_sigma = math.sqrt((rank + fraction * 100**2 / 3) / 10**4.5)
    matrix += rng.normal(0, noise_sigma, matrix.shape)
    settings = SolverSettings("sum", lam=side**-0.5, epsilon=math.sqrt(side + math.sqrt(8 * side)) * noise_sigma)
    published = {}
    if (side, fraction) == (1500, 0.05):
        published = {"rank": 786, "nuclear": 111363.9, "l1": 5720399.4, "nonzero": 0.7549 * side**2}
        published |= {"epsilon": 3.5068, "residual": 1.5e-4}
    return BenchmarkProblem(f"gaussian-{side}-rank-{rank}", matrix, settings, 1e-6, published)


def load_escalator(data, stride=1):
    """Load the paper's escalator clip as a sum-SPCP problem, with frames and pixels subsampled by `stride`."""
    matrix = np.load(data / "matrices/escalator.npy")[::stride, ::stride].T.copy()
    settings = SolverSettings("sum", lam=len(matrix) ** -0.5, epsilon=1411.29 / stride)
    return BenchmarkProblem(f"escalator-{matrix.shape[1]}-frames", matrix, settings, 1e-6)
