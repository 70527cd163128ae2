"""A guess at the inverse Hessian of a table with many levels, with no square of them.

One category's own block is diagonal. So the Hessian is taken whole in a few *leading* columns: the
numbers, the intercept and the smaller categories. If one category is left, the guess is exact.
"""

from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from dask_cec._client import fitting
from dask_cec.ml._design import Design
from dask_cec.ml._losses import MeanLoss
from dask_cec.ml._types import Array, MatVec

# The most leading columns, and the most entries that their categories may add to the Hessian.
_MOST_LEADING = 600
_MOST_ENTRIES = 1 << 21
# This share of the diagonal is added, since the levels of two categories are dependent.
_DAMPING = 1e-9


class _Measured(NamedTuple):
    """The leading columns of a Hessian."""

    hessian: Array
    # How many were measured before it.
    number: int


# A cross-validation's models share their fold's latest.
_LATEST: WeakKeyDictionary[Design, _Measured] = WeakKeyDictionary()


class LevelPreconditioner:
    """Make one with `of`."""

    def __init__(self, loss: MeanLoss, order: Array, numbers: int, count: int, others: int) -> None:
        """``order`` begins with the ``numbers``, among ``count`` leading columns.

        The rest are the levels of so many ``others`` categories.
        """
        self._numbers = numbers
        self._loss = loss
        self._order = order
        self._count = count
        self._others = others
        self._used = -1

    @classmethod
    def of(cls, loss: MeanLoss) -> "LevelPreconditioner | None":
        """Return None unless the loss has one output, on a table whose numbers are few enough."""
        design = loss.design
        categories = fitting.categories(design.view)
        if categories is None or loss.shape[1] > 1:
            return None
        is_level = categories >= 0
        centers, _ = loss.whole.steps.column_terms()
        if centers[is_level].any() and not loss.intercept:
            return None
        numbers = int((~is_level).sum())
        if numbers > _MOST_LEADING or not design.has_room_for((numbers + 1) * (design.width + 1)):
            return None
        sizes = np.bincount(categories[is_level])
        # The largest is as exact if it is not leading.
        levels = np.sort(sizes[sizes > 0])[:-1].cumsum()
        fits = (numbers + levels <= _MOST_LEADING) & (levels * design.width <= _MOST_ENTRIES)
        fits &= design.has_room_for((numbers + levels + 1) * (design.width + 1))
        count = numbers + int(levels[fits].max(initial=0))
        order = np.lexsort((categories, np.append(sizes, 0)[categories]))
        return cls(loss, order, numbers, count, len(levels) + 1 - int(fits.sum()))

    def measure(self, w: Array) -> None:
        """Take the Hessian at ``w``, unless another model has taken one that we have not used."""
        self._used = self._loss.whole.call(partial(self._measure, w)).number

    def _measure(self, w: Array) -> _Measured:
        loss = self._loss
        latest = _LATEST.get(loss.design)
        if latest is None or latest.number == self._used:
            part = loss.whole.on_columns(self._order)
            hessian = part.leading_hessian(w[self._places], self._count, is_first=latest is None)
            latest = _LATEST[loss.design] = _Measured(hessian, self._used + 1)
        return latest

    @property
    def _places(self) -> Array:
        """Where the coefficients are, in the Hessian's order."""
        return np.append(self._order, np.arange(self._loss.design.width, self._loss.shape[0]))

    def inverse(self, l2: Array) -> MatVec:
        """Return the product with the guess, once a Hessian has been measured."""
        loss = self._loss
        width = loss.design.width
        hessian = _LATEST[loss.design].hessian
        centers, scales = (terms[self._order] for terms in loss.whole.steps.column_terms())
        centers[: self._numbers] = 0  # those were centred as they were squared

        places = self._places
        is_free = loss.is_free[places]
        leading = np.r_[: self._count, width : len(places)]
        own_columns = np.flatnonzero(is_free[leading])
        leading = leading[own_columns]
        rest = self._count + np.flatnonzero(is_free[self._count : width])
        added = (l2 + _DAMPING * loss.diagonal)[places]
        # Several categories' block is no more than their number times its diagonal.
        diagonal = (self._others + _DAMPING) * hessian[rest, -1].clip(0) / scales[rest] + added[
            rest
        ]
        between = hessian[np.ix_(rest, own_columns)]
        square = hessian[np.ix_(leading, own_columns)]
        extra = added[leading] + _DAMPING * np.abs(square.diagonal())
        weighted = between / np.sqrt(diagonal)[:, None]
        solve = _solver(square - weighted.T @ weighted, extra)

        def times(residuals: Array) -> Array:
            ordered = residuals.reshape(len(residuals), -1)[places]
            if loss.intercept:
                ordered[:-1] += np.outer(centers, ordered[-1])
            steps = np.zeros(ordered.shape)
            alone = ordered[rest] / diagonal[:, None]
            steps[leading] = solve(ordered[leading] - between.T @ alone)
            steps[rest] = alone - between @ steps[leading] / diagonal[:, None]
            if loss.intercept:
                steps[-1] += centers @ steps[:-1]
            result = np.empty(steps.shape)
            result[places] = steps
            return result.reshape(residuals.shape)

        return times


def _solver(square: Array, extra: Array) -> MatVec:
    """Return the division by ``square``, with ``extra`` on its diagonal, or more if need be."""
    while True:
        try:
            # NumPy's, or the threads of SciPy's BLAS would fight those of NumPy's for the cores.
            factor = np.linalg.cholesky(square + np.diag(extra)).T, False
        except np.linalg.LinAlgError:
            extra = 100 * extra
        else:
            return partial(scipy.linalg.cho_solve, factor, check_finite=False)
