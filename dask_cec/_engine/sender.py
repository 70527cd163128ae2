"""Sending one tree of jobs, and reporting what became of each. All on the event loop."""

import asyncio
from collections.abc import Callable

from dask_cec._engine.calls import WorkerCalls
from dask_cec._planning.jobs import LARGE_BYTES
from dask_cec._planning.lateness import SLOW_NETWORK
from dask_cec._planning.tree import JobTree
from dask_cec._protocol.messages import Answer, DeliveryStatus, Outcome, Outcomes
from dask_cec._types import Clock

# Any send may take this much longer than its bytes would, on a busy event loop.
SEND_JITTER_SECONDS = 0.01


class JobSender:
    """Large operands leave one after another, so that the first is in use while the rest wait."""

    def __init__(self, calls: WorkerCalls, now: Clock) -> None:
        self._calls = calls
        self._now = now
        self._one_at_a_time = asyncio.Lock()
        self._seconds_per_byte = 1 / SLOW_NETWORK

    def seconds_to_send(self, tree: JobTree) -> float:
        return tree.job.shared_bytes * self._seconds_per_byte

    async def run(
        self, tree: JobTree, due: float, lead: float, receive: Callable[[Outcomes, bool], None]
    ) -> None:
        """Give ``receive`` outcomes as they come, and whether they are the last. Each job gets one.

        A worker that has delegates reports ``lead`` seconds before ``due``, if it is not done.
        """
        unsettled = [node.address for node in tree.walk()]

        def meanwhile(outcomes: Outcomes) -> None:
            for address, outcome in outcomes.items():
                if outcome is not DeliveryStatus.LATE:
                    unsettled.remove(address)
            receive(outcomes, False)

        of_the_root: Outcome = Answer(None)
        last: Outcomes = {}
        end_turn = None
        try:
            if tree.job.shared_bytes >= LARGE_BYTES:
                end_turn = await self._take_turn(tree)
            if tree.delegates:
                seconds = due - lead - self._now() - self.seconds_to_send(tree)
                last = await self._calls.call(
                    tree.address, "lead", tree, seconds, lead, sent=end_turn, meanwhile=meanwhile
                )
            else:
                of_the_root = await self._calls.call(
                    tree.address, "multiply", tree.job, sent=end_turn
                )
        except asyncio.CancelledError:
            pass  # as when the route is found to be cut, which shows nobody to be lost
        except Exception as error:
            of_the_root = error.with_traceback(None)  # or it would keep this frame, and the operand
        finally:
            if end_turn is not None:
                end_turn()
        unheard: Outcomes = dict.fromkeys(unsettled, DeliveryStatus.CUT_OFF)
        if tree.address in unheard:
            unheard[tree.address] = of_the_root
        receive(unheard | last, True)

    async def _take_turn(self, tree: JobTree) -> Callable[[], None]:
        """Wait until no other large operand is leaving. Return what ends the turn.

        It ends by itself after twice the usual time, since the receiver may be frozen.
        """
        await self._one_at_a_time.acquire()
        began = self._now()
        size = tree.job.shared_bytes
        longest = 2 * self.seconds_to_send(tree) + SEND_JITTER_SECONDS
        has_ended = False

        def end() -> None:
            nonlocal has_ended
            if has_ended:
                return
            has_ended = True
            timer.cancel()
            self._one_at_a_time.release()
            seconds = min(self._now() - began, longest)
            self._seconds_per_byte += (seconds / size - self._seconds_per_byte) / 4

        timer = asyncio.get_running_loop().call_later(longest, end)
        return end
