"""One step in progress: whose rows are still to be done, and the sum of those that are.

Only short values come back. Each row must count exactly once, so a piece that overlaps an earlier
one is ignored. Whoever has a row of the matrix itself can do it, in one round.
"""

import itertools
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dask_cec._ops.op import Cost
from dask_cec._ops.step import Step
from dask_cec._planning.jobs import Job, Pieces, spans_of
from dask_cec._planning.products import PlanningMatrix, Product, Traffic
from dask_cec._planning.row_vectors import Lacking, Source, Supplies, rows_in
from dask_cec._planning.spans import Span, SpanMap, listed, without
from dask_cec._planning.workers import LiveWorker
from dask_cec._types import Array

Part = TypeVar("Part", bound=Job | Pieces)

_TICKETS = itertools.count()


class StepValue(NamedTuple):
    """An op's value for some rows, or None if none of them is chosen."""

    # The first of their spans, by which values are put in order.
    span: Span
    value: Any
    used_parity: bool = False


@dataclass(frozen=True)
class StepJob(Job):
    """Spans to do a step on. The fields after ``step`` and its ``cost`` are about delivery."""

    step: Step
    cost: Cost
    timeout: float
    # Tells one step from the next, so that it can be cancelled.
    ticket: int
    supplies: Supplies | None = None
    # If some rows are in nobody's memory, the workers to get them from. The others are late.
    parity_workers: tuple[str, ...] = ()
    # Whether a user's loss gets a process of its own.
    is_isolated: bool = False

    @property
    def columns(self) -> int:
        return self.cost.columns

    @property
    def is_compiled(self) -> bool:
        return self.cost.is_compiled

    def sum_bytes(self, width: int) -> int:
        return self.cost.value_bytes

    @property
    def shared_bytes(self) -> int:
        return self.cost.param_bytes

    @property
    def nbytes(self) -> int:
        return self.shared_bytes + (self.supplies.nbytes if self.supplies else 0)

    @property
    def working_bytes(self) -> int:
        parts = self.supplies.parts if self.supplies else []
        return self.nbytes + self.shared_bytes + sum(part.unpacked_bytes for part in parts)

    @property
    def via_parity(self) -> bool:
        return bool(self.parity_workers)

    @property
    def adds_up(self) -> bool:
        return not self.repeatable

    def added(self, parts: Sequence[Pieces]) -> Pieces:
        values = [value for pieces in parts for value in pieces.values]
        total = self.step.op.total(value.value for value in values)
        used_parity = any(value.used_parity for value in values)
        return Pieces(spans_of(parts), [StepValue(values[0].span, total, used_parity)])

    def in_shards(self) -> list[Span]:
        return listed(self.spans)


class StepProduct(Product[Any]):
    """A step for the engine to drive. ``sources`` has all that the step names, by id."""

    def __init__(
        self,
        matrix: PlanningMatrix,
        step: Step,
        sources: Mapping[str, Source],
        timeout: float,
    ) -> None:
        self.cost = step.op.cost(step.params, matrix.shape[1], matrix.dtype)
        super().__init__(matrix, self.cost.columns)
        self._step = step
        self._sources = sources
        self._timeout = timeout
        self._ticket = next(_TICKETS)
        self._spans = matrix.spans_covering(step.rows.rows)
        self._began_without_holders = False

    @property
    def kind(self) -> Hashable:
        step = self._step
        size = self.columns, self.cost.value_bytes
        return step.op, size, tuple(step.inputs), step.rows, self._began_without_holders

    @property
    def traffic(self) -> Traffic:
        return self.matrix.traffic(operand=self.cost.param_bytes, sums=self.cost.value_bytes)

    def needs(
        self, workers: Sequence[LiveWorker], expected: Sequence[Job], readers: Sequence[str] = ()
    ) -> dict[str, Job] | None:
        gaps = self._gaps([*self.pieces, *expected])
        shares = self.matrix.share(gaps, workers)
        if not (self.pieces or expected):
            self._began_without_holders = bool(shares.absent)
        if shares.absent:
            return self._without_holders(gaps, workers, readers)
        return {address: self._job(spans) for address, spans in shares.jobs.items()}

    def _job(
        self, spans: Array, *, from_store: bool = False, parity_workers: tuple[str, ...] = ()
    ) -> StepJob:
        return StepJob(
            spans,
            self._step,
            self.cost,
            self._timeout,
            self._ticket,
            parity_workers=parity_workers,
            from_store=from_store,
            repeatable=self.matrix.repeatable,
        )

    @abstractmethod
    def _without_holders(
        self, gaps: list[Span], workers: Sequence[LiveWorker], readers: Sequence[str]
    ) -> dict[str, Job] | None:
        """As `needs`, for ``gaps`` of which some rows are in nobody's memory."""

    def _gaps(self, parts: Sequence[Job | Pieces]) -> list[Span]:
        """Return the step's rows that none of these jobs or pieces counts for."""
        if not parts:
            return self._spans
        taken = (span for part in disjoint(parts) for span in listed(part.spans))
        return without(self._spans, taken)

    def is_complete(self) -> bool:
        return not self._gaps(self.pieces)

    def first_rows(self, spans: Array, count: int) -> Span | None:
        """Return a span that has the first few chosen rows among these, if any is chosen."""
        choice = self._step.rows
        for span in self.matrix.clipped(listed(spans), choice.rows):
            mask = None
            if choice.mask is not None:
                vector = self._sources[choice.mask]
                assert isinstance(vector, SpanMap), "Only our own losses have masks by rule."
                mask = rows_in(vector, span)
            rows = self.matrix.rows_of(span)
            is_chosen = choice.among(rows, mask)
            chosen = range(len(rows)) if is_chosen is None else np.flatnonzero(is_chosen)
            if len(chosen):
                shard, start, _ = span
                return shard, start + int(chosen[0]), start + int(chosen[:count][-1]) + 1
        return None

    def supplied(self, job: Job, lacking: Lacking) -> Job:
        assert isinstance(job, StepJob)
        return replace(job, supplies=Supplies.of(lacking, self._sources))

    def _values(self) -> list[StepValue]:
        return [value for pieces in disjoint(self.pieces) for value in pieces.values]

    def used_parity(self) -> bool:
        return any(value.used_parity for value in self._values())

    def result(self) -> Any:
        # In a fixed order, so that the rounding does not depend on who answered first.
        values = sorted(self._values(), key=attrgetter("span"))
        return self._step.op.total(value.value for value in values)


def disjoint(parts: Sequence[Part]) -> list[Part]:
    """Keep each `Pieces` or `Job` that has no row in common with those kept before it."""
    taken: dict[int, list[tuple[int, int]]] = defaultdict(list)
    kept = []
    for part in parts:
        spans = part.spans.tolist()
        overlaps = any(
            taken_start < stop and start < taken_stop
            for shard, start, stop in spans
            for taken_start, taken_stop in taken[shard]
        )
        if not overlaps:
            kept.append(part)
            for shard, start, stop in spans:
                taken[shard].append((start, stop))
    return kept
