"""Which shards compute which rows: a fresh plan, and the completion of a partial one."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from dask_cec._coding.code import Code
from dask_cec._planning.coded import method
from dask_cec._planning.workers import LiveWorker
from dask_cec._types import Array, Mask

# The method works in integers, so speeds are rounded to this many steps of the fastest.
_SPEED_STEPS = 1_000_000
# A gap is shared among a few more workers than it needs; more would only fragment it.
_EXTRA_HELPERS = 3
_STORE = "the store"


@dataclass(frozen=True)
class Cover:
    """Rows ``bounds[i]:bounds[i + 1]`` are computed by the shards marked in ``members[i]``.

    The same fact travels as *spans*: an integer array with a (shard, start, stop) in each row.
    """

    bounds: Array
    members: Mask

    @classmethod
    def of(cls, spans: Iterable[Array], rows: int, shard_count: int) -> "Cover":
        shards, starts, stops = np.concatenate([np.empty((0, 3), np.intp), *spans]).T
        bounds = np.unique(np.concatenate([[0, rows], starts, stops]))
        steps = np.zeros((len(bounds), shard_count), np.int16)
        np.add.at(steps, (bounds.searchsorted(starts), shards), 1)
        np.add.at(steps, (bounds.searchsorted(stops), shards), -1)
        return cls(bounds, steps.cumsum(axis=0, dtype=np.int16)[:-1] > 0)

    @cached_property
    def row_sets(self) -> list[tuple[slice, Mask]]:
        ranges = pairwise(self.bounds.tolist())
        return [(slice(*r), shards) for r, shards in zip(ranges, self.members, strict=True)]

    def spans(self) -> Array:
        """Return spans sorted by shard, with adjacent ranges merged into one BLAS call."""
        padded = np.zeros((self.members.shape[1], len(self.bounds) + 1), bool)
        padded[:, 1:-1] = self.members.T
        shards, edges = (padded[:, 1:] != padded[:, :-1]).nonzero()
        return np.column_stack([shards[::2], self.bounds[edges].reshape(-1, 2)])

    @cached_property
    def fewest_shards(self) -> int:
        """How many shards the least covered rows have."""
        return int(self.members.sum(axis=1).min())

    def needs_decoding(self, data_shards: int) -> bool:
        return not self.members[:, :data_shards].all()

    def amplification(self, code: Code) -> float:
        return max(code.solver(shards).amplification for shards in self.members)


@dataclass(frozen=True)
class Plan:
    """A cover, and the spans that it gives to each worker that has any."""

    cover: Cover
    jobs: dict[str, Array]
    # The workers that are to take from the store what they do not hold.
    readers: Collection[str] = ()


def loads(workers: Sequence[LiveWorker], data_shards: int) -> list[float]:
    """Return each holder's optimal load, or zeros if they hold fewer than L shards."""
    sigma = [len(worker.shards) for worker in workers]
    if sum(sigma) < data_shards:
        return [0.0] * len(workers)
    shares, denominator = method.optimal_load(_whole_speeds(workers), sigma, data_shards)
    return [share / denominator for share in shares]


def on_data_shards(workers: Sequence[LiveWorker], data_shards: int) -> tuple[LiveWorker, ...]:
    """Return ``workers`` without their parity, if they can do without it."""
    data = [w._replace(shards=tuple(n for n in w.shards if n < data_shards)) for w in workers]
    enough = sum(len(worker.shards) for worker in data) == data_shards
    return tuple(worker for worker in data if worker.shards) if enough else tuple(workers)


def plan(workers: Sequence[LiveWorker], code: Code, rows: int) -> Plan | None:
    """Return the optimal plan, or None if ``workers`` have fewer than L shards."""
    return complete(Cover.of([], rows, code.shard_count), workers, code)


