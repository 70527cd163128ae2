"""Choosing L for the workers at hand, and refusing what cannot work."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from dask_cec._errors import DoesNotFitError, in_bytes
from dask_cec._placement.domains import MOST_COPIES, raise_to_margins
from dask_cec._placement.margin import ShardCounts, by_domain
from dask_cec._placement.sizing import CandidateWorker, Sigma, Sizing, too_large


def size_code(
    workers: Sequence[CandidateWorker],
    sigma: Sigma,
    data_shards: int | None,
    tolerate: int,
    footprint: Callable[[int], tuple[int, int]],
    tolerate_domains: int,
) -> Sizing:
    """Settle L and the shards to pin. ``footprint(L)`` is (bytes per shard, bytes per holder)."""
    tolerate_domains = tolerate_domains if tolerate else 0
    fit = partial(_fit, workers, sigma, tolerate, tolerate_domains, footprint)
    if data_shards is not None:
        return fit(data_shards)

    counted_on = list(workers)
    while True:
        shard_counts = ShardCounts(sigma.base(worker) for worker in counted_on)
        reachable = max(0, min(tolerate, shard_counts.tolerates(1)))
        data_shards = max(shard_counts.left_after(reachable), 1)
        # A worker with no room for even one shard must not count towards L.
        roomy = [w for w in counted_on if sigma.fixed(w) or w.free >= sum(footprint(data_shards))]
        if len(roomy) in (0, len(counted_on)):
            break
        counted_on = roomy
    sizing = fit(data_shards)
    if sizing.tolerates < reachable:
        raise too_large(workers, *footprint(data_shards), tolerate)
    for lower in _for_domains(counted_on, sigma, data_shards, tolerate_domains):
        shard_bytes, holder_bytes = footprint(lower)
        if all(
            w.free >= sigma.base(w) * shard_bytes + holder_bytes
            for w in counted_on
            if sigma.base(w)
        ):
            sizing = fit(lower)
            break
    names = {worker.name for worker in counted_on}
    return replace(sizing, cramped=tuple(w.name for w in workers if w.name not in names))


def _for_domains(
    workers: Sequence[CandidateWorker], sigma: Sigma, data_shards: int, tolerate_domains: int
) -> list[int]:
    """Return the values of L below ``data_shards`` that cover domains, the most domains first."""
    counts = {str(number): sigma.base(worker) for number, worker in enumerate(workers)}
    shard_counts = ShardCounts(by_domain(counts, _domains(workers)).values())
    left = map(shard_counts.left_after, range(min(tolerate_domains, len(workers)), 0, -1))
    total = sum(counts.values())
    return [n for n in left if 0 < n < data_shards and total <= MOST_COPIES * n]


def _domains(workers: Sequence[CandidateWorker]) -> dict[str, str]:
    # Marked, so that a domain named "0" is not taken for the first worker.
    return {str(n): f"in {w.domain}" for n, w in enumerate(workers) if w.domain is not None}


def _fit(
    workers: Sequence[CandidateWorker],
    sigma: Sigma,
    tolerate: int,
    tolerate_domains: int,
    footprint: Callable[[int], tuple[int, int]],
    data_shards: int,
) -> Sizing:
    """Return the sizing for a given L, or raise if the workers cannot hold that many shards."""
    shard_bytes, holder_bytes = footprint(data_shards)
    counts = {}
    ceilings = {}
    for number, worker in enumerate(workers):
        capacity = max(0, (worker.free - holder_bytes) // shard_bytes)
        fixed = sigma.fixed(worker)
        if fixed is not None and fixed > capacity:
            raise DoesNotFitError(
                f"Worker {worker.name!r} needs {in_bytes(fixed * shard_bytes + holder_bytes)} for "
                f"its {fixed} shard(s), and has {in_bytes(worker.free)} available under its memory "
                "limit. Lower sigma, raise data_shards, or give the workers more memory."
            )
        ceilings[str(number)] = min(capacity, data_shards) if fixed is None else fixed
        counts[str(number)] = min(sigma.base(worker), ceilings[str(number)])

    if sum(ceilings.values()) < data_shards:
        if any(sigma.fixed(worker) is None for worker in workers):
            raise too_large(workers, shard_bytes, holder_bytes, 0)
        raise ValueError(
            f"With this sigma the {len(workers)} worker(s) hold {sum(ceilings.values())} shards, "
            f"fewer than data_shards={data_shards}. Raise sigma, add workers or encode with a "
            "lower data_shards."
        )
    domains = _domains(workers)
    target = raise_to_margins(counts, ceilings, domains, data_shards, tolerate, tolerate_domains)
    held = target.counts.values()
    return Sizing(data_shards, sum(held), ShardCounts(held).tolerates(data_shards))
