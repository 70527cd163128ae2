"""Products and steps on replicated blocks. All the arithmetic is in double precision."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from dask_cec._coding.blocks import as_real
from dask_cec._coding.folds import Fold
from dask_cec._coding.operand import result_dtype
from dask_cec._engine.engine import GoOn
from dask_cec._planning.products import Job, Pieces, PlanningMatrix
from dask_cec._planning.steps import Span, StepJob, Sum
from dask_cec._protocol.messages import Answer
from dask_cec._types import Array
from dask_cec._worker import slabs
from dask_cec._worker.slabs import Block, Slabs
from dask_cec._worker.steps import FOLDED_AT_ONCE, Tally
from dask_cec._worker.threads import Crew


class _Part(NamedTuple):
    """Some rows of a span. Row r of the matrix is row ``r + shift`` of the job."""

    span: Span
    start: int
    stop: int
    shift: int


def _runs(job: Job, here: Callable[[int], bool], threads: int) -> list[list[_Part]]:
    """Cut a job into runs, each of which one thread does, and adds up by itself."""
    spans = [(block, start, stop) for block, start, stop in job.spans.tolist()]
    # The weights of a transpose are there for every span, also those that cannot be done.
    heights = ((s[2] - s[1]) * (job.attempt is not None or here(s[0])) for s in spans)
    offsets = zip(spans, accumulate(heights, initial=0), strict=False)
    whole = [_Part(span, span[1], span[2], at - span[1]) for span, at in offsets if here(span[0])]
    if job.repeatable:
        return [[part] for part in whole]
    runs: list[list[_Part]] = [[] for _ in range(threads)]
    for span, start, stop, shift in whole:
        edges = pairwise(start + (stop - start) * n // threads for n in range(threads + 1))
        for run, (low, high) in zip(runs, edges, strict=True):
            run += [_Part(span, low, high, shift)] * (low < high)
    return [run for run in runs if run]


def multiply(shards: Mapping[int, Block], job: Job, matrix: PlanningMatrix, crew: Crew) -> Answer:
    """Do the spans of ``job`` whose blocks are here."""
    spans = job.spans[[block in shards for block in job.spans[:, 0].tolist()]]
    if not len(spans):
        return Answer(None)
    began, columns = perf_counter(), job.columns
    double = np.result_type(matrix.dtype, np.float64)
    # BLAS is skipped for a misaligned array, and a network buffer can be one.
    operand = np.require(job.operand, double, ["C", "A"])
    runs = _runs(job, shards.__contains__, crew.size)

    def forward(run: list[_Part]) -> None:
        cutter = Slabs(double, columns)
        with np.errstate(all="ignore"):
            for span, start, stop, shift in run:
                for first, slab in cutter.once(shards[span[0]], start, stop):
                    out[first + shift : first + shift + len(slab)] = slabs.product(slab, operand)

    def transposed(number: int) -> None:
        cutter, run, total = Slabs(double, columns), runs[number], out[number]
        with np.errstate(all="ignore"):
            for span, start, stop, shift in run:
                for first, slab in cutter.once(shards[span[0]], start, stop):
                    weights = operand[first + shift : first + shift + len(slab)]
                    slabs.add_transposed(slab, weights, total)

    if job.attempt is None:
        out = np.empty((int((spans[:, 2] - spans[:, 1]).sum()), columns), job.operand.dtype)
        list(crew.map(forward, runs))
    else:
        out = np.zeros((len(runs), matrix.shape[1], columns), double)
        list(crew.map(transposed, range(len(runs))))
        if not job.repeatable:
            with np.errstate(all="ignore"):
                for part in out[1:]:
                    out[0] += part
            out = out[:1]
    seconds = perf_counter() - began
    return Answer(Pieces(spans, out, job.attempt), matrix.work(spans, columns), seconds)


@dataclass
class ReplicaStep:
    """A worker's part in a step. It holds the block of every span."""

    matrix: PlanningMatrix
    shards: Mapping[int, Block]
    job: StepJob
    fold: Fold
    row_data: Mapping[Span, tuple[Array, ...]]
    go_on: GoOn

    def run(self, crew: Crew) -> Answer:
        job, runs = self.job, _runs(self.job, self.shards.__contains__, crew.size)
        found = list(crew.map(self._fold_rows if job.of_rows else self._pass, runs))
        keys = [run[0].span[:2] for run in runs]
        parts = [(key, total) for key, (total, _) in zip(keys, found, strict=True)]
        if not job.repeatable:
            parts = [(keys[0], sum((total for _, total in parts), Sum()))]
        seconds = sum(each for _, each in found) / min(crew.size, len(runs))
        work = 0.0 if job.of_rows else self.matrix.work(job.spans, job.columns)
        return Answer(Pieces(job.spans, parts), work, seconds)

    def _tally(self, span: Span) -> Tally:
        return Tally(self.fold, self.job, self.row_data[span], (0, *span[1:]), 1, 0.0, self.go_on)

    def _fold_rows(self, run: Sequence[_Part]) -> tuple[Sum, float]:
        cutter, total = Slabs(self.matrix.dtype, 1), Sum()
        with np.errstate(all="ignore"):
            for span, start, stop, _ in run:
                tally = self._tally(span)
                slab: Any
                for first, slab in cutter.owned(self.shards[span[0]], start, stop):
                    tally.add(slab, slice(first, first + len(slab)))
                total += tally.sum(None)
        return total, 0.0

    def _pass(self, run: Sequence[_Part]) -> tuple[Sum, float]:
        """Use each slab for both products. The time returned is that of one, without the fold."""
        given, columns, is_complex = (
            self.job.operand,
            self.job.columns,
            self.matrix.dtype.kind == "c",
        )
        dtype, cutter = (
            result_dtype(self.matrix.dtype, given.dtype),
            Slabs(self.matrix.dtype, columns),
        )
        double = np.result_type(dtype, np.float64)
        # On a real matrix, a complex operand is twice the real columns.
        w = np.require(given.reshape(len(given), columns), double, ["C", "A"]).view(cutter.dtype)
        gradient, total, shape = np.zeros(w.shape, w.dtype), Sum(), (-1, *given.shape[1:])
        tallest, seconds = max(FOLDED_AT_ONCE // columns, 512), -perf_counter()
        with np.errstate(all="ignore"):
            for span, start, stop, _ in run:
                tally = self._tally(span)
                for first, slab in cutter.twice(self.shards[span[0]], start, stop, tallest):
                    z = slabs.product(slab, w).view(double).astype(dtype, copy=False)
                    seconds += perf_counter()
                    weights = tally.add(z.reshape(shape), slice(first, first + len(z)))
                    seconds -= perf_counter()
                    if weights is not None:
                        weights = np.ascontiguousarray(weights, double).reshape(z.shape)
                        weights = weights.conj() if is_complex else as_real(weights)
                        slabs.add_transposed(slab, weights, gradient)
                total += tally.sum(None)
        gradient = gradient.conj() if is_complex else gradient.view(double)
        return total + Sum(None, gradient), (seconds + perf_counter()) / 2
