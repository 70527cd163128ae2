"""How many workers a matrix can lose, and how many shards each must hold for that."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Protocol


class ShardCounts:
    """The multiset of workers' shard counts. Every question assumes the fullest workers go.

    Given failure domains' counts, it answers the same questions of domains.
    """

    def __init__(self, counts: Iterable[int]) -> None:
        self._workers = Counter(counts)

    def change(self, before: int, after: int) -> None:
        """Record that one worker's count changed. Zero stands for no worker."""
        self._workers[before] -= 1
        self._workers[after] += 1
        if not self._workers[before]:
            del self._workers[before]

    def left_after(self, losses: int) -> int:
        """Return the shards that remain when so many workers are lost."""
        left = 0
        for count, workers in sorted(self._workers.items(), reverse=True):
            if count:
                lost = min(losses, workers)
                losses -= lost
                left += count * (workers - lost)
        return left

    def tolerates(self, data_shards: int) -> int:
        """Return how many losses leave L shards; -1 if there are fewer already."""
        workers = sum(number for count, number in self._workers.items() if count)
        losses = range(workers + 1)
        too_many = bisect_left(losses, True, key=lambda n: self.left_after(n) < data_shards)
        return too_many - 1


def by_domain(counts: Mapping[str, int], domains: Mapping[str, str]) -> dict[str, int]:
    """Add up workers' counts. A worker that is not in ``domains`` is a domain by itself."""
    totals: dict[str, int] = {}
    for worker, count in counts.items():
        domain = domains.get(worker, worker)
        totals[domain] = totals.get(domain, 0) + count
    return totals


class Margin(Protocol):
    """One margin, from which workers are removed one by one to see how many can go."""

    def holds_without(self, workers: Collection[str], most: int | None = None) -> bool:
        """Whether the margin holds without the shards of ``workers``, or ``most`` of each one's."""

    def remove(self, workers: Collection[str], most: int | None = None) -> None:
        """Stop counting those shards."""


class ShardMargin:
    """A coded matrix's `Margin`: L shards remain after ``losses`` of the fullest domains."""

    def __init__(
        self, counts: Mapping[str, int], domains: Mapping[str, str], data_shards: int, losses: int
    ) -> None:
        self._counts = dict(counts)
        self._domains = domains
        self._totals = by_domain(counts, domains)
        self._domain_counts = ShardCounts(self._totals.values())
        self._data_shards = data_shards
        self._losses = losses
        # Answers since the last removal. Most workers are alike, and so ask the same.
        self._answers: dict[tuple[tuple[int, int], ...], bool] = {}

    def holds_without(self, workers: Collection[str], most: int | None = None) -> bool:
        taken = by_domain(self._taken(workers, most), self._domains)
        changes = tuple([(self._totals[d], self._totals[d] - n) for d, n in taken.items()])
        if changes not in self._answers:
            for before, after in changes:
                self._domain_counts.change(before, after)
            self._answers[changes] = (
                self._domain_counts.left_after(self._losses) >= self._data_shards
            )
            for before, after in changes:
                self._domain_counts.change(after, before)
        return self._answers[changes]

    def remove(self, workers: Collection[str], most: int | None = None) -> None:
        for worker, count in self._taken(workers, most).items():
            domain = self._domains.get(worker, worker)
            self._domain_counts.change(self._totals[domain], self._totals[domain] - count)
            self._totals[domain] -= count
            self._counts[worker] -= count
            self._answers.clear()

    def _taken(self, workers: Collection[str], most: int | None) -> dict[str, int]:
        counts = {worker: self._counts.get(worker, 0) for worker in workers}
        return {worker: min(count, most or count) for worker, count in counts.items() if count}


def remove_if_safe(
    margins: Collection[Margin], workers: Collection[str], most: int | None = None
) -> bool:
    """Take the workers' shards from every margin, unless one of the margins would not hold."""
    if not all(margin.holds_without(workers, most) for margin in margins):
        return False
    for margin in margins:
        margin.remove(workers, most)
    return True


def raise_to_margin(
    counts: Mapping[str, int], ceilings: Mapping[str, int], data_shards: int, tolerate: int
) -> dict[str, int]:
    """Add the fewest shards that give the best margin in reach, up to ``tolerate``.

    The emptiest workers gain first, because shards on the fullest are the first to be lost.
    Ties go by the order of ``counts``.
    """
    raised = dict(counts)
    goal = min(tolerate, ShardCounts(ceilings.values()).tolerates(data_shards))
    if goal < 0:
        return raised
    shards = ShardCounts(raised.values())
    level = 0
    while shards.left_after(goal) < data_shards:
        level += 1
        for worker, count in raised.items():
            if count < level <= ceilings[worker]:
                raised[worker] += 1
                shards.change(count, count + 1)
                if shards.left_after(goal) >= data_shards:
                    break
    return raised


def workers_lacking(counts: Iterable[int], typical: int, data_shards: int, tolerate: int) -> int:
    """Return how many more workers of ``typical`` shards would restore the margin."""
    shards = ShardCounts(counts)
    lacking = 0
    while shards.left_after(tolerate) < data_shards:
        shards.change(0, typical)
        lacking += 1
    return lacking
