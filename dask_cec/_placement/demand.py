"""How many workers would bring a running loop's products down to ``cec.target-time``.

A product's time is taken as computing, which more workers share, and the rest, which they do not.
That only says what to try. Whether it helped is measured.
"""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

_SAMPLES_NEEDED = 5
_SAMPLES_KEPT = 25
_SECONDS_NEEDED = 1.0
# Between these multiples of the target nothing changes, and a change aims at the middle one.
_TOO_QUICK = 0.6
_AIM = 0.9
_TOO_SLOW = 1.1
# More workers are asked for if they should save this much, and kept if they save this much of that.
_WORTH_ASKING = 0.1
_WORTH_KEEPING = 0.3
# On the same workers, a time that is this many times more or less is some other loop's.
_OTHER_WORK = 1.6


class _Pace(NamedTuple):
    workers: int
    seconds: float
    computing: float

    def saving(self, workers: int) -> float:
        return self.computing * (1 - self.workers / workers)

    def workers_for(self, seconds: float) -> float:
        left = seconds - (self.seconds - self.computing)
        return self.workers * self.computing / left if left > 0 else math.inf


class Demand:
    """With no ``target`` it has no say. A loop has ended after ``linger`` without a product."""

    def __init__(self, target: float | None, linger: float) -> None:
        self._target = target
        self._linger = linger
        self._last = -math.inf
        self._since = 0.0
        self._present = 0
        self._samples: deque[tuple[float, float]] = deque(maxlen=_SAMPLES_KEPT)
        self._wanted: int | None = None
        # The pace when more were last asked for, and the first that these workers gave.
        self._before: _Pace | None = None
        self._settled: _Pace | None = None
        # What has been found to be too few, or to be no help, is not tried again.
        self._fewest = 1
        self._most = math.inf
        # The pace on workers that were given back as no help. That verdict may be reversed once.
        self._rejected: _Pace | None = None
        self._may_reverse = True
        self._usual = 0.0

    def record(self, now: float, seconds: float, computing: float) -> None:
        if self._target is not None:
            self._last = now
            self._usual = seconds
            # One that began before the workers settled says nothing of them.
            if now - seconds >= self._since:
                self._samples.append((seconds, min(computing, seconds)))

    def workers(self, now: float, present: int, *, is_changing: bool) -> int | None:
        if self._target is None or now - self._last > max(self._linger, 2 * self._usual):
            self._wanted = self._before = self._settled = self._rejected = None
            self._may_reverse = True
            self._fewest = 1
            self._most = math.inf
            self._samples.clear()
        elif is_changing or present != self._present:
            self._samples.clear()
            self._present = present
            self._since = now
        elif len(self._samples) >= _SAMPLES_NEEDED and now - self._since >= _SECONDS_NEEDED:
            seconds, computing = map(median, zip(*self._samples, strict=True))
            self._wanted = self._judge(_Pace(present, seconds, computing), self._target)
        return self._wanted

    def _judge(self, pace: _Pace, target: float) -> int:
        present = pace.workers
        wanted = self._wanted or pace.workers
        before = self._before
        if self._settled is None or self._settled.workers != present:
            self._settled = pace
        elif not 1 / _OTHER_WORK < pace.seconds / self._settled.seconds < _OTHER_WORK:
            self._settled = pace
            self._before = None
            before = None
            self._fewest = 1
            self._most = math.inf
        if (more_of := self._rejected) is not None and present == self._most:
            self._rejected = None
            # They were compared with a lucky moment.
            if pace.seconds - more_of.seconds >= 2 * _WORTH_KEEPING * pace.saving(more_of.workers):
                self._most = math.inf
                self._may_reverse = False
        if pace.seconds <= _TOO_SLOW * target:
            self._before = None
            if pace.seconds < _TOO_QUICK * target and wanted >= present:
                wanted = max(math.ceil(pace.workers_for(_AIM * target)), self._fewest, present // 2)
            return min(wanted, present)
        if before is not None and present > before.workers:
            hoped = before.saving(present)
            if hoped < _WORTH_ASKING * before.seconds:
                return wanted  # too few have come to tell
            self._before = None
            if before.seconds - pace.seconds < _WORTH_KEEPING * hoped:
                self._fewest = self._most = before.workers
                self._rejected = pace if self._may_reverse else None
                return before.workers
        if present < wanted and self._before is None:
            self._before = pace
        if present != wanted and (present < wanted or wanted == self._most):
            return wanted
        # Doubling at most, so that the point where more stop helping is not passed by far.
        more = math.ceil(min(pace.workers_for(_AIM * target), 2 * present, self._most))
        if more <= present or pace.saving(more) < _WORTH_ASKING * pace.seconds:
            return present
        self._before = pace
        self._fewest = present + 1
        return more
