"""One matrix on the scheduler: it keeps the placement up to date, and carries out its moves."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple
from weakref import WeakSet

from distributed import Scheduler

from dask_cec._errors import (
    CECWarning,
    CorruptShardError,
    DoesNotFitError,
    StoreUnreachableError,
    in_bytes,
)
from dask_cec._placement.demand import Demand
from dask_cec._placement.moves import Move
from dask_cec._planning.lateness import Timings
from dask_cec._planning.memory import Room
from dask_cec._planning.speed import Speeds
from dask_cec._protocol import rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.internals import on_scheduler
from dask_cec._protocol.messages import Lineup, LoadResult, MatrixSpec, Report
from dask_cec._scheduler.health import SchedulerWorker
from dask_cec._scheduler.loans import SchedulerLoans
from dask_cec._scheduler.publisher import Holdings, SchedulerPublisher
from dask_cec._scheduler.readers import SchedulerReaders
from dask_cec._scheduler.roster import SchedulerRoster, logger
from dask_cec._scheduler.throttle import pickled_once
from dask_cec._schemes import scheme_of
from dask_cec._types import Array

# Slow on purpose: until a worker is measured, its deadlines should err on the long side.
_PRIOR_BYTES_PER_SECOND = 1e9
_NOTICES_KEPT = 100


class Refusal(NamedTuple):
    """Why a scale-down got too few workers. It stands while the cluster is larger than wanted."""

    text: str
    workers_wanted: int


class SchedulerMatrix:
    """Joins a matrix's placement, loans, speeds and lineup to the cluster's workers."""

    def __init__(
        self,
        spec: MatrixSpec,
        parity: Array | None,
        scheduler: Scheduler,
        roster: SchedulerRoster,
        background: Background,
        changed: Callable[[], None],
    ) -> None:
        self.spec = spec
        self.layout = layout = spec.manifest.layout
        self.scheme = scheme_of(spec.manifest, spec.settings)
        self.scheme.learn(parity)
        self.placement = self.scheme.placement()
        self.placement.offload = self._offload
        # Every order carries it, and a manifest grows with the number of shards.
        self._sent_spec = replace(spec, manifest=pickled_once(spec.manifest))
        self.speeds = Speeds(_PRIOR_BYTES_PER_SECOND / layout.shard_bytes)
        self.timings = Timings()
        self.loans = SchedulerLoans(
            spec,
            self._sent_spec,
            self.scheme,
            self.placement,
            self.speeds,
            roster,
            background,
            changed,
            self.notify,
        )
        self.demand = Demand(spec.settings.target_time, spec.settings.linger)
        self.readers = SchedulerReaders(self._sent_spec, roster, changed)
        self.publisher = SchedulerPublisher(
            self.scheme, spec.settings, self.speeds, self.readers, roster
        )
        # Each handle's client. A handle that is still opening gets its notices as a reply.
        self.handles: dict[str, str] = {}
        self.opening: set[str] = set()
        self.notices: deque[str] = deque(maxlen=_NOTICES_KEPT)
        self.refusal: Refusal | None = None
        self.products = 0
        self.recoveries = 0
        self.bytes_loaded = 0
        self.last_active = float("-inf")
        self.closed = False
        self._scheduler = scheduler
        self._roster = roster
        self._background = background
        self._changed = changed
        self._log = partial(roster.log, matrix=spec.id)
        self._workers: dict[str, SchedulerWorker] = {}
        self._told_of: WeakSet[SchedulerWorker] = WeakSet()
        # For each row vector or user's loss, by id: its handle, and its bytes for one shard.
        self._row_data: dict[str, tuple[str, int]] = {}
        self._count_bytes()
        self._free: dict[str, int] = {}
        self._prepared_for = 0
        self._damage: str | None = None
        self._growing = asyncio.Lock()

    @property
    def lineup(self) -> Lineup:
        return self.publisher.lineup

    @property
    def live_shards(self) -> int:
        return len(self.publisher.worker_of)

    def bytes_on(self, address: str) -> int:
        """Return the bytes of the worker's shards, and of what goes with them."""
        placed = self.placement.workers.get(address)
        if placed is None or not placed.claimed:
            return 0
        return len(placed.claimed) * self._per_shard + self._per_holder

    def loans_on(self, address: str) -> int:
        """Return the bytes of the worker's loans. Unlike shards, they make way for anything."""
        return int(self.loans.borrowed(address) * self._per_shard)

    def holding(self) -> set[str]:
        """Return the workers that have shards or loans, or are loading shards."""
        return self.placement.holding().union(self.publisher.holdings.loans)

    def _count_bytes(self) -> None:
        row_data = sum(size for _, size in self._row_data.values())
        self._per_shard = self.layout.shard_bytes + row_data
        # Whoever drives a range also needs its row data, which is about one shard's.
        self._per_holder = self.layout.exponent_bytes + row_data

    def keep_row_data(self, handle: str, data_id: str, size: int) -> None:
        """Count ``size`` more bytes for each shard, or raise if some holder has no room."""
        for address, shards in self.publisher.holdings.shards.items():
            needed = size * (len(shards) + 1)
            if size and needed > self._free[address]:
                raise DoesNotFitError(
                    f"The row data needs {in_bytes(needed)} on worker "
                    f"{self._workers[address].state.name!r}, which has "
                    f"{in_bytes(self._free[address])} available beside its shards. Use a smaller "
                    "dtype, drop objectives that are no longer needed, or add workers or memory."
                )
        self._row_data[data_id] = handle, size
        self._count_bytes()
        self._changed()

    def drop_row_data(self, name: str) -> None:
        """Free the row data that has this id, or all that belongs to the handle that has it."""
        for data_id in [s for s, (handle, _) in self._row_data.items() if name in (s, handle)]:
            del self._row_data[data_id]
            self._count_bytes()
            self._changed()
            for worker in self._workers.values():
                self._background.spawn(self._order(worker, "drop_row_data", data_id))

    def place(self, others: Iterable["SchedulerMatrix"], now: float) -> None:
        """Bring the placement up to date with the roster, and start the moves that are due."""
        others = list(others)
        for worker in list(self._workers.values()):
            if worker.gone:
                self._remove(worker)
        capacity = self._take_in_workers(others, now)
        moves = self.placement.step(capacity, self.speeds.estimate, now)
        self.loans.review(now, self.last_active)
        for move in moves:
            self._background.spawn(self._carry_out(self._workers[move.address], move))
        if self.placement.fell_back:
            self.notify(self.placement.fell_back)
        self.publisher.publish(self._holdings())

    def _take_in_workers(self, others: list["SchedulerMatrix"], now: float) -> dict[str, int]:
        """Note each worker's health, domain and memory. Return how many shards fit on each."""
        capacity = {}
        self._free = {}
        # Asked once, since newcomers hold nothing and so cannot change the answer.
        reserves_for_loans = cache(self.loans.suit_newcomers)
        for worker in self._roster.in_order():
            address = worker.address
            # Not by `notices` alone, which forgets when there are many.
            if worker.left_out and worker not in self._told_of:
                self._told_of.add(worker)
                self.notify(worker.left_out, log=False)
            if not worker.ready:
                continue
            taken = self._per_holder
            lent = 0
            for other in others:
                taken += other.bytes_on(address)
                lent += other.loans_on(address)
            domain = self._roster.domain(worker)
            candidate = worker.candidate(self.spec.settings.memory_fraction, taken, domain)
            capacity[address] = max(0, candidate.free // self._per_shard)
            self._free[address] = candidate.free + self._per_holder - self.bytes_on(address)
            if address not in self._workers:
                base = self.spec.sigma.base(candidate)
                is_fixed = self.spec.sigma.fixed(candidate) is not None
                self._workers[address] = worker
                self.loans.lender.join(address, now, reserve=reserves_for_loans())
                self.placement.join(address, base, fixed=is_fixed)
                self.speeds.add(address, worker.state.nthreads)
                if capacity[address] < (base if is_fixed else 1):
                    self._log("short-of-memory", worker, room=capacity[address])
            self.placement.workers[address].available = worker.health.is_usable
            self.placement.workers[address].domain = domain
            self.loans.limit(worker, candidate.free - lent, self._per_shard, now)
        return capacity

    def _holdings(self) -> Holdings:
        shards = self.placement.live()
        loans = self.loans.live()
        placed = self.placement.workers
        return Holdings(
            shards,
            loans,
            room=self._least_room(shards.keys() | loans.keys()),
            lost=self._damage if self._damage and self.placement.is_lost() else None,
            has_workers=any(worker.available for worker in placed.values()),
            domains={address: worker.domain for address, worker in placed.items() if worker.domain},
        )

    def _offload(self, compute: Callable[[], Any], apply: Callable[[Any], None]) -> None:
        size = len(self._workers) + self.layout.data_shards
        task = self._roster.throttle.offload(compute, apply, size)
        if task is not None:
            task.add_done_callback(lambda _: self._changed())

    def _least_room(self, addresses: Iterable[str]) -> Room:
        """Return what the tightest of these workers has for products, up to where it pauses."""
        fraction = self.spec.settings.memory_fraction
        workers = [self._workers[address] for address in addresses]
        spare = [
            int(max(self._free[w.address] + w.headroom(fraction), w.memory / 20)) for w in workers
        ]
        per_thread = (free // w.state.nthreads for free, w in zip(spare, workers, strict=True))
        return Room(min(spare), min(per_thread)) if workers else self.lineup.room

    def _remove(self, worker: SchedulerWorker) -> None:
        if shards := sorted(self.placement.workers[worker.address].held):
            self._log("lost", worker, shards=shards)
        del self._workers[worker.address]
        self.placement.leave(worker.address)
        self.speeds.remove(worker.address)
        self.loans.leave(worker.address)

    def wanted(self) -> None:
        """Note that a product waits. If too few shards are live, look for readers of the store."""
        if self.live_shards < self.layout.data_shards:
            self.readers.want(self._workers.values())

    async def _carry_out(self, worker: SchedulerWorker, move: Move) -> None:
        outcome: LoadResult | Exception
        try:
            await self._prepare()
        except RuntimeError:
            return  # no more threads: the interpreter is shutting down
        try:
            await self.loans.made_way(worker.address)
            if not self._is_current(worker, move):
                return
            keep = set(self.placement.workers[worker.address].held)
            number = next(worker.order_numbers)
            parity = self.scheme.parity_beyond(0)
            outcome = await self._roster.call(
                worker, "hold", self._sent_spec, number, keep, move.load, parity
            )
        except Exception as error:
            outcome = error
        if self.closed:
            # The order may have crossed the release on its way.
            await self._forget(worker)
        elif self._is_current(worker, move):
            self._record(worker, move, outcome)
            self._changed()

    def _is_current(self, worker: SchedulerWorker, move: Move) -> bool:
        placed = self.placement.workers.get(worker.address)
        return not self.closed and placed is not None and placed.move is move

    async def _prepare(self) -> None:
        """Do in a thread what moves and plans need, and would hold the loop."""
        async with self._growing:
            if (count := self.placement.shard_count) > self._prepared_for:
                await asyncio.to_thread(self.scheme.prepare, count)
                self._prepared_for = count

    def _record(self, worker: SchedulerWorker, move: Move, outcome: LoadResult | Exception) -> None:
        placed = self.placement.workers[worker.address]
        if isinstance(outcome, LoadResult):
            self.placement.finished(worker.address)
            self.bytes_loaded += self.layout.bytes_of(move.load)
            for action, shards in ("dropped", move.drop), ("loaded", move.load):
                if shards:
                    self._log(action, worker, shards=list(shards))
            if outcome.saved:
                self._log("saved", worker, shards=outcome.saved)
            if outcome.not_saved_because:
                self._log("kept-in-memory", worker, reason=outcome.not_saved_because)
            for notice in outcome.notices:
                self.notify(notice)
        elif isinstance(outcome, CorruptShardError):
            self.placement.rule_out(worker.address, outcome._shards or move.load)
            if self._damage is None:
                self._damage = str(outcome)
                self.notify(self._damage)
        else:
            self.placement.failed(worker.address, self._roster.now())
            if rpc.is_lost_connection(outcome):
                return
            if placed.held:
                self.notify(f"Workers keep their shards but cannot load more. {outcome}")
            elif placed.failures == 1:
                self._log("left-out", worker, reason=str(outcome))
                self.notify(left_out(worker, outcome))

    def notify(self, notice: str, *, log: bool = True) -> None:
        """Tell every client that has the matrix open, once."""
        if notice not in self.notices:
            self.notices.append(notice)
            if log:
                logger.warning(notice)
            for client in {c for handle, c in self.handles.items() if handle not in self.opening}:
                on_scheduler.warn_client(self._scheduler, client, notice, CECWarning)

    def take(self, report: Report) -> None:
        """Take in what a caller has measured."""
        for sample in report.samples:
            self.speeds.record(*sample)
        for took in report.timings:
            self.demand.record(self._roster.now(), took.seconds, took.computing)
            if took.is_step or self.scheme.avoids_parity:
                self.loans.lender.stepped(self._roster.now(), took.computing)
        self.products += report.products
        self.recoveries += report.recoveries
        if report.recoveries:
            self._log("recovered", None, products=report.recoveries)

    def workers_for_speed(self, now: float) -> int | None:
        """Return how many workers ``cec.target-time`` calls for, if it has a say now."""
        placed = [worker for worker in self.placement.workers.values() if worker.available]
        is_moving = self.placement.is_behind or any(worker.move for worker in placed)
        is_changing = is_moving or self.loans.is_busy
        return self.demand.workers(now, len(placed), is_changing=is_changing)

    def close(self) -> list[asyncio.Task[None]]:
        self.closed = True
        self.loans.is_open = False
        self.publisher.wake()
        self._log("released", None)
        return [self._background.spawn(self._forget(worker)) for worker in self._workers.values()]

    async def _forget(self, worker: SchedulerWorker) -> None:
        # A late order would bring the matrix back to its worker.
        await self.readers.settled()
        await self.loans.settled(worker.address)
        await self._order(worker, "forget")

    async def _order(self, worker: SchedulerWorker, name: str, *arguments: object) -> None:
        """Call a worker until it answers or leaves. A frozen one obeys when it wakes."""
        while not worker.gone:
            with suppress(OSError):
                await self._roster.call(worker, name, self.spec.id, *arguments)
                return
            await self._roster.ping(worker)


def left_out(worker: SchedulerWorker, reason: Exception) -> str:
    if not isinstance(reason, StoreUnreachableError):
        return f"Worker {worker.state.name!r} is left out until it can load shards: {reason!r}"
    return f"Worker {worker.state.name!r} is left out until it can reach the store. {reason}"
