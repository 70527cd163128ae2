"""Running an encode's tasks, one for each stripe."""

import asyncio
import queue
import time
import uuid
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key
from distributed import Future

from dask_cec._blocking import HUNG_SECONDS, POLL_SECONDS
from dask_cec._display.progress import ProgressLine
from dask_cec._errors import not_enough_shards
from dask_cec._inputs import arguments, arrays, sparse
from dask_cec._inputs.grid import BUFFERED, Grid, Part
from dask_cec._inputs.sources import Source
from dask_cec._inputs.stripe_buffer import StripeBuffer
from dask_cec._kernels.rows import RowBlock
from dask_cec._opening.reservation import ClientReservation
from dask_cec._protocol import rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.internals import graphs, on_client, on_worker
from dask_cec._protocol.internals.graphs import List, Task, TaskRef
from dask_cec._protocol.messages import Survey
from dask_cec._protocol.routes import Route, RoutedTask
from dask_cec._store.coded.layout import CodedLayout
from dask_cec._store.extras import RowDataLayout
from dask_cec._store.replicated.layout import ReplicatedLayout
from dask_cec._store.visibility import UnseenSourceError
from dask_cec._types import Array
from dask_cec._worker.tasks import cut_rows

# How long the client tries to reach a worker, before it sends by another way.
_DIAL_SECONDS = 1.0
# How often a stripe may be lost with its worker, before the encode fails.
_ATTEMPTS = 10
# Past this many pieces, Dask's rechunk needs far fewer tasks than one for each.
_MAX_PIECES = 20_000
# The rows of a block that needs no cutting.
_WHOLE = slice(0, None)


class _Outcome(NamedTuple):
    """What a stripe's task returned or raised."""

    stripe: int
    future: "Future[list[int]]"
    result: list[int] | Exception


