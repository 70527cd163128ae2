"""What a replicated matrix has beyond its margins, spent on workers that go one by one."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping

from dask_cec._placement.margin import by_domain


class SparePlaces:
    """Places for copies. A domain has use for at most one place for each block."""

    def __init__(
        self, counts: Mapping[str, int], domains: Mapping[str, str], blocks: int, needed: int
    ) -> None:
        self._counts, self._domains, self._blocks = dict(counts), domains, blocks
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
        self._held, self._domains, self._needed = dict(held), domains, needed
        self._copies = self._count(held)
        self._spanned = Counter(block for block, _ in self._copies)

    def _count(self, workers: Iterable[str]) -> Counter[tuple[int, str]]:
        return Counter((n, self._domains.get(w, w)) for w in workers for n in self._held.get(w, ()))

    def _losses(self, workers: Collection[str]) -> Counter[int]:
        return Counter(at[0] for at, n in self._count(workers).items() if n == self._copies[at])

    def covers(self, workers: Collection[str] = (), most: int | None = None) -> bool:
        losses = self._losses(workers).items()
        return all(self._spanned[block] - lost >= self._needed for block, lost in losses)

    def spend(self, workers: Collection[str], most: int | None = None) -> None:
        self._spanned.subtract(self._losses(workers))
        self._copies.subtract(self._count(workers))
        for worker in workers:
            self._held.pop(worker, None)
