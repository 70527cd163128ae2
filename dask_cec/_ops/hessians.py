"""Ops for Newton's method that need the rows themselves: whole Gram matrices and Hessians.

A fit runs few of them, often on a sample, so they say little of workers' speeds.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from dask_cec._kernels.rows import RowBlock
from dask_cec._kernels.table import LeadingGram, Table
from dask_cec._ops.curvature import gram
from dask_cec._ops.losses import Curved, NamedLoss, Squared, as_columns
from dask_cec._ops.models import model_count, rows_of_models, scores_of
from dask_cec._ops.op import BlockOp, Cost, Inputs, Params, StepRows, bytes_of, weighted
from dask_cec._types import Array


def _columns_kept(params: Params, width: int) -> int:
    columns = params.get("columns")
    return width if columns is None else len(columns)


@dataclass(frozen=True)
class GramMatrix(BlockOp):
    """``conj(X).T @ diag(weights) @ X``. An intercept is a column of ones after the others."""

    has_intercept: bool = False

    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        side = _columns_kept(params, width) + self.has_intercept
        itemsize = np.result_type(dtype, np.float64).itemsize
        return Cost(width, bytes_of(params), side**2 * itemsize, measures_speed=False)

    def apply(self, block: RowBlock, params: Params, inputs: Inputs) -> Array:
        return block.summed_gram([(block, inputs.get("weights"))], has_intercept=self.has_intercept)

    def run(self, rows: StepRows, params: Params) -> Array | None:
        slabs = ((slab.block, slab.inputs.get("weights")) for slab in self.slabs(rows, params))
        first = next(slabs, None)
        if first is None:
            return None
        return first[0].summed_gram(chain([first], slabs), has_intercept=self.has_intercept)


@dataclass(frozen=True)
class NormalEquations(BlockOp):
    """For each model, the Gram matrix of the columns, a column of ones, and so many ``targets``."""

    loss: Squared
    targets: int

    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        side = _columns_kept(params, width) + 1 + self.targets
        value_bytes = 8 * model_count(params) * side**2
        return Cost(width, bytes_of(params), value_bytes, measures_speed=False)

    def apply(self, block: RowBlock, params: Params, inputs: Inputs) -> Array:
        width = block.shape[1]
        side = width + 1 + self.targets
        squares = np.zeros((model_count(params), side, side))
        for models, rows, own in rows_of_models(block, params, inputs):
            weights = own.get("weights")
            extra = np.column_stack([np.ones(len(rows)), as_columns(self.loss.labels(own["y"]))])
            weighted_extra = np.ascontiguousarray(weighted(extra, weights))
            border = np.zeros((width, extra.shape[1]))
            rows.add_transposed(weighted_extra, border)
            squares[models, :width, :width] = rows.gram(weights, by_roots=True)
            squares[models, :width, width:] = border
            squares[models, width:, :width] = border.T
            squares[models, width:, width:] = extra.T @ weighted_extra
        return squares


@dataclass(frozen=True)
class HessianMatrix(BlockOp):
    """Each model's Hessian at the parameter "w". For coefficients (n, k) it is (n, k, n, k).

    If w has a row to spare, that is the intercept.
    """

    loss: Curved

    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        value_bytes = 8 * params["w"].size ** 2 // model_count(params)
        return Cost(width, bytes_of(params), value_bytes, measures_speed=False)

    def apply(self, block: RowBlock, params: Params, inputs: Inputs) -> Array:
        w = params["w"]
        count = model_count(params)
        has_intercept = len(w) > block.shape[1]
        shape = len(w), w.shape[1] // count
        hessians = np.zeros((count, *shape, *shape))
        for models, rows, own in rows_of_models(block, params, inputs):
            if isinstance(self.loss, Squared) and shape[1] == 1:
                square = gram(rows, own.get("weights"), has_intercept)
                hessians[models] = square.reshape(*shape, *shape)
                continue
            z = scores_of(rows, w, params, models)
            for n, model in enumerate(models):
                curvature = self.loss.curvature_at(z[:, n], params, own)
                hessians[model] = curvature.hessian(rows, own.get("weights"), has_intercept)
        return hessians


@dataclass(frozen=True)
class LeadingHessian(BlockOp):
    """The first ``count`` columns of a table's Hessian, for models of one output.

    Its parameters are those of `HessianMatrix`. Each model's value has one more row and column,
    for the intercept. That column is also the diagonal, wherever it has a level.
    """

    squares_rows = False

    loss: Curved
    count: int

    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        value_bytes = 8 * params["w"].size * (self.count + 1)
        return Cost(self.count, bytes_of(params), value_bytes, measures_speed=False)

    def apply(self, block: RowBlock, params: Params, inputs: Inputs) -> Array:
        return self._summed([(block, inputs)], params)

    def run(self, rows: StepRows, params: Params) -> Array:
        return self._summed(((s.block, s.inputs) for s in self.slabs(rows, params)), params)

    def _summed(self, slabs: Iterable[tuple[RowBlock, Inputs]], params: Params) -> Array:
        width = len(params["columns"])
        grams = [LeadingGram(width, self.count) for _ in range(model_count(params))]
        for block, inputs in slabs:
            for models, rows, own in rows_of_models(block, params, inputs):
                assert isinstance(rows, Table)
                z = scores_of(rows, params["w"], params, models)
                for n, model in enumerate(models):
                    curvature = self.loss.curvature_at(z[:, n], params, own).diagonal[:, 0]
                    grams[model].add(rows, weighted(curvature, own.get("weights")))
        hessians = np.empty((len(grams), width + 1, self.count + 1))
        for hessian, sums in zip(hessians, grams, strict=True):
            hessian[:-1, :-1] = sums.columns()
            hessian[:, -1] = np.append(sums.sums, sums.weight)
            hessian[-1, :-1] = sums.sums[: self.count]
        return hessians


@dataclass(frozen=True)
class LargestMove(BlockOp):
    """How far the parameter "step" moves each model's z from "w": see `NamedLoss.largest_move`."""

    loss: NamedLoss

    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        return Cost(width, bytes_of(params), 8 * model_count(params), measures_speed=False)

    def apply(self, block: RowBlock, params: Params, inputs: Inputs) -> Array:
        largest = np.zeros(model_count(params))
        for models, rows, own in rows_of_models(block, params, inputs):
            z = scores_of(rows, params["w"], params, models)
            moves = scores_of(rows, params["step"], params, models)
            for n, model in enumerate(models):
                arguments = self.loss.arguments(z[:, n], own)
                largest[model] = self.loss.largest_move(*arguments, moves[:, n])
        return largest

    def add(self, values: Iterable[Array]) -> Array:
        largest: Array = np.max(list(values), axis=0)
        return largest
