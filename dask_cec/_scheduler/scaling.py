"""What to tell an autoscaler: which workers may go, and how many there should be."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import takewhile

from distributed import Scheduler
from distributed.scheduler import WorkerState

from dask_cec._placement.margin import remove_if_safe
from dask_cec._protocol.internals import on_scheduler
from dask_cec._protocol.internals.on_scheduler import Group, ScaleDown
from dask_cec._protocol.routes import route_of
from dask_cec._scheduler.health import Health
from dask_cec._scheduler.matrix import SchedulerMatrix
from dask_cec._scheduler.reservation import SchedulerReservation
from dask_cec._scheduler.roster import SchedulerRoster

# How long an autoscaler is taken to be there, and to want a worker gone, unless it asks again.
_REQUEST_SECONDS = 30.0
# The same for whoever asks once. The operator, if it gives up waiting, is back after a minute.
_INSISTED_SECONDS = 90.0


class SchedulerScaling:
    """Corrects Dask's own answers. Workers with the resource ``CEC_KEEP`` are outside them."""

    def __init__(
        self,
        scheduler: Scheduler,
        roster: SchedulerRoster,
        matrices: Mapping[str, SchedulerMatrix],
        reservations: Mapping[str, SchedulerReservation],
        update: Callable[[], None],
    ) -> None:
        self._scheduler = scheduler
        self._roster = roster
        self._update = update
        self._matrices = matrices.values()
        self._reservations = reservations.values()
        # How the names of one job's workers end, where an autoscaler closes them together.
        self.job_suffixes: Sequence[str] = ()
        self.last_asked = float("-inf")
        # The most that holding on to workers may ask for. An autoscaler that runs only some of
        # the workers reads "keep them all" as "add some", so newcomers must not raise it.
        self._hold_limit: int | None = None
        # The workers that the others are getting ready to do without, each until some time.
        self.departures: dict[str, float] = {}
        self._is_insisted_on = False
        # Whether the operator's last scale-down got too few workers. It takes them for gone.
        self.has_surplus_pods = False
        # Whether the question in hand is only to show the target, as in a scrape of the metrics.
        self._is_read_only = False
        self._dask = on_scheduler.wrap_workers_to_close(scheduler, self.to_close)
        on_scheduler.wrap_adaptive_target(scheduler, self._answer)

    @property
    def autoscaled(self) -> bool:
        return self._roster.now() - self.last_asked < _REQUEST_SECONDS

    @property
    def in_use(self) -> bool:
        return bool(self._matrices or self._reservations)

    @property
    def scalable(self) -> int:
        """How many workers are not kept."""
        return len(self._scheduler.workers) - len(self._kept())

    def _kept(self) -> set[str]:
        return {address for address, w in self._scheduler.workers.items() if _is_kept(w)}

    # Which workers may go.

    def to_close(self, request: ScaleDown) -> list[Group]:
        """Answer ``workers_to_close`` at once, for a caller that will ask again."""
        kept = self._kept()
        if not (self.in_use or kept):
            return self._dask(request)
        self._update()
        request = self._corrected(request)
        chosen = self._dask(request)
        if request.n is None and request.target is None:
            self._make_way(chosen)
            return self.expendable(chosen)
        # A number was asked for, so the next in Dask's order stands in for one that must stay.
        order = self._in_order(request)
        places = count(chosen)
        going = first(self.expendable(order), places)
        if count(going) < places:
            self._make_way(going + [group for group in order if group not in going], places)
        return going

    def _corrected(self, request: ScaleDown) -> ScaleDown:
        """Return the request with kept workers outside its target, and with jobs as groups."""
        if request.target is not None:
            request = request._replace(target=request.target + len(self._kept()))
        if request.key is None and request.n is None and self.in_use:
            request = request._replace(key=self._job)
        return request

    def places(self, request: ScaleDown) -> int:
        """Return how many workers Dask would close."""
        return count(self._dask(self._corrected(request)))

    def offered(self, request: ScaleDown) -> list[Group]:
        """Return the groups with no kept worker, in the order in which Dask would close them."""
        order = self._in_order(self._corrected(request))
        return [group for group in order if not any(map(_is_kept, group))]

    def insist_on(self, groups: Iterable[Group]) -> None:
        """Have the others take over from these workers and no others, as far as there is room."""
        until = self._roster.now() + _INSISTED_SECONDS
        self.departures = dict.fromkeys(addresses_of(groups), until)
        self._is_insisted_on = True
        for worker in self._roster.workers.values():
            worker.is_dismissed = worker.address in self.departures
        for matrix in self._matrices:
            matrix.placement.make_way(self.departures, insist=True)

    def _make_way(self, groups: Iterable[Group], most: float = math.inf) -> None:
        """Have the copies that keep these workers from going made on others, if there is room."""
        if self._is_read_only:
            return
        now = self._roster.now()
        workers = self._scheduler.workers
        due = {w: until for w, until in self.departures.items() if now < until and w in workers}
        if due and self._is_insisted_on:
            return
        self._is_insisted_on = False
        # Those that are on their way come first, so that the choice does not wander.
        groups = sorted(groups, key=lambda group: group[0].address not in due)
        others = due.keys() - addresses_of(groups)
        able = self.expendable([[workers[w]] for w in others] + groups, after_moves=True)
        for group in first((group for group in able if group[0].address not in others), most):
            due |= {worker.address: now + _REQUEST_SECONDS for worker in group}
        self.departures = due
        for matrix in self._matrices:
            matrix.placement.make_way(due)

    def _in_order(self, like: ScaleDown) -> list[Group]:
        """Return all groups, in the order in which Dask would close them."""
        everyone = len(self._scheduler.workers)
        return self._dask(ScaleDown(n=everyone, key=like.key, others=like.others))

    def _job(self, worker: WorkerState) -> Hashable:
        """Return a key that workers share if they can only be closed together."""
        name = str(worker.name)
        endings = [suffix for suffix in self.job_suffixes if name.endswith(suffix)]
        return name.removesuffix(max(endings, key=len)) if endings else worker.address

    def expendable(
        self, groups: Iterable[Group], *, hold: bool = True, after_moves: bool = False
    ) -> list[Group]:
        """Return those that can all go at once, favouring the first.

        With ``hold``, also spare whoever is of use to an encode or to a margin that is short.
        """
        if not (groups := list(groups)):
            return []
        margins = [
            margin
            for matrix in self._matrices
            for margin in matrix.placement.margins(after_moves=after_moves)
        ]
        held = self._held() if hold else set()
        going = []
        for group in groups:
            addresses = [worker.address for worker in group]
            if any(map(_is_kept, group)) or not held.isdisjoint(addresses):
                continue
            if remove_if_safe(margins, addresses):
                going.append(group)
        return going

    def reserved(self) -> set[str]:
        """Return the workers on which an encode is settling L and the number of shards."""
        return {
            worker.address
            for reservation in self._reservations
            if reservation.wanted
            for worker in self._roster.workers.values()
            if reservation.may_use(worker)
        }

    def _held(self) -> set[str]:
        """Return the workers that are of use to an encode, or to a margin that is short."""
        held = self.reserved()
        workers = self._roster.workers.values()
        for matrix in self._matrices:
            if not matrix.placement.has_margin():
                held |= matrix.placement.holding()
                held |= {worker.address for worker in workers if worker.health is Health.JOINING}
        return held

    # How many there should be.

    def _answer(self, by_dask: Callable[[], int], is_read_only: bool) -> int:
        if not is_read_only:
            self.last_asked = self._roster.now()
        try:
            # Dask asks `to_close` who is idle, which must not move shards off a loop's workers.
            self._is_read_only = True
            dasks_target = by_dask()
            self._is_read_only = is_read_only
            target = self._target(dasks_target, self._roster.now())
        finally:
            self._is_read_only = False
        if self.has_surplus_pods and target < self.scalable and not is_read_only:
            # The operator asks again only when its number changes. This one starts no pod.
            self.has_surplus_pods = False
            return target + 1
        return target

    def _target(self, by_dask: int, now: float) -> int:
        """Answer ``adaptive_target``, to which Dask's own answer is ``by_dask``."""
        kept = self._kept()
        present = len(self._scheduler.workers)
        if not self.in_use:
            self._hold_limit = None
            return max(by_dask - len(kept), 0)
        self._update()
        by_job = ScaleDown(key=self._job)
        scaled = present - len(kept)
        idle = self._dask(by_job)
        going = self.expendable(idle)

        # A product spreads over every holder, so being busy with one shows no need.
        is_busy = any(worker.processing for worker in self._scheduler.workers.values())
        busy = list(filter(_only_runs_ours, self._in_order(by_job))) if is_busy else []
        spare = self.expendable(idle + busy, hold=False) if busy or self._held() else going
        needs = [0]
        if by_dask > present - count(going):  # the load asks for more
            needs.append(by_dask - len(kept))
        needs += [r.wanted - len(r.addresses & kept) for r in self._reservations]
        needs += [matrix.placement.workers_wanted(kept) for matrix in self._matrices]

        # Shards are costly to load, so a pause between bursts is no reason to shed them.
        lingering: set[str] = set()
        working: set[str] = set()
        for matrix in self._matrices:
            if (for_speed := matrix.workers_for_speed(now)) is not None:
                needs.append(for_speed - len(kept))
                # They look idle, since an eager step is no task.
                working |= matrix.holding()
            elif now - matrix.last_active < matrix.spec.settings.linger:
                lingering |= matrix.holding()
        ahead = takewhile(lambda group: lingering.isdisjoint(w.address for w in group), going)
        self._make_way(_without(idle, working | lingering))
        if working and (surplus := scaled - max(needs)) > 0:
            # The loop is quick enough with fewer, but none may be spare until shards have moved.
            in_order = spare + _without(idle + busy, addresses_of(spare))
            self._make_way(_without(in_order, lingering), surplus)
        needs.append(scaled - count(spare))
        limit = scaled if self._hold_limit is None else min(self._hold_limit, scaled)
        if not self._is_read_only:
            self._hold_limit = max(limit, *needs)
        target = max(*needs, min(limit, scaled - count(ahead)))
        # Part of a job too many would have the autoscaler cancel all of it, and ask again.
        job_size = max(len(self.job_suffixes), 1)
        return math.ceil(target / job_size) * job_size


def _is_kept(worker: WorkerState) -> bool:
    return bool((worker.resources or {}).get("CEC_KEEP"))


def _only_runs_ours(group: Group) -> bool:
    tasks = (task for worker in group for task in worker.processing)
    busy = any(worker.processing for worker in group)
    return busy and all(route_of(task.run_spec) for task in tasks)


def _without(groups: Iterable[Group], addresses: set[str]) -> list[Group]:
    return [group for group in groups if addresses.isdisjoint(addresses_of([group]))]


def first(groups: Iterable[Group], places: float) -> list[Group]:
    """Return as many groups, from the start, as have at most ``places`` workers."""
    taken = []
    for group in groups:
        places -= len(group)
        if places < 0:
            break
        taken.append(group)
    return taken


def addresses_of(groups: Iterable[Group]) -> set[str]:
    return {worker.address for group in groups for worker in group}


def count(groups: Iterable[Group]) -> int:
    return sum(map(len, groups))
