"""A first pass over a Dask matrix, and the check that later passes give the very same blocks.

Dask computes a block again for each pass, and when its worker is lost. If its rows then came in
another order, two stripes could repeat or drop some, and labels would meet the wrong ones.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from dask.core import flatten
from dask.typing import Key

from dask_cec._inputs import arrays, sparse
from dask_cec._inputs.grid import Grid
from dask_cec._protocol.internals import graphs
from dask_cec._protocol.internals.graphs import Task, TaskRef
from dask_cec._store.checks import SLAB_BYTES

T = TypeVar("T")

# How often an encode or a fit starts, before it gives up on a matrix that keeps changing.
_ATTEMPTS = 4


class ChangedSourceError(RuntimeError):
    """A block was computed twice, with different results."""


def changed_source_error() -> ChangedSourceError:
    return ChangedSourceError(
        "The Dask matrix gives other values, or its rows in another order, each time that it "
        "is computed. Write it to Parquet or Zarr first, and read it back."
    )


class BlockSummary(NamedTuple):
    """Enough of a block to tell if it comes out the same again."""

    shape: tuple[int, ...]
    is_sparse: bool
    checksum: int


def summary_of(block: Any) -> BlockSummary:
    """Return a block's shape, kind and checksum."""
    block = arrays.loaded(block)
    is_sparse = arrays.is_sparse(block)
    if is_sparse:
        rows = sparse.as_csr(block)
        parts = [rows.indptr, rows.indices, rows.data]
    else:
        block = arrays.dense(block, "A")
        parts = [np.asarray(block)]
    checksum = 0
    for part in parts:
        step = max(1, SLAB_BYTES // max(1, part[:1].nbytes))
        for start in range(0, len(part), step):
            checksum = zlib.crc32(part[start : start + step].tobytes(), checksum)
    return BlockSummary(block.shape, is_sparse, checksum)


def as_summaries(results: list[Any]) -> list[BlockSummary]:
    """Rebuild summaries from the plain tuples that a client gets if it does not unpickle."""
    return [
        BlockSummary(tuple(shape), is_sparse, checksum) for shape, is_sparse, checksum in results
    ]


def _verified(expected: BlockSummary, block: Any) -> Any:
    """Return the block, unless it differs from its summary."""
    if summary_of(block) != expected:
        raise changed_source_error()
    return block


def blocks_of(grid: Grid) -> list[Key]:
    return list(flatten(grid.keys))


def with_sizes(grid: Grid, summaries: list[BlockSummary]) -> Grid:
    """Fill in the sizes that Dask does not know. The others are checked as they are used."""
    across = len(grid.keys[0])
    heights = tuple(summary.shape[0] for summary in summaries[::across])
    widths = tuple(summary.shape[1] for summary in summaries[:across])
    pairs = zip(grid.chunks, (heights, widths), strict=True)
    chunks = tuple(actual if np.isnan(stated).any() else stated for stated, actual in pairs)
    return replace(grid, chunks=chunks)


def with_checks(grid: Grid, summaries: list[BlockSummary]) -> Grid:
    """Return a grid whose tasks raise `ChangedSourceError` if a block differs from its summary."""
    name = graphs.new_name("cec-verified")
    tasks = {
        key: Task((name, number), partial(_verified, summary), TaskRef(key))
        for number, (key, summary) in enumerate(zip(blocks_of(grid), summaries, strict=True))
    }
    graph = graphs.extended(grid.graph, name, tasks.values())
    return replace(grid, graph=graph, keys=[[tasks[key].key for key in row] for row in grid.keys])


def measured(grid: Grid, *, keep: bool) -> Grid:
    """Return a grid of known sizes. With ``keep``, workers keep the blocks for the next pass."""
    results = grid.apply(summary_of, blocks_of(grid), keep=keep, keep_on_client=False)
    summaries = as_summaries(results)
    grid = with_sizes(grid, summaries)
    # The client computes each block for all of its stripes at once, so any order will do there.
    return grid if grid.for_workers() is None else with_checks(grid, summaries)


def retrying(attempt: Callable[[bool], T]) -> T:
    """Call ``attempt(keep)`` until no block changes between its passes.

    Most sources repeat themselves, so the first attempt keeps no blocks. Once they are kept, only
    a lost worker can change one.
    """
    for number in range(_ATTEMPTS - 1):
        try:
            return attempt(number > 0)
        except ChangedSourceError:
            continue
    return attempt(True)
