"""One matrix on one worker: its shards, and the jobs done on them. Everything here may block."""

import asyncio
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from dask_cec._coding.folds import Fold, Loss
from dask_cec._engine.engine import CancelCheck
from dask_cec._engine.link import MatrixLink
from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._errors import JobCancelledError
from dask_cec._kernels.compiled import RowType
from dask_cec._kernels.csr import Csr, Rows
from dask_cec._planning.products import Job, Pieces
from dask_cec._planning.spans import Span, SpanMap, listed
from dask_cec._planning.steps import StepJob, Sum
from dask_cec._protocol.messages import Answer, LoadResult, MatrixSpec
from dask_cec._schemes import reader_of, scheme_of
from dask_cec._store.manifests import require_visible
from dask_cec._store.reading import Reader
from dask_cec._types import Array, Clock
from dask_cec._worker import jobs, products
from dask_cec._worker.compiler import Compiler
from dask_cec._worker.isolation import Isolated
from dask_cec._worker.jobs import Fetch, JobContext
from dask_cec._worker.row_data import WorkerRowData
from dask_cec._worker.steps import WorkerStep, fused_kind
from dask_cec._worker.tally import FoldError
from dask_cec._worker.threads import JobThreads, calls_at_once

# A thread's own sum, a slab's part of it, and the result of adding the two.
_SUMS_PER_THREAD = 3
_NOT_WORTH_MEASURING = 8 << 20
_LEAST_FOR_A_PROCESS = 256 << 20
# With fewer entries than this, compiled loops would save about a millisecond a product.
_WORTH_COMPILING = 4_000_000


@dataclass(frozen=True)
class Host:
    """What a matrix uses of its worker."""

    scheduler: SchedulerLink
    threads: int
    helpers: Executor
    # A user's loss must not take up threads that other jobs wait for.
    helpers_of_guests: Executor
    # The bytes that are left before Dask would pause the worker.
    free_memory: Callable[[], int]
    compiler: Compiler | None = None
    now: Clock = time.monotonic


