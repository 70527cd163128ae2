"""Sharing out the matrix's own rows among their holders and borrowers, in either scheme."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dask_cec._planning import flow
from dask_cec._planning.spans import Span, merged
from dask_cec._planning.workers import LiveWorker
from dask_cec._types import Array


class Geometry(ABC):
    """Where the work lies in the data shards. Work is in shards: the matrix has one for each."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def span(self, shard: int) -> Span:
        """Return all of a shard."""

    @abstractmethod
    def work_above(self, shards: Array, rows: Array) -> Array:
        """Return how much work comes before these rows of these shards."""

    @abstractmethod
    def row_at(self, shards: Array, work: Array) -> Array:
        """The inverse of `work_above`."""

    def spans(self) -> list[Span]:
        return [span for span in map(self.span, range(len(self))) if span[1] < span[2]]

    def work_in(self, spans: Array) -> Array:
        """Return the work in each span."""
        above = self.work_above(spans[:, :1], spans[:, 1:])
        work: Array = above[:, 1] - above[:, 0]
        return work

    def worth(self, spans: Iterable[Span]) -> float:
        """Return how many shards' worth of work the spans have together."""
        return float(self.work_in(np.array([*spans]).reshape(-1, 3)).sum())


class Shares(NamedTuple):
    """The spans that each worker computes."""

    # By address. Callers must not change them, since they may be cached.
    jobs: dict[str, Array]
    # Rows that are in nobody's memory.
    absent: list[Span]

    def loads(self, geometry: Geometry, workers: Sequence[LiveWorker]) -> list[float]:
        nothing = np.empty((0, 3))
        spans = [self.jobs.get(worker.address, nothing) for worker in workers]
        whose = np.repeat(np.arange(len(spans)), list(map(len, spans)))
        work = geometry.work_in(np.concatenate([nothing, *spans]))
        loads: list[float] = np.bincount(whose, work, len(spans)).astype(float).tolist()
        return loads


def finish_time(loads: Sequence[float], workers: Sequence[LiveWorker]) -> float:
    return max((load / w.speed for load, w in zip(loads, workers, strict=True)), default=0.0)


def share(
    geometry: Geometry, spans: Iterable[Span], workers: Sequence[LiveWorker], *, whole: bool = False
) -> Shares:
    """Return the shares that end soonest. With ``whole``, no span is cut."""
    items = list(_by_holders(spans, workers))
    absent = merged(span for span, holders in items if not holders)
    jobs: dict[str, list[Span]] = defaultdict(list)
    if held := [item for item in items if item[1]]:
        parts = _split(geometry, held, workers, whole)
        for number, shard, start, stop in parts.tolist():
            jobs[workers[number].address].append((shard, start, stop))
    return Shares({address: np.array(merged(job)) for address, job in jobs.items()}, absent)


def _by_holders(
    spans: Iterable[Span], workers: Sequence[LiveWorker]
) -> Iterator[tuple[Span, list[int]]]:
    """Cut spans wherever a loan begins or ends, and give each part the numbers of its holders."""
    holders = defaultdict(list)
    loans = defaultdict(list)
    for number, worker in enumerate(workers):
        for shard in worker.shards:
            holders[shard].append(number)
        for shard, start, stop in worker.loans:
            loans[shard].append((start, stop, number))
    for shard, start, stop in spans:
        if shard not in loans:
            yield (shard, start, stop), holders[shard]
            continue
        ends = {end for first, last, _ in loans[shard] for end in (first, last)}
        edges = sorted({start, stop, *(end for end in ends if start < end < stop)})
        part_holders = [set(holders[shard]) for _ in edges[1:]]
        for first, last, number in loans[shard]:
            for numbers in part_holders[bisect_left(edges, first) : bisect_left(edges, last)]:
                numbers.add(number)
        for (first, last), numbers in zip(pairwise(edges), part_holders, strict=True):
            yield (shard, first, last), sorted(numbers)


def _split(
    geometry: Geometry,
    held: list[tuple[Span, list[int]]],
    workers: Sequence[LiveWorker],
    whole: bool,
) -> Array:
    """Return a (worker, shard, start, stop) for each part that the spans are cut into."""
    spans = np.array([span for span, _ in held])
    sizes = geometry.work_in(spans)
    items = np.repeat(np.arange(len(held)), [len(able) for _, able in held])
    takers = np.array([number for _, able in held for number in able])
    speeds = np.array([worker.speed for worker in workers], float)
    fractions = flow.split(sizes, items, takers, speeds)
    if whole:
        fractions = flow.whole(sizes, items, takers, fractions)
    is_used = fractions > 0
    items = items[is_used]
    takers = takers[is_used]
    fractions = fractions[is_used]
    shards, first, last = spans[items].T
    # Each item's fractions add up to one.
    done = geometry.work_above(shards, first) + (fractions.cumsum() - items) * sizes[items]
    is_last = np.append(items[1:] != items[:-1], True)
    stops = np.where(is_last, last, geometry.row_at(shards, done).clip(first, last))
    starts = np.where(np.roll(is_last, 1), first, np.roll(stops, 1))
    parts: Array = np.column_stack([takers, shards, starts, stops])[starts < stops]
    return parts


def with_readers(shares: Shares, readers: Sequence[str]) -> tuple[dict[str, Array], set[str]]:
    """Divide the absent rows evenly among ``readers``. Also return those that got any."""
    jobs = dict(shares.jobs)
    reading = set()
    for address, span in in_equal_parts(shares.absent, readers):
        jobs[address] = np.vstack([*jobs.get(address, ()), span])
        reading.add(address)
    return jobs, reading


def in_equal_parts(spans: Sequence[Span], takers: Sequence[str]) -> Iterator[tuple[str, Span]]:
    """Give each taker an equal run of the rows of ``spans``."""
    if not spans:
        return
    total = sum(stop - start for _, start, stop in spans)
    edges = [total * number // len(takers) for number in range(len(takers) + 1)]
    passed = 0
    for shard, start, stop in spans:
        for taker, (low, high) in zip(takers, pairwise(edges), strict=True):
            first = max(start, start - passed + low)
            last = min(stop, start - passed + high)
            if first < last:
                yield taker, (shard, first, last)
        passed += stop - start
