"""The ways through a step's rows that a worker has in memory, or reads from the store."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from dask_cec._coding.blocks import as_real
from dask_cec._coding.operand import Operand, is_in_range
from dask_cec._kernels import slabs
from dask_cec._kernels.compiled import LoopLoss, Loops, RowData
from dask_cec._kernels.rows import RowBlock, row_sizes
from dask_cec._ops.op import Inputs, Slab, StepRows, Sweep, Weigh
from dask_cec._ops.step import Step
from dask_cec._planning.products import PlanningMatrix
from dask_cec._planning.row_vectors import RowVector, rows_in
from dask_cec._planning.spans import Span
from dask_cec._types import Array, Mask
from dask_cec._worker.jobs import JobContext

# A loss gets up to so many rows and so many numbers at once, so that its temporaries stay in cache.
WEIGHED_AT_ONCE = 32_000
_NUMBERS_AT_ONCE = 4 * WEIGHED_AT_ONCE
# Rows are taken up to so many at a time, with up to so many entries. That bounds masks and
# converted labels, and the time until a compiled loop sees that it has been cancelled.
_PART_ROWS = 1 << 17
_PART_ENTRIES = 64 * _PART_ROWS
# Two products on a slab take as long as this many passes over memory: the second finds it in cache.
_TWO_PRODUCTS = 1.35


def rows_weighed_at_once(columns: int) -> int:
    return min(WEIGHED_AT_ONCE, max(_NUMBERS_AT_ONCE // columns, slabs.rows_for_blas(columns)))


class Selection(NamedTuple):
    """What a step has for some consecutive rows of a shard, besides the rows themselves."""

    # Their numbers in the matrix.
    rows: range
    inputs: Inputs
    # None if all are chosen.
    is_chosen: Mask | None

    @classmethod
    def of(
        cls, step: Step, vectors: Mapping[str, RowVector], matrix: PlanningMatrix, span: Span
    ) -> "Selection":
        rows = matrix.rows_of(span)
        inputs = {name: rows_in(vectors[vector], span) for name, vector in step.inputs.items()}
        mask = None if step.rows.mask is None else rows_in(vectors[step.rows.mask], span)
        return cls(rows, inputs, step.rows.among(rows, mask))

    def part(self, run: slice) -> "Selection":
        inputs = {name: values[run] for name, values in self.inputs.items()}
        is_chosen = None if self.is_chosen is None else self.is_chosen[run]
        return Selection(self.rows[run], inputs, is_chosen)

    def chosen(self) -> Array | None:
        """Return the positions of the chosen rows, or None if that is all of them."""
        if self.is_chosen is None or self.is_chosen.all():
            return None
        return np.flatnonzero(self.is_chosen)

    def inputs_at(self, chosen: Array) -> Inputs:
        return {name: values[chosen] for name, values in self.inputs.items()}

    def of_chosen(self, chosen: Array | None) -> tuple[Inputs, range | Array]:
        """Return the inputs and the numbers of the ``chosen`` rows."""
        if chosen is None:
            return self.inputs, self.rows
        return self.inputs_at(chosen), self.rows.start + self.rows.step * chosen

    def slab(self, block: RowBlock, chosen: Array | None) -> Slab:
        """Return the slab of a block that has only the ``chosen`` rows."""
        return Slab(block, *self.of_chosen(chosen))

    def weights(self, z: Array, weigh: Weigh) -> Array | None:
        """Weigh the chosen rows of ``z``. The others get zeros. None if no row is chosen."""
        chosen = self.chosen()
        if chosen is None:
            return weigh(z, self.inputs)
        if not len(chosen):
            return None
        of_chosen = weigh(z[chosen], self.inputs_at(chosen))
        weights = np.zeros((len(z), of_chosen.shape[1]), of_chosen.dtype)
        weights[chosen] = of_chosen
        return weights


def chosen_inputs(selections: Iterable[Selection]) -> Iterator[tuple[Inputs, range | Array]]:
    """Yield what `StepRows.inputs` does."""
    for selection in selections:
        inputs, rows = selection.of_chosen(selection.chosen())
        if len(rows):
            yield inputs, rows


class _Part(NamedTuple):
    """Some rows as they are held, with the powers of two that were taken out of them."""

    block: RowBlock
    exponents: Array | None
    selection: Selection

    def part(self, run: slice) -> "_Part":
        exponents = None if self.exponents is None else self.exponents[run]
        return _Part(self.block[run], exponents, self.selection.part(run))


class LocalRows(StepRows):
    """Serves one thread, on spans that lie within the step's rows."""

    def __init__(
        self, context: JobContext, step: Step, vectors: Mapping[str, RowVector], spans: list[Span]
    ) -> None:
        self._context = context
        self._step = step
        self._vectors = vectors
        self._spans = spans
        self.loops = context.loops
        # For the worker's speed: the rows gone through, how many passes over memory that was
        # like, and the seconds that went on a loss besides.
        self.rows_done = 0
        self.passes = 1.0
        self.loss_seconds = 0.0

    def _parts(self) -> Iterator[_Part]:
        context = self._context
        for span in self._spans:
            for first, block in context.fetch(span):
                for run in slabs.cut(block, _PART_ENTRIES, _PART_ROWS):
                    context.raise_if_cancelled()
                    rows = span[0], first + run.start, first + run.stop
                    selection = Selection.of(self._step, self._vectors, context.matrix, rows)
                    yield _Part(block[run], context.matrix.exponents_of(rows), selection)

    def _cut(self, part: _Part, entries: int, tallest: int) -> Iterator[_Part]:
        for run in slabs.cut(part.block, entries, tallest):
            self._context.raise_if_cancelled()
            yield part.part(run)
            self.rows_done += run.stop - run.start

    def slabs(self, center: Array | None, *, is_tall: bool) -> Iterator[Slab]:
        width = self._context.matrix.shape[1]
        entries = slabs.slab_entries(width, max(1, width) if is_tall else 1)
        for part in self._parts():
            height = len(part.block)
            is_chosen = part.selection.is_chosen
            count = height if is_chosen is None else np.count_nonzero(is_chosen)
            # A slab should be as large if few of the rows are chosen.
            spread = height // max(1, int(count))
            for block, exponents, selection in self._cut(part, entries * spread, height):
                chosen = selection.chosen()
                if chosen is None or len(chosen):
                    widened = block.widened(chosen, exponents, center, self.loops)
                    yield selection.slab(widened, chosen)

    def inputs(self) -> Iterator[tuple[Inputs, range | Array]]:
        return chosen_inputs(part.selection for part in self._parts())

    def sweep(
        self, loss: LoopLoss, w: Array, shifts: Sequence[float], data: Callable[[Inputs], RowData]
    ) -> Sweep | None:
        loops = self.loops
        # The loops take an empty vector for one that was not given.
        if loops is None or not len(w):
            return None
        vectors = [np.array(column, np.float64) for column in w.T]
        # An operand of extreme size needs the shifts that only the way through BLAS has.
        if self._context.matrix.scales_rows and not all(map(is_in_range, vectors)):
            return None
        converters = [slabs.Converter(np.dtype(float)) for _ in RowData._fields]
        losses = weight = 0.0
        total = np.zeros(len(w))
        for block, exponents, selection in self._parts():
            y, offsets, weights = data(selection.inputs)
            if selection.is_chosen is not None:
                weights = selection.is_chosen if weights is None else weights * selection.is_chosen
            doubles = [
                None if values is None else converter.array(values.reshape(-1))
                for converter, values in zip(converters, (y, offsets, weights), strict=True)
            ]
            sums = loops.step(block, exponents, loss, vectors, shifts, RowData(*doubles), total)
            losses += sums[0]
            weight += sums[1]
            self.rows_done += len(block)
        return Sweep(losses, weight, total)

    def products(self, w: Array, weigh: Weigh, columns: int) -> Array:
        """Use each slab for both products while it is in cache."""
        matrix = self._context.matrix
        operand = matrix.operand(w, transposed=False)
        is_plain = operand.shifts is None and operand.dtype.kind != "c"
        columns_of_w = math.prod(w.shape[1:])
        tallest = rows_weighed_at_once(columns_of_w)
        kernel: _ByLoops | _ByBlas
        if self.loops and self.loops.suits(operand.columns) and is_plain:
            kernel = _ByLoops(self.loops, operand, columns)
            # A loop is slow to call, so fewer slabs gain more than a nearer cache would.
            entries = slabs.MOST_ENTRIES
        else:
            kernel = _ByBlas(operand, matrix.arithmetic(w.dtype), columns)
            entries = slabs.slab_entries(matrix.shape[1], columns_of_w)
        self.passes = _TWO_PRODUCTS

        def weights_of(z: Array, selection: Selection) -> Array | None:
            began = perf_counter()
            weights = selection.weights(z.reshape(-1, *w.shape[1:]), weigh)
            self.loss_seconds += perf_counter() - began
            return weights

        for part in self._parts():
            for slab in self._cut(part, entries, tallest):
                kernel.add(slab, weights_of)
        return kernel.gradient()


