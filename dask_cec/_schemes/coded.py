"""The coded scheme: any ``data_shards`` of its shards decode."""

from collections.abc import Sequence

from dask_cec._coding import generator
from dask_cec._coding.code import Code
from dask_cec._placement.coded.placement import CodedPlacement
from dask_cec._placement.coded.sizing import size_code
from dask_cec._planning.coded import cover
from dask_cec._planning.coded.geometry import EvenShards
from dask_cec._planning.coded.products import CodedPlanningMatrix
from dask_cec._planning.coded.steps import CodedStep
from dask_cec._planning.sharing import Shares, share
from dask_cec._planning.spans import Span
from dask_cec._planning.workers import LiveWorker
from dask_cec._protocol.settings import Settings
from dask_cec._schemes.scheme import OWN_ROWS, Scheme, Sketch
from dask_cec._store.coded.layout import CodedManifest
from dask_cec._store.coded.reading import CodedReader
from dask_cec._store.reading import Reader
from dask_cec._types import Array

# A stripe has a chunk for each data shard, so one chunk may be very small.
_BATCH_BYTES = 16 << 20


class CodedScheme(Scheme):
    step = CodedStep
    sizer = staticmethod(size_code)

    def __init__(self, manifest: CodedManifest, settings: Settings) -> None:
        super().__init__(manifest, settings)
        self._manifest = manifest
        self._layout = manifest.layout
        self.geometry: EvenShards = EvenShards(self.data_shards, self._layout.shard_shape[0])
        # The generator in use is the scheduler's, which comes with the lineup.
        self._code = Code.empty(self.data_shards, self._layout.dtype)

    @property
    def waits_for_the_late(self) -> bool:
        return self.repeatable

    @property
    def avoids_parity(self) -> bool:
        return bool(self._manifest.has_unequal_columns)

    @property
    def shard_count(self) -> int:
        return self._code.shard_count

    def parity_beyond(self, shard_count: int) -> Array | None:
        return self._code.parity if self.shard_count > shard_count else None

    def learn(self, parity: Array | None) -> None:
        if parity is not None:
            self._code.learn(parity)

    def prepare(self, shard_count: int) -> None:
        self.learn(generator.extend(self._code.parity, shard_count - self.data_shards))

    def planner(self, reader: Reader) -> CodedPlanningMatrix:
        assert isinstance(reader, CodedReader)
        form = self._layout.shape, self._layout.dtype, self.repeatable
        return CodedPlanningMatrix(self._code, reader.exponents(), *form, self.avoids_parity)

    def placement(self) -> CodedPlacement:
        rules = self._settings.heal_after, self._settings.tolerate_domains
        return CodedPlacement(self.data_shards, self._manifest.tolerate, self.shard_count, *rules)

    def _computing(self, workers: Sequence[LiveWorker]) -> Sequence[LiveWorker]:
        return cover.on_data_shards(workers, self.data_shards) if self.repeatable else workers

    def _own_rows(self, workers: Sequence[LiveWorker]) -> Shares | None:
        """Return the shares of the matrix's own rows, if a product would use those."""
        if not self.avoids_parity:
            return self.geometry.on_loans(workers)
        shares = share(self.geometry, self.geometry.spans(), workers)
        return None if shares.absent else shares

    def loads(self, workers: Sequence[LiveWorker]) -> list[float]:
        shares = self._own_rows(workers)
        if shares is not None:
            return shares.loads(self.geometry, workers)
        computing = self._computing(workers)
        loads = zip(computing, cover.loads(computing, self.data_shards), strict=True)
        by_address = {worker.address: load for worker, load in loads}
        return [by_address.get(worker.address, 0.0) for worker in workers]

    def batches(self, span: Span) -> list[Span]:
        shard, start, stop = span
        layout = self._layout
        height = layout.chunk_rows * max(1, _BATCH_BYTES * layout.stripes // layout.shard_bytes)
        tops = range(start - start % height, stop, height)
        return [(shard, max(top, start), min(top + height, stop)) for top in tops]

    def sketch(self, workers: Sequence[LiveWorker]) -> Sketch | None:
        height = self._layout.shard_shape[0]
        if (shares := self._own_rows(workers)) is not None:
            return Sketch(OWN_ROWS, [(0, 1)], shares.jobs)
        if (plan := cover.plan(self._computing(workers), self._code, height)) is None:
            return None
        return Sketch(
            f"A colour is a row set, which {self.data_shards} shards compute. "
            "Grey rows are left to other shards.",
            [(rows.start / height, rows.stop / height) for rows, _ in plan.cover.row_sets],
            plan.jobs,
        )
