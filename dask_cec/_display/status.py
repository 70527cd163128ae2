"""A matrix's status, as values and as a table."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import compress

from dask.utils import format_bytes

from dask_cec._protocol.messages import Snapshot, SnapshotWorker

_SHARDS_LISTED = 12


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
    """``workers`` has, by name, every worker with a shard or a loan. The table has the rest too."""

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
        margins = snapshot.tolerates, snapshot.tolerates_domains
        return cls(snapshot.lineup.live_shards, *margins, workers, snapshot)

    def __repr__(self) -> str:
        snapshot = self._snapshot
        needed = snapshot.manifest.layout.data_shards
        rows: list[tuple[str, ...]] = [
            (
                "worker",
                "domain",
                "state",
                "shards",
                "borrowed",
                "shards/s",
                "load",
                "share",
                "memory",
            )
        ]
        rows += [
            (
                printable(row.name),
                printable(row.domain or "-"),
                row.state,
                _listed(row.shards),
                f"{row.borrowed:.2f}",
                speed_text(row),
                f"{row.load:.2f}",
                f"{row.load / needed:.0%}",
                f"{format_bytes(row.shard_bytes)} of {format_bytes(row.memory)}",
            )
            for row in snapshot.workers
        ]
        hidden = {1: not has_domains(snapshot), 4: not any(row.loans for row in snapshot.workers)}
        shown = [not hidden.get(column) for column in range(len(rows[0]))]
        rows = [tuple(compress(row, shown)) for row in rows]
        sides = [*compress("<<<<>>>>>", shown)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(f"{c:{side}{w}}" for c, side, w in zip(row, sides, widths, strict=True))
            for row in rows
        ]
        return "\n".join([title(snapshot), summary(snapshot), *lines])


def _listed(shards: tuple[int, ...]) -> str:
    if len(shards) > _SHARDS_LISTED:
        return f"{_listed(shards[: _SHARDS_LISTED // 2])},... ({len(shards)})"
    return ",".join(map(str, shards)) or "-"


def has_domains(snapshot: Snapshot) -> bool:
    return any(row.domain is not None for row in snapshot.workers)


def printable(value: object) -> str:
    """A name must not be able to move a terminal's cursor."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def speed_text(row: SnapshotWorker) -> str:
    return f"{row.speed:,.0f}" if row.speed >= 100 else f"{row.speed:.3g}"


def title(snapshot: Snapshot) -> str:
    layout = snapshot.manifest.layout
    return (
        f"{printable(snapshot.store)}: {layout.shape[0]:,} x {layout.shape[1]:,} {layout.kept_as}"
    )


def summary(snapshot: Snapshot) -> str:
    live = snapshot.lineup.live_shards
    needed = snapshot.manifest.layout.data_shards
    if live < needed:
        outlook = "products must read the store, or wait"
    else:
        outlook = f"can lose {snapshot.tolerates} more worker{'s' * (snapshot.tolerates != 1)}"
        if has_domains(snapshot):
            domains = snapshot.tolerates_domains
            outlook += f", or {domains} domain{'s' * (domains != 1)}"
    return f"{live} shards live, {needed} needed; {outlook}"
