"""The workers that an encode or an open is counting on, before its matrix is pinned."""

import asyncio
from collections.abc import Callable

from dask_cec._protocol import rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.settings import Settings
from dask_cec._scheduler.matrix import left_out
from dask_cec._scheduler.roster import Member, Roster
from dask_cec._store.location import Location


class Reservation:
    """Finds out which workers see the store, and asks an autoscaler for ``wanted`` of them."""

    def __init__(
        self, client: str, location: Location, generation: str, settings: Settings
    ) -> None:
        self.client = client
        self.settings = settings
        self.wanted = 0
        self.addresses: set[str] = set()
        self.refusals: dict[Member, str] = {}
        self._location, self._generation = location, generation
        self._sighted: set[Member] = set()
        self._probes: dict[Member, asyncio.Task[None]] = {}

    def review(self, roster: Roster, background: Background, changed: Callable[[], None]) -> None:
        for member in [member for member in self._probes if member.gone]:
            del self._probes[member]
            self._sighted.discard(member)
            self.refusals.pop(member, None)
        for member in roster.members.values():
            if member.ready and member not in self._probes:
                self._probes[member] = background.spawn(self._probe(roster, member))
                self._probes[member].add_done_callback(lambda _: changed())
        self.addresses = {member.address for member in self._sighted if member.available}

    def undecided(self, member: Member) -> bool:
        decided = member.address in self.addresses or member in self.refusals
        return member.expected or (member.available and not decided)

    def may_use(self, member: Member) -> bool:
        return not (member.left_out or member.leaving or member in self.refusals)

    def why_away(self, member: Member) -> str | None:
        """Say what keeps a worker from being counted, if that may pass."""
        if member.address in self.addresses or not self.may_use(member):
            return None
        if member.frozen:
            reason = "is not answering"
        elif member.expected:
            reason = "is still starting"
        else:
            reason = "has not yet read the store" if member.available else "is paused"
        return f"worker {member.state.name!r} {reason}"

    async def _probe(self, roster: Roster, member: Member) -> None:
        while not member.gone:
            try:
                await roster.call(member, "probe", self._location, self._generation)
            except Exception as error:
                if rpc.is_lost_connection(error):
                    await roster.ping(member)
                    continue
                self.refusals[member] = left_out(member, error)
            else:
                await roster.measure(member)
                self._sighted.add(member)
            return

    def close(self) -> None:
        for probe in self._probes.values():
            probe.cancel()
