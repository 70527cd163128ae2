"""The matrix as a handle shows it: perhaps transposed, conjugated or standardised.

Each of these is a correction to the operand or the result of one of the matrix's own products.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from dask_cec._client import graph
from dask_cec._client.chunking import Chunks
from dask_cec._client.matrix import ClientMatrix
from dask_cec._client.steps import ClientFold
from dask_cec._coding.folds import Fold, Loss
from dask_cec._coding.operand import result_dtype
from dask_cec._inputs import arguments, arrays
from dask_cec._planning.guests import TRIAL_ROWS
from dask_cec._planning.steps import Sum
from dask_cec._types import Array

Multiply = Callable[..., Any]

_ENTRIES_AT_ONCE = 1 << 23


@dataclass(frozen=True, eq=False)
class Standard:
    """``(X - center) / scale``, of the matrix as it is stored. ``axis`` is averaged over."""

    axis: int
    center: Array | None
    scale: Array | None
    token: str

    def divide(self, values: Any) -> Any:
        return values if self.scale is None else values / _column(self.scale, values)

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
class Form:
    matrix: ClientMatrix
    transposed: bool = False
    conjugated: bool = False
    standard: Standard | None = None

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.matrix.spec.manifest.layout.shape
        return (columns, rows) if self.transposed else (rows, columns)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.matrix.spec.manifest.layout.dtype

    @property
    def T(self) -> "Form":
        return replace(self, transposed=not self.transposed)

    @property
    def H(self) -> "Form":
        return replace(self.T, conjugated=self.dtype.kind == "c" and not self.conjugated)

    def eager(self, operand: Array) -> Array:
        found: Array = self._product(self.matrix.multiply, operand)
        return found

    def lazy(self, operand: Any, chunks: Chunks = None) -> Any:
        def multiply(given: Any, transposed: bool) -> Any:
            return graph.product(self.matrix, given, transposed=transposed, chunks=chunks)

        if self.standard is not None and isinstance(operand, da.Array):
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


class FormFold:
    """Steps on a form. Where its rows are not the stored rows, they are two products from here."""

    def __init__(self, form: Form, fold: Fold, row_data: Sequence[Array]) -> None:
        self.form, self._fold = form, fold
        self._on_workers: ClientFold | None = None
        self._row_data: Sequence[Array] = ()
        if form.transposed or form.conjugated or (form.standard and form.standard.axis):
            self._row_data = [array.copy() for array in row_data]
        else:
            self._on_workers = ClientFold(form.matrix, fold, row_data)

    def __call__(self, w: Array) -> tuple[Any, Array]:
        """Return the fold's summary, and ``conj(X).T`` times its weights."""
        form, standard = self.form, self.form.standard
        dtype, shape = result_dtype(form.dtype, w.dtype), (form.shape[1], *w.shape[1:])
        if 0 in (*w.shape[1:], form.shape[0]):
            return None, np.zeros(shape, dtype)
        if self._on_workers is None:
            z = form.eager(w)
            if isinstance(self._fold, Loss) and len(z) > TRIAL_ROWS:
                # A slip in broadcasting shows on a few rows, and would take m * m numbers on all.
                self._fold(z[:TRIAL_ROWS].copy(), None, *(a[:TRIAL_ROWS] for a in self._row_data))
            summary, weights = self._fold(z, None, *self._row_data)
            return summary, form.H.eager(np.asarray(weights)).astype(dtype, copy=False)
        center = standard.center if standard else None
        with np.errstate(all="ignore"):
            w = standard.divide(w) if standard else w
            found = self._on_workers(w, None if center is None else center @ w)
            assert found.gradient is not None
            gradient = found.gradient[: shape[0]]
            if center is not None:
                gradient = gradient - np.outer(center.conj(), found.weight)  # type: ignore[arg-type]
            gradient = standard.divide(gradient) if standard else gradient
            return found.summary, gradient.reshape(shape).astype(dtype)

    def cross(self) -> Array:
        """Return the square array that `folds.gram` multiplies by."""
        (rows, width), standard = self.form.shape, self.form.standard
        if self._on_workers is None or not rows * width:
            # Some columns at a time, since the product with all of them is the matrix, made dense.
            count = max(1, _ENTRIES_AT_ONCE // max(1, rows))
            square = np.empty((width, width), self.form.dtype)
            for first in range(0, width, count):
                columns = np.eye(width, min(count, width - first), -first, square.dtype)
                square[:, first : first + count] = self(columns)[1]
            return square
        link, double = self.form.matrix.link(), np.result_type(self.form.dtype, np.float64)
        lineup = link.current()
        size = (2 + link.matrix.sums_held(lineup.workers, double)) * double.itemsize * width**2
        lineup.room.require(size, "The Gram matrix", "Multiply by the operator instead")
        found: Sum = self._on_workers(None, standard.center if standard else None)
        square = standard.divide(standard.divide(found.summary).T).T if standard else found.summary
        return np.ascontiguousarray(square, self.form.dtype)
