"""One product in progress: the pieces that it has, what it still needs, and its result.

Nothing here waits or talks to a worker. The engine and the task graph both drive these objects.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Generic, TypeVar

import numpy as np

from dask_cec._coding.blocks import as_real, row_sizes
from dask_cec._coding.code import Code
from dask_cec._coding.operand import Operand
from dask_cec._planning import cover
from dask_cec._planning.cover import Cover, LiveWorker, Plan
from dask_cec._planning.speed import work
from dask_cec._types import Array, Mask

T = TypeVar("T")

# A decode goes through this much of the shards' results at a time, or this many rows if more.
_SLAB_BYTES, _SLAB_ROWS = 1 << 20, 1024


def span_rows(spans: Array) -> int:
    return sum(stop - start for _, start, stop in spans.tolist())


@dataclass(frozen=True)
class Job:
    """Spans for one worker to multiply.

    For a transpose, ``operand`` has a row of weights for each row of the spans, and ``attempt``
    names the plan that the weights belong to.
    """

    spans: Array
    operand: Array
    attempt: tuple[int, int] | None = None  # (which, how many jobs it has)
    # Whether shards that the worker does not hold are to be read from the store.
    from_store: bool = False
    # The row of a shard that the spans count from.
    first: int = 0
    # Whether the bits must not depend on the worker. A transpose then returns each span's sum.
    repeatable: bool = False

    @property
    def nbytes(self) -> int:
        return self.operand.nbytes

    @property
    def columns(self) -> int:
        return int(self.operand.shape[1]) if self.operand.ndim == 2 else 1

    @property
    def rows(self) -> int:
        return span_rows(self.spans)


@dataclass(frozen=True)
class Pieces:
    """A worker's answer: the spans that it could do, and their values.

    Those of ``X @ w`` are stacked. Those of a transpose are a sum for each span, or one for all.
    """

    spans: Array
    values: Any
    attempt: tuple[int, int] | None = None

    def __sizeof__(self) -> int:
        # Dask sends the decode to where most bytes are, which is the fastest worker.
        return self.spans.nbytes + int(self.values.nbytes)


class Planner(ABC):
    """What planning and decoding know of a matrix, or of a window on some of its rows."""

    # How many of the matrix's rows one row of a window stands for.
    stride: int

    def __init__(self, code: Code, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        self.code, self.shape, self.dtype = code, shape, dtype
        self.first = 0

    @property
    @abstractmethod
    def rows(self) -> int:
        """The rows that windows are cut from. There is at least one."""

    @abstractmethod
    def window(self, start: int, stop: int) -> "Planner":
        """Return the matrix that these rows of ours make. It shares our caches."""

    @abstractmethod
    def work(self, spans: Array, columns: int) -> float:
        """Express a job in the unit of speeds."""

    @abstractmethod
    def entries(self, spans: Array) -> int:
        """Return about how many numbers the spans hold."""

    @abstractmethod
    def spans_for(self, workers: Sequence[LiveWorker]) -> dict[str, Array]:
        """Return each address's part in a product, or nothing if ``workers`` cannot answer."""

    @abstractmethod
    def job(
        self,
        spans: Array,
        operand: Array,
        attempt: tuple[int, int] | None = None,
        from_store: bool = False,
    ) -> Job: ...

    @abstractmethod
    def operand(self, given: Array, *, transposed: bool) -> Operand: ...

    @abstractmethod
    def product(self, operand: Operand) -> "Multiplication": ...


