"""A sparse matrix that `encode` is given. Its rows are read as `Csr`, and never made dense."""

import uuid
from dataclasses import replace
from typing import Any

import numpy as np
from dask.typing import Key

from dask_cec._client.grid import Grid
from dask_cec._client.look import Found
from dask_cec._client.sources import Source
from dask_cec._kernels.csr import scipy_sparse
from dask_cec._planning.replicated.blocks import Profile
from dask_cec._protocol import arrays, sparse
from dask_cec._protocol.graph_internals import Task, TaskRef

# How many blocks' counts one task adds up.
_FAN_IN = 8


def sparse_source(found: Found) -> tuple[Source, Profile]:
    matrix, shape = found.matrix, found.matrix.shape
    if found.grid is not None:
        grid, profile = _counted(found.grid, found.dtype)
        if 0 not in (shape := grid.shape):
            grid = grid.mapped("cec-csr", sparse.as_csr)
            return Source(shape, found.dtype, grid, is_sparse=True, origin=matrix), profile
        grid.release()
    if 0 in shape and not arrays.is_sparse(matrix):
        shape = tuple(map(int, np.nan_to_num(shape)))
        matrix = scipy_sparse().csr_array(shape, dtype=sparse.supported(found.dtype))
    rows = sparse.as_csr(matrix)
    source = Source(rows.shape, rows.dtype, rows.__getitem__, is_sparse=True)
    return source, Profile.sparse(rows.indptr)


def _counted(grid: Grid, declared: np.dtype[Any]) -> tuple[Grid, Profile]:
    """Go through the blocks once, to learn where the entries lie, and the blocks' true sizes."""
    token = uuid.uuid4().hex
    tasks: list[Task] = []

    def add(stem: str, function: Any, keys: list[Key]) -> Key:
        tasks.append(Task((f"cec-{stem}-{token}", len(tasks)), function, *map(TaskRef, keys)))
        return tasks[-1].key

    wanted = []
    for row in grid.keys:
        keys = [add("count", sparse.tally, [key]) for key in row]
        while len(keys) > _FAN_IN:
            runs = range(0, len(keys), _FAN_IN)
            keys = [add("counts", sparse.added, keys[n : n + _FAN_IN]) for n in runs]
        wanted.append(add("profile", sparse.profile_of, keys))
    found = grid.compute(tasks, wanted)

    heights, widths = tuple(int(profile.rows[-1]) for profile, _, _ in found), found[0][1]
    for (_, own, dtype), height, stated in zip(found, heights, grid.chunks[0], strict=True):
        came, due = (height, sum(own)), (stated, grid.shape[1])
        # Not `!=`: a size that Dask does not know is NaN, and may come out as anything.
        if (np.abs(np.subtract(came, due)) > 0).any() or came[1] != sum(widths):
            raise ValueError(
                f"A chunk of A came out with shape {came}, not {due}. Correct the chunks that A "
                "declares."
            )
        if not np.can_cast(dtype, sparse.supported(declared)):
            raise TypeError(
                f"A chunk of A came out as {dtype}, which its declared dtype cannot hold. Declare "
                "the right dtype, or convert with astype."
            )
    profile = Profile.joined([profile for profile, _, _ in found])
    return replace(grid, chunks=(heights, widths)), profile
