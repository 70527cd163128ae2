"""A fold with its row data, from the client's side: checked, copied once, and freed with it."""

import uuid
import weakref
from collections.abc import Sequence
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np

from dask_cec._client import inputs
from dask_cec._client.matrix import ClientMatrix
from dask_cec._coding import moments
from dask_cec._coding.folds import Fold
from dask_cec._coding.moments import Moments
from dask_cec._planning.steps import FoldSource, Sum
from dask_cec._types import Array


def as_row_data(given: Any, name: str, rows: int) -> Array:
    array = inputs.as_array(given, name)
    if isinstance(array, da.Array) and array.ndim and not abs(array.shape[0] - rows) > 0:
        # Once, so that a worker that is sent its rows later gets the same ones.
        array = inputs.computed(array, name)
    if array.shape[:1] != (rows,):
        raise ValueError(
            f"{name} has shape {array.shape}, and the matrix has {rows} rows. Give one entry for "
            "each row; a loss can take anything else from a closure or functools.partial."
        )
    return np.asarray(array)


class ClientFold:
    def __init__(self, matrix: ClientMatrix, fold: Fold, row_data: Sequence[Array] = ()) -> None:
        try:
            pickled = cloudpickle.dumps(fold)
        except Exception as error:
            raise TypeError(
                f"loss cannot be sent to the workers: {error}. Make it a plain function, and pass "
                "its arrays as row data."
            ) from None
        dealt = [matrix.link().scheme.deal(array) for array in row_data]
        blocks, size = tuple(rows for rows, _ in dealt), sum(size for _, size in dealt)
        self._start(matrix, pickled, blocks, size)

    def _start(
        self, matrix: ClientMatrix, fold: bytes, blocks: tuple[Sequence[Array], ...], size: int
    ) -> None:
        link, name = matrix.link(), uuid.uuid4().hex
        self._matrix, self._source, self._size = matrix, FoldSource(name, fold, blocks), size
        link.call("keep_row_data", matrix.spec.id, matrix.handle, name, size)
        weakref.finalize(self, link.tell, "drop_row_data", matrix.spec.id, name).atexit = False

    def __getstate__(self) -> tuple[Any, ...]:
        return self._matrix, self._source.fold, self._source.row_data, self._size

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        """A copy has a life of its own, which begins with its first step."""
        self._matrix, self._source, self._size = state[0], FoldSource("", *state[1:3]), state[3]

    def __call__(self, w: Array | None, shift: Array | None = None) -> Sum:
        """Fold ``X @ w - shift``, or with no ``w`` the rows themselves."""
        if not self._source.id:
            self._start(*self.__getstate__())
        with self._matrix.driver() as driver:
            link, timeout = self._matrix.link(), self._matrix.spec.settings.timeout
            step = link.scheme.step(matrix := link.matrix, self._source, w, shift, timeout)
            if w is not None:
                driver.room.require_short_side(matrix.shape[1], step.columns, 8, copies=4)
            return driver.finish(step)


def moments_of(matrix: ClientMatrix, axis: int) -> Moments:
    """Return the moments along an axis of the matrix as it is stored."""
    layout = matrix.link().matrix
    if axis not in matrix.moments:
        if 0 in layout.shape:
            undefined = np.full(layout.shape[1 - axis], np.nan)
            return Moments(layout.shape[axis], undefined, undefined)
        found = ClientFold(matrix, moments.of_rows if axis else moments.of_columns)(None).summary
        matrix.moments[axis] = moments.joined(found, layout.shape[0]) if axis else found.total()
    return matrix.moments[axis]
