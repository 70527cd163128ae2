"""A matrix's status, as values and as a table."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from dask.utils import format_bytes

from dask_cec._protocol.messages import Snapshot, SnapshotWorker

# A worker with more shards than this has its list cut short.
_SHARDS_LISTED = 12
# The table's columns, each with its alignment.
_COLUMNS = {
    "worker": "<",
    "domain": "<",
    "state": "<",
    "shards": "<",
    "borrowed": ">",
    "shards/s": ">",
    "load": ">",
    "share": ">",
    "memory": ">",
}


@dataclass(frozen=True)
class WorkerStatus:
    """The shards that a worker holds, its speed in shards a second, and its load in shards.

    ``domain`` is its failure domain, or None if it is one by itself. ``borrowed`` is how many
    shards' worth of rows it has on loan.
    """

    shards: tuple[int, ...]
    speed: float
    load: float
    domain: str | None
    borrowed: float = 0.0


@dataclass(frozen=True, repr=False)
class Status:
    """A matrix's margin and workers. Its ``repr`` is a table.

    ``workers`` has, by name, every worker with a shard or a loan. The table has the rest too.
    """

    live_shards: int
    tolerates: int
    tolerates_domains: int
    workers: dict[Hashable, WorkerStatus]
    _snapshot: Snapshot = field(compare=False)

    @classmethod
    def of(cls, snapshot: Snapshot) -> "Status":
        workers = {
            row.name: WorkerStatus(row.shards, row.speed, row.load, row.domain, row.borrowed)
            for row in snapshot.workers
            if row.shards or row.loans
        }
        live_shards = snapshot.lineup.live_shards
        return cls(live_shards, snapshot.tolerates, snapshot.tolerates_domains, workers, snapshot)

    def __repr__(self) -> str:
        snapshot = self._snapshot
        columns = list(_COLUMNS)
        if not has_domains(snapshot):
            columns.remove("domain")
        if not any(worker.loans for worker in snapshot.workers):
            columns.remove("borrowed")
        data_shards = snapshot.manifest.layout.data_shards
        heading = {column: column for column in columns}
        rows = [heading, *(_cells(worker, data_shards) for worker in snapshot.workers)]
        widths = {column: max(len(row[column]) for row in rows) for column in columns}
        lines = [
            "  ".join(f"{row[column]:{_COLUMNS[column]}{widths[column]}}" for column in columns)
            for row in rows
        ]
        if snapshot.refusal:
            lines.append(printable(snapshot.refusal))
        return "\n".join([title(snapshot), summary(snapshot), *lines])


def _cells(worker: SnapshotWorker, data_shards: int) -> dict[str, str]:
    """Return a worker's row of the table, by column."""
    return {
        "worker": printable(worker.name),
        "domain": printable(worker.domain or "-"),
        "state": worker.state,
        "shards": _shard_list(worker.shards),
        "borrowed": f"{worker.borrowed:.2f}",
        "shards/s": speed_text(worker),
        "load": f"{worker.load:.2f}",
        "share": f"{worker.load / data_shards:.0%}",
        "memory": f"{format_bytes(worker.shard_bytes)} of {format_bytes(worker.memory)}",
    }


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _shard_list(shards: tuple[int, ...]) -> str:
    if len(shards) > _SHARDS_LISTED:
        return f"{_shard_list(shards[: _SHARDS_LISTED // 2])},... ({len(shards)})"
    return ",".join(map(str, shards)) or "-"


def has_domains(snapshot: Snapshot) -> bool:
    return any(row.domain is not None for row in snapshot.workers)


def printable(value: object) -> str:
    """Return a name with its control characters escaped, so that it cannot move a cursor."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def speed_text(row: SnapshotWorker) -> str:
    return f"{row.speed:,.0f}" if row.speed >= 100 else f"{row.speed:.3g}"


def title(snapshot: Snapshot) -> str:
    """Return the store's name, with the matrix's shape and type."""
    layout = snapshot.manifest.layout
    return (
        f"{printable(snapshot.store)}: {layout.shape[0]:,} x {layout.shape[1]:,} {layout.kept_as}"
    )


def summary(snapshot: Snapshot) -> str:
    """Return one line on how many shards are live, and what more can be lost."""
    live = snapshot.lineup.live_shards
    needed = snapshot.manifest.layout.data_shards
    if live < needed:
        outlook = "products must read the store, or wait"
    else:
        outlook = f"can lose {_counted(snapshot.tolerates, 'more worker')}"
        if has_domains(snapshot):
            outlook += f", or {_counted(snapshot.tolerates_domains, 'domain')}"
    return f"{live} shards live, {needed} needed; {outlook}"
