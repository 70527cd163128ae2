"""A coded matrix on a worker. Rows are held scaled, and multiplied in the operand's precision."""

from collections import defaultdict
from collections.abc import Iterator

from dask_cec._engine.driver import Driver
from dask_cec._kernels.dense import Dense
from dask_cec._kernels.rows import RowBlock
from dask_cec._planning.coded.products import CodedPlanningMatrix
from dask_cec._planning.spans import Span
from dask_cec._planning.steps import StepJob, StepValue
from dask_cec._protocol.messages import LoadResult
from dask_cec._store.coded.loading import load_shards, scaled_chunk, scaled_rows
from dask_cec._store.coded.reading import CodedReader
from dask_cec._store.reading import Reader
from dask_cec._worker.coded.parity_rows import ParityRows
from dask_cec._worker.jobs import JobContext
from dask_cec._worker.matrix import WorkerMatrix
from dask_cec._worker.row_data import StepData
from dask_cec._worker.steps import run_op


class CodedWorkerMatrix(WorkerMatrix):
    @property
    def _matrix(self) -> CodedPlanningMatrix:
        assert self.link is not None
        assert isinstance(self.link.matrix, CodedPlanningMatrix)
        return self.link.matrix

    def _load(
        self, reader: Reader, shards: tuple[int, ...]
    ) -> tuple[dict[Span, RowBlock], LoadResult]:
        assert isinstance(reader, CodedReader)
        loaded = load_shards(
            reader,
            shards,
            self._matrix.code.parity,
            self._matrix.exponents,
            save_below=int(self.spec.settings.store_growth * reader.layout.data_shards),
            cancelled=self.cancelled,
        )
        geometry = self._matrix.geometry
        blocks: dict[Span, RowBlock] = {
            geometry.span(shard): Dense(rows) for shard, rows in loaded.shards.items()
        }
        return blocks, LoadResult(loaded.saved, loaded.not_saved_because, reader.notices())

    def _read(self, reader: Reader, span: Span) -> Iterator[tuple[int, RowBlock]]:
        assert isinstance(reader, CodedReader)
        shard, start, stop = span
        height = reader.layout.chunk_rows
        for first in range(start - start % height, stop, height):
            chunk = scaled_chunk(reader, shard, first // height, self._matrix.exponents)
            yield max(start, first), Dense(chunk[max(0, start - first) : stop - first])

    def _read_loan(self, reader: Reader, span: Span) -> RowBlock:
        assert isinstance(reader, CodedReader)
        shard, start, stop = span
        return Dense(scaled_rows(reader, shard, start, stop, self._matrix.exponents))

    def _step_via_parity(
        self, context: JobContext, job: StepJob, data: StepData, spans: list[Span]
    ) -> tuple[list[StepValue], list[str]]:
        assert self.link is not None
        driver = Driver(
            self.link,
            job.timeout,
            usable=job.parity_workers,
            raise_if_cancelled=context.raise_if_cancelled,
            matrix=self._matrix.allowing_parity(),
        )
        shards_by_rows = defaultdict(list)
        for shard, start, stop in spans:
            shards_by_rows[start, stop].append(shard)
        values = []
        for (start, stop), shards in shards_by_rows.items():
            rows = ParityRows(context, job.step, data.vectors, driver, shards, range(start, stop))
            value = run_op(job, data, rows)
            values.append(StepValue((shards[0], start, stop), value, used_parity=True))
        if driver.report.samples:
            self.link.report(driver.report)
        return values, driver.report.warnings
