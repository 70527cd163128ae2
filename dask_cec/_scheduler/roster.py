"""The scheduler's list of workers: which have the plugin, which answer, and their memory."""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from operator import attrgetter
from typing import Any

from distributed import Scheduler
from distributed.scheduler import WorkerState

from dask_cec._protocol import rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.internals import on_scheduler
from dask_cec._protocol.messages import EVENT_TOPIC, Pong
from dask_cec._scheduler.health import Health, SchedulerWorker
from dask_cec._scheduler.throttle import Throttle
from dask_cec._types import Clock
from dask_cec._version import __version__
from dask_cec._worker.plugin import CECWorkerPlugin

logger = logging.getLogger("dask_cec")

# How often the scheduler looks again at what only time can change, or retries a call.
TICK_SECONDS = 0.2
# How often a caller that waits gets news. Its asking also shows that a long product is alive.
POLL_SECONDS = 0.5
_TIMEOUT_SLICES = 4
# A busy machine can keep a healthy worker from answering for about this long.
_LEAST_PING_TIMEOUT = 0.02
# Each late worker has this many more of its domain checked, so a healthy domain gets few pings.
_NEIGHBOURS = 2
# Importing this package blocks a worker's event loop, for long on a crowded machine.
_IMPORT_SECONDS = 15.0
_VACANCIES_REMEMBERED = 1024
_INSTALL_ALIKE = "Install the same dask-cec on every worker."


