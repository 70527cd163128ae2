"""Getting a cluster ready for a matrix: the plugin, enough workers, and their loading."""

import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import closing

from distributed import Client

from dask_cec._display.progress import ProgressLine
from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._errors import (
    CorruptShardError,
    NotEnoughShardsError,
    StoreUnreachableError,
    not_enough_shards,
    warn,
)
from dask_cec._placement.sizing import Sigma, Sizer, Sizing, helpful
from dask_cec._protocol import rpc
from dask_cec._protocol.internals import comms, on_client
from dask_cec._protocol.messages import MatrixSpec, Progress, Survey
from dask_cec._protocol.settings import Settings
from dask_cec._scheduler.plugin import CECPlugin
from dask_cec._store.location import Location

# When the workers so far would do, though with too small a margin, this is the wait for one more.
_PATIENCE_SECONDS = 10.0
_GREETING_SECONDS = 30.0
# The longest wait for workers that are stalled, paused or on their way.
_ABSENCE_SECONDS = 30.0
# Workers that are started together join over about this long.
_ARRIVAL_SECONDS = 2.0


def install_plugin(client: Client) -> None:
    link = SchedulerLink(client)
    try:
        client.register_plugin(CECPlugin())
    except ImportError as error:
        raise ImportError(
            f"The scheduler cannot load dask_cec ({error}). Install the same dask-cec there."
        ) from None
    except ValueError as error:
        if not comms.is_blocked(str(error)):
            raise
        if not link.run(rpc.is_served(link.pool, link.address)):
            raise RuntimeError(
                "The scheduler does not let clients register plugins. Start it with "
                "--preload dask_cec."
            ) from None
    link.run(rpc.require_same_release(link.pool, link.address))


