"""The matrix that `encode` is given, ready to be read a stripe at a time."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.typing import Key

from dask_cec._coding import conversion
from dask_cec._inputs import arrays, frames, sparse
from dask_cec._inputs.grid import Grid
from dask_cec._inputs.inspection import InputMatrix
from dask_cec._kernels.csr import scipy_sparse
from dask_cec._planning.replicated.blocks import Profile
from dask_cec._protocol.internals.graphs import Task, TaskRef
from dask_cec._store.checks import SLAB_BYTES, refuse_non_finite
from dask_cec._types import Array

# How many blocks' counts one task adds up.
_FAN_IN = 8


@dataclass(frozen=True)
class Source:
    """A matrix of known shape and type, and the way to read its rows."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    # Blocks, or else a function that gives the client a run of rows, as NumPy or as `Csr`.
    rows: Grid | Callable[[slice], Any]
    is_sparse: bool = False
    # Whether ``dtype`` was asked for, so that whoever reads the rows is to round them.
    is_converted: bool = False
    # What it was made from, which must outlast the reading.
    origin: object = None

    def kept_as(self, dtype: np.dtype[Any] | None) -> "Source":
        """Return the source that converts to ``dtype``, if there is one."""
        return self if dtype is None else replace(self, dtype=dtype, is_converted=True)

    def rounded(self, rows: Array, first_row: int) -> Array:
        """Return rows in the type that was asked for. An error counts from ``first_row``."""
        return conversion.narrowed(rows, self.dtype, first_row) if self.is_converted else rows

    def release(self) -> None:
        if isinstance(self.rows, Grid):
            self.rows.release()


def dense_source(inspected: InputMatrix, dtype: np.dtype[Any] | None, stripe_bytes: int) -> Source:
    """Return a dense matrix's source, having checked what can be without reading a file."""
    matrix = inspected.matrix
    grid = inspected.grid
    height, width = map(int, np.nan_to_num((grid or matrix).shape))
    if 0 in (height, width):
        matrix = np.empty((height, width), inspected.dtype)
        grid = None
    is_frame = frames.is_pandas(matrix)

    def read(rows: slice) -> Array:
        return arrays.as_numpy((matrix.iloc if is_frame else matrix)[rows], "A", rows.start)

    source = Source((height, width), inspected.dtype, grid or read, origin=matrix).kept_as(dtype)
    if is_frame or isinstance(matrix, np.ndarray):
        # A frame's slice has a cost for each column, and an array's should stay in cache.
        _scan(source, read, stripe_bytes if is_frame else SLAB_BYTES)
    return source


def _scan(source: Source, read: Callable[[slice], Array], size: int) -> None:
    """Refuse masks, NaN and infinity before any task is sent."""
    step = max(1, size // max(1, source.shape[1] * source.dtype.itemsize))
    for start in range(0, source.shape[0], step):
        rows = source.rounded(read(slice(start, start + step)), start)
        if rows.dtype.kind in "fc":
            refuse_non_finite(rows, start)


def sparse_source(inspected: InputMatrix) -> tuple[Source, Profile]:
    """Return a sparse matrix's source, and how its entries are spread over its rows."""
    matrix = inspected.matrix
    shape = inspected.matrix.shape
    if inspected.grid is not None:
        grid, profile = _count_entries(inspected.grid, inspected.dtype)
        shape = grid.shape
        if 0 not in shape:
            grid = grid.mapped("cec-csr", sparse.as_csr)
            return Source(shape, inspected.dtype, grid, is_sparse=True, origin=matrix), profile
        grid.release()
    if 0 in shape and not arrays.is_sparse(matrix):
        shape = tuple(map(int, np.nan_to_num(shape)))
        matrix = scipy_sparse().csr_array(shape, dtype=sparse.supported(inspected.dtype))
    rows = sparse.as_csr(matrix)
    source = Source(rows.shape, rows.dtype, rows.__getitem__, is_sparse=True)
    return source, Profile.sparse(rows.indptr)


def _count_entries(grid: Grid, declared: np.dtype[Any]) -> tuple[Grid, Profile]:
    """Go through the blocks once, to learn where the entries lie, and the blocks' true sizes."""
    token = uuid.uuid4().hex
    tasks: list[Task] = []

    def add_task(stem: str, function: Any, keys: list[Key]) -> Key:
        tasks.append(Task((f"cec-{stem}-{token}", len(tasks)), function, *map(TaskRef, keys)))
        return tasks[-1].key

    profile_keys = []
    for row in grid.keys:
        keys = [add_task("count", sparse.count_rows, [key]) for key in row]
        while len(keys) > _FAN_IN:
            runs = range(0, len(keys), _FAN_IN)
            keys = [add_task("counts", sparse.add_counts, keys[n : n + _FAN_IN]) for n in runs]
        profile_keys.append(add_task("profile", sparse.profile_of, keys))
    results = grid.compute(tasks, profile_keys)

    heights = tuple(int(profile.rows[-1]) for profile, _, _ in results)
    widths = results[0][1]
    for (_, row_widths, dtype), height, stated in zip(
        results, heights, grid.chunks[0], strict=True
    ):
        actual = (height, sum(row_widths))
        expected = (stated, grid.shape[1])
        # Not `!=`: a size that Dask does not know is NaN, and may come out as anything.
        if (np.abs(np.subtract(actual, expected)) > 0).any() or actual[1] != sum(widths):
            raise ValueError(
                f"A chunk of A came out with shape {actual}, not {expected}. Correct the chunks "
                "that A declares."
            )
        if not np.can_cast(dtype, sparse.supported(declared)):
            raise TypeError(
                f"A chunk of A came out as {dtype}, which its declared dtype cannot hold. Declare "
                "the right dtype, or convert with astype."
            )
    profile = Profile.joined([profile for profile, _, _ in results])
    return replace(grid, chunks=(heights, widths)), profile
