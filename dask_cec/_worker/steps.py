"""A worker's part in a solver's step: in one pass over its data shards, or by driving products."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_cec._coding.blocks import as_real, row_sizes
from dask_cec._coding.folds import Fold, Where
from dask_cec._coding.operand import Operand
from dask_cec._engine.ranges import Driver
from dask_cec._planning.products import Pieces, PlanningMatrix
from dask_cec._planning.speed import work
from dask_cec._planning.steps import Span, StepJob, Sum
from dask_cec._protocol import internals
from dask_cec._protocol.messages import Answer
from dask_cec._types import Array

# A slab must still be in cache when it is used the second time.
_SLAB_BYTES = 1 << 20
# Slabs are summed in runs of this many, whatever the number of threads, so that bits repeat.
_SLABS_PER_RUN = 16

Map = Callable[..., Iterable[tuple[Sum, float]]]


class FoldError(Exception):
    """The user's function raised. That is no fault of this worker's."""

    def __init__(self, error: BaseException) -> None:
        self.pickled = internals.pickle_error(error)


def drives(shards: Mapping[int, Array], job: StepJob) -> bool:
    return not all(block in shards for block in job.spans[:, 0].tolist())


@dataclass
class WorkerStep:
    matrix: PlanningMatrix
    shards: Mapping[int, Array]
    job: StepJob
    fold: Fold
    row_data: Mapping[Span, tuple[Array, ...]]

    @cached_property
    def _w(self) -> Operand | None:
        return None if self.job.of_rows else self.matrix.operand(self.job.operand, transposed=False)

    def run(self, driver: Driver, each: Map, threads: int) -> Answer:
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
                slabs = list(self._slabs(span, start, stop))
                runs = [slabs[n : n + _SLABS_PER_RUN] for n in range(0, len(slabs), _SLABS_PER_RUN)]
                for found, reading in each(self._pass, [span] * len(runs), runs):
                    total, seconds = total + found, seconds + reading / min(threads, len(runs))
                parts.append(((block, start), total))
                rows += stop - start
        # Only the first use of each slab is timed, as that is what a plain product does.
        done = work(rows / self.matrix.rows, self.job.columns) if self._w else 0.0
        return Answer(Pieces(self.job.spans, parts), done, seconds, warnings=driver.report.warnings)

    def _slabs(self, span: Span, start: int, stop: int) -> Iterator[slice]:
        """Cut rows of a block into slabs, leaving out its padding."""
        (rows, width), columns = self.matrix.shape, self.job.columns
        stop = min(stop, len(range(span[0], rows, self.matrix.code.data_shards)))
        height = _SLAB_BYTES // (max(1, width) * self.matrix.dtype.itemsize + 8 * columns)
        # With many columns, arithmetic outweighs memory, and BLAS wants taller slabs.
        height = max(height, min(16 * columns, 512), 1)
        return (slice(first, min(first + height, stop)) for first in range(start, stop, height))

    def _fold(
        self, z: Array, span: Span, rows: slice, rounding: float = 0.0
    ) -> tuple[Sum, Array | None]:
        (block, start, _), count, shift = span, self.matrix.code.data_shards, self.job.shift
        if shift is not None:
            with np.errstate(all="ignore"):
                z = (z - shift).astype(z.dtype, copy=False)
        place = slice(rows.start * count + block, rows.stop * count, count)
        data = [array[rows.start - start : rows.stop - start] for array in self.row_data[span]]
        try:
            summary, weights = self.fold(z, Where(place, self.job.of_rows, rounding), *data)
        except BaseException as error:
            raise FoldError(error) from None
        if weights is None:
            return Sum(summary), None
        weights = weights.reshape(len(z), -1)
        double = np.result_type(z.dtype, np.float64)
        with np.errstate(all="ignore"):
            weight = None if shift is None else weights.sum(axis=0, dtype=double)
        return Sum(summary, None, weight), weights.astype(double, copy=False)

    def _pass(self, span: Span, slabs: Sequence[slice]) -> tuple[Sum, float]:
        """Use each slab for both products, one after the other."""
        w, total, reading = self._w, Sum(), 0.0
        shard, exponents = self.shards[span[0]], self.matrix.exponents[span[0]]
        sizes = row_sizes(exponents[slabs[0].start : slabs[-1].stop])[:, None]
        for rows in slabs:
            slab, size = shard[rows], sizes[rows.start - slabs[0].start :][: rows.stop - rows.start]
            with np.errstate(all="ignore"):
                if w is None:
                    z = slab[:, : self.matrix.shape[1]] * size
                else:
                    began = time.perf_counter()
                    scaled = slab @ w.values
                    reading += time.perf_counter() - began
                    z = w.finish_rows(scaled, exponents[rows], size)
            found, weights = self._fold(z, span, rows)
            if weights is not None:
                found = Sum(found.summary, _adjoint(slab, weights, size), found.weight)
            total += found
        return total, reading

    def _drive(self, driver: Driver, blocks: list[int], start: int, stop: int) -> Sum:
        """Get the range's rows of ``X @ w`` from all the workers, and send its weights back."""
        (rows, width), count, job = self.matrix.shape, self.matrix.code.data_shards, self.job
        double = np.result_type(self.matrix.dtype, np.float64)
        w = self._w or self.matrix.operand(np.eye(width, dtype=double), transposed=False)
        height, total = max(1, driver.room.slab // (count * 16 * max(1, job.columns))), Sum()
        rounding = float(np.finfo(self.matrix.dtype).eps)
        for first in range(start, stop, height):
            last = min(first + height, stop)
            z = driver.forward(w, range(min(first * count, rows), min(last * count, rows)))
            weights = None
            for block in blocks:
                for slab in self._slabs(span := (block, start, stop), first, last):
                    own = slice(
                        (slab.start - first) * count + block, (slab.stop - first) * count, count
                    )
                    found, part = self._fold(np.ascontiguousarray(z[own]), span, slab, rounding)
                    total += found
                    if part is not None:
                        if weights is None:
                            weights = np.zeros((len(z), part.shape[1]), part.dtype)
                        weights[own] = part.conj()
            if weights is not None:
                total += Sum(None, driver.transposed(weights, first * count).conj())
        return total


def _adjoint(slab: Array, weights: Array, sizes: Array) -> Array:
    """Return ``conj(rows).T @ weights`` in double precision, without converting the slab."""
    with np.errstate(all="ignore"):
        scaled = np.ascontiguousarray(weights.conj() * sizes)
        operand = scaled if slab.dtype.kind == "c" else as_real(scaled)
        if operand.dtype == slab.dtype:
            found = slab.T @ operand
        else:
            # Single precision has too little range for what a double can hold.
            peaks = np.ldexp(1.0, np.frexp(np.abs(operand).max(axis=0))[1] - 1)
            found = (slab.T @ (operand / peaks).astype(slab.dtype)) * peaks
    gradient: Array = np.ascontiguousarray(found).view(scaled.dtype).conj()
    return gradient
