"""Turning what people pass into plain numeric arrays, or saying why not."""

import os
from collections.abc import Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import zarr
from zarr.storage import MemoryStore

from dask_cec._planning.assign import whole_number
from dask_cec._types import Array


def as_matrix(given: Any, stripe_bytes: int) -> Any:
    """Return a 2-D Dask array, or something on the client that slices into NumPy arrays."""
    if isinstance(given, str | os.PathLike):
        raise TypeError(
            "A must be an array; got a path. Open a Zarr array with zarr.open_array, or a coded "
            "store with open_coded. The store to write is encode's second argument."
        )
    if isinstance(given, zarr.Array):
        _check_dtype(given.dtype, "A")
        # A store in this process's memory would otherwise be pickled whole into the graph.
        local = isinstance(given.store, MemoryStore) or given.ndim != 2 or not given.size
        matrix = given if local else _grouped(given, stripe_bytes)
    else:
        matrix = as_array(given, "A")
    if matrix.ndim != 2:
        raise ValueError(
            f"A must be two-dimensional; got shape {matrix.shape}. Reshape it to (rows, columns)."
        )
    if isinstance(matrix, da.Array) and np.isnan(matrix.shape).any():
        # On a copy, as it changes the array in place.
        matrix = matrix.copy().compute_chunk_sizes()
    return matrix


def _grouped(source: Any, size: int) -> Any:
    """Read a Zarr array in whole chunks, so that each is decoded once, about ``size`` at a time."""
    rows, columns = source.chunks
    chunks = max(1, size // (rows * columns * source.dtype.itemsize))
    across = min(chunks, -(-source.shape[1] // columns))
    return da.from_array(source, (rows * (chunks // across), columns * across), name=False)


def as_array(given: Any, name: str) -> Array | da.Array:
    """Return a dense, unmasked, numeric NumPy or Dask array. Nothing is computed."""
    if _package(given) == "xarray" and hasattr(given, "variable"):
        given = given.data
    if dask.is_dask_collection(given) and hasattr(given, "to_dask_array"):
        _refuse_special(given._meta, name)
        given = given.to_dask_array()
    if isinstance(given, da.Array):
        _refuse_special(given._meta, name)
        _check_dtype(given.dtype, name)
        return given
    return as_numpy(given, name)


def as_numpy(given: Any, name: str) -> Array:
    if type(given) is not np.ndarray:
        _refuse_special(given, name)
        for item in given if isinstance(given, list | tuple) else ():
            if not isinstance(item, float | int):
                _refuse_special(item, name)
        given = _from_pandas(given, name) if _package(given) == "pandas" else np.asarray(given)
    _check_dtype(given.dtype, name)
    array: Array = given
    return array


def assemble(blocks: Any, name: str) -> Array:
    """Join a Dask array's nested blocks. They are checked again, as its metadata may be wrong."""

    def checked(part: Any) -> Any:
        return [checked(item) for item in part] if isinstance(part, list) else as_numpy(part, name)

    while isinstance(blocks, list) and len(blocks) == 1:
        only = blocks[0]
        if isinstance(only, list) and len(only) > 1:
            break
        blocks = only
    whole: Array = np.block(checked(blocks)) if isinstance(blocks, list) else checked(blocks)
    return whole


def _package(value: object) -> str:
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
        raise TypeError(f"{name} has missing values (pandas.NA). Choose what they are with fillna.")
    array: Array = frame.to_numpy(dtype=np.result_type(*dtypes))
    return array


def _refuse_special(given: Any, name: str) -> None:
    kind = type(given)
    if isinstance(given, np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array, and a product would ignore its mask. "
            "Choose what the masked entries are with .filled(value)."
        )
    sparse = any(c.__module__.startswith(("scipy.sparse", "sparse.")) for c in kind.__mro__)
    if _package(given) == "pandas" and hasattr(given, "to_numpy"):
        sparse = any(str(dtype).startswith("Sparse") for dtype in _pandas_dtypes(given))
    if sparse:
        raise TypeError(
            f"{name} is sparse ({kind.__name__}), and coded shards are dense. "
            "If a dense copy fits, make it yourself, as with .toarray()."
        )


def _check_dtype(dtype: np.dtype[Any], name: str) -> None:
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


def check_sigma(sigma: object) -> int | dict[str, int] | None:
    if sigma is None:
        return None
    if isinstance(sigma, Mapping):
        return {
            str(worker): whole_number(f"sigma[{worker!r}]", count, minimum=0)
            for worker, count in sigma.items()
        }
    if isinstance(sigma, list | tuple | np.ndarray):
        raise TypeError(
            f"sigma must be one count, or a mapping from worker name to count; got {sigma!r}."
        )
    return whole_number("sigma", sigma, minimum=1)
