"""The scheduler's list of workers: which have the plugin, which answer, and their memory."""

import asyncio
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, islice
from operator import attrgetter
from typing import Any

from distributed import Scheduler
from distributed.core import Status
from distributed.scheduler import WorkerState

from dask_cec._placement.sizing import CandidateWorker
from dask_cec._planning.memory import shard_fraction, usable_fraction
from dask_cec._protocol import rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.internals import on_scheduler
from dask_cec._protocol.messages import EVENT_TOPIC, Pong
from dask_cec._scheduler.turns import Turns
from dask_cec._types import Clock
from dask_cec._version import __version__
from dask_cec._worker.plugin import CECWorkerPlugin

logger = logging.getLogger("dask_cec")

_RETRY_SECONDS = 0.2
_PROBE_SLICES = 4
# A busy machine can keep a healthy worker from answering for about this long.
_LEAST_PATIENCE = 0.02
# Each late worker has this many more of its domain checked, so a healthy domain gets few pings.
_NEIGHBOURS = 2
# Importing this package blocks a worker's event loop, for long on a crowded machine.
_IMPORT_SECONDS = 15.0
_INSTALL_ALIKE = "Install the same dask-cec on every worker."


@dataclass(eq=False)
class SchedulerWorker:
    """One life of one worker. A worker that returns, under any name, is a new record."""

    state: WorkerState
    ready: bool = False
    left_out: str | None = None
    frozen: bool = False
    gone: bool = False
    memory: int = 0
    pause_fraction: float | None = None
    overhead: int = 0
    named_domain: str | None = None
    # Numbers for its orders.
    orders: Iterator[int] = field(default_factory=count)
    greeting: asyncio.Task[None] | None = None
    # Done when the ping behind `answer` may go. Its time runs only from then.
    turn: asyncio.Future[None] | None = None
    answer: asyncio.Task[Pong | None] | None = None
    check: asyncio.Task[Pong | None] | None = None
    # When it last answered a ping or finished a task of ours.
    heard_at: float = 0.0

    @property
    def address(self) -> str:
        return self.state.address

    @cached_property
    def host(self) -> str:
        return self.state.host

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

    def candidate(self, memory_fraction: float, taken: int, domain: str | None) -> CandidateWorker:
        resource = (self.state.resources or {}).get("CEC_SHARDS")
        fraction = shard_fraction(memory_fraction, self.pause_fraction)
        free = int(self.memory * fraction) - self.overhead - taken
        count = None if resource is None else int(min(max(resource, 0), 1 << 20))
        return CandidateWorker(self.state.name, self.memory, free, count, domain)

    def headroom(self, memory_fraction: float) -> float:
        """Return the bytes between the shards' limit and the point of pausing."""
        pause = self.pause_fraction
        return self.memory * (usable_fraction(pause) - shard_fraction(memory_fraction, pause))


