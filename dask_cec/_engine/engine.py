"""The one recovery mechanism: ask live workers for pieces until a product can be decoded.

An eager product starts here with no pieces, and a graph's last task with whatever its row-block
tasks brought. Going around a late worker is harmless, since every piece counts whoever sends it.
"""

import asyncio
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dask_cec._engine.link import MatrixLink
from dask_cec._errors import (
    CorruptShardError,
    not_enough_shards,
    reading_from_the_store,
    waiting_for_shards,
)
from dask_cec._planning.lateness import beside_peers, first_allowance
from dask_cec._planning.products import Job, Product
from dask_cec._planning.steps import StepJob
from dask_cec._planning.workers import LiveWorker, live_shards
from dask_cec._protocol import internals, rpc
from dask_cec._protocol.messages import Answer, Lineup, Report

Warn = Callable[[str], None]
# Raises `UnwantedError` once nobody waits for the work in hand.
GoOn = Callable[[], None]

_SLOW_NETWORK, _SLOW_STORE = 50e6, 5e6  # bytes a second
# A worker that failed is asked again after this long, if the scheduler still lists it.
_REST_SECONDS = 0.25
# A read that outlasts a slow store by this, or by the timeout if that is more, has hung.
_STORE_SECONDS = 30.0


@dataclass
class _Round:
    """Jobs that went out together, and so should end together."""

    began: float
    allowance: float
    # How many answers it takes for the round to say how long such a product lasts; 0 if none do.
    telling: int
    kind: Hashable
    answers: list[float] = field(default_factory=list)
    # If row data had to be sent: its bytes, and the time allowed besides.
    supplies: int = 0
    grace: float = 0.0

    @property
    def due(self) -> float:
        allowance = self.allowance + self.grace + self.supplies / _SLOW_NETWORK
        return self.began + beside_peers(allowance, max(self.answers, default=0))


@dataclass(eq=False)
class _Request:
    address: str
    job: Job
    round: _Round
    task: asyncio.Task[Answer] | None = None
    is_lost: bool = False


