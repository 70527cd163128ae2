"""Products on any run of the matrix's rows, cut into ranges that the workers have room for.

A run of shard rows is a run of matrix rows, so a product on a range is a whole product.
"""

import math
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dask_cec._coding.operand import Operand, result_dtype
from dask_cec._engine.engine import CancelCheck, Engine
from dask_cec._engine.link import MatrixLink
from dask_cec._engine.shortage import Warn
from dask_cec._ops.op import Cost
from dask_cec._planning.memory import Room
from dask_cec._planning.products import Multiplication, PlanningMatrix, Product
from dask_cec._protocol.messages import ProductTiming, Report
from dask_cec._types import Array

T = TypeVar("T")

# Of a gradient's size on a worker, besides the sums: an operand, its copy, and a slab's part.
GRADIENT_COPIES = 3


class _Range(NamedTuple):
    """The matrix on one range, and where the wanted rows that it has are."""

    matrix: PlanningMatrix
    among_wanted: slice
    in_range: slice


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

    def _sums_held(self, dtype: np.dtype[Any]) -> int:
        return self.matrix.sums_held(self._link.current().workers, dtype)

    def require_room_for_a_gradient(self, cost: Cost) -> None:
        """Refuse a step whose operand and sums would not fit on some worker."""
        width = self.matrix.shape[1]
        itemsize = cost.value_bytes // max(1, width * cost.columns)
        copies = GRADIENT_COPIES + self._sums_held(np.dtype(float))
        self.room.require_short_side(width, cost.columns, itemsize, copies)

    def finish(self, product: Product[T], *, resumed: bool = False) -> T:
        """Run the engine on a product, and return its result."""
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

    def timing(self) -> ProductTiming:
        """Return how long all our products have taken."""
        return ProductTiming(self._link.now() - self._began, self._computing, self._is_step)

    def forward(self, operand: Operand, rows: range) -> Array:
        """Return ``X[rows] @ w``."""
        columns = math.prod(operand.shape[1:])
        self.room.require_short_side(len(operand.values), columns, operand.dtype.itemsize)
        out = None
        for matrix, among_wanted, in_range in self._ranges(rows, columns, operand.dtype):
            product = matrix.product(operand.for_rows(matrix.shape[0]))
            values = self.finish(product)[in_range]
            if len(values) == len(rows):
                return values
            if out is None:
                out = np.empty((len(rows), *values.shape[1:]), values.dtype)
            out[among_wanted] = values
        assert out is not None
        return out

    def transposed(self, given: Array, first_row: int = 0) -> Array:
        """Return ``X[first_row : first_row + len(given)].T @ given``."""
        rows = range(first_row, first_row + len(given))
        dtype = result_dtype(self.matrix.dtype, given.dtype)
        columns = math.prod(given.shape[1:])
        copies = 1 + self._sums_held(dtype)
        self.room.require_short_side(self.matrix.shape[1], columns, dtype.itemsize, copies)
        total = None
        for matrix, among_wanted, in_range in self._ranges(rows, columns, dtype):
            weights = given[among_wanted]
            if len(weights) < matrix.shape[0]:
                weights = np.zeros((matrix.shape[0], *given.shape[1:]), given.dtype)
                weights[in_range] = given[among_wanted]
            part = self.finish(matrix.product(matrix.operand(weights, transposed=True)))
            with np.errstate(all="ignore"):
                total = part if total is None else total + part
        assert total is not None
        return total

    def _ranges(self, wanted: range, columns: int, dtype: np.dtype[Any]) -> Iterator[_Range]:
        """Cut the wanted rows into equal ranges, as few as the workers have room for."""
        stride = self.matrix.stride
        first = min(wanted.start // stride, self.matrix.rows - 1)
        height = max(1, -(-wanted.stop // stride) - first)
        row_bytes = stride * max(1, columns) * np.result_type(dtype, np.float64).itemsize
        count = min(height, -(-height * row_bytes // self.room.range))
        for start, stop in pairwise(first + height * n // count for n in range(count + 1)):
            top = start * stride
            low = max(wanted.start, top)
            high = min(wanted.stop, stop * stride)
            among_wanted = slice(low - wanted.start, high - wanted.start)
            yield _Range(
                self.matrix.on_range(start, stop), among_wanted, slice(low - top, high - top)
            )
