"""The worker's half: it keeps shards in memory and multiplies them for whoever asks."""

import asyncio
import threading
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Self

from distributed import Worker, WorkerPlugin
from distributed.core import Status

from dask_cec._engine.link import MatrixLink
from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._planning.jobs import LARGE_BYTES, Job
from dask_cec._planning.spans import Span
from dask_cec._planning.steps import StepJob
from dask_cec._planning.tree import JobTree
from dask_cec._protocol import rpc
from dask_cec._protocol.internals import on_worker
from dask_cec._protocol.messages import PLUGIN_NAME, Answer, LoadResult, MatrixSpec, Outcomes, Pong
from dask_cec._protocol.settings import own_domain
from dask_cec._store.location import Location
from dask_cec._store.manifests import require_visible
from dask_cec._types import Array
from dask_cec._worker import jobs, readiness
from dask_cec._worker.coded.matrix import CodedWorkerMatrix
from dask_cec._worker.compiler import Compiler
from dask_cec._worker.leading import Leader
from dask_cec._worker.matrix import Host, WorkerMatrix
from dask_cec._worker.memory import WorkerMemory
from dask_cec._worker.replicated import ReplicatedWorkerMatrix
from dask_cec._worker.step_rows import WEIGHED_AT_ONCE
from dask_cec._worker.system import kept_buffers, trim_heap, unmap_large_buffers
from dask_cec._worker.threads import JobQueues

_BY_SCHEME: dict[str, type[WorkerMatrix]] = {
    "coded": CodedWorkerMatrix,
    "replicated": ReplicatedWorkerMatrix,
}


# The working space of a load, at most.
_STRIPES_TO_LOAD = 3
# Jobs that wait, for the store or for other workers, leave threads idle. So this many more run.
_WAITING_JOBS = 3


