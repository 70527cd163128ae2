"""When workers borrow rows for a matrix's steps, and when they give them back.

A loan is a copy of some rows of a data shard. Loans are a cache: they count for no margin, and
nothing heals them. They are read, and given back, in batches of some megabytes.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from dask_cec._placement.advice import Advice
from dask_cec._placement.backoff import LONGEST_BACKOFF, backoff_seconds
from dask_cec._planning.sharing import Geometry
from dask_cec._planning.spans import Span, SpanMap, merged, without
from dask_cec._planning.speed import LEAST_GAIN, SAMPLES_NEEDED, TINY_SECONDS

# The part of a step's time that new loans must save, beyond what noise explains.
_SAVING_NEEDED = 0.08
# What a read is taken to cost at least, and its rate until one has been timed.
_LEAST_READ_SECONDS = 0.1
_PRIOR_BYTES_PER_SECOND = 500e6
# How long a batch may wait for its worker to drop parity, and a newcomer for a first loan.
_RESERVATION_SECONDS = 5.0


@dataclass
class Borrower:
    """One worker's loans."""

    # Each batch that it has confirmed, and when a plan last used it.
    batches: dict[Span, float] = field(default_factory=dict)
    # The batches that it has yet to read.
    queued: deque[Span] = field(default_factory=deque)
    # The shards' worth of each of those two, and of the loans in its last event.
    borrowed: float = 0.0
    awaited: float = 0.0
    logged: float = 0.0
    # The batches merged, without and with those that are queued. There are far fewer of these.
    spans: tuple[Span, ...] = ()
    all_spans: tuple[Span, ...] = ()
    # Whether it may still have batches that it should not.
    must_drop: bool = False
    failures: int = 0
    retry_at: float = -math.inf
    # Until when it keeps a place free for a loan that has not begun.
    reserved_until: float = -math.inf
    # Whether it joined a running loop, and has yet to get its first loans.
    is_newcomer: bool = False