class SchedulerRoster:
    def __init__(
        self,
        scheduler: Scheduler,
        now: Clock,
        background: Background,
        changed: Callable[[], None],
    ) -> None:
        self.workers: dict[str, SchedulerWorker] = {}
        # Known to us alone: Dask goes on treating these workers as it would without the plugin.
        self.frozen: set[WorkerState] = set()
        self.late: set[WorkerState] = set()
        self.grace = 1.0
        self.now = now
        self.turns = Turns(now, logger)
        self._doubted: set[SchedulerWorker] = set()
        self._hosts: Counter[str] = Counter()
        self._scheduler = scheduler
        self._background = background
        self._changed = changed

    def add(self, address: str) -> None:
        if address not in self.workers:
            worker = self.workers[address] = SchedulerWorker(self._scheduler.workers[address])
            self._hosts[worker.host] += 1
            worker.greeting = self._background.spawn(self._greet(worker))

    def remove(self, address: str) -> None:
        if (worker := self.workers.pop(address, None)) is not None:
            worker.gone = True
            self.late.discard(worker.state)
            self._hosts[worker.host] -= 1
            if not self._hosts[worker.host]:
                del self._hosts[worker.host]
            self.frozen.discard(worker.state)
            self._changed()

    def domain(self, worker: SchedulerWorker) -> str | None:
        """Name what goes at once with the worker. None if it goes alone."""
        return worker.named_domain or (worker.host if len(self._hosts) > 1 else None)

    def in_order(self) -> list[SchedulerWorker]:
        """Sort by name, with w2 before w10, so that equal workers' shards are in that order."""
        return sorted(self.workers.values(), key=attrgetter("rank"))

    async def call(self, worker: SchedulerWorker, name: str, *arguments: object) -> Any:
        await self.turns.admit()
        return await self._call_now(worker, name, *arguments)

    async def _call_now(self, worker: SchedulerWorker, name: str, *arguments: object) -> Any:
        if worker.gone:
            raise ConnectionError(f"{worker.address} has left the cluster.")
        return await rpc.call(self._scheduler.rpc, worker.address, name, *arguments)

    async def _greet(self, worker: SchedulerWorker) -> None:
        while not worker.gone:
            await self.turns.admit()
            try:
                await self._install(worker)
            except OSError:
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            except ImportError as error:
                self._leave_out(worker, f"it cannot load dask_cec ({error}). {_INSTALL_ALIKE}")
            except Exception as error:
                self._leave_out(worker, f"its plugin cannot be used. {error}")
            self._changed()
            return

    async def _install(self, worker: SchedulerWorker) -> None:
        pool = self._scheduler.rpc
        failure = None
        try:
            await on_scheduler.add_worker_plugin(self._scheduler, worker.address, CECWorkerPlugin())
        except OSError:
            raise
        except Exception as error:
            failure = error  # the release may well say why
        release = await rpc.release_at(pool, worker.address, is_worker=True)
        if failure is not None and release in (None, __version__):
            raise failure
        if release != __version__:
            has = f"it has dask-cec {release or rpc.EARLIER}, and the scheduler {__version__}"
            self._leave_out(worker, f"{has}. {_INSTALL_ALIKE}")
        else:
            worker.ready = await self.ping(worker) is not None

    def _leave_out(self, worker: SchedulerWorker, reason: str) -> None:
        worker.left_out = f"Worker {worker.state.name!r} is left out: {reason}"
        logger.warning(worker.left_out)
        self.log("left-out", worker, reason=worker.left_out)

    async def ping(self, worker: SchedulerWorker) -> Pong | None:
        """Wait for the worker's answer, however long it takes. None if it leaves first."""
        while not worker.gone:
            with suppress(OSError):
                pong: Pong = await self._call_now(worker, "ping")
                worker.memory = pong.memory
                worker.heard_at = self.now()
                worker.pause_fraction = pong.pause_fraction
                worker.named_domain = pong.domain
                if pong.overhead is not None and not worker.ready:
                    worker.overhead = pong.overhead
                return pong
            await asyncio.sleep(_RETRY_SECONDS)
        return None

    async def measure(self, worker: SchedulerWorker) -> None:
        """Take a new reading of the memory that is not ours to use."""
        pong = await self.check(worker)
        if pong is not None and pong.overhead is not None:
            worker.overhead = pong.overhead

    def check_silent(self) -> None:
        for worker in self.workers.values():
            grace = self.grace if worker.ready else self.grace + _IMPORT_SECONDS
            silent = on_scheduler.missed_heartbeats(self._scheduler, worker.state, grace)
            if silent and not worker.left_out:
                self._start_check(worker)

    async def check(self, worker: SchedulerWorker) -> Pong | None:
        """Ping a doubted worker. If it stays silent, it is frozen until it answers."""
        return await asyncio.shield(self._start_check(worker))

    def doubt(self, worker: SchedulerWorker, patience: float = 0.0) -> None:
        """Check on a worker, and count it as late from ``patience`` until it answers."""
        if worker.available and worker not in self._doubted:
            self._doubted.add(worker)
            self._start_check(worker)
            self._background.spawn(self._doubt(worker, max(patience, _LEAST_PATIENCE)))

    async def _doubt(self, worker: SchedulerWorker, patience: float) -> None:
        turn = worker.turn
        answer = worker.answer
        assert turn is not None
        assert answer is not None
        try:
            await turn
            if not await _ends_within(answer, patience) and not worker.gone:
                self.late.add(worker.state)
                self._doubt_neighbours(worker, patience)
                self._changed()
                await asyncio.wait([answer])
                self.late.discard(worker.state)
                self._changed()
        finally:
            self._doubted.discard(worker)

    def _doubt_neighbours(self, worker: SchedulerWorker, patience: float) -> None:
        """Its whole domain may be silent, and the way around it would lead through the rest."""
        if (domain := self.domain(worker)) is not None:
            trusted = (w for w in self.workers.values() if w not in self._doubted)
            alike = (w for w in trusted if self.domain(w) == domain and w.available)
            for other in islice(alike, _NEIGHBOURS):
                self.doubt(other, patience)

    def _start_check(self, worker: SchedulerWorker) -> asyncio.Task[Pong | None]:
        if worker.check is None or (worker.check.done() and not worker.frozen):
            turn = worker.turn = self.turns.admit()
            worker.answer = self._background.spawn(self._answer(worker, turn))
            worker.check = self._background.spawn(self._check(worker, turn, worker.answer))
        return worker.check

    async def _check(
        self, worker: SchedulerWorker, turn: asyncio.Future[None], answer: asyncio.Task[Pong | None]
    ) -> Pong | None:
        await turn
        if await _ends_within(answer, self.grace):
            return answer.result()
        if not worker.gone:
            worker.frozen = True
            self.frozen.add(worker.state)
            self.log("frozen", worker)
            self._changed()
        return None

    async def _answer(self, worker: SchedulerWorker, turn: asyncio.Future[None]) -> Pong | None:
        await turn
        if worker.greeting is not None:
            await asyncio.shield(worker.greeting)
        pong = None if worker.left_out else await self.ping(worker)
        if worker.frozen and not worker.gone:
            worker.frozen = False
            self.frozen.discard(worker.state)
            self.log("thawed", worker)
            self._changed()
        return pong

    def log(self, action: str, worker: SchedulerWorker | None, **details: object) -> None:
        who = {"worker": worker.address, "name": str(worker.state.name)} if worker else {}
        self._scheduler.log_event(EVENT_TOPIC, {"action": action, **who, **details})


async def _ends_within(task: asyncio.Task[Any], seconds: float) -> bool:
    # In slices, so that a stall of the scheduler's own loop is not blamed on the worker.
    for _ in range(_PROBE_SLICES):
        if not task.done():
            await asyncio.wait([task], timeout=seconds / _PROBE_SLICES)
    return task.done()
