"""A block of a table's rows: some numbers, and one code for each category."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_cec._kernels.csr import Csr, index_dtype, scipy_sparse
from dask_cec._kernels.dense import Dense, unrolled_width
from dask_cec._kernels.moments import EntryMoments, Moments
from dask_cec._kernels.rows import RowBlock, RowType
from dask_cec._types import Array

if TYPE_CHECKING:
    from dask_cec._kernels.compiled import Loops


def code_dtype(width: int) -> np.dtype[Any]:
    """Return the type of the codes of a table with so many columns."""
    return np.dtype(np.uint16 if width < 1 << 16 else np.uint32)


@dataclass(eq=False)
class Table(RowBlock):
    """The first columns are ``data``. Each of the rest is a level of a category, and is 0 or 1.

    A code is the column where its row has a 1. The code ``width`` stands for none. A widened block
    may have a ``center``, which is yet to be subtracted from the levels' columns.
    """

    data: Array
    codes: Array
    width: int
    center: Array | None = None
    # A widened block keeps the worker's compiled loops, for its Gram matrix.
    loops: "Loops | None" = None

    @classmethod
    def stack(cls, parts: "list[Table]") -> "Table":
        """Return the rows of ``parts``, in new arrays."""
        data = np.concatenate([part.data for part in parts])
        return replace(parts[0], data=data, codes=np.concatenate([part.codes for part in parts]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.data), self.width

    @property
    def numbers(self) -> int:
        """How many of the columns are numbers."""
        return int(self.data.shape[1])

    @property
    def entries(self) -> int:
        return self.data.size + self.codes.size

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + self.codes.nbytes

    def __getitem__(self, rows: slice) -> "Table":
        return Table(self.data[rows], self.codes[rows], self.width, self.center, self.loops)

    def __copy__(self) -> "Table":
        return Table.stack([self])

    def take(self, rows: Array) -> "Table":
        return replace(self, data=self.data.take(rows, axis=0), codes=self.codes.take(rows, axis=0))

    def take_columns(self, columns: Array) -> RowBlock:
        is_number = columns < self.numbers
        count = np.count_nonzero(is_number)
        if not is_number[:count].all():  # a level comes before a number
            return self._as_csr().take_columns(columns)
        new_codes = np.full(self.width + 1, len(columns), self.codes.dtype)
        new_codes[columns] = np.arange(len(columns))
        data = self.data.take(columns[:count], axis=1)
        center = None if self.center is None else self.center[columns]
        return Table(data, new_codes.take(self.codes), len(columns), center, self.loops)

    def end_of_run(self, top: int, entries: int) -> int:
        # Whatever is summed by column costs a run as much as ``width`` entries do.
        return top + max(entries, self.width) // max(1, self.numbers + self.codes.shape[1])

    def with_data(self, data: Array) -> "Table":
        return replace(self, data=data)

    def to_array(self) -> Any:
        """Return a copy, as a SciPy CSR array."""
        return self._as_csr().to_array()

    def _as_csr(self) -> Csr:
        is_stored = np.hstack([self.data != 0, self.codes < self.width])
        values = np.hstack([self.data, np.ones(self.codes.shape, self.dtype)])
        dtype = index_dtype(max(self.width, self.entries))
        first_columns = np.broadcast_to(np.arange(self.numbers, dtype=dtype), self.data.shape)
        columns = np.hstack([first_columns, self.codes.astype(dtype)])
        ends = np.append(0, is_stored.sum(axis=1).cumsum()).astype(dtype)
        return Csr(values[is_stored], columns[is_stored], ends, self.width, self.center)

    def levels(self) -> Any:
        """Return the levels' columns as a SciPy array. It has a column to spare, for none."""
        height, count = self.codes.shape
        dtype = index_dtype(max(self.width + 1, self.codes.size))
        ends = np.arange(height + 1, dtype=dtype) * count
        arrays = np.ones(self.codes.size), self.codes.astype(dtype).ravel(), ends
        return scipy_sparse().csr_array(arrays, shape=(height, self.width + 1))

    def product(self, operand: Array, out: Array | None = None) -> Array:
        result = Dense(self.data).product(operand[: self.numbers])
        for codes in self.codes.T:
            terms = operand.take(codes, axis=0, mode="clip")
            terms[codes == self.width] = 0
            result += terms
        if self.center is not None:
            result -= self.center @ operand
        if out is not None:
            out[...] = result
        return result

    def add_transposed(self, weights: Array, total: Array) -> None:
        Dense(self.data).add_transposed(weights, total[: self.numbers])
        total += (self.levels().T @ weights)[:-1]
        if self.center is not None:
            total -= np.outer(self.center, weights.sum(axis=0))

    def widened(
        self,
        chosen: Array | None,
        exponents: Array | None,
        center: Array | None,
        loops: "Loops | None",
    ) -> "Table":
        assert exponents is None, "Only coded rows are scaled, and those are dense."
        block = self if chosen is None else self.take(chosen)
        data = block.data.astype(np.float64, copy=center is not None)
        of_levels = None
        if center is not None:
            data -= center[: self.numbers]
            if center[self.numbers :].any():
                of_levels = center.copy()
                of_levels[: self.numbers] = 0
        return Table(data, block.codes, self.width, of_levels, loops)

    def gram(self, weights: Array | None, *, by_roots: bool = False) -> Array:
        sums = LeadingGram(self.width, self.width)
        sums.add(self, weights)
        return sums.square(self.center, has_intercept=False)

    @classmethod
    def summed_gram(
        cls, slabs: Iterable[tuple[RowBlock, Array | None]], *, has_intercept: bool
    ) -> Array:
        """One square serves all the slabs, since filling it takes less time than making it."""
        sums = None
        for block, weights in slabs:
            assert isinstance(block, Table)
            sums = sums or LeadingGram(block.width, block.width)
            sums.add(block, weights)
            center = block.center
        assert sums is not None
        return sums.square(center, has_intercept=has_intercept)

    def _level_sums(self, weights: Array | None) -> Array:
        """Return the weight of each level's rows. The numbers' entries are zero."""
        repeated = None if weights is None else weights.repeat(self.codes.shape[1])
        return np.bincount(self.codes.ravel(), repeated, self.width + 1)[:-1].astype(float)

    def column_sums(self, weights: Array) -> Array:
        sums = self._level_sums(weights)
        sums[: self.numbers] = weights @ self.data
        return sums if self.center is None else sums - weights.sum() * self.center

    def moments(
        self, axis: int, weights: Array | None = None, loops: "Loops | None" = None
    ) -> Moments:
        assert self.center is None, "A view corrects the moments of its stored rows."
        if axis == 1:
            return self._as_csr().moments(1)
        of_numbers = Moments.of(self.data, weights)
        total = of_numbers.count
        counts = self._level_sums(None)
        if weights is not None:
            # A full column's weights must add up to the very total, or it would seem to vary.
            counts = np.where(counts == len(self), total, self._level_sums(weights).clip(max=total))
        ones = EntryMoments(counts, np.ones(self.width), np.zeros(self.width))
        moments = Moments.with_zeros(ones, total)
        moments.mean[: self.numbers] = of_numbers.mean
        moments.squares[: self.numbers] = of_numbers.squares
        return moments

    @property
    def row_type(self) -> RowType | None:
        if not self.width:
            return None
        width = unrolled_width(self.numbers)
        return RowType(self.dtype.name, self.codes.dtype.name, width, "table")

    def loop_arrays(self) -> tuple[Array, Array, None, None]:
        return self.data.reshape(-1), self.codes.reshape(-1), None, None

    @property
    def loop_shape(self) -> tuple[int, int, float]:
        return self.numbers, self.codes.shape[1], 0.0


