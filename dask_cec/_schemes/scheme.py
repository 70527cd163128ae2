"""What differs between a coded matrix and a replicated one.

In both, products can be answered while ``data_shards`` different shards are live.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from dask_cec._placement.placement import Placement
from dask_cec._placement.sizing import Sizing
from dask_cec._planning.products import PlanningMatrix
from dask_cec._planning.sharing import Geometry
from dask_cec._planning.spans import Span
from dask_cec._planning.steps import StepProduct
from dask_cec._planning.workers import LiveWorker
from dask_cec._protocol.settings import Settings
from dask_cec._store.manifests import Manifest
from dask_cec._store.reading import Reader
from dask_cec._types import Array

OWN_ROWS = "Its worker computes the coloured rows, and leaves the grey ones to another copy."


class Scheme(ABC):
    step: ClassVar[type[StepProduct]]
    geometry: Geometry
    sizer: ClassVar["staticmethod[..., Sizing]"]

    def __init__(self, manifest: Manifest, settings: Settings) -> None:
        self.data_shards = manifest.layout.data_shards
        self._settings = settings
        self.repeatable = settings.balance == "data"

    @property
    def waits_for_the_late(self) -> bool:
        """Whether going around a late worker would change bits that must repeat."""
        return False

    @property
    def avoids_parity(self) -> bool:
        """Whether plain products need the matrix's own rows, as steps do."""
        return False

    @property
    def shard_count(self) -> int:
        """How many different shards this process knows how to use."""
        return self.data_shards

    def parity_beyond(self, shard_count: int) -> Array | None:
        """Return what a process that knows so many shards must `learn`, if anything."""
        return None

    def learn(self, parity: Array | None) -> None:  # noqa: B027 (it is optional)
        pass

    @abstractmethod
    def prepare(self, shard_count: int) -> None:
        """Get ready to plan for so many shards. It may block."""

    @abstractmethod
    def planner(self, reader: Reader) -> PlanningMatrix: ...

    @abstractmethod
    def placement(self) -> Placement: ...

    @abstractmethod
    def loads(self, workers: Sequence[LiveWorker]) -> list[float]:
        """Return each worker's load in a product, or zeros if together they cannot answer."""

    @abstractmethod
    def batches(self, span: Span) -> list[Span]:
        """Cut a span of a data shard into what is best read in one go."""

    @abstractmethod
    def sketch(self, workers: Sequence[LiveWorker]) -> "Sketch | None":
        """Return the plan of a product, if there is one. It may block."""


@dataclass(frozen=True)
class Sketch:
    """A plan for drawing. Rows are fractions of a shard's height."""

    caption: str
    # The rows that are drawn in one colour.
    bands: list[tuple[float, float]]
    jobs: Mapping[str, Array]
