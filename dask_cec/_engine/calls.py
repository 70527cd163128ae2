"""Calls to one matrix's workers: direct where that works, and through the scheduler where not."""

import asyncio
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._protocol import rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.internals import comms
from dask_cec._types import Clock

_DIAL_PATIENCE = 0.25
_DIAL_TIMEOUT = 5.0
_REDIAL_AFTER = 30.0


class WorkerCalls:
    """Lives on the event loop."""

    def __init__(self, scheduler: SchedulerLink, matrix_id: str, now: Clock) -> None:
        self.reached: set[str] = set()
        self._pool = scheduler.pool
        self._scheduler = scheduler.address
        self._direct = scheduler.is_direct
        self._matrix_id = matrix_id
        self._now = now
        self._background = Background()
        self._dialled: dict[str, tuple[float, asyncio.Task[None]]] = {}
        self._open: dict[asyncio.Task[Any] | None, str] = {}
        self._walled_off = False

    @property
    def is_relayed(self) -> bool:
        return not self._direct or self._walled_off

    async def call(
        self,
        address: str,
        name: str,
        *arguments: object,
        sent: Callable[[], object] | None = None,
        meanwhile: Callable[[Any], object] | None = None,
    ) -> Any:
        """``sent`` is called once the call has left, and ``meanwhile`` with each interim reply."""

        async def interim(reply: Any) -> None:
            assert meanwhile is not None
            meanwhile(rpc.unpack(reply))

        body = rpc.pack((name, (self._matrix_id, *arguments)))
        send = partial(rpc.send, self._pool, sent=sent, meanwhile=interim, body=body)
        if address in self.reached or await self._dial(address):
            self._open[caller := asyncio.current_task()] = address
            try:
                reply = await send(address, rpc.CALL)
            except OSError:
                self.reached.discard(address)
                raise
            finally:
                del self._open[caller]
        else:
            reply = await send(self._scheduler, rpc.RELAY, to=address)
        return rpc.unpack(reply)

    async def test_route(self, address: str, patience: float) -> None:
        """The worker answers the scheduler. If it does not answer us, the way to it is cut."""
        if address in self.reached:
            dial = self._redial(address)
            await asyncio.wait([dial], timeout=patience)
            if not dial.done():
                self.reached.discard(address)
                comms.forget_connections(self._pool, address)
                for caller, to in self._open.items():
                    if to == address and caller is not None:
                        caller.cancel()

    def keep_only(self, addresses: Collection[str]) -> None:
        for address in self._dialled.keys() - addresses:
            self.reached.discard(address)
            self._dialled.pop(address)[1].cancel()
            comms.forget_connections(self._pool, address)

    async def _dial(self, address: str) -> bool:
        """Try for a direct connection, without holding a product up where there is none."""
        if not self._direct:
            return False
        began, dial = self._dialled.get(address, (0.0, None))
        if dial is None or self._now() - began > _REDIAL_AFTER:
            # One that is tried again has failed before, and is not worth waiting for.
            began = began or self._now()
            dial = self._redial(address)
        if not dial.done() and not self._walled_off:
            await asyncio.wait([dial], timeout=max(0, began + _DIAL_PATIENCE - self._now()))
            self._walled_off = not self.reached
        return address in self.reached

    def _redial(self, address: str) -> asyncio.Task[None]:
        dial = self._background.spawn(self._connect(address))
        self._dialled[address] = self._now(), dial
        return dial

    async def _connect(self, address: str) -> None:
        async with asyncio.timeout(_DIAL_TIMEOUT):
            # Through a tunnel, the address may lead to some other cluster's worker.
            if await rpc.call(self._pool, address, "has", self._matrix_id):
                self.reached.add(address)
                self._walled_off = False
