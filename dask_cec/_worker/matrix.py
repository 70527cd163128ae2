"""One matrix on one worker: its shards, and the jobs done on them. Everything here may block."""

import asyncio
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import compress
from time import perf_counter

import numpy as np

from dask_cec._engine.engine import CancelCheck
from dask_cec._engine.link import MatrixLink
from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._errors import JobCancelledError, UserLossError
from dask_cec._kernels.rows import RowBlock, RowType
from dask_cec._ops.row_rules import RowRule
from dask_cec._planning.jobs import LARGE_BYTES, Job, Pieces, ProductJob
from dask_cec._planning.products import PlanningMatrix
from dask_cec._planning.spans import Span, SpanMap, listed, merged
from dask_cec._planning.steps import StepJob, StepValue
from dask_cec._protocol.internals import comms
from dask_cec._protocol.messages import Answer, LoadResult, MatrixSpec
from dask_cec._schemes import reader_of, scheme_of
from dask_cec._store.extras_io import RowDataReader
from dask_cec._store.manifests import require_visible
from dask_cec._store.reading import Reader
from dask_cec._types import Array, Clock
from dask_cec._worker import jobs, products, row_data, steps
from dask_cec._worker.compiler import Compiler
from dask_cec._worker.isolation import Isolated
from dask_cec._worker.jobs import Fetch, JobContext
from dask_cec._worker.row_data import StepData, WorkerRowData
from dask_cec._worker.threads import JobThreads, calls_at_once

# A thread's own sum, a slab's part of it, and the result of adding the two.
_SUMS_PER_THREAD = 3
# With fewer entries than this, compiled loops would save about a millisecond a product.
_WORTH_COMPILING = 4_000_000


@dataclass(frozen=True)
class Host:
    """What a matrix uses of its worker."""

    scheduler: SchedulerLink
    threads: int
    helpers: Executor
    # A user's loss must not take up threads that other jobs wait for.
    user_loss_helpers: Executor
    # The bytes that are left before Dask would pause the worker.
    free_memory: Callable[[], int]
    compiler: Compiler | None = None
    now: Clock = time.monotonic


