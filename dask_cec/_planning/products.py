"""One product in progress: the pieces that it has, what it still needs, and its result.

Nothing here waits or talks to a worker. The engine and the task graph both drive these objects.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dask_cec._coding.blocks import as_real
from dask_cec._coding.operand import Operand
from dask_cec._errors import SMALL_COLUMNS_LOSE_DIGITS
from dask_cec._planning.sharing import Geometry, Shares, share
from dask_cec._planning.spans import Span, span_rows
from dask_cec._planning.workers import LiveWorker
from dask_cec._types import Array

T = TypeVar("T")


class Traffic(NamedTuple):
    """The bytes that a product moves."""

    # What every job is sent alike, and what each returns that can be added to the others'.
    operand: int
    sums: int
    # The rest, of all the jobs together.
    own: int

    @property
    def shared(self) -> int:
        return self.operand + self.sums


@dataclass(frozen=True)
class Job:
    """Spans for one worker to multiply.

    For a transpose, ``operand`` has a row of weights for each row of the spans.
    """

    spans: Array
    operand: Array
    transposed: bool = False
    # Whether shards that the worker does not hold are to be read from the store.
    from_store: bool = False
    # The row of a shard that the spans count from.
    first: int = 0
    # If the rows themselves are wanted: which of a shard's. The spans count only these.
    picks: Array | None = None
    # Whether the bits must not depend on the worker. A transpose then returns each span's sum.
    repeatable: bool = False
    # If the job counts only whole, with certain others: what they share. It comes back as it is.
    attempt: Any = None

    @property
    def nbytes(self) -> int:
        return self.operand.nbytes

    @property
    def columns(self) -> int:
        return int(self.operand.shape[1]) if self.operand.ndim == 2 else 1

    @property
    def rows(self) -> int:
        return span_rows(self.spans)

    def in_shards(self) -> list[Span]:
        """Return the rows of the shards that each span lies in."""
        if (picks := self.picks) is None:
            return [(n, self.first + a, self.first + b) for n, a, b in self.spans.tolist()]
        return [(n, int(picks[a]), int(picks[b - 1]) + 1) for n, a, b in self.spans.tolist()]

    @property
    def via_parity(self) -> bool:
        """Whether it gets some of the matrix's own rows the long way, for want of a holder."""
        return False

    @property
    def adds_up(self) -> bool:
        """Whether any worker may add this job's values to those of others of its round."""
        return self.transposed and not self.repeatable

    def total(self, values: Sequence[Any]) -> Any:
        """Add up the values of several `Pieces`, of jobs like this."""
        first, *rest = values
        total = first.astype(np.result_type(first.dtype, np.float64))
        with np.errstate(all="ignore"):
            for each in rest:
                total += each
            return total.astype(first.dtype, copy=False)


@dataclass(frozen=True)
class Pieces:
    """A worker's answer: the spans that it could do, and their values.

    Those of ``X @ w`` are stacked. Those of a transpose are a sum for each span, or one for all,
    which may be of several workers' spans.
    """

    spans: Array
    values: Any
    attempt: Any = None

    def __sizeof__(self) -> int:
        # Dask sends the decode to where most bytes are, which is the fastest worker.
        values = self.values if isinstance(self.values, list) else [self.values]
        return self.spans.nbytes + sum(int(each.nbytes) for each in values)


