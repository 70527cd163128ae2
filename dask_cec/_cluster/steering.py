"""Placing our tasks, and getting them off workers that cannot finish them.

Placement is only ever a matter of speed. A row-block task that runs in the wrong place returns
nothing, and the decoding task makes up for it.
"""

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from dask.typing import Key
from distributed import Scheduler
from distributed.scheduler import TaskState

from dask_cec._cluster import internals, wire
from dask_cec._cluster.engine import deadline
from dask_cec._cluster.messages import PLUGIN_NAME, Report
from dask_cec._cluster.pinned import Pinned
from dask_cec._cluster.reservation import Reservation
from dask_cec._cluster.roster import Background, Member, Roster
from dask_cec._cluster.tasks import Route, route_of
from dask_cec._errors import (
    CECWarning,
    CorruptShardError,
    not_enough_shards,
    released,
    waiting_for_shards,
)

_UNDER_WAY = frozenset({"waiting", "no-worker", "processing"})
# Past this many deaths under one task, the task itself is the likely cause.
_DEATHS_FORGIVEN = 25
# A task that holds the GIL freezes every worker that it is moved to.
_EVICTIONS_ALLOWED = 3
# How long a result may still be on its way from its worker to whoever wants it.
_RECENT_SECONDS = 10.0
_NEIGHBOURS_SEARCHED = 5000
_CHEAP_SECONDS = 1.0


@dataclass(eq=False)
class _Steered:
    task: TaskState
    route: Route
    client: str
    # The task that decodes, or that writes a stripe: the one to fail if all else does.
    is_last: bool
    due: float = float("inf")
    avoid: str | None = None
    deaths: int = 0
    warned: bool = False
    stranded_since: float | None = None


