"""Noticing, within a product's own time, that one of its tasks waits for a worker that has stopped.

A task may be slow for many honest reasons, such as a queue. So an overdue task only has its workers
pinged, and a worker is late only if it fails to answer that too.
"""

import asyncio
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

from distributed.scheduler import TaskState, WorkerState

from dask_cec._planning.lateness import first_timeout
from dask_cec._protocol.routes import Route
from dask_cec._scheduler.health import SchedulerWorker
from dask_cec._scheduler.matrix import SchedulerMatrix
from dask_cec._scheduler.roster import SchedulerRoster


@dataclass
class _Wait:
    """A wait for a task to finish, or for its result to be fetched."""

    matrix: SchedulerMatrix
    route: Route
    kind: Hashable
    began: float
    # How long such waits take, and when even one of a kind that is not yet known is too long.
    timeout: float
    stuck_at: float
    # When its workers are next pinged to see if they are late, and if they are frozen.
    suspect_at: float
    check_at: float
    timer: asyncio.TimerHandle | None = None


class SchedulerDeadlines:
    """Times each wait, and has the workers of an overdue one pinged.

    ``check`` is given each worker that a stuck task waits for.
    """

    def __init__(self, roster: SchedulerRoster, check: Callable[[SchedulerWorker], None]) -> None:
        self._roster = roster
        self._check = check
        self._waits: dict[TaskState, _Wait] = {}
        # The matrices whose every worker is about to be pinged, each with the least timeout.
        self._sweeps: dict[SchedulerMatrix, float] = {}

    def begin(self, task: TaskState, route: Route, matrix: SchedulerMatrix) -> None:
        self.end(task)
        kind = route.kind, task.state, route.is_last, route.drives, route.shard is None
        now = self._roster.now()
        timeout = matrix.timings.timeout(kind) or math.inf
        stuck_at = math.inf
        if task.processing_on is not None:
            holder = matrix.publisher.holder(route)
            predicted = route.work / holder.speed if holder else 0.0
            stuck_at = now + first_timeout(predicted, matrix.spec.settings.grace)
        wait = _Wait(
            matrix, route, kind, now, timeout, stuck_at, suspect_at=now + timeout, check_at=stuck_at
        )
        self._waits[task] = wait
        self._arm(task, wait)

    def end(self, task: TaskState) -> tuple[Hashable, float] | None:
        """Stop timing a task. Return the kind of its wait, and how long that was."""
        if (wait := self._waits.pop(task, None)) is None:
            return None
        if wait.timer is not None:
            wait.timer.cancel()
        return wait.kind, self._roster.now() - wait.began

    def is_stuck(self, task: TaskState) -> bool:
        return task in self._waits and self._roster.now() >= self._waits[task].stuck_at

    def clear(self) -> None:
        for task in list(self._waits):
            self.end(task)

    def _arm(self, task: TaskState, wait: _Wait) -> None:
        delay = min(wait.suspect_at, wait.check_at) - self._roster.now()
        if delay < math.inf:
            wait.timer = asyncio.get_running_loop().call_later(delay, self._overdue, task, wait)

    def _overdue(self, task: TaskState, wait: _Wait) -> None:
        now = self._roster.now()
        states: set[WorkerState | None] = {task.processing_on, *(task.who_has or ())}
        states.update(state for needed in task.dependencies for state in needed.who_has or ())
        addresses = {state.address for state in states if state is not None}
        if now >= wait.check_at:
            wait.check_at = now + self._roster.grace
            for worker in filter(None, map(self._roster.workers.get, addresses)):
                self._check(worker)
        if now >= wait.suspect_at:
            wait.suspect_at = now + max(wait.timeout, now - wait.began) / 2
            # A decode may have asked any holder for what its row blocks left out.
            if (wait.route.drives or wait.route.is_last) and task.processing_on is not None:
                self._sweep_soon(wait.matrix, wait.timeout)
            self._suspect(addresses, wait.timeout)
        self._arm(task, wait)

    def _sweep_soon(self, matrix: SchedulerMatrix, timeout: float) -> None:
        """Suspect all of a matrix's workers, once for however many tasks are overdue now."""
        if not self._sweeps:
            asyncio.get_running_loop().call_soon(self._sweep)
        self._sweeps[matrix] = min(timeout, self._sweeps.get(matrix, math.inf))

    def _sweep(self) -> None:
        sweeps = self._sweeps
        self._sweeps = {}
        for matrix, timeout in sweeps.items():
            self._suspect(matrix.publisher.addresses, timeout)

    def _suspect(self, addresses: Iterable[str], timeout: float) -> None:
        now = self._roster.now()
        for worker in filter(None, map(self._roster.workers.get, addresses)):
            # One that has just been heard from is working through a queue.
            if now - worker.heard_at >= timeout / 2:
                self._roster.suspect(worker, timeout / 4)
