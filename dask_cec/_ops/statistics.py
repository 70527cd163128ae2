"""Ops for the means and spreads of columns and of rows.

The rounding of decoded rows would make a constant vary, so a spread within it counts as none.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cec._kernels.moments import Moments
from dask_cec._kernels.rows import RowBlock
from dask_cec._ops.op import BlockOp, Cost, Inputs, Params, StepRows, bytes_of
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
    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        itemsize = np.result_type(dtype, np.float64).itemsize
        return Cost(width, bytes_of(params), 2 * width * itemsize, measures_speed=False)


@dataclass(frozen=True)
class ColumnMoments(_MomentsOp):
    """Its value is `ColumnSums`."""

    def apply(self, block: RowBlock, params: Params, inputs: Inputs) -> ColumnSums:
        if block.noise is None:
            return ColumnSums(block.moments(0), None, 0.0)
        return ColumnSums(None, block.moments(0), float(block.noise.sum()))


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