class Engine:
    """Drives one product. ``warn`` is called at most once, if too few shards are live.

    Workers that are not among ``usable`` count as late from the start.
    """

    def __init__(
        self,
        product: Product[Any],
        link: MatrixLink,
        timeout: float,
        warn: Warn | None = None,
        usable: Collection[str] | None = None,
        go_on: GoOn = lambda: None,
    ) -> None:
        self._product, self._link, self._go_on = product, link, go_on
        self._timeout, self._warn, self._usable = timeout, warn, usable
        self._report = Report()
        self._answers: list[tuple[str, Answer]] = []
        self._rounds = 0
        # How long the slowest worker took, once the product has run.
        self.computing = 0.0
        self._requests: list[_Request] = []
        self._doubted: set[str] = set()
        self._passed: set[str] = set()
        self._resting: dict[str, float] = {}
        self._starved = 0.0
        self._failed_reads: list[float] = []

    def run(self, *, resumed: bool = False) -> Report:
        """Complete the product. ``resumed`` says that its first round was somebody else's."""
        product, self._rounds = self._product, int(resumed)
        if not (product.pieces and product.is_complete()):
            with self._link.active():
                try:
                    while self._step():
                        pass
                finally:
                    self._leave_unanswered()
        self._report.samples = self._link.samples(product.kind, self._answers)
        self.computing = max((answer.seconds for _, answer in self._answers), default=0.0)
        self._report.recoveries = int(self._rounds > 1)
        self._report.warnings += product.warnings()
        return self._report

    def _step(self) -> bool:
        self._go_on()
        lineup, now = self._link.current(), self._link.now()
        listed = {worker.address for worker in lineup.workers}.union(lineup.readers or ())
        for request in self._requests:
            if request.address not in listed and not request.job.from_store:
                self._lose(request)
        overdue = {request.address for request in self._requests if request.round.due <= now}
        if new := overdue - self._doubted:
            self._doubted |= new
            self._link.doubt(new)
        hung = any(r.job.from_store and r.round.due <= now for r in self._requests)
        if lineup.readers and (hung or self._store_keeps_failing(len(lineup.readers), now)):
            raise not_enough_shards(lineup.live_shards, self._needed, self._timeout)
        jobs, expected = self._decide(lineup, overdue, now)
        if jobs is None:
            self._starve(lineup, now)
        elif not jobs and not expected:
            return False
        else:
            expected += self._begin_round(jobs, lineup)
            dues = [request.round.due for request in expected]
            # While an overdue worker cannot be spared, any answer may change that.
            awaited = expected if min(dues) > now else []
            due = min([now + 60, *(due for due in dues if due > now)])
            self._link.scheduler.run(self._exchange(lineup, awaited, due))
        self._collect()
        return not self._product.is_complete()

    def _lose(self, request: _Request) -> None:
        if not request.is_lost:
            request.is_lost = True
            self._product.lost(request.job)

    def _store_keeps_failing(self, readers: int, now: float) -> bool:
        """A store may show itself and yet give no chunk, however often it is asked."""
        return len(self._failed_reads) > readers and now - self._failed_reads[0] >= self._timeout

    def _decide(
        self, lineup: Lineup, overdue: set[str], now: float
    ) -> tuple[dict[str, Job] | None, list[_Request]]:
        """Plan without the late workers if possible, and otherwise keep waiting for them."""
        readers = [a for a in lineup.readers or () if self._resting.get(a, 0) <= now]
        listed = {worker.address for worker in lineup.workers}.union(readers)
        hopeful = [
            r
            for r in self._requests
            if r.address in ((lineup.readers or ()) if r.job.from_store else listed)
        ]
        late = self._link.late(lineup) | self._passed
        if self._usable is not None:
            late |= listed.difference(self._usable)
        # Waiting for anyone is quicker than the store, and going around would change the bits.
        patient = readers or self._link.scheme.waits_for_the_late
        choices = [frozenset[str]()] if patient else [late | overdue, late, frozenset()]
        for avoid in dict.fromkeys(choices):
            workers = [w for w in self._rested(lineup, now) if w.address not in avoid]
            expected = [r for r in hopeful if r.address not in avoid]
            jobs = self._product.needs(workers, [request.job for request in expected], readers)
            if jobs is not None:
                self._passed |= avoid.intersection(request.address for request in self._requests)
                return jobs, expected
        return None, []

    def _rested(self, lineup: Lineup, now: float) -> list[LiveWorker]:
        return [worker for worker in lineup.workers if self._resting.get(worker.address, 0) <= now]

    def _begin_round(self, jobs: Mapping[str, Job], lineup: Lineup) -> list[_Request]:
        if not jobs:
            return []
        if lineup.readers:
            if self._warn is not None and self._link.is_first_to_find_it_short():
                self._warn(reading_from_the_store(lineup.live_shards, self._needed))
            allowance = max(self._timeout, _STORE_SECONDS) + self._store_seconds(jobs)
        else:
            allowance = self._link.timings.allowance(self._product.kind) or first_allowance(
                max(self._predict(jobs[w.address], w) for w in lineup.workers if w.address in jobs),
                self._link.spec.settings.grace,
            )
        telling = len(jobs) if not (self._rounds or lineup.readers) else 0
        this = _Round(self._link.now(), allowance, telling, self._product.kind)
        self._rounds += 1
        self._requests += (new := [_Request(address, job, this) for address, job in jobs.items()])
        return new

    def _store_seconds(self, jobs: Mapping[str, Job]) -> float:
        matrix = self._product.matrix
        return max(matrix.entries(job.spans) for job in jobs.values()) * 16 / _SLOW_STORE

    def _predict(self, job: Job, worker: LiveWorker) -> float:
        columns = job.columns
        moved: int = job.nbytes + job.rows * columns * job.operand.itemsize
        compute = self._product.matrix.work(job.spans, columns) / worker.speed
        return compute + moved / _SLOW_NETWORK

    @property
    def _needed(self) -> int:
        return self._product.matrix.data_shards

    def _starve(self, lineup: Lineup, now: float) -> None:
        if lineup.lost is not None:
            raise CorruptShardError(lineup.lost)
        # Short of L, the scheduler first finds out whether anyone can read the store.
        finding_out = lineup.live_shards < self._needed and lineup.readers is None
        if self._warn is not None and lineup.readers == ():
            self._warn(
                waiting_for_shards(
                    lineup.live_shards, self._needed, self._timeout, has_workers=lineup.has_workers
                )
            )
            self._warn = None
        if self._starved >= self._timeout and not finding_out:
            live = live_shards(self._rested(lineup, now))
            raise not_enough_shards(
                live, self._needed, self._timeout, has_workers=lineup.has_workers
            )
        pause = _REST_SECONDS if finding_out else min(self._timeout - self._starved, _REST_SECONDS)
        self._link.scheduler.run(self._exchange(lineup, [], now + pause))
        self._starved += self._link.now() - now

    async def _exchange(self, lineup: Lineup, expected: Sequence[_Request], due: float) -> None:
        """Send what is unsent. Return once all ``expected`` are in, or at the first surprise."""
        wake = self._link.news(lineup)
        awaited = set(expected)

        def arrived(request: _Request, task: asyncio.Task[Answer]) -> None:
            planned = request in awaited and not task.cancelled() and task.exception() is None
            awaited.discard(request)
            if not (planned and awaited and _is_whole(request, task.result())) and not wake.done():
                wake.set_result(None)

        callbacks = []
        for request in self._requests:
            request.task = request.task or self._link.background.spawn(self._ask(request))
            callbacks.append((request.task, lambda task, r=request: arrived(r, task)))
            request.task.add_done_callback(callbacks[-1][1])
        try:
            await asyncio.wait([wake], timeout=max(0, due - self._link.now()))
        finally:
            wake.cancel()
            for task, callback in callbacks:
                task.remove_done_callback(callback)

    async def _ask(self, request: _Request) -> Answer:
        answer: Answer = await self._link.calls.call(request.address, "multiply", request.job)
        this = request.round
        while answer.lacking:
            # Sending row data is no lateness, and says nothing of how long a step takes.
            job = self._product.supplied(request.job, answer.lacking)
            this.supplies += job.nbytes
            this.telling, this.grace = 0, self._link.spec.settings.grace
            answer = await self._link.calls.call(request.address, "multiply", job)
        if _is_whole(request, answer):
            this.answers.append(self._link.now() - this.began)
            if len(this.answers) == this.telling:
                self._link.timings.record(this.kind, this.answers)
        return answer

    def _collect(self) -> None:
        for request in list(self._requests):
            if request.task is None or not request.task.done():
                continue
            self._requests.remove(request)
            self._passed.discard(request.address)
            self._doubted.discard(request.address)
            try:
                answer = request.task.result()
            except CorruptShardError:
                raise
            except (OSError, asyncio.CancelledError) as error:
                answer = Answer(None)
                if isinstance(error, OSError) and rpc.is_lost_connection(error):
                    self._lose(request)
            if answer.error is not None:
                raise internals.unpickle_error(answer.error)
            self._report.warnings += answer.warnings
            if answer.pieces is not None:
                self._product.pieces.append(answer.pieces)
                self._answers.append((request.address, answer))
            if request.job.from_store:
                failed = answer.pieces is None
                self._failed_reads = [*self._failed_reads, self._link.now()] if failed else []
            if not _is_whole(request, answer):
                self._resting[request.address] = self._link.now() + _REST_SECONDS

    def _leave_unanswered(self) -> None:
        """A worker that was gone around owes its answer. The other requests are called off."""
        for request in self._requests:
            if request.task is not None:
                is_owed = request.address in self._passed
                self._link.leave(
                    request.address, request.task, request.round.kind if is_owed else None
                )
                if is_owed and isinstance(job := request.job, StepJob) and job.is_guest:
                    self._link.call_off(request.address, job)


def _is_whole(request: _Request, answer: Answer) -> bool:
    return answer.pieces is not None and len(answer.pieces.spans) == len(request.job.spans)
