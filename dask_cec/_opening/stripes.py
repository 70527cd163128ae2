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

from dask_cec._display.progress import ProgressLine
from dask_cec._errors import not_enough_shards
from dask_cec._inputs import arguments, arrays, sparse
from dask_cec._inputs.grid import Grid, Part
from dask_cec._inputs.sources import Source
from dask_cec._inputs.stripe_buffer import StripeBuffer
from dask_cec._kernels.csr import Rows
from dask_cec._opening.reservation import ClientReservation
from dask_cec._protocol import rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.internals import graphs, on_client, on_worker
from dask_cec._protocol.internals.graphs import List, Task, TaskRef
from dask_cec._protocol.messages import Survey
from dask_cec._protocol.routes import Route, RoutedTask
from dask_cec._store.coded.layout import CodedLayout
from dask_cec._store.replicated.layout import ReplicatedLayout
from dask_cec._store.visibility import UnseenSourceError
from dask_cec._worker.tasks import cut_rows

_POLL_SECONDS = 0.5
_DIAL_SECONDS = 1.0
# Sending a stripe that takes longer than this, plus a second for each megabyte, has hung.
_SEND_SECONDS = 10.0
_STRIPES_PER_THREAD = 2
_ATTEMPTS = 10
# Past this many pieces, Dask's rechunk needs far fewer tasks than one for each.
_MOST_PIECES = 20_000
_WHOLE = slice(0, None)


class _Finished(NamedTuple):
    stripe: int
    future: "Future[list[int]]"
    outcome: list[int] | Exception


