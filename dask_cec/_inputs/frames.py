"""The values of pandas' frames and series. pandas is never imported."""

from numbers import Number
from typing import Any

import dask
import numpy as np

from dask_cec._errors import MISSING_VALUES
from dask_cec._types import Array


def is_pandas(given: object) -> bool:
    kind = type(given)
    is_its = any(base.__module__.partition(".")[0] == "pandas" for base in kind.__mro__)
    return is_its and hasattr(kind, "to_numpy") and hasattr(kind, "shape")


def is_dask_frame(given: object) -> bool:
    return hasattr(type(given), "to_dask_array") and bool(dask.is_dask_collection(given))


def dtype_of(frame: Any, name: str) -> np.dtype[Any]:
    """Return the type that holds every column. Of mixed or nullable ones, NumPy makes objects."""
    plain = {dtype: _plain(dtype) for dtype in _dtypes(frame)}
    for dtype, found in plain.items():
        if found.kind not in "biufc":
            where = name
            if frame.ndim == 2:
                label = next(label for label, own in frame.dtypes.items() if own == dtype)
                where = f"{name}, in its column {label!r},"
            raise TypeError(
                f"{where} has dtype {dtype}; it must be numeric. Drop it, or convert it, as with "
                ".astype(float) or pandas.get_dummies."
            )
    return np.result_type(*plain.values()) if plain else np.dtype(float)


def values_of(frame: Any, name: str) -> Array:
    dtype = dtype_of(frame, name)
    # A sparse column's gaps are NaN, which is for the caller to judge.
    nullable = any(not isinstance(d, np.dtype) and not _is_sparse(d) for d in _dtypes(frame))
    if nullable and np.asarray(frame.isna()).any():
        raise TypeError(f"{name} has missing values (pandas.NA). {MISSING_VALUES}")
    return np.asarray(frame.to_numpy(dtype=dtype))


def plain_values(frame: Any, name: str) -> Array:
    """Return labels or other values of any type, with nullable and categorical ones unwrapped."""
    if all(isinstance(dtype, np.dtype) for dtype in _dtypes(frame)):
        return np.asarray(frame)
    if np.asarray(frame.isna()).any():
        raise ValueError(f"{name} has missing values (NaN or pandas.NA). Drop those rows.")
    return np.asarray(frame.to_numpy(dtype=np.result_type(*map(_plain, _dtypes(frame)))))


def has_sparse_columns(given: Any) -> bool:
    return is_pandas(given) and given.ndim == 2 and any(map(_omits_zeros, _dtypes(given)))


def entries_of(column: Any, name: str) -> tuple[Array, Array]:
    """Return a column's rows that may not be zero, and their values."""
    if _omits_zeros(column.dtype):
        return column.array.sp_index.to_int_index().indices, column.array.sp_values
    values = values_of(column, name)
    rows = np.flatnonzero(values)
    return rows, values[rows]


def _dtypes(frame: Any) -> list[Any]:
    return list(dict.fromkeys(frame.dtypes)) if frame.ndim == 2 else [frame.dtype]


def _is_sparse(dtype: Any) -> bool:
    return hasattr(dtype, "fill_value")


def _omits_zeros(dtype: Any) -> bool:
    fill = getattr(dtype, "fill_value", None)
    return isinstance(fill, Number | np.bool_) and not fill


def _plain(dtype: Any) -> np.dtype[Any]:
    dtype = dtype.subtype if _is_sparse(dtype) else dtype
    dtype = getattr(getattr(dtype, "categories", None), "dtype", dtype)
    dtype = getattr(dtype, "numpy_dtype", dtype)
    return dtype if isinstance(dtype, np.dtype) else np.dtype(object)
