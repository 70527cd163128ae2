"""The matrix as a handle shows it: perhaps a subset, standardised, conjugated or transposed.

Each of these is a correction to the operand or the result of one of the matrix's own products.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np

from dask_cec._client import graph
from dask_cec._client.chunking import Chunks
from dask_cec._client.matrix import ClientMatrix, Precision
from dask_cec._client.row_data import Cached
from dask_cec._client.steps import ChosenRows, run_step
from dask_cec._client.subsets import Index, RowFilter, Subset, as_key, bounds, moved, scattered
from dask_cec._coding.operand import result_dtype
from dask_cec._inputs import arguments, arrays
from dask_cec._inputs.features import Features
from dask_cec._ops.labels import GroupTotals
from dask_cec._ops.step import sample_mask, sample_size
from dask_cec._protocol.internals import graphs
from dask_cec._store.schema import Schema
from dask_cec._types import Array

# Given an operand, it returns its product with the view's subset, transposed if the view is.
Multiply = Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class Standardization:
    """``(X - center) / scale``, of the subset as it is stored. ``axis`` is averaged over."""

    axis: int
    center: Array | None
    scale: Array | None
    token: str

    def divide(self, values: Any) -> Any:
        return values if self.scale is None else values / _column(self.scale, values)

    def narrowed(self, index: Index) -> "Standardization":
        center = None if self.center is None else self.center[as_key(index)]
        scale = None if self.scale is None else self.scale[as_key(index)]
        return replace(self, center=center, scale=scale)

    def then(self, later: "Standardization") -> "Standardization":
        """Return what does this and then ``later``, along the same axis."""
        center = self.center
        scale = self.scale
        factor = 1 if scale is None else scale
        if later.center is not None:
            added = later.center * factor
            center = added if center is None else center + added
        if later.scale is not None:
            scale = later.scale * factor
        return replace(later, center=center, scale=scale)

    def apply(self, multiply: Multiply, operand: Any, transposed: bool) -> Any:
        """Return the standardised matrix's product, given the plain one's."""
        if transposed == bool(self.axis):  # the operand has an entry for each center
            operand = self.divide(operand)
            product = multiply(operand)
            if self.center is None:
                return product
            return product - (operand * _column(self.center, operand)).sum(axis=0)
        product = multiply(operand)
        if self.center is not None:
            total = operand.sum(axis=0, dtype=np.result_type(operand.dtype, np.float64))
            product = product - _column(self.center, product) * total
        return self.divide(product)


def _column(vector: Array, like: Any) -> Any:
    """Return a vector in the form that broadcasts along the first axis of ``like``."""
    column = vector if like.ndim == 1 else vector[:, None]
    if not isinstance(like, da.Array):
        return column
    # Under array.query-planning, Dask's arithmetic fails unless the chunks match already.
    return da.from_array(column, (like.chunks[0], 1)[: like.ndim], name=False)


@dataclass(frozen=True)
class ViewSpec:
    """All that a handle or a view is, and its products."""

    matrix: ClientMatrix
    transposed: bool = False
    conjugated: bool = False
    standard: Standardization | None = None
    subset: Subset = field(default_factory=Subset)
    precision: Precision | None = None

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.stored_shape
        return (columns, rows) if self.transposed else (rows, columns)

    @property
    def stored_shape(self) -> tuple[int, int]:
        """The subset's, before any transposing."""
        return self.subset.shape(self.matrix.shape)

    @cached_property
    def features(self) -> Features:
        """What our columns stand for."""
        if self.transposed:
            # The names and the fills go by our rows. A model must still know a gap, to refuse it.
            return Features(Schema(missing=self.matrix.schema.missing))
        columns = self.subset.columns
        chosen = None if columns is None else np.asarray(columns, np.intp)
        return Features(self.matrix.schema, chosen, is_scaled=self.standard is not None)

    def stored_axis(self, axis: int) -> int:
        """Return the stored matrix's axis for one of ours, or ours for one of its."""
        return 1 - axis if self.transposed else axis

    @property
    def has_stored_rows(self) -> bool:
        """Whether workers can apply an op to our rows, with corrections only to the columns."""
        are_rows_standardised = self.standard is not None and self.standard.axis == 1
        return not (self.transposed or self.conjugated or are_rows_standardised)

    def narrowed(self, axis: int, index: Index) -> "ViewSpec":
        axis = self.stored_axis(axis)
        standard = self.standard
        if standard is not None and standard.axis != axis:
            standard = standard.narrowed(index)
        return replace(self, standard=standard, subset=self.subset.narrowed(axis, index))

    def sampled(self, every: int) -> "ViewSpec":
        """Return a view of about one row in ``every``. It is no sample already.

        Workers find them by a rule on their stored numbers, so they need no mask.
        """
        if not self.has_stored_rows:
            return self.narrowed(0, self.sample_positions(every))
        index = self.subset.unfiltered
        height = self.matrix.shape[0]
        if self.subset.filter is not None:
            assert self.subset.filter.mask is not None
            return self._filtered(self.subset.filter.mask, every)
        if isinstance(index, np.ndarray):
            count = len(self.sample_positions(every))
        else:
            rows = range(height) if index is None else index
            count = sample_size(rows if rows.step > 0 else rows[::-1], every)
        return replace(self, subset=self.subset.filtered(RowFilter(height, count, every, None)))

    def sample_positions(self, every: int) -> Array:
        """Return where the rows of `sampled` are among ours."""
        axis = self.stored_axis(0)
        is_sampled = sample_mask(range(self.matrix.shape[axis]), every)
        return np.flatnonzero(is_sampled[as_key(self.subset.indices[axis])])

    def where(self, mask: Cached) -> "ViewSpec":
        """Return a view of the rows that pass a mask, which is given by a rule."""
        index = self.subset.unfiltered
        if self.subset.filter is None and not isinstance(index, np.ndarray):
            return self._filtered(mask, 1)
        passes = mask.evaluated(range(self.matrix.shape[0]))
        return self.narrowed(0, np.flatnonzero(passes[as_key(self.subset.rows)]))

    def _filtered(self, mask: Cached, every: int) -> "ViewSpec":
        """Only the workers can count the rows that pass."""
        uncounted = RowFilter(self.matrix.shape[0], 0, every, mask)
        rows = ChosenRows.of(self.matrix, self.subset.filtered(uncounted))
        totals = run_step(self.matrix, GroupTotals(), {}, {}, rows)
        count = 0 if totals is None else int(totals.rows[0])
        return replace(self, subset=self.subset.filtered(uncounted._replace(rows=count)))

    @property
    def dtype(self) -> np.dtype[Any]:
        stored = self.matrix.spec.manifest.layout.dtype
        return stored if self.precision is None else np.result_type(stored, np.float64)

    @property
    def T(self) -> "ViewSpec":
        return replace(self, transposed=not self.transposed)

    @property
    def H(self) -> "ViewSpec":
        conjugated = self.dtype.kind == "c" and not self.conjugated
        return replace(self, transposed=not self.transposed, conjugated=conjugated)

    def eager(self, operand: Array) -> Array:
        """Return ``self @ operand`` now."""
        if self.precision is not None:
            operand = operand.astype(result_dtype(self.dtype, operand.dtype), copy=False)
        product: Array = self._corrected(self._eager_subset, operand)
        return product

    def _eager_subset(self, operand: Array) -> Array:
        """Multiply by the subset. Only the rows from its first to its last are computed."""
        height, width = self.matrix.shape
        rows, columns = self.subset.indices
        run = range(height)
        if rows is not None and len(rows):
            run = bounds(rows)
            rows = moved(rows, -run.start)
        if self.transposed:
            given = scattered(operand, rows, len(run))
            wanted = columns
        else:
            given = scattered(operand, columns, width)
            wanted = rows
        product = self.matrix.multiply(
            given, transposed=self.transposed, rows=run, precision=self.precision
        )
        chosen: Array = product[as_key(wanted)]
        return chosen

    def lazy(self, operand: Any, chunks: Chunks = None) -> Any:
        """Return ``self @ operand`` as a Dask array."""
        summed_index = self.subset.indices[self.stored_axis(1)]
        is_corrected = self.standard is not None or summed_index is not None
        if is_corrected and isinstance(operand, da.Array):
            # The correction reads the operand too, outside the product and its checks.
            operand = arguments.for_arithmetic(operand, "The operand")
            arrays.check_operand(operand.shape, self.shape)
        return self._corrected(partial(self._lazy_subset, chunks=chunks), operand)

    def _lazy_subset(self, operand: Any, chunks: Chunks) -> Any:
        summed = self.stored_axis(1)
        given = scattered(operand, self.subset.indices[summed], self.matrix.shape[summed])
        product = graph.product(self.matrix, given, transposed=self.transposed, chunks=chunks)
        wanted = self.subset.indices[self.stored_axis(0)]
        if wanted is None:
            return product
        product = product[as_key(wanted)]
        if isinstance(chunks, int) and len(wanted):
            return graphs.rechunked(product, (chunks, -1)[: product.ndim])
        return product

    def _corrected(self, multiply: Multiply, operand: Any) -> Any:
        """Return our product, given that of the subset."""
        if self.conjugated:
            return replace(self, conjugated=False)._corrected(multiply, operand.conj()).conj()
        if self.standard is None:
            return multiply(operand)
        with np.errstate(all="ignore"):
            product = self.standard.apply(multiply, operand, self.transposed)
            return product.astype(result_dtype(self.dtype, operand.dtype), copy=False)
