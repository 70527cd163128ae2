"""Taking from a frozen worker what a product is waiting for, at no cost to anyone's work.

Dask would wait minutes before it gave the worker up. The worker may also wake at any moment, so
nothing is dropped that cannot be had again.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterable

from dask.typing import Key
from distributed import Scheduler
from distributed.scheduler import TaskState

from dask_cec._cluster import internals, wire
from dask_cec._cluster.roster import Member
from dask_cec._cluster.tasks import route_of

# A user's task that holds the GIL freezes every worker that it is moved to.
_MOVES_ALLOWED = 2
_TASKS_SEARCHED = 5000
_CHEAP_SECONDS = 1.0
# Fetches are aborted for this long, as one that was only about to start escapes a single abort.
_ABORT_SECONDS = 0.5


class Eviction:
    def __init__(self, scheduler: Scheduler, is_target: Callable[[str], bool]) -> None:
        self._scheduler = scheduler
        self._is_target = is_target
        self._moved: deque[Key] = deque(maxlen=1024)
        # By address: until when workers' fetches are aborted, and until when the scheduler's.
        self._fetches: dict[str, float] = {}
        self._gathers: dict[str, float] = {}

    def evict(
        self, frozen: Collection[Member], products: Collection[TaskState], now: float
    ) -> None:
        """``products`` are our tasks that are under way, or whose result may be in transit."""
        near = _reach(products, _needed_inputs) | _reach(products, lambda task: task.dependents)
        for member in frozen:
            worker = member.state
            tasks = [t for t in near if t.processing_on is worker and self._may_move(t)]
            # Dropping an input would restart a task that stays.
            staying = worker.processing - set(tasks)
            results = [
                task
                for task in near
                if task.who_has == {worker}
                and staying.isdisjoint(task.waiters or ())
                and self._can_redo(task)
            ]
            if results:
                self._fetches[worker.address] = now + _ABORT_SECONDS
            if any(task.who_wants for task in results):
                self._gathers[worker.address] = now + _ABORT_SECONDS
            internals.run_again(self._scheduler, [task.key for task in tasks + results])

    def abort_transfers(self, members: Collection[Member], now: float) -> None:
        for address in self._gathers:
            internals.abort_transfers(self._scheduler.rpc, address)
        for address in self._fetches:
            order = {"op": wire.ABORT_TRANSFERS, "address": address}
            for member in members:
                if member.available:
                    self._scheduler.worker_send(member.address, order)
        self._gathers = {address: end for address, end in self._gathers.items() if end > now}
        self._fetches = {address: end for address, end in self._fetches.items() if end > now}

    def _may_move(self, task: TaskState) -> bool:
        if route_of(task.run_spec) is not None:
            return True
        allowed = not task.actor and self._moved.count(task.key) < _MOVES_ALLOWED
        if allowed:
            self._moved.append(task.key)
        return allowed

    def _can_redo(self, result: TaskState) -> bool:
        """Whether the result, and all that went into it and is not elsewhere, is cheap to rerun."""
        frozen = result.who_has or set()

        def missing(task: TaskState) -> list[TaskState]:
            return [d for d in task.dependencies if (d.who_has or set()) <= frozen]

        def is_cheap(task: TaskState) -> bool:
            if task.run_spec is None or task.has_lost_dependencies or task.actor:
                return False
            if (route := route_of(task.run_spec)) is not None:
                return self._is_target(route.target)
            return task.prefix.duration_average < _CHEAP_SECONDS

        lineage = _reach([result], missing)
        return len(lineage) < _TASKS_SEARCHED and all(map(is_cheap, lineage))


def _needed_inputs(task: TaskState) -> Iterable[TaskState]:
    return () if task.state in ("memory", "released", "erred") else task.dependencies


def _reach(
    start: Iterable[TaskState], onward: Callable[[TaskState], Iterable[TaskState]]
) -> set[TaskState]:
    found = set(start)
    frontier = deque(found)
    while frontier and len(found) < _TASKS_SEARCHED:
        new = [task for task in onward(frontier.popleft()) if task not in found]
        found.update(new)
        frontier.extend(new)
    return found
