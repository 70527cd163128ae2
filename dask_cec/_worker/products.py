"""A worker's part in ``X @ w`` or ``X.T @ v``."""

from collections.abc import Iterator, Sequence
from itertools import compress
from time import perf_counter
from typing import Any

import numpy as np

from dask_cec._kernels import slabs
from dask_cec._kernels.csr import Rows
from dask_cec._kernels.slabs import Slabs
from dask_cec._planning.products import Job, Pieces
from dask_cec._planning.spans import span_rows
from dask_cec._protocol.messages import Answer
from dask_cec._types import Array
from dask_cec._worker.jobs import Fetch, JobContext, Part


def multiply(context: JobContext, job: Job, here: Sequence[bool]) -> Answer:
    """Do those spans of ``job`` that are ``here``."""
    if not (any(here) if job.attempt is None else all(here)):
        return Answer(None)
    began = perf_counter()
    matrix = context.matrix
    columns = job.columns
    done = job.spans[here]
    spans = list(compress(job.in_shards(), here))
    # BLAS is skipped for a misaligned array, and a network buffer can be one.
    loops = context.loops if columns == 1 else None
    dtype = np.dtype(float) if loops else context.dtype
    double = np.result_type(dtype, np.float64)
    operand = np.require(job.operand, dtype, ["C", "A"])
    # The weights of a transpose are there for every span, also those that cannot be done.
    heights = (job.spans[:, 2] - job.spans[:, 1]) * (np.array(here) | job.transposed)
    offsets = (heights.cumsum() - heights - job.spans[:, 1] - job.first)[here].tolist()

    def each_slab(run: list[Part]) -> Iterator[tuple[Rows, slice]]:
        cutter = Slabs(context.dtype, columns)
        for number, span in run:
            for first, rows in context.fetch(span):
                for top, slab in [(0, rows)] if loops else cutter.once(rows):
                    at = offsets[number] + first + top
                    yield slab, slice(at, at + len(slab))

    def forward(run: list[Part]) -> None:
        with np.errstate(all="ignore"):
            for slab, own in each_slab(run):
                if loops:
                    loops.forward(slab, operand[:, 0], None, out[own, 0])
                else:
                    slabs.product(slab, operand, out[own])

    def transposed(run: list[Part]) -> Array:
        total = None
        with np.errstate(all="ignore"):
            for slab, own in each_slab(run):
                total = np.zeros((slab.shape[1], columns), double) if total is None else total
                if loops:
                    loops.add_transposed(slab, operand[own, 0], total[:, 0])
                else:
                    slabs.add_transposed(slab, operand[own], total)
            assert total is not None
            return total.astype(dtype, copy=False)

    runs = context.runs(spans, repeatable=job.repeatable)
    if job.transposed:
        sums: dict[int, Array] = {}
        for run, total in zip(runs, context.threads.map(transposed, runs), strict=True):
            if (kept := sums.setdefault(run[0].number * job.repeatable, total)) is not total:
                with np.errstate(all="ignore"):
                    kept += total
            del total
        values: Any = list(sums.values())
    else:
        values = out = np.empty((span_rows(done), columns), job.operand.dtype)
        list(context.threads.map(forward, runs))
    work = matrix.work(done, columns)
    return Answer(Pieces(done, values, job.attempt), work, perf_counter() - began)


def pick(fetch: Fetch, job: Job, here: Sequence[bool]) -> Answer:
    """Return the job's rows as they are held. Copying says nothing of the worker's speed."""
    assert job.picks is not None
    found: list[Any] = []
    for span in compress(job.in_shards(), here):
        for first, rows in fetch(span):
            assert isinstance(rows, np.ndarray)
            low, high = job.picks.searchsorted([first, first + len(rows)])
            found.append(rows[job.picks[low:high] - first])
    if not found:
        return Answer(None)
    return Answer(Pieces(job.spans[here], np.concatenate(found) if found[1:] else found[0]))
