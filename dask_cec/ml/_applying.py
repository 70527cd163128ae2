"""Applying a fitted model to the rows of a handle, a Dask collection, a file or an array."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
from dask.array.utils import meta_from_array
from sklearn.utils import check_array

from dask_cec._client import fitting
from dask_cec._inputs import arguments, frames, lazy, order, sparse
from dask_cec._inputs.tables import Table
from dask_cec.ml._inputs import as_offsets, check_order, is_handle
from dask_cec.ml._types import Array, Handle

# Rows are taken in batches, whose input and scores each have about this many entries.
_ENTRIES_AT_ONCE = 1 << 22
# The fewest rows in a batch from a sparse file, whose width says little of its size.
_SPARSE_ROWS_AT_ONCE = 10_000

# It gets some rows, as a handle, NumPy or SciPy sparse. It must be a closure that names nothing of
# this package: then it is pickled whole, and workers need no scikit-learn.
OnRows = Callable[[Any], Array]


def affine(
    matrix: Array,
    offset: Any,
    then: Callable[[Array], Array] = np.asarray,
    center: Any = None,
    dtype: Any = None,
) -> OnRows:
    """Return the function ``then((rows - center) @ matrix + offset)``.

    Its scores have the type that holds the rows and ``dtype``, by default the matrix's.
    """
    shift = offset if center is None else offset - center.astype(float) @ matrix
    dtype = matrix.dtype if dtype is None else dtype

    def apply(rows: Any) -> Array:
        if isinstance(rows, np.ndarray) and center is not None:
            # Centring first keeps the digits of a column with a large mean.
            scores = (rows - center) @ matrix + offset
        elif hasattr(rows, "matmat"):
            multiply = rows.matvec if matrix.ndim == 1 else rows.matmat
            scores = multiply(matrix) + shift
        else:
            scores = rows @ matrix + shift
        return then(scores.astype(np.result_type(rows.dtype, dtype), copy=False))

    return apply


def squared_residuals(center: Array, components: Array, error: float) -> Callable[..., Array]:
    """Return the function that gives what the components leave of each row, squared.

    It takes rows and their scores, and is right to within ``error``.
    """
    center = center.astype(float)
    components = components.astype(float)
    width = len(center)
    # Components that were rounded are not quite orthonormal.
    correction = 2 * np.eye(len(components)) - components @ components.T

    def squared_lengths(rows: Any) -> Any:
        if not hasattr(rows, "matmat"):
            return np.asarray(rows.astype(float).power(2).sum(axis=1)).ravel()
        try:
            return width * np.hypot(rows.std(axis=1), rows.mean(axis=1)) ** 2
        except TypeError:  # its columns are standardised, so its rows have no statistics
            return np.inf

    def apply(rows: Any, scores: Array) -> Any:
        if isinstance(rows, np.ndarray):
            return ((rows - center - scores @ components) ** 2).sum(axis=1)
        times = rows.matmat if hasattr(rows, "matmat") else rows.__matmul__
        lengths = squared_lengths(rows) + center @ center
        if np.max(lengths) * np.finfo(float).eps <= error:
            distances = lengths - 2 * times(center[:, None])[:, 0]
            return distances - np.vecdot(scores @ correction, scores)
        # That difference would cancel, so go through the columns themselves.
        total = 0
        count = max(1, _ENTRIES_AT_ONCE // max(rows.shape))
        for first in range(0, width, count):
            block = slice(first, first + count)
            columns = times(np.eye(width, min(count, width - first), -first))
            total += ((columns - center[block] - scores @ components[:, block]) ** 2).sum(axis=1)
        return total

    return apply


def on_rows(X: Any, function: OnRows, outputs: int = 1) -> Any:
    """Apply ``function`` to ``X``'s rows. A Dask collection gives a Dask array, the rest NumPy.

    ``outputs`` is how many numbers ``function`` holds for each row on the way to its result. It is
    given only as many rows at a time as keeps those small.
    """
    if not lazy.is_lazy(X):
        return on_rows_now(X, function, outputs)
    order.warn_if_reordered(X)
    X = in_whole_rows(X)
    X = X.to_dask_array() if frames.is_dask_frame(X) else X
    like = function(np.zeros((1, X.shape[1]), X.dtype))
    return lazy.map_rows(X, _on_block(function, outputs), like)


def on_rows_now(X: Any, function: OnRows, outputs: int = 1) -> Array:
    """As `on_rows`, but return NumPy for a Dask collection too."""
    batch_height = max(1, _ENTRIES_AT_ONCE // outputs)
    if lazy.is_lazy(X):
        X = Table(in_whole_rows(X), {})
    if isinstance(X, Table):
        return np.concatenate(X.apply(_on_block(function, outputs)))
    if is_handle(X):
        return _on_handle(X, function, batch_height if outputs > 1 else X.shape[0])

    source = X
    arguments.require_present(source)
    if hasattr(type(X), "nnz") or scipy.sparse.issparse(X) or hasattr(type(X), "columns"):
        X = _checked_rows(X)
        if X.shape[0] <= batch_height:
            return function(X)
        X = X.tocsr() if scipy.sparse.issparse(X) else X
    else:
        min_height = _SPARSE_ROWS_AT_ONCE if getattr(X, "format", None) in ("csr", "csc") else 1
        batch_height = min(batch_height, max(min_height, _ENTRIES_AT_ONCE // X.shape[1]))
    ranges = (slice(top, top + batch_height) for top in range(0, X.shape[0], batch_height))
    result = _assembled(X.shape[0], ((rows, function(_checked_rows(X[rows]))) for rows in ranges))
    arguments.require_present(source)  # what went meanwhile has given zeros
    return result


def with_offset(X: Any, matrix: Array, intercept: Any, then: OnRows, offset: Any) -> Any:
    """Return ``then(X @ matrix + intercept + offset)``, lazily for a Dask collection."""
    outputs = math.prod(matrix.shape[1:])
    joined = _with_columns(X, offset, outputs) if lazy.is_lazy(X) else None
    if joined is not None:
        ones = np.eye(outputs).reshape(outputs, *matrix.shape[1:])
        return on_rows(joined, affine(np.concatenate([matrix, ones]), intercept, then), outputs)
    rows = X
    if lazy.is_lazy(X):
        rows = Table(in_whole_rows(X), {"offset": offset})
    elif not isinstance(X, Table):
        check_order(X, offset=offset)
        offset = as_offsets(offset, X.shape[0], outputs)
    z = on_rows_now(rows, affine(matrix, intercept), outputs)
    if isinstance(rows, Table):
        offset = as_offsets(rows.row_data["offset"], len(z), outputs)
    result = then(z + offset)
    return da.from_array(result, name=False) if lazy.is_lazy(X) else result


def _with_columns(X: Any, offset: Any, outputs: int) -> Any:
    """Return a Dask matrix with its offsets as more columns. None if only a pass can pair them."""
    if frames.is_dask_frame(X):
        is_paired = lazy.is_lazy(offset) and not isinstance(offset, da.Array)
        if not is_paired or offset.ndim > 1 or outputs > 1 or offset.npartitions != X.npartitions:
            return None

        def joined(partition: Any, offsets: Any) -> Any:
            if not partition.index.equals(offsets.index):
                raise ValueError("offset has other rows than X. Take both from one frame.")
            return partition.assign(**{" offset": offsets.to_numpy(float)})

        return X.map_partitions(joined, offset)
    if np.isnan(X.shape[0]) or not isinstance(meta_from_array(X), np.ndarray):
        return None
    if isinstance(offset, da.Array) and offset.shape == (X.shape[0], outputs)[: 1 + (outputs > 1)]:
        columns = offset.reshape(X.shape[0], outputs)
    elif lazy.is_lazy(offset):
        return None
    else:
        checked = np.asarray(as_offsets(offset, X.shape[0], outputs))
        columns = da.from_array(checked.reshape(-1, outputs))
    return da.concatenate([X, columns.rechunk((X.chunks[0], -1))], axis=1)


def _on_handle(X: Handle, function: OnRows, height: int) -> Array:
    """Go through a handle's own rows in double precision, up to ``height`` at a time."""
    dtype = function(np.zeros((1, X.shape[1]), X.dtype)).dtype
    X = fitting.precise(X)
    runs = fitting.row_runs(X, height) if height < X.shape[0] else []
    if len(runs) < 2:
        return function(X).astype(dtype, copy=False)
    parts = ((rows, function(X[rows]).astype(dtype, copy=False)) for rows in runs)
    return _assembled(X.shape[0], parts)


