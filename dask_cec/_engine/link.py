"""A client's or a worker's link to the cluster for one matrix: the lineup, and calls to holders."""

import asyncio
import threading
import time
import zlib
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from dask_cec._engine.calls import WorkerCalls
from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._engine.sender import JobSender
from dask_cec._planning.lateness import Timings
from dask_cec._planning.products import PlanningMatrix
from dask_cec._planning.speed import TINY_SECONDS
from dask_cec._planning.steps import StepJob
from dask_cec._planning.workers import LiveWorker, live_shards
from dask_cec._protocol.background import Background
from dask_cec._protocol.messages import (
    Answer,
    Lineup,
    MatrixSpec,
    Outcome,
    Report,
    SpeedSample,
    Update,
)
from dask_cec._schemes.scheme import Scheme
from dask_cec._types import Clock

# The lineup is followed for this long after a product, so that a loop never has to ask for it.
_FOLLOW_SECONDS = 1.0
_KINDS_KEPT = 64


class MatrixLink:
    """All that a client or a worker needs to drive one matrix's products.

    Coroutines run on the event loop. The rest may be called from any thread. The engine waits,
    calls and tells the time only through ``scheduler`` and ``now``.
    """

    def __init__(
        self,
        scheduler: SchedulerLink,
        spec: MatrixSpec,
        scheme: Scheme,
        matrix: PlanningMatrix,
        now: Clock = time.monotonic,
    ) -> None:
        self.scheduler = scheduler
        self.now = now
        self.spec = spec
        self.scheme = scheme
        self.matrix = matrix
        self.lineup = Lineup(-1, ())
        self.timings = Timings()
        self.calls = WorkerCalls(scheduler, spec.id, now)
        self.sender = JobSender(self.calls, now)
        self.turn = zlib.crc32(scheduler.name.encode())
        self._lock = threading.Lock()
        self._active = 0
        self._last_used = 0.0
        self._report = Report()
        self._following = False
        self._waiters: set[asyncio.Future[None]] = set()
        # Not logged: whatever made a task fail, the next call will meet again.
        self.background = Background()
        # The routes of requests that products went on without. Replaced, never changed, so any
        # thread may read.
        self._owed: dict[asyncio.Future[Outcome], tuple[str, ...]] = {}
        self._doubted: set[str] = set()
        self._efforts: dict[Hashable, float] = {}
        self._knows_it_is_short = False
        # For workers that failed to read rows that parity also has: when to ask them again.
        self.no_store_until: dict[str, float] = {}

    @contextmanager
    def active(self) -> Iterator[None]:
        with self._lock:
            self._active += 1
        try:
            yield
        finally:
            with self._lock:
                self._active -= 1
                self._last_used = self.now()

    def current(self) -> Lineup:
        """Return the lineup, asking the scheduler only if it is not being followed already."""
        if not self._following:
            self.scheduler.run(self._start_following())
        return self.lineup

    def fresh(self) -> Lineup:
        self.scheduler.run(self.refresh())
        return self.lineup

    def samples(self, kind: Hashable, answers: Sequence[tuple[str, Answer]]) -> list[SpeedSample]:
        """Return what one product says of its workers' speeds.

        A step's whole time counts, since a worker may be slow at the loss alone. But every worker's
        is scaled alike, to what a plain product would take, so that all kinds share one speed.
        """
        timed = [answer for _, answer in answers if answer.work and answer.seconds]
        effort = (
            sum(a.seconds for a in timed) / sum(a.seconds / a.effort for a in timed)
            if timed
            else 1.0
        )
        if effort != 1:
            with self._lock:
                known = self._efforts.pop(kind, effort)
                effort = self._efforts[kind] = known + (effort - known) / 8
                if len(self._efforts) > _KINDS_KEPT:
                    del self._efforts[next(iter(self._efforts))]
        return [s for address, answer in answers for s in SpeedSample.of(address, answer, effort)]

    def report(self, report: Report) -> None:
        with self._lock:
            self._report.samples += report.samples
            self._report.timings += report.timings
            self._report.products += report.products
            self._report.recoveries += report.recoveries
        # Other news can ride on the next question, but this may change the next plan.
        seconds = [s.seconds for s in report.samples] + [took.computing for took in report.timings]
        if report.recoveries or max(seconds, default=0) >= TINY_SECONDS:
            self._soon(lambda: self.background.spawn(self.refresh()))

    def news(self, seen: Lineup) -> asyncio.Future[None]:
        """Return a future that is done when the lineup is no longer ``seen``, or may be stale."""
        waiter: asyncio.Future[None] = self.scheduler.loop.create_future()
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
            report = self._report
            self._report = Report()
        known = self.lineup.version, self.scheme.shard_count
        update: Update = await self.scheduler.ask(
            "lineup", self.spec.id, *known, report, self._active > 0, wait
        )
        self.scheme.learn(update.parity)
        if update.lineup is not None and update.lineup.version > self.lineup.version:
            self.lineup = update.lineup
            listed = self.lineup.addresses
            for outcome, route in self._owed.items():
                if not listed.issuperset(route):
                    outcome.cancel()
            self.calls.keep_only(listed)
            for address in set(self.no_store_until) - listed:
                del self.no_store_until[address]
            self._knows_it_is_short &= self.lineup.readers is not None
            self._wake()

    async def _start_following(self) -> None:
        await self.refresh()
        self._last_used = self.now()  # or the product that asked would have to ask again
        if not self._following:
            self._following = True
            self.background.spawn(self._follow())

    async def _follow(self) -> None:
        try:
            while self._is_in_use() or self._report.products:
                await self.refresh(wait=True)
        finally:
            self._following = False
            self._wake()

    def _is_in_use(self) -> bool:
        return self._active > 0 or self.now() - self._last_used < _FOLLOW_SECONDS

    def _soon(self, function: Callable[[], object]) -> None:
        if self.scheduler.loop.is_running():
            self.scheduler.loop.call_soon_threadsafe(function)

    def is_first_to_find_it_short(self) -> bool:
        """Whether this process is yet to be warned, since the shards were last enough."""
        known = self._knows_it_is_short
        self._knows_it_is_short = True
        return not known and self.scheduler.call("first_warning", self.spec.id, self.scheduler.name)

    # Late workers.

    def late(self, lineup: Lineup) -> frozenset[str]:
        owed = [route for outcome, route in self._owed.items() if not outcome.done()]
        late = lineup.late.union(route[-1] for route in owed)
        # An answer that must come through a late worker may be ready.
        return lineup.late.union(route[-1] for route in owed if late.isdisjoint(route[:-1]))

    def prompt(self, lineup: Lineup) -> tuple[LiveWorker, ...]:
        """Return the workers that are not late, or all of them if those are too few."""
        late = self.late(lineup)
        prompt = tuple(worker for worker in lineup.workers if worker.address not in late)
        enough = live_shards(prompt) >= self.matrix.data_shards
        return prompt if enough else lineup.workers

    def leave(
        self, route: tuple[str, ...], outcome: asyncio.Future[Outcome], owed: Hashable | None
    ) -> None:
        """Call a request off or, if it is ``owed`` to some kind of product, skip its worker."""
        if owed is None:
            self._soon(outcome.cancel)
            return
        with self._lock:
            self._owed = {**self._owed, outcome: route}
        self._soon(lambda: outcome.add_done_callback(partial(self._settle, owed)))

    def cancel(self, address: str, job: StepJob) -> None:
        """Have a job that is owed end early. Any other ends when its connection does."""
        order = address, "cancel", job.step.user_loss, job.ticket
        self._soon(lambda: self.background.spawn(self.calls.call(*order)))

    def _settle(self, kind: Hashable, outcome: asyncio.Future[Outcome]) -> None:
        with self._lock:
            address = self._owed[outcome][-1]
            self._owed = {other: route for other, route in self._owed.items() if other != outcome}
        # Without this, a worker that has become slow would be gone around for ever.
        if not outcome.cancelled() and isinstance(answer := outcome.result(), Answer):
            self.report(Report(SpeedSample.of(address, answer, self._efforts.get(kind, 1.0))))

    def doubt(self, addresses: Collection[str]) -> None:
        """Have overdue workers checked, so that other processes avoid them too. Does not wait."""
        self._soon(lambda: [self.background.spawn(self._doubt(a)) for a in addresses])

    async def _doubt(self, address: str) -> None:
        if address not in self._doubted:
            self._doubted.add(address)
            try:
                if await self.scheduler.ask("check", address):
                    await self.calls.test_route(address, self.spec.settings.grace)
            finally:
                self._doubted.discard(address)
