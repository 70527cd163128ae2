"""One matrix in a client: what its handles share, and the eager product."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

from distributed import Client, Worker, get_worker

from dask_cec._client import pinned
from dask_cec._client.lookup import find_client
from dask_cec._engine.driver import Driver
from dask_cec._engine.link import MatrixLink
from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._errors import SMALL_COLUMNS_LOSE_DIGITS, CorruptShardError, released, warn
from dask_cec._inputs.order import EncodedOrder
from dask_cec._planning.products import PlanningMatrix
from dask_cec._protocol.messages import MatrixSpec, Snapshot
from dask_cec._schemes import reader_of, scheme_of
from dask_cec._schemes.scheme import Scheme
from dask_cec._store.extras import TABLE_VERSION
from dask_cec._store.extras_io import read_schema
from dask_cec._store.location import Location
from dask_cec._store.manifests import Manifest
from dask_cec._store.schema import Schema
from dask_cec._types import Array
from dask_cec._worker.plugin import CECWorkerPlugin

if TYPE_CHECKING:
    from dask_cec._client.row_data import Cached


@dataclass(eq=False)
class Precision:
    """Asks for products and steps in double precision, on the matrix's own rows.

    For rows that are in nobody's memory, the store comes before parity if that would lose digits.
    """

    # Whether it does so always, since even parity's last digit matters.
    avoids_parity: bool = False
    # How many products and steps have used parity.
    decodes: int = 0


def schema_in(location: Location, manifest: Manifest) -> Schema:
    """Read a store's schema. One that has nothing but names can be done without."""
    try:
        return read_schema(reader_of(location, manifest), manifest.extras)
    except CorruptShardError as error:
        if manifest.to_json()["format_version"] == TABLE_VERSION:
            raise
        warn(f"The matrix is whole, but its columns' names are lost. {error}")
        return Schema()


class ClientMatrix:
    """What all handles and views of one matrix share.

    It pickles as its spec alone. A copy connects through the worker or client where it lands.
    """

    def __init__(
        self, spec: MatrixSpec, handle: str, on_release: Callable[[], object] | None = None
    ) -> None:
        self.spec = spec
        self.handle = handle
        self.order = EncodedOrder()
        self.shape = spec.manifest.layout.shape
        # The masks that steps on subsets are using, by `Subset.rows_token`.
        self.masks: WeakValueDictionary[str, Cached] = WeakValueDictionary()
        self.is_released = False
        self.is_temporary = on_release is not None
        self._on_release = on_release
        self._node: Client | Worker | None = None
        self._link: MatrixLink | None = None
        self._lock = threading.Lock()
        self._loses_digits = False

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"is_released": self.is_released, "order": self.order}
        return ClientMatrix, (self.spec, self.handle), state

    @cached_property
    def schema(self) -> Schema:
        """Whoever opens the matrix sets it. A copy reads it from the store."""
        return schema_in(self.spec.location, self.spec.manifest)

    def own(self, client: Client, scheme: Scheme, planner: PlanningMatrix) -> None:
        """Connect through the client that opened the matrix."""
        self._node = client
        self._link = MatrixLink(SchedulerLink(client), self.spec, scheme, planner)
        pinned.remember(client, self.handle, self.spec, self, self._on_release)

    def link(self) -> MatrixLink:
        with self._lock:
            if self._link is None and not self.is_released:
                self._link = self._connect_copy()
            closed = isinstance(self._node, Client) and self._node.status != "running"
            if self._link is None or closed:
                raise released()
            return self._link

    def _connect_copy(self) -> MatrixLink:
        try:
            self._node = get_worker()
        except ValueError:
            self._node = find_client(None)
        else:
            plugin = CECWorkerPlugin.on(self._node)
            if plugin is not None and (link := plugin.link(self.spec.id)) is not None:
                return link
        spec = self.spec
        scheme = scheme_of(self.spec.manifest, self.spec.settings)
        planner = scheme.planner(reader_of(spec.location, spec.manifest))
        return MatrixLink(SchedulerLink(self._node), spec, scheme, planner)

    @contextmanager
    def driver(
        self, precision: Precision | None = None, *, prefers_store: bool = False
    ) -> Iterator[Driver]:
        """Run one eager product, and pass on what came of it.

        With ``prefers_store``, the store comes before parity for rows that nobody has in memory.
        """
        link = self.link()
        matrix = link.matrix
        if precision is not None or prefers_store:
            avoids_parity = prefers_store or (precision is not None and precision.avoids_parity)
            matrix = matrix.precise(avoids_parity=avoids_parity)
        driver = Driver(link, self.spec.settings.timeout, warn, matrix=matrix)
        yield driver
        driver.report.products = 1
        driver.report.timings = [driver.timing()]
        link.report(driver.report)
        if precision is not None and driver.used_parity:
            precision.decodes += 1
        # This one holds for every product until the rows are back, so it is given once.
        is_known = self._loses_digits
        self._loses_digits = SMALL_COLUMNS_LOSE_DIGITS in driver.report.warnings
        for warning in driver.report.warnings[:1]:
            if not (is_known and warning == SMALL_COLUMNS_LOSE_DIGITS):
                warn(warning)

    def multiply(
        self, given: Array, *, transposed: bool, rows: range, precision: Precision | None
    ) -> Array:
        """Multiply by some ``rows`` of the matrix."""
        with self.driver(precision) as driver:
            if transposed:
                return driver.transposed(given, rows.start)
            return driver.forward(driver.matrix.operand(given, transposed=False), rows)

    def snapshot(self) -> Snapshot:
        link = self.link()
        link.fresh()  # delivers what the last products measured
        snapshot: Snapshot = link.scheduler.call("snapshots", self.spec.id)[0]
        link.fresh()  # so that the next product knows all that the status says
        return snapshot

    def release(self) -> None:
        try:
            with suppress(OSError, RuntimeError):  # released already, or its client has closed
                self.link().scheduler.give_back("release", self.handle)
        finally:
            # After Ctrl-C too, which ends only the wait for the scheduler.
            with self._lock:
                self.is_released = True
                self._link = None
            if isinstance(self._node, Client):
                pinned.forget(self._node, self.handle)
            if self._on_release is not None:
                self._on_release()
