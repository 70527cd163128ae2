"""Steps on a handle or a view: each is a step on the stored matrix, with corrections.

If a view's rows are not stored rows, a step is two products, and its row data stays on the client.
"""

import copy
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from dask_cec._client.row_data import Cached, reserve_all
from dask_cec._client.steps import ChosenRows, UserLoss, run_step
from dask_cec._client.stored_rows import StoredRows
from dask_cec._client.subsets import as_key, scattered
from dask_cec._client.view_spec import ViewSpec
from dask_cec._coding.operand import result_dtype
from dask_cec._kernels.dense import Dense
from dask_cec._ops.gradients import GradientOp, GradientSum, GramProduct, HessianProduct
from dask_cec._ops.hessians import (
    GramMatrix,
    HessianMatrix,
    LargestMove,
    LeadingHessian,
    NormalEquations,
)
from dask_cec._ops.losses import Curved, NamedLoss
from dask_cec._ops.op import BlockOp, Params, Weigh
from dask_cec._ops.scores import ScoreSums
from dask_cec._ops.statistics import ColumnMoments, ColumnSums
from dask_cec._planning.user_losses import TRIAL_ROWS
from dask_cec._types import Array

# An operand or a result that is made on the client is cut to about this many entries.
ENTRIES_AT_ONCE = 1 << 23


