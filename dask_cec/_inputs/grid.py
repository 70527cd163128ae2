"""A matrix that comes in blocks, each the result of a task: a Dask array's, or a file's chunks."""

import time
from bisect import bisect_left, bisect_right
from collections import ChainMap
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key
from distributed import Client, Future

from dask_cec._blocking import POLL_SECONDS
from dask_cec._errors import NotEnoughShardsError
from dask_cec._inputs import arrays, locality
from dask_cec._protocol.internals import graphs, on_worker
from dask_cec._protocol.internals.graphs import DataNode, Task, TaskRef
from dask_cec._store.visibility import UnseenSourceError

# How many blocks or stripes each stage of an encode holds at once: one in use, and the next.
BUFFERED = 2
# How many blocks' values one task joins.
_FAN_IN = 8


class Part(NamedTuple):
    """Some rows of the blocks that lie side by side."""

    keys: list[Key]
    rows: slice
    height: int


class Cluster(NamedTuple):
    """Where a grid's tasks run, if they can be sent."""

    client: Client
    # How long to wait for a first worker.
    timeout: float


@dataclass(frozen=True, eq=False)
class Grid:
    """The graph of a matrix's blocks, with their keys and sizes by row and column."""

    graph: HighLevelGraph
    keys: list[list[Key]]
    # The blocks' heights and widths, which are NaN where Dask does not know them.
    chunks: tuple[tuple[Any, ...], ...]
    cluster: Cluster
    # Whether it is for the client alone to read, whatever the rule in `locality` would allow.
    client_only: bool = False
    # Blocks that have been computed, or their futures. A task may be costly, or may write.
    _cached: dict[Key, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, array: da.Array, cluster: Cluster) -> "Grid":
        """Return the grid of a Dask array."""
        graph, keys = graphs.graph_of(array, optimized=True)
        return cls(graph, keys, array.chunks, cluster)

    @classmethod
    def sliced(
        cls, matrix: Any, bounds: Sequence[Sequence[int]], cluster: Cluster, *, client_only: bool
    ) -> "Grid":
        """Return the grid of a file, cut at ``bounds``: those of its rows, and of its columns.

        It avoids ``da.from_array``, which may name an array by pickling and unpickling it.
        """
        name = graphs.new_name("source")
        row_slices, column_slices = ([slice(*run) for run in pairwise(edges)] for edges in bounds)
        tasks = [
            Task((name, i, j), arrays.read_block, matrix, rows, columns)
            for i, rows in enumerate(row_slices)
            for j, columns in enumerate(column_slices)
        ]
        keys: list[list[Key]] = [
            [(name, i, j) for j in range(len(column_slices))] for i in range(len(row_slices))
        ]
        chunks = tuple(tuple(np.diff(edges).tolist()) for edges in bounds)
        return cls(graphs.extended(None, name, tasks), keys, chunks, cluster, client_only)

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.chunks[0]), sum(self.chunks[1])

    def mapped(self, stem: str, function: Callable[[Any], Any]) -> "Grid":
        """Return the grid of ``function`` of each block. ``stem`` begins its tasks' names."""
        graph, _, keys = graphs.mapped(self.graph, self.keys, stem, function)
        return replace(self, graph=graph, keys=keys)

    def parts(self, bounds: Sequence[int]) -> list[list[Part]]:
        """Return what each run of rows is made of, from top to bottom."""
        stripes: list[list[Part]] = [[] for _ in bounds[1:]]
        ends = pairwise(accumulate(self.chunks[0], initial=0))
        for keys, (first, last) in zip(self.keys, ends, strict=True):
            if first == last:
                continue
            for stripe in range(bisect_right(bounds, first) - 1, bisect_left(bounds, last)):
                start = max(first, bounds[stripe])
                stop = min(last, bounds[stripe + 1])
                # Open-ended, so that a chunk that is taller than it declares is noticed.
                rows = slice(start - first, None if stop == last else stop - first)
                stripes[stripe].append(Part(keys, rows, stop - start))
        return stripes

    def for_workers(self) -> HighLevelGraph | None:
        """Return the graph in a form for workers, or None if only the client can read it.

        Its tasks raise `UnseenSourceError` on a worker that turns out not to see the source.
        """
        return None if self.client_only else locality.for_workers(self.graph)

    def apply(
        self,
        function: Callable[[Any], Any],
        blocks: list[Key],
        *,
        keep: bool = False,
        keep_on_client: bool = True,
    ) -> list[Any]:
        """Return a small result for each block. ``keep`` saves the blocks for their next use."""
        name = graphs.new_name("cec-inspect")
        tasks = [Task((name, n), function, TaskRef(key)) for n, key in enumerate(blocks)]
        keys = [task.key for task in tasks]
        return self.compute(tasks, keys, blocks if keep else [], keep_on_client=keep_on_client)

    def reduce(
        self,
        groups: Sequence[Sequence[Key]],
        function: Callable[[Any], Any],
        join: Callable[..., Any],
        finish: Callable[[Any], Any] | None = None,
        *,
        keep: Sequence[Key] = (),
    ) -> list[Any]:
        """For each group of blocks, ``join`` their values of ``function`` in order, by a tree."""
        name = graphs.new_name("cec-reduce")
        tasks: list[Task] = []

        def add_task(work: Callable[..., Any], keys: Sequence[Key]) -> Key:
            tasks.append(Task((name, len(tasks)), work, *map(TaskRef, keys)))
            return tasks[-1].key

        results = []
        for blocks in groups:
            keys = [add_task(function, [key]) for key in blocks]
            while len(keys) > 1:
                keys = [add_task(join, keys[n : n + _FAN_IN]) for n in range(0, len(keys), _FAN_IN)]
            results.append(keys[0] if finish is None else add_task(finish, keys))
        return self.compute(tasks, results, keep, keep_on_client=False)

    def compute(
        self,
        tasks: list[Task],
        keys: list[Key],
        keep: Sequence[Key] = (),
        *,
        keep_on_client: bool = True,
    ) -> list[Any]:
        """Run more tasks on the blocks, on the workers if they can.

        ``keep``'s results are cached. Without ``keep_on_client``, only if workers computed them.
        """
        graph = self.for_workers()
        if graph is not None:
            graph = graphs.extended(graph, graphs.new_name("cec-inspect"), tasks)
            with suppress(UnseenSourceError):
                return self._compute_on_workers(graph, keys, keep)
        keep = keep if keep_on_client else ()
        values = self.compute_locally(tasks, [*keys, *keep])
        for key, block in zip(keep, values[len(keys) :], strict=True):
            self._cached[key] = DataNode(key, block)
        return values[: len(keys)]

    def _compute_on_workers(
        self, graph: HighLevelGraph, keys: list[Key], keep: Sequence[Key]
    ) -> list[Any]:
        """Return the values of ``keys``, and cache the futures of ``keep``."""
        client = self.cluster.client
        futures = client.get(graph, [*keys, *keep], sync=False)
        try:
            with on_worker.seceded():
                self._wait_for_a_worker(futures[0])
                values = client.gather(futures[: len(keys)])
            for key in reversed(keep):
                self._cached[key] = futures.pop()  # and so it is not released below
            return list(values)
        finally:
            for future in futures:
                future.release()

    def _wait_for_a_worker(self, future: "Future[Any]") -> None:
        """Return once the cluster has a worker or ``future`` is done, or time out."""
        client, timeout = self.cluster
        began = time.monotonic()
        while not future.done() and not client.nthreads():
            if time.monotonic() - began > timeout:
                raise NotEnoughShardsError(
                    f"No worker joined within {timeout:g} s to read A. Add workers, or pass a "
                    "longer timeout=."
                )
            with suppress(TimeoutError):
                future.exception(POLL_SECONDS)  # unlike `result`, it fetches nothing

    @cached_property
    def _tasks(self) -> dict[Key, Any]:
        return graphs.tasks_of(self.graph)

    @cached_property
    def _threads(self) -> int | None:
        """How many of the client's threads compute blocks. Each holds one."""
        # A bare file has no lock, as a Dask array may.
        return 1 if self.client_only else locality.threads_for(self.graph, BUFFERED)

    def compute_locally(self, tasks: list[Task], keys: list[Key]) -> list[Any]:
        """Run more tasks on the blocks in this process. A cached block is used up."""
        ready = {key: block for key, block in self._cached.items() if isinstance(block, DataNode)}
        known: ChainMap[Key, Any] = ChainMap({task.key: task for task in tasks}, ready, self._tasks)
        needed = locality.local_tasks(known, keys, self.cluster.client.get)
        for key in ready.keys() & needed.keys():
            del self._cached[key]
        return list(locality.run_locally(needed, keys, self._threads))

    def detached(self) -> "Grid":
        """Return the same grid, whose `release` leaves our cached blocks."""
        return replace(self, _cached={})

    def release(self) -> None:
        """Drop the cached blocks, here and on workers."""
        while self._cached:
            _, block = self._cached.popitem()
            if isinstance(block, Future):
                block.release()
