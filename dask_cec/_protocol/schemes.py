"""What differs between a coded matrix and a replicated one, as every process needs to know it.

In both, products can be answered while ``data_shards`` different shards are live.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from dask_cec._coding.code import Code
from dask_cec._placement.coded.placement import CodedPlacement
from dask_cec._placement.coded.sizing import size_code
from dask_cec._placement.placement import Placement
from dask_cec._placement.replicated.placement import ReplicatedPlacement
from dask_cec._placement.replicated.sizing import size_replicas
from dask_cec._placement.sizing import Sizer
from dask_cec._planning import flow
from dask_cec._planning.coded import cover
from dask_cec._planning.coded.products import CodedPlanningMatrix
from dask_cec._planning.coded.steps import CodedStep
from dask_cec._planning.products import PlanningMatrix
from dask_cec._planning.replicated.products import ReplicatedPlanningMatrix, ReplicatedStep
from dask_cec._planning.steps import Step
from dask_cec._planning.workers import LiveWorker
from dask_cec._protocol.settings import Settings
from dask_cec._store.coded.layout import CodedManifest
from dask_cec._store.coded.reading import CodedReader
from dask_cec._store.location import Location
from dask_cec._store.manifests import Manifest
from dask_cec._store.reading import Reader
from dask_cec._store.replicated.layout import ReplicatedManifest
from dask_cec._store.replicated.stripes import ReplicatedReader
from dask_cec._types import Array

Band = tuple[float, float]


@dataclass(frozen=True)
class Sketch:
    """A plan for drawing. Rows are fractions of a shard's height."""

    # The rows that are drawn in one colour.
    bands: list[Band]
    # The rows that are computed, by address and shard.
    rows: dict[tuple[str, int], list[Band]]


class Scheme(ABC):
    name: ClassVar[str]
    step: ClassVar[type[Step]]
    # Whether going around a late worker would change the bits that ``cec.balance`` promises.
    is_patient = False

    @property
    @abstractmethod
    def sizer(self) -> Sizer: ...

    @property
    @abstractmethod
    def caption(self) -> str:
        """How to read a `sketch`."""

    @abstractmethod
    def reader(self, location: Location) -> Reader: ...

    @abstractmethod
    def planner(self, reader: Reader) -> PlanningMatrix: ...

    @abstractmethod
    def placement(self, parity: Array, settings: Settings) -> Placement: ...

    @abstractmethod
    def loads(self, workers: Sequence[LiveWorker]) -> list[float]:
        """Return each worker's optimal load, or zeros if together they cannot answer."""

    def shares(self, workers: Sequence[LiveWorker]) -> dict[str, float]:
        """Return, by address, the loads that a product gives."""
        return dict(zip((w.address for w in workers), self.loads(workers), strict=True))

    @abstractmethod
    def warm_up(self) -> None:
        """Do whatever would make the first plan slow. It may block."""

    @abstractmethod
    def deal(self, array: Array) -> tuple[Sequence[Array], int]:
        """Copy row data. Return what each shard's spans index, and the most bytes for a shard."""

    @abstractmethod
    def sketch(self, workers: Sequence[LiveWorker], code: Code) -> Sketch | None: ...


