"""The internals of distributed's scheduler."""

import inspect
import pickle
import sys
import time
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
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any, NamedTuple

from dask.typing import Key
from distributed import Scheduler, WorkerPlugin
from distributed.core import Status
from distributed.scheduler import TaskState, WorkerState, heartbeat_interval

from dask_cec._protocol.internals.graphs import new_name

# An address that no worker has. A task that is restricted to it waits.
_NOWHERE = frozenset({"dask-cec://no-worker-yet"})


async def add_worker_plugin(scheduler: Scheduler, address: str, plugin: WorkerPlugin) -> None:
    """Install on one worker. With Dask's own list, a worker that cannot unpickle it would die."""
    add = getattr(scheduler.rpc(address), "plugin-add")
    reply = await add(plugin=pickle.dumps(plugin), name=None)
    if reply["status"] != "OK":
        raise RuntimeError(reply["exception_text"])


def restrict(task: TaskState, addresses: set[str]) -> None:
    """Pin a task to ``addresses``, or with none hold it back. A loose pin could be stolen."""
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
        scheduler.transitions(recommendations, new_name("cec"))  # type: ignore[arg-type]


def fail(scheduler: Scheduler, task: TaskState, error: Exception) -> None:
    """End a task that is ``waiting`` or ``no-worker`` with ``error``."""
    stimulus = new_name("cec")
    exception = pickle.dumps(error)
    if task.state == "no-worker":
        after = scheduler.transition(
            task.key, "erred", stimulus, exception=exception, cause=task.key
        )
        scheduler.transitions(after, stimulus)
    else:
        task.exception = exception  # type: ignore[assignment]
        task.exception_blame = task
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


def wrap_register_worker(
    scheduler: Scheduler, has_vanished: Callable[[str], Awaitable[bool]]
) -> None:
    """Let a worker take the name of one whose address ``has_vanished``. Dask would refuse it."""
    original = scheduler.handlers["register-worker"]

    @wraps(original)
    async def register_worker(*arguments: Any, **options: Any) -> Any:
        holder = scheduler.aliases.get(options.get("name"))
        if holder is not None and await has_vanished(holder):
            await scheduler.remove_worker(holder, stimulus_id=new_name("cec"))
        return await original(*arguments, **options)

    scheduler.handlers["register-worker"] = register_worker


def missed_heartbeats(scheduler: Scheduler, worker: WorkerState, grace: float) -> bool:
    """Whether a worker has been silent for two heartbeats and ``grace`` seconds."""
    silence = time.time() - worker.last_seen
    return silence > 2 * heartbeat_interval(len(scheduler.workers)) + grace


def mark_active(scheduler: Scheduler) -> None:
    """Restart the idle timeout, which otherwise sees only tasks."""
    scheduler.idle_since = None


# The modules behind /metrics and /json/counts.json, which show the target and act on nothing.
_MONITORING_MODULES = (
    "distributed.http.scheduler.prometheus.core",
    "distributed.http.scheduler.json",
)


def wrap_adaptive_target(
    scheduler: Scheduler, answer: Callable[[Callable[[], int], bool], int]
) -> None:
    """Have ``answer`` answer ``adaptive_target``: method, RPC and HTTP.

    It gets Dask's own way, which calls ``workers_to_close``, and whether the caller only monitors.
    """
    original = scheduler.adaptive_target

    @wraps(original)
    def adaptive_target(*arguments: Any, **options: Any) -> int:
        caller = sys._getframe(1).f_globals.get("__name__")
        return answer(partial(original, *arguments, **options), caller in _MONITORING_MODULES)

    scheduler.adaptive_target = adaptive_target  # type: ignore[method-assign]
    scheduler.handlers["adaptive_target"] = adaptive_target


# Workers that can only be closed together, such as those of one job.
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

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "ScaleDown":
        """Read a call's keywords, all but ``attribute``."""
        others = {name: value for name, value in options.items() if name != "attribute"}
        if isinstance(others.get("key"), bytes):
            others["key"] = pickle.loads(others["key"])
        known = {name: others.pop(name) for name in cls._fields if name in others}
        return cls(**known, others=others)


def named(groups: Iterable[Group], attribute: str = "address") -> list[str]:
    """Return the workers as ``workers_to_close`` does."""
    return [getattr(worker, attribute) for group in groups for worker in group]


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
        return named(choose(ScaleDown.of(options)), options.get("attribute", "address"))

    scheduler.workers_to_close = workers_to_close  # type: ignore[method-assign]
    scheduler.handlers["workers_to_close"] = workers_to_close
    return by_dask


def warn_client(scheduler: Scheduler, client: str, message: str, category: type[Warning]) -> None:
    """Like ``distributed.warn``, but to one client."""
    event = {"message": pickle.dumps(message), "category": pickle.dumps(category)}
    scheduler.client_send(client, {"op": "event", "topic": "warn", "event": (time.time(), event)})
