"""A product's requests: one for each job, sent straight to its worker or through others."""

import asyncio
import threading
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from dask_cec._engine.link import MatrixLink
from dask_cec._planning.jobs import Job
from dask_cec._planning.lateness import SLOW_NETWORK, beside_peers, slack_of
from dask_cec._planning.products import Product
from dask_cec._planning.tree import FanOut, JobTree, TreeBuilder
from dask_cec._protocol.messages import (
    Answer,
    DeliveryStatus,
    Lineup,
    Outcome,
    Outcomes,
    is_whole,
)


@dataclass(eq=False)
class Round:
    """Jobs that went out together, and so should end together."""

    began: float
    timeout: float
    # How many answers it takes for the round to say how long such a product lasts; 0 if none do.
    answers_to_time: int
    kind: Hashable
    builder: TreeBuilder
    fan_out: FanOut
    # The seconds until each whole answer.
    answer_times: list[float] = field(default_factory=list)
    # Of the answers that were not kept back for a late worker's sake.
    slowest: float = 0.0
    # If row data had to be sent: its bytes, and the time allowed besides.
    supplied_bytes: int = 0
    grace: float = 0.0

    @property
    def due(self) -> float:
        timeout = self.timeout + self.grace + self.supplied_bytes / SLOW_NETWORK
        return self.began + beside_peers(timeout, self.slowest)


@dataclass(eq=False)
class Request:
    """The caller's record of one job."""

    address: str
    job: Job
    round: Round
    # None until it is sent. To cancel it is to cancel the job.
    outcome: asyncio.Future[Outcome] | None = None
    # The requests of the leaders that it goes through, the caller's own delegate first.
    leaders: tuple["Request", ...] = ()
    # Whether the last of those has said that it is waiting for this one.
    is_reported_late: bool = False
    is_lost: bool = False

    @property
    def route(self) -> tuple[str, ...]:
        return *(leader.address for leader in self.leaders), self.address

    @property
    def is_settled(self) -> bool:
        return self.outcome is not None and self.outcome.done()

    def blamed(self) -> str:
        """Return whom it waits for, if it is overdue: the last that it is known to have got to."""
        for request in self, *reversed(self.leaders):
            if request.is_reported_late or request.is_settled:
                return request.address
        return self.route[0]


