"""The convex formulations of robust PCA: constrained, flipped and Lagrangian.

Each combines a misfit of A − L − S with a gauge φ(L, S), the sum or the maximum of ‖L‖* and λ‖S‖₁. All implement:

- `compute_objective`: the objective for ‖L‖* (`nuclear`), ‖S‖₁ (`l1`) and the residual norm (`misfit`).
- `solve_sparse`: the soft threshold of A − L that gives the optimal S for a fixed L. `shrink` evaluates a threshold,
  the search starts at `initial_guess`, and constraints are tightened by the fraction `margin`.
- `compute_lower_bound`: the lower bound on the optimum that a dual matrix proves.
"""

import math
from dataclasses import dataclass

from rpca_cli.core.linalg.shrinkage import Shrinkage, ShrinkageFunction, find_threshold


@dataclass(frozen=True)
class DualNorms:
    """The norms of a dual matrix Y. The lower bounds are invariant to the scale of Y."""

    inner_product: float  # ⟨A, Y⟩
    spectral: float  # ‖Y‖₂, the polar of the nuclear norm
    linf: float  # ‖Y‖∞, the polar of the ℓ₁ norm
    l1: float
    frobenius: float
    max_scale: float = math.inf  # the largest multiple of Y that is dual-feasible under the Huber loss

    def maximize_quadratic(self, slope: float, limit: float = math.inf) -> float:
        """Return the maximum of α · slope − ½ α² ‖Y‖F² over 0 ≤ α ≤ min(limit, max_scale)."""
        if slope <= 0 or self.frobenius == 0:
            return 0.0
        scale = min(slope / self.frobenius**2, limit, self.max_scale)
        return scale * slope - (scale * self.frobenius) ** 2 / 2


@dataclass(frozen=True)
class _GaugeFormulation:
    """Base class of the formulations that are parameterized by λ and a gauge."""

    lam: float
    gauge: str  # "sum" or "max"

    def compute_gauge(self, nuclear: float, l1: float) -> float:
        """Return φ(L, S)."""
        return nuclear + self.lam * l1 if self.gauge == "sum" else max(nuclear, self.lam * l1)

    def compute_polar(self, dual: DualNorms) -> float:
        """Return the polar gauge φ°(Y, Y). The polar of a sum is a maximum, and vice versa."""
        sparse_polar = dual.linf / self.lam
        return max(dual.spectral, sparse_polar) if self.gauge == "sum" else dual.spectral + sparse_polar


@dataclass(frozen=True)
class Constrained(_GaugeFormulation):
    """min φ(L, S) with ‖A−L−S‖F ≤ ε (`sum`, `max`), ‖A−L−S‖∞ ≤ δ (`box`) or L+S = A (`pcp`)."""

    epsilon: float | None = None
    delta: float | None = None

    @property
    def name(self) -> str:
        if self.epsilon is not None:
            return self.gauge
        return "pcp" if self.delta is None else "box"

    @property
    def parameters(self) -> dict[str, float]:
        values = {"lambda": self.lam, "epsilon": self.epsilon, "delta": self.delta}
        return {name: value for name, value in values.items() if value is not None}

    def compute_objective(self, nuclear: float, l1: float, misfit: float) -> float:
        return self.compute_gauge(nuclear, l1)

    def solve_sparse(self, shrink: ShrinkageFunction, nuclear: float, initial_guess: float, margin: float) -> Shrinkage:
        if not self.epsilon:
            return shrink((self.delta or 0.0) * (1 - margin))
        target = self.epsilon * (1 - margin)
        return find_threshold(shrink, lambda shrinkage: target - shrinkage.clip_norm, initial_guess, margin)

    def compute_lower_bound(self, dual: DualNorms) -> float:
        support = (self.delta or 0.0) * dual.l1
        if self.epsilon and dual.frobenius:
            scale = min(self.epsilon / dual.frobenius, dual.max_scale)
            support = (self.epsilon**2 + (scale * dual.frobenius) ** 2) / (2 * scale)
        polar = self.compute_polar(dual)
        return max(dual.inner_product - support, 0.0) / polar if polar else 0.0


@dataclass(frozen=True)
class Flipped(_GaugeFormulation):
    """min ‖A−L−S‖F with φ(L, S) ≤ τ."""

    tau: float

    @property
    def name(self) -> str:
        return f"flip-{self.gauge}"

    @property
    def parameters(self) -> dict[str, float]:
        return {"lambda": self.lam, "tau": self.tau}

    def compute_objective(self, nuclear: float, l1: float, misfit: float) -> float:
        return misfit

    def solve_sparse(self, shrink: ShrinkageFunction, nuclear: float, initial_guess: float, margin: float) -> Shrinkage:
        sparse_budget = self.tau * (1 - margin) - (nuclear if self.gauge == "sum" else 0.0)
        radius = max(sparse_budget, 0.0) / self.lam
        return find_threshold(shrink, lambda shrinkage: shrinkage.l1 - radius, initial_guess, margin)

    def compute_lower_bound(self, dual: DualNorms) -> float:
        return math.sqrt(2 * dual.maximize_quadratic(dual.inner_product - self.tau * self.compute_polar(dual)))


@dataclass(frozen=True)
class Lagrangian:
    """min λL‖L‖* + λS‖S‖₁ + ½‖A−L−S‖F²."""

    lambda_l: float
    lambda_s: float

    name = "lagrangian"
    gauge = "sum"

    @property
    def lam(self) -> float:
        return self.lambda_s / self.lambda_l

    @property
    def parameters(self) -> dict[str, float]:
        return {"lambda_l": self.lambda_l, "lambda_s": self.lambda_s}

    def compute_objective(self, nuclear: float, l1: float, misfit: float) -> float:
        return self.lambda_l * nuclear + self.lambda_s * l1 + misfit**2 / 2

    def solve_sparse(self, shrink: ShrinkageFunction, nuclear: float, initial_guess: float, margin: float) -> Shrinkage:
        return shrink(self.lambda_s)

    def compute_lower_bound(self, dual: DualNorms) -> float:
        polar = max(dual.spectral / self.lambda_l, dual.linf / self.lambda_s)
        return dual.maximize_quadratic(dual.inner_product, 1 / polar if polar else math.inf)


Formulation = Constrained | Flipped | Lagrangian
