"""Placing our tasks, and getting them off workers that cannot finish them.

Placement is only ever a matter of speed. A row-block task that runs in the wrong place returns
nothing, and the decoding task makes up for it.
"""

import asyncio
import math
import pickle
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from dask.typing import Key
from distributed import Scheduler
from distributed.scheduler import TaskState

from dask_cec._errors import (
    CECWarning,
    CorruptShardError,
    not_enough_shards,
    reading_from_the_store,
    waiting_for_shards,
)
from dask_cec._protocol.background import Background
from dask_cec._protocol.internals import on_scheduler
from dask_cec._protocol.messages import PLUGIN_NAME, ProductTiming, Report
from dask_cec._protocol.routes import Route, route_of
from dask_cec._scheduler.deadlines import SchedulerDeadlines
from dask_cec._scheduler.eviction import UNDER_WAY, SchedulerEviction
from dask_cec._scheduler.health import SchedulerWorker
from dask_cec._scheduler.matrix import SchedulerMatrix
from dask_cec._scheduler.reservation import SchedulerReservation
from dask_cec._scheduler.roster import SchedulerRoster

# Past this many deaths under one task, the task itself is the likely cause.
_DEATHS_FORGIVEN = 25


@dataclass(eq=False)
class _SteeredTask:
    """One of our tasks, and what has happened to it."""

    task: TaskState
    route: Route
    client: str
    # A worker whose threads are all taken by other tasks.
    avoid: str | None = None
    warned: bool = False
    # The kind of its last run, and how long that took.
    took: tuple[Hashable, float] | None = None
    # Since when its product has had no worker to run on.
    stranded_since: float | None = None
    # When its last run was sent to a worker, and how long the kernel then took.
    began: float = math.inf
    computing: float = 0.0


