"""What sizing knows of workers, the rule for σ, and what comes of sizing in either scheme."""

from bisect import bisect_left
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

from dask_cec._errors import DoesNotFitError, in_bytes

# Shards follow memory up to this ratio. Beyond it, covering the loss of the largest worker
# would take more parity than its share is worth.
_LARGEST_SHARE = 4
# The most workers that an autoscaler is asked to add at once.
_MOST_NEWCOMERS = 256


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
    full = [w for w in willing if w.free < (sigma.fixed(w) or 1) * shard_bytes + holder_bytes]
    return 0 if any(map(sigma.fixed, full)) else len(willing) - len(full)


def newcomers_needed(
    workers: Sequence[CandidateWorker],
    sigma: Sigma,
    data_shards: int | None,
    tolerate: int,
    footprint: Footprint,
    sizer: Sizer,
) -> int:
    """Return how many more workers like the smallest would give the margin, or else 1."""
    willing = [worker for worker in workers if sigma.base(worker)]
    if data_shards is None or not willing:
        return 1
    smallest = min(willing, key=sigma.base)

    def is_enough(newcomers: int) -> bool:
        larger = [*workers, *[smallest] * newcomers]
        try:
            return sizer(larger, sigma, data_shards, tolerate, footprint, 0).tolerates >= tolerate
        except ValueError:
            return False

    if not is_enough(_MOST_NEWCOMERS):
        return 1
    return bisect_left(range(_MOST_NEWCOMERS), True, lo=1, key=is_enough)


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
