"""One matrix on one worker: its shards, and the jobs done on them. Everything here may block."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Generic, Protocol, TypeVar

import psutil
from distributed import Worker
from distributed.system import MEMORY_LIMIT

from dask_cec._coding import folds
from dask_cec._coding.folds import Fold, Loss
from dask_cec._engine.driver import Driver
from dask_cec._engine.engine import GoOn
from dask_cec._engine.link import MatrixLink
from dask_cec._errors import UnwantedError
from dask_cec._planning.coded.products import CodedPlanningMatrix
from dask_cec._planning.memory import PAUSE_FRACTION
from dask_cec._planning.products import Job
from dask_cec._planning.steps import StepJob
from dask_cec._protocol.messages import Answer, Held, MatrixSpec
from dask_cec._protocol.schemes import scheme_of
from dask_cec._store.coded.loading import load_shards
from dask_cec._store.coded.reading import CodedReader
from dask_cec._store.manifests import require_visible
from dask_cec._store.reading import Reader
from dask_cec._types import Array
from dask_cec._worker import kernel, streaming
from dask_cec._worker.isolation import Isolated
from dask_cec._worker.row_data import WorkerRowData
from dask_cec._worker.steps import FoldError, WorkerStep
from dask_cec._worker.threads import Crew


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Shard = TypeVar("Shard", bound=_Sized)

# A thread's own sum, a slab's part of it, and the result of adding the two.
_SUMS_PER_THREAD = 3
_NOT_WORTH_MEASURING = 8 << 20
_LEAST_FOR_A_PROCESS = 256 << 20


class WorkerMatrix(ABC, Generic[Shard]):
    def __init__(
        self, spec: MatrixSpec, worker: Worker, helpers: Executor, for_guests: Executor
    ) -> None:
        self.spec = spec
        # Replaced, never changed, so that readers need no lock.
        self.shards: dict[int, Shard] = {}
        self.row_data = WorkerRowData()
        self.link: MatrixLink | None = None
        self.cancelled = threading.Event()
        self._worker, self._helpers, self._for_guests = worker, helpers, for_guests

    @property
    def nbytes(self) -> int:
        return sum(shard.nbytes for shard in self.shards.values()) + self.row_data.nbytes

    def open(self) -> tuple[Reader, MatrixLink]:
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

    def compute(self, job: Job, go_on: GoOn = lambda: None) -> Answer:
        try:
            go_on()
            return self._compute(job, go_on)
        except UnwantedError:
            return Answer(None)
        except FoldError as error:
            return Answer(None, error=error.pickled)
        except Exception:
            if not self.cancelled.is_set():
                raise
            return Answer(None)  # the matrix or the worker is closing, and took the means away

    @property
    def _threads(self) -> int:
        return kernel.calls_at_once(self._worker.state.nthreads)

    def _crew(self, job: Job, threads: int, fold: Fold | None = None) -> Crew:
        """Return up to ``threads`` threads: as many as there is memory for the sums of."""
        is_step = isinstance(job, StepJob)
        if isinstance(job, StepJob) and job.is_isolated:
            threads = 1
        if threads > 1 and (is_step or job.attempt is not None):
            layout = self.spec.manifest.layout
            is_short = isinstance(job, StepJob) and job.of_rows and fold is not folds.gram
            size = layout.shape[1] * (2 if is_short else job.columns) * 8
            size *= _SUMS_PER_THREAD * (1 + (layout.dtype.kind == "c"))
            if size * threads > _NOT_WORTH_MEASURING:
                threads = max(1, min(threads, free_memory(self._worker) // size))
        is_guest = isinstance(job, StepJob) and job.is_guest
        return Crew(self._for_guests if is_guest else self._helpers, threads)

    @contextmanager
    def _hosted(self, job: StepJob, fold: Fold, go_on: GoOn) -> Iterator[Fold]:
        if not (job.is_isolated and isinstance(fold, Loss)):
            yield fold
            return
        memory = max(free_memory(self._worker), _LEAST_FOR_A_PROCESS)
        with Isolated(fold.function, fold.name, memory, go_on) as function:
            yield Loss(function)

    def elements(self, job: Job) -> int:
        """Return about how many numbers the job goes through, its short side included."""
        if self.link is None:
            return 0
        return (self.link.matrix.entries(job.spans) + self.link.matrix.shape[1]) * job.columns

    @abstractmethod
    def _load(self, shards: tuple[int, ...], parity: Array) -> tuple[dict[int, Shard], Held]: ...

    @abstractmethod
    def _compute(self, job: Job, go_on: GoOn) -> Answer: ...


class CodedWorkerMatrix(WorkerMatrix[Array]):
    def _open(self) -> tuple[CodedReader, CodedPlanningMatrix]:
        reader, link = self.open()
        assert isinstance(reader, CodedReader)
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

    def _compute(self, job: Job, go_on: GoOn) -> Answer:
        def multiply(shards: Mapping[int, Array], part: Job) -> Answer:
            go_on()
            return kernel.multiply(shards, part, self._helpers, self._crew(job, self._threads).size)

        if isinstance(job, StepJob):
            return self._step(job, go_on)
        if job.from_store and not self.shards.keys() >= set(job.spans[:, 0].tolist()):
            reader, matrix = self._open()
            return streaming.multiply(self.shards, job, reader, matrix.exponents, multiply)
        return multiply(self.shards, job)

    def _step(self, job: StepJob, go_on: GoOn) -> Answer:
        if (link := self.link) is None:
            return Answer(None)
        fold, rows, lacking = self.row_data.take(job)
        if fold is None or lacking:
            return Answer(None, lacking=lacking)
        driver = Driver(link, job.timeout, usable=job.usable, go_on=go_on)
        assert isinstance(link.matrix, CodedPlanningMatrix)
        with self._hosted(job, fold, go_on) as hosted:
            step = WorkerStep(link.matrix, self.shards, job, hosted, rows, go_on)
            answer = step.run(driver, self._crew(job, self._threads, fold))
        if driver.report.samples:
            link.report(driver.report)
        return answer


def free_memory(worker: Worker) -> int:
    """Return the bytes that are left before Dask would pause the worker."""
    limit: int = worker.memory_manager.memory_limit or MEMORY_LIMIT
    return int(limit * PAUSE_FRACTION) - psutil.Process().memory_info().rss
