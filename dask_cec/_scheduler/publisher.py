"""One matrix's lineup on the scheduler: who holds what, at speeds that are worth planning by."""

import asyncio
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from dask_cec._planning.chores import Chore, as_chore, pausable
from dask_cec._planning.memory import Room
from dask_cec._planning.spans import Span
from dask_cec._planning.speed import Speeds
from dask_cec._planning.workers import LiveWorker, live_shards
from dask_cec._protocol.messages import Lineup, SpeedSample
from dask_cec._protocol.routes import Route
from dask_cec._protocol.settings import Settings
from dask_cec._scheduler.readers import SchedulerReaders
from dask_cec._scheduler.roster import SchedulerRoster
from dask_cec._scheduler.turns import pickled_once
from dask_cec._schemes.scheme import Scheme

# If samples come faster than they can be taken in, the oldest are the least missed.
_SAMPLES_WAITING = 20_000


@dataclass(frozen=True)
class Holdings:
    """What a review found."""

    shards: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    loans: Mapping[str, tuple[Span, ...]] = field(default_factory=dict)
    room: Room = field(default_factory=Room)
    lost: str | None = None
    has_workers: bool = True
    domains: Mapping[str, str] = field(default_factory=dict)


class SchedulerPublisher:
    """New holders are published at once. New speeds take plans to judge, which is a chore."""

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
        self.addresses: set[str] = set()
        # A holder of each live shard.
        self.worker_of: dict[int, LiveWorker] = {}
        # Each worker's load in a product, by the last lineup that has been weighed.
        self.loads: dict[str, float] = {}
        self._scheme = scheme
        self._settings = settings
        self._speeds = speeds
        self._readers = readers
        self._roster = roster
        self._listed: dict[str | None, LiveWorker] = {}
        self._weighed: Sequence[LiveWorker] = ()
        self._samples: deque[SpeedSample] = deque(maxlen=_SAMPLES_WAITING)
        self._weighing: asyncio.Future[None] | None = None
        self._for_sending: Lineup | None = None
        self._published = asyncio.Event()

    def publish(self, holdings: Holdings) -> None:
        before = self.holdings
        self.holdings = holdings
        workers: Sequence[LiveWorker] = self.lineup.workers
        if (before.shards, before.loans) != (holdings.shards, holdings.loans):
            workers = self._speeds.replan(holdings.shards, (), self._loads_of, holdings.loans)
        self._issue(workers)

    def _issue(self, planned: Sequence[LiveWorker]) -> None:
        workers = tuple(planned)
        found = self.holdings
        if self._settings.balance == "equal" and workers:
            slowest = min(live.speed for live in workers)
            workers = tuple(live._replace(speed=slowest) for live in workers)
        listed = {worker.address for worker in workers}
        late = frozenset(listed.intersection(state.address for state in self._roster.late))
        needed = self._scheme.data_shards
        prompt = (w for w in workers if w.address not in late)
        if late and (live_shards(prompt) < needed or self._scheme.waits_for_the_late):
            late = frozenset()
        if live_shards(workers) >= needed:
            self._readers.reset()
        readers = () if found.lost else self._readers.addresses()
        version = self.lineup.version
        lineup = Lineup(
            version,
            workers,
            found.lost,
            late,
            readers,
            found.room,
            found.has_workers,
            found.domains,
        )
        if lineup != self.lineup:
            self.lineup = replace(lineup, version=version + 1)
            self._for_sending = None
            self.addresses = listed.union(readers or ()) - late
            self.worker_of = {shard: live for live in workers for shard in live.shards}
            self._listed = {live.address: live for live in workers}
            self.wake()

    def for_sending(self) -> Lineup:
        """Every worker may be following the lineup."""
        if self._for_sending is None:
            self._for_sending = pickled_once(self.lineup)
        return self._for_sending

    def wake(self) -> None:
        self._published.set()
        self._published = asyncio.Event()

    async def next_lineup(self, timeout: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._published.wait()

    def holder(self, route: Route) -> LiveWorker | None:
        """Return the worker that a task was planned for, or else some holder of its shard."""
        if (planned := self._listed.get(route.holder)) and planned.has_rows_of(route.shard):
            return planned
        return None if route.shard is None else self.worker_of.get(route.shard)

    # Speeds and loads.

    def take(self, samples: Iterable[SpeedSample]) -> None:
        self._samples.extend(samples)

    @property
    def has_samples(self) -> bool:
        return bool(self._samples)

    def weigh(self) -> asyncio.Future[None]:
        """Bring speeds and `loads` up to date, unless that is under way."""
        if self._weighing is None or self._weighing.done():
            self._weighing = self._roster.turns.start(self._weigh())
        return self._weighing

    async def weighed(self) -> None:
        """Return once all that is known now has been weighed."""
        for _ in range(2):  # the first may have begun earlier
            if not (weighing := self.weigh()).done():
                await asyncio.wait([weighing])

    def _weigh(self) -> Chore[None]:
        has_news = False
        for _ in range(len(self._samples)):
            has_news |= self._speeds.record(*self._samples.popleft())
            yield
        if has_news:
            found = self.holdings
            current = self.lineup.workers
            planned = yield from as_chore(
                self._speeds.replan, found.shards, current, self._loads_of, found.loans
            )
            # Holders that have changed meanwhile were published at these speeds already.
            if planned is not current and self.lineup.workers == current:
                self._issue(planned)
        yield from as_chore(self._loads_of, self.lineup.workers, keep=True)

    @pausable
    def _loads_of(self, workers: Sequence[LiveWorker], *, keep: bool = False) -> Chore[list[float]]:
        if workers == self._weighed:
            return list(self.loads.values())
        loads = yield from as_chore(self._scheme.loads, workers)
        if keep or workers is self.lineup.workers:
            self._weighed = workers
            self.loads = dict(zip((w.address for w in workers), loads, strict=True))
        return loads