class PlanningMatrix(Planner):
    """A coded matrix. A window is the same rows of every shard."""

    def __init__(
        self,
        code: Code,
        exponents: Array,
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        data_only: bool = False,
    ) -> None:
        super().__init__(code, shape, dtype)
        self.exponents, self.stride = exponents, code.data_shards
        # Whether only the data shards compute, while they are all live.
        self.data_only = data_only
        self._plan = lru_cache(maxsize=16)(lambda workers, rows, _: cover.plan(workers, code, rows))
        self._cover = lru_cache(maxsize=16)(
            lambda spans, *size: Cover.of([np.frombuffer(spans, np.int64).reshape(-1, 3)], *size)
        )

    @property
    def rows(self) -> int:
        """The height of a shard."""
        return int(self.exponents.shape[1])

    def window(self, start: int, stop: int) -> "PlanningMatrix":
        part, count = copy.copy(self), self.code.data_shards
        part.first, part.exponents = self.first + start, self.exponents[:, start:stop]
        part.shape = min(self.shape[0], stop * count) - start * count, self.shape[1]
        return part

    def work(self, spans: Array, columns: int) -> float:
        return work(span_rows(spans) / self.rows, columns)

    def entries(self, spans: Array) -> int:
        return span_rows(spans) * max(1, self.shape[1])

    def spans_for(self, workers: Sequence[LiveWorker]) -> dict[str, Array]:
        return plan.jobs if (plan := self.plan(workers)) else {}

    def plan(self, workers: Sequence[LiveWorker], readers: Sequence[str] = ()) -> Plan | None:
        if readers:
            return self.complete([], workers, readers)
        plan: Plan | None = self._plan(self._narrowed(workers), self.rows, self.code.shard_count)
        return plan

    def complete(
        self, spans: Sequence[Array], workers: Sequence[LiveWorker], readers: Sequence[str]
    ) -> Plan | None:
        return cover.complete(self.cover(spans), self._narrowed(workers), self.code, readers)

    def _narrowed(self, workers: Sequence[LiveWorker]) -> tuple[LiveWorker, ...]:
        if self.data_only:
            return cover.on_data_shards(workers, self.code.data_shards)
        return tuple(workers)

    def cover(self, spans: Sequence[Array]) -> Cover:
        # Sorted, since replies come in any order and a steady loop should hit the cache.
        key = b"".join(sorted(part.astype(np.int64, copy=False).tobytes() for part in spans))
        found: Cover = self._cover(key, self.rows, self.code.shard_count)
        return found

    def job(
        self,
        spans: Array,
        operand: Array,
        attempt: tuple[int, int] | None = None,
        from_store: bool = False,
    ) -> Job:
        return Job(
            spans, operand, attempt, from_store, self.first, self.data_only and not from_store
        )

    def operand(self, given: Array, *, transposed: bool) -> Operand:
        return Operand.prepare(given, self.shape, self.dtype, self.exponents, transposed=transposed)

    def product(self, operand: Operand) -> "Multiplication":
        return (Transposed if operand.transposed else Forward)(self, operand)


class Product(ABC, Generic[T]):
    def __init__(self, matrix: Planner, columns: int) -> None:
        self.matrix, self.columns = matrix, columns
        self.pieces: list[Pieces] = []

    @property
    def kind(self) -> Hashable:
        """Products of one kind take about the same time."""
        return type(self).__name__, self.columns, self.matrix.rows

    def supplied(self, job: Job, lacking: Sequence[tuple[int, int, int]]) -> Job:
        """Return ``job`` with what its worker says that it lacks."""
        return job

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

    @abstractmethod
    def amplification(self) -> float:
        """How much `result` magnifies rounding errors."""


class Multiplication(Product[Array]):
    def __init__(self, matrix: Planner, operand: Operand) -> None:
        super().__init__(matrix, operand.columns)
        self.operand = operand


