"""What to tell an autoscaler: which workers may go, and how many there should be."""

from collections.abc import Collection, Sequence

from distributed.scheduler import WorkerState

from dask_cec._cluster.pinned import Pinned
from dask_cec._cluster.reservation import Reservation
from dask_cec._cluster.roster import Roster


def expendable(
    workers: Sequence[WorkerState],
    roster: Roster,
    matrices: Collection[Pinned],
    reservations: Collection[Reservation],
) -> list[WorkerState]:
    """Return workers that can all go at once, since Dask does not say how many will."""
    if any(reservation.wanted for reservation in reservations):
        # L and the number of shards are being settled on the workers that are here.
        return [w for w in workers if (m := roster.members.get(w.address)) and m.left_out]

    placements = [matrix.placement for matrix in matrices]
    margins = [placement.margin() for placement in placements]

    def live(worker: WorkerState) -> list[int]:
        seats = [placement.seats.get(worker.address) for placement in placements]
        return [len(seat.held) if seat and seat.available else 0 for seat in seats]

    def is_safe() -> bool:
        pairs = zip(placements, margins, strict=True)
        return all(margin.left_after(p.tolerate) >= p.data_shards for p, margin in pairs)

    if not is_safe():
        return [worker for worker in workers if _is_no_help(worker, roster, matrices)]

    going = []
    # In a steady order: an autoscaler waits until it hears the same names several times.
    for worker in sorted(workers, key=lambda w: (sum(live(w)), bool(w.processing), str(w.name))):
        counts = live(worker)
        for margin, count in zip(margins, counts, strict=True):
            margin.change(count, 0)
        if is_safe():
            going.append(worker)
        else:
            for margin, count in zip(margins, counts, strict=True):
                margin.change(0, count)
    return going


def _is_no_help(worker: WorkerState, roster: Roster, matrices: Collection[Pinned]) -> bool:
    """Whether a worker neither holds shards nor is on its way to."""
    member = roster.members.get(worker.address)
    if member is not None and member.expected:
        return False
    seats = [matrix.placement.seats.get(worker.address) for matrix in matrices]
    return not any(seat and seat.claimed for seat in seats)


def workers_wanted(
    matrices: Collection[Pinned], reservations: Collection[Reservation], now: float
) -> int:
    """Return the least that ``adaptive_target`` should say."""
    wanted = [reservation.wanted for reservation in reservations]
    for matrix in matrices:
        wanted.append(matrix.placement.workers_wanted())
        # Shards are costly to load, so a pause between bursts is no reason to shed them.
        if now - matrix.last_active < matrix.spec.settings.linger:
            wanted.append(sum(1 for seat in matrix.placement.seats.values() if seat.claimed))
    return max(wanted, default=0)
