"""A client's or a worker's link to the cluster for one matrix: the view, and calls to holders."""

import asyncio
import threading
import time
from collections.abc import Coroutine, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from distributed import Client, Worker

from dask_cec._coding.code import Code
from dask_cec._errors import NewSchedulerError, released
from dask_cec._planning.products import Job, PlanningMatrix
from dask_cec._planning.speed import TINY_SECONDS
from dask_cec._protocol import internals, rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.messages import Answer, MatrixSpec, Report, Update, View
from dask_cec._types import Array

T = TypeVar("T")

# The view is followed for this long after a product, so that a loop never has to ask for it.
_FOLLOW_SECONDS = 1.0
_DIAL_PATIENCE = 0.25
_DIAL_TIMEOUT = 5.0
_REDIAL_AFTER = 30.0


class SchedulerLink:
    """Blocking calls to the scheduler, from any thread but the event loop's."""

    def __init__(self, node: Client | Worker) -> None:
        self.loop = internals.event_loop(node)
        self.pool = node.rpc
        self.scheduler = str(node.scheduler.address)  # type: ignore[union-attr]

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        future: Future[T] | None = None
        try:
            with suppress(RuntimeError):
                if asyncio.get_running_loop() is self.loop:
                    raise TypeError(
                        "dask-cec's calls block, so they cannot run on Dask's event loop. "
                        "Call them from an ordinary thread or task."
                    )
            while self.loop.is_running():
                future = future or asyncio.run_coroutine_threadsafe(coroutine, self.loop)
                with suppress(TimeoutError):
                    future.exception(timeout=1)
                if future.done():
                    return future.result()
            raise released()
        finally:
            if future is None:
                coroutine.close()
            elif not future.done() and self.loop.is_running():
                future.cancel()

    def call(self, name: str, *arguments: object) -> Any:
        return self.run(self.ask(name, *arguments))

    async def ask(self, name: str, *arguments: object) -> Any:
        try:
            return await rpc.call(self.pool, self.scheduler, name, *arguments)
        except rpc.NotServedError:
            # A scheduler that ever had the plugin goes on answering.
            raise NewSchedulerError from None


class MatrixLink(SchedulerLink):
    """All that a client or a worker needs to drive one matrix's products.

    Coroutines run on the event loop. The rest may be called from any thread.
    """

    def __init__(self, node: Client | Worker, spec: MatrixSpec, exponents: Array) -> None:
        super().__init__(node)
        self.spec, layout = spec, spec.manifest.layout
        # The generator in use is the scheduler's, which comes with the view.
        code = Code.empty(layout.data_shards, layout.dtype)
        self.matrix = PlanningMatrix(code, exponents, layout.dtype)
        self.view = View(-1, ())
        self._direct = getattr(node, "direct_to_workers", None) is not False
        self._lock = threading.Lock()
        self._active = 0
        self._last_used = 0.0
        self._report = Report()
        self._following = False
        self._waiters: set[asyncio.Future[None]] = set()
        # Not logged: whatever made a task fail, the next call will meet again.
        self.background = Background()
        self._reached: set[str] = set()
        self._dialled: dict[str, tuple[float, asyncio.Task[None]]] = {}
        self._walled_off = False

    @contextmanager
    def active(self) -> Iterator[None]:
        with self._lock:
            self._active += 1
        try:
            yield
        finally:
            with self._lock:
                self._active -= 1
                self._last_used = time.monotonic()

    def current(self) -> View:
        """Return the view, asking the scheduler only if it is not being followed already."""
        if not self._following:
            self.run(self._start_following())
        return self.view

    def fresh(self) -> View:
        self.run(self.refresh())
        return self.view

    def report(self, report: Report) -> None:
        with self._lock:
            self._report.samples += report.samples
            self._report.products += report.products
            self._report.recoveries += report.recoveries
        # Other news can ride on the next question, but this may change the next plan.
        if report.recoveries or any(s.seconds >= TINY_SECONDS for s in report.samples):
            self.loop.call_soon_threadsafe(lambda: self.background.spawn(self.refresh()))

    def news(self, seen: View) -> asyncio.Future[None]:
        """Return a future that is done when the view is no longer ``seen``, or may be stale."""
        waiter: asyncio.Future[None] = self.loop.create_future()
        if self.view is seen and self._following:
            self._waiters.add(waiter)
            waiter.add_done_callback(self._waiters.discard)
        else:
            waiter.set_result(None)
        return waiter

    def _wake(self) -> None:
        for waiter in list(self._waiters):
            if not waiter.done():
                waiter.set_result(None)

    async def refresh(self, *, wait: bool = False) -> None:
        with self._lock:
            report, self._report = self._report, Report()
        known = self.view.version, len(self.matrix.code.parity)
        update: Update = await self.ask(
            "view", self.spec.id, *known, report, self._active > 0, wait
        )
        if update.parity is not None:
            self.matrix.code.learn(update.parity)
        if update.view is not None and update.view.version > self.view.version:
            self.view = update.view
            for address in self._dialled.keys() - {h.address for h in self.view.workers}:
                self._reached.discard(address)
                self._dialled.pop(address)[1].cancel()
                internals.forget_connections(self.pool, address)
            self._wake()

    async def _start_following(self) -> None:
        await self.refresh()
        if not self._following:
            self._following = True
            self.background.spawn(self._follow())

    async def _follow(self) -> None:
        try:
            while self._active or time.monotonic() - self._last_used < _FOLLOW_SECONDS:
                await self.refresh(wait=True)
        finally:
            self._following = False
            self._wake()

    async def suspect(self, addresses: list[str]) -> None:
        """Have the scheduler check on overdue workers, so that the next product avoids them."""
        for address in addresses:
            self._reached.discard(address)
            self._dialled.pop(address, None)
        await self.ask("check", addresses)
        await self.refresh()

    async def multiply(self, address: str, job: Job) -> Answer:
        body = rpc.pack(("multiply", (self.spec.id, job)))
        if address in self._reached or await self._dial(address):
            try:
                reply = await rpc.send(self.pool, address, rpc.CALL, body=body)
            except OSError:
                self._reached.discard(address)
                raise
        else:
            reply = await rpc.send(self.pool, self.scheduler, rpc.RELAY, to=address, body=body)
        answer: Answer = rpc.unpack(reply)
        return answer

    async def _dial(self, address: str) -> bool:
        """Try for a direct connection, without holding a product up where there is none."""
        if not self._direct:
            return False
        began, dial = self._dialled.get(address, (0.0, None))
        if dial is None or time.monotonic() - began > _REDIAL_AFTER:
            dial = self.background.spawn(self._connect(address))
            self._dialled[address] = time.monotonic(), dial
        if not dial.done() and not self._walled_off:
            await asyncio.wait([dial], timeout=_DIAL_PATIENCE)
            self._walled_off = not self._reached
        return address in self._reached

    async def _connect(self, address: str) -> None:
        async with asyncio.timeout(_DIAL_TIMEOUT):
            # Through a tunnel, the address may lead to some other cluster's worker.
            if await rpc.call(self.pool, address, "has", self.spec.id):
                self._reached.add(address)
                self._walled_off = False
