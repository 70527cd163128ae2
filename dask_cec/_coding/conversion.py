"""Keeping a matrix in another type than its source's."""

from typing import Any

import numpy as np

from dask_cec._coding.blocks import first_non_finite
from dask_cec._types import Array


def as_kept_dtype(given: Any) -> np.dtype[Any]:
    """Check the ``dtype`` argument of `encode`."""
    wanted = "dtype must be float32, float64, complex64 or complex128, the types that BLAS has"
    try:
        dtype: np.dtype[Any] = np.dtype(given)
    except (TypeError, ValueError):
        raise TypeError(f"{wanted}; got {given!r}.") from None
    if dtype.char not in "fdFD":
        raise TypeError(f"{wanted}; got {dtype}. The smallest is float32.")
    return dtype.newbyteorder("=")


def check_conversion(source: np.dtype[Any], dtype: np.dtype[Any]) -> None:
    if source.kind == "c" and dtype.kind != "c":
        raise TypeError(
            f"A is {source}, and dtype={dtype} would drop its imaginary parts. Pass a complex "
            "dtype, or encode A.real."
        )


def narrowed(rows: Array, dtype: np.dtype[Any], first_row: int) -> Array:
    """Round ``rows`` to ``dtype``. Rows that it holds exactly are left for whoever deals them."""
    if np.can_cast(rows.dtype, dtype):
        return rows
    check_conversion(rows.dtype, dtype)
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        rounded = rows.astype(dtype)
    # The source's own NaN and infinity have an error of their own.
    if (place := first_non_finite(rounded)) is not None and np.isfinite(rows[place]):
        raise ValueError(
            f"A has {rows[place]} at row {first_row + place[0]}, column {place[1]}, which "
            f"overflows dtype={dtype}, whose largest number is {np.finfo(dtype).max:.3g}. "
            "Keep double precision, or scale A down."
        )
    return rounded
