"""The internals of distributed's worker."""

import asyncio
import pickle
from collections.abc import (
    Callable,
    Collection,
    Hashable,
    Iterator,
)
from contextlib import contextmanager, suppress
from functools import partial, wraps
from typing import Any

from dask.typing import Key
from distributed import Worker, rejoin, secede
from distributed.worker import thread_state
from distributed.worker_state_machine import GatherDepBusyEvent, StateMachineEvent

from dask_cec._protocol.internals.graphs import new_name

_WARNINGS_TOPIC = "cec-warnings"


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


class WorkerFetches:
    """Lets a worker's fetch of task results be cancelled. Dask then asks again, as if refused."""

    def __init__(self, worker: Worker) -> None:
        self._fetch = partial(type(worker).gather_dep, worker)
        self._in_flight: dict[str, tuple[asyncio.Timeout, Collection[Key]]] = {}
        worker.gather_dep = self._gather_dep  # type: ignore[method-assign]

    async def _gather_dep(
        self, worker: str, to_gather: Collection[Key], total_nbytes: int, *rest: Any, **options: Any
    ) -> StateMachineEvent:
        try:
            async with asyncio.timeout(None) as scope:
                self._in_flight[worker] = scope, to_gather
                return await self._fetch(worker, to_gather, total_nbytes, *rest, **options)
        except TimeoutError:
            return GatherDepBusyEvent(new_name("cec"), worker, total_nbytes)
        finally:
            self._in_flight.pop(worker, None)

    def cancel(self, source: str, keys: Collection[Key]) -> None:
        """Cancel the fetch from the worker ``source``, if it is for any of ``keys``."""

        def expire() -> None:
            scope, wanted = self._in_flight.get(source, (None, ()))
            if scope is not None and not scope.expired() and any(key in wanted for key in keys):
                scope.reschedule(-1)

        # A fetch that the last message asked for starts in the loop's next turn.
        asyncio.get_running_loop().call_soon(expire)


def watch_memory(worker: Worker, free_memory: Callable[[int], bool]) -> Callable[[], int]:
    """Show ``free_memory`` each reading that Dask spills and pauses by.

    If it returns True it has freed some, and Dask gets a new reading. Return the plain way to read.
    """
    read: Callable[[], int] = worker.monitor.get_process_memory
    read = getattr(read, "__wrapped__", read)

    @wraps(read)
    def watched() -> int:
        used = read()
        has_freed = free_memory(used)
        return read() if has_freed else used

    worker.monitor.get_process_memory = watched  # type: ignore[method-assign]
    return read


async def warn_clients_once(worker: Worker, warning: Warning, cause: str) -> None:
    """Have the clients show a warning, unless another worker has done so for the same ``cause``.

    The scheduler's log of events says who was first, so this needs no plugin. Unlike
    ``distributed.warn``, it shows nothing here, which may be the client's own terminal.
    """
    with suppress(OSError, ValueError):  # as when those handlers are blocked
        await worker.scheduler.log_event(topic=_WARNINGS_TOPIC, msg=(cause, worker.address))
        events = await worker.scheduler.events(topic=_WARNINGS_TOPIC)
        addresses = (address for _, (logged, address) in events if logged == cause)
        if next(addresses, worker.address) != worker.address:
            return
    worker.log_event("warn", {"message": pickle.dumps(warning)})


def executing_keys(worker: Worker) -> frozenset[Hashable]:
    """Return the keys of the tasks that the worker is running."""
    return frozenset(task.key for task in worker.state.executing)


def managed_bytes(worker: Worker) -> int:
    """Return the size of the task results that the worker holds in memory."""
    spilled = getattr(worker.data, "spilled_total", None)
    return int(worker.state.nbytes - (spilled.memory if spilled else 0))
