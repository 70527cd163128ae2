"""Everything that leans on what Dask does not promise. tests/test_internals.py checks each."""

import asyncio
import pickle
import time
import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask._task_spec import DataNode, List, Task, TaskRef, convert_legacy_graph, cull
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.typing import Key
from distributed import Client, Scheduler, Worker, WorkerPlugin
from distributed.core import ConnectionPool, Status
from distributed.scheduler import TaskState, WorkerState, heartbeat_interval
from distributed.shuffle._core import P2PBarrierTask
from distributed.worker import thread_state
from tornado.routing import PathMatches

__all__ = ["DataNode", "List", "Task", "TaskRef"]

_TRANSFER = "Ephemeral Worker->Worker for gather"
_NOWHERE = frozenset({"dask-cec://no-worker-yet"})


class UnfusedTask(Task):
    """A task that keeps its key and class through graph optimisation."""

    __slots__ = ()

    @property
    def block_fusion(self) -> bool:
        return True


def _plans_queries() -> bool:
    """Whether arrays are expressions, as under ``array.query-planning``, rather than graphs."""
    return da.Array is not da.core.Array


def rechunked(array: Any, chunks: tuple[int, ...]) -> Any:
    """Expressions choose a P2P shuffle for a large array, though they cannot yet run one."""
    return array.rechunk(chunks, method="tasks" if _plans_queries() else None)


def graph_of(array: Any, *, optimized: bool = False) -> tuple[HighLevelGraph, list[Any]]:
    """Return a Dask array's graph, with its annotations, and the nested keys of its blocks."""
    if _plans_queries():
        array = array.optimize()
    graph, keys = array.__dask_graph__(), array.__dask_keys__()
    layers = graph.layers.values() if isinstance(graph, HighLevelGraph) else ()
    # Fusion would drop the annotations.
    if optimized and not any(layer.annotations for layer in layers):
        graph = array.__dask_optimize__(graph, keys)
    if not isinstance(graph, HighLevelGraph):
        graph = HighLevelGraph.from_collections(f"graph-{uuid.uuid4().hex}", graph)
    return graph, keys


def extended(graph: HighLevelGraph | None, name: str, tasks: Iterable[Task]) -> HighLevelGraph:
    """Return ``graph`` with one more layer, whose tasks may use its results."""
    layers, needs = (graph.layers, graph.dependencies) if graph is not None else ({}, {})
    last = set(layers).difference(*needs.values())
    layer = MaterializedLayer({task.key: task for task in tasks})
    return HighLevelGraph({**layers, name: layer}, {**needs, name: last})


def array_of(graph: HighLevelGraph, name: str, chunks: tuple[Any, ...], dtype: Any) -> da.Array:
    """Return the Dask array whose blocks are ``(name, i, ...)``. A name is ``prefix-token``."""
    meta = np.empty((0,) * len(chunks), dtype)
    if not _plans_queries():
        return da.Array(graph, name, chunks, meta=meta)
    from dask.array._array_expr._io import FromGraph

    # Given our token, it neither hashes the whole graph nor renames the blocks.
    prefix, _, token = name.rpartition("-")
    expression = FromGraph(graph.to_dict(), meta, chunks, [], prefix, _determ_token=token)
    return da.Array(expression)  # type: ignore[call-arg]


def tasks_of(graph: HighLevelGraph) -> dict[Key, Any]:
    """Return each key's task, which knows its ``dependencies``. Futures are left out."""
    return dict(convert_legacy_graph(graph.to_dict()))


def needed_for(tasks: dict[Key, Any], keys: list[Key]) -> dict[Key, Any]:
    # With as many keys as tasks, cull would keep them all.
    return cull(tasks, [key for key in keys if key in tasks])


def is_shuffle(task: object) -> bool:
    return isinstance(task, P2PBarrierTask)


def skip_finalize(array: da.Array) -> None:
    """Save ``compute()`` on a one-chunk array the scheduling round that only copies the chunk.

    The array's own optimiser is left alone: ``dask.compute`` groups collections by optimiser, and
    returns interleaved groups out of order.
    """
    if not _plans_queries():  # an expression needs no help
        array.compute = partial(_compute_directly, array, array.name)  # type: ignore[method-assign]


def _compute_directly(array: da.Array, name: str, **options: Any) -> Any:
    twin = array.copy()
    if array.name == name:  # not since changed in place
        twin.__dask_optimize__ = _optimize_without_finalize
    return twin.compute(**options)


def _optimize_without_finalize(graph: Any, keys: Any, **options: Any) -> Any:
    tasks = da.Array.__dask_optimize__(graph, keys, **options)
    (key,) = flatten([keys])
    if isinstance(tasks, dict) and not isinstance(tasks[key], UnfusedTask):
        (last,) = tasks[key].dependencies
        tasks[key] = tasks.pop(last).substitute({}, key=key)
    return tasks


def _stimulus() -> str:
    return f"cec-{uuid.uuid4().hex}"


# On the scheduler.


async def add_worker_plugin(scheduler: Scheduler, address: str, plugin: WorkerPlugin) -> None:
    """Install on one worker. With Dask's own list, a worker that cannot unpickle it would die."""
    add = getattr(scheduler.rpc(address), "plugin-add")
    reply = await add(plugin=pickle.dumps(plugin), name=None)
    if reply["status"] != "OK":
        raise RuntimeError(reply["exception_text"])


