"""The matrix as a handle shows it: perhaps a subset, standardised, conjugated or transposed.

Each of these is a correction to the operand or the result of one of the matrix's own products.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np

from dask_cec._client import graph
from dask_cec._client.chunking import Chunks
from dask_cec._client.matrix import ClientMatrix, Precision
from dask_cec._client.steps import ClientFold
from dask_cec._client.subsets import Index, Subset, as_key, bounds, moved, scattered
from dask_cec._coding import moments
from dask_cec._coding.folds import Fold, OnColumns
from dask_cec._coding.moments import Moments
from dask_cec._coding.operand import result_dtype
from dask_cec._inputs import arguments, arrays
from dask_cec._protocol.internals import graphs
from dask_cec._types import Array

Multiply = Callable[..., Any]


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
        center, scale = (v if v is None else v[as_key(index)] for v in (self.center, self.scale))
        return replace(self, center=center, scale=scale)

    def then(self, later: "Standardization") -> "Standardization":
        """Return what does this and then ``later``, along the same axis."""
        center = self.center
        scale = self.scale
        if later.center is not None:
            center = later.center * (1 if scale is None else scale) + (
                0 if center is None else center
            )
        if later.scale is not None:
            scale = later.scale * (1 if scale is None else scale)
        return replace(later, center=center, scale=scale)

    def apply(self, multiply: Multiply, operand: Any, transposed: bool) -> Any:
        if transposed == bool(self.axis):  # the operand has an entry for each center
            operand = self.divide(operand)
            found = multiply(operand)
            if self.center is None:
                return found
            return found - (operand * _column(self.center, operand)).sum(axis=0)
        found = multiply(operand)
        if self.center is not None:
            total = operand.sum(axis=0, dtype=np.result_type(operand.dtype, np.float64))
            found = found - _column(self.center, found) * total
        return self.divide(found)


def _column(vector: Array, like: Any) -> Any:
    column = vector if like.ndim == 1 else vector[:, None]
    if not isinstance(like, da.Array):
        return column
    # Under array.query-planning, Dask's arithmetic fails unless the chunks match already.
    return da.from_array(column, (like.chunks[0], 1)[: like.ndim], name=False)


@dataclass(frozen=True)
class ViewSpec:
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
        sizes = zip(self.matrix.spec.manifest.layout.shape, self.subset.indices, strict=True)
        rows, columns = (whole if index is None else len(index) for whole, index in sizes)
        return rows, columns

    def narrowed(self, axis: int, index: Index) -> "ViewSpec":
        axis = axis ^ self.transposed
        standard = self.standard
        if standard is not None and standard.axis != axis:
            standard = standard.narrowed(index)
        return replace(self, standard=standard, subset=self.subset.narrowed(axis, index))

    @property
    def dtype(self) -> np.dtype[Any]:
        stored = self.matrix.spec.manifest.layout.dtype
        return stored if self.precision is None else np.result_type(stored, np.float64)

    @property
    def T(self) -> "ViewSpec":
        return replace(self, transposed=not self.transposed)

    @property
    def H(self) -> "ViewSpec":
        return replace(self.T, conjugated=self.dtype.kind == "c" and not self.conjugated)

    def eager(self, operand: Array) -> Array:
        if self.precision is not None:
            operand = operand.astype(result_dtype(self.dtype, operand.dtype), copy=False)
        found: Array = self._product(self._now, operand)
        return found

    def _now(self, operand: Array, transposed: bool) -> Array:
        """Only the run of rows from the subset's first to its last is computed."""
        height, width = self.matrix.spec.manifest.layout.shape
        rows, columns = self.subset.indices
        run = range(height) if rows is None or not len(rows) else bounds(rows)
        rows = None if rows is None else moved(rows, -run.start)
        given = (
            scattered(operand, rows, len(run)) if transposed else scattered(operand, columns, width)
        )
        found = self.matrix.multiply(
            given, transposed=transposed, rows=run, precision=self.precision
        )
        chosen: Array = found[as_key(columns if transposed else rows)]
        return chosen

    def lazy(self, operand: Any, chunks: Chunks = None) -> Any:
        shape = self.matrix.spec.manifest.layout.shape
        indices = self.subset.indices

        def multiply(given: Any, transposed: bool) -> Any:
            given = scattered(given, indices[not transposed], shape[not transposed])
            found = graph.product(self.matrix, given, transposed=transposed, chunks=chunks)
            if (index := indices[transposed]) is None:
                return found
            found = found[as_key(index)]
            is_counted = isinstance(chunks, int) and len(index)
            return graphs.rechunked(found, (chunks, -1)[: found.ndim]) if is_counted else found

        is_corrected = self.standard is not None or indices[not self.transposed] is not None
        if is_corrected and isinstance(operand, da.Array):
            # The correction reads the operand too, outside the product and its checks.
            operand = arguments.for_arithmetic(operand, "The operand")
            arrays.check_operand(operand.shape, self.shape)
        return self._product(multiply, operand)

    def _product(self, multiply: Multiply, operand: Any) -> Any:
        if self.conjugated:
            return replace(self, conjugated=False)._product(multiply, operand.conj()).conj()
        if self.standard is None:
            return multiply(operand, transposed=self.transposed)
        with np.errstate(all="ignore"):
            found = self.standard.apply(
                lambda given: multiply(given, transposed=self.transposed), operand, self.transposed
            )
            return found.astype(result_dtype(self.dtype, operand.dtype), copy=False)

    def moments(self, axis: int) -> Moments:
        """Return the moments along an axis, which is not across a standardised one."""
        axis = axis ^ self.transposed
        standard = self.standard
        if standard is not None and standard.axis != axis:
            raise TypeError(
                f"A view that is standardised along axis {standard.axis ^ self.transposed} has "
                "statistics only along that axis. Take them before standardising."
            )
        found = self.subset.moments.get(axis)
        if found is None:
            precision = self.precision or Precision()
            decodes = precision.decodes
            found = self._stored_moments(axis, precision)
            if precision.decodes == decodes:  # or their rounding would outlast the fault
                self.subset.moments[axis] = found
        if standard is not None:
            mean = found.mean - (0 if standard.center is None else standard.center)
            squares = standard.divide(standard.divide(found.squares))
            found = Moments(found.count, standard.divide(mean), squares)
        return replace(found, mean=found.mean.conj()) if self.conjugated else found

    def _stored_moments(self, axis: int, precision: Precision) -> Moments:
        shape = self.stored_shape
        rows, columns = self.subset.indices
        height = self.matrix.link().matrix.shape[0]
        if 0 in shape:
            undefined = np.full(shape[1 - axis], np.nan)
            return Moments(shape[axis], undefined, undefined)
        fold: Fold = moments.of_rows if axis else moments.of_columns
        fold = fold if columns is None else OnColumns(fold, np.asarray(columns))
        summary = ClientFold(self.matrix, fold, (), rows)(None, precision=precision).summary
        if not axis:
            total: Moments = summary.total()
            return total
        found = moments.joined(summary, height)
        return Moments(found.count, found.mean[as_key(rows)], found.squares[as_key(rows)])
