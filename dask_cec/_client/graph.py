"""The task graphs: a lazy product, and the matrix itself read back from the store."""

import math
import uuid
from collections.abc import Iterator
from functools import partial
from itertools import accumulate, cycle, pairwise, starmap
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import tokenize
from dask.typing import Key

from dask_cec._client.chunking import SMALLEST_RANGE, Chunks, cut, groups
from dask_cec._client.matrix import ClientMatrix
from dask_cec._coding.operand import result_dtype
from dask_cec._inputs import arguments, arrays, locality
from dask_cec._inputs.order import ROW_DATA_TASKS
from dask_cec._planning.jobs import Job
from dask_cec._planning.tree import FanOut
from dask_cec._planning.workers import LiveWorker
from dask_cec._protocol.internals import graphs
from dask_cec._protocol.internals.graphs import List, Task, TaskRef
from dask_cec._protocol.messages import MatrixSpec
from dask_cec._protocol.routes import Route, RoutedTask
from dask_cec._store.extras import RowDataLayout
from dask_cec._types import Array
from dask_cec._worker import tasks

# A larger operand is not copied into each of many tasks, since tasks cannot spill.
_SMALL_OPERAND = 1 << 16


def product(
    matrix: ClientMatrix, given: Array | da.Array, *, transposed: bool, chunks: Chunks = None
) -> da.Array:
    """Return ``X @ given`` or ``X.T @ given``, which stays right whatever workers come and go."""
    return _LazyProduct(matrix, given, transposed).build(chunks)


