"""Refusing rows that a store must not take."""

from typing import Any

import numpy as np

from dask_cec._coding import blocks
from dask_cec._errors import MISSING_VALUES
from dask_cec._types import Array

# A pass over rows takes about this many bytes at a time, so that they stay in cache.
SLAB_BYTES = 2 << 20


def non_finite(value: object, row: int, column: int) -> ValueError:
    """Return the error for a NaN or an infinity in the matrix."""
    return ValueError(
        f"A has {value} at row {row}, column {column}. Products would spread NaN or infinity to "
        f"other rows. {MISSING_VALUES}"
    )


def refuse_non_finite(rows: Array, first_row: int) -> None:
    """Raise if any entry is NaN or infinite. The error counts rows from ``first_row``."""
    position = blocks.first_non_finite(rows)
    if position is not None:
        row, column = position
        raise non_finite(rows[row, column], first_row + row, column)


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
