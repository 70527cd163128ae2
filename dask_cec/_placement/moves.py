"""Orders to workers, and what a placement knows of each worker."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

Speed = Callable[[str], float]


@dataclass(frozen=True)
class Move:
    """One order to one worker. A worker has one at a time, so orders cannot overtake.

    It drops before it loads.
    """

    address: str
    load: tuple[int, ...] = ()
    drop: tuple[int, ...] = ()


@dataclass
class PlacedWorker:
    """One worker's part in the matrix."""

    base: int  # the shards that it holds while the margin needs no more
    fixed: bool  # whether `base` is also a limit
    available: bool = True  # whether its health lets its shards count
    domain: str | None = None
    held: set[int] = field(default_factory=set)
    move: Move | None = None
    # Shards of moves that failed. The worker may have them, if only its answer was lost.
    unconfirmed: set[int] = field(default_factory=set)
    failures: int = 0
    retry_at: float = 0.0
    # The most shards that it may hold now.
    ceiling: int = 0
    # The places that its loans leave it. A margin that needs more takes them back.
    beside_loans: float = math.inf
    # Whether it has dropped parity for a data shard, and loaded nothing since.
    dropped_for_swap: bool = False

    @property
    def loading(self) -> tuple[int, ...]:
        return self.move.load if self.move else ()

    @property
    def claimed(self) -> set[int]:
        """Every shard that may be in this worker's memory."""
        return self.held.union(self.move.load, self.move.drop) if self.move else self.held

    @property
    def filled(self) -> int:
        """How many of its places may be taken."""
        return len(self.claimed | self.unconfirmed)

    def data_held(self, data_shards: int) -> int:
        return sum(shard < data_shards for shard in self.held)
