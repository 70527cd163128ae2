"""Turning sparse arrays, SciPy's and pydata's, into compressed rows, or saying why not."""

import copy
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from dask_cec._inputs import arrays, frames
from dask_cec._kernels.csr import Csr, index_dtype, scipy_sparse
from dask_cec._planning.replicated.blocks import Profile
from dask_cec._types import Array

# A chunk of a Dask array can be cut in about twice this many places.
_CUT_POINTS_PER_CHUNK = 512


def as_csr(block: Any) -> Csr:
    """Return any block as compressed rows. A CSR block is shared, and never changed."""
    if isinstance(block, Csr):
        return block
    rows = Csr.of(_as_scipy(block))
    ends = rows.indptr
    rises_from_zero = ends[0] == 0 and (ends[1:] >= ends[:-1]).all()
    if not rises_from_zero or not ends[-1] == len(rows.data) == len(rows.indices):
        raise ValueError(
            "The indptr of A must rise from 0 to the number of its entries. Correct it; SciPy's "
            "A.check_format() says more."
        )
    return rows


def cut(block: Any, rows: slice) -> Any:
    """Copy some rows of any block, so that the rest of it can be freed."""
    piece = copy.copy(rows_of(block, rows))
    if isinstance(piece, Csr) and len(piece.data) < len(piece):
        # The pieces of many narrow blocks would otherwise be mostly indptr.
        return piece.to_array().tocoo()
    return piece


def rows_of(block: Any, rows: slice) -> Any:
    """Return some rows of any block, as a view where that can be."""
    if arrays.is_sparse(block) and hasattr(block, "tocoo"):
        arrays.check_indices(block, "A chunk of A")
        block = block.tocsr()  # some of SciPy's formats cannot be sliced
    return block[rows]


def join(pieces: Sequence[Sequence[Any]]) -> Csr:
    """Return new rows from pieces that are nested as they lie."""

    def side_by_side(row: Sequence[Any]) -> Csr:
        if len(row) == 1:
            return as_csr(row[0])
        parts = [piece.to_array() if isinstance(piece, Csr) else piece for piece in row]
        for part in parts:
            # Once they are joined, a bad index could pass for one of its neighbour's.
            arrays.check_indices(part, "A chunk of A")
        return Csr.of(scipy_sparse().hstack(parts, format="csr"))

    return Csr.stack(list(map(side_by_side, pieces)))


def from_frame(frame: Any) -> Any:
    """Return the values of a frame, as a sparse array if any of its columns is one."""
    if not frames.has_sparse_columns(frame):
        return frames.values_of(frame, "A")
    dtype = supported(frames.dtype_of(frame, "A"))
    rows, values = zip(*frames.entries_of(frame, "A"), strict=True)
    ends = np.cumsum([0, *map(len, rows)])
    index = index_dtype(max(ends[-1], *frame.shape))
    parts = (
        np.concatenate(values, dtype=dtype),
        np.concatenate(rows, dtype=index),
        ends.astype(index),
    )
    return scipy_sparse().csc_array(parts, shape=frame.shape)


def _check(given: Any) -> None:
    """Refuse a sparse array that is not a numeric matrix filled with zeros."""
    if len(given.shape) != 2:
        raise ValueError(
            f"A must be two-dimensional; got shape {given.shape}. Reshape it to (rows, columns)."
        )
    arrays.check_dtype(given.dtype, "A")
    if getattr(given, "fill_value", 0) != 0:
        raise ValueError(
            f"A has the fill value {given.fill_value}, and a sparse matrix must be filled with "
            "zeros. Subtract it, or make A dense."
        )


def _as_scipy(block: Any) -> Any:
    """Return any block as a SciPy CSR array or matrix."""
    sparse = scipy_sparse()
    block = from_frame(block) if frames.is_pandas(block) else arrays.loaded(block)
    if not arrays.is_sparse(block):
        block = arrays.as_numpy(block, "A")
        return sparse.csr_array(block.astype(supported(block.dtype), copy=False))
    _check(block)
    if sparse.issparse(block):
        return _compressed(block)
    if axes := getattr(block, "compressed_axes", None):
        kind = sparse.csc_array if tuple(axes) == (1,) else sparse.csr_array
        values = block.data.astype(supported(block.dtype), copy=False)
        return _compressed(kind((values, block.indices, block.indptr), shape=block.shape))
    block = block.asformat("coo")
    values = block.data.astype(supported(block.dtype), copy=False)
    return sparse.coo_array((values, tuple(block.coords)), shape=block.shape).tocsr()


def _compressed(block: Any) -> Any:
    # Compressed rows need no converting. Their indices are checked as each stripe is written.
    if block.format != "csr":
        arrays.check_indices(block, "A")
    return block.tocsr()


def supported(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the nearest type that SciPy's sparse arrays can hold."""
    return np.dtype(np.float32) if dtype.char == "e" else dtype.newbyteorder("=")


class RowCounts(NamedTuple):
    """Of blocks that lie side by side: the entries in each row, and each block's width."""

    lengths: Array
    widths: tuple[int, ...]
    dtype: np.dtype[Any]


def count_rows(block: Any) -> RowCounts:
    """Count the entries in each row of a block."""
    rows = as_csr(block)
    return RowCounts(np.diff(rows.indptr), (rows.width,), rows.dtype)


def add_counts(*counts: RowCounts) -> RowCounts:
    """Add up the counts of blocks that lie side by side."""
    lengths, widths, dtypes = zip(*counts, strict=True)
    if len(heights := sorted(set(map(len, lengths)))) > 1:
        raise ValueError(
            f"Chunks of A that lie side by side came out with {heights} rows. Correct the chunks "
            "that A declares."
        )
    total_lengths = sum(lengths[1:], start=lengths[0].astype(np.int64))
    all_widths = tuple(chain.from_iterable(widths))
    return RowCounts(total_lengths, all_widths, np.result_type(*dtypes))


def profile_of(counts: RowCounts) -> tuple[Profile, tuple[int, ...], np.dtype[Any]]:
    """Return what the client needs to know of one row of blocks."""
    lengths, widths, dtype = counts
    profile = Profile.sparse(np.concatenate([[0], lengths.cumsum()]))
    return profile.thinned(_CUT_POINTS_PER_CHUNK * len(widths)), widths, dtype
