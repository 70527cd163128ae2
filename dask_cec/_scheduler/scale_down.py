"""A scale-down that is asked for once, as by the Kubernetes operator or ``retire_workers(n=...)``.

Nobody will ask again, so the answer waits while the other workers load what the margin needs.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping

from dask_cec._placement.margin import remove_if_safe
from dask_cec._protocol.internals.on_scheduler import Group, ScaleDown
from dask_cec._scheduler.health import Health
from dask_cec._scheduler.matrix import Refusal, SchedulerMatrix
from dask_cec._scheduler.roster import TICK_SECONDS, SchedulerRoster, logger
from dask_cec._scheduler.scaling import SchedulerScaling, addresses_of, count, first

# How long a request waits for workers that are on their way, or for an encode to end.
_EXPECTED_SECONDS = 25.0
# With no shard on the move for this long, the others have loaded all that they can.
_STALLED_SECONDS = 5.0


class SchedulerScaleDown:
    """Lets go as many workers as were asked for, if the rest have room for every margin."""

    def __init__(
        self,
        scaling: SchedulerScaling,
        roster: SchedulerRoster,
        matrices: Mapping[str, SchedulerMatrix],
        changed: Callable[[], None],
        update: Callable[[], None],
    ) -> None:
        self._scaling = scaling
        self._roster = roster
        self._matrices = matrices.values()
        self._changed = changed
        self._update = update
        self._one_at_a_time = asyncio.Lock()

    async def choose(self, request: ScaleDown) -> list[Group]:
        """Return the workers to retire, once every margin holds without them."""
        if not self._scaling.in_use:
            return self._scaling.to_close(request)
        return await self._choose(request, self._roster.now())

    async def choose_pods(self, request: ScaleDown) -> list[Group]:
        """Do the same for the operator, whose number also counts pods that have yet to join."""
        began = self._roster.now()
        pods = request.n or 0
        while self._scaling.scalable < pods:
            if self._roster.now() - began >= _EXPECTED_SECONDS:
                break
            await asyncio.sleep(TICK_SECONDS)
        going = await self._choose(request, began, pods)
        self._scaling.has_surplus_pods = count(going) < pods
        return going

    async def _choose(self, request: ScaleDown, began: float, pods: int = 0) -> list[Group]:
        async with self._one_at_a_time:
            places = min(self._scaling.places(request), self._scaling.scalable)
            going = await self._make_way(request, places, began)
            self._scaling.insist_on(going)
            self._report(request, max(places, pods), going)
            return going

    async def _make_way(self, request: ScaleDown, places: int, began: float) -> list[Group]:
        """Have shards moved until ``places`` workers can go, or as many as ever will."""
        moved_at = self._roster.now()
        chosen_for = None
        leaving: list[Group] = []
        while True:
            self._update()
            now = self._roster.now()
            if (circumstances := self._circumstances()) != chosen_for:
                chosen_for = circumstances
                leaving = self._with_room(request, places)
                moved_at = now
            elif any(matrix.placement.is_moving() for matrix in self._matrices):
                moved_at = now

            ready = self._able(leaving, after_moves=False)
            if len(ready) == len(leaving):
                may_improve = now - began < _EXPECTED_SECONDS and self._expects_change()
                if count(ready) == places or not may_improve:
                    return ready
            elif now - moved_at >= _STALLED_SECONDS:
                # Loads fail, or two matrices have counted on the same memory. Try for fewer.
                waiting = [group for group in leaving if group not in ready]
                leaving = ready + waiting[: len(waiting) // 2]
                moved_at = now
            self._scaling.insist_on(leaving)
            self._changed()
            await asyncio.sleep(TICK_SECONDS)

    def _circumstances(self) -> Hashable:
        """Return what the choice of workers stands on. It is made again when this changes."""
        workers = self._roster.workers.items()
        return (
            frozenset((address, worker.health.is_usable) for address, worker in workers),
            frozenset(matrix.spec.id for matrix in self._matrices),
            frozenset(self._scaling.reserved()),
        )

    def _expects_change(self) -> bool:
        """Whether a lost worker may yet be replaced, an absent one return, or an encode end."""
        healths = [worker.health for worker in self._roster.workers.values()]
        return (
            any(health.may_serve and not health.is_usable for health in healths)
            or any(self._roster.now() - at < _EXPECTED_SECONDS for at in self._roster.vacancies)
            or bool(self._scaling.reserved())
        )

    def _candidates(self, request: ScaleDown) -> list[Group]:
        """Return the groups in Dask's order, without those that are going already."""
        return [
            group
            for group in self._scaling.offered(request)
            if any(self._roster.health(worker.address) is not Health.LEAVING for worker in group)
        ]

    def _with_room(self, request: ScaleDown, places: int) -> list[Group]:
        """Choose up to ``places`` workers without which the rest have room for every margin."""
        order = self._candidates(request)
        # Those that cost no move come first, and then those for which moves have begun.
        spare = addresses_of(self._scaling.expendable(order))
        order.sort(key=lambda group: group[0].address not in self._scaling.departures)
        ready = addresses_of(self._able(order, after_moves=False))
        order.sort(key=lambda group: (group[0].address not in spare, group[0].address not in ready))
        choices = (
            first(self._able(groups, after_moves=True), places)
            for groups in (order, self._largest_domains_first(order))
        )
        return max(choices, key=count)

    def _largest_domains_first(self, groups: list[Group]) -> list[Group]:
        """Return an order that evens the failure domains out, which lets the most workers go."""
        sizes = Counter[str]()
        size_at: dict[str, int] = {}
        for group in reversed(groups):
            address = group[0].address
            domain = self._roster.domain(self._roster.workers[address]) or address
            sizes[domain] += len(group)
            size_at[address] = sizes[domain]
        return sorted(groups, key=lambda group: -size_at[group[0].address])

    def _able(self, groups: Iterable[Group], *, after_moves: bool) -> list[Group]:
        """Return those that can all go, now or after moves, favouring the first."""
        reserved = self._scaling.reserved()
        needs = []
        for matrix in self._matrices:
            margins = matrix.placement.room_margins()
            if not after_moves:
                margins += matrix.placement.full_margins()
            needs.append((self._of_use(matrix), margins))
        able = []
        for group in groups:
            addresses = addresses_of([group])
            at_stake = [m for of_use, margins in needs if addresses & of_use for m in margins]
            if reserved.isdisjoint(addresses) and remove_if_safe(at_stake, addresses):
                able.append(group)
        return able

    def _of_use(self, matrix: SchedulerMatrix) -> set[str]:
        """Return the workers that hold shards of the matrix, or may come to."""
        joining = {w for w in self._roster.workers if self._roster.health(w) is Health.JOINING}
        with_room = {w for w, placed in matrix.placement.workers.items() if placed.ceiling}
        return matrix.placement.holding() | with_room | joining

    def _report(self, request: ScaleDown, asked: int, going: list[Group]) -> None:
        """Say why fewer workers go than were asked for, or take back what was last said."""
        refusal = None
        reasons = self._reasons(request, going) if count(going) < asked else []
        if (joined := self._scaling.scalable) < asked:
            reasons.append(f"only {joined} worker(s) without CEC_KEEP have joined")
        if reasons:
            reason = "; and ".join(reasons)
            text = f"A scale-down asked for {asked} worker(s) and got {count(going)}: {reason}."
            refusal = Refusal(text, workers_wanted=len(self._roster.workers) - min(asked, joined))
            logger.warning(text)
            self._roster.log(
                "scale-down-refused", None, asked=asked, offered=count(going), reason=reason
            )
        for matrix in self._matrices:
            matrix.refusal = refusal

    def _reasons(self, request: ScaleDown, going: list[Group]) -> list[str]:
        """Return what keeps the other workers from going too."""
        gone = addresses_of(going)
        others = [group for group in self._candidates(request) if group[0].address not in gone]
        if not self._scaling.reserved().isdisjoint(addresses_of(others)):
            return ["an encode or open_coded is using the workers"]
        reasons = []
        for matrix in self._matrices:
            placement = matrix.placement
            margins = placement.full_margins()
            for margin in margins:
                margin.remove(gone)
            groups = (addresses_of([group]) for group in others)
            if all(margin.holds_without(group) for group in groups for margin in margins):
                continue
            if placement.unloadable or any(w.failures for w in placement.workers.values()):
                lack = "cannot load the shards"
            else:
                lack = "have no room, by their sigma, memory or failure domains, for the shards"
            reasons.append(f"the rest {lack} that the margin of {matrix.spec.location} needs")
        return reasons
