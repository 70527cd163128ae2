"""Ops of the form ``conj(X).T @ g(X @ w - shift)``, where g works on each row by itself.

Their parameters are "w" and "shift", which may be None. Those of a named loss may be for several
models at once: see `models`.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_cec._kernels.compiled import ColumnTerms, LoopLoss, Loops, RowData, suits_dense_loops
from dask_cec._kernels.loops import kinds
from dask_cec._ops.losses import Curved, NamedLoss, as_columns
from dask_cec._ops.models import model_count, stacked
from dask_cec._ops.op import Cost, Inputs, Op, Params, StepRows, Weigh, bytes_of, weighted
from dask_cec._types import Array


class GradientSum(NamedTuple):
    """What some rows add up to, in double precision."""

    # For each model.
    losses: Array
    # ``conj(X).T @ weights``, with two axes.
    gradient: Array
    # The sum of each column of the weights, if there is a shift.
    weight: Array


class GradientOp(Op):
    @abstractmethod
    def terms(self, z: Array, params: Params, inputs: Inputs) -> tuple[Array | float, Array]:
        """Return each model's loss summed over some rows, and the rows' weights."""

    def result_columns(self, params: Params) -> int:
        """Return how many columns the weights and the gradient have."""
        return math.prod(params["w"].shape[1:])

    def loop(self, params: Params) -> LoopLoss | None:
        """Return what the compiled loops do in place of `terms` for a real w, if they can."""
        return None

    def row_data(self, inputs: Inputs) -> RowData:
        """Return the inputs as the compiled loops take them."""
        return RowData(weights=inputs.get("weights"))

    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        w = params["w"]
        columns = math.prod(w.shape[1:])
        double = np.result_type(dtype, w.dtype, np.float64)
        return Cost(
            columns,
            param_bytes=bytes_of(params),
            value_bytes=len(w) * self.result_columns(params) * double.itemsize,
            needs_rows=False,
            is_compiled=suits_dense_loops(columns),
        )

    def run(self, rows: StepRows, params: Params) -> GradientSum:
        return self._by_one_loop(rows, params) or self.by_products(
            rows.products, params, rows.loops
        )

    def _real_loop(self, params: Params) -> LoopLoss | None:
        is_complex = np.iscomplexobj(params["w"]) or np.iscomplexobj(params["shift"])
        return None if is_complex else self.loop(params)

    def _by_one_loop(self, rows: StepRows, params: Params) -> GradientSum | None:
        loop = self._real_loop(params)
        is_one_column = self.result_columns(params) == 1 and "shares" not in params
        if loop is None or loop.kind == kinds.MULTINOMIAL or not is_one_column:
            return None
        w = as_columns(params["w"])
        sweep = rows.sweep(loop, w, _shifts(params).tolist(), self.row_data)
        if sweep is None:
            return None
        return GradientSum(np.array([sweep.loss]), sweep.total[:, None], np.array([sweep.weight]))

    def by_products(
        self,
        products: Callable[[Array, Weigh, int], Array],
        params: Params,
        loops: Loops | None = None,
    ) -> GradientSum:
        """Return the value, given a function like `StepRows.products`."""
        columns = self.result_columns(params)
        losses: Array = np.zeros(model_count(params))
        weight: Array = np.zeros(columns)
        loop = self._real_loop(params)
        terms_of = self._terms_by_numpy
        if loops is not None and loop is not None and loop.kind != kinds.GRAM:
            terms_of = partial(self._terms_by_loop, loops, loop)

        def weigh(z: Array, inputs: Inputs) -> Array:
            nonlocal losses, weight
            terms = terms_of(z, params, inputs)
            losses = losses + terms.losses
            weight = weight + terms.weight_sums
            return terms.weights

        gradient = products(params["w"], weigh, columns)
        return GradientSum(losses, gradient, weight)

    def _terms_by_numpy(self, z: Array, params: Params, inputs: Inputs) -> ColumnTerms:
        shift = params["shift"]
        if shift is not None:
            z -= shift
        losses, weights = self.terms(z, params, inputs)
        weights = weights.reshape(len(z), -1)
        if shift is None:
            return ColumnTerms(np.asarray(losses), weights, np.zeros(1))
        double = np.result_type(z.dtype, np.float64)
        # On short rows this is several times as quick as `sum`.
        sums = np.einsum("ij->j", weights, dtype=double, casting="same_kind")
        return ColumnTerms(np.asarray(losses), weights, sums)

    def _terms_by_loop(
        self, loops: Loops, loop: LoopLoss, z: Array, params: Params, inputs: Inputs
    ) -> ColumnTerms:
        z = as_columns(z)
        columns = self.result_columns(params)
        outputs = columns // model_count(params)
        shares = (inputs["groups"], params["shares"]) if "shares" in params else None
        data = self.row_data(inputs)
        has_directions = z.shape[1] > columns
        return loops.column_terms(
            loop, z, _shifts(params), outputs, data, shares, has_directions=has_directions
        )

    def add(self, values: Iterable[GradientSum]) -> GradientSum:
        first, *rest = values
        if not rest:
            return first
        # In place after the first, since a wide gradient is costly to allocate.
        gradient = first.gradient + rest[0].gradient
        for value in rest[1:]:
            gradient += value.gradient
        losses = sum((value.losses for value in rest), first.losses)
        weight = sum((value.weight for value in rest), first.weight)
        return GradientSum(losses, gradient, weight)


def _shifts(params: Params) -> Array:
    """Return a real shift for each column of w."""
    shift = params["shift"]
    if shift is None:
        return np.zeros(math.prod(params["w"].shape[1:]))
    return np.ravel(shift).astype(float, copy=False)


@dataclass(frozen=True)
class GramProduct(GradientOp):
    """``conj(X).T @ diag(weights) @ X @ w``. Each model has as many columns."""

    def terms(self, z: Array, params: Params, inputs: Inputs) -> tuple[float, Array]:
        by_model = z.reshape(len(z) * model_count(params), -1)
        return 0.0, weighted(by_model, stacked(params, inputs).get("weights"))

    def loop(self, params: Params) -> LoopLoss:
        return LoopLoss(kinds.GRAM)


@dataclass(frozen=True)
class LossGradient(GradientOp):
    """A named loss, and its gradient."""

    loss: NamedLoss

    def terms(self, z: Array, params: Params, inputs: Inputs) -> tuple[Array, Array]:
        height = len(z)
        models = model_count(params)
        inputs = stacked(params, inputs)
        weights = inputs.get("weights")
        with np.errstate(all="ignore"):
            arguments = self.loss.arguments(z.reshape(height * models, -1), inputs)
            losses, derivative = self.loss.terms(*arguments)
            totals = weighted(losses, weights).reshape(height, models, -1).sum(axis=(0, 2))
            return totals, weighted(derivative, weights)

    def loop(self, params: Params) -> LoopLoss:
        return self.loss.loop

    def row_data(self, inputs: Inputs) -> RowData:
        return _loss_data(self.loss, inputs)


@dataclass(frozen=True)
class HessianProduct(GradientOp):
    """A Hessian times some directions.

    The first columns of w are the models' points, of so many ``outputs`` each. The rest are the
    directions, in the shape (models, outputs, directions), and only those get a result.
    """

    loss: Curved
    outputs: int

    def result_columns(self, params: Params) -> int:
        return int(params["w"].shape[1]) - model_count(params) * self.outputs

    def terms(self, z: Array, params: Params, inputs: Inputs) -> tuple[float, Array]:
        z = as_columns(z)
        height = len(z) * model_count(params)
        point_columns = model_count(params) * self.outputs
        points = z[:, :point_columns].reshape(height, self.outputs)
        directions = z[:, point_columns:].reshape(height, self.outputs, -1)
        inputs = stacked(params, inputs)
        curvature = self.loss.curvature_at(points, params, inputs)
        products = curvature.times(directions).reshape(height, -1)
        return 0.0, weighted(products, inputs.get("weights"))

    def loop(self, params: Params) -> LoopLoss | None:
        has_one_direction = params["w"].shape[1] == 2 * self.result_columns(params)
        return self.loss.loop if has_one_direction else None

    def row_data(self, inputs: Inputs) -> RowData:
        return _loss_data(self.loss, inputs)


def _loss_data(loss: Curved, inputs: Inputs) -> RowData:
    return RowData(loss.labels(inputs["y"]), inputs.get("offset"), inputs.get("weights"))
