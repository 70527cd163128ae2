"""Products on the replicated scheme, where a shard is a block of rows with several holders.

A span is (block, start, stop), in the matrix's own rows. Every piece stands alone, so whatever has
been done outlasts any loss, and only the rows that are left are planned again.
"""

import copy
from bisect import bisect_right
from collections.abc import Hashable, Iterable, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from dask_cec._coding.blocks import as_real
from dask_cec._coding.operand import Operand
from dask_cec._planning.jobs import Job, ProductJob
from dask_cec._planning.products import Multiplication, PlanningMatrix
from dask_cec._planning.replicated.blocks import RowBlocks
from dask_cec._planning.spans import Span, span_rows
from dask_cec._planning.speed import work
from dask_cec._planning.steps import StepProduct, disjoint
from dask_cec._planning.workers import LiveWorker
from dask_cec._types import Array

# A column costs a sparse product about this many times what it costs BLAS, beside the first.
_SPARSE_COLUMN = 4


class ReplicatedPlanningMatrix(PlanningMatrix):
    stride = 1

    def __init__(
        self,
        blocks: RowBlocks,
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        *,
        is_sparse: bool = False,
        repeatable: bool = False,
    ) -> None:
        super().__init__(blocks, shape, dtype, repeatable)
        self.blocks = blocks
        self.is_sparse = is_sparse

    @property
    def rows(self) -> int:
        return max(1, self.shape[0])

    def on_range(self, start: int, stop: int) -> "ReplicatedPlanningMatrix":
        part = copy.copy(self)
        part.first = self.first + start
        part.shape = min(self.shape[0], stop) - start, self.shape[1]
        return part

    def rows_of(self, span: Span) -> range:
        return range(*span[1:])

    def spans_covering(self, bounds: range) -> list[Span]:
        return self._spans(bounds.start, bounds.stop)

    def arithmetic(self, operand: np.dtype[Any]) -> np.dtype[Any]:
        return np.result_type(self.dtype, np.float64)

    def work(self, spans: Array, columns: int) -> float:
        columns = 1 + (columns - 1) * (_SPARSE_COLUMN if self.is_sparse else 1)
        return work(float(self.blocks.work_in(spans).sum()), max(1, columns))

    def entries(self, spans: Array) -> int:
        share = self.blocks.work_in(spans).sum() / len(self.blocks)
        return int(share * self.blocks.mark_entries[-1]) + span_rows(spans)

    def sums_held(self, workers: Sequence[LiveWorker], dtype: np.dtype[Any]) -> int:
        count = max((len(worker.shards) for worker in workers), default=1) if self.repeatable else 1
        return count * np.result_type(dtype, np.float64).itemsize // dtype.itemsize

    def spans_for(self, workers: Sequence[LiveWorker]) -> dict[str, Array]:
        return self.complete([], workers, ()) or {}

    def job(self, spans: Array, operand: Array, **options: Any) -> ProductJob:
        return ProductJob(spans, operand, repeatable=self.repeatable, **options)

    def operand(self, given: Array, *, transposed: bool) -> Operand:
        return Operand.plain(given, self.shape, self.dtype, transposed=transposed)

    def product(self, operand: Operand) -> Multiplication:
        return (ReplicatedTransposed if operand.transposed else ReplicatedForward)(self, operand)

    def gaps(self, parts: Iterable[Any]) -> list[Span]:
        """Return our rows that are in none of these jobs or pieces."""
        gaps = []
        reached = self.first
        for _, start, stop in sorted(span for part in parts for span in part.spans.tolist()):
            gaps += self._spans(reached, start)
            reached = max(reached, stop)
        return gaps + self._spans(reached, self.first + self.shape[0])

    def complete(
        self, parts: Sequence[Any], workers: Sequence[LiveWorker], readers: Sequence[str]
    ) -> dict[str, Array] | None:
        """Share out what these jobs or pieces lack. None if ``workers`` and ``readers`` cannot."""
        jobs, absent = self.share(self.gaps(parts), workers)
        return with_the_store(jobs, absent, readers)

    def _spans(self, start: int, stop: int) -> list[Span]:
        bounds = self.blocks.bounds
        spans = []
        while start < stop:
            block = bisect_right(bounds, start) - 1
            spans.append((block, start, start := min(stop, bounds[block + 1])))
        return spans


def with_the_store(
    jobs: dict[str, Array], absent: Sequence[Span], readers: Sequence[str]
) -> dict[str, Array] | None:
    """Have ``readers`` take the ``absent`` rows from the store, if there are any of either."""
    if absent and not readers:
        return None
    jobs = dict(jobs)
    for span, address in zip(absent, cycle(readers)):
        jobs[address] = np.vstack([*jobs.get(address, ()), span])
    return jobs


class _Multiplication(Multiplication):
    matrix: ReplicatedPlanningMatrix

    @property
    def kind(self) -> Hashable:
        return super().kind, self.matrix.first


class ReplicatedForward(_Multiplication):
    """``X @ w``, which needs each row at least once."""

    def needs(
        self, workers: Sequence[LiveWorker], expected: Sequence[Job], readers: Sequence[str] = ()
    ) -> dict[str, Job] | None:
        plan = self.matrix.complete([*self.pieces, *expected], workers, readers)
        if plan is None:
            return None
        return {
            a: self.matrix.job(s, self.operand.values, from_store=a in readers)
            for a, s in plan.items()
        }

    def is_complete(self) -> bool:
        return not self.matrix.gaps(self.pieces)

    def result(self) -> Array:
        first = self.matrix.first
        values = self.operand.values
        out = np.empty((self.matrix.shape[0], values.shape[1]), values.dtype)
        for pieces in self.pieces:
            offset = 0
            for _, start, stop in pieces.spans.tolist():
                out[start - first : stop - first] = pieces.values[offset : offset + stop - start]
                offset += stop - start
        return self.operand.trim(as_real(out))


class ReplicatedTransposed(_Multiplication):
    """``X.T @ v``, which needs each row exactly once."""

    def needs(
        self, workers: Sequence[LiveWorker], expected: Sequence[Job], readers: Sequence[str] = ()
    ) -> dict[str, Job] | None:
        plan = self.matrix.complete(disjoint([*self.pieces, *expected]), workers, readers)
        if plan is None:
            return None
        jobs: dict[str, Job] = {}
        (weights,) = self.operand.values
        for address, spans in plan.items():
            own = [weights[a:b] for a, b in (spans[:, 1:] - self.matrix.first).tolist()]
            jobs[address] = self.matrix.job(
                spans, np.concatenate(own), transposed=True, from_store=address in readers
            )
        return jobs

    def is_complete(self) -> bool:
        return not self.matrix.gaps(disjoint(self.pieces))

    def result(self) -> Array:
        return self._added_up(disjoint(self.pieces))


class ReplicatedStep(StepProduct):
    def _without_holders(
        self, gaps: list[Span], workers: Sequence[LiveWorker], readers: Sequence[str]
    ) -> dict[str, Job] | None:
        shares = self.matrix.share(gaps, workers)
        plan = with_the_store(shares.jobs, shares.absent, readers)
        if plan is None:
            return None
        return {
            address: self._job(spans, from_store=address in readers)
            for address, spans in plan.items()
        }
