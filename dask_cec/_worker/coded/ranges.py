"""A step on rows that only parity can supply: this worker gets them from all the others."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from dask_cec._coding.operand import Operand
from dask_cec._engine.driver import Driver
from dask_cec._planning.coded.products import CodedPlanningMatrix
from dask_cec._planning.spans import Span
from dask_cec._planning.steps import Sum
from dask_cec._types import Array
from dask_cec._worker.steps import FOLDED_AT_ONCE, WorkerStep
from dask_cec._worker.tally import Tally


class DrivenStep:
    def __init__(self, step: WorkerStep, driver: Driver, matrix: CodedPlanningMatrix) -> None:
        self._step = step
        self._driver = driver
        self._matrix = matrix
        columns = max(1, step.job.columns)
        # In rows of a shard: how many are asked for at once, and how many are folded.
        self._height = max(1, driver.room.range // (matrix.data_shards * 16 * columns))
        self._folded = max(FOLDED_AT_ONCE // columns, min(16 * columns, 512))

    def run(self, spans: list[Span]) -> list[tuple[Span, Sum]]:
        # A range costs the same for one data shard as for all.
        ranges: dict[tuple[int, int], list[int]] = defaultdict(list)
        for shard, start, stop in spans:
            ranges[start, stop].append(shard)
        step = self._step
        rounding = float(np.finfo(self._matrix.dtype).eps)
        sums = []
        fold = self._fold_rows if step.w is None else self._fold_products
        for (start, stop), shards in ranges.items():
            tally = Tally(step.fold, step.job, step.context.raise_if_cancelled, rounding)
            total = fold(tally, shards, start, stop) + Sum(decoded=stop - start)
            sums.append(((shards[0], start, stop), total))
        return sums

    def _slabs(
        self, shards: list[int], start: int, stop: int
    ) -> Iterator[tuple[Span, list[Array]]]:
        """Yield spans that are short enough to fold, with their row data."""
        for shard in shards:
            for (_, first, last), data in self._step.pieces_of((shard, start, stop)):
                for top in range(first, last, self._folded):
                    own = slice(top - first, top - first + self._folded)
                    yield (shard, top, min(top + self._folded, last)), [a[own] for a in data]

    def _fold_products(self, tally: Tally, shards: list[int], start: int, stop: int) -> Sum:
        """Get the range's rows of ``X @ w``, and send their weights back."""
        w = self._step.w
        count = self._matrix.data_shards
        rows = self._matrix.shape[0]
        assert w is not None
        total = Sum()
        for first, last in pairwise([*range(start, stop, self._height), stop]):
            z = self._driver.forward(w, range(min(first * count, rows), min(last * count, rows)))
            weights = np.zeros(z.shape, np.result_type(z.dtype, np.float64))
            with np.errstate(all="ignore"):
                for (shard, top, bottom), data in self._slabs(shards, first, last):
                    at = slice((top - first) * count + shard, (bottom - first) * count, count)
                    if (found := tally.add(z[at].copy(), data, slice(None))) is not None:
                        weights[at] = found.conj()
            if weights.size:
                found = self._driver.transposed(weights.reshape(len(z), -1), first * count)
                total += Sum(None, found.conj())
        return total + tally.sum(None)

    def _fold_rows(self, tally: Tally, shards: list[int], start: int, stop: int) -> Sum:
        """Decode the rows themselves. Each takes L of its size to move, so only those chosen."""
        is_wanted = np.zeros(stop - start, bool)
        for (_, top, bottom), data in self._slabs(shards, start, stop):
            is_wanted[top - start : bottom - start] |= data[0] if self._step.job.is_masked else True
        wanted = start + np.flatnonzero(is_wanted)
        for picks in (wanted[n : n + self._height] for n in range(0, len(wanted), self._height)):
            part = self._matrix.on_rows(picks)
            found = self._driver.finish(part.product(Operand.identity(part.shape, part.dtype)))
            with np.errstate(all="ignore"):
                for span, data in self._slabs(shards, int(picks[0]), int(picks[-1]) + 1):
                    places = picks.searchsorted(np.arange(*span[1:])) * part.data_shards + span[0]
                    take = partial(_taken, found, places, self._step.job.shift)
                    tally.add_rows(take, data, slice(None), self._matrix.rows_of(span))
        return tally.sum(None)


def _taken(rows: Array, places: Array, shift: Array | None, chosen: Array | None) -> Array:
    found: Array = rows[places if chosen is None else places[chosen]]
    return found if shift is None else found - shift
