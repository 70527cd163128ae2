"""A coded matrix on a worker. Rows are held scaled, and multiplied in the operand's precision."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dask_cec._engine.driver import Driver
from dask_cec._kernels.csr import Rows
from dask_cec._planning.coded.products import CodedPlanningMatrix
from dask_cec._planning.products import Job
from dask_cec._planning.spans import Span
from dask_cec._planning.steps import StepJob, Sum
from dask_cec._protocol.messages import LoadResult
from dask_cec._store.coded.loading import load_shards, scaled_chunk, scaled_rows
from dask_cec._store.coded.reading import CodedReader
from dask_cec._store.reading import Reader
from dask_cec._types import Array
from dask_cec._worker.coded.ranges import DrivenStep
from dask_cec._worker.matrix import WorkerMatrix
from dask_cec._worker.steps import WorkerStep


class CodedWorkerMatrix(WorkerMatrix):
    @property
    def _matrix(self) -> CodedPlanningMatrix:
        assert self.link is not None
        assert isinstance(self.link.matrix, CodedPlanningMatrix)
        return self.link.matrix

    def _arithmetic(self, job: Job) -> np.dtype[Any]:
        if isinstance(job, StepJob) and job.of_rows:
            return self._matrix.dtype
        return self._matrix.precise(avoids_parity=False).arithmetic(job.operand.dtype)

    @property
    def _exponents(self) -> Array:
        return self._matrix.exponents

    def _load(self, reader: Reader, shards: tuple[int, ...]) -> tuple[dict[Span, Rows], LoadResult]:
        assert isinstance(reader, CodedReader)
        loaded = load_shards(
            reader,
            shards,
            self._matrix.code.parity,
            self._exponents,
            save_below=int(self.spec.settings.store_growth * reader.layout.data_shards),
            cancelled=self.cancelled,
        )
        held = LoadResult(loaded.saved, loaded.not_saved_because, reader.notices())
        return {self._matrix.geometry.span(n): rows for n, rows in loaded.shards.items()}, held

    def _read(self, reader: Reader, span: Span) -> Iterator[tuple[int, Rows]]:
        assert isinstance(reader, CodedReader)
        shard, start, stop = span
        height = reader.layout.chunk_rows
        for first in range(start - start % height, stop, height):
            chunk = scaled_chunk(reader, shard, first // height, self._exponents)
            yield max(start, first), chunk[max(0, start - first) : stop - first]

    def _read_lot(self, reader: Reader, lot: Span) -> Rows:
        assert isinstance(reader, CodedReader)
        return scaled_rows(reader, *lot, self._exponents)

    def _can_drive(self, job: StepJob) -> bool:
        return job.via_parity

    def _drive(
        self, step: WorkerStep, spans: list[Span]
    ) -> tuple[list[tuple[Span, Sum]], list[str]]:
        assert self.link is not None
        job = step.job
        matrix = self._matrix.allowing_parity()
        driver = Driver(
            self.link, job.timeout, None, job.usable, step.context.raise_if_cancelled, matrix
        )
        sums = DrivenStep(step, driver, matrix).run(spans)
        if driver.report.samples:
            self.link.report(driver.report)
        return sums, driver.report.warnings
