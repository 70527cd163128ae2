"""Workers' speeds, smoothed, and when a change in them is worth a new plan."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from statistics import fmean, median, median_low

from dask_cec._planning.spans import Span
from dask_cec._planning.workers import LiveWorker

# How many timings an estimate needs, how many it keeps, and how many show that it has changed.
SAMPLES_NEEDED = 3
SAMPLES_KEPT = 50
RECENT_SAMPLES = 5
# Below this a task's time is mostly overhead and the operating system's whim.
TINY_SECONDS = 0.002
# A smaller part of a product's time is not worth another plan, or a read.
LEAST_GAIN = 0.03
# A difference is real if it is this many times the usual error.
_SIGNIFICANT = 2.5
# No worker is planned at less than this share of the typical speed, so it stays measurable.
_SLOWEST_PLANNED = 0.02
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
        self._measured: dict[str, float] = {}
        # Each measured worker's usual relative change from one job to the next.
        self._scatter: dict[str, float] = {}
        # Workers with samples that their estimates have yet to take in.
        self._outdated: set[str] = set()
        self._typical_scatter = 0.0

    def add(self, address: str, threads: int) -> None:
        self._threads[address] = threads
        self._samples[address] = deque(maxlen=SAMPLES_KEPT)

    def remove(self, address: str) -> None:
        del self._threads[address]
        del self._samples[address]
        self._measured.pop(address, None)
        self._scatter.pop(address, None)
        self._outdated.discard(address)

    def __len__(self) -> int:
        return len(self._samples)

    @property
    def has_news(self) -> bool:
        """Whether `update` has anything to take in."""
        return bool(self._outdated)

    def record(self, address: str, work: float, seconds: float) -> None:
        """Note one finished job. It is cheap, since thousands may be reported at once."""
        samples = self._samples.get(address)
        if samples is None:
            return
        rate = work / max(seconds, TINY_SECONDS)
        if seconds < TINY_SECONDS:
            # This proves only a lower bound, which is how a slow worker is seen to recover.
            typical = self._per_thread * self._threads[address]
            rate = max(rate, min(work / max(seconds, 1e-9), typical))
            if len(samples) < SAMPLES_NEEDED and rate <= typical:
                # Otherwise the few tiny tasks that were interrupted would add up to a speed.
                samples.clear()
                return
            rate = max(rate, self.estimate(address))
        samples.append(rate)
        if len(samples) >= SAMPLES_NEEDED:
            self._outdated.add(address)

    def update(self) -> None:
        """Bring the estimates up to date with the jobs recorded."""
        for address in sorted(self._outdated):
            self._measure(address)
        self._outdated.clear()
        if measured := self._measured:
            self._per_thread = median(measured[w] / self._threads[w] for w in measured)
            self._typical_scatter = median_low(self._scatter.values())

    def _measure(self, address: str) -> None:
        """Average a worker's samples. If the last few show a change, first drop the others."""
        samples = self._samples[address]
        logs = [math.log(sample) for sample in samples]
        # From one job to the next, so that a change of speed is not taken for noise.
        scatter = median_low(abs(a - b) for a, b in pairwise(logs))
        usual_error = self._typical_scatter
        if len(logs) > 2 * RECENT_SAMPLES:
            usual_error = max(usual_error, scatter)
        average = _trimmed_mean(logs)
        recent = _trimmed_mean(logs[-RECENT_SAMPLES:])
        if abs(recent - average) > _SIGNIFICANT * usual_error + 1e-9:
            average = recent
            while len(samples) > RECENT_SAMPLES:
                samples.popleft()
        self._measured[address] = math.exp(average)
        self._scatter[address] = scatter

    def noise(self) -> float:
        """Return the part of a product's time that errors in the speeds could seem to waste.

        The slowest of many noisy estimates always looks late.
        """
        errors = [
            scatter / math.sqrt(len(self._samples[address]))
            for address, scatter in self._scatter.items()
        ]
        return _SIGNIFICANT * fmean(errors) if errors else 0.0

    def estimate(self, address: str) -> float:
        """Return the measured speed, or for a newcomer the typical one for its threads."""
        if address in self._measured:
            return self._measured[address]
        return self._per_thread * self._threads[address]

    def planned(self, address: str) -> float:
        """Return the speed to plan by."""
        return max(self.estimate(address), self._per_thread * _SLOWEST_PLANNED)

    def live_workers(
        self, shards: Mapping[str, tuple[int, ...]], loans: Mapping[str, tuple[Span, ...]]
    ) -> tuple[LiveWorker, ...]:
        """Return these holders and borrowers, at the speeds to plan by."""
        return tuple(
            LiveWorker(w, shards.get(w, ()), self.planned(w), loans.get(w, ()))
            for w in dict.fromkeys([*shards, *loans])
        )


def replan(
    current: Sequence[LiveWorker],
    fresh: Sequence[LiveWorker],
    noise: float,
    loads_of: Callable[[Sequence[LiveWorker]], list[float]],
) -> Sequence[LiveWorker]:
    """Return ``fresh``, the same workers at new speeds, unless a plan by those gains too little."""
    if not fresh:
        return current
    speeds = {worker.address: worker.speed for worker in fresh}

    def finish_time(workers: Sequence[LiveWorker], loads: list[float]) -> float:
        pairs = zip(workers, loads, strict=True)
        return max(load / speeds[worker.address] for worker, load in pairs)

    loads = loads_of(current)
    time_to_beat = finish_time(current, loads) / (1 + LEAST_GAIN + noise)
    # No plan beats perfect sharing, which usually saves making one.
    perfect = sum(loads) / sum(speeds.values())
    if perfect < time_to_beat and finish_time(fresh, loads_of(fresh)) < time_to_beat:
        return fresh
    # Deadlines come from the planned speeds, so these must also stay right in scale.
    drift = median(speeds[worker.address] / worker.speed for worker in current)
    if 0.5 < drift < 2:
        return current
    return tuple(worker._replace(speed=worker.speed * drift) for worker in current)


def _trimmed_mean(values: list[float]) -> float:
    """Return the mean, without the highest and lowest fifths."""
    outer = max(1, len(values) // 5)
    return fmean(sorted(values)[outer:-outer])
