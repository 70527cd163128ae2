"""Sending one tree, and hearing what became of each job in it. All on the event loop."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from dask_cec._engine.calls import WorkerCalls
from dask_cec._planning.tree import JobTree
from dask_cec._protocol.messages import Answer, DeliveryStatus, Outcome, Outcomes
from dask_cec._types import Clock

# An operand of this size waits its turn.
_LARGE = 1 << 20
_PRIOR_BYTES_PER_SECOND = 100e6
# A turn ends after this many times the usual, since its receiver may be frozen.
_PATIENCE = 2
_LEAST_SECONDS = 0.01


class JobSender:
    """Large operands leave one after another, so that the first is in use while the rest wait."""

    def __init__(self, calls: WorkerCalls, now: Clock) -> None:
        self._calls = calls
        self._now = now
        self._line = asyncio.Lock()
        self._seconds_per_byte = 1 / _PRIOR_BYTES_PER_SECOND

    def seconds_to_send(self, tree: JobTree) -> float:
        return _operand_bytes(tree) * self._seconds_per_byte

    async def run(
        self, tree: JobTree, due: float, lead: float, hear: Callable[[Outcomes, bool], None]
    ) -> None:
        """Give ``hear`` each piece of news, and whether it is the last. Every job gets an outcome.

        A worker that has delegates reports ``lead`` seconds before ``due``, if it is not done.
        """
        unsettled = {each.address: None for each in tree.walk()}

        def meanwhile(news: Outcomes) -> None:
            for address, outcome in news.items():
                if outcome is not DeliveryStatus.LATE:
                    del unsettled[address]
            hear(news, False)

        own: Outcome = Answer(None)
        news: Outcomes = {}
        try:
            async with self._turn(tree) as sent:
                if tree.delegates:
                    order = tree, due - lead - self._now() - self.seconds_to_send(tree), lead
                    news = await self._calls.call(
                        tree.address, "lead", *order, sent=sent, meanwhile=meanwhile
                    )
                else:
                    own = await self._calls.call(tree.address, "multiply", tree.job, sent=sent)
        except asyncio.CancelledError:
            pass  # as when the route is found to be cut, which shows nobody to be lost
        except Exception as error:
            own = error.with_traceback(None)  # or it would keep this frame, and the operand
        rest: Outcomes = {
            a: own if a == tree.address else DeliveryStatus.CUT_OFF for a in unsettled
        }
        hear(rest | news, True)

    @asynccontextmanager
    async def _turn(self, tree: JobTree) -> AsyncIterator[Callable[[], None] | None]:
        """Yield what ends the turn, if one is needed."""
        if (size := _operand_bytes(tree)) < _LARGE:
            yield None
            return
        await self._line.acquire()
        began = self._now()
        has_ended = False

        def end() -> None:
            nonlocal has_ended
            if not has_ended:
                has_ended = True
                self._line.release()
                seconds = min(self._now() - began, longest)
                self._seconds_per_byte += (seconds / size - self._seconds_per_byte) / 4

        longest = _PATIENCE * self.seconds_to_send(tree) + _LEAST_SECONDS
        timer = asyncio.get_running_loop().call_later(longest, end)
        try:
            yield end
        finally:
            timer.cancel()
            end()


def _operand_bytes(tree: JobTree) -> int:
    return tree.job.shared_bytes
