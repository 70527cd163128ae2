"""What `encode` learns of its matrix before it writes: if it is sparse, and how to read it."""

import os
import sys
from collections import Counter
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import zarr
from dask.typing import Key

from dask_cec._inputs import arguments, arrays, frames, locality, measuring
from dask_cec._inputs.grid import Cluster, Grid
from dask_cec._inputs.joint import JointRows
from dask_cec._planning.replicated.blocks import Profile
from dask_cec._protocol.internals import graphs
from dask_cec._protocol.internals.row_order import RowOrder

# A graph of nothing but these packages' functions and objects has no way to make a sparse block.
_DENSE_PACKAGES = (sys.stdlib_module_names - {"pickle", "_pickle"}) | {
    *("dask", "distributed", "cloudpickle", "toolz", "cytoolz"),
    *("numpy", "zarr", "h5py", "netCDF4", "xarray"),
}
# The most blocks of a Dask array that are computed to see if it is sparse.
_SAMPLED_BLOCKS = 4
# The fewest rows or columns in one read of a sparse file that does not say where its entries are.
_MIN_SLICE_LENGTH = 1000


class InputMatrix(NamedTuple):
    """The matrix that `encode` was given, with its true type, before it has been read."""

    matrix: Any
    dtype: np.dtype[Any]
    is_sparse: bool
    # Without one, the matrix is in memory or is sliced by rows.
    grid: Grid | None = None


def inspect_matrix(
    given: Any, stripe_bytes: int, cluster: Cluster, *, is_coded: bool
) -> InputMatrix:
    """Find out what kind of matrix ``given`` is, reading as little as will do.

    With ``is_coded``, what is not declared sparse is taken for dense, and made so.
    """
    if isinstance(given, JointRows):
        is_declared_sparse = isinstance(given.matrix, da.Array) and arrays.is_sparse(
            given.matrix._meta
        )
        return InputMatrix(
            given.matrix, given.dtype, given.is_sparse or is_declared_sparse, given.grid
        )
    if isinstance(given, str | os.PathLike):
        raise TypeError(
            "A must be an array; got a path. Open a Zarr array with zarr.open_array, or a coded "
            "store with open_coded. The store to write is encode's second argument."
        )
    matrix = arguments.as_sliceable(given, "A", keeps_sparse=True)
    if len(matrix.shape) != 2:
        raise ValueError(
            f"A must be two-dimensional; got shape {matrix.shape}. Reshape it to (rows, columns)."
        )
    if frames.is_pandas(matrix):
        is_sparse = not is_coded and frames.has_sparse_columns(matrix)
        inspected = InputMatrix(matrix, frames.dtype_of(matrix, "A"), is_sparse)
    elif arrays.is_sparse(matrix):
        inspected = InputMatrix(matrix, matrix.dtype, True)
    elif isinstance(matrix, da.Array):
        inspected = _inspect_dask_array(matrix, cluster, is_coded)
    else:
        inspected = _inspect_file(matrix, stripe_bytes, cluster)
    arrays.check_dtype(inspected.dtype, "A")
    return inspected


def measured(inspected: InputMatrix, order: RowOrder, *, keep: bool) -> InputMatrix:
    """Take a first pass over a Dask matrix of unknown size, or whose rows may change places."""
    if inspected.grid is None:
        return inspected
    # A sparse matrix's sizes are found as its entries are counted.
    lacks_sizes = np.isnan(inspected.grid.shape).any() and not inspected.is_sparse
    if not lacks_sizes and not order.layers:
        return inspected
    grid = measuring.measured(inspected.grid, keep=keep or not order.is_repeatable)
    return inspected._replace(grid=grid)


def _inspect_dask_array(array: da.Array, cluster: Cluster, is_coded: bool) -> InputMatrix:
    """Inspect a Dask array, by some of its blocks if it may be sparse in secret.

    Dask declares a stack of sparse arrays dense, and any ``coo_matrix``.
    """
    is_sparse = arrays.is_sparse(array._meta)
    if 0 in array.shape:
        return InputMatrix(array, array.dtype, is_sparse)
    grid = Grid.of(array, cluster)
    samples = [] if is_sparse or is_coded else _sample_blocks(array)
    if samples:
        blocks: list[Key] = [grid.keys[i][j] for i, j in samples]
        is_sparse = any(grid.apply(arrays.is_sparse, blocks, keep=True))
    return InputMatrix(array, array.dtype, is_sparse, grid)


