"""The task graphs: a lazy product, and the matrix itself read back from the store."""

import uuid
from functools import partial
from typing import Any

import dask.array as da
import distributed
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.typing import Key

from dask_cec._cluster import internals, tasks
from dask_cec._cluster.internals import List, Task, TaskRef
from dask_cec._cluster.messages import MatrixSpec
from dask_cec._cluster.tasks import Route, RoutedTask
from dask_cec._coding.blocks import collect
from dask_cec._errors import CECWarning
from dask_cec._planning.products import span_rows
from dask_cec._planning.speed import work
from dask_cec._store.layout import Manifest
from dask_cec._store.location import Location
from dask_cec._store.reading import Reader
from dask_cec._types import Array
from dask_cec._user import inputs
from dask_cec._user.session import Session


def product(session: Session, given: Array | da.Array, *, transposed: bool) -> da.Array:
    """Build one row-block task for each worker in the plan, and one task that decodes."""
    coded, link = session.parts()
    spec, token = session.spec, uuid.uuid4().hex
    shape = spec.manifest.layout.shape
    route = partial(Route, spec.id, spec.settings.timeout, token)
    holders = link.fresh().holders
    plan = coded.plan(holders)
    layers: dict[str, Any] = {}
    inputs_of: dict[str, set[str]] = {}

    def add_layer(name: str, new: list[Task], needs: set[str]) -> None:
        layers[name] = MaterializedLayer({task.key: task for task in new})
        inputs_of[name] = needs

    operand: object
    jobs: dict[str, Any]
    upstream = set()
    if isinstance(given, da.Array):
        layers.update(given.dask.layers)
        inputs_of.update(given.dask.dependencies)
        name = f"cec-operand-{token}"
        assemble = partial(_assemble_operand, matrix_shape=shape[::-1] if transposed else shape)
        arguments: tuple[object, ...] = (
            assemble,
            _references(given.__dask_keys__()),
            transposed,
            holders,
        )
        add_layer(
            name,
            [RoutedTask((name, 0), tasks.prepare, route(), *arguments)],
            {*given.__dask_layers__()},
        )
        operand, upstream = TaskRef((name, 0)), {name}
        jobs = dict.fromkeys(plan.jobs if plan else (), operand)
    else:
        # Inside the tasks rather than a task of its own, which would cost a scheduling round.
        operand = coded.operand(given, shape, transposed=transposed)
        jobs = coded.product(operand).needs(holders, []) or {}

    name = f"cec-rows-{token}"
    columns = given.shape[1] if given.ndim == 2 and given.shape[1] > 0 else 1
    row_blocks: list[Task] = []
    for address, spans in plan.jobs.items() if plan else ():
        pinned = route(int(spans[0, 0]), work(span_rows(spans) / coded.rows, int(columns)))
        arguments = pinned, jobs[address], address
        row_blocks.append(RoutedTask((name, len(row_blocks)), tasks.row_block, *arguments))
    add_layer(name, row_blocks, upstream)

    result = f"cec-decode-{token}"
    found = _references([task.key for task in row_blocks])
    key = result, *[0] * given.ndim
    decode = RoutedTask(key, tasks.decode, route(is_last=True), operand, found)
    add_layer(result, [decode], upstream | {name})

    dtype = np.result_type(coded.dtype, given.dtype.newbyteorder("="))
    chunks = tuple((length,) for length in (shape[transposed], *given.shape[1:]))
    meta = np.empty((0,) * given.ndim, dtype)
    array = da.Array(HighLevelGraph(layers, inputs_of), result, chunks, meta=meta)
    internals.skip_finalize(array)
    return array


def _references(keys: Key | list[Any]) -> Any:
    if not isinstance(keys, list):
        return TaskRef(keys)
    return List(*map(_references, keys))


def _assemble_operand(blocks: Any, matrix_shape: tuple[int, int]) -> Array:
    given = inputs.assemble(blocks, "The operand")
    inputs.check_operand(given.shape, matrix_shape)
    return given


def matrix(spec: MatrixSpec) -> da.Array:
    layout = spec.manifest.layout
    name = f"cec-read-{uuid.uuid4().hex}"
    graph = {
        (name, stripe, 0): Task(
            (name, stripe, 0), _read_stripe, spec.location, spec.manifest, stripe
        )
        for stripe in range(layout.stripes)
    }
    heights = tuple(rows.stop - rows.start for rows in map(layout.matrix_rows, range(len(graph))))
    return da.Array(graph, name, (heights, layout.shape[1:]), meta=np.empty((0, 0), layout.dtype))


def _read_stripe(location: Location, manifest: Manifest, stripe: int) -> Array:
    reader, rows = Reader(location, manifest), manifest.layout.matrix_rows(stripe)
    blocks = reader.stripe(stripe, scaled=False)
    for notice in reader.notices():
        distributed.warn(notice, CECWarning)
    return collect(blocks)[: rows.stop - rows.start, : manifest.layout.shape[1]]
