"""The ways through a step's rows that only parity can supply. They come from all the workers."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from dask_cec._coding.operand import Operand
from dask_cec._engine.driver import Driver
from dask_cec._kernels.dense import Dense
from dask_cec._ops.op import Inputs, Slab, StepRows, Weigh
from dask_cec._ops.step import Step
from dask_cec._planning.coded.products import CodedPlanningMatrix
from dask_cec._planning.row_vectors import RowVector
from dask_cec._types import Array
from dask_cec._worker.jobs import JobContext
from dask_cec._worker.step_rows import Selection, chosen_inputs, rows_weighed_at_once

# A decoded entry is off by well under this many roundings of its row's norm.
_DECODE_ROUNDINGS = 100


class ParityRows(StepRows):
    """The same ``rows`` of some data ``shards``, which cost no more than one shard's would."""

    def __init__(
        self,
        context: JobContext,
        step: Step,
        vectors: Mapping[str, RowVector],
        driver: Driver,
        shards: list[int],
        rows: range,
    ) -> None:
        assert isinstance(driver.matrix, CodedPlanningMatrix)
        self._context = context
        self._step = step
        self._vectors = vectors
        self._driver = driver
        self._matrix = driver.matrix
        self._shards = shards
        self._rows = rows

    def _rows_per_round(self, columns: int) -> int:
        """Return how many rows of each shard one round may fetch, with so many numbers in each."""
        row_bytes = self._matrix.data_shards * np.dtype(complex).itemsize * columns
        return max(1, self._driver.room.range // row_bytes)

    def _selections(
        self, start: int, stop: int, columns: int
    ) -> Iterator[tuple[int, int, Selection]]:
        """Yield these rows of our shards, a few at a time, each with its shard and first row."""
        height = rows_weighed_at_once(columns)
        spans = [(shard, start, stop) for shard in self._shards]
        for shard, first, last in self._matrix.clipped(spans, self._step.rows.rows):
            for top in range(first, last, height):
                self._context.raise_if_cancelled()
                span = shard, top, min(top + height, last)
                yield shard, top, Selection.of(self._step, self._vectors, self._matrix, span)

    def inputs(self) -> Iterator[tuple[Inputs, range | Array]]:
        selections = self._selections(self._rows.start, self._rows.stop, 1)
        return chosen_inputs(selection for _, _, selection in selections)

    def products(self, w: Array, weigh: Weigh, columns: int) -> Array:
        """Get our rows of ``X @ w`` from the workers, and send their weights back."""
        operand = self._context.matrix.operand(w, transposed=False)
        widest = math.prod(w.shape[1:])
        count = self._matrix.data_shards
        height = self._matrix.shape[0]
        double = np.result_type(operand.dtype, np.float64)
        gradient = np.zeros((len(operand.values), columns), double)
        tops = self._rows[:: self._rows_per_round(widest)]
        for start, stop in pairwise([*tops, self._rows.stop]):
            rows = range(start * count, min(stop * count, height))
            if not rows:
                break  # only padding is left
            z = self._driver.forward(operand, rows)
            weights = np.zeros((len(z), columns), double)
            for _, _, selection in self._selections(start, stop, widest):
                chosen = selection.rows
                place = slice(chosen.start - rows.start, chosen.stop - rows.start, count)
                of_place = selection.weights(z[place].copy(), weigh)
                if of_place is not None:
                    weights[place] = of_place.conj()
            part = self._driver.transposed(weights, rows.start)
            gradient[: len(part)] += part.conj()
        return gradient

    def slabs(self, center: Array | None, *, is_tall: bool) -> Iterator[Slab]:
        """Decode the rows themselves. Each takes L of its size to move, so only those chosen."""
        width = max(1, self._matrix.shape[1])
        wanted = self._wanted(width)
        step = self._rows_per_round(width)
        for first in range(0, len(wanted), step):
            picks = wanted[first : first + step]
            part = self._matrix.on_rows(picks)
            decoded = self._driver.finish(part.product(Operand.identity(part.shape, part.dtype)))
            for shard, top, selection in self._selections(int(picks[0]), int(picks[-1]) + 1, width):
                chosen = selection.chosen()
                positions = np.arange(len(selection.rows)) if chosen is None else chosen
                if len(positions):
                    places = picks.searchsorted(top + positions) * part.data_shards + shard
                    yield selection.slab(self._block(decoded[places], center), chosen)

    def _wanted(self, width: int) -> Array:
        """Return the rows of a shard that are chosen in any of ours."""
        start = self._rows.start
        is_wanted = np.zeros(len(self._rows), bool)
        for _, top, selection in self._selections(start, self._rows.stop, width):
            run = slice(top - start, top - start + len(selection.rows))
            is_wanted[run] |= True if selection.is_chosen is None else selection.is_chosen
        return start + np.flatnonzero(is_wanted)

    def _block(self, rows: Array, center: Array | None) -> Dense:
        rounding = _DECODE_ROUNDINGS * float(np.finfo(self._matrix.dtype).eps)
        noise = np.vecdot(rows, rows).real * rounding**2
        return Dense(rows if center is None else rows - center, noise)
