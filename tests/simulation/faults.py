"""What goes wrong. Each fault is given a worker, and says whether it could strike.

One that picks another worker returns that one.
"""

import random

from distributed.core import Status

from simulation.cluster import Worker

# How often each is tried. A run leaves some out, since faults can also hide each other's effects.
WEIGHTS = {
    "kill": 0.5,
    "vanish": 0.12,
    "retire": 0.12,
    "kill_domain": 0.08,
    "close": 0.1,
    "close_amid_load": 0.05,
    "close_amid_loan": 0.1,
    "join": 1.5,
    "freeze": 2.5,
    "freeze_borrower": 0.3,
    "pause": 0.7,
    "slow_down": 7,
    "fill_memory": 0.6,
    "fill_memory_before_load": 0.5,
    "overtake_load": 0.15,
    "overtake_loan": 0.3,
    "answer_late": 14,
    "answer_amid_recovery": 1,
    "answer_twice": 4,
    "reset": 3,
    "cut_link": 3,
    "lose_store": 0.6,
    "lose_whole_store": 0.05,
    "damage_store": 0.04,
    "interrupt": 0.15,
}
_ALWAYS = "join", "slow_down"
# A storm leaves few loans to strike, so a shower tries these far more often.
_ON_LOANS = (
    "close_amid_loan",
    "freeze_borrower",
    "fill_memory",
    "fill_memory_before_load",
    "overtake_loan",
)
_SHOWER_FACTOR = 5
_SHOWER_GAP = 0.04
# Dask's own wait for a silent worker. Nothing of ours may depend on it.
_WORKER_TTL = 300
# How often Dask reads a worker's memory.
_MONITOR_SECONDS = 0.1


