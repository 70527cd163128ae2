"""A handle's connection to its pinned matrix, and the eager product."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from distributed import Client, Worker, get_worker

from dask_cec._cluster.engine import Engine
from dask_cec._cluster.link import Link
from dask_cec._cluster.messages import PLUGIN_NAME, MatrixSpec, Snapshot
from dask_cec._cluster.worker import ShardPlugin
from dask_cec._coding.code import Code, lost_digits
from dask_cec._errors import released
from dask_cec._planning.products import Coded
from dask_cec._store.reading import Reader
from dask_cec._types import Array
from dask_cec._user.feedback import warn
from dask_cec._user.workers import find_client


class Session:
    """Pickles as its spec alone; a copy connects through the worker or client where it lands."""

    def __init__(
        self, spec: MatrixSpec, handle: str, on_release: Callable[[], object] | None = None
    ) -> None:
        self.spec = spec
        self.handle = handle
        self.is_released = False
        self.is_temporary = on_release is not None
        self._on_release = on_release
        self._node: Client | Worker | None = None
        self._parts: tuple[Coded, Link] | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Session, (self.spec, self.handle), {"is_released": self.is_released}

    def connect(self, node: Client | Worker, coded: Coded, link: Link | None = None) -> None:
        self._node = node
        self._parts = coded, link or Link(node, self.spec.id, coded.code)

    def parts(self) -> tuple[Coded, Link]:
        with self._lock:
            if self._parts is None and not self.is_released:
                self._connect_copy()
            closed = isinstance(self._node, Client) and self._node.status != "running"
            if self._parts is None or closed:
                raise released()
            return self._parts

    def _connect_copy(self) -> None:
        node: Client | Worker
        try:
            node = get_worker()
        except ValueError:
            node = find_client(None)
        else:
            plugin = node.plugins.get(PLUGIN_NAME)
            resident = (
                plugin.matrices.get(self.spec.id) if isinstance(plugin, ShardPlugin) else None
            )
            if resident is not None and resident.coded is not None:
                self.connect(node, resident.coded, resident.link)
                return
        layout = self.spec.manifest.layout
        exponents = Reader(self.spec.location, self.spec.manifest).exponents()
        code = Code.empty(layout.data_shards, layout.dtype)
        self.connect(node, Coded(code, exponents, layout.dtype))

    def multiply(self, given: Array, *, transposed: bool) -> Array:
        coded, link = self.parts()
        settings = self.spec.settings
        operand = coded.operand(given, self.spec.manifest.layout.shape, transposed=transposed)
        product = coded.product(operand)
        engine = Engine(product, link, timeout=settings.timeout, grace=settings.grace, warn=warn)
        engine.run()
        engine.report.products, engine.report.recoveries = 1, int(engine.rounds > 1)
        link.report(engine.report)
        if (amplification := product.amplification()) > coded.code.amplification_limit:
            warn(lost_digits(amplification))
        return product.result()

    def snapshot(self) -> Snapshot:
        _, link = self.parts()
        link.fresh()  # delivers what the last products measured
        snapshot: Snapshot = link.call("snapshots", self.spec.id)[0]
        return snapshot

    def release(self) -> None:
        # If the client or the scheduler has gone, so have the shards.
        with suppress(OSError, RuntimeError):
            self.parts()[1].call("release", self.handle)
        with self._lock:
            self.is_released, self._parts = True, None
        if self._on_release is not None:
            self._on_release()
