"""The scheduler's half: it owns the cluster's state and answers clients and workers."""

import asyncio
import time
import uuid
from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import Any

from distributed import Scheduler
from distributed.comm import Comm

from dask_cec._errors import NewSchedulerError, released
from dask_cec._protocol import rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.internals import on_scheduler
from dask_cec._protocol.messages import MatrixSpec, Progress, Report, Snapshot, Survey, Update
from dask_cec._protocol.settings import Settings
from dask_cec._scheduler.health import Health
from dask_cec._scheduler.matrix import SchedulerMatrix
from dask_cec._scheduler.reservation import SchedulerReservation
from dask_cec._scheduler.roster import POLL_SECONDS, TICK_SECONDS, SchedulerRoster, logger
from dask_cec._scheduler.scale_down import SchedulerScaleDown
from dask_cec._scheduler.scaling import SchedulerScaling
from dask_cec._scheduler.snapshots import snapshot
from dask_cec._scheduler.steering import SchedulerSteering
from dask_cec._store.location import Location
from dask_cec._types import Array, Clock

_DRAIN_SECONDS = 30.0
_NAMES_REMEMBERED = 1024


class SchedulerCoordinator:
    """One for each scheduler. The methods given to `rpc.serve` are its remote calls."""

    def __init__(self, scheduler: Scheduler, now: Clock = time.monotonic) -> None:
        self.scheduler = scheduler
        self._now = now
        self.matrices: dict[str, SchedulerMatrix] = {}
        self.reservations: dict[str, SchedulerReservation] = {}
        self.background = Background(logger)
        self.roster = SchedulerRoster(scheduler, now, self.background, self.changed)
        self.steering = SchedulerSteering(
            scheduler,
            self.roster,
            self.background,
            self.matrices,
            self.reservations,
            self._review_soon,
            self._absence,
        )
        # Every matrix's id begins with this, which tells an old handle from a released one.
        self._epoch = uuid.uuid4().hex[:8]
        # What was given back lately. The interrupted call that asked for it may come later still.
        self._given_back: deque[str] = deque(maxlen=_NAMES_REMEMBERED)
        self._stale = False
        self._review_due = False
        self._reviews = 0
        self._reviewed = asyncio.Event()
        self.scaling = SchedulerScaling(
            scheduler, self.roster, self.matrices, self.reservations, self.update
        )
        self.scale_down = SchedulerScaleDown(
            self.scaling, self.roster, self.matrices, self.changed, self.update
        )

        scheduler.handlers[rpc.CALL] = rpc.serve(
            self.reserve,
            self.survey,
            self.drain,
            self.unreserve,
            self.is_pinned,
            self.attach,
            self.progress,
            self.release,
            self.absence,
            self.lineup,
            self.check,
            self.recalled,
            self.measure,
            self.keep_row_data,
            self.drop_row_data,
            self.first_warning,
            self.snapshots,
            self.has_margins,
        )
        scheduler.handlers[rpc.RELAY] = self._relay
        scheduler.handlers[rpc.RELEASE] = rpc.own_release
        self.background.spawn(self._watch())

    # Events. Each only marks the state stale, so that a burst of them costs one review.

    def catch_up(self) -> None:
        """Take in the workers and clients that came or went while no plugin was listening."""
        for address, worker in list(self.roster.workers.items()):
            if self.scheduler.workers.get(address) is not worker.state:
                self.roster.remove(address)
        for address in self.scheduler.workers:
            self.roster.add(address)
        owners = {client for m in self.matrices.values() for client in m.handles.values()}
        for client in owners - self.scheduler.clients.keys():
            self.client_left(client)

    def changed(self) -> None:
        """Have placements reviewed in the next turn of the loop."""
        self._stale = True
        self._review_soon()

    def _review_soon(self) -> None:
        if not self._review_due:
            self._review_due = True
            asyncio.get_running_loop().call_soon(self._review)

    def _review(self) -> None:
        self._review_due = False
        self.update()
        self.steering.review(self._now())

    def update(self) -> None:
        """Bring placements and lineups up to date. Starts no task transition."""
        now = self._now()
        matrices = self.matrices.values()
        if self._stale:
            self._stale = False
            self._reviews += 1
            self._reviewed.set()
            self._reviewed = asyncio.Event()
            self._update_grace()
            for reservation in self.reservations.values():
                reservation.review(self.roster, self.background, self.changed)
            for matrix in matrices:
                matrix.place((other for other in matrices if other is not matrix), now)
        for matrix in matrices:
            if matrix.speeds.has_news:
                matrix.publisher.refresh()

    def _update_grace(self) -> None:
        """Give workers the shortest grace that any matrix or reservation asks for."""
        graces = [matrix.spec.settings.grace for matrix in self.matrices.values()]
        graces += [reservation.settings.grace for reservation in self.reservations.values()]
        self.roster.grace = min(graces, default=self.roster.grace)

    async def _watch(self) -> None:
        """Look again and again at what only time can change."""
        while True:
            await asyncio.sleep(TICK_SECONDS)
            if not (self.matrices or self.reservations):
                continue
            try:
                self.roster.check_silent()
                self.steering.watch(self._now())
                for matrix in self.matrices.values():
                    matrix.publisher.refresh()
                    matrix.loans.consider()
                    if matrix.placement.is_waiting() or matrix.loans.is_waiting(self._now()):
                        self._stale = True
                self._review_soon()
            except Exception:
                logger.exception("The dask-cec watchdog failed; it carries on")

    def client_left(self, client: str) -> None:
        for token in [t for t, r in self.reservations.items() if r.client == client]:
            self.unreserve(token)
        for matrix in list(self.matrices.values()):
            for handle in [h for h, owner in matrix.handles.items() if owner == client]:
                self._close_handle(matrix, handle)

    async def has_vanished(self, address: str) -> bool:
        """Whether a worker is silent, and so should make way for a newcomer with its name.

        A pod's replacement has its name, and a node that vanishes closes no connection.
        """
        worker = self.roster.workers.get(address)
        if worker is None or not self.scaling.in_use:
            return False
        await self.roster.check(worker)
        if worker.health is not Health.FROZEN:
            return False
        self.roster.log("replaced", worker)
        return True

    async def _next_review(self, seen: int | None) -> None:
        """Wait a little for news, unless there has been some since the review ``seen``."""
        if seen == self._reviews:
            with suppress(TimeoutError):
                async with asyncio.timeout(POLL_SECONDS):
                    await self._reviewed.wait()

    # Calls made while a matrix is being encoded or opened.

    def reserve(
        self, token: str, client: str, location: Location, generation: str, settings: Settings
    ) -> None:
        if client in self.scheduler.clients and token not in self._given_back:
            self.reservations[token] = SchedulerReservation(client, location, generation, settings)
            self.changed()

    async def survey(
        self, token: str, wanted: int, job_suffixes: list[str], seen: int | None
    ) -> Survey:
        """Describe the workers that a reservation could use, and ask for ``wanted`` of them."""
        if (reservation := self.reservations.get(token)) is None:
            raise released()
        reservation.wanted = wanted
        self.scaling.job_suffixes = job_suffixes or self.scaling.job_suffixes
        on_scheduler.mark_active(self.scheduler)
        await self._next_review(seen)
        self.update()
        workers = self.roster.workers
        usable = [workers[address] for address in sorted(reservation.addresses)]
        fraction = reservation.settings.memory_fraction
        left_out = [worker.left_out for worker in workers.values() if worker.left_out]
        away = map(reservation.why_away, self.roster.in_order())
        return Survey(
            workers={
                worker.address: worker.candidate(
                    fraction,
                    sum(m.bytes_on(worker.address) for m in self.matrices.values()),
                    self.roster.domain(worker),
                )
                for worker in usable
            },
            threads={worker.address: worker.state.nthreads for worker in usable},
            left_out=[*left_out, *reservation.refusals.values()],
            undecided=sum(map(reservation.undecided, workers.values())),
            away=[reason for reason in away if reason],
            registered=len(workers),
            review=self._reviews,
            autoscaled=self.scaling.autoscaled,
        )

    async def drain(self, generation: str) -> None:
        """Return once no worker that can answer is still writing ``generation``."""
        workers = [w for w in self.roster.workers.values() if w.ready and not w.is_frozen]
        calls = [self.roster.call(w, "drain", generation, _DRAIN_SECONDS) for w in workers]
        with suppress(TimeoutError):
            async with asyncio.timeout(_DRAIN_SECONDS):
                await asyncio.gather(*calls, return_exceptions=True)

    def unreserve(self, token: str) -> None:
        self._given_back.append(token)
        if (reservation := self.reservations.pop(token, None)) is not None:
            reservation.close()
            self.changed()

    def _pinned_alike(self, spec: MatrixSpec) -> SchedulerMatrix | None:
        """Find the same store's shards, pinned in the way that ``spec`` asks for."""
        for matrix in self.matrices.values():
            pinned = matrix.spec
            if (
                (pinned.manifest, str(pinned.location)) == (spec.manifest, str(spec.location))
                and spec.sigma.given in (None, pinned.sigma.given)
                and pinned.settings.same_policy(spec.settings)
                and matrix.placement.can_grow
            ):
                return matrix
        return None

    def is_pinned(self, spec: MatrixSpec) -> bool:
        return self._pinned_alike(spec) is not None

    def attach(
        self, spec: MatrixSpec, parity: Array | None, handle: str, client: str
    ) -> MatrixSpec:
        """Give a handle its matrix, which is pinned now unless it is already."""
        if client not in self.scheduler.clients or handle in self._given_back:
            raise released()
        spec = replace(spec, id=self._epoch + spec.id[:8])
        matrix = self._pinned_alike(spec) or SchedulerMatrix(
            spec, parity, self.scheduler, self.roster, self.background, self.changed
        )
        self.matrices[matrix.spec.id] = matrix
        matrix.handles[handle] = client
        matrix.opening.add(handle)
        self.changed()
        return matrix.spec

    async def progress(self, matrix_id: str, handle: str, seen: int | None) -> Progress:
        """Say how far the loading of a matrix has come."""
        on_scheduler.mark_active(self.scheduler)
        await self._next_review(seen)
        self.update()
        matrix = self._matrix(matrix_id)
        placed = [worker for worker in matrix.placement.workers.values() if worker.available]
        loading = sum(len(worker.loading) for worker in placed)
        is_expecting = any(w.health is Health.JOINING for w in self.roster.workers.values())
        settled = not (loading or is_expecting or matrix.placement.is_behind)
        tolerates = matrix.placement.tolerates()
        if settled and tolerates >= 0:
            matrix.opening.discard(handle)
        lineup = matrix.publisher.for_sending()
        return Progress(lineup, loading, settled, tolerates, list(matrix.notices), self._reviews)

    async def release(self, handle: str) -> None:
        self._given_back.append(handle)
        for matrix in [m for m in self.matrices.values() if handle in m.handles]:
            if freeing := self._close_handle(matrix, handle):
                await asyncio.wait(freeing, timeout=2 * self.roster.grace)

    def _close_handle(self, matrix: SchedulerMatrix, handle: str) -> list[asyncio.Task[None]]:
        matrix.handles.pop(handle, None)
        matrix.opening.discard(handle)
        if matrix.handles:
            matrix.drop_row_data(handle)
            return []
        del self.matrices[matrix.spec.id]
        self.changed()
        return matrix.close()

    # Calls made by products.

    def _matrix(self, matrix_id: str) -> SchedulerMatrix:
        if (matrix := self.matrices.get(matrix_id)) is None:
            raise self._absence(matrix_id)
        return matrix

    def _absence(self, matrix_id: str) -> Exception:
        return released() if matrix_id.startswith(self._epoch) else NewSchedulerError()

    def absence(self, matrix_id: str) -> Exception | None:
        """Return why the matrix is not on this cluster, if it is not."""
        return None if matrix_id in self.matrices else self._absence(matrix_id)

    async def lineup(
        self, matrix_id: str, version: int, shards: int, report: Report, busy: bool, wait: bool
    ) -> Update:
        """Take a caller's report, and return the lineup and parity if newer than its own."""
        matrix = self._matrix(matrix_id)
        matrix.take(report)
        if busy or report.products:
            matrix.last_active = self._now()
            on_scheduler.mark_active(self.scheduler)
        if self._stale:
            # Every worker may be asking, so they share the review that is due.
            await self._reviewed.wait()
        elif matrix.speeds.has_news:
            matrix.publisher.refresh()
        matrix.wanted()
        if wait and matrix.lineup.version == version:
            await matrix.publisher.next_lineup(POLL_SECONDS)
        await self.roster.throttle.admit()
        matrix = self._matrix(matrix_id)
        return Update(
            matrix.publisher.for_sending() if matrix.lineup.version != version else None,
            matrix.scheme.parity_beyond(shards),
        )

    def keep_row_data(self, matrix_id: str, handle: str, data_id: str, size: int) -> None:
        self.update()
        if data_id not in self._given_back:
            self._matrix(matrix_id).keep_row_data(handle, data_id, size)

    def drop_row_data(self, matrix_id: str, data_id: str) -> None:
        self._given_back.append(data_id)
        self._matrix(matrix_id).drop_row_data(data_id)

    async def measure(self, address: str) -> None:
        """Measure again the memory of a worker whose process has grown for good."""
        if (worker := self.roster.workers.get(address)) is not None:
            await self.roster.measure(worker)
            self.changed()

    def recalled(self, matrix_id: str, address: str) -> None:
        self._matrix(matrix_id).loans.recalled(address)

    async def check(self, address: str) -> bool:
        """Return whether a worker that a product found overdue answers within the grace."""
        if (worker := self.roster.workers.get(address)) is None:
            return False
        self.roster.suspect(worker)
        return await self.roster.check(worker) is not None

    def has_margins(self) -> bool:
        """Whether every matrix has its margin, which is what workers' readiness probes ask."""
        self.update()
        return all(matrix.placement.has_margin() for matrix in self.matrices.values())

    def first_warning(self, matrix_id: str, client: str) -> bool:
        return self._matrix(matrix_id).readers.is_news_to(client)

    async def _relay(self, comm: Comm, to: str, body: Any) -> Any:
        """Pass a call on to a worker, and its answer back, both unopened."""
        worker = self.roster.workers.get(to)
        try:
            if worker is None or not worker.ready:
                raise ConnectionError(f"{to} is not a worker of this cluster.")
            return await rpc.pass_on(comm, self.scheduler.rpc, to, body)
        except OSError as error:
            return rpc.pack_error(ConnectionError(str(error)))

    async def snapshots(self, matrix_id: str | None = None) -> list[Snapshot]:
        def chosen() -> list[SchedulerMatrix]:
            return list(self.matrices.values()) if matrix_id is None else [self._matrix(matrix_id)]

        self.update()
        for matrix in chosen():
            await matrix.publisher.refreshed()
        self.update()
        return [snapshot(matrix, self.roster) for matrix in chosen()]
