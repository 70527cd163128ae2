"""Which workers hold each block of a replicated matrix, and the moves that improve it."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain
from statistics import median_low

import numpy as np

from dask_cec._placement.domains import Target, why_short
from dask_cec._placement.margin import Margin, by_domain
from dask_cec._placement.moves import Move, PlacedWorker, Speed
from dask_cec._placement.placement import Placement
from dask_cec._placement.replicated.arrangement import Arrangement
from dask_cec._placement.replicated.margin import CopyMargin, PlaceMargin


class ReplicatedPlacement(Placement):
    """Gives each block ``tolerate`` + 1 holders, and no worker more than its σ or its capacity.

    ``usual`` is how many blocks a worker of the least memory held when the store was written.
    """

    _REMEDY = "give them room for more shards or encode with a higher tolerate"

    def __init__(
        self, blocks: int, tolerate: int, usual: int, heal_after: float, tolerate_domains: int
    ) -> None:
        super().__init__(blocks, tolerate, blocks, heal_after, tolerate_domains)
        self._usual = usual
        self._is_placed = False
        self._wanted: dict[str, set[int]] = {}
        # For each block, how many holders it should have, and in how many domains.
        self._wanted_copies: list[tuple[int, int]] = []
        self._is_arranging = False
        self._target_is_unused = False

    def _holders(self, workers: Mapping[str, PlacedWorker]) -> list[list[str]]:
        holders: list[list[str]] = [[] for _ in range(self.data_shards)]
        for address, worker in workers.items():
            for block in worker.held:
                holders[block].append(address)
        return holders

    def _spanned(self, addresses: Iterable[str]) -> int:
        return len({self.workers[address].domain or address for address in addresses})

    def tolerates(self) -> int:
        copies = Counter(chain.from_iterable(s.held for s in self.workers.values() if s.available))
        return min(copies.values()) - 1 if len(copies) == self.data_shards else -1

    def tolerates_domains(self) -> int:
        if not self._domains():
            return max(0, self.tolerates())
        return max(0, min(map(self._spanned, self._holders(self._available()))) - 1)

    def is_lost(self) -> bool:
        return bool(self.unloadable.difference(*(w.held for w in self.workers.values())))

    def step(self, capacity: Mapping[str, int], speed: Speed, now: float) -> list[Move]:
        workers = self._available()
        self._set_ceilings(capacity, now)
        for worker in workers.values():
            worker.ceiling = min(worker.ceiling, self.data_shards)
        first = not self._is_placed
        self._note_usual()
        self._expire_departures(now)
        if self._departures:
            workers = self._staying(self.room_margins() if self._is_insisted_on else self._places())
        self._update_target(workers)
        self._note_fallback(now, is_first=first)

        if self._is_arranging:
            return []
        self._target_is_unused = False
        workers = {w: worker for w, worker in workers.items() if w in self._wanted}

        is_short = any(s.held and not self._wanted[w] <= s.held for w, s in workers.items())
        waited = self._has_waited(now, is_short=is_short)
        due_to_move = {w: s for w, s in workers.items() if not s.move and s.held != self._wanted[w]}
        if not due_to_move:
            return []
        live = self._holders(self._available())
        holders = self._holders(workers)
        moves = []
        for address, worker in due_to_move.items():
            wanted = self._wanted[address]
            drop = [
                n
                for n in sorted(worker.held - wanted)
                if self._drop_if_safe(address, n, holders[n])
            ]
            due = [n for n in wanted - worker.held if waited or not worker.held or not live[n]]
            places = max(0, worker.ceiling - len(worker.held) + len(drop))
            load = sorted(sorted(due, key=lambda n: (len(live[n]), n))[:places])
            if load or drop:
                moves.append(Move(address, tuple(load), tuple(drop)))
        return self._start(moves)

    def _drop_if_safe(self, address: str, block: int, holders: list[str]) -> bool:
        """Remove a holder, if the confirmed ones that remain are as good as those wanted."""
        copies, spanned = self._wanted_copies[block]
        if len(holders) <= max(1, copies) or (self.is_behind and block in self.unloadable):
            return False
        domains = [self.workers[w].domain or w for w in holders]
        is_alone = domains.count(domains[holders.index(address)]) == 1
        if is_alone and len(set(domains)) <= min(spanned, self._target.domains + 1):
            return False
        holders.remove(address)
        return True

    def _update_target(self, workers: Mapping[str, PlacedWorker]) -> None:
        """Arrange the copies anew only when the workers change, so that no move undoes another."""
        # A load that was under way may yet bring a copy of a block that can no longer be read.
        lost = self.unloadable
        by_worker = {w: (s.ceiling, s.domain, s.held & lost) for w, s in workers.items()}
        inputs = by_worker, len(lost)
        # Each arrangement is used before the next begins, or steady arrivals could stop all moves.
        if inputs != self._target_inputs and not (self._is_arranging or self._target_is_unused):
            self._target_inputs = inputs
            self._target = self._reachable_target(workers)
            self._arrange(workers)
        self.is_behind = self._is_arranging or inputs != self._target_inputs

    def _arrange(self, workers: Mapping[str, PlacedWorker]) -> None:
        """Start to work out which blocks each worker should hold."""
        addresses = list(workers)
        numbers = dict[str, int]()
        holders: list[list[int]] = [[] for _ in range(self.data_shards)]
        for number, worker in enumerate(workers.values()):
            for block in worker.held | (set(worker.loading) - self.unloadable):
                holders[block].append(number)
        # Beside workers that go by their memory, a fixed σ is only a limit.
        alike = len({worker.fixed for worker in workers.values()}) == 1
        weights = [max(1, s.base) if alike or not s.fixed else 1 for s in workers.values()]
        domains = [numbers.setdefault(s.domain or w, len(numbers)) for w, s in workers.items()]
        ceilings = [worker.ceiling for worker in workers.values()]
        copies = min(self.tolerate + 1, len(workers))
        spread = self._target.domains + 1
        pinned = list(self.unloadable)

        def arrange() -> list[list[int]]:
            if not addresses:
                return holders
            shares = np.array(weights) / min(weights)
            arrangement = Arrangement(np.array(ceilings), shares, np.array(domains), copies, spread)
            return arrangement.settle(holders, pinned)

        def adopt(arranged: list[list[int]]) -> None:
            self._wanted = {address: set() for address in addresses}
            self._wanted_copies = []
            for block, numbers in enumerate(arranged):
                self._wanted_copies.append((len(numbers), len({domains[n] for n in numbers})))
                for number in numbers:
                    self._wanted[addresses[number]].add(block)
            self._is_arranging = False
            self._target_is_unused = True

        self._is_arranging = True
        self.offload(arrange, adopt)

    def _reachable_target(self, workers: Mapping[str, PlacedWorker]) -> Target:
        """Return how many domains the copies can outlast, and why that is not more."""
        ceilings = {w: worker.ceiling for w, worker in workers.items() if worker.ceiling}
        totals = by_domain(ceilings, self._domains()).values()
        blocks = self.data_shards
        fits = sum(min(total, blocks) for total in totals) // blocks - 1
        reach = max(0, min(self.tolerate_domains, self.tolerate, fits))
        shortfall = None
        # Where even the workers' margin is short, domains are not what people need to hear of.
        if len(totals) > 1 and sum(ceilings.values()) // blocks > self.tolerate:
            is_cramped = reach < self.tolerate
            limit = None if is_cramped else f"each shard has only {self.tolerate + 1} holders"
            shortfall = why_short(reach, self.tolerate_domains, len(totals), limit)
        return Target({}, {}, reach, shortfall)

    @property
    def _copies(self) -> int:
        return (self.tolerate + 1) * self.data_shards

    def _note_usual(self) -> None:
        """Update the usual count. It is higher on a smaller cluster than wrote the store."""
        most = sum(worker.ceiling for worker in self._available().values())
        if not self._is_placed:
            workers = self._available().values()
            needed = min(most, self._copies)

            def is_enough(usual: int) -> bool:
                return sum(min(w.base * usual, w.ceiling) for w in workers) >= needed

            self._usual += bisect_left(range(self._usual, self.data_shards), True, key=is_enough)
        self._is_placed |= most > 0
        if counts := [count for count in self._usual_counts().values() if count]:
            self._typical = median_low(counts)

    def _usual_counts(self) -> dict[str, int]:
        return {
            address: min(worker.base * self._usual, worker.ceiling)
            for address, worker in self._available().items()
        }

    def _workers_lacking(self, counts: Mapping[str, int]) -> int:
        lacking = self._copies - sum(counts.values())
        return max(0, math.ceil(lacking / self._typical))

    def _places(self) -> list[Margin]:
        """Return the places for copies that there is now, and that a scale-down must leave."""
        blocks = self.data_shards
        usual = self._usual_counts()
        # A cluster that is short already has none to spare, whatever it has healed to.
        needed = min(self._copies, sum(usual.values()))
        return [PlaceMargin(usual, {}, blocks, needed), self._places_in_domains()]

    def _places_in_domains(self) -> Margin:
        blocks = self.data_shards
        return PlaceMargin(self._ceilings(), self._domains(), blocks, self._spread() * blocks)

    def _spread(self) -> int:
        """Return how many domains each block's copies can span."""
        return self._reachable_target(self._available()).domains + 1

    def room_margins(self) -> list[Margin]:
        places = PlaceMargin(self._ceilings(), {}, self.data_shards, self._copies)
        return [places, self._places_in_domains()]

    def full_margins(self) -> list[Margin]:
        live = self.live()
        return [
            CopyMargin(live, {}, self.tolerate + 1),
            CopyMargin(live, self._domains(), self._spread()),
        ]

    def margins(self, *, after_moves: bool = False) -> list[Margin]:
        margins = [margin for margin in self._places() if margin.holds_without(())]
        if not after_moves:
            domains = min(self.tolerate_domains, self.tolerates_domains())
            live = self.live()
            margins.append(CopyMargin(live, {}, min(self.tolerate, self.tolerates()) + 1))
            margins.append(CopyMargin(live, self._domains(), domains + 1))
        return margins
