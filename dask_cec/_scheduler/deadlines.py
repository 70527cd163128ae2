"""Noticing, within a product's own time, that one of its tasks waits for a worker that has stopped.

A task may be slow for many honest reasons, such as a queue. So an overdue task only has its workers
pinged, and a worker is late only if it fails to answer that too.
"""

import asyncio
import time
from collections.abc import Hashable
from dataclasses import dataclass

from distributed.scheduler import TaskState, WorkerState

from dask_cec._protocol.routes import Route
from dask_cec._scheduler.matrix import SchedulerMatrix
from dask_cec._scheduler.roster import SchedulerRoster


@dataclass
class _Wait:
    matrix: SchedulerMatrix
    route: Route
    kind: Hashable
    worker: WorkerState | None
    began: float
    timer: asyncio.TimerHandle | None = None


class SchedulerDeadlines:
    """A wait is for a task to finish, or for its result to be fetched."""

    def __init__(self, roster: SchedulerRoster) -> None:
        self._roster = roster
        self._waits: dict[TaskState, _Wait] = {}

    def begin(self, task: TaskState, route: Route, matrix: SchedulerMatrix) -> None:
        self.end(task)
        kind = route.kind, task.state, route.is_last, route.drives, route.shard is None
        wait = self._waits[task] = _Wait(matrix, route, kind, task.processing_on, time.monotonic())
        if (allowance := matrix.timings.allowance(kind)) is not None:
            self._arm(task, wait, allowance, allowance)

    def end(self, task: TaskState) -> tuple[Hashable, float] | None:
        """Return the kind of the wait, and how long it was."""
        if (wait := self._waits.pop(task, None)) is None:
            return None
        if wait.timer is not None:
            wait.timer.cancel()
        return wait.kind, time.monotonic() - wait.began

    def clear(self) -> None:
        for task in list(self._waits):
            self.end(task)

    def _arm(self, task: TaskState, wait: _Wait, allowance: float, delay: float) -> None:
        loop = asyncio.get_running_loop()
        wait.timer = loop.call_later(delay, self._overdue, task, wait, allowance)

    def _overdue(self, task: TaskState, wait: _Wait, allowance: float) -> None:
        now = time.monotonic()
        states = {wait.worker, *(task.who_has or ())}
        states.update(state for needed in task.dependencies for state in needed.who_has or ())
        addresses = {state.address for state in states if state is not None}
        if wait.route.drives and wait.worker is not None:
            addresses |= wait.matrix.addresses
        for worker in map(self._roster.workers.get, addresses):
            # One that has just been heard from is working through a queue.
            if worker is not None and now - worker.heard_at >= allowance / 2:
                self._roster.doubt(worker, allowance / 4)
        self._arm(task, wait, allowance, max(allowance, now - wait.began) / 2)
