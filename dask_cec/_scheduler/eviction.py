"""Taking from a late or frozen worker what a product is waiting for, and nothing else.

Dask would wait minutes before it gave the worker up. Only the tasks of a graph that has a product
in it, and that has not ended, are ever touched. The worker may also wake at any moment, so nothing
is dropped that a client holds or that cannot be had again cheaply.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

from dask.typing import Key
from distributed import Scheduler
from distributed.scheduler import TaskState, WorkerState

from dask_cec._protocol import rpc
from dask_cec._protocol.internals import on_scheduler
from dask_cec._protocol.routes import Route, route_of

UNDER_WAY = frozenset({"waiting", "queued", "no-worker", "processing"})
# A user's task that holds the GIL freezes every worker that it is moved to.
_MOVES_ALLOWED = 2
# A result is computed again only if fewer tasks than this lie behind it, each as quick as this.
_LONGEST_LINEAGE = 5000
_CHEAP_SECONDS = 1.0


@dataclass
class _History:
    """What is known of one task in a product's graph."""

    seconds: float = math.inf
    moves: int = 0
    # It was given to a worker that was frozen already, so it cannot have begun.
    unstarted: bool = False
    # Every worker that it was sent to. Taking it away does not end the fetches of its inputs.
    places: set[str] = field(default_factory=set)


class SchedulerEviction:
    """Keeps a history of each task in a product's graph, and decides by it what may move."""

    def __init__(self, scheduler: Scheduler, is_target: Callable[[str], bool]) -> None:
        self._scheduler = scheduler
        self._is_target = is_target
        # Each graph's final keys. It keeps its tasks' histories alive until those have finished.
        self._graphs: list[tuple[list[Key], list[_History]]] = []
        self._histories: WeakValueDictionary[Key, _History] = WeakValueDictionary()

    def follow(self, ours: Collection[TaskState], submitted: set[Key]) -> None:
        """Take in a new graph: what its products lead to, and all that this still needs."""
        after = _reachable(ours, lambda task: (t for t in task.dependents if t.key in submitted))
        graph = _reachable(after, lambda task: () if task.who_has else task.dependencies)
        ends = [task.key for task in after if after.isdisjoint(task.dependents)]
        self._graphs.append((ends, [self._histories.setdefault(t.key, _History()) for t in graph]))

    def forget_ended(self) -> None:
        tasks = self._scheduler.tasks
        self._graphs = [
            (ends, histories)
            for ends, histories in self._graphs
            if any(key in tasks and tasks[key].state in UNDER_WAY for key in ends)
        ]

    def transition(
        self, key: Key, finish: str, details: Mapping[str, Any], frozen: Collection[WorkerState]
    ) -> bool:
        """Return whether a task that a product waits for has just gone to a frozen worker."""
        if (history := self._histories.get(key)) is None:
            return False
        if finish == "memory":
            steps = [s for s in details.get("startstops", ()) if s["action"] == "compute"]
            history.seconds = sum(s["stop"] - s["start"] for s in steps) if steps else math.inf
        if (place := self._scheduler.tasks[key].processing_on) is not None:
            history.places.add(place.address)
        history.unstarted = place in frozen
        return history.unstarted

    def evict(self, frozen: set[WorkerState], awaited: Collection[TaskState]) -> None:
        """Take tasks and results from frozen workers.

        ``awaited`` are results that only a blocked ``compute()`` can see.
        """
        self.forget_ended()
        _Sweep(self._scheduler, self._is_target, self._places, self._histories).run(frozen, awaited)

    def go_around(
        self, target: str, late: set[WorkerState], awaited: Collection[TaskState]
    ) -> None:
        """Do the same for workers that are only late, touching only one matrix's own tasks."""
        _Sweep(self._scheduler, self._is_target, self._places, {}, target).run(late, awaited)

    def _places(self, task: TaskState) -> set[WorkerState]:
        """Return the workers that may be fetching a task's inputs."""
        before = self._histories.get(task.key, _History()).places
        return set(filter(None, [task.processing_on, *map(self._scheduler.workers.get, before)]))


