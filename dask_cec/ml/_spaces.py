"""Sets of directions that are few enough for the Hessian to be an array on the client."""

from abc import ABC, abstractmethod
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from dask_cec._client import fitting
from dask_cec._ops.losses import Curved
from dask_cec._ops.op import weighted
from dask_cec.ml._caching import cached_property
from dask_cec.ml._design import Design, column_blocks
from dask_cec.ml._hessian import Hessian, hessian_of
from dask_cec.ml._losses import MeanLoss, Part
from dask_cec.ml._penalty import Penalty
from dask_cec.ml._row_data import in_memory
from dask_cec.ml._types import ROUNDING, Array, MatVec


class Space(ABC):
    """A subspace of the coefficients, in which Newton's equations are solved directly.

    Its coordinates are laid out as the loss's coefficients are: a feature after another, each with
    an entry for every output, and the intercept last.
    """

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
    def penalty(self, whole: Penalty) -> Penalty:
        """Return the penalty on the coordinates, given that on all the coefficients."""

    @abstractmethod
    def hessian(self, w: Array, penalty: Penalty, part: Part | None = None) -> Hessian:
        """Return the loss's Hessian at ``w``, from ``part`` if that is a sample of the rows."""

    def _is_shift_invariant(self, penalty: Penalty) -> Array:
        """Return which features may have the same added for all classes. Only L1 forbids it."""
        classes = self.loss.shape[1]
        return ~self.penalty(penalty).nonsmooth[::classes] & (classes > 1)


class Columns(Space):
    """Some of the design's columns, or all. The others' coefficients must be zero."""

    def __init__(self, loss: MeanLoss, columns: Array | None = None) -> None:
        super().__init__(loss)
        width = loss.design.width
        self._part = loss.whole if columns is None else loss.whole.on_columns(columns)
        columns = np.arange(width) if columns is None else columns
        intercept = np.arange(width, loss.shape[0])
        # Where their coefficients are: all of them, and those of columns that are not constant.
        self._all_indices = loss.indices_of(np.append(columns, intercept))
        self._is_free = loss.is_free[self._all_indices]
        self._indices = self._all_indices[self._is_free]

    def reduce(self, vector: Array) -> Array:
        return np.asarray(vector[self._indices])

    def expand(self, coordinates: Array) -> Array:
        vector = np.zeros(len(self.loss.is_free))
        vector[self._indices] = coordinates
        return vector

    def penalty(self, whole: Penalty) -> Penalty:
        return whole[self._indices]

    def hessian(self, w: Array, penalty: Penalty, part: Part | None = None) -> Hessian:
        loss = self.loss
        matrix = self.square(w, part=part)
        offsets = np.zeros(loss.shape)
        if loss.intercept:
            intercept_curvatures = matrix.diagonal()[-loss.shape[1] :]
            offsets[:-1] = np.outer(loss.design.center**2, intercept_curvatures)
        hessian = hessian_of(
            matrix,
            self.times(w, part=part),
            self.reduce(offsets.ravel()),
            self.reduce(loss.diagonal),
            self._is_shift_invariant(penalty),
        )
        # Only rows that still curve pass their rounding on.
        loss.sizes[self._indices] = hessian.sizes
        return hessian

    def square(self, w: Array, curved: Curved | None = None, part: Part | None = None) -> Array:
        """Return the Hessian at ``w``, of our loss or another, on this space's coordinates."""
        matrix = (part or self._part).hessian(w[self._all_indices], curved)
        return matrix[np.ix_(self._is_free, self._is_free)]

    def times(self, w: Array, curved: Curved | None = None, part: Part | None = None) -> MatVec:
        """Return the product with `square`."""
        all_times = (part or self._part).hessian_times(w[self._all_indices], curved)

        def times(vectors: Array) -> Array:
            self.loss.design.avoid_parity()
            padded = np.zeros((len(self._all_indices), vectors.shape[1]))
            padded[self._is_free] = vectors
            products: Array = all_times(padded)[self._is_free]
            return products

        return times