class CECWorkerPlugin(WorkerPlugin):
    """Serves the scheduler's orders and callers' jobs, on the worker's event loop."""

    name = PLUGIN_NAME

    @classmethod
    def on(cls, worker: Worker) -> Self | None:
        plugin = worker.plugins.get(PLUGIN_NAME)
        return plugin if isinstance(plugin, cls) else None

    def setup(self, worker: Worker) -> None:
        unmap_large_buffers()
        self.worker = worker
        self.matrices: dict[str, WorkerMatrix] = {}
        self._queues = JobQueues()
        self._memory = WorkerMemory(worker, self._recall)
        scheduler = SchedulerLink(worker)
        self.compiler = Compiler(self._memory, lambda: scheduler.tell("measure", worker.address))
        self._host = Host(
            scheduler,
            threads=worker.state.nthreads,
            helpers=ThreadPoolExecutor(worker.state.nthreads, "cec-kernel"),
            user_loss_helpers=self._queues.threads,
            free_memory=self._memory.free,
            compiler=self.compiler,
        )
        # The latest steps that `cancel` was called for.
        self._cancelled: deque[tuple[str, int]] = deque(maxlen=256)
        self._domain = own_domain()
        self._loader = ThreadPoolExecutor(1, "cec-load")
        self._loading = 0  # the bytes that loads under way will take
        self._torn_down = False
        self._writers: Counter[str] = Counter()
        self._writers_changed = threading.Condition()
        worker.handlers[rpc.CALL] = rpc.serve(
            self.ping,
            self.probe,
            self.open,
            self.hold,
            self.lend,
            self.forget,
            self.drop_row_data,
            self.has,
            self.multiply,
            self.lead,
            self.cancel,
            self.drain,
        )
        worker.handlers[rpc.RELEASE] = rpc.own_release
        worker.stream_handlers[rpc.CANCEL_FETCH] = on_worker.WorkerFetches(worker).cancel
        readiness.serve(worker, scheduler)

    def teardown(self, worker: Worker) -> None:
        self._torn_down = True
        for matrix_id in list(self.matrices):
            self.forget(matrix_id)
        for pool in self._queues.threads, self._host.helpers, self._loader:
            pool.shutdown(wait=False)

    def ping(self) -> Pong:
        """Show that the event loop runs, and say how much memory there is."""
        worker = self.worker
        ours = sum(matrix.nbytes for matrix in self.matrices.values())
        other = self._memory.used - ours - on_worker.managed_bytes(worker)
        return Pong(
            executing=on_worker.executing_keys(worker),
            memory=self._memory.limit,
            pause_fraction=self._memory.pause_fraction,
            overhead=None if self._loading else max(0, other),
            domain=self._domain,
        )

    @contextmanager
    def _unless_closing(self) -> Iterator[None]:
        """Report a failure on a closing worker as a lost worker, since its threads are gone."""
        try:
            yield
        except Exception:
            closing = self._torn_down or self.worker.status in (Status.closing, Status.closed)
            if closing or not threading.main_thread().is_alive():
                raise InterruptedError("The worker is closing.") from None
            raise

    async def probe(self, location: Location, generation: str) -> None:
        """Raise unless this worker sees the store."""
        with self._unless_closing():
            await asyncio.to_thread(require_visible, location, generation)

    def link(self, matrix_id: str) -> MatrixLink | None:
        matrix = self.matrices.get(matrix_id)
        return matrix.link if matrix else None

    def has(self, matrix_id: str) -> bool:
        return matrix_id in self.matrices

    async def hold(
        self,
        spec: MatrixSpec,
        number: int,
        keep: set[int],
        load: tuple[int, ...],
        parity: Array | None,
    ) -> LoadResult:
        """End up with exactly ``keep`` and ``load``, whatever became of earlier orders."""
        matrix = self._matrix(spec)
        matrix.require_latest("hold", number)
        # An order whose connection broke may still be loading, and would add to this one's shards.
        async with matrix.one_order:
            matrix.keep_only(keep)
            if not load:
                return LoadResult([], None, [])
            return await self._load(matrix, load, parity)

    async def _load(
        self, matrix: WorkerMatrix, shards: tuple[int, ...], parity: Array | None
    ) -> LoadResult:
        layout = matrix.spec.manifest.layout
        stripe = layout.shard_bytes * layout.data_shards // layout.stripes
        # Never 0, since `ping` tells by it that a load is under way.
        size = max(1, layout.bytes_of(shards) + _STRIPES_TO_LOAD * stripe)
        self._memory.make_room(size)
        self._loading += size

        def load() -> LoadResult:
            try:
                return matrix.load(shards, parity)
            finally:
                trim_heap()

        try:
            loop = asyncio.get_running_loop()
            with self._unless_closing():
                return await loop.run_in_executor(self._loader, load)
        finally:
            self._loading -= size

    async def lend(
        self, spec: MatrixSpec, number: int, keep: list[Span], batch: Span | None, size: int
    ) -> list[str]:
        """End up with no loans but ``keep``, and a new ``batch`` of about ``size`` bytes."""
        matrix = self._matrix(spec)
        matrix.require_latest("lend", number)

        def borrow() -> list[str]:
            matrix.keep_loans(keep)
            if batch is None:
                return []
            # It is read, and then copied.
            if not self._memory.can_lend(2 * size + self._loading):
                raise MemoryError
            return matrix.borrow(batch)

        with self._unless_closing():
            return await self._queues.run("loans", 1, borrow)

    def _recall(self) -> bool:
        """Drop every loan, and tell the scheduler. Return whether there was any."""
        borrowers = [matrix for matrix in list(self.matrices.values()) if matrix.loans]
        for matrix in borrowers:
            matrix.keep_loans(())
            self._host.scheduler.tell("recalled", matrix.spec.id, self.worker.address)
        return bool(borrowers)

    async def open(self, spec: MatrixSpec) -> None:
        """Get ready to compute from the store, or raise if that is out of reach."""
        with self._unless_closing():
            await asyncio.to_thread(self._matrix(spec).open)

    def _matrix(self, spec: MatrixSpec) -> WorkerMatrix:
        if self._torn_down:
            raise InterruptedError("The worker is closing.")
        if spec.id not in self.matrices:
            self.matrices[spec.id] = _BY_SCHEME[spec.manifest.scheme](spec, self._host)
        return self.matrices[spec.id]

    def forget(self, matrix_id: str) -> None:
        if (matrix := self.matrices.pop(matrix_id, None)) is not None:
            matrix.close()

    def drop_row_data(self, matrix_id: str, name: str) -> None:
        if (matrix := self.matrices.get(matrix_id)) is not None:
            matrix.row_data.drop(name)

    async def multiply(self, matrix_id: str, job: Job) -> Answer:
        """Do a job, of a product or a step."""
        with self._unless_closing():
            return await self._multiply(matrix_id, job)

    async def _multiply(self, matrix_id: str, job: Job) -> Answer:
        if (matrix := self.matrices.get(matrix_id)) is None:
            return Answer(None)
        queue = _queue_for(job)
        if queue == "arithmetic" and _is_tiny(matrix, job):
            return matrix.compute(job)
        has_hung_up = rpc.hang_up_test()
        ticket = (job.step.user_loss, job.ticket) if isinstance(job, StepJob) else None

        def is_cancelled() -> bool:
            return has_hung_up() or ticket in self._cancelled

        if job.working_bytes > LARGE_BYTES:
            self._memory.make_room(job.working_bytes)
        width = self.worker.state.nthreads
        if queue != "arithmetic":
            width += _WAITING_JOBS

        def compute() -> Answer:
            with kept_buffers:
                return matrix.compute(job, is_cancelled)

        return await self._queues.run(queue, width, compute)

    async def lead(self, matrix_id: str, tree: JobTree, seconds: float, lead: float) -> Outcomes:
        """Do the first job of a tree, and pass the others on: see `Leader`."""
        if (matrix := self.matrices.get(matrix_id)) is None or matrix.link is None:
            return {}
        leader = Leader(matrix.link, tree, seconds, lead)
        with self._unless_closing():
            return await leader.run(partial(self.multiply, matrix_id), matrix.cancelled.is_set)

    def cancel(self, matrix_id: str, user_loss: str, ticket: int) -> None:
        """End early the jobs of one step of a user's loss."""
        self._cancelled.append((user_loss, ticket))

    @contextmanager
    def writing(self, generation: str) -> Iterator[None]:
        """Count an encode task, which a cancel cannot stop once it runs."""
        with self._writers_changed:
            self._writers[generation] += 1
        try:
            yield
        finally:
            with self._writers_changed:
                self._writers -= Counter([generation])
                self._writers_changed.notify_all()

    async def drain(self, generation: str, timeout: float) -> None:
        """Return once no task here writes ``generation``, or after ``timeout``."""

        def wait() -> None:
            with self._writers_changed:
                self._writers_changed.wait_for(lambda: generation not in self._writers, timeout)

        await asyncio.to_thread(wait)


def _queue_for(job: Job) -> str:
    """Pick the job's queue. A job waits only on later queues, so none can deadlock."""
    if isinstance(job, StepJob) and job.step.user_loss is not None:
        return f"loss {job.step.user_loss}"
    if job.via_parity:
        return "parity"
    return "store" if job.from_store else "arithmetic"


def _is_tiny(matrix: WorkerMatrix, job: Job) -> bool:
    """Whether the job ends sooner than a thread would wake."""
    if isinstance(job, StepJob) and (
        job.cost.needs_rows or job.rows * job.columns > WEIGHED_AT_ONCE
    ):
        return False
    if isinstance(job, StepJob) and job.supplies is not None and job.supplies.rules:
        return False  # it reads the store
    return matrix.elements(job) < jobs.ELEMENTS_PER_THREAD
