"""The matrix that `encode` is given, ready to be read a stripe at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from dask.core import flatten

from dask_cec._coding import conversion
from dask_cec._inputs import arrays, frames, gaps, sparse
from dask_cec._inputs.grid import Grid
from dask_cec._inputs.inspection import InputMatrix
from dask_cec._kernels.csr import scipy_sparse
from dask_cec._kernels.table import Table
from dask_cec._planning.replicated.blocks import Profile
from dask_cec._store.checks import SLAB_BYTES, refuse_non_finite
from dask_cec._types import Array


class Finish(NamedTuple):
    """How a stripe's task makes its rows from their blocks."""

    is_sparse: bool
    is_table: bool
    filler: gaps.Filler | None
    # Whether the rows are to be rounded to the type of the store.
    is_converted: bool

    def joined(self, blocks: Any, first_row: int) -> Any:
        """Return nested blocks, or one, as NumPy, `Csr` or `Table`."""
        if self.is_table:
            return Table.stack(list(flatten([blocks])))
        if self.is_sparse:
            return sparse.join(blocks if isinstance(blocks, list) else [[blocks]])
        return arrays.assemble(blocks, "A", first_row)

    def rows(self, blocks: Any, first_row: int) -> Any:
        """As `joined`, with the gaps filled or marked."""
        rows = self.joined(blocks, first_row)
        return rows if self.filler is None else self.filler(rows)


@dataclass(frozen=True)
class Source:
    """A matrix of known shape and type, and the way to read its rows."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    # Blocks, or else a function that gives the client a run of rows, as `Finish.joined` does.
    rows: Grid | Callable[[slice], Any]
    is_sparse: bool = False
    # Whether ``dtype`` was asked for, so that whoever reads the rows is to round them.
    is_converted: bool = False
    # What it was made from, which must outlast the reading.
    origin: object = None
    # How its entries are spread over its rows, unless it is dense.
    profile: Profile | None = None
    # For a table: how many columns each category has.
    levels: tuple[int, ...] = ()
    filler: gaps.Filler | None = None

    @property
    def fills(self) -> Array | None:
        return None if self.filler is None else self.filler.fills

    @property
    def finish(self) -> Finish:
        return Finish(self.is_sparse, bool(self.levels), self.filler, self.is_converted)

    def kept_as(self, dtype: np.dtype[Any] | None) -> "Source":
        """Return the source that converts to ``dtype``, if there is one."""
        return self if dtype is None else replace(self, dtype=dtype, is_converted=True)

    def rounded(self, rows: Array, first_row: int) -> Array:
        """Return rows in the type that was asked for. An error counts from ``first_row``."""
        if not self.is_converted or self.filler is not None:  # gaps are to be filled first
            return rows
        return conversion.narrowed(rows, self.dtype, first_row)

    def release(self) -> None:
        if isinstance(self.rows, Grid):
            self.rows.release()


def dense_source(
    inspected: InputMatrix, dtype: np.dtype[Any] | None, stripe_bytes: int, *, may_have_gaps: bool
) -> Source:
    """Return a dense matrix's source, having checked what can be without reading a file."""
    matrix = inspected.matrix
    grid = inspected.grid
    height, width = map(int, np.nan_to_num((grid or matrix).shape))
    if 0 in (height, width):
        matrix = np.empty((height, width), inspected.dtype)
        grid = None
    is_frame = frames.is_pandas(matrix)

    def read(rows: slice) -> Array:
        block = (matrix.iloc if is_frame else matrix)[rows]
        return gaps.unmasked(block) if may_have_gaps else arrays.as_numpy(block, "A", rows.start)

    if may_have_gaps and grid is not None:
        grid = grid.mapped("cec-unmasked", gaps.unmasked)
    source = Source((height, width), inspected.dtype, grid or read, origin=matrix).kept_as(dtype)
    if not may_have_gaps and (is_frame or isinstance(matrix, np.ndarray)):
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


def sparse_source(inspected: InputMatrix) -> Source:
    """Return a sparse matrix's source."""
    matrix = inspected.matrix
    shape = inspected.matrix.shape
    if inspected.grid is not None:
        grid, profile = _count_entries(inspected.grid, inspected.dtype)
        shape = grid.shape
        if 0 not in shape:
            grid = grid.mapped("cec-csr", sparse.as_csr)
            return Source(
                shape, inspected.dtype, grid, is_sparse=True, origin=matrix, profile=profile
            )
        grid.release()
    if 0 in shape and not arrays.is_sparse(matrix):
        shape = tuple(map(int, np.nan_to_num(shape)))
        matrix = scipy_sparse().csr_array(shape, dtype=sparse.supported(inspected.dtype))
    rows = sparse.as_csr(matrix)
    profile = Profile.sparse(rows.indptr)
    return Source(rows.shape, rows.dtype, rows.__getitem__, is_sparse=True, profile=profile)


def _count_entries(grid: Grid, declared: np.dtype[Any]) -> tuple[Grid, Profile]:
    """Go through the blocks once, to learn where the entries lie, and the blocks' true sizes."""
    results = grid.reduce(grid.keys, sparse.count_rows, sparse.add_counts, sparse.profile_of)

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