class ViewSteps:
    """A view with some named row data, which all its steps share.

    With an ``intercept``, the matrix has a column of ones after its own. A method that takes
    ``shares`` serves several models at once, as `_ops/models.py` describes, if the view has stored
    rows. Their columns of ``w`` lie side by side.
    """

    def __init__(
        self,
        view: ViewSpec,
        row_data: Mapping[str, Array | StoredRows],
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
            self._local_data = {name: np.array(values) for name, values in row_data.items()}
            self._local_loss = user_loss
        elif view.shape[0]:
            self._rows = ChosenRows.of(matrix, view.subset)
            self._inputs = {name: self._cached(values) for name, values in row_data.items()}
            cached = list(self._inputs.values())
            if user_loss is not None:
                self._user_loss = UserLoss(matrix, user_loss)
                cached.append(self._user_loss.cached)
            reserve_all(cached)

    def _cached(self, values: Array | StoredRows) -> Cached:
        if isinstance(values, StoredRows):
            return values.cached
        return Cached.of_rows(self.view.matrix, values, self.view.subset.rows)

    @property
    def width(self) -> int:
        """The number of columns, the intercept's included."""
        return self.view.shape[1] + self.intercept

    def on_columns(self, columns: Array) -> "ViewSteps":
        """Return the steps on some of the columns. They share our row data."""
        steps = copy.copy(self)
        steps.view = self.view.narrowed(1, columns)
        return steps

    def on_sample(self, every: int) -> "ViewSteps":
        """Return the steps on about one row in ``every``. They share our row data."""
        steps = copy.copy(self)
        steps.view = self.view.sampled(every)
        steps._local_data = {
            n: self.of_sample(steps, every, v) for n, v in self._local_data.items()
        }
        if self._rows is not None and steps.view.shape[0]:
            steps._rows = ChosenRows.of(self.view.matrix, steps.view.subset)
        else:
            steps._rows = None
        return steps

    def of_sample(self, sample: "ViewSteps", every: int, values: Any) -> Any:
        """Return the entries of our row data that go with ``sample``, which is `on_sample`'s."""
        if isinstance(values, StoredRows):
            return values.on(sample.view)
        return values[self.view.sample_positions(every)]

    # Gradients.

    @property
    def fingerprint(self) -> int:
        """What tells the user's loss from another."""
        return self._user_loss.fingerprint if self._user_loss else 0

    def gradient(self, op: GradientOp, w: Array) -> tuple[float, Array]:
        """Return the op's loss at ``w``, and its gradient, in the shape of ``w``."""
        losses, gradient = self.gradients(op, w)
        return float(losses[0]), gradient.reshape(w.shape)

    def gradients(
        self, op: GradientOp, w: Array, shares: Array | None = None
    ) -> tuple[Array, Array]:
        """Return each model's loss, and the gradients side by side."""
        height, width = self.view.shape
        dtype = result_dtype(self.view.dtype, w.dtype)
        params: dict[str, Any] = {"w": w[:width], **_of_models(shares)}
        if height == 0 or 0 in w.shape[1:]:
            return np.zeros(1), np.zeros((len(w), op.result_columns(params)), dtype)
        params["shift"] = np.negative(w[width], dtype=dtype) if self.intercept else None
        if self._rows is None:
            losses, gradient, weight = self._on_the_client(op, params)
        else:
            losses, gradient, weight = self._on_workers(op, params, self._rows)
        if self.intercept:
            gradient = np.vstack([gradient, weight])
        with np.errstate(all="ignore"):
            return losses, gradient.astype(dtype)

    def _on_workers(self, op: GradientOp, params: Params, rows: ChosenRows) -> GradientSum:
        view = self.view
        w = params["w"]
        shift = params["shift"]
        standard = view.standard
        center = standard.center if standard else None
        columns = view.subset.columns
        with np.errstate(all="ignore"):
            if standard is not None:
                w = standard.divide(w)
            if center is not None:
                shift = center @ w if shift is None else center @ w + shift
        width = view.matrix.shape[1]
        params = {**params, "w": scattered(w, columns, width), "shift": shift}
        value: GradientSum = run_step(
            view.matrix, op, params, self._inputs, rows, view.precision, self._user_loss
        )
        gradient = value.gradient[:width][as_key(columns)]
        with np.errstate(all="ignore"):
            if center is not None:
                gradient = gradient - np.outer(center.conj(), value.weight)
            if standard is not None:
                gradient = standard.divide(gradient)
        return GradientSum(value.losses, gradient, value.weight)

    def _on_the_client(self, op: GradientOp, params: Params) -> GradientSum:
        params = {**params, "loss": self._local_loss}
        shift = params["shift"]

        def products(w: Array, weigh: Weigh, columns: int) -> Array:
            z = self.view.eager(w)
            if self._local_loss is not None and len(z) > TRIAL_ROWS:
                # A slip in broadcasting shows on a few rows, and would take m * m numbers on all.
                few = {name: values[:TRIAL_ROWS] for name, values in self._local_data.items()}
                op.terms(z[:TRIAL_ROWS] - (0 if shift is None else shift), params, few)
            return self.view.H.eager(weigh(z, self._local_data))

        return op.by_products(products, params)

    def hessian_product(
        self, loss: Curved, w: Array, directions: Array, shares: Array | None = None
    ) -> Array:
        """Multiply by the Hessian at ``w``, which has two axes.

        The first axis of ``directions`` is that of ``w.ravel()``.
        """
        if not directions.size:
            return np.zeros(directions.shape)
        outputs = w.shape[1] // _count(shares)
        operand = np.hstack([w, directions.reshape(len(w), -1)])
        _, products = self.gradients(HessianProduct(loss, outputs), operand, shares)
        return products.reshape(directions.shape)

    def gram_product(self, operand: Array, shares: Array | None = None) -> Array:
        return self.gradients(GramProduct(), operand, shares)[1].reshape(operand.shape)

    # Steps on the rows themselves.

    def gram(self) -> Array:
        """Return the square array that `gram_product` multiplies by."""
        dtype = self.view.dtype
        if not self._can_square:
            return self._square_by_products(self.gram_product, self.width, dtype)
        (square,) = self._squares(GramMatrix(self.intercept), {}, self._scale, "The Gram matrix")
        return np.ascontiguousarray(square, dtype)

    def hessians(self, loss: Curved, w: Array, shares: Array | None = None) -> Array:
        """Return, for each model, the square array that `hessian_product` multiplies by."""
        if not self._can_square:
            times = partial(self.hessian_product, loss, w)
            return self._square_by_products(times, w.size, np.dtype(float))[None]
        params = {"w": w / self._scale[:, None], **_of_models(shares)}
        scale = self._scale.repeat(w.shape[1] // _count(shares))
        return self._squares(HessianMatrix(loss), params, scale, "The Hessian")

    def leading_hessians(self, op: LeadingHessian, w: Array, shares: Array | None = None) -> Array:
        """Return the op's value, with the levels not centred: see `column_terms`."""
        scale = self._scale
        params = {"w": w / scale[:, None], **_of_models(shares)}
        hessians: Array = self._on_centred_rows(op, params)
        scale = np.append(scale[: self.view.shape[1]], 1)
        hessians /= scale[:, None]
        hessians[..., :-1] /= scale[: op.count]
        return hessians

    def column_terms(self) -> tuple[Array, Array]:
        """Return c and s, such that each of the view's columns is the stored one over s, less c."""
        standard = self.view.standard
        scale = self._scale[: self.view.shape[1]]
        center = 0.0 if standard is None or standard.center is None else standard.center
        return center / scale, scale

    def normal_equations(self, op: NormalEquations, shares: Array) -> Array:
        """Return the op's value. The view has stored rows, and a column at least."""
        scale = np.append(self._scale[: self.view.shape[1]], np.ones(1 + op.targets))
        return self._squares(op, {"shares": shares}, scale, "The Gram matrices")

    def column_sums(self, shares: Array | None = None) -> list[ColumnSums]:
        """Return each model's moments of the view's stored rows, before they are standardised."""
        params = {"columns": self._columns, **_of_models(shares)}
        sums: list[ColumnSums] = self._run(ColumnMoments(), params)
        return sums

    def largest_moves(
        self, loss: NamedLoss, w: Array, step: Array, shares: Array | None = None
    ) -> Array:
        """Return each model's `NamedLoss.largest_move`. ``w`` and ``step`` have two axes."""
        return self._of_scores(LargestMove(loss), shares, w=w, step=step)

    def score_sums(self, op: ScoreSums, w: Array, shares: Array | None = None) -> Array:
        return self._of_scores(op, shares, w=w)

    def _of_scores(self, op: BlockOp, shares: Array | None, **operands: Array) -> Array:
        """Run an op that uses the rows only for their products with some of its parameters."""
        if self._rows is not None:
            params = {name: w / self._scale[:, None] for name, w in operands.items()}
            return np.asarray(self._on_centred_rows(op, params | _of_models(shares)))
        # The products stand in for the rows, and each operand picks its own.
        width = self.view.shape[1]
        joined = np.hstack(list(operands.values()))
        z = self.view.eager(joined[:width]) + joined[width:].sum(axis=0)
        picks = np.hsplit(np.eye(z.shape[1]), len(operands))
        with np.errstate(all="ignore"):
            params = dict(zip(operands, picks, strict=True))
            return np.asarray(op.apply(Dense(z), params, self._local_data))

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

    def _squares(self, op: BlockOp, params: Params, scale: Array, what: str) -> Array:
        """Run an op whose value is a square for each model, and divide both sides by ``scale``."""
        shape = _count(params.get("shares")), len(scale), len(scale)
        link = self.view.matrix.link()
        lineup = link.current()
        double = np.result_type(self.view.dtype, np.float64)
        copies = 2 + link.matrix.sums_held(lineup.workers, double)
        needed = copies * double.itemsize * math.prod(shape)
        lineup.room.require(needed, what, "Multiply by the operator instead")
        # One worker's answer may be the network's own buffer.
        value = np.require(self._on_centred_rows(op, params), requirements=["A", "W"])
        squares: Array = value.reshape(shape)
        if (scale != 1).any():
            squares /= scale
            squares /= scale[:, None]
        return squares

    @property
    def _columns(self) -> Array | None:
        """The stored columns that the view has. None is all of them."""
        columns = self.view.subset.columns
        return None if columns is None else np.asarray(columns)

    def _on_centred_rows(self, op: BlockOp, params: Params) -> Any:
        """Return an op's value on the view's rows, centred but not scaled."""
        view = self.view
        params = {**params, "columns": self._columns}
        if view.standard is not None and view.standard.center is not None:
            params["center"] = scattered(view.standard.center, self._columns, view.matrix.shape[1])
        return self._run(op, params)

    def _run(self, op: BlockOp, params: Params) -> Any:
        assert self._rows is not None
        view = self.view
        return run_step(
            view.matrix, op, params, self._inputs, self._rows, view.precision, self._user_loss
        )


def _of_models(shares: Array | None) -> dict[str, Array]:
    return {} if shares is None else {"shares": shares}


def _count(shares: Array | None) -> int:
    return 1 if shares is None else shares.shape[1]