def on_frame(X: Any, function: OnRows, columns: Array) -> Any:
    """Return a Dask frame of these ``columns``, with the index of the Dask frame ``X``."""
    import pandas

    X = in_whole_rows(X)
    on_block = _on_block(function, len(columns))

    def on_partition(partition: Any) -> Any:
        return pandas.DataFrame(on_block(partition.to_numpy()), partition.index, columns)

    like = function(np.zeros((0, X.shape[1]), X.dtypes.iloc[0]))
    return lazy.map_partitions(X, on_partition, pandas.DataFrame(like, columns=columns))


def in_whole_rows(X: Any) -> Any:
    """Return a Dask frame of floats, or a Dask array with one block across."""
    if frames.is_dask_frame(X):
        return X.astype(np.float32 if set(X.dtypes) == {np.dtype("f4")} else float)
    if X.dtype.kind == "O":  # as a frame of mixed columns gives
        X = X.astype(float)
    return X if X.numblocks[1] == 1 else X.rechunk({1: -1})


def _assembled(height: int, parts: Iterable[tuple[Any, Array]]) -> Array:
    """Put each part's values at its rows as it comes, so that the result is never held twice."""
    result = None
    for rows, values in parts:
        if result is None:
            result = np.empty((height, *values.shape[1:]), values.dtype)
        elif not np.can_cast(values.dtype, result.dtype):
            result = result.astype(np.result_type(result, values))
        result[rows] = values
    assert result is not None
    return result


