"""A block of dense rows, and its arithmetic by BLAS."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dask_cec._kernels.moments import Moments
from dask_cec._kernels.rows import RowBlock, RowType, loop_dtype, row_sizes
from dask_cec._types import Array

if TYPE_CHECKING:
    from dask_cec._kernels.compiled import Loops

# A sum's rounding grows with its length. Sums of these many terms keep the promised bound, by the
# bits of their type. Longer ones are taken in parts, which are added in double precision.
LONGEST_SUM = {32: 1 << 12, 64: 1 << 15}
# Rows up to this length get compiled loops that are unrolled.
_UNROLLED_WIDTH = 32


def unrolled_width(width: int) -> int:
    """Return `RowType.width` for rows of so many numbers."""
    return width if width <= _UNROLLED_WIDTH else 0


@dataclass(eq=False)
class Dense(RowBlock):
    """Rows as a NumPy array in C order."""

    data: Array
    noise: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self.data.shape
        return height, width

    @property
    def nbytes(self) -> int:
        return self.data.nbytes

    def __getitem__(self, rows: slice) -> "Dense":
        return Dense(self.data[rows], None if self.noise is None else self.noise[rows])

    def __copy__(self) -> "Dense":
        return self.with_data(self.data.copy())

    def take(self, rows: Array) -> "Dense":
        return Dense(self.data[rows], None if self.noise is None else self.noise[rows])

    def take_columns(self, columns: Array) -> "Dense":
        return self.with_data(self.data.take(columns, axis=1))

    def end_of_run(self, top: int, entries: int) -> int:
        return top + entries // max(1, self.shape[1])

    def with_data(self, data: Array) -> "Dense":
        return Dense(data, self.noise)

    def to_array(self) -> Array:
        return self.data

    def product(self, operand: Array, out: Array | None = None) -> Array:
        longest = LONGEST_SUM[np.finfo(operand.dtype).bits]
        if len(operand) > longest:
            result = self._product_in_parts(operand, longest)
        elif out is not None and out.dtype == operand.dtype:
            return np.matmul(self.data, operand, out=out)
        else:
            result = self.data.dot(operand)
        if out is not None:
            out[...] = result
        return result

    def _product_in_parts(self, operand: Array, length: int) -> Array:
        double = np.result_type(operand.dtype, np.float64)
        total = np.zeros((len(self), operand.shape[1]), double)
        for first in range(0, len(operand), length):
            part = slice(first, first + length)
            total += self.data[:, part] @ operand[part]
        return total.astype(operand.dtype, copy=False)

    def add_transposed(self, weights: Array, total: Array) -> None:
        peaks = None
        if weights.dtype != self.dtype:
            # Single precision has too little range for what a double can hold.
            largest = np.abs(weights).max(axis=0)
            peaks = np.ldexp(1.0, np.frexp(largest)[1] - 1)
            weights = (weights / peaks).astype(self.dtype)
        longest = LONGEST_SUM[np.finfo(self.dtype).bits]
        for top in range(0, len(weights), longest):
            rows = slice(top, top + longest)
            part = weights[rows].T.dot(self.data[rows]).T
            total += part if peaks is None else part * peaks

    def widened(
        self,
        chosen: Array | None,
        exponents: Array | None,
        center: Array | None,
        loops: "Loops | None",
    ) -> "Dense":
        if loops is not None:
            return Dense(loops.widen(self, chosen, exponents, center))
        block = self if chosen is None else self.take(chosen)
        rows = block.data.astype(np.result_type(self.dtype, np.float64))
        if exponents is not None:
            rows *= row_sizes(exponents if chosen is None else exponents[chosen])[:, None]
        if center is not None:
            rows -= center
        return block.with_data(rows)

    def gram(self, weights: Array | None, *, by_roots: bool = False) -> Array:
        rows = self.data
        if weights is None:
            return _squared(rows)
        if by_roots and (weights >= 0).all():
            return _squared(rows * np.sqrt(weights, dtype=float)[:, None])
        return np.asarray((rows.conj().T * weights) @ rows)

    def column_sums(self, weights: Array) -> Array:
        return np.asarray(weights @ self.data)

    def moments(
        self, axis: int, weights: Array | None = None, loops: "Loops | None" = None
    ) -> Moments:
        return Moments.of(self.data.T if axis else self.data, weights)

    @property
    def row_type(self) -> RowType | None:
        if self.dtype.kind == "c":
            return None
        return RowType(loop_dtype(self.dtype), None, unrolled_width(self.shape[1]))

    def loop_arrays(self) -> tuple[Array, None, None, Array | None]:
        values = self.data.reshape(-1)
        return values.view(np.uint8) if values.dtype.kind == "b" else values, None, None, None


def _squared(rows: Array) -> Array:
    # Of a real array and its own transpose, NumPy computes only one triangle.
    left = rows.conj() if rows.dtype.kind == "c" else rows
    return np.asarray(left.T @ rows)