class WorkerMatrix(ABC):
    def __init__(self, spec: MatrixSpec, host: Host) -> None:
        self.spec = spec
        self._host = host
        self._scheme = scheme_of(spec.manifest, spec.settings)
        # Replaced, never changed, so that readers need no lock.
        self.shards: dict[Span, Rows] = {}
        self.loans: dict[Span, Rows] = {}
        self._in_memory: SpanMap[Rows] = SpanMap()
        self._row_type: RowType | None = None
        self._lock = threading.Lock()
        self.row_data = WorkerRowData()
        self.link: MatrixLink | None = None
        self.cancelled = threading.Event()
        self.one_order = asyncio.Lock()
        self._latest: dict[str, int] = {}

    def require_latest(self, kind: str, number: int) -> None:
        """An order whose connection broke may still arrive, after the one that replaced it."""
        if number < self._latest.get(kind, 0):
            raise InterruptedError("A later order has come already.")
        self._latest[kind] = number

    @property
    def nbytes(self) -> int:
        return sum(rows.nbytes for rows in self._in_memory.values.values()) + self.row_data.nbytes

    def open(self) -> Reader:
        """Get ready to read the store, or raise if it is out of reach."""
        spec = self.spec
        host = self._host
        require_visible(spec.location, spec.manifest.layout.generation)
        reader = reader_of(spec.location, spec.manifest)
        if self.link is None:
            link = MatrixLink(
                host.scheduler, spec, self._scheme, self._scheme.planner(reader), host.now
            )
            self.link = self.link or link  # another thread may have been quicker
        return reader

    def keep_only(self, shards: Collection[int]) -> None:
        with self._lock:
            self._hold({s: rows for s, rows in self.shards.items() if s[0] in shards}, self.loans)

    def keep_loans(self, lots: Collection[Span]) -> None:
        with self._lock:
            self._hold(self.shards, {lot: self.loans[lot] for lot in lots if lot in self.loans})

    def load(self, shards: tuple[int, ...], parity: Array | None) -> LoadResult:
        self._scheme.learn(parity)
        loaded, held = self._load(self.open(), shards)
        with self._lock:
            self._hold(self.shards | loaded, self.loans)
        return held

    def borrow(self, lot: Span) -> list[str]:
        """Return what there is to say of the store."""
        rows = self._read_lot(reader := self.open(), lot)
        with self._lock:
            self._hold(self.shards, self.loans | {lot: rows})
        return reader.notices()

    def _hold(self, shards: dict[Span, Rows], loans: dict[Span, Rows]) -> None:
        if self.cancelled.is_set():
            shards = {}
            loans = {}
        held = {span[0] for span in shards}
        before = self._in_memory.values.keys()
        self.shards = shards
        self.loans = {lot: rows for lot, rows in loans.items() if lot[0] not in held}
        self._in_memory = SpanMap(shards | self.loans)
        if not before <= self._in_memory.values.keys():
            self.row_data.keep_only(self._in_memory.values)
        # Bits that must repeat cannot depend on whether the loops are ready.
        if (lots := list(self._in_memory.values.values())) and not self._scheme.repeatable:
            self._row_type = RowType.of(lots[0])
            compiler = self._host.compiler
            entries = sum(len(rows.data) if isinstance(rows, Csr) else rows.size for rows in lots)
            if self._row_type and compiler and entries >= _WORTH_COMPILING:
                compiler.prepare(self._row_type)

    def close(self) -> None:
        self.cancelled.set()
        self.keep_only(())
        self.row_data = WorkerRowData()

    def holds(self, job: Job) -> list[bool]:
        """Say of each of the job's spans whether its rows are in memory."""
        return [not self._in_memory.gaps(span) for span in job.in_shards()]

    def elements(self, job: Job) -> int:
        """Return about how many numbers the job goes through, its short side included."""
        if self.link is None:
            return 0
        return (self.link.matrix.entries(job.spans) + self.link.matrix.shape[1]) * job.columns

    def compute(self, job: Job, is_cancelled: Callable[[], bool] = lambda: False) -> Answer:
        has_ended = False

        def raise_if_cancelled() -> None:
            # Its other threads must stop too, if one has failed.
            if has_ended or is_cancelled() or self.cancelled.is_set():
                raise JobCancelledError

        try:
            raise_if_cancelled()
            answer = self._compute(job, raise_if_cancelled)
            # Reading the store says nothing of the worker's speed.
            return replace(answer, work=0.0) if job.from_store else answer
        except JobCancelledError:
            return Answer(None)
        except FoldError as error:
            return Answer(None, error=error.pickled)
        except Exception:
            if not self.cancelled.is_set():
                raise
            return Answer(None)  # the matrix or the worker is closing, and took the means away
        finally:
            has_ended = True

    def _compute(self, job: Job, raise_if_cancelled: CancelCheck) -> Answer:
        here = self.holds(job)
        reader = None
        if job.from_store and not all(here):
            reader = self.open()
            stored = job.spans[:, 0] < self._scheme.data_shards
            here = (stored | here).tolist()
        if self.link is None:
            return Answer(None)
        fetch = partial(self._fetch, reader, raise_if_cancelled)
        if isinstance(job, StepJob):
            return self._step(job, here, fetch, raise_if_cancelled)
        if job.picks is not None:
            return products.pick(fetch, job, here)
        return products.multiply(self._bench(job, fetch, raise_if_cancelled), job, here)

    def _fetch(
        self, reader: Reader | None, raise_if_cancelled: CancelCheck, span: Span
    ) -> Iterator[tuple[int, Rows]]:
        if not (shards := self._in_memory).gaps(span):
            yield from ((first, rows[own]) for first, own, rows in shards.parts(span))
        elif reader is None or span[0] >= self._scheme.data_shards:
            raise JobCancelledError  # the rows have been given up since the job began
        else:
            for some in self._read(reader, span):
                yield some
                raise_if_cancelled()

    def _step(
        self, job: StepJob, here: list[bool], fetch: Fetch, raise_if_cancelled: CancelCheck
    ) -> Answer:
        if not self._can_drive(job):
            job = replace(job, spans=job.spans[here])
            here = [True] * sum(here)
        elif not job.of_rows:
            # The products on a range give its rows of every data shard.
            driven_rows = {span[1:] for span in listed(job.spans[np.logical_not(here)])}
            here = [span[1:] not in driven_rows for span in listed(job.spans)]
        if not here or self.link is None:
            return Answer(None)
        own = [span for span in self._in_memory.values if span[0] < self._scheme.data_shards]
        if isinstance(kept := self.row_data.take(job, own), list):
            return Answer(None, lacking=kept)
        context = self._bench(job, fetch, raise_if_cancelled, job.fold or kept[0])
        with self._hosted(job, job.fold or kept[0], raise_if_cancelled) as fold:
            step = WorkerStep(context, job, fold, kept[1])
            began = perf_counter()
            absent = [span for span, held in zip(listed(job.spans), here, strict=True) if not held]
            driven, warnings = self._drive(step, absent) if absent else ([], [])
            answer = step.run(job.spans[here])
        if not driven or answer.pieces is None:
            return answer
        # Waiting for others says nothing of this worker's speed.
        pieces = Pieces(job.spans, driven + answer.pieces.values)
        return Answer(pieces, 0.0, perf_counter() - began, warnings=warnings)

    def _bench(
        self, job: Job, fetch: Fetch, raise_if_cancelled: CancelCheck, fold: Fold | None = None
    ) -> JobContext:
        assert self.link is not None
        host = self._host
        layout = self.spec.manifest.layout
        step = job if isinstance(job, StepJob) else None
        loops = host.compiler.loops(self._row_type) if host.compiler else None
        is_blas = not layout.is_sparse and not (
            loops and (job.columns == 1 or fused_kind(job, fold))
        )
        threads = calls_at_once(host.threads) if is_blas else host.threads
        threads = max(1, min(threads, self.elements(job) // jobs.ELEMENTS_PER_THREAD))
        if job.from_store or (step and step.is_isolated):
            threads = 1  # or each would read the same stripe, or need a process
        if threads > 1 and (step or job.transposed):
            columns = step.sum_columns if step and step.of_rows else job.columns
            size = (
                _SUMS_PER_THREAD * layout.shape[1] * columns * 8 * (1 + (layout.dtype.kind == "c"))
            )
            if size * threads > _NOT_WORTH_MEASURING:
                threads = max(1, min(threads, host.free_memory() // size))
        pool = JobThreads(
            host.helpers_of_guests if step and step.is_guest else host.helpers, threads
        )
        form = self._arithmetic(job), layout.is_sparse, self._exponents
        return JobContext(self.link.matrix, fetch, *form, pool, raise_if_cancelled, loops)

    @contextmanager
    def _hosted(self, job: StepJob, fold: Fold, raise_if_cancelled: CancelCheck) -> Iterator[Fold]:
        if not (job.is_isolated and isinstance(fold, Loss)):
            yield fold
            return
        memory = max(self._host.free_memory(), _LEAST_FOR_A_PROCESS)
        with Isolated(fold.function, fold.name, memory, raise_if_cancelled) as function:
            yield Loss(function)

    # What differs between the schemes.

    @abstractmethod
    def _arithmetic(self, job: Job) -> np.dtype[Any]: ...

    @property
    def _exponents(self) -> Array | None:
        return None

    @abstractmethod
    def _load(
        self, reader: Reader, shards: tuple[int, ...]
    ) -> tuple[dict[Span, Rows], LoadResult]: ...

    @abstractmethod
    def _read(self, reader: Reader, span: Span) -> Iterator[tuple[int, Rows]]:
        """Yield a span of a data shard from the store, a stripe at a time, as memory would."""

    @abstractmethod
    def _read_lot(self, reader: Reader, lot: Span) -> Rows:
        """Return such a span whole, holding on to no other rows of its stripes."""

    def _can_drive(self, job: StepJob) -> bool:
        """Whether rows that are not here can be had from the other workers."""
        return False

    def _drive(
        self, step: WorkerStep, spans: list[Span]
    ) -> tuple[list[tuple[Span, Sum]], list[str]]:
        """Return the sums of such rows, and any warnings."""
        raise NotImplementedError
