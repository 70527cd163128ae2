"""What a plan knows of a worker."""

from collections.abc import Iterable
from typing import NamedTuple


class LiveWorker(NamedTuple):
    """A live worker, the shards that it has confirmed, and its speed in shards a second."""

    address: str
    shards: tuple[int, ...]
    speed: float


def live_shards(workers: Iterable[LiveWorker]) -> int:
    """Count different shards. Another copy of one brings a product no nearer."""
    return len({shard for worker in workers for shard in worker.shards})
