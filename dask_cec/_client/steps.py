"""A fold with its row data, from the client's side: checked, copied once, and freed with it."""

import math
import uuid
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np

from dask_cec._client.matrix import ClientMatrix, Precision
from dask_cec._client.subsets import Index, scattered
from dask_cec._coding.folds import Fold, Loss
from dask_cec._engine.driver import Driver
from dask_cec._errors import CannotIsolateError, NotEnoughShardsError, loss_under_deaths, warn
from dask_cec._inputs import arguments
from dask_cec._planning.guests import Guest, GuestStep
from dask_cec._planning.steps import PackedFold, Step, Sum
from dask_cec._types import Array


def as_row_data(given: Any, name: str, rows: int) -> Array:
    array = arguments.as_array(given, name)
    if isinstance(array, da.Array) and array.ndim and not abs(array.shape[0] - rows) > 0:
        # Once, so that a worker that is sent its rows later gets the same ones.
        array = arguments.computed(array, name)
    if array.shape[:1] != (rows,):
        raise ValueError(
            f"{name} has shape {array.shape}, and the matrix has {rows} rows. Give one entry for "
            "each row; a loss can take anything else from a closure or functools.partial."
        )
    return np.asarray(array)


class ClientFold:
    def __init__(
        self,
        matrix: ClientMatrix,
        fold: Fold,
        row_data: Sequence[Array] = (),
        rows: Index | None = None,
    ) -> None:
        """If only some ``rows`` are to be folded, ``row_data`` is theirs alone."""
        if rows is not None:
            height = matrix.spec.manifest.layout.shape[0]
            row_data = [scattered(a, rows, height) for a in (np.ones(len(rows), bool), *row_data)]
        try:
            pickled = cloudpickle.dumps(fold)
        except Exception as error:
            raise TypeError(
                f"loss cannot be sent to the workers: {error}. Make it a plain function, and pass "
                "its arrays as row data."
            ) from None
        dealt = [matrix.link().scheme.deal(array) for array in row_data]
        blocks = tuple(rows for rows, _ in dealt)
        size = sum(size for _, size in dealt)
        self._guest = Guest(fold.name) if isinstance(fold, Loss) else None
        self._matrix = matrix
        self._size = size
        self._start(PackedFold("", pickled, blocks, rows is not None))

    def _start(self, packed: PackedFold) -> None:
        matrix = self._matrix
        size = self._size
        link = self._matrix.link()
        name = uuid.uuid4().hex
        try:
            link.scheduler.call("keep_row_data", matrix.spec.id, matrix.handle, name, size)
            weakref.finalize(
                self, link.scheduler.tell, "drop_row_data", matrix.spec.id, name
            ).atexit = False
            self._packed = replace(packed, id=name)
        except BaseException:
            # Now, since a notebook keeps the traceback, and with it this object.
            link.scheduler.give_back("drop_row_data", matrix.spec.id, name)
            raise

    def __getstate__(self) -> tuple[Any, ...]:
        return self._matrix, replace(self._packed, id=""), self._size, self._guest

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        """A copy has a life of its own, which begins with its first step."""
        self._matrix, self._packed, self._size, self._guest = state

    def __call__(
        self,
        w: Array | None,
        shift: Array | None = None,
        precision: Precision | None = None,
        **options: Any,
    ) -> Sum:
        """Fold ``X @ w - shift``, or with no ``w`` the rows themselves. See `StepJob`."""
        if not self._packed.id:
            self._start(self._packed)
        link = self._matrix.link()
        timeout = self._matrix.spec.settings.timeout
        with self._matrix.driver(precision) as driver:
            new_step = partial(
                link.scheme.step, driver.matrix, self._packed, w, shift, timeout, **options
            )
            if w is None:
                return driver.finish(new_step())
            double = np.result_type(link.matrix.dtype, w.dtype, np.float64)
            columns = math.prod(w.shape[1:])
            copies = 3 + driver.sums_held(double)
            driver.room.require_short_side(len(w), columns, double.itemsize, copies)
            if (guest := self._guest) is None:
                return driver.finish(new_step())
            if w.shape[1:] not in guest.tried:
                # With a driver of its own, since a few rows say nothing of anyone's speed.
                _host(Driver(link, timeout, warn), new_step, guest, is_trial=True)
                guest.tried.add(w.shape[1:])
            return _host(driver, new_step, guest)


def _host(
    driver: Driver, new_step: Callable[[], Step], guest: Guest, *, is_trial: bool = False
) -> Sum:
    step = GuestStep(new_step(), guest, is_trial=is_trial)
    try:
        return driver.finish(step)
    except NotEnoughShardsError as error:
        if step.deaths:
            error.args = (f"{loss_under_deaths(guest.name, step.deaths)} {error}",)
        raise
    except CannotIsolateError:
        guest.can_isolate = False
    return _host(driver, new_step, guest, is_trial=is_trial)


def as_weights(given: Any, rows: int) -> Array:
    weights = as_row_data(given, "weights", rows)
    if weights.ndim != 1 or weights.dtype.kind == "c":
        raise ValueError(
            f"weights must be one real number for each row; got shape {weights.shape} and "
            f"dtype {weights.dtype}."
        )
    return weights
