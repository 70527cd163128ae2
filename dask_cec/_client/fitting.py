"""What the estimators need of a handle beyond its public interface."""

from dataclasses import replace
from typing import Any

import numpy as np

from dask_cec._client import statistics
from dask_cec._client.matrix import Precision as Precision
from dask_cec._client.stored_rows import RowDataArrays
from dask_cec._client.stored_rows import StoredRows as StoredRows
from dask_cec._client.stored_rows import examples_of as examples_of
from dask_cec._client.stored_rows import on_row_data as on_row_data
from dask_cec._client.subsets import runs
from dask_cec._client.view_steps import ENTRIES_AT_ONCE as ENTRIES_AT_ONCE
from dask_cec._client.view_steps import ViewSteps as ViewSteps
from dask_cec._client.views import MatrixView
from dask_cec._engine.driver import GRADIENT_COPIES
from dask_cec._inputs.features import Features
from dask_cec._kernels.dense import Dense as Dense
from dask_cec._kernels.moments import Moments as Moments
from dask_cec._ops.statistics import ColumnSums
from dask_cec._types import Array

_NARROW_TYPES = np.bool_, np.uint8, np.int16, np.float32, np.int32


def precise(X: MatrixView, precision: Precision | None = None) -> MatrixView:
    """Return a view in double precision, whose products use the matrix's own rows."""
    return MatrixView(replace(X._view, precision=precision or Precision()))


def steps(
    X: MatrixView, *, intercept: bool = False, **row_data: Array | StoredRows | None
) -> ViewSteps:
    """Return the steps on ``X`` with this row data, which they all share.

    Each array is sent once, in the narrowest type that holds it exactly.
    """
    arrays = {name: _narrowest(values) for name, values in row_data.items() if values is not None}
    return ViewSteps(X._view, arrays, intercept=intercept)


def _narrowest(values: Array | StoredRows) -> Array | StoredRows:
    if isinstance(values, StoredRows):
        return values

    def holds(dtype: type, part: Array) -> bool:
        with np.errstate(all="ignore"):
            return bool((part.astype(dtype) == part).all())

    for dtype in _NARROW_TYPES:
        if values.dtype == dtype:
            break
        # The first few rule most types out.
        if holds(dtype, values[:100]) and holds(dtype, values):
            return values.astype(dtype)
    return values


def sample(X: MatrixView, every: int) -> MatrixView:
    """Return a view of about one row in ``every``. Nothing is sent to say which they are."""
    return MatrixView(X._view.sampled(every))


def room_for_a_sum(X: MatrixView) -> int:
    """Return the bytes that one sum of a step may take on the workers."""
    link = X._view.matrix.link()
    lineup = link.current()
    copies = GRADIENT_COPIES + link.matrix.sums_held(lineup.workers, np.dtype(float))
    return lineup.room.total // copies


def row_runs(X: MatrixView, height: int) -> list[Any]:
    """Return indices that cut a view into parts which each span up to ``height`` stored rows.

    A product on a part computes every row from its first to its last.
    """
    if X._view.transposed:
        return [slice(None)]
    return runs(X._view.subset.rows, X.shape[0], height)


def check_order(X: MatrixView, row_data: Any, name: str) -> None:
    """Refuse row data that may be in another order than the rows. Warn if nothing can tell."""
    X._check_order(row_data, name)


def is_sparse(X: MatrixView) -> bool:
    return X._view.matrix.spec.manifest.layout.is_sparse


def is_transposed(X: MatrixView) -> bool:
    return X._view.transposed


def has_stored_rows(X: MatrixView) -> bool:
    """Whether workers can apply an op to its rows."""
    return X._view.has_stored_rows


def features(X: MatrixView) -> Features:
    return X._view.features


def stored(X: MatrixView, given: Any) -> StoredRows | None:
    """Return what one of ``X.row_data``'s arrays is. None for anything else."""
    return given if isinstance(given, StoredRows) else RowDataArrays(X._view).stored(given)


def where(X: MatrixView, mask: StoredRows) -> MatrixView:
    """Return a view of the rows that pass a mask."""
    return MatrixView(X._view.where(mask.cached))


def on_rows_of(X: MatrixView, values: StoredRows) -> StoredRows:
    return values.on(X._view)


def rising_rows(X: MatrixView) -> range | None:
    """Return the matrix's rows that a view has, if they are an even run in their own order."""
    rows = X._view.subset.rows
    rows = range(X.shape[0]) if rows is None else rows
    return rows if isinstance(rows, range) and rows.step > 0 else None


def categories(X: MatrixView) -> Array | None:
    """Return the number of each column's category, or -1. None unless workers hold a table."""
    features = X._view.features
    if not features.schema.categories or not X._view.has_stored_rows:
        return None
    starts = [columns.start for columns in features.schema.ranges]
    columns = np.arange(X.shape[1]) if features.chosen is None else features.chosen
    return np.asarray(np.searchsorted(starts, columns, "right") - 1)


def moments_of(steps: ViewSteps, sums: ColumnSums) -> Moments:
    """Return the moments of a view's columns, given what `ViewSteps.column_sums` has added up."""
    return statistics.corrected(steps.view, sums.moments())
