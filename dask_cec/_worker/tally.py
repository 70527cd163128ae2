"""Calling a fold on slabs, and adding up what it returns."""

from collections.abc import Callable, Sequence
from contextvars import copy_context
from time import perf_counter
from typing import Any

import numpy as np

from dask_cec._coding.folds import Fold, Where
from dask_cec._engine.engine import CancelCheck
from dask_cec._errors import JobCancelledError
from dask_cec._kernels.csr import Rows
from dask_cec._planning.steps import StepJob, Sum
from dask_cec._protocol.internals import comms
from dask_cec._types import Array


class FoldError(Exception):
    """The user's function raised. That is no fault of this worker's."""

    def __init__(self, error: BaseException) -> None:
        self.pickled = comms.pickle_error(error)


class Tally:
    """Serves one thread. ``rounding`` is the precision that rows were decoded in, if they were."""

    def __init__(
        self, fold: Fold, job: StepJob, raise_if_cancelled: CancelCheck, rounding: float = 0.0
    ) -> None:
        # The rows that have been gone through, and the time spent in the fold.
        self.rows = 0
        self.seconds = 0.0
        self._fold = fold
        self._shift = job.shift
        self._is_masked = job.is_masked
        self._raise_if_cancelled = raise_if_cancelled
        self._rounding = rounding
        # The user's function gets NumPy's warnings, which our own arithmetic silences.
        self._as_the_user = copy_context().run
        self._summary: Any = None
        self._weight: Any = None if self._shift is None else 0.0

    def add(self, z: Array, data: Sequence[Array], own: slice) -> Array | None:
        """Fold a slab of ``X @ w``, whose row data is ``own`` of ``data``. Return its weights."""
        chosen, data = self._choose(len(z), data, own)
        if chosen is not None and not len(chosen):
            return None
        if self._shift is not None:
            z -= self._shift
        weights = self._call(z if chosen is None else z[chosen], None, data)
        if weights is not None and self._shift is not None:
            double = np.result_type(z.dtype, np.float64)
            self._weight += weights.reshape(len(weights), -1).sum(axis=0, dtype=double)
        if weights is None or chosen is None:
            return weights
        spread = np.zeros(z.shape, weights.dtype)
        spread[chosen] = weights
        return spread

    def add_rows(
        self, take: Callable[[Array | None], Rows], data: Sequence[Array], own: slice, rows: range
    ) -> None:
        """Fold some of the matrix's own ``rows``. ``take`` gives the chosen, shifted, or all."""
        chosen, data = self._choose(len(rows), data, own)
        place = slice(rows.start, rows.stop, rows.step)
        if chosen is None:
            self._call(take(None), Where(place, self._rounding), data)
        elif len(chosen):
            self._call(take(chosen), Where(rows.start + rows.step * chosen, self._rounding), data)

    def add_fused(self, rows: int, summary: float | None, weight: Array) -> None:
        """Count what a compiled loop did in the fold's place."""
        self._raise_if_cancelled()
        self.rows += rows
        self._note(summary)
        self._weight = None if self._shift is None else self._weight + weight

    def _choose(
        self, rows: int, data: Sequence[Array], own: slice
    ) -> tuple[Array | None, Sequence[Array]]:
        self._raise_if_cancelled()
        self.rows += rows
        data = [array[own] for array in data]
        if not self._is_masked or data[0].all():
            return None, data[self._is_masked :]
        chosen = np.flatnonzero(data[0])
        return chosen, [array[chosen] for array in data[1:]]

    def _call(self, z: Rows, where: Where | None, data: Sequence[Array]) -> Array | None:
        began = perf_counter()
        try:
            summary, weights = self._as_the_user(self._fold, z, where, *data)
        except JobCancelledError:
            raise
        except BaseException as error:
            raise FoldError(error) from None
        self._note(summary)
        self.seconds += perf_counter() - began
        return weights

    def _note(self, summary: Any) -> None:
        self._summary = summary if self._summary is None else self._summary + summary

    def sum(self, gradient: Array | None) -> Sum:
        return Sum(self._summary, gradient, self._weight)
