"""Which workers should hold the copies of each block, changing as few as it can.

Workers hold by weight, a block's copies lie in different domains, and two workers share few
blocks, so that the rows of a lost or slow one fall on many others.
"""

from collections.abc import Collection, Sequence

import numpy as np

from dask_cec._types import Array, Mask

_NOBODY = -1


class Arrangement:
    """Workers and domains are numbers. Every block is to span ``spread`` domains."""

    def __init__(
        self, ceilings: Array, weights: Array, domains: Array, copies: int, spread: int
    ) -> None:
        self._ceilings = ceilings
        self._weights = weights
        self._copies = copies
        # So that indexing by _NOBODY gives no real domain.
        self._domains = np.append(domains, _NOBODY)
        self._domain_of: list[int] = domains.tolist()
        self._repeats_allowed = copies - spread
        self._counts = np.zeros(len(ceilings), int)
        self._shared = np.zeros((len(ceilings) + 1,) * 2, np.int32)
        # Ties that went by number would make small cliques, which cannot pass work on.
        self._chance = np.random.default_rng(0)

    def settle(self, holders: Sequence[list[int]], pinned: Collection[int]) -> list[list[int]]:
        """Return each block's holders. Blocks that are ``pinned`` get no new one."""
        self._free = np.ones(len(holders), bool)
        self._free[list(pinned)] = False
        self._counts += np.bincount(
            [w for own in holders for w in own], minlength=len(self._counts)
        )
        kept = [self._trimmed(list(own), self._free[n]) for n, own in enumerate(holders)]
        self._table = np.array([own + [_NOBODY] * (self._copies - len(own)) for own in kept])
        self._before = self._table.copy()
        np.add.at(self._shared, (self._table[:, :, None], self._table[:, None, :]), 1)
        self._shared[_NOBODY] = self._shared[:, _NOBODY] = 0
        # Every block gets a holder before any gets another.
        for level in range(1, self._copies + 1):
            for block in (self._free & (self._held() < level)).nonzero()[0].tolist():
                if (self._counts >= self._ceilings).all() and self._held().max() <= level:
                    break
                # The margin of workers comes before that of domains.
                if not self._add(block, level, by_domain=True):
                    self._add(block, level, by_domain=False)
        self._balance()
        return [[worker for worker in own if worker != _NOBODY] for own in self._table.tolist()]

    def _held(self) -> Array:
        counts: Array = (self._table != _NOBODY).sum(axis=1)
        return counts

    def _trimmed(self, own: list[int], is_free: bool) -> list[int]:
        while len(own) > 1:
            domains = [self._domain_of[worker] for worker in own]
            if is_free and len(own) - len(set(domains)) > self._repeats_allowed:
                among = [worker for worker in own if domains.count(self._domain_of[worker]) > 1]
            elif len(own) > self._copies:
                among = own
            else:
                break
            own.remove(fullest := max(among, key=lambda w: self._counts[w] / self._weights[w]))
            self._counts[fullest] -= 1
        return own

    def _put(self, block: int, slot: int, worker: int) -> None:
        own = self._table[block]
        others = [w for n, w in enumerate(own.tolist()) if n != slot and w != _NOBODY]
        for changed, change in (int(own[slot]), -1), (worker, 1):
            if changed != _NOBODY:
                self._counts[changed] += change
                for other in others:
                    self._shared[changed, other] += change
                    self._shared[other, changed] += change
        own[slot] = worker

    def _add(self, block: int, level: int, *, by_domain: bool) -> bool:
        own = [worker for worker in self._table[block].tolist() if worker != _NOBODY]
        allowed = self._ceilings > 0
        domains = {self._domain_of[worker] for worker in own}
        allowed[own] = False
        if by_domain and len(own) - len(domains) >= self._repeats_allowed:
            for domain in domains:
                allowed &= self._domains[:-1] != domain
        if not (allowed & (self._counts < self._ceilings)).any():
            self._free_a_place(allowed, level)
        if not (able := allowed & (self._counts < self._ceilings)).any():
            return False
        cost = (self._counts + 1 + self._chance.random(len(able)) / 2) / self._weights
        for worker in own:
            cost += self._shared[worker, :-1]
        slot = self._table[block].tolist().index(_NOBODY)
        self._put(block, slot, int(np.where(able, cost, np.inf).argmin()))
        return True

    def _free_a_place(self, allowed: Mask, level: int) -> None:
        """Free a place on one of these workers: move a copy on, or give up one beyond ``level``."""
        theirs = np.append(allowed, False)[self._table] & self._free[:, None]
        for worker in (self._counts < self._ceilings).nonzero()[0].tolist() * bool(theirs.any()):
            if len(found := np.argwhere(theirs & self._movable(worker))):
                return self._put(found[0, 0], found[0, 1], worker)
        if len(found := np.argwhere(theirs & (self._held() > level)[:, None])):
            self._put(found[0, 0], found[0, 1], _NOBODY)

    def _movable(self, worker: int) -> Mask:
        """Mark the copies that ``worker`` could take over, at no cost to the domains' margin."""
        movable: Mask = (self._table != _NOBODY) & self._free[:, None]
        # Only the few blocks that have a copy in its domain need a closer look.
        is_ours = (self._domains == self._domains[worker])[self._table]
        near = np.unique(np.flatnonzero(is_ours) // self._copies)
        table = self._table[near]
        is_ours = is_ours[near]
        domains = self._domains[table]
        adds_repeat = is_ours.sum(axis=1, keepdims=True) > is_ours
        alike = (domains[:, :, None] == domains[:, None, :]).sum(axis=2)
        repeats = ((table != _NOBODY) * (1 - 1 / alike)).sum(axis=1, keepdims=True).round()
        harmless = ~adds_repeat | (alike > 1) | (repeats < self._repeats_allowed)
        movable[near] &= harmless & (table != worker).all(axis=1, keepdims=True)
        return movable

    def _balance(self) -> None:
        hopeful = np.ones(len(self._counts), bool)
        while (takers := hopeful & (self._counts < self._ceilings)).any():
            fill = np.append(self._counts / self._weights, 0)
            after = np.where(takers, (self._counts + 1) / self._weights, np.inf)
            worker = int(after.argmin())
            if fill.max() <= after[worker]:
                return
            fills = fill[self._table]
            able = self._movable(worker) & (fills > after[worker])
            if not able.any():
                hopeful[worker] = False
                continue
            # Copies that are yet to be loaded come first, and then those of the fullest workers.
            if (unloaded := able & (self._before != self._table)).any():
                able = unloaded
            fills *= able
            blocks, slots = np.divmod(np.flatnonzero(fills == fills.max()), self._copies)
            shared = self._shared[worker]
            others = sum(shared[holders[blocks]] for holders in self._table.T)
            best = (others - shared[self._table[blocks, slots]]).argmin()
            self._put(blocks[best], slots[best], worker)
