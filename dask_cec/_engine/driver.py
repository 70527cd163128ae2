"""Products on any run of the matrix's rows, cut into ranges that the workers have room for.

A run of shard rows is a run of matrix rows, so a product on a range is a whole product.
"""

import math
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from dask_cec._coding.operand import Operand, result_dtype
from dask_cec._engine.engine import CancelCheck, Engine, Warn
from dask_cec._engine.link import MatrixLink
from dask_cec._ops.op import Cost
from dask_cec._planning.memory import Room
from dask_cec._planning.products import Multiplication, PlanningMatrix, Product
from dask_cec._protocol.messages import ProductTiming, Report
from dask_cec._types import Array

T = TypeVar("T")

# Of a gradient's size on a worker, besides the sums: an operand, its copy, and a slab's part.
GRADIENT_COPIES = 3


class Driver:
    """Runs the engine for one caller, however many products that takes, and gathers the report."""

    def __init__(
        self,
        link: MatrixLink,
        timeout: float,
        warn: Warn | None = None,
        usable: Collection[str] | None = None,
        raise_if_cancelled: CancelCheck = lambda: None,
        matrix: PlanningMatrix | None = None,
    ) -> None:
        """``matrix`` is a variant of the link's, such as its precise one."""
        self.matrix = link.matrix if matrix is None else matrix
        self.report = Report()
        self.used_parity = False
        self._link = link
        self._timeout = timeout
        self._warn = warn
        self._usable = usable
        self._raise_if_cancelled = raise_if_cancelled
        self._began = link.now()
        self._computing = 0.0
        self._is_step = False

    @property
    def room(self) -> Room:
        return self._link.current().room

    def sums_held(self, dtype: np.dtype[Any]) -> int:
        return self.matrix.sums_held(self._link.current().workers, dtype)

    def require_room_for_a_gradient(self, cost: Cost) -> None:
        """Refuse a step whose operand and sums would not fit on some worker."""
        width = self.matrix.shape[1]
        itemsize = cost.value_bytes // max(1, width * cost.columns)
        copies = GRADIENT_COPIES + self.sums_held(np.dtype(float))
        self.room.require_short_side(width, cost.columns, itemsize, copies)

    def finish(self, product: Product[T], *, resumed: bool = False) -> T:
        engine = Engine(
            product, self._link, self._timeout, self._warn, self._usable, self._raise_if_cancelled
        )
        report = engine.run(resumed=resumed)
        self._computing += engine.computing
        self._is_step = not isinstance(product, Multiplication)
        self.used_parity |= product.used_parity()
        self.report.samples += report.samples
        self.report.recoveries |= report.recoveries
        # Several would only be the same news about different rows.
        self.report.warnings = self.report.warnings or report.warnings
        return product.result()

    def took(self) -> ProductTiming:
        return ProductTiming(self._link.now() - self._began, self._computing, self._is_step)

    def forward(self, operand: Operand, rows: range) -> Array:
        """Return ``X[rows] @ w``."""
        out = None
        columns = math.prod(operand.shape[1:])
        self.room.require_short_side(len(operand.values), columns, operand.dtype.itemsize)
        for matrix, part, inside in self._ranges(rows, operand.shape[1:], operand.dtype):
            found = self.finish(matrix.product(operand.for_rows(matrix.shape[0])))[inside]
            if len(found) == len(rows):
                return found
            out = np.empty((len(rows), *found.shape[1:]), found.dtype) if out is None else out
            out[part] = found
        assert out is not None
        return out

    def transposed(self, given: Array, first_row: int = 0) -> Array:
        """Return ``X[first_row : first_row + len(given)].T @ given``."""
        total = None
        rows = range(first_row, first_row + len(given))
        dtype = result_dtype(self.matrix.dtype, given.dtype)
        width = self.matrix.shape[1]
        columns = math.prod(given.shape[1:])
        self.room.require_short_side(width, columns, dtype.itemsize, 1 + self.sums_held(dtype))
        for matrix, part, inside in self._ranges(rows, given.shape[1:], dtype):
            weights = given[part]
            if len(weights) < matrix.shape[0]:
                weights = np.zeros((matrix.shape[0], *given.shape[1:]), given.dtype)
                weights[inside] = given[part]
            found = self.finish(matrix.product(matrix.operand(weights, transposed=True)))
            with np.errstate(all="ignore"):
                total = found if total is None else total + found
        assert total is not None
        return total

    def _ranges(
        self, rows: range, across: tuple[int, ...], dtype: np.dtype[Any]
    ) -> Iterator[tuple[PlanningMatrix, slice, slice]]:
        """Yield the matrix on each range, where its rows are in ``rows``, and those in it."""
        whole = self.matrix
        room = self.room
        count = whole.stride
        columns = math.prod(across)
        itemsize = np.result_type(dtype, np.float64).itemsize
        first = min(rows.start // count, whole.rows - 1)
        height = max(1, -(-rows.stop // count) - first)
        ranges = min(height, -(-height * count * max(1, columns) * itemsize // room.range))
        for start, stop in pairwise(first + height * n // ranges for n in range(ranges + 1)):
            low = max(rows.start, start * count)
            high = min(rows.stop, stop * count)
            part = slice(low - rows.start, high - rows.start)
            yield (
                whole.on_range(start, stop),
                part,
                slice(low - start * count, high - start * count),
            )
