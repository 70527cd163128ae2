"""A sparse matrix that `encode` is given. Its rows are read as `Csr`, and never made dense."""

import uuid
from bisect import bisect_left, bisect_right
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np

from dask_cec._client import travel
from dask_cec._client.sources import Source
from dask_cec._kernels.csr import Csr, scipy_sparse
from dask_cec._planning.replicated.blocks import Profile
from dask_cec._protocol import arrays, graph_internals
from dask_cec._protocol.graph_internals import List, Task, TaskRef
from dask_cec._protocol.sparse import as_csr, check_sparse, profile_of


def is_sparse_source(given: Any) -> bool:
    return arrays.is_sparse(given._meta if isinstance(given, da.Array) else given)


def has_sparse_blocks(given: Any, get: travel.Get) -> bool:
    """Compute one block to see. Dask takes a ``coo_matrix``, which it cannot slice, for dense."""
    if not isinstance(given, da.Array) or given.ndim != 2:
        return False
    graph, keys = graph_internals.graph_of(given, optimized=True)
    name = f"cec-kind-{uuid.uuid4().hex}"
    probe = Task(name, arrays.is_sparse, TaskRef(keys[0][0]))
    return bool(travel.compute(graph_internals.extended(graph, name, [probe]), [name], get)[0])


def as_sparse_source(given: Any, get: travel.Get) -> tuple[Source, Profile]:
    check_sparse(given)
    if isinstance(given, da.Array):
        if 0 not in given.shape:
            return _lazy(given, get)
        shape = tuple(np.nan_to_num(given.shape).astype(int).tolist())
        given = scipy_sparse().csr_array(shape, dtype=given.dtype)
    rows = as_csr([given])
    return Source(rows.shape, rows.dtype, rows.__getitem__), Profile.sparse(rows.indptr)


def _lazy(given: da.Array, get: travel.Get) -> tuple[Source, Profile]:
    """Go through a Dask array once, to learn where its entries lie, and its chunks' true sizes."""
    graph, keys = graph_internals.graph_of(given, optimized=True)
    token = uuid.uuid4().hex
    name, counting = f"cec-csr-{token}", f"cec-profile-{token}"
    joins = [Task((name, n, 0), as_csr, List(*map(TaskRef, row))) for n, row in enumerate(keys)]
    graph = graph_internals.extended(graph, name, joins)
    counts = [Task((counting, n), profile_of, TaskRef(join.key)) for n, join in enumerate(joins)]
    found = travel.compute(
        graph_internals.extended(graph, counting, counts), [task.key for task in counts], get
    )

    heights, width = tuple(int(profile.rows[-1]) for profile, _, _ in found), found[0][1]
    for (_, columns, dtype), height, declared in zip(found, heights, given.chunks[0], strict=True):
        # Not `!=`: a size that Dask does not know is NaN, and may come out as anything.
        if abs(height - declared) > 0 or abs(columns - given.shape[1]) > 0 or columns != width:
            raise ValueError(
                f"A chunk of A came out with shape {(height, columns)}, not "
                f"{(declared, given.shape[1])}. Correct the chunks that A declares."
            )
        if not np.can_cast(dtype, np.float32 if given.dtype.char == "e" else given.dtype):
            raise TypeError(
                f"A chunk of A came out as {dtype}, which its declared dtype cannot hold. Declare "
                "the right dtype, or convert with astype."
            )
    bounds = list(accumulate(heights, initial=0))

    def read(rows: slice) -> Csr:
        chunks = range(bisect_right(bounds, rows.start) - 1, bisect_left(bounds, rows.stop))
        parts = travel.compute_here(graph, [joins[n].key for n in chunks], get)
        starts = (bounds[n] for n in chunks)
        cut = zip(parts, starts, strict=True)
        return Csr.stack([part[max(0, rows.start - at) : rows.stop - at] for part, at in cut])

    if not bounds[-1]:
        return as_sparse_source(scipy_sparse().csr_array((0, width), dtype=given.dtype), get)
    lazy = graph_internals.array_of(graph, name, (heights, (width,)), given.dtype)
    profile = Profile.joined([profile for profile, _, _ in found])
    return Source((bounds[-1], width), given.dtype, read, lazy), profile
