"""One product in progress: the pieces that it has, what it still needs, and its result.

Nothing here waits or talks to a worker. The engine and the task graph both drive these objects.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dask_cec._coding.blocks import as_real
from dask_cec._coding.operand import Operand
from dask_cec._errors import SMALL_COLUMNS_LOSE_DIGITS
from dask_cec._planning.jobs import Job, Pieces, ProductJob
from dask_cec._planning.row_vectors import Lacking
from dask_cec._planning.sharing import Geometry, Shares, share
from dask_cec._planning.spans import Span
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


class PlanningMatrix(ABC):
    """What planning and decoding know of a matrix, or of a range of its rows."""

    # How many of the matrix's rows one row of a range stands for.
    stride: int
    # Whether rows that are in nobody's memory are read from the store, even if parity has them.
    avoids_parity = False
    has_unequal_columns = False
    # Whether workers hold the rows scaled to unit size.
    scales_rows = False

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
        """Take the bytes of a shared operand, of one sum, and of one row of a tall array."""
        own = rows * self.shape[0]
        if self.repeatable:  # only the caller may add, since the order must be fixed
            return Traffic(operand, 0, own + sums * self.data_shards)
        return Traffic(operand, sums, own)

    @abstractmethod
    def rows_of(self, span: Span) -> range:
        """Return which of the matrix's rows a span of a data shard is. Padding is left out."""

    def clipped(self, spans: Iterable[Span], bounds: range) -> list[Span]:
        """Return the parts of these spans that lie between the start and the stop of ``bounds``."""
        parts = []
        for shard, start, stop in spans:
            rows = self.rows_of((shard, start, stop))
            first = bisect_left(rows, bounds.start) if bounds.start > rows.start else 0
            last = bisect_left(rows, bounds.stop) if bounds.stop < rows.stop else len(rows)
            if first < last:
                parts.append((shard, start + first, start + last))
        return parts

    @abstractmethod
    def spans_covering(self, bounds: range) -> list[Span]:
        """Return spans of the data shards that have every row within ``bounds``, and few others."""

    def exponents_of(self, span: Span) -> Array | None:
        """Return the powers of two that a data shard's rows are held without, if any."""
        return None

    @abstractmethod
    def arithmetic(self, operand: np.dtype[Any]) -> np.dtype[Any]:
        """Return the type that workers multiply in. It is real if the matrix is."""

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
    def job(self, spans: Array, operand: Array, **options: Any) -> ProductJob: ...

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

    def supplied(self, job: Job, lacking: Lacking) -> Job:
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
        values = self.operand.values
        row_bytes = self.columns * values.itemsize
        if self.operand.transposed:
            return self.matrix.traffic(sums=row_bytes * self.matrix.shape[1], rows=row_bytes)
        return self.matrix.traffic(operand=values.nbytes, rows=row_bytes)

    def _added_up(self, pieces: Iterable[Pieces]) -> Array:
        """Finish a transpose. In the spans' order, its rounding does not follow who came first."""
        sums = [
            pair for part in pieces for pair in zip(part.spans.tolist(), part.values, strict=False)
        ]
        real_columns = as_real(self.operand.values).shape[-1]
        total = np.zeros((max(1, self.matrix.shape[1]), real_columns))
        with np.errstate(all="ignore"):
            for _, values in sorted(sums, key=itemgetter(0)):
                total[: len(values)] += as_real(values)
        return self.operand.finish_transposed(total)
