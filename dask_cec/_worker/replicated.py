"""A replicated matrix on a worker. Blocks keep their own type, and are multiplied as doubles."""

import copy
from collections.abc import Iterator

from dask_cec._kernels.rows import RowBlock
from dask_cec._planning.spans import Span
from dask_cec._protocol.messages import LoadResult
from dask_cec._store.reading import Reader
from dask_cec._store.replicated.stripes import ReplicatedReader
from dask_cec._worker.matrix import WorkerMatrix


class ReplicatedWorkerMatrix(WorkerMatrix):
    def _load(
        self, reader: Reader, shards: tuple[int, ...]
    ) -> tuple[dict[Span, RowBlock], LoadResult]:
        assert isinstance(reader, ReplicatedReader)
        loaded = {}
        for shard in shards:
            for first, block in self._read(reader, reader.layout.blocks.span(shard)):
                loaded[shard, first, first + len(block)] = block
                if self.cancelled.is_set():
                    raise InterruptedError("The load was cancelled.")
        return loaded, LoadResult([], None, [])

    def _read(self, reader: Reader, span: Span) -> Iterator[tuple[int, RowBlock]]:
        assert isinstance(reader, ReplicatedReader)
        _, start, stop = span
        for stripe in reader.layout.stripes_in(start, stop):
            first = reader.layout.stripe_bounds[stripe]
            yield max(start, first), reader.stripe(stripe)[max(0, start - first) : stop - first]

    def _read_loan(self, reader: Reader, span: Span) -> RowBlock:
        ((_, block),) = self._read(reader, span)  # it lies within one stripe
        return copy.copy(block)
