"""Choosing how many blocks a replicated matrix has, and refusing what cannot work."""

from bisect import bisect_left
from collections.abc import Callable, Sequence

from dask_cec._placement.sizing import CandidateWorker, Sigma, Sizing, too_large

# With several blocks each, a worker has several others to share its rows with.
_BLOCKS_PER_WORKER = 4
_SMALL_BLOCK = 1 << 18
# A large matrix gets more, so that a cluster that grows has blocks for its newcomers.
_LARGE_BLOCK = 32 << 20
_BLOCKS_FOR_GROWTH = 256


def size_replicas(
    workers: Sequence[CandidateWorker],
    sigma: Sigma,
    data_shards: int | None,
    tolerate: int,
    footprint: Callable[[int], tuple[int, int]],
    tolerate_domains: int,
) -> Sizing:
    """Settle the number of blocks and of copies. Domains never call for more copies."""
    willing = [worker for worker in workers if sigma.base(worker)]
    limits = [sigma.fixed(worker) for worker in willing]
    copies = min(tolerate + 1, len(willing))
    blocks = data_shards or _blocks(limits, copies, footprint(1)[0])
    allowed = [min(limit or blocks, blocks) for limit in limits]
    if sum(allowed) < blocks:
        raise ValueError(
            f"With this sigma the {len(workers)} worker(s) hold {sum(allowed)} shards, fewer than "
            f"data_shards={blocks}. Raise sigma, add workers or encode with a lower data_shards."
        )
    size = footprint(blocks)[0]
    places = sum(min(n, max(0, w.free) // size) for n, w in zip(allowed, willing, strict=True))
    copies_needed = 1 if data_shards else min(copies, sum(allowed) // blocks)
    if places < blocks * copies_needed:
        raise too_large(workers, size, 0, tolerate if places >= blocks else 0)
    shards = min(places, copies * blocks)
    return Sizing(blocks, shards, shards // blocks - 1)


def _blocks(limits: Sequence[int | None], copies: int, size: int) -> int:
    """Return the default number of blocks, for a matrix of ``size`` bytes."""
    fixed = [limit for limit in limits if limit]
    if fixed and all(limits):
        # The most blocks whose copies the workers' σ has places for.
        counts = range(1, sum(fixed) + 1)
        return bisect_left(counts, True, key=lambda n: sum(min(f, n) for f in fixed) < copies * n)
    count = max(1, len(limits))
    per_worker = min(max(size // (count * _SMALL_BLOCK), 2), _BLOCKS_PER_WORKER)
    return count * max(per_worker, min(size // _LARGE_BLOCK, _BLOCKS_FOR_GROWTH) // count)


def usual_count(workers: Sequence[CandidateWorker], sigma: Sigma, blocks: int, copies: int) -> int:
    """Return how many blocks each of these workers holds, for each unit of its memory."""
    weight = sum(min(sigma.base(w), 1) if sigma.fixed(w) else sigma.base(w) for w in workers)
    return min(blocks, -(-copies * blocks // weight))
