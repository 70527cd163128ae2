"""What every placement keeps of its workers and their moves, and what it must be able to say."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, ClassVar

from dask_cec._placement.backoff import backoff_seconds
from dask_cec._placement.domains import Target, fallback_notice
from dask_cec._placement.margin import Margin
from dask_cec._placement.moves import Move, PlacedWorker, Speed


def at_once(compute: Callable[[], Any], apply: Callable[[Any], None]) -> None:
    """Run a computation and apply its result, with no thread."""
    apply(compute())


class Placement(ABC):
    """Who holds which shard of one matrix. Each `step` starts moves towards its target."""

    # What would let the margin cover more domains, besides spreading the workers.
    _REMEDY: ClassVar[str]

    def __init__(
        self,
        data_shards: int,
        tolerate: int,
        shard_count: int,
        heal_after: float,
        tolerate_domains: int,
    ):
        self.data_shards = data_shards
        self.tolerate = tolerate
        self.shard_count = shard_count
        self.workers: dict[str, PlacedWorker] = {}
        self.unloadable: set[int] = set()
        self.can_grow = True
        # Why the margin first fell back from domains to workers, if it ever has.
        self.fell_back: str | None = None
        self.tolerate_domains = tolerate_domains if tolerate else 0
        # Runs a long computation, and applies its result. If that is later, a `step` must follow.
        self.offload: Callable[[Callable[[], Any], Callable[[Any], None]], None] = at_once
        # Whether the last `step` has yet to take all the workers into account.
        self.is_behind = False
        self._target = Target({}, {})
        # What the target was worked out from. It stands until this changes.
        self._target_inputs: object = None
        self._domains_short_since: float | None = None
        self._heal_after = heal_after
        self._short_since: float | None = None
        # The most shards that a worker without a fixed σ needed when the matrix was first placed.
        self._usual = 0
        # The shards that a newcomer is expected to hold.
        self._typical = 1
        # See `make_way`.
        self._departures: dict[str, float] = {}
        self._is_insisted_on = False
        self._domains_before = 0

    @abstractmethod
    def step(self, capacity: Mapping[str, int], speed: Speed, now: float) -> list[Move]:
        """Start the moves that are due. ``capacity`` is how many shards fit each worker."""

    @abstractmethod
    def tolerates(self) -> int:
        """Return how many workers can be lost; -1 if too few shards are live already."""

    @abstractmethod
    def tolerates_domains(self) -> int:
        """Return how many failure domains can be lost."""

    @abstractmethod
    def is_lost(self) -> bool:
        """Whether damage leaves too few shards, whatever workers come."""

    @abstractmethod
    def margins(self, *, after_moves: bool = False) -> list[Margin]:
        """Return the margins that hold now, and that a scale-down must therefore keep.

        ``after_moves`` leaves out those that `make_way` can see to, for an autoscaler that polls.
        """

    @abstractmethod
    def full_margins(self) -> list[Margin]:
        """Return the whole margin on the shards in memory, whether or not it holds."""

    @abstractmethod
    def room_margins(self) -> list[Margin]:
        """Return the whole margin on the most shards that each worker may hold."""

    def tradable(self, addresses: Iterable[str]) -> dict[str, int]:
        """Return how many shards these workers could drop for loans, favouring the first."""
        return {}

    def make_way(self, departures: Mapping[str, float], *, insist: bool = False) -> None:
        """Get ready to do without these workers, each until the time given.

        With ``insist`` the others start at once, and take as many shards as they have room for.
        """
        self._domains_before = self._domains_to_keep()
        self._departures = dict(departures)
        self._is_insisted_on = insist

    def _domains_to_keep(self) -> int:
        """Return the domains' margin that holds or is being restored, as of before departures."""
        if self._is_insisted_on:
            return self._domains_before
        return min(self.tolerate_domains, max(self.tolerates_domains(), self._target.domains))

    def _expire_departures(self, now: float) -> None:
        self._departures = {
            address: until
            for address, until in self._departures.items()
            if now < until and address in self.workers
        }
        if not self._departures:
            self._is_insisted_on = False

    def _staying(self, margins: Iterable[Margin]) -> dict[str, PlacedWorker]:
        """Return the available workers, less those that depart if ``margins`` hold without them.

        Whoever departs keeps its shards and computes, but the others come to hold enough.
        """
        workers = self._available()
        if not all(margin.holds_without(self._departures) for margin in margins):
            return workers
        return {w: worker for w, worker in workers.items() if w not in self._departures}

    @abstractmethod
    def _usual_counts(self) -> dict[str, int]:
        """Return how many shards each worker holds without healing."""

    @abstractmethod
    def _workers_lacking(self, counts: Mapping[str, int]) -> int:
        """Return how many more typical workers these shard counts need for the margin."""

    def join(self, address: str, base: int, *, fixed: bool) -> None:
        self.workers[address] = PlacedWorker(base, fixed)

    def leave(self, address: str) -> None:
        del self.workers[address]

    def finished(self, address: str) -> None:
        """Note that the worker has carried out its move."""
        worker = self.workers[address]
        worker.held.update(worker.loading)
        worker.move = None
        worker.failures = 0
        worker.dropped_for_swap = False
        worker.unconfirmed = set()

    def failed(self, address: str, now: float) -> None:
        """Note that the worker's move failed. It keeps what it has, and gets none for a while."""
        worker = self.workers[address]
        worker.unconfirmed |= worker.claimed - worker.held
        worker.move = None
        worker.retry_at = now + backoff_seconds(worker.failures)
        worker.failures += 1

    def rule_out(self, address: str, shards: Iterable[int]) -> None:
        """Give up on ``shards``, which the store cannot give or rebuild, and so on new parity."""
        self.workers[address].move = None
        self.unloadable.update(shards)
        self.can_grow = False

    def live(self) -> dict[str, tuple[int, ...]]:
        """Return the confirmed shards of each available holder."""
        workers = self._available().items()
        return {address: tuple(sorted(worker.held)) for address, worker in workers if worker.held}

    def holding(self) -> set[str]:
        """Return the workers that hold shards or are loading some, available or not."""
        return {address for address, worker in self.workers.items() if worker.claimed}

    def has_margin(self) -> bool:
        """Whether the workers' margin holds, and as much of the domains' as is in reach."""
        return (
            self.tolerates() >= self.tolerate and self.tolerates_domains() >= self._target.domains
        )

    def is_waiting(self) -> bool:
        """Whether time alone can make a move due."""
        timed = self._short_since is not None or self._domains_short_since is not None
        has_failed = any(worker.failures for worker in self.workers.values())
        return timed or has_failed or self.is_behind or bool(self._departures)

    def is_moving(self) -> bool:
        """Whether shards are on their way. A worker that fails again and again does not count."""
        workers = self._available().values()
        return self.is_behind or any(worker.move and worker.failures < 2 for worker in workers)

    def workers_wanted(self, besides: Collection[str] = ()) -> int:
        """Return how many workers, ``besides`` some, give the margin without healing.

        It is 0 if the matrix has that margin now. Domains never raise it, since nobody can
        say which domain a newcomer will be in.
        """
        counts = self._usual_counts()
        lacking = self._workers_lacking(counts)
        if not lacking:
            return 0
        counted = [counts.get(address, 0) for address in self.workers if address not in besides]
        useless = counted.count(0)
        # Workers that take up a place but no shards are replaced, though not without end.
        return len(counted) - useless + lacking + min(lacking, useless)

    def _available(self) -> dict[str, PlacedWorker]:
        return {address: worker for address, worker in self.workers.items() if worker.available}

    def _ceilings(self) -> dict[str, int]:
        return {address: worker.ceiling for address, worker in self._available().items()}

    def _domains(self) -> dict[str, str]:
        return {w: s.domain for w, s in self.workers.items() if s.domain is not None}

    def _set_ceilings(self, capacity: Mapping[str, int], now: float) -> None:
        for address, worker in self._available().items():
            limit = worker.base if worker.fixed else self.data_shards
            held = len(worker.held)
            fits = held if now < worker.retry_at else max(capacity[address], held)
            worker.ceiling = min(limit, fits)

    def _start(self, moves: list[Move]) -> list[Move]:
        for move in moves:
            worker = self.workers[move.address]
            worker.move = move
            worker.held.difference_update(move.drop)
            if move.load and move.drop:
                worker.dropped_for_swap = True
            self.shard_count = max(self.shard_count, max(move.load, default=0) + 1)
        return moves

    def _has_waited(self, now: float, *, is_short: bool) -> bool:
        """Whether healing is due. A replacement is often seconds away, so it waits a little."""
        if not is_short:
            self._short_since = None
        elif self._short_since is None:
            self._short_since = now
        if self._short_since is None:
            return False
        return self._is_insisted_on or now - self._short_since >= self._heal_after

    def _note_fallback(self, now: float, *, is_first: bool) -> None:
        """Set `fell_back` once a shortfall of domains has lasted, as workers come one by one."""
        news = self._target.shortfall and not self.fell_back
        if not news or self.tolerates_domains() >= self.tolerate_domains:
            self._domains_short_since = None
        elif self._domains_short_since is None and not is_first:
            self._domains_short_since = now
        elif (
            self._domains_short_since is None or now - self._domains_short_since >= self._heal_after
        ):
            self.fell_back = fallback_notice(self.tolerate_domains, self._target, self._REMEDY)
            self._domains_short_since = None