class RowSpace(Space):
    """The directions that the rows span, where they are fewer than the columns.

    With one L2 term for all the columns the minimum lies there, since any other direction only
    adds to the penalty.
    """

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array]:
        """An orthonormal basis in columns, the design's rows in it, and the size of their terms."""
        return self.loss.whole.call(partial(_row_basis, self.loss.design.whole))

    def reduce(self, vector: Array) -> Array:
        basis = self._factors[0]
        features = vector.reshape(self.loss.shape)
        return np.vstack([basis.T @ features[: len(basis)], features[len(basis) :]]).ravel()

    def expand(self, coordinates: Array) -> Array:
        basis = self._factors[0]
        count = basis.shape[1]
        features = coordinates.reshape(-1, self.loss.shape[1])
        return np.vstack([basis @ features[:count], features[count:]]).ravel()

    def step_for(self, move: Array, w: Array) -> Array:
        return self.expand(self.reduce(w) + move) - w

    def penalty(self, whole: Penalty) -> Penalty:
        loss = self.loss
        features = np.zeros(self._factors[0].shape[1], int)  # every column has the same
        intercept = np.arange(loss.design.width, loss.shape[0])
        return whole[loss.indices_of(np.append(features, intercept))]

    def hessian(self, w: Array, penalty: Penalty, part: Part | None = None) -> Hessian:
        loss = self.loss
        data = loss.whole.data
        _, rows, sizes = self._factors
        if loss.intercept:
            rows = np.column_stack([rows, np.ones(len(rows))])
            sizes = np.append(sizes, 0)
        features = rows.shape[1]
        classes = loss.shape[1]
        shares = loss.whole.row_shares()
        z = rows @ self.reduce(w).reshape(features, classes)
        inputs = {n: in_memory(v, n) for n, v in data._asdict().items() if v is not None}
        with np.errstate(all="ignore"):
            curvature = loss.whole.pointwise.curvature_at(z, {}, inputs)
            matrix = curvature.hessian(fitting.Dense(rows), shares, has_intercept=False)
            mean_curvatures = weighted(curvature.diagonal, shares).sum(axis=0)

        def times(vectors: Array) -> Array:
            moves = (rows @ vectors.reshape(features, -1)).reshape(len(rows), classes, -1)
            with np.errstate(all="ignore"):
                changes = weighted(curvature.times(moves).reshape(len(rows), -1), shares)
            products: Array = (rows.T @ changes).reshape(vectors.shape)
            return products

        offsets = np.outer(sizes**2, mean_curvatures).ravel()
        typical_diagonal = (rows**2).mean(axis=0).repeat(classes)
        flat = matrix.reshape(features * classes, -1)
        return hessian_of(flat, times, offsets, typical_diagonal, self._is_shift_invariant(penalty))


# A cross-validation's models share theirs.
_ROW_BASES: WeakKeyDictionary[Design, tuple[Array, Array, Array]] = WeakKeyDictionary()


def _row_basis(design: Design) -> tuple[Array, Array, Array]:
    if design not in _ROW_BASES:
        _ROW_BASES[design] = _factorized_rows(design)
    return _ROW_BASES[design]


def _factorized_rows(design: Design) -> tuple[Array, Array, Array]:
    design.avoid_parity()
    height = design.height
    width = design.width
    # With the largest columns first, each column's rounding follows its own size.
    order = np.argsort(-design.spread, kind="stable")[: np.count_nonzero(design.spread)]
    transposed = np.empty((len(order), height), order="F")
    for block in column_blocks(height, width):
        unit_vectors = np.eye(height, block.stop - block.start, -block.start)
        transposed[:, block] = design.transposed_times(unit_vectors)[order]
    vectors, triangle, pivots = scipy.linalg.qr(
        transposed, overwrite_a=True, mode="economic", pivoting=True, check_finite=False
    )
    rows = np.empty(triangle.shape[::-1])
    rows[pivots] = triangle.T
    sizes = np.array([design.size[order] @ np.abs(vector) for vector in vectors.T])
    is_above_rounding = np.sqrt((rows**2).mean(axis=0)) > ROUNDING * np.sqrt(width) * sizes
    basis = np.zeros((width, is_above_rounding.sum()))
    basis[order] = vectors[:, is_above_rounding]
    return basis, rows[:, is_above_rounding], sizes[is_above_rounding]
