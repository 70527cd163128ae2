"""One matrix on one worker: its shards, and the jobs done on them. Everything here may block."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from concurrent.futures import Executor
from typing import Generic, Protocol, TypeVar

from distributed import Worker

from dask_cec._engine.link import MatrixLink
from dask_cec._engine.ranges import Driver
from dask_cec._planning.coded import CodedPlanningMatrix
from dask_cec._planning.products import Job
from dask_cec._planning.steps import StepJob
from dask_cec._protocol.messages import Answer, Held, MatrixSpec
from dask_cec._protocol.schemes import scheme_of
from dask_cec._store.loading import load_shards
from dask_cec._store.reading import CheckedReader, Reader, require_visible
from dask_cec._types import Array
from dask_cec._worker import kernel, streaming
from dask_cec._worker.row_data import WorkerRowData
from dask_cec._worker.steps import FoldError, WorkerStep


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Shard = TypeVar("Shard", bound=_Sized)


class WorkerMatrix(ABC, Generic[Shard]):
    def __init__(self, spec: MatrixSpec, worker: Worker, helpers: Executor) -> None:
        self.spec = spec
        # Replaced, never changed, so that readers need no lock.
        self.shards: dict[int, Shard] = {}
        self.row_data = WorkerRowData()
        self.link: MatrixLink | None = None
        self.cancelled = threading.Event()
        self._worker, self._helpers = worker, helpers

    @property
    def nbytes(self) -> int:
        return sum(shard.nbytes for shard in self.shards.values()) + self.row_data.nbytes

    def open(self) -> tuple[CheckedReader, MatrixLink]:
        """Get ready to read the store, or raise if it is out of reach."""
        spec = self.spec
        require_visible(spec.location, spec.manifest.layout.generation)
        scheme = scheme_of(spec.manifest, spec.settings.balance)
        reader = scheme.reader(spec.location)
        if self.link is None:
            link = MatrixLink(self._worker, spec, scheme.planner(reader))
            self.link = self.link or link  # another thread may have been quicker
        return reader, self.link

    def keep_only(self, shards: Collection[int]) -> None:
        if self.shards.keys() - shards:
            self.shards = {n: shard for n, shard in self.shards.items() if n in shards}
            self.row_data.keep_only(shards)

    def load(self, shards: tuple[int, ...], parity: Array) -> Held:
        loaded, held = self._load(shards, parity)
        if not self.cancelled.is_set():
            self.shards = {**self.shards, **loaded}
        return held

    def close(self) -> None:
        self.cancelled.set()
        self.shards, self.row_data = {}, WorkerRowData()

    def compute(self, job: Job) -> Answer:
        try:
            return self._compute(job)
        except FoldError as error:
            return Answer(None, error=error.pickled)
        except Exception:
            if not self.cancelled.is_set():
                raise
            return Answer(None)  # the matrix or the worker is closing, and took the means away

    @property
    def _threads(self) -> int:
        return kernel.calls_at_once(self._worker.state.nthreads)

    def elements(self, job: Job) -> int:
        """Return about how many numbers the job goes through, its short side included."""
        if self.link is None:
            return 0
        return (self.link.matrix.entries(job.spans) + self.link.matrix.shape[1]) * job.columns

    @abstractmethod
    def _load(self, shards: tuple[int, ...], parity: Array) -> tuple[dict[int, Shard], Held]: ...

    @abstractmethod
    def _compute(self, job: Job) -> Answer: ...


class CodedWorkerMatrix(WorkerMatrix[Array]):
    def _open(self) -> tuple[Reader, CodedPlanningMatrix]:
        reader, link = self.open()
        assert isinstance(reader, Reader)
        assert isinstance(link.matrix, CodedPlanningMatrix)
        return reader, link.matrix

    def _load(self, shards: tuple[int, ...], parity: Array) -> tuple[dict[int, Array], Held]:
        reader, matrix = self._open()
        matrix.code.learn(parity)
        loaded = load_shards(
            reader,
            shards,
            parity,
            matrix.exponents,
            save_below=int(self.spec.settings.store_growth * reader.layout.data_shards),
            cancelled=self.cancelled,
        )
        return loaded.shards, Held(loaded.saved, loaded.not_saved_because, reader.notices())

    def _compute(self, job: Job) -> Answer:
        if isinstance(job, StepJob):
            return self._step(job)
        if job.from_store and not self.shards.keys() >= set(job.spans[:, 0].tolist()):
            reader, matrix = self._open()
            return streaming.multiply(self.shards, job, reader, matrix.exponents, self._multiply)
        return self._multiply(self.shards, job)

    def _multiply(self, shards: Mapping[int, Array], job: Job) -> Answer:
        return kernel.multiply(shards, job, self._helpers, self._threads)

    def _step(self, job: StepJob) -> Answer:
        if (link := self.link) is None:
            return Answer(None)
        fold, rows, lacking = self.row_data.take(job)
        if fold is None or lacking:
            return Answer(None, lacking=lacking)
        driver, threads = Driver(link, job.timeout, usable=job.usable), self._threads
        assert isinstance(link.matrix, CodedPlanningMatrix)
        step = WorkerStep(link.matrix, self.shards, job, fold, rows)
        answer = step.run(driver, self._helpers.map if threads > 1 else map, threads)
        if driver.report.samples:
            link.report(driver.report)
        return answer
