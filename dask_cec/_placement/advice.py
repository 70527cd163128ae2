"""Which rows each worker should borrow, so that a step ends soonest."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dask_cec._planning.sharing import Geometry, share
from dask_cec._planning.spans import Span, SpanMap, listed, without
from dask_cec._planning.speed import LEAST_GAIN
from dask_cec._planning.workers import LiveWorker
from dask_cec._types import Array


@dataclass(frozen=True)
class Advice:
    # The rows that each worker computes, with the loans that there are.
    used: dict[str, list[Span]]
    # The rows that each should borrow, and the most shards' worth that one would read.
    new: dict[str, list[Span]]
    largest_read: float
    # How much of a step's time the new loans would save. All of it, if some rows have no holder.
    saving: float

    @property
    def uses_idle_worker(self) -> bool:
        """Whether a worker that computes nothing would begin to."""
        return not all(map(self.used.get, self.new))


def advise(geometry: Geometry, workers: Sequence[LiveWorker], most: Mapping[str, float]) -> Advice:
    """Move rows from workers that would finish late to those that would finish early.

    ``most`` is how many shards' worth each worker could have on loan.
    """
    shares = share(geometry, geometry.spans(), workers)
    used = {address: listed(spans) for address, spans in shares.jobs.items()}
    loads = np.array(shares.loads(geometry, workers))
    speeds = np.array([worker.speed for worker in workers])
    loan_limits = np.array([most[worker.address] for worker in workers], float)

    # The rows to be lent, each with the number of the worker that computes them now.
    offers: dict[Span, int | None] = dict.fromkeys(shares.absent)
    if shares.absent:
        # Until these rows are read, steps go by ranges. So everyone reads a part, however busy.
        borrowed = [geometry.worth(worker.loans) for worker in workers]
        free = np.maximum(loan_limits - borrowed, 0)
        limits = loads + free
        ideal = loads + _least_time(free, speeds, geometry.worth(offers)) * speeds
        negligible = np.zeros(len(workers))
    else:
        data_shards = [len(_data_spans(geometry, worker)) for worker in workers]
        limits = np.maximum(loan_limits + data_shards, loads)
        ideal = _least_time(limits, speeds, len(geometry)) * speeds
        negligible = LEAST_GAIN * ideal
    # From whoever would finish last.
    for number in np.argsort(-loads / speeds, kind="stable").tolist():
        excess = loads[number] - ideal[number]
        if excess > negligible[number]:
            spans = deque(reversed(used[workers[number].address]))
            offers |= dict.fromkeys(_take(geometry, spans, excess, from_end=True), number)

    givers = SpanMap(offers)
    pool = deque(offers)
    new = {}
    new_loads = loads.copy()
    lacking = np.minimum(ideal, limits) - loads
    for number in np.argsort(-lacking, kind="stable").tolist():
        if not pool or lacking[number] <= negligible[number]:
            continue
        # A little over, so that rounding leaves no row without a holder.
        work = min(lacking[number] * (1 + LEAST_GAIN), limits[number] - loads[number])
        taken = _take(geometry, pool, work)
        for span in taken:
            _, _, giver = next(givers.parts(span))
            if giver is not None:
                worth = geometry.worth([span])
                new_loads[number] += worth
                new_loads[giver] -= worth
        worker = workers[number]
        if to_read := without(taken, [*worker.loans, *_data_spans(geometry, worker)]):
            new[worker.address] = to_read

    if not new:
        return Advice(used, new, 0.0, 0.0)
    saving = 1.0 if shares.absent else 1 - (new_loads / speeds).max() / (loads / speeds).max()
    return Advice(used, new, max(map(geometry.worth, new.values())), saving)


def _data_spans(geometry: Geometry, worker: LiveWorker) -> list[Span]:
    return [geometry.span(shard) for shard in worker.shards if shard < len(geometry)]


def _least_time(limits: Array, speeds: Array, work: float) -> float:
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
    while spans:
        worth = geometry.worth([spans[0]])
        if worth > work + 1e-9:
            break
        taken.append(spans.popleft())
        work -= worth
    if spans and work > 0:
        part, rest = _cut(geometry, spans.popleft(), work, from_end)
        if part[1] < part[2]:
            taken.append(part)
        if rest[1] < rest[2]:
            spans.appendleft(rest)
    return taken


def _cut(geometry: Geometry, span: Span, work: float, from_end: bool) -> tuple[Span, Span]:
    """Return the most rows at one end of a span that are within ``work``, and the rest."""
    shard, start, stop = span

    def cut_at(row: int) -> tuple[Span, Span]:
        above = shard, start, row
        below = shard, row, stop
        return (below, above) if from_end else (above, below)

    direction = -1 if from_end else 1
    edge = geometry.work_above(np.array(shard), np.array(stop if from_end else start))
    row = int(geometry.row_at(np.array(shard), edge + direction * work))
    row = min(max(row, start), stop)
    part, _ = cut_at(row)
    if geometry.worth([part]) > work + 1e-9:  # it was rounded up
        row -= direction
    return cut_at(row)
