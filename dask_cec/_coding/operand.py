"""An operand in the form that the shards multiply, and the way back to the user's form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cec._coding.blocks import as_real, deal, row_sizes
from dask_cec._types import Array

# Columns whose largest entry is within 2**±40 are safe in float32, even amplified by a decode.
_SAFE_EXPONENT = 40


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the BLAS type that a matrix of ``dtype`` is kept in."""
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    return np.result_type(dtype.newbyteorder("="), np.float32)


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
        dtype = np.result_type(matrix_dtype, given.dtype.newbyteorder("="))
        double = np.result_type(dtype, np.float64)
        columns = given if given.ndim == 2 else given[:, None]
        if not columns.size:
            # As the shards are, an empty operand is padded to one zero.
            columns = np.zeros([max(1, n) for n in columns.shape])
        with np.errstate(all="ignore"):
            if transposed:
                values = deal(columns, np.zeros((*exponents.shape, columns.shape[1]), double))
                real = as_real(values)
                real *= row_sizes(exponents)[..., None]
            else:
                values = np.array(columns, double, order="C")
            shifts = _bring_into_range(values)
            if matrix_dtype.kind != "c":
                values = as_real(values)
            if not transposed:
                values = values.astype(matrix_dtype, copy=False)
        return cls(values, shifts, (matrix_shape[int(transposed)], *given.shape[1:]), dtype)

    def finish_forward(self, blocks: Array, exponents: Array) -> Array:
        """Undo the scaling of the decoded, real ``blocks`` and put their rows in order."""
        data_shards, rows, width = blocks.shape
        out = np.empty((rows, data_shards, width), np.finfo(self.dtype).dtype)
        sizes = row_sizes(exponents)[..., None]
        with np.errstate(all="ignore"):
            if self.shifts is None:
                np.multiply(blocks, sizes, out=out.transpose(1, 0, 2))
            else:
                # In one step: either factor alone might leave the range of a double.
                powers = exponents[..., None] + self.shifts
                np.ldexp(blocks * (sizes != 0), powers, out=out.transpose(1, 0, 2))
        return self._trim(out.reshape(-1, width))

    def finish_transposed(self, total: Array) -> Array:
        """Undo the scaling of ``total``, the real sum of every shard's part."""
        with np.errstate(all="ignore"):
            if self.shifts is not None:
                total = np.ldexp(total, self.shifts)
            real = total.astype(np.finfo(self.dtype).dtype, order="C", copy=False)
        return self._trim(real)

    def _trim(self, real: Array) -> Array:
        values = real.view(self.dtype)[: self.shape[0]]
        return values[:, 0] if len(self.shape) == 1 else values[:, : self.shape[1]]


def _bring_into_range(values: Array) -> Array | None:
    """Scale extreme columns in place. Return the powers of two taken out, by real column."""
    real = as_real(values).reshape(-1, as_real(values).shape[-1])
    peaks = np.maximum(real.max(axis=0), -real.min(axis=0))
    if values.dtype.kind == "c":
        peaks = peaks.reshape(-1, 2).max(axis=1).repeat(2)
    shifts: Array = np.frexp(peaks)[1]
    if np.abs(shifts).max() <= _SAFE_EXPONENT:
        return None
    np.ldexp(real, -shifts, out=real)
    return shifts
