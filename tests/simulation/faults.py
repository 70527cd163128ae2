"""What goes wrong. Each fault is given a worker, and says whether it could strike."""

import random

from distributed.core import Status

# How often each is tried. A run leaves some out, since faults can also hide each other's effects.
WEIGHTS = {
    "kill": 0.5,
    "vanish": 0.12,
    "retire": 0.12,
    "kill_domain": 0.08,
    "join": 1.5,
    "freeze": 2.5,
    "pause": 0.7,
    "slow_down": 7,
    "fill_memory": 0.3,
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
# Dask's own wait for a silent worker. Nothing of ours may depend on it.
_WORKER_TTL = 300


class Faults:
    def __init__(self, cluster, callers):
        self._cluster, self._callers, self._loop = cluster, callers, cluster.loop
        self._chance = chance = random.Random(f"faults {cluster.scenario.seed}")
        self._gap = chance.choice([0.002, 0.003, 0.005, 0.015])
        weights = {name: w * chance.choice([0, 1, 1, 1, 2]) for name, w in WEIGHTS.items()}
        # These can always strike, so a storm always ends.
        self._weights = list((weights | {name: WEIGHTS[name] for name in _ALWAYS}).values())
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
            (name,) = chance.choices(list(WEIGHTS), self._weights) if cluster.workers else ["join"]
            worker = chance.choice(list(cluster.workers.values()) or [None])
            struck += self._strike(name, worker)

    def _strike(self, name, worker, *arguments):
        if outcome := getattr(self, name)(worker, *arguments):
            self._cluster.note(f"fault: {name}", (outcome if name == "join" else worker).id)
        return bool(outcome)

    def ambush(self):
        """Aim at a product that has just begun on a calm cluster. A storm would blur these."""
        chance, workers = self._chance, list(self._cluster.workers.values())
        self._loop.sleep(0.01)
        first, *others = chance.sample(workers, len(workers))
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
        self._loop.sleep(max(0, self._until - self._loop.now) + 0.01)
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

    def kill_domain(self, worker):
        domain, workers = worker.machine.domain, list(self._cluster.workers.values())
        return [self.kill(w) for w in workers if domain and w.machine.domain == domain]

    def join(self, _):
        cluster = self._cluster
        places = [n for n in range(len(cluster.scenario.machines)) if n not in cluster.workers]
        return places and cluster.join(self._chance.choice(places))

    def freeze(self, worker):
        if can := worker.stopped_at is None:
            worker.stop()
            self._after(self._a_while(), worker, worker.resume)
        return can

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
        """Dask's own data grows to near where it would spill, and its monitor takes a reading."""
        # Loans are rare, and they are what this is for.
        workers = self._cluster.workers.values()
        worker = next((w for w in workers if any(m.loans for m in w.matrices)), worker)
        if can := not worker.other_memory and worker.stopped_at is None:
            worker.other_memory = 0.68
            worker.later(0, self._cluster.watch.require_no_loan_is_seen, worker)
            self._after(self._a_while(), worker, setattr, worker, "other_memory", 0.0)
        return can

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
