"""The replicated scheme: a shard is a block of rows with several holders."""

from collections.abc import Sequence

from dask_cec._placement.replicated.placement import ReplicatedPlacement
from dask_cec._placement.replicated.sizing import size_replicas
from dask_cec._planning import flow
from dask_cec._planning.replicated.products import ReplicatedPlanningMatrix, ReplicatedStep
from dask_cec._planning.sharing import share
from dask_cec._planning.spans import Span
from dask_cec._planning.workers import LiveWorker
from dask_cec._protocol.settings import Settings
from dask_cec._schemes.scheme import OWN_ROWS, Scheme, Sketch
from dask_cec._store.reading import Reader
from dask_cec._store.replicated.layout import ReplicatedManifest


class ReplicatedScheme(Scheme):
    step = ReplicatedStep
    sizer = staticmethod(size_replicas)

    def __init__(self, manifest: ReplicatedManifest, settings: Settings) -> None:
        super().__init__(manifest, settings)
        self._manifest = manifest
        layout = manifest.layout
        self.geometry = layout.blocks
        form = layout.blocks, layout.shape, layout.dtype
        self._matrix = ReplicatedPlanningMatrix(
            *form, is_sparse=layout.is_sparse, repeatable=self.repeatable
        )

    def prepare(self, shard_count: int) -> None:
        flow.solver()

    def planner(self, reader: Reader) -> ReplicatedPlanningMatrix:
        flow.solver()
        return self._matrix

    def placement(self) -> ReplicatedPlacement:
        rules = self._settings.heal_after, self._settings.tolerate_domains
        tolerate = self._manifest.tolerate
        usual = self._manifest.usual_shards
        return ReplicatedPlacement(self.data_shards, tolerate, usual, *rules)

    def loads(self, workers: Sequence[LiveWorker]) -> list[float]:
        spans = self.geometry.spans()
        shares = share(self.geometry, spans, workers, whole=self.repeatable)
        return [0.0] * len(workers) if shares.absent else shares.loads(self.geometry, workers)

    def batches(self, span: Span) -> list[Span]:
        shard, start, stop = span
        layout = self._manifest.layout
        stripes = map(layout.matrix_rows, layout.stripes_in(start, stop))
        return [(shard, max(rows.start, start), min(rows.stop, stop)) for rows in stripes]

    def sketch(self, workers: Sequence[LiveWorker]) -> Sketch | None:
        if (plan := self._matrix.complete([], workers, ())) is None:
            return None
        return Sketch(OWN_ROWS, [(0, 1)], plan)
