"""A named loss on a design, as a weighted mean over the rows, of flat coefficients."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_cec.ml._design import Design, require_finite
from dask_cec.ml._types import Array


class MeanLoss:
    """The coefficients are ``shape`` flattened: a row for each column, and then the intercept.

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
        self.design, self.intercept = design, intercept
        self.shape = design.width + intercept, len(curvature)
        self._name, self._y, self._weights = name, y, weights
        sizes = np.append(design.spread**2, np.ones(int(intercept)))
        # A guess at the Hessian's diagonal.
        self.diagonal = np.outer(sizes, curvature).ravel()
        # A constant column's gradient is only rounding, so its coefficients stay at zero.
        self.live = self.diagonal > 0
        self.penalized = np.arange(len(self.live)) < design.width * len(curvature)
        self._whole = self.part()

    def part(self, rows: Array | None = None, columns: Array | None = None) -> "Part":
        view, y, weights = self.design.view, self._y, self._weights
        if rows is not None:
            view, y, weights = view[rows], y[rows], None if weights is None else weights[rows]
        view = view if columns is None else view[:, columns]
        function = view.objective(self._name, y, weights, intercept=self.intercept)
        total = len(y) if weights is None else weights.sum()
        return Part(function, total, self.shape[1], self.design.progress.count_pass)

    def __call__(self, w: Array) -> tuple[float, Array]:
        value, gradient = self._whole(w)
        return value, np.where(self.live, gradient, 0)

    def hessian(self, w: Array) -> Array:
        return self._whole.hessian(w)

    def hessian_times(self, w: Array) -> Callable[[Array], Array]:
        return self._whole.hessian_times(w)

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
    """The mean loss of some rows or columns, or of all."""

    def __init__(self, function: Any, total: float, outputs: int, tick: Callable[[], None]) -> None:
        self._function, self._total, self._tick = function, total, tick
        self._shape = (-1,) if outputs == 1 else (-1, outputs)

    def __call__(self, w: Array) -> tuple[float, Array]:
        value, gradient = self._function(w.reshape(self._shape))
        return value / self._total, self._mean(gradient).ravel()

    def hessian(self, w: Array) -> Array:
        return require_finite(self._mean(self._function.hessian(w.reshape(self._shape)).toarray()))

    def hessian_times(self, w: Array) -> Callable[[Array], Array]:
        operator = self._function.hessian(w.reshape(self._shape))
        return lambda vectors: require_finite(self._mean(operator @ vectors))

    def _mean(self, sums: Array) -> Array:
        self._tick()
        return sums / self._total