class PlanningMatrix(ABC):
    """What planning and decoding know of a matrix, or of a range of its rows."""

    # How many of the matrix's rows one row of a range stands for.
    stride: int
    # Whether rows that are in nobody's memory are read from the store, even if parity has them.
    avoids_parity = False
    has_unequal_columns = False

    def __init__(
        self, geometry: Geometry, shape: tuple[int, int], dtype: np.dtype[Any], repeatable: bool
    ) -> None:
        self.geometry = geometry
        self.data_shards = len(geometry)
        self.shape = shape
        self.dtype = dtype
        # Whether the bits must not depend on who computes.
        self.repeatable = repeatable
        self.first = 0
        # A span that is never cut gives the same bits on whichever worker.
        self._share = lru_cache(maxsize=16)(partial(share, geometry, whole=repeatable))

    @property
    @abstractmethod
    def rows(self) -> int:
        """The rows that ranges are cut from. There is at least one."""

    @abstractmethod
    def on_range(self, start: int, stop: int) -> "PlanningMatrix":
        """Return the matrix that these rows of ours make. It shares our caches."""

    def precise(self, *, avoids_parity: bool) -> "PlanningMatrix":
        """Return the matrix whose products use its own rows, in the precision of their result."""
        return self

    def share(self, spans: Iterable[Span], workers: Sequence[LiveWorker]) -> Shares:
        """Share out rows of the data shards. A steady loop asks the same every time."""
        shares: Shares = self._share(tuple(spans), tuple(workers))
        return shares

    def traffic(self, *, operand: int = 0, sums: int = 0, rows: int = 0) -> Traffic:
        """Each argument is the bytes of one row, in an operand, a sum, and a tall array."""
        height, width = self.shape
        if self.repeatable:  # only the caller may add, since the order must be fixed
            return Traffic(operand * width, 0, rows * height + sums * width * self.data_shards)
        return Traffic(operand * width, sums * width, rows * height)

    @abstractmethod
    def rows_of(self, span: Span) -> range:
        """Return which of the matrix's rows a span of a data shard is. Padding is left out."""

    @abstractmethod
    def work(self, spans: Array, columns: int) -> float:
        """Express a job in the unit of speeds."""

    @abstractmethod
    def entries(self, spans: Array) -> int:
        """Return about how many numbers the spans hold."""

    @abstractmethod
    def sums_held(self, workers: Sequence[LiveWorker], dtype: np.dtype[Any]) -> int:
        """Return how many times a transposed result's size the sums on one worker must take."""

    @abstractmethod
    def spans_for(self, workers: Sequence[LiveWorker]) -> dict[str, Array]:
        """Return each address's part in a product, or nothing if ``workers`` cannot answer."""

    @abstractmethod
    def job(self, spans: Array, operand: Array, **options: Any) -> Job: ...

    @abstractmethod
    def operand(self, given: Array, *, transposed: bool) -> Operand: ...

    @abstractmethod
    def product(self, operand: Operand) -> "Multiplication": ...


class Product(ABC, Generic[T]):
    def __init__(self, matrix: PlanningMatrix, columns: int) -> None:
        self.matrix = matrix
        self.columns = columns
        self.pieces: list[Pieces] = []

    @property
    def kind(self) -> Hashable:
        """Products of one kind take about the same time."""
        return type(self).__name__, self.columns, self.matrix.rows

    @property
    @abstractmethod
    def traffic(self) -> Traffic: ...

    def supplied(self, job: Job, lacking: Sequence[tuple[int, int, int]]) -> Job:
        """Return ``job`` with what its worker says that it lacks."""
        return job

    def lost(self, job: Job) -> None:
        """The worker that had ``job`` has died, frozen or paused."""

    @abstractmethod
    def needs(
        self, workers: Sequence[LiveWorker], expected: Sequence[Job], readers: Sequence[str] = ()
    ) -> dict[str, Job] | None:
        """Return the jobs to send, by address, if ``expected`` all arrive. None if impossible.

        ``readers`` take from the store whatever ``workers`` lack.
        """

    @abstractmethod
    def is_complete(self) -> bool:
        """Whether the pieces decode, with no better shard worth asking for."""

    @abstractmethod
    def result(self) -> T:
        """Decode. Call it once `needs` asks for nothing and nothing is expected."""

    def used_parity(self) -> bool:
        """Whether any rows of `result` were decoded."""
        return False

    def warnings(self) -> list[str]:
        """Return what the caller should know of `result`."""
        if self.matrix.has_unequal_columns and self.used_parity():
            return [SMALL_COLUMNS_LOSE_DIGITS]
        return []


class Multiplication(Product[Array]):
    def __init__(self, matrix: PlanningMatrix, operand: Operand) -> None:
        super().__init__(matrix, operand.columns)
        self.operand = operand

    @property
    def traffic(self) -> Traffic:
        size = self.columns * self.operand.values.itemsize
        if self.operand.transposed:
            return self.matrix.traffic(sums=size, rows=size)
        return self.matrix.traffic(operand=size * bool(self.operand.values.size), rows=size)

    def _added_up(self, pieces: Iterable[Pieces]) -> Array:
        """Finish a transpose. In the spans' order, its rounding does not follow who came first."""
        sums = [each for p in pieces for each in zip(p.spans.tolist(), p.values, strict=False)]
        total = np.zeros((max(1, self.matrix.shape[1]), as_real(self.operand.values).shape[-1]))
        with np.errstate(all="ignore"):
            for _, values in sorted(sums, key=itemgetter(0)):
                total[: len(values)] += as_real(values)
        return self.operand.finish_transposed(total)
