"""Calls to the scheduler, and the way from an ordinary thread onto Dask's event loop."""

import asyncio
from collections.abc import Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

from distributed import Client, Worker

from dask_cec._errors import NewSchedulerError, released
from dask_cec._protocol import internals, rpc

T = TypeVar("T")


class SchedulerLink:
    """Blocking calls to the scheduler, from any thread but the event loop's."""

    def __init__(self, node: Client | Worker) -> None:
        self.loop, self.pool, self.name = internals.event_loop(node), node.rpc, node.id
        self.is_direct = getattr(node, "direct_to_workers", None) is not False
        self.address = str(node.scheduler.address)  # type: ignore[union-attr]

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        future: Future[T] | None = None
        try:
            with suppress(RuntimeError):
                if asyncio.get_running_loop() is self.loop:
                    raise TypeError(
                        "dask-cec's calls block, so they cannot run on Dask's event loop. "
                        "Call them from an ordinary thread or task."
                    )
            while self.loop.is_running():
                future = future or asyncio.run_coroutine_threadsafe(coroutine, self.loop)
                with suppress(TimeoutError):
                    future.exception(timeout=1)
                if future.done():
                    return future.result()
            raise released()
        finally:
            if future is None:
                coroutine.close()
            elif not future.done() and self.loop.is_running():
                future.cancel()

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
