"""Products on a coded matrix: which pieces decode, and the decoding."""

import copy
from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, cast

import numpy as np

from dask_cec._coding.blocks import as_real
from dask_cec._coding.code import Code, lost_digits
from dask_cec._coding.operand import Operand, result_dtype
from dask_cec._kernels.rows import row_sizes
from dask_cec._planning.coded import cover
from dask_cec._planning.coded.cover import Cover, Plan
from dask_cec._planning.coded.geometry import EvenShards
from dask_cec._planning.jobs import Job, Pieces, ProductJob
from dask_cec._planning.products import Multiplication, PlanningMatrix
from dask_cec._planning.sharing import Shares, with_readers
from dask_cec._planning.spans import Span, listed, span_rows, without
from dask_cec._planning.speed import work
from dask_cec._planning.workers import LiveWorker
from dask_cec._types import Array, Mask

# A decode goes through this much of the shards' results at a time, or this many rows if more.
_SLAB_BYTES = 1 << 20
_SLAB_ROWS = 1024


class CodedPlanningMatrix(PlanningMatrix):
    """A coded matrix. A range is the same rows of every shard."""

    scales_rows = True

    def __init__(
        self,
        code: Code,
        exponents: Array,
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        repeatable: bool = False,
        has_unequal_columns: bool = False,
    ) -> None:
        geometry = EvenShards(code.data_shards, exponents.shape[1])
        super().__init__(geometry, shape, dtype, repeatable)
        self.has_unequal_columns = has_unequal_columns
        self.avoids_parity = has_unequal_columns
        # Whether products use own rows wherever they can, and leave the operand its precision.
        self.is_precise = has_unequal_columns
        self._on_loans = lru_cache(maxsize=16)(geometry.on_loans)
        self.code = code
        self.exponents = exponents
        self.stride = code.data_shards
        self._picks: Array | None = None
        self._plan = lru_cache(maxsize=16)(lambda workers, rows, _: cover.plan(workers, code, rows))
        self._cover = lru_cache(maxsize=16)(
            lambda spans, *size: Cover.of([np.frombuffer(spans, np.int64).reshape(-1, 3)], *size)
        )

    @property
    def rows(self) -> int:
        """The height of a shard."""
        return int(self.exponents.shape[1])

    def on_range(self, start: int, stop: int) -> "CodedPlanningMatrix":
        part = copy.copy(self)
        count = self.data_shards
        part.first = self.first + start
        part.exponents = self.exponents[:, start:stop]
        part.shape = min(self.shape[0], stop * count) - start * count, self.shape[1]
        return part

    def precise(self, *, avoids_parity: bool) -> "CodedPlanningMatrix":
        variant = copy.copy(self)
        variant.is_precise = True
        # Parity is rounded to the matrix's type.
        is_single = np.finfo(self.dtype).bits == 32
        variant.avoids_parity = self.avoids_parity or avoids_parity or is_single
        return variant

    def allowing_parity(self) -> "CodedPlanningMatrix":
        """Return the matrix whose products use any shards, for a caller that has chosen that."""
        variant = copy.copy(self)
        variant.has_unequal_columns = variant.avoids_parity = variant.is_precise = False
        return variant

    def on_rows(self, picks: Array) -> "CodedPlanningMatrix":
        """Return the matrix that these rows of every shard make, padding and all, to decode it."""
        part = copy.copy(self)
        part._picks = picks
        part.exponents = self.exponents[:, picks]
        part.shape = len(picks) * self.data_shards, self.shape[1]
        return part

    def rows_of(self, span: Span) -> range:
        shard, start, stop = span
        count = self.data_shards
        return range(start * count + shard, min(stop * count, self.shape[0]), count)

    def spans_covering(self, bounds: range) -> list[Span]:
        # The same rows of every shard, since products on a range give them all at once.
        count = self.data_shards
        start = bounds.start // count
        stop = self.rows if bounds.stop >= self.shape[0] else -(-bounds.stop // count)
        return [(shard, start, stop) for shard in range(count)]

    def exponents_of(self, span: Span) -> Array:
        shard, start, stop = span
        return self.exponents[shard, start:stop]

    def work(self, spans: Array, columns: int) -> float:
        return work(span_rows(spans) / self.rows, columns)

    def entries(self, spans: Array) -> int:
        return span_rows(spans) * max(1, self.shape[1])

    def sums_held(self, workers: Sequence[LiveWorker], dtype: np.dtype[Any]) -> int:
        held = (len(worker.shards) for worker in self._narrowed(workers))
        return max(held, default=1) if self.repeatable else 1

    def spans_for(self, workers: Sequence[LiveWorker]) -> dict[str, Array]:
        if self.avoids_parity:
            return self._plan_of(self._share_own_rows([], workers)._replace(absent=[]), ()).jobs
        return plan.jobs if (plan := self.plan(workers)) else {}

    def plan(self, workers: Sequence[LiveWorker], readers: Sequence[str] = ()) -> Plan | None:
        if readers or self.is_precise:
            return self.complete([], workers, readers)
        if self._picks is None and (shares := self._on_loans(tuple(workers))) is not None:
            if self.rows < self.geometry.span(0)[2]:
                shares = self._share_own_rows([], workers)
            return self._plan_of(shares, ())
        plan: Plan | None = self._plan(self._narrowed(workers), self.rows, self.code.shard_count)
        return plan

    def complete(
        self, spans: Sequence[Array], workers: Sequence[LiveWorker], readers: Sequence[str]
    ) -> Plan | None:
        """Plan what ``spans`` lack. None if ``workers`` and ``readers`` cannot supply it."""
        if self.is_precise:
            shares = self._share_own_rows(spans, workers)
            if not shares.absent or (readers and self.avoids_parity):
                return self._plan_of(shares, readers)
        return cover.complete(self.cover(spans), self._narrowed(workers), self.code, readers)

    def _share_own_rows(self, taken: Sequence[Array], workers: Sequence[LiveWorker]) -> Shares:
        """Share out our rows of the data shards, but for those that are ``taken``."""
        wanted = [(n, self.first, self.first + self.rows) for n in range(self.data_shards)]
        done = (span for spans in taken for span in listed(spans + self._offset))
        return self.share(without(wanted, done), workers)

    def _plan_of(self, shares: Shares, readers: Sequence[str]) -> Plan:
        jobs, reading = with_readers(shares, readers)
        jobs = {address: spans - self._offset for address, spans in jobs.items()}
        return Plan(self.cover(list(jobs.values())), jobs, reading)

    @property
    def _offset(self) -> Array:
        """What turns a span of this range into one of the whole matrix."""
        return np.array([0, self.first, self.first])

    def _narrowed(self, workers: Sequence[LiveWorker]) -> tuple[LiveWorker, ...]:
        if self.repeatable:
            return cover.on_data_shards(workers, self.data_shards)
        return tuple(workers)

    def cover(self, spans: Sequence[Array]) -> Cover:
        # Sorted, since replies come in any order and a steady loop should hit the cache.
        key = b"".join(sorted(part.astype(np.int64, copy=False).tobytes() for part in spans))
        found: Cover = self._cover(key, self.rows, self.code.shard_count)
        return found

    def job(self, spans: Array, operand: Array, **options: Any) -> ProductJob:
        repeatable = self.repeatable and not options.get("from_store")
        return ProductJob(
            spans, operand, first=self.first, picks=self._picks, repeatable=repeatable, **options
        )

    def operand(self, given: Array, *, transposed: bool) -> Operand:
        dtype = self.arithmetic(given.dtype)
        return Operand.prepare(given, self.shape, dtype, self.exponents, transposed=transposed)

    def arithmetic(self, operand: np.dtype[Any]) -> np.dtype[Any]:
        if not self.is_precise:
            return self.dtype
        return np.result_type(self.dtype, np.finfo(result_dtype(self.dtype, operand)).dtype)

    def product(self, operand: Operand) -> "Multiplication":
        return (CodedTransposed if operand.transposed else CodedForward)(self, operand)


class _CodedMultiplication(Multiplication):
    matrix: CodedPlanningMatrix

    @abstractmethod
    def _cover(self) -> Cover:
        """Return the shards that `result` is made from."""

    def amplification(self) -> float:
        """How much `result` magnifies rounding errors."""
        return self._cover().amplification(self.matrix.code)

    def used_parity(self) -> bool:
        return self._cover().needs_decoding(self.matrix.data_shards)

    def warnings(self) -> list[str]:
        found = self.amplification()
        if found > self.matrix.code.amplification_limit:
            return [lost_digits(found)]
        return super().warnings()


class CodedForward(_CodedMultiplication):
    """``X @ w``. Every piece counts, whoever asked for it and whenever it comes."""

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
            address: self.matrix.job(job, self.operand.values, from_store=address in plan.readers)
            for address, job in plan.jobs.items()
        }

    def _cover(self) -> Cover:
        return self.matrix.cover([pieces.spans for pieces in self.pieces])

    def is_complete(self) -> bool:
        code = self.matrix.code
        have = self._cover()
        enough = have.members.sum(axis=1).min() >= code.data_shards
        return bool(enough) and have.amplification(code) <= code.amplification_limit

    def result(self) -> Array:
        """Decode a slab at a time, so that nothing but the result is as large as it."""
        code = self.matrix.code
        have = self._cover()
        rows = self.matrix.rows
        count = have.members.shape[1]
        width = as_real(self.operand.values).shape[1]
        parts = []
        for pieces in self.pieces:
            real = as_real(pieces.values)
            offset = 0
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
                blocks = values[: code.data_shards]
                sizes = row_sizes(exponents)[..., None]
                self.operand.unscale(blocks, exponents, sizes, out[first:last].transpose(1, 0, 2))
        return self.operand.trim(out.reshape(-1, width))


