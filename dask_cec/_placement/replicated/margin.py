"""What a replicated matrix has beyond its margins, spent on workers that go one by one."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from dask_cec._placement.margin import by_domain


class SparePlaces:
    """Places for copies. A domain has use for at most one place for each block."""

    def __init__(
        self, counts: Mapping[str, int], domains: Mapping[str, str], blocks: int, needed: int
    ) -> None:
        self._counts = dict(counts)
        self._domains = domains
        self._blocks = blocks
        self._totals = by_domain(counts, domains)
        self._spare = sum(min(total, blocks) for total in self._totals.values()) - needed

    def _taken(self, workers: Collection[str]) -> dict[str, int]:
        return by_domain({w: self._counts[w] for w in workers if w in self._counts}, self._domains)

    def _cost(self, taken: Mapping[str, int]) -> int:
        left = ((self._totals[domain], count) for domain, count in taken.items())
        return sum(min(total, self._blocks) - min(total - n, self._blocks) for total, n in left)

    def covers(self, workers: Collection[str] = (), most: int | None = None) -> bool:
        return self._cost(self._taken(workers)) <= self._spare

    def spend(self, workers: Collection[str], most: int | None = None) -> None:
        self._spare -= self._cost(taken := self._taken(workers))
        for domain, count in taken.items():
            self._totals[domain] -= count
        for worker in workers:
            self._counts.pop(worker, None)


class SpareCopies:
    """Confirmed copies, of which each block must keep some in ``needed`` domains."""

    def __init__(
        self, held: Mapping[str, tuple[int, ...]], domains: Mapping[str, str], needed: int
    ) -> None:
        self._held = dict(held)
        self._needed = needed
        # For each block, the domain of each holder.
        self._holders: dict[int, dict[str, str]] = defaultdict(dict)
        for worker, blocks in held.items():
            domain = domains.get(worker, worker)
            for block in blocks:
                self._holders[block][worker] = domain

    def covers(self, workers: Collection[str] = (), most: int | None = None) -> bool:
        going = set(workers)
        return all(
            len({at for w, at in self._holders[block].items() if w not in going}) >= self._needed
            for worker in workers
            for block in self._held.get(worker, ())
        )

    def spend(self, workers: Collection[str], most: int | None = None) -> None:
        for worker in workers:
            for block in self._held.pop(worker, ()):
                del self._holders[block][worker]
