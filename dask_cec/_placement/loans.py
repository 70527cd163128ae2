"""When workers borrow rows for a matrix's steps, and when they give them back.

A loan is a copy of some rows of a data shard. Loans are a cache: they count for no margin, and
nothing heals them. They are read, and given back, in *lots* of some megabytes.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from dask_cec._placement.advice import Advice
from dask_cec._planning.chores import Chore, pausable
from dask_cec._planning.sharing import Geometry
from dask_cec._planning.spans import Span, SpanMap, merged, without

# Loans are sized on speeds that are still rough, so for some steps less is enough to correct them.
# What is left after that is then well short of what would call for more.
_SAVING_NEEDED = 0.08
_SAVING_TO_TRIM = 0.02
_STEPS_TO_TRIM = 64
# A step must gain this much, and this many must have gone by, before a read is worth thinking of.
_SECONDS_SAVED = 0.0005
_STEPS_NEEDED = 3
_LEAST_WASTE = 0.1
_PRIOR_BYTES_PER_SECOND = 500e6
# How long a lot may wait for its worker to drop parity, and a newcomer for a first loan.
_PATIENCE = 5.0
_SHORTEST_REST = 2.0
_LONGEST_REST = 120.0


@dataclass
class Borrower:
    # Each lot that it has confirmed, and when a plan last used it.
    lots: dict[Span, float] = field(default_factory=dict)
    wanted: deque[Span] = field(default_factory=deque)
    # The shards' worth of each of those two.
    borrowed: float = 0.0
    awaited: float = 0.0
    reported: float = 0.0
    # The lots merged, without and with those that are wanted. There are far fewer of these.
    spans: tuple[Span, ...] = ()
    all_spans: tuple[Span, ...] = ()
    # Whether it may still have lots that it should not.
    must_drop: bool = False
    failures: int = 0
    rests_until: float = -math.inf
    # Until when it keeps a place free for a loan that has not begun.
    hopes_until: float = -math.inf


class Lender:
    """``lots`` cuts a span for reading. Unused lots go back after ``linger``."""

    def __init__(
        self,
        geometry: Geometry,
        lots: Callable[[Span], list[Span]],
        shard_bytes: int,
        linger: float,
    ) -> None:
        self.geometry = geometry
        self.borrowers: dict[str, Borrower] = {}
        # Whether more loans would help, though they have yet to pay for themselves.
        self.is_pending = False
        self._lots = lots
        self._shard_bytes = shard_bytes
        self._linger = linger
        self._bytes_per_second = _PRIOR_BYTES_PER_SECOND
        self._last_step = -math.inf
        self._step_seconds = 0.0
        # The steps, and their seconds, since the last advice, and since there was nothing to save.
        self._unseen = (0, 0.0)
        self._wasteful = (0, 0.0)
        self._trims_for = 0

    def stepped(self, now: float, seconds: float) -> None:
        """A step has ended, whose slowest worker took ``seconds``."""
        self._last_step = now
        self._step_seconds = seconds
        self._unseen = self._unseen[0] + 1, self._unseen[1] + seconds

    @property
    def has_news(self) -> bool:
        return self._unseen[0] > 0

    def is_stepping(self, now: float) -> bool:
        """Whether a loop of steps is running that are long enough to gain anything."""
        is_recent = now - self._last_step < 1 + 2 * self._step_seconds
        return is_recent and self._step_seconds > 2 * _SECONDS_SAVED

    def join(self, address: str, now: float, *, hopes: bool) -> None:
        hopes_until = now + _PATIENCE if hopes and self.is_stepping(now) else -math.inf
        self.borrowers[address] = Borrower(hopes_until=hopes_until)

    def leave(self, address: str, now: float) -> None:
        del self.borrowers[address]
        # Its rows may have no other holder. The next step would say so only at its slow end.
        if self.is_stepping(now) and not self.has_news:
            self._unseen = 1, self._step_seconds

    def loans(self, address: str, *, with_wanted: bool = False) -> tuple[Span, ...]:
        borrower = self.borrowers[address]
        return borrower.all_spans if with_wanted else borrower.spans

    def places(self, address: str, now: float) -> float:
        """Return the shards' worth of memory that the worker should keep for loans."""
        borrower = self.borrowers[address]
        return (borrower.borrowed + borrower.awaited) or 1e-3 * (now < borrower.hopes_until)

    @pausable
    def take(
        self, advice: Advice, most: Mapping[str, float], noise: float, now: float
    ) -> Chore[None]:
        """Note which lots are in use, and lend once the steps have wasted what the read costs."""
        for address, borrower in list(self.borrowers.items()):
            used = SpanMap(dict.fromkeys(advice.used.get(address, ())))
            borrower.lots |= {lot: now for lot in borrower.lots if used.gaps(lot) != [lot]}
            yield
        steps, seconds = self._unseen
        self._unseen = (0, 0.0)
        saved = advice.saving * seconds
        # The slowest of many noisy estimates always looks late, but no noise makes a worker idle.
        beyond_noise = advice.saving - min(2.5 * noise, 0.4)
        is_large = beyond_noise > _SAVING_NEEDED or (
            advice.recruits and advice.saving > _SAVING_TO_TRIM
        )
        is_real = is_large or (self._trims_for > 0 and beyond_noise > _SAVING_TO_TRIM)
        self._trims_for -= steps
        self.is_pending = bool(steps) and is_real and saved >= _SECONDS_SAVED * steps
        if not self.is_pending:
            self._wasteful = 0, 0.0
            return
        self._wasteful = steps, saved = self._wasteful[0] + steps, self._wasteful[1] + saved
        read = max(map(self.geometry.worth, advice.new.values())) * self._shard_bytes
        is_repaid = steps >= _STEPS_NEEDED and saved >= max(
            read / self._bytes_per_second, _LEAST_WASTE
        )
        if is_repaid or advice.saving == 1:
            self._wasteful = (0, 0.0)
            self.is_pending = False
            self._trims_for = _STEPS_TO_TRIM if is_large else self._trims_for
            for address, spans in advice.new.items():
                yield
                if address in self.borrowers:
                    self._lend(address, spans, most[address], now)

    def _lend(self, address: str, spans: list[Span], most: float, now: float) -> None:
        borrower = self.borrowers[address]
        spans = without(spans, [*borrower.lots, *borrower.wanted])
        if borrower.borrowed + borrower.awaited + self.geometry.worth(spans) > most + 1e-9:
            self._keep(borrower, lambda lot: borrower.lots[lot] >= now)
        borrower.wanted += (lot for span in spans for lot in self._lots(span))
        borrower.hopes_until = now + _PATIENCE
        self._count(borrower)

    def next_lot(self, address: str, room: float, now: float) -> Span | None:
        """Return what the worker should read now, if it may have ``room`` shards' worth."""
        borrower = self.borrowers[address]
        if not borrower.wanted:
            return None
        if borrower.borrowed + self.geometry.worth([borrower.wanted[0]]) <= room + 1e-9:
            return borrower.wanted[0]
        if now > borrower.hopes_until:
            self.failed(address, now)
        return None

    def arrived(self, address: str, lot: Span, seconds: float, now: float) -> bool:
        """Return whether the lot is still wanted."""
        borrower = self.borrowers[address]
        if not borrower.wanted or borrower.wanted[0] != lot:
            borrower.must_drop = True
            return False
        borrower.lots[borrower.wanted.popleft()] = now
        borrower.hopes_until = now + _PATIENCE if borrower.wanted else -math.inf
        self._count(borrower)
        if (size := self.geometry.worth([lot]) * self._shard_bytes) > 1 << 20:
            self._bytes_per_second += (size / max(seconds, 1e-4) - self._bytes_per_second) / 8
        return True

    def failed(self, address: str, now: float) -> None:
        """The worker keeps what it has, and is lent nothing for a while."""
        borrower = self.borrowers[address]
        if now > borrower.rests_until + _LONGEST_REST:
            borrower.failures = 0
        borrower.rests_until = now + min(_SHORTEST_REST * 2**borrower.failures, _LONGEST_REST)
        borrower.failures = min(borrower.failures + 1, 16)
        borrower.hopes_until = -math.inf
        borrower.wanted.clear()
        borrower.must_drop = True  # the lot may have arrived, though its answer did not
        self._count(borrower)

    def recall(self, address: str, shards: Collection[int] | None = None) -> None:
        """Take back everything, or the rows of some shards."""
        borrower = self.borrowers[address]

        def stays(lot: Span) -> bool:
            return shards is not None and lot[0] not in shards

        if not all(map(stays, borrower.all_spans)):
            borrower.wanted = deque(filter(stays, borrower.wanted))
            borrower.must_drop = True
            self._keep(borrower, stays)

    def expire(self, now: float, last_use: float | None = None) -> None:
        """Take back lots that no step has used lately, unless there was some other ``last_use``."""
        patience = max(self._linger, 1 + 3 * self._step_seconds)
        if last_use is not None and now - last_use < patience and now - self._last_step > 1:
            return
        self.is_pending &= now - self._last_step < patience
        for borrower in self.borrowers.values():
            if borrower.lots and now - min(borrower.lots.values()) > patience:
                self._keep(borrower, lambda lot, own=borrower: now - own.lots[lot] <= patience)

    def _keep(self, borrower: Borrower, stays: Callable[..., bool]) -> None:
        kept = {lot: used for lot, used in borrower.lots.items() if stays(lot)}
        borrower.must_drop |= len(kept) < len(borrower.lots)
        borrower.lots = kept
        self._count(borrower)

    def _count(self, borrower: Borrower) -> None:
        borrower.borrowed = self.geometry.worth(borrower.lots)
        borrower.awaited = self.geometry.worth(borrower.wanted)
        borrower.spans = tuple(merged(borrower.lots))
        borrower.all_spans = tuple(merged([*borrower.spans, *borrower.wanted]))
