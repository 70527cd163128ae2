"""What a product does with no plan, or with only the store for its rows: wait, warn, or fail."""

from collections.abc import Callable

from dask_cec._engine.link import MatrixLink
from dask_cec._engine.timeouts import BACKOFF_SECONDS, GENEROUS_SECONDS
from dask_cec._errors import (
    CorruptShardError,
    calls_keep_failing,
    not_enough_shards,
    reading_from_the_store,
    waiting_for_shards,
)
from dask_cec._protocol.messages import Lineup

Warn = Callable[[str], None]


class Shortage:
    """Keeps one product's account of the time that it has spent without enough shards."""

    def __init__(self, link: MatrixLink, timeout: float, warn: Warn | None) -> None:
        self._link = link
        self._needed = link.matrix.data_shards
        self._timeout = timeout
        self._warn = warn
        self._seconds_short = 0.0
        self._seconds_failing = 0.0
        # When reads of the store have failed, since the last that did not.
        self._failed_reads: list[float] = []

    def _has_a_way(self, lineup: Lineup) -> bool:
        """Whether the scheduler knows of a way to the answer, so that only calls have failed."""
        return lineup.live_shards >= self._needed or bool(lineup.readers)

    def next_pause(self, lineup: Lineup, failing: list[str]) -> float:
        """Return how long to wait before planning again, or raise if it is time to give up."""
        if lineup.lost is not None:
            raise CorruptShardError(lineup.lost)
        if self._has_a_way(lineup):
            limit = max(self._timeout, GENEROUS_SECONDS)
            if self._seconds_failing >= limit:
                raise calls_keep_failing(failing, limit)
            return BACKOFF_SECONDS
        if lineup.readers is None:
            return BACKOFF_SECONDS  # the scheduler is finding out who can read the store
        live = lineup.live_shards
        has_workers = lineup.has_workers
        if self._warn is not None:
            self._warn(
                waiting_for_shards(live, self._needed, self._timeout, has_workers=has_workers)
            )
            self._warn = None
        if self._seconds_short >= self._timeout:
            raise not_enough_shards(live, self._needed, self._timeout, has_workers=has_workers)
        return min(self._timeout - self._seconds_short, BACKOFF_SECONDS)

    def waited(self, lineup: Lineup, seconds: float) -> None:
        """Count a pause that began with this lineup."""
        if self._has_a_way(lineup):
            self._seconds_failing += seconds
        else:
            self._seconds_short += seconds

    def warn_of_reading(self, lineup: Lineup) -> None:
        if self._warn is not None and self._link.is_first_to_find_it_short():
            self._warn(reading_from_the_store(lineup.live_shards, self._needed))

    def note_read(self, *, has_failed: bool) -> None:
        if has_failed:
            self._failed_reads.append(self._link.now())
        else:
            self._failed_reads.clear()

    def require_a_working_store(self, lineup: Lineup, *, is_read_hung: bool) -> None:
        """Raise if only the store has some rows, and does not give them.

        A store may show itself and yet give no chunk, however often it is asked.
        """
        if lineup.live_shards >= self._needed:
            self._failed_reads.clear()  # a later shortage gets its whole timeout
        if not lineup.readers:
            return
        failures = self._failed_reads
        have_all_failed = len(failures) > len(lineup.readers)
        if is_read_hung or (have_all_failed and self._link.now() - failures[0] >= self._timeout):
            raise not_enough_shards(lineup.live_shards, self._needed, self._timeout)
