"""What one job has to work with, and how it is cut for the threads."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from dask_cec._engine.engine import CancelCheck
from dask_cec._kernels.compiled import Loops
from dask_cec._kernels.rows import RowBlock
from dask_cec._planning.products import PlanningMatrix
from dask_cec._planning.spans import Span
from dask_cec._worker.threads import JobThreads

# A thread is worth waking for this many elements of shard times columns of operand.
ELEMENTS_PER_THREAD = 1 << 18
# For bits to repeat, the work is cut by this size alone, and not by the number of threads.
_REPEATABLE_ELEMENTS = 8 * ELEMENTS_PER_THREAD

# Yields a span's rows, from memory or from the store, some at a time, each with its first row.
Fetch = Callable[[Span], Iterator[tuple[int, RowBlock]]]


class Run(NamedTuple):
    """Rows that one thread goes through, and adds up by itself."""

    # Runs with the same number are added together. For bits to repeat, each span has its own.
    sum_number: int
    # Each with the number of the job's span that it is part of.
    spans: list[tuple[int, Span]]


@dataclass(frozen=True)
class JobContext:
    # The precise one, which leaves an operand its precision.
    matrix: PlanningMatrix
    fetch: Fetch
    is_sparse: bool
    threads: JobThreads
    raise_if_cancelled: CancelCheck
    # For real operands, once they are ready.
    loops: Loops | None = None

    def runs(self, spans: Sequence[Span], *, repeatable: bool) -> list[Run]:
        """Cut spans into runs."""
        return self._fixed_runs(spans) if repeatable else self._runs_by_thread(spans)

    def _fixed_runs(self, spans: Sequence[Span]) -> list[Run]:
        height = max(_REPEATABLE_ELEMENTS // max(1, self.matrix.shape[1]), 64)
        runs = []
        for number, (shard, start, stop) in enumerate(spans):
            # A sparse matrix may be so wide that a sum for each run would cost more than the run.
            step = max(1, stop - start) if self.is_sparse else height
            for top in range(start, stop, step):
                runs.append(Run(number, [(number, (shard, top, min(top + step, stop)))]))
        return runs

    def _runs_by_thread(self, spans: Sequence[Span]) -> list[Run]:
        count = self.threads.size
        runs = [Run(0, []) for _ in range(count)]
        for number, (shard, start, stop) in enumerate(spans):
            edges = pairwise(start + (stop - start) * n // count for n in range(count + 1))
            for run, (low, high) in zip(runs, edges, strict=True):
                if low < high:
                    run.spans.append((number, (shard, low, high)))
        return [run for run in runs if run.spans]
