"""Workers' speeds, smoothed, and when a change in them is worth a new plan."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from statistics import fmean, median, median_low

from dask_cec._planning.chores import Chore, as_chore, pausable
from dask_cec._planning.spans import Span
from dask_cec._planning.workers import LiveWorker

# A speed is the average of many jobs, until the last few show that it has changed.
_SAMPLES_KEPT = 48
RECENT_SAMPLES = 5
_CHANGE_IN_SCATTERS = 2.0
_SAMPLES_NEEDED = 3
# Below this a task's time is mostly overhead and the operating system's whim.
TINY_SECONDS = 0.002
# No worker is planned at less than this share of the typical speed, so it stays measurable.
_SLOWEST_PLANNED = 0.02
_GAIN_NEEDED = 0.03
# About this many operand columns cost as much arithmetic as reading the shard costs memory.
_COLUMNS_PER_PASS = 12


def work(shards: float, columns: int) -> float:
    """Express a job in shards times one vector, so that all operands share one speed."""
    return shards * (1 + (columns - 1) / _COLUMNS_PER_PASS)


class Speeds:
    """Speeds in shards a second. ``prior`` is one thread's speed until some worker is measured."""

    def __init__(self, prior: float) -> None:
        self._per_thread = prior
        self._threads: dict[str, int] = {}
        self._samples: dict[str, deque[float]] = {}
        self._measured: dict[str, tuple[float, float]] = {}  # speed, relative scatter
        self._scatter = 0.0

    def add(self, address: str, threads: int) -> None:
        self._threads[address] = threads
        self._samples[address] = deque(maxlen=_SAMPLES_KEPT)

    def remove(self, address: str) -> None:
        del self._threads[address], self._samples[address]
        self._measured.pop(address, None)

    def __len__(self) -> int:
        return len(self._samples)

    def record(self, address: str, work: float, seconds: float) -> bool:
        """Take in one finished job. Return whether it said anything."""
        samples = self._samples.get(address)
        if samples is None:
            return False
        rate = work / max(seconds, TINY_SECONDS)
        if seconds < TINY_SECONDS:
            # This proves only a lower bound, which is how a slow worker is seen to recover.
            typical = self._per_thread * self._threads[address]
            rate = max(rate, min(work / max(seconds, 1e-9), typical))
            if address not in self._measured and rate <= typical:
                # Otherwise the few tiny tasks that were interrupted would add up to a speed.
                samples.clear()
                return False
            rate = max(rate, self.estimate(address))
        samples.append(rate)
        if len(samples) >= _SAMPLES_NEEDED:
            logs = [math.log(sample) for sample in samples]
            # From one job to the next, so that a change of speed is not taken for noise.
            scatter = median_low(abs(a - b) for a, b in pairwise(logs))
            usual = max(self._scatter, scatter) if len(logs) > 2 * RECENT_SAMPLES else self._scatter
            if (
                abs(_middle(logs[-RECENT_SAMPLES:]) - _middle(logs))
                > _CHANGE_IN_SCATTERS * usual + 1e-9
            ):
                while len(samples) > RECENT_SAMPLES:
                    samples.popleft()
            self._measured[address] = math.exp(_middle(logs[-len(samples) :])), scatter
        return True

    def noise(self) -> float:
        """Return about how far off, relatively, a worker's estimate is."""
        errors = [s / math.sqrt(len(self._samples[w])) for w, (_, s) in self._measured.items()]
        return fmean(errors) if errors else 0.0

    def estimate(self, address: str) -> float:
        """Return the measured speed, or for a newcomer the typical one for its threads."""
        if address in self._measured:
            return self._measured[address][0]
        return self._per_thread * self._threads[address]

    def planned(self, address: str) -> float:
        return max(self.estimate(address), self._per_thread * _SLOWEST_PLANNED)

    @pausable
    def replan(
        self,
        shards: Mapping[str, tuple[int, ...]],
        current: Sequence[LiveWorker],
        loads: Callable[[Sequence[LiveWorker]], list[float]],
        loans: Mapping[str, tuple[Span, ...]] = {},
    ) -> Chore[Sequence[LiveWorker]]:
        """Return holders at fresh speeds, or ``current`` itself if a new plan gains too little."""
        if self._measured:
            self._per_thread = median(s / self._threads[w] for w, (s, _) in self._measured.items())
            self._scatter = median_low(scatter for _, scatter in self._measured.values())
        holdings = {w: (shards.get(w, ()), loans.get(w, ())) for w in (*shards, *loans)}
        fresh = [LiveWorker(w, held, self.planned(w), lent) for w, (held, lent) in holdings.items()]
        if holdings != {worker.address: (worker.shards, worker.loans) for worker in current}:
            return fresh
        if not self._measured or not fresh:
            return current

        speeds = {worker.address: worker.speed for worker in fresh}

        def finish(workers: Sequence[LiveWorker], shards: list[float]) -> float:
            shares = zip(workers, shards, strict=True)
            return max(load / speeds[worker.address] for worker, load in shares)

        # The slowest of many noisy estimates always looks late: ask for a gain beyond the noise.
        needed = 1 + _GAIN_NEEDED + 2.5 * self.noise()
        planned = yield from as_chore(loads, current)
        worthwhile = finish(current, planned) / needed
        # No plan beats perfect sharing, which usually saves making one.
        perfect = sum(planned) / sum(speeds.values())
        if perfect < worthwhile and finish(fresh, (yield from as_chore(loads, fresh))) < worthwhile:
            return fresh
        # Deadlines come from the planned speeds, so these must also stay right in scale.
        drift = median(speeds[worker.address] / worker.speed for worker in current)
        if not 0.5 < drift < 2:
            return [worker._replace(speed=worker.speed * drift) for worker in current]
        return current


def _middle(values: list[float]) -> float:
    """Return the mean, without the highest and lowest fifths."""
    outer = max(1, len(values) // 5)
    return fmean(sorted(values)[outer:-outer])
