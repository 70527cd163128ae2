"""The functions that run as Dask tasks."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dask.typing import Key
from distributed import Reschedule, get_worker

from dask_cec._cluster import internals
from dask_cec._cluster.engine import Engine
from dask_cec._cluster.link import Line, Link
from dask_cec._cluster.messages import PLUGIN_NAME, Report, Sample
from dask_cec._cluster.worker import Resident, ShardPlugin
from dask_cec._coding.code import lost_digits
from dask_cec._coding.operand import Operand
from dask_cec._errors import NewSchedulerError, NotEnoughShardsError
from dask_cec._planning.cover import Holder
from dask_cec._planning.products import Coded, Job, Pieces
from dask_cec._store.layout import Layout
from dask_cec._store.location import Location
from dask_cec._store.writing import write_stripe
from dask_cec._types import Array


@dataclass(frozen=True)
class Route:
    """What the scheduler needs to place a task. It is the task's first argument."""

    # The id of a matrix, or the token of an encode's reservation.
    target: str
    timeout: float
    product: str | None = None
    # A row-block task goes to the holder of this shard.
    shard: int | None = None
    work: float = 0.0
    # It decodes, or writes a stripe: the task to fail if its graph can never end.
    is_last: bool = False
    # Only a blocked `compute()` will see its result, so nobody can tell if it is made again.
    is_private: bool = False


class RoutedTask(internals.UnfusedTask):
    __slots__ = ()

    def in_place_of_finalize(self, key: Key) -> internals.Task:
        route, *rest = self.args
        return RoutedTask(key, self.func, replace(route, is_private=True), *rest)


def route_of(task: object) -> Route | None:
    """Return the route of one of our tasks, also when ``dask.delayed`` has wrapped it."""
    while type(task) is internals.Task and len(task.args) == 1:
        (task,) = task.args
    return task.args[0] if isinstance(task, RoutedTask) else None


@dataclass(frozen=True)
class Prepared:
    operand: Operand
    jobs: dict[str, Job]

    def __sizeof__(self) -> int:
        # Once for itself, and for a transpose once more as the jobs' weights.
        return self.operand.values.nbytes * (1 + self.operand.transposed)


def _plugin() -> ShardPlugin | None:
    try:
        worker = get_worker()
    except ValueError:
        raise RuntimeError(
            "A coded product runs only on the cluster that holds its shards. Make that cluster's "
            "Client the default, or use client.compute."
        ) from None
    return ShardPlugin.on(worker)


def _resident(route: Route) -> tuple[Resident, Coded, Link]:
    plugin = _plugin()
    resident = plugin.matrices.get(route.target) if plugin else None
    if resident and resident.coded and resident.link:
        return resident, resident.coded, resident.link
    raise _misplaced(route)


def _misplaced(route: Route) -> Exception:
    """Have the task sent elsewhere, unless the matrix is nowhere."""
    try:
        absence: Exception | None = Line(get_worker()).call("absence", route.target)
    except NewSchedulerError as error:
        absence = error
    except (OSError, RuntimeError):
        absence = None  # this worker is closing
    return absence or Reschedule()


def _tell_scheduler(report: Report) -> None:
    internals.attach_metadata(get_worker(), PLUGIN_NAME, pickle.dumps(report))


def prepare(
    route: Route,
    assemble: Callable[[Any], Array],
    blocks: Any,
    transposed: bool,
    holders: tuple[Holder, ...],
) -> Prepared:
    """Turn a Dask operand's blocks into jobs, as the client does itself for a NumPy one."""
    resident, coded, link = _resident(route)
    given = assemble(blocks)
    if any(shard >= coded.code.shard_count for holder in holders for shard in holder.shards):
        link.fresh()
    operand = coded.operand(given, resident.spec.manifest.layout.shape, transposed=transposed)
    return Prepared(operand, coded.product(operand).needs(holders, []) or {})


def row_block(route: Route, work: Job | Prepared, address: str) -> Pieces | None:
    """Multiply this worker's rows. Away from its shards the task returns nothing."""
    plugin = _plugin()
    job = work.jobs.get(address) if isinstance(work, Prepared) else work
    if plugin is None or job is None:
        return None
    answer = plugin.compute(route.target, job)
    if answer.pieces is not None:
        _tell_scheduler(Report([Sample(plugin.worker.address, answer.work, answer.seconds)]))
    return answer.pieces


def decode(route: Route, operand: Operand | Prepared, found: Sequence[Pieces | None]) -> Array:
    """Decode, after asking live workers for whatever the row-block tasks did not bring."""
    resident, coded, link = _resident(route)
    product = coded.product(operand.operand if isinstance(operand, Prepared) else operand)
    product.pieces += [pieces for pieces in found if pieces is not None]
    report = Report()
    try:
        if any(pieces.spans[:, 0].max() >= coded.code.shard_count for pieces in product.pieces):
            link.fresh()
        if not product.is_complete():
            grace = resident.spec.settings.grace
            engine = Engine(product, link, timeout=route.timeout, grace=grace)
            engine.run()
            report = Report(engine.report.samples, recoveries=min(engine.rounds, 1))
    except Exception as error:
        if resident.cancelled.is_set() and not isinstance(error, NotEnoughShardsError):
            raise _misplaced(route) from None
        raise
    report.products = 1
    if (amplification := product.amplification()) > coded.code.amplification_limit:
        report.warnings.append(lost_digits(amplification))
    _tell_scheduler(report)
    return product.result()


def encode_stripe(
    route: Route,
    assemble: Callable[[Any], Array],
    blocks: Any,
    location: Location,
    layout: Layout,
    parity: Array,
    stripe: int,
) -> list[int]:
    """Return the exponents' checksum, then the shards', in a form that needs no pickle."""
    if (plugin := _plugin()) is None:
        raise Reschedule
    with plugin.writing(layout.generation):
        written = write_stripe(location, layout, parity, stripe, assemble(blocks))
    return [written.exponents, *written.shards]
