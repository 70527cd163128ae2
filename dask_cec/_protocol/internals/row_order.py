"""What orders a Dask collection's rows, and one graph for several. Dask promises none of this."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import dask.array as da
from dask._expr import _ExprSequence
from dask._task_spec import (
    Alias,
    Task,
    TaskRef,
    _execute_subgraph,
)
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key
from distributed import Future, Scheduler, wait
from distributed.scheduler import TaskState

from dask_cec._protocol.internals.graphs import (
    extended,
    graph_of,
    in_layers,
    is_annotated,
    is_shuffle,
    new_name,
    plans_queries,
    tasks_of,
)

# How the names begin of a frame's layers whose order of rows depends on their input's partitions.
_REORDERING = {
    *("simpleshuffle", "taskshuffle", "diskshuffle", "p2pshuffle"),
    *("hashjoinp2p", "broadcastjoin", "stackpartitioninterleaved", "sort_index"),
}


class RowOrder(NamedTuple):
    """What decides the order of a collection's rows, besides the order of its source's."""

    # The layers that move rows about. Two collections with the same ones are in the same order.
    layers: frozenset[str] = frozenset()
    # Whether it is a frame, or an array that was made from one.
    is_of_frame: bool = False

    @property
    def is_repeatable(self) -> bool:
        """A shuffle on disk leaves rows in the order in which its tasks happened to run."""
        return not any(layer.startswith("diskshuffle-") for layer in self.layers)


def array_order(graph: HighLevelGraph) -> RowOrder:
    """Return the order of the array that has this graph.

    An array that is made from a frame has that frame's optimised tasks, already written out.
    """
    layers = set()
    is_of_frame = False
    for layer in graph.layers.values():
        if not layer.is_materialized():
            continue
        for key, task in _unfused(layer):
            if isinstance(key, tuple) and isinstance(key[0], str):
                is_of_frame |= key[0].startswith("values-")
                if _reorders(key, task):
                    layers.add(key[0])
    return RowOrder(frozenset(layers), is_of_frame or bool(layers))


def _unfused(tasks: Mapping[Key, Any]) -> Iterator[tuple[Key, Any]]:
    """Yield each key and task, with fused tasks taken apart."""
    for key, task in tasks.items():
        if isinstance(task, Task) and task.func is _execute_subgraph:
            yield from _unfused(task.args[0])
        else:
            yield key, task


def _reorders(key: tuple[Any, ...], task: Any) -> bool:
    """Whether a task's order of rows depends on how its input is partitioned."""
    if isinstance(task, Future | Alias):  # a persisted result keeps the name of its last step
        return False
    stem = key[0].rpartition("-")[0]
    if stem == "blockwisemerge" and isinstance(task, Task):
        # pandas keeps the left side's order, and each of its partitions is used once.
        follows_left = task.kwargs["how"] in ("left", "inner", "leftsemi")
        return not follows_left or task.args[0].key[1] != key[1]
    function = task.func if isinstance(task, Task) else None
    is_sort = getattr(function, "__qualname__", None) == "SortValuesBlockwise.operation"
    return is_sort or stem in _REORDERING


def futures_in(graph: HighLevelGraph) -> dict[Any, "Future[Any]"]:
    """Return one future of each persisted collection that the graph uses, by its name."""
    written = (layer for layer in graph.layers.values() if layer.is_materialized())
    futures = (task for layer in written for task in layer.values() if isinstance(task, Future))
    return {future.key[0]: future for future in futures if isinstance(future.key, tuple)}


def shuffles_behind(futures: "Iterable[Future[Any]]") -> frozenset[str]:
    """Return the layers that moved these results' rows about. Only the scheduler knows them."""
    futures = list(futures)
    if not futures:
        return frozenset()
    wait(futures)  # or the scheduler may not have their tasks yet
    keys = [future.key for future in futures]
    try:
        return frozenset(futures[0].client.run_on_scheduler(_shuffles_behind, keys))
    except (ValueError, ImportError):  # it blocks that handler, or lacks this package
        return frozenset()


def _shuffles_behind(keys: list[Key], dask_scheduler: Scheduler) -> list[str]:
    """The part of `shuffles_behind` that runs on the scheduler."""
    persisted = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
    # Beside a frame of several partitions, a lone one is a table to look things up in.
    frontier = [task for task in persisted if len(task.group) > 1] or persisted
    seen = set(frontier)
    while frontier:
        new = {task for task in frontier.pop().dependencies - seen if not _is_broadcast(task)}
        seen |= new
        frontier.extend(new)
    layers = {str(task.key[0]) for task in seen if isinstance(task.key, tuple)}
    return [layer for layer in layers if layer.rpartition("-")[0] in _REORDERING]


def _is_broadcast(task: TaskState) -> bool:
    """Whether it is a lone partition that many others use, as a mean or a small table is."""
    is_lone = isinstance(task.key, tuple) and len(task.group) == 1
    return is_lone and len(task.dependents) > len({user.group for user in task.dependents})


