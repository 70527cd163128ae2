"""A replicated block as a worker holds it, and its rows in slabs of double precision.

The block keeps its own type. A slab is converted into one small buffer, and used while in cache.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cec._kernels.csr import Csr
from dask_cec._store.replicated.layout import ReplicatedLayout
from dask_cec._store.replicated.stripes import Stripe
from dask_cec._types import Array

_DENSE_ENTRIES = 50_000
# Sparse loops wait for arithmetic more than for memory, so fewer calls beat a nearer cache.
_SPARSE_ENTRIES = 1 << 18
# With many columns, arithmetic outweighs memory, and BLAS wants taller slabs.
_MOST_ENTRIES = 1 << 20
_CACHE_LINE = 64


@dataclass(frozen=True)
class Block:
    layout: ReplicatedLayout
    # Returns a stripe by its number: from memory, or from the store.
    stripe: Callable[[int], Stripe]
    nbytes: int = 0

    def parts(self, start: int, stop: int) -> Iterator[tuple[int, Stripe]]:
        """Yield these rows a stripe at a time, each part with its first row."""
        for number in self.layout.stripes_in(start, stop):
            first = self.layout.stripe_bounds[number]
            yield max(start, first), self.stripe(number)[max(0, start - first) : stop - first]


class Slabs:
    """Serves one thread. A slab is valid until the next is taken."""

    def __init__(self, dtype: np.dtype[Any], columns: int) -> None:
        self.dtype = np.result_type(dtype, np.float64)
        self._columns = columns
        self._buffer = np.empty(0, self.dtype)

    def once(self, block: Block, start: int, stop: int) -> Iterator[tuple[int, Stripe]]:
        """Yield slabs that are used once, and so are cut only if they must be converted."""
        if block.layout.stored_dtype == self.dtype:
            return block.parts(start, stop)
        return self.twice(block, start, stop, stop - start)

    def twice(
        self, block: Block, start: int, stop: int, tallest: int
    ) -> Iterator[tuple[int, Stripe]]:
        """Yield slabs that stay in cache, each with its first row."""
        if block.layout.is_sparse:
            return self._cut(block, start, stop, tallest, _SPARSE_ENTRIES)
        entries = min(_DENSE_ENTRIES * self._columns, _MOST_ENTRIES)
        return self._cut(block, start, stop, tallest, entries)

    def owned(self, block: Block, start: int, stop: int) -> Iterator[tuple[int, Stripe]]:
        """Yield large slabs that a fold may write to."""
        for first, slab in self._cut(block, start, stop, _MOST_ENTRIES, _MOST_ENTRIES):
            is_resident = isinstance(slab, np.ndarray) and block.layout.stored_dtype == self.dtype
            yield first, np.array(slab) if is_resident else slab

    def _cut(
        self, block: Block, start: int, stop: int, tallest: int, entries: int
    ) -> Iterator[tuple[int, Stripe]]:
        for first, rows in block.parts(start, stop):
            if isinstance(rows, Csr):
                yield from self._cut_sparse(rows, first, tallest, entries)
                continue
            height = max(1, min(tallest, len(rows), entries // max(1, rows.shape[1])))
            out = None if rows.dtype == self.dtype else self._room_for(rows[:height])
            # A slab pushes the interpreter out of the cache too, so every call here counts.
            for top in range(0, len(rows), height):
                slab = rows[top : top + height]
                if out is not None:
                    out = out if len(slab) == height else out[: len(slab)]
                    out[...], slab = slab, out
                yield first + top, slab

    def _cut_sparse(
        self, rows: Csr, first: int, tallest: int, entries: int
    ) -> Iterator[tuple[int, Csr]]:
        top = 0
        while top < len(rows):
            bottom = int(rows.indptr.searchsorted(rows.indptr[top] + entries, "right")) - 1
            slab = rows[top : max(top + 1, min(bottom, top + tallest))]
            if slab.dtype != self.dtype:
                (data := self._room_for(slab.data))[...] = slab.data
                slab = Csr(data, slab.indices, slab.indptr, slab.width)
            yield first + top, slab
            top += len(slab)

    def _room_for(self, values: Array) -> Array:
        if len(self._buffer) < values.size:
            spare = np.empty(values.size + values.size // 8 + _CACHE_LINE, self.dtype)
            # BLAS is a quarter quicker from the start of a cache line.
            self._buffer = spare[-spare.ctypes.data % _CACHE_LINE // spare.itemsize :]
        return self._buffer[: values.size].reshape(values.shape)


def product(slab: Stripe, operand: Array) -> Array:
    """Return ``slab @ operand``. The operand is contiguous, and has the slab's dtype."""
    if not isinstance(slab, Csr):
        found: Array = slab.dot(operand)
        return found
    slab.add_product(operand, out := np.zeros((len(slab), operand.shape[1]), operand.dtype))
    return out


def add_transposed(slab: Stripe, weights: Array, total: Array) -> None:
    if isinstance(slab, Csr):
        slab.add_transposed_product(weights, total)
    else:
        total += weights.T.dot(slab).T
