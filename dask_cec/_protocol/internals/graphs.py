"""What building task graphs needs of Dask, and Dask does not promise. Tests check each part."""

import uuid
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask._task_spec import (
    DataNode,
    List,
    Task,
    TaskRef,
    convert_legacy_graph,
    cull,
)
from dask.array.core import concatenate3
from dask.base import get_scheduler
from dask.core import flatten, toposort
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.typing import Key
from dask.utils import deepmap
from distributed.shuffle._core import P2PBarrierTask

__all__ = ["DataNode", "List", "Task", "TaskRef"]


class UnfusedTask(Task):
    """A task that keeps its key and class through graph optimisation."""

    __slots__ = ()

    @property
    def block_fusion(self) -> bool:
        return True

    def in_place_of_finalize(self, key: Key) -> Task:
        """Return this task under the one-off ``key`` that only a blocked ``compute()`` knows."""
        return type(self)(key, self.func, *self.args)


def plans_queries() -> bool:
    """Whether arrays are expressions, as under ``array.query-planning``, rather than graphs."""
    return da.Array is not da.core.Array


def new_name(stem: str) -> str:
    """Return a name for a layer that no other graph has."""
    return f"{stem}-{uuid.uuid4().hex}"


def rechunked(array: Any, chunks: tuple[Any, ...]) -> Any:
    """Rechunk an array. Expressions would choose a P2P shuffle, which they cannot yet run."""
    return array.rechunk(chunks, method="tasks" if plans_queries() else None)


def graph_of(array: Any, *, optimized: bool = False) -> tuple[HighLevelGraph, list[Any]]:
    """Return a Dask array's graph, with its annotations, and the nested keys of its blocks."""
    if plans_queries():
        array = array.optimize()
    graph = array.__dask_graph__()
    keys = array.__dask_keys__()
    if optimized and not is_annotated(graph):
        graph = array.__dask_optimize__(graph, keys)
    return in_layers(graph), keys


def is_annotated(graph: Any) -> bool:
    """Whether any layer has annotations, which fusing its tasks would drop."""
    layers = graph.layers.values() if isinstance(graph, HighLevelGraph) else ()
    return any(layer.annotations for layer in layers)


def in_layers(graph: Any) -> HighLevelGraph:
    """Return any graph as a `HighLevelGraph`."""
    if isinstance(graph, HighLevelGraph):
        return graph
    return HighLevelGraph.from_collections(new_name("graph"), graph)


def extended(
    graph: HighLevelGraph | None, name: str, tasks: Iterable[Task | DataNode]
) -> HighLevelGraph:
    """Return ``graph`` with one more layer, whose tasks may use its results."""
    layers = {} if graph is None else graph.layers
    needs = {} if graph is None else graph.dependencies
    last = set(layers).difference(*needs.values())
    layer = MaterializedLayer({task.key: task for task in tasks})
    return HighLevelGraph({**layers, name: layer}, {**needs, name: last})


def mapped(
    graph: HighLevelGraph, keys: list[Any], stem: str, function: Callable[[Any], Any]
) -> tuple[HighLevelGraph, str, list[Any]]:
    """Apply a function to each block. Return the graph, and the new blocks' name and keys."""
    name = new_name(stem)
    tasks = [Task((name, *key[1:]), function, TaskRef(key)) for key in flatten(keys)]
    return extended(graph, name, tasks), name, deepmap(lambda key: (name, *key[1:]), keys)


def partitions_of(frame: Any) -> tuple[HighLevelGraph, list[Key]]:
    """Return a Dask frame's graph, and the keys of its partitions."""
    frame = frame.optimize()
    return in_layers(frame.__dask_graph__()), frame.__dask_keys__()


def finalized(collection: Any, blocks: list[Any]) -> Any:
    """Join the values of an array's or a frame's keys, as its ``compute`` would."""
    finalize, arguments = collection.__dask_postcompute__()
    return finalize(blocks, *arguments)


