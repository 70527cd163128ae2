"""The functions that run as Dask tasks."""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from distributed import Reschedule, get_worker, warn

from dask_cec._coding.conversion import narrowed
from dask_cec._coding.operand import Operand
from dask_cec._engine.driver import Driver
from dask_cec._engine.link import MatrixLink
from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._errors import CECWarning, NewSchedulerError, NotEnoughShardsError
from dask_cec._inputs import arrays, sparse
from dask_cec._inputs.sources import Finish
from dask_cec._planning.jobs import Pieces, ProductJob
from dask_cec._protocol.internals import on_worker
from dask_cec._protocol.messages import PLUGIN_NAME, Report, SpeedSample
from dask_cec._protocol.routes import Route
from dask_cec._schemes import reader_of
from dask_cec._store.coded.layout import CodedLayout
from dask_cec._store.coded.writing import write_stripe
from dask_cec._store.extras import RowDataLayout, StoredVector
from dask_cec._store.extras_io import RowDataReader, write_chunk
from dask_cec._store.location import Location
from dask_cec._store.manifests import Manifest
from dask_cec._store.replicated.layout import StripePlace
from dask_cec._store.replicated.stripes import write_copy
from dask_cec._types import Array
from dask_cec._worker.plugin import CECWorkerPlugin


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
    on_worker.attach_metadata(get_worker(), PLUGIN_NAME, pickle.dumps(report))


def prepare(route: Route, blocks: Any) -> Operand:
    """Put a Dask operand of ``X @ w`` into shape, as the client does itself for a NumPy one."""
    matrix = _link(route).matrix
    given = arrays.assemble(blocks, "The operand")
    arrays.check_operand(given.shape, matrix.shape)
    return matrix.operand(given, transposed=False)


def row_block(route: Route, job: ProductJob, operand: Operand | None) -> Pieces | None:
    """Multiply this worker's rows. Away from its shards the task returns nothing."""
    plugin = _plugin()
    if plugin is None or (matrix := plugin.matrices.get(route.target)) is None:
        return None
    answer = matrix.compute(job if operand is None else replace(job, operand=operand.values))
    if answer.pieces is not None:
        _tell_scheduler(Report(SpeedSample.of(plugin.worker.address, answer)))
    return answer.pieces


@contextmanager
def _driver(route: Route) -> Iterator[tuple[Driver, MatrixLink]]:
    link = _link(route)
    driver = Driver(link, route.timeout)
    try:
        yield driver, link
    except Exception as error:
        if not isinstance(error, NotEnoughShardsError):
            _link(route)  # raises instead, if the matrix has left this worker
        raise
    driver.report.products = int(route.counts)
    _tell_scheduler(driver.report)


def decode(route: Route, operand: Operand, found: Sequence[Pieces | None]) -> Array:
    """Decode, after asking live workers for whatever the row-block tasks did not bring."""
    with _driver(route) as (driver, link):
        product = link.matrix.product(operand)
        known = link.scheme.shard_count
        product.pieces += [pieces for pieces in found if pieces is not None]
        if any(pieces.spans[:, 0].max() >= known for pieces in product.pieces):
            link.fresh()
        return driver.finish(product, resumed=True)


def forward_range(route: Route, operand: Operand, rows: range) -> Array:
    with _driver(route) as (driver, _):
        return driver.forward(operand, rows)


def transposed_range(route: Route, blocks: Any, rows: range | None) -> Array:
    """``rows`` is None for all of them, when the operand's chunks were of unknown size."""
    given = arrays.assemble(blocks, "The operand", rows.start if rows else 0)
    with _driver(route) as (driver, link):
        height, width = link.matrix.shape
        arrays.check_operand(given.shape, (width, height if rows is None else len(rows)))
        return driver.transposed(given, rows.start if rows else 0)


def add_up(route: Route, parts: Sequence[Array]) -> Array:
    with np.errstate(all="ignore"):
        return sum(parts[1:], parts[0])


def cut_rows(route: Route, block: Any, rows: slice) -> Any:
    return sparse.cut(block, rows)


def encode_stripe(
    route: Route,
    blocks: Any,
    location: Location,
    layout: CodedLayout,
    parity: Array,
    stripe: int,
    finish: Finish,
) -> list[int]:
    """Return a `WrittenStripe` as numbers, which need no pickle."""
    if (plugin := _plugin()) is None:
        raise Reschedule
    with plugin.writing(layout.generation):
        first_row = layout.matrix_rows(stripe).start
        rows = finish.rows(blocks, first_row)
        rows = narrowed(rows, layout.dtype, first_row) if finish.is_converted else rows
        written = write_stripe(location, layout, parity, stripe, rows)
    return [written.exponents, *written.shards, int(written.has_unequal_columns)]


def copy_stripe(
    route: Route, blocks: Any, location: Location, place: StripePlace, finish: Finish
) -> list[int]:
    if (plugin := _plugin()) is None:
        raise Reschedule
    with plugin.writing(place.generation):
        rows = finish.rows(blocks, place.rows.start)
        return write_copy(location, place, rows, is_converted=finish.is_converted)


def store_row_data(
    route: Route,
    blocks: Any,
    location: Location,
    layout: RowDataLayout,
    number: int,
    vector: StoredVector,
    chunk: int,
    finish: Finish,
) -> list[int]:
    if (plugin := _plugin()) is None:
        raise Reschedule
    with plugin.writing(layout.generation):
        name = f"The row data {vector.name!r}"
        values = arrays.assemble(blocks, name, layout.matrix_rows(chunk).start)
        return [write_chunk(location, layout, number, vector, chunk, values)]


def read_row_data(
    location: Location, manifest: Manifest, number: int, chunk: int, texts: Array | None
) -> Array:
    values = RowDataReader(reader_of(location, manifest), manifest).chunk(number, chunk)
    values = values.reshape(len(values), *manifest.extras.row_data[number].row_shape)
    return values.copy() if texts is None else texts[values]


def read_stripe(
    location: Location, manifest: Manifest, stripe: int, transposed: bool, conjugated: bool
) -> Any:
    reader = reader_of(location, manifest)
    rows = reader.rows(stripe)
    for notice in reader.notices():
        warn(notice, CECWarning)
    rows = rows.T if transposed else rows
    return rows.conj() if conjugated else rows