def _checked_rows(rows: Any) -> Any:
    """Return rows as NumPy or SciPy, or refuse them if they are not finite."""
    if np.ma.isMaskedArray(rows) and np.ma.is_masked(rows):
        raise ValueError("X has masked entries. Drop those rows, or impute values.")
    if hasattr(type(rows), "nnz") and not scipy.sparse.issparse(rows):
        rows = rows.tocoo().to_scipy_sparse() if hasattr(rows, "tocoo") else rows.to_scipy_sparse()
    elif frames.has_sparse_columns(rows):
        rows = sparse.from_frame(rows)
    elif frames.is_pandas(rows) and any(hasattr(kind, "fill_value") for kind in rows.dtypes):
        rows = rows.to_numpy(float)  # their gaps are not zeros
    return check_array(rows, accept_sparse=["csr", "csc"], input_name="X")


def _on_block(function: OnRows, outputs: int) -> OnRows:
    """Return a function that checks a Dask block, and applies ``function`` in batches.

    Like ``function``, it names nothing of this package.
    """
    height = max(1, _ENTRIES_AT_ONCE // outputs)

    def on_block(block: Any) -> Array:
        is_sparse = hasattr(block, "nnz")
        if is_sparse:
            block = block.tocsr()
        entries = block.data if is_sparse else block
        if np.ma.is_masked(block) or not np.isfinite(entries).all():
            raise ValueError("X has NaN, infinity or masked entries. Drop those rows, or impute.")
        block = block if is_sparse else np.asarray(block)
        if block.shape[0] <= height:
            return function(block)
        tops = range(0, block.shape[0], height)
        return np.concatenate([function(block[top : top + height]) for top in tops])

    return on_block
