"""Sets of directions that are few enough for the Hessian to be an array on the client."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy.linalg

from dask_cec._coding.folds import weighted
from dask_cec._coding.losses import LOSSES
from dask_cec.ml._design import column_blocks
from dask_cec.ml._hessian import Hessian, hessian_of
from dask_cec.ml._losses import MeanLoss, Part
from dask_cec.ml._penalty import Penalty
from dask_cec.ml._types import ROUNDING, Array, MatVec


class Space(ABC):
    """Its coordinates are in lines as the loss's coefficients are, with the intercept last."""

    def __init__(self, loss: MeanLoss) -> None:
        self.loss = loss

    @abstractmethod
    def reduce(self, vector: Array) -> Array:
        """Return the coordinates of flat coefficients, or of a gradient."""

    @abstractmethod
    def expand(self, coordinates: Array) -> Array:
        """Return the flat coefficients that have these coordinates."""

    def step_for(self, move: Array, w: Array) -> Array:
        """Return the step from ``w`` that changes its coordinates by ``move``."""
        return self.expand(move)

    @abstractmethod
    def penalty(self, whole: Penalty) -> Penalty: ...

    @abstractmethod
    def hessian(self, w: Array, penalty: Penalty, part: Part | None = None) -> Hessian:
        """Return the loss's Hessian at ``w``, from ``part`` if that is a sample of the rows."""

    def _is_loose(self, penalty: Penalty) -> Array:
        """Say of each line whether the same may be added to all its classes, as only L1 forbids."""
        classes = self.loss.shape[1]
        return ~self.penalty(penalty).nonsmooth[::classes] & (classes > 1)


class Columns(Space):
    """Some of the design's columns, or all. The others' coefficients must be zero."""

    def __init__(self, loss: MeanLoss, columns: Array | None = None) -> None:
        super().__init__(loss)
        width = loss.design.width
        self._part = loss.whole if columns is None else Part(loss, columns=columns)
        columns = np.arange(width) if columns is None else columns
        self._given = loss.places(np.append(columns, np.arange(width, loss.shape[0])))
        self._live = loss.live[self._given]
        self._places = self._given[self._live]

    def reduce(self, vector: Array) -> Array:
        found: Array = vector[self._places]
        return found

    def expand(self, coordinates: Array) -> Array:
        found = np.zeros(len(self.loss.live))
        found[self._places] = coordinates
        return found

    def penalty(self, whole: Penalty) -> Penalty:
        return whole[self._places]

    def hessian(self, w: Array, penalty: Penalty, part: Part | None = None) -> Hessian:
        loss = self.loss
        part = part or self._part
        square = part.hessian(w[self._given])[np.ix_(self._live, self._live)]
        offsets = np.zeros(loss.shape)
        if loss.intercept:
            offsets[:-1] = np.outer(loss.design.center**2, square.diagonal()[-loss.shape[1] :])
        hessian = hessian_of(
            square,
            self._times(part, w),
            self.reduce(offsets.ravel()),
            self.reduce(loss.diagonal),
            self._is_loose(penalty),
        )
        # Only rows that still curve pass their rounding on.
        loss.sizes[self._places] = hessian.sizes
        return hessian

    def _times(self, part: Part, w: Array) -> MatVec:
        def times(vectors: Array) -> Array:
            self.loss.design.avoid_parity()
            padded = np.zeros((len(self._given), vectors.shape[1]))
            padded[self._live] = vectors
            found: Array = part.hessian_times(w[self._given])(padded)[self._live]
            return found

        return times


class RowSpace(Space):
    """The directions that the rows span, where they are fewer than the columns.

    With no L1 term the minimum lies there, since any other direction only adds to the penalty.
    """

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array]:
        """An orthonormal basis in columns, the design's rows in it, and the size of their terms."""
        design = self.loss.design
        design.avoid_parity()
        height = design.height
        width = design.width
        # With the largest columns first, each column's rounding follows its own size.
        order = np.argsort(-design.spread, kind="stable")[: np.count_nonzero(design.spread)]
        transposed = np.empty((len(order), height), order="F")
        for block in column_blocks(height, width):
            chosen = np.eye(height, block.stop - block.start, -block.start)
            transposed[:, block] = design.transposed_times(chosen)[order]
        vectors, triangle, pivots = scipy.linalg.qr(
            transposed, overwrite_a=True, mode="economic", pivoting=True, check_finite=False
        )
        rows = np.empty(triangle.shape[::-1])
        rows[pivots] = triangle.T
        sizes = np.array([design.size[order] @ np.abs(vector) for vector in vectors.T])
        is_real = np.sqrt((rows**2).mean(axis=0)) > ROUNDING * np.sqrt(width) * sizes
        basis = np.zeros((width, is_real.sum()))
        basis[order] = vectors[:, is_real]
        return basis, rows[:, is_real], sizes[is_real]

    def reduce(self, vector: Array) -> Array:
        basis = self._factors[0]
        lines = vector.reshape(self.loss.shape)
        return np.vstack([basis.T @ lines[: len(basis)], lines[len(basis) :]]).ravel()

    def expand(self, coordinates: Array) -> Array:
        basis = self._factors[0]
        count = basis.shape[1]
        lines = coordinates.reshape(-1, self.loss.shape[1])
        return np.vstack([basis @ lines[:count], lines[count:]]).ravel()

    def step_for(self, move: Array, w: Array) -> Array:
        return self.expand(self.reduce(w) + move) - w

    def penalty(self, whole: Penalty) -> Penalty:
        loss = self.loss
        lines = np.zeros(self._factors[0].shape[1], int)  # every column has the same
        return whole[loss.places(np.append(lines, np.arange(loss.design.width, loss.shape[0])))]

    def hessian(self, w: Array, penalty: Penalty, part: Part | None = None) -> Hessian:
        loss = self.loss
        named = LOSSES[loss.name]
        _, rows, sizes = self._factors
        rows = np.column_stack([rows, np.ones((len(rows), int(loss.intercept)))])
        lines = rows.shape[1]
        classes = loss.shape[1]
        shares = np.ones(len(rows)) if loss.weights is None else loss.weights
        shares = shares / shares.sum()
        z = rows @ self.reduce(w).reshape(lines, classes)
        square = np.zeros((lines, classes, lines, classes))
        for a, b, curvature in named.pairs(z):
            square[:, a, :, b] = square[:, b, :, a] = rows.T @ weighted(rows, curvature * shares)

        def times(vectors: Array) -> Array:
            moves = (rows @ vectors.reshape(lines, -1)).reshape(len(rows), classes, -1)
            changes = weighted(named.times(z, moves).reshape(len(rows), -1), shares)
            found: Array = (rows.T @ changes).reshape(vectors.shape)
            return found

        sizes = np.append(sizes, np.zeros(int(loss.intercept)))
        offsets = np.outer(sizes**2, shares @ named.curvature(z)).ravel()
        guess = (rows**2).mean(axis=0).repeat(classes)
        flat = square.reshape(lines * classes, -1)
        return hessian_of(flat, times, offsets, guess, self._is_loose(penalty))