def _sample_blocks(array: da.Array) -> list[tuple[int, int]]:
    """Return one block of each of the largest parts that are made in different ways."""
    graph, keys = graphs.graph_of(array)
    if locality.packages_in(graph) <= _DENSE_PACKAGES:
        return []
    lineage = graphs.lineages(graph)
    heights, widths = (np.nan_to_num(sizes, nan=1).tolist() for sizes in array.chunks)
    areas: Counter[int | None] = Counter()
    first: dict[int | None, tuple[int, int]] = {}
    for i, j in np.ndindex(*array.numblocks):
        area = heights[i] * widths[j]
        if area:
            kind = lineage.get(keys[i][j])
            areas[kind] += area
            first.setdefault(kind, (i, j))
    return [first[kind] for kind, _ in areas.most_common(_SAMPLED_BLOCKS)]


def _inspect_file(matrix: Any, stripe_bytes: int, cluster: Cluster) -> InputMatrix:
    """Inspect anything else that slices, and cut it into blocks of about ``stripe_bytes``."""
    is_zarr = isinstance(matrix, zarr.Array)
    form = getattr(matrix, "format", None)
    is_compressed = isinstance(form, str) and form in ("csr", "csc")
    if is_zarr or is_compressed or 0 in matrix.shape:
        dtype = np.dtype(matrix.dtype)
        is_sparse = is_compressed
    else:
        # A slice need not have the declared dtype: netCDF4 unpacks integers into floats.
        row = arrays.loaded(matrix[0:1])
        is_sparse = arrays.is_sparse(row)
        dtype = (row if is_sparse else arrays.dense(row, "A")).dtype
    arrays.check_dtype(dtype, "A")
    if 0 in matrix.shape:
        return InputMatrix(matrix, dtype, is_sparse)
    entries = stripe_bytes // dtype.itemsize
    if is_sparse:
        bounds = _bounds_of_sparse_file(
            matrix, is_compressed and form == "csc", stripe_bytes, dtype
        )
    else:
        chunk = _stored_chunk(matrix)
        if chunk is None:
            return InputMatrix(matrix, dtype, is_sparse=False)
        bounds = _bounds_of_dense_file(matrix.shape, chunk, entries)
    # Only through Zarr can a worker prove that it sees the same file.
    workers_can_read = is_zarr or isinstance(getattr(matrix, "group", None), zarr.Group)
    return InputMatrix(
        matrix,
        dtype,
        is_sparse,
        Grid.sliced(matrix, bounds, cluster, client_only=not workers_can_read),
    )


def _stored_chunk(matrix: Any) -> tuple[int, int] | None:
    """Return the shape of what a file decodes as one piece."""
    try:
        if arrays.is_xarray(matrix):
            chunk: Any = [matrix.encoding.get("preferred_chunks", {}).get(d) for d in matrix.dims]
        elif arrays.package_of(matrix) == "netCDF4":
            chunk = matrix.chunking()
        else:
            chunk = getattr(matrix, "chunks", None)
    except NotImplementedError:  # Zarr's rectilinear grid
        return None
    if isinstance(chunk, list | tuple) and [isinstance(n, int) for n in chunk] == [True, True]:
        return min(chunk[0], matrix.shape[0]), min(chunk[1], matrix.shape[1])
    return None


def _bounds_of_dense_file(shape: Any, chunk: tuple[int, int], entries: int) -> list[list[int]]:
    """Return the bounds of blocks of whole chunks, of about so many ``entries``."""
    count = max(1, entries // (chunk[0] * chunk[1]))
    across = min(count, -(-shape[1] // chunk[1]))
    return [
        _even_bounds(shape[0], chunk[0] * (count // across)),
        _even_bounds(shape[1], chunk[1] * across),
    ]


def _bounds_of_sparse_file(
    matrix: Any, by_columns: bool, stripe_bytes: int, dtype: np.dtype[Any]
) -> list[list[int]]:
    """Return the bounds of blocks that are cheap to read: cut only along the compressed axis."""
    height, width = map(int, matrix.shape)
    major_length = width if by_columns else height
    minor_length = height if by_columns else width
    group = getattr(matrix, "group", None)
    if group is not None and hasattr(matrix, "to_memory"):  # anndata's
        profile = Profile.sparse(group["indptr"][:])
        chunks = [group[part].chunks or (1,) for part in ("data", "indices")]
        entry_bytes = dtype.itemsize + np.dtype(np.int32).itemsize
        block_entries = max(stripe_bytes // entry_bytes, *(chunk[0] for chunk in chunks))
        bounds = profile.cut(-(-int(profile.entries[-1]) // block_entries))
    else:
        step = max(_MIN_SLICE_LENGTH, stripe_bytes // (minor_length * dtype.itemsize))
        bounds = _even_bounds(major_length, step)
    uncut = [0, minor_length]
    return [uncut, bounds] if by_columns else [bounds, uncut]


def _even_bounds(length: int, step: int) -> list[int]:
    return [*range(0, length, step), int(length)]
