"""Going through all the shards' values a slab of rows at a time, so that they stay in cache."""

from collections.abc import Iterator

import numpy as np

from dask_cec._kernels.slabs import slab_entries
from dask_cec._planning.coded.cover import Cover
from dask_cec._types import Array, Mask


class Stack:
    """The values of some spans, one after another in one array."""

    def __init__(self, spans: Array, values: Array) -> None:
        self._spans = spans.tolist()
        self._values = values

    def overlaps(self, rows: slice) -> Iterator[tuple[int, slice, Array]]:
        """Yield each span's part in a slab: its shard, its place in the slab, and its values."""
        top = 0
        for shard, start, stop in self._spans:
            low = max(start, rows.start)
            high = min(stop, rows.stop)
            if low < high:
                in_slab = slice(low - rows.start, high - rows.start)
                yield shard, in_slab, self._values[top + low - start : top + high - start]
            top += stop - start


def slabs_of(cover: Cover, width: int) -> Iterator[tuple[slice, Array]]:
    """Yield each slab's rows, with zeros for it by shard, row and column.

    The zeros are valid until the next slab is taken.
    """
    count = cover.members.shape[1]
    height = int(cover.bounds[-1])
    row_entries = count * width
    step = min(height, max(1, slab_entries(row_entries, count) // row_entries))
    buffer = np.empty(step * row_entries)
    for top in range(0, height, step):
        bottom = min(top + step, height)
        values = buffer[: (bottom - top) * row_entries].reshape(count, bottom - top, width)
        values.fill(0)
        yield slice(top, bottom), values


def row_sets_in(cover: Cover, rows: slice) -> Iterator[tuple[slice, Mask]]:
    """Yield the row sets that a slab has rows of: their place in it, and their shards."""
    first = int(cover.bounds.searchsorted(rows.start, "right")) - 1
    last = int(cover.bounds.searchsorted(rows.stop))
    for row_set, shards in cover.row_sets[first:last]:
        yield slice(max(0, row_set.start - rows.start), row_set.stop - rows.start), shards
