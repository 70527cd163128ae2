"""Refusing rows that a store must not take."""

from typing import Any

import numpy as np

from dask_cec._coding import blocks
from dask_cec._errors import GAPS_IN_THE_MATRIX
from dask_cec._types import Array

# A pass over rows takes about this many bytes at a time, so that they stay in cache.
SLAB_BYTES = 2 << 20


class NonFiniteError(ValueError):
    """A NaN or an infinity in the matrix. Its arguments are the value, the row and the column."""

    def __str__(self) -> str:
        value, row, column = self.args
        remedy = GAPS_IN_THE_MATRIX if np.isnan(value) else "Replace it, or drop that row."
        return (
            f"A has {value} at row {row}, column {column!r}. Products would spread NaN or infinity "
            f"to other rows. {remedy}"
        )


def refuse_non_finite(rows: Array, first_row: int) -> None:
    """Raise if any entry is NaN or infinite. The error counts rows from ``first_row``."""
    position = blocks.first_non_finite(rows)
    if position is not None:
        row, column = position
        raise NonFiniteError(rows[row, column], first_row + row, column)


def check_rows(
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    span: slice,
    declared_shape: tuple[int, int],
    declared_dtype: np.dtype[Any],
) -> None:
    """Refuse a stripe that is not what the source declared."""
    if shape != (span.stop - span.start, declared_shape[1]):
        raise ValueError(
            f"Rows {span.start} to {span.stop} of A came out with shape {shape}, which does "
            f"not fit its declared shape {declared_shape}. Correct the chunks that A declares."
        )
    if not np.can_cast(dtype, declared_dtype):
        raise TypeError(
            f"Rows {span.start} to {span.stop} of A came out as {dtype}, which its declared "
            f"dtype cannot hold. Declare the right dtype, or convert with astype."
        )