class WorkerMatrix(ABC):
    """What a worker holds of one matrix: shards, loans and row data."""

    def __init__(self, spec: MatrixSpec, host: Host) -> None:
        self.spec = spec
        self._host = host
        self._scheme = scheme_of(spec.manifest, spec.settings)
        # Replaced, never changed, so that readers need no lock.
        self.shards: dict[Span, RowBlock] = {}
        self.loans: dict[Span, RowBlock] = {}
        self._in_memory: SpanMap[RowBlock] = SpanMap()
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
            kept = {span: block for span, block in self.shards.items() if span[0] in shards}
            self._hold(kept, self.loans)

    def keep_loans(self, spans: Collection[Span]) -> None:
        with self._lock:
            kept = {span: self.loans[span] for span in spans if span in self.loans}
            self._hold(self.shards, kept)

    def load(self, shards: tuple[int, ...], parity: Array | None) -> LoadResult:
        self._scheme.learn(parity)
        loaded, result = self._load(self.open(), shards)
        with self._lock:
            self._hold(self.shards | loaded, self.loans)
        self._prepare_loops()
        return result

    def borrow(self, span: Span) -> list[str]:
        """Load a span as a loan. Return any notices about the store."""
        reader = self.open()
        block = self._read_loan(reader, span)
        with self._lock:
            self._hold(self.shards, self.loans | {span: block})
        self._prepare_loops()
        return reader.notices()

    def _hold(self, shards: dict[Span, RowBlock], loans: dict[Span, RowBlock]) -> None:
        """Replace what is in memory. A loan from a shard that is held whole is dropped."""
        if self.cancelled.is_set():
            shards = {}
            loans = {}
        held = {span[0] for span in shards}
        before = self._in_memory.values.keys()
        self.shards = shards
        self.loans = {span: block for span, block in loans.items() if span[0] not in held}
        self._in_memory = SpanMap(shards | self.loans)
        if not before <= self._in_memory.values.keys():
            self.row_data.keep_only(self._in_memory.values)

    def _prepare_loops(self) -> None:
        """Load the compiled loops for the rows in memory, or have them compiled."""
        blocks = list(self._in_memory.values.values())
        # Bits that must repeat cannot depend on whether the loops are ready.
        if not blocks or self._scheme.repeatable:
            return
        self._row_type = blocks[0].row_type
        entries = sum(block.entries for block in blocks)
        if self._row_type and self._host.compiler and entries >= _WORTH_COMPILING:
            self._host.compiler.prepare(self._row_type)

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
        """Do as much of a job as the rows at hand allow."""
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
        except UserLossError as error:
            return Answer(None, error=comms.pickle_error(error.args[0]))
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
            is_stored = job.spans[:, 0] < self._scheme.data_shards
            here = (is_stored | here).tolist()
        if self.link is None:
            return Answer(None)
        fetch = partial(self._fetch, reader, raise_if_cancelled)
        context = self._context(job, fetch, raise_if_cancelled)
        if isinstance(job, StepJob):
            return self._step(context, job, here)
        assert isinstance(job, ProductJob)
        if job.picks is not None:
            return products.pick(fetch, job, here)
        return products.multiply(context, job, here)

    def _fetch(
        self, reader: Reader | None, raise_if_cancelled: CancelCheck, span: Span
    ) -> Iterator[tuple[int, RowBlock]]:
        in_memory = self._in_memory
        if not in_memory.gaps(span):
            for first, rows, block in in_memory.parts(span):
                yield first, block[rows]
        elif reader is None or span[0] >= self._scheme.data_shards:
            raise JobCancelledError  # the rows have been given up since the job began
        else:
            for first, block in self._read(reader, span):
                yield first, block
                raise_if_cancelled()

    @cached_property
    def _precise(self) -> PlanningMatrix:
        assert self.link is not None
        return self.link.matrix.precise(avoids_parity=False)

    def _context(self, job: Job, fetch: Fetch, raise_if_cancelled: CancelCheck) -> JobContext:
        host = self._host
        loops = host.compiler.loops(self._row_type) if host.compiler else None
        has_user_loss = isinstance(job, StepJob) and job.step.user_loss is not None
        helpers = host.user_loss_helpers if has_user_loss else host.helpers
        threads = JobThreads(helpers, self._thread_count(job, has_loops=loops is not None))
        is_sparse = self.spec.manifest.layout.is_sparse
        return JobContext(self._precise, fetch, is_sparse, threads, raise_if_cancelled, loops)

    def _thread_count(self, job: Job, *, has_loops: bool) -> int:
        """Return how many threads a job is worth, and has the memory for."""
        host = self._host
        layout = self.spec.manifest.layout
        is_isolated = isinstance(job, StepJob) and job.is_isolated
        if host.threads == 1 or job.from_store or is_isolated:
            return 1  # or each would read the same stripe, or need a process
        uses_blas = not (layout.is_sparse or (has_loops and job.is_compiled))
        count = calls_at_once(host.threads) if uses_blas else host.threads
        count = min(count, self.elements(job) // jobs.ELEMENTS_PER_THREAD)
        per_thread = _SUMS_PER_THREAD * job.sum_bytes(layout.shape[1])
        if count > 1 and per_thread > LARGE_BYTES:
            count = min(count, host.free_memory() // per_thread)
        return max(1, count)

    def _step(self, context: JobContext, job: StepJob, here: list[bool]) -> Answer:
        """Do a step on the spans that are ``here``, and on the others if it is to use parity."""
        if job.via_parity:
            local, absent = _split_for_parity(job, here)
        elif any(here):
            job = job if all(here) else replace(job, spans=job.spans[here])
            local = job.spans
            absent = []
        else:
            return Answer(None)
        data = self._data_for(job)
        if isinstance(data, Answer):
            return data
        with ExitStack() as stack:
            if job.is_isolated and data.user_loss is not None:
                memory = self._host.free_memory()
                isolated = Isolated(data.user_loss, memory, context.raise_if_cancelled)
                data = data._replace(user_loss=stack.enter_context(isolated))
            if not absent:
                return steps.run_step(context, job, data, local)
            began = perf_counter()
            values, warnings = self._step_via_parity(context, job, data, absent)
            answer = steps.run_step(context, job, data, local)
        if answer.pieces is None:
            return answer
        # Waiting for others says nothing of this worker's speed.
        pieces = Pieces(job.spans, values + answer.pieces.values)
        return Answer(pieces, 0.0, perf_counter() - began, warnings=warnings)

    def _data_for(self, job: StepJob) -> StepData | Answer:
        """Return the job's row data, or else the answer that asks for what is lacking.

        That covers all the rows in memory, so that neither a new speed nor a loss calls for more.
        """
        step = job.step
        spans = listed(job.spans)
        own_rows = [span for span in self._in_memory.values if span[0] < self._scheme.data_shards]
        reader = cache(lambda: RowDataReader(self.open(), self.spec.manifest))

        def read(rule: RowRule, span: Span) -> Array:
            values = reader().values(rule, self._precise.rows_of(span))
            values.flags.writeable = False
            return values

        data = self.row_data.take(step, job.supplies, own_rows + spans, read)
        if row_data.is_enough(data, step, self._precise.clipped(spans, step.rows.rows)):
            return data
        wanted = self._precise.clipped(merged(own_rows + spans), step.rows.rows)
        # If even supplies were not enough, another job has pushed some rows out: ask for all.
        known = data if job.supplies is None else None
        return Answer(None, lacking=row_data.lacking(known, step, wanted))

    # What differs between the schemes.

    @abstractmethod
    def _load(
        self, reader: Reader, shards: tuple[int, ...]
    ) -> tuple[dict[Span, RowBlock], LoadResult]: ...

    @abstractmethod
    def _read(self, reader: Reader, span: Span) -> Iterator[tuple[int, RowBlock]]:
        """Yield a span of a data shard from the store, a stripe at a time, as memory would."""

    @abstractmethod
    def _read_loan(self, reader: Reader, span: Span) -> RowBlock:
        """Return such a span whole, holding on to no other rows of its stripes."""

    def _step_via_parity(
        self, context: JobContext, job: StepJob, data: StepData, spans: list[Span]
    ) -> tuple[list[StepValue], list[str]]:
        """Return a step's values on rows that come from the other workers, and any warnings."""
        raise NotImplementedError("Only a coded matrix has parity.")


def _split_for_parity(job: StepJob, here: list[bool]) -> tuple[Array, list[Span]]:
    """Return the spans to do from memory, and those to get from the other workers."""
    spans = listed(job.spans)
    is_absent = np.logical_not(here)
    if not job.cost.needs_rows:
        # The products on a range give its rows of every data shard.
        ranges = {span[1:] for span in compress(spans, is_absent)}
        is_absent = np.array([span[1:] in ranges for span in spans])
    return job.spans[~is_absent], list(compress(spans, is_absent))
