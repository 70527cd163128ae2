"""An operand in the form that the shards multiply, and the way back to the user's form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dask_cec._coding.blocks import as_real, deal
from dask_cec._kernels.rows import row_sizes
from dask_cec._kernels.slabs import slab_entries
from dask_cec._types import Array

# Columns whose largest entry is within 2**±40 are safe in float32, even amplified by a decode.
_SAFE_EXPONENT = 40


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the BLAS type that a matrix of ``dtype`` is kept in."""
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    return np.result_type(dtype.newbyteorder("="), np.float32)


def result_dtype(matrix: np.dtype[Any], operand: np.dtype[Any]) -> np.dtype[Any]:
    return np.result_type(matrix, operand.newbyteorder("="))


@dataclass(frozen=True)
class Operand:
    """One side of a product.

    Shards hold rows scaled to unit size, in one dtype. So that BLAS never converts a shard, the
    operand adapts: it is cast, a complex one on a real matrix becomes twice the real columns, and
    columns of extreme size are brought into range by ``shifts``.
    """

    # (r, k) in the shards' dtype; for a transpose (L, R, k) in double precision.
    values: Array
    shifts: Array | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def transposed(self) -> bool:
        return self.values.ndim == 3

    @property
    def columns(self) -> int:
        return int(self.values.shape[-1])

    def __sizeof__(self) -> int:
        return self.values.nbytes

    def for_rows(self, rows: int) -> "Operand":
        """Return the same operand of ``X @ w``, for a matrix with this many rows."""
        if rows == self.shape[0]:
            return self
        return replace(self, shape=(rows, *self.shape[1:]))

    @classmethod
    def identity(cls, matrix_shape: tuple[int, int], matrix_dtype: np.dtype[Any]) -> "Operand":
        """Return the operand whose product is the matrix's own rows. It has no values to send."""
        values = np.empty((0, matrix_shape[1]), matrix_dtype)
        return cls(values, None, matrix_shape, np.result_type(matrix_dtype, np.float64))

    @classmethod
    def prepare(
        cls,
        given: Array,
        matrix_shape: tuple[int, int],
        matrix_dtype: np.dtype[Any],
        exponents: Array,
        *,
        transposed: bool,
    ) -> "Operand":
        """Copy ``given``, a vector or matrix of the right length, into shape."""
        dtype = result_dtype(matrix_dtype, given.dtype)
        double = np.result_type(dtype, np.float64)
        columns = given if given.ndim == 2 else given[:, None]
        if not columns.size:
            # As the shards are, an empty operand is padded to one zero.
            columns = np.zeros([max(1, n) for n in columns.shape])
        with np.errstate(all="ignore"):
            if transposed:
                values = _dealt_and_scaled(columns, exponents, double)
            else:
                values = np.array(columns, double, order="C")
            shifts = _bring_into_range(values)
            if matrix_dtype.kind != "c":
                values = as_real(values)
            if not transposed:
                values = values.astype(matrix_dtype, copy=False)
        return cls(values, shifts, (matrix_shape[int(transposed)], *given.shape[1:]), dtype)

    @classmethod
    def plain(
        cls,
        given: Array,
        matrix_shape: tuple[int, int],
        matrix_dtype: np.dtype[Any],
        *,
        transposed: bool,
    ) -> "Operand":
        """As `prepare`, for rows that are neither scaled nor dealt. It has the result's dtype."""
        dtype = result_dtype(matrix_dtype, given.dtype)
        columns = given if given.ndim == 2 else given[:, None]
        values = np.array(
            columns if columns.shape[1] else np.zeros((len(given), 1)), dtype, order="C"
        )
        values = values if matrix_dtype.kind == "c" else as_real(values)
        shape = matrix_shape[int(transposed)], *given.shape[1:]
        return cls(values[None] if transposed else values, None, shape, dtype)

    def unscale(self, real: Array, exponents: Array | None, sizes: Array, out: Array) -> None:
        """Undo the scaling of rows of ``X @ w``. The caller silences NumPy's warnings."""
        if self.shifts is None:
            np.multiply(real, sizes, out=out)
        else:
            assert exponents is not None  # only scaled rows have their operands shifted
            # In one step: either factor alone might leave the range of a double.
            np.ldexp(real * np.sign(sizes), exponents[..., None] + self.shifts, out=out)

    def finish_rows(self, scaled: Array, exponents: Array | None, sizes: Array) -> Array:
        """Turn some rows of a shard times ``values`` into those rows of ``X @ w``."""
        real = as_real(scaled)
        dtype = self.real_dtype
        out = real if real.dtype == dtype else np.empty(real.shape, dtype)
        self.unscale(real, exponents, sizes, out)
        return self.trim(out)

    @cached_property
    def real_dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = np.finfo(self.dtype).dtype
        return dtype

    def finish_transposed(self, total: Array) -> Array:
        """Undo the scaling of ``total``, the real sum of every shard's part."""
        with np.errstate(all="ignore"):
            if self.shifts is not None:
                total = np.ldexp(total, self.shifts)
            real = total.astype(self.real_dtype, order="C", copy=False)
        return self.trim(real)

    def trim(self, real: Array) -> Array:
        values = real.view(self.dtype)[: self.shape[0]]
        return values[:, 0] if len(self.shape) == 1 else values[:, : self.shape[1]]


def _dealt_and_scaled(weights: Array, exponents: Array, dtype: np.dtype[Any]) -> Array:
    """Deal the weights of the matrix's rows into blocks, each times its row's size."""
    count, height = exponents.shape
    columns = weights.shape[1]
    blocks = np.zeros((count, height, columns), dtype)
    # A slab at a time, so that the weights are read from memory only once.
    step = max(1, slab_entries(columns, 1) // (count * columns))
    for top in range(0, height, step):
        rows = slice(top, top + step)
        slab = as_real(deal(weights[top * count : (top + step) * count], blocks[:, rows]))
        slab *= row_sizes(exponents[:, rows])[..., None]
    return blocks


def is_in_range(vector: Array) -> bool:
    """Whether a real vector surely needs no shift. It is quick, and errs towards no."""
    # Not by BLAS, whose threads would go on spinning on cores that workers may need.
    entries = vector.ravel()
    squares = float(np.einsum("i,i", entries, entries))
    limit = 4.0 ** (_SAFE_EXPONENT - 1)
    return vector.size / limit <= squares <= limit or not vector.any()


def _bring_into_range(values: Array) -> Array | None:
    """Scale extreme columns in place. Return the powers of two taken out, by real column."""
    real = as_real(values)
    real = real.reshape(-1, real.shape[-1])
    if real.shape[1] == 1 and is_in_range(real):
        return None
    peaks = np.maximum(real.max(axis=0), -real.min(axis=0))
    if values.dtype.kind == "c":
        peaks = peaks.reshape(-1, 2).max(axis=1).repeat(2)
    shifts: Array = np.frexp(peaks)[1]
    if np.abs(shifts).max() <= _SAFE_EXPONENT:
        return None
    np.ldexp(real, -shifts, out=real)
    return shifts