class _LazyProduct:
    """Builds the task graph of one product, as a Dask array."""

    def __init__(self, matrix: ClientMatrix, given: Array | da.Array, transposed: bool) -> None:
        link = matrix.link()
        spec = matrix.spec
        lineup = link.fresh()
        self._matrix = link.matrix
        self._workers = link.prompt(lineup)
        self._room = lineup.room
        self._given = given
        self._transposed = transposed
        self._token = uuid.uuid4().hex
        self._graph: HighLevelGraph | None = None
        self._blocks: list[Any] = []
        if isinstance(given, da.Array):
            graph, self._blocks = graphs.graph_of(given)
            self._graph = locality.for_workers(graph)
            if self._graph is None:
                self._given = given = arguments.computed(given, "The operand")
                rows, width = link.matrix.shape
                arrays.check_operand(given.shape, (width, rows) if transposed else (rows, width))
        self._dtype = result_dtype(link.matrix.dtype, given.dtype)
        self._columns = int(given.shape[1]) if given.ndim == 2 and given.shape[1] > 0 else 1
        self._route = partial(
            Route, spec.id, spec.settings.timeout, self._token, kind=(transposed, self._columns)
        )

    def build(self, chunks: Chunks) -> da.Array:
        rows, width = self._matrix.shape
        room = self._room
        itemsize = self._dtype.itemsize
        row_bytes = self._columns * itemsize
        workers = max(1, len(self._workers))
        if self._transposed:
            traffic = self._matrix.traffic(rows=row_bytes, sums=row_bytes * width)
        else:
            traffic = self._matrix.traffic(rows=row_bytes, operand=row_bytes * width)
        links = FanOut.of(traffic, workers, room).first
        # A task for each worker would send them all the operand, or fetch all their sums.
        is_tree = links < workers
        if self._transposed:
            sums = self._matrix.sums_held(self._workers, self._dtype)
            senders = workers if self._matrix.repeatable else links
            copies = 1 + sums * (1 + senders)
        else:
            copies = 2
        room.require_short_side(width, self._columns, itemsize, copies)
        if not self._transposed:
            heights = cut(rows, row_bytes, chunks, room, workers)
            if is_tree or len(heights) > 1 or not room.fits_as_one_chunk(rows * row_bytes):
                return self._forward_by_ranges(heights)
            return self._by_row_blocks()
        is_short = isinstance(self._given, np.ndarray) and rows * row_bytes < 2 * SMALLEST_RANGE
        if is_short and not is_tree:
            whole = self._by_row_blocks()
        else:
            whole = self._transposed_by_ranges(links)
        if chunks is None:
            return whole
        heights = cut(width, row_bytes, chunks, room, workers)
        if len(heights) == 1:
            return whole
        in_chunks: da.Array = graphs.rechunked(whole, (heights[0], -1)[: whole.ndim])
        return in_chunks

    def _add(self, stem: str, calls: list[tuple[Any, ...]], zeros: int = 0) -> list[Key]:
        name = f"cec-{stem}-{self._token}"
        new = [RoutedTask((name, n, *[0] * zeros), *call) for n, call in enumerate(calls)]
        self._graph = graphs.extended(self._graph, name, new)
        return [task.key for task in new]

    def _array(self, stem: str, calls: list[tuple[Any, ...]], heights: tuple[int, ...]) -> da.Array:
        self._add(stem, calls, self._given.ndim - 1)
        assert self._graph is not None
        chunks = heights, *((length,) for length in self._given.shape[1:])
        array = graphs.array_of(self._graph, f"cec-{stem}-{self._token}", chunks, self._dtype)
        graphs.skip_finalize(array)
        return array

    def _forward_operand(self, *, shared: bool = False) -> Any:
        """Return the operand, or a reference to the task that puts its blocks together."""
        if self._graph is None and not shared:
            # Inside the tasks rather than a task of its own, which would cost a scheduling round.
            return self._matrix.operand(np.asarray(self._given), transposed=self._transposed)
        blocks = self._given.copy() if self._graph is None else _references(self._blocks)
        (key,) = self._add("operand", [(tasks.prepare, self._route(), blocks)])
        return TaskRef(key)

    def _by_row_blocks(self) -> da.Array:
        """One task for each worker in the plan, and one task that decodes."""
        matrix = self._matrix
        operand = self._forward_operand()
        work_of: list[tuple[Any, ...]]
        if isinstance(operand, TaskRef):
            plan = matrix.spans_for(self._workers).items()
            work_of = [(a, matrix.job(own, np.empty(0)), operand) for a, own in plan]
        else:
            readers = [worker.address for worker in self._workers if matrix.avoids_parity]
            jobs = matrix.product(operand).needs(self._workers, [], readers) or {}
            # Reading the store is left to the decode, which knows what to do if that fails.
            work_of = [(address, job, None) for address, job in jobs.items() if not job.from_store]
        row_blocks = [
            (tasks.row_block, self._pinned(a, job), job, rest) for a, job, rest in work_of
        ]
        found = _references(self._add("rows", row_blocks))
        decode = tasks.decode, self._route(is_last=True), operand, found
        return self._array("decode", [decode], (matrix.shape[self._transposed],))

    def _pinned(self, address: str, job: Job) -> Route:
        work = self._matrix.work(job.spans, self._columns)
        return self._route(int(job.spans[0, 0]), work, address)

    def _forward_by_ranges(self, heights: tuple[int, ...]) -> da.Array:
        """Each chunk is a whole product on its rows, and the workers take turns to decode."""
        size = self._matrix.shape[1] * self._columns * self._dtype.itemsize
        operand = self._forward_operand(shared=size > _SMALL_OPERAND and len(heights) > 1)
        calls = [
            (tasks.forward_range, self._driving(number, worker), operand, rows)
            for number, (rows, worker) in enumerate(self._in_turn(heights))
        ]
        return self._array("range", calls, heights)

    def _in_turn(self, heights: tuple[int, ...]) -> Iterator[tuple[range, LiveWorker | None]]:
        """Pair each run of rows with the worker that is to drive it."""
        ranges = starmap(range, pairwise(accumulate(heights, initial=0)))
        return zip(ranges, cycle(self._workers or [None]))

    def _driving(self, number: int, worker: LiveWorker | None) -> Route:
        place = (worker.some_shard, 0.0, worker.address) if worker else ()
        return self._route(*place, is_last=True, drives=True, counts=not number)

    def _transposed_by_ranges(self, links: int) -> da.Array:
        """The operand's chunks stay where they are, and a worker gets only its own weights.

        No task adds up more sums than ``links``.
        """
        given = self._given
        height, width = self._matrix.shape
        row_bytes = self._columns * given.dtype.itemsize
        parts: list[tuple[Any, range | None, LiveWorker | None]]
        if isinstance(given, np.ndarray):
            # Each part costs the workers a sum apiece, so none should be shorter than a sum.
            count = max(1, min(len(self._workers), height // max(1, width)))
            heights = cut(height, row_bytes, "auto", self._room, count)
            parts = [(given[r.start : r.stop].copy(), r, n) for r, n in self._in_turn(heights)]
        elif math.isnan(given.shape[0]):
            what = "An operand whose chunks are of unknown size"
            self._room.require(2 * height * row_bytes, what, "Call its compute_chunk_sizes() first")
            parts = [(_references(self._blocks), None, None)]
        else:
            starts = [0, *accumulate(given.chunks[0])]
            parts = [
                (_references(self._blocks[run]), range(starts[run.start], starts[run.stop]), None)
                for run in groups(
                    given.chunks[0], row_bytes, min(width * row_bytes, self._room.chunk)
                )
            ]
        calls: list[tuple[Any, ...]] = [
            (tasks.transposed_range, self._driving(number, worker), blocks, rows)
            for number, (blocks, rows, worker) in enumerate(parts)
        ]
        if len(calls) > 1:
            keys = self._add("part", calls)
            while len(keys) > 1:
                step = max(2, min(links, 16))
                sums = [_references(keys[n : n + step]) for n in range(0, len(keys), step)]
                calls = [(tasks.add_up, self._route(is_last=True), parts) for parts in sums]
                keys = self._add(f"sum{len(keys)}", calls) if len(calls) > 1 else []
        return self._array("transposed", calls, (width,))


def _references(keys: Key | list[Any]) -> Any:
    if not isinstance(keys, list):
        return TaskRef(keys)
    return List(*map(_references, keys))


def stored(spec: MatrixSpec, transposed: bool, conjugated: bool) -> da.Array:
    """Each task turns its own stripe, which Dask cannot do for every kind of array."""
    layout = spec.manifest.layout
    order = -1 if transposed else 1
    name = f"cec-read-{uuid.uuid4().hex}"
    stripes = range(layout.stripes)
    read = (tasks.read_stripe, spec.location, spec.manifest)
    reads = [Task((name, *(n, 0)[::order]), *read, n, transposed, conjugated) for n in stripes]
    heights = tuple(rows.stop - rows.start for rows in map(layout.matrix_rows, stripes))
    graph = graphs.extended(None, name, reads)
    meta = layout.no_rows()
    chunks = (heights, layout.shape[1:])[::order]
    return graphs.array_of(graph, name, chunks, meta.dtype, meta.T if transposed else meta)


def row_data(spec: MatrixSpec, number: int, texts: tuple[str, ...] | None) -> da.Array:
    """Return one of the store's arrays of row data. Its name is the same each time."""
    extras = spec.manifest.extras
    vector = extras.row_data[number]
    generation = spec.manifest.layout.generation
    layout = RowDataLayout(generation, spec.manifest.layout.shape[0], extras.chunk_rows)
    dtype = np.dtype(vector.dtype if texts is None else object)
    if not layout.stripes:
        empty: da.Array = da.from_array(np.empty((0, *vector.row_shape), dtype), -1)
        return empty
    name = f"{ROW_DATA_TASKS}-{tokenize(str(spec.location), generation, number)}"
    decoded = None if texts is None else np.array(texts, object)
    read = partial(tasks.read_row_data, spec.location, spec.manifest, number, texts=decoded)
    chunks = range(layout.stripes)
    reads = [Task((name, chunk, 0)[: 2 + len(vector.row_shape)], read, chunk) for chunk in chunks]
    heights = tuple(rows.stop - rows.start for rows in map(layout.matrix_rows, chunks))
    sizes = heights, *((length,) for length in vector.row_shape)
    return graphs.array_of(graphs.extended(None, name, reads), name, sizes, dtype)