class SchedulerRoster:
    """Installs the plugin on workers, calls them, and finds out which are late or frozen."""

    def __init__(
        self,
        scheduler: Scheduler,
        now: Clock,
        background: Background,
        changed: Callable[[], None],
    ) -> None:
        self.workers: dict[str, SchedulerWorker] = {}
        # The workers that are silent. Dask goes on treating them as it would without the plugin.
        self.frozen: set[WorkerState] = set()
        self.late: set[WorkerState] = set()
        # When each worker was lost that no newcomer has made up for, oldest first.
        self.vacancies: deque[float] = deque(maxlen=_VACANCIES_REMEMBERED)
        self.grace = 1.0
        self.now = now
        self.throttle = Throttle(background)
        self._suspects: set[SchedulerWorker] = set()
        self._hosts: Counter[str] = Counter()
        self._scheduler = scheduler
        self._background = background
        self._changed = changed

    def add(self, address: str) -> None:
        if address not in self.workers:
            worker = self.workers[address] = SchedulerWorker(self._scheduler.workers[address])
            self._hosts[worker.host] += 1
            if self.vacancies:
                self.vacancies.pop()
            worker.installing = self._background.spawn(self._install_until_done(worker))

    def remove(self, address: str) -> None:
        if (worker := self.workers.pop(address, None)) is not None:
            worker.gone = True
            if not worker.is_dismissed:
                self.vacancies.append(self.now())
            self.late.discard(worker.state)
            self._hosts[worker.host] -= 1
            if not self._hosts[worker.host]:
                del self._hosts[worker.host]
            self.frozen.discard(worker.state)
            self._changed()

    def health(self, address: str) -> Health:
        worker = self.workers.get(address)
        return Health.GONE if worker is None else worker.health

    def domain(self, worker: SchedulerWorker) -> str | None:
        """Return the worker's failure domain, or None if it is one by itself."""
        if worker.named_domain:
            return worker.named_domain
        return worker.host if len(self._hosts) > 1 else None

    def in_order(self) -> list[SchedulerWorker]:
        """Sort by name, with w2 before w10, so that equal workers' shards are in that order."""
        return sorted(self.workers.values(), key=attrgetter("sort_key"))

    async def call(self, worker: SchedulerWorker, name: str, *arguments: object) -> Any:
        """Call a method of the worker's plugin, as soon as the throttle admits it."""
        await self.throttle.admit()
        return await self._call_now(worker, name, *arguments)

    async def _call_now(self, worker: SchedulerWorker, name: str, *arguments: object) -> Any:
        if worker.gone:
            raise ConnectionError(f"{worker.address} has left the cluster.")
        return await rpc.call(self._scheduler.rpc, worker.address, name, *arguments)

    async def _install_until_done(self, worker: SchedulerWorker) -> None:
        while not worker.gone:
            await self.throttle.admit()
            try:
                await self._install(worker)
            except OSError:
                await asyncio.sleep(TICK_SECONDS)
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
            await asyncio.sleep(TICK_SECONDS)
        return None

    async def measure(self, worker: SchedulerWorker) -> None:
        """Take a new reading of the memory that is not ours to use."""
        pong = await self.check(worker)
        if pong is not None and pong.overhead is not None:
            worker.overhead = pong.overhead

    def check_silent(self) -> None:
        """Check on every worker whose heartbeats have stopped."""
        for worker in self.workers.values():
            grace = self.grace if worker.ready else self.grace + _IMPORT_SECONDS
            silent = on_scheduler.missed_heartbeats(self._scheduler, worker.state, grace)
            if silent and not worker.left_out:
                self._start_check(worker)

    async def check(self, worker: SchedulerWorker) -> Pong | None:
        """Ping a worker. If it stays silent for the grace, it is frozen until it answers."""
        return await asyncio.shield(self._start_check(worker))

    def suspect(self, worker: SchedulerWorker, timeout: float = 0.0) -> None:
        """Check on a worker, and count it as late from ``timeout`` until it answers."""
        if worker.health.is_usable and worker not in self._suspects:
            self._suspects.add(worker)
            self._start_check(worker)
            self._background.spawn(self._time_ping(worker, max(timeout, _LEAST_PING_TIMEOUT)))

    async def _time_ping(self, worker: SchedulerWorker, timeout: float) -> None:
        admitted = worker.ping_admitted
        pong = worker.pong
        assert admitted is not None
        assert pong is not None
        try:
            await admitted
            if not await _ends_within(pong, timeout) and not worker.gone:
                worker.is_late = True
                self.late.add(worker.state)
                self._suspect_neighbours(worker, timeout)
                self._changed()
                await asyncio.wait([pong])
                worker.is_late = False
                self.late.discard(worker.state)
                self._changed()
        finally:
            self._suspects.discard(worker)

    def _suspect_neighbours(self, worker: SchedulerWorker, timeout: float) -> None:
        """Ping a few more of a late worker's domain, since all of it may be silent."""
        domain = self.domain(worker)
        if domain is not None:
            trusted = (w for w in self.workers.values() if w not in self._suspects)
            neighbours = (w for w in trusted if self.domain(w) == domain and w.health.is_usable)
            for neighbour in islice(neighbours, _NEIGHBOURS):
                self.suspect(neighbour, timeout)

    def _start_check(self, worker: SchedulerWorker) -> asyncio.Task[Pong | None]:
        """Send a ping, unless one is unanswered. Its time runs from when the throttle admits it."""
        if worker.check is None or (worker.check.done() and not worker.is_frozen):
            admitted = self.throttle.admit()
            worker.ping_admitted = admitted
            worker.pong = self._background.spawn(self._await_pong(worker, admitted))
            worker.check = self._background.spawn(self._check(worker, admitted, worker.pong))
        return worker.check

    async def _check(
        self,
        worker: SchedulerWorker,
        admitted: asyncio.Future[None],
        pong: asyncio.Task[Pong | None],
    ) -> Pong | None:
        await admitted
        if await _ends_within(pong, self.grace):
            return pong.result()
        if not worker.gone:
            worker.is_frozen = True
            self.frozen.add(worker.state)
            self.log("frozen", worker)
            self._changed()
        return None

    async def _await_pong(
        self, worker: SchedulerWorker, admitted: asyncio.Future[None]
    ) -> Pong | None:
        await admitted
        if worker.installing is not None:
            await asyncio.shield(worker.installing)
        pong = None if worker.left_out else await self.ping(worker)
        if worker.is_frozen and not worker.gone:
            worker.is_frozen = False
            self.frozen.discard(worker.state)
            self.log("thawed", worker)
            self._changed()
        return pong

    def log(self, action: str, worker: SchedulerWorker | None, **details: object) -> None:
        who = {"worker": worker.address, "name": str(worker.state.name)} if worker else {}
        self._scheduler.log_event(EVENT_TOPIC, {"action": action, **who, **details})


async def _ends_within(task: asyncio.Task[Any], seconds: float) -> bool:
    # In slices, so that a stall of the scheduler's own loop is not blamed on the worker.
    for _ in range(_TIMEOUT_SLICES):
        if not task.done():
            await asyncio.wait([task], timeout=seconds / _TIMEOUT_SLICES)
    return task.done()
