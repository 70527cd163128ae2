"""One matrix's lineup on the scheduler: who holds what, at speeds that are worth planning by."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from dask_cec._planning.memory import Room
from dask_cec._planning.spans import Span
from dask_cec._planning.speed import Speeds, replan
from dask_cec._planning.workers import LiveWorker, live_shards
from dask_cec._protocol.messages import Lineup
from dask_cec._protocol.routes import Route
from dask_cec._protocol.settings import Settings
from dask_cec._scheduler.readers import SchedulerReaders
from dask_cec._scheduler.roster import SchedulerRoster
from dask_cec._scheduler.throttle import pickled_once
from dask_cec._schemes.scheme import Scheme


@dataclass(frozen=True)
class Holdings:
    """What the usable workers hold, as a review found it."""

    shards: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    loans: Mapping[str, tuple[Span, ...]] = field(default_factory=dict)
    room: Room = field(default_factory=Room)
    # Why no product can ever finish, if damage has left too few shards.
    lost: str | None = None
    has_workers: bool = True
    domains: Mapping[str, str] = field(default_factory=dict)


class SchedulerPublisher:
    """Publishes new holders at once, and new speeds once a plan has shown them to be worth it."""

    def __init__(
        self,
        scheme: Scheme,
        settings: Settings,
        speeds: Speeds,
        readers: SchedulerReaders,
        roster: SchedulerRoster,
    ) -> None:
        self.lineup = Lineup(0, ())
        self.holdings = Holdings()
        # The workers that our tasks may go to.
        self.addresses: set[str] = set()
        # A holder of each live shard.
        self.worker_of: dict[int, LiveWorker] = {}
        # Each worker's load in a product, as of the last `refresh`, and the workers that it is for.
        self.loads: dict[str, float] = {}
        self._loads_for: Sequence[LiveWorker] = ()
        self._scheme = scheme
        self._settings = settings
        self._speeds = speeds
        self._readers = readers
        self._roster = roster
        self._by_address: dict[str | None, LiveWorker] = {}
        self._refreshing: asyncio.Task[None] | None = None
        self._for_sending: Lineup | None = None
        self._published = asyncio.Event()

    def publish(self, holdings: Holdings) -> None:
        """Make a new lineup, if these holdings or the workers' health call for one."""
        before = self.holdings
        self.holdings = holdings
        if (before.shards, before.loans) == (holdings.shards, holdings.loans):
            self._issue(self.lineup.workers)
        else:
            self._issue(self._at_fresh_speeds())

    def _at_fresh_speeds(self) -> Sequence[LiveWorker]:
        self._speeds.update()
        workers = self._speeds.live_workers(self.holdings.shards, self.holdings.loans)
        if self._settings.balance != "equal" or not workers:
            return workers
        slowest = min(worker.speed for worker in workers)
        return tuple(worker._replace(speed=slowest) for worker in workers)

    def _issue(self, workers: Sequence[LiveWorker]) -> None:
        holdings = self.holdings
        if live_shards(workers) >= self._scheme.data_shards:
            self._readers.reset()
        readers = () if holdings.lost else self._readers.addresses()
        late = self._to_go_around(workers)
        lineup = Lineup(
            self.lineup.version,
            tuple(workers),
            holdings.lost,
            late,
            readers,
            holdings.room,
            holdings.has_workers,
            holdings.domains,
        )
        if lineup != self.lineup:
            self.lineup = replace(lineup, version=lineup.version + 1)
            self._for_sending = None
            self.addresses = {worker.address for worker in workers}.union(readers or ()) - late
            self.worker_of = {shard: worker for worker in workers for shard in worker.shards}
            self._by_address = {worker.address: worker for worker in workers}
            self.wake()

    def _to_go_around(self, workers: Sequence[LiveWorker]) -> frozenset[str]:
        """Return the late among ``workers``, if a product can do without them all."""
        late = frozenset(w.address for w in workers if not self._roster.health(w.address).gets_work)
        if not late or self._scheme.waits_for_the_late:
            return frozenset()
        others = (worker for worker in workers if worker.address not in late)
        return late if live_shards(others) >= self._scheme.data_shards else frozenset()

    def for_sending(self) -> Lineup:
        """Return the lineup, pickled once for all the workers that may be following it."""
        if self._for_sending is None:
            self._for_sending = pickled_once(self.lineup)
        return self._for_sending

    def wake(self) -> None:
        """End every wait in `next_lineup`."""
        self._published.set()
        self._published = asyncio.Event()

    async def next_lineup(self, timeout: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._published.wait()

    def holder(self, route: Route) -> LiveWorker | None:
        """Return the worker that a task was planned for, or else some holder of its shard."""
        planned = self._by_address.get(route.holder)
        if planned is not None and planned.has_rows_of(route.shard):
            return planned
        return None if route.shard is None else self.worker_of.get(route.shard)

    def refresh(self) -> None:
        """Start to bring the lineup's speeds and `loads` up to date, unless that is under way."""
        if self._refreshing is not None and not self._refreshing.done():
            return
        current = self.lineup.workers
        if not self._speeds.has_news and current == self._loads_for:
            return
        fresh = self._at_fresh_speeds()
        noise = self._speeds.noise()
        known = {tuple(self._loads_for): list(self.loads.values())}

        def loads_of(workers: Sequence[LiveWorker]) -> list[float]:
            key = tuple(workers)
            if key not in known:
                known[key] = self._scheme.loads(workers) if workers else []
            return known[key]

        def choose() -> Sequence[LiveWorker]:
            chosen = replan(current, fresh, noise, loads_of)
            loads_of(chosen)
            return chosen

        def apply(chosen: Sequence[LiveWorker]) -> None:
            self._loads_for = chosen
            self.loads = dict(zip((w.address for w in chosen), loads_of(chosen), strict=True))
            # Holders that have changed meanwhile were published at fresh speeds already.
            if chosen is not current and self.lineup.workers == current:
                self._issue(chosen)

        size = len(current) + self._scheme.data_shards
        self._refreshing = self._roster.throttle.offload(choose, apply, size)

    async def refreshed(self) -> None:
        """Return once the speeds and `loads` reflect all that is known now."""
        for _ in range(2):  # the first may have begun earlier
            self.refresh()
            if self._refreshing is not None and not self._refreshing.done():
                await asyncio.wait([self._refreshing])
