"""A named loss on a design, as a weighted mean over the rows, of flat coefficients."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dask_cec._client import fitting
from dask_cec._ops.gradients import LossGradient
from dask_cec._ops.hessians import LeadingHessian
from dask_cec._ops.losses import Curved, NamedLoss, Squared
from dask_cec.ml._design import Design, column_blocks, require_finite
from dask_cec.ml._progress import Progress
from dask_cec.ml._row_data import RowData, in_memory
from dask_cec.ml._types import Array, MatVec

T = TypeVar("T")


class MeanLoss:
    """A loss of the coefficients, which are ``shape`` flattened.

    That shape has a row for each of the design's columns, and then one for the intercept.
    ``curvature`` is a typical row's second derivative, for each output.
    """

    def __init__(self, design: Design, whole: "Part", curvature: Array) -> None:
        self.design = design
        self.whole = whole
        self.intercept = intercept = whole.steps.intercept
        self.shape = design.width + int(intercept), len(curvature)
        self.curvature = curvature
        ones = np.ones(int(intercept))
        # A guess at the Hessian's diagonal.
        self.diagonal = np.outer(np.append(design.spread**2, ones), curvature).ravel()
        # The square root of the same before centring, which rounding follows. A Hessian updates it.
        self.sizes = np.outer(np.append(design.size, ones), np.sqrt(curvature)).ravel()
        # A constant column's gradient is only rounding, so its coefficients stay at zero.
        self.is_free = self.diagonal > 0
        self.penalized = np.arange(len(self.is_free)) < design.width * len(curvature)

    @classmethod
    def on(
        cls,
        design: Design,
        pointwise: NamedLoss,
        rows: RowData,
        curvature: Array,
        *,
        intercept: bool,
    ) -> "MeanLoss":
        """Return the loss of all the design's rows. Their data is sent once."""
        steps = fitting.steps(design.view, intercept=intercept, **rows._asdict())
        return cls(design, Part(steps, pointwise, len(curvature), rows, design.progress), curvature)

    def with_pointwise(self, pointwise: NamedLoss) -> "MeanLoss":
        """Return another loss of the same labels, which are not sent again."""
        other = copy.copy(self)
        other.sizes = self.sizes.copy()
        other.whole = copy.copy(self.whole)
        other.whole.pointwise = pointwise
        return other

    @property
    def is_quadratic(self) -> bool:
        return isinstance(self.whole.pointwise, Squared)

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


# One kind of pass, for any number of models. It takes the steps, the loss, the models' shares and
# their operands side by side, and gives each model's sums.
Pass = Callable[..., Sequence[Any]]


def gradients(
    steps: fitting.ViewSteps, loss: NamedLoss, shares: Array | None, W: Array
) -> list[tuple[float, Array]]:
    losses, sums = steps.gradients(LossGradient(loss), W, shares)
    return list(zip(losses.tolist(), np.hsplit(sums, len(losses)), strict=True))


def hessians(steps: fitting.ViewSteps, loss: Curved, shares: Array | None, W: Array) -> list[Array]:
    return list(steps.hessians(loss, W, shares))


def hessian_products(
    steps: fitting.ViewSteps, loss: Curved, shares: Array | None, W: Array, directions: Array
) -> list[Array]:
    if isinstance(loss, Squared):
        sums = steps.gram_product(directions, shares)
    else:
        sums = steps.hessian_product(loss, W, directions, shares)
    return np.hsplit(sums, 1 if shares is None else shares.shape[1])


def largest_moves(
    steps: fitting.ViewSteps, loss: NamedLoss, shares: Array | None, W: Array, step: Array
) -> list[float]:
    return list(steps.largest_moves(loss, W, step, shares).tolist())


