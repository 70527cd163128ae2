"""The one recovery mechanism: ask live workers for pieces until a product can be decoded.

An eager product starts here with no pieces, and a graph's last task with whatever its row-block
tasks brought. Going around a late worker is harmless, since every piece counts whoever sends it.
"""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from dask_cec._engine import timeouts
from dask_cec._engine.link import MatrixLink
from dask_cec._engine.requests import Dispatch, Request, Round
from dask_cec._engine.shortage import Shortage, Warn
from dask_cec._errors import (
    CorruptShardError,
    NotEnoughShardsError,
    StoreGoneError,
    StoreUnreachableError,
)
from dask_cec._planning.jobs import Job
from dask_cec._planning.products import Product
from dask_cec._planning.spans import listed, merged
from dask_cec._planning.steps import StepJob
from dask_cec._planning.tree import FanOut, TreeBuilder
from dask_cec._planning.workers import LiveWorker
from dask_cec._protocol import rpc
from dask_cec._protocol.internals import comms
from dask_cec._protocol.messages import Answer, DeliveryStatus, Lineup, Outcome, Report, is_whole

# Raises `JobCancelledError` once nobody waits for the work in hand.
CancelCheck = Callable[[], None]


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
        # How long the slowest worker took, once the product has run.
        self.computing = 0.0
        self._product = product
        self._link = link
        self._timeout = timeout
        self._usable = usable
        self._raise_if_cancelled = raise_if_cancelled
        self._dispatch = Dispatch(product, link)
        self._shortage = Shortage(link, timeout, warn)
        self._report = Report()
        self._answers: list[tuple[str, Answer]] = []
        self._rounds = 0
        # Those that are still open.
        self._requests: list[Request] = []
        # Overdue workers that the scheduler has been told of, and those that a plan went around.
        self._suspected: set[str] = set()
        self._bypassed: set[str] = set()
        # For workers whose call has failed: when they may be asked again.
        self._backoff_until: dict[str, float] = {}
        self._has_cancelled_parity = False
        # What a worker last said when it could not read the store.
        self._store_failure: str | None = None

    def run(self, *, resumed: bool = False) -> Report:
        """Complete the product. ``resumed`` says that its first round was somebody else's."""
        product = self._product
        self._rounds = 1 if resumed else 0
        if not (product.pieces and product.is_complete()):
            with self._link.active():
                try:
                    while self._advance():
                        pass
                except NotEnoughShardsError as error:
                    if self._store_failure is not None:
                        error.add_note(f"A worker could not read the store: {self._store_failure}")
                    raise
                finally:
                    self._abandon_open_requests()
        self.computing = max((answer.seconds for _, answer in self._answers), default=0.0)
        self._report.samples = self._link.samples(product.kind, self._answers)
        self._report.recoveries = 1 if self._rounds > 1 else 0
        self._report.warnings += product.warnings()
        return self._report

    def _advance(self) -> bool:
        """Plan, send, and wait for news. Return whether there is more to do."""
        self._raise_if_cancelled()
        lineup = self._link.current()
        now = self._link.now()
        overdue = self._review_requests(lineup, now)
        jobs, expected = self._plan(lineup, overdue, now)
        if jobs is None:
            failing = [address for address, end in self._backoff_until.items() if end > now]
            pause = self._shortage.next_pause(lineup, failing)
            self._wait(lineup, [], now + pause)
            self._shortage.waited(lineup, self._link.now() - now)
        elif jobs or expected:
            expected += self._begin_round(jobs, lineup, overdue)
            deadlines = [request.round.due for request in expected]
            # While an overdue worker cannot be spared, any answer may change that.
            awaited = expected if min(deadlines) > now else []
            coming = [deadline for deadline in deadlines if deadline > now]
            self._wait(lineup, awaited, min([now + timeouts.GENEROUS_SECONDS, *coming]))
        else:
            return False
        self._collect()
        return not self._product.is_complete()

    def _wait(self, lineup: Lineup, awaited: Sequence[Request], until: float) -> None:
        self._link.scheduler.run(self._dispatch.exchange(self._requests, awaited, lineup, until))

    # Open requests.

    def _review_requests(self, lineup: Lineup, now: float) -> set[str]:
        """Deal with requests that are lost, hung or needless. Return the overdue workers."""
        present = lineup.addresses
        for request in list(self._requests):
            if request.address not in present and not request.job.from_store:
                self._lose(request)
            if request.round.due <= now and self._spares_parity(request.job, lineup):
                self._link.bar_from_store(request.address)
                self._cancel(request)
        overdue_requests = [request for request in self._requests if request.round.due <= now]
        overdue = {request.blamed() for request in overdue_requests}
        if not overdue <= self._suspected:
            self._link.suspect(overdue - self._suspected)
            self._suspected |= overdue
        is_read_hung = any(request.job.from_store for request in overdue_requests)
        self._shortage.require_a_working_store(lineup, is_read_hung=is_read_hung)
        self._cancel_needless_parity(lineup, overdue, now)
        return overdue

    def _lose(self, request: Request) -> None:
        if not request.is_lost:
            request.is_lost = True
            self._product.lost(request.job)

    def _cancel(self, request: Request) -> None:
        assert request.outcome is not None
        self._link.cancel_request(request.outcome)
        self._requests.remove(request)

    def _cancel_needless_parity(self, lineup: Lineup, overdue: set[str], now: float) -> None:
        """Cancel a round that goes via parity, which is slow, if its rows have holders again.

        Only once, or a holder that keeps failing could keep such rounds from ever ending.
        """
        via_parity = [r for r in self._requests if r.job.via_parity and r.round.due > now]
        if not via_parity or self._has_cancelled_parity:
            return
        avoided = self._link.late(lineup) | self._bypassed | overdue
        spans = merged(span for request in via_parity for span in listed(request.job.spans))
        if self._product.matrix.share(spans, self._askable(lineup, avoided, now)).absent:
            return
        self._has_cancelled_parity = True
        rounds = {request.round for request in via_parity}
        for request in list(self._requests):
            if request.round in rounds:
                self._cancel(request)

    def _abandon_open_requests(self) -> None:
        """Cancel what is still open, except that a worker that was gone around owes its answer."""
        self._dispatch.end()
        sent = [request for request in self._requests if request.outcome is not None]
        kept_open = {request.route[0] for request in sent if request.address in self._bypassed}
        for request in sent:
            assert request.outcome is not None
            if request.address in self._bypassed:
                self._link.owe(request.route, request.outcome, request.round.kind)
            else:
                self._link.cancel_request(request.outcome)
            job = request.job
            if request.route[0] in kept_open and isinstance(job, StepJob) and job.step.user_loss:
                self._link.cancel_job(request.address, job)

    # Planning.

    def _plan(
        self, lineup: Lineup, overdue: set[str], now: float
    ) -> tuple[dict[str, Job] | None, list[Request]]:
        """Return the new jobs, or None if there is no plan, and the open requests that count.

        It goes without the late workers if it can, and otherwise keeps waiting for them.
        """
        readers = [a for a in lineup.readers or () if self._backoff_until.get(a, 0) <= now]
        able = {worker.address for worker in lineup.workers}.union(readers)
        answerable = [r for r in self._requests if self._can_be_answered(r, lineup, able)]
        late = self._link.late(lineup) | self._bypassed
        if self._usable is not None:
            late |= able.difference(self._usable)
        nobody = frozenset[str]()
        # Waiting for anyone is quicker than the store, and going around would change the bits.
        must_wait = readers or self._link.scheme.waits_for_the_late
        for avoided in dict.fromkeys([nobody] if must_wait else [late | overdue, late, nobody]):
            workers = self._askable(lineup, avoided, now)
            expected = [request for request in answerable if avoided.isdisjoint(request.route)]
            if not lineup.readers:
                readers = self._readers_before_parity(workers)
            jobs = self._product.needs(workers, [request.job for request in expected], readers)
            if jobs is not None:
                self._bypassed |= avoided.intersection(r.address for r in self._requests)
                return jobs, expected
        return None, []

    def _askable(self, lineup: Lineup, avoided: Collection[str], now: float) -> list[LiveWorker]:
        return [
            worker
            for worker in lineup.workers
            if worker.address not in avoided and self._backoff_until.get(worker.address, 0) <= now
        ]

    def _can_be_answered(self, request: Request, lineup: Lineup, able: Collection[str]) -> bool:
        if request.job.from_store and not self._spares_parity(request.job, lineup):
            able = lineup.readers or ()
        return request.address in able and lineup.addresses.issuperset(request.route[:-1])

    def _spares_parity(self, job: Job, lineup: Lineup) -> bool:
        """Whether ``job`` reads rows from the store that parity could supply, less precisely."""
        return job.from_store and self._product.matrix.avoids_parity and not lineup.readers

    def _readers_before_parity(self, workers: Sequence[LiveWorker]) -> list[str]:
        """Return the workers that may read absent rows from the store, to spare parity."""
        if not self._product.matrix.avoids_parity:
            return []
        return [worker.address for worker in workers if self._link.may_read_store(worker.address)]

    def _begin_round(
        self, jobs: Mapping[str, Job], lineup: Lineup, overdue: set[str]
    ) -> list[Request]:
        """Make the requests for these jobs. The next wait sends them."""
        if not jobs:
            return []
        link = self._link
        product = self._product
        fan_out = FanOut.of(
            product.traffic, len(jobs), lineup.room, is_relayed=link.calls.is_relayed
        )
        reads_store = bool(lineup.readers) or any(job.from_store for job in jobs.values())
        if lineup.readers:
            self._shortage.warn_of_reading(lineup)
        if reads_store:
            least = self._timeout if lineup.readers else 0.0
            timeout = timeouts.for_reading(product, jobs, least)
        else:
            timeout = timeouts.for_computing(product, jobs, link, lineup, fan_out)
        unreliable = link.late(lineup) | overdue | self._bypassed
        is_typical = not (self._rounds or reads_store)
        new_round = Round(
            began=link.now(),
            timeout=timeout,
            answers_to_time=len(jobs) if is_typical else 0,
            kind=product.kind,
            builder=TreeBuilder(lineup.domains, unreliable, link.tree_seed),
            fan_out=fan_out,
        )
        self._rounds += 1
        requests = [Request(address, job, new_round) for address, job in jobs.items()]
        self._requests += requests
        return requests

    # Answers.

    def _collect(self) -> None:
        """Take in the outcome of each request that has one."""
        settled, self._requests = self._dispatch.split_settled(self._requests)
        # Answers that a leader has added up share their pieces.
        seen_pieces = set()
        for request in settled:
            assert request.outcome is not None
            answer = self._answer(request, request.outcome.result())
            if answer is None:
                continue
            self._report.warnings += answer.warnings
            if answer.pieces is not None:
                self._answers.append((request.address, answer))
                if id(answer.pieces) not in seen_pieces:
                    seen_pieces.add(id(answer.pieces))
                    self._product.pieces.append(answer.pieces)
            if request.job.from_store:
                self._shortage.note_read(has_failed=answer.pieces is None)
            if not is_whole(request.job, answer):
                self._backoff_until[request.address] = self._link.now() + timeouts.BACKOFF_SECONDS

    def _answer(self, request: Request, outcome: Outcome) -> Answer | None:
        """Return an outcome as an answer, or None if the worker may be asked again at once.

        Raise what asking again would not mend.
        """
        if outcome is DeliveryStatus.CUT_OFF:
            return None
        self._bypassed.discard(request.address)
        self._suspected.discard(request.address)
        if isinstance(outcome, Answer):
            if outcome.error is not None:
                raise comms.unpickle_error(outcome.error)
            return outcome
        assert isinstance(outcome, Exception)
        is_store_error = isinstance(outcome, StoreUnreachableError | CorruptShardError)
        if is_store_error and self._spares_parity(request.job, self._link.lineup):
            self._link.bar_from_store(request.address)
            return None
        # Such a job wanted row data, which nothing else can supply.
        is_row_data_gone = isinstance(outcome, StoreGoneError) and not request.job.from_store
        is_final = isinstance(outcome, CorruptShardError) or is_row_data_gone
        if is_final or not isinstance(outcome, OSError):
            # A copy, or the error and this engine would keep each other, and the row data, alive.
            raise copy.copy(outcome)
        if is_store_error:
            self._store_failure = str(outcome)
        if rpc.is_lost_connection(outcome):
            self._lose(request)
        return Answer(None)
