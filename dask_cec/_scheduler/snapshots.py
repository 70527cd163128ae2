"""One matrix as people see it: in the status, on the page and in the metrics."""

from dask_cec._placement.moves import PlacedWorker
from dask_cec._protocol.messages import Snapshot, SnapshotWorker
from dask_cec._scheduler.matrix import SchedulerMatrix
from dask_cec._scheduler.roster import SchedulerRoster, SchedulerWorker


def snapshot(matrix: SchedulerMatrix, roster: SchedulerRoster) -> Snapshot:
    """Its loads are those last weighed."""
    placement = matrix.placement
    return Snapshot(
        id=matrix.spec.id,
        store=str(matrix.spec.location),
        manifest=matrix.spec.manifest,
        lineup=matrix.lineup,
        tolerates=max(0, placement.tolerates()),
        tolerates_domains=placement.tolerates_domains(),
        domains_asked=placement.tolerate_domains,
        workers=tuple(_row(matrix, roster, worker) for worker in roster.in_order()),
        products=matrix.products,
        recoveries=matrix.recoveries,
        bytes_loaded=matrix.bytes_loaded + matrix.loans.bytes_loaded,
    )


def _row(
    matrix: SchedulerMatrix, roster: SchedulerRoster, worker: SchedulerWorker
) -> SnapshotWorker:
    address = worker.address
    layout = matrix.layout
    placed = matrix.placement.workers.get(address)
    borrowed = matrix.loans.borrowed(address)
    held = layout.bytes_of(placed.held) if placed else 0
    return SnapshotWorker(
        name=worker.state.name,
        address=address,
        state=_state(worker, placed, borrowed),
        shards=tuple(sorted(placed.held)) if placed else (),
        speed=matrix.speeds.estimate(address) if placed else 0.0,
        load=matrix.publisher.loads.get(address, 0.0),
        loans=matrix.loans.lender.loans(address) if placed else (),
        borrowed=borrowed,
        shard_bytes=held + int(borrowed * layout.shard_bytes),
        memory=worker.memory,
        domain=roster.domain(worker) if worker.ready else None,
    )


def _state(worker: SchedulerWorker, placed: PlacedWorker | None, borrowed: float) -> str:
    if worker.leaving:
        return "leaving"
    if worker.left_out or (placed and placed.failures and not placed.held):
        return "left out"
    if worker.frozen:
        return "frozen"
    if placed is None or worker.expected:
        return "joining"
    if not worker.available:
        return "paused"
    if placed.held or borrowed:
        return "live"
    is_loading = placed.loading or placed.beside_loans < placed.base
    return "loading" if is_loading else "no room" if placed.base else "idle"