class StripeWriter:
    """Runs a task for each stripe of a source, through lost and frozen workers.

    What workers can read is one graph. The client sends the rest, a few stripes at a time.
    """

    def __init__(
        self,
        source: Source,
        layout: CodedLayout | ReplicatedLayout | RowDataLayout,
        function: Callable[..., list[int]],
        arguments_for: Callable[[int], tuple[Any, ...]],
        reservation: ClientReservation,
    ) -> None:
        """``function`` writes a stripe, and ``arguments_for`` gives what it needs beside rows."""
        self._source = source
        self._layout = layout
        self._function = function
        self._arguments_for = arguments_for
        self._reservation = reservation
        self._client = reservation.client
        self._running: dict[int, Future[list[int]]] = {}
        # For each running stripe whose rows the client sent, the worker that has them.
        self._sent_to: dict[int, str] = {}
        self._fetches = Background()
        self._finished: queue.SimpleQueue[_Outcome] = queue.SimpleQueue()
        self._attempts: Counter[int] = Counter()
        # The stripes that the client is yet to send, the next one last.
        self._unsent: list[int] = []
        # Whether rows go straight to workers, or through the scheduler. None until it matters.
        self._sends_directly: bool | None = None
        self._bounds = [0, *(layout.matrix_rows(stripe).stop for stripe in range(layout.stripes))]
        self._buffer: StripeBuffer | None = None

    def run(self, survey: Survey) -> list[list[int]]:
        """Write every stripe, and return each one's result."""
        try:
            self._start()
            # Before seceding, so that a worker takes these stripes and not yet another encode.
            self._send_stripes(survey)
            with on_worker.seceded():
                results = self._wait_for_all(survey)
        finally:
            if self._buffer is not None:
                self._buffer.close()
            if self._running and self._client.status == "running":
                self._client.cancel(list(self._running.values()))
            with suppress(RuntimeError):  # the client has closed
                self._reservation.link.run(self._fetches.close())
        # What went while it was being read has given zeros.
        arguments.require_present(self._source.origin)
        return results

    def _start(self) -> None:
        """Submit all the stripes as a graph if workers can read the source, or else queue them."""
        grid = self._source.rows
        if isinstance(grid, Grid):
            graph = grid.for_workers()
            if graph is not None:
                graph, stripes = self._stripe_parts(graph, grid)
                self._submit_graph(graph, stripes)
                grid.release()
                return
        self._unsent = list(reversed(range(self._layout.stripes)))

    def _wait_for_all(self, survey: Survey) -> list[list[int]]:
        """Send stripes and collect results until all are in, or no worker is left for too long."""
        total = self._layout.stripes
        timeout = self._reservation.settings.timeout
        done: dict[int, list[int]] = {}
        surveyed_at = time.monotonic()
        had_workers_at = surveyed_at
        with closing(ProgressLine()) as line:
            while len(done) < total:
                now = time.monotonic()
                if now - surveyed_at >= POLL_SECONDS:
                    survey = self._reservation.survey()
                    surveyed_at = now
                    self._cancel_stuck(survey)
                    if survey.workers:
                        had_workers_at = now
                    elif now - had_workers_at > timeout:
                        needed = getattr(self._layout, "data_shards", 1)
                        has_workers = bool(survey.left_out)
                        raise not_enough_shards(0, needed, timeout, has_workers=has_workers)
                self._send_stripes(survey)
                done.update(self._collect())
                line.show_bar("Encoding stripes", len(done), total)
        return [done[stripe] for stripe in range(total)]

    def _task(self, key: Key, stripe: int, rows: object) -> RoutedTask:
        route = Route(self._reservation.token, self._reservation.settings.timeout, is_last=True)
        arguments = self._arguments_for(stripe)
        return RoutedTask(key, self._function, route, rows, *arguments, self._source.finish)

    def _watch(self, stripe: int, future: "Future[list[int]]") -> None:
        """Record a stripe as running, and fetch its outcome in the background."""
        self._running[stripe] = future
        self._reservation.link.loop.call_soon_threadsafe(
            lambda: self._fetches.spawn(self._fetch(stripe, future))
        )

    async def _fetch(self, stripe: int, future: "Future[list[int]]") -> None:
        """Queue the stripe's outcome, however long that takes. No other stripe waits for it."""
        try:
            result = await on_client.fetch_result(future)
        except Exception as error:
            result = error
        self._finished.put(_Outcome(stripe, future, result))

    def _stripe_parts(
        self, graph: HighLevelGraph, grid: Grid
    ) -> tuple[HighLevelGraph, list[list[Part]]]:
        """Return the graph, rechunked if that saves many tasks, and each stripe's parts."""
        stripes = grid.parts(self._bounds)
        across = len(grid.chunks[1])
        pieces = across * sum(part.rows != _WHOLE for parts in stripes for part in parts)
        if across == 1 or pieces <= _MAX_PIECES or self._source.is_sparse:
            return graph, stripes
        dense = partial(arrays.dense, name="A")
        graph, name, _ = graphs.mapped(graph, grid.keys, "cec-dense", dense)
        array = graphs.array_of(graph, name, grid.chunks, self._source.dtype)
        heights = np.diff(self._bounds).tolist()
        graph, keys = graphs.graph_of(graphs.rechunked(array, (tuple(heights), -1)))
        return graph, [[Part(row, _WHOLE, n)] for row, n in zip(keys, heights, strict=True)]

    def _submit_graph(self, graph: HighLevelGraph, stripes: list[list[Part]]) -> None:
        """Submit every stripe's task at once.

        Blocks are cut where they lie, and a stripe is encoded beside its largest input.
        """
        token = uuid.uuid4().hex
        tasks = []
        cuts: list[RoutedTask] = []
        route = Route(self._reservation.token, self._reservation.settings.timeout)

        def piece(key: Key, rows: slice) -> TaskRef:
            if rows == _WHOLE:
                return TaskRef(key)
            cut_key = f"cec-cut-{token}", len(cuts)
            cuts.append(RoutedTask(cut_key, cut_rows, route, TaskRef(key), rows))
            return TaskRef(cut_key)

        for number, parts in enumerate(stripes):
            tallest = max(parts, key=attrgetter("height"))
            blocks = []
            for part in parts:
                if part is tallest and len(part.keys) == 1:  # most of the stripe, so not copied
                    blocks.append(List(Task(None, sparse.rows_of, TaskRef(*part.keys), part.rows)))
                else:
                    blocks.append(List(*(piece(key, part.rows) for key in part.keys)))
            tasks.append(self._task((f"cec-encode-{token}", number), number, List(*blocks)))
        graph = graphs.extended(graph, f"cec-encode-{token}", cuts + tasks)
        keys = [task.key for task in tasks]
        for stripe, future in enumerate(self._client.get(graph, keys, sync=False)):
            self._watch(stripe, future)

    async def _can_reach_workers(self, survey: Survey) -> bool:
        """Whether the client may connect to the workers, and every one answers it."""
        if self._client.direct_to_workers is False:
            return False
        pings = (rpc.call(self._client.rpc, address, "ping") for address in survey.workers)
        try:
            async with asyncio.timeout(_DIAL_SECONDS):
                answers = await asyncio.gather(*pings, return_exceptions=True)
        except TimeoutError:
            return False
        return not any(isinstance(answer, BaseException) for answer in answers)

    def _send_stripes(self, survey: Survey) -> None:
        """Send queued stripes to the least busy workers, until all have enough."""
        if self._unsent and self._sends_directly is None:
            self._sends_directly = self._reservation.link.run(self._can_reach_workers(survey))
        threads = survey.threads
        while self._unsent and threads:
            queued = Counter(self._sent_to.values())
            address = min(threads, key=lambda a: queued[a] / threads[a])
            if queued[address] >= BUFFERED * threads[address]:
                return
            stripe = self._unsent.pop()
            rows = self._read(stripe)
            try:
                sent = self._reservation.link.run(self._scatter(rows, address))
            # The scheduler raises KeyError for a worker that has left.
            except (OSError, ValueError, KeyError) as error:
                del threads[address]
                self._retry(stripe, error)
                continue
            key = (f"cec-encode-{uuid.uuid4().hex}", stripe)
            self._sent_to[stripe] = address
            graph = {key: self._task(key, stripe, sent)}
            self._watch(stripe, self._client.get(graph, key, sync=False))

    def _read(self, stripe: int) -> Array | RowBlock:
        """Read a stripe's rows on the client."""
        source = self._source
        span = self._layout.matrix_rows(stripe)
        rows: Array | RowBlock
        if isinstance(source.rows, Grid):
            grid = source.rows
            if self._buffer is None:
                size = self._reservation.settings.stripe_bytes
                self._buffer = StripeBuffer(grid, grid.parts(self._bounds), size)
            rows = source.finish.joined(self._buffer.take(stripe), span.start)
        else:
            rows = source.rows(span)
        # Workers convert sparse rows, once their duplicates have been added up.
        if isinstance(rows, np.ndarray):
            rows = np.ascontiguousarray(source.rounded(rows, span.start))
        return rows

    async def _scatter(self, rows: Array | RowBlock, address: str) -> Any:
        """Put rows on a worker, and return their future. Each megabyte gets a second more."""
        async with asyncio.timeout(HUNG_SECONDS + rows.nbytes / 1e6):
            return await self._client.scatter(
                rows,
                workers=[address],
                hash=False,
                direct=self._sends_directly,
                timeout=_DIAL_SECONDS,
                asynchronous=True,
            )

    def _cancel_stuck(self, survey: Survey) -> None:
        """Cancel stripes whose rows are stuck on a frozen or paused worker, to send them again."""
        stuck = [s for s, address in self._sent_to.items() if address not in survey.workers]
        for stripe in stuck:
            self._client.cancel(self._running[stripe])
            self._forget(stripe)
            self._retry(stripe, None)

    def _collect(self) -> dict[int, list[int]]:
        """Wait briefly for one outcome. Return it by stripe, or queue a retry, or raise."""
        try:
            stripe, future, outcome = self._finished.get(timeout=POLL_SECONDS)
        except queue.Empty:
            return {}
        if self._running.get(stripe) is not future:
            return {}  # it was cancelled as stuck
        was_sent = stripe in self._sent_to
        self._forget(stripe)
        if not isinstance(outcome, Exception):
            return {stripe: outcome}
        if isinstance(outcome, UnseenSourceError):
            self._unsent.append(stripe)
        elif isinstance(outcome, CancelledError) and was_sent:
            self._retry(stripe, outcome)  # the rows were lost with their worker
        else:
            raise outcome
        return {}

    def _forget(self, stripe: int) -> None:
        self._running.pop(stripe).release()
        self._sent_to.pop(stripe, None)

    def _retry(self, stripe: int, error: BaseException | None) -> None:
        """Queue a stripe to be sent again, unless it has been too often."""
        self._attempts[stripe] += 1
        if self._attempts[stripe] >= _ATTEMPTS:
            raise RuntimeError(
                f"Stripe {stripe} was lost with its worker {_ATTEMPTS} times. If workers are "
                "running out of memory, lower the setting cec.stripe-size."
            ) from error
        self._unsent.append(stripe)