@dataclass
class _Sweep:
    """One pass over the workers. A task that is not ours may be steered if it has a history."""

    _scheduler: Scheduler
    _is_target: Callable[[str], bool]
    _places: Callable[[TaskState], set[WorkerState]]
    _histories: Mapping[Key, _History]
    _only: str | None = None

    def run(self, frozen: set[WorkerState], awaited: Collection[TaskState]) -> None:
        held = {t for w in frozen for t in w.has_what if t.waiters or t in awaited}
        needed = [task for task in held if task in awaited or self._is_steerable(task)]
        lost = {task for task in needed if self._may_drop(task, frozen, task in awaited)}
        running = {task for worker in frozen for task in worker.processing}
        moved = {task for task in running if self._may_move(task, frozen, lost)}
        # Dropping an input would restart a task that stays.
        lost = {task for task in lost if (running - moved).isdisjoint(task.waiters or ())}

        # A fetch from a frozen worker has no timeout, and blocks any other fetch of the same key.
        fetches: dict[tuple[str, str], list[Key]] = defaultdict(list)
        for task in needed:
            if task in lost or not _is_only_on(task, frozen):
                for waiter in filter(self._is_steerable, task.waiters or ()):
                    for fetcher in self._places(waiter) - frozen:
                        for holder in frozen.intersection(task.who_has or ()):
                            fetches[fetcher.address, holder.address].append(task.key)

        for task in moved:
            if (history := self._histories.get(task.key)) and not history.unstarted:
                history.moves += 1
        if moved or lost:
            with on_scheduler.hidden(self._scheduler, frozen):
                on_scheduler.run_again(self._scheduler, [task.key for task in (*moved, *lost)])
        for (address, source), keys in fetches.items():
            order = {"op": rpc.CANCEL_FETCH, "source": source, "keys": keys}
            self._scheduler.worker_send(address, order)

    def _route(self, task: TaskState) -> Route | None:
        route = route_of(task.run_spec)
        return route if route is not None and self._only in (None, route.target) else None

    def _is_steerable(self, task: TaskState) -> bool:
        return task.key in self._histories or self._route(task) is not None

    def _can_run_elsewhere(self, task: TaskState, frozen: set[WorkerState]) -> bool:
        allowed = None if task.loose_restrictions else self._scheduler.valid_workers(task)
        places = self._scheduler.running if allowed is None else allowed
        return not task.actor and not places <= frozen

    def _may_move(self, task: TaskState, frozen: set[WorkerState], lost: set[TaskState]) -> bool:
        if self._route(task) is not None:
            return True
        history = self._histories.get(task.key)
        return (
            history is not None
            and (history.unstarted or history.moves < _MOVES_ALLOWED)
            and self._can_run_elsewhere(task, frozen)
            and all(t in lost or not _is_only_on(t, frozen) for t in task.dependencies)
        )

    def _may_drop(self, result: TaskState, frozen: set[WorkerState], awaited: bool) -> bool:
        """Whether the result, and all that went into it and is not elsewhere, is cheap to rerun."""
        is_ours_alone = all(map(self._is_steerable, result.waiters or ()))
        if not (is_ours_alone and _is_only_on(result, frozen)):
            return False

        def is_cheap(task: TaskState) -> bool:
            if task.run_spec is None or task.has_lost_dependencies:
                return False
            if task.who_wants and not (awaited and task is result):
                return False
            if (route := self._route(task)) is not None:
                return self._is_target(route.target)
            seconds = self._histories.get(task.key, _History()).seconds
            return seconds < _CHEAP_SECONDS and self._can_run_elsewhere(task, frozen)

        def missing(task: TaskState) -> list[TaskState]:
            return [needed for needed in task.dependencies if _is_only_on(needed, frozen)]

        lineage = _reachable([result], missing, _LONGEST_LINEAGE)
        return len(lineage) < _LONGEST_LINEAGE and all(map(is_cheap, lineage))


def _is_only_on(task: TaskState, workers: set[WorkerState]) -> bool:
    return workers.issuperset(task.who_has or ())


def _reachable(
    start: Iterable[TaskState],
    onward: Callable[[TaskState], Iterable[TaskState]],
    most: float = math.inf,
) -> set[TaskState]:
    """Search breadth first, and stop at about ``most`` tasks."""
    reached = set(start)
    frontier = deque(reached)
    while frontier and len(reached) < most:
        new = [task for task in onward(frontier.popleft()) if task not in reached]
        reached.update(new)
        frontier.extend(new)
    return reached
