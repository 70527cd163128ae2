"""A client's or a worker's link to the cluster for one matrix: the lineup, and calls to holders."""

import asyncio
import threading
import time
from collections.abc import Callable, Collection, Coroutine, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from distributed import Client, Worker

from dask_cec._engine.calls import WorkerCalls
from dask_cec._errors import NewSchedulerError, released
from dask_cec._planning.lateness import Timings
from dask_cec._planning.products import PlanningMatrix
from dask_cec._planning.speed import TINY_SECONDS
from dask_cec._planning.steps import StepJob
from dask_cec._planning.workers import LiveWorker, live_shards
from dask_cec._protocol import internals, rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.messages import Answer, Lineup, MatrixSpec, Report, Sample, Update
from dask_cec._protocol.schemes import scheme_of

T = TypeVar("T")

# The lineup is followed for this long after a product, so that a loop never has to ask for it.
_FOLLOW_SECONDS = 1.0


class SchedulerLink:
    """Blocking calls to the scheduler, from any thread but the event loop's."""

    def __init__(self, node: Client | Worker) -> None:
        self.loop = internals.event_loop(node)
        self.pool = node.rpc
        self.scheduler = str(node.scheduler.address)  # type: ignore[union-attr]

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        future: Future[T] | None = None
        try:
            with suppress(RuntimeError):
                if asyncio.get_running_loop() is self.loop:
                    raise TypeError(
                        "dask-cec's calls block, so they cannot run on Dask's event loop. "
                        "Call them from an ordinary thread or task."
                    )
            while self.loop.is_running():
                future = future or asyncio.run_coroutine_threadsafe(coroutine, self.loop)
                with suppress(TimeoutError):
                    future.exception(timeout=1)
                if future.done():
                    return future.result()
            raise released()
        finally:
            if future is None:
                coroutine.close()
            elif not future.done() and self.loop.is_running():
                future.cancel()

    def call(self, name: str, *arguments: object) -> Any:
        return self.run(self.ask(name, *arguments))

    def tell(self, name: str, *arguments: object) -> Future[Any] | None:
        """Call without waiting, as the garbage collector must, in whatever thread it runs."""
        if not self.loop.is_running():
            return None
        return asyncio.run_coroutine_threadsafe(self.ask(name, *arguments), self.loop)

    def give_back(self, name: str, *arguments: object) -> None:
        """Free something on the scheduler. An interrupt ends the wait, but not the call."""
        # If the client or the scheduler has gone, so has what it held.
        with suppress(OSError, RuntimeError):
            if (call := self.tell(name, *arguments)) is not None:
                self.run(_outcome(call))

    async def ask(self, name: str, *arguments: object) -> Any:
        try:
            return await rpc.call(self.pool, self.scheduler, name, *arguments)
        except rpc.NotServedError:
            # A scheduler that ever had the plugin goes on answering.
            raise NewSchedulerError from None


