"""A worker's part in a solver's step: one pass over the matrix's own rows, each used twice."""

from collections.abc import Iterable, Iterator, Sequence
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np

from dask_cec._coding.blocks import as_real, row_sizes
from dask_cec._coding.folds import Fold, Where
from dask_cec._coding.operand import Operand
from dask_cec._errors import UnwantedError
from dask_cec._kernels import slabs
from dask_cec._kernels.csr import Csr, Rows
from dask_cec._kernels.slabs import Slabs
from dask_cec._planning.products import Pieces
from dask_cec._planning.spans import Span, SpanMap, listed, span_rows
from dask_cec._planning.steps import StepJob, Sum
from dask_cec._protocol import internals
from dask_cec._protocol.messages import Answer
from dask_cec._types import Array
from dask_cec._worker.jobs import Bench, Part

# A loss's temporaries must stay in cache too.
FOLDED_AT_ONCE = 8000
# In passes over memory. The second use of a slab finds it in cache.
_PASSES = 1.35

RowData = SpanMap[tuple[Array, ...]]


class FoldError(Exception):
    """The user's function raised. That is no fault of this worker's."""

    def __init__(self, error: BaseException) -> None:
        self.pickled = internals.pickle_error(error)


@dataclass
class WorkerStep:
    bench: Bench
    job: StepJob
    fold: Fold
    row_data: RowData
    # Each thread's, so that a step that is called off can still say how fast it went.
    tallies: list["Tally"] = field(default_factory=list)

    @cached_property
    def w(self) -> Operand | None:
        if self.job.of_rows:
            return None
        return self.bench.matrix.operand(self.job.operand, transposed=False)

    def run(self, spans: Array) -> Answer:
        """Do spans that are at hand. If that is called off, the answer has only its measure."""
        bench, repeatable, own = self.bench, self.job.repeatable, listed(spans)
        runs, began = bench.runs(own, repeatable=repeatable), perf_counter()
        sums: dict[Span, Sum] = {}
        work = 0.0 if self.job.of_rows else bench.matrix.work(spans, self.job.columns)
        try:
            for run, found in zip(runs, bench.crew.map(self._pass, runs), strict=True):
                key = own[run[0].number * repeatable]
                sums[key] = sums.get(key, Sum()) + found
            pieces = Pieces(self.job.spans, list(sums.items()))
        except UnwantedError:
            pieces, work = None, work * sum(t.rows for t in self.tallies) / max(1, span_rows(spans))
        seconds = perf_counter() - began
        folding = sum(t.seconds for t in self.tallies) / max(1, min(bench.crew.size, len(runs)))
        effort = _PASSES * seconds / max(seconds - folding, seconds / 1e4, 1e-9)
        return Answer(pieces, work, seconds, effort)

    def pieces_of(self, span: Span) -> Iterator[tuple[Span, list[Array]]]:
        """Cut a span where its row data is cut, and leave out its padding."""
        shard, start, _ = span
        span = shard, start, start + len(self.bench.matrix.rows_of(span))
        for first, own, data in self.row_data.parts(span):
            yield (shard, first, first + own.stop - own.start), [array[own] for array in data]

    def _pass(self, run: Sequence[Part]) -> Sum:
        bench, tally = self.bench, Tally(self)
        self.tallies.append(tally)
        cutter, gradient = Slabs(bench.dtype, self.job.columns), self._gradient()
        with np.errstate(all="ignore"):
            for (shard, start, stop), data in (p for _, span in run for p in self.pieces_of(span)):
                for first, rows in bench.fetch((shard, start, stop)):
                    own = slice(first - start, first - start + len(rows))
                    span, its_data = (shard, first, first + len(rows)), [a[own] for a in data]
                    if gradient is None:
                        self._fold_rows(tally, span, cutter.large(rows), its_data)
                    else:
                        tallest = FOLDED_AT_ONCE // self.job.columns
                        self._fold(tally, span, cutter.twice(rows, tallest), its_data, gradient)
        return tally.sum(self._finished(gradient))

    def _exponents(self, span: Span) -> Array | None:
        exponents = self.bench.exponents
        return None if exponents is None else exponents[span[0], span[1] : span[2]]

    def _fold_rows(
        self, tally: "Tally", span: Span, cut: Iterable[tuple[int, Rows]], data: list[Array]
    ) -> None:
        matrix, exponents = self.bench.matrix, self._exponents(span)
        for top, slab in cut:
            own = slice(top, top + len(slab))
            if not isinstance(slab, Csr):
                # A copy, in double precision, which the fold may write to.
                sizes = 1.0 if exponents is None else row_sizes(exponents[own])[:, None]
                slab = slab[:, : matrix.shape[1]] * sizes
            tally.add(slab, data, own, matrix.rows_of(span)[own])

    def _gradient(self) -> Array | None:
        if self.w is None:
            return None
        return np.zeros(self.w.values.shape, np.result_type(self.bench.dtype, np.float64))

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
        return self.w.values.astype(self.bench.dtype, copy=False)

    def _fold(
        self,
        tally: "Tally",
        span: Span,
        cut: Iterable[tuple[int, Rows]],
        data: list[Array],
        gradient: Array,
    ) -> None:
        """A slab pushes the interpreter out of the cache too, so every call in this loop counts."""
        w, values, exponents = self.w, self._values, self._exponents(span)
        assert w is not None
        shape, is_complex = (-1, *self.job.operand.shape[1:]), gradient.dtype.kind == "c"
        double = np.result_type(w.dtype, np.float64)
        is_plain = w.shifts is None and w.dtype == values.dtype == np.float64
        for top, slab in cut:
            own, z = slice(top, top + len(slab)), slabs.product(slab, values)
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


class Tally:
    """Calls the fold on slabs, in one thread, and adds up what it returns.

    ``rounding`` is the precision that rows were decoded in, if they were.
    """

    def __init__(self, step: WorkerStep, rounding: float = 0.0) -> None:
        self.rows, self.seconds = 0, 0.0
        self._fold, self._shift, self._go_on = step.fold, step.job.shift, step.bench.go_on
        self._rounding = rounding
        # The user's function gets NumPy's warnings, which our own arithmetic silences.
        self._as_the_user = copy_context().run
        self._summary: Any = None
        self._weight: Any = None if self._shift is None else 0.0

    def add(self, z: Any, data: Sequence[Array], own: slice, rows: range | None = None) -> Any:
        """Return the slab's weights. If ``z`` is the matrix's own ``rows``, say which."""
        self._go_on()
        began = perf_counter()
        if self._shift is not None:
            z -= self._shift
        where = rows and Where(slice(rows.start, rows.stop, rows.step), self._rounding)
        try:
            summary, weights = self._as_the_user(self._fold, z, where, *[a[own] for a in data])
        except UnwantedError:
            raise
        except BaseException as error:
            raise FoldError(error) from None
        self._summary = summary if self._summary is None else self._summary + summary
        if weights is not None and self._shift is not None:
            double = np.result_type(z.dtype, np.float64)
            self._weight += weights.reshape(len(z), -1).sum(axis=0, dtype=double)
        self.rows += len(z)
        self.seconds += perf_counter() - began
        return weights

    def sum(self, gradient: Array | None) -> Sum:
        return Sum(self._summary, gradient, self._weight)
