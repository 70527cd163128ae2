"""What clients, the scheduler and workers tell each other."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from dask_cec._placement.sizing import CandidateWorker, Sigma
from dask_cec._planning.jobs import Job, Pieces
from dask_cec._planning.memory import Room
from dask_cec._planning.row_vectors import Lacking
from dask_cec._planning.spans import Span
from dask_cec._planning.workers import LiveWorker, live_shards
from dask_cec._protocol.settings import Settings
from dask_cec._store.location import Location
from dask_cec._store.manifests import Manifest
from dask_cec._types import Array

PLUGIN_NAME = "dask-cec"
EVENT_TOPIC = "cec"


@dataclass(frozen=True)
class MatrixSpec:
    """A store as pinned on one cluster. An id is never used twice, so late orders are harmless."""

    id: str
    location: Location
    manifest: Manifest
    sigma: Sigma
    settings: Settings


@dataclass(frozen=True)
class Lineup:
    """Who can compute now. Whoever has a lineup derives the same plan from it."""

    version: int
    workers: tuple[LiveWorker, ...]
    # Why no worker can ever bring the matrix back to L shards, if that is so.
    lost: str | None = None
    # Workers that have not answered a ping in time, if the others can do without them.
    late: frozenset[str] = frozenset()
    # While too few shards are live, the workers that can read the store; None until that is known.
    readers: tuple[str, ...] | None = None
    room: Room = Room()  # noqa: RUF009 (it is frozen)
    # Whether any worker could compute, if it had shards or could read the store.
    has_workers: bool = True
    # By address, for the workers that have one.
    domains: Mapping[str, str] = field(default_factory=dict)

    @property
    def live_shards(self) -> int:
        return live_shards(self.workers)

    @property
    def addresses(self) -> set[str]:
        """The addresses of all who may be asked: the holders, the borrowers and the readers."""
        return {worker.address for worker in self.workers}.union(self.readers or ())


@dataclass(frozen=True)
class Update:
    """The scheduler's answer to a question about the lineup: only what the asker lacks."""

    lineup: Lineup | None
    parity: Array | None


class SpeedSample(NamedTuple):
    """How long a worker took for some work, in the unit of `PlanningMatrix.work`."""

    address: str
    work: float
    seconds: float

    @classmethod
    def of(cls, address: str, answer: "Answer", effort: float = 1.0) -> "list[SpeedSample]":
        return [cls(address, answer.work * effort, answer.seconds)] if answer.work else []


class ProductTiming(NamedTuple):
    """How long a product or a step took its caller, and its slowest worker."""

    seconds: float
    computing: float
    is_step: bool


@dataclass
class Report:
    """What products have done since the last report."""

    samples: list[SpeedSample] = field(default_factory=list)
    timings: list[ProductTiming] = field(default_factory=list)
    products: int = 0
    recoveries: int = 0
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Answer:
    """A worker's reply to a job."""

    pieces: Pieces | None
    work: float = 0.0
    seconds: float = 0.0
    # About how many times as long as a plain product on the same rows that was.
    effort: float = 1.0
    # For a step: what the worker must be sent first, or what a user's loss raised, pickled.
    lacking: Lacking | None = None
    error: bytes | None = None
    warnings: Sequence[str] = ()


class DeliveryStatus(Enum):
    """What can become of a delegate's job, besides an answer or an error."""

    # Whoever passed the job on is well, and still waits for it. More news follows.
    LATE = auto()
    # The way to the worker has broken higher up, which says nothing of the worker.
    CUT_OFF = auto()


Outcome = Answer | Exception | DeliveryStatus
# By address. Answers that have been added up all hold the same `Pieces`.
Outcomes = dict[str, Outcome]


def is_whole(job: Job, outcome: Outcome) -> bool:
    """Whether the worker did all of its job. Only such answers are added to others."""
    pieces = outcome.pieces if isinstance(outcome, Answer) else None
    return pieces is not None and len(pieces.spans) >= len(job.spans)


@dataclass(frozen=True)
class Pong:
    """A worker's reply to a ping."""

    executing: frozenset[Hashable]
    memory: int
    # The part of that at which Dask pauses the worker. None if it never does.
    pause_fraction: float | None
    # Memory that is neither shards nor Dask's own data. None while a load blurs the figure.
    overhead: int | None
    domain: str | None


@dataclass(frozen=True)
class LoadResult:
    """A worker's reply to an order to hold shards."""

    saved: list[int]
    not_saved_because: str | None
    notices: list[str]


@dataclass(frozen=True)
class Survey:
    """The workers that an encode or an open can count on."""

    workers: dict[str, CandidateWorker]
    threads: dict[str, int]
    left_out: list[str]
    undecided: int
    # A clause for each worker that is not usable now but may soon be, the undecided among them.
    away: list[str]
    registered: int
    review: int
    autoscaled: bool


@dataclass(frozen=True)
class Progress:
    """How far the first loading has come."""

    lineup: Lineup
    loading: int
    settled: bool
    tolerates: int
    notices: list[str]
    review: int


@dataclass(frozen=True)
class SnapshotWorker:
    """One worker's row in a `Snapshot`."""

    name: Hashable
    address: str
    state: str
    shards: tuple[int, ...]
    speed: float
    load: float
    loans: tuple[Span, ...]
    borrowed: float
    # Of its shards and its loans.
    shard_bytes: int
    memory: int
    domain: str | None


@dataclass(frozen=True)
class Snapshot:
    """One matrix at one moment, for people to read."""

    id: str
    store: str
    manifest: Manifest
    lineup: Lineup
    tolerates: int
    tolerates_domains: int
    domains_asked: int
    workers: tuple[SnapshotWorker, ...]
    products: int
    recoveries: int
    bytes_loaded: int
    # Why the last scale-down left more workers than it wanted.
    refusal: str | None = None