class Dispatch:
    """Sends requests, and settles them as outcomes come.

    Any thread may call `split_settled` and `end`. The rest runs on the event loop.
    """

    def __init__(self, product: Product[Any], link: MatrixLink) -> None:
        self._product = product
        self._link = link
        # Requests that share a sum must be seen to end together.
        self._lock = threading.Lock()
        self._has_ended = False

    def split_settled(self, requests: Sequence[Request]) -> tuple[list[Request], list[Request]]:
        """Return the requests that have an outcome, and the others."""
        settled: list[Request] = []
        still_open: list[Request] = []
        with self._lock:
            for request in requests:
                (settled if request.is_settled else still_open).append(request)
        return settled, still_open

    def end(self) -> None:
        """Send nothing more. After an interrupt, the loop may still be about to."""
        with self._lock:
            self._has_ended = True

    async def exchange(
        self, requests: Sequence[Request], expected: Sequence[Request], lineup: Lineup, until: float
    ) -> None:
        """Send what is unsent. Return once all ``expected`` are in, or at the first surprise."""
        wake = self._link.next_change(lineup)
        awaited = set(expected)

        def stop_waiting() -> None:
            if not wake.done():
                wake.set_result(None)

        def arrived(request: Request, outcome: asyncio.Future[Outcome]) -> None:
            is_as_planned = (
                request in awaited
                and not outcome.cancelled()
                and is_whole(request.job, outcome.result())
            )
            awaited.discard(request)
            if not (is_as_planned and awaited):
                stop_waiting()

        self._send_round([request for request in requests if request.outcome is None])
        callbacks = [(r.outcome, partial(arrived, r)) for r in requests if r.outcome is not None]
        for outcome, callback in callbacks:
            outcome.add_done_callback(callback)
        timer = self._link.scheduler.loop.call_later(max(0, until - self._link.now()), stop_waiting)
        try:
            await wake
        finally:
            timer.cancel()
            for outcome, callback in callbacks:
                outcome.remove_done_callback(callback)

    def _send_round(self, requests: Sequence[Request]) -> None:
        """Send requests that are all of one round."""
        with self._lock:
            if self._has_ended or not requests:
                return
            for request in requests:
                request.outcome = self._link.scheduler.loop.create_future()
        by_address = {request.address: request for request in requests}
        jobs = {request.address: request.job for request in requests}
        self._send(by_address, jobs, requests[0].round, requests[0].round.fan_out)

    def _send(
        self, requests: Mapping[str, Request], jobs: dict[str, Job], round_: Round, fan_out: FanOut
    ) -> None:
        for tree in round_.builder.trees(jobs, fan_out):
            _set_leaders(requests, tree, ())
            waiting = {node.address: requests[node.address] for node in tree.walk()}
            self._call(tree, waiting, round_)

    def _call(self, tree: JobTree, waiting: dict[str, Request], round_: Round) -> None:
        """Make the one call for a tree's jobs. It is hung up once nobody waits for any of them."""

        def hang_up_if_settled(_: object = None) -> None:
            if waiting and all(request.is_settled for request in waiting.values()):
                waiting.clear()
                call.cancel()

        def receive(outcomes: Outcomes, is_last: bool) -> None:
            self._receive(waiting, outcomes, round_, is_last=is_last)
            hang_up_if_settled()

        lead = slack_of(round_.timeout) / tree.height
        call = self._link.background.spawn(self._link.sender.run(tree, round_.due, lead, receive))
        for request in waiting.values():
            assert request.outcome is not None
            request.outcome.add_done_callback(hang_up_if_settled)

    def _receive(
        self, waiting: dict[str, Request], outcomes: Outcomes, round_: Round, *, is_last: bool
    ) -> None:
        seconds = self._link.now() - round_.began
        lacking = {}
        supplied = {}
        with self._lock:
            for address, outcome in outcomes.items():
                if outcome is DeliveryStatus.LATE and address in waiting:
                    waiting[address].is_reported_late = True
                    continue
                request = waiting.pop(address, None)
                if request is None or request.is_settled:
                    continue
                if isinstance(outcome, Answer) and outcome.lacking:
                    lacking[address] = request
                    supplied[address] = self._product.supplied(request.job, outcome.lacking)
                    continue
                assert request.outcome is not None
                request.outcome.set_result(outcome)
                if is_whole(request.job, outcome):
                    self._record_time(round_, seconds, is_last=is_last)
        if lacking:
            self._send_again(lacking, supplied, round_)

    def _send_again(
        self, requests: Mapping[str, Request], jobs: dict[str, Job], round_: Round
    ) -> None:
        """Send jobs with the row data that their workers lack."""
        # That is no lateness, and says nothing of how long a step takes.
        round_.supplied_bytes += sum(job.nbytes for job in jobs.values())
        round_.answers_to_time = 0
        round_.grace = self._link.spec.settings.grace
        # A leader holds all the row data that passes through it.
        row_data = sum(job.nbytes - job.shared_bytes for job in jobs.values())
        first = 1 if row_data <= self._link.lineup.room.range else len(jobs)
        self._send(requests, jobs, round_, round_.fan_out._replace(first=first))

    def _record_time(self, round_: Round, seconds: float, *, is_last: bool) -> None:
        round_.answer_times.append(seconds)
        if is_last:
            round_.slowest = seconds
        if len(round_.answer_times) == round_.answers_to_time:
            self._link.timings.record(round_.kind, round_.answer_times)


def _set_leaders(
    requests: Mapping[str, Request], tree: JobTree, leaders: tuple[Request, ...]
) -> None:
    request = requests[tree.address]
    request.leaders = leaders
    request.is_reported_late = False
    for delegate in tree.delegates:
        _set_leaders(requests, delegate, (*leaders, request))
