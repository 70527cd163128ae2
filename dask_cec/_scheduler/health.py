"""A worker's states, what each allows, and the record that its state is read from."""

import asyncio
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, unique
from functools import cached_property
from itertools import count

from distributed.core import Status
from distributed.scheduler import WorkerState

from dask_cec._placement.sizing import CandidateWorker
from dask_cec._planning.memory import shard_fraction, usable_fraction
from dask_cec._protocol.messages import Pong


@unique
class Health(Enum):
    """The states, each with its word in the status and what it allows.

    ``is_usable``: its shards and loans count, and it may be given more.
    ``gets_work``: products are planned on it even when they could do without it.
    ``may_serve``: it is usable or may yet become so, so an encode waits for it.
    """

    # fmt: off
    #          word        is_usable  gets_work  may_serve
    JOINING  = "joining",  False,     False,     True
    LIVE     = "live",     True,      True,      True
    LATE     = "live",     True,      False,     True
    PAUSED   = "paused",   False,     False,     True
    FROZEN   = "frozen",   False,     False,     True
    LEFT_OUT = "left out", False,     False,     False
    LEAVING  = "leaving",  False,     False,     False
    GONE     = "gone",     False,     False,     False
    # fmt: on

    def __init__(self, word: str, is_usable: bool, gets_work: bool, may_serve: bool) -> None:
        self.word = word
        self.is_usable = is_usable
        self.gets_work = gets_work
        self.may_serve = may_serve


@dataclass(eq=False)
class SchedulerWorker:
    """One life of one worker. A worker that returns, under any name, is a new record."""

    state: WorkerState
    # What the roster has found out. `health` sums it up.
    ready: bool = False  # it has our plugin, and has answered a ping
    left_out: str | None = None  # why it never will
    is_late: bool = False
    is_frozen: bool = False
    gone: bool = False
    # Whether a scale-down has chosen it, so that nobody will replace it.
    is_dismissed: bool = False
    # What its last ping said.
    memory: int = 0
    pause_fraction: float | None = None
    overhead: int = 0
    named_domain: str | None = None
    # When it last answered a ping or finished a task of ours.
    heard_at: float = 0.0
    order_numbers: Iterator[int] = field(default_factory=count)
    installing: asyncio.Task[None] | None = None
    # The last check: when its ping may go, the answer however late, and the answer if in time.
    ping_admitted: asyncio.Future[None] | None = None
    pong: asyncio.Task[Pong | None] | None = None
    check: asyncio.Task[Pong | None] | None = None

    @property
    def health(self) -> Health:
        status = self.state.status
        if self.gone:
            return Health.GONE
        if status not in (Status.running, Status.paused, Status.init):
            return Health.LEAVING
        if self.left_out:
            return Health.LEFT_OUT
        if self.is_frozen:
            return Health.FROZEN
        if not self.ready or status == Status.init:
            return Health.JOINING
        if status == Status.paused:
            return Health.PAUSED
        return Health.LATE if self.is_late else Health.LIVE

    @property
    def address(self) -> str:
        return self.state.address

    @cached_property
    def host(self) -> str:
        return self.state.host

    @cached_property
    def sort_key(self) -> str:
        """Its name with the numbers padded, so that w2 comes before w10."""
        return re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(self.state.name))

    def candidate(self, memory_fraction: float, taken: int, domain: str | None) -> CandidateWorker:
        """Describe it for sizing. Other shards have ``taken`` some bytes."""
        resource = (self.state.resources or {}).get("CEC_SHARDS")
        fraction = shard_fraction(memory_fraction, self.pause_fraction)
        free = int(self.memory * fraction) - self.overhead - taken
        shards = None if resource is None else int(min(max(resource, 0), 1 << 20))
        return CandidateWorker(self.state.name, self.memory, free, shards, domain)

    def headroom(self, memory_fraction: float) -> float:
        """Return the bytes between the shards' limit and the point of pausing."""
        pause = self.pause_fraction
        return self.memory * (usable_fraction(pause) - shard_fraction(memory_fraction, pause))
