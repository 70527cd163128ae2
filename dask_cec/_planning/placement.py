"""Which worker holds which shard of one matrix, and the moves that improve it."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import count, islice
from statistics import median_low

from dask_cec._planning.margin import Margin, Spare, raise_to_margin, workers_lacking


@dataclass(frozen=True)
class Move:
    """One order to one worker. A worker has one at a time, so orders cannot overtake."""

    worker: str
    load: tuple[int, ...] = ()
    drop: tuple[int, ...] = ()


@dataclass
class Seat:
    """One worker's part in the matrix."""

    base: int
    fixed: bool  # whether `base` is also a limit
    available: bool = True
    held: set[int] = field(default_factory=set)
    move: Move | None = None
    failures: int = 0
    retry_at: float = 0.0
    ceiling: int = 0

    @property
    def loading(self) -> tuple[int, ...]:
        return self.move.load if self.move else ()

    @property
    def claimed(self) -> set[int]:
        """Every shard that may be in this worker's memory."""
        return self.held.union(self.move.load, self.move.drop) if self.move else self.held


class Placement:
    """Gives no shard two holders, and no worker more than its σ or its room."""

    def __init__(self, data_shards: int, tolerate: int, shard_count: int, heal_after: float):
        self.data_shards = data_shards
        self.tolerate = tolerate
        self.shard_count = shard_count
        self.seats: dict[str, Seat] = {}
        self.unloadable: set[int] = set()
        self.can_grow = True
        self._heal_after = heal_after
        self._short_since: float | None = None
        # The most shards that a worker without a fixed σ needed when the matrix was first placed.
        self._usual = 0
        self._typical = 1

    def join(self, worker: str, base: int, *, fixed: bool) -> None:
        self.seats[worker] = Seat(base, fixed)

    def leave(self, worker: str) -> None:
        del self.seats[worker]

    def finished(self, worker: str) -> None:
        """The worker carried out its move."""
        seat = self.seats[worker]
        seat.held.update(seat.loading)
        seat.move, seat.failures = None, 0

    def failed(self, worker: str, now: float) -> None:
        """The worker could not carry out its move. It keeps what it has, and rests a while."""
        seat = self.seats[worker]
        seat.move = None
        seat.retry_at = now + min(2.0 ** min(seat.failures - 1, 5), 30)
        seat.failures += 1

    def rule_out(self, worker: str, shards: Iterable[int]) -> None:
        """The store can neither give nor rebuild ``shards``, so new parity is out too."""
        self.seats[worker].move = None
        self.unloadable.update(shards)
        self.can_grow = False

    def live(self) -> dict[str, tuple[int, ...]]:
        return {w: tuple(sorted(s.held)) for w, s in self.seats.items() if s.available and s.held}

    def margin(self) -> Margin:
        return Margin(len(seat.held) for seat in self.seats.values() if seat.available)

    def has_margin(self) -> bool:
        return self.margin().left_after(self.tolerate) >= self.data_shards

    def holders(self) -> set[str]:
        """Return the workers that hold shards or are loading some, available or not."""
        return {worker for worker, seat in self.seats.items() if seat.claimed}

    def is_lost(self) -> bool:
        """Whether damage leaves fewer than L shards, whatever workers come."""
        held = {shard for seat in self.seats.values() for shard in seat.held}
        return self.shard_count - len(self.unloadable - held) < self.data_shards

    def is_waiting(self) -> bool:
        """Whether time alone can make a move due."""
        return self._short_since is not None or any(s.failures for s in self.seats.values())

    def step(self, room: Mapping[str, int], now: float) -> list[Move]:
        """Start the moves that are due. ``room`` is the most shards each worker's memory takes."""
        seats = {worker: seat for worker, seat in self.seats.items() if seat.available}
        targets = self._targets(seats, room, now)
        claimed = {shard for seat in self.seats.values() for shard in seat.claimed}
        numbers = count() if self.can_grow else range(self.shard_count)
        # Lowest first: that reuses stored shards before it makes new ones, and data before parity.
        free = (n for n in numbers if n not in claimed and n not in self.unloadable)
        margin = self.margin()
        promised = max(0, min(self.tolerate, Margin(targets.values()).tolerates(self.data_shards)))

        moves = []
        for worker, seat in seats.items():
            lacking = targets[worker] - len(seat.held)
            if seat.move or not lacking:
                continue
            if lacking < 0:
                move = Move(worker, drop=self._hand_over(seat, -lacking, margin, promised))
            else:
                move = Move(worker, load=tuple(islice(free, lacking)))
            if move.load or move.drop:
                self.shard_count = max(self.shard_count, max(move.load, default=0) + 1)
                seat.move = move
                moves.append(move)
        return moves

    def _targets(
        self, seats: Mapping[str, Seat], room: Mapping[str, int], now: float
    ) -> dict[str, int]:
        for worker, seat in seats.items():
            limit = seat.base if seat.fixed else self.data_shards
            fits = len(seat.held) if now < seat.retry_at else max(room[worker], len(seat.held))
            seat.ceiling = min(limit, fits)
        # Whoever already has extra shards keeps them, so that nothing moves back and forth.
        order = sorted(seats, key=lambda w: -len(seats[w].held) - len(seats[w].loading))
        bases = {w: min(seats[w].base, seats[w].ceiling) for w in order}
        ceilings = {w: seat.ceiling for w, seat in seats.items()}
        targets = raise_to_margin(bases, ceilings, self.data_shards, self.tolerate)

        first = not self._usual
        if first and any(targets.values()):
            self._usual = max((n for w, n in targets.items() if n > bases[w]), default=1)
        if counts := [n for n in self._usual_counts().values() if n]:
            self._typical = median_low(counts)

        # A replacement is often seconds away: wait a little, unless products are stalled.
        unhealed = {w: min(targets[w], max(bases[w], len(seats[w].claimed))) for w in order}
        if unhealed == targets:
            self._short_since = None
        elif self._short_since is None:
            self._short_since = now
        waited = self._short_since is not None and now - self._short_since >= self._heal_after
        stalled = sum(unhealed.values()) < self.data_shards
        return targets if first or waited or stalled else unhealed

    def _hand_over(
        self, seat: Seat, surplus: int, margin: Margin, promised: int
    ) -> tuple[int, ...]:
        """Give up surplus shards, but only as others have confirmed theirs."""
        dropped = []
        for shard in sorted(seat.held, reverse=True)[:surplus]:
            margin.change(len(seat.held), len(seat.held) - 1)
            if margin.left_after(promised) < self.data_shards:
                margin.change(len(seat.held) - 1, len(seat.held))
                break
            seat.held.remove(shard)
            dropped.append(shard)
        return tuple(dropped)

    def _usual_counts(self) -> dict[str, int]:
        seats = {worker: seat for worker, seat in self.seats.items() if seat.available}
        return {w: min(max(seat.base, self._usual), seat.ceiling) for w, seat in seats.items()}

    def spares(self) -> list[Spare]:
        """Return the margins that hold now, and that a scale-down must therefore keep.

        One is of the shards in memory. The other is without healing, since `workers_wanted`
        would at once ask for a worker that cost it.
        """
        held = {worker: len(shards) for worker, shards in self.live().items()}
        both = (Spare(c, self.data_shards, self.tolerate) for c in (held, self._usual_counts()))
        return [spare for spare in both if spare.covers()]

    def workers_wanted(self, besides: Collection[str] = ()) -> int:
        """Return how many workers, ``besides`` some, give the margin without healing.

        It is 0 if the matrix has that margin now.
        """
        counts = self._usual_counts()
        lacking = workers_lacking(counts.values(), self._typical, self.data_shards, self.tolerate)
        if not lacking:
            return 0
        counted = [counts.get(worker, 0) for worker in self.seats if worker not in besides]
        useless = counted.count(0)
        # Workers that take up a place but no shards are replaced, though not without end.
        return len(counted) - useless + lacking + min(lacking, useless)
