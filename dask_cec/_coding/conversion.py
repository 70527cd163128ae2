"""Keeping a matrix in another type than its source's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_cec._coding.blocks import first_non_finite
from dask_cec._types import Array


def as_kept_dtype(given: Any, *, is_replicated: bool) -> np.dtype[Any]:
    """Check the ``dtype`` argument of `encode`."""
    wanted = "dtype must be float32, float64, complex64 or complex128, the types that BLAS has"
    if is_replicated:
        wanted += ", or an integer type or bool"
    try:
        dtype: np.dtype[Any] = np.dtype(given)
    except (TypeError, ValueError):
        raise TypeError(f"{wanted}; got {given!r}.") from None
    if dtype.char not in "fdFD" and not (is_replicated and dtype.kind in "biu"):
        message = f"{wanted}; got {dtype}."
        if not is_replicated:
            message += ' The smallest is float32. Integers need scheme="replicated".'
        raise TypeError(message)
    return dtype.newbyteorder("=")


def check_conversion(source: np.dtype[Any], dtype: np.dtype[Any]) -> None:
    if source.kind == "c" and dtype.kind != "c":
        raise TypeError(
            f"A is {source}, and dtype={dtype} would drop its imaginary parts. Pass a complex "
            "dtype, or encode A.real."
        )


def narrowed(
    rows: Array,
    dtype: np.dtype[Any],
    first_row: int,
    locate: Callable[[int], tuple[int, int]] | None = None,
) -> Array:
    """Round ``rows`` to ``dtype``. Rows that it holds exactly are left for whoever deals them.

    Sparse values come as one column, and ``locate`` gives the row and column of each.
    """
    if np.can_cast(rows.dtype, dtype):
        return rows
    check_conversion(rows.dtype, dtype)
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        rounded = rows.astype(dtype)
    if dtype.kind in "biu":
        changed = rounded != rows
        place = tuple(np.argwhere(changed)[0]) if changed.any() else None
        problem = f"dtype={dtype} cannot hold. Pass a wider dtype, or round A yourself."
    else:
        place = first_non_finite(rounded)
        problem = (
            f"overflows dtype={dtype}, whose largest number is {np.finfo(dtype).max:.3g}. "
            "Keep double precision, or scale A down."
        )
        # The source's own NaN and infinity have an error of their own.
        place = place if place is not None and np.isfinite(rows[place]) else None
    if place is not None:
        row, column = locate(place[0]) if locate else place
        raise ValueError(
            f"A has {rows[place]} at row {first_row + row}, column {column}, which {problem}"
        )
    return rounded
