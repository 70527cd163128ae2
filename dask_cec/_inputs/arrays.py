"""Turning what people pass, or what their tasks return, into plain arrays, or saying why not."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
from dask.core import flatten

from dask_cec._errors import MISSING_VALUES, in_bytes
from dask_cec._inputs import frames
from dask_cec._kernels.csr import Csr
from dask_cec._types import Array

# A list of nothing but these is safe to give to NumPy whole.
_SCALARS = Number, np.generic, str, bytes, type(None)


def as_numpy(given: Any, name: str, first_row: int = 0) -> Array:
    """Return ``given`` as a plain array. An error counts its rows from ``first_row``."""
    array = dense(given, name)
    if type(array) is not np.ndarray:
        _refuse_masked(array, name, first_row)
    return np.asarray(array)


def assemble(blocks: Any, name: str, first_row: int = 0) -> Array:
    """Join a Dask array's nested blocks. They are checked again, as its metadata may be wrong."""

    def map_nested(function: Callable[[Any], Any], part: Any) -> Any:
        return (
            [map_nested(function, item) for item in part]
            if isinstance(part, list)
            else function(part)
        )

    blocks = map_nested(partial(dense, name=name), blocks)
    parts = list(flatten([blocks]))
    if len(parts) == 1:
        return as_numpy(parts[0], name, first_row)
    whole: Array = np.block(map_nested(np.asarray, blocks))
    if any(map(np.ma.is_masked, parts)):
        mask = np.block(map_nested(np.ma.getmaskarray, blocks))
        _refuse_masked(np.ma.masked_array(whole, mask), name, first_row)
    return whole


def dense(given: Any, name: str) -> Array:
    """Return a numeric NumPy array that keeps any mask, which ``numpy.asarray`` would drop."""
    if type(given) is not np.ndarray:
        given = _converted(given, name)
    check_dtype(given.dtype, name)
    array: Array = given
    return array


def _converted(given: Any, name: str) -> Any:
    """Return anything array-like as a NumPy array, which may be masked."""
    given = loaded(given)
    if is_sparse(given):
        return _densified(given, name)
    if frames.is_pandas(given):
        return frames.values_of(given, name)
    if isinstance(given, list | tuple):
        if all(issubclass(kind, _SCALARS) for kind in set(map(type, given))):
            return np.array(given)
        # One by one, as NumPy would go through anything that has a length.
        rows = [_converted(row, name) for row in given]
        return np.ma.stack(rows) if any(map(np.ma.isMaskedArray, rows)) else np.array(rows)
    if not _is_convertible(given):
        raise _not_an_array_error(given, name)
    return np.asanyarray(given)


def _densified(given: Any, name: str) -> Any:
    check_indices(given, name)
    try:
        return given.toarray() if hasattr(given, "toarray") else given.todense()
    except MemoryError:
        size = in_bytes(math.prod(map(int, given.shape)) * given.dtype.itemsize)
        raise MemoryError(
            f"{name} is sparse, and is used as a dense array, which would take {size}. Pass "
            "fewer of its columns at a time."
        ) from None


def _is_convertible(given: Any) -> bool:
    """Whether NumPy has a way to convert it other than to try its items."""
    if isinstance(given, Mapping | str | bytes):
        return False
    if isinstance(given, Number | Sequence) or hasattr(type(given), "__array__"):
        return True
    try:
        memoryview(given).release()
    except TypeError:
        return hasattr(given, "__array_interface__") or hasattr(given, "__array_struct__")
    return True


def _not_an_array_error(given: Any, name: str) -> TypeError:
    kind = type(given)
    remedy = "Pass a NumPy, Dask or Zarr array, a frame, or nested lists."
    if hasattr(kind, "X"):
        remedy = "Pass its .X, or another of its arrays."
    elif hasattr(kind, "keys") or hasattr(kind, "variables"):
        remedy = "Pass one of the arrays in it."
    elif hasattr(kind, "__next__"):
        remedy = "Collect its rows in a list, or its blocks in a Dask array."
    return TypeError(f"{name} must be an array; got {kind.__name__}. {remedy}")


def loaded(block: Any) -> Any:
    """Return an xarray's values, which may be yet to be read, and anything else as it is."""
    return block.data if is_xarray(block) else block


def unlabelled(given: Any) -> Any:
    """Return the Dask array in a chunked xarray, and anything else as it is."""
    return given.data if is_xarray(given) and given.chunks is not None else given


def read_block(matrix: Any, rows: slice, columns: slice) -> Any:
    """Read one block of a file. Whole rows are asked for by rows alone, which any file allows."""
    is_whole = columns == slice(0, matrix.shape[1])
    return loaded(matrix[rows] if is_whole else matrix[rows, columns])


def is_xarray(value: object) -> bool:
    return package_of(value) == "xarray" and hasattr(type(value), "data")


def package_of(value: object) -> str:
    """Return the name of the top-level package that a value's class is from."""
    return type(value).__module__.partition(".")[0]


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
    kind = type(given)
    modules = ("scipy.sparse", "sparse.")
    return hasattr(kind, "nnz") and any(c.__module__.startswith(modules) for c in kind.__mro__)


def check_indices(given: Any, name: str) -> None:
    """Refuse a SciPy sparse array with an index outside its shape.

    SciPy's conversions would follow such an index outside their own arrays.
    """
    form = getattr(given, "format", None) if hasattr(given, "tocoo") else None
    flaw = None
    if form == "coo":
        for indices, length in zip(given.coords, given.shape, strict=True):
            if len(indices) and not 0 <= indices.min() <= indices.max() < length:
                flaw = f"has an index outside its shape {given.shape}"
    elif form in ("csr", "csc", "bsr"):
        width = given.shape[0 if form == "csc" else -1] // getattr(given, "blocksize", (1, 1))[1]
        end = given.indptr[-1]
        rows = Csr(given.data[:end], given.indices[:end], given.indptr, width)
        flaw = rows.flaw({"csr": "columns", "csc": "rows", "bsr": "columns of blocks"}[form])
    if flaw:
        raise ValueError(f"{name} {flaw}. Correct its indices or its shape.")


def check_dtype(dtype: np.dtype[Any], name: str) -> None:
    """Refuse a type that is not numeric, or is wider than BLAS has."""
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
    length = shape[-1] if on_left else shape[0]
    wanted = matrix_shape[0] if on_left else matrix_shape[1]
    if length != wanted and not np.isnan(length):
        pair = (shape, matrix_shape) if on_left else (matrix_shape, shape)
        raise ValueError(
            f"Shapes {pair[0]} and {pair[1]} do not align: the operand's "
            f"{'last' if on_left else 'first'} dimension must be {wanted}, not {length}."
        )
