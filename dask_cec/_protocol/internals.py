"""What we need of distributed, and it does not promise. A test checks each assumption."""

import asyncio
import inspect
import pickle
import pkgutil
import sys
import time
import uuid
from collections.abc import (
    Awaitable,
    Callable,
    Collection,
    Coroutine,
    Hashable,
    Iterable,
    Iterator,
    Mapping,
)
from contextlib import contextmanager, suppress
from functools import partial, wraps
from typing import Any, NamedTuple, cast

from dask.typing import Key
from distributed import Client, Future, Scheduler, SpecCluster, Worker, WorkerPlugin, rejoin, secede
from distributed.comm import Comm
from distributed.comm.tcp import TCP
from distributed.core import ConnectionPool, Status, error_message
from distributed.protocol import Serialize, Serialized, deserialize
from distributed.scheduler import TaskState, WorkerState, heartbeat_interval
from distributed.worker import thread_state
from distributed.worker_state_machine import GatherDepBusyEvent, StateMachineEvent
from tornado.routing import PathMatches

_NOWHERE = frozenset({"dask-cec://no-worker-yet"})
_REFETCH_SECONDS = 0.2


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


def forgive(task: TaskState, deaths: int) -> None:
    """Let this many more workers die under the task before it ends in ``KilledWorker``."""
    task.suspicious = -deaths


def keep_waiting(scheduler: Scheduler, task: TaskState) -> None:
    """Restart the ``no-workers-timeout`` of a ``no-worker`` task. The oldest must stay first."""
    del scheduler.unrunnable[task]
    scheduler.unrunnable[task] = time.monotonic()


def run_again(scheduler: Scheduler, keys: Iterable[Key]) -> None:
    """Take tasks, or their results, away from their workers. Dask reruns those still needed."""
    if recommendations := dict.fromkeys(keys, "released"):
        scheduler.transitions(recommendations, _stimulus())  # type: ignore[arg-type]


def fail(scheduler: Scheduler, task: TaskState, error: Exception) -> None:
    """End a task that is ``waiting`` or ``no-worker`` with ``error``."""
    stimulus = _stimulus()
    exception = pickle.dumps(error)
    if task.state == "no-worker":
        after = scheduler.transition(
            task.key, "erred", stimulus, exception=exception, cause=task.key
        )
        scheduler.transitions(after, stimulus)
    else:
        task.exception, task.exception_blame = exception, task  # type: ignore[assignment]
        scheduler.transitions({task.key: "erred"}, stimulus)


@contextmanager
def hidden(scheduler: Scheduler, workers: Iterable[WorkerState]) -> Iterator[None]:
    """Keep Dask from choosing ``workers``. Never await inside, or other tasks would see it too."""
    running = scheduler.running.intersection(workers)

    def mark(status: Status) -> None:
        for worker in running:
            worker.status = status
            scheduler.check_idle_saturated(worker)

    scheduler.running -= running
    mark(Status.paused)
    try:
        yield
    finally:
        scheduler.running |= running
        mark(Status.running)


Gather = Callable[[], Coroutine[Any, Any, Any]]


def wrap_gather(
    scheduler: Scheduler, around: Callable[[Collection[Key], Gather], Awaitable[Any]]
) -> None:
    """Pass each client's request for results through ``around(keys, fetch)``."""
    original = scheduler.handlers["gather"]

    # Dask reads a handler's signature to decide what to pass it.
    @wraps(original)
    async def gather(*arguments: Any, **options: Any) -> Any:
        return await around(options.get("keys", ()), partial(original, *arguments, **options))

    scheduler.handlers["gather"] = gather


def missed_heartbeats(scheduler: Scheduler, worker: WorkerState, grace: float) -> bool:
    return time.time() - worker.last_seen > 2 * heartbeat_interval(len(scheduler.workers)) + grace


def mark_active(scheduler: Scheduler) -> None:
    """Restart the idle timeout, which otherwise sees only tasks."""
    scheduler.idle_since = None


# The modules behind /metrics and /json/counts.json, which show the target and act on nothing.
_ONLOOKERS = "distributed.http.scheduler.prometheus.core", "distributed.http.scheduler.json"


def wrap_adaptive_target(
    scheduler: Scheduler, answer: Callable[[Callable[[], int], bool], int]
) -> None:
    """Have ``answer`` answer ``adaptive_target``: method, RPC and HTTP.

    It is given Dask's own way, which calls ``workers_to_close``, and whether the asker only looks.
    """
    original = scheduler.adaptive_target

    @wraps(original)
    def adaptive_target(*arguments: Any, **options: Any) -> int:
        asker = sys._getframe(1).f_globals.get("__name__")
        return answer(partial(original, *arguments, **options), asker in _ONLOOKERS)

    scheduler.adaptive_target = adaptive_target  # type: ignore[method-assign]
    scheduler.handlers["adaptive_target"] = adaptive_target


