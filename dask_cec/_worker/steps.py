"""A worker's part in a solver's step: one pass over the matrix's own rows, each used twice."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from time import perf_counter
from typing import Any

import numpy as np

from dask_cec._coding import folds
from dask_cec._coding.blocks import as_real, row_sizes
from dask_cec._coding.folds import Fold
from dask_cec._coding.losses import HessianProduct, NamedLoss
from dask_cec._coding.operand import Operand
from dask_cec._errors import JobCancelledError
from dask_cec._kernels import kinds, slabs
from dask_cec._kernels.compiled import Loops
from dask_cec._kernels.csr import Csr, Rows
from dask_cec._kernels.slabs import Slabs
from dask_cec._planning.products import Job, Pieces
from dask_cec._planning.spans import Span, SpanMap, listed, span_rows
from dask_cec._planning.steps import StepJob, Sum
from dask_cec._protocol.messages import Answer
from dask_cec._types import Array
from dask_cec._worker.jobs import JobContext, Part
from dask_cec._worker.tally import Tally

# A loss's temporaries must stay in cache too.
FOLDED_AT_ONCE = 8000
# In passes over memory. The second use of a slab finds it in cache.
_PASSES = 1.35
# A fused loop is asked this often whether anybody still waits for it.
_FUSED_BYTES = 64 << 20

RowData = SpanMap[tuple[Array, ...]]


def fused_kind(job: Job, fold: Fold | None) -> int | None:
    """Return the kind of compiled loop that does all of a step's work, if there is one."""
    if not isinstance(job, StepJob) or job.of_rows or job.operand.dtype.kind == "c":
        return None
    if isinstance(fold, HessianProduct):
        return fold.loss.kind if job.columns == 2 else None
    if job.columns != 1:
        return None
    return fold.kind if isinstance(fold, NamedLoss) else kinds.GRAM if fold is folds.gram else None