class MatrixLink(SchedulerLink):
    """All that a client or a worker needs to drive one matrix's products.

    Coroutines run on the event loop. The rest may be called from any thread.
    """

    def __init__(self, node: Client | Worker, spec: MatrixSpec, matrix: PlanningMatrix) -> None:
        super().__init__(node)
        self.spec, self.matrix = spec, matrix
        self.scheme = scheme_of(spec.manifest, spec.settings.balance)
        self.lineup = Lineup(-1, ())
        self.timings = Timings()
        direct = getattr(node, "direct_to_workers", None) is not False
        self.calls = WorkerCalls(self.pool, self.scheduler, spec.id, direct)
        self._name = node.id
        self._lock = threading.Lock()
        self._active = 0
        self._last_used = 0.0
        self._report = Report()
        self._following = False
        self._waiters: set[asyncio.Future[None]] = set()
        # Not logged: whatever made a task fail, the next call will meet again.
        self.background = Background()
        # Requests that products went on without. Replaced, never changed, so any thread may read.
        self._owed: dict[asyncio.Task[Answer], str] = {}
        self._doubted: set[str] = set()
        self._knows_it_is_short = False

    @contextmanager
    def active(self) -> Iterator[None]:
        with self._lock:
            self._active += 1
        try:
            yield
        finally:
            with self._lock:
                self._active -= 1
                self._last_used = time.monotonic()

    def current(self) -> Lineup:
        """Return the lineup, asking the scheduler only if it is not being followed already."""
        if not self._following:
            self.run(self._start_following())
        return self.lineup

    def fresh(self) -> Lineup:
        self.run(self.refresh())
        return self.lineup

    def report(self, report: Report) -> None:
        with self._lock:
            self._report.samples += report.samples
            self._report.products += report.products
            self._report.recoveries += report.recoveries
        # Other news can ride on the next question, but this may change the next plan.
        if report.recoveries or any(s.seconds >= TINY_SECONDS for s in report.samples):
            self._soon(lambda: self.background.spawn(self.refresh()))

    def news(self, seen: Lineup) -> asyncio.Future[None]:
        """Return a future that is done when the lineup is no longer ``seen``, or may be stale."""
        waiter: asyncio.Future[None] = self.loop.create_future()
        if self.lineup is seen and self._following:
            self._waiters.add(waiter)
            waiter.add_done_callback(self._waiters.discard)
        else:
            waiter.set_result(None)
        return waiter

    def _wake(self) -> None:
        for waiter in list(self._waiters):
            if not waiter.done():
                waiter.set_result(None)

    async def refresh(self, *, wait: bool = False) -> None:
        with self._lock:
            report, self._report = self._report, Report()
        known = self.lineup.version, len(self.matrix.code.parity)
        update: Update = await self.ask(
            "lineup", self.spec.id, *known, report, self._active > 0, wait
        )
        if update.parity is not None:
            self.matrix.code.learn(update.parity)
        if update.lineup is not None and update.lineup.version > self.lineup.version:
            self.lineup = update.lineup
            listed = {worker.address for worker in self.lineup.workers}.union(
                self.lineup.readers or ()
            )
            for task in [task for task, address in self._owed.items() if address not in listed]:
                task.cancel()
            self.calls.keep_only(listed)
            self._knows_it_is_short &= self.lineup.readers is not None
            self._wake()

    async def _start_following(self) -> None:
        await self.refresh()
        self._last_used = time.monotonic()  # or the product that asked would have to ask again
        if not self._following:
            self._following = True
            self.background.spawn(self._follow())

    async def _follow(self) -> None:
        try:
            while self._active or time.monotonic() - self._last_used < _FOLLOW_SECONDS:
                await self.refresh(wait=True)
        finally:
            self._following = False
            self._wake()

    def _soon(self, function: Callable[[], object]) -> None:
        if self.loop.is_running():
            self.loop.call_soon_threadsafe(function)

    def is_first_to_find_it_short(self) -> bool:
        """Whether this process is yet to be warned, since the shards were last enough."""
        known, self._knows_it_is_short = self._knows_it_is_short, True
        return not known and self.call("first_warning", self.spec.id, self._name)

    # Late workers.

    def late(self, lineup: Lineup) -> frozenset[str]:
        return lineup.late.union(address for task, address in self._owed.items() if not task.done())

    def prompt(self, lineup: Lineup) -> tuple[LiveWorker, ...]:
        """Return the workers that are not late, or all of them if those are too few."""
        late = self.late(lineup)
        prompt = tuple(worker for worker in lineup.workers if worker.address not in late)
        enough = live_shards(prompt) >= self.matrix.code.data_shards
        return prompt if enough else lineup.workers

    def leave(self, address: str, task: asyncio.Task[Answer], *, owed: bool) -> None:
        """Call a request off or, if it is ``owed``, skip its worker until it ends."""
        if owed:
            with self._lock:
                self._owed = {**self._owed, task: address}
        self._soon(lambda: task.add_done_callback(self._settle) if owed else task.cancel())

    def call_off(self, address: str, job: StepJob) -> None:
        """Have a job that is owed end early. Any other ends when its connection does."""
        order = address, "call_off", job.fold_id, job.ticket
        self._soon(lambda: self.background.spawn(self.calls.call(*order)))

    def _settle(self, task: asyncio.Task[Answer]) -> None:
        with self._lock:
            address, self._owed = (
                self._owed[task],
                {t: a for t, a in self._owed.items() if t != task},
            )
        # Without this, a worker that has become slow would be gone around for ever.
        if not task.cancelled() and task.exception() is None:
            self.report(Report(Sample.of(address, task.result())))

    def doubt(self, addresses: Collection[str]) -> None:
        """Have overdue workers checked, so that other processes avoid them too. Does not wait."""
        self._soon(lambda: [self.background.spawn(self._doubt(a)) for a in addresses])

    async def _doubt(self, address: str) -> None:
        if address not in self._doubted:
            self._doubted.add(address)
            try:
                if await self.ask("check", address):
                    await self.calls.test_route(address, self.spec.settings.grace)
            finally:
                self._doubted.discard(address)


async def _outcome(call: Future[T]) -> T:
    return await asyncio.shield(asyncio.wrap_future(call))
