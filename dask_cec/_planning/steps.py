"""A solver's step: a function of each row of ``X @ w``, summed, and its weights multiplied back.

Only short sums come back. Each row must count exactly once, so a piece that overlaps an earlier one
is ignored. Whoever has a row of the matrix itself can do it, in one round.
"""

import itertools
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_cec._coding.folds import Fold
from dask_cec._planning.products import Job, Pieces, PlanningMatrix, Product, Traffic
from dask_cec._planning.spans import Span, listed, without
from dask_cec._planning.workers import LiveWorker
from dask_cec._types import Array

_TICKETS = itertools.count()


@dataclass(frozen=True)
class Sum:
    """What some rows add up to. A part that is None is absent."""

    summary: Any = None
    # conj(X).T @ weights, and the sum of the weights. Both are in double precision.
    gradient: Array | None = None
    weight: Array | None = None
    # How many of the rows came from parity.
    decoded: int = 0

    def __add__(self, other: "Sum") -> "Sum":
        return Sum.of([self, other])

    @classmethod
    def of(cls, sums: Iterable["Sum"]) -> "Sum":
        with np.errstate(all="ignore"):
            return cls(*map(_added, zip(*(vars(each).values() for each in sums), strict=True)))


def _added(parts: Iterable[Any]) -> Any:
    first, *rest = [part for part in parts if part is not None] or [None]
    total = first + rest[0] if rest else first
    for part in rest[1:]:
        # A wide gradient is costly to allocate.
        is_alike = isinstance(total, np.ndarray) and total.dtype == getattr(part, "dtype", None)
        total = np.add(total, part, out=total) if is_alike else total + part
    return total


@dataclass(frozen=True)
class Supplies:
    """A pickled fold, and the row data of some spans."""

    fold: bytes
    rows: Mapping[Span, tuple[Array, ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class PackedFold:
    """What steps need besides an operand. The client keeps it, so it outlives any worker."""

    # Workers keep what they are sent under this name.
    id: str
    fold: bytes
    # For each array of row data, what each block's spans index.
    row_data: tuple[Sequence[Array], ...] = ()
    # Whether the first of those is not for the fold, but marks the rows that it is to see.
    is_masked: bool = False

    def supplies(self, spans: Iterable[Span]) -> Supplies:
        rows = {s: tuple(blocks[s[0]][s[1] : s[2]] for blocks in self.row_data) for s in spans}
        return Supplies(self.fold, rows)


@dataclass(frozen=True, kw_only=True)
class StepJob(Job):
    fold_id: str
    # The fold gets the rows of the matrix themselves. The operand then only gives their width.
    of_rows: bool
    timeout: float
    shift: Array | None
    # If some rows are in nobody's memory, the workers to drive products on. The others are late.
    usable: tuple[str, ...] = ()
    supplies: Supplies | None = None
    is_masked: bool = False
    # One of ours, to use this once in place of the fold that is kept, on the same row data.
    fold: Fold | None = None
    # For a fold of the rows themselves, about how many columns of the matrix's width a sum takes.
    sum_columns: int = 2
    # Tells one step of a fold from the next, so that it can be cancelled.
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

    @property
    def via_parity(self) -> bool:
        return bool(self.usable)

    @property
    def adds_up(self) -> bool:
        return not self.repeatable

    def total(self, values: Sequence[tuple[Span, Sum]]) -> tuple[Span, Sum]:
        return values[0][0], Sum.of(total for _, total in values)


class Step(Product[Sum]):
    """The fold sees ``X @ w - shift``."""

    def __init__(
        self,
        matrix: PlanningMatrix,
        packed: PackedFold,
        w: Array | None,
        shift: Array | None,
        timeout: float,
        **options: Any,
    ) -> None:
        operand = np.empty((0, matrix.shape[1])) if w is None else w
        self._job = StepJob(
            np.empty(0),
            operand,
            fold_id=packed.id,
            of_rows=w is None,
            timeout=timeout,
            shift=shift,
            ticket=next(_TICKETS),
            repeatable=matrix.repeatable,
            is_masked=packed.is_masked,
            **options,
        )
        super().__init__(matrix, self._job.columns)
        self._packed = packed
        self._is_roundabout = False

    @property
    def kind(self) -> Hashable:
        fold = (
            hash(self._packed.fold),
            type(self._job.fold).__name__,
            self._job.is_masked and self._packed.id,
        )
        return fold, self.columns, self._job.of_rows, self._is_roundabout

    @property
    def traffic(self) -> Traffic:
        job = self._job
        size = np.result_type(self.matrix.dtype, self._job.operand, float).itemsize
        if job.of_rows:
            return self.matrix.traffic(sums=job.sum_columns * size)
        return self.matrix.traffic(
            operand=job.columns * job.operand.itemsize, sums=job.columns * size
        )

    def needs(
        self, workers: Sequence[LiveWorker], expected: Sequence[Job], readers: Sequence[str] = ()
    ) -> dict[str, Job] | None:
        gaps = self._gaps([*self.pieces, *expected])
        jobs, absent = self.matrix.share(gaps, workers)
        if not (self.pieces or expected):
            self._is_roundabout = bool(absent)
        if absent:
            return self._without_holders(gaps, workers, readers)
        return {address: replace(self._job, spans=spans) for address, spans in jobs.items()}

    @abstractmethod
    def _without_holders(
        self, gaps: list[Span], workers: Sequence[LiveWorker], readers: Sequence[str]
    ) -> dict[str, Job] | None:
        """As `needs`, for ``gaps`` of which some rows are in nobody's memory."""

    def _gaps(self, parts: Sequence[Job | Pieces]) -> list[Span]:
        taken = (span for part in disjoint(parts) for span in listed(part.spans))
        return without(self.matrix.geometry.spans(), taken)

    def is_complete(self) -> bool:
        return not self._gaps(self.pieces)

    def first_rows(self, spans: Array, count: int) -> Span | None:
        """Return a span that has the first few rows, among these, that the fold would see."""
        for shard, start, stop in listed(spans):
            rows: Any = range(len(self.matrix.rows_of((shard, start, stop))))
            if self._packed.is_masked:
                rows = np.flatnonzero(self._packed.row_data[0][shard][start:stop])
            if len(rows := rows[:count]):
                return shard, start + int(rows[0]), start + int(rows[-1]) + 1
        return None

    def supplied(self, job: Job, lacking: Sequence[Span]) -> Job:
        assert isinstance(job, StepJob)
        return replace(job, supplies=self._packed.supplies(lacking))

    def used_parity(self) -> bool:
        return any(total.decoded for pieces in disjoint(self.pieces) for _, total in pieces.values)

    def result(self) -> Sum:
        # In a fixed order, so that the rounding does not depend on who answered first.
        parts = [part for p in disjoint(self.pieces) for part in p.values]
        return Sum.of(total for _, total in sorted(parts, key=lambda part: part[0]))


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
