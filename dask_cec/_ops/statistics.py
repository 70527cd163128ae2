"""Ops for the means and spreads of columns and of rows.

The rounding of decoded rows would make a constant vary, so a spread within it counts as none.
"""

import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from dask_cec._kernels.moments import Moments
from dask_cec._kernels.rows import RowBlock
from dask_cec._ops.models import model_count, rows_of_models
from dask_cec._ops.op import BlockOp, Cost, Inputs, Params, StepRows, bytes_of, weighted
from dask_cec._types import Array

# Some rows' numbers, and their moments.
RowParts = list[tuple[range | Array, Moments]]


@dataclass(frozen=True)
class ColumnSums:
    """The columns' moments, with exact and decoded rows kept apart. Either may be None."""

    exact: Moments | None
    decoded: Moments | None
    # A bound on what rounding has added to any column's squares.
    noise: float

    def __add__(self, other: "ColumnSums") -> "ColumnSums":
        exact = _added(self.exact, other.exact)
        decoded = _added(self.decoded, other.decoded)
        return ColumnSums(exact, decoded, self.noise + other.noise)

    @property
    def is_empty(self) -> bool:
        return self.exact is None and self.decoded is None

    def moments(self) -> Moments:
        total = _added(self.decoded, self.exact)
        assert total is not None
        if self.decoded is None:
            return total
        is_constant = total.squares <= self.noise
        mean = total.mean
        if self.exact is not None:
            is_constant &= self.exact.squares == 0
            mean = np.where(is_constant, self.exact.mean, mean)
        return Moments(total.count, mean, np.where(is_constant, 0, total.squares))


def _added(first: Moments | None, second: Moments | None) -> Moments | None:
    if first is None or second is None:
        return first or second
    return first + second


class _MomentsOp(BlockOp):
    squares_rows = False

    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        itemsize = np.result_type(dtype, np.float64).itemsize
        value_bytes = 2 * width * itemsize * model_count(params)
        return Cost(width, bytes_of(params), value_bytes, measures_speed=False)


@dataclass(frozen=True)
class ColumnMoments(_MomentsOp):
    """Its value has `ColumnSums` for each model. The input "weights" is above 0, if it is there."""

    def run(self, rows: StepRows, params: Params) -> Any:
        return super().run(rows, {**params, "loops": rows.loops})

    def apply(self, block: RowBlock, params: Params, inputs: Inputs) -> list[ColumnSums]:
        sums = [ColumnSums(None, None, 0.0)] * model_count(params)
        for models, rows, own in rows_of_models(block, params, inputs):
            weights = own["weights"].astype(float) if "weights" in own else None
            moments = rows.moments(0, weights, params["loops"])
            if rows.noise is None:
                of_rows = ColumnSums(moments, None, 0.0)
            else:
                of_rows = ColumnSums(None, moments, float(weighted(rows.noise, weights).sum()))
            for model in models:
                sums[model] = of_rows
        return sums

    def add(self, values: Iterable[list[ColumnSums]]) -> list[ColumnSums]:
        return reduce(lambda left, right: list(map(operator.add, left, right)), values)


@dataclass(frozen=True)
class RowMoments(_MomentsOp):
    """Its value is `RowParts`, for `in_row_order`."""

    def apply(self, block: RowBlock, params: Params, inputs: Inputs) -> Moments:
        moments = block.moments(1)
        if block.noise is None:
            return moments
        squares = np.where(moments.squares <= block.noise, 0, moments.squares)
        return Moments(moments.count, moments.mean, squares)

    def run(self, rows: StepRows, params: Params) -> RowParts:
        slabs = self.slabs(rows, params)
        return [(slab.rows, self.apply(slab.block, params, slab.inputs)) for slab in slabs]


def in_row_order(parts: RowParts, height: int) -> Moments:
    """Put the rows' moments in the matrix's order. Those of rows not chosen are arbitrary."""
    first = parts[0][1]
    mean = np.empty(height, first.mean.dtype)
    squares = np.empty(height)
    for rows, moments in parts:
        place = slice(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows
        mean[place] = moments.mean
        squares[place] = moments.squares
    return Moments(first.count, mean, squares)