@dataclass
class WorkerStep:
    context: JobContext
    job: StepJob
    fold: Fold
    row_data: RowData
    # Each thread's, so that a step that is cancelled can still say how fast it went.
    tallies: list[Tally] = field(default_factory=list)

    @cached_property
    def w(self) -> Operand | None:
        if self.job.of_rows:
            return None
        matrix = self.context.matrix.precise(avoids_parity=False)
        return matrix.operand(self.job.operand, transposed=False)

    def run(self, spans: Array) -> Answer:
        """Do spans that are at hand. If that is cancelled, the answer has only its measure."""
        context = self.context
        repeatable = self.job.repeatable
        own = listed(spans)
        runs = context.runs(own, repeatable=repeatable)
        began = perf_counter()
        sums: dict[Span, Sum] = {}
        work = 0.0 if self.job.of_rows else context.matrix.work(spans, self.job.columns)
        try:
            for run, found in zip(runs, context.threads.map(self._pass, runs), strict=True):
                key = own[run[0].number * repeatable]
                sums[key] = sums.get(key, Sum()) + found
            pieces = Pieces(self.job.spans, list(sums.items()))
        except JobCancelledError:
            pieces = None
            work = work * sum(t.rows for t in self.tallies) / max(1, span_rows(spans))
        seconds = perf_counter() - began
        folding = sum(t.seconds for t in self.tallies) / max(
            1, min(context.threads.size, len(runs))
        )
        effort = (1 if self._kind else _PASSES) / max(1 - folding / (seconds or 1), 1e-4)
        return Answer(pieces, work, seconds, effort)

    def pieces_of(self, span: Span) -> Iterator[tuple[Span, list[Array]]]:
        """Cut a span where its row data is cut, and leave out its padding."""
        shard, start, _ = span
        span = shard, start, start + len(self.context.matrix.rows_of(span))
        for first, own, data in self.row_data.parts(span):
            yield (shard, first, first + own.stop - own.start), [array[own] for array in data]

    @cached_property
    def _loops(self) -> Loops | None:
        """An operand of extreme size needs the scaling that only the way through BLAS has."""
        return self.context.loops if self.w is None or self.w.shifts is None else None

    @cached_property
    def _kind(self) -> int | None:
        return fused_kind(self.job, self.fold) if self._loops else None

    def _pass(self, run: Sequence[Part]) -> Sum:
        context = self.context
        tally = Tally(self.fold, self.job, self.context.raise_if_cancelled)
        self.tallies.append(tally)
        cutter = Slabs(context.dtype, self.job.columns)
        gradient = self._gradient()
        fold: Callable[..., None] = self._fold
        if self._kind:
            fold = self._fuse
        elif self._loops and self.w is not None and self.w.values.shape[1] == 1:
            fold = self._fold_between_loops
        with np.errstate(all="ignore"):
            for (shard, start, stop), data in (p for _, span in run for p in self.pieces_of(span)):
                for first, rows in context.fetch((shard, start, stop)):
                    own = slice(first - start, first - start + len(rows))
                    span = (shard, first, first + len(rows))
                    its_data = [a[own] for a in data]
                    if gradient is None:
                        self._fold_rows(tally, span, cutter, rows, its_data)
                    else:
                        fold(tally, span, cutter, rows, its_data, gradient)
        return tally.sum(self._finished(gradient))

    def _exponents(self, span: Span) -> Array | None:
        exponents = self.context.exponents
        return None if exponents is None else exponents[span[0], span[1] : span[2]]

    def _fold_rows(
        self, tally: Tally, span: Span, cutter: Slabs, rows: Rows, data: list[Array]
    ) -> None:
        matrix = self.context.matrix
        exponents = self._exponents(span)
        is_compiled = self._loops is not None and not isinstance(rows, Csr)
        # Slabs should be as tall for a fold of few of their rows.
        spread = len(rows) // max(1, int(data[0].sum())) if self.job.is_masked else 1
        for top, slab in (Slabs(rows.dtype, 1) if is_compiled else cutter).large(rows, spread):
            own = slice(top, top + len(slab))
            take = partial(self._taken, slab, None if exponents is None else exponents[own])
            tally.add_rows(take, data, own, matrix.rows_of(span)[own])

    def _taken(self, slab: Rows, exponents: Array | None, chosen: Array | None) -> Rows:
        """Return some rows as they are in the matrix, shifted, in double precision."""
        shift = self.job.shift
        if isinstance(slab, Csr):
            return replace(slab if chosen is None else slab.take(chosen), center=shift)
        if self._loops:
            chosen = np.arange(len(slab)) if chosen is None else chosen
            center = np.zeros(slab.shape[1]) if shift is None else shift
            return self._loops.widen(slab, chosen, exponents, center)
        some = slice(None) if chosen is None else chosen
        rows: Array = slab[some] * (
            1.0 if exponents is None else row_sizes(exponents[some])[:, None]
        )
        return rows if shift is None else np.subtract(rows, shift, out=rows)

    @cached_property
    def _vectors(self) -> list[Array]:
        columns = self.job.operand.reshape(len(self.job.operand), -1).T
        return [np.require(column, np.float64, ["C", "A"]) for column in columns]

    def _fuse(
        self,
        tally: Tally,
        span: Span,
        cutter: Slabs,
        rows: Rows,
        data: list[Array],
        gradient: Array,
    ) -> None:
        loops = self._loops
        kind = self._kind
        exponents = self._exponents(span)
        assert loops is not None
        assert kind is not None
        count = len(self._vectors)
        shift = self.job.shift
        shifts = [0.0] * count if shift is None else np.ravel(shift).astype(float).tolist()
        total = gradient[:, 0] if count == 1 else np.zeros(len(gradient))
        height = max(1, len(rows) * _FUSED_BYTES // max(1, rows.nbytes))
        for own in (slice(top, top + height) for top in range(0, len(rows), height)):
            given = [array[own].reshape(-1) for array in data]
            chosen = given.pop(0) if self.job.is_masked else None
            y = None if kind == kinds.GRAM else given.pop(0)
            # Rows that are not chosen have been given no weight, if there are weights.
            weights = given[0] if given else chosen
            powers = None if exponents is None else exponents[own]
            loss, weight = loops.step(
                rows[own], powers, kind, self._vectors, shifts, y, weights, total
            )
            summary = loss if isinstance(self.fold, NamedLoss) else None
            tally.add_fused(len(range(len(rows))[own]), summary, np.array([0, weight][-count:]))
        if count > 1:
            gradient[:, 1] += total

    def _fold_between_loops(
        self,
        tally: Tally,
        span: Span,
        cutter: Slabs,
        rows: Rows,
        data: list[Array],
        gradient: Array,
    ) -> None:
        loops = self._loops
        exponents = self._exponents(span)
        (w,) = self._vectors
        assert loops is not None
        assert self.w is not None
        shape = (-1, *self.job.operand.shape[1:])
        dtype = self.w.dtype
        total = gradient[:, 0]
        for top, slab in Slabs(rows.dtype, 1).for_loops(rows, FOLDED_AT_ONCE):
            own = slice(top, top + len(slab))
            powers = None if exponents is None else exponents[own]
            z = loops.forward(slab, w, powers, np.empty(len(slab), dtype))
            if (weights := tally.add(z.reshape(shape), data, own)) is not None:
                loops.add_transposed(slab, weights.reshape(-1), total, powers)

    def _gradient(self) -> Array | None:
        if self.w is None:
            return None
        return np.zeros(self.w.values.shape, np.result_type(self.context.dtype, np.float64))

    def _finished(self, gradient: Array | None) -> Array | None:
        if gradient is None or self.w is None:
            return None
        if gradient.dtype.kind == "c":
            return gradient.conj()
        # On a real matrix, a complex operand is twice the real columns.
        return gradient.view(np.result_type(self.w.dtype, np.float64))

    @cached_property
    def _values(self) -> Array:
        assert self.w is not None
        return self.w.values.astype(self.context.dtype, copy=False)

    def _fold(
        self,
        tally: Tally,
        span: Span,
        cutter: Slabs,
        rows: Rows,
        data: list[Array],
        gradient: Array,
    ) -> None:
        """A slab pushes the interpreter out of the cache too, so every call in this loop counts."""
        w = self.w
        values = self._values
        exponents = self._exponents(span)
        assert w is not None
        shape = (-1, *self.job.operand.shape[1:])
        is_complex = gradient.dtype.kind == "c"
        double = np.result_type(w.dtype, np.float64)
        is_plain = w.shifts is None and w.dtype == values.dtype == np.float64
        for top, slab in cutter.twice(rows, FOLDED_AT_ONCE // self.job.columns):
            own = slice(top, top + len(slab))
            z = slabs.product(slab, values)
            powers: Any = None if exponents is None else exponents[own]
            sizes: Any = 1.0 if powers is None else row_sizes(powers)[:, None]
            if not is_plain:
                z = w.finish_rows(z, powers, sizes)
            elif powers is not None:
                z *= sizes
            if (weights := tally.add(z.reshape(shape), data, own)) is not None:
                weights = np.asarray(weights, double).reshape(len(z), -1)
                weights = np.multiply(weights.conj() if is_complex else weights, sizes, order="C")
                slabs.add_transposed(slab, weights if is_complex else as_real(weights), gradient)
