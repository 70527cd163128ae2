"""Row data from the client's side: checked, copied once, and freed on the workers with its copy."""

import uuid
import weakref
from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np

from dask_cec._client.matrix import ClientMatrix
from dask_cec._client.subsets import Index, bounds, moved, scattered
from dask_cec._inputs import arguments
from dask_cec._planning.row_vectors import RowVector
from dask_cec._types import Array


def as_row_data(given: Any, name: str, rows: int) -> Array:
    """Return a NumPy array with an entry for each of so many rows, or raise."""
    array = arguments.as_array(given, name)
    if isinstance(array, da.Array) and array.ndim:
        length = array.shape[0]
        if length == rows or np.isnan(length):
            # Once, so that a worker that is sent its rows later gets the same ones.
            array = arguments.computed(array, name)
    if array.shape[:1] != (rows,):
        raise ValueError(
            f"{name} has shape {array.shape}, and the matrix has {rows} rows. Give one entry for "
            "each row; a loss can take anything else from a closure or functools.partial."
        )
    return np.asarray(array)


def as_weights(given: Any, rows: int) -> Array:
    weights = as_row_data(given, "weights", rows)
    if weights.ndim != 1 or weights.dtype.kind == "c":
        raise ValueError(
            f"weights must be one real number for each row; got shape {weights.shape} and "
            f"dtype {weights.dtype}."
        )
    return weights


class Cached:
    """A row vector or a pickled loss, which workers may cache for as long as this object lives.

    Any number of steps may use it. A pickled copy has a life of its own, from its first use.
    """

    def __init__(self, matrix: ClientMatrix, source: RowVector | bytes) -> None:
        self.source = source
        self._matrix = matrix
        self._id: str | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Cached, (self._matrix, self.source)

    @classmethod
    def of_rows(cls, matrix: ClientMatrix, values: Array, index: Index | None) -> "Cached":
        """Copy the ``values`` of the matrix's rows ``index``, which is not empty. None is all."""
        rows = range(len(values))
        if index is not None:
            rows = bounds(index)
            values = scattered(values, moved(index, -rows.start), len(rows))
        planner = matrix.link().matrix
        parts = {}
        for span in planner.clipped(planner.spans_covering(rows), rows):
            numbers = planner.rows_of(span)
            place = slice(numbers.start - rows.start, numbers.stop - rows.start, numbers.step)
            parts[span] = values[place].copy()
        return cls(matrix, RowVector(parts))

    @property
    def id(self) -> str:
        """The name that it has on the workers. The scheduler must first find room for it."""
        if self._id is None:
            name = self._reserve()
            self._id = self._id or name  # another thread may have been quicker
        return self._id

    def _reserve(self) -> str:
        matrix = self._matrix
        scheduler = matrix.link().scheduler
        name = uuid.uuid4().hex
        parts = [] if isinstance(self.source, bytes) else self.source.values.values()
        bytes_per_shard = max((part.nbytes for part in parts), default=0)
        try:
            scheduler.call("keep_row_data", matrix.spec.id, matrix.handle, name, bytes_per_shard)
            finalizer = weakref.finalize(
                self, scheduler.tell, "drop_row_data", matrix.spec.id, name
            )
            finalizer.atexit = False
        except BaseException:
            scheduler.give_back("drop_row_data", matrix.spec.id, name)
            raise
        return name

    def release(self) -> None:
        """Free it on the workers now. Another use would cache it again."""
        name = self._id
        self._id = None
        if name is not None:
            with suppress(RuntimeError):  # the matrix has been released, and this with it
                scheduler = self._matrix.link().scheduler
                scheduler.give_back("drop_row_data", self._matrix.spec.id, name)


def reserve_all(values: list[Cached]) -> None:
    """Find room on the workers for all of these, or for none."""
    try:
        for value in values:
            value.id  # noqa: B018 (it reserves)
    except BaseException:
        # Now, since a notebook keeps the traceback, and with it these objects.
        for value in values:
            value.release()
        raise
