"""How many workers would bring a running loop's products down to ``cec.target-time``.

- The formula: a product's time is computing, which more workers share, and overhead, which they
  do not.
- The dead band: a time near the target changes nothing.
- The cool-down: a change that did not work is undone, and nothing else is tried for a while.
"""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

from dask_cec._planning.speed import RECENT_SAMPLES

# A measurement is the median of up to this many products, on workers that have been the same for
# this long.
_WINDOW = 25
_SETTLE_SECONDS = 1.0
# A smaller part of a product's time does not matter. The dead band ends this far above the target,
# a change aims this far below it, and more workers must promise to save this much.
_TOLERANCE = 0.1
# The dead band begins at this multiple of the target.
_TOO_QUICK = 0.6
# New workers are kept if they save this part of what the formula promised.
_WORTH_KEEPING = 0.3


class _Measurement(NamedTuple):
    at: float
    workers: int
    seconds: float
    computing: float

    def saving(self, workers: int) -> float:
        """Return the seconds that ``workers`` should take off a product."""
        return self.computing * (1 - self.workers / workers)

    def workers_for(self, seconds: float) -> int:
        """Return the workers that should take ``seconds``, within half and double those present."""
        overhead = self.seconds - self.computing
        if seconds <= overhead:
            return 2 * self.workers
        needed = math.ceil(self.workers * self.computing / (seconds - overhead))
        return min(max(needed, self.workers // 2, 1), 2 * self.workers)

    def is_other_work_than(self, earlier: "_Measurement") -> bool:
        """Whether the same workers now take a very different time."""
        shorter, longer = sorted([self.seconds, earlier.seconds])
        return self.workers == earlier.workers and shorter < _TOO_QUICK * longer


class Demand:
    """The workers that one matrix's loop wants. It ends after ``linger`` without a product."""

    def __init__(self, target: float | None, linger: float) -> None:
        self._target = target
        self._linger = linger
        self._loop_ends_at = -math.inf
        self._present = 0
        self._changed_at = 0.0
        self._samples: deque[tuple[float, float]] = deque(maxlen=_WINDOW)
        self._reset()

    def _reset(self) -> None:
        self._samples.clear()
        self._wanted: int | None = None
        # The last measurement before a change that has yet to be judged.
        self._baseline: _Measurement | None = None
        # During a cool-down, the measurement that it went back to.
        self._restored: _Measurement | None = None
        self._cool_down = 0.0
        self._cool_down_ends_at = -math.inf

    def record(self, now: float, seconds: float, computing: float) -> None:
        """Take in a product that has just ended, and how much of its time was computing."""
        if now - seconds > self._loop_ends_at:
            self._reset()
        self._loop_ends_at = now + max(self._linger, 2 * seconds)
        if now - seconds >= self._changed_at:
            self._samples.append((seconds, min(computing, seconds)))

    def workers(self, now: float, present: int, *, is_changing: bool) -> int | None:
        """Return the workers wanted. None with no target, no loop or no measurement yet."""
        if self._target is None or now > self._loop_ends_at:
            return None
        if is_changing or present != self._present:
            self._samples.clear()
            self._present = present
            self._changed_at = now
        elif len(self._samples) >= RECENT_SAMPLES and now - self._changed_at >= _SETTLE_SECONDS:
            seconds, computing = map(median, zip(*self._samples, strict=True))
            latest = _Measurement(now, present, seconds, computing)
            if present and not self._is_cooling_down(latest):
                self._wanted = self._decide(latest, self._target)
        return self._wanted

    def _is_cooling_down(self, latest: _Measurement) -> bool:
        if self._restored is None or latest.is_other_work_than(self._restored):
            self._restored = None
            return False
        return latest.at < self._cool_down_ends_at

    def _decide(self, latest: _Measurement, target: float) -> int:
        present = latest.workers
        wanted = self._wanted or present
        by_formula = latest.workers_for((1 - _TOLERANCE) * target)
        is_too_slow = latest.seconds > (1 + _TOLERANCE) * target
        baseline = self._baseline
        if is_too_slow and baseline is not None:
            if wanted <= present < baseline.workers:
                return self._undo(baseline, latest.at)  # too many were given back
            if present > baseline.workers:
                promised = baseline.saving(present)
                if promised < _TOLERANCE * baseline.seconds and present < wanted:
                    return wanted  # too few have come to tell
                if baseline.seconds - latest.seconds < _WORTH_KEEPING * promised:
                    return self._undo(baseline, latest.at)

        # A number that the autoscaler has yet to reach stands, if it lies in the right direction.
        if is_too_slow and wanted <= present:
            is_worthwhile = latest.saving(by_formula) >= _TOLERANCE * latest.seconds
            wanted = by_formula if is_worthwhile else present
        elif not is_too_slow and wanted >= present:
            wanted = by_formula if latest.seconds < _TOO_QUICK * target else present
        self._baseline = None if wanted == present else latest
        return wanted

    def _undo(self, baseline: _Measurement, now: float) -> int:
        """Go back to the baseline's workers, for twice as long as the attempt took.

        Each cool-down also doubles the last, so useless workers are tried ever more rarely.
        """
        self._cool_down = 2 * (self._cool_down + now - baseline.at)
        self._cool_down_ends_at = now + self._cool_down
        self._restored = baseline
        self._baseline = None
        return baseline.workers
