"""Calls to one matrix's workers: direct where that works, and through the scheduler where not."""

import asyncio
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from dask_cec._blocking import HUNG_SECONDS
from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._engine.timeouts import BACKOFF_SECONDS, GENEROUS_SECONDS
from dask_cec._protocol import rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.internals import comms
from dask_cec._types import Clock


class _Attempt(NamedTuple):
    """An attempt to connect to a worker directly."""

    began: float
    task: asyncio.Task[None]


class WorkerCalls:
    """Makes the calls, and keeps track of which workers can be reached. On the event loop."""

    def __init__(self, scheduler: SchedulerLink, matrix_id: str, now: Clock) -> None:
        self.reached: set[str] = set()
        self._scheduler = scheduler
        self._pool = scheduler.pool
        self._matrix_id = matrix_id
        self._now = now
        self._background = Background()
        self._attempts: dict[str, _Attempt] = {}
        # The address that each task has a direct call open to.
        self._open_calls: dict[asyncio.Task[Any] | None, str] = {}
        self._reaches_nobody = False

    @property
    def is_relayed(self) -> bool:
        return not self._scheduler.is_direct or self._reaches_nobody

    async def call(
        self,
        address: str,
        name: str,
        *arguments: object,
        sent: Callable[[], object] | None = None,
        meanwhile: Callable[[Any], object] | None = None,
    ) -> Any:
        """Call a worker's method with the matrix's id and ``arguments``.

        ``sent`` is called once the call has left, and ``meanwhile`` with each interim reply.
        """

        async def interim(reply: Any) -> None:
            assert meanwhile is not None
            meanwhile(rpc.unpack(reply))

        pool = self._pool
        body = rpc.pack((name, (self._matrix_id, *arguments)))
        if address not in self.reached and not await self._can_reach(address):
            relay = self._scheduler.address
            reply = await rpc.send(
                pool, relay, rpc.RELAY, sent=sent, meanwhile=interim, body=body, to=address
            )
            return rpc.unpack(reply)
        caller = asyncio.current_task()
        self._open_calls[caller] = address
        try:
            reply = await rpc.send(pool, address, rpc.CALL, sent=sent, meanwhile=interim, body=body)
        except OSError:
            self.reached.discard(address)
            raise
        finally:
            del self._open_calls[caller]
        return rpc.unpack(reply)

    async def test_route(self, address: str, timeout: float) -> None:
        """Give up the direct route to a worker that answers the scheduler, if it does not us."""
        if address not in self.reached:
            return
        connecting = self._connect(address).task
        await asyncio.wait([connecting], timeout=timeout)
        if connecting.done():
            return
        self.reached.discard(address)
        comms.forget_connections(self._pool, address)
        for caller, callee in self._open_calls.items():
            if callee == address and caller is not None:
                caller.cancel()

    def keep_only(self, addresses: Collection[str]) -> None:
        """Forget every other worker, and close the idle connections to it."""
        for address in self._attempts.keys() - addresses:
            self.reached.discard(address)
            self._attempts.pop(address).task.cancel()
            comms.forget_connections(self._pool, address)

    async def _can_reach(self, address: str) -> bool:
        """Try for a direct connection, without holding a product up where there is none."""
        if not self._scheduler.is_direct:
            return False
        attempt = self._attempts.get(address) or self._connect(address)
        # An attempt that is made again has failed before, and is not worth waiting for.
        wait_until = attempt.began + BACKOFF_SECONDS
        if self._now() - attempt.began > GENEROUS_SECONDS:
            attempt = self._connect(address)
        if not attempt.task.done() and not self._reaches_nobody:
            await asyncio.wait([attempt.task], timeout=max(0, wait_until - self._now()))
            self._reaches_nobody = not self.reached
        return address in self.reached

    def _connect(self, address: str) -> _Attempt:
        async def greet() -> None:
            async with asyncio.timeout(HUNG_SECONDS):
                # Through a tunnel, the address may lead to some other cluster's worker.
                if await rpc.call(self._pool, address, "has", self._matrix_id):
                    self.reached.add(address)
                    self._reaches_nobody = False

        attempt = self._attempts[address] = _Attempt(self._now(), self._background.spawn(greet()))
        return attempt
