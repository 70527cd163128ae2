"""A named loss on a design, as a weighted mean over the rows, of flat coefficients."""

from functools import cached_property
from typing import Any

import numpy as np

from dask_cec._client import fitting
from dask_cec.ml._design import Design, column_blocks, require_finite
from dask_cec.ml._types import Array, MatVec


class MeanLoss:
    """The coefficients are ``shape`` flattened: a *line* for each column, and then the intercept.

    ``curvature`` is a typical row's second derivative, for each output.
    """

    def __init__(
        self,
        design: Design,
        name: str,
        y: Array,
        weights: Array | None,
        curvature: Array,
        *,
        intercept: bool,
    ) -> None:
        self.design = design
        self.name = name
        self.y = y
        self.weights = weights
        self.intercept = intercept
        self.shape = design.width + intercept, len(curvature)
        ones = np.ones(int(intercept))
        # A guess at the Hessian's diagonal.
        self.diagonal = np.outer(np.append(design.spread**2, ones), curvature).ravel()
        # The square root of the same before centring, which rounding follows. A Hessian updates it.
        self.sizes = np.outer(np.append(design.size, ones), np.sqrt(curvature)).ravel()
        # A constant column's gradient is only rounding, so its coefficients stay at zero.
        self.live = self.diagonal > 0
        self.penalized = np.arange(len(self.live)) < design.width * len(curvature)
        self.whole = Part(self)

    @property
    def is_quadratic(self) -> bool:
        return self.name == "squared"

    def __call__(self, w: Array) -> tuple[float, Array]:
        value, gradient = self.whole(w)
        return value, np.where(self.live, gradient, 0)

    def places(self, lines: Array) -> Array:
        """Return where these lines' coefficients are."""
        outputs = self.shape[1]
        found: Array = (lines[:, None] * outputs + np.arange(outputs)).ravel()
        return found

    def flattened(self, coefficients: Array) -> Array:
        """Turn the matrix's coefficients, with the intercept last, into the design's."""
        w = coefficients[: self.shape[0]] * self.live.reshape(self.shape)
        if self.intercept:
            w[-1] += self.design.center @ coefficients[:-1]
        return w.ravel()

    def coefficients(self, w: Array) -> Array:
        """The inverse of `flattened`. With no intercept, the last row is zeros."""
        found = np.zeros((self.design.width + 1, self.shape[1]))
        found[: self.shape[0]] = w.reshape(self.shape)
        found[-1] -= self.design.center @ found[:-1]
        return found


class Part:
    """The mean loss of some rows or columns, or of all. Each method takes a pass."""

    def __init__(
        self, loss: MeanLoss, rows: Array | None = None, columns: Array | None = None
    ) -> None:
        self._name = loss.name
        self._intercept = loss.intercept
        self._outputs = loss.shape[1]
        self._design = loss.design
        self._view = loss.design.view
        self._y = loss.y
        self._weights = loss.weights
        if rows is not None:
            self._view = self._view[rows]
            self._y = self._y[rows]
            self._weights = None if loss.weights is None else loss.weights[rows]
        if columns is not None:
            self._view = self._view[:, columns]
        self.rows = len(self._y)
        self._total = self.rows if self._weights is None else self._weights.sum()

    @cached_property
    def _objective(self) -> Any:
        return self._view.objective(self._name, self._y, self._weights, intercept=self._intercept)

    @cached_property
    def _gram(self) -> Any:
        return fitting.gram(self._view, self._weights, intercept=self._intercept)

    def __call__(self, w: Array) -> tuple[float, Array]:
        value, gradient = self._objective(self._shaped(w))
        return value / self._total, self._mean(gradient).ravel()

    def hessian(self, w: Array) -> Array:
        return require_finite(self._mean(self._operator(w).toarray()))

    def hessian_times(self, w: Array) -> MatVec:
        operator = self._operator(w)
        length = self._design.width * self._outputs

        def times(vectors: Array) -> Array:
            columns = vectors.reshape(len(vectors), -1)
            blocks = column_blocks(columns.shape[1], length)
            found = np.hstack([self._mean(operator @ columns[:, block]) for block in blocks])
            return require_finite(found.reshape(vectors.shape))

        return times

    def largest_move(self, w: Array, step: Array) -> float:
        """Return how far ``step`` moves z in any row whose loss still curves."""
        shape = -1, self._outputs
        found = fitting.largest_move(self._objective, w.reshape(shape), step.reshape(shape))
        self._design.progress.count_pass()
        return found

    def _operator(self, w: Array) -> Any:
        if self._name == "squared":
            return self._gram
        return self._objective.hessian(self._shaped(w))

    def _shaped(self, w: Array) -> Array:
        return w if self._outputs == 1 else w.reshape(-1, self._outputs)

    def _mean(self, sums: Array) -> Array:
        self._design.progress.count_pass()
        return sums / self._total
