"""How many workers a matrix can lose, and how many shards each must hold for that."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterable, Mapping


class Margin:
    """The multiset of workers' shard counts. Every question assumes the fullest workers go."""

    def __init__(self, counts: Iterable[int]) -> None:
        self._workers = Counter(counts)

    def change(self, before: int, after: int) -> None:
        """Record that one worker's count changed. Zero stands for no worker."""
        self._workers[before] -= 1
        self._workers[after] += 1

    def left_after(self, losses: int) -> int:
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
        return (
            bisect_left(range(workers + 1), True, key=lambda t: self.left_after(t) < data_shards)
            - 1
        )


class Spare:
    """What a matrix has beyond its margin, spent on workers that go one after another."""

    def __init__(self, counts: Mapping[str, int], data_shards: int, tolerate: int) -> None:
        self._counts, self._margin = dict(counts), Margin(counts.values())
        self._data_shards, self._tolerate = data_shards, tolerate

    def covers(self, workers: Collection[str] = ()) -> bool:
        """Whether the margin holds without ``workers``."""
        counts = [self._counts.get(worker, 0) for worker in workers]
        for count in counts:
            self._margin.change(count, 0)
        left = self._margin.left_after(self._tolerate)
        for count in counts:
            self._margin.change(0, count)
        return left >= self._data_shards

    def spend(self, workers: Collection[str]) -> None:
        for worker in workers:
            self._margin.change(self._counts.pop(worker, 0), 0)


def raise_to_margin(
    counts: Mapping[str, int], ceilings: Mapping[str, int], data_shards: int, tolerate: int
) -> dict[str, int]:
    """Add the fewest shards that give the best margin in reach, up to ``tolerate``.

    The emptiest workers gain first, because shards on the fullest are the first to be lost.
    Ties go by the order of ``counts``.
    """
    raised = dict(counts)
    goal = min(tolerate, Margin(ceilings.values()).tolerates(data_shards))
    if goal < 0:
        return raised
    margin = Margin(raised.values())
    level = 0
    while margin.left_after(goal) < data_shards:
        level += 1
        for worker, count in raised.items():
            if count < level <= ceilings[worker]:
                raised[worker] += 1
                margin.change(count, count + 1)
                if margin.left_after(goal) >= data_shards:
                    break
    return raised


def workers_lacking(counts: Iterable[int], typical: int, data_shards: int, tolerate: int) -> int:
    """Return how many more workers of ``typical`` shards would restore the margin."""
    margin = Margin(counts)
    lacking = 0
    while margin.left_after(tolerate) < data_shards:
        margin.change(0, typical)
        lacking += 1
    return lacking
