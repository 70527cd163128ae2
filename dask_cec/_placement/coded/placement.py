"""Which worker holds which shard of one coded matrix, and the moves that improve it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import count
from statistics import median_low

from dask_cec._placement.coded.moves import assign_shards, drop_surplus, swap
from dask_cec._placement.domains import raise_to_margins
from dask_cec._placement.margin import (
    Margin,
    ShardCounts,
    ShardMargin,
    by_domain,
    remove_if_safe,
    workers_lacking,
)
from dask_cec._placement.moves import Move, PlacedWorker, Speed
from dask_cec._placement.placement import Placement

# For this long after a domain has lost a worker, its other workers may well follow.
_DOUBT_SECONDS = 30.0


class CodedPlacement(Placement):
    """Gives no shard two holders, and no worker more than its σ or its capacity."""

    _REMEDY = "give them room for more shards or encode with a lower data_shards"

    def __init__(
        self,
        data_shards: int,
        tolerate: int,
        shard_count: int,
        heal_after: float,
        tolerate_domains: int,
    ) -> None:
        super().__init__(data_shards, tolerate, shard_count, heal_after, tolerate_domains)
        # When each data shard that has no holder may take the place of parity.
        self._swap_at: dict[int, float] = {}
        self._is_swap_pending = False
        # The workers that the last `step` got ready to do without.
        self._leaving: set[str] = set()
        # Whether holders of shards are to depart. Spare parity is then not traded for loans.
        self._is_shrinking = False
        # The domains that have lost a worker: since the last `step`, and each until some time.
        self._just_hit: set[str] = set()
        self._doubted: dict[str, float] = {}

    def leave(self, address: str) -> None:
        if (domain := self.workers[address].domain) is not None:
            self._just_hit.add(domain)
        super().leave(address)

    def shard_counts(self) -> ShardCounts:
        return ShardCounts(len(worker.held) for worker in self.workers.values() if worker.available)

    def tolerates_domains(self) -> int:
        return self._domains_tolerated(self._held_counts(), self._domains())

    def tolerates(self) -> int:
        return self.shard_counts().tolerates(self.data_shards)

    def _held_counts(self) -> dict[str, int]:
        return {w: len(worker.held) for w, worker in self.workers.items() if worker.available}

    def _domains_asked(self, domains: Mapping[str, str]) -> int:
        # Where each worker is alone, the workers' margin may be the domains' too.
        return self.tolerate_domains if domains or self.tolerate_domains > self.tolerate else 0

    def _domains_tolerated(self, counts: Mapping[str, int], domains: Mapping[str, str]) -> int:
        return max(0, ShardCounts(by_domain(counts, domains).values()).tolerates(self.data_shards))

    def _domain_margin(
        self, counts: Mapping[str, int], *others: Mapping[str, int]
    ) -> list[ShardMargin]:
        """Return the best domain margin that ``counts`` or ``others`` give, on ``counts``."""
        domains = self._domains()
        if not (asked := self._domains_asked(domains)):
            return []
        losses = min(asked, max(self._domains_tolerated(c, domains) for c in (counts, *others)))
        return [ShardMargin(counts, domains, self.data_shards, losses)] if losses else []

    def is_lost(self) -> bool:
        """Whether damage leaves fewer than L shards, whatever workers come."""
        held = {shard for worker in self.workers.values() for shard in worker.held}
        return self.shard_count - len(self.unloadable - held) < self.data_shards

    def is_waiting(self) -> bool:
        return super().is_waiting() or self._is_swap_pending or bool(self._doubted)

    def step(self, capacity: Mapping[str, int], speed: Speed, now: float) -> list[Move]:
        self._set_ceilings(capacity, now)
        self._expire_departures(now)
        self._update_doubts(now)
        self._is_shrinking = any(self.workers[address].held for address in self._departures)
        # For an autoscaler that polls, nobody takes more than its base.
        workers = self._staying(self.room_margins()) if self._is_insisted_on else self._available()
        self._leaving = self._available().keys() - workers.keys()
        targets = self._targets(workers, now)
        claimed = {shard for worker in self.workers.values() for shard in worker.claimed}
        numbers = count() if self.can_grow else range(self.shard_count)
        # Lowest first: that reuses stored shards before it makes new ones, and data before parity.
        free = (n for n in numbers if n not in claimed and n not in self.unloadable)
        margins = self._margins_to_keep(targets)

        gaps = {w: targets[w] - len(s.held) for w, s in workers.items() if not s.move}
        lacking = {address: gap for address, gap in gaps.items() if gap > 0}
        moves = assign_shards(workers, lacking, free, self.data_shards, speed)
        for address, gap in gaps.items():
            if gap < 0:
                moves += drop_surplus(address, workers[address], -gap, margins)
        self._start(moves)

        if missing := self._due_for_swap(now):
            # While a surplus cannot be handed over, a swap would only add to it.
            holds = all(margin.holds_without(()) for margin in margins)
            able = {w: workers[w] for w, gap in gaps.items() if gap == 0 or (gap < 0 and holds)}
            able = {w: s for w, s in able.items() if not s.move and now >= s.retry_at}
            # If the store is out of reach, one worker's empty place is enough to find that out.
            has_swap_failed = any(
                worker.dropped_for_swap and worker.failures for worker in workers.values()
            )
            to_keep = None if has_swap_failed else margins
            moves += self._start(swap(able, missing, capacity, to_keep, self.data_shards, speed))
        return moves

    def _update_doubts(self, now: float) -> None:
        self._doubted = {domain: until for domain, until in self._doubted.items() if now < until}
        self._doubted |= dict.fromkeys(self._just_hit, now + _DOUBT_SECONDS)
        self._just_hit.clear()

    def _due_for_swap(self, now: float) -> list[int]:
        """Return the data shards that have waited long enough for a newcomer or a healer."""
        held = {shard for worker in self.workers.values() for shard in worker.held}
        unheld = (n for n in range(self.data_shards) if n not in held and n not in self.unloadable)
        self._swap_at = {n: self._swap_at.get(n, now + self._heal_after) for n in unheld}
        moving = {n for worker in self.workers.values() if worker.move for n in worker.claimed}
        times = {n: at for n, at in self._swap_at.items() if n not in moving}
        self._is_swap_pending = any(now < at for at in times.values())
        return [n for n, at in times.items() if now >= at]

    def _targets(self, workers: Mapping[str, PlacedWorker], now: float) -> dict[str, int]:
        """Return how many shards each worker should hold now. Healing waits a little."""
        bases = {w: min(self._base(worker), worker.ceiling) for w, worker in workers.items()}
        self._update_target(bases, {w: worker.ceiling for w, worker in workers.items()})
        targets = self._target.counts

        first = not self._usual
        if first and any(targets.values()):
            raised = (n for w, n in self._target.for_workers.items() if n > bases[w])
            self._usual = max(raised, default=1)
        self._note_fallback(now, is_first=first)
        if counts := [n for n in self._usual_counts().values() if n]:
            self._typical = median_low(counts)

        unhealed = {w: min(targets[w], max(bases[w], len(workers[w].claimed))) for w in workers}
        waited = self._has_waited(now, is_short=unhealed != targets)
        stalled = sum(unhealed.values()) < self.data_shards
        return targets if first or waited or stalled else unhealed

    def _base(self, worker: PlacedWorker) -> int:
        """Return the worker's base, less the parity that it trades for loans."""
        if worker.beside_loans >= worker.base or self._is_shrinking:
            return worker.base
        data = sum(shard < self.data_shards for shard in worker.claimed)
        return min(worker.base, max(int(worker.beside_loans + 1e-9), data))

    def tradable(self, addresses: Iterable[str]) -> dict[str, int]:
        """Return each worker's parity shards, as far as the target's margins hold without them."""
        if self._is_shrinking:
            return {}
        margins = self._margins_to_keep(self._target.counts)
        counts = Counter[str]()
        for address in addresses:
            worker = self.workers[address]
            if worker.move:
                continue
            for _ in range(len(worker.held) - worker.data_held(self.data_shards)):
                if remove_if_safe(margins, [address], 1):
                    counts[address] += 1
        return counts

    def _update_target(self, bases: Mapping[str, int], ceilings: Mapping[str, int]) -> None:
        """Settle the counts anew only when the workers change, so that no move undoes another."""
        domains = self._domains()
        to_keep = self._domains_to_keep() if self._leaving else 0
        if self._target_inputs == (bases, ceilings, domains, to_keep):
            return
        self._target_inputs = bases, ceilings, domains, to_keep
        # Whoever already has extra shards keeps them, and among those whoever has more data.
        have = {w: len(self.workers[w].held) + len(self.workers[w].loading) for w in bases}
        totals = by_domain(have, domains)

        def priority(address: str) -> tuple[int, int, int]:
            has_extra = have[address] > bases[address]
            data = self.workers[address].data_held(self.data_shards) if has_extra else 0
            return -have[address], -totals[domains.get(address) or address], -data

        ordered = {address: bases[address] for address in sorted(bases, key=priority)}
        asked = self._domains_asked(domains)
        self._target = raise_to_margins(
            ordered, ceilings, domains, self.data_shards, self.tolerate, asked, to_keep
        )

    def _margins_to_keep(self, targets: Mapping[str, int]) -> list[ShardMargin]:
        """Return the margins that must hold after a shard is dropped."""
        held = {w: n for w, n in self._held_counts().items() if w not in self._leaving}
        best = max(ShardCounts(c.values()).tolerates(self.data_shards) for c in (held, targets))
        losses = max(0, min(self.tolerate, best))
        for_domains = self._domain_margin(held, targets) or self._outside_doubted_domains(held)
        return [ShardMargin(held, {}, self.data_shards, losses), *for_domains]

    def _outside_doubted_domains(self, counts: Mapping[str, int]) -> list[ShardMargin]:
        """Return what is left of the domains' margin while a domain is lost worker by worker.

        For each domain with a worker that is away or has just gone, L shards stay outside it.
        """
        if not self.tolerate_domains:
            return []
        domains = self._domains()
        away = {domain for w, domain in domains.items() if not self.workers[w].available}
        margins = []
        for domain in (away | self._doubted.keys()) & {domains.get(w) for w in counts}:
            outside = {w: count for w, count in counts.items() if domains.get(w) != domain}
            margins.append(ShardMargin(outside, {}, self.data_shards, 0))
        return [margin for margin in margins if margin.holds_without(())]

    def _usual_counts(self) -> dict[str, int]:
        workers = self._available()
        return {
            w: min(max(worker.base, self._usual), worker.ceiling) for w, worker in workers.items()
        }

    def margins(self, *, after_moves: bool = False) -> list[Margin]:
        """Return the margins that hold, both of the shards in memory and of those without healing.

        `workers_wanted` would at once ask for a worker that cost the second kind. Moves can
        restore the first, by taking back parity that was traded for loans.
        """
        margins = []
        held = self._held_counts()
        usual = self._usual_counts()
        if after_moves:
            held = {address: max(count, usual[address]) for address, count in held.items()}
        for counts in held, usual:
            margins += [ShardMargin(counts, {}, self.data_shards, self.tolerate)]
            margins += self._domain_margin(counts)
        return [margin for margin in margins if margin.holds_without(())]

    def full_margins(self) -> list[Margin]:
        return self._whole_margin(self._held_counts())

    def room_margins(self) -> list[Margin]:
        return self._whole_margin(self._ceilings())

    def _whole_margin(self, counts: Mapping[str, int]) -> list[Margin]:
        domains = self._domains()
        in_reach = self._domains_tolerated(self._ceilings(), domains)
        losses = min(self._domains_to_keep(), self._domains_asked(domains), in_reach)
        return [
            ShardMargin(counts, {}, self.data_shards, self.tolerate),
            ShardMargin(counts, domains, self.data_shards, losses),
        ]

    def _workers_lacking(self, counts: Mapping[str, int]) -> int:
        return workers_lacking(counts.values(), self._typical, self.data_shards, self.tolerate)
