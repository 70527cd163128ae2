"""Cutting a matrix's rows into blocks of equal work, for the replicated scheme."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from dask_cec._planning.sharing import Geometry
from dask_cec._types import Array

# Starting a row costs about as much as this many of its entries.
_ENTRIES_PER_ROW = 6
_MARKS_PER_BLOCK = 8
_DENSE_MARKS = 1 << 18


@dataclass(frozen=True, eq=False)
class Profile:
    """The places where a matrix may be cut: ``entries[i]`` entries lie above row ``rows[i]``."""

    rows: Array
    entries: Array

    @classmethod
    def dense(cls, shape: tuple[int, int]) -> "Profile":
        rows = np.linspace(0, shape[0], min(shape[0], _DENSE_MARKS) + 1).round().astype(np.int64)
        return cls(rows, rows * shape[1])

    @classmethod
    def sparse(cls, indptr: Array) -> "Profile":
        return cls(np.arange(len(indptr)), indptr.astype(np.int64))

    @classmethod
    def joined(cls, parts: "list[Profile]") -> "Profile":
        def chained(runs: list[Array]) -> Array:
            return np.concatenate([[0], *map(np.diff, runs)]).cumsum()

        return cls(chained([p.rows for p in parts]), chained([p.entries for p in parts]))

    @cached_property
    def work(self) -> Array:
        work: Array = self.entries + _ENTRIES_PER_ROW * self.rows
        return work

    def cut(self, count: int, first: int = 0, last: int | None = None) -> list[int]:
        """Return the places that cut a run into ``count`` parts, or into as many as it has."""
        last = len(self.rows) - 1 if last is None else last
        count = min(count, last - first)
        if count <= 1:
            return [first, last]
        work = self.work[first : last + 1]
        steps = np.arange(count + 1)
        ideal = np.linspace(work[0], work[-1], count + 1).round().astype(np.int64)
        places = work.searchsorted(ideal).clip(1)
        is_previous_nearer = ideal - work[places - 1] < work[places] - ideal
        places[is_previous_nearer] -= 1
        # A very long row must not leave a part empty.
        places = np.minimum(np.maximum.accumulate(places - steps), last - first - count) + steps
        cuts: list[int] = (first + places).tolist()
        return cuts

    def thinned(self, count: int) -> "Profile":
        """Keep about ``count`` places by work, and as many by rows."""
        by_rows = np.linspace(0, len(self.rows) - 1, count + 1).round().astype(int)
        places = np.union1d(self.cut(count), by_rows)
        return Profile(self.rows[places], self.entries[places])


@dataclass(frozen=True)
class RowBlocks(Geometry):
    """Block n is rows ``bounds[n]:bounds[n + 1]``. The marks say how work lies within blocks."""

    bounds: tuple[int, ...]
    mark_rows: tuple[int, ...]
    mark_entries: tuple[int, ...]

    @classmethod
    def cut(cls, profile: Profile, count: int) -> "RowBlocks":
        places = profile.cut(count)
        marks = sorted({n for run in pairwise(places) for n in profile.cut(_MARKS_PER_BLOCK, *run)})
        return cls(
            bounds=tuple(profile.rows[places].tolist()),
            mark_rows=tuple(profile.rows[marks].tolist()),
            mark_entries=tuple(profile.entries[marks].tolist()),
        )

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __reduce__(self) -> tuple[Any, ...]:
        return RowBlocks, (self.bounds, self.mark_rows, self.mark_entries)

    @cached_property
    def _marks(self) -> tuple[Array, Array]:
        profile = Profile(np.array(self.mark_rows), np.array(self.mark_entries))
        return profile.rows.astype(float), profile.work * (len(self) / max(1, profile.work[-1]))

    @cached_property
    def entries(self) -> list[int]:
        """How many entries each block has."""
        above = dict(zip(self.mark_rows, self.mark_entries, strict=True))
        return [above[stop] - above[start] for start, stop in pairwise(self.bounds)]

    def work_above(self, shards: Array, rows: Array) -> Array:
        work: Array = np.interp(rows, *self._marks)
        return work

    def row_at(self, shards: Array, work: Array) -> Array:
        mark_rows, mark_work = self._marks
        rows: Array = np.interp(work, mark_work, mark_rows).round().astype(np.int64)
        return rows

    def span(self, block: int) -> tuple[int, int, int]:
        return block, self.bounds[block], self.bounds[block + 1]
