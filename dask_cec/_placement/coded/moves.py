"""Which shards a coded matrix's moves name.

A solver's step needs the matrix's own rows. So data shards are handed out first, spread by speed,
and given up last.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice

from dask_cec._placement.margin import ShardMargin, remove_if_safe
from dask_cec._placement.moves import Move, PlacedWorker, Speed


def assign_shards(
    workers: Mapping[str, PlacedWorker],
    lacking: Mapping[str, int],
    free: Iterator[int],
    data_shards: int,
    speed: Speed,
) -> list[Move]:
    """Give each worker what it lacks, from the shards in ``free``, lowest first."""
    shards = list(islice(free, sum(lacking.values())))
    wanted = sum(shard < data_shards for shard in shards)
    takers = {address: workers[address] for address in lacking}
    shares = _spread(takers, wanted, data_shards, speed, lambda w, taken: taken < lacking[w])
    data = iter(shards[:wanted])
    parity = iter(shards[wanted:])
    moves = []
    for address, count in lacking.items():
        load = *islice(data, shares[address]), *islice(parity, count - shares[address])
        if load:
            moves.append(Move(address, load))
    return moves


def drop_surplus(
    address: str, worker: PlacedWorker, surplus: int, margins: list[ShardMargin]
) -> list[Move]:
    """Give up surplus shards, parity first, but only as others have confirmed theirs."""
    drop = []
    for shard in sorted(worker.held, reverse=True)[:surplus]:
        if not remove_if_safe(margins, [address], 1):
            break
        drop.append(shard)
    return [Move(address, drop=tuple(drop))] if drop else []


def swap(
    workers: Mapping[str, PlacedWorker],
    missing: Sequence[int],
    capacity: Mapping[str, int],
    margins: list[ShardMargin] | None,
    data_shards: int,
    speed: Speed,
) -> list[Move]:
    """Trade parity for the ``missing`` data shards.

    A worker with a place to spare loads first, and the parity is then a surplus to hand over.
    Any other drops first, if that keeps the ``margins``. None forbids it.
    """
    parity = {w: sorted(n for n in s.held if n >= data_shards) for w, s in workers.items()}
    drops: dict[str, list[int]] = defaultdict(list)

    def takes(address: str, taken: int) -> bool:
        worker = workers[address]
        places = capacity[address] - len(worker.held)
        if taken >= len(parity[address]) or places < 0:
            return False
        if taken < places and not worker.fixed:
            return True
        if margins is None or not remove_if_safe(margins, [address], 1):
            return False
        drops[address].append(parity[address][-1 - len(drops[address])])
        return True

    shares = _spread(workers, len(missing), data_shards, speed, takes)
    data = iter(missing)
    return [Move(w, tuple(islice(data, n)), tuple(drops[w])) for w, n in shares.items() if n]


def _spread(
    workers: Mapping[str, PlacedWorker],
    count: int,
    data_shards: int,
    speed: Speed,
    takes: Callable[[str, int], bool],
) -> dict[str, int]:
    """Offer each of ``count`` data shards to whoever would finish first with it.

    ``takes`` is told how many a worker has taken so far. Ties go by the order of ``workers``.
    """
    shares = dict.fromkeys(workers, 0)

    def offer(rank: int, address: str) -> tuple[float, int, str]:
        held = workers[address].data_held(data_shards) + shares[address]
        return (held + 1) / speed(address), rank, address

    offers = sorted(offer(rank, address) for rank, address in enumerate(workers)) if count else []
    while count and offers:
        _, rank, address = heapq.heappop(offers)
        if takes(address, shares[address]):
            shares[address] += 1
            count -= 1
            heapq.heappush(offers, offer(rank, address))
    return shares
