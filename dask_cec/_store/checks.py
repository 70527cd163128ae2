"""Refusing rows that a store must not take."""

from typing import Any

import numpy as np

from dask_cec._coding import blocks
from dask_cec._errors import MISSING_VALUES
from dask_cec._types import Array


def non_finite(value: object, row: int, column: int) -> ValueError:
    return ValueError(
        f"A has {value} at row {row}, column {column}. Products would spread NaN or infinity to "
        f"other rows. {MISSING_VALUES}"
    )


def refuse_non_finite(rows: Array, first_row: int) -> None:
    if (found := blocks.first_non_finite(rows)) is not None:
        raise non_finite(rows[found], first_row + found[0], found[1])


def check_rows(
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    span: slice,
    whole: tuple[int, int],
    kept: np.dtype[Any],
) -> None:
    """Refuse a stripe that is not what the source declared."""
    if shape != (span.stop - span.start, whole[1]):
        raise ValueError(
            f"Rows {span.start} to {span.stop} of A came out with shape {shape}, which does "
            f"not fit its declared shape {whole}. Correct the chunks that A declares."
        )
    if not np.can_cast(dtype, kept):
        raise TypeError(
            f"Rows {span.start} to {span.stop} of A came out as {dtype}, which its declared "
            f"dtype cannot hold. Declare the right dtype, or convert with astype."
        )
