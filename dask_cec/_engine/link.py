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
from dask_cec._engine.timeouts import GENEROUS_SECONDS
from dask_cec._planning.lateness import KINDS_KEPT, Timings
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
        self.tree_seed = zlib.crc32(scheduler.name.encode())
        # Not logged: whatever made a task fail, the next call will meet again.
        self.background = Background()
        self._lock = threading.Lock()
        self._active_products = 0
        self._last_used = 0.0
        # What the scheduler is yet to be told.
        self._report = Report()
        self._is_following = False
        self._waiters: set[asyncio.Future[None]] = set()
        # The routes of requests that products went on without. Replaced, never changed, so any
        # thread may read.
        self._owed: dict[asyncio.Future[Outcome], tuple[str, ...]] = {}
        self._being_checked: set[str] = set()
        # For each kind of step, how many times as long as a plain product it takes.
        self._efforts: dict[Hashable, float] = {}
        self._knows_it_is_short = False
        # For workers that failed to read rows that parity also has: when to ask them again.
        self._no_store_until: dict[str, float] = {}

    def _on_the_loop(self, function: Callable[[], object]) -> None:
        if self.scheduler.loop.is_running():
            self.scheduler.loop.call_soon_threadsafe(function)

    # The lineup.

    @contextmanager
    def active(self) -> Iterator[None]:
        """Mark a product as under way, so that the lineup is followed."""
        with self._lock:
            self._active_products += 1
        try:
            yield
        finally:
            with self._lock:
                self._active_products -= 1
                self._last_used = self.now()

    def current(self) -> Lineup:
        """Return the lineup, asking the scheduler only if it is not being followed already."""
        if not self._is_following:
            self.scheduler.run(self._start_following())
        return self.lineup

    def fresh(self) -> Lineup:
        """Ask the scheduler for the lineup, and return it."""
        self.scheduler.run(self.refresh())
        return self.lineup

    def next_change(self, seen: Lineup) -> asyncio.Future[None]:
        """Return a future that is done when the lineup is no longer ``seen``, or may be stale."""
        waiter: asyncio.Future[None] = self.scheduler.loop.create_future()
        if self.lineup is seen and self._is_following:
            self._waiters.add(waiter)
            waiter.add_done_callback(self._waiters.discard)
        else:
            waiter.set_result(None)
        return waiter

    def _wake_waiters(self) -> None:
        for waiter in list(self._waiters):
            if not waiter.done():
                waiter.set_result(None)

    async def refresh(self, *, wait: bool = False) -> None:
        """Send our report, and take in any new lineup. With ``wait``, this is a long poll."""
        with self._lock:
            report = self._report
            self._report = Report()
        update: Update = await self.scheduler.ask(
            "lineup",
            self.spec.id,
            self.lineup.version,
            self.scheme.shard_count,
            report,
            self._active_products > 0,
            wait,
        )
        self.scheme.learn(update.parity)
        if update.lineup is not None and update.lineup.version > self.lineup.version:
            self._adopt(update.lineup)

    def _adopt(self, lineup: Lineup) -> None:
        self.lineup = lineup
        listed = lineup.addresses
        for outcome, route in self._owed.items():
            if not listed.issuperset(route):
                outcome.cancel()
        self.calls.keep_only(listed)
        for address in set(self._no_store_until) - listed:
            del self._no_store_until[address]
        if lineup.readers is None:
            self._knows_it_is_short = False
        self._wake_waiters()

    async def _start_following(self) -> None:
        await self.refresh()
        self._last_used = self.now()  # or the product that asked would have to ask again
        if not self._is_following:
            self._is_following = True
            self.background.spawn(self._follow())

    async def _follow(self) -> None:
        try:
            while self._is_in_use() or self._report.products:
                await self.refresh(wait=True)
        finally:
            self._is_following = False
            self._wake_waiters()

    def _is_in_use(self) -> bool:
        return self._active_products > 0 or self.now() - self._last_used < _FOLLOW_SECONDS

    # Speeds.

    def samples(self, kind: Hashable, answers: Sequence[tuple[str, Answer]]) -> list[SpeedSample]:
        """Return what one product says of its workers' speeds.

        A step's whole time counts, since a worker may be slow at the loss alone. But every worker's
        is scaled alike, to what a plain product would take, so that all kinds share one speed.
        """
        timed = [answer for _, answer in answers if answer.work and answer.seconds]
        effort = 1.0
        if timed:
            as_plain = sum(answer.seconds / answer.effort for answer in timed)
            effort = sum(answer.seconds for answer in timed) / as_plain
        if effort != 1:
            effort = self._smoothed_effort(kind, effort)
        return [s for address, answer in answers for s in SpeedSample.of(address, answer, effort)]

    def _smoothed_effort(self, kind: Hashable, latest: float) -> float:
        with self._lock:
            known = self._efforts.pop(kind, latest)
            smoothed = self._efforts[kind] = known + (latest - known) / 8
            if len(self._efforts) > KINDS_KEPT:
                oldest = next(iter(self._efforts))
                del self._efforts[oldest]
        return smoothed

    def report(self, report: Report) -> None:
        """Pass a report on to the scheduler. Does not wait."""
        with self._lock:
            self._report.samples += report.samples
            self._report.timings += report.timings
            self._report.products += report.products
            self._report.recoveries += report.recoveries
        seconds = [sample.seconds for sample in report.samples]
        seconds += [timing.computing for timing in report.timings]
        # Other news can ride on the next poll, but this may change the next plan.
        if report.recoveries or max(seconds, default=0) >= TINY_SECONDS:
            self._on_the_loop(lambda: self.background.spawn(self.refresh()))

    # The store.

    def is_first_to_find_it_short(self) -> bool:
        """Whether this process is yet to be warned, since the shards were last enough."""
        if self._knows_it_is_short:
            return False
        self._knows_it_is_short = True
        return bool(self.scheduler.call("first_warning", self.spec.id, self.scheduler.name))

    def bar_from_store(self, address: str) -> None:
        """For a while, do not have this worker read rows that parity also has."""
        self._no_store_until[address] = self.now() + GENEROUS_SECONDS

    def may_read_store(self, address: str) -> bool:
        return self._no_store_until.get(address, 0) <= self.now()

    # Late workers.

    def late(self, lineup: Lineup) -> frozenset[str]:
        """Return the workers that the scheduler finds late, and those that owe us an answer."""
        if not self._owed:
            return lineup.late
        routes = [route for outcome, route in self._owed.items() if not outcome.done()]
        late = lineup.late.union(route[-1] for route in routes)
        # An answer that must come through a late worker may be ready.
        return lineup.late.union(route[-1] for route in routes if late.isdisjoint(route[:-1]))

    def prompt(self, lineup: Lineup) -> tuple[LiveWorker, ...]:
        """Return the workers that are not late, or all of them if those are too few."""
        late = self.late(lineup)
        prompt = tuple(worker for worker in lineup.workers if worker.address not in late)
        is_enough = live_shards(prompt) >= self.matrix.data_shards
        return prompt if is_enough else lineup.workers

    def cancel_request(self, outcome: asyncio.Future[Outcome]) -> None:
        self._on_the_loop(outcome.cancel)

    def owe(self, route: tuple[str, ...], outcome: asyncio.Future[Outcome], kind: Hashable) -> None:
        """Leave a request open, and count its worker as late until it has answered."""
        with self._lock:
            self._owed = {**self._owed, outcome: route}
        self._on_the_loop(lambda: outcome.add_done_callback(partial(self._settle_owed, kind)))

    def _settle_owed(self, kind: Hashable, outcome: asyncio.Future[Outcome]) -> None:
        with self._lock:
            address = self._owed[outcome][-1]
            self._owed = {other: route for other, route in self._owed.items() if other != outcome}
        answer = None if outcome.cancelled() else outcome.result()
        # Without this, a worker that has become slow would be gone around for ever.
        if isinstance(answer, Answer):
            self.report(Report(SpeedSample.of(address, answer, self._efforts.get(kind, 1.0))))

    def cancel_job(self, address: str, job: StepJob) -> None:
        """Have a job that is owed end early. Any other ends when its connection does."""
        call = partial(self.calls.call, address, "cancel", job.step.user_loss, job.ticket)
        self._on_the_loop(lambda: self.background.spawn(call()))

    def suspect(self, addresses: Collection[str]) -> None:
        """Have overdue workers checked, so that other processes avoid them too. Does not wait."""

        def start_checks() -> None:
            for address in sorted(addresses):
                self.background.spawn(self._check(address))

        self._on_the_loop(start_checks)

    async def _check(self, address: str) -> None:
        if address in self._being_checked:
            return
        self._being_checked.add(address)
        try:
            if await self.scheduler.ask("check", address):
                await self.calls.test_route(address, self.spec.settings.grace)
        finally:
            self._being_checked.discard(address)
