"""Logistic, Poisson and Tweedie regression."""

from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from dask_cec.ml._base import aligned
from dask_cec.ml._design import Design, require_finite
from dask_cec.ml._families import LogisticFamily, NullModel, PoissonFamily, TweedieFamily
from dask_cec.ml._inputs import as_matrix, column_names
from dask_cec.ml._linear import LinearModel
from dask_cec.ml._losses import MeanLoss
from dask_cec.ml._newton import minimize
from dask_cec.ml._penalty import Penalty
from dask_cec.ml._problem import Point, Problem, Solution
from dask_cec.ml._row_data import in_memory, require_rows, weighted_rows
from dask_cec.ml._types import Array
from dask_cec.ml._wide import stepper_for


def null_point(problem: Problem, null: NullModel) -> Point:
    """Evaluate the model that has an intercept alone."""
    loss = problem.loss
    start = np.zeros((loss.design.width + 1, loss.shape[1]))
    start[-1] = null.intercept
    point = problem.evaluate(loss.flattened(start))
    require_finite(np.append(point.gradient, point.value))
    return point


def solve(problem: Problem, start: Point, max_iter: int) -> Solution:
    """Minimise. The solution has the matrix's coefficients, with the intercept last."""
    loss = problem.loss
    solution = Solution(start.w, 1)
    if loss.is_free.any():
        solution = minimize(problem, stepper_for(problem), start, max_iter)
    W = loss.coefficients(solution.w)
    if loss.shape[1] > 1:
        # The same added to every class changes no probability, and only L1 prefers any.
        has_l1 = np.zeros(len(W), bool)
        has_l1[: loss.shape[0]] = problem.penalty.l1[:: loss.shape[1]] > 0
        W[~has_l1] -= W[~has_l1].mean(axis=1, keepdims=True)
    warning = loss.design.warning(needs_every_column=problem.may_separate) or solution.warning
    return Solution(W, solution.iterations, warning)


