"""The values of pandas' frames and series. pandas is never imported."""

import sys
from collections.abc import Iterator
from decimal import Decimal
from numbers import Number, Real
from typing import Any

import dask
import numpy as np
from dask.tokenize import tokenize

from dask_cec._errors import GAPS_IN_THE_MATRIX, MISSING_VALUES
from dask_cec._types import Array

# The Python objects that a column may hold, and still be taken for floats.
_REAL_NUMBERS = Real, Decimal, np.bool_


def is_pandas(given: object) -> bool:
    """Whether it is a pandas frame, series, index or array."""
    kind = type(given)
    is_from_pandas = any(base.__module__.partition(".")[0] == "pandas" for base in kind.__mro__)
    return is_from_pandas and hasattr(kind, "to_numpy") and hasattr(kind, "shape")


def is_dask_frame(given: object) -> bool:
    return hasattr(type(given), "to_dask_array") and bool(dask.is_dask_collection(given))


def is_frame(given: Any) -> bool:
    """Whether it is a frame of pandas or of Dask, and no series."""
    return (is_pandas(given) or is_dask_frame(given)) and given.ndim == 2


def name_of(frame: Any) -> str:
    """Return what tells a Dask frame from another, and from itself once it has been changed."""
    return tokenize(frame)


def dtype_of(frame: Any, name: str) -> np.dtype[Any]:
    """Return the type that holds every column. Of mixed or nullable ones, NumPy makes objects."""
    plain = {dtype: numpy_dtype(dtype) for dtype in _dtypes(frame)}
    non_numeric = {dtype for dtype, in_numpy in plain.items() if in_numpy.kind not in "biufc"}
    if non_numeric:
        columns = frame.items() if frame.ndim == 2 else [(None, frame)]
        for label, column in columns:
            if column.dtype in non_numeric and not holds_numbers(column):
                where = f"{name}, in its column {label!r}," if frame.ndim == 2 else name
                raise TypeError(
                    f"{where} has dtype {column.dtype}; it must be numeric. Drop it, or convert "
                    "it, as with .astype(float) or pandas.get_dummies."
                )
        plain |= dict.fromkeys(non_numeric, np.dtype(float))
    return np.result_type(*plain.values()) if plain else np.dtype(float)


def holds_numbers(column: Any) -> bool:
    """Whether it has Python objects that are all real numbers, apart from any gaps."""
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind != "O":
        return False
    kinds = set(map(type, np.asarray(column.dropna())))
    return all(issubclass(kind, _REAL_NUMBERS) for kind in kinds)


def values_of(frame: Any, name: str) -> Array:
    """Return the numbers of a frame or a series as one dense array. Refuse ``pandas.NA``."""
    dtype = dtype_of(frame, name)
    # A sparse column's gaps are NaN, which is for the caller to judge.
    nullable = any(map(_is_nullable, _dtypes(frame)))
    if nullable and np.asarray(frame.isna()).any():
        where = f" in column {frame.isna().any().idxmax()!r}" if frame.ndim == 2 else ""
        remedy = GAPS_IN_THE_MATRIX if name == "A" else MISSING_VALUES
        raise TypeError(f"{name} has missing values (pandas.NA){where}. {remedy}")
    if frame.ndim == 2 and _is_from_spmatrix(frame):
        values = np.zeros(frame.shape, dtype)
        for number, (_, column) in enumerate(frame.items()):
            rows, entries = _stored_entries(column)
            values[rows, number] = entries
        return values
    return np.asarray(frame.to_numpy(dtype=dtype))


def plain_values(frame: Any, name: str) -> Array:
    """Return labels or other values of any type, with nullable and categorical ones unwrapped."""
    if all(isinstance(dtype, np.dtype) for dtype in _dtypes(frame)):
        return np.asarray(frame)
    if np.asarray(frame.isna()).any():
        raise ValueError(f"{name} has missing values (NaN or pandas.NA). Drop those rows.")
    return np.asarray(frame.to_numpy(dtype=np.result_type(*map(numpy_dtype, _dtypes(frame)))))


def has_sparse_columns(given: Any) -> bool:
    """Whether it is a frame with any column that leaves out its zeros."""
    if not is_pandas(given) or given.ndim != 2:
        return False
    return any(map(_omits_zeros, _dtypes(given))) or _is_from_spmatrix(given)


def entries_of(frame: Any, name: str) -> Iterator[tuple[Array, Array]]:
    """Yield each column's rows that may not be zero, and their values."""
    is_from_spmatrix = _is_from_spmatrix(frame)
    for _, column in frame.items():
        if is_from_spmatrix or _omits_zeros(column.dtype):
            yield _stored_entries(column)
        else:
            values = values_of(column, name)
            rows = np.flatnonzero(values)
            yield rows, values[rows]


def _stored_entries(column: Any) -> tuple[Array, Array]:
    """Return the rows that a sparse column stores, and their values."""
    return column.array.sp_index.to_int_index().indices, column.array.sp_values


def _is_from_spmatrix(frame: Any) -> bool:
    """Whether its gaps are zeros, though they are marked NaN.

    pandas 3.0 makes such frames of SciPy's floats, and turns them back so. In other versions, and
    beside other columns, these gaps are missing values.
    """
    if not sys.modules["pandas"].__version__.startswith("3.0."):
        return False
    fills = [getattr(dtype, "fill_value", None) for dtype in _dtypes(frame)]
    return bool(fills) and all(isinstance(fill, float) and np.isnan(fill) for fill in fills)


def _is_nullable(dtype: Any) -> bool:
    return dtype.kind == "O" if isinstance(dtype, np.dtype) else not _is_sparse(dtype)


def _dtypes(frame: Any) -> list[Any]:
    """Return the distinct types of a frame's columns."""
    return list(dict.fromkeys(frame.dtypes)) if frame.ndim == 2 else [frame.dtype]


def _is_sparse(dtype: Any) -> bool:
    return hasattr(dtype, "fill_value")


def _omits_zeros(dtype: Any) -> bool:
    fill = getattr(dtype, "fill_value", None)
    return isinstance(fill, Number | np.bool_) and not fill


def numpy_dtype(dtype: Any) -> np.dtype[Any]:
    """Return the NumPy type behind a sparse, categorical or nullable one, or else object."""
    dtype = dtype.subtype if _is_sparse(dtype) else dtype
    dtype = getattr(getattr(dtype, "categories", None), "dtype", dtype)
    dtype = getattr(dtype, "numpy_dtype", dtype)
    return dtype if isinstance(dtype, np.dtype) else np.dtype(object)
