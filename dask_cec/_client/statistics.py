"""The means and spreads of a view, from those of the stored matrix."""

from dataclasses import replace

import numpy as np

from dask_cec._client.matrix import Precision
from dask_cec._client.steps import ChosenRows, run_step
from dask_cec._client.subsets import as_key
from dask_cec._client.view_spec import ViewSpec
from dask_cec._kernels.moments import Moments
from dask_cec._ops.statistics import ColumnMoments, ColumnSums, RowMoments, in_row_order


def moments(view: ViewSpec, axis: int) -> Moments:
    """Return the moments along an axis, which is not across a standardised one."""
    stored_axis = view.stored_axis(axis)
    standard = view.standard
    if standard is not None and standard.axis != stored_axis:
        raise TypeError(
            f"A view that is standardised along axis {view.stored_axis(standard.axis)} has "
            "statistics only along that axis. Take them before standardising."
        )
    return corrected(view, _remembered(view, stored_axis))


def corrected(view: ViewSpec, stored: Moments) -> Moments:
    """Return a view's moments, given those of its subset of the stored matrix."""
    standard = view.standard
    result = stored
    if standard is not None:
        mean = result.mean if standard.center is None else result.mean - standard.center
        squares = standard.divide(standard.divide(result.squares))
        result = Moments(result.count, standard.divide(mean), squares)
    return replace(result, mean=result.mean.conj()) if view.conjugated else result


def _remembered(view: ViewSpec, axis: int) -> Moments:
    """Return the moments of the view's subset of the stored matrix, computing them only once."""
    known = view.subset.moments
    if axis in known:
        return known[axis]
    precision = view.precision or Precision()
    decodes = precision.decodes
    result = _computed(view, axis, precision)
    if precision.decodes == decodes:  # or their rounding would outlast the fault
        known[axis] = result
    return result


def _computed(view: ViewSpec, axis: int, precision: Precision) -> Moments:
    matrix = view.matrix
    matrix.link()  # raises if it has been released
    shape = view.stored_shape
    if 0 in shape:
        undefined = np.full(shape[1 - axis], np.nan)
        return Moments(shape[axis], undefined, undefined)
    columns = view.subset.columns
    chosen = ChosenRows.of(matrix, view.subset)
    params = {"columns": None if columns is None else np.asarray(columns)}
    if axis == 0:
        sums: list[ColumnSums] = run_step(matrix, ColumnMoments(), params, {}, chosen, precision)
        return sums[0].moments()
    parts = run_step(matrix, RowMoments(), params, {}, chosen, precision)
    of_all = in_row_order(parts, matrix.shape[0])
    rows = as_key(view.subset.rows)
    return Moments(of_all.count, of_all.mean[rows], of_all.squares[rows])