class _GLM(LinearModel):
    """A linear model whose loss is not quadratic, fitted by Newton's method."""

    max_iter: int

    @aligned
    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit to a handle, a view, or anything that `encode` takes, with a label for each row.

        ``offset`` is added to each row's score, before the link is undone.
        """
        X = as_matrix(X)
        family = self._family(self)
        rows = family.row_data(y, sample_weight, offset)
        null = family.null_model(family.sums)
        outputs = len(null.curvature)
        strength = family.strength(null.total_weight, X.shape[1], column_names(X))
        warm_start = self._warm_start_coefficients(X, outputs)

        with self._fitting(X, rows.y) as (handle, progress):
            handle, rows = weighted_rows(handle, null.weighted(rows))
            design = Design(handle, progress, centered=self.fit_intercept, sparingly=True)
            classes = f" and {outputs:,} classes" if outputs > 1 else ""
            what = f"A fit of {design.width:,} columns{classes}"
            # A product with the Hessian takes a point and a direction.
            design.require_room(2 * outputs, what, "Fit fewer columns or classes")
            loss = MeanLoss.on(
                design, family.loss, rows, null.curvature, intercept=self.fit_intercept
            )
            penalty = Penalty.on(loss.shape, strength)
            problem = Problem(loss, penalty, null.loss_scale, null.saturated_loss, self.tol)
            start = null_point(problem, null)
            if warm_start is not None:
                warm_point = problem.evaluate(loss.flattened(warm_start))
                if warm_point.value < start.value:
                    start = warm_point
            W, iterations, warning = solve(problem, start, self.max_iter)
        family.store(self, design.rounded(W, np.ones(1)))
        self._set_iterations(iterations)
        self._has_offset = offset is not None
        self._warn_unless_converged(warning)
        return self

    def _set_iterations(self, iterations: int) -> None:
        self.n_iter_: Any = iterations


class LogisticRegression(ClassifierMixin, _GLM):  # type: ignore[misc]
    """Logistic regression, which is multinomial for more than two classes.

    It minimises ``C`` times the rows' weighted log losses, plus
    ``l1_ratio * |w|₁ + (1 - l1_ratio) * |w|² / 2``.

    Parameters
    ----------
    C : float
        The weight of the data against the penalty. ``numpy.inf`` is no penalty.
    alpha : float
        ``1 / C``, which takes its place from scikit-learn 1.10 on. Set only one of the two.
    l1_ratio : float
        0 is an L2 penalty, 1 is L1, and anything between is both.
    tol : float
        The fit stops about ``tol² / 2`` from the least loss, as a share of that loss.
    fit_intercept : bool
        Whether there is an intercept. It has no penalty.
    class_weight : dict or "balanced", optional
        Multiplies the weights of each class's rows. "balanced" gives the classes equal totals.
    max_iter : int
        The most Newton iterations.
    warm_start : bool
        Whether to start from the last fit.
    penalty_factor : array_like or dict, optional
        Multiplies the penalty on each column, in order or by name. 0 is none, and the default 1.

    Attributes
    ----------
    classes_, coef_, intercept_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> LogisticRegression().fit(X, ["no", "no", "yes"]).predict([[0, 1], [7, 8]]).tolist()
    ['no', 'yes']
    """

    _family = LogisticFamily
    classes_: Array

    def __init__(
        self,
        *,
        C: float = 1.0,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        tol: float = 1e-4,
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        max_iter: int = 100,
        warm_start: bool = False,
        penalty_factor: Any = None,
    ) -> None:
        self.C = C
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.penalty_factor = penalty_factor

    def _set_iterations(self, iterations: int) -> None:
        self.n_iter_ = np.array([iterations], np.int32)

    def _linear_map(self) -> tuple[Array, Any]:
        if len(self.coef_) == 1:
            return self.coef_[0], self.intercept_[0]
        return super()._linear_map()

    def _likeliest(self) -> Any:
        """Return the function that turns scores into classes."""
        check_is_fitted(self)
        classes = self.classes_
        return lambda z: classes[(z > 0).astype(np.intp) if z.ndim == 1 else z.argmax(axis=1)]

    def decision_function(self, X: Any, offset: Any = None) -> Any:
        """Return each row's score for each class, or with two classes the second's log odds."""
        return self._apply(X, np.asarray, offset)

    def predict(self, X: Any, offset: Any = None) -> Any:
        """Return each row's likeliest class."""
        return self._apply(X, self._likeliest(), offset)

    def predict_proba(self, X: Any, offset: Any = None) -> Any:
        """Return each row's probability of each class, in the order of ``classes_``."""

        def probabilities(z: Array) -> Any:
            return expit(np.stack([-z, z], 1)) if z.ndim == 1 else softmax(z, axis=1)

        return self._apply(X, probabilities, offset)

    def predict_log_proba(self, X: Any, offset: Any = None) -> Any:
        """Return the logarithms of `predict_proba`, which stay finite where that gives 0."""

        def logarithms(z: Array) -> Any:
            return log_expit(np.stack([-z, z], 1)) if z.ndim == 1 else log_softmax(z, axis=1)

        return self._apply(X, logarithms, offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Return the share of the rows that `predict` gets right."""
        return self._score_with(accuracy_score, self._likeliest(), X, y, sample_weight, offset)


class _LogLink(RegressorMixin, _GLM):  # type: ignore[misc]
    """What `PoissonRegressor` and `TweedieRegressor` share."""

    _family: type[PoissonFamily]
    # For models that were pickled before there was such a parameter.
    l1_ratio = 0.0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def predict(self, X: Any, offset: Any = None) -> Any:
        """Return each row's expected target."""
        return self._apply(X, np.exp, offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Return D², the share of the deviance about the mean of y that the model explains."""
        # From the logarithms of the predictions, since those themselves may round to 0.
        return self._score_with(self._explained, np.asarray, X, y, sample_weight, offset)

    def _explained(self, y: Any, z: Array, sample_weight: Any) -> Any:
        family = self._family(self)
        rows = family.row_data(y, sample_weight, None)
        require_rows(z, y=rows.y)
        labels, weights = (in_memory(values, "y") for values in rows[:2])
        return family.explained(family.sums, family.deviance(labels, weights, z.astype(float)))


class PoissonRegressor(_LogLink):
    """Regression of counts or rates, with a logarithmic link.

    It minimises half the rows' weighted mean deviance, plus
    ``alpha * (l1_ratio * |w|₁ + (1 - l1_ratio) * |w|² / 2)``.

    Parameters
    ----------
    alpha : float
        The strength of the penalty.
    l1_ratio : float
        0 is an L2 penalty, 1 is L1, and anything between is both.
    fit_intercept : bool
        Whether there is an intercept. It has no penalty.
    max_iter : int
        The most Newton iterations.
    tol : float
        The fit stops about ``tol² / 2`` from the least loss, as a share of that loss.
    warm_start : bool
        Whether to start from the last fit.
    penalty_factor : array_like or dict, optional
        Multiplies the penalty on each column, in order or by name. 0 is none, and the default 1.

    Attributes
    ----------
    coef_, intercept_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> PoissonRegressor(alpha=0).fit(X, [1, 2, 4]).predict([[7, 8]]).round(3)
    array([8.])
    """

    _family = PoissonFamily

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        max_iter: int = 100,
        tol: float = 1e-4,
        warm_start: bool = False,
        penalty_factor: Any = None,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.penalty_factor = penalty_factor


class TweedieRegressor(_LogLink):
    """Regression of amounts whose variance is a power of their mean, with a logarithmic link.

    It minimises half the rows' weighted mean deviance, plus
    ``alpha * (l1_ratio * |w|₁ + (1 - l1_ratio) * |w|² / 2)``.

    Parameters
    ----------
    power : float
        1 or more. Between 1 and 2 the targets may be 0, as claims are. 2 is the gamma model.
    link : {"log", "auto"}
        Both are the logarithm.
    alpha : float
        The strength of the penalty.
    l1_ratio : float
        0 is an L2 penalty, 1 is L1, and anything between is both.
    fit_intercept : bool
        Whether there is an intercept. It has no penalty.
    max_iter : int
        The most Newton iterations.
    tol : float
        The fit stops about ``tol² / 2`` from the least loss, as a share of that loss.
    warm_start : bool
        Whether to start from the last fit.
    penalty_factor : array_like or dict, optional
        Multiplies the penalty on each column, in order or by name. 0 is none, and the default 1.

    Attributes
    ----------
    coef_, intercept_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> TweedieRegressor(power=2, alpha=0).fit(X, [1, 2, 4]).predict([[7, 8]]).round(3)
    array([8.])
    """

    _family = TweedieFamily

    def __init__(
        self,
        *,
        power: float = 1.5,
        link: str = "log",
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        max_iter: int = 100,
        tol: float = 1e-4,
        warm_start: bool = False,
        penalty_factor: Any = None,
    ) -> None:
        self.power = power
        self.link = link
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.penalty_factor = penalty_factor
