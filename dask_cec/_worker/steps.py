"""A worker's part in a solver's step: in one pass over its data shards, or by driving products."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextvars import copy_context
from dataclasses import dataclass
from functools import cached_property, partial
from time import perf_counter
from typing import Any

import numpy as np

from dask_cec._coding.blocks import as_real, row_sizes
from dask_cec._coding.folds import Fold, Where
from dask_cec._coding.operand import Operand
from dask_cec._engine.driver import Driver
from dask_cec._engine.engine import GoOn
from dask_cec._errors import UnwantedError
from dask_cec._planning.coded.products import CodedPlanningMatrix
from dask_cec._planning.products import Pieces
from dask_cec._planning.speed import work
from dask_cec._planning.steps import Span, StepJob, Sum
from dask_cec._protocol import internals
from dask_cec._protocol.messages import Answer
from dask_cec._types import Array
from dask_cec._worker.threads import Crew

# A slab must still be in cache when it is used the second time.
_SLAB_BYTES = 1 << 20
# So must a loss's temporaries.
FOLDED_AT_ONCE = 8000
# Very long rows are copied a few at a time.
_LARGEST_SLAB_BYTES = 16 << 20
# Slabs are summed in runs of this many, whatever the number of threads, so that bits repeat.
_SLABS_PER_RUN = 16


class FoldError(Exception):
    """The user's function raised. That is no fault of this worker's."""

    def __init__(self, error: BaseException) -> None:
        self.pickled = internals.pickle_error(error)


def drives(shards: Mapping[int, object], job: StepJob) -> bool:
    return not all(block in shards for block in job.spans[:, 0].tolist())


@dataclass
class WorkerStep:
    matrix: CodedPlanningMatrix
    shards: Mapping[int, Array]
    job: StepJob
    fold: Fold
    row_data: Mapping[Span, tuple[Array, ...]]
    go_on: GoOn

    @cached_property
    def _w(self) -> Operand | None:
        return None if self.job.of_rows else self.matrix.operand(self.job.operand, transposed=False)

    def run(self, driver: Driver, crew: Crew) -> Answer:
        ranges: dict[tuple[int, int], list[int]] = defaultdict(list)
        for block, start, stop in self.job.spans.tolist():
            ranges[start, stop].append(block)
        parts, rows, seconds = [], 0, 0.0
        for (start, stop), blocks in ranges.items():
            absent = [block for block in blocks if block not in self.shards]
            if absent:
                driven = absent if self.job.of_rows else blocks
                parts.append(((driven[0], start), self._drive(driver, driven, start, stop)))
                blocks = [block for block in blocks if block not in driven]
            for block in blocks:
                span, total = (block, start, stop), Sum()
                slabs = list(self._slabs(block, start, stop, self.shards[block].strides[0]))
                runs = [slabs[n : n + _SLABS_PER_RUN] for n in range(0, len(slabs), _SLABS_PER_RUN)]
                for found, reading in crew.map(partial(self._pass, span), runs):
                    total, seconds = total + found, seconds + reading / min(crew.size, len(runs))
                parts.append(((block, start), total))
                rows += stop - start
        # Only the first use of each slab is timed, as that is what a plain product does.
        done = work(rows / self.matrix.rows, self.job.columns) if self._w else 0.0
        return Answer(Pieces(self.job.spans, parts), done, seconds, warnings=driver.report.warnings)

    def _slabs(self, block: int, start: int, stop: int, row_bytes: int) -> Iterator[slice]:
        """Cut rows of a block into slabs, leaving out its padding."""
        stop = min(stop, len(range(block, self.matrix.shape[0], self.matrix.code.data_shards)))
        columns = max(1, self.job.columns)
        height = min(_SLAB_BYTES // row_bytes, FOLDED_AT_ONCE // columns)
        # With many columns, arithmetic outweighs memory, and BLAS wants taller slabs.
        height = max(height, min(16 * columns, 512, _LARGEST_SLAB_BYTES // row_bytes), 1)
        return (slice(first, min(first + height, stop)) for first in range(start, stop, height))

    def _tally(self, span: Span, rounding: float = 0.0) -> "Tally":
        count = self.matrix.code.data_shards
        return Tally(self.fold, self.job, self.row_data[span], span, count, rounding, self.go_on)

    def _pass(self, span: Span, slabs: Sequence[slice]) -> tuple[Sum, float]:
        """Use each slab for both products, one after the other.

        A slab pushes the interpreter out of the cache too, so every call in this loop counts.
        """
        w, tally, reading = self._w, self._tally(span), 0.0
        shard, exponents = self.shards[span[0]], self.matrix.exponents[span[0]]
        # Doubles need no conversion either way, and a vector is quicker than one column.
        plain = w is not None and w.shifts is None and w.dtype == shard.dtype == np.float64
        values: Any = None if w is None else w.values
        if plain and self.job.operand.ndim == 1:
            values = values[:, 0]
        elif plain:
            exponents = exponents[:, None]
        gradient: Any = None
        with np.errstate(all="ignore"):
            for rows in slabs:
                slab, powers = shard[rows], exponents[rows]
                sizes: Any = None if plain else row_sizes(powers)[:, None]
                if w is None:
                    z = slab[:, : self.matrix.shape[1]] * sizes
                else:
                    began = perf_counter()
                    z = slab.dot(values)
                    reading += perf_counter() - began
                    z = np.ldexp(z, powers, out=z) if plain else w.finish_rows(z, powers, sizes)
                if (weights := tally.add(z, rows)) is None:
                    continue
                if plain:
                    part = np.ldexp(weights.astype(float, copy=False), powers).T.dot(slab).T
                else:
                    part = _adjoint(slab, _as_doubles(weights, z), sizes)
                gradient = part if gradient is None else gradient + part
        return tally.sum(None if gradient is None else gradient.reshape(len(gradient), -1)), reading

    def _drive(self, driver: Driver, blocks: list[int], start: int, stop: int) -> Sum:
        """Get the range's rows of ``X @ w`` from all the workers, and send its weights back."""
        rows, count, job = self.matrix.shape[0], self.matrix.code.data_shards, self.job
        w = self._w or Operand.identity(self.matrix.shape, self.matrix.dtype)
        height = max(1, driver.room.range // (count * 16 * max(1, job.columns)))
        rounding, total = float(np.finfo(self.matrix.dtype).eps), Sum()
        tallies = {block: self._tally((block, start, stop), rounding) for block in blocks}
        for first in range(start, stop, height):
            last, weights = min(first + height, stop), None
            z = driver.forward(w, range(min(first * count, rows), min(last * count, rows)))
            with np.errstate(all="ignore"):
                for block, tally in tallies.items():
                    for slab in self._slabs(block, first, last, z.itemsize):
                        own = slice(
                            (slab.start - first) * count + block, (slab.stop - first) * count, count
                        )
                        if (part := tally.add(z[own].copy(), slab)) is not None:
                            if weights is None:
                                weights = np.zeros(z.shape, np.result_type(z.dtype, np.float64))
                            weights[own] = part.conj()
            if weights is not None:
                found = driver.transposed(weights.reshape(len(z), -1), first * count)
                total += Sum(None, found.conj())
        return sum((tally.sum(None) for tally in tallies.values()), total)


class Tally:
    """Calls the fold on the slabs of one span, and adds up what it returns."""

    def __init__(
        self,
        fold: Fold,
        job: StepJob,
        data: Sequence[Array],
        span: Span,
        count: int,
        rounding: float,
        go_on: GoOn,
    ) -> None:
        self._go_on = go_on
        self._fold, self._data, self._shift, self._of_rows = fold, data, job.shift, job.of_rows
        self._block, self._start, self._count, self._rounding = span[0], span[1], count, rounding
        # The user's function gets NumPy's warnings, which our own arithmetic silences.
        self._as_the_user = copy_context().run
        self._summary: Any = None
        self._weight: Any = None if job.shift is None else 0.0

    def add(self, z: Any, rows: slice) -> Array | None:
        """Return the slab's weights."""
        self._go_on()
        weights: Array | None
        where = None
        if self._shift is not None:
            z -= self._shift
        if self._of_rows:
            place = slice(
                rows.start * self._count + self._block, rows.stop * self._count, self._count
            )
            where = Where(place, self._rounding)
        own = slice(rows.start - self._start, rows.stop - self._start)
        try:
            summary, weights = self._as_the_user(
                self._fold, z, where, *[a[own] for a in self._data]
            )
        except UnwantedError:
            raise
        except BaseException as error:
            raise FoldError(error) from None
        self._summary = summary if self._summary is None else self._summary + summary
        if weights is not None and self._shift is not None:
            self._weight += _as_doubles(weights, z).sum(axis=0)
        return weights

    def sum(self, gradient: Array | None) -> Sum:
        return Sum(self._summary, gradient, self._weight)


def _as_doubles(weights: Array, z: Array) -> Array:
    return weights.reshape(len(z), -1).astype(np.result_type(z.dtype, np.float64), copy=False)


def _adjoint(slab: Array, weights: Array, sizes: Array) -> Array:
    """Return ``conj(rows).T @ weights`` in double precision, without converting the slab."""
    scaled = np.ascontiguousarray(weights.conj() * sizes)
    operand = scaled if slab.dtype.kind == "c" else as_real(scaled)
    if operand.dtype == slab.dtype:
        found = operand.T.dot(slab).T
    else:
        # Single precision has too little range for what a double can hold.
        peaks = np.ldexp(1.0, np.frexp(np.abs(operand).max(axis=0))[1] - 1)
        found = (operand / peaks).astype(slab.dtype).T.dot(slab).T * peaks
    gradient: Array = np.ascontiguousarray(found).view(scaled.dtype).conj()
    return gradient