Group = list[WorkerState]


class ScaleDown(NamedTuple):
    """The arguments of ``workers_to_close`` that decide who goes."""

    memory_ratio: float | None = None
    n: int | None = None
    key: Callable[[WorkerState], Hashable] | None = None
    minimum: int | None = None
    target: int | None = None
    # Those of a later Dask.
    others: Mapping[str, Any] = {}


def wrap_workers_to_close(
    scheduler: Scheduler, choose: Callable[[ScaleDown], list[Group]]
) -> Callable[[ScaleDown], list[Group]]:
    """Have ``choose`` answer ``workers_to_close``. Return Dask's own way, first to go first.

    The plugin hook for this is told neither how many will go nor which go together, and what it
    withholds drops out of Dask's sums of memory.
    """
    original = scheduler.workers_to_close

    def by_dask(request: ScaleDown) -> list[Group]:
        groups: dict[Hashable, Group] = {}
        options = request._asdict()
        for address in original(**options.pop("others"), **options):
            worker = scheduler.workers[address]
            groups.setdefault(request.key(worker) if request.key else address, []).append(worker)
        return list(groups.values())

    @wraps(original)
    def workers_to_close(*arguments: Any, **options: Any) -> list[str]:
        options |= inspect.signature(original).bind_partial(*arguments).arguments
        attribute = options.pop("attribute", "address")
        if isinstance(options.get("key"), bytes):
            options["key"] = pickle.loads(options["key"])
        known = {name: options.pop(name) for name in ScaleDown._fields if name in options}
        groups = choose(ScaleDown(**known, others=options))
        return [getattr(worker, attribute) for group in groups for worker in group]

    scheduler.workers_to_close = workers_to_close  # type: ignore[method-assign]
    scheduler.handlers["workers_to_close"] = workers_to_close
    return by_dask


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


# On any process.


def pickle_error(error: BaseException) -> bytes:
    """Keep the traceback. An error that cannot be pickled becomes its own description."""
    pickled: bytes = error_message(error)["exception"].data
    return pickled


def unpickle_error(data: bytes) -> BaseException:
    """Return the error that `pickle_error` was given, or one that says why it cannot be had."""
    # No variable may hold it: its traceback refers to this frame, and so to every caller's.
    try:
        return cast(BaseException, pickle.loads(data))
    except Exception as failure:
        return RuntimeError(f"A worker raised an error that cannot be unpickled here: {failure!r}")


def opened(value: Any) -> Any:
    """The scheduler's connections leave what they receive serialized."""
    if isinstance(value, Serialize):  # from this very process
        return value.data
    return deserialize(value.header, value.frames) if isinstance(value, Serialized) else value


def is_blocked(error_text: str) -> bool:
    """Whether a call failed because its handler is among the ``blocked-handlers``."""
    return "handler has been explicitly disallowed" in error_text


async def release_by_import(pool: ConnectionPool, address: str, *, is_worker: bool) -> str | None:
    """Have a process import dask-cec and give its version. None if it may not run our code."""
    run = getattr(pool(address), "run" if is_worker else "run_function")
    name = pickle.dumps(("dask_cec:__version__",))
    try:
        reply = await run(function=pickle.dumps(pkgutil.resolve_name), args=name)
    except ValueError as error:
        if is_blocked(str(error)):
            return None
        raise
    if reply["status"] == "OK":
        return str(opened(reply["result"]))
    if reply["exception_text"].startswith("AttributeError"):
        return "0.1.0"  # the one release that did not say
    raise ImportError(reply["exception_text"])


def forget_connections(pool: ConnectionPool, address: str) -> None:
    """Close idle connections to a worker that has gone; a client's pool keeps them for ever."""
    # Removing the address would also break off whoever is connecting to it.
    if not (pool.occupied.get(address) or pool._connecting.get(address)):
        pool.remove(address)


def when_sent(comm: Comm, callback: Callable[[], object]) -> None:
    """Call back once the socket has taken what was written. Dask's ``write`` only queues it."""
    if isinstance(comm, TCP) and comm.stream is not None and comm.stream.writing():
        comm.stream.write(b"").add_done_callback(lambda _: callback())
    else:
        callback()


# On workers and clients.


def event_loop(node: Client | Worker) -> asyncio.AbstractEventLoop:
    loop: asyncio.AbstractEventLoop = node.loop.asyncio_loop  # type: ignore[union-attr]
    return loop


