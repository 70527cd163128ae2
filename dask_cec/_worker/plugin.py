"""The worker's half: it keeps shards in memory and multiplies them for whoever asks."""

import asyncio
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Self

import psutil
from distributed import Worker, WorkerPlugin
from distributed.core import Status
from distributed.system import MEMORY_LIMIT

from dask_cec._engine.link import MatrixLink
from dask_cec._planning.products import Job
from dask_cec._protocol import internals, rpc
from dask_cec._protocol.messages import PLUGIN_NAME, Answer, Held, MatrixSpec, Pong
from dask_cec._protocol.settings import own_domain
from dask_cec._store.loading import load_shards
from dask_cec._store.location import Location
from dask_cec._store.reading import Reader, require_visible
from dask_cec._types import Array
from dask_cec._worker import kernel, streaming


@dataclass
class WorkerMatrix:
    """One matrix on one worker. ``shards`` is replaced, never changed, so readers need no lock."""

    spec: MatrixSpec
    shards: dict[int, Array] = field(default_factory=dict)
    link: MatrixLink | None = None
    cancelled: threading.Event = field(default_factory=threading.Event)


class CECWorkerPlugin(WorkerPlugin):
    name = PLUGIN_NAME

    @classmethod
    def on(cls, worker: Worker) -> Self | None:
        plugin = worker.plugins.get(PLUGIN_NAME)
        return plugin if isinstance(plugin, cls) else None

    def setup(self, worker: Worker) -> None:
        self.worker = worker
        self.matrices: dict[str, WorkerMatrix] = {}
        self._threads: int = worker.state.nthreads
        # Not Dask's threads: a one-thread worker's last task asks this very worker for pieces.
        self._callers = ThreadPoolExecutor(self._threads, "cec-product")
        self._helpers = ThreadPoolExecutor(max(1, self._threads - 1), "cec-kernel")
        self._loader = ThreadPoolExecutor(1, "cec-load")
        self._loading = 0
        self._torn_down = False
        self._writers: Counter[str] = Counter()
        self._writers_changed = threading.Condition()
        worker.handlers[rpc.CALL] = rpc.serve(
            self.ping,
            self.probe,
            self.open,
            self.hold,
            self.forget,
            self.has,
            self.multiply,
            self.drain,
        )
        worker.stream_handlers[rpc.CALL_OFF_FETCH] = internals.WorkerFetches(worker).call_off

    def teardown(self, worker: Worker) -> None:
        self._torn_down = True
        for matrix_id in list(self.matrices):
            self.forget(matrix_id)
        for pool in self._callers, self._helpers, self._loader:
            pool.shutdown(wait=False)

    def ping(self) -> Pong:
        worker = self.worker
        shards = sum(s.nbytes for r in self.matrices.values() for s in r.shards.values())
        other = psutil.Process().memory_info().rss - shards - internals.managed_bytes(worker)
        return Pong(
            executing=internals.executing_keys(worker),
            memory=worker.memory_manager.memory_limit or MEMORY_LIMIT,
            overhead=None if self._loading else max(0, other),
            domain=own_domain(),
        )

    @contextmanager
    def _unless_closing(self) -> Iterator[None]:
        """A worker that closes loses its threads. What fails then is no fault of the store's."""
        try:
            yield
        except Exception:
            closing = self._torn_down or self.worker.status in (Status.closing, Status.closed)
            if closing or not threading.main_thread().is_alive():
                raise InterruptedError("The worker is closing.") from None
            raise

    async def probe(self, location: Location, generation: str) -> None:
        with self._unless_closing():
            await asyncio.to_thread(require_visible, location, generation)

    def link(self, matrix_id: str) -> MatrixLink | None:
        return matrix.link if (matrix := self.matrices.get(matrix_id)) else None

    def has(self, matrix_id: str) -> bool:
        return matrix_id in self.matrices

    async def hold(
        self, spec: MatrixSpec, keep: set[int], load: tuple[int, ...], parity: Array
    ) -> Held:
        """End up with exactly ``keep`` and ``load``, whatever became of earlier orders."""
        if self._torn_down:
            raise InterruptedError("The worker is closing.")
        matrix = self.matrices.setdefault(spec.id, WorkerMatrix(spec))
        matrix.shards = {n: shard for n, shard in matrix.shards.items() if n in keep}
        if not load:
            return Held([], None, [])
        self._loading += 1
        try:
            loop = asyncio.get_running_loop()
            with self._unless_closing():
                return await loop.run_in_executor(self._loader, self._load, matrix, load, parity)
        finally:
            self._loading -= 1

    async def open(self, spec: MatrixSpec) -> None:
        """Get ready to compute from the store, or raise if that is out of reach."""
        with self._unless_closing():
            await asyncio.to_thread(
                self._open, self.matrices.setdefault(spec.id, WorkerMatrix(spec))
            )

    def _open(self, matrix: WorkerMatrix) -> tuple[Reader, MatrixLink]:
        spec = matrix.spec
        require_visible(spec.location, spec.manifest.layout.generation)
        reader = Reader(spec.location, spec.manifest)
        if matrix.link is None:
            link = MatrixLink(self.worker, spec, reader.exponents())
            matrix.link = matrix.link or link  # another thread may have been quicker
        return reader, matrix.link

    def _load(self, matrix: WorkerMatrix, shards: tuple[int, ...], parity: Array) -> Held:
        spec = matrix.spec
        layout = spec.manifest.layout
        reader, link = self._open(matrix)
        link.matrix.code.learn(parity)
        loaded = load_shards(
            reader,
            shards,
            parity,
            link.matrix.exponents,
            save_below=int(spec.settings.store_growth * layout.data_shards),
            cancelled=matrix.cancelled,
        )
        if not matrix.cancelled.is_set():
            matrix.shards = {**matrix.shards, **loaded.shards}
        return Held(loaded.saved, loaded.not_saved_because, reader.notices())

    def forget(self, matrix_id: str) -> None:
        if (matrix := self.matrices.pop(matrix_id, None)) is not None:
            matrix.cancelled.set()
            matrix.shards = {}

    def compute(self, matrix_id: str, job: Job) -> Answer:
        matrix = self.matrices.get(matrix_id)

        def multiply(shards: Mapping[int, Array], job: Job) -> Answer:
            return kernel.multiply(shards, job, self._helpers, kernel.calls_at_once(self._threads))

        try:
            if matrix is not None and job.from_store:
                reader, link = self._open(matrix)
                return streaming.multiply(
                    matrix.shards, job, reader, link.matrix.exponents, multiply
                )
            return multiply(matrix.shards if matrix else {}, job)
        except RuntimeError:
            if matrix_id in self.matrices:
                raise
            return Answer(None)  # the worker began to close, and took its threads away

    async def multiply(self, matrix_id: str, job: Job) -> Answer:
        if (matrix := self.matrices.get(matrix_id)) is None:
            return Answer(None)
        width = matrix.spec.manifest.layout.shard_shape[1]
        is_tiny = job.rows * width * job.operand.shape[1] < kernel.ELEMENTS_PER_THREAD
        if is_tiny and not job.from_store:
            return self.compute(matrix_id, job)
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._callers, self.compute, matrix_id, job)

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
        def wait() -> None:
            with self._writers_changed:
                self._writers_changed.wait_for(lambda: generation not in self._writers, timeout)

        await asyncio.to_thread(wait)
