"""The task graphs: a lazy product, and the matrix itself read back from the store."""

import uuid
from functools import partial
from typing import Any

import dask.array as da
import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.typing import Key

from dask_cec._client import travel
from dask_cec._client.matrix import ClientMatrix
from dask_cec._planning.products import span_rows
from dask_cec._planning.speed import work
from dask_cec._protocol import arrays, internals
from dask_cec._protocol.internals import List, Task, TaskRef
from dask_cec._protocol.messages import MatrixSpec
from dask_cec._protocol.routes import Route, RoutedTask
from dask_cec._types import Array
from dask_cec._worker import tasks


def product(matrix: ClientMatrix, given: Array | da.Array, *, transposed: bool) -> da.Array:
    """Build one row-block task for each worker in the plan, and one task that decodes."""
    link, spec, token = matrix.link(), matrix.spec, uuid.uuid4().hex
    shape = spec.manifest.layout.shape
    own_shape = shape[::-1] if transposed else shape
    columns = given.shape[1] if given.ndim == 2 and given.shape[1] > 0 else 1
    route = partial(Route, spec.id, spec.settings.timeout, token, kind=(transposed, columns))
    workers = link.prompt(link.fresh())
    plan = link.matrix.plan(workers)

    graph = None
    if isinstance(given, da.Array):
        graph, blocks = internals.graph_of(given)
        if (graph := travel.for_workers(graph)) is None:
            given = computed(given)
            arrays.check_operand(given.shape, own_shape)

    operand: object
    jobs: dict[str, Any]
    if isinstance(given, da.Array):
        name = f"cec-operand-{token}"
        arguments: tuple[object, ...] = _references(blocks), transposed, workers
        prepare = RoutedTask((name, 0), tasks.prepare, route(), *arguments)
        graph, operand = internals.extended(graph, name, [prepare]), TaskRef(prepare.key)
        jobs = dict.fromkeys(plan.jobs if plan else (), operand)
    else:
        # Inside the tasks rather than a task of its own, which would cost a scheduling round.
        operand = link.matrix.operand(given, shape, transposed=transposed)
        jobs = link.matrix.product(operand).needs(workers, []) or {}

    name = f"cec-rows-{token}"
    row_blocks: list[Task] = []
    for address, spans in plan.jobs.items() if plan else ():
        pinned = route(int(spans[0, 0]), work(span_rows(spans) / link.matrix.rows, int(columns)))
        arguments = pinned, jobs[address], address
        row_blocks.append(RoutedTask((name, len(row_blocks)), tasks.row_block, *arguments))
    graph = internals.extended(graph, name, row_blocks)

    result = f"cec-decode-{token}"
    found = _references([task.key for task in row_blocks])
    key = result, *[0] * given.ndim
    decode = RoutedTask(key, tasks.decode, route(is_last=True), operand, found)
    graph = internals.extended(graph, result, [decode])

    dtype = np.result_type(link.matrix.dtype, given.dtype.newbyteorder("="))
    chunks = tuple((length,) for length in (shape[transposed], *given.shape[1:]))
    array = internals.array_of(graph, result, chunks, dtype)
    internals.skip_finalize(array)
    return array


def computed(operand: da.Array) -> Array:
    graph, keys = internals.graph_of(operand, optimized=True)
    blocks = travel.compute(graph, keys, get_scheduler() or dask.threaded.get)
    return arrays.assemble(blocks, "The operand")


def _references(keys: Key | list[Any]) -> Any:
    if not isinstance(keys, list):
        return TaskRef(keys)
    return List(*map(_references, keys))


def stored(spec: MatrixSpec) -> da.Array:
    layout = spec.manifest.layout
    name = f"cec-read-{uuid.uuid4().hex}"
    stripes = range(layout.stripes)
    reads = [
        Task((name, n, 0), tasks.read_stripe, spec.location, spec.manifest, n) for n in stripes
    ]
    heights = tuple(rows.stop - rows.start for rows in map(layout.matrix_rows, stripes))
    graph = internals.extended(None, name, reads)
    return internals.array_of(graph, name, (heights, layout.shape[1:]), layout.dtype)
