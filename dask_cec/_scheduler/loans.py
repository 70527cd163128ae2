"""One matrix's loans on the scheduler: it asks for advice, and carries out the lender's orders."""

import asyncio
import math
from collections.abc import Callable
from functools import partial

from dask_cec._placement.advice import Advice, advise
from dask_cec._placement.loans import Lender
from dask_cec._placement.placement import Placement
from dask_cec._planning import flow
from dask_cec._planning.spans import Span
from dask_cec._planning.speed import Speeds
from dask_cec._planning.workers import LiveWorker
from dask_cec._protocol.background import Background
from dask_cec._protocol.messages import MatrixSpec
from dask_cec._scheduler.health import SchedulerWorker
from dask_cec._scheduler.roster import SchedulerRoster
from dask_cec._scheduler.throttle import in_thread
from dask_cec._schemes.scheme import Scheme

# Loans stay this much of a worker's memory below where shards may go, so that Dask has no cause
# to spill.
_HEADROOM = 0.1


class SchedulerLoans:
    """Keeps workers' loans in line with the lender, and within their σ and their memory.

    Orders carry ``sent_spec``. ``notify`` passes on what a worker found in the store.
    """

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
        self.lender = Lender(
            scheme.geometry, scheme.batches, self._shard_bytes, spec.settings.linger
        )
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
        """Whether a newcomer's one place is better spent on loans than on parity."""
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
        """Return the loans of the usable workers."""
        placed = self._placement.workers
        borrowers = self.lender.borrowers.items()
        return {w: b.spans for w, b in borrowers if b.batches and placed[w].available}

    @property
    def is_busy(self) -> bool:
        """Whether loans are about to change."""
        placed = self._placement.workers
        borrowers = self.lender.borrowers.items()
        return self.lender.is_pending or any(b.queued and placed[w].available for w, b in borrowers)

    def is_waiting(self, now: float) -> bool:
        """Whether time alone can change anything."""
        return any(self.lender.places(address, now) for address in self.lender.borrowers)

    def limit(self, worker: SchedulerWorker, free: int, per_shard: int, now: float) -> None:
        """Say, before shards are placed, how many bytes they and loans may take together."""
        address = worker.address
        placed = self._placement.workers[worker.address]
        places = max(0.0, free - _HEADROOM * worker.memory) / per_shard
        if placed.fixed:
            places = min(places, placed.base)
        self._places[address] = places
        kept = self.lender.places(address, now)
        placed.beside_loans = places - kept if 0 < kept <= places else math.inf
        if self.lender.awaits_first_loans(address, now):
            placed.beside_loans = 0  # making parity reads the whole store, and would hold them up

    def _room(self, address: str) -> float:
        """Return the shards' worth that the worker may have on loan, beside its shards."""
        return max(0.0, self._places.get(address, 0.0) - self._placement.workers[address].filled)

    def review(self, now: float, last_product: float) -> None:
        """Take back loans that are unused or in the way, and send the orders that are due.

        Call it after shards have been placed, and before their moves begin.
        """
        lender = self.lender
        placed = self._placement.workers
        # Products run on loans too, where those have taken the place of parity.
        has_traded = any(worker.beside_loans < worker.base for worker in placed.values())
        lender.expire(now, last_product if has_traded else None)
        for address, borrower in lender.borrowers.items():
            if borrower.batches and borrower.borrowed > self._room(address) + 1e-9:
                lender.recall(address)
            elif borrower.batches or borrower.queued:
                lender.recall(address, placed[address].held)
            if (borrower.must_drop or borrower.queued) and address not in self._serving:
                worker = self._roster.workers[address]
                self._serving[address] = self._background.spawn(self._serve(worker))

    async def made_way(self, address: str) -> None:
        """Return once the worker has dropped the loans that are in the way of its shards."""
        while self._sent.get(address, 0) > self._room(address) + 1e-9:
            if address not in self._serving:
                raise ConnectionResetError("The order to drop loans was not confirmed.")
            await self._order_ended.wait()

    def recalled(self, address: str) -> None:
        """Note that the worker has dropped its loans, for want of memory."""
        if address in self.lender.borrowers:
            self.lender.recall(address)
            self.lender.failed(address, self._roster.now())
            self._changed()

    def consider(self) -> None:
        """Ask whether the steps since last time call for other loans."""
        is_free = self._advising is None or self._advising.done()
        if self.is_open and self.lender.has_news and is_free:
            self._advising = self._background.spawn(self._advise())

    def _loan_limits(self, speeds: dict[str, float], now: float) -> dict[str, float]:
        """Return how many shards' worth each worker could have on loan."""
        limits = {address: self.borrowed(address) for address in speeds}
        willing = [w for w in speeds if now >= self.lender.borrowers[w].retry_at]
        # A worker with room for half the matrix has no need to trade.
        tight = [w for w in willing if self._room(w) < len(self.lender.geometry) / 2]
        tradable = self._placement.tradable(sorted(tight, key=lambda w: -speeds[w]))
        for address in willing:
            free = self._places[address] - self._placement.workers[address].filled
            limits[address] = max(0.0, free + tradable.get(address, 0))
        return limits

    async def _advise(self) -> None:
        placed = self._placement.workers
        borrowers = self.lender.borrowers
        usable = [address for address in self._places if placed[address].available]
        if not usable:
            return
        speeds = {address: self._speeds.planned(address) for address in usable}
        if self._spec.settings.balance == "equal":
            speeds = dict.fromkeys(usable, 1.0)
        limits = self._loan_limits(speeds, self._roster.now())
        workers = [
            LiveWorker(w, tuple(placed[w].held), speeds[w], borrowers[w].all_spans) for w in usable
        ]
        advice = await in_thread(partial(advise, self.lender.geometry, workers, limits))
        if advice.new:
            await in_thread(flow.solver)  # loans give rows several holders
        await self._follow(advice, limits)

    async def _follow(self, advice: Advice, limits: dict[str, float]) -> None:
        """Pass advice to the lender, for only a few workers in each turn of the loop."""
        lender = self.lender
        now = self._roster.now()
        is_due = lender.should_lend(advice, self._speeds.noise())
        new = advice.new if is_due else {}
        for address, borrower in list(lender.borrowers.items()):
            if borrower.batches or address in new:
                await self._roster.throttle.admit()
                if lender.borrowers.get(address) is not borrower:
                    continue
                lender.mark_used(address, advice.used.get(address, ()), now)
                if address in new:
                    lender.lend(address, new[address], limits[address], now)
        if any(borrower.queued for borrower in lender.borrowers.values()):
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
                began = now()
                batch = lender.next_batch(address, self._room(address), began)
                if batch is None and not borrower.must_drop:
                    break
                borrower.must_drop = False
                worth = lender.geometry.worth([batch] if batch else [])
                size = int(worth * self._shard_bytes)
                after = borrower.borrowed + worth
                self._sent[address] = max(self._sent.get(address, 0), after)
                try:
                    number = next(worker.order_numbers)
                    keep = list(borrower.batches)
                    notices = await self._roster.call(
                        worker, "lend", self._sent_spec, number, keep, batch, size
                    )
                except Exception:
                    # A loan is only for speed, and whoever needs the store will say what is wrong.
                    if is_current():
                        lender.failed(address, now())
                        await self._roster.ping(worker)
                    if batch is None:
                        break
                    continue
                self._sent[address] = after
                self._end_order()
                for notice in notices:
                    self._notify(notice)
                if is_current() and batch and lender.arrived(address, batch, now() - began, now()):
                    self.bytes_loaded += size
                    self._changed()
        finally:
            if lender.borrowers.get(address) is borrower:
                del self._serving[address]
            self._end_order()
        if borrower.borrowed != borrower.logged:
            action = "borrowed" if borrower.borrowed > borrower.logged else "returned"
            self._roster.log(action, worker, matrix=self._spec.id, holding=borrower.borrowed)
            borrower.logged = borrower.borrowed
            self._changed()  # parity may now come back

    def _end_order(self) -> None:
        self._order_ended.set()
        self._order_ended = asyncio.Event()

    async def settled(self, address: str) -> None:
        """Return once no order is on its way to the worker."""
        if address in self._serving:
            await asyncio.wait([self._serving[address]])
