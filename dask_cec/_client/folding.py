"""Steps on a handle or a view. If its rows are not stored rows, a step is two products."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dask_cec._client.forms import ViewSpec
from dask_cec._client.steps import ClientFold
from dask_cec._client.subsets import as_key, scattered
from dask_cec._coding import folds
from dask_cec._coding.folds import Fold, Loss, OnColumns
from dask_cec._coding.losses import HessianProduct, LargestMove, NamedLoss, WholeHessian
from dask_cec._coding.operand import result_dtype
from dask_cec._planning.guests import TRIAL_ROWS
from dask_cec._types import Array

_ENTRIES_AT_ONCE = 1 << 23


class FormFold:
    """With an ``intercept``, the matrix has a column of ones after its own."""

    def __init__(
        self, form: ViewSpec, fold: Fold, row_data: Sequence[Array], *, intercept: bool = False
    ) -> None:
        self.form = form
        self._fold = fold
        self._intercept = intercept
        self.shape = form.shape[0], form.shape[1] + intercept
        self._on_workers: ClientFold | None = None
        self._row_data: Sequence[Array] = ()
        if form.transposed or form.conjugated or (form.standard and form.standard.axis):
            self._row_data = [array.copy() for array in row_data]
        else:
            self._on_workers = ClientFold(form.matrix, fold, row_data, form.subset.indices[0])

    def __call__(self, w: Array, fold: Fold | None = None) -> tuple[Any, Array]:
        """Return a fold's summary, and ``conj(X).T`` times its weights. By default it is ours."""
        form = self.form
        width = self.form.shape[1]
        dtype = result_dtype(form.dtype, w.dtype)
        offset = w[width] if self._intercept else None
        if 0 in (*w.shape[1:], form.shape[0]):
            return None, np.zeros(w.shape, dtype)
        if self._on_workers is None:
            summary, gradient, weight = self._here(w[:width], offset, fold or self._fold)
        else:
            with np.errstate(all="ignore"):
                summary, gradient, weight = self._there(w[:width], offset, fold)
        if self._intercept:
            gradient = np.vstack([gradient.reshape(width, np.size(weight)), np.ravel(weight)])
        with np.errstate(all="ignore"):
            return summary, gradient.reshape(w.shape).astype(dtype)

    def _here(self, w: Array, offset: Array | None, fold: Fold) -> tuple[Any, Array, Any]:
        z = self.form.eager(w) if offset is None else self.form.eager(w) + offset
        if isinstance(fold, Loss) and len(z) > TRIAL_ROWS:
            # A slip in broadcasting shows on a few rows, and would take m * m numbers on all.
            fold(z[:TRIAL_ROWS].copy(), None, *(array[:TRIAL_ROWS] for array in self._row_data))
        summary, weights = fold(z, None, *self._row_data)
        weights = np.asarray(weights)
        return summary, self.form.H.eager(weights), weights.sum(axis=0)

    def _there(self, w: Array, offset: Array | None, fold: Fold | None) -> tuple[Any, Array, Any]:
        assert self._on_workers is not None
        standard = self.form.standard
        columns = self.form.subset.indices[1]
        w, center = (standard.divide(w), standard.center) if standard else (w, None)
        shift: Any = None if center is None else center @ w
        if offset is not None:
            shift = (0.0 if shift is None else shift) - offset
        width = self.form.matrix.spec.manifest.layout.shape[1]
        found = self._on_workers(
            scattered(w, columns, width), shift, self.form.precision, fold=fold
        )
        assert found.gradient is not None
        gradient = found.gradient[:width][as_key(columns)]
        weight = found.weight
        if center is not None:
            gradient = gradient - np.outer(center.conj(), weight)  # type: ignore[arg-type]
        return found.summary, standard.divide(gradient) if standard else gradient, weight

    def gram(self) -> Array:
        """Return the square array that `folds.gram` multiplies by."""
        if not self._can_square:
            return self._by_products(
                lambda columns: self(columns)[1], self.shape[1], self.form.dtype
            )
        fold = folds.gram_with_intercept if self._intercept else folds.gram
        return np.ascontiguousarray(self._square(fold, 1, "The Gram matrix"), self.form.dtype)

    def hessian_product(self, loss: NamedLoss, w: Array, directions: Array) -> Array:
        """``w`` has two axes. The first of ``directions`` is that of ``w.ravel()``."""
        operand = np.hstack([w, directions.reshape(len(w), -1)])
        found = self(operand, HessianProduct(loss, w.shape[1]))[1]
        return found[:, w.shape[1] :].reshape(directions.shape)

    def hessian(self, loss: NamedLoss, w: Array) -> Array:
        if not self._can_square:
            return self._by_products(
                partial(self.hessian_product, loss, w), w.size, np.dtype(float)
            )
        fold = WholeHessian(loss, w / self._scale[:, None], self._intercept)
        return self._square(fold, w.shape[1], "The Hessian")

    def largest_move(self, loss: NamedLoss, w: Array, step: Array) -> float:
        """See `NamedLoss.largest_move`. ``w`` and ``step`` have two axes."""
        if self._on_workers is not None:
            scale = self._scale[:, None]
            return float(self._of_rows(LargestMove(loss, w / scale, step / scale), 1).value)
        width = self.form.shape[1]
        z, moves = (self.form.eager(v[:width]) + v[width:].sum(axis=0) for v in (w, step))
        with np.errstate(all="ignore"):
            return loss.largest_move(z, moves)

    @property
    def _can_square(self) -> bool:
        return self._on_workers is not None and 0 not in self.form.shape

    @property
    def _scale(self) -> Array:
        scale = np.ones(self.shape[1])
        standard = self.form.standard
        if standard is not None and standard.scale is not None:
            scale[: len(standard.scale)] = standard.scale
        return scale

    def _by_products(
        self, times: Callable[[Array], Array], size: int, dtype: np.dtype[Any]
    ) -> Array:
        """Some columns at a time, since the product with all of them is the matrix, made dense."""
        count = max(1, _ENTRIES_AT_ONCE * self.shape[1] // max(1, self.shape[0] * size))
        square = np.empty((size, size), dtype)
        for first in range(0, size, count):
            square[:, first : first + count] = times(
                np.eye(size, min(count, size - first), -first, dtype)
            )
        return square

    def _square(self, fold: Fold, count: int, what: str) -> Array:
        """Run a fold of the rows that sums to a square, with ``count`` lines for each column."""
        form = self.form
        link = self.form.matrix.link()
        size = self.shape[1] * count
        lineup = link.current()
        double = np.result_type(form.dtype, np.float64)
        needed = (2 + link.matrix.sums_held(lineup.workers, double)) * double.itemsize * size**2
        lineup.room.require(needed, what, "Multiply by the operator instead")
        scale = self._scale.repeat(count)
        square: Array = self._of_rows(fold, size**2).reshape(size, size) / scale / scale[:, None]
        return square

    def _of_rows(self, fold: Fold, size: int) -> Any:
        """Return the summary, of ``size`` numbers, of a fold of the centred but unscaled rows."""
        assert self._on_workers is not None
        form = self.form
        width = form.matrix.spec.manifest.layout.shape[1]
        columns = form.subset.indices[1]
        if columns is not None:
            fold = OnColumns(fold, np.asarray(columns))
        center = form.standard.center if form.standard else None
        shift = None if center is None else scattered(center, columns, width)
        sum_columns = -(-size // width)
        return self._on_workers(
            None, shift, form.precision, fold=fold, sum_columns=sum_columns
        ).summary
