"""One matrix's loans on the scheduler: it asks for advice, and carries out the lender's orders."""

import asyncio
import math
from collections.abc import Callable

from dask_cec._placement.advice import advise
from dask_cec._placement.loans import Lender
from dask_cec._placement.placement import Placement
from dask_cec._planning import flow
from dask_cec._planning.chores import as_chore
from dask_cec._planning.spans import Span
from dask_cec._planning.speed import Speeds
from dask_cec._planning.workers import LiveWorker
from dask_cec._protocol.background import Background
from dask_cec._protocol.messages import MatrixSpec
from dask_cec._scheduler.roster import SchedulerRoster, SchedulerWorker
from dask_cec._schemes.scheme import Scheme

# Loans stay this much of a worker's memory below where shards may go, so that Dask has no cause
# to spill.
_HEADROOM = 0.1


class SchedulerLoans:
    """Orders carry ``sent_spec``. ``notify`` passes on what a worker found in the store."""

    def __init__(
        self,
        spec: MatrixSpec,
        sent_spec: MatrixSpec,
        scheme: Scheme,
        placement: Placement,
        speeds: Speeds,
        roster: SchedulerRoster,
        background: Background,
        changed: Callable[[], None],
        notify: Callable[[str], None],
    ) -> None:
        self._shard_bytes = spec.manifest.layout.shard_bytes
        self.lender = Lender(scheme.geometry, scheme.lots, self._shard_bytes, spec.settings.linger)
        self.bytes_loaded = 0
        self.is_open = spec.settings.borrow and not scheme.repeatable
        self._spec = spec
        self._placement = placement
        self._speeds = speeds
        self._roster = roster
        self._sent_spec = sent_spec
        self._background = background
        self._changed = changed
        self._notify = notify
        # How many shards' worth each worker may hold, in shards and loans together.
        self._places: dict[str, float] = {}
        self._serving: dict[str, asyncio.Task[None]] = {}
        # The most that each worker may have in memory, by the orders that it has been sent.
        self._sent: dict[str, float] = {}
        self._order_ended = asyncio.Event()
        self._advising: asyncio.Task[None] | None = None

    def suit_newcomers(self) -> bool:
        """While steps run and the margins hold, a newcomer's one place is better spent on loans."""
        if not (self.is_open and self.lender.is_stepping(self._roster.now())):
            return False
        placement = self._placement
        held = {n for shards in placement.live().values() for n in shards}
        return held.issuperset(range(placement.data_shards)) and placement.has_margin()

    def leave(self, address: str) -> None:
        self.lender.leave(address, self._roster.now())
        asyncio.get_running_loop().call_soon(self.consider)  # once this review has ended
        self._places.pop(address, None)
        self._serving.pop(address, None)
        self._sent.pop(address, None)
        self._end_order()

    def borrowed(self, address: str) -> float:
        borrower = self.lender.borrowers.get(address)
        return borrower.borrowed if borrower else 0.0

    def live(self) -> dict[str, tuple[Span, ...]]:
        placed = self._placement.workers
        borrowers = self.lender.borrowers.items()
        return {w: self.lender.loans(w) for w, own in borrowers if own.lots and placed[w].available}

    @property
    def is_busy(self) -> bool:
        """Whether loans are about to change."""
        placed = self._placement.workers
        borrowers = self.lender.borrowers.items()
        return self.lender.is_pending or any(b.wanted and placed[w].available for w, b in borrowers)

    def is_waiting(self, now: float) -> bool:
        """Whether time alone can change anything."""
        return any(self.lender.places(address, now) for address in self.lender.borrowers)

    def limit(self, worker: SchedulerWorker, free: int, per_shard: int, now: float) -> None:
        """Say, before shards are placed, how many bytes they and loans may take together."""
        address = worker.address
        placed = self._placement.workers[worker.address]
        places = max(0.0, free - _HEADROOM * worker.memory) / per_shard
        places = self._places[address] = min(places, placed.base) if placed.fixed else places
        kept = self.lender.places(address, now)
        placed.beside_loans = max(0.0, places - kept) if kept and places >= kept else math.inf

    def _room(self, address: str) -> float:
        return max(0.0, self._places.get(address, 0.0) - self._placement.workers[address].filled)

    def review(self, now: float, last_product: float) -> None:
        """Call it after shards have been placed, and before their moves begin."""
        lender = self.lender
        placed = self._placement.workers
        # Products run on loans too, where those have taken the place of parity.
        has_traded = any(worker.beside_loans < worker.base for worker in placed.values())
        lender.expire(now, last_product if has_traded else None)
        for address, borrower in lender.borrowers.items():
            if borrower.lots and borrower.borrowed > self._room(address) + 1e-9:
                lender.recall(address)
            elif borrower.lots or borrower.wanted:
                lender.recall(address, placed[address].held)
            if (borrower.must_drop or borrower.wanted) and address not in self._serving:
                worker = self._roster.workers[address]
                self._serving[address] = self._background.spawn(self._serve(worker))

    async def made_way(self, address: str) -> None:
        """Return once the worker has dropped the loans that are in the way of its shards."""
        while self._sent.get(address, 0) > self._room(address) + 1e-9:
            if address not in self._serving:
                raise ConnectionResetError("The order to drop loans was not confirmed.")
            await self._order_ended.wait()

    def recalled(self, address: str) -> None:
        """The worker has dropped its loans, for want of memory."""
        if address in self.lender.borrowers:
            self.lender.recall(address)
            self.lender.failed(address, self._roster.now())
            self._changed()

    def consider(self) -> None:
        """Ask whether the steps since last time call for other loans."""
        is_free = self._advising is None or self._advising.done()
        if self.is_open and self.lender.has_news and is_free:
            self._advising = self._background.spawn(self._advise())

    async def _advise(self) -> None:
        lender = self.lender
        placed = self._placement.workers
        now = self._roster.now()
        able = [w for w in self._places if placed[w].available]
        speeds = {w: self._speeds.planned(w) for w in able}
        if self._spec.settings.balance == "equal":
            speeds = dict.fromkeys(able, 1.0)
        rested = [w for w in able if now >= lender.borrowers[w].rests_until]
        # A worker with room for half the matrix has no need to trade.
        tight = [w for w in rested if self._room(w) < len(lender.geometry) / 2]
        tradable = self._placement.tradable(sorted(tight, key=lambda w: -speeds[w]))
        most = {w: self.borrowed(w) for w in able}
        for w in rested:
            most[w] = max(0.0, self._places[w] - placed[w].filled + tradable.get(w, 0))
        workers = [
            LiveWorker(w, tuple(placed[w].held), speeds[w], lender.loans(w, with_wanted=True))
            for w in able
        ]
        if workers:
            turns = self._roster.turns
            advice = await turns.start(as_chore(advise, lender.geometry, workers, most))
            if advice.new:
                await asyncio.to_thread(flow.solver)  # loans give rows several holders
            noise = self._speeds.noise()
            now = self._roster.now()
            await turns.start(as_chore(lender.take, advice, most, noise, now))
            if any(borrower.wanted for borrower in lender.borrowers.values()):
                self._changed()

    async def _serve(self, worker: SchedulerWorker) -> None:
        """Bring one worker in line with the lender, an order at a time."""
        address = worker.address
        lender = self.lender
        now = self._roster.now
        borrower = lender.borrowers[address]

        def is_current() -> bool:
            return self.is_open and lender.borrowers.get(address) is borrower and not worker.gone

        try:
            while is_current():
                lot = lender.next_lot(address, self._room(address), began := now())
                if lot is None and not borrower.must_drop:
                    break
                borrower.must_drop = False
                worth = lender.geometry.worth([lot] if lot else [])
                size = int(worth * self._shard_bytes)
                after = borrower.borrowed + worth
                self._sent[address] = max(self._sent.get(address, 0), after)
                try:
                    order = self._sent_spec, next(worker.orders), list(borrower.lots), lot, size
                    notices = await self._roster.call(worker, "lend", *order)
                except Exception:
                    # A loan is only for speed, and whoever needs the store will say what is wrong.
                    if is_current():
                        lender.failed(address, now())
                        await self._roster.ping(worker)
                    if lot is None:
                        break
                    continue
                self._sent[address] = after
                self._end_order()
                for notice in notices:
                    self._notify(notice)
                if is_current() and lot and lender.arrived(address, lot, now() - began, now()):
                    self.bytes_loaded += size
                    self._changed()
        finally:
            if lender.borrowers.get(address) is borrower:
                del self._serving[address]
            self._end_order()
        if borrower.borrowed != borrower.reported:
            action = "borrowed" if borrower.borrowed > borrower.reported else "returned"
            self._roster.log(action, worker, matrix=self._spec.id, holding=borrower.borrowed)
            borrower.reported = borrower.borrowed
            self._changed()  # parity may now come back

    def _end_order(self) -> None:
        self._order_ended.set()
        self._order_ended = asyncio.Event()

    async def settled(self, address: str) -> None:
        """Return once no order is on its way to the worker."""
        if address in self._serving:
            await asyncio.wait([self._serving[address]])