# Given some rows of ``X @ w``, it returns their weights with two axes, or None if all are zero.
_WeightsOf = Callable[[Array, Selection], Array | None]


class _ByLoops:
    """Both products with a real operand, by the compiled loops. The gradient has ``columns``."""

    def __init__(self, loops: Loops, operand: Operand, columns: int) -> None:
        self._loops = loops
        self._operand_of_loops = loops.laid_out(operand.values)
        self._operand = operand
        self._columns = columns
        self._total = loops.zeros(len(operand.values), columns)

    def add(self, slab: _Part, weights_of: _WeightsOf) -> None:
        """Add a slab's rows, times their weights, to the gradient."""
        block, exponents, selection = slab
        z = np.empty((len(block), self._operand.columns), self._operand.dtype)
        self._loops.forward(block, self._operand_of_loops, exponents, z)
        weights = weights_of(z, selection)
        if weights is not None:
            self._loops.add_transposed(block, weights, self._total, exponents)

    def gradient(self) -> Array:
        return self._loops.restored(self._total, self._columns)


class _ByBlas:
    """As `_ByLoops`, for any operand, by BLAS or SciPy in the type ``dtype``."""

    def __init__(self, operand: Operand, dtype: np.dtype[Any], columns: int) -> None:
        self._operand = operand
        self._values = operand.values.astype(dtype, copy=False)
        self._converter = slabs.Converter(dtype)
        self._double = np.result_type(operand.dtype, np.float64)
        self._is_complex = dtype.kind == "c"
        total = np.zeros((len(self._values), columns), self._double)
        self._total = total if self._is_complex else as_real(total)
        self._is_plain = operand.shifts is None and operand.dtype == dtype == np.float64

    def add(self, slab: _Part, weights_of: _WeightsOf) -> None:
        block = self._converter.block(slab.block)
        exponents = slab.exponents
        sizes: Any = 1.0 if exponents is None else row_sizes(exponents)[:, None]
        z = block.product(self._values)
        if not self._is_plain:
            z = self._operand.finish_rows(z, exponents, sizes)
        elif exponents is not None:
            z *= sizes
        weights = weights_of(z, slab.selection)
        if weights is not None:
            weights = np.multiply(weights, sizes, dtype=self._double, order="C")
            # On a real matrix, a complex operand is twice the real columns.
            weights = weights.conj() if self._is_complex else as_real(weights)
            block.add_transposed(weights, self._total)

    def gradient(self) -> Array:
        return self._total.conj() if self._is_complex else self._total.view(self._double)
