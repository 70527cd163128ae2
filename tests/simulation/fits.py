"""What a fit asks of a view, and what NumPy makes of the same."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp, softmax

from dask_cec._client import fitting
from dask_cec._client.operators import GramOperator
from simulation import views
from simulation.scenario import stored_labels, whole_numbers

_LOSSES = "squared", "logistic", "poisson", "multinomial"
_CLASSES = 3
# Named losses need a real matrix.
REAL_KINDS = "named loss", "hessian product", "whole hessian"
VIEW_KINDS = (
    "view's product",
    "view's transpose",
    "view's objective",
    "view's gram",
    "view's whole gram",
    "column moments",
    "row moments",
    "a sample's gram",
)
FEATURES = (
    *views.FEATURES,
    *(f"the {name} loss" for name in _LOSSES),
    "boolean labels",
    "stored labels",
    "weights",
    "an intercept",
)


class Comparison(NamedTuple):
    answer: np.ndarray
    expected: np.ndarray
    # What the sums would come to if no terms cancelled.
    size: np.ndarray


def squared(z, y):
    return abs(z - y) ** 2 / 2, z - y


def _terms(name, z, y):
    """Return each row's loss, gradient and Hessian. ``z`` has a column for each class, or one."""
    if name == "multinomial":
        chances = softmax(z, axis=1)
        is_label = np.eye(_CLASSES)[y]
        hessians = chances[:, :, None] * (np.eye(_CLASSES) - chances[:, None, :])
        return logsumexp(z, axis=1) - (z * is_label).sum(axis=1), chances - is_label, hessians
    z = z[:, 0]
    if name == "squared":
        losses, means, curvatures = (z - y) ** 2 / 2, z, np.ones_like(z)
    elif name == "logistic":
        losses, means, curvatures = np.logaddexp(0, z) - y * z, expit(z), expit(z) * expit(-z)
    else:
        losses, means, curvatures = np.exp(z) - y * z, np.exp(z), np.exp(z)
    return losses, (means - y)[:, None], curvatures[:, None, None]


def _labels(name, rng, height):
    if name == "squared":
        return whole_numbers(rng, height, np.float16)
    if name == "logistic" and rng.random() < 0.7:
        return rng.random(height) < 0.5
    return rng.integers(2 if name == "logistic" else _CLASSES, size=height, dtype=np.uint8)


