"""A coded matrix on a worker. Rows are held scaled, and multiplied in their own type."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dask_cec._coding.operand import Operand
from dask_cec._engine.driver import Driver
from dask_cec._kernels.csr import Rows
from dask_cec._planning.coded.products import CodedPlanningMatrix
from dask_cec._planning.spans import Span
from dask_cec._planning.steps import StepJob, Sum
from dask_cec._protocol.messages import Held
from dask_cec._store.coded.loading import load_shards, scaled_chunk, scaled_rows
from dask_cec._store.coded.reading import CodedReader
from dask_cec._store.reading import Reader
from dask_cec._types import Array
from dask_cec._worker.matrix import WorkerMatrix
from dask_cec._worker.steps import FOLDED_AT_ONCE, WorkerStep
from dask_cec._worker.tally import Tally


class CodedWorkerMatrix(WorkerMatrix):
    @property
    def _matrix(self) -> CodedPlanningMatrix:
        assert self.link is not None
        assert isinstance(self.link.matrix, CodedPlanningMatrix)
        return self.link.matrix

    @property
    def _arithmetic(self) -> np.dtype[Any]:
        return self._matrix.dtype

    @property
    def _exponents(self) -> Array:
        return self._matrix.exponents

    def _load(self, reader: Reader, shards: tuple[int, ...]) -> tuple[dict[Span, Rows], Held]:
        assert isinstance(reader, CodedReader)
        loaded = load_shards(
            reader,
            shards,
            self._matrix.code.parity,
            self._exponents,
            save_below=int(self.spec.settings.store_growth * reader.layout.data_shards),
            cancelled=self.cancelled,
        )
        held = Held(loaded.saved, loaded.not_saved_because, reader.notices())
        return {self._matrix.geometry.span(n): rows for n, rows in loaded.shards.items()}, held

    def _read(self, reader: Reader, span: Span) -> Iterator[tuple[int, Rows]]:
        assert isinstance(reader, CodedReader)
        (shard, start, stop), height = span, reader.layout.chunk_rows
        for first in range(start - start % height, stop, height):
            chunk = scaled_chunk(reader, shard, first // height, self._exponents)
            yield max(start, first), chunk[max(0, start - first) : stop - first]

    def _read_lot(self, reader: Reader, lot: Span) -> Rows:
        assert isinstance(reader, CodedReader)
        return scaled_rows(reader, *lot, self._exponents)

    def _can_drive(self, job: StepJob) -> bool:
        return job.is_detour

    def _drive(
        self, step: WorkerStep, spans: list[Span]
    ) -> tuple[list[tuple[Span, Sum]], list[str]]:
        assert self.link is not None
        driver = Driver(self.link, step.job.timeout, None, step.job.usable, step.bench.go_on)
        # A range costs the same for one data shard as for all.
        ranges: dict[tuple[int, int], list[int]] = defaultdict(list)
        for shard, start, stop in spans:
            ranges[start, stop].append(shard)
        sums = [
            ((shards[0], *rows), self._drive_range(step, driver, shards, *rows))
            for rows, shards in ranges.items()
        ]
        if driver.report.samples:
            self.link.report(driver.report)
        return sums, driver.report.warnings

    def _drive_range(
        self, step: WorkerStep, driver: Driver, shards: list[int], start: int, stop: int
    ) -> Sum:
        """Get the range's rows of ``X @ w`` from all the workers, and send its weights back."""
        matrix, count, columns = self._matrix, self._matrix.data_shards, max(1, step.job.columns)
        w, rows = step.w or Operand.identity(matrix.shape, matrix.dtype), matrix.shape[0]
        height = max(1, driver.room.range // (count * 16 * columns))
        folded = max(FOLDED_AT_ONCE // columns, min(16 * columns, 512))
        tally, total = (
            Tally(step.fold, step.job, step.bench.go_on, float(np.finfo(matrix.dtype).eps)),
            Sum(),
        )
        for first in range(start, stop, height):
            last = min(first + height, stop)
            z = driver.forward(w, range(min(first * count, rows), min(last * count, rows)))
            weights = np.zeros(z.shape if step.w else 0, np.result_type(z.dtype, np.float64))
            pieces = (piece for n in shards for piece in step.pieces_of((n, first, last)))
            with np.errstate(all="ignore"):
                for span, data in pieces:
                    for top in range(0, span[2] - span[1], folded):
                        place = matrix.rows_of(span)[own := slice(top, top + folded)]
                        at = slice(place.start - first * count, place.stop - first * count, count)
                        if step.w is None:
                            tally.add_rows(partial(_taken, z[at], step.job.shift), data, own, place)
                        elif (found := tally.add(z[at].copy(), data, own)) is not None:
                            weights[at] = found.conj()
            if weights.size:
                found = driver.transposed(weights.reshape(len(z), -1), first * count)
                total += Sum(None, found.conj())
        return total + tally.sum(None)


def _taken(rows: Array, shift: Array | None, chosen: Array | None) -> Array:
    found: Array = (rows if chosen is None else rows[chosen]) - (0 if shift is None else shift)
    return found