class Part:
    """The mean loss of some rows or columns, or of all. Each evaluation takes a pass."""

    def __init__(
        self,
        steps: fitting.ViewSteps,
        pointwise: NamedLoss,
        outputs: int,
        data: RowData,
        progress: Progress,
    ) -> None:
        self.steps = steps
        self.pointwise = pointwise
        self.data = data
        self._outputs = outputs
        self._progress = progress
        self.total_weight = float(data.totals().weights[0])

    @property
    def rows(self) -> int:
        return self.steps.view.shape[0]

    def row_shares(self) -> Array:
        """Return each row's share in the mean."""
        weights = in_memory(self.data.weights, "sample_weight")
        return np.asarray((np.ones(self.rows) if weights is None else weights) / self.total_weight)

    def on_columns(self, columns: Array) -> "Part":
        part = copy.copy(self)
        part.steps = self.steps.on_columns(columns)
        return part

    def on_sample(self, every: int) -> "Part":
        """Return the mean loss of about one row in ``every``."""
        steps = self.steps.on_sample(every)
        data = self.data.mapped(partial(self.steps.of_sample, steps, every))
        return Part(steps, self.pointwise, self._outputs, data, self._progress)

    def _sums(self, kind: Pass, loss: Curved, *operands: Array) -> Any:
        """Return our sums from one pass."""
        (sums,) = kind(self.steps, loss, None, *operands)
        self._progress.count_pass()
        return sums

    def call(self, function: Callable[[], T]) -> T:
        """Call a function that makes passes of its own."""
        return function()

    def __call__(self, w: Array) -> tuple[float, Array]:
        value, gradient = self.evaluate(self.pointwise, self._with_two_axes(w))
        return value, gradient.ravel()

    def evaluate(self, pointwise: NamedLoss, W: Array) -> tuple[float, Array]:
        """Return the mean of any loss of our labels, and its gradient."""
        value, gradient = self._sums(gradients, pointwise, W)
        return value / self.total_weight, gradient / self.total_weight

    def hessian(self, w: Array, loss: Curved | None = None) -> Array:
        """Return the Hessian at ``w``, of our own loss or of another."""
        sums = self._sums(hessians, loss or self.pointwise, self._with_two_axes(w))
        return require_finite(sums / self.total_weight)

    def leading_hessian(self, w: Array, count: int, *, is_first: bool) -> Array:
        """Return the value of `LeadingHessian`. It is for `call`."""
        sums = self._leading_sums(
            LeadingHessian(self.pointwise, count), w[:, None], is_first=is_first
        )
        return require_finite(sums / self.total_weight)

    def _leading_sums(self, op: LeadingHessian, W: Array, *, is_first: bool) -> Array:
        (sums,) = self.steps.leading_hessians(op, W)
        self._progress.count_pass()
        return np.asarray(sums)

    def gram(self) -> Array:
        """Return the weighted mean of each row times itself, with the intercept's one in it."""
        sums = self._sums(hessians, Squared(), np.zeros((self.steps.width, 1)))
        return require_finite(sums / self.total_weight)

    def hessian_times(self, w: Array, loss: Curved | None = None) -> MatVec:
        """Return the function that multiplies by `hessian`."""
        point = self._with_two_axes(w).copy()

        def times_block(directions: Array) -> Array:
            by_feature = directions.reshape(len(point), -1)
            sums: Array = self._sums(hessian_products, loss or self.pointwise, point, by_feature)
            return sums.reshape(directions.shape) / self.total_weight

        def times(vectors: Array) -> Array:
            columns = vectors.reshape(len(vectors), -1)
            # Workers get every stored column of the operand, also for a part that has few.
            length = max(len(vectors), self.steps.view.matrix.shape[1] * self._outputs)
            blocks = column_blocks(columns.shape[1], length)
            products = np.hstack([times_block(columns[:, block]) for block in blocks])
            return require_finite(products.reshape(vectors.shape))

        return times

    def largest_move(self, w: Array, step: Array) -> float:
        """Return how far ``step`` moves z in any row whose loss still curves."""
        operands = self._with_two_axes(w), self._with_two_axes(step)
        return float(self._sums(largest_moves, self.pointwise, *operands))

    def _with_two_axes(self, w: Array) -> Array:
        return w.reshape(-1, self._outputs)
