"""The ``dask_cec_*`` series on the scheduler's ``/metrics``, if prometheus-client is installed."""

from collections import defaultdict
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

from dask_cec._display.status import has_domains, printable
from dask_cec._protocol.messages import Snapshot
from dask_cec._scheduler.coordinator import SchedulerCoordinator
from dask_cec._scheduler.snapshots import snapshot as snapshot_of


class _Collector:
    """Reports for every scheduler in the process, since Prometheus has one registry for all."""

    def __init__(self) -> None:
        self.coordinators: list[SchedulerCoordinator] = []

    def describe(self) -> list[Any]:
        return []

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily as Counter
        from prometheus_client.core import GaugeMetricFamily as Gauge

        snapshots = [
            snapshot_of(m, c.roster) for c in self.coordinators for m in list(c.matrices.values())
        ]
        for kind, name, meaning, value in (
            (Gauge, "live_shards", "Shards on live workers", lambda s: s.lineup.live_shards),
            (Gauge, "data_shards", "Shards needed", lambda s: s.manifest.layout.data_shards),
            (Gauge, "margin", "Workers that can still be lost", lambda s: s.tolerates),
            (Counter, "products", "Products finished", lambda s: s.products),
            (Counter, "recoveries", "Products that asked for more pieces", lambda s: s.recoveries),
            (Counter, "loaded_bytes", "Bytes of shards loaded", lambda s: s.bytes_loaded),
        ):
            family = kind(f"dask_cec_{name}", meaning, labels=["matrix", "store"])
            for snapshot in snapshots:
                family.add_metric([snapshot.id, snapshot.store], value(snapshot))  # type: ignore[no-untyped-call]
            yield family
        for name, meaning in (
            ("speed", "Shards a second"),
            ("load", "Shards computed per product"),
            ("borrowed", "Shards' worth of rows on loan"),
        ):
            family = Gauge(f"dask_cec_worker_{name}", meaning, labels=["matrix", "store", "worker"])
            for snapshot in snapshots:
                for row in snapshot.workers:
                    if row.shards or row.loans:
                        labels = [snapshot.id, snapshot.store, str(row.name)]
                        family.add_metric(labels, getattr(row, name))
            yield family
        yield from _domain_series(snapshots)


def _domain_series(snapshots: list[Snapshot]) -> Iterator[Any]:
    from prometheus_client.core import GaugeMetricFamily as Gauge

    labels = ["matrix", "store"]
    margin = Gauge("dask_cec_domain_margin", "Domains that can still be lost", labels=labels)
    shards = Gauge("dask_cec_domain_shards", "Live shards in a domain", labels=[*labels, "domain"])
    for snapshot in filter(has_domains, snapshots):
        margin.add_metric([snapshot.id, snapshot.store], snapshot.tolerates_domains)
        counts: dict[str, int] = defaultdict(int)
        for row in snapshot.workers:
            if row.domain is not None:
                counts[printable(row.domain)] += len(row.shards) if row.state == "live" else 0
        for domain, count in counts.items():
            shards.add_metric([snapshot.id, snapshot.store, domain], count)
    yield margin
    yield shards


_COLLECTOR = _Collector()


def install(coordinator: SchedulerCoordinator) -> None:
    if find_spec("prometheus_client") is not None:
        from prometheus_client import REGISTRY

        if not _COLLECTOR.coordinators:
            REGISTRY.register(_COLLECTOR)
        _COLLECTOR.coordinators.append(coordinator)


def uninstall(coordinator: SchedulerCoordinator) -> None:
    if coordinator in _COLLECTOR.coordinators:
        from prometheus_client import REGISTRY

        _COLLECTOR.coordinators.remove(coordinator)
        if not _COLLECTOR.coordinators:
            REGISTRY.unregister(_COLLECTOR)
