"""A model of workers for placement tests."""

from collections import Counter
from itertools import count

from dask_cec._placement.coded.placement import CodedPlacement
from dask_cec._placement.margin import remove_if_safe


class Model:
    """Workers that carry out a placement's moves, with memories of their own to check it by."""

    def __init__(self, data_shards, tolerate=1, domains=1):
        self.placement = CodedPlacement(data_shards, tolerate, data_shards + tolerate, 2, domains)
        self.memory, self.room, self.sigma, self.moves = {}, {}, {}, {}
        self.now, self.names = 0.0, count()
        self.most_at_once, self.speeds = 0, {}

    def join(self, base=1, fixed=False, room=100, domain=None, speed=1):
        name = f"w{next(self.names)}"
        self.memory[name], self.room[name] = set(), room
        self.speeds[name] = speed
        self.sigma[name] = base if fixed else None
        self.placement.join(name, base, fixed=fixed)
        self.placement.workers[name].domain = domain
        return name

    def leave(self, name):
        self.placement.leave(name)
        self.moves.pop(name, None)
        del self.memory[name]

    def step(self):
        for move in self.placement.step(self.room, self.speeds.get, self.now):
            assert move.address not in self.moves
            self.moves[move.address] = move
            if move.load:
                self.memory[move.address] -= set(move.drop)
            self.memory[move.address].update(move.load)
        self.most_at_once = max(self.most_at_once, sum(map(len, self.resident())))

    def resident(self):
        """What each worker may have: a swap's drop comes first, but nobody knows when."""
        dropping = {name: move.drop for name, move in self.moves.items()}
        return [shards.union(dropping.get(name, ())) for name, shards in self.memory.items()]

    def finish(self, name, fail=False):
        move = self.moves.pop(name)
        self.memory[name] -= {*move.drop, *(move.load if fail else ())}
        if fail:
            self.placement.failed(name, self.now)
        else:
            self.placement.finished(name)

    def settle(self, wait=60):
        for pause in 0, wait, wait:
            self.now += pause
            self.step()
            for _ in range(500):
                if self.moves:
                    self.finish(next(iter(self.moves)))
                    self.step()
                else:
                    break
            assert not self.moves, "the moves never end"
        return [len(shards) for shards in self.memory.values()]

    def domains_spare(self, without=()):
        """Count the domains that can go, by taking the fullest away one at a time."""
        totals = Counter()
        for name, shards in self.placement.live().items():
            if name not in without:
                totals[self.placement.workers[name].domain or name] += len(shards)
        left = sorted(totals.values())
        return sum(sum(left[:n]) >= self.placement.data_shards for n in range(len(left)))

    def unheld(self):
        return set(range(self.placement.data_shards)).difference(*self.memory.values())

    def scale_down(self):
        margins = self.placement.margins()
        return [name for name in self.memory if remove_if_safe(margins, [name])]
