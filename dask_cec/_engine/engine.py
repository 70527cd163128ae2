"""The one recovery mechanism: ask live workers for pieces until a product can be decoded.

An eager product starts here with no pieces, and a graph's last task with whatever its row-block
tasks brought. Going around a late worker is harmless, since every piece counts whoever sends it.
"""

import asyncio
import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

from dask_cec._engine.link import MatrixLink
from dask_cec._engine.requests import Dispatch, Request, Round
from dask_cec._errors import (
    CorruptShardError,
    StoreUnreachableError,
    calls_keep_failing,
    not_enough_shards,
    reading_from_the_store,
    waiting_for_shards,
)
from dask_cec._planning.jobs import Job
from dask_cec._planning.lateness import SLOW_NETWORK, first_timeout
from dask_cec._planning.products import Product
from dask_cec._planning.spans import listed, merged
from dask_cec._planning.steps import StepJob
from dask_cec._planning.tree import FanOut, TreeBuilder
from dask_cec._planning.workers import LiveWorker
from dask_cec._protocol import rpc
from dask_cec._protocol.internals import comms
from dask_cec._protocol.messages import Answer, DeliveryStatus, Lineup, Outcome, Report, is_whole

Warn = Callable[[str], None]
# Raises `JobCancelledError` once nobody waits for the work in hand.
CancelCheck = Callable[[], None]

