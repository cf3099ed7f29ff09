"""Selection of the formulation, and estimation of its unspecified parameters from the data."""

import math

from rpca_cli.core.duality_gap import PilotSolver
from rpca_cli.core.formulations import Constrained, Flipped, Formulation, Lagrangian
from rpca_cli.core.linalg.tiles import LocalTiles, Tiles
from rpca_cli.core.settings import SolverSettings
from rpca_cli.core.statistics import DataStatistics
from rpca_cli.errors import UsageError


def select_formulation(candidates: tuple[str, ...], settings: SolverSettings, stats: DataStatistics) -> tuple[str, str]:
    """Return one of `candidates` and the reason for selecting it. The reason is empty unless `settings` has "auto"."""
    if settings.formulation != "auto":
        return settings.formulation, ""
    if "max" in candidates and (settings.rank or settings.energy):
        use_sum = "sum" in candidates and settings.lam is None and not stats.can_estimate_max_lambda
        return "sum" if use_sum else "max", "ε is the norm of the singular value tail"
    if "pcp" in candidates and stats.is_noise_free:
        return "pcp", "a pilot solve fits the inliers exactly"
    candidates = tuple(name for name in candidates if name != "pcp") or candidates
    if len(candidates) == 1:
        return candidates[0], "no other formulation accepts the given options"
    noise = stats.noise
    if "box" in candidates and stats.quantization_step and noise.sigma <= stats.quantization_step:
        return "box", f"the noise ({noise.sigma:.3g}) is within the quantization step ({stats.quantization_step:.3g})"
    # λ has a different meaning in `max`, so an explicit λ selects `sum`.
    allows_max = "max" in candidates and settings.lam is None and stats.can_estimate_max_lambda
    if allows_max and noise.sigma and noise.outlier_energy < 0.25:
        return "max", f"dense noise ({noise.sigma:.3g}) has more energy than the outliers"
    if noise.sigma <= 1e-5 * stats.max_abs:
        return "sum", "the dense noise is negligible"
    return "sum", f"the outliers are well above the dense noise ({noise.sigma:.3g})"


def estimate_parameters(
    name: str, settings: SolverSettings, tiles: Tiles, stats: DataStatistics, solve_pilot: PilotSolver
) -> Formulation:
    """Return the formulation `name`, estimating the parameters that `settings` omits. The default λ is 1/√max(m, n)."""
    default_lam = 1 / math.sqrt(max(tiles.shape))
    lam = settings.lam or default_lam
    if name == "pcp":
        return Constrained(lam, "sum")
    if name == "box":
        delta = settings.delta if settings.delta is not None else (stats.quantization_step or stats.noise.sigma) / 2
        return Constrained(lam, "sum", delta=delta)
    if name == "lagrangian":  # λL is the spectral norm of the noise.
        noise_spectral_norm = get_noise_sigma(stats) * sum(map(math.sqrt, tiles.shape)) or 1.0
        lambda_l = settings.lambda_l or (settings.lambda_s / default_lam if settings.lambda_s else noise_spectral_norm)
        return Lagrangian(lambda_l, settings.lambda_s or lambda_l * default_lam)
    gauge = name.removeprefix("flip-")
    if settings.tau is not None and (gauge == "sum" or settings.lam):
        return Flipped(lam, gauge, settings.tau)
    epsilon = _estimate_epsilon(settings, tiles, stats)
    if gauge == "max" and settings.lam is None:
        lam = _estimate_max_lambda(default_lam, epsilon, stats, solve_pilot)
    constrained = Constrained(lam, gauge, epsilon=epsilon)
    if name == gauge:
        return constrained
    return Flipped(lam, gauge, solve_pilot(tiles, constrained).objective if settings.tau is None else settings.tau)


def get_noise_sigma(stats: DataStatistics) -> float:
    """Return the noise σ, bounded below by the quantization noise (step / √12) and by 1e-6 · max|A|."""
    return max(stats.noise.sigma, stats.quantization_step / math.sqrt(12), 1e-6 * stats.max_abs)


def _estimate_epsilon(settings: SolverSettings, tiles: Tiles, stats: DataStatistics) -> float:
    if settings.epsilon is not None:
        return settings.epsilon
    if settings.rank is None and settings.energy is None:
        return get_noise_sigma(stats) * math.sqrt(stats.noise_entry_count)
    if settings.rank and settings.rank > min(tiles.shape):
        raise UsageError(f"--rank {settings.rank} exceeds the smaller matrix dimension; use at most {min(tiles.shape)}")
    return stats.compute_tail(tiles, settings.rank, settings.energy)[1]


def _estimate_max_lambda(default_lam: float, epsilon: float, stats: DataStatistics, solve_pilot: PilotSolver) -> float:
    """Estimate the λ at which `max` has the same solution as `sum` with the default λ: ‖L‖* / ‖S‖₁ on the sample."""
    sqrt_fraction = math.sqrt(stats.sample_fraction)
    lam = 1 / math.sqrt(max(stats.sample.shape))
    pair = solve_pilot(LocalTiles({"data": stats.sample}), Constrained(lam, "sum", epsilon=epsilon * sqrt_fraction))
    if not pair.nuclear:
        return default_lam
    return sqrt_fraction * pair.nuclear / max(pair.l1, 1e-3 * pair.nuclear / lam)