def restrict(task: TaskState, addresses: set[str]) -> None:
    """Pin strictly, as a loose pin can be stolen. With no address, hold the task back."""
    task.worker_restrictions = addresses or set(_NOWHERE)
    task.loose_restrictions = False
    # Those of the surrounding graph would leave it nowhere to run.
    task.resource_restrictions = task.host_restrictions = None


def forgive(task: TaskState) -> None:
    """Stop the deaths of workers from counting towards ``KilledWorker``."""
    task.suspicious = 0


def run_again(scheduler: Scheduler, keys: Iterable[Key]) -> None:
    """Take tasks, or their results, away from their workers. Dask reruns those still needed."""
    if recommendations := dict.fromkeys(keys, "released"):
        scheduler.transitions(recommendations, _stimulus())  # type: ignore[arg-type]


def fail(scheduler: Scheduler, task: TaskState, error: Exception) -> None:
    """End a task that is ``waiting`` or ``no-worker`` with ``error``."""
    stimulus, exception = _stimulus(), pickle.dumps(error)
    if task.state == "no-worker":
        after = scheduler.transition(
            task.key, "erred", stimulus, exception=exception, cause=task.key
        )
        scheduler.transitions(after, stimulus)
    else:
        task.exception, task.exception_blame = exception, task  # type: ignore[assignment]
        scheduler.transitions({task.key: "erred"}, stimulus)


def set_running(scheduler: Scheduler, worker: WorkerState, running: bool) -> None:
    """Pause or resume a worker in the scheduler's books alone; it need not be listening."""
    before, after = (Status.paused, Status.running) if running else (Status.running, Status.paused)
    if worker.status == before:
        scheduler.handle_worker_status_change(after, worker, _stimulus())


def missed_heartbeats(scheduler: Scheduler, worker: WorkerState, grace: float) -> bool:
    return time.time() - worker.last_seen > 2 * heartbeat_interval(len(scheduler.workers)) + grace


def mark_active(scheduler: Scheduler) -> None:
    """Restart the idle timeout, which otherwise sees only tasks."""
    scheduler.idle_since = None


def wrap_adaptive_target(scheduler: Scheduler, adjust: Callable[[int], int]) -> None:
    """Pass every answer of ``adaptive_target`` through ``adjust``: method, RPC and HTTP."""
    original = scheduler.adaptive_target

    def adaptive_target(target_duration: float | None = None) -> int:
        return adjust(original(target_duration))

    scheduler.adaptive_target = adaptive_target  # type: ignore[method-assign]
    scheduler.handlers["adaptive_target"] = adaptive_target


def warn_client(scheduler: Scheduler, client: str, message: str, category: type[Warning]) -> None:
    """Like ``distributed.warn``, but to one client."""
    event = {"message": pickle.dumps(message), "category": pickle.dumps(category)}
    scheduler.client_send(client, {"op": "event", "topic": "warn", "event": (time.time(), event)})


def add_page(scheduler: Scheduler, path: str, handler: type, arguments: Mapping[str, Any]) -> None:
    """Serve a page beside ``/health``, under the dashboard's prefix if it has one."""
    application = scheduler.http_application
    matchers = [rule.matcher for rule in application.wildcard_router.rules]
    patterns = [matcher.regex.pattern for matcher in matchers if isinstance(matcher, PathMatches)]
    prefixes = (p.removesuffix("/health$") for p in patterns if p.endswith("/health$"))
    application.add_handlers(".*$", [(next(prefixes, "") + path, handler, dict(arguments))])


# On the scheduler and on workers.


def abort_transfers(pool: ConnectionPool, address: str) -> None:
    """Break off fetches of task results from a frozen worker, which have no timeout."""
    for comm in list(pool.occupied.get(address, ())):
        if comm.name == _TRANSFER:
            comm.abort()
    for cancel in list(pool._connecting.get(address, ())):
        cancel("The worker is not answering.")


def forget_connections(pool: ConnectionPool, address: str) -> None:
    """Close idle connections to a worker that has gone; a client's pool keeps them for ever."""
    if not pool.occupied.get(address):
        pool.remove(address)


# On workers and clients.


def event_loop(node: Client | Worker) -> asyncio.AbstractEventLoop:
    loop: asyncio.AbstractEventLoop = node.loop.asyncio_loop  # type: ignore[union-attr]
    return loop


def attach_metadata(worker: Worker, name: str, value: object) -> None:
    """From inside a task, send ``value`` to the scheduler with the news that it finished."""
    if (task := worker.state.tasks.get(thread_state.key)) is not None:
        task.metadata[name] = value


def send_status(worker: Worker) -> None:
    worker._send_worker_status_change(_stimulus())


def executing_keys(worker: Worker) -> frozenset[Hashable]:
    return frozenset(task.key for task in worker.state.executing)


def managed_bytes(worker: Worker) -> int:
    spilled = getattr(worker.data, "spilled_total", None)
    return int(worker.state.nbytes - (spilled.memory if spilled else 0))


def is_adaptive(client: Client) -> bool:
    """Whether the client's own cluster object scales itself."""
    adaptive = getattr(client.cluster, "_adaptive", None)
    return adaptive is not None and adaptive.state != "stopped"