_SLOW_STORE = 5e6  # bytes a second
# A worker that failed is asked again after this long, if the scheduler still lists it.
_REST_SECONDS = 0.25
# A short timeout is for a lack of shards. Slow reads and failing calls are given at least this.
_LEAST_PATIENCE = 30.0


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
        raise_if_cancelled: CancelCheck = lambda: None,
    ) -> None:
        self._product = product
        self._link = link
        self._raise_if_cancelled = raise_if_cancelled
        self._timeout = timeout
        self._warn = warn
        self._usable = usable
        self._report = Report()
        self._answers: list[tuple[str, Answer]] = []
        self._rounds = 0
        # How long the slowest worker took, once the product has run.
        self.computing = 0.0
        self._requests: list[Request] = []
        self._dispatch = Dispatch(product, link)
        self._doubted: set[str] = set()
        self._passed: set[str] = set()
        self._resting: dict[str, float] = {}
        self._starved = 0.0
        self._refused = 0.0
        self._has_turned_back = False
        self._failed_reads: list[float] = []

    def run(self, *, resumed: bool = False) -> Report:
        """Complete the product. ``resumed`` says that its first round was somebody else's."""
        product = self._product
        self._rounds = int(resumed)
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
        self._raise_if_cancelled()
        lineup = self._link.current()
        now = self._link.now()
        present = lineup.addresses
        for request in self._requests:
            if request.address not in present and not request.job.from_store:
                self._lose(request)
        self._give_up_hung_reads(lineup, now)
        overdue = {request.suspect() for request in self._requests if request.round.due <= now}
        if new := overdue - self._doubted:
            self._doubted |= new
            self._link.doubt(new)
        hung = any(r.job.from_store and r.round.due <= now for r in self._requests)
        if lineup.readers and (hung or self._store_keeps_failing(len(lineup.readers), now)):
            raise not_enough_shards(lineup.live_shards, self._needed, self._timeout)
        self._turn_back(lineup, overdue, now)
        jobs, expected = self._decide(lineup, overdue, now)
        if jobs is None:
            self._starve(lineup, now)
        elif not jobs and not expected:
            return False
        else:
            expected += self._begin_round(jobs, lineup, overdue)
            dues = [request.round.due for request in expected]
            # While an overdue worker cannot be spared, any answer may change that.
            awaited = expected if min(dues) > now else []
            due = min([now + 60, *(due for due in dues if due > now)])
            self._link.scheduler.run(self._exchange(lineup, awaited, due))
        self._collect()
        return not self._product.is_complete()

    def _lose(self, request: Request) -> None:
        if not request.is_lost:
            request.is_lost = True
            self._product.lost(request.job)

    def _spares_parity(self, job: Job, lineup: Lineup) -> bool:
        """Whether ``job`` reads rows from the store that parity could supply, less precisely."""
        return job.from_store and self._product.matrix.avoids_parity and not lineup.readers

    def _give_up_hung_reads(self, lineup: Lineup, now: float) -> None:
        for request in list(self._requests):
            if request.round.due <= now and self._spares_parity(request.job, lineup):
                assert request.outcome is not None
                self._link.no_store_until[request.address] = now + _LEAST_PATIENCE
                self._link.leave(request.route, request.outcome, None)
                self._requests.remove(request)

    def _readers_before_parity(self, workers: Sequence[LiveWorker], now: float) -> list[str]:
        """Return the workers that may read absent rows from the store, to spare parity."""
        if not self._product.matrix.avoids_parity:
            return []
        barred = self._link.no_store_until
        return [worker.address for worker in workers if barred.get(worker.address, 0) <= now]

    def _turn_back(self, lineup: Lineup, overdue: set[str], now: float) -> None:
        """Call off a round of detours if their rows have holders again. It costs many passes.

        Only once, or a holder that keeps failing could keep them from ever ending.
        """
        detours = [r for r in self._requests if r.job.via_parity and r.round.due > now]
        if not detours or self._has_turned_back:
            return
        avoid = self._link.late(lineup) | self._passed | overdue
        workers = [w for w in self._rested(lineup, now) if w.address not in avoid]
        spans = merged(span for request in detours for span in listed(request.job.spans))
        if self._product.matrix.share(spans, workers).absent:
            return
        self._has_turned_back = True
        for request in [r for r in self._requests if any(r.round is d.round for d in detours)]:
            assert request.outcome is not None
            self._link.leave(request.route, request.outcome, None)
            self._requests.remove(request)

    def _store_keeps_failing(self, readers: int, now: float) -> bool:
        """A store may show itself and yet give no chunk, however often it is asked."""
        return len(self._failed_reads) > readers and now - self._failed_reads[0] >= self._timeout

    def _decide(
        self, lineup: Lineup, overdue: set[str], now: float
    ) -> tuple[dict[str, Job] | None, list[Request]]:
        """Plan without the late workers if possible, and otherwise keep waiting for them."""
        readers = [a for a in lineup.readers or () if self._resting.get(a, 0) <= now]
        askable = {worker.address for worker in lineup.workers}.union(readers)
        present = lineup.addresses

        def is_hopeful(request: Request) -> bool:
            needs_reader = request.job.from_store and not self._spares_parity(request.job, lineup)
            able = (lineup.readers or ()) if needs_reader else askable
            return request.address in able and present.issuperset(request.route[:-1])

        hopeful = list(filter(is_hopeful, self._requests))
        late = self._link.late(lineup) | self._passed
        if self._usable is not None:
            late |= askable.difference(self._usable)
        # Waiting for anyone is quicker than the store, and going around would change the bits.
        patient = readers or self._link.scheme.waits_for_the_late
        choices = [frozenset[str]()] if patient else [late | overdue, late, frozenset()]
        for avoid in dict.fromkeys(choices):
            workers = [w for w in self._rested(lineup, now) if w.address not in avoid]
            expected = [r for r in hopeful if avoid.isdisjoint(r.route)]
            able = readers if lineup.readers else self._readers_before_parity(workers, now)
            jobs = self._product.needs(workers, [request.job for request in expected], able)
            if jobs is not None:
                self._passed |= avoid.intersection(request.address for request in self._requests)
                return jobs, expected
        return None, []

    def _rested(self, lineup: Lineup, now: float) -> list[LiveWorker]:
        return [worker for worker in lineup.workers if self._resting.get(worker.address, 0) <= now]

    def _begin_round(
        self, jobs: Mapping[str, Job], lineup: Lineup, overdue: set[str]
    ) -> list[Request]:
        if not jobs:
            return []
        link = self._link
        kind = self._product.kind
        traffic = self._product.traffic
        fan_out = FanOut.of(traffic, len(jobs), lineup.room, is_relayed=link.calls.is_relayed)
        reads_store = any(job.from_store for job in jobs.values())
        if lineup.readers:
            if self._warn is not None and link.is_first_to_find_it_short():
                self._warn(reading_from_the_store(lineup.live_shards, self._needed))
            timeout = max(self._timeout, _LEAST_PATIENCE) + self._store_seconds(jobs)
        elif reads_store:
            timeout = _LEAST_PATIENCE + self._store_seconds(jobs)
        else:
            timeout = link.timings.timeout(kind) or first_timeout(
                max(self._predict(jobs[w.address], w) for w in lineup.workers if w.address in jobs)
                + fan_out.first * traffic.shared / SLOW_NETWORK,
                link.spec.settings.grace,
            )
        telling = len(jobs) if not (self._rounds or lineup.readers or reads_store) else 0
        builder = TreeBuilder(lineup.domains, link.late(lineup) | overdue | self._passed, link.turn)
        this = Round(link.now(), timeout, telling, kind, builder, fan_out)
        self._rounds += 1
        self._requests += (new := [Request(address, job, this) for address, job in jobs.items()])
        return new

    def _store_seconds(self, jobs: Mapping[str, Job]) -> float:
        matrix = self._product.matrix
        return max(matrix.entries(job.spans) for job in jobs.values()) * 16 / _SLOW_STORE

    def _predict(self, job: Job, worker: LiveWorker) -> float:
        columns = job.columns
        moved: int = job.nbytes + job.rows * columns * 8
        compute = self._product.matrix.work(job.spans, columns) / worker.speed
        return compute + moved / SLOW_NETWORK

    @property
    def _needed(self) -> int:
        return self._product.matrix.data_shards

    def _starve(self, lineup: Lineup, now: float) -> None:
        if lineup.lost is not None:
            raise CorruptShardError(lineup.lost)
        if lineup.live_shards >= self._needed or lineup.readers:
            self._sit_out_rests(lineup, now)
            return
        # Short of L, the scheduler first finds out whether anyone can read the store.
        finding_out = lineup.readers is None
        found = lineup.live_shards, self._needed, self._timeout
        if self._warn is not None and not finding_out:
            self._warn(waiting_for_shards(*found, has_workers=lineup.has_workers))
            self._warn = None
        if self._starved >= self._timeout and not finding_out:
            raise not_enough_shards(*found, has_workers=lineup.has_workers)
        pause = _REST_SECONDS if finding_out else min(self._timeout - self._starved, _REST_SECONDS)
        self._starved += self._wait(lineup, now, pause)

    def _sit_out_rests(self, lineup: Lineup, now: float) -> None:
        """The scheduler knows of a way, but a call has just failed. That is no lack of shards."""
        if self._refused >= (patience := max(self._timeout, _LEAST_PATIENCE)):
            raise calls_keep_failing([a for a, end in self._resting.items() if end > now], patience)
        self._refused += self._wait(lineup, now, _REST_SECONDS)

    def _wait(self, lineup: Lineup, now: float, seconds: float) -> float:
        """Return how long it was until there was news, or ``seconds``."""
        self._link.scheduler.run(self._exchange(lineup, [], now + seconds))
        return self._link.now() - now

    async def _exchange(self, lineup: Lineup, expected: Sequence[Request], due: float) -> None:
        """Send what is unsent. Return once all ``expected`` are in, or at the first surprise."""
        wake = self._link.news(lineup)
        awaited = set(expected)

        def arrived(request: Request, outcome: asyncio.Future[Outcome]) -> None:
            planned = request in awaited and not outcome.cancelled()
            awaited.discard(request)
            if not (
                wake.done() or (planned and awaited and is_whole(request.job, outcome.result()))
            ):
                wake.set_result(None)

        if unsent := [request for request in self._requests if request.outcome is None]:
            self._dispatch.send(unsent)
        callbacks = [(r.outcome, partial(arrived, r)) for r in self._requests if r.outcome]
        for outcome, callback in callbacks:
            outcome.add_done_callback(callback)
        try:
            await asyncio.wait([wake], timeout=max(0, due - self._link.now()))
        finally:
            wake.cancel()
            for outcome, callback in callbacks:
                outcome.remove_done_callback(callback)

    def _collect(self) -> None:
        settled = dict.fromkeys(self._dispatch.settled(self._requests))
        taken = set()
        self._requests = [request for request in self._requests if request not in settled]
        for request in settled:
            assert request.outcome is not None
            if (outcome := request.outcome.result()) is DeliveryStatus.CUT_OFF:
                continue
            self._passed.discard(request.address)
            self._doubted.discard(request.address)
            is_store_error = isinstance(outcome, StoreUnreachableError | CorruptShardError)
            if is_store_error and self._spares_parity(request.job, self._link.lineup):
                self._link.no_store_until[request.address] = self._link.now() + _LEAST_PATIENCE
                continue
            answer = self._answer(request, outcome)
            self._report.warnings += answer.warnings
            if answer.pieces is not None:
                self._answers.append((request.address, answer))
                if id(answer.pieces) not in taken:
                    taken.add(id(answer.pieces))
                    self._product.pieces.append(answer.pieces)
            if request.job.from_store:
                failed = answer.pieces is None
                self._failed_reads = [*self._failed_reads, self._link.now()] if failed else []
            if not is_whole(request.job, answer):
                self._resting[request.address] = self._link.now() + _REST_SECONDS

    def _answer(self, request: Request, outcome: Outcome) -> Answer:
        """Raise what asking again would not mend."""
        if isinstance(outcome, Answer):
            if outcome.error is not None:
                raise comms.unpickle_error(outcome.error)
            return outcome
        assert isinstance(outcome, Exception)
        if isinstance(outcome, CorruptShardError) or not isinstance(outcome, OSError):
            # A copy, or the error and this engine would keep each other, and the row data, alive.
            raise copy.copy(outcome)
        if rpc.is_lost_connection(outcome):
            self._lose(request)
        return Answer(None)

    def _leave_unanswered(self) -> None:
        """A worker that was gone around owes its answer. The other requests are cancelled."""
        self._dispatch.end()
        owed = [r for r in self._requests if r.outcome is not None and r.address in self._passed]
        kept_open = {request.route[0] for request in owed}
        for request in self._requests:
            if request.outcome is not None:
                kind = request.round.kind if request.address in self._passed else None
                self._link.leave(request.route, request.outcome, kind)
                job = request.job
                if (
                    request.route[0] in kept_open
                    and isinstance(job, StepJob)
                    and job.step.user_loss
                ):
                    self._link.cancel(request.address, job)