class ClientReservation:
    """Holds on to workers that see a store, from before it is written until it is pinned."""

    def __init__(
        self, client: Client, location: Location, generation: str, settings: Settings
    ) -> None:
        self.client = client
        self.link = SchedulerLink(client)
        self.token = uuid.uuid4().hex
        self.settings = settings
        self._location = location
        self._generation = generation
        self._wanted = 1
        self._review = 0
        self._told: set[str] = set()
        # The workers that the matrix was sized for, if they gave it its margin.
        self._sized_for: set[str] = set()

    def begin(self) -> None:
        where = self._location, self._generation
        self.link.call("reserve", self.token, self.client.id, *where, self.settings)

    def end(self) -> None:
        """Call it however `begin` went, since an interrupted call may still arrive."""
        self.link.give_back("unreserve", self.token)

    def survey(self, *, wait: bool = False) -> Survey:
        suffixes = on_client.job_suffixes(self.client)
        seen = self._review if wait else None
        survey: Survey = self.link.call("survey", self.token, self._wanted, suffixes, seen)
        self._review = survey.review
        return survey

    def tell(self, messages: list[str]) -> None:
        for message in messages:
            if message not in self._told:
                self._told.add(message)
                warn(message)

    def gather(
        self,
        given: int | Mapping[str, int] | None,
        data_shards: int | None,
        tolerate: int,
        footprint: Callable[[int], tuple[int, int]],
        size: Sizer,
    ) -> tuple[Survey, Sigma, Sizing]:
        """Size the matrix for the workers present, waiting for more if more may come."""
        survey = self.survey()
        timeout = self.settings.timeout
        domains = self.settings.tolerate_domains
        began = last_arrival = time.monotonic()
        growing = on_client.is_adaptive(self.client) or survey.autoscaled or not survey.registered
        self._wanted = tolerate + 1
        seen = 0
        helping = -1
        registered = survey.registered
        arriving_until = began
        if isinstance(given, int) and data_shards is not None:
            self._wanted = -(-data_shards // given) + tolerate
        while True:
            now = time.monotonic()
            workers = list(survey.workers.values())
            if len(workers) > seen:
                seen = len(workers)
                last_arrival = now
            if survey.registered > registered:
                registered = survey.registered
                arriving_until = now + _ARRIVAL_SECONDS
            away = self._away(survey)
            waited = now - began
            patient = growing and waited < timeout and now - last_arrival < _PATIENCE_SECONDS
            hopeful = bool(away) and waited < min(timeout, _ABSENCE_SECONDS)
            arriving = now < arriving_until and waited < min(timeout, _ABSENCE_SECONDS)
            # A worker that hangs on the store must not hold up the others for ever.
            if survey.undecided and waited < max(timeout, _GREETING_SECONDS):
                pass
            elif workers and data_shards is None and (hopeful or arriving):
                pass  # L lasts for the store's life, so it waits even if these would do
            elif workers:
                sigma = Sigma.among(workers, given)
                try:
                    sizing = size(workers, sigma, data_shards, tolerate, footprint, domains)
                except ValueError:
                    if not (patient or hopeful):
                        self.tell(survey.left_out + [f"Not counted: {why}." for why in away])
                        raise
                else:
                    if sizing.tolerates >= tolerate or not (patient or hopeful):
                        _check_names(given, survey)
                        if sizing.tolerates >= tolerate:
                            self._sized_for = set(survey.workers)
                        if data_shards is None:
                            _explain(sizing, len(workers), away, waited)
                        return survey, sigma, sizing
                if (count := helpful(workers, sigma, data_shards, footprint)) > helping:
                    helping = count
                    self._wanted = max(self._wanted, len(workers) + 1)
            elif survey.left_out and not hopeful:
                raise StoreUnreachableError(
                    f"No worker can use {self._location}. {survey.left_out[0]}"
                )
            elif waited >= timeout:
                cause = f"{_listed(away)} after" if away else "no worker joined within"
                raise NotEnoughShardsError(
                    f"0 shards are live and at least {data_shards or 1} are needed: {cause} "
                    f"{timeout:g} s. Add workers, or pass a longer timeout=."
                )
            elif not (patient or hopeful or survey.autoscaled):
                lacking = "No worker is ready" if away else "The cluster has no workers"
                self.tell([f"{lacking}; waiting up to {timeout:g} s."])
            survey = self.survey(wait=True)

    def _away(self, survey: Survey) -> list[str]:
        """Describe the workers that cannot be counted now, but may be soon."""
        late = on_client.workers_launched(self.client) - survey.registered
        return survey.away + [f"{late} launched worker(s) have not joined"] * (late > 0)

    def await_shards(self, spec: MatrixSpec, handle: str) -> None:
        """Return once the workers present hold their shards. Warn if the margin stays short."""
        needed = spec.manifest.layout.data_shards
        tolerate = spec.manifest.tolerate
        progress = self._await_loading(spec, handle, None)
        if progress.tolerates < tolerate and self._sized_for:
            survey = self.survey()
            if self._sized_for - survey.workers.keys():
                if self._is_replacing(survey):
                    return
                # A nanny or Kubernetes may be replacing the lost worker, and would not say so.
                deadline = time.monotonic() + min(self.settings.timeout, _PATIENCE_SECONDS)
                while progress.tolerates < tolerate and time.monotonic() < deadline:
                    progress = self._await_loading(spec, handle, progress.review)
        if progress.tolerates < tolerate:
            live = progress.lineup.live_shards
            warn(
                f"The cluster is too small for tolerate={tolerate}: its "
                f"{len(progress.lineup.workers)} worker(s) hold {live} shards, {needed} are "
                f"needed, and {progress.tolerates} worker(s) can be lost. Add workers, or lower "
                f"tolerate. data_shards stays {needed} however many join."
            )

    def _is_replacing(self, survey: Survey) -> bool:
        """Whether the cluster is known to start workers in place of those that it loses."""
        is_starting = on_client.workers_launched(self.client) > survey.registered
        return is_starting or survey.autoscaled or on_client.is_adaptive(self.client)

    def _await_loading(self, spec: MatrixSpec, handle: str, seen: int | None) -> Progress:
        """Wait until enough shards are live and none is loading. ``seen`` is the last review."""
        needed = spec.manifest.layout.data_shards
        starved = 0.0
        with closing(ProgressLine()) as line:
            while True:
                asked = time.monotonic()
                progress: Progress = self.link.call("progress", spec.id, handle, seen)
                live = progress.lineup.live_shards
                seen = progress.review
                line.show_bar("Loading shards", live, live + progress.loading)
                if progress.lineup.lost is not None:
                    raise CorruptShardError(progress.lineup.lost)
                if progress.settled and live >= needed:
                    break
                if progress.settled:
                    self.tell(progress.notices)
                    starved += time.monotonic() - asked
                    if starved >= self.settings.timeout:
                        raise not_enough_shards(
                            live,
                            needed,
                            self.settings.timeout,
                            has_workers=progress.lineup.has_workers,
                        )
        self.tell(progress.notices)
        return progress


def _listed(clauses: list[str], most: int = 5) -> str:
    return ", ".join(clauses[:most]) + f" and {len(clauses) - most} more" * (len(clauses) > most)


def _explain(sizing: Sizing, usable: int, away: list[str], waited: float) -> None:
    """Say so if L was chosen for only part of the cluster."""
    causes = [f"after {waited:.0f} s {_listed(away)}"] if away else []
    if sizing.cramped:
        causes.append(_listed([f"worker {n!r} has no room for a shard" for n in sizing.cramped]))
    if causes:
        warn(
            f"Chose data_shards={sizing.data_shards} for {usable - len(sizing.cramped)} worker(s), "
            f"because {' and '.join(causes)}. That lasts for the store's life, and a lower "
            "count makes every shard larger. To count on more workers, pass data_shards=, "
            "or encode again when they are ready."
        )


def _check_names(given: int | Mapping[str, int] | None, survey: Survey) -> None:
    """A name in ``sigma`` may be a worker that is yet to join, or a slip of the finger."""
    if not isinstance(given, Mapping):
        return
    names = sorted(str(worker.name) for worker in survey.workers.values())
    if unknown := sorted(given.keys() - set(names)):
        message = f"sigma names {unknown}, but the workers are named {names}."
        if len(unknown) == len(given):
            raise ValueError(f"{message} Use their names as the keys.")
        warn(f"{message} Those counts apply if such workers join.")
