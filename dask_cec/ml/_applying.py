"""Applying a fitted model to the rows of a handle, a Dask collection, a file or an array."""

from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse
from sklearn.utils import check_array

from dask_cec.ml._inputs import is_dask_frame, is_handle
from dask_cec.ml._types import Array

_ENTRIES_AT_ONCE = 1 << 22
_SPARSE_ROWS_AT_ONCE = 10_000

# It gets some rows, as a handle, NumPy or SciPy sparse. It must be a closure that names nothing of
# this package: then it is pickled whole, and workers need no scikit-learn.
OnRows = Callable[[Any], Array]


def affine(
    matrix: Array, offset: Any, then: Callable[[Array], Array] = np.asarray, center: Any = None
) -> OnRows:
    """Return the function ``then((rows - center) @ matrix + offset)``."""
    shift = offset if center is None else offset - center @ matrix

    def apply(rows: Any) -> Array:
        if isinstance(rows, np.ndarray) and center is not None:
            # Centring first keeps the digits of a column with a large mean.
            return then((rows - center) @ matrix + offset)
        if not hasattr(rows, "matmat"):
            return then(rows @ matrix + shift)
        return then((rows.matvec if matrix.ndim == 1 else rows.matmat)(matrix) + shift)

    return apply


def squared_distances(center: Array) -> OnRows:
    """Return the function that gives each row's squared distance from ``center``."""
    center, width = center.astype(float), len(center)

    def apply(rows: Any) -> Any:
        if isinstance(rows, np.ndarray):
            return ((rows - center) ** 2).sum(axis=1)
        if not hasattr(rows, "matmat"):
            lengths = np.asarray(rows.astype(float).power(2).sum(axis=1)).ravel()
            return lengths - 2 * (rows @ center) + center @ center
        try:
            lengths = width * np.hypot(rows.std(axis=1), rows.mean(axis=1), dtype=float) ** 2
        except TypeError:  # its columns are standardised, so its rows have no statistics
            total, count = 0, max(1, _ENTRIES_AT_ONCE // max(rows.shape))
            for first in range(0, width, count):
                columns = rows.matmat(np.eye(width, min(count, width - first), -first))
                total += ((columns - center[first : first + count]) ** 2).sum(axis=1)
            return total
        return lengths - 2 * rows.matvec(center) + center @ center

    return apply


def on_rows(X: Any, function: OnRows) -> Any:
    """Return a Dask array for a Dask collection, and otherwise NumPy."""
    if is_handle(X):
        return function(X)
    if hasattr(type(X), "dims") and hasattr(type(X), "data") and dask.is_dask_collection(X):
        X = X.data  # xarray's
    if is_dask_frame(X):
        X = X.astype(np.float32 if set(X.dtypes) == {np.dtype("f4")} else float).to_dask_array()
    if isinstance(X, da.Array):
        return _lazily(X, function)
    if scipy.sparse.issparse(X) or hasattr(type(X), "nnz") or hasattr(type(X), "columns"):
        return function(_checked(X))
    height = max(1, _ENTRIES_AT_ONCE // X.shape[1])
    if getattr(X, "format", None) in ("csr", "csc"):
        height = max(height, _SPARSE_ROWS_AT_ONCE)
    tops = range(0, X.shape[0], height)
    return np.concatenate([function(_checked(X[top : top + height])) for top in tops])


def _checked(rows: Any) -> Any:
    if np.ma.isMaskedArray(rows) and np.ma.is_masked(rows):
        raise ValueError("X has masked entries. Drop those rows, or impute values.")
    if hasattr(type(rows), "nnz") and not scipy.sparse.issparse(rows):
        rows = rows.tocoo().to_scipy_sparse() if hasattr(rows, "tocoo") else rows.to_scipy_sparse()
    elif hasattr(type(rows), "iloc") and any(hasattr(kind, "fill_value") for kind in rows.dtypes):
        # A column at a time, since one dense column would make pandas fill in all the rest.
        columns = (_checked(rows.iloc[:, [n]].to_numpy(float)) for n in range(rows.shape[1]))
        rows = scipy.sparse.hstack([scipy.sparse.csc_array(column) for column in columns])
    return check_array(rows, accept_sparse=["csr", "csc"], input_name="X")


def _lazily(X: da.Array, function: OnRows) -> Any:
    def on_block(block: Any) -> Array:
        if hasattr(block, "nnz"):
            block = block.tocsr()
        values = block.data if hasattr(block, "nnz") else block
        if np.ma.is_masked(block) or not np.isfinite(values).all():
            raise ValueError("X has NaN, infinity or masked entries. Drop those rows, or impute.")
        return function(block if hasattr(block, "nnz") else np.asarray(block))

    like = function(np.zeros((1, X.shape[1]), X.dtype))
    X = X if X.numblocks[1] == 1 else X.rechunk({1: -1})
    chunks, meta = (X.chunks[0], *((size,) for size in like.shape[1:])), like[:0]
    dropped = {"drop_axis": 1} if like.ndim == 1 else {}
    return X.map_blocks(on_block, chunks=chunks, meta=meta, dtype=like.dtype, **dropped)
