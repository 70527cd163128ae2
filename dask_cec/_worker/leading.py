"""A worker's part in the middle of a tree: it passes jobs on, does its own, and returns one sum.

Whatever would change the caller's plan goes back at once. Sums are kept until they are all in, or
until just before the caller would take this worker for late.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable
from dataclasses import replace

from dask_cec._engine.link import MatrixLink
from dask_cec._planning.jobs import Job
from dask_cec._planning.lateness import before_peers
from dask_cec._planning.tree import JobTree
from dask_cec._protocol import rpc
from dask_cec._protocol.messages import Answer, DeliveryStatus, Outcomes, is_whole
from dask_cec._worker import jobs

# Workers that lack row data say so at once. This is long enough to report them together.
_LACKING_SECONDS = 0.02


class Leader:
    """Lives on the event loop, for one tree. See `JobSender.run` for its times."""

    def __init__(self, link: MatrixLink, tree: JobTree, seconds: float, lead: float) -> None:
        self._link = link
        self._tree = tree
        self._lead = lead
        self._began = link.now()
        self._due = self._began + seconds
        self._waiting = {each.address: each.job for each in tree.walk()}
        self._changed = asyncio.Event()
        # What has yet to go back, and when it should.
        self._whole: dict[str, Answer] = {}
        self._others: Outcomes = {}
        self._whole_at = self._others_at = math.inf

    async def run(
        self, multiply: Callable[[Job], Awaitable[Answer]], is_closing: Callable[[], bool]
    ) -> Outcomes:
        """A worker that closes loses its connections, which says nothing of its delegates."""
        link = self._link
        tree = self._tree
        has_hung_up = rpc.hang_up_test()
        runs = [link.sender.run(d, self._due, self._lead, self._hear) for d in tree.delegates]
        tasks = [link.background.spawn(run) for run in runs]
        # Not cancelled: it notices a hang-up itself, and keeps its place in its lane till then.
        link.background.spawn(self._own(multiply))
        name_at = self._due
        try:
            while self._waiting and not (has_hung_up() or is_closing()):
                if (now := link.now()) >= name_at:
                    name_at = math.inf
                    self._name_the_late()
                if now >= self._others_at:
                    await rpc.reply_meanwhile(self._take_others())
                elif now >= self._whole_at:
                    await rpc.reply_meanwhile(await self._take_whole())
                else:
                    soonest = min(name_at, self._others_at, self._whole_at)
                    await self._wait(min(soonest - now, rpc.HANG_UP_POLL_SECONDS))
            if self._waiting or is_closing():
                return {}
            return self._take_others() | await self._take_whole()
        finally:
            for task in tasks:
                task.cancel()

    async def _wait(self, seconds: float) -> None:
        self._changed.clear()
        timer = asyncio.get_running_loop().call_later(seconds, self._changed.set)
        try:
            await self._changed.wait()
        finally:
            timer.cancel()

    async def _own(self, multiply: Callable[[Job], Awaitable[Answer]]) -> None:
        try:
            self._hear({self._tree.address: await multiply(self._tree.job)})
        except Exception as error:
            self._hear({self._tree.address: error})

    def _hear(self, news: Outcomes, is_last: bool = True) -> None:
        now = self._link.now()
        for address, outcome in news.items():
            job = (
                self._waiting[address]
                if outcome is DeliveryStatus.LATE
                else self._waiting.pop(address)
            )
            if isinstance(outcome, Answer) and is_whole(job, outcome):
                self._whole[address] = outcome
                at = max(self._due, self._began + before_peers(now - self._began))
                self._whole_at = min(self._whole_at, at)
            else:
                self._others[address] = outcome
                at = now
                if isinstance(outcome, Answer) and outcome.lacking:
                    sending = self._link.sender.seconds_to_send(self._tree)
                    at += _LACKING_SECONDS + 2 * sending * len(self._tree.delegates)
                self._others_at = min(self._others_at, at)
        self._changed.set()

    def _name_the_late(self) -> None:
        """A delegate that has named one of its own is not the cause, unless its job is late too."""
        if late := [d.address for d in self._tree.delegates if d.address in self._waiting]:
            self._hear(dict.fromkeys(late, DeliveryStatus.LATE))
            self._link.doubt(late)  # the fault may be in the way from here to them

    def _take_others(self) -> Outcomes:
        news = self._others
        self._others = {}
        self._others_at = math.inf
        # A name must not follow its worker's answer.
        return {a: o for a, o in news.items() if o is not DeliveryStatus.LATE or a in self._waiting}

    async def _take_whole(self) -> Outcomes:
        answers = self._whole
        self._whole = {}
        self._whole_at = math.inf
        found = (answers[address].pieces for address in sorted(answers))
        parts = list({id(pieces): pieces for pieces in found if pieces}.values())
        if len(parts) < 2 or not (job := self._tree.job).adds_up:
            return dict(answers)
        if job.sum_bytes(self._link.matrix.shape[1]) * len(parts) < jobs.LARGE_BYTES:
            total = job.added(parts)
        else:
            total = await asyncio.to_thread(job.added, parts)
        return {address: replace(answer, pieces=total) for address, answer in answers.items()}
