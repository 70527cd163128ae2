"""The compiled loops for one type of rows, behind checks that keep them inside their arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_cec._kernels.dense import LONGEST_SUM
from dask_cec._kernels.loops import kinds
from dask_cec._kernels.moments import EntryMoments
from dask_cec._kernels.native import NOTHING, Functions
from dask_cec._kernels.rows import RowBlock, RowType
from dask_cec._kernels.slabs import aligned
from dask_cec._types import Array

_NO_EXPONENTS = np.empty(0, np.int16)
# A tile is used a second time from cache, and is tall enough to vectorise a loss over.
_TILE_BYTES = 100_000
_TALLEST_TILE = 64
# With more columns than this in the operand, BLAS is quicker on dense rows.
_MOST_DENSE_COLUMNS = 8


def suits_dense_loops(columns: int) -> bool:
    """Whether products of dense rows with so many columns are quicker here than by BLAS."""
    return columns <= _MOST_DENSE_COLUMNS


class LoopLoss(NamedTuple):
    """What a loop does between its two products."""

    kind: int
    # For the Tweedie loss: its power, and whether its curvature is the expected one.
    power: float = 0.0
    is_expected: bool = False


class RowData(NamedTuple):
    """What a loss has for each row, besides z."""

    y: Array | None = None
    offsets: Array | None = None
    weights: Array | None = None


class ColumnTerms(NamedTuple):
    """What a loss makes of several columns of z."""

    # Summed over the rows, for each model.
    losses: Array
    # The rows' weights, and the sum of each column of them.
    weights: Array
    weight_sums: Array


@dataclass(frozen=True)
class Loops:
    """The compiled loops for one type of rows.

    Each row counts as multiplied by two to the power of its exponent, if there are any. Sums are
    in double precision. Sparse rows' indices must have passed `Csr.flaw`.
    """

    type: RowType
    _functions: Functions

    @property
    def _is_dense(self) -> bool:
        return self.type.indices is None

    @property
    def _rows_at_once(self) -> int:
        return 1 if self.type.is_sparse else 4

    @property
    def _group(self) -> int:
        """How many columns of an operand go through the rows together."""
        return kinds.DENSE_GROUP if self._is_dense else kinds.SPARSE_GROUP

    @property
    def _longest_sum(self) -> int:
        """The most terms that one dense sum may have. The loops add several at a time."""
        return self._rows_at_once * LONGEST_SUM[64]

    # Products. An operand and a total are in the form that `laid_out` or `zeros` gives.

    def suits(self, columns: int) -> bool:
        """Whether products with so many columns are quicker here than by BLAS or SciPy."""
        return not self._is_dense or suits_dense_loops(columns)

    def zeros(self, width: int, columns: int) -> Array:
        """Return an empty total."""
        if columns == 1:
            return np.zeros(width)
        padded = columns + -columns % self._group
        total = aligned(padded * width, np.dtype(float))
        total[:] = 0
        return total.reshape((padded, width) if self._is_dense else (width, padded))

    def laid_out(self, operand: Array) -> Array:
        """Return a real operand of two axes, in the form that the products take."""
        width, columns = operand.shape
        if columns == 1:
            return _doubles(operand[:, 0])
        padded = self.zeros(width, columns)
        (padded.T if self._is_dense else padded)[:, :columns] = operand
        return padded

    def restored(self, total: Array, columns: int) -> Array:
        """Undo `laid_out`."""
        if total.ndim == 1:
            return total[:, None]
        return np.ascontiguousarray((total.T if self._is_dense else total)[:, :columns])

    def forward(self, rows: RowBlock, operand: Array, exponents: Array | None, out: Array) -> Array:
        """Write ``rows @ operand`` to ``out``, which has two axes and any precision."""
        if len(out) != len(rows):
            raise _misfit(rows.shape)
        if operand.ndim == 2:
            shape = len(rows), self._padded_columns(rows, operand, exponents)
            is_direct = _is_doubles(out) and out.shape == shape
            padded = out if is_direct else np.empty(shape)
            padded[...] = 0
            self._functions["forward"](*self._rows(rows, exponents), operand, padded)
            if not is_direct:
                out[...] = padded[:, : out.shape[1]]
            return out
        is_too_long = self.type == RowType("float64", None) and len(operand) > self._longest_sum
        if is_too_long and exponents is None:
            return rows.product(operand[:, None], out)
        is_direct = _is_doubles(out)
        doubles = out if is_direct else np.empty(out.shape)
        self._sweep(rows, exponents, LoopLoss(kinds.FORWARD), doubles[:, 0], [operand])
        if not is_direct:
            out[...] = doubles
        return out

    def add_transposed(
        self, rows: RowBlock, weights: Array, total: Array, exponents: Array | None = None
    ) -> None:
        """Add ``rows.T @ weights`` to ``total``. The weights have two axes."""
        longest = self._longest_sum
        # Sparse rows may be too wide for a sum apiece.
        if len(rows) > longest and self._is_dense:
            for top in range(0, len(rows), longest):
                run = slice(top, top + longest)
                part = np.zeros(total.shape)
                powers = None if exponents is None else exponents[run]
                self.add_transposed(rows[run], weights[run], part, powers)
                total += part
        elif total.ndim == 1:
            data = RowData(weights=weights[:, 0])
            self._sweep(rows, exponents, LoopLoss(kinds.ADJOINT), total, data=data)
        elif len(weights) != len(rows):
            raise _misfit(rows.shape)
        else:
            spare_columns = self._padded_columns(rows, total, exponents) - weights.shape[1]
            padded = _doubles(weights)
            if spare_columns:
                padded = np.hstack([padded, np.zeros((len(rows), spare_columns))])
            self._functions["add_transposed"](*self._rows(rows, exponents), padded, total)

    def _padded_columns(self, rows: RowBlock, laid_out: Array, exponents: Array | None) -> int:
        width, columns = laid_out.T.shape if self._is_dense else laid_out.shape
        if width != rows.shape[1] or columns % self._group or not _fits(exponents, len(rows)):
            raise _misfit(rows.shape)
        return int(columns)

    def _rows(self, rows: RowBlock, exponents: Array | None) -> tuple[object, ...]:
        """Return the arguments that every loop through rows begins with."""
        shape = rows.loop_shape
        if self.type.width not in (0, shape[0]):
            raise ValueError(f"These loops are for {self.type.width} columns, not {shape[0]}.")
        known = (True,) * self.type.width
        return *rows.loop_arrays(), *shape, len(rows), known, _as_exponents(exponents)

    # Losses.

    def step(
        self,
        rows: RowBlock,
        exponents: Array | None,
        loss: LoopLoss,
        vectors: Sequence[Array],
        shifts: Sequence[float],
        data: RowData,
        total: Array,
    ) -> tuple[float, float]:
        """Add a gradient to ``total`` or, given a second vector, the Hessian times that.

        Return the sums of the losses, and of the weights that the rows were multiplied by.
        """
        return self._sweep(rows, exponents, loss, total, vectors, shifts, data)

    def _sweep(
        self,
        rows: RowBlock,
        exponents: Array | None,
        loss: LoopLoss,
        out: Array,
        vectors: Sequence[Array] = (),
        shifts: Sequence[float] = (),
        data: RowData = RowData(),  # noqa: B008 (a tuple)
    ) -> tuple[float, float]:
        """Check the arguments of `vector.sweep`, which checks no bounds, and call it."""
        height, width = rows.shape
        kind = loss.kind
        w, v = (*vectors, None, None)[:2]
        is_fit = (
            _fits(out, height if kind == kinds.FORWARD else width)
            and _fits(exponents, height)
            and _fits(w, width, is_needed=kind != kinds.ADJOINT)
            and _fits(v, width)
            and _fits(data.y, height, is_needed=kind >= kinds.SQUARED)
            and _fits(data.offsets, height)
            and _fits(data.weights, height, is_needed=kind == kinds.ADJOINT)
        )
        if not is_fit:
            raise _misfit(rows.shape)
        row_bytes = max(1, rows.nbytes // max(1, height))
        tile = min(max(_TILE_BYTES // (self._rows_at_once * row_bytes), 1), _TALLEST_TILE)
        sums = np.empty(2)
        self._functions["sweep"](
            *self._rows(rows, exponents),
            *loss,
            _doubles(w),
            _doubles(v),
            *(*shifts, 0.0, 0.0)[:2],
            *map(_doubles, data),
            out,
            sums,
            np.zeros((3, 4, tile)),
        )
        return float(sums[0]), float(sums[1])

    def column_terms(
        self,
        loss: LoopLoss,
        z: Array,
        shifts: Array,
        outputs: int,
        data: RowData,
        shares: tuple[Array, Array] | None,
        *,
        has_directions: bool,
    ) -> ColumnTerms:
        """Apply a loss to models of so many ``outputs`` each: see `losses.of_columns`.

        ``shares`` is each row's group, and each group's share in each model.
        """
        height = len(z)
        width = z.shape[1] // (1 + has_directions)
        models = width // outputs
        y, offsets = (_doubles(values, axes=2) for values in (data.y, data.offsets))
        groups, table = shares or (NOTHING, None)
        groups = groups.astype(np.int64)
        table = _doubles(table, axes=2)
        shapes = {(height, 1), (height, outputs)}
        is_fit = (
            z.shape[1] == models * outputs * (1 + has_directions) > 0
            and _fits(shifts, z.shape[1])
            and y.shape in shapes
            and (data.offsets is None or offsets.shape in shapes)
            and _fits(data.weights, height)
            and (loss.kind != kinds.MULTINOMIAL or _are_indices(y, outputs))
            and (shares is None or (_fits(groups, height) and table.shape[1] == models))
            and _are_indices(groups, len(table))
        )
        if not is_fit:
            raise _misfit(z.shape)
        terms = ColumnTerms(np.zeros(models), np.empty((height, width)), np.zeros(width))
        self._functions["of_columns"](
            *loss,
            _doubles(z, axes=2),
            _doubles(shifts),
            outputs,
            y,
            offsets,
            _doubles(data.weights),
            groups,
            table,
            terms.weights,
            terms.losses,
            terms.weight_sums,
            np.empty((2 * outputs + 5, _TALLEST_TILE)),
        )
        return terms

    def entry_moments(self, rows: RowBlock) -> EntryMoments:
        """Return the moments of each column's entries, for sparse rows in double precision."""
        values, indices, *_ = rows.loop_arrays()
        columns = np.zeros((rows.shape[1], 4))
        self._functions["sparse_moments"](values, indices, columns)
        counts, origins, offsets, squares = columns.T
        return EntryMoments(counts, origins + offsets, squares)

    def add_levels(
        self, numbers: Array, codes: Array, weights: Array, totals: tuple[Array, Array, Array]
    ) -> Array:
        """Check the arguments of `columns.add_levels`, and call it. Return the weighted numbers."""
        pairs, by_number, sums = totals
        is_fit = (
            len(numbers) == len(codes) == len(weights)
            and numbers.shape[1] == by_number.shape[1]
            and len(pairs) == len(by_number) == len(sums) > codes.max(initial=0)
        )
        if not is_fit:
            raise _misfit(numbers.shape)
        weighted = np.empty(numbers.shape)
        given = _doubles(numbers, axes=2), codes, _doubles(weights)
        self._functions["add_levels"](*given, weighted, *totals)
        return weighted

    def widen(
        self, rows: RowBlock, chosen: Array | None, exponents: Array | None, center: Array | None
    ) -> Array:
        """Return what `RowBlock.widened` does for dense rows, as an array."""
        height, width = rows.shape
        if chosen is None:
            chosen = np.arange(height)
        if center is None:
            center = np.zeros(width)
        if not (_are_indices(chosen, height) and _fits(center, width) and _fits(exponents, height)):
            raise _misfit(rows.shape)
        out = np.empty((len(chosen), width))
        values, _, _, fills = rows.loop_arrays()
        gaps = fills, rows.loop_shape[2]
        powers = _as_exponents(exponents)
        self._functions["widen"](values, *gaps, chosen, powers, _doubles(center), out.reshape(-1))
        return out


def _fits(vector: Array | None, length: int, *, is_needed: bool = False) -> bool:
    return not is_needed if vector is None else vector.shape == (length,)


def _is_doubles(out: Array) -> bool:
    """Whether a loop can write to it."""
    return bool(out.dtype == np.float64 and out.flags.carray)


def _are_indices(values: Array, length: int) -> bool:
    return not values.size or bool(0 <= values.min() <= values.max() < length)


def _misfit(shape: tuple[int, ...]) -> ValueError:
    return ValueError(f"The vectors do not fit rows of shape {shape}.")


def _as_exponents(exponents: Array | None) -> Array:
    return _NO_EXPONENTS if exponents is None else np.ascontiguousarray(exponents)


def _doubles(values: Array | None, axes: int = 1) -> Array:
    """Return an array as the loops read it: doubles, contiguous and aligned."""
    if values is None:
        return NOTHING if axes == 1 else NOTHING[:, None]
    doubles = np.ascontiguousarray(values, np.float64)
    if doubles.ndim < axes:
        doubles = doubles[:, None]
    return doubles if doubles.flags.aligned else doubles.copy()
