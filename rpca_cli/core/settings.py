"""Solver settings, validated before any data is read."""

from dataclasses import dataclass, replace
from typing import Any

from rpca_cli import choices, defaults
from rpca_cli.core.solvers import select_solver
from rpca_cli.errors import UsageError
from rpca_cli.options import check_choice, check_number, to_flag

_EPSILON_PARAMETERS = ("epsilon", "rank", "energy")
_FORMULATION_PARAMETERS = {
    "box": ("lam", "delta"),
    "max": ("lam", *_EPSILON_PARAMETERS),
    "sum": ("lam", *_EPSILON_PARAMETERS),
    "pcp": ("lam",),
    "lagrangian": ("lambda_l", "lambda_s"),
    "flip-max": ("lam", "tau"),
    "flip-sum": ("lam", "tau"),
}
_PARAMETERS = ("lam", "delta", *_EPSILON_PARAMETERS, "tau", "lambda_l", "lambda_s")
_AUTO_FORMULATIONS = ("box", "sum", "max", "pcp")


@dataclass(frozen=True)
class SolverSettings:
    """The formulation, its parameters and the solver options. `rpca_cli.decompose` documents each field."""

    formulation: str = defaults.FORMULATION
    lam: float | None = None
    delta: float | None = None
    epsilon: float | None = None
    rank: int | None = None
    energy: float | None = None
    tau: float | None = None
    lambda_l: float | None = None
    lambda_s: float | None = None
    solver: str = defaults.SOLVER
    tol: float = defaults.TOL
    max_iter: int | None = None
    loss: str = defaults.LOSS
    huber_delta: float | None = None
    sparse_sign: str = defaults.SPARSE_SIGN
    nonnegative: bool = False

    def __post_init__(self) -> None:
        check_choice("formulation", self.formulation, choices.FORMULATIONS)
        check_choice("solver", self.solver, choices.SOLVERS)
        check_choice("loss", self.loss, choices.LOSSES)
        check_choice("sparse_sign", self.sparse_sign, choices.SPARSE_SIGNS)
        for name in (*_PARAMETERS, "tol", "max_iter", "huber_delta"):
            allow_zero, integer = name in ("delta", "epsilon", "tau"), name in ("rank", "max_iter")
            check_number(name, getattr(self, name), allow_zero=allow_zero, integer=integer)
        check_number("tol", self.tol or 0)
        for name in ("energy", "tol"):
            if (getattr(self, name) or 0) >= 1:
                raise UsageError(f"{to_flag(name)} is a fraction and must be below 1, not {getattr(self, name)}")
        if sum(name in self.explicit_parameters for name in _EPSILON_PARAMETERS) > 1:
            raise UsageError("--epsilon, --rank and --energy each set ε; pass only one")
        if self.huber_delta is not None and self.loss != "huber":
            raise UsageError(f"--huber-delta {self.huber_delta} requires --loss huber")
        self.list_formulations()

    @property
    def explicit_parameters(self) -> tuple[str, ...]:
        """The names of the formulation parameters that are specified rather than estimated."""
        return tuple(name for name in _PARAMETERS if getattr(self, name) is not None)

    @property
    def features(self) -> frozenset[str]:
        """The names of the required solver features, as in `SolverSpec.features`."""
        flags = {"huber": self.loss == "huber", "sign": self.sparse_sign != "any", "nonnegative": self.nonnegative}
        return frozenset(name for name, is_enabled in flags.items() if is_enabled)

    @property
    def depends_on_outlier_size(self) -> bool:
        """Whether a parameter bounds ‖S‖₁ itself, as τ and the λ of the max gauge do."""
        is_max = self.formulation.endswith("max") or (self.formulation == "auto" and bool(self.rank or self.energy))
        return self.tau is not None or (is_max and self.lam is not None)

    def list_formulations(self, extra_features: frozenset[str] = frozenset()) -> tuple[str, ...]:
        """Return the formulations that are compatible with the parameters, the loss, the solver and `extra_features`.

        Only "auto" can give more than one. Raise UsageError if there is none.
        """
        if self.formulation != "auto":
            self._check_formulation(self.formulation, extra_features)
            return (self.formulation,)
        compatible, errors = [], []
        for formulation in _AUTO_FORMULATIONS:
            try:
                self._check_formulation(formulation, extra_features)
                compatible.append(formulation)
            except UsageError as error:
                errors.append(error)
        if compatible:
            return tuple(compatible)
        explicit_names = set(self.explicit_parameters)
        alternatives = [name for name, names in _FORMULATION_PARAMETERS.items() if explicit_names.issubset(names)]
        if any(name in _AUTO_FORMULATIONS for name in alternatives):
            raise UsageError(f"{errors[1]}, or specify --formulation")
        flags = " with ".join(map(to_flag, self.explicit_parameters))
        if alternatives:
            raise UsageError(f"{flags} requires --formulation {' or '.join(alternatives)}")
        raise UsageError(f"no formulation accepts {flags}; remove one of these options")

    def _check_formulation(self, formulation: str, extra_features: frozenset[str]) -> None:
        for name in self.explicit_parameters:
            if name not in _FORMULATION_PARAMETERS[formulation]:
                accepted_flags = ", ".join(map(to_flag, _FORMULATION_PARAMETERS[formulation]))
                raise UsageError(f"{to_flag(name)} does not apply to {formulation}, which accepts {accepted_flags}")
        if self.loss == "huber" and formulation in ("box", "pcp"):
            raise UsageError(f"--loss huber does not apply to {formulation}; use --formulation sum, max or lagrangian")
        select_solver(self.solver, formulation, self.features | extra_features)

    def rescale_for_sample(self, fraction: float) -> SolverSettings:
        """Return the settings of the equivalent problem on a random `fraction` of the entries."""
        parameters = {name: getattr(self, name) for name in self.explicit_parameters}
        return replace(self, **rescale_parameters(parameters, fraction))


def rescale_parameters(parameters: dict[str, Any], fraction: float) -> dict[str, Any]:
    """Return `parameters` for `fraction` times as many entries. ‖L‖* scales with √fraction, and ‖S‖₁ with fraction."""
    exponents = {"lam": -0.5, "lambda": -0.5, "epsilon": 0.5, "tau": 0.5, "lambda_l": 0.5}
    scaled = {name: value * fraction ** exponents[name] for name, value in parameters.items() if name in exponents}
    return parameters | scaled