class Lender:
    """Decides on one matrix's loans.

    ``cut`` makes batches of a span. A batch that goes unused for ``linger`` is given back.
    """

    def __init__(
        self,
        geometry: Geometry,
        cut: Callable[[Span], list[Span]],
        shard_bytes: int,
        linger: float,
    ) -> None:
        self.geometry = geometry
        self.borrowers: dict[str, Borrower] = {}
        # Whether more loans would help, though they have yet to pay for themselves.
        self.is_pending = False
        self._cut = cut
        self._shard_bytes = shard_bytes
        self._linger = linger
        self._bytes_per_second = _PRIOR_BYTES_PER_SECOND
        self._last_step = -math.inf
        self._step_seconds = 0.0
        # The steps since the last advice, and their time.
        self._new_steps = 0
        self._new_seconds = 0.0
        # The steps since there was nothing to save, and the time that loans would have saved.
        self._wasteful_steps = 0
        self._wasted_seconds = 0.0

    def stepped(self, now: float, seconds: float) -> None:
        """Note a step that has ended, whose slowest worker took ``seconds``."""
        self._last_step = now
        self._step_seconds = seconds
        self._new_steps += 1
        self._new_seconds += seconds

    @property
    def has_news(self) -> bool:
        """Whether there have been steps since the last advice."""
        return self._new_steps > 0

    def is_stepping(self, now: float) -> bool:
        """Whether a loop of steps is running that are long enough to gain anything."""
        is_recent = now - self._last_step < 1 + 2 * self._step_seconds
        return is_recent and self._step_seconds >= TINY_SECONDS

    def join(self, address: str, now: float, *, reserve: bool) -> None:
        """Add a worker. With ``reserve``, it keeps a place free for a loan for a while."""
        borrower = self.borrowers[address] = Borrower()
        if reserve:
            borrower.reserved_until = now + _RESERVATION_SECONDS
            borrower.is_newcomer = True

    def awaits_first_loans(self, address: str, now: float) -> bool:
        """Whether the worker has joined a running loop, and its rows are about to come."""
        borrower = self.borrowers[address]
        borrower.is_newcomer &= now < borrower.reserved_until
        return borrower.is_newcomer

    def leave(self, address: str, now: float) -> None:
        del self.borrowers[address]
        # Its rows may have no other holder. The next step would say so only at its slow end.
        if self.is_stepping(now) and not self.has_news:
            self._new_steps = 1
            self._new_seconds = self._step_seconds

    def places(self, address: str, now: float) -> float:
        """Return the shards' worth of memory that the worker should keep for loans."""
        borrower = self.borrowers[address]
        if borrower.all_spans:
            return borrower.borrowed + borrower.awaited
        # Any part of a place keeps a whole shard out of it.
        return 1e-3 if now < borrower.reserved_until else 0.0

    def mark_used(self, address: str, spans: Iterable[Span], now: float) -> None:
        """Note that a plan gives the worker these rows."""
        batches = self.borrowers[address].batches
        used = SpanMap(dict.fromkeys(spans))
        for batch in batches:
            if used.gaps(batch) != [batch]:
                batches[batch] = now

    def should_lend(self, advice: Advice, noise: float) -> bool:
        """Take in advice, and return whether the steps have wasted what its reads would cost."""
        steps = self._new_steps
        seconds = self._new_seconds
        self._new_steps = 0
        self._new_seconds = 0.0
        # No noise makes a worker idle, or explains a step that takes twice as long as it need.
        is_real = advice.saving > min(_SAVING_NEEDED + noise, 0.5)
        uses_idle_worker = advice.uses_idle_worker and advice.saving > LEAST_GAIN
        is_due = False
        self.is_pending = (is_real or uses_idle_worker) and seconds >= TINY_SECONDS * steps > 0
        if self.is_pending:
            self._wasteful_steps += steps
            self._wasted_seconds += advice.saving * seconds
            read_seconds = advice.largest_read * self._shard_bytes / self._bytes_per_second
            is_repaid = self._wasted_seconds >= max(read_seconds, _LEAST_READ_SECONDS)
            # A loop that was worth another worker is worth that one's read.
            is_repaid |= any(b.is_newcomer for w, b in self.borrowers.items() if w in advice.new)
            is_due = advice.saving == 1 or (is_repaid and self._wasteful_steps >= SAMPLES_NEEDED)
        if is_due or not self.is_pending:
            self.is_pending = False
            self._wasteful_steps = 0
            self._wasted_seconds = 0.0
        return is_due

    def lend(self, address: str, spans: list[Span], limit: float, now: float) -> None:
        """Queue rows for the worker. Past ``limit`` shards' worth, it drops those not used now."""
        borrower = self.borrowers[address]
        spans = without(spans, borrower.all_spans)
        if borrower.borrowed + borrower.awaited + self.geometry.worth(spans) > limit + 1e-9:
            self._drop_unused(borrower, since=now)
        for span in spans:
            borrower.queued.extend(self._cut(span))
        borrower.reserved_until = now + _RESERVATION_SECONDS
        self._recount(borrower)

    def next_batch(self, address: str, room: float, now: float) -> Span | None:
        """Return what the worker should read now, if it may have ``room`` shards' worth."""
        borrower = self.borrowers[address]
        if not borrower.queued:
            return None
        batch = borrower.queued[0]
        if borrower.borrowed + self.geometry.worth([batch]) <= room + 1e-9:
            return batch
        if now > borrower.reserved_until:
            self.failed(address, now)
        return None

    def arrived(self, address: str, batch: Span, seconds: float, now: float) -> bool:
        """Note that the worker has read a batch. Return whether that is still wanted."""
        borrower = self.borrowers[address]
        if not borrower.queued or borrower.queued[0] != batch:
            borrower.must_drop = True
            return False
        borrower.queued.popleft()
        borrower.batches[batch] = now
        borrower.reserved_until = now + _RESERVATION_SECONDS if borrower.queued else -math.inf
        self._recount(borrower)
        size = self.geometry.worth([batch]) * self._shard_bytes
        if size > 1 << 20:  # a smaller read's time is mostly latency
            rate = size / max(seconds, 1e-4)
            self._bytes_per_second += (rate - self._bytes_per_second) / 8
        return True

    def failed(self, address: str, now: float) -> None:
        """Lend the worker nothing for a while. It keeps what it has."""
        borrower = self.borrowers[address]
        if now > borrower.retry_at + LONGEST_BACKOFF:
            borrower.failures = 0
        borrower.failures += 1
        borrower.retry_at = now + backoff_seconds(borrower.failures)
        borrower.reserved_until = -math.inf
        borrower.queued.clear()
        borrower.must_drop = True  # the batch may have arrived, though its answer did not
        self._recount(borrower)

    def recall(self, address: str, shards: Collection[int] | None = None) -> None:
        """Take back everything, or the rows of some shards."""
        borrower = self.borrowers[address]

        def stays(span: Span) -> bool:
            return shards is not None and span[0] not in shards

        if not all(map(stays, borrower.all_spans)):
            borrower.queued = deque(filter(stays, borrower.queued))
            borrower.batches = {b: used for b, used in borrower.batches.items() if stays(b)}
            borrower.must_drop = True
            self._recount(borrower)

    def expire(self, now: float, last_product: float | None = None) -> None:
        """Take back the batches that no step has used lately.

        ``last_product`` is given if products use loans too. Those keep all, once steps have ended.
        """
        since = now - max(self._linger, 1 + 3 * self._step_seconds)
        if last_product is not None and last_product > since and now - self._last_step > 1:
            return
        if self._last_step <= since:
            self.is_pending = False
        for borrower in self.borrowers.values():
            self._drop_unused(borrower, since)

    def _drop_unused(self, borrower: Borrower, since: float) -> None:
        if borrower.batches and min(borrower.batches.values()) < since:
            borrower.batches = {b: used for b, used in borrower.batches.items() if used >= since}
            borrower.must_drop = True
            self._recount(borrower)

    def _recount(self, borrower: Borrower) -> None:
        borrower.borrowed = self.geometry.worth(borrower.batches)
        borrower.awaited = self.geometry.worth(borrower.queued)
        borrower.spans = tuple(merged(borrower.batches))
        borrower.all_spans = tuple(merged([*borrower.spans, *borrower.queued]))
