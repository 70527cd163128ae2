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
from dask_cec._placement.sizing import Sigma, Sizer, Sizing, helpful, newcomers_needed
from dask_cec._protocol import rpc
from dask_cec._protocol.internals import comms, on_client
from dask_cec._protocol.messages import MatrixSpec, Progress, Survey
from dask_cec._protocol.settings import Settings
from dask_cec._scheduler.plugin import CECPlugin
from dask_cec._store.location import Location

# When the workers so far would do, though with too small a margin, this is the wait for one more.
_NEXT_WORKER_SECONDS = 10.0
# The same for the Kubernetes operator, which pauses between changes and then has to start a pod.
_NEXT_POD_SECONDS = 60.0
# The longest wait for workers that are starting, stalled, paused or on their way.
_ABSENCE_SECONDS = 30.0
# Workers that are started together join over about this long.
_ARRIVAL_SECONDS = 2.0


def install_plugin(client: Client) -> None:
    """Register the scheduler's plugin, and check that it is of this release."""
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
        # How many workers the scheduler is to ask an autoscaler for.
        self._workers_wanted = 1
        # The number of the scheduler's review that the last survey came from.
        self._review = 0
        self._warned: set[str] = set()
        # The workers that the matrix was sized for, if they gave it its margin.
        self._sized_for: set[str] = set()

    def begin(self) -> None:
        """Have the scheduler find the workers that see the store, and keep them."""
        self.link.call(
            "reserve", self.token, self.client.id, self._location, self._generation, self.settings
        )

    def end(self) -> None:
        """Let the workers go. Call it even if `begin` was interrupted: that may still arrive."""
        self.link.give_back("unreserve", self.token)

    def survey(self, *, wait: bool = False) -> Survey:
        """Return the workers that can be counted on. ``wait`` waits a little for news."""
        suffixes = on_client.job_suffixes(self.client)
        last_review = self._review if wait else None
        survey: Survey = self.link.call(
            "survey", self.token, self._workers_wanted, suffixes, last_review
        )
        self._review = survey.review
        return survey

    def warn_once(self, messages: list[str]) -> None:
        """Warn with each message that this reservation has not yet given."""
        for message in messages:
            if message not in self._warned:
                self._warned.add(message)
                warn(message)

    def size_for_workers(
        self,
        given: int | Mapping[str, int] | None,
        data_shards: int | None,
        tolerate: int,
        footprint: Callable[[int], tuple[int, int]],
        sizer: Sizer,
    ) -> tuple[Survey, Sigma, Sizing]:
        """Size the matrix for the workers present, waiting for more if more may come.

        ``given`` is the argument ``sigma``.
        """
        survey = self.survey()
        timeout = self.settings.timeout
        domains = self.settings.tolerate_domains
        may_grow = on_client.is_adaptive(self.client) or survey.autoscaled or not survey.registered
        self._workers_wanted = tolerate + 1
        if isinstance(given, int) and data_shards is not None:
            self._workers_wanted = -(-data_shards // given) + tolerate

        began = time.monotonic()
        last_growth = began
        arrivals_end = began
        most_usable = 0
        most_helpful = -1
        most_registered = survey.registered
        while True:
            now = time.monotonic()
            waited = now - began
            workers = list(survey.workers.values())
            if len(workers) > most_usable:
                most_usable = len(workers)
                last_growth = now
            if survey.registered > most_registered:
                most_registered = survey.registered
                arrivals_end = now + _ARRIVAL_SECONDS

            # The reasons to wait.
            expected = self._expected_workers(survey)
            is_early = waited < min(timeout, _ABSENCE_SECONDS)
            is_expecting = is_early and bool(expected)
            are_arriving = is_early and now < arrivals_end
            are_pods_due = self._is_scaled_from_outside(survey)
            are_pods_due &= len(workers) < self._workers_wanted
            patience = _NEXT_POD_SECONDS if are_pods_due else _NEXT_WORKER_SECONDS
            is_growing = may_grow and waited < timeout and now - last_growth < patience
            more_may_come = is_growing or is_expecting

            if survey.undecided and waited < max(timeout, _ABSENCE_SECONDS):
                pass  # but a worker that hangs on the store must not hold up the others for ever
            elif workers and data_shards is None and (is_expecting or are_arriving):
                pass  # L lasts for the store's life, so it waits even if these would do
            elif workers:
                sigma = Sigma.among(workers, given)
                try:
                    sizing = sizer(workers, sigma, data_shards, tolerate, footprint, domains)
                except ValueError:
                    # A pod may be waiting for a new node, which takes minutes.
                    if not (more_may_come or (are_pods_due and waited < timeout)):
                        uncounted = [f"Not counted: {reason}." for reason in expected]
                        self.warn_once(survey.left_out + uncounted)
                        raise
                else:
                    has_margin = sizing.tolerates >= tolerate
                    if has_margin or not more_may_come:
                        _check_sigma_names(given, survey)
                        if has_margin:
                            self._sized_for = set(survey.workers)
                        if data_shards is None:
                            _warn_if_undersized(sizing, len(workers), expected, waited)
                        return survey, sigma, sizing
                # Ask for more workers, for as long as the last one helped.
                helpful_count = helpful(workers, sigma, data_shards, footprint)
                if helpful_count > most_helpful:
                    most_helpful = helpful_count
                    more = newcomers_needed(workers, sigma, data_shards, tolerate, footprint, sizer)
                    self._workers_wanted = max(self._workers_wanted, len(workers) + more)
            elif survey.left_out and not is_expecting:
                raise StoreUnreachableError(
                    f"No worker can use {self._location}. {survey.left_out[0]}"
                )
            elif waited >= timeout:
                raise _no_workers_error(expected, data_shards, timeout)
            elif not (more_may_come or survey.autoscaled):
                lacking = "No worker is ready" if expected else "The cluster has no workers"
                self.warn_once([f"{lacking}; waiting up to {timeout:g} s."])
            survey = self.survey(wait=True)

    def _is_scaled_from_outside(self, survey: Survey) -> bool:
        """Whether there is an autoscaler, other than that of the client's own cluster object."""
        return survey.autoscaled and not on_client.is_adaptive(self.client)

    def _expected_workers(self, survey: Survey) -> list[str]:
        """Describe the workers that cannot be counted now, but may be soon."""
        late = on_client.workers_launched(self.client) - survey.registered
        if late > 0:
            return [*survey.away, f"{late} launched worker(s) have not joined"]
        return survey.away

    def wait_for_shards(self, spec: MatrixSpec, handle: str) -> None:
        """Return once the workers present hold their shards. Warn if the margin stays short."""
        needed = spec.manifest.layout.data_shards
        tolerate = spec.manifest.tolerate
        progress = self._wait_for_loading(spec, handle, None)
        if progress.tolerates < tolerate and self._sized_for:
            survey = self.survey()
            if self._sized_for - survey.workers.keys():
                if self._is_replacing(survey):
                    return
                # A nanny or Kubernetes may be replacing the lost worker, and would not say so.
                deadline = time.monotonic() + min(self.settings.timeout, _NEXT_WORKER_SECONDS)
                while progress.tolerates < tolerate and time.monotonic() < deadline:
                    progress = self._wait_for_loading(spec, handle, progress.review)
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

    def _wait_for_loading(self, spec: MatrixSpec, handle: str, last_review: int | None) -> Progress:
        """Wait until enough shards are live and none is loading.

        With a ``last_review``, the scheduler's first answer waits a little for news since then.
        """
        needed = spec.manifest.layout.data_shards
        seconds_short = 0.0
        with closing(ProgressLine()) as line:
            while True:
                asked = time.monotonic()
                progress: Progress = self.link.call("progress", spec.id, handle, last_review)
                live = progress.lineup.live_shards
                last_review = progress.review
                line.show_bar("Loading shards", live, live + progress.loading)
                if progress.lineup.lost is not None:
                    raise CorruptShardError(progress.lineup.lost)
                if progress.settled and live >= needed:
                    break
                if progress.settled:
                    self.warn_once(progress.notices)
                    seconds_short += time.monotonic() - asked
                    if seconds_short >= self.settings.timeout:
                        raise not_enough_shards(
                            live,
                            needed,
                            self.settings.timeout,
                            has_workers=progress.lineup.has_workers,
                        )
        self.warn_once(progress.notices)
        return progress


def _no_workers_error(
    expected: list[str], data_shards: int | None, timeout: float
) -> NotEnoughShardsError:
    cause = f"{_listed(expected)} after" if expected else "no worker joined within"
    return NotEnoughShardsError(
        f"0 shards are live and at least {data_shards or 1} are needed: {cause} "
        f"{timeout:g} s. Add workers, or pass a longer timeout=."
    )


def _listed(clauses: list[str], most: int = 5) -> str:
    """Join the first few clauses, and count the rest."""
    text = ", ".join(clauses[:most])
    return f"{text} and {len(clauses) - most} more" if len(clauses) > most else text


def _warn_if_undersized(sizing: Sizing, usable: int, expected: list[str], waited: float) -> None:
    """Say so if L was chosen for only part of the cluster."""
    causes = [f"after {waited:.0f} s {_listed(expected)}"] if expected else []
    if sizing.cramped:
        causes.append(_listed([f"worker {n!r} has no room for a shard" for n in sizing.cramped]))
    if causes:
        warn(
            f"Chose data_shards={sizing.data_shards} for {usable - len(sizing.cramped)} worker(s), "
            f"because {' and '.join(causes)}. That lasts for the store's life, and a lower "
            "count makes every shard larger. To count on more workers, pass data_shards=, "
            "or encode again when they are ready."
        )


def _check_sigma_names(given: int | Mapping[str, int] | None, survey: Survey) -> None:
    """Warn of names in ``sigma`` that no worker has yet. Raise if all are such."""
    if not isinstance(given, Mapping):
        return
    names = sorted(str(worker.name) for worker in survey.workers.values())
    unknown = sorted(given.keys() - set(names))
    if unknown:
        message = f"sigma names {unknown}, but the workers are named {names}."
        if len(unknown) == len(given):
            raise ValueError(f"{message} Use their names as the keys.")
        warn(f"{message} Those counts apply if such workers join.")
