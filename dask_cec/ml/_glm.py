"""Logistic and Poisson regression."""

from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import entr, expit, log_expit, log_softmax, softmax
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score

from dask_cec._ops.losses import LOSSES, Poisson
from dask_cec.ml._applying import affine, on_rows
from dask_cec.ml._base import LinearModel, aligned
from dask_cec.ml._design import Design, require_finite
from dask_cec.ml._inputs import (
    as_labels,
    as_matrix,
    as_targets,
    as_weights,
    require_rows,
    weighted_rows,
)
from dask_cec.ml._losses import MeanLoss
from dask_cec.ml._newton import minimize
from dask_cec.ml._penalty import Penalty
from dask_cec.ml._problem import Problem, Solution
from dask_cec.ml._types import Array
from dask_cec.ml._wide import stepper_for


class _GLM(LinearModel):
    """A linear model whose loss is not quadratic, fitted by Newton's method."""

    tol: float
    max_iter: int

    def _minimize(
        self, problem: Problem, null_intercept: Any, warm_start: Array | None
    ) -> Solution:
        """Minimise from ``null_intercept`` alone, or from ``warm_start`` if that is better.

        The solution has the matrix's coefficients, in the type that they are to be kept in.
        """
        loss = problem.loss
        design = loss.design
        start = np.zeros((design.width + 1, loss.shape[1]))
        start[-1] = null_intercept
        point = problem.evaluate(loss.flattened(start))
        require_finite(np.append(point.gradient, point.value))
        if warm_start is not None:
            warm_point = problem.evaluate(loss.flattened(warm_start))
            if warm_point.value < point.value:
                point = warm_point
        solution = Solution(point.w, 1)
        if loss.is_free.any():
            solution = minimize(problem, stepper_for(problem), point, self.max_iter)
        W = loss.coefficients(solution.w)
        if loss.shape[1] > 1:
            # The same added to every class changes no probability, and only L1 prefers any.
            shiftable = W[-1:] if problem.penalty.l1.any() else W
            shiftable -= shiftable.mean(axis=1, keepdims=True)
        warning = design.warning(needs_every_column=problem.may_separate) or solution.warning
        return Solution(design.rounded(W, np.ones(1)), solution.iterations, warning)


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

    Attributes
    ----------
    classes_, coef_, intercept_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> LogisticRegression().fit(X, ["no", "no", "yes"]).predict([[0, 1], [7, 8]]).tolist()
    ['no', 'yes']
    """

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
    ) -> None:
        self.C = C
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.max_iter = max_iter
        self.warm_start = warm_start

    @aligned
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to a handle, a view, or anything that `encode` takes, with a label for each row."""
        if self.C != 1 and self.alpha != 1:
            raise ValueError(
                f"C={self.C} and alpha={self.alpha} both set the penalty. Give only one of them."
            )
        X = as_matrix(X)
        classes, codes = as_labels(y)
        weights, totals = self._weights(classes, codes, as_weights(sample_weight, len(codes)))
        is_binary = len(classes) == 2
        shares = np.maximum(totals / totals.sum(), 1e-16)
        warm_start = self._warm_start_coefficients(X.shape[1], 1 if is_binary else len(classes))
        name = "multinomial"
        null_intercept = np.log(shares)
        curvature = shares * (1 - shares)
        if is_binary:
            name = "logistic"
            null_intercept = null_intercept[1] - null_intercept[0]
            curvature = shares[:1] * shares[1]
        strength = self.alpha / (self.C * totals.sum())
        l1 = strength * self.l1_ratio
        l2 = strength * (1 - self.l1_ratio)

        with self._fitting(X, codes) as (handle, progress):
            handle, codes, weights = weighted_rows(handle, codes, weights)
            design = Design(handle, progress, centered=self.fit_intercept, sparingly=True)
            what = f"A fit of {design.width:,} columns and {len(classes):,} classes"
            # A product with the Hessian takes a point and a direction.
            design.require_room(2 * len(curvature), what, "Fit fewer columns or classes")
            loss = MeanLoss(
                design, LOSSES[name], codes, weights, curvature, intercept=self.fit_intercept
            )
            penalty = Penalty.on(loss.penalized, l1, l2)
            problem = Problem(loss, penalty, entr(shares).sum(), 0.0, self.tol)
            W, iterations, warning = self._minimize(problem, null_intercept, warm_start)
        self.classes_ = classes
        self.n_iter_ = np.array([iterations], np.int32)
        self.coef_ = np.ascontiguousarray(W[:-1].T)
        self.intercept_ = W[-1]
        self._warn_unless_converged(warning)
        return self

    def _weights(
        self, classes: Array, codes: Array, weights: Array | None
    ) -> tuple[Array | None, Array]:
        """Return each row's weight with its class's in it, and each class's total."""
        totals = np.bincount(codes, weights, len(classes)).astype(float)
        labels = classes.tolist()
        factors = np.ones(len(classes))
        given = self.class_weight
        if isinstance(given, dict):
            # A fold may lack a class, so a spare key is a slip only if a class has none.
            if set(given) - set(labels) and set(labels) - set(given):
                raise ValueError(
                    f"class_weight has the keys {list(given)}, and y has the classes {labels}. "
                    "Use the labels of y as keys."
                )
            factors = np.array([given.get(label, 1) for label in labels], float)
        elif given is not None:
            np.divide(totals.mean(), totals, out=factors, where=totals > 0)
        totals = totals * factors
        if np.count_nonzero(totals) < 2:
            raise ValueError(
                "A classifier needs rows of two classes or more, with weights above zero; got "
                f"only one class or none: {classes[totals > 0].tolist()}."
            )
        if given is not None:
            weights = factors[codes.astype(np.intp)] * (1 if weights is None else weights)
        return weights, totals

    def _map_scores(self, X: Any, if_binary: Any, if_multinomial: Any) -> Any:
        """Apply one function to the rows' scores if there are two classes, or else the other."""
        if len(self.coef_) == 1:
            return on_rows(X, affine(self.coef_[0], self.intercept_[0], if_binary))
        return on_rows(X, affine(self.coef_.T, self.intercept_, if_multinomial), len(self.coef_))

    def decision_function(self, X: Any) -> Any:
        """Return each row's score for each class, or with two classes the second's log odds."""
        return self._map_scores(self._check_input(X), np.asarray, np.asarray)

    def predict(self, X: Any) -> Any:
        """Return each row's likeliest class."""
        X = self._check_input(X)
        classes = self.classes_
        return self._map_scores(
            X, lambda z: classes[(z > 0).astype(np.intp)], lambda z: classes[z.argmax(axis=1)]
        )

    def predict_proba(self, X: Any) -> Any:
        """Return each row's probability of each class, in the order of ``classes_``."""
        X = self._check_input(X)
        return self._map_scores(X, lambda z: expit(np.stack([-z, z], 1)), partial(softmax, axis=1))

    def predict_log_proba(self, X: Any) -> Any:
        """Return the logarithms of `predict_proba`, which stay finite where that gives 0."""
        X = self._check_input(X)
        if_multinomial = partial(log_softmax, axis=1)
        return self._map_scores(X, lambda z: log_expit(np.stack([-z, z], 1)), if_multinomial)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of the rows that `predict` gets right."""
        return self._score_with(accuracy_score, self.predict, X, y, sample_weight)


class PoissonRegressor(RegressorMixin, _GLM):  # type: ignore[misc]
    """Regression of counts or rates, with a logarithmic link.

    It minimises half the rows' weighted mean deviance, plus ``alpha * |w|² / 2``.

    Parameters
    ----------
    alpha : float
        The strength of the penalty.
    fit_intercept : bool
        Whether there is an intercept. It has no penalty.
    max_iter : int
        The most Newton iterations.
    tol : float
        The fit stops about ``tol² / 2`` from the least loss, as a share of that loss.
    warm_start : bool
        Whether to start from the last fit.

    Attributes
    ----------
    coef_, intercept_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> PoissonRegressor(alpha=0).fit(X, [1, 2, 4]).predict([[7, 8]]).round(3)
    array([8.])
    """

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        max_iter: int = 100,
        tol: float = 1e-4,
        warm_start: bool = False,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    @aligned
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to a handle, a view, or anything that `encode` takes, with a count for each row."""
        X = as_matrix(X)
        y = as_targets(y, several=False)
        weights = as_weights(sample_weight, len(y))
        _require_counts(y)
        mean = float(np.average(y, weights=weights))
        if not mean and self.fit_intercept:
            raise ValueError("y is all zeros, so no intercept is low enough. Give some counts.")
        warm_start = self._warm_start_coefficients(X.shape[1], 1)
        loss_scale = mean or 1.0

        with self._fitting(X, y) as (handle, progress):
            handle, y, weights = weighted_rows(handle, y, weights)
            design = Design(handle, progress, centered=self.fit_intercept, sparingly=True)
            curvature = np.array([loss_scale])
            loss = MeanLoss(design, Poisson(), y, weights, curvature, intercept=self.fit_intercept)
            saturated_loss = float(np.average(y + entr(y), weights=weights))
            penalty = Penalty.on(loss.penalized, 0, self.alpha)
            problem = Problem(loss, penalty, loss_scale, saturated_loss, self.tol)
            W, self.n_iter_, warning = self._minimize(problem, np.log(loss_scale), warm_start)
        self.coef_ = W[:-1, 0]
        self.intercept_ = W[-1, 0]
        self._warn_unless_converged(warning)
        return self

    def predict(self, X: Any) -> Any:
        """Return each row's expected count."""
        return on_rows(self._check_input(X), affine(self.coef_, self.intercept_, np.exp))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return D², the share of the deviance that the model explains."""
        return self._score_with(_poisson_d2, self._log_counts, X, y, sample_weight)

    def _log_counts(self, X: Any) -> Any:
        return on_rows(self._check_input(X), affine(self.coef_, self.intercept_))


def _require_counts(y: Array) -> None:
    if y.min() < 0:
        raise ValueError(f"y has {y.min():g} at row {y.argmin()}. Give counts of 0 or more.")


def _poisson_d2(y: Any, z: Array, sample_weight: Any) -> Any:
    """Return D² from the logarithms of the predictions, since those themselves may round to 0.

    As in scikit-learn, a constant y gives minus infinity, or NaN if it is 0.
    """
    y = as_targets(y, several=False)
    require_rows(z, y=y)
    weights = as_weights(sample_weight, len(y))
    _require_counts(y)
    saturated = y + entr(y)

    def half_deviance(log_counts: Any) -> Any:
        return np.average(np.exp(log_counts) - y * log_counts - saturated, weights=weights)

    with np.errstate(all="ignore"):
        null_deviance = half_deviance(np.log(np.average(y, weights=weights)))
        return 1 - half_deviance(z.astype(float)) / np.maximum(null_deviance, 0)