class CodedScheme(Scheme):
    name, step = "coded", CodedStep

    def __init__(self, manifest: CodedManifest, balance: str) -> None:
        self._manifest, self._layout = manifest, manifest.layout
        self.is_patient = balance == "data"

    @property
    def sizer(self) -> Sizer:
        return size_code

    @property
    def caption(self) -> str:
        return (
            f"A colour is a row set, which {self._layout.data_shards} shards compute. "
            "Grey rows are left to other shards."
        )

    def reader(self, location: Location) -> CodedReader:
        return CodedReader(location, self._manifest)

    def planner(self, reader: Reader) -> CodedPlanningMatrix:
        assert isinstance(reader, CodedReader)
        layout = self._layout
        # The generator in use is the scheduler's, which comes with the lineup.
        code = Code.empty(layout.data_shards, layout.dtype)
        return CodedPlanningMatrix(
            code, reader.exponents(), layout.shape, layout.dtype, self.is_patient
        )

    def placement(self, parity: Array, settings: Settings) -> CodedPlacement:
        count, rules = self._layout.data_shards, (settings.heal_after, settings.tolerate_domains)
        return CodedPlacement(count, self._manifest.tolerate, count + len(parity), *rules)

    def loads(self, workers: Sequence[LiveWorker]) -> list[float]:
        return cover.loads(workers, self._layout.data_shards)

    def shares(self, workers: Sequence[LiveWorker]) -> dict[str, float]:
        return super().shares(self._computing(workers))

    def _computing(self, workers: Sequence[LiveWorker]) -> Sequence[LiveWorker]:
        count = self._layout.data_shards
        return cover.on_data_shards(workers, count) if self.is_patient else workers

    def warm_up(self) -> None:
        pass

    def deal(self, array: Array) -> tuple[Sequence[Array], int]:
        count = self._layout.data_shards
        dealt = [array[n::count].copy() for n in range(count)]
        return dealt, dealt[0].nbytes

    def sketch(self, workers: Sequence[LiveWorker], code: Code) -> Sketch | None:
        height = self._layout.shard_shape[0]
        if (plan := cover.plan(self._computing(workers), code, height)) is None:
            return None
        rows = defaultdict(list)
        for address, spans in plan.jobs.items():
            for shard, start, stop in spans.tolist():
                rows[address, shard].append((start / height, stop / height))
        return Sketch([(b.start / height, b.stop / height) for b, _ in plan.cover.row_sets], rows)


class ReplicatedScheme(Scheme):
    name, step = "replicated", ReplicatedStep

    def __init__(self, manifest: ReplicatedManifest, balance: str) -> None:
        self._manifest, self._layout = manifest, (layout := manifest.layout)
        self._planner = ReplicatedPlanningMatrix(
            layout.blocks,
            layout.shape,
            layout.dtype,
            is_sparse=layout.is_sparse,
            repeatable=balance == "data",
        )

    @property
    def sizer(self) -> Sizer:
        return size_replicas

    @property
    def caption(self) -> str:
        return "Its worker computes the coloured rows, and leaves the grey ones to another copy."

    def reader(self, location: Location) -> ReplicatedReader:
        return ReplicatedReader(location, self._manifest)

    def planner(self, reader: Reader) -> ReplicatedPlanningMatrix:
        self.warm_up()
        return self._planner

    def placement(self, parity: Array, settings: Settings) -> ReplicatedPlacement:
        manifest, rules = self._manifest, (settings.heal_after, settings.tolerate_domains)
        count = self._layout.data_shards
        return ReplicatedPlacement(count, manifest.tolerate, manifest.usual_shards, *rules)

    def loads(self, workers: Sequence[LiveWorker]) -> list[float]:
        return self._planner.loads(workers)

    def warm_up(self) -> None:
        flow.solver()

    def deal(self, array: Array) -> tuple[Sequence[Array], int]:
        spans = map(self._layout.blocks.span, range(count := self._layout.data_shards))
        return [array.copy()] * count, max(array[start:stop].nbytes for _, start, stop in spans)

    def sketch(self, workers: Sequence[LiveWorker], code: Code) -> Sketch | None:
        if (plan := self._planner.complete([], workers, ())) is None:
            return None
        rows = defaultdict(list)
        for address, spans in plan.items():
            for shard, start, stop in spans.tolist():
                _, first, last = self._layout.blocks.span(shard)
                rows[address, shard].append(
                    ((start - first) / (last - first), (stop - first) / (last - first))
                )
        return Sketch([(0, 1)], rows)


def scheme_of(manifest: Manifest, balance: str = "speed") -> Scheme:
    if isinstance(manifest, ReplicatedManifest):
        return ReplicatedScheme(manifest, balance)
    return CodedScheme(manifest, balance)
