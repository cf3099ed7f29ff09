"""`RobustPCA`, a scikit-learn transformer around `decompose`."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rpca_cli import decompose, defaults
from rpca_cli.arrays import Array
from rpca_cli.core.dataframes import convert_dataframe, copy_labels, is_dataframe
from rpca_cli.core.subspace import fit_components, project_rows
from rpca_cli.errors import UsageError
from rpca_cli.options import check_number

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise ImportError("RobustPCA requires scikit-learn; install it with: pip install 'rpca-cli[sklearn]'") from error


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components that ignore sparse outliers and missing entries. Rows are samples.

    The data is not centered, so a nonzero mean takes one component. NaN and pandas' NA are missing.

    Parameters
    ----------
    n_components
        The number of components. The default keeps those above the noise.
    formulation, lam, delta, epsilon, rank, energy, tau, lambda_l, lambda_s
        The convex problem. See `decompose`.
    solver, tol, max_iter, threads
        The solver's settings. See `decompose`. Reaching `max_iter` issues a `ConvergenceWarning`.

    Attributes
    ----------
    components_
        (n_components_, features): an orthonormal basis of the low-rank component, by decreasing singular value.
    low_rank_, sparse_, outliers_
        L, S and the outlier mask of the training data. They are DataFrames with its labels if it is one.
    noise_
        The standard deviation of the training residual on the inliers.
    n_components_, n_iter_
        The number of components, and of solver iterations.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        formulation: str = defaults.FORMULATION,
        lam: float | None = None,
        delta: float | None = None,
        epsilon: float | None = None,
        rank: int | None = None,
        energy: float | None = None,
        tau: float | None = None,
        lambda_l: float | None = None,
        lambda_s: float | None = None,
        solver: str = defaults.SOLVER,
        tol: float = defaults.TOL,
        max_iter: int | None = None,
        threads: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.formulation = formulation
        self.lam = lam
        self.delta = delta
        self.epsilon = epsilon
        self.rank = rank
        self.energy = energy
        self.tau = tau
        self.lambda_l = lambda_l
        self.lambda_s = lambda_s
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.threads = threads

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Decompose `X`, (samples, features), and fit the components. `y` is ignored."""
        data, options = self._validate_rows(X, reset=True), self.get_params()
        component_count = options.pop("n_components")
        check_number("n_components", component_count, integer=True)
        if component_count and component_count > min(data.shape):
            raise UsageError(f"n_components={component_count} exceeds the smaller dimension of X, {min(data.shape)}")
        result = decompose(data, **options)
        for message in result.warnings:
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        inliers = np.where(result.outliers | np.isnan(data), result.low_rank, data)
        self.components_ = fit_components(inliers, result.noise, result.rank, component_count)
        self.n_components_ = self._n_features_out = len(self.components_)
        self.low_rank_, self.sparse_ = copy_labels(X, result.low_rank), copy_labels(X, result.sparse)
        self.outliers_ = copy_labels(X, result.outliers)
        self.noise_, self.n_iter_ = result.noise, result.iterations
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Return the scores of `X`, (samples, n_components_), by a robust regression of each row on its own."""
        check_is_fitted(self)
        return project_rows(self._validate_rows(X, reset=False), self.components_, self.noise_)

    def inverse_transform(self, X: Any) -> Any:
        """Return the low-rank rows that have the scores `X`. A DataFrame gets the fitted column names."""
        check_is_fitted(self)
        rows = check_array(X) @ self.components_
        return type(X)(rows, X.index, getattr(self.low_rank_, "columns", None)) if is_dataframe(X) else rows

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _validate_rows(self, X: Any, reset: bool) -> Array:
        if is_dataframe(X):
            X = copy_labels(X, convert_dataframe(X))
        elif isinstance(X, np.ma.MaskedArray):
            X = np.ma.filled(X.astype(np.float64), np.nan)
        return validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan")