class LeadingGram:
    """Part of a table's weighted Gram matrix, before its levels are centred.

    The part is the first ``count`` columns, which have all the numbers among them. A category's own
    block is diagonal, and that diagonal is the levels' entries in ``sums``.
    """

    def __init__(self, width: int, count: int) -> None:
        # The pairs of levels, below the diagonal. The last row of each array is for none.
        self._pairs = np.zeros((width + 1, count))
        # The numbers' columns. They are apart from the pairs, so that they stay in cache.
        self._by_number: Array | None = None
        self._sums = np.zeros(width + 1)
        self.weight = 0.0

    def add(self, block: Table, weights: Array | None) -> None:
        """Add some widened rows."""
        weights = np.ones(len(block)) if weights is None else weights.astype(float, copy=False)
        numbers = block.numbers
        if self._by_number is None:
            self._by_number = np.zeros((len(self._sums), numbers))
        self.weight += float(weights.sum())
        if block.loops is None:
            weighted = block.data * weights[:, None]
            transposed = block.levels().T
            self._by_number += transposed @ weighted
            self._sums += transposed @ weights
            self._add_pairs(block.codes, weights)
        else:
            totals = self._pairs, self._by_number, self._sums
            weighted = block.loops.add_levels(block.data, block.codes, weights, totals)
        self._by_number[:numbers] += block.data.T @ weighted
        self._sums[:numbers] += weights @ block.data

    def _add_pairs(self, codes: Array, weights: Array) -> None:
        count = self._pairs.shape[1]
        for first, second in combinations(codes.T, 2):
            columns = np.minimum(first, second)
            places = np.maximum(first, second).astype(np.intp) * count + columns
            is_leading = columns < count
            np.add.at(self._pairs.reshape(-1), places[is_leading], weights[is_leading])

    @property
    def sums(self) -> Array:
        """The weighted sum of each column."""
        return self._sums[:-1]

    def columns(self) -> Array:
        """Return the leading columns. No more rows can be added then."""
        columns = self._pairs[:-1]
        if self._by_number is None:
            return columns
        count = columns.shape[1]
        numbers = self._by_number.shape[1]
        columns[:, :numbers] = self._by_number[:-1]
        columns[:numbers, :numbers] /= 2  # since this block is whole already
        # The last category has nothing below the diagonal, and is often most of the columns.
        used = np.flatnonzero(columns[:count].any(axis=0)).max(initial=-1) + 1
        columns[:used, :count] += columns[:count, :used].T
        levels = np.arange(numbers, count)
        columns[levels, levels] = self._sums[levels]
        return columns

    def square(self, center: Array | None, *, has_intercept: bool) -> Array:
        """Return the whole Gram matrix, if all the columns are leading ones."""
        square = self.columns()
        sums = self.sums
        if center is not None:
            square -= np.outer(sums, center)
            sums = sums - self.weight * center
            square -= np.outer(center, sums)
        return RowBlock.bordered(square, sums, self.weight) if has_intercept else square