class Faults:
    def __init__(self, cluster, callers):
        self._cluster, self._callers, self._loop = cluster, callers, cluster.loop
        self._chance = chance = random.Random(f"faults {cluster.scenario.seed}")
        self._gap = chance.choice([0.002, 0.003, 0.005, 0.015])
        weights = {name: w * chance.choice([0, 1, 1, 1, 2]) for name, w in WEIGHTS.items()}
        # These can always strike, so a storm always ends.
        self._weights = weights | {name: WEIGHTS[name] for name in _ALWAYS}
        # When the last fault that ends by itself does.
        self._until = 0.0

    def storm(self):
        cluster, chance, struck = self._cluster, self._chance, 0
        while struck < cluster.scenario.faults:
            # Lulls let deadlines be learnt, and healing begin.
            is_lull = chance.random() < 0.002
            self._loop.sleep(
                chance.uniform(0.5, 2) if is_lull else chance.expovariate(1 / self._gap)
            )
            struck += self._strike_any(self._weights)

    def shower(self, threads):
        """Strike until ``threads`` end, so seldom that calls get through and loans are made."""
        weights = self._weights | {name: _SHOWER_FACTOR * WEIGHTS[name] for name in _ON_LOANS}
        for _ in range(self._cluster.scenario.faults):
            self._loop.sleep(self._chance.expovariate(1 / _SHOWER_GAP))
            if all(thread.done() for thread in threads):
                return
            self._strike_any(weights)

    def _strike_any(self, weights):
        workers = list(self._cluster.workers.values())
        if not workers:
            return self._strike("join", None)
        (name,) = self._chance.choices(list(weights), list(weights.values()))
        return self._strike(name, self._chance.choice(workers))

    def _strike(self, name, worker, *arguments):
        if outcome := getattr(self, name)(worker, *arguments):
            struck = outcome if isinstance(outcome, Worker) else worker
            self._cluster.note(f"fault: {name}", struck.id)
        return bool(outcome)

    def ambush(self):
        """Aim at a product that has just begun on a calm cluster. A storm would blur these."""
        chance, workers = self._chance, list(self._cluster.workers.values())
        self._loop.sleep(0.01)
        first, *others = chance.sample(workers, len(workers))
        if self._cluster.scenario.has_unequal_columns and chance.random() < 0.2:
            # Parity is the only way to this worker's rows.
            self._strike("lose_whole_store", first)
            self._strike("pause", first, 3)
            return
        if chance.random() < 0.8:
            self._strike("answer_amid_recovery", first)
            return
        # One is gone around, and then cannot be spared. Both last longer than a short timeout.
        seconds = 1.5 + min(self._cluster.scenario.settings["timeout"], 5)
        self._strike("answer_late", first, seconds)
        self._loop.sleep(chance.uniform(0.1, 0.4))
        for worker in others[: max(1, self._cluster.scenario.tolerate)]:
            self._strike("pause", worker, seconds)

    def clear_up(self):
        """Wait until the cluster is as good as at first. Vanished workers are still listed."""
        self._cluster.network.traps.clear()
        while self._loop.now <= self._until:
            self._loop.sleep(self._until - self._loop.now + 0.01)
        for place in range(self._cluster.scenario.workers):
            if place not in self._cluster.workers:
                self._cluster.join(place)

    def _a_while(self, longest=3.0):
        """Mostly about a job's time, and sometimes past the grace."""
        seconds = self._chance.uniform(0.1, 1) * (0.15 if self._chance.random() < 0.95 else longest)
        return self._lasting(seconds)

    def _lasting(self, seconds):
        self._until = max(self._until, self._loop.now + seconds)
        return seconds

    def _after(self, seconds, worker, function, *arguments):
        def unless_lost():
            if self._cluster.workers.get(worker.place) is worker:
                function(*arguments)

        self._cluster.outside.later(seconds, unless_lost)

    def _call_to(self, worker):
        comms = [c for c in worker.comms if c.callee is worker and c.caller.stopped_at is None]
        return self._chance.choice(comms) if comms else None

    def _borrower(self):
        """Return a worker that has loans, if any has. They are rare, so some faults seek them."""
        borrowers = [worker for worker in self._cluster.workers.values() if worker.has_loans]
        return self._chance.choice(borrowers) if borrowers else None

    def _lie_in_wait(self, name, work, strike):
        """Try ``strike(comm)`` on each order for such ``work``, until it can. It counts then."""
        cluster = self._cluster

        def trap(comm):
            worker = comm.callee
            is_order = comm.caller is cluster.scheduler and comm.work == work
            if is_order and cluster.workers.get(worker.place) is worker and strike(comm):
                del cluster.network.traps[name]
                cluster.note(f"fault: {name}", worker.id)

        cluster.network.traps[name] = trap
        return False

    def kill(self, worker):
        self._cluster.lose(worker, self._chance.uniform(0.002, 0.1))
        return True

    def vanish(self, worker):
        self._cluster.lose(worker, self._chance.choice([3, _WORKER_TTL]), silently=True)
        return True

    def retire(self, worker):
        if can := worker.status == Status.running and worker.stopped_at is None:
            worker.set_status(Status.closing_gracefully)
            self._after(self._a_while(), worker, self.kill, worker)
        return can

    def close(self, worker):
        """Its plugin is torn down, and it answers calls for a little longer."""
        if can := worker.status == Status.running and worker.stopped_at is None:
            worker.status = Status.closing
            for comm in worker.comms:
                if comm.callee is worker and comm.work:
                    self._cluster.seen[f"teardown amid {comm.work}"] += 1
            worker.later(0, worker.tear_down)
            self._after(self._a_while(), worker, self.kill, worker)
        return can

    def _close_soon(self, comm):
        """Before the order arrives, or while the store is being read."""
        seconds = self._chance.uniform(0, 2 * self._cluster.scenario.store_seconds)
        self._after(self._lasting(seconds), comm.callee, self.close, comm.callee)
        return True

    def close_amid_load(self, _):
        return self._lie_in_wait("close_amid_load", "a load", self._close_soon)

    def close_amid_loan(self, _):
        return self._lie_in_wait("close_amid_loan", "a loan", self._close_soon)

    def kill_domain(self, worker):
        domain, workers = worker.machine.domain, list(self._cluster.workers.values())
        return [self.kill(w) for w in workers if domain and w.machine.domain == domain]

    def join(self, _):
        cluster = self._cluster
        places = [n for n in range(len(cluster.scenario.machines)) if n not in cluster.workers]
        return places and cluster.join(self._chance.choice(places))

    def freeze(self, worker, seconds=None):
        if can := worker.stopped_at is None:
            worker.stop()
            self._after(self._lasting(seconds or self._a_while()), worker, worker.resume)
        return can

    def freeze_borrower(self, _):
        """Soon after it is lent rows, and for so long that the scheduler takes it for frozen."""
        scenario = self._cluster.scenario
        seconds = 2 * scenario.settings["grace"] + 0.5

        def freeze_soon(comm):
            delay = self._lasting(self._chance.uniform(3, 10) * scenario.store_seconds)
            self._after(delay, comm.callee, self.freeze, comm.callee, seconds)
            return True

        return self._lie_in_wait("freeze_borrower", "a loan", freeze_soon)

    def pause(self, worker, seconds=None):
        if can := worker.status == Status.running and worker.stopped_at is None:
            worker.set_status(Status.paused)
            seconds = self._lasting(seconds or self._a_while())
            self._after(seconds, worker, worker.set_status, Status.running)
        return can

    def slow_down(self, worker):
        if can := worker.slowness == 1:
            worker.slowness = self._chance.choice([1.5, 3, 8])
            self._after(self._a_while(), worker, setattr, worker, "slowness", 1.0)
        return can

    def fill_memory(self, worker):
        worker = self._borrower() or worker
        return self._fill(worker, self._chance.choice([0, _MONITOR_SECONDS])) and worker

    def fill_memory_before_load(self, _):
        def fill(comm):
            return comm.callee.has_loans and self._fill(comm.callee, _MONITOR_SECONDS)

        return self._lie_in_wait("fill_memory_before_load", "a load", fill)

    def _fill(self, worker, unread_for):
        """Dask's own data grows to near where it would spill. Its monitor sees that later."""
        if can := worker.full_since is None and worker.stopped_at is None:
            worker.full_since = self._loop.now
            worker.later(unread_for, self._cluster.watch.borrowers.require_no_loan_is_seen, worker)
            seconds = self._lasting(unread_for + self._a_while())
            self._after(seconds, worker, setattr, worker, "full_since", None)
        return can

    def _hold_up(self, comm):
        """The order's connection breaks, and yet it arrives, perhaps after its replacement."""
        comm.held_up = self._lasting(self._chance.uniform(0.05, 2))
        comm.reset()
        return True

    def overtake_load(self, _):
        return self._lie_in_wait("overtake_load", "a load", self._hold_up)

    def overtake_loan(self, _):
        return self._lie_in_wait("overtake_loan", "a loan", self._hold_up)

    def answer_late(self, worker, seconds=None):
        if can := (comm := self._call_to(worker)) and not comm.delay:
            comm.delay = self._lasting(seconds or self._a_while())
        return can

    def answer_amid_recovery(self, worker):
        """The late answer comes just after the first of those that were to replace it."""
        if can := (comm := self._call_to(worker)) and not comm.delay:
            comm.delay, comm.yields = self._lasting(1.5), True
        return can

    def answer_twice(self, worker):
        """It does the work, but its answer is lost, and so it is asked again."""
        if can := (comm := self._call_to(worker)) and not comm.loses_reply:
            comm.loses_reply = True
        return can

    def reset(self, worker):
        """The caller gives up on a call that the worker goes on with."""
        if comm := self._call_to(worker):
            comm.reset()
        return comm

    def cut_link(self, worker):
        if can := (comm := self._call_to(worker)) is not None:
            cut, ends = self._cluster.network.cut, (comm.caller.address, worker.address)
            cut[ends] = cut[ends[::-1]] = max(cut.get(ends, 0), self._loop.now + self._a_while())
        return can

    def lose_store(self, worker):
        lost, until = self._cluster.store.lost, self._loop.now + self._a_while(6)
        lost[worker] = max(lost.get(worker, 0), until)
        return True

    def lose_whole_store(self, _):
        seconds = self._lasting(self._chance.uniform(1, 8))
        self._cluster.store.lost[None] = self._loop.now + seconds
        return True

    def damage_store(self, _):
        if can := not self._cluster.store.is_damaged:
            self._cluster.store.damage(self._chance)
        return can

    def interrupt(self, _):
        return self._chance.choice(self._callers).interrupt()
