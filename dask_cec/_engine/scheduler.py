"""Calls to the scheduler, and the way from an ordinary thread onto Dask's event loop."""

import asyncio
from collections.abc import Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

from distributed import Client, Worker

from dask_cec._blocking import BlockingCall
from dask_cec._errors import NewSchedulerError, released
from dask_cec._protocol import rpc
from dask_cec._protocol.internals import comms

T = TypeVar("T")


class SchedulerLink:
    """Blocking calls to the scheduler, from any thread but the event loop's."""

    def __init__(self, node: Client | Worker) -> None:
        self.loop = comms.event_loop(node)
        self.pool = node.rpc
        self.name = node.id
        self.is_direct = getattr(node, "direct_to_workers", None) is not False
        self.address = str(node.scheduler.address)  # type: ignore[union-attr]

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        call = BlockingCall(coroutine, self.loop)
        try:
            if not call.run():
                raise released()
            return call.result()
        finally:
            call.cancel()

    def call(self, name: str, *arguments: object) -> Any:
        return self.run(self.ask(name, *arguments))

    def tell(self, name: str, *arguments: object) -> Future[Any] | None:
        """Call without waiting, as the garbage collector must, in whatever thread it runs."""
        if not self.loop.is_running():
            return None
        return asyncio.run_coroutine_threadsafe(self.ask(name, *arguments), self.loop)

    def give_back(self, name: str, *arguments: object) -> None:
        """Free something on the scheduler. An interrupt ends the wait, but not the call."""
        # If the client or the scheduler has gone, so has what it held.
        with suppress(OSError, RuntimeError):
            if (call := self.tell(name, *arguments)) is not None:
                self.run(_outcome(call))

    async def ask(self, name: str, *arguments: object) -> Any:
        try:
            return await rpc.call(self.pool, self.address, name, *arguments)
        except rpc.NotServedError:
            # A scheduler that ever had the plugin goes on answering.
            raise NewSchedulerError from None


async def _outcome(call: Future[T]) -> T:
    return await asyncio.shield(asyncio.wrap_future(call))
