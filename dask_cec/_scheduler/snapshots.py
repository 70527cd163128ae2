"""One matrix as people see it: in the status, on the page and in the metrics."""

from dask_cec._placement.moves import PlacedWorker
from dask_cec._protocol.messages import Snapshot, SnapshotWorker
from dask_cec._scheduler.health import Health, SchedulerWorker
from dask_cec._scheduler.matrix import SchedulerMatrix
from dask_cec._scheduler.roster import SchedulerRoster


def snapshot(matrix: SchedulerMatrix, roster: SchedulerRoster) -> Snapshot:
    """Describe the matrix now, with the loads of its publisher's last refresh."""
    placement = matrix.placement
    refusal = matrix.refusal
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
        refusal=refusal.text if refusal and len(roster.workers) > refusal.workers_wanted else None,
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
        loans=matrix.loans.lender.borrowers[address].spans if placed else (),
        borrowed=borrowed,
        shard_bytes=held + int(borrowed * layout.shard_bytes),
        memory=worker.memory,
        domain=roster.domain(worker) if worker.ready else None,
    )


def _state(worker: SchedulerWorker, placed: PlacedWorker | None, borrowed: float) -> str:
    """Return the word for the worker's health, or if that is good, for its part in the matrix."""
    health = worker.health
    if health.may_serve and placed and placed.failures and not placed.held:
        return Health.LEFT_OUT.word
    if not health.is_usable:
        return health.word
    if placed is None:
        return Health.JOINING.word
    if placed.held or borrowed:
        return health.word
    if placed.loading or placed.beside_loans < placed.base:
        return "loading"
    return "no room" if placed.base else "idle"
