"""Row data from the client's side: copied once, and freed on the workers with its copy."""

import math
import uuid
import weakref
from contextlib import suppress
from typing import Any

from dask_cec._client.matrix import ClientMatrix
from dask_cec._client.subsets import Index, bounds, moved, scattered
from dask_cec._ops.row_rules import RowRule
from dask_cec._planning.row_vectors import RowVector, Source
from dask_cec._schemes import reader_of
from dask_cec._store.extras_io import RowDataReader
from dask_cec._types import Array


class Cached:
    """A row vector, its rule or a pickled loss, which workers cache while this object lives.

    Any number of steps may use it. A pickled copy has a life of its own, from its first use.
    """

    def __init__(self, matrix: ClientMatrix, source: Source) -> None:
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

    def evaluated(self, rows: range) -> Array:
        """Work out our rule here, for some of the matrix's rows."""
        assert isinstance(self.source, RowRule)
        spec = self._matrix.spec
        reader = RowDataReader(reader_of(spec.location, spec.manifest), spec.manifest)
        return reader.values(self.source, rows)

    def _bytes_per_shard(self) -> int:
        if isinstance(self.source, bytes):
            return 0
        if not isinstance(self.source, RowRule):
            return max((part.nbytes for part in self.source.values.values()), default=0)
        none = self.evaluated(range(0))
        spans = self._matrix.link().matrix.spans_covering(range(self._matrix.shape[0]))
        height = max((stop - start for _, start, stop in spans), default=0)
        return height * math.prod(none.shape[1:]) * none.itemsize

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
        bytes_per_shard = self._bytes_per_shard()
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
