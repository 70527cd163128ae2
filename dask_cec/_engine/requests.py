"""A product's requests: one for each job, sent straight to its worker or through others."""

import asyncio
import threading
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dask_cec._engine.link import MatrixLink
from dask_cec._planning.jobs import Job
from dask_cec._planning.lateness import SLOW_NETWORK, beside_peers, slack_of
from dask_cec._planning.products import Product
from dask_cec._planning.tree import FanOut, JobTree, TreeBuilder
from dask_cec._protocol.messages import Answer, DeliveryStatus, Outcome, Outcomes, is_whole


@dataclass
class Round:
    """Jobs that went out together, and so should end together."""

    began: float
    timeout: float
    # How many answers it takes for the round to say how long such a product lasts; 0 if none do.
    telling: int
    kind: Hashable
    builder: TreeBuilder
    fan_out: FanOut
    answers: list[float] = field(default_factory=list)
    # Of the answers that were not kept back for a late worker's sake.
    slowest: float = 0.0
    # If row data had to be sent: its bytes, and the time allowed besides.
    supplies: int = 0
    grace: float = 0.0

    @property
    def due(self) -> float:
        timeout = self.timeout + self.grace + self.supplies / SLOW_NETWORK
        return self.began + beside_peers(timeout, self.slowest)


@dataclass(eq=False)
class Request:
    address: str
    job: Job
    round: Round
    # None until it is sent. To cancel it is to call the job off.
    outcome: asyncio.Future[Outcome] | None = None
    # Those of the workers that it goes through, the caller's own delegate first.
    above: tuple["Request", ...] = ()
    # Whether the last of those has said that it is waiting for this one.
    is_named: bool = False
    is_lost: bool = False

    @property
    def route(self) -> tuple[str, ...]:
        return *(request.address for request in self.above), self.address

    @property
    def is_settled(self) -> bool:
        return self.outcome is not None and self.outcome.done()

    def suspect(self) -> str:
        """Return whom it waits for, if it is overdue: the last that it is known to have got to."""
        reached = (r for r in (self, *self.above[::-1]) if r.is_named or r.is_settled)
        return next(reached, (*self.above, self)[0]).address


class Dispatch:
    """Sends requests, and settles them as news comes. Any thread may call `settled` and `end`."""

    def __init__(self, product: Product[Any], link: MatrixLink) -> None:
        self._product = product
        self._link = link
        # Requests that share a sum must be seen to end together.
        self._lock = threading.Lock()
        self._has_ended = False

    def settled(self, requests: Sequence[Request]) -> list[Request]:
        with self._lock:
            return [request for request in requests if request.is_settled]

    def end(self) -> None:
        """After an interrupt, the loop may still be about to send what nobody would call off."""
        with self._lock:
            self._has_ended = True

    def send(self, requests: Sequence[Request]) -> None:
        """They are of one round."""
        with self._lock:
            if self._has_ended:
                return
            for request in requests:
                request.outcome = self._link.scheduler.loop.create_future()
        by_address = {request.address: request for request in requests}
        self._send(by_address, {a: r.job for a, r in by_address.items()}, requests[0].round.fan_out)

    def _send(self, requests: Mapping[str, Request], jobs: dict[str, Job], fan_out: FanOut) -> None:
        this = next(iter(requests.values())).round
        for tree in this.builder.trees(jobs, fan_out):
            _place(requests, tree, ())
            self._call(tree, {e.address: requests[e.address] for e in tree.walk()}, this)

    def _call(self, tree: JobTree, waiting: dict[str, Request], this: Round) -> None:
        def hang_up_if_settled(_: object = None) -> None:
            if waiting and all(request.is_settled for request in waiting.values()):
                waiting.clear()
                task.cancel()

        def hear(news: Outcomes, is_last: bool) -> None:
            self._hear(waiting, news, this, is_last=is_last)
            hang_up_if_settled()

        lead = slack_of(this.timeout) / tree.height
        task = self._link.background.spawn(self._link.sender.run(tree, this.due, lead, hear))
        for request in waiting.values():
            assert request.outcome is not None
            request.outcome.add_done_callback(hang_up_if_settled)

    def _hear(
        self, waiting: dict[str, Request], news: Outcomes, this: Round, *, is_last: bool
    ) -> None:
        seconds = self._link.now() - this.began
        lacking = {}
        supplied = {}
        with self._lock:
            for address, outcome in news.items():
                if outcome is DeliveryStatus.LATE and address in waiting:
                    waiting[address].is_named = True
                elif (request := waiting.pop(address, None)) is None or request.is_settled:
                    continue
                elif isinstance(outcome, Answer) and outcome.lacking:
                    lacking[address] = request
                    supplied[address] = self._product.supplied(request.job, outcome.lacking)
                else:
                    assert request.outcome is not None
                    request.outcome.set_result(outcome)
                    if is_whole(request.job, outcome):
                        self._time(this, seconds, is_last=is_last)
        if lacking:
            # Sending row data is no lateness, and says nothing of how long a step takes.
            this.supplies += (size := sum(job.nbytes for job in supplied.values()))
            this.telling = 0
            this.grace = self._link.spec.settings.grace
            size -= sum(job.shared_bytes for job in supplied.values())
            first = 1 if size <= self._link.lineup.room.range else len(lacking)
            self._send(lacking, supplied, this.fan_out._replace(first=first))

    def _time(self, this: Round, seconds: float, *, is_last: bool) -> None:
        this.answers.append(seconds)
        this.slowest = seconds if is_last else this.slowest
        if len(this.answers) == this.telling:
            self._link.timings.record(this.kind, this.answers)


def _place(requests: Mapping[str, Request], tree: JobTree, above: tuple[Request, ...]) -> None:
    request = requests[tree.address]
    request.above = above
    request.is_named = False
    for delegate in tree.delegates:
        _place(requests, delegate, (*above, request))
