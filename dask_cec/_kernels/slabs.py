"""Rows in slabs that stay in cache, and their products by BLAS or SciPy.

Rows keep their own type. A slab is converted into one small buffer, and used while it is there.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from dask_cec._kernels.csr import Csr, Rows
from dask_cec._kernels.kinds import CACHE_LINE
from dask_cec._types import Array

_DENSE_ENTRIES = 1 << 17
_CONVERTED_ENTRIES = 50_000
# Sparse loops wait for arithmetic more than for memory, so fewer calls beat a nearer cache.
_SPARSE_ENTRIES = 1 << 18
_LOOP_ENTRIES = 1 << 19
# With many columns, arithmetic outweighs memory, and BLAS wants taller slabs.
_ROWS_PER_COLUMN = 16
_MOST_ROWS = 512
_MOST_ENTRIES = 1 << 20
# Just under the size that malloc maps by itself.
_HEAP_BLOCK = 120_000
_HEAP_BLOCKS = 32
# A sum's rounding grows with its length. Sums of these many terms keep the promised bound, by the
# bits of their type. Longer ones are taken in parts, which are added in double precision.
LONGEST_SUM = {32: 1 << 12, 64: 1 << 15}


class Slabs:
    """Serves one thread, for an operand of ``columns``. A slab is valid until the next is taken."""

    def __init__(self, dtype: np.dtype[Any], columns: int) -> None:
        self._dtype = dtype
        self._columns = columns
        self._buffer = np.empty(0, dtype)
        self._heap_top: Array | None = None

    def once(self, rows: Rows) -> Iterable[tuple[int, Rows]]:
        """Return slabs that are used once, and so are cut only if they must be converted."""
        return [(0, rows)] if rows.dtype == self._dtype else self.twice(rows, len(rows))

    def twice(self, rows: Rows, tallest: int) -> Iterator[tuple[int, Rows]]:
        """Yield slabs that stay in cache, each with its first row."""
        if isinstance(rows, Csr):
            return self._sparse(rows, max(tallest, _MOST_ROWS), _SPARSE_ENTRIES)
        width = max(1, rows.shape[1])
        entries = _DENSE_ENTRIES if rows.dtype == self._dtype else _CONVERTED_ENTRIES
        for_blas = min(_ROWS_PER_COLUMN * self._columns, _MOST_ROWS, _MOST_ENTRIES // width)
        return self._dense(rows, max(min(entries // width, tallest), for_blas))

    def for_loops(self, rows: Rows, tallest: int) -> Iterator[tuple[int, Rows]]:
        """Yield slabs that compiled loops use twice. Fewer calls beat a nearer cache here too."""
        if isinstance(rows, Csr):
            return self.twice(rows, tallest)
        return self._dense(rows, min(_LOOP_ENTRIES // max(1, rows.shape[1]), tallest))

    def large(self, rows: Rows, spread: int = 1) -> Iterator[tuple[int, Rows]]:
        """Yield slabs for work that is mostly arithmetic, on one row in ``spread``."""
        spread = max(1, spread) if rows.dtype == self._dtype else 1
        if isinstance(rows, Csr):
            return self._sparse(rows, _MOST_ENTRIES, _MOST_ENTRIES)
        width = max(1, rows.shape[1])
        height = max(_DENSE_ENTRIES // width, min(_MOST_ROWS, _MOST_ENTRIES // width))
        return self._dense(rows, height * spread)

    def _dense(self, rows: Array, height: int) -> Iterator[tuple[int, Array]]:
        height = max(1, height)
        if len(rows) > 4 * height:
            self._keep_heap()
        out = None if rows.dtype == self._dtype else self._room_for(rows[:height])
        # A slab pushes the interpreter out of the cache too, so every call here counts.
        for top in range(0, len(rows), height):
            slab = rows[top : top + height]
            if out is not None:
                out = out if len(slab) == len(out) else out[: len(slab)]
                out[...], slab = slab, out
            yield top, slab

    def _sparse(self, rows: Csr, tallest: int, entries: int) -> Iterator[tuple[int, Csr]]:
        top = 0
        if len(rows) > 4 * tallest or len(rows.data) > 4 * entries:
            self._keep_heap()
        while top < len(rows):
            bottom = int(rows.indptr.searchsorted(rows.indptr[top] + entries, "right")) - 1
            slab = rows[top : max(top + 1, min(bottom, top + tallest))]
            if slab.dtype != self._dtype:
                (data := self._room_for(slab.data))[...] = slab.data
                slab = Csr(data, slab.indices, slab.indptr, slab.width)
            yield top, slab
            top += len(slab)

    def _keep_heap(self) -> None:
        """Leave a gap below a block of ours, for a fold's temporaries to use again and again.

        A nanny has malloc give back the top of the heap at once. Each slab would fault it in anew.
        """
        if self._heap_top is None:
            blocks = [np.empty(_HEAP_BLOCK, np.uint8) for _ in range(_HEAP_BLOCKS)]
            self._heap_top = blocks[-1]

    def _room_for(self, values: Array) -> Array:
        if len(self._buffer) < values.size:
            spare = np.empty(values.size + values.size // 8 + CACHE_LINE, self._dtype)
            # BLAS is a quarter quicker from the start of a cache line.
            self._buffer = spare[-spare.ctypes.data % CACHE_LINE // spare.itemsize :]
        return self._buffer[: values.size].reshape(values.shape)


def product(slab: Rows, operand: Array, out: Array | None = None) -> Array:
    """Return ``slab @ operand``. The operand is contiguous, and has the slab's dtype."""
    longest = LONGEST_SUM[np.finfo(operand.dtype).bits]
    if isinstance(slab, Csr):
        slab.add_product(operand, found := np.zeros((len(slab), operand.shape[1]), operand.dtype))
    elif len(operand) > longest:
        total = np.zeros((len(slab), operand.shape[1]), np.result_type(operand.dtype, np.float64))
        for first in range(0, len(operand), longest):
            total += slab[:, first : first + longest] @ operand[first : first + longest]
        found = total.astype(operand.dtype, copy=False)
    elif out is not None and out.dtype == operand.dtype:
        return np.matmul(slab, operand, out=out)
    else:
        found = slab.dot(operand)
    if out is not None:
        out[...] = found
    return found


def add_transposed(slab: Rows, weights: Array, total: Array) -> None:
    """Add ``slab.T @ weights`` to ``total``, which is double, without converting the slab."""
    if isinstance(slab, Csr):
        slab.add_transposed_product(weights, total)
        return
    peaks = None
    if weights.dtype != slab.dtype:
        # Single precision has too little range for what a double can hold.
        peaks = np.ldexp(1.0, np.frexp(np.abs(weights).max(axis=0))[1] - 1)
        weights = (weights / peaks).astype(slab.dtype)
    longest = LONGEST_SUM[np.finfo(slab.dtype).bits]
    for top in range(0, len(slab), longest):
        part = weights[top : top + longest].T.dot(slab[top : top + longest]).T
        total += part if peaks is None else part * peaks
