"""Ops for Newton's method that need the rows themselves: whole Gram matrices and Hessians.

A fit runs few of them, often on a sample, so they say little of workers' speeds.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cec._kernels.rows import RowBlock
from dask_cec._ops.losses import NamedLoss
from dask_cec._ops.op import BlockOp, Cost, Inputs, Params, bytes_of, weighted
from dask_cec._types import Array


@dataclass(frozen=True)
class GramMatrix(BlockOp):
    """``conj(X).T @ diag(weights) @ X``. An intercept is a column of ones after the others."""

    has_intercept: bool = False

    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        columns = params.get("columns")
        side = (width if columns is None else len(columns)) + self.has_intercept
        itemsize = np.result_type(dtype, np.float64).itemsize
        return Cost(width, bytes_of(params), side**2 * itemsize, measures_speed=False)

    def apply(self, block: RowBlock, params: Params, inputs: Inputs) -> Array:
        weights = inputs.get("weights")
        if self.has_intercept:
            return _gram(block, weights, has_intercept=True)
        return block.gram(weights)


@dataclass(frozen=True)
class HessianMatrix(BlockOp):
    """A named loss's Hessian at the parameter "w". For shape (n, k) it has shape (n, k, n, k).

    If w has a row to spare, that is the intercept.
    """

    loss: NamedLoss

    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        return Cost(width, bytes_of(params), 8 * params["w"].size ** 2, measures_speed=False)

    def apply(self, block: RowBlock, params: Params, inputs: Inputs) -> Array:
        w = params["w"]
        has_intercept = len(w) > block.shape[1]
        hessian = np.zeros(w.shape + w.shape)
        for a, b, curvature in self.loss.pairs(_affine(block, w)):
            weights = weighted(curvature, inputs.get("weights"))
            if a == b:
                hessian[:, a, :, a] = _gram(block, weights, has_intercept)
            else:
                # Curvatures between classes are negative, and positive weights take half the time.
                hessian[:, a, :, b] = hessian[:, b, :, a] = -_gram(block, -weights, has_intercept)
        return hessian


@dataclass(frozen=True)
class LargestMove(BlockOp):
    """How far the parameter "step" moves z from the point "w": see `NamedLoss.largest_move`."""

    loss: NamedLoss

    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        return Cost(width, bytes_of(params), value_bytes=8, measures_speed=False)

    def apply(self, block: RowBlock, params: Params, inputs: Inputs) -> float:
        z = _affine(block, params["w"])
        moves = _affine(block, params["step"])
        return self.loss.largest_move(z, moves)

    def add(self, values: Iterable[float]) -> float:
        return float(np.max(list(values)))


def _affine(block: RowBlock, w: Array) -> Array:
    """Return ``block @ w``. If ``w`` has a row to spare, that is the intercept."""
    width = block.shape[1]
    coefficients = np.require(w[:width], np.float64, ["C", "A"])
    z: Array = block.product(coefficients) + w[width:].sum(axis=0)
    return z


def _gram(block: RowBlock, weights: Array | None, has_intercept: bool) -> Array:
    """Return the weighted Gram matrix of real rows, for a fit."""
    square = block.gram(weights, by_roots=True)
    if not has_intercept:
        return square
    weights = np.ones(len(block)) if weights is None else weights.astype(float, copy=False)
    border = np.append(block.column_sums(weights), weights.sum())
    bordered = np.empty((len(border), len(border)))
    bordered[:-1, :-1] = square
    bordered[-1] = border
    bordered[:, -1] = border
    return bordered
