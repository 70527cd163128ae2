"""Sharing work that only some workers can do, so that it ends soonest.

The least c with every load at most c times its worker's speed is a question of maximum flow (Ji,
Zhang and Wan, arXiv 2107.09657). Ask whether all workers can end together. If not, the minimum cut
parts those that must take longer from the rest, and each side is asked the same again. So workers
that are no bottleneck share evenly too.
"""

from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from dask_cec._kernels.csr import scipy_sparse
from dask_cec._types import Array

# SciPy's capacities are 32-bit integers.
_UNITS = 1 << 30


@cache
def solver() -> Any:
    """Return SciPy's graph module. The import is slow, so an event loop has a thread do it."""
    return import_module("scipy.sparse.csgraph")


def split(sizes: Array, items: Array, workers: Array, speeds: Array) -> Array:
    """Return, for each n, the fraction of item ``items[n]`` that worker ``workers[n]`` does.

    The pairs are sorted by item and then by worker, and each item is in at least one.
    """
    count = len(sizes)
    if len(items) == count:
        return np.ones(count)
    supply = np.maximum(1, sizes * (_UNITS / sizes.sum())).astype(np.int64)
    # The nodes are the items, the workers, the source and the sink.
    heads = workers + count
    source = count + len(speeds)
    sink = source + 1
    speeds = np.where(np.bincount(workers, minlength=len(speeds)), speeds, 0)
    part = np.zeros(source, np.intp)
    while True:
        of_item = part[:count]
        of_worker = part[count:]
        parts = part.max() + 1
        work = np.bincount(of_item, supply, parts)
        speed = np.bincount(of_worker, speeds, parts)
        capacity = work[of_worker] * speeds / np.where(speed, speed, 1)[of_worker] + 1
        inside = part[items] == part[heads]
        # Edges go from items to their workers, from workers to the sink, and from the source.
        capacities = np.concatenate([supply[items[inside]] + 1, capacity, supply])
        targets = np.concatenate([heads[inside], np.full(len(speeds), sink), np.arange(count)])
        from_items = np.bincount(items[inside], minlength=count)
        offsets = np.concatenate([[0], from_items, np.ones(len(speeds)), [count, 0]]).cumsum()
        arrays = capacities.astype(np.int32), targets.astype(np.int32), offsets.astype(np.int32)
        graph = scipy_sparse().csr_array(arrays, (sink + 1, sink + 1))
        result = solver().maximum_flow(graph, source, sink)
        if result.flow_value == supply.sum():
            fractions: Array = np.ravel(np.asarray(result.flow[items, heads])) / supply[items]
            return fractions
        behind = np.zeros(sink + 1, np.intp)
        residual = (graph - result.flow) > 0
        behind[solver().breadth_first_order(residual, source, return_predecessors=False)] = 1
        part = np.unique(2 * part + behind[:source], return_inverse=True)[1]


def whole(sizes: Array, items: Array, workers: Array, fractions: Array) -> Array:
    """Round what `split` found, giving each item to whoever is then furthest from its load."""
    owed = np.bincount(workers, fractions * sizes[items])
    rounded: Array = (fractions == 1).astype(float)
    owed -= np.bincount(workers, rounded * sizes[items])
    for item in np.unique(items[(fractions > 0) & (fractions < 1)]):
        pairs = np.arange(*items.searchsorted([item, item + 1]))
        best = pairs[owed[workers[pairs]].argmax()]
        rounded[best] = 1
        owed[workers[best]] -= sizes[item]
    return rounded
