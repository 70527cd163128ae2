"""What a plan knows of a worker."""

from collections.abc import Iterable
from typing import NamedTuple

from dask_cec._planning.spans import Span


class LiveWorker(NamedTuple):
    """A live worker, what it has confirmed to hold, and its speed in shards a second."""

    address: str
    shards: tuple[int, ...]
    speed: float
    # Rows of data shards that it has borrowed.
    loans: tuple[Span, ...] = ()

    @property
    def some_shard(self) -> int:
        return self.shards[0] if self.shards else self.loans[0][0]

    def has_rows_of(self, shard: int | None) -> bool:
        return shard in self.shards or any(loan[0] == shard for loan in self.loans)


def live_shards(workers: Iterable[LiveWorker]) -> int:
    """Count different shards. Another copy of one brings a product no nearer."""
    return len({shard for worker in workers for shard in worker.shards})
