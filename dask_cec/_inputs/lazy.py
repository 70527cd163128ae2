"""Computing and mapping Dask's arrays and frames, under the rule in `locality`."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from distributed import Client

from dask_cec._inputs import arrays, frames, locality
from dask_cec._protocol.internals import graphs
from dask_cec._types import Array


def is_lazy(given: Any) -> bool:
    """Whether it is a Dask array or frame, or an xarray that wraps one."""
    given = arrays.unlabelled(given)
    return isinstance(given, da.Array) or frames.is_dask_frame(given)


def _computed(graph: HighLevelGraph, keys: list[Any]) -> Any:
    """Return the values of ``keys``, having made sure that their source is still there."""
    values = locality.compute(graph, keys, locality.scheduler())
    locality.require_present(graph)  # what went meanwhile has given zeros
    return values


def _map_and_compute(graph: HighLevelGraph, keys: list[Any], function: Callable[[Any], Any]) -> Any:
    """Return a flat list of ``function`` of each block."""
    graph, _, keys = graphs.mapped(graph, keys, "cec-rows", function)
    return _computed(graph, list(flatten(keys)))


def loaded(given: Any) -> Any:
    """Return the values of a Dask array or frame of any type, as NumPy or pandas."""
    given = arrays.unlabelled(given)
    if frames.is_dask_frame(given):
        graph, keys = graphs.partitions_of(given)
    else:
        graph, keys = graphs.graph_of(given, optimized=True)
    return graphs.finalized(given, _computed(graph, keys))


def with_known_width(array: da.Array) -> da.Array:
    """Compute the first row of blocks, if only that can tell how many columns there are."""
    if not np.isnan(array.shape[1]):
        return array
    graph, keys = graphs.graph_of(array)
    widths = tuple(shape[1] for shape in _map_and_compute(graph, keys[0], np.shape))
    chunks = array.chunks[0], widths
    return graphs.array_of(graph, keys[0][0][0], chunks, array.dtype, array._meta)


def map_rows(array: da.Array, function: Callable[[Any], Array], meta: Array) -> da.Array:
    """Map blocks of whole rows to results that have the type and the other axes of ``meta``.

    If a cluster would compute the result, and only the client can read the source, it does so now.
    """
    graph, keys = graphs.graph_of(array)
    sendable = locality.for_workers(graph)
    is_on_cluster = isinstance(getattr(locality.scheduler(), "__self__", None), Client)
    if sendable is None and is_on_cluster:
        blocks = _map_and_compute(graph, keys, function)
        chunks = tuple(map(len, blocks)), *meta.shape[1:]
        result: da.Array = da.from_array(np.concatenate(blocks), chunks, name=False)
        return result
    if sendable is not None and sendable is not graph:
        array = graphs.array_of(sendable, keys[0][0][0], array.chunks, array.dtype, array._meta)
    chunks = array.chunks[0], *((size,) for size in meta.shape[1:])
    dropped = {"drop_axis": 1} if meta.ndim == 1 else {}
    result = array.map_blocks(function, chunks=chunks, meta=meta[:0], dtype=meta.dtype, **dropped)
    return result


def map_partitions(frame: Any, function: Callable[[Any], Any], meta: Any) -> Any:
    """Map a Dask frame's partitions to frames with the columns of ``meta``, and the same index.

    It is computed now if it reads what Dask's own methods could not safely send.
    """
    graph, keys = graphs.partitions_of(frame)
    if locality.for_workers(graph) is graph:
        return frame.map_partitions(function, meta=meta.set_axis(frame._meta.index))
    import dask.dataframe as dd

    whole = graphs.finalized(frame, _map_and_compute(graph, keys, function))
    return dd.from_pandas(whole, npartitions=len(keys), sort=False)