class Fit:
    """One view, with labels and weights. Workers keep its objective's row data until it goes."""

    def __init__(self, view, rng):
        self._view = view
        self._rng = rng
        self._loss = str(rng.choice(_LOSSES))
        self._y = _labels(self._loss, rng, len(view.A))
        self._given_y = self._y
        if view.X.row_data and rng.random() < 0.7:
            self._y, self._given_y = stored_labels(view.rows), view.X.row_data["y"]
        self._has_weights = rng.random() < 0.5
        self._weights = np.ones(len(view.A), np.uint8)
        if self._has_weights:
            self._weights = rng.integers(4, size=len(view.A), dtype=np.uint8)
        self._has_intercept = rng.random() < 0.5
        self._design = view.with_intercept() if self._has_intercept else view
        self._named = None
        # What the last comparison made use of.
        self.features = ()

    def kinds(self):
        """Return what a solver might ask in turn: a named loss again and again, or anything."""
        rng = self._rng
        if self._view.A.dtype.kind != "c" and rng.random() < 0.6:
            return [str(kind) for kind in rng.permutation(REAL_KINDS)]
        kinds = list(VIEW_KINDS)
        if self._view.is_standardized:
            kinds.remove("row moments")
        return [str(kind) for kind in rng.choice(kinds, 3)]

    def compare(self, kind):
        """Make one kind of call, and return a `Comparison` for each of its results."""
        self.features = self._view.features + ("stored labels",) * (self._given_y is not self._y)
        method = kind.replace("view's ", "").replace("'s", "").replace(" ", "_")
        return getattr(self, f"_{method}")()

    def _operand(self, length):
        return whole_numbers(self._rng, length, self._view.X.dtype)

    def _product(self):
        view = self._view
        w = self._operand(view.A.shape[1])
        return [Comparison(view.X.matvec(w), view.A @ w, view.sizes @ abs(w))]

    def _transpose(self):
        view = self._view
        v = self._operand(len(view.A))
        return [Comparison(view.X.rmatvec(v), view.A.conj().T @ v, view.sizes.T @ abs(v))]

    def _objective(self):
        A, sizes = self._design.A, self._design.sizes
        w = self._operand(A.shape[1])
        objective = self._view.X.objective(squared, self._given_y, intercept=self._has_intercept)
        value, gradient = objective(w)
        losses, residuals = squared(A @ w, self._y)
        largest = sizes @ abs(w) + self._y.max()
        return [
            Comparison(np.array(value), losses.sum(), largest @ largest),
            Comparison(gradient, A.conj().T @ residuals, sizes.T @ largest),
        ]

    def _gram_matrices(self):
        # Only estimators ask for an intercept here, and their matrices are real.
        has_intercept = self._has_intercept and self._view.A.dtype.kind != "c"
        design = self._design if has_intercept else self._view
        A, sizes = design.A, design.sizes
        weights = self._weights if self._has_weights else None
        operator = GramOperator(
            fitting.steps(self._view.X, weights=weights, intercept=has_intercept)
        )
        return operator, (A.conj().T * self._weights) @ A, (sizes.T * self._weights) @ sizes

    def _gram(self):
        operator, expected, size = self._gram_matrices()
        w = self._operand(len(expected))
        return [Comparison(operator @ w, expected @ w, size @ abs(w))]

    def _whole_gram(self):
        operator, expected, size = self._gram_matrices()
        return [Comparison(operator.toarray(), expected, size)]

    def _a_sample_gram(self):
        """A sample shares its view's weights and mask."""
        view = self._view
        steps = fitting.steps(view.X, weights=self._weights)
        sample = steps.on_sample(2)
        rows = steps.of_sample(sample, 2, np.arange(len(view.A)))
        A, sizes, weights = view.A[rows], view.sizes[rows], self._weights[rows]
        expected, size = (A.conj().T * weights) @ A, (sizes.T * weights) @ sizes
        w = self._operand(len(expected))
        return [
            Comparison(sample.gram(), expected, size),
            Comparison(sample.gram_product(w), expected @ w, size @ abs(w)),
        ]

    def _moments(self, axis):
        view = self._view
        size = view.sizes.max(axis=axis)
        return [
            Comparison(view.X.mean(axis=axis), view.A.mean(axis=axis), size),
            Comparison(view.X.std(axis=axis), view.A.std(axis=axis), size),
        ]

    def _column_moments(self):
        return self._moments(0)

    def _row_moments(self):
        return self._moments(1)

    # Named losses.

    def _named_objective(self):
        self.features = (*self._design.features, f"the {self._loss} loss")
        row_data = [self._given_y]
        if self._y.dtype == bool:
            self.features += ("boolean labels",)
        if self._has_weights:
            self.features += ("weights",)
            row_data.append(self._weights)
        if self._named is None:
            self._named = self._view.X.objective(
                self._loss, *row_data, intercept=self._has_intercept
            )
        return self._named

    def _point(self):
        """Return a w at which no z is far from 0, and each row's weighted `_terms` there."""
        A, sizes = self._design.A, self._design.sizes
        is_of_classes = self._loss == "multinomial"
        w = self._rng.uniform(-2, 2, (A.shape[1], _CLASSES if is_of_classes else 1))
        w /= len(w) * np.maximum(1, sizes.max(axis=0))[:, None]
        weighted = [(terms.T * self._weights).T for terms in _terms(self._loss, A @ w, self._y)]
        return w if is_of_classes else w[:, 0], *weighted

    def _named_loss(self):
        A, sizes = self._design.A, self._design.sizes
        w, losses, derivatives, _ = self._point()
        value, gradient = self._named_objective()(w)
        return [
            Comparison(np.array(value), losses.sum(), abs(losses).sum()),
            Comparison(gradient, (A.T @ derivatives).reshape(w.shape), sizes.T @ abs(derivatives)),
        ]

    def _hessian_matrices(self):
        w, _, _, hessians = self._point()

        def summed(rows, hessians):
            return np.einsum("ri,rab,rj->iajb", rows, hessians, rows).reshape(w.size, w.size)

        operator = self._named_objective().hessian(w)
        return operator, summed(self._design.A, hessians), summed(self._design.sizes, abs(hessians))

    def _hessian_product(self):
        operator, expected, size = self._hessian_matrices()
        direction = whole_numbers(self._rng, len(expected), float)
        return [Comparison(operator @ direction, expected @ direction, size @ abs(direction))]

    def _whole_hessian(self):
        operator, expected, size = self._hessian_matrices()
        return [Comparison(operator.toarray(), expected, size)]
