"""The functions that run as Dask tasks."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from distributed import Reschedule, get_worker, warn

from dask_cec._coding.blocks import collect
from dask_cec._coding.operand import Operand
from dask_cec._engine.engine import Engine
from dask_cec._engine.link import MatrixLink, SchedulerLink
from dask_cec._errors import CECWarning, NewSchedulerError, NotEnoughShardsError
from dask_cec._planning.cover import LiveWorker
from dask_cec._planning.products import Job, Pieces
from dask_cec._protocol import arrays, internals
from dask_cec._protocol.messages import PLUGIN_NAME, Report, Sample
from dask_cec._protocol.routes import Route
from dask_cec._store.layout import Layout, Manifest
from dask_cec._store.location import Location
from dask_cec._store.reading import Reader
from dask_cec._store.writing import write_stripe
from dask_cec._types import Array
from dask_cec._worker.plugin import CECWorkerPlugin


@dataclass(frozen=True)
class Prepared:
    operand: Operand
    jobs: dict[str, Job]

    def __sizeof__(self) -> int:
        # Once for itself, and for a transpose once more as the jobs' weights.
        return self.operand.values.nbytes * (1 + self.operand.transposed)


def _plugin() -> CECWorkerPlugin | None:
    try:
        worker = get_worker()
    except ValueError:
        raise RuntimeError(
            "A coded product runs only on the cluster that holds its shards. Make that cluster's "
            "Client the default, or use client.compute."
        ) from None
    return CECWorkerPlugin.on(worker)


def _link(route: Route) -> MatrixLink:
    plugin = _plugin()
    if plugin is None or (link := plugin.link(route.target)) is None:
        raise _misplaced(route)
    return link


def _misplaced(route: Route) -> Exception:
    """Have the task sent elsewhere, unless the matrix is nowhere."""
    try:
        absence: Exception | None = SchedulerLink(get_worker()).call("absence", route.target)
    except NewSchedulerError as error:
        absence = error
    except (OSError, RuntimeError):
        absence = None  # this worker is closing
    return absence or Reschedule()


def _tell_scheduler(report: Report) -> None:
    internals.attach_metadata(get_worker(), PLUGIN_NAME, pickle.dumps(report))


def prepare(route: Route, blocks: Any, transposed: bool, workers: Sequence[LiveWorker]) -> Prepared:
    """Turn a Dask operand's blocks into jobs, as the client does itself for a NumPy one."""
    link = _link(route)
    matrix = link.matrix
    shape = link.spec.manifest.layout.shape
    given = arrays.assemble(blocks, "The operand")
    arrays.check_operand(given.shape, shape[::-1] if transposed else shape)
    if any(shard >= matrix.code.shard_count for worker in workers for shard in worker.shards):
        link.fresh()
    operand = matrix.operand(given, shape, transposed=transposed)
    return Prepared(operand, matrix.product(operand).needs(workers, []) or {})


def row_block(route: Route, work: Job | Prepared, address: str) -> Pieces | None:
    """Multiply this worker's rows. Away from its shards the task returns nothing."""
    plugin = _plugin()
    job = work.jobs.get(address) if isinstance(work, Prepared) else work
    if plugin is None or job is None:
        return None
    answer = plugin.compute(route.target, job)
    if answer.pieces is not None:
        _tell_scheduler(Report(Sample.of(plugin.worker.address, answer)))
    return answer.pieces


def decode(route: Route, operand: Operand | Prepared, found: Sequence[Pieces | None]) -> Array:
    """Decode, after asking live workers for whatever the row-block tasks did not bring."""
    link = _link(route)
    matrix = link.matrix
    product = matrix.product(operand.operand if isinstance(operand, Prepared) else operand)
    product.pieces += [pieces for pieces in found if pieces is not None]
    try:
        if any(pieces.spans[:, 0].max() >= matrix.code.shard_count for pieces in product.pieces):
            link.fresh()
        report = Engine(product, link, route.timeout).run(resumed=True)
    except Exception as error:
        if not isinstance(error, NotEnoughShardsError):
            _link(route)  # raises instead, if the matrix has left this worker
        raise
    report.products = 1
    _tell_scheduler(report)
    return product.result()


def encode_stripe(
    route: Route, blocks: Any, location: Location, layout: Layout, parity: Array, stripe: int
) -> list[int]:
    """Return the exponents' checksum, then the shards', in a form that needs no pickle."""
    if (plugin := _plugin()) is None:
        raise Reschedule
    with plugin.writing(layout.generation):
        rows = arrays.assemble(blocks, "A", layout.matrix_rows(stripe).start)
        written = write_stripe(location, layout, parity, stripe, rows)
    return [written.exponents, *written.shards]


def read_stripe(location: Location, manifest: Manifest, stripe: int) -> Array:
    reader, rows = Reader(location, manifest), manifest.layout.matrix_rows(stripe)
    blocks = reader.stripe(stripe, scaled=False)
    for notice in reader.notices():
        warn(notice, CECWarning)
    return collect(blocks)[: rows.stop - rows.start, : manifest.layout.shape[1]]


def unchanged(block: Any) -> Any:
    return block