class CodedTransposed(_CodedMultiplication):
    """``X.T @ v``. A piece's weights depend on the other shards of its rows.

    So pieces count only as a whole attempt. A lost worker shares rows with nearly all the others,
    which makes a new attempt cost about what a repair would.
    An attempt is named by its number, and how many spans it has.
    """

    def __init__(self, matrix: CodedPlanningMatrix, operand: Operand) -> None:
        super().__init__(matrix, operand)
        self._attempts = 0

    def needs(
        self, workers: Sequence[LiveWorker], expected: Sequence[Job], readers: Sequence[str] = ()
    ) -> dict[str, Job] | None:
        begun: list[ProductJob | Pieces] = [*self.pieces, *cast(Sequence[ProductJob], expected)]
        if _whole_attempt(begun) is not None:
            return {}
        plan = self.matrix.plan(workers, readers)
        if plan is None:
            return None
        # Pieces that a graph brought in were numbered by another object.
        self._attempts = 1 + max([self._attempts, *(part.attempt[0] for part in begun)])
        weights = self._weights(plan.cover.row_sets)
        jobs: dict[str, Job] = {}
        attempt = (self._attempts, sum(map(len, plan.jobs.values())))
        for address, spans in plan.jobs.items():
            parts = [weights[shard, start:stop] for shard, start, stop in spans.tolist()]
            with np.errstate(all="ignore"):
                operand = np.concatenate(parts, dtype=self.matrix.arithmetic(self.operand.dtype))
            is_reader = address in plan.readers
            jobs[address] = self.matrix.job(
                spans, operand, transposed=True, from_store=is_reader, attempt=attempt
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
        attempt = _whole_attempt(self.pieces)
        return [pieces for pieces in self.pieces if pieces.attempt == attempt]

    def is_complete(self) -> bool:
        return bool(self._whole())

    def _cover(self) -> Cover:
        return self.matrix.cover([pieces.spans for pieces in self._whole()])

    def result(self) -> Array:
        return self._added_up(self._whole())


def _whole_attempt(parts: Sequence[ProductJob | Pieces]) -> tuple[int, int] | None:
    spans: Counter[tuple[int, int]] = Counter()
    for part in parts:
        spans[part.attempt] += len(part.spans)
    return next((attempt for attempt, count in spans.items() if count == attempt[1]), None)
