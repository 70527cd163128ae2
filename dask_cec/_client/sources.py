"""The matrix that `encode` is given, in whatever form: its shape, its dtype and its rows."""

import os
import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import zarr
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key

from dask_cec._client import inputs, travel
from dask_cec._coding import conversion
from dask_cec._protocol import arrays, graph_internals
from dask_cec._protocol.graph_internals import Task, TaskRef
from dask_cec._store.checks import refuse_non_finite
from dask_cec._types import Array
from dask_cec._worker.tasks import unchanged

_SCAN_BYTES = 4 << 20


class Part(NamedTuple):
    """Some rows of one of a Dask array's chunks."""

    key: Key
    rows: slice
    height: int


@dataclass(frozen=True)
class Source:
    """The client can read any source, some rows at a time. Workers can read some sources too."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    # Returns a run of rows as a NumPy array, checked for masks, or as `Csr`.
    read: Callable[[slice], Any]
    lazy: da.Array | None = None
    # Whether ``dtype`` was asked for, so that whoever reads ``lazy`` is to round its rows.
    is_converted: bool = False

    def kept_as(self, dtype: np.dtype[Any] | None) -> "Source":
        if dtype is None:
            return self
        conversion.check_conversion(self.dtype, dtype)

        def read(rows: slice) -> Array:
            return conversion.narrowed(self.read(rows), dtype, rows.start)

        return replace(self, dtype=dtype, read=read, is_converted=True)

    def on_workers(self, bounds: Sequence[int]) -> tuple[HighLevelGraph, list[list[Part]]] | None:
        """Return a graph, and its parts in each run of rows, if workers may read them.

        Its tasks raise `UnseenSourceError` on a worker that turns out not to see the source.
        """
        if (array := self.lazy) is None:
            return None
        # Chunks of whole rows are cut where they lie, since a rechunk would move them.
        if array.numblocks[1] > 1:
            array = graph_internals.rechunked(array, (tuple(np.diff(bounds).tolist()), -1))
        graph, keys = graph_internals.graph_of(array, optimized=True)
        if (sendable := travel.for_workers(graph)) is None:
            return None
        stripes: list[list[Part]] = [[] for _ in bounds[1:]]
        ends = pairwise(accumulate(array.chunks[0], initial=0))
        for (key,), (first, last) in zip(keys, ends, strict=True):
            for stripe in range(
                bisect_right(bounds, first) - 1, bisect_left(bounds, last) * (first < last)
            ):
                start, stop = max(first, bounds[stripe]), min(last, bounds[stripe + 1])
                # Open-ended, so that a chunk that is taller than it declares is noticed.
                rows = slice(start - first, None if stop == last else stop - first)
                stripes[stripe].append(Part(key, rows, stop - start))
        return sendable, stripes


def as_source(
    given: Any, stripe_bytes: int, get: travel.Get, dtype: np.dtype[Any] | None
) -> Source:
    """Check what can be checked without reading a whole file. ``get`` is the cluster's."""
    if isinstance(given, str | os.PathLike):
        raise TypeError(
            "A must be an array; got a path. Open a Zarr array with zarr.open_array, or a coded "
            "store with open_coded. The store to write is encode's second argument."
        )
    matrix = inputs.as_sliceable(given, "A")
    if len(matrix.shape) != 2:
        raise ValueError(
            f"A must be two-dimensional; got shape {matrix.shape}. Reshape it to (rows, columns)."
        )
    if isinstance(matrix, da.Array) and np.isnan(matrix.shape).any():
        matrix = _measured(matrix, get)
    shape = int(matrix.shape[0]), int(matrix.shape[1])
    if 0 in shape:
        matrix = arrays.as_numpy(np.empty(shape, matrix.dtype), "A")
    if isinstance(matrix, da.Array):
        return Source(shape, matrix.dtype, partial(_compute_rows, matrix, get), matrix).kept_as(
            dtype
        )

    read = partial(_slice_rows, matrix)
    if isinstance(matrix, zarr.Array):
        arrays.check_dtype(matrix.dtype, "A")
        return Source(shape, matrix.dtype, read, _in_whole_chunks(matrix, stripe_bytes)).kept_as(
            dtype
        )
    # A slice need not have the declared dtype: netCDF4 unpacks integers into floats.
    source = Source(shape, read(slice(0, 1)).dtype, read).kept_as(dtype)
    if isinstance(matrix, np.ndarray):
        _scan(source)
    return source


def _slice_rows(matrix: Any, rows: slice) -> Array:
    return arrays.as_numpy(matrix[rows], "A", rows.start)


def _compute_rows(matrix: da.Array, get: travel.Get, rows: slice) -> Array:
    graph, keys = graph_internals.graph_of(matrix[rows], optimized=True)
    return arrays.assemble(travel.compute_here(graph, keys, get), "A", rows.start)


def _scan(source: Source) -> None:
    """Refuse masks, NaN and infinity before any task is sent, in slices that stay in cache."""
    step = max(1, _SCAN_BYTES // max(1, source.shape[1] * source.dtype.itemsize))
    for start in range(0, source.shape[0], step):
        rows = source.read(slice(start, start + step))
        if rows.dtype.kind in "fc":
            refuse_non_finite(rows, start)


def _in_whole_chunks(array: "zarr.Array[Any]", size: int) -> da.Array | None:
    """Have workers read a Zarr array so that each chunk is decoded once, ``size`` at a time."""
    # Before Dask sees it, as Dask may name an array by pickling and unpickling it.
    sendable = travel.for_workers(array)
    try:
        (rows, columns), _ = array.chunks, array.shards
    except NotImplementedError:  # a rectilinear grid, on which da.from_array fails too
        return None
    if sendable is None:
        return None
    chunks = max(1, size // (rows * columns * array.dtype.itemsize))
    across = min(chunks, -(-array.shape[1] // columns))
    grouped: da.Array = da.from_array(
        sendable, (rows * (chunks // across), columns * across), name=False
    )
    return grouped


def _measured(matrix: da.Array, get: travel.Get) -> da.Array:
    """Find unknown chunk sizes. Dask's own ``compute_chunk_sizes`` would send any source."""
    graph, keys = graph_internals.graph_of(matrix, optimized=True)
    token = uuid.uuid4().hex
    blocks = {(i, j): TaskRef(key) for i, row in enumerate(keys) for j, key in enumerate(row)}

    def mapped(name: str, function: Callable[[Any], Any]) -> HighLevelGraph:
        tasks = [Task((name, *place), function, block) for place, block in blocks.items()]
        return graph_internals.extended(graph, name, tasks)

    name = f"cec-shape-{token}"
    edges = [[(name, i, 0) for i in range(len(keys))], [(name, 0, j) for j in range(len(keys[0]))]]
    shapes = travel.compute(mapped(name, np.shape), edges, get)
    chunks = tuple(tuple(shape[axis] for shape in shapes[axis]) for axis in (0, 1))
    name = f"cec-measured-{token}"
    return graph_internals.array_of(mapped(name, unchanged), name, chunks, matrix.dtype)