class Steering:
    def __init__(
        self,
        scheduler: Scheduler,
        roster: Roster,
        background: Background,
        matrices: Mapping[str, Pinned],
        reservations: Mapping[str, Reservation],
        review_soon: Callable[[], None],
    ) -> None:
        self.tasks: dict[Key, _Steered] = {}
        self._scheduler, self._roster, self._background = scheduler, roster, background
        self._matrices, self._reservations = matrices, reservations
        self._review_soon = review_soon
        self._under_way: set[_Steered] = set()
        self._recent: deque[tuple[float, Key]] = deque(maxlen=256)
        self._evictions: deque[Key] = deque(maxlen=1024)
        self._abandoned: set[Member] = set()
        self._checking: set[Member] = set()

    def clear(self) -> None:
        self.tasks.clear()
        self._under_way.clear()

    def adopt(self, keys: Iterable[Key], client: str) -> None:
        """Find our tasks in a graph. Fusion may rename a decode, so it is found by its inputs."""
        for key in keys:
            task = self._scheduler.tasks[key]
            if (route := route_of(task.run_spec)) is None:
                continue
            if key not in self.tasks:
                self.tasks[key] = _Steered(task, route, client, is_last=route.product is None)
            for last in task.dependents if route.product else ():
                if last.key not in self.tasks and route_of(last.run_spec) is None:
                    whole = Route(route.target, route.timeout, route.product)
                    self.tasks[last.key] = _Steered(last, whole, client, is_last=True)

    def transition(self, key: Key, finish: str, details: Mapping[str, Any]) -> None:
        if (steered := self.tasks.get(key)) is None:
            return
        matrix, now = self._matrices.get(steered.route.target), time.monotonic()
        if finish in _UNDER_WAY:
            self._under_way.add(steered)
        else:
            self._under_way.discard(steered)
        if finish == "waiting":
            internals.restrict(steered.task, self._places(steered))
            if matrix is None or len(matrix.holder_of) < matrix.layout.data_shards:
                self._review_soon()
        elif finish == "no-worker":
            self._review_soon()
        elif finish == "processing" and matrix is not None:
            holder = matrix.holder_of.get(steered.route.shard)  # type: ignore[arg-type]
            predicted = steered.route.work / holder.speed if holder else 0.0
            steered.due = now + deadline(predicted, matrix.spec.settings.grace)
            matrix.last_active = now
        elif finish == "memory" and matrix is not None:
            if (packed := (details.get("metadata") or {}).get(PLUGIN_NAME)) is not None:
                self._take(matrix, steered, pickle.loads(packed))
            if steered.is_last:
                matrix.last_active = now
                self._recent.append((now, key))
        elif finish == "forgotten":
            del self.tasks[key]
        if finish in ("memory", "erred"):
            steered.avoid, steered.stranded_since = None, None
            steered.warned, steered.deaths = False, 0

    def _take(self, matrix: Pinned, steered: _Steered, report: Report) -> None:
        matrix.take(report)
        for warning in report.warnings:
            internals.warn_client(self._scheduler, steered.client, warning, CECWarning)
        if steered.is_last and matrix.has_new_speeds:
            self._review_soon()

    def _eligible(self, route: Route) -> set[str]:
        target = self._matrices.get(route.target) or self._reservations.get(route.target)
        return target.addresses if target else set()

    def _places(self, steered: _Steered) -> set[str]:
        matrix, shard = self._matrices.get(steered.route.target), steered.route.shard
        holder = matrix.holder_of.get(shard) if matrix and shard is not None else None
        if holder is not None and holder.address != steered.avoid:
            return {holder.address}
        eligible = self._eligible(steered.route)
        return (eligible - {steered.avoid} or eligible) if steered.avoid else eligible

    def worker_died(self) -> None:
        for steered in self._under_way:
            if steered.task.suspicious and steered.deaths < _DEATHS_FORGIVEN:
                steered.deaths += 1
                internals.forgive(steered.task)

    def review(self, now: float) -> None:
        """Re-point tasks that have nowhere to run; warn of, or fail, products that cannot end."""
        again = []
        stuck = {s.route.product for s in self._under_way if s.task.state == "no-worker"}
        started = stuck | {s.route.product for s in self._under_way if s.task.processing_on}
        idle = not self._scheduler.running
        for steered in list(self._under_way):
            task, route = steered.task, steered.route
            eligible = self._eligible(route)
            if task.processing_on and task.processing_on not in self._scheduler.running:
                # A paused worker starts nothing new. What it has begun, it finishes.
                if eligible and task not in task.processing_on.executing:
                    again += [task.key] if self._may_evict(steered.task) else []
            elif task.state == "no-worker" and eligible:
                again.append(task.key)
            if steered.is_last and task.state in _UNDER_WAY:
                if route.product in started or idle:
                    self._warn_if_short(steered)
                stranded = not eligible and (route.product in stuck or idle)
                self._fail_if_hopeless(steered, stranded, now)
        tasks = self._scheduler.tasks
        internals.run_again(
            self._scheduler, [k for k in again if k in tasks and tasks[k].state in _UNDER_WAY]
        )

    def _warn_if_short(self, steered: _Steered) -> None:
        matrix = self._matrices.get(steered.route.target)
        if matrix is not None and not steered.warned:
            live, needed = len(matrix.holder_of), matrix.layout.data_shards
            if live < needed:
                steered.warned = True
                message = waiting_for_shards(live, needed, steered.route.timeout)
                internals.warn_client(self._scheduler, steered.client, message, CECWarning)

    def _fail_if_hopeless(self, steered: _Steered, stranded: bool, now: float) -> None:
        """While some holder lives, the decoding task keeps the time itself. Without one, we do."""
        route, matrix = steered.route, self._matrices.get(steered.route.target)
        if not stranded or steered.task.state == "processing":
            steered.stranded_since = None
            return
        steered.stranded_since = steered.stranded_since or now
        error: Exception
        if matrix is None and route.target not in self._reservations:
            error = released()
        elif matrix is not None and matrix.view.lost:
            error = CorruptShardError(matrix.view.lost)
        elif matrix is not None and now - steered.stranded_since >= route.timeout:
            error = not_enough_shards(0, matrix.layout.data_shards, route.timeout)
        else:
            return
        internals.fail(self._scheduler, steered.task, error)

    def watch(self, now: float) -> None:
        """Check on the workers of overdue tasks, and of the inputs that they wait for."""
        doubted = set()
        for steered in self._under_way:
            task = steered.task
            if matrix := self._matrices.get(steered.route.target):
                matrix.last_active = now
            if task.processing_on and now >= steered.due:
                doubted.add(task.processing_on)
                doubted.update(w for needed in task.dependencies for w in needed.who_has or ())
        for worker in doubted:
            member = self._roster.members.get(worker.address)
            if member is not None and member.ready and member not in self._checking:
                self._checking.add(member)
                self._background.spawn(self._check(member))

        for member in self._roster.members.values():
            if member.frozen:
                self.evict(member)
        self._abandoned = {m for m in self._abandoned if m.frozen and not m.gone}

    async def _check(self, member: Member) -> None:
        try:
            pong = await self._roster.check(member)
        finally:
            self._checking.discard(member)
        if pong is None:
            return
        now = time.monotonic()
        ours = [self.tasks[t.key] for t in member.state.processing if t.key in self.tasks]
        overdue = [steered for steered in ours if now >= steered.due]
        for steered in overdue:
            steered.due = now + self._roster.grace
        # A worker that answers and is busy with our tasks is just slow. One that is busy with
        # other people's can still serve pieces, which do not wait for a task slot.
        if pong.executing and not any(key in self.tasks for key in pong.executing):
            movable = [s for s in overdue if self._eligible(s.route) - {member.address}]
            for steered in movable:
                steered.avoid = member.address
            internals.run_again(self._scheduler, [steered.task.key for steered in movable])

    def evict(self, member: Member) -> None:
        """Take from a frozen worker the tasks and results that a product is waiting for."""
        near = self._neighbourhood()
        worker = member.state
        tasks = [t for t in near if t.processing_on is worker and self._may_evict(t)]
        results = [t for t in near if t.who_has == {worker} and self._is_worth_redoing(t)]
        internals.run_again(self._scheduler, [task.key for task in tasks + results])
        if results:
            self._abandoned.add(member)
        if member in self._abandoned and near:
            # Repeated, because a fetch that was only about to start escapes one abort.
            internals.abort_transfers(self._scheduler.rpc, member.address)
            order = {"op": wire.ABORT_TRANSFERS, "address": member.address}
            for other in self._roster.members.values():
                if other.available and other.state.processing:
                    self._scheduler.worker_send(other.address, order)

    def _neighbourhood(self) -> set[TaskState]:
        """Return current products' tasks, and the tasks that feed them or that they feed."""
        since, known = time.monotonic() - _RECENT_SECONDS, self._scheduler.tasks
        found = {steered.task for steered in self._under_way}
        found.update(known[key] for at, key in self._recent if at > since and key in known)
        frontier = deque(found)
        while frontier and len(found) < _NEIGHBOURS_SEARCHED:
            task = frontier.popleft()
            inputs = task.dependencies if task.state in _UNDER_WAY else ()
            for other in (*inputs, *task.dependents):
                if other not in found:
                    found.add(other)
                    frontier.append(other)
        return found

    def _may_evict(self, task: TaskState) -> bool:
        if route_of(task.run_spec) is not None:
            return True
        allowed = self._evictions.count(task.key) < _EVICTIONS_ALLOWED
        if allowed:
            self._evictions.append(task.key)
        return allowed

    def _is_worth_redoing(self, task: TaskState) -> bool:
        """Someone else's costly result is worth more than the wait for its worker to wake."""
        if task.run_spec is None or task.actor:
            return False
        return task.key in self.tasks or task.prefix.duration_average < _CHEAP_SECONDS
