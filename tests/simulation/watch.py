"""The manual's promises about placement and errors, worked out without the package's help."""

import math
from collections import Counter, defaultdict

import dask_cec as cec
from dask_cec._engine.engine import Engine
from dask_cec._errors import DoesNotFitError
from dask_cec._planning.steps import disjoint
from dask_cec._scheduler.matrix import SchedulerMatrix
from dask_cec._scheduler.publisher import SchedulerPublisher
from dask_cec._worker.matrix import WorkerMatrix
from simulation.borrowers import BorrowerWatch
from simulation.loop import PROCESS


class Watch:
    def __init__(self, cluster, patch):
        self._cluster, self._scenario, self._loop = cluster, cluster.scenario, cluster.loop
        self.last_move = 0.0
        self.borrowers = BorrowerWatch(cluster, patch, self._guarded)
        # Each [from, until] in which the scheduler knew of too few live shards.
        self._short, self._last_without_readers = [], 0.0

        def after(owner, name, check):
            method = getattr(owner, name)

            def watched(own, *arguments, **options):
                result = method(own, *arguments, **options)
                self._guarded(check, own)
                return result

            patch.setattr(owner, name, watched)

        after(SchedulerMatrix, "__init__", self._follow)
        after(SchedulerPublisher, "_issue", self._published)
        after(WorkerMatrix, "load", lambda matrix: self.require_within_limits(PROCESS.get()))
        after(WorkerMatrix, "borrow", self._borrowed)
        after(Engine, "run", self._note_paths)

    def _guarded(self, check, *arguments):
        """Raise outside the cluster, where no handler of the package's can swallow it."""
        try:
            check(*arguments)
        except Exception as error:
            self.fail(error)

    def fail(self, error):
        def throw():
            raise error

        self._cluster.outside.later(0, throw)

    # Placement.

    def _follow(self, matrix):
        placement, step = matrix.placement, matrix.placement.step

        def watched(*arguments, **options):
            before = placement.live()
            if moves := step(*arguments, **options):
                self.last_move = self._loop.now
                self._guarded(self._require_margins, before, placement.live(), moves)
            return moves

        placement.step = watched

    def margin(self, held, *, of_domains=False):
        """Return how many workers or domains can go, whichever they are. -1 if none need to."""
        groups, count = defaultdict(set), self._scenario.data_shards
        for address, shards in held.items():
            domain = of_domains and self._cluster.network.nodes[address].machine.domain
            groups[domain or address].update(shards)
        copies = Counter(shard for shards in groups.values() for shard in shards)
        if self._scenario.scheme != "coded":
            return min(copies[block] for block in range(count)) - 1
        assert set(copies.values()) <= {1}, f"A coded shard has two holders: {held}"
        sizes = sorted(map(len, groups.values()))
        return sum(sum(sizes[:kept]) >= count for kept in range(len(sizes) + 1)) - 1

    def _require_margins(self, before, after, moves):
        if before == after:
            return
        tolerate = self._scenario.tolerate
        domains = self._scenario.settings["tolerate-domains"] if tolerate else 0
        if self._scenario.scheme != "coded":
            domains = min(domains, tolerate)
        for asked, of_domains in (tolerate, False), (domains, True):
            had, has = (self.margin(held, of_domains=of_domains) for held in (before, after))
            what = "domains" if of_domains else "workers"
            assert has >= min(had, asked), f"{moves} cut the margin to {has} {what}, in {before}."
        for move in moves:
            if move.drop:
                self._cluster.note("swap" if move.load else "hand-over", move.address)

    def require_within_limits(self, worker):
        sigma = self._scenario.sigma or worker.machine.resource or math.inf
        for matrix in worker.matrices:
            held = _in_memory(matrix)
            assert len(held) <= sigma, f"{worker.id} holds {sorted(held)}, and its σ is {sigma}."
            lent = matrix._scheme.geometry.worth(matrix.loans)
            assert len(held) + lent <= sigma + 1e-6, f"{worker.id} has {held} and {lent} on loan."
            size = _bytes_of_rows(matrix)
            limit = worker.memory_manager.memory_limit * matrix.spec.settings.memory_fraction
            assert size <= limit, f"{worker.id} holds {size} bytes, and has room for {limit:.0f}."

    def _borrowed(self, matrix):
        assert self._scenario.settings["borrow"], "Loans are switched off."
        assert self._scenario.settings["balance"] != "data", "Bits must repeat."
        self.last_move = self._loop.now
        self.require_within_limits(PROCESS.get())

    def require_no_row_data(self):
        """Call it once no objective or operator is left."""
        for worker in self._cluster.workers.values():
            for matrix in worker.matrices:
                extra = matrix.nbytes - _bytes_of_rows(matrix)
                assert not extra, f"{worker.id} keeps {extra} bytes of row data that nobody has."

    def require_as_listed(self):
        """At rest, the lineup is the truth."""
        listed = {live.address: set(live.shards) for live in self._cluster.matrix.lineup.workers}
        for worker in self._cluster.workers.values():
            self.require_within_limits(worker)
            held = set().union(*map(_in_memory, worker.matrices))
            assert not any(matrix.loans for matrix in worker.matrices), "A loan is left over."
            said = listed.pop(worker.address, set())
            assert held >= said, f"{worker.id} holds {held}, and is listed with {said}."
        assert not listed, f"Workers that are gone are listed: {listed}"

    # Errors.

    def _published(self, publisher):
        if publisher.lineup.readers == ():
            self._last_without_readers = math.inf
        else:
            self._last_without_readers = min(self._last_without_readers, self._loop.now)
        is_short = publisher.lineup.live_shards < self._scenario.data_shards
        was_short = bool(self._short) and self._short[-1][1] == math.inf
        if is_short and not was_short:
            self._short.append([self._loop.now, math.inf])
        elif was_short and not is_short:
            self._short[-1][1] = self._loop.now

    @property
    def may_be_lost(self):
        """Parity mends one chunk. Replicas have none."""
        return self._cluster.store.is_damaged and self._scenario.scheme != "coded"

    def require_cause(self, error, began):
        if isinstance(error, DoesNotFitError):
            assert self._scenario.capacity, f"Memory is not tight, and yet: {error}"
            return
        if isinstance(error, cec.CorruptShardError):
            assert self.may_be_lost, "The store is not damaged beyond repair."
            return
        now, timeout = self._loop.now, self._scenario.settings["timeout"]
        assert now - began >= timeout, f"It gave up after {now - began:.2f} s of {timeout}."
        short = sum(max(0, min(now, end) - max(began, start)) for start, end in self._short)
        # The caller hears of a change a little after the scheduler.
        assert short >= timeout - 0.1, f"Shards were short for only {short:.2f} s of {timeout}."
        no_store = max([self._last_without_readers, *self._cluster.store.lost.values()])
        # Rows that are damaged for good cannot be read while their holders are away.
        assert no_store >= began or self.may_be_lost, "Workers could read the store all the time."

    # What the engine went through, so that a test can tell that every path was taken.

    def _note_paths(self, engine):
        seen, product = self._cluster.seen, engine._product
        is_on_worker = PROCESS.get().is_worker
        is_learnt = engine._link.timings.timeout(product.kind) is not None
        seen["range driven by a worker"] += is_on_worker
        seen["part of the rows"] += product.matrix.shape != self._scenario.shape
        lent = [worker for worker in engine._link.lineup.workers if worker.loans]
        seen["on loans"] += bool(lent)
        seen["parity traded for loans"] += any(not worker.shards for worker in lent)
        seen["ranges cancelled"] += engine._has_cancelled_parity
        if product.matrix.avoids_parity and not engine._link.lineup.readers:
            has_read = any(not answer.work for _, answer in engine._answers)
            seen["the store before parity"] += has_read and not product.used_parity()
        seen["several rounds"] += engine._rounds > 1
        seen["late by a learnt deadline"] += bool(engine._bypassed) and is_learnt
        seen["sums added on the way"] += len(product.pieces) < len(engine._answers)
        seen["a late delegate named"] += any(r.is_reported_late for r in engine._requests)
        seen["gone around a leader"] += any(
            not engine._bypassed.isdisjoint(r.route[:-1]) for r in engine._requests
        )
        seen["rows answered twice"] += len(disjoint(product.pieces)) < len(product.pieces)
        seen["loss isolated"] += getattr(getattr(product, "_record", None), "is_suspect", False)


def _bytes_of_rows(matrix):
    return sum(rows.nbytes for rows in (matrix.shards | matrix.loans).values())


def _in_memory(matrix):
    return {shard for shard, _, _ in matrix.shards}
