"""Each row's second derivatives by z, in the forms that losses give them."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dask_cec._kernels.rows import RowBlock
from dask_cec._ops.op import weighted
from dask_cec._types import Array

# With up to so many columns, a Gram matrix for each pair of classes is mostly Python's time.
_FEW_COLUMNS = 64
# BLAS squares about this many entries at once.
_ENTRIES_SQUARED = 1 << 21


class Curvature(ABC):
    """A small symmetric matrix for each row, with a side for each column of z."""

    @property
    @abstractmethod
    def diagonal(self) -> Array:
        """The second derivative by each entry of z."""

    @abstractmethod
    def times(self, directions: Array) -> Array:
        """Apply each row's matrix to ``directions``, which have one more axis than z."""

    def _off_diagonal(self) -> Iterator[tuple[int, int, Array]]:
        """Yield the entries above the diagonal that are not zero, each with its place."""
        return iter(())

    def hessian(self, block: RowBlock, weights: Array | None, has_intercept: bool) -> Array:
        """Return the Hessian by coefficients of shape (n, k), in the shape (n, k, n, k)."""
        hessian = self._between_outputs(block, weights, has_intercept)
        for a, curvature in enumerate(self.diagonal.T):
            hessian[:, a, :, a] = gram(block, weighted(curvature, weights), has_intercept)
        return hessian

    def _between_outputs(
        self, block: RowBlock, weights: Array | None, has_intercept: bool
    ) -> Array:
        shape = block.shape[1] + has_intercept, self.diagonal.shape[1]
        hessian = np.zeros(shape + shape)
        for a, b, curvature in self._off_diagonal():
            # Curvatures between classes are negative, and positive weights take half the time.
            square = -gram(block, weighted(-curvature, weights), has_intercept)
            hessian[:, a, :, b] = square
            hessian[:, b, :, a] = square
        return hessian


@dataclass
class Diagonal(Curvature):
    """Of a loss that adds up over the columns of z."""

    values: Array

    @property
    def diagonal(self) -> Array:
        return self.values

    def times(self, directions: Array) -> Array:
        products: Array = self.values[..., None] * directions
        return products


@dataclass
class Full(Curvature):
    """Of any loss."""

    matrices: Array

    @property
    def diagonal(self) -> Array:
        return self.matrices.diagonal(axis1=1, axis2=2)

    def times(self, directions: Array) -> Array:
        products: Array = self.matrices @ directions
        return products

    def _off_diagonal(self) -> Iterator[tuple[int, int, Array]]:
        for a, b in itertools.combinations(range(self.matrices.shape[1]), 2):
            yield a, b, self.matrices[:, a, b]


@dataclass
class Softmax(Curvature):
    """Of the multinomial loss: ``diag(p) - outer(p, p)``."""

    probabilities: Array

    @property
    def diagonal(self) -> Array:
        curvature: Array = self.probabilities * (1 - self.probabilities)
        return curvature

    def times(self, directions: Array) -> Array:
        probabilities = self.probabilities[..., None]
        means = (probabilities * directions).sum(axis=1, keepdims=True)
        products: Array = probabilities * (directions - means)
        return products

    def _off_diagonal(self) -> Iterator[tuple[int, int, Array]]:
        probabilities = self.probabilities.T
        for a, b in itertools.combinations(range(len(probabilities)), 2):
            yield a, b, -probabilities[a] * probabilities[b]

    def _between_outputs(
        self, block: RowBlock, weights: Array | None, has_intercept: bool
    ) -> Array:
        """With few columns, square every column times every probability at once."""
        height, width = block.shape
        is_negative = weights is not None and (weights < 0).any()
        if width > _FEW_COLUMNS or is_negative:
            return super()._between_outputs(block, weights, has_intercept)
        rows = np.ones((height, width + has_intercept))
        rows[:, :width] = block.product(np.eye(width))
        factors = self.probabilities
        if weights is not None:
            factors = weighted(factors, np.sqrt(weights, dtype=float))
        shape = rows.shape[1], factors.shape[1]
        size = shape[0] * shape[1]
        hessian = np.zeros((size, size))
        step = max(1, _ENTRIES_SQUARED // size)
        for top in range(0, height, step):
            run = slice(top, top + step)
            expanded = (rows[run, :, None] * factors[run, None, :]).reshape(-1, size)
            hessian -= expanded.T @ expanded
        return hessian.reshape(shape + shape)


def gram(block: RowBlock, weights: Array | None, has_intercept: bool) -> Array:
    """Return the weighted Gram matrix of real rows. An intercept is a last column of ones."""
    return block.bordered_gram(weights) if has_intercept else block.gram(weights, by_roots=True)