class SchedulerSteering:
    """Follows our tasks through their transitions, and restricts each to its workers."""

    def __init__(
        self,
        scheduler: Scheduler,
        roster: SchedulerRoster,
        background: Background,
        matrices: Mapping[str, SchedulerMatrix],
        reservations: Mapping[str, SchedulerReservation],
        review_soon: Callable[[], None],
        absence: Callable[[str], Exception],
    ) -> None:
        self.tasks: dict[Key, _SteeredTask] = {}
        self._scheduler = scheduler
        self._roster = roster
        self._background = background
        self._matrices = matrices
        self._reservations = reservations
        self._review_soon = review_soon
        self._absence = absence
        self._under_way: set[_SteeredTask] = set()
        # Results that a blocked `compute()` is fetching, each with its next transition.
        self._awaited: dict[TaskState, asyncio.Future[None]] = {}
        self._eviction = SchedulerEviction(
            scheduler, lambda id: id in matrices or id in reservations
        )
        self._deadlines = SchedulerDeadlines(roster, self._check_soon)
        self._checking: set[SchedulerWorker] = set()
        on_scheduler.wrap_gather(scheduler, self._gather)

    def clear(self) -> None:
        self.tasks.clear()
        self._under_way.clear()
        self._deadlines.clear()

    def adopt(self, keys: Collection[Key], client: str) -> None:
        """Begin to steer our tasks among a new graph's keys."""
        ours = []
        for key in keys:
            task = self._scheduler.tasks[key]
            if (route := route_of(task.run_spec)) is not None:
                self.tasks.setdefault(key, _SteeredTask(task, route, client))
                ours.append(task)
                if task.state == "released":
                    on_scheduler.forgive(task, _DEATHS_FORGIVEN)
        if ours:
            self._eviction.follow(ours, set(keys))

    def transition(self, key: Key, finish: str, details: Mapping[str, Any]) -> None:
        if self._eviction.transition(key, finish, details, self._roster.frozen):
            self._review_soon()
        if (steered := self.tasks.get(key)) is None:
            return
        if (change := self._awaited.get(steered.task)) is not None and not change.done():
            change.set_result(None)
        matrix = self._matrices.get(steered.route.target)
        now = self._roster.now()
        took = self._deadlines.end(steered.task)
        if finish in UNDER_WAY:
            self._under_way.add(steered)
        else:
            self._under_way.discard(steered)
        if (state := steered.task.processing_on) and _follows_its_input(steered):
            on_scheduler.restrict(steered.task, {state.address})  # or it could be stolen
        if finish == "waiting":
            on_scheduler.restrict(steered.task, self._places(steered))
            if matrix is None or matrix.live_shards < matrix.layout.data_shards:
                self._review_soon()
        elif finish == "no-worker":
            self._review_soon()
        elif finish == "processing" and matrix is not None:
            steered.began = now
            self._deadlines.begin(steered.task, steered.route, matrix)
            if state is not None and state.address in matrix.lineup.late:
                self._review_soon()
            matrix.last_active = now
        elif finish == "memory" and matrix is not None:
            metadata = details.get("metadata") or {}
            if PLUGIN_NAME in metadata:
                steered.took = took
                self._take(matrix, steered, pickle.loads(metadata[PLUGIN_NAME]))
            if (finisher := self._roster.workers.get(details.get("worker", ""))) is not None:
                finisher.heard_at = now
            if steered.route.is_last:
                matrix.last_active = now
        elif finish == "forgotten":
            del self.tasks[key]
        if finish in ("memory", "erred"):
            steered.avoid = None
            steered.stranded_since = None
            steered.warned = False
            on_scheduler.forgive(steered.task, _DEATHS_FORGIVEN)

    def _take(self, matrix: SchedulerMatrix, steered: _SteeredTask, report: Report) -> None:
        """Pass on a finished task's report, with the times that only the scheduler can see."""
        steered.computing = max((sample.seconds for sample in report.samples), default=0.0)
        if report.products:
            tasks = (self.tasks.get(task.key) for task in steered.task.dependencies)
            parts = [steered, *(p for p in tasks if p and p.route.product == steered.route.product)]
            seconds = self._roster.now() - min(part.began for part in parts)
            report.timings = [
                ProductTiming(seconds, max(part.computing for part in parts), is_step=False)
            ]
        matrix.take(report)
        for warning in report.warnings:
            on_scheduler.warn_client(self._scheduler, steered.client, warning, CECWarning)
        if steered.route.is_last and matrix.speeds.has_news:
            self._review_soon()
        if steered.route.is_last and not report.recoveries:
            # The row blocks are one round, which lasts as long as the slowest.
            rounds: dict[Hashable, list[float]] = {}
            for task in steered.task, *steered.task.dependencies:
                if (part := self.tasks.get(task.key)) is not None and part.took is not None:
                    rounds.setdefault(part.took[0], []).append(part.took[1])
                    part.took = None
            for kind, answers in rounds.items():
                matrix.timings.record(kind, answers)

    def _eligible(self, route: Route) -> set[str]:
        """Return the workers that can run a task of this route at all."""
        if (matrix := self._matrices.get(route.target)) is not None:
            return matrix.publisher.addresses
        reservation = self._reservations.get(route.target)
        return reservation.addresses if reservation else set()

    def _places(self, steered: _SteeredTask) -> set[str]:
        """Return the workers that a task should be restricted to."""
        matrix = self._matrices.get(steered.route.target)
        worker = matrix.publisher.holder(steered.route) if matrix else None
        eligible = self._eligible(steered.route)
        if worker is not None and worker.address != steered.avoid and worker.address in eligible:
            return {worker.address}
        if _follows_its_input(steered):
            largest = max(steered.task.dependencies, key=attrgetter("nbytes"))
            beside = {state.address for state in largest.who_has or ()} & eligible
            eligible = beside - {steered.avoid} or eligible
        if steered.avoid is None:
            return eligible
        return eligible - {steered.avoid} or eligible

    def review(self, now: float) -> None:
        """Re-point tasks that have nowhere to run; warn of, or fail, products that cannot end."""
        again = []
        stuck = {s.route.product for s in self._under_way if s.task.state == "no-worker"}
        started = stuck | {s.route.product for s in self._under_way if s.task.processing_on}
        idle = not self._scheduler.running
        for steered in list(self._under_way):
            task = steered.task
            route = steered.route
            eligible = self._eligible(route)
            if task.processing_on and task.processing_on not in self._scheduler.running:
                # A paused worker starts nothing new. What it has begun, it finishes.
                if task not in task.processing_on.executing:
                    again.append(task.key)
            elif task.state == "no-worker" and eligible:
                again.append(task.key)
            elif task.state == "no-worker":
                # The wait is bounded by the product's own timeout.
                on_scheduler.keep_waiting(self._scheduler, task)
            if steered.route.is_last and task.state in UNDER_WAY:
                if route.product in started or idle:
                    self._warn_if_short(steered)
                stranded = not eligible and (route.product in stuck or idle)
                self._fail_if_stranded(steered, stranded, now)
        tasks = self._scheduler.tasks
        on_scheduler.run_again(
            self._scheduler, [k for k in again if k in tasks and tasks[k].state in UNDER_WAY]
        )
        self.evict()

    def _warn_if_short(self, steered: _SteeredTask) -> None:
        matrix = self._matrices.get(steered.route.target)
        if matrix is None or matrix.live_shards >= matrix.layout.data_shards:
            return
        matrix.wanted()
        counts = matrix.live_shards, matrix.layout.data_shards
        if matrix.lineup.readers and matrix.readers.is_news_to(steered.client):
            message = reading_from_the_store(*counts)
        elif matrix.lineup.readers == () and not steered.warned:
            message = waiting_for_shards(
                *counts, steered.route.timeout, has_workers=matrix.lineup.has_workers
            )
            for other in self._under_way:
                if other.route.product == steered.route.product:
                    other.warned = True
        else:
            return
        on_scheduler.warn_client(self._scheduler, steered.client, message, CECWarning)

    def _fail_if_stranded(self, steered: _SteeredTask, stranded: bool, now: float) -> None:
        """Fail a product with no worker to run on. With one, its last task keeps the time."""
        route = steered.route
        matrix = self._matrices.get(steered.route.target)
        if not stranded or steered.task.state == "processing":
            steered.stranded_since = None
            return
        steered.stranded_since = steered.stranded_since or now
        error: Exception
        if matrix is None and route.target not in self._reservations:
            error = self._absence(route.target)
        elif matrix is not None and matrix.lineup.lost:
            error = CorruptShardError(matrix.lineup.lost)
        elif (
            matrix and matrix.lineup.readers == () and now - steered.stranded_since >= route.timeout
        ):
            error = not_enough_shards(
                0, matrix.layout.data_shards, route.timeout, has_workers=matrix.lineup.has_workers
            )
        else:
            return
        on_scheduler.fail(self._scheduler, steered.task, error)

    def watch(self, now: float) -> None:
        """Count products that are under way as activity, however long they take."""
        for steered in self._under_way:
            if matrix := self._matrices.get(steered.route.target):
                matrix.last_active = now
        self._eviction.forget_ended()

    def _check_soon(self, worker: SchedulerWorker) -> None:
        if worker.ready and worker not in self._checking:
            self._checking.add(worker)
            self._background.spawn(self._check(worker))

    async def _check(self, worker: SchedulerWorker) -> None:
        """Ping a worker with stuck tasks, and move them if they only lack a thread."""
        try:
            pong = await self._roster.check(worker)
        finally:
            self._checking.discard(worker)
        if pong is None:
            return
        overdue = [
            self.tasks[t.key] for t in worker.state.processing if self._deadlines.is_stuck(t)
        ]
        # A worker that answers is just slow, unless other people's tasks fill its threads. Then it
        # can still serve pieces, which need no task slot. One move is enough to try for that.
        if len(pong.executing - self.tasks.keys()) >= worker.state.nthreads:
            movable = [
                steered
                for steered in overdue
                if steered.avoid is None and self._eligible(steered.route) - {worker.address}
            ]
            for steered in movable:
                steered.avoid = worker.address
            on_scheduler.run_again(self._scheduler, [steered.task.key for steered in movable])

    def evict(self) -> None:
        """Take what products wait for from frozen and late workers."""
        if frozen := self._roster.frozen:
            self._eviction.evict(frozen, self._awaited)
        for target, matrix in self._matrices.items():
            late = {state for state in self._roster.late if state.address in matrix.lineup.late}
            if late:
                self._eviction.go_around(target, late | frozen, self._awaited)

    async def _gather(self, keys: Collection[Key], fetch: on_scheduler.Gather) -> Any:
        """Fetch results for a client. If private ones are computed again meanwhile, follow them."""
        private = [s for s in map(self.tasks.get, keys) if s is not None and s.route.is_private]
        if not private:
            return await fetch()
        tasks = [steered.task for steered in private]
        fetching = None
        try:
            while True:
                change = asyncio.get_running_loop().create_future()
                self._awaited.update(dict.fromkeys(tasks, change))
                if any(task.state in UNDER_WAY for task in tasks):
                    await change
                    continue
                fetching = self._background.spawn(fetch())
                for steered in private:
                    if (matrix := self._matrices.get(steered.route.target)) is not None:
                        self._deadlines.begin(steered.task, steered.route, matrix)
                if self._roster.late:
                    self._review_soon()
                await asyncio.wait([fetching, change], return_when=asyncio.FIRST_COMPLETED)
                if fetching.done():
                    if matrix is not None and (took := self._deadlines.end(tasks[-1])) is not None:
                        matrix.timings.record(took[0], [took[1]])
                    return fetching.result()
                fetching.cancel()
        finally:
            for task in tasks:
                self._awaited.pop(task, None)
                self._deadlines.end(task)
            if fetching is not None:
                fetching.cancel()


def _follows_its_input(steered: _SteeredTask) -> bool:
    """Whether it takes the user's data: a stripe's rows, or a transpose's weights."""
    route = steered.route
    takes_data = route.product is None or (route.drives and route.shard is None)
    return takes_data and bool(steered.task.dependencies)
