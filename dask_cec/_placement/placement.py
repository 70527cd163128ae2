"""What every placement keeps of its workers and their moves, and what it must be able to say."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, ClassVar

from dask_cec._placement.backoff import backoff_seconds
from dask_cec._placement.domains import Aim, fallback_notice
from dask_cec._placement.margin import Spendable
from dask_cec._placement.moves import Move, PlacedWorker, Speed


def at_once(compute: Callable[[], Any], apply: Callable[[Any], None]) -> None:
    apply(compute())


class Placement(ABC):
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
        self._aim = Aim({}, {})
        self._aimed_for: object = None
        self._exposed_since: float | None = None
        self._heal_after = heal_after
        self._short_since: float | None = None
        # The most shards that a worker without a fixed σ needed when the matrix was first placed.
        self._usual = 0
        self._typical = 1

    @abstractmethod
    def step(self, capacity: Mapping[str, int], speed: Speed, now: float) -> list[Move]:
        """Start the moves that are due. ``capacity`` is how many shards fit each worker."""

    @abstractmethod
    def tolerates(self) -> int:
        """Return how many workers can be lost; -1 if too few shards are live already."""

    @abstractmethod
    def tolerates_domains(self) -> int: ...

    @abstractmethod
    def is_lost(self) -> bool:
        """Whether damage leaves too few shards, whatever workers come."""

    @abstractmethod
    def spares(self, *, after_moves: bool = False) -> list[Spendable]:
        """Return the margins that hold now, and that a scale-down must therefore keep.

        ``after_moves`` leaves out those that `make_way` can see to.
        """

    def tradable(self, addresses: Iterable[str]) -> dict[str, int]:
        """Return how many shards these workers could drop for loans, favouring the first."""
        return {}

    def make_way(self, departures: Mapping[str, float]) -> None:  # noqa: B027 (it is optional)
        """Get ready to do without these workers, each until the time given."""

    @abstractmethod
    def _usual_counts(self) -> dict[str, int]:
        """Return how many shards each worker holds without healing."""

    @abstractmethod
    def _workers_lacking(self, counts: Mapping[str, int]) -> int: ...

    def join(self, address: str, base: int, *, fixed: bool) -> None:
        self.workers[address] = PlacedWorker(base, fixed)

    def leave(self, address: str) -> None:
        del self.workers[address]

    def finished(self, address: str) -> None:
        """The worker carried out its move."""
        worker = self.workers[address]
        worker.held.update(worker.loading)
        worker.move = None
        worker.failures = 0
        worker.vacated = False
        worker.strays = set()

    def failed(self, address: str, now: float) -> None:
        """The worker could not carry out its move. It keeps what it has, and rests a while."""
        worker = self.workers[address]
        worker.strays |= worker.claimed - worker.held
        worker.move = None
        worker.retry_at = now + backoff_seconds(worker.failures)
        worker.failures += 1

    def rule_out(self, address: str, shards: Iterable[int]) -> None:
        """The store can neither give nor rebuild ``shards``, so new parity is out too."""
        self.workers[address].move = None
        self.unloadable.update(shards)
        self.can_grow = False

    def live(self) -> dict[str, tuple[int, ...]]:
        return {w: tuple(sorted(s.held)) for w, s in self.workers.items() if s.available and s.held}

    def holding(self) -> set[str]:
        """Return the workers that hold shards or are loading some, available or not."""
        return {address for address, worker in self.workers.items() if worker.claimed}

    def has_margin(self) -> bool:
        """Whether the workers' margin holds, and as much of the domains' as is in reach."""
        return self.tolerates() >= self.tolerate and self.tolerates_domains() >= self._aim.domains

    def is_waiting(self) -> bool:
        """Whether time alone can make a move due."""
        timed = self._short_since is not None or self._exposed_since is not None
        return timed or self.is_behind or any(worker.failures for worker in self.workers.values())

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

    def _domains(self) -> dict[str, str]:
        return {w: s.domain for w, s in self.workers.items() if s.domain is not None}

    def _set_ceilings(self, capacity: Mapping[str, int], now: float) -> None:
        for address, worker in self._available().items():
            limit = worker.base if worker.fixed else self.data_shards
            held = len(worker.held)
            worker.ceiling = min(
                limit, held if now < worker.retry_at else max(capacity[address], held)
            )

    def _start(self, moves: list[Move]) -> list[Move]:
        for move in moves:
            worker = self.workers[move.address]
            worker.move = move
            worker.held.difference_update(move.drop)
            worker.vacated |= bool(move.load and move.drop)
            self.shard_count = max(self.shard_count, max(move.load, default=0) + 1)
        return moves

    def _has_waited(self, now: float, *, is_short: bool) -> bool:
        """Whether healing is due. A replacement is often seconds away, so it waits a little."""
        if not is_short:
            self._short_since = None
        elif self._short_since is None:
            self._short_since = now
        return self._short_since is not None and now - self._short_since >= self._heal_after

    def _note_fallback(self, now: float, *, is_first: bool) -> None:
        """Workers come and go one by one, so a shortfall is news only if it lasts."""
        news = self._aim.shortfall and not self.fell_back
        if not news or self.tolerates_domains() >= self.tolerate_domains:
            self._exposed_since = None
        elif self._exposed_since is None and not is_first:
            self._exposed_since = now
        elif self._exposed_since is None or now - self._exposed_since >= self._heal_after:
            self.fell_back = fallback_notice(self.tolerate_domains, self._aim, self._REMEDY)
            self._exposed_since = None