class StripeWriter:
    """What workers can read is one graph. The client sends the rest, a few stripes at a time."""

    def __init__(
        self,
        source: Source,
        layout: CodedLayout | ReplicatedLayout,
        call: Callable[[int], tuple[Any, ...]],
        reservation: ClientReservation,
    ) -> None:
        """``call`` gives a stripe's function, and the arguments that are its own."""
        self._source = source
        self._layout = layout
        self._call = call
        self._reservation = reservation
        self._client = reservation.client
        self._running: dict[int, Future[list[int]]] = {}
        self._sent_to: dict[int, str] = {}
        self._fetches = Background()
        self._finished: queue.SimpleQueue[_Finished] = queue.SimpleQueue()
        self._attempts: Counter[int] = Counter()
        self._unsent: list[int] = []
        self._direct: bool | None = None
        self._bounds = [0, *(layout.matrix_rows(stripe).stop for stripe in range(layout.stripes))]
        self._buffer: StripeBuffer | None = None

    def run(self, survey: Survey) -> list[list[int]]:
        total = self._layout.stripes
        done: dict[int, list[int]] = {}
        try:
            if (
                isinstance(grid := self._source.rows, Grid)
                and (graph := grid.for_workers()) is not None
            ):
                self._submit_graph(*self._parts(graph, grid))
                grid.release()
            else:
                self._unsent = list(reversed(range(total)))
            surveyed = manned = time.monotonic()
            # Before seceding, so that a worker takes these stripes and not yet another encode.
            self._feed(survey)
            with on_worker.seceded(), closing(ProgressLine()) as line:
                while len(done) < total:
                    if (now := time.monotonic()) - surveyed >= _POLL_SECONDS:
                        survey = self._reservation.survey()
                        surveyed = now
                        self._recall(survey)
                        manned = now if survey.workers else manned
                        if now - manned > (timeout := self._reservation.settings.timeout):
                            raise not_enough_shards(
                                0,
                                self._layout.data_shards,
                                timeout,
                                has_workers=bool(survey.left_out),
                            )
                    self._feed(survey)
                    done.update(self._collect())
                    line.show_bar("Encoding stripes", len(done), total)
        finally:
            if self._buffer is not None:
                self._buffer.close()
            if self._running and self._client.status == "running":
                self._client.cancel(list(self._running.values()))
            with suppress(RuntimeError):  # the client has closed
                self._reservation.link.run(self._fetches.close())
        # What went while it was being read has given zeros.
        arguments.require_present(self._source.origin)
        return [done[stripe] for stripe in range(total)]

    def _task(self, key: Key, stripe: int, rows: object) -> RoutedTask:
        route = Route(self._reservation.token, self._reservation.settings.timeout, is_last=True)
        function, *arguments = self._call(stripe)
        return RoutedTask(key, function, route, rows, *arguments, self._source.is_converted)

    def _follow(self, stripe: int, future: "Future[list[int]]") -> None:
        self._running[stripe] = future
        self._reservation.link.loop.call_soon_threadsafe(
            lambda: self._fetches.spawn(self._fetch(stripe, future))
        )

    async def _fetch(self, stripe: int, future: "Future[list[int]]") -> None:
        """Queue the stripe's outcome, however long that takes. No other stripe waits for it."""
        try:
            self._finished.put(_Finished(stripe, future, await on_client.fetch_result(future)))
        except Exception as error:
            self._finished.put(_Finished(stripe, future, error))

    def _parts(self, graph: HighLevelGraph, grid: Grid) -> tuple[HighLevelGraph, list[list[Part]]]:
        stripes = grid.parts(self._bounds)
        across = len(grid.chunks[1])
        pieces = across * sum(part.rows != _WHOLE for parts in stripes for part in parts)
        if across == 1 or pieces <= _MOST_PIECES or self._source.is_sparse:
            return graph, stripes
        dense = partial(arrays.dense, name="A")
        graph, name, _ = graphs.mapped(graph, grid.keys, "cec-dense", dense)
        array = graphs.array_of(graph, name, grid.chunks, self._source.dtype)
        heights = np.diff(self._bounds).tolist()
        graph, keys = graphs.graph_of(graphs.rechunked(array, (tuple(heights), -1)))
        return graph, [[Part(row, _WHOLE, n)] for row, n in zip(keys, heights, strict=True)]

    def _submit_graph(self, graph: HighLevelGraph, stripes: list[list[Part]]) -> None:
        """Blocks are cut where they lie, and a stripe is encoded beside its largest input."""
        token = uuid.uuid4().hex
        tasks = []
        cuts: list[RoutedTask] = []
        route = Route(self._reservation.token, self._reservation.settings.timeout)

        def piece(key: Key, rows: slice) -> TaskRef:
            if rows != _WHOLE:
                cut = f"cec-cut-{token}", len(cuts)
                cuts.append(RoutedTask(cut, cut_rows, route, TaskRef(key), rows))
            return TaskRef(key if rows == _WHOLE else cut)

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
            self._follow(stripe, future)

    async def _can_reach(self, survey: Survey) -> bool:
        pings = (rpc.call(self._client.rpc, address, "ping") for address in survey.workers)
        try:
            if self._client.direct_to_workers is False:
                return False
            async with asyncio.timeout(_DIAL_SECONDS):
                answers = await asyncio.gather(*pings, return_exceptions=True)
        except TimeoutError:
            return False
        return not any(isinstance(answer, BaseException) for answer in answers)

    def _feed(self, survey: Survey) -> None:
        if self._unsent and self._direct is None:
            self._direct = self._reservation.link.run(self._can_reach(survey))
        threads = survey.threads
        while self._unsent and threads:
            queued = Counter(self._sent_to.values())
            address = min(threads, key=lambda a: queued[a] / threads[a])
            if queued[address] >= _STRIPES_PER_THREAD * threads[address]:
                return
            stripe = self._unsent.pop()
            rows = self._read(stripe)
            try:
                sent = self._reservation.link.run(self._send(rows, address, bool(self._direct)))
            # The scheduler raises KeyError for a worker that has left.
            except (OSError, ValueError, KeyError) as error:
                del threads[address]
                self._retry(stripe, error)
                continue
            key = (f"cec-encode-{uuid.uuid4().hex}", stripe)
            self._sent_to[stripe] = address
            graph = {key: self._task(key, stripe, sent)}
            self._follow(stripe, self._client.get(graph, key, sync=False))

    def _read(self, stripe: int) -> Rows:
        source = self._source
        span = self._layout.matrix_rows(stripe)
        rows: Rows
        if isinstance(grid := source.rows, Grid):
            if self._buffer is None:
                size = self._reservation.settings.stripe_bytes
                self._buffer = StripeBuffer(grid, grid.parts(self._bounds), size)
            pieces = self._buffer.take(stripe)
            rows = (
                sparse.join(pieces)
                if source.is_sparse
                else arrays.assemble(pieces, "A", span.start)
            )
        else:
            rows = grid(span)
        # Workers convert sparse rows, once their duplicates have been added up.
        if isinstance(rows, np.ndarray):
            rows = np.ascontiguousarray(source.rounded(rows, span.start))
        return rows

    async def _send(self, rows: Rows, address: str, direct: bool) -> Any:
        async with asyncio.timeout(_SEND_SECONDS + rows.nbytes / 1e6):
            return await self._client.scatter(
                rows, workers=[address], hash=False, direct=direct, timeout=1, asynchronous=True
            )

    def _recall(self, survey: Survey) -> None:
        """Cancel stripes whose rows are stuck on a frozen or paused worker, to send them again."""
        stuck = [s for s, address in self._sent_to.items() if address not in survey.workers]
        for stripe in stuck:
            self._client.cancel(self._running[stripe])
            self._forget(stripe)
            self._retry(stripe, None)

    def _collect(self) -> dict[int, list[int]]:
        try:
            stripe, future, outcome = self._finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return {}
        if self._running.get(stripe) is not future:
            return {}  # it was recalled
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
        self._attempts[stripe] += 1
        if self._attempts[stripe] >= _ATTEMPTS:
            raise RuntimeError(
                f"Stripe {stripe} was lost with its worker {_ATTEMPTS} times. If workers are "
                "running out of memory, lower the setting cec.stripe-size."
            ) from error
        self._unsent.append(stripe)