def complete(
    have: Cover, workers: Sequence[LiveWorker], code: Code, readers: Sequence[str] = ()
) -> Plan | None:
    """Plan what ``have`` lacks for every row to decode well. None if ``workers`` cannot."""
    if readers:
        return _with_the_store(have, workers, code, readers)
    # Not the code's count, which another thread may raise at any moment.
    shard_count = have.members.shape[1]
    owner = np.full(shard_count, -1)
    for index, worker in enumerate(workers):
        owner[list(worker.shards)] = index
    live = owner >= 0
    lacking = code.data_shards - have.members.sum(axis=1)
    if ((live & ~have.members).sum(axis=1) < lacking).any():
        return None

    speeds = np.array([worker.speed for worker in workers])
    busy = np.zeros(len(workers))
    sizes: list[int] = []
    wanted: list[Mask] = []
    for (rows, known), count in zip(have.row_sets, lacking.tolist(), strict=True):
        height = rows.stop - rows.start
        parts = [height]
        members = np.zeros((1, shard_count), bool)
        if count > 0:
            able = np.unique(owner[live & ~known])
            if known.any():
                soonest = np.argsort((busy[able] + height) / speeds[able], kind="stable")
                able = able[soonest[: count + _EXTRA_HELPERS]]
            parts, members = _share([workers[n] for n in able], known, count, height)
        for size, chosen in zip(parts, members, strict=True):
            if not code.is_steady(chosen | known):
                spares = (live & ~known & ~chosen).nonzero()[0]
                spares = spares[np.argsort(-speeds[owner[spares]], kind="stable")]
                chosen = code.steady(chosen | known, spares.tolist(), chosen) & ~known
            if len(have.members) > 1:
                np.add.at(busy, owner[chosen], size)
            sizes.append(size)
            wanted.append(chosen)

    cover = Cover(np.cumsum([0, *sizes]), np.array(wanted))
    spans = cover.spans()
    spans = spans[np.argsort(owner[spans[:, 0]], kind="stable")]
    edges = owner[spans[:, 0]].searchsorted(np.arange(len(workers) + 1)).tolist()
    jobs = zip(workers, pairwise(edges), strict=True)
    return Plan(cover, {worker.address: spans[a:b] for worker, (a, b) in jobs if a < b})


def _with_the_store(
    have: Cover, workers: Sequence[LiveWorker], code: Code, readers: Sequence[str]
) -> Plan | None:
    """Plan for one more, very slow holder of the absent data shards. ``readers`` share its rows."""
    held = {shard for worker in workers for shard in worker.shards}
    absent = tuple(shard for shard in range(code.data_shards) if shard not in held)
    slowest = min((worker.speed for worker in workers), default=1.0)
    with_store = complete(
        have, [*workers, LiveWorker(_STORE, absent, slowest / _SPEED_STEPS)], code
    )
    if with_store is None or _STORE not in with_store.jobs:
        return with_store
    jobs = dict(with_store.jobs)
    spans = jobs.pop(_STORE)
    ends = np.cumsum(spans[:, 2] - spans[:, 1])
    edges = pairwise(int(ends[-1]) * n // len(readers) for n in range(len(readers) + 1))
    for address, edge in zip(readers, edges, strict=True):
        part = spans.copy()
        part[:, 1:] = np.clip((spans[:, 2] - ends)[:, None] + edge, spans[:, 1:2], spans[:, 2:])
        part = part[part[:, 1] < part[:, 2]]
        if len(part):
            jobs[address] = np.concatenate([jobs.get(address, part[:0]), part])
    return Plan(with_store.cover, jobs, readers)


def _share(
    workers: Sequence[LiveWorker], known: Mask, count: int, rows: int
) -> tuple[list[int], Mask]:
    """Run the method for ``count`` more shards on ``rows`` rows, among shards not ``known``."""
    # Lowest numbers first: a worker's data shards, which need no decoding, get its rows first.
    usable = [sorted(shard for shard in worker.shards if not known[shard]) for worker in workers]
    sigma = [len(shards) for shards in usable]
    shares, denominator = method.optimal_load(_whole_speeds(workers), sigma, count)
    sizes, by_machine = method.row_sets(method.whole_rows(shares, denominator, rows), sigma, rows)
    members = np.zeros((len(sizes), len(known)), bool)
    members[:, [shard for shards in usable for shard in shards]] = by_machine
    return sizes, members


def _whole_speeds(workers: Sequence[LiveWorker]) -> list[int]:
    fastest = max(worker.speed for worker in workers)
    return [max(1, round(_SPEED_STEPS * worker.speed / fastest)) for worker in workers]
