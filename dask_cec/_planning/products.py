"""One product in progress: the pieces that it has, what it still needs, and its result.

Nothing here waits or talks to a worker. The engine and the task graph both drive these objects.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dask_cec._coding.blocks import as_real
from dask_cec._coding.code import Code
from dask_cec._coding.operand import Operand
from dask_cec._planning import cover
from dask_cec._planning.cover import Cover, LiveWorker, Plan
from dask_cec._types import Array, Mask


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

    @property
    def rows(self) -> int:
        return span_rows(self.spans)


@dataclass(frozen=True)
class Pieces:
    """A worker's answer: the spans that it could do, and their values stacked or summed."""

    spans: Array
    values: Array
    attempt: tuple[int, int] | None = None

    def __sizeof__(self) -> int:
        # Dask sends the decode to where most bytes are, which is the fastest worker.
        return self.spans.nbytes + self.values.nbytes


class PlanningMatrix:
    """What planning and decoding know of a matrix: its code and its rows' exponents."""

    def __init__(self, code: Code, exponents: Array, dtype: np.dtype[np.generic]) -> None:
        self.code = code
        self.exponents = exponents
        self.dtype = dtype
        self.rows: int = exponents.shape[1]
        self._plan = lru_cache(maxsize=8)(lambda workers, _: cover.plan(workers, code, self.rows))
        self._cover = lru_cache(maxsize=4)(
            lambda spans, count: Cover.of(
                [np.frombuffer(spans, np.int64).reshape(-1, 3)], self.rows, count
            )
        )

    def plan(self, workers: Sequence[LiveWorker], readers: Sequence[str] = ()) -> Plan | None:
        if readers:
            return cover.complete(self.cover([]), workers, self.code, readers)
        plan: Plan | None = self._plan(tuple(workers), self.code.shard_count)
        return plan

    def cover(self, spans: Sequence[Array]) -> Cover:
        # Sorted, since replies come in any order and a steady loop should hit the cache.
        key = b"".join(sorted(part.astype(np.int64, copy=False).tobytes() for part in spans))
        found: Cover = self._cover(key, self.code.shard_count)
        return found

    def operand(self, given: Array, shape: tuple[int, int], *, transposed: bool) -> Operand:
        return Operand.prepare(given, shape, self.dtype, self.exponents, transposed=transposed)

    def product(self, operand: Operand) -> "Product":
        return (Transposed if operand.transposed else Forward)(self, operand)


class Product(ABC):
    def __init__(self, matrix: PlanningMatrix, operand: Operand) -> None:
        self.matrix = matrix
        self.operand = operand
        self.pieces: list[Pieces] = []

    @property
    def kind(self) -> Hashable:
        """Products of one kind take about the same time."""
        return type(self).__name__, self.operand.columns, self.matrix.rows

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
    def result(self) -> Array:
        """Decode. Call it once `needs` asks for nothing and nothing is expected."""

    @abstractmethod
    def amplification(self) -> float:
        """How much `result` magnifies rounding errors."""


class Forward(Product):
    """``X @ w``. Every piece counts, whoever asked for it and whenever it comes."""

    def needs(
        self, workers: Sequence[LiveWorker], expected: Sequence[Job], readers: Sequence[str] = ()
    ) -> dict[str, Job] | None:
        spans = [pieces.spans for pieces in self.pieces] + [job.spans for job in expected]
        if spans:
            plan = cover.complete(self.matrix.cover(spans), workers, self.matrix.code, readers)
        else:
            plan = self.matrix.plan(workers, readers)
        if plan is None:
            return None
        return {
            address: Job(job, self.operand.values, None, bool(readers))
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
        code, have = self.matrix.code, self._cover()
        width = as_real(self.operand.values).shape[1]
        values = np.zeros((have.members.shape[1], self.matrix.rows, width))
        for pieces in self.pieces:
            real, offset = as_real(pieces.values), 0
            for shard, start, stop in pieces.spans.tolist():
                values[shard, start:stop] = real[offset : offset + stop - start]
                offset += stop - start
        with np.errstate(all="ignore"):
            for rows, shards in have.row_sets:
                code.decode(shards, values[:, rows])
        return self.operand.finish_forward(values[: code.data_shards], self.matrix.exponents)


class Transposed(Product):
    """``X.T @ v``. A piece's weights depend on the other shards of its rows.

    So pieces count only as a whole attempt. A lost worker shares rows with nearly all the others,
    which makes a new attempt cost about what a repair would.
    """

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
            jobs[address] = Job(spans, operand, (self._attempts, len(plan.jobs)), bool(readers))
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
        whole = sorted(self._whole(), key=lambda pieces: pieces.spans[0].tolist())
        total = np.zeros(as_real(whole[0].values).shape)
        with np.errstate(all="ignore"):
            for pieces in whole:
                total += as_real(pieces.values)
        return self.operand.finish_transposed(total)


def _whole_attempt(attempts: Sequence[tuple[int, int] | None]) -> tuple[int, int] | None:
    return next((a for a in set(attempts) if a and attempts.count(a) == a[1]), None)
