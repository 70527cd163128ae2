"""Which workers should hold the copies of each block, changing as few as it can.

Workers hold by weight, a block's copies lie in different domains, and two workers share few
blocks, so that the rows of a lost or slow one fall on many others.
"""

from collections.abc import Collection, Sequence

import numpy as np

from dask_cec._types import Array, Mask

_NOBODY = -1


class Arrangement:
    """A search for each block's holders, which should span ``spread`` domains.

    Workers and domains are numbers. The table has a row for each block, and a slot for each copy.
    """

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
        # For each pair of workers, the blocks that both hold.
        self._shared = np.zeros((len(ceilings) + 1,) * 2, np.int32)
        # Ties that went by number would make small cliques, which cannot pass work on.
        self._rng = np.random.default_rng(0)

    def settle(self, holders: Sequence[list[int]], pinned: Collection[int]) -> list[list[int]]:
        """Return each block's holders. Blocks that are ``pinned`` get no new one."""
        self._free = np.ones(len(holders), bool)
        self._free[list(pinned)] = False
        self._counts += np.bincount(
            [w for row in holders for w in row], minlength=len(self._counts)
        )
        kept = [self._trimmed(list(row), self._free[n]) for n, row in enumerate(holders)]
        self._table = np.array([row + [_NOBODY] * (self._copies - len(row)) for row in kept])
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
        return [[worker for worker in row if worker != _NOBODY] for row in self._table.tolist()]

    def _held(self) -> Array:
        counts: Array = (self._table != _NOBODY).sum(axis=1)
        return counts

    def _trimmed(self, row: list[int], is_free: bool) -> list[int]:
        """Remove a block's holders that are too many, or too many of one domain."""
        while len(row) > 1:
            domains = [self._domain_of[worker] for worker in row]
            if is_free and len(row) - len(set(domains)) > self._repeats_allowed:
                among = [worker for worker in row if domains.count(self._domain_of[worker]) > 1]
            elif len(row) > self._copies:
                among = row
            else:
                break
            fullest = max(among, key=lambda w: self._counts[w] / self._weights[w])
            row.remove(fullest)
            self._counts[fullest] -= 1
        return row

    def _put(self, block: int, slot: int, worker: int) -> None:
        """Give one copy to ``worker``, or to nobody."""
        row = self._table[block]
        others = [w for n, w in enumerate(row.tolist()) if n != slot and w != _NOBODY]
        for changed, change in (int(row[slot]), -1), (worker, 1):
            if changed != _NOBODY:
                self._counts[changed] += change
                for other in others:
                    self._shared[changed, other] += change
                    self._shared[other, changed] += change
        row[slot] = worker

    def _add(self, block: int, level: int, *, by_domain: bool) -> bool:
        """Give a block one more holder. Return whether there was a place."""
        row = [worker for worker in self._table[block].tolist() if worker != _NOBODY]
        allowed = self._ceilings > 0
        domains = {self._domain_of[worker] for worker in row}
        allowed[row] = False
        if by_domain and len(row) - len(domains) >= self._repeats_allowed:
            for domain in domains:
                allowed &= self._domains[:-1] != domain
        if not (allowed & (self._counts < self._ceilings)).any():
            self._free_a_place(allowed, level)
        able = allowed & (self._counts < self._ceilings)
        if not able.any():
            return False
        cost = (self._counts + 1 + self._rng.random(len(able)) / 2) / self._weights
        for worker in row:
            cost += self._shared[worker, :-1]
        slot = self._table[block].tolist().index(_NOBODY)
        self._put(block, slot, int(np.where(able, cost, np.inf).argmin()))
        return True

    def _free_a_place(self, allowed: Mask, level: int) -> None:
        """Free a place on one of these workers: move a copy on, or give up one beyond ``level``."""
        copies = np.append(allowed, False)[self._table] & self._free[:, None]
        if not copies.any():
            return
        for worker in (self._counts < self._ceilings).nonzero()[0].tolist():
            movable = np.argwhere(copies & self._movable(worker))
            if len(movable):
                block, slot = movable[0]
                self._put(block, slot, worker)
                return
        surplus = np.argwhere(copies & (self._held() > level)[:, None])
        if len(surplus):
            block, slot = surplus[0]
            self._put(block, slot, _NOBODY)

    def _movable(self, worker: int) -> Mask:
        """Mark the copies that ``worker`` could take over, at no cost to the domains' margin."""
        movable: Mask = (self._table != _NOBODY) & self._free[:, None]
        # Only the few blocks that have a copy in its domain need a closer look.
        in_domain = (self._domains == self._domains[worker])[self._table]
        near = np.unique(np.flatnonzero(in_domain) // self._copies)
        table = self._table[near]
        in_domain = in_domain[near]
        domains = self._domains[table]
        adds_repeat = in_domain.sum(axis=1, keepdims=True) > in_domain
        alike = (domains[:, :, None] == domains[:, None, :]).sum(axis=2)
        repeats = ((table != _NOBODY) * (1 - 1 / alike)).sum(axis=1, keepdims=True).round()
        harmless = ~adds_repeat | (alike > 1) | (repeats < self._repeats_allowed)
        movable[near] &= harmless & (table != worker).all(axis=1, keepdims=True)
        return movable

    def _balance(self) -> None:
        """Move copies from the fullest workers to the emptiest, by weight."""
        may_take = np.ones(len(self._counts), bool)
        while (takers := may_take & (self._counts < self._ceilings)).any():
            fill = np.append(self._counts / self._weights, 0)
            after = np.where(takers, (self._counts + 1) / self._weights, np.inf)
            worker = int(after.argmin())
            if fill.max() <= after[worker]:
                return
            fills = fill[self._table]
            able = self._movable(worker) & (fills > after[worker])
            if not able.any():
                may_take[worker] = False
                continue
            # Copies that are yet to be loaded come first, and then those of the fullest workers.
            unloaded = able & (self._before != self._table)
            if unloaded.any():
                able = unloaded
            fills *= able
            blocks, slots = np.divmod(np.flatnonzero(fills == fills.max()), self._copies)
            shared = self._shared[worker]
            others = sum(shared[holders[blocks]] for holders in self._table.T)
            best = (others - shared[self._table[blocks, slots]]).argmin()
            self._put(blocks[best], slots[best], worker)
