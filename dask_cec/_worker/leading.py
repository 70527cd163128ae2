"""A worker's part in the middle of a tree: it passes jobs on, does its own, and returns one sum.

Whatever would change the caller's plan goes back at once. Sums are kept until they are all in, or
until just before the caller would take this worker for late.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable
from dataclasses import replace

from dask_cec._engine.link import MatrixLink
from dask_cec._engine.sender import SEND_JITTER_SECONDS
from dask_cec._planning.jobs import LARGE_BYTES, Job
from dask_cec._planning.lateness import before_peers
from dask_cec._planning.tree import JobTree
from dask_cec._protocol import rpc
from dask_cec._protocol.messages import Answer, DeliveryStatus, Outcome, Outcomes, is_whole


class Leader:
    """Leads one tree of jobs, on the event loop. See `JobSender.run` for its times."""

    def __init__(self, link: MatrixLink, tree: JobTree, seconds: float, lead: float) -> None:
        self._link = link
        self._tree = tree
        self._lead = lead
        self._began = link.now()
        self._due = self._began + seconds
        self._waiting = {node.address: node.job for node in tree.walk()}
        self._changed = asyncio.Event()
        # What has yet to go back, and when it should: whole answers, and all other outcomes.
        self._whole: dict[str, Answer] = {}
        self._send_whole_at = math.inf
        self._others: Outcomes = {}
        self._send_others_at = math.inf

    async def run(
        self, multiply: Callable[[Job], Awaitable[Answer]], is_closing: Callable[[], bool]
    ) -> Outcomes:
        """Return the last outcomes. Earlier ones go back as interim replies."""
        link = self._link
        has_hung_up = rpc.hang_up_test()
        calls = [
            link.background.spawn(link.sender.run(delegate, self._due, self._lead, self._receive))
            for delegate in self._tree.delegates
        ]
        # Not cancelled: it notices a hang-up itself, and keeps its place in its queue till then.
        link.background.spawn(self._do_own_job(multiply))
        report_late_at = self._due
        try:
            while self._waiting and not (has_hung_up() or is_closing()):
                now = link.now()
                if now >= report_late_at:
                    report_late_at = math.inf
                    self._report_late_delegates()
                if now >= self._send_others_at:
                    await rpc.reply_meanwhile(self._take_others())
                elif now >= self._send_whole_at:
                    await rpc.reply_meanwhile(await self._take_whole())
                else:
                    soonest = min(report_late_at, self._send_others_at, self._send_whole_at)
                    await self._wait(min(soonest - now, rpc.HANG_UP_POLL_SECONDS))
            # A worker that closes loses its connections, which says nothing of its delegates.
            if self._waiting or is_closing():
                return {}
            return self._take_others() | await self._take_whole()
        finally:
            for call in calls:
                call.cancel()

    async def _wait(self, seconds: float) -> None:
        self._changed.clear()
        timer = asyncio.get_running_loop().call_later(seconds, self._changed.set)
        try:
            await self._changed.wait()
        finally:
            timer.cancel()

    async def _do_own_job(self, multiply: Callable[[Job], Awaitable[Answer]]) -> None:
        try:
            self._receive({self._tree.address: await multiply(self._tree.job)})
        except Exception as error:
            self._receive({self._tree.address: error})

    def _receive(self, outcomes: Outcomes, is_last: bool = True) -> None:
        now = self._link.now()
        for address, outcome in outcomes.items():
            job = self._waiting[address]
            if outcome is not DeliveryStatus.LATE:
                del self._waiting[address]
            if isinstance(outcome, Answer) and is_whole(job, outcome):
                self._whole[address] = outcome
                send_at = max(self._due, self._began + before_peers(now - self._began))
                self._send_whole_at = min(self._send_whole_at, send_at)
            else:
                self._others[address] = outcome
                self._send_others_at = min(self._send_others_at, now + self._delay_for(outcome))
        self._changed.set()

    def _delay_for(self, outcome: Outcome) -> float:
        """Return how long to keep an outcome back, so that others like it can go with it.

        Workers that lack row data say so as soon as they have their jobs.
        """
        if not (isinstance(outcome, Answer) and outcome.lacking):
            return 0.0
        sending = self._link.sender.seconds_to_send(self._tree) * len(self._tree.delegates)
        return 2 * (SEND_JITTER_SECONDS + sending)

    def _report_late_delegates(self) -> None:
        """A delegate that has reported one of its own is not the cause, unless it is late too."""
        late = [d.address for d in self._tree.delegates if d.address in self._waiting]
        if late:
            self._receive(dict.fromkeys(late, DeliveryStatus.LATE))
            self._link.suspect(late)  # the fault may be in the way from here to them

    def _take_others(self) -> Outcomes:
        outcomes = self._others
        self._others = {}
        self._send_others_at = math.inf
        # A report that a worker is late must not follow its answer.
        return {
            address: outcome
            for address, outcome in outcomes.items()
            if outcome is not DeliveryStatus.LATE or address in self._waiting
        }

    async def _take_whole(self) -> Outcomes:
        """Return the whole answers that have come, added up if their jobs allow."""
        answers = self._whole
        self._whole = {}
        self._send_whole_at = math.inf
        in_order = (answers[address].pieces for address in sorted(answers))
        # Answers that a delegate has added up share their pieces.
        parts = list({id(pieces): pieces for pieces in in_order if pieces}.values())
        job = self._tree.job
        if len(parts) < 2 or not job.adds_up:
            return dict(answers)
        if job.sum_bytes(self._link.matrix.shape[1]) * len(parts) < LARGE_BYTES:
            total = job.added(parts)
        else:
            total = await asyncio.to_thread(job.added, parts)
        return {address: replace(answer, pieces=total) for address, answer in answers.items()}
