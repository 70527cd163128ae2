"""Cutting a block into slabs that stay in the processor's cache, and converting them there."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dask_cec._kernels.rows import RowBlock
from dask_cec._types import Array

_CACHE_LINE = 64
# The entries of a slab: as a rule, and at most.
_USUAL_ENTRIES = 1 << 17
MOST_ENTRIES = 1 << 20
# With many columns in the operand, arithmetic outweighs memory, and BLAS wants taller slabs.
_ROWS_PER_COLUMN = 16
_ENOUGH_ROWS = 512


def rows_for_blas(columns: int) -> int:
    """Return how many rows BLAS needs at once for full speed, with an operand of ``columns``."""
    return min(_ROWS_PER_COLUMN * columns, _ENOUGH_ROWS)


def slab_entries(width: int, columns: int) -> int:
    """Return how many entries a slab should have, for an operand of ``columns``."""
    # A slab for several columns takes more calls, so there should be fewer.
    usual = _USUAL_ENTRIES * min(columns, 2)
    return min(max(usual, width * rows_for_blas(columns)), MOST_ENTRIES)


def cut(block: RowBlock, entries: int, tallest: int) -> Iterator[slice]:
    """Cut a block into runs of up to so many entries and rows. A run has one row at least."""
    height = len(block)
    top = 0
    while top < height:
        bottom = min(block.end_of_run(top, entries), top + tallest, height)
        bottom = max(bottom, top + 1)
        yield slice(top, bottom)
        top = bottom


class Converter:
    """Converts arrays to one type, each into the memory of the one before. It serves one thread.

    That memory stays in cache, where new memory would have to be faulted in.
    """

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self._dtype = dtype
        self._buffer = np.empty(0, dtype)

    def array(self, values: Array) -> Array:
        if values.dtype == self._dtype:
            return values
        if len(self._buffer) < values.size:
            self._buffer = aligned(values.size + values.size // 8, self._dtype)
        converted = self._buffer[: values.size].reshape(values.shape)
        converted[...] = values
        return converted

    def block(self, block: RowBlock) -> RowBlock:
        if block.dtype == self._dtype:
            return block
        return block.with_data(self.array(block.data))


def aligned(size: int, dtype: np.dtype[Any]) -> Array:
    """Allocate from the start of a cache line, where BLAS is a quarter quicker."""
    spare = np.empty(size + _CACHE_LINE, dtype)
    first = -spare.ctypes.data % _CACHE_LINE // spare.itemsize
    return spare[first : first + size]
