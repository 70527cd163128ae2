"""The scheduler's list of workers: which have the plugin, which answer, and their memory."""

import asyncio
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any

from distributed import Scheduler
from distributed.core import Status
from distributed.scheduler import WorkerState

from dask_cec._planning.sizing import Machine
from dask_cec._protocol import internals, rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.messages import EVENT_TOPIC, Pong
from dask_cec._version import __version__
from dask_cec._worker.plugin import ShardPlugin

logger = logging.getLogger("dask_cec")

_RETRY_SECONDS = 0.2
_PROBE_SLICES = 4
# Importing this package blocks a worker's event loop, for long on a crowded machine.
_IMPORT_SECONDS = 15.0


@dataclass(eq=False)
class Member:
    """One life of one worker. A worker that returns, under any name, is a new member."""

    state: WorkerState
    ready: bool = False
    left_out: str | None = None
    frozen: bool = False
    gone: bool = False
    memory: int = 0
    overhead: int = 0
    greeting: asyncio.Task[None] | None = None
    check: asyncio.Task[Pong | None] | None = None

    @property
    def address(self) -> str:
        return self.state.address

    @cached_property
    def rank(self) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(self.state.name))

    @property
    def available(self) -> bool:
        return self.ready and not self.frozen and self.state.status == Status.running

    @property
    def expected(self) -> bool:
        """Whether it is about to become available, or be left out."""
        starting = self.state.status == Status.init
        return not (self.left_out or self.frozen) and (starting or not self.ready)

    @property
    def leaving(self) -> bool:
        return self.state.status not in (Status.init, Status.running, Status.paused)

    def machine(self, memory_fraction: float, taken: int) -> Machine:
        resource = (self.state.resources or {}).get("CEC_SHARDS")
        free = int(self.memory * memory_fraction) - self.overhead - taken
        count = None if resource is None else int(min(max(resource, 0), 1 << 20))
        return Machine(self.state.name, self.memory, free, count)


class Roster:
    def __init__(
        self,
        scheduler: Scheduler,
        background: Background,
        changed: Callable[[], None],
        froze: Callable[[], None],
    ) -> None:
        self.members: dict[str, Member] = {}
        # Known to us alone: Dask goes on treating these workers as it would without the plugin.
        self.frozen: set[WorkerState] = set()
        self.grace = 1.0
        self._scheduler = scheduler
        self._background = background
        self._changed, self._froze = changed, froze

    def add(self, address: str) -> None:
        if address not in self.members:
            member = self.members[address] = Member(self._scheduler.workers[address])
            member.greeting = self._background.spawn(self._greet(member))

    def remove(self, address: str) -> None:
        if (member := self.members.pop(address, None)) is not None:
            member.gone = True
            self.frozen.discard(member.state)
            self._changed()

    def in_order(self) -> list[Member]:
        """Sort by name, with w2 before w10, so that shards are numbered machine by machine."""
        return sorted(self.members.values(), key=attrgetter("rank"))

    async def call(self, member: Member, name: str, *arguments: object) -> Any:
        if member.gone:
            raise ConnectionError(f"{member.address} has left the cluster.")
        return await rpc.call(self._scheduler.rpc, member.address, name, *arguments)

    async def _greet(self, member: Member) -> None:
        while not member.gone:
            try:
                await self._install(member)
            except OSError:
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            except Exception as error:
                self._leave_out(member, f"it cannot load dask_cec ({error})")
            self._changed()
            return

    async def _install(self, member: Member) -> None:
        pool = self._scheduler.rpc
        release = await internals.release_at(pool, member.address, is_worker=True)
        if release != __version__:
            self._leave_out(member, f"it has dask-cec {release}, and the scheduler {__version__}")
        else:
            await internals.add_worker_plugin(self._scheduler, member.address, ShardPlugin())
            member.ready = await self.ping(member) is not None

    def _leave_out(self, member: Member, reason: str) -> None:
        member.left_out = (
            f"Worker {member.state.name!r} is left out: {reason}. "
            "Install the same dask-cec on every worker."
        )
        logger.warning(member.left_out)
        self._log("left-out", member, reason=member.left_out)

    async def ping(self, member: Member) -> Pong | None:
        """Wait for the worker's answer, however long it takes. None if it leaves first."""
        while not member.gone:
            with suppress(OSError):
                pong: Pong = await self.call(member, "ping")
                member.memory = pong.memory
                if pong.overhead is not None and not member.ready:
                    member.overhead = pong.overhead
                return pong
            await asyncio.sleep(_RETRY_SECONDS)
        return None

    async def measure(self, member: Member) -> None:
        """Take a new reading of the memory that is not ours to use."""
        pong = await self.check(member)
        if pong is not None and pong.overhead is not None:
            member.overhead = pong.overhead

    def check_silent(self) -> None:
        for member in self.members.values():
            grace = self.grace if member.ready else self.grace + _IMPORT_SECONDS
            silent = internals.missed_heartbeats(self._scheduler, member.state, grace)
            if silent and not member.left_out:
                self._start_check(member)

    async def check(self, member: Member) -> Pong | None:
        """Ping a doubted worker. If it stays silent, it is frozen until it answers."""
        return await asyncio.shield(self._start_check(member))

    def _start_check(self, member: Member) -> asyncio.Task[Pong | None]:
        if member.check is None or (member.check.done() and not member.frozen):
            member.check = self._background.spawn(self._check(member))
        return member.check

    async def _check(self, member: Member) -> Pong | None:
        answer = self._background.spawn(self._answer(member))
        # In slices, so that a stall of the scheduler's own loop is not blamed on the worker.
        for _ in range(_PROBE_SLICES):
            await asyncio.wait([answer], timeout=self.grace / _PROBE_SLICES)
            if answer.done():
                return answer.result()
        if not member.gone:
            member.frozen = True
            self.frozen.add(member.state)
            self._log("frozen", member)
            self._froze()
            self._changed()
        return None

    async def _answer(self, member: Member) -> Pong | None:
        if member.greeting is not None:
            await asyncio.shield(member.greeting)
        pong = None if member.left_out else await self.ping(member)
        if member.frozen and not member.gone:
            member.frozen = False
            self.frozen.discard(member.state)
            self._log("thawed", member)
            self._changed()
        return pong

    def _log(self, action: str, member: Member, **details: object) -> None:
        event = {"action": action, "worker": member.address, "name": str(member.state.name)}
        self._scheduler.log_event(EVENT_TOPIC, {**event, **details})
