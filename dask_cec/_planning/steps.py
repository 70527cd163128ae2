"""A solver's step: a function of each row of ``X @ w``, summed, and its weights multiplied back.

Only short sums come back. Each row must count exactly once, so a piece that overlaps an earlier one
is ignored. A job's spans are rows of data shards, which a worker that does not hold them gets by
driving products on that range.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from dask_cec._planning.coded import CodedPlanningMatrix
from dask_cec._planning.cover import Cover, LiveWorker, loads
from dask_cec._planning.products import Job, Pieces, PlanningMatrix, Product, span_rows
from dask_cec._planning.speed import work
from dask_cec._types import Array

Span = tuple[int, int, int]

# In passes over memory. One round's second use of each slab finds it in cache.
_ONE_ROUND_PASSES, _RANGE_PASSES = 1.35, 2.0
_LINK_BYTES_PER_SECOND = 100e6
_RANGE_LATENCY = 0.005
# Ranges take more processor time in all, and speeds are noisy, so they must win by this much.
_GAIN_NEEDED = 1.25
_SMALLEST_MESSAGE = 1 << 14
_TICKETS = itertools.count()


@dataclass(frozen=True)
class Sum:
    """What some rows add up to. A part that is None is absent."""

    summary: Any = None
    # conj(X).T @ weights, and the sum of the weights. Both are in double precision.
    gradient: Array | None = None
    weight: Array | None = None

    def __add__(self, other: "Sum") -> "Sum":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        with np.errstate(all="ignore"):
            return Sum(*(b if a is None else a if b is None else a + b for a, b in pairs))


@dataclass(frozen=True)
class Supplies:
    """A pickled fold, and the row data of some spans."""

    fold: bytes
    rows: Mapping[Span, tuple[Array, ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class FoldSource:
    """What steps need besides an operand. The client keeps it, so it outlives any worker."""

    # Workers keep what they are sent under this name.
    id: str
    fold: bytes
    # For each array of row data, what each block's spans index.
    row_data: tuple[Sequence[Array], ...] = ()

    def supplies(self, spans: Iterable[Span]) -> Supplies:
        rows = {s: tuple(blocks[s[0]][s[1] : s[2]] for blocks in self.row_data) for s in spans}
        return Supplies(self.fold, rows)


@dataclass(frozen=True, kw_only=True)
class StepJob(Job):
    source: str
    # The fold gets the rows of the matrix themselves. The operand then only gives their width.
    of_rows: bool
    timeout: float
    shift: Array | None
    # The workers to drive products on; the others are late.
    usable: tuple[str, ...] = ()
    supplies: Supplies | None = None
    # Tells one step of a source from the next, so that it can be called off.
    ticket: int = 0
    # Whether the fold is a user's, whether that gets a process of its own, and whether some worker
    # has been lost in this step already.
    is_guest: bool = False
    is_isolated: bool = False
    is_retry: bool = False

    @property
    def nbytes(self) -> int:
        parts = self.supplies.rows.values() if self.supplies else ()
        return self.operand.nbytes + sum(array.nbytes for part in parts for array in part)


class BaseStep(Product[Sum]):
    """The fold sees ``X @ w - shift``."""

    def __init__(
        self,
        matrix: PlanningMatrix,
        source: FoldSource,
        w: Array | None,
        shift: Array | None,
        timeout: float,
    ) -> None:
        operand = np.empty((0, matrix.shape[1])) if w is None else w
        self._job = StepJob(
            np.empty(0),
            operand,
            source=source.id,
            of_rows=w is None,
            timeout=timeout,
            shift=shift,
            ticket=next(_TICKETS),
        )
        super().__init__(matrix, self._job.columns)
        self._source = source

    @property
    def kind(self) -> Hashable:
        return hash(self._source.fold), self.columns, self._job.of_rows

    def supplied(self, job: Job, lacking: Sequence[Span]) -> Job:
        assert isinstance(job, StepJob)
        return replace(job, supplies=self._source.supplies(lacking))

    def amplification(self) -> float:
        return 1.0  # whoever drives a range reports its own

    def result(self) -> Sum:
        # In a fixed order, so that the rounding does not depend on who answered first.
        parts = [part for p in disjoint(self.pieces) for part in p.values]
        return sum((total for _, total in sorted(parts, key=lambda part: part[0])), Sum())


class Step(BaseStep):
    """On a coded matrix: in one round on the data shards, or by ranges."""

    matrix: CodedPlanningMatrix
    _by_ranges = False

    @property
    def kind(self) -> Hashable:
        return super().kind, self._by_ranges

    def needs(
        self, workers: Sequence[LiveWorker], expected: Sequence[Job], readers: Sequence[str] = ()
    ) -> dict[str, Job] | None:
        count = self.matrix.code.data_shards
        holder = {n: w.address for w in workers for n in w.shards if n < count}
        can_drive = bool(readers) or sum(len(worker.shards) for worker in workers) >= count
        coming = disjoint([*self.pieces, *expected])
        if not coming and not self._by_ranges and can_drive:
            self._by_ranges = len(holder) < count or self._are_ranges_quicker(workers)

        spans: dict[str, list[Span]] = defaultdict(list)
        usable: tuple[str, ...] = ()
        for rows, have in Cover.of(
            [part.spans for part in coming], self.matrix.rows, count
        ).row_sets:
            blocks = (~have).nonzero()[0].tolist()
            held = [block for block in blocks if block in holder]
            # A range costs the same for one block as for all, unless it moves the rows themselves.
            by_ranges = len(held) < len(blocks) or (self._by_ranges and can_drive)
            if self._job.of_rows or not by_ranges:
                for block in held:
                    spans[holder[block]].append((block, rows.start, rows.stop))
                blocks = [block for block in blocks if block not in holder]
            if blocks and not can_drive:
                return None
            if blocks:
                usable = (*(worker.address for worker in workers), *readers)
                for address, (start, stop) in self._ranges(rows, workers, readers):
                    spans[address] += [(block, start, stop) for block in blocks]
        return {
            a: replace(self._job, spans=np.array(own), usable=usable) for a, own in spans.items()
        }

    def _drivers(self, rows: int, workers: int) -> int:
        return max(1, min(workers, rows, rows * self.columns * 8 // _SMALLEST_MESSAGE))

    def _ranges(
        self, rows: slice, workers: Sequence[LiveWorker], readers: Sequence[str]
    ) -> Iterable[tuple[str, tuple[int, int]]]:
        """Cut equal ranges, which stay put as speeds drift, so that row data is not sent again."""
        addresses = readers or [worker.address for worker in workers]
        height = rows.stop - rows.start
        count = self._drivers(height, len(addresses))
        edges = pairwise(rows.start + height * n // count for n in range(count + 1))
        return zip(addresses, edges, strict=False)

    def _are_ranges_quicker(self, workers: Sequence[LiveWorker]) -> bool:
        count, passes = self.matrix.code.data_shards, work(1, self.columns)
        one_round = max(sum(n < count for n in w.shards) / w.speed for w in workers)
        one_round *= _ONE_ROUND_PASSES * passes
        # A link carries its share of the tall vector four times: out and in, in both products.
        moved = 4 * 8 * self.columns * self.matrix.shape[0]
        ranges = moved / self._drivers(self.matrix.rows, len(workers)) / _LINK_BYTES_PER_SECOND
        ranges += _RANGE_LATENCY
        if self.matrix.data_only or self._job.of_rows or ranges * _GAIN_NEEDED >= one_round:
            return False
        shares = zip(loads(workers, count), workers, strict=True)
        ranges += _RANGE_PASSES * passes * max(load / worker.speed for load, worker in shares)
        return ranges * _GAIN_NEEDED < one_round

    def is_complete(self) -> bool:
        rows = sum(span_rows(p.spans) for p in disjoint(self.pieces))
        return rows == self.matrix.rows * self.matrix.code.data_shards


def disjoint(parts: Sequence[Any]) -> list[Any]:
    """Keep each `Pieces` or `Job` that has no row in common with those kept before it."""
    taken: dict[int, list[tuple[int, int]]] = defaultdict(list)
    kept: list[Pieces | Job] = []
    for part in parts:
        spans = part.spans.tolist()
        if not any(a < stop and start < b for n, start, stop in spans for a, b in taken[n]):
            kept.append(part)
            for n, start, stop in spans:
                taken[n].append((start, stop))
    return kept
