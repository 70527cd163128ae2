"""Turning what people pass, or what their tasks return, into plain arrays, or saying why not."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dask.core import flatten

from dask_cec._errors import MISSING_VALUES
from dask_cec._types import Array


def as_numpy(given: Any, name: str, first_row: int = 0) -> Array:
    """Return ``given`` as a plain array. An error counts its rows from ``first_row``."""
    array = _dense(given, name)
    if type(array) is not np.ndarray:
        _refuse_masked(array, name, first_row)
    return np.asarray(array)


def assemble(blocks: Any, name: str, first_row: int = 0) -> Array:
    """Join a Dask array's nested blocks. They are checked again, as its metadata may be wrong."""

    def each(function: Callable[[Any], Any], part: Any) -> Any:
        return [each(function, item) for item in part] if isinstance(part, list) else function(part)

    blocks = each(partial(_dense, name=name), blocks)
    parts = list(flatten([blocks]))
    if len(parts) == 1:
        return as_numpy(parts[0], name, first_row)
    whole: Array = np.block(each(np.asarray, blocks))
    if any(map(np.ma.is_masked, parts)):
        mask = np.block(each(np.ma.getmaskarray, blocks))
        _refuse_masked(np.ma.masked_array(whole, mask), name, first_row)
    return whole


def _dense(given: Any, name: str) -> Array:
    """Return a numeric NumPy array that keeps any mask, which ``numpy.asarray`` would drop."""
    if type(given) is not np.ndarray:
        given = given.data if is_xarray(given) else given
        refuse_sparse(given, name)
        items = given if isinstance(given, list | tuple) else ()
        rows = [item for item in items if not isinstance(item, float | int)]
        for row in rows:
            refuse_sparse(row, name)
        if any(map(np.ma.isMaskedArray, rows)):
            given = np.ma.stack(given)
        given = _from_pandas(given, name) if package_of(given) == "pandas" else np.asanyarray(given)
    check_dtype(given.dtype, name)
    array: Array = given
    return array


def is_xarray(value: object) -> bool:
    return package_of(value) == "xarray" and hasattr(type(value), "data")


def package_of(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _pandas_dtypes(frame: Any) -> list[Any]:
    return list(frame.dtypes) if getattr(frame, "ndim", 1) == 2 else [frame.dtype]


def _from_pandas(frame: Any, name: str) -> Array:
    """Mixed and nullable numeric columns would come out of ``numpy.asarray`` as objects."""
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in _pandas_dtypes(frame)]
    if not dtypes or not all(isinstance(d, np.dtype) and d.kind in "biufc" for d in dtypes):
        return np.asarray(frame)
    nullable = any(not isinstance(dtype, np.dtype) for dtype in _pandas_dtypes(frame))
    if nullable and np.any(frame.isna()):
        raise TypeError(f"{name} has missing values (pandas.NA). {MISSING_VALUES}")
    array: Array = frame.to_numpy(dtype=np.result_type(*dtypes))
    return array


def _refuse_masked(array: Array, name: str, first_row: int) -> None:
    # A mask that hides nothing is no reason: netCDF4 puts one on every slice.
    if np.ma.is_masked(array):
        mask = np.atleast_1d(np.ma.getmaskarray(array))
        row, *rest = np.unravel_index(mask.argmax(), mask.shape)
        place = f"row {first_row + row}, column {rest[0]}" if rest else f"index {row}"
        raise TypeError(
            f"{name} is a masked array, with a masked entry at {place}, and a product would ignore "
            f"its mask. {MISSING_VALUES}"
        )


def is_sparse(given: Any) -> bool:
    """Whether it is one of SciPy's sparse arrays, or of pydata's. Neither is imported to tell."""
    return any(c.__module__.startswith(("scipy.sparse", "sparse.")) for c in type(given).__mro__)


def refuse_sparse(given: Any, name: str) -> None:
    sparse = is_sparse(given)
    if package_of(given) == "pandas" and hasattr(given, "to_numpy"):
        sparse = any(str(dtype).startswith("Sparse") for dtype in _pandas_dtypes(given))
    if sparse and name == "A":
        raise TypeError(
            f"A is sparse ({type(given).__name__}), but not in a form that encode takes. Pass a "
            "SciPy or pydata sparse array, as from pandas' .sparse.to_coo(), or a Dask array of "
            'such blocks alone, without scheme="coded".'
        )
    if sparse:
        raise TypeError(
            f"{name} is sparse ({type(given).__name__}), and only the matrix itself may be. "
            "Make a dense copy, as with .toarray()."
        )


def check_dtype(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind not in "biufc":
        what = {"O": "Python objects", "U": "strings", "S": "strings", "T": "strings"}
        raise TypeError(
            f"{name} has dtype {dtype} ({what.get(dtype.kind, 'not numbers')}); it must be a "
            "numeric array. Convert it, as with .astype(float)."
        )
    if dtype.kind in "fc" and np.finfo(dtype).bits > 64:
        raise TypeError(
            f"{name} has dtype {dtype}, which BLAS lacks. Convert it to float64 or complex128."
        )


def check_operand(
    shape: tuple[float, ...], matrix_shape: tuple[int, int], *, on_left: bool = False
) -> None:
    """Check an operand's shape against the matrix that it meets. An unknown length passes."""
    if len(shape) not in (1, 2):
        raise ValueError(
            f"The operand must be a vector or a matrix; got shape {shape} for a coded matrix of "
            f"shape {matrix_shape}."
        )
    length, wanted = (shape[-1], matrix_shape[0]) if on_left else (shape[0], matrix_shape[1])
    if length != wanted and not np.isnan(length):
        pair = (shape, matrix_shape) if on_left else (matrix_shape, shape)
        raise ValueError(
            f"Shapes {pair[0]} and {pair[1]} do not align: the operand's "
            f"{'last' if on_left else 'first'} dimension must be {wanted}, not {length}."
        )
