"""A replicated matrix's two kinds of `Margin`."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from dask_cec._placement.margin import by_domain


class PlaceMargin:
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
        """Return how many useful places are lost with these places of each domain."""
        cost = 0
        for domain, count in taken.items():
            total = self._totals[domain]
            cost += min(total, self._blocks) - min(total - count, self._blocks)
        return cost

    def holds_without(self, workers: Collection[str], most: int | None = None) -> bool:
        return self._cost(self._taken(workers)) <= self._spare

    def remove(self, workers: Collection[str], most: int | None = None) -> None:
        taken = self._taken(workers)
        self._spare -= self._cost(taken)
        for domain, count in taken.items():
            self._totals[domain] -= count
        for worker in workers:
            self._counts.pop(worker, None)


class CopyMargin:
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

    def holds_without(self, workers: Collection[str], most: int | None = None) -> bool:
        going = set(workers)
        return all(
            len({at for w, at in self._holders[block].items() if w not in going}) >= self._needed
            for worker in workers
            for block in self._held.get(worker, ())
        )

    def remove(self, workers: Collection[str], most: int | None = None) -> None:
        for worker in workers:
            for block in self._held.pop(worker, ()):
                del self._holders[block][worker]
