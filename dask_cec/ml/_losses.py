"""A named loss on a design, as a weighted mean over the rows, of flat coefficients."""

import copy

import numpy as np

from dask_cec._client import fitting
from dask_cec._ops.gradients import LossGradient
from dask_cec._ops.losses import NamedLoss, Squared
from dask_cec.ml._design import Design, column_blocks, require_finite
from dask_cec.ml._progress import Progress
from dask_cec.ml._types import Array, MatVec


class MeanLoss:
    """A loss of the coefficients, which are ``shape`` flattened.

    That shape has a row for each of the design's columns, and then one for the intercept.
    ``curvature`` is a typical row's second derivative, for each output.
    """

    def __init__(
        self,
        design: Design,
        pointwise: NamedLoss,
        y: Array,
        weights: Array | None,
        curvature: Array,
        *,
        intercept: bool,
    ) -> None:
        self.design = design
        self.pointwise = pointwise
        self.weights = weights
        self.intercept = intercept
        self.shape = design.width + int(intercept), len(curvature)
        ones = np.ones(int(intercept))
        # A guess at the Hessian's diagonal.
        self.diagonal = np.outer(np.append(design.spread**2, ones), curvature).ravel()
        # The square root of the same before centring, which rounding follows. A Hessian updates it.
        self.sizes = np.outer(np.append(design.size, ones), np.sqrt(curvature)).ravel()
        # A constant column's gradient is only rounding, so its coefficients stay at zero.
        self.is_free = self.diagonal > 0
        self.penalized = np.arange(len(self.is_free)) < design.width * len(curvature)
        steps = fitting.steps(design.view, intercept=intercept, y=y, weights=weights)
        self.whole = Part(steps, pointwise, len(curvature), weights, design.progress)

    def with_pointwise(self, pointwise: NamedLoss) -> "MeanLoss":
        """Return another loss of the same labels, which are not sent again."""
        other = copy.copy(self)
        other.pointwise = pointwise
        other.sizes = self.sizes.copy()
        other.whole = copy.copy(self.whole)
        other.whole.pointwise = pointwise
        return other

    @property
    def is_quadratic(self) -> bool:
        return isinstance(self.pointwise, Squared)

    def __call__(self, w: Array) -> tuple[float, Array]:
        value, gradient = self.whole(w)
        return value, np.where(self.is_free, gradient, 0)

    def indices_of(self, features: Array) -> Array:
        """Return the indices of these features' coefficients in the flat vector."""
        outputs = self.shape[1]
        indices: Array = (features[:, None] * outputs + np.arange(outputs)).ravel()
        return indices

    def flattened(self, coefficients: Array) -> Array:
        """Turn the matrix's coefficients, with the intercept last, into the design's."""
        w = coefficients[: self.shape[0]] * self.is_free.reshape(self.shape)
        if self.intercept:
            w[-1] += self.design.center @ coefficients[:-1]
        return w.ravel()

    def coefficients(self, w: Array) -> Array:
        """The inverse of `flattened`. With no intercept, the last row is zeros."""
        W = np.zeros((self.design.width + 1, self.shape[1]))
        W[: self.shape[0]] = w.reshape(self.shape)
        W[-1] -= self.design.center @ W[:-1]
        return W


class Part:
    """The mean loss of some rows or columns, or of all. Each evaluation takes a pass."""

    def __init__(
        self,
        steps: fitting.ViewSteps,
        pointwise: NamedLoss,
        outputs: int,
        weights: Array | None,
        progress: Progress,
    ) -> None:
        self.pointwise = pointwise
        self.rows = steps.view.shape[0]
        self._steps = steps
        self._outputs = outputs
        self._weights = weights
        self._progress = progress
        self._total = self.rows if weights is None else weights.sum()

    def on_columns(self, columns: Array) -> "Part":
        steps = self._steps.on_columns(columns)
        return Part(steps, self.pointwise, self._outputs, self._weights, self._progress)

    def on_sample(self, every: int) -> "Part":
        """Return the mean loss of about one row in ``every``."""
        steps, rows = self._steps.on_sample(every)
        weights = None if self._weights is None else self._weights[rows]
        return Part(steps, self.pointwise, self._outputs, weights, self._progress)

    def __call__(self, w: Array) -> tuple[float, Array]:
        value, gradient = self.evaluate(self.pointwise, self._with_two_axes(w))
        return value, gradient.ravel()

    def evaluate(self, pointwise: NamedLoss, W: Array) -> tuple[float, Array]:
        """Return the mean of any loss of our labels, and its gradient."""
        value, gradient = self._steps.gradient(LossGradient(pointwise), W)
        return value / self._total, self._mean(gradient)

    def hessian(self, w: Array) -> Array:
        if isinstance(self.pointwise, Squared):
            sums = self._steps.gram()
        else:
            sums = self._steps.hessian(self.pointwise, self._with_two_axes(w))
        return require_finite(self._mean(sums))

    def hessian_times(self, w: Array) -> MatVec:
        """Return the function that multiplies by the Hessian at ``w``."""
        point = self._with_two_axes(w).copy()

        def times_block(directions: Array) -> Array:
            if isinstance(self.pointwise, Squared):
                return self._mean(self._steps.gram_product(directions))
            return self._mean(self._steps.hessian_product(self.pointwise, point, directions))

        def times(vectors: Array) -> Array:
            columns = vectors.reshape(len(vectors), -1)
            # Workers get every stored column of the operand, also for a part that has few.
            length = max(len(vectors), self._steps.view.matrix.shape[1] * self._outputs)
            blocks = column_blocks(columns.shape[1], length)
            products = np.hstack([times_block(columns[:, block]) for block in blocks])
            return require_finite(products.reshape(vectors.shape))

        return times

    def largest_move(self, w: Array, step: Array) -> float:
        """Return how far ``step`` moves z in any row whose loss still curves."""
        point = self._with_two_axes(w)
        move = self._steps.largest_move(self.pointwise, point, self._with_two_axes(step))
        self._progress.count_pass()
        return move

    def _with_two_axes(self, w: Array) -> Array:
        return w.reshape(-1, self._outputs)

    def _mean(self, sums: Array) -> Array:
        self._progress.count_pass()
        return sums / self._total
