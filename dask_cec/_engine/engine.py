"""The one recovery mechanism: ask live workers for pieces until a product can be decoded.

An eager product starts here with no pieces, and a graph's last task with whatever its row-block
tasks brought. Arithmetic stays in the calling thread; the event loop only moves messages.
"""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dask_cec._engine.link import MatrixLink
from dask_cec._errors import CorruptShardError, not_enough_shards, waiting_for_shards
from dask_cec._planning.cover import LiveWorker
from dask_cec._planning.products import Job, Product
from dask_cec._planning.speed import work
from dask_cec._protocol.messages import Answer, Report, Sample, View

Warn = Callable[[str], None]

_DEADLINE_FACTOR = 4
_SLOW_NETWORK = 50e6  # bytes a second
# A worker that failed is asked again after this long, if the scheduler still lists it.
_REST_SECONDS = 0.25


def deadline(predicted: float, grace: float) -> float:
    """Return how long work may take before its worker is doubted."""
    return grace + _DEADLINE_FACTOR * predicted


@dataclass(eq=False)
class _Request:
    address: str
    job: Job
    due: float
    task: asyncio.Task[Answer] | None = None


class Engine:
    """Drives one product. ``warn`` is called at most once, if it has to wait for shards."""

    def __init__(
        self, product: Product, link: MatrixLink, timeout: float, warn: Warn | None = None
    ) -> None:
        self.report = Report()
        self.rounds = 0
        self._product, self._link = product, link
        self._timeout, self._grace, self._warn = timeout, link.spec.settings.grace, warn
        self._requests: list[_Request] = []
        self._late: set[str] = set()
        self._resting: dict[str, float] = {}
        self._starved = 0.0

    def run(self) -> None:
        with self._link.active():
            try:
                while self._step():
                    pass
            finally:
                for request in self._requests:
                    if request.task is not None and self._link.loop.is_running():
                        self._link.loop.call_soon_threadsafe(request.task.cancel)

    def _step(self) -> bool:
        view, now = self._link.current(), time.monotonic()
        jobs, expected = self._decide(view, now)
        if jobs is None:
            self._starve(view, now)
        elif not jobs and not expected:
            return False
        else:
            self.rounds += bool(jobs)
            speeds = {worker.address: worker.speed for worker in view.workers}
            new = [_Request(a, job, now + self._allow(job, speeds[a])) for a, job in jobs.items()]
            self._requests += new
            expected += new
            due = min((r.due for r in expected if r.address not in self._late), default=now + 60)
            self._link.run(self._exchange(view, expected, due))
        self._collect()
        if self._product.is_complete():
            return False
        self._doubt_overdue()
        return True

    def _decide(self, view: View, now: float) -> tuple[dict[str, Job] | None, list[_Request]]:
        """Plan without the late workers if possible, and otherwise keep waiting for them."""
        listed = {worker.address for worker in view.workers}
        for avoid in [self._late, set()] if self._late else [set()]:
            workers = [h for h in self._rested(view, now) if h.address not in avoid]
            expected = [r for r in self._requests if r.address in listed and r.address not in avoid]
            jobs = self._product.needs(workers, [request.job for request in expected])
            if jobs is not None:
                return jobs, expected
        return None, []

    def _rested(self, view: View, now: float) -> list[LiveWorker]:
        return [worker for worker in view.workers if self._resting.get(worker.address, 0) <= now]

    def _allow(self, job: Job, speed: float) -> float:
        columns = job.operand.shape[1]
        compute = work(job.rows / self._product.matrix.rows, columns) / speed
        moved = job.operand.nbytes + job.rows * columns * job.operand.itemsize
        return deadline(compute + moved / _SLOW_NETWORK, self._grace)

    def _starve(self, view: View, now: float) -> None:
        needed = self._product.matrix.code.data_shards
        if view.lost is not None:
            raise CorruptShardError(view.lost)
        if self._warn is not None and view.live_shards < needed:
            self._warn(waiting_for_shards(view.live_shards, needed, self._timeout))
            self._warn = None
        if self._starved >= self._timeout:
            live = sum(len(worker.shards) for worker in self._rested(view, now))
            raise not_enough_shards(live, needed, self._timeout)
        pause = min(self._timeout - self._starved, _REST_SECONDS)
        self._link.run(self._exchange(view, [], now + pause))
        self._starved += time.monotonic() - now

    async def _exchange(self, view: View, expected: Sequence[_Request], due: float) -> None:
        """Send what is unsent. Return once all ``expected`` are in, or at the first surprise."""
        wake = self._link.news(view)
        awaited = set(expected)

        def arrived(request: _Request, task: asyncio.Task[Answer]) -> None:
            planned = request in awaited and not task.cancelled() and task.exception() is None
            awaited.discard(request)
            if not (planned and awaited and _is_whole(request, task.result())) and not wake.done():
                wake.set_result(None)

        callbacks = []
        for request in self._requests:
            if request.task is None:
                request.task = self._link.background.spawn(
                    self._link.multiply(request.address, request.job)
                )
            callbacks.append((request.task, lambda task, r=request: arrived(r, task)))
            request.task.add_done_callback(callbacks[-1][1])
        try:
            await asyncio.wait([wake], timeout=max(0, due - time.monotonic()))
        finally:
            wake.cancel()
            for task, callback in callbacks:
                task.remove_done_callback(callback)

    def _collect(self) -> None:
        for request in list(self._requests):
            if request.task is None or not request.task.done():
                continue
            self._requests.remove(request)
            self._late.discard(request.address)
            try:
                answer = request.task.result()
            except (OSError, asyncio.CancelledError):
                answer = Answer(None)
            if answer.pieces is not None:
                self._product.pieces.append(answer.pieces)
                self.report.samples.append(Sample(request.address, answer.work, answer.seconds))
            if not _is_whole(request, answer):
                self._resting[request.address] = time.monotonic() + _REST_SECONDS

    def _doubt_overdue(self) -> None:
        """Stop counting on overdue workers. Their requests stay open, and may still win."""
        now = time.monotonic()
        if overdue := {r.address for r in self._requests if r.due <= now} - self._late:
            self._late |= overdue
            self._link.run(self._link.suspect(sorted(overdue)))
            self._collect()


def _is_whole(request: _Request, answer: Answer) -> bool:
    return answer.pieces is not None and len(answer.pieces.spans) == len(request.job.spans)
