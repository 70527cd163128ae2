"""Ridge regression and the elastic net."""

from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score

from dask_cec.ml._base import aligned
from dask_cec.ml._design import Design
from dask_cec.ml._families import ElasticNetFamily, RidgeFamily
from dask_cec.ml._inputs import as_matrix, column_names
from dask_cec.ml._linear import LinearModel
from dask_cec.ml._problem import Solution
from dask_cec.ml._row_data import weighted_rows
from dask_cec.ml._squares import LeastSquares


class _Regressor(MultiOutputMixin, RegressorMixin, LinearModel):  # type: ignore[misc]
    """What `Ridge` and `ElasticNet` share."""

    _family: type[ElasticNetFamily]
    warm_start = False

    @aligned
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to a handle, a view, or anything that `encode` takes, with targets for each row."""
        X = as_matrix(X)
        family = self._family(self)
        rows = family.row_data(y, sample_weight, None)
        targets = rows.y.shape[1]
        width = X.shape[1]
        total = family.sums.weight
        names = column_names(X)
        family.strength(total, width, names)  # which checks the factors
        previous = self._warm_start_coefficients(X, targets)
        start = None if previous is None else previous[:-1]

        with self._fitting(X, rows.y) as (handle, progress):
            handle, rows = weighted_rows(handle, rows)
            design = Design(handle, progress, centered=self.fit_intercept)
            squares = LeastSquares(design, family, rows)
            strengths = (family.target_strength(n, total, width, names) for n in range(targets))
            penalties = squares.penalties(strengths)
            solutions = squares.solve(penalties, self.tol, family.max_iter(width), start)
            self._set_convergence(squares, solutions)
        family.store(
            self, design.rounded(squares.coefficients(solutions), np.sqrt(squares.variances))
        )
        has_unpenalized = any(penalty.spares_a_column for penalty in penalties)
        warnings = (solution.warning for solution in solutions if solution.warning)
        warning = design.warning(needs_every_column=has_unpenalized) or next(warnings, None)
        self._warn_unless_converged(warning)
        return self

    def _set_convergence(self, squares: LeastSquares, solutions: list[Solution]) -> None:
        """Set the attributes that say how the fit ended."""
        self.n_iter_: Any = np.array([solution.iterations for solution in solutions])

    def predict(self, X: Any) -> Any:
        """Return each row's predicted target or targets."""
        return self._apply(X, np.asarray)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², the share of the variance that the model explains."""
        return self._score_with(r2_score, np.asarray, X, y, sample_weight)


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
    penalty_factor : array_like or dict, optional
        Multiplies the penalty on each column, in order or by name. 0 is none, and the default 1.

    Attributes
    ----------
    coef_, intercept_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn. A direct solution counts as one iteration.

    Examples
    --------
    >>> Ridge(alpha=16).fit(X, [0, 4, 8]).coef_.round(9)
    array([0.5, 0.5])
    """

    _family = RidgeFamily
    _rules: ClassVar = RidgeFamily.rules

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-4,
        positive: bool = False,
        penalty_factor: Any = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.positive = positive
        self.penalty_factor = penalty_factor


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
    penalty_factor : array_like or dict, optional
        Multiplies the penalty on each column, in order or by name. 0 is none, and the default 1.

    Attributes
    ----------
    coef_, sparse_coef_, intercept_, dual_gap_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> ElasticNet(alpha=2).fit(X, [0, 4, 8]).coef_.round(3)
    array([0.684, 0.684])
    """

    _family = ElasticNetFamily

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
        penalty_factor: Any = None,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.positive = positive
        self.penalty_factor = penalty_factor

    def _set_convergence(self, squares: LeastSquares, solutions: list[Solution]) -> None:
        gaps = squares.duality_gaps(solutions)
        iterations = [solution.iterations for solution in solutions]
        self.n_iter_ = iterations[0] if len(solutions) == 1 else iterations
        self.dual_gap_ = gaps[0] if len(solutions) == 1 else gaps

    @property
    def sparse_coef_(self) -> Any:
        """``coef_`` as a SciPy CSR array, with a row for each target."""
        return scipy.sparse.csr_array(np.atleast_2d(self.coef_))
