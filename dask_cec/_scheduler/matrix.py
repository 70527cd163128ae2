"""One matrix on the scheduler: it carries out the placement's moves and publishes the view."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

from distributed import Scheduler

from dask_cec._coding import generator
from dask_cec._errors import CECWarning, CorruptShardError, StoreUnreachableError
from dask_cec._planning.cover import Holder, loads
from dask_cec._planning.placement import Move, Placement, Seat
from dask_cec._planning.speed import Speeds
from dask_cec._protocol import internals, rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.messages import (
    EVENT_TOPIC,
    Held,
    MatrixSpec,
    Report,
    Snapshot,
    View,
    WorkerRow,
)
from dask_cec._scheduler.roster import Member, Roster, logger
from dask_cec._types import Array

# Slow on purpose: until a worker is measured, its deadlines should err on the long side.
_PRIOR_BYTES_PER_SECOND = 1e9
_NOTICES_KEPT = 100
_MOVES_PER_TURN = 16


class Pinned:
    def __init__(
        self,
        spec: MatrixSpec,
        parity: Array,
        scheduler: Scheduler,
        roster: Roster,
        background: Background,
        changed: Callable[[], None],
    ) -> None:
        self.spec = spec
        self.parity = parity
        self.layout = layout = spec.manifest.layout
        self.placement = Placement(
            layout.data_shards,
            spec.manifest.tolerate,
            layout.data_shards + len(parity),
            spec.settings.heal_after,
        )
        self.speeds = Speeds(_PRIOR_BYTES_PER_SECOND / layout.shard_bytes)
        self.view = View(0, ())
        self.addresses: set[str] = set()
        self.holder_of: dict[int, Holder] = {}
        # Each handle's client. A handle that is still opening gets its notices as a reply.
        self.handles: dict[str, str] = {}
        self.opening: set[str] = set()
        self.notices: deque[str] = deque(maxlen=_NOTICES_KEPT)
        self.products = self.recoveries = self.bytes_loaded = 0
        self.last_active = float("-inf")
        self.has_new_speeds = False
        self.closed = False
        self._scheduler, self._roster = scheduler, roster
        self._background, self._changed = background, changed
        self._members: dict[str, Member] = {}
        self._live: dict[str, tuple[int, ...]] = {}
        self._damage: str | None = None
        self._published = asyncio.Event()
        self._growing = asyncio.Lock()

    def bytes_on(self, address: str) -> int:
        seat = self.placement.seats.get(address)
        count = len(seat.claimed) if seat else 0
        return count and count * self.layout.shard_bytes + self.layout.exponent_bytes

    def place(self, others: Iterable["Pinned"], now: float) -> None:
        """Bring the placement up to date with the roster, and start the moves that are due."""
        others = list(others)
        for member in [m for m in self._members.values() if m.gone]:
            self._unseat(member)
        room, shard_bytes, holder_bytes = {}, self.layout.shard_bytes, self.layout.exponent_bytes
        for member in self._roster.in_order():
            address = member.address
            if member.left_out:
                self.notify(member.left_out, log=False)
            if not member.ready:
                continue
            taken = sum(other.bytes_on(address) for other in others) + holder_bytes
            machine = member.machine(self.spec.settings.memory_fraction, taken)
            room[address] = max(0, machine.free // shard_bytes)
            if address not in self._members:
                sigma = self.spec.sigma
                fixed = sigma.fixed(machine) is not None
                self._members[address] = member
                self.placement.join(address, sigma.base(machine), fixed=fixed)
                self.speeds.add(address, member.state.nthreads)
                if room[address] < (sigma.base(machine) if fixed else 1):
                    self._log("short-of-memory", member, room=room[address])
            self.placement.seats[address].available = member.available
        if moves := self.placement.step(room, now):
            self._background.spawn(self._start([(self._members[m.worker], m) for m in moves]))
        self._live = self.placement.live()
        self.publish()

    def _unseat(self, member: Member) -> None:
        if shards := sorted(self.placement.seats[member.address].held):
            self._log("lost", member, shards=shards)
        del self._members[member.address]
        self.placement.leave(member.address)
        self.speeds.remove(member.address)

    def publish(self) -> None:
        """Issue a new view if the holders changed, or their speeds did by enough to matter."""
        self.has_new_speeds = False
        current = self.view.holders
        holders = tuple(self.speeds.replan(self._live, current, self.layout.data_shards))
        if not self.spec.settings.by_speed and holders:
            slowest = min(holder.speed for holder in holders)
            holders = tuple(holder._replace(speed=slowest) for holder in holders)
        lost = self._damage if self._damage and self.placement.is_lost() else None
        if (holders, lost) != (current, self.view.lost):
            self.view = View(self.view.version + 1, holders, lost)
            self.addresses = set(self._live)
            self.holder_of = {shard: holder for holder in holders for shard in holder.shards}
            self._published.set()
            self._published = asyncio.Event()

    async def next_view(self, timeout: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._published.wait()

    async def _start(self, moves: Iterable[tuple[Member, Move]]) -> None:
        for started, (member, move) in enumerate(moves, 1):
            self._background.spawn(self._carry_out(member, move))
            # A thousand at once would hold the scheduler's loop.
            if started % _MOVES_PER_TURN == 0:
                await asyncio.sleep(0)

    async def _carry_out(self, member: Member, move: Move) -> None:
        outcome: Held | Exception
        try:
            await self._grow_generator()
        except RuntimeError:
            return  # no more threads: the interpreter is shutting down
        try:
            if not self._is_current(member, move):
                return
            keep = set(self.placement.seats[member.address].held)
            outcome = await self._roster.call(
                member, "hold", self.spec, keep, move.load, self.parity
            )
        except Exception as error:
            outcome = error
        if self.closed:
            # The order may have crossed the release on its way.
            await self._forget(member)
        elif self._is_current(member, move):
            self._record(member, move, outcome)
            self._changed()

    def _is_current(self, member: Member, move: Move) -> bool:
        seat = self.placement.seats.get(member.address)
        return not self.closed and seat is not None and seat.move is move

    async def _grow_generator(self) -> None:
        async with self._growing:
            count = self.placement.shard_count - self.layout.data_shards
            if count > len(self.parity):
                self.parity = await asyncio.to_thread(generator.extend, self.parity, count)

    def _record(self, member: Member, move: Move, outcome: Held | Exception) -> None:
        seat = self.placement.seats[member.address]
        if isinstance(outcome, Held):
            self.placement.finished(member.address)
            self.bytes_loaded += len(move.load) * self.layout.shard_bytes
            self._log("loaded" if move.load else "dropped", member, shards=[*move.load, *move.drop])
            if outcome.saved:
                self._log("saved", member, shards=outcome.saved)
            if outcome.not_saved_because:
                self._log("kept-in-memory", member, reason=outcome.not_saved_because)
            for notice in outcome.notices:
                self.notify(notice)
        elif isinstance(outcome, CorruptShardError):
            self.placement.rule_out(member.address, move.load)
            if self._damage is None:
                self._damage = str(outcome)
                self.notify(self._damage)
        else:
            self.placement.failed(member.address, time.monotonic())
            if rpc.is_lost_connection(outcome):
                return
            if seat.held:
                self.notify(f"Workers keep their shards but cannot load more. {outcome}")
            elif seat.failures == 1:
                self._log("left-out", member, reason=str(outcome))
                self.notify(left_out(member, outcome))

    def notify(self, notice: str, *, log: bool = True) -> None:
        """Tell every client that has the matrix open, once."""
        if notice not in self.notices:
            self.notices.append(notice)
            if log:
                logger.warning(notice)
            for client in {c for handle, c in self.handles.items() if handle not in self.opening}:
                internals.warn_client(self._scheduler, client, notice, CECWarning)

    def take(self, report: Report) -> None:
        for address, work, seconds in report.samples:
            self.has_new_speeds |= self.speeds.record(address, work, seconds)
        self.products += report.products
        self.recoveries += report.recoveries
        if report.recoveries:
            self._log("recovered", None, products=report.recoveries)

    def close(self) -> list[asyncio.Task[None]]:
        self.closed = True
        self._published.set()
        self._log("released", None)
        return [self._background.spawn(self._forget(m)) for m in self._members.values()]

    async def _forget(self, member: Member) -> None:
        # A frozen worker frees the memory when it wakes.
        while not member.gone:
            with suppress(OSError):
                await self._roster.call(member, "forget", self.spec.id)
                return
            await self._roster.ping(member)

    def snapshot(self) -> Snapshot:
        holders = self.view.holders
        addresses = [holder.address for holder in holders]
        shares = dict(zip(addresses, loads(holders, self.layout.data_shards), strict=True))
        return Snapshot(
            id=self.spec.id,
            store=str(self.spec.location),
            manifest=self.spec.manifest,
            view=self.view,
            tolerates=max(0, self.placement.margin().tolerates(self.layout.data_shards)),
            workers=tuple(self._row(member, shares) for member in self._roster.in_order()),
            products=self.products,
            recoveries=self.recoveries,
            bytes_loaded=self.bytes_loaded,
        )

    def _row(self, member: Member, shares: Mapping[str, float]) -> WorkerRow:
        address = member.address
        seat = self.placement.seats.get(address)
        return WorkerRow(
            name=member.state.name,
            state=_state(member, seat),
            shards=tuple(sorted(seat.held)) if seat else (),
            speed=self.speeds.estimate(address) if seat else 0.0,
            load=shares.get(address, 0.0),
            shard_bytes=len(seat.held) * self.layout.shard_bytes if seat else 0,
            memory=member.memory,
        )

    def _log(self, action: str, member: Member | None, **details: object) -> None:
        who = {"worker": member.address, "name": str(member.state.name)} if member else {}
        event = {"action": action, "matrix": self.spec.id, **who, **details}
        self._scheduler.log_event(EVENT_TOPIC, event)


def left_out(member: Member, reason: Exception) -> str:
    if not isinstance(reason, StoreUnreachableError):
        return f"Worker {member.state.name!r} is left out until it can load shards: {reason!r}"
    return f"Worker {member.state.name!r} is left out until it can reach the store. {reason}"


def _state(member: Member, seat: Seat | None) -> str:
    if member.leaving:
        return "leaving"
    if member.left_out or (seat and seat.failures and not seat.held):
        return "left out"
    if member.frozen:
        return "frozen"
    if seat is None or member.expected:
        return "joining"
    if not member.available:
        return "paused"
    if seat.held:
        return "live"
    return "loading" if seat.loading else "no room" if seat.base else "idle"
