"""Choosing L and σ for the workers at hand, and refusing what cannot work."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from dask_cec._errors import DoesNotFitError, in_bytes
from dask_cec._planning.domains import MOST_COPIES, raise_to_margins
from dask_cec._planning.margin import Margin, by_domain

# Shards follow memory up to this ratio. Beyond it, covering the loss of the largest worker
# would take more parity than its share is worth.
_LARGEST_SHARE = 4


@dataclass(frozen=True)
class CandidateWorker:
    """What sizing knows of a worker."""

    name: Hashable
    memory: int
    free: int  # bytes that new shards may take
    resource: int | None = None  # its CEC_SHARDS
    domain: str | None = None  # None if it is a failure domain by itself


@dataclass(frozen=True)
class Sigma:
    """The rule for σ: the user's count, else the worker's resource, else its memory."""

    given: int | Mapping[str, int] | None
    memory_unit: int = 1

    @classmethod
    def among(
        cls, workers: Sequence[CandidateWorker], given: int | Mapping[str, int] | None
    ) -> "Sigma":
        memories = [worker.memory for worker in workers]
        return cls(given, max(min(memories), max(memories) // _LARGEST_SHARE, 1))

    def fixed(self, worker: CandidateWorker) -> int | None:
        """Return the count that must never be exceeded, if the worker has one."""
        if isinstance(self.given, int):
            return self.given
        return (self.given or {}).get(str(worker.name), worker.resource)

    def base(self, worker: CandidateWorker) -> int:
        """Return how many shards the worker holds while the margin needs no more."""
        if (fixed := self.fixed(worker)) is not None:
            return fixed
        return min(max(round(worker.memory / self.memory_unit), 1), _LARGEST_SHARE)


@dataclass(frozen=True)
class Sizing:
    data_shards: int
    shards: int
    tolerates: int
    # Workers that L does not count on, for want of memory.
    cramped: tuple[Hashable, ...] = ()


Footprint = Callable[[int], tuple[int, int]]
Sizer = Callable[[Sequence[CandidateWorker], Sigma, int | None, int, Footprint, int], Sizing]


def size(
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

    able = list(workers)
    while True:
        margin = Margin(sigma.base(worker) for worker in able)
        reachable = max(0, min(tolerate, margin.tolerates(1)))
        data_shards = max(margin.left_after(reachable), 1)
        # A worker with no room for even one shard must not count towards L.
        roomy = [m for m in able if sigma.fixed(m) or m.free >= sum(footprint(data_shards))]
        if len(roomy) in (0, len(able)):
            break
        able = roomy
    sizing = fit(data_shards)
    if sizing.tolerates < reachable:
        raise too_large(workers, *footprint(data_shards), tolerate)
    for lower in _for_domains(able, sigma, data_shards, tolerate_domains):
        shard_bytes, holder_bytes = footprint(lower)
        if all(m.free >= sigma.base(m) * shard_bytes + holder_bytes for m in able if sigma.base(m)):
            sizing = fit(lower)
            break
    counted = {worker.name for worker in able}
    return replace(sizing, cramped=tuple(m.name for m in workers if m.name not in counted))


def _for_domains(
    workers: Sequence[CandidateWorker], sigma: Sigma, data_shards: int, tolerate_domains: int
) -> list[int]:
    """Return the values of L below ``data_shards`` that cover domains, the most domains first."""
    counts = {str(number): sigma.base(worker) for number, worker in enumerate(workers)}
    margin = Margin(by_domain(counts, _domains(workers)).values())
    left = map(margin.left_after, range(min(tolerate_domains, len(workers)), 0, -1))
    total = sum(counts.values())
    return [n for n in left if 0 < n < data_shards and total <= MOST_COPIES * n]


def _domains(workers: Sequence[CandidateWorker]) -> dict[str, str]:
    # Marked, so that a domain named "0" is not taken for the first worker.
    return {str(n): f"in {m.domain}" for n, m in enumerate(workers) if m.domain is not None}


def helpful(
    workers: Sequence[CandidateWorker],
    sigma: Sigma,
    data_shards: int | None,
    footprint: Callable[[int], tuple[int, int]],
) -> int:
    """Count the workers that bring a fit nearer. More are worth asking for while this grows."""
    willing = [worker for worker in workers if sigma.base(worker)]
    if data_shards is None:
        return len(willing)  # each makes the shards smaller
    shard_bytes, holder_bytes = footprint(data_shards)
    full = [m for m in willing if m.free < (sigma.fixed(m) or 1) * shard_bytes + holder_bytes]
    return 0 if any(map(sigma.fixed, full)) else len(willing) - len(full)


def _fit(
    workers: Sequence[CandidateWorker],
    sigma: Sigma,
    tolerate: int,
    tolerate_domains: int,
    footprint: Callable[[int], tuple[int, int]],
    data_shards: int,
) -> Sizing:
    shard_bytes, holder_bytes = footprint(data_shards)
    counts, ceilings = {}, {}
    for number, worker in enumerate(workers):
        room = max(0, (worker.free - holder_bytes) // shard_bytes)
        fixed = sigma.fixed(worker)
        if fixed is not None and fixed > room:
            raise DoesNotFitError(
                f"Worker {worker.name!r} needs {in_bytes(fixed * shard_bytes + holder_bytes)} for "
                f"its {fixed} shard(s), and has {in_bytes(worker.free)} available under its memory "
                "limit. Lower sigma, raise data_shards, or give the workers more memory."
            )
        ceilings[str(number)] = min(room, data_shards) if fixed is None else fixed
        counts[str(number)] = min(sigma.base(worker), ceilings[str(number)])

    if sum(ceilings.values()) < data_shards:
        if any(sigma.fixed(worker) is None for worker in workers):
            raise too_large(workers, shard_bytes, holder_bytes, 0)
        raise ValueError(
            f"With this sigma the {len(workers)} worker(s) hold {sum(ceilings.values())} shards, "
            f"fewer than data_shards={data_shards}. Raise sigma, add workers or encode with a "
            "lower data_shards."
        )
    margins = data_shards, tolerate, tolerate_domains
    held = raise_to_margins(counts, ceilings, _domains(workers), *margins).counts.values()
    return Sizing(data_shards, sum(held), Margin(held).tolerates(data_shards))


def too_large(
    workers: Sequence[CandidateWorker], shard_bytes: int, holder_bytes: int, tolerate: int
) -> DoesNotFitError:
    free = [max(0, worker.free) for worker in workers]
    return DoesNotFitError(
        f"The shards do not fit in memory: each needs {in_bytes(shard_bytes + holder_bytes)}, and "
        f"the {len(free)} worker(s) have between {in_bytes(min(free))} and {in_bytes(max(free))} "
        "available under their memory limits, which leaves room for too few. Add workers or memory"
        + (f", or lower tolerate={tolerate}." if tolerate else ".")
    )
