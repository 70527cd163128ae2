"""What one job has to work with, and how it is cut for the threads."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dask_cec._engine.engine import CancelCheck
from dask_cec._kernels.compiled import Loops
from dask_cec._kernels.csr import Rows
from dask_cec._planning.products import PlanningMatrix
from dask_cec._planning.spans import Span
from dask_cec._types import Array
from dask_cec._worker.threads import JobThreads

# A thread is worth waking for this many elements of shard times columns of operand.
ELEMENTS_PER_THREAD = 1 << 18
# For bits to repeat, the work is cut by this size alone, and not by the number of threads.
_REPEATABLE_ELEMENTS = 1 << 21


# Yields a span's rows, from memory or from the store, some at a time, each with its first row.
Fetch = Callable[[Span], Iterator[tuple[int, Rows]]]


class Part(NamedTuple):
    """Some rows of the job's span of this ``number``."""

    number: int
    span: Span


@dataclass(frozen=True)
class JobContext:
    matrix: PlanningMatrix
    fetch: Fetch
    # The type of the arithmetic.
    dtype: np.dtype[Any]
    is_sparse: bool
    # Where rows are held scaled: the powers of two that were taken out, by shard and row.
    exponents: Array | None
    threads: JobThreads
    raise_if_cancelled: CancelCheck
    # For one real column at a time, once they are ready.
    loops: Loops | None = None

    def runs(self, spans: Sequence[Span], *, repeatable: bool) -> list[list[Part]]:
        """Cut spans into runs, each of which one thread does, and adds up by itself."""
        if repeatable:
            # A sparse matrix may be so wide that a sum for each run would cost more than the run.
            rows = max(_REPEATABLE_ELEMENTS // max(1, self.matrix.shape[1]), 64)
            return [
                [Part(number, (shard, top, min(top + height, stop)))]
                for number, (shard, start, stop) in enumerate(spans)
                for height in [max(1, stop - start) if self.is_sparse else rows]
                for top in range(start, stop, height)
            ]
        count = self.threads.size
        runs: list[list[Part]] = [[] for _ in range(count)]
        for number, (shard, start, stop) in enumerate(spans):
            edges = pairwise(start + (stop - start) * n // count for n in range(count + 1))
            for run, (low, high) in zip(runs, edges, strict=True):
                run += [Part(number, (shard, low, high))] * (low < high)
        return [run for run in runs if run]
