"""An op: a function of some rows of the matrix, whose values add up.

An op may be given any rows, in any order, and perhaps twice. It travels with each job by plain
pickle, so its class must be importable on workers, and it should hold next to nothing.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import chain
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dask_cec._kernels.compiled import LoopLoss, Loops, RowData
from dask_cec._kernels.rows import RowBlock
from dask_cec._types import Array

# What changes from one step to the next, by name.
Params = Mapping[str, Any]
# Some rows of each of a step's row vectors, by name.
Inputs = Mapping[str, Array]
# Given some rows of ``X @ w`` and of the inputs, it returns their weights, with two axes.
Weigh = Callable[[Array, Inputs], Array]


class Cost(NamedTuple):
    """All that the engine and the planners know of an op."""

    # Its arithmetic is like that of a product with so many columns.
    columns: int
    # The bytes of its parameters, and of its value.
    param_bytes: int
    value_bytes: int
    # Whether it needs the rows themselves, which are costly to get from parity.
    needs_rows: bool = True
    # Whether it runs in a compiled loop where there is one, and so not in BLAS's threads.
    is_compiled: bool = False
    # Whether its time follows the number of rows closely enough to measure workers' speeds by.
    measures_speed: bool = True


class Slab(NamedTuple):
    """Some chosen rows in double precision, with the same rows of the inputs."""

    block: RowBlock
    inputs: Inputs
    # Their numbers in the matrix.
    rows: range | Array


class Sweep(NamedTuple):
    """What a compiled loop has added up: see `Loops.step`."""

    loss: float
    weight: float
    total: Array


class StepRows(ABC):
    """The rows that one thread applies an op to. Each method is one way through all of them."""

    # The worker's compiled loops for such rows, if it has them.
    loops: Loops | None = None

    @abstractmethod
    def slabs(self, center: Array | None, *, is_tall: bool) -> Iterator[Slab]:
        """Yield the rows themselves, less ``center``."""

    @abstractmethod
    def products(self, w: Array, weigh: Weigh, columns: int) -> Array:
        """Return ``conj(X).T @ weigh(X @ w)``, in double precision and with so many columns."""

    @abstractmethod
    def inputs(self) -> Iterator[tuple[Inputs, range | Array]]:
        """Yield the inputs alone, with their rows' numbers in the matrix."""

    def sweep(
        self, loss: LoopLoss, w: Array, shifts: Sequence[float], data: Callable[[Inputs], RowData]
    ) -> Sweep | None:
        """Do both products and a loss in one compiled loop. None if there is none at hand."""
        return None


class Op(ABC):
    """Equal ops take about the same time on the same rows, so an op is hashable."""

    @abstractmethod
    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        """Describe a step on a matrix of this ``width`` and ``dtype``."""

    @abstractmethod
    def run(self, rows: StepRows, params: Params) -> Any:
        """Return the value of these rows, or None if there are none."""

    def add(self, values: Iterable[Any]) -> Any:
        """Return the value of several sets of rows together. There is at least one."""
        return reduce(operator.add, values)

    def total(self, values: Iterable[Any]) -> Any:
        """As `add`, for values of which any may be None."""
        present = (value for value in values if value is not None)
        first = next(present, None)
        if first is None:
            return None
        with np.errstate(all="ignore"):
            return self.add(chain([first], present))


class BlockOp(Op):
    """An op on the rows themselves, one slab at a time.

    If the parameters have a "center" it is subtracted first, and if they have "columns" then only
    those are kept.
    """

    # BLAS wants tall slabs for that. Other work is quicker on slabs that stay in cache.
    squares_rows: ClassVar[bool] = True

    @abstractmethod
    def apply(self, block: RowBlock, params: Params, inputs: Inputs) -> Any:
        """Return the value of one slab, which has a row at least."""

    def run(self, rows: StepRows, params: Params) -> Any:
        slabs = self.slabs(rows, params)
        return self.total(self.apply(slab.block, params, slab.inputs) for slab in slabs)

    def slabs(self, rows: StepRows, params: Params) -> Iterator[Slab]:
        columns = params.get("columns")
        for slab in rows.slabs(params.get("center"), is_tall=self.squares_rows):
            if columns is None:
                yield slab
            else:
                yield slab._replace(block=slab.block.take_columns(columns))


def bytes_of(params: Params) -> int:
    """Return the bytes of the arrays among ``params``."""
    return sum(value.nbytes for value in params.values() if isinstance(value, np.ndarray))


def weighted(values: Array, weights: Array | None) -> Array:
    """Multiply each row by its weight. One of no weight is left out, whatever it has come to."""
    if weights is None:
        return values
    product: Array = (values.T * weights).T
    if not weights.all():
        product[weights == 0] = 0
    return product
