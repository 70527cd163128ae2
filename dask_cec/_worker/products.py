"""A worker's part in ``X @ w`` or ``X.T @ v``."""

from collections.abc import Iterator, Sequence
from itertools import compress
from time import perf_counter

import numpy as np

from dask_cec._kernels import slabs
from dask_cec._kernels.rows import RowBlock
from dask_cec._planning.jobs import Pieces, ProductJob
from dask_cec._planning.spans import Span, span_rows
from dask_cec._protocol.messages import Answer
from dask_cec._types import Array
from dask_cec._worker.jobs import Fetch, JobContext, Run


def multiply(context: JobContext, job: ProductJob, here: Sequence[bool]) -> Answer:
    """Do those spans of ``job`` that are ``here``."""
    is_possible = any(here) if job.attempt is None else all(here)
    if not is_possible:
        return Answer(None)
    began = perf_counter()
    done = job.spans if all(here) else job.spans[here]
    product = _Product(context, job, here)
    values = product.transposed() if job.transposed else product.forward(span_rows(done))
    work = context.matrix.work(done, job.columns)
    return Answer(Pieces(done, values, job.attempt), work, perf_counter() - began)


class _Product:
    """One job's arithmetic, by the compiled loops where they suit, and otherwise by BLAS."""

    def __init__(self, context: JobContext, job: ProductJob, here: Sequence[bool]) -> None:
        self._context = context
        self._job = job
        loops = context.loops
        self._loops = loops if loops and loops.suits(job.columns) else None
        self._dtype = (
            np.dtype(float) if self._loops else context.matrix.arithmetic(job.operand.dtype)
        )
        # BLAS is skipped for a misaligned array, and a network buffer can be one.
        operand = np.ascontiguousarray(job.operand, self._dtype)
        self._operand = operand if operand.flags.aligned else operand.copy()
        spans = job.in_shards()
        self._offsets = _offsets(spans, here, counts_all=job.transposed)
        self._runs = context.runs(list(compress(spans, here)), repeatable=job.repeatable)

    def _slabs(self, run: Run) -> Iterator[tuple[RowBlock, slice]]:
        """Yield a run's rows, each with their place in the result or among the weights."""
        converter = slabs.Converter(self._dtype)
        for number, span in run.spans:
            for first, block in self._context.fetch(span):
                top = self._offsets[number] + first
                # Rows are used once, so they are cut only if they must be converted.
                if self._loops or block.dtype == self._dtype:
                    yield block, slice(top, top + len(block))
                    continue
                entries = slabs.slab_entries(block.shape[1], self._job.columns)
                for rows in slabs.cut(block, entries, len(block)):
                    yield converter.block(block[rows]), slice(top + rows.start, top + rows.stop)

    def forward(self, height: int) -> Array:
        """Return the products of all the rows, stacked."""
        out = np.empty((height, self._job.columns), self._job.operand.dtype)
        operand = self._loops.laid_out(self._operand) if self._loops else self._operand

        def fill(run: Run) -> None:
            with np.errstate(all="ignore"):
                for slab, place in self._slabs(run):
                    if self._loops:
                        self._loops.forward(slab, operand, None, out[place])
                    else:
                        slab.product(operand, out[place])

        list(self._context.threads.map(fill, self._runs))
        return out

    def transposed(self) -> list[Array]:
        """Return one sum, or for bits to repeat one for each span."""
        sums: dict[int, Array] = {}
        totals = self._context.threads.map(self._sum_of, self._runs)
        for run, total in zip(self._runs, totals, strict=True):
            if run.sum_number in sums:
                with np.errstate(all="ignore"):
                    sums[run.sum_number] += total
            else:
                sums[run.sum_number] = total
            del total  # before the next is made
        return list(sums.values())

    def _sum_of(self, run: Run) -> Array:
        loops = self._loops
        columns = self._job.columns
        double = np.result_type(self._dtype, np.float64)
        total = None
        with np.errstate(all="ignore"):
            for slab, place in self._slabs(run):
                if total is None:
                    shape = slab.shape[1], columns
                    total = loops.zeros(*shape) if loops else np.zeros(shape, double)
                if loops:
                    loops.add_transposed(slab, self._operand[place], total)
                else:
                    slab.add_transposed(self._operand[place], total)
            assert total is not None
            if loops:
                return loops.restored(total, columns)
            return total.astype(self._dtype, copy=False)


def _offsets(spans: list[Span], here: Sequence[bool], *, counts_all: bool) -> list[int]:
    """For each span that is here, return what turns its rows into places in a stacked array.

    The weights of a transpose are there for every span, also those that cannot be done.
    """
    offsets = []
    top = 0
    for (_, start, stop), is_here in zip(spans, here, strict=True):
        if is_here:
            offsets.append(top - start)
        if is_here or counts_all:
            top += stop - start
    return offsets


def pick(fetch: Fetch, job: ProductJob, here: Sequence[bool]) -> Answer:
    """Return the job's rows as they are held. Copying says nothing of the worker's speed."""
    assert job.picks is not None
    parts = []
    for span in compress(job.in_shards(), here):
        for first, block in fetch(span):
            low, high = job.picks.searchsorted([first, first + len(block)])
            parts.append(block.take(job.picks[low:high] - first).to_array())
    if not parts:
        return Answer(None)
    rows = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return Answer(Pieces(job.spans[here], rows))
