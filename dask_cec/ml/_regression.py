"""Ridge regression and the elastic net."""

from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score

from dask_cec.ml._applying import affine, on_rows
from dask_cec.ml._base import LinearModel, aligned
from dask_cec.ml._design import Design
from dask_cec.ml._inputs import as_matrix, as_targets, as_weights, weighted_rows
from dask_cec.ml._parameters import NOT_NEGATIVE, Rule, whole_from
from dask_cec.ml._problem import Solution
from dask_cec.ml._progress import Progress
from dask_cec.ml._squares import LeastSquares
from dask_cec.ml._types import Array, Handle


class _Regressor(MultiOutputMixin, RegressorMixin, LinearModel):  # type: ignore[misc]
    """What `Ridge` and `ElasticNet` share."""

    alpha: Any
    fit_intercept: bool

    def _least_squares(
        self, X: Handle, y: Array, weights: Array | None, progress: Progress
    ) -> LeastSquares:
        X, y, weights = weighted_rows(X, y, weights)
        design = Design(X, progress, centered=self.fit_intercept)
        return LeastSquares(design, y.reshape(len(y), -1), weights, intercept=self.fit_intercept)

    def _set_coefficients(
        self, squares: LeastSquares, solutions: list[Solution], y: Array
    ) -> str | None:
        """Set ``coef_`` and ``intercept_``. Return the reason to warn of them, if any."""
        design = squares.design
        W = design.rounded(squares.coefficients(solutions), np.sqrt(squares.variances))
        self.coef_ = np.ascontiguousarray(W[:-1, 0] if W.shape[1] == 1 else W[:-1].T)
        self.intercept_ = W[-1, 0] if y.ndim == 1 else W[-1]
        if not self.fit_intercept:
            self.intercept_ = 0.0
        warnings = (solution.warning for solution in solutions if solution.warning)
        return design.warning(needs_every_column=not np.all(self.alpha)) or next(warnings, None)

    def predict(self, X: Any) -> Any:
        """Return each row's predicted target or targets."""
        return on_rows(self._check_input(X), affine(self.coef_.T, self.intercept_))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², the share of the variance that the model explains."""
        return self._score_with(r2_score, self.predict, X, y, sample_weight)


class Ridge(_Regressor):
    """Least squares with an L2 penalty, for one target or several.

    It minimises the rows' weighted squared errors, plus ``alpha * |w|²``.

    Parameters
    ----------
    alpha : float or array_like
        The strength of the penalty: one number, or one for each target.
    fit_intercept : bool
        Whether there is an intercept. It has no penalty.
    max_iter : int, optional
        The most iterations, where there are any. By default ten for each column.
    tol : float
        The fit stops about ``tol² / 2`` from the least loss, as a share of that loss.
    positive : bool
        Whether the coefficients must be 0 or more.

    Attributes
    ----------
    coef_, intercept_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn. A direct solution counts as one iteration.

    Examples
    --------
    >>> Ridge(alpha=16).fit(X, [0, 4, 8]).coef_.round(9)
    array([0.5, 0.5])
    """

    _rules: ClassVar = {
        "alpha": Rule(
            f"{NOT_NEGATIVE.wanted}, or one for each target",
            lambda v: all(map(NOT_NEGATIVE.allows, np.ravel(np.asarray(v, object)))),
        ),
        "max_iter": Rule(
            f"None, or {whole_from(1).wanted}", lambda v: v is None or whole_from(1).allows(v)
        ),
    }

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-4,
        positive: bool = False,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.positive = positive

    @aligned
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to a handle, a view, or anything that `encode` takes, with targets for each row."""
        X = as_matrix(X)
        y = as_targets(y, several=True)
        weights = as_weights(sample_weight, len(y))
        targets = y[0].size
        width = X.shape[1]
        if np.size(self.alpha) not in (1, targets):
            raise ValueError(
                f"alpha has {np.size(self.alpha)} numbers, and y has {targets} target(s). Give "
                "one number, or one for each target."
            )
        total = len(y) if weights is None else weights.sum()
        l2 = np.broadcast_to(np.ravel(self.alpha).astype(float) / total, targets)
        max_iter = self.max_iter or 10 * width

        with self._fitting(X, y) as (handle, progress):
            squares = self._least_squares(handle, y, weights, progress)
            penalties = {
                strength: squares.penalty(0, strength, self.positive) for strength in set(l2)
            }
            solutions = squares.solve([penalties[strength] for strength in l2], self.tol, max_iter)
        warning = self._set_coefficients(squares, solutions, y)
        self.n_iter_ = np.array([solution.iterations for solution in solutions])
        self._warn_unless_converged(warning)
        return self


class ElasticNet(_Regressor):
    """Least squares with L1 and L2 penalties, for one target or several.

    It minimises half the rows' weighted mean squared error, plus
    ``alpha * (l1_ratio * |w|₁ + (1 - l1_ratio) * |w|² / 2)``.

    Parameters
    ----------
    alpha : float
        The strength of the penalty.
    l1_ratio : float
        0 is an L2 penalty, and 1 is the lasso.
    fit_intercept : bool
        Whether there is an intercept. It has no penalty.
    max_iter : int
        The most Newton iterations.
    tol : float
        The fit stops about ``tol² / 2`` from the least loss, as a share of that loss.
    warm_start : bool
        Whether to start from the last fit.
    positive : bool
        Whether the coefficients must be 0 or more.

    Attributes
    ----------
    coef_, sparse_coef_, intercept_, dual_gap_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> ElasticNet(alpha=2).fit(X, [0, 4, 8]).coef_.round(3)
    array([0.684, 0.684])
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.positive = positive

    @aligned
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to a handle, a view, or anything that `encode` takes, with targets for each row."""
        X = as_matrix(X)
        y = as_targets(y, several=True)
        weights = as_weights(sample_weight, len(y))
        targets = y[0].size
        width = X.shape[1]
        previous = self._warm_start_coefficients(width, targets)
        start = None if previous is None else previous[:-1]
        l1 = self.alpha * self.l1_ratio
        l2 = self.alpha * (1 - self.l1_ratio)

        with self._fitting(X, y) as (handle, progress):
            squares = self._least_squares(handle, y, weights, progress)
            penalty = squares.penalty(l1, l2, self.positive)
            solutions = squares.solve([penalty] * targets, self.tol, self.max_iter, start)
            gaps = squares.duality_gaps(solutions)
        warning = self._set_coefficients(squares, solutions, y)
        iterations = [solution.iterations for solution in solutions]
        self.n_iter_ = iterations[0] if targets == 1 else iterations
        self.dual_gap_ = gaps[0] if targets == 1 else gaps
        self._warn_unless_converged(warning)
        return self

    @property
    def sparse_coef_(self) -> Any:
        """``coef_`` as a SciPy CSR array, with a row for each target."""
        return scipy.sparse.csr_array(np.atleast_2d(self.coef_))
