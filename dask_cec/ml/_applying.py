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
from dask_cec._inputs.joint import JointRows
from dask_cec._inputs.raw import Derived, Raw
from dask_cec.ml._inputs import MADE_FROM, check_order, is_handle, is_lazy
from dask_cec.ml._row_data import as_offsets, in_memory
from dask_cec.ml._types import Array, Handle

# Rows are taken in batches, whose input and scores each have about this many entries.
_ENTRIES_AT_ONCE = 1 << 22
# The fewest rows in a batch from a sparse file, whose width says little of its size.
_SPARSE_ROWS_AT_ONCE = 10_000
# The column in which a Dask frame carries its offsets.
_OFFSET = " offset"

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
    """Apply ``function`` to ``X``'s rows. A Dask collection gives Dask's, and the rest NumPy.

    That is an array, but for a raw frame a series or a frame with the same index.
    ``outputs`` is how many numbers ``function`` holds for each row on the way to its result. It is
    given only as many rows at a time as keeps those small.
    """
    if not is_lazy(X):
        return on_rows_now(X, function, outputs)
    if isinstance(X, Raw):
        like = function(np.zeros((1, X.width)))
        on_block = _on_raw_block(X, function, outputs)
        if frames.is_dask_frame(X.source):
            return _on_partitions(X.source, on_block, like)
        return lazy.map_rows(X.source, on_block, like)
    order.warn_if_reordered(X)
    X = in_whole_rows(X)
    X = X.to_dask_array() if frames.is_dask_frame(X) else X
    like = function(np.zeros((1, X.shape[1]), X.dtype))
    return lazy.map_rows(X, _on_block(function, outputs), like)