def attach_metadata(worker: Worker, name: str, value: object) -> None:
    """From inside a task, send ``value`` to the scheduler with the news that it finished."""
    if (task := worker.state.tasks.get(thread_state.key)) is not None:
        task.metadata[name] = value


@contextmanager
def seceded() -> Iterator[None]:
    """Inside a task, give its thread to other tasks meanwhile. Elsewhere, do nothing.

    Wait for tasks only within this, or they could queue behind their waiter for ever.
    """
    has_seceded = False
    if hasattr(thread_state, "key") and not getattr(thread_state, "actor", False):
        # It has seceded already, or runs in an executor that is not Dask's.
        with suppress(KeyError, AttributeError):
            secede()
            has_seceded = True
    try:
        yield
    finally:
        if has_seceded:
            with suppress(RuntimeError):  # the worker is closing
                rejoin()


async def fetch_result(future: "Future[Any]") -> Any:
    """Return a task's small result, or raise its error. This may be cancelled, or hang, harmlessly.

    ``Future.result`` shares one request among the client's callers, so its timeout fails others.
    """
    assert future._state is not None
    while True:
        await future._state.wait()
        if future.status in ("error", "cancelled"):
            await future._result()  # raises
        if future.status == "finished":
            reply = await future.client.scheduler.gather(keys=[future.key])
            if reply["status"] == "OK":
                return reply["data"][future.key]
            # Its worker has left, and Dask will compute it again or cancel it.
            await asyncio.sleep(_REFETCH_SECONDS)


class WorkerFetches:
    """Lets a worker's fetch of task results be cancelled. Dask then asks again, as if refused."""

    def __init__(self, worker: Worker) -> None:
        self._fetch = partial(type(worker).gather_dep, worker)
        self._open: dict[str, tuple[asyncio.Timeout, Collection[Key]]] = {}
        worker.gather_dep = self._gather_dep  # type: ignore[method-assign]

    async def _gather_dep(
        self, worker: str, to_gather: Collection[Key], total_nbytes: int, *rest: Any, **options: Any
    ) -> StateMachineEvent:
        try:
            async with asyncio.timeout(None) as scope:
                self._open[worker] = scope, to_gather
                return await self._fetch(worker, to_gather, total_nbytes, *rest, **options)
        except TimeoutError:
            return GatherDepBusyEvent(_stimulus(), worker, total_nbytes)
        finally:
            self._open.pop(worker, None)

    def cancel(self, source: str, keys: Collection[Key]) -> None:
        def expire() -> None:
            scope, wanted = self._open.get(source, (None, ()))
            if scope is not None and not scope.expired() and any(key in wanted for key in keys):
                scope.reschedule(-1)

        # A fetch that the last message asked for starts in the loop's next turn.
        asyncio.get_running_loop().call_soon(expire)


def watch_memory(worker: Worker, free_some: Callable[[int], bool]) -> Callable[[], int]:
    """Show ``free_some`` each reading that Dask spills and pauses by, and read again if it did.

    Return the plain way to read.
    """
    read: Callable[[], int] = worker.monitor.get_process_memory
    read = getattr(read, "__wrapped__", read)

    @wraps(read)
    def watched() -> int:
        return read() if free_some(used := read()) else used

    worker.monitor.get_process_memory = watched  # type: ignore[method-assign]
    return read


def executing_keys(worker: Worker) -> frozenset[Hashable]:
    return frozenset(task.key for task in worker.state.executing)


def managed_bytes(worker: Worker) -> int:
    spilled = getattr(worker.data, "spilled_total", None)
    return int(worker.state.nbytes - (spilled.memory if spilled else 0))


def is_adaptive(client: Client) -> bool:
    """Whether the client's own cluster object scales itself."""
    adaptive = getattr(client.cluster, "_adaptive", None)
    return adaptive is not None and adaptive.state != "stopped"


def job_suffixes(client: Client) -> list[str]:
    """Return how the names end of the workers that the client's cluster starts as one job."""
    spec = client.cluster.new_spec if isinstance(client.cluster, SpecCluster) else None
    return list((spec or {}).get("group", ()))


def workers_launched(client: Client) -> int:
    """Return how many workers the client's own cluster object runs or is starting."""
    if not isinstance(cluster := client.cluster, SpecCluster):
        return 0
    count = 0
    for name, spec in list(cluster.worker_spec.items()):
        # A retired job keeps its spec. A job is listed only after it starts, under the lock.
        job = cluster.workers.get(name)
        if cluster._lock.locked() if job is None else job.status == Status.running:
            count += len(spec.get("group", [name]))
    return count
