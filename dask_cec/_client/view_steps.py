"""Steps on a handle or a view: each is a step on the stored matrix, with corrections.

If a view's rows are not stored rows, a step is two products, and its row data stays on the client.
"""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from dask_cec._client.row_data import Cached, reserve_all
from dask_cec._client.steps import ChosenRows, UserLoss, run_step
from dask_cec._client.subsets import as_key, scattered
from dask_cec._client.view_spec import ViewSpec
from dask_cec._coding.operand import result_dtype
from dask_cec._ops.curvature import GramMatrix, HessianMatrix, LargestMove
from dask_cec._ops.gradients import (
    GradientOp,
    GradientSum,
    GramProduct,
    HessianProduct,
    UserLossGradient,
)
from dask_cec._ops.losses import NamedLoss
from dask_cec._ops.op import BlockOp, Params, Weigh
from dask_cec._planning.user_losses import TRIAL_ROWS
from dask_cec._types import Array

# An operand or a result that is made on the client is cut to about this many entries.
ENTRIES_AT_ONCE = 1 << 23


class ViewSteps:
    """A view with some named row data, which all its steps share.

    With an ``intercept``, the matrix has a column of ones after its own.
    """

    def __init__(
        self,
        view: ViewSpec,
        row_data: Mapping[str, Array],
        *,
        intercept: bool = False,
        user_loss: Callable[..., Any] | None = None,
    ) -> None:
        self.view = view
        self.intercept = intercept
        # For steps on the workers.
        self._rows: ChosenRows | None = None
        self._inputs: dict[str, Cached] = {}
        self._user_loss: UserLoss | None = None
        # For steps on the client.
        self._local_data: dict[str, Array] = {}
        self._local_loss: Callable[..., Any] | None = None

        matrix = view.matrix
        matrix.link()  # raises if it has been released
        if not view.has_stored_rows:
            self._local_data = {name: values.copy() for name, values in row_data.items()}
            self._local_loss = user_loss
        elif view.shape[0]:
            index = view.subset.indices[0]
            self._rows = ChosenRows.of(matrix, view.subset)
            self._inputs = {n: Cached.of_rows(matrix, v, index) for n, v in row_data.items()}
            cached = list(self._inputs.values())
            if user_loss is not None:
                self._user_loss = UserLoss(matrix, user_loss)
                cached.append(self._user_loss.cached)
            reserve_all(cached)

    @property
    def width(self) -> int:
        """The number of columns, the intercept's included."""
        return self.view.shape[1] + self.intercept

    def on_columns(self, columns: Array) -> "ViewSteps":
        """Return the steps on some of the columns. They share our row data."""
        steps = copy.copy(self)
        steps.view = self.view.narrowed(1, columns)
        return steps

    def on_sample(self, every: int) -> tuple["ViewSteps", Array]:
        """Return the steps on about one row in ``every``, and its rows. They share our row data."""
        steps = copy.copy(self)
        steps.view, positions = self.view.sampled(every)
        steps._local_data = {name: values[positions] for name, values in self._local_data.items()}
        if self._rows is not None and len(positions):
            steps._rows = ChosenRows.of(self.view.matrix, steps.view.subset)
        else:
            steps._rows = None
        return steps, positions

    # Gradients.

    def gradient(self, op: GradientOp, w: Array) -> tuple[float, Array]:
        """Return the op's loss at ``w``, and its gradient, in the shape of ``w``."""
        height, width = self.view.shape
        dtype = result_dtype(self.view.dtype, w.dtype)
        if height == 0 or 0 in w.shape[1:]:
            return 0.0, np.zeros(w.shape, dtype)
        shift = np.negative(w[width], dtype=dtype) if self.intercept else None
        if self._rows is None:
            loss, gradient, weight = self._on_the_client(op, w[:width], shift)
        else:
            loss, gradient, weight = self._on_workers(op, w[:width], shift, self._rows)
        if self.intercept:
            gradient = np.vstack([gradient, weight])
        with np.errstate(all="ignore"):
            return loss, gradient.reshape(w.shape).astype(dtype)

    def user_gradient(self, w: Array) -> tuple[float, Array]:
        """As `gradient`, for the user's loss."""
        return self.gradient(self._user_loss.op if self._user_loss else UserLossGradient(0), w)

    def _on_workers(self, op: GradientOp, w: Array, shift: Any, rows: ChosenRows) -> GradientSum:
        view = self.view
        standard = view.standard
        center = standard.center if standard else None
        columns = view.subset.indices[1]
        with np.errstate(all="ignore"):
            if standard is not None:
                w = standard.divide(w)
            if center is not None:
                shift = center @ w if shift is None else center @ w + shift
        width = view.matrix.shape[1]
        params = {"w": scattered(w, columns, width), "shift": shift}
        value: GradientSum = run_step(
            view.matrix, op, params, self._inputs, rows, view.precision, self._user_loss
        )
        gradient = value.gradient[:width][as_key(columns)]
        with np.errstate(all="ignore"):
            if center is not None:
                gradient = gradient - np.outer(center.conj(), value.weight)
            if standard is not None:
                gradient = standard.divide(gradient)
        return GradientSum(value.loss, gradient, value.weight)

    def _on_the_client(self, op: GradientOp, w: Array, shift: Any) -> GradientSum:
        params = {"w": w, "shift": shift, "loss": self._local_loss}

        def products(w: Array, weigh: Weigh) -> Array:
            z = self.view.eager(w)
            if self._local_loss is not None and len(z) > TRIAL_ROWS:
                # A slip in broadcasting shows on a few rows, and would take m * m numbers on all.
                few = {name: values[:TRIAL_ROWS] for name, values in self._local_data.items()}
                op.terms(z[:TRIAL_ROWS] - (0 if shift is None else shift), params, few)
            weights = weigh(z, self._local_data)
            return self.view.H.eager(weights.reshape(len(z), -1))

        return op.by_products(products, params)

    def hessian_product(self, loss: NamedLoss, w: Array, directions: Array) -> Array:
        """Multiply by the Hessian at ``w``, which has two axes.

        The first axis of ``directions`` is that of ``w.ravel()``.
        """
        if not directions.size:
            return np.zeros(directions.shape)
        outputs = w.shape[1]
        operand = np.hstack([w, directions.reshape(len(w), -1)])
        _, products = self.gradient(HessianProduct(loss, outputs), operand)
        return products[:, outputs:].reshape(directions.shape)

    def gram_product(self, operand: Array) -> Array:
        return self.gradient(GramProduct(), operand)[1]

    # Steps on the rows themselves.

    def gram(self) -> Array:
        """Return the square array that `gram_product` multiplies by."""
        dtype = self.view.dtype
        if not self._can_square:
            return self._square_by_products(self.gram_product, self.width, dtype)
        square = self._square(GramMatrix(self.intercept), {}, 1, "The Gram matrix")
        return np.ascontiguousarray(square, dtype)

    def hessian(self, loss: NamedLoss, w: Array) -> Array:
        """Return the square array that `hessian_product` multiplies by."""
        if not self._can_square:
            times = partial(self.hessian_product, loss, w)
            return self._square_by_products(times, w.size, np.dtype(float))
        params = {"w": w / self._scale[:, None]}
        return self._square(HessianMatrix(loss), params, w.shape[1], "The Hessian")

    def largest_move(self, loss: NamedLoss, w: Array, step: Array) -> float:
        """Return `NamedLoss.largest_move` of all the rows. ``w`` and ``step`` have two axes."""
        if self._rows is not None:
            scale = self._scale[:, None]
            params = {"w": w / scale, "step": step / scale}
            return float(self._on_centred_rows(LargestMove(loss), params))
        width = self.view.shape[1]
        z = self.view.eager(w[:width]) + w[width:].sum(axis=0)
        moves = self.view.eager(step[:width]) + step[width:].sum(axis=0)
        with np.errstate(all="ignore"):
            return loss.largest_move(z, moves)

    @property
    def _can_square(self) -> bool:
        return self._rows is not None and self.view.shape[1] > 0

    @property
    def _scale(self) -> Array:
        """What each column is divided by."""
        scale = np.ones(self.width)
        standard = self.view.standard
        if standard is not None and standard.scale is not None:
            scale[: len(standard.scale)] = standard.scale
        return scale

    def _square_by_products(
        self, times: Callable[[Array], Array], size: int, dtype: np.dtype[Any]
    ) -> Array:
        """Multiply by the identity, some columns at a time: all at once would be X made dense."""
        entries_per_column = max(1, self.view.shape[0] * size)
        count = max(1, ENTRIES_AT_ONCE * self.width // entries_per_column)
        square = np.empty((size, size), dtype)
        for first in range(0, size, count):
            identity = np.eye(size, min(count, size - first), -first, dtype)
            square[:, first : first + count] = times(identity)
        return square

    def _square(self, op: BlockOp, params: Params, outputs: int, what: str) -> Array:
        """Run an op whose value is a square, with so many ``outputs`` for each column."""
        size = self.width * outputs
        link = self.view.matrix.link()
        lineup = link.current()
        double = np.result_type(self.view.dtype, np.float64)
        copies = 2 + link.matrix.sums_held(lineup.workers, double)
        needed = copies * double.itemsize * size**2
        lineup.room.require(needed, what, "Multiply by the operator instead")
        scale = self._scale.repeat(outputs)
        unscaled = self._on_centred_rows(op, params).reshape(size, size)
        square: Array = unscaled / scale / scale[:, None]
        return square

    def _on_centred_rows(self, op: BlockOp, params: Params) -> Any:
        """Return an op's value on the view's rows, centred but not scaled, and their weights."""
        assert self._rows is not None
        view = self.view
        columns = view.subset.indices[1]
        params = {**params, "columns": None if columns is None else np.asarray(columns)}
        if view.standard is not None and view.standard.center is not None:
            params["center"] = scattered(view.standard.center, columns, view.matrix.shape[1])
        inputs = {name: vector for name, vector in self._inputs.items() if name == "weights"}
        return run_step(view.matrix, op, params, inputs, self._rows, view.precision)