def on_rows_now(X: Any, function: OnRows, outputs: int = 1) -> Array:
    """As `on_rows`, but return NumPy for a Dask collection too."""
    batch_height = max(1, _ENTRIES_AT_ONCE // outputs)
    if is_lazy(X):
        X = JointRows(in_whole_rows(X), {})
    if isinstance(X, JointRows):
        return np.concatenate(_on_each_block(X, function, outputs))
    if is_handle(X):
        return _on_handle(X, function, batch_height if outputs > 1 else X.shape[0])
    if isinstance(X, Derived):
        return _in_batches(function, outputs)(X) if outputs > 1 else function(X)
    checked: OnRows = _checked_rows
    if isinstance(X, Raw):
        if frames.is_pandas(X.source) or hasattr(type(X.source), "nnz"):
            return _on_raw_block(X, function, outputs)(X.source)
        checked = X.rows
        X = X.source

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
    result = _assembled(X.shape[0], ((rows, function(checked(X[rows]))) for rows in ranges))
    arguments.require_present(source)  # what went meanwhile has given zeros
    return result


def with_offset(X: Any, matrix: Array, intercept: Any, then: OnRows, offset: Any) -> Any:
    """Return ``then(X @ matrix + intercept + offset)``, lazily for a Dask collection."""
    outputs = math.prod(matrix.shape[1:])
    scores = affine(matrix, intercept)
    joined = None
    if isinstance(X, Raw) and frames.is_dask_frame(X.source):
        joined = _with_columns(X.source, offset, outputs)
        if joined is not None:
            on_block = _on_raw_block(X, scores, outputs)

            def on_partition(partition: Any) -> Array:
                offsets = partition[_OFFSET].to_numpy()
                arguments.require_finite_offsets(offsets)
                return then(on_block(partition.drop(columns=_OFFSET)) + offsets)

            return _on_partitions(joined, on_partition, then(np.zeros(1)))
    elif lazy.is_lazy(X):
        joined = _with_columns(X, offset, outputs)
    if joined is not None:
        ones = np.eye(outputs).reshape(outputs, *matrix.shape[1:])
        return on_rows(joined, affine(np.concatenate([matrix, ones]), intercept, then), outputs)
    if not (is_lazy(X) or isinstance(X, JointRows)):
        check_order(X, offset=offset)
        offset = as_offsets(in_memory(offset, "offset"), X.shape[0], outputs)
        return then(on_rows_now(X, scores, outputs) + offset)
    rows = JointRows(in_whole_rows(X), {"offset": offset}) if is_lazy(X) else X
    blocks = _on_each_block(rows, scores, outputs)
    z = np.concatenate(blocks)
    result = then(z + as_offsets(rows.row_data["offset"], len(z), outputs))
    if not is_lazy(X):
        return result
    # A frame can be assigned only an array that has a chunk for each of its partitions.
    return da.from_array(result, (tuple(map(len, blocks)), *result.shape[1:]), name=False)


def _on_each_block(X: JointRows, function: OnRows, outputs: int) -> list[Array]:
    return X.apply((_in_batches if X.is_converted else _on_block)(function, outputs))


def _with_columns(X: Any, offset: Any, outputs: int) -> Any:
    """Return a Dask matrix with its offsets as more columns. None if only a pass can pair them."""
    if frames.is_dask_frame(X):
        is_paired = lazy.is_lazy(offset) and not isinstance(offset, da.Array)
        if not is_paired or offset.ndim > 1 or outputs > 1 or offset.npartitions != X.npartitions:
            return None

        def joined(partition: Any, offsets: Any) -> Any:
            if not partition.index.equals(offsets.index):
                raise ValueError("offset has other rows than X. Take both from one frame.")
            return partition.assign(**{_OFFSET: offsets.to_numpy(float)})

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
    if isinstance(X, Raw):
        on_block = _on_raw_block(X, function, len(columns))
        return _on_partitions(X.source, on_block, function(np.zeros((1, X.width))), columns)
    X = in_whole_rows(X)
    on_values = _on_block(function, len(columns))
    like = function(np.zeros((1, X.shape[1]), X.dtypes.iloc[0]))
    return _on_partitions(X, lambda partition: on_values(partition.to_numpy()), like, columns)


def as_frame(X: Raw, columns: Array) -> Any:
    """Return a raw Dask frame's rows as a Dask frame. Our own models look `behind` it."""
    frame = _on_partitions(X.source, X.without_source().dense, np.zeros((1, X.width)), columns)
    vars(frame)[MADE_FROM] = frames.name_of(frame), X
    return frame


def _on_partitions(frame: Any, function: OnRows, like: Array, columns: Any = None) -> Any:
    """Return a Dask series or frame of what ``function`` makes of each partition."""
    import pandas

    def labelled(values: Array, index: Any) -> Any:
        if values.ndim == 1:
            return pandas.Series(values, index, values.dtype)
        return pandas.DataFrame(values, index, columns)

    def on_partition(partition: Any) -> Any:
        return labelled(function(partition) if len(partition) else like[:0], partition.index)

    return lazy.map_partitions(frame, on_partition, labelled(like[:0], None))


def in_whole_rows(X: Any) -> Any:
    """Return a Dask frame of floats, or a Dask array with one block across."""
    if isinstance(X, Raw):
        return X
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
    in_batches = _in_batches(function, outputs)

    def on_block(block: Any) -> Array:
        is_sparse = hasattr(block, "nnz")
        if is_sparse:
            block = block.tocsr()
        entries = block.data if is_sparse else block
        if np.ma.is_masked(block) or not np.isfinite(entries).all():
            raise ValueError("X has NaN, infinity or masked entries. Drop those rows, or impute.")
        return in_batches(block if is_sparse else np.asarray(block))

    return on_block


def _on_raw_block(X: Raw, function: OnRows, outputs: int) -> OnRows:
    """As `_on_block`, for blocks of the source. It needs this package, but no scikit-learn."""
    rows_of = X.without_source().rows
    in_batches = _in_batches(function, outputs)
    return lambda block: in_batches(rows_of(block))


def _in_batches(function: OnRows, outputs: int) -> OnRows:
    height = max(1, _ENTRIES_AT_ONCE // outputs)

    def in_batches(rows: Any) -> Array:
        if rows.shape[0] <= height:
            return function(rows)
        tops = range(0, rows.shape[0], height)
        return np.concatenate([function(rows[top : top + height]) for top in tops])

    return in_batches
