"""The workers that an encode or an open is counting on, before its matrix is pinned."""

import asyncio
from collections.abc import Callable

from dask_cec._protocol import rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.settings import Settings
from dask_cec._scheduler.health import Health, SchedulerWorker
from dask_cec._scheduler.matrix import left_out
from dask_cec._scheduler.roster import SchedulerRoster
from dask_cec._store.location import Location

_WHY_AWAY = {
    Health.JOINING: "is still starting",
    Health.PAUSED: "is paused",
    Health.FROZEN: "is not answering",
}


class SchedulerReservation:
    """Finds out which workers see the store, and asks an autoscaler for ``wanted`` of them."""

    def __init__(
        self, client: str, location: Location, generation: str, settings: Settings
    ) -> None:
        self.client = client
        self.settings = settings
        self.wanted = 0
        self.addresses: set[str] = set()
        self.refusals: dict[SchedulerWorker, str] = {}
        self._location = location
        self._generation = generation
        self._seeing_the_store: set[SchedulerWorker] = set()
        self._probes: dict[SchedulerWorker, asyncio.Task[None]] = {}

    def review(
        self, roster: SchedulerRoster, background: Background, changed: Callable[[], None]
    ) -> None:
        """Have each newcomer look for the store, and bring `addresses` up to date."""
        for worker in [worker for worker in self._probes if worker.gone]:
            del self._probes[worker]
            self._seeing_the_store.discard(worker)
            self.refusals.pop(worker, None)
        for worker in roster.workers.values():
            if worker.ready and worker not in self._probes:
                self._probes[worker] = background.spawn(self._probe(roster, worker))
                self._probes[worker].add_done_callback(lambda _: changed())
        self.addresses = {
            worker.address for worker in self._seeing_the_store if worker.health.is_usable
        }

    def undecided(self, worker: SchedulerWorker) -> bool:
        """Whether the worker is about to be counted or refused."""
        if worker.health is Health.JOINING:
            return True
        is_decided = worker.address in self.addresses or worker in self.refusals
        return worker.health.is_usable and not is_decided

    def may_use(self, worker: SchedulerWorker) -> bool:
        return worker.health.may_serve and worker not in self.refusals

    def why_away(self, worker: SchedulerWorker) -> str | None:
        """Say what keeps a worker from being counted, if that may pass."""
        if worker.address in self.addresses or not self.may_use(worker):
            return None
        reason = _WHY_AWAY.get(worker.health, "has not yet read the store")
        return f"worker {worker.state.name!r} {reason}"

    async def _probe(self, roster: SchedulerRoster, worker: SchedulerWorker) -> None:
        while not worker.gone:
            try:
                await roster.call(worker, "probe", self._location, self._generation)
            except Exception as error:
                if rpc.is_lost_connection(error):
                    await roster.ping(worker)
                    continue
                self.refusals[worker] = left_out(worker, error)
            else:
                await roster.measure(worker)
                self._seeing_the_store.add(worker)
            return

    def close(self) -> None:
        for probe in self._probes.values():
            probe.cancel()
