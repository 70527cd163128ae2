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
from dask_cec._planning.coded.slabs import Stack, row_sets_in, slabs_of
from dask_cec._planning.jobs import Job, Pieces, ProductJob
from dask_cec._planning.products import Multiplication, PlanningMatrix
from dask_cec._planning.sharing import Shares, with_readers
from dask_cec._planning.spans import Span, listed, span_rows, without
from dask_cec._planning.speed import work
from dask_cec._planning.workers import LiveWorker
from dask_cec._types import Array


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
    # The last cover, and how many pieces there were then. Pieces are only ever added.
    _known: tuple[int, Cover] | None = None

    @abstractmethod
    def _used(self) -> list[Pieces]:
        """Return the pieces that `result` is made from."""

    def _cover(self) -> Cover:
        if self._known is None or self._known[0] != len(self.pieces):
            cover = self.matrix.cover([pieces.spans for pieces in self._used()])
            self._known = len(self.pieces), cover
        return self._known[1]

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
        begun = [pieces.spans for pieces in self.pieces] + [job.spans for job in expected]
        if begun:
            plan = self.matrix.complete(begun, workers, readers)
        else:
            plan = self.matrix.plan(workers, readers)
        if plan is None:
            return None
        return {
            address: self.matrix.job(spans, self.operand.values, from_store=address in plan.readers)
            for address, spans in plan.jobs.items()
        }

    def _used(self) -> list[Pieces]:
        return self.pieces

    def is_complete(self) -> bool:
        code = self.matrix.code
        cover = self._cover()
        is_enough = cover.fewest_shards >= code.data_shards
        return is_enough and cover.amplification(code) <= code.amplification_limit

    def result(self) -> Array:
        """Decode a slab at a time, so that nothing but the result is as large as it."""
        code = self.matrix.code
        cover = self._cover()
        width = as_real(self.operand.values).shape[1]
        stacks = [Stack(pieces.spans, as_real(pieces.values)) for pieces in self.pieces]
        out = np.empty((self.matrix.rows, code.data_shards, width), self.operand.real_dtype)
        with np.errstate(all="ignore"):
            for rows, values in slabs_of(cover, width):
                for stack in stacks:
                    for shard, in_slab, stacked in stack.overlaps(rows):
                        values[shard, in_slab] = stacked
                for in_slab, shards in row_sets_in(cover, rows):
                    code.decode(shards, values[:, in_slab])
                exponents = self.matrix.exponents[:, rows]
                sizes = row_sizes(exponents)[..., None]
                by_shard = out[rows].transpose(1, 0, 2)
                self.operand.unscale(values[: code.data_shards], exponents, sizes, by_shard)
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
        attempt = self._attempts, sum(map(len, plan.jobs.values()))
        return {
            address: self.matrix.job(
                plan.jobs[address],
                weights,
                transposed=True,
                from_store=address in plan.readers,
                attempt=attempt,
            )
            for address, weights in self._weights(plan).items()
        }

    def _weights(self, plan: Plan) -> dict[str, Array]:
        """Return each job's weights, worked out a slab at a time."""
        code = self.matrix.code
        blocks = as_real(self.operand.values)
        dtype = self.matrix.arithmetic(self.operand.dtype)
        weights = {
            address: np.empty((span_rows(spans), self.columns), dtype)
            for address, spans in plan.jobs.items()
        }
        stacks = [Stack(plan.jobs[address], as_real(weights[address])) for address in weights]
        with np.errstate(all="ignore"):
            for rows, values in slabs_of(plan.cover, blocks.shape[2]):
                values[: code.data_shards] = blocks[:, rows]
                for in_slab, shards in row_sets_in(plan.cover, rows):
                    code.spread(shards, values[:, in_slab])
                for stack in stacks:
                    for shard, in_slab, stacked in stack.overlaps(rows):
                        stacked[...] = values[shard, in_slab]
        return weights

    def _used(self) -> list[Pieces]:
        attempt = _whole_attempt(self.pieces)
        return [pieces for pieces in self.pieces if pieces.attempt == attempt]

    def is_complete(self) -> bool:
        return _whole_attempt(self.pieces) is not None

    def result(self) -> Array:
        return self._added_up(self._used())


def _whole_attempt(parts: Sequence[ProductJob | Pieces]) -> tuple[int, int] | None:
    spans: Counter[tuple[int, int]] = Counter()
    for part in parts:
        spans[part.attempt] += len(part.spans)
    return next((attempt for attempt, count in spans.items() if count == attempt[1]), None)