class Forward(Multiplication):
    """``X @ w``. Every piece counts, whoever asked for it and whenever it comes."""

    matrix: PlanningMatrix

    def needs(
        self, workers: Sequence[LiveWorker], expected: Sequence[Job], readers: Sequence[str] = ()
    ) -> dict[str, Job] | None:
        spans = [pieces.spans for pieces in self.pieces] + [job.spans for job in expected]
        if spans:
            plan = self.matrix.complete(spans, workers, readers)
        else:
            plan = self.matrix.plan(workers, readers)
        if plan is None:
            return None
        return {
            address: self.matrix.job(job, self.operand.values, None, address in readers)
            for address, job in plan.jobs.items()
        }

    def _cover(self) -> Cover:
        return self.matrix.cover([pieces.spans for pieces in self.pieces])

    def is_complete(self) -> bool:
        code, have = self.matrix.code, self._cover()
        enough = have.members.sum(axis=1).min() >= code.data_shards
        return bool(enough) and have.amplification(code) <= code.amplification_limit

    def amplification(self) -> float:
        return self._cover().amplification(self.matrix.code)

    def result(self) -> Array:
        """Decode a slab at a time, so that nothing but the result is as large as it."""
        code, have, rows = self.matrix.code, self._cover(), self.matrix.rows
        count, width = have.members.shape[1], as_real(self.operand.values).shape[1]
        parts = []
        for pieces in self.pieces:
            real, offset = as_real(pieces.values), 0
            for shard, start, stop in pieces.spans.tolist():
                parts.append((shard, start, stop, real[offset : offset + stop - start]))
                offset += stop - start
        out = np.empty((rows, code.data_shards, width), self.operand.real_dtype)
        height = max(_SLAB_BYTES // (8 * count * width), _SLAB_ROWS // width, 1)
        for first in range(0, rows, height):
            last = min(first + height, rows)
            values = np.zeros((count, last - first, width))
            for shard, start, stop, real in parts:
                if (low := max(start, first)) < (high := min(stop, last)):
                    values[shard, low - first : high - first] = real[low - start : high - start]
            sets = slice(
                have.bounds.searchsorted(first, "right") - 1, have.bounds.searchsorted(last)
            )
            exponents = self.matrix.exponents[:, first:last]
            with np.errstate(all="ignore"):
                for own, shards in have.row_sets[sets]:
                    code.decode(shards, values[:, max(0, own.start - first) : own.stop - first])
                blocks, sizes = values[: code.data_shards], row_sizes(exponents)[..., None]
                self.operand.unscale(blocks, exponents, sizes, out[first:last].transpose(1, 0, 2))
        return self.operand.trim(out.reshape(-1, width))


class Transposed(Multiplication):
    """``X.T @ v``. A piece's weights depend on the other shards of its rows.

    So pieces count only as a whole attempt. A lost worker shares rows with nearly all the others,
    which makes a new attempt cost about what a repair would.
    """

    matrix: PlanningMatrix

    def __init__(self, matrix: PlanningMatrix, operand: Operand) -> None:
        super().__init__(matrix, operand)
        self._attempts = 0

    def needs(
        self, workers: Sequence[LiveWorker], expected: Sequence[Job], readers: Sequence[str] = ()
    ) -> dict[str, Job] | None:
        attempts = [pieces.attempt for pieces in self.pieces] + [job.attempt for job in expected]
        if _whole_attempt(attempts) is not None:
            return {}
        plan = self.matrix.plan(workers, readers)
        if plan is None:
            return None
        # Pieces that a graph brought in were numbered by another object.
        self._attempts = 1 + max([self._attempts, *(a[0] for a in attempts if a)])
        weights = self._weights(plan.cover.row_sets)
        jobs = {}
        for address, spans in plan.jobs.items():
            parts = [weights[shard, start:stop] for shard, start, stop in spans.tolist()]
            with np.errstate(all="ignore"):
                operand = np.concatenate(parts, dtype=self.matrix.dtype)
            jobs[address] = self.matrix.job(
                spans, operand, (self._attempts, len(plan.jobs)), address in readers
            )
        return jobs

    def _weights(self, row_sets: Sequence[tuple[slice, Mask]]) -> Array:
        blocks = self.operand.values
        weights = np.zeros((len(row_sets[0][1]), *blocks.shape[1:]), blocks.dtype)
        weights[: len(blocks)] = blocks
        with np.errstate(all="ignore"):
            for rows, shards in row_sets:
                self.matrix.code.spread(shards, as_real(weights)[:, rows])
        return weights

    def _whole(self) -> list[Pieces]:
        attempt = _whole_attempt([pieces.attempt for pieces in self.pieces])
        return [pieces for pieces in self.pieces if pieces.attempt == attempt]

    def is_complete(self) -> bool:
        return bool(self._whole())

    def amplification(self) -> float:
        spans = [pieces.spans for pieces in self._whole()]
        return self.matrix.cover(spans).amplification(self.matrix.code)

    def result(self) -> Array:
        # In shard order, so that the rounding does not depend on who answered first.
        parts = [
            (span, as_real(values))
            for pieces in self._whole()
            for span, values in zip(pieces.spans.tolist(), pieces.values, strict=False)
        ]
        total = np.zeros(parts[0][1].shape)
        with np.errstate(all="ignore"):
            for _, values in sorted(parts, key=lambda part: part[0]):
                total += values
        return self.operand.finish_transposed(total)


def _whole_attempt(attempts: Sequence[tuple[int, int] | None]) -> tuple[int, int] | None:
    return next((a for a in set(attempts) if a and attempts.count(a) == a[1]), None)
