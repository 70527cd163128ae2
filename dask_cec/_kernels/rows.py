"""The interface of a block of rows, whatever their format."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import reduce
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dask_cec._kernels.loops.signatures import RowType as RowType
from dask_cec._kernels.moments import Moments
from dask_cec._types import Array

if TYPE_CHECKING:
    from dask_cec._kernels.compiled import Loops


class RowBlock(ABC):
    """Some rows of a matrix, in memory. A block never changes.

    Workers hold blocks in the matrix's own type. `gram`, `column_sums` and `moments` are for blocks
    that `widened` has returned.
    """

    # The stored numbers.
    data: Array
    # For rows that were decoded from parity: a bound on the squared error of each one's entries.
    noise: Array | None = None

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.data.dtype

    @property
    def entries(self) -> int:
        """How many values are stored."""
        return self.data.size

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    def __sizeof__(self) -> int:
        return self.nbytes

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def __getitem__(self, rows: slice) -> Self:
        """Return consecutive rows, which share our memory."""

    @abstractmethod
    def __copy__(self) -> Self:
        """Return the rows in memory of their own, so that what they were cut from can be freed."""

    @abstractmethod
    def take(self, rows: Array) -> Self:
        """Return a copy of the rows at these positions."""

    @abstractmethod
    def take_columns(self, columns: Array) -> "RowBlock": ...

    @abstractmethod
    def end_of_run(self, top: int, entries: int) -> int:
        """Return where the rows from ``top`` on have about so many entries. It may be past ours."""

    @abstractmethod
    def with_data(self, data: Array) -> "RowBlock":
        """Return the same rows with ``data`` in place of ours, such as a converted copy of it."""

    @abstractmethod
    def to_array(self) -> Any:
        """Return a NumPy or SciPy array that shares our memory, if one can."""

    @abstractmethod
    def product(self, operand: Array, out: Array | None = None) -> Array:
        """Return ``self @ operand``. The operand has two axes and our dtype, and is contiguous."""

    @abstractmethod
    def add_transposed(self, weights: Array, total: Array) -> None:
        """Add ``self.T @ weights`` to ``total``, which is in double precision."""

    @abstractmethod
    def widened(
        self,
        chosen: Array | None,
        exponents: Array | None,
        center: Array | None,
        loops: "Loops | None",
    ) -> "RowBlock":
        """Return the ``chosen`` rows, or all, in double precision.

        Each is multiplied by two to the power of its exponent, and then has ``center`` subtracted.
        """

    @abstractmethod
    def gram(self, weights: Array | None, *, by_roots: bool = False) -> Array:
        """Return ``conj(self).T @ diag(weights) @ self``.

        Going by the weights' square roots may halve the time, but whole numbers do not stay exact.
        """

    def bordered_gram(self, weights: Array | None) -> Array:
        """Return the Gram matrix of real rows, with a last column of ones."""
        square = self.gram(weights, by_roots=True)
        weights = np.ones(len(self)) if weights is None else weights.astype(float, copy=False)
        return self.bordered(square, self.column_sums(weights), weights.sum())

    @staticmethod
    def bordered(square: Array, border: Array, corner: float) -> Array:
        """Return a symmetric matrix with one more row and column."""
        larger = np.empty((len(border) + 1, len(border) + 1))
        larger[:-1, :-1] = square
        larger[-1, :-1] = border
        larger[:-1, -1] = border
        larger[-1, -1] = corner
        return larger

    @classmethod
    def summed_gram(
        cls, slabs: Iterable[tuple["RowBlock", Array | None]], *, has_intercept: bool
    ) -> Array:
        """Add up `gram` or `bordered_gram` for some blocks of our kind, each with its weights."""
        squares = (
            block.bordered_gram(weights) if has_intercept else block.gram(weights)
            for block, weights in slabs
        )
        total: Array = reduce(np.add, squares)
        return total

    @abstractmethod
    def column_sums(self, weights: Array) -> Array:
        """Return ``weights @ self``."""

    @abstractmethod
    def moments(
        self, axis: int, weights: Array | None = None, loops: "Loops | None" = None
    ) -> Moments:
        """Return each column's moments for axis 0, and each row's for axis 1.

        For axis 0 the rows may have weights, which are doubles above 0.
        """

    @property
    @abstractmethod
    def row_type(self) -> RowType | None:
        """Which compiled loops take these rows. None if there are none."""

    @abstractmethod
    def loop_arrays(self) -> tuple[Array, Array | None, Array | None, Array | None]:
        """Return the values, indices, row ends and fills that the compiled loops take."""

    @property
    def loop_shape(self) -> tuple[int, int, float]:
        """For those loops: how many numbers and codes a row has, and what marks a gap."""
        return self.shape[1], 0, 0.0


def loop_dtype(dtype: np.dtype[Any]) -> str:
    """Return the name of the type that compiled loops read values of ``dtype`` as."""
    return "uint8" if dtype.kind == "b" else dtype.name


def row_sizes(exponents: Array) -> Array:
    """Return 2**e in double precision, and zero for zero rows."""
    # Written as the bits of a double, which is several times quicker than ldexp.
    bits = np.maximum(exponents, -1023).astype(np.int64)
    bits += 1023
    bits <<= 52
    sizes: Array = bits.view(np.float64)
    return sizes