def frame_order(frame: Any) -> RowOrder:
    """Return the order of a Dask frame or series."""
    return _expression_order(frame.expr.optimize(fuse=False))


def _expression_order(lowered: Any) -> RowOrder:
    """Return the order of a frame's optimised expression.

    What only leads to a value that every partition gets, such as a mean, is left out.
    """
    from dask.dataframe.dask_expr._expr import Blockwise
    from dask.dataframe.dask_expr._merge import Merge

    names = set()
    frontier = [lowered]
    while frontier:
        expression = frontier.pop()
        names.add(expression._name)
        is_blockwise = isinstance(expression, Blockwise) and not isinstance(expression, Merge)
        for source in expression.dependencies():
            is_broadcast = is_blockwise and expression._broadcast_dep(source)
            if is_broadcast and (expression.npartitions > 1 or not source.ndim):
                continue
            if source._name not in names:
                frontier.append(source)
    layers = array_order(in_layers(lowered.__dask_graph__())).layers
    return RowOrder(layers & names, is_of_frame=True)


class JointGraph(NamedTuple):
    """One graph for several collections, with the nested keys and the order of each."""

    graph: HighLevelGraph
    keys: list[list[Any]]
    orders: list[RowOrder]


def joint_graph(collections: Sequence[Any]) -> JointGraph:
    """Optimise arrays and frames so that the tasks that they share stay shared."""
    frames = [frame.expr for frame in collections if not isinstance(frame, da.Array)]
    # Fusion would copy shared tasks into each frame.
    lowered = iter(_ExprSequence(*frames).optimize(fuse=False).operands if frames else [])
    all_graphs = []
    all_keys = []
    all_orders = []
    for collection in collections:
        if isinstance(collection, da.Array):
            graph, keys = graph_of(collection)
            order = array_order(graph)
        else:
            expression = next(lowered)
            graph = in_layers(expression.__dask_graph__())
            keys = expression.__dask_keys__()
            order = _expression_order(expression)
        all_graphs.append(graph)
        all_keys.append(keys)
        all_orders.append(order)
    graph = HighLevelGraph.merge(*all_graphs)
    if not frames and not is_annotated(graph) and not plans_queries():
        graph = in_layers(da.Array.__dask_optimize__(graph, all_keys))
    return JointGraph(graph, all_keys, all_orders)


def _ancestors(tasks: Mapping[Key, Any], keys: list[Any]) -> set[Key]:
    """Return ``keys``, and those of every task and future that they need."""
    ancestors = set(flatten(keys))
    frontier = list(ancestors)
    while frontier:
        key = frontier.pop()
        if key in tasks:
            new = tasks[key].dependencies - ancestors
            ancestors |= new
            frontier.extend(new)
    return ancestors


def apart_from_first(graph: HighLevelGraph, keys: list[list[Any]]) -> list[bool]:
    """Return for each later collection whether it shares no task with the first."""
    if len(keys) == 1:
        return []
    tasks = tasks_of(graph)
    first = _ancestors(tasks, keys[0])
    return [first.isdisjoint(_ancestors(tasks, other_keys)) for other_keys in keys[1:]]


def bundled(graph: HighLevelGraph, columns: list[list[Key]]) -> tuple[HighLevelGraph, list[Key]]:
    """Add a task for each row of ``columns``, which returns those keys' values in a tuple.

    It takes in the tasks that lead to them from what all the columns share.
    """
    tasks = {} if is_annotated(graph) else tasks_of(graph)
    needed = [_ancestors(tasks, column) for column in columns]
    name = new_name("cec-bundle")
    rows = enumerate(zip(*columns, strict=True))
    roots = [Task((name, n), _as_tuple, *map(TaskRef, keys)) for n, keys in rows]
    used = [tasks[key] for key in set.union(*needed) if key in tasks]
    users = Counter(key for task in (*used, *roots) for key in task.dependencies)
    shared = set.intersection(*needed)

    def can_fuse(key: Key) -> bool:
        if key in shared or type(tasks.get(key)) not in (Task, Alias):
            return False
        # The scheduler places the tasks that follow a P2P barrier by their own keys.
        return not any(is_shuffle(tasks.get(source)) for source in tasks[key].dependencies)

    bundles: list[Any] = []
    for root in roots:
        group = [root]
        users_inside: Counter[Key] = Counter()
        for member in group:
            for key in member.dependencies:
                users_inside[key] += 1
                if users_inside[key] == users[key] and can_fuse(key):
                    group.append(tasks[key])
        bundles.append(Task.fuse(*group, key=root.key) if len(group) > 1 else root)
    return extended(graph, name, bundles), [root.key for root in roots]


def _as_tuple(*values: Any) -> tuple[Any, ...]:
    return values