def array_of(
    graph: HighLevelGraph, name: str, chunks: tuple[Any, ...], dtype: Any, meta: Any = None
) -> da.Array:
    """Return the Dask array whose blocks are ``(name, i, ...)``. A name is ``prefix-token``."""
    meta = np.empty((0,) * len(chunks), dtype) if meta is None else meta
    if not plans_queries():
        return da.Array(graph, name, chunks, meta=meta)
    from dask.array._array_expr._io import FromGraph

    # Given our token, it neither hashes the whole graph nor renames the blocks.
    prefix, _, token = name.rpartition("-")
    expression = FromGraph(graph.to_dict(), meta, chunks, [], prefix, _determ_token=token)
    return da.Array(expression)  # type: ignore[call-arg]


def tasks_of(graph: HighLevelGraph) -> dict[Key, Any]:
    """Return each key's task, which knows its ``dependencies``. Futures are left out."""
    return dict(convert_legacy_graph(graph.to_dict()))


def lineages(graph: HighLevelGraph) -> dict[Key, int]:
    """Give the same number to tasks that the same layers lead to."""
    tasks = tasks_of(graph)
    needs = {key: {k for k in task.dependencies if k in tasks} for key, task in tasks.items()}
    lineage: dict[Key, int] = {}
    for key in toposort(tasks, needs):
        layer = key[0] if isinstance(key, tuple) else key
        lineage[key] = hash((layer, frozenset(lineage[needed] for needed in needs[key])))
    return lineage


def needed_for(tasks: Mapping[Key, Any], keys: list[Key]) -> dict[Key, Any]:
    """Return only the tasks that ``keys`` depend on."""
    # With as many keys as tasks, cull would keep them all.
    return cull(dict(tasks), [key for key in keys if key in tasks])


def is_shuffle(task: object) -> bool:
    """Whether a task is the barrier of a P2P shuffle."""
    return isinstance(task, P2PBarrierTask)


def skip_finalize(array: da.Array) -> None:
    """Save ``compute()`` the last task, which copies the chunks into one on some worker.

    The array's own optimiser is left alone: ``dask.compute`` groups collections by optimiser, and
    returns interleaved groups out of order.
    """
    if any(count > 1 for count in array.numblocks):
        array.compute = partial(_compute_and_join_locally, array)  # type: ignore[method-assign]
    elif not plans_queries():  # an expression needs no help
        array.compute = partial(_compute_directly, array, array.name)  # type: ignore[method-assign]


def _compute_and_join_locally(array: da.Array, **options: Any) -> Any:
    """Compute an array, and join its chunks here. Dask's worker may lack the room."""
    get = get_scheduler(scheduler=options.pop("scheduler", None), collections=[array])
    options.pop("traverse", None)
    graph, keys = graph_of(array, optimized=options.pop("optimize_graph", True))
    name = new_name("cec-result")
    blocks = list(flatten(keys))
    if all(isinstance(graph.get(key), UnfusedTask) for key in blocks):
        last_tasks = [graph[key].in_place_of_finalize((name, *key[1:])) for key in blocks]
        graph = extended(graph, name, last_tasks)
        keys = deepmap(lambda key: (name, *key[1:]), keys)
    return concatenate3(get(graph, keys, **options))


def _compute_directly(array: da.Array, name: str, **options: Any) -> Any:
    """Compute an array of one chunk, whose own task then gives the result."""
    duplicate = array.copy()
    if array.name == name:  # not since changed in place
        duplicate.__dask_optimize__ = _optimize_without_finalize
    return duplicate.compute(**options)


def _optimize_without_finalize(graph: Any, keys: Any, **options: Any) -> Any:
    """Optimise as Dask does, and put our last task in the place of its own."""
    tasks = da.Array.__dask_optimize__(graph, keys, **options)
    (key,) = flatten([keys])
    if isinstance(tasks, dict) and not isinstance(tasks[key], UnfusedTask):
        (last,) = tasks[key].dependencies
        tasks[key] = tasks.pop(last).in_place_of_finalize(key)
    return tasks
