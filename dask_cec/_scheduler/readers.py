"""Which workers can read a matrix's store, for products to use while too few shards are live."""

import asyncio
from collections.abc import Callable, Iterable

from dask_cec._protocol.messages import MatrixSpec
from dask_cec._scheduler.health import SchedulerWorker
from dask_cec._scheduler.roster import POLL_SECONDS, SchedulerRoster

_TIMEOUT_SECONDS = 3.0


class SchedulerReaders:
    def __init__(self, spec: MatrixSpec, roster: SchedulerRoster, changed: Callable[[], None]):
        self._warned: set[str] = set()
        self._spec = spec
        self._roster = roster
        self._changed = changed
        self._readers: list[SchedulerWorker] | None = None
        self._asking: asyncio.Task[None] | None = None
        self._asked_at = float("-inf")

    def addresses(self) -> tuple[str, ...] | None:
        """Return the usable readers, or None until the workers have been asked."""
        if self._readers is None:
            return None
        return tuple(worker.address for worker in self._readers if worker.health.is_usable)

    async def settled(self) -> None:
        """Wait for the questions under way, each of which leaves a little on its worker."""
        if self._asking is not None:
            await asyncio.wait([self._asking])

    def is_news_to(self, client: str) -> bool:
        """Return True once for each client, until the shards have been enough again."""
        is_news = client not in self._warned
        self._warned.add(client)
        return is_news

    def reset(self) -> None:
        self._readers = None
        self._warned.clear()

    def want(self, workers: Iterable[SchedulerWorker]) -> None:
        """Ask the workers again, for a product that is waiting. The store may come and go."""
        age = self._roster.now() - self._asked_at
        is_fresh = self._readers is not None and age < POLL_SECONDS
        if not is_fresh and (self._asking is None or self._asking.done()):
            usable = [worker for worker in workers if worker.health.is_usable]
            self._asking = asyncio.create_task(self._ask(usable))

    async def _ask(self, workers: list[SchedulerWorker]) -> None:
        async def ask(worker: SchedulerWorker) -> None:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                await self._roster.call(worker, "open", self._spec)

        errors = await asyncio.gather(*map(ask, workers), return_exceptions=True)
        self._readers = [w for w, error in zip(workers, errors, strict=True) if error is None]
        self._asked_at = self._roster.now()
        self._changed()
