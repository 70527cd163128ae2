"""Which rows each worker should borrow, so that a step ends soonest."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dask_cec._planning.chores import Chore, as_chore, pausable
from dask_cec._planning.sharing import Geometry, share
from dask_cec._planning.spans import Span, SpanMap, listed, without
from dask_cec._planning.workers import LiveWorker
from dask_cec._types import Array

# Less than this part of a worker's share is not worth a read.
_CRUMB = 0.02


@dataclass(frozen=True)
class Advice:
    # The rows that each worker computes, with the loans that there are.
    used: dict[str, list[Span]]
    new: dict[str, list[Span]]
    # How much of a step's time the new loans would save. All of it, if some rows have no holder.
    saving: float

    @property
    def recruits(self) -> bool:
        """Whether a worker that computes nothing would begin to."""
        return not all(map(self.used.get, self.new))


@pausable
def advise(
    geometry: Geometry, workers: Sequence[LiveWorker], most: Mapping[str, float]
) -> Chore[Advice]:
    """``most`` is how many shards' worth each worker could have on loan."""
    shares = yield from as_chore(share, geometry, geometry.spans(), workers)
    yield
    used = {address: listed(spans) for address, spans in shares.jobs.items()}
    loads = np.array(shares.loads(geometry, workers))
    speeds = np.array([w.speed for w in workers])
    yield
    own = [sum(shard < len(geometry) for shard in worker.shards) for worker in workers]
    limits = np.array([most[worker.address] for worker in workers], float) + own
    if shares.absent:
        limits += loads - own - [geometry.worth(worker.loans) for worker in workers]
    limits = np.maximum(limits, loads)
    if shares.absent:
        # Until these rows are read, steps go by ranges. So everyone reads a part, however busy.
        offers: dict[Span, int] = dict.fromkeys(shares.absent, -1)
        due = loads + _soonest(limits - loads, speeds, geometry.worth(offers)) * speeds
    else:
        offers = {}
        due = _soonest(limits, speeds, len(geometry)) * speeds
    lacking = np.minimum(due, limits) - loads
    crumbs = _CRUMB * due * (not shares.absent)
    # From whoever would finish last.
    for number in np.argsort(-loads / speeds, kind="stable").tolist():
        if (excess := loads[number] - due[number]) > crumbs[number]:
            spans = deque(reversed(used[workers[number].address]))
            offers |= dict.fromkeys(_take(geometry, spans, excess, from_end=True), number)
            yield

    givers = SpanMap(offers)
    pool = deque(offers)
    new = {}
    after = loads.copy()
    for number in np.argsort(-lacking, kind="stable").tolist():
        if pool and lacking[number] > crumbs[number]:
            # A little over, so that rounding leaves no row without a holder.
            work = min(lacking[number] * (1 + _CRUMB), limits[number] - loads[number])
            taken = _take(geometry, pool, work)
            worker = workers[number]
            for span in taken:
                after[number] += (worth := geometry.worth([span]))
                after[next(givers.parts(span))[2]] -= worth
            held = [*worker.loans, *(geometry.span(n) for n in worker.shards if n < len(geometry))]
            if to_read := without(taken, held):
                new[worker.address] = to_read
            yield
    if not new or shares.absent:
        return Advice(used, new, float(bool(new)))
    return Advice(used, new, 1 - (after / speeds).max() / (loads / speeds).max())


def _soonest(limits: Array, speeds: Array, work: float) -> float:
    """Return the least time in which workers do ``work``, each no more than its limit."""
    speed = speeds.sum()
    for number in np.argsort(limits / speeds).tolist():
        if limits[number] * speed >= work * speeds[number]:
            return float(work / speed)
        work = work - limits[number]
        speed = speed - speeds[number]
    return float((limits / speeds).max())


def _take(
    geometry: Geometry, spans: deque[Span], work: float, *, from_end: bool = False
) -> list[Span]:
    """Remove no more than ``work`` from the first of ``spans``, and return it."""
    taken = []
    while spans and (worth := geometry.worth([spans[0]])) <= work + 1e-9:
        taken.append(spans.popleft())
        work -= worth
    if spans and work > 0:
        shard, start, stop = spans.popleft()
        edge = geometry.work_above(np.array(shard), np.array(stop if from_end else start))
        row = int(geometry.row_at(np.array(shard), edge + (-work if from_end else work)))
        row = min(max(row, start), stop)
        part, rest = [(shard, start, row), (shard, row, stop)][:: -1 if from_end else 1]
        if geometry.worth([part]) > work + 1e-9:  # it was rounded up
            row += 1 if from_end else -1
            part, rest = [(shard, start, row), (shard, row, stop)][:: -1 if from_end else 1]
        taken += [part] * (part[1] < part[2])
        spans.extendleft([rest] * (rest[1] < rest[2]))
    return taken
