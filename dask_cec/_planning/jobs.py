"""What one worker is asked to do in a round, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dask_cec._kernels.compiled import suits_dense_loops
from dask_cec._planning.spans import Span, span_rows
from dask_cec._types import Array

# Fewer bytes than this are not worth a look at the memory, a thread, or a turn on the network.
LARGE_BYTES = 1 << 20


@dataclass(frozen=True)
class Job(ABC):
    """Some spans for one worker to go through."""

    spans: Array
    # Whether shards that the worker does not hold are to be read from the store.
    from_store: bool = field(default=False, kw_only=True)
    # Whether the bits must not depend on the worker. Each span's sum then comes back by itself.
    repeatable: bool = field(default=False, kw_only=True)

    @property
    def rows(self) -> int:
        return span_rows(self.spans)

    @property
    @abstractmethod
    def columns(self) -> int:
        """Its arithmetic is like that of a product with so many columns."""

    @property
    @abstractmethod
    def is_compiled(self) -> bool:
        """Whether it runs in a compiled loop, if its worker has them."""

    @abstractmethod
    def sum_bytes(self, width: int) -> int:
        """Return the size of one of its sums on a matrix of this width, or 0 if it has none."""

    @property
    @abstractmethod
    def shared_bytes(self) -> int:
        """The bytes that every job of its round is sent alike."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The bytes that it takes to send."""

    @property
    @abstractmethod
    def working_bytes(self) -> int:
        """About how much memory it takes on its worker."""

    @property
    @abstractmethod
    def adds_up(self) -> bool:
        """Whether any worker may add this job's values to those of others of its round."""

    @abstractmethod
    def added(self, parts: Sequence["Pieces"]) -> "Pieces":
        """Return the sum of the answers to several jobs like this."""

    @property
    def via_parity(self) -> bool:
        """Whether it gets some of the matrix's own rows from parity, for want of a holder."""
        return False

    @abstractmethod
    def in_shards(self) -> list[Span]:
        """Return the rows of the shards that each span lies in."""


@dataclass(frozen=True)
class ProductJob(Job):
    """Spans to multiply. For a transpose, ``operand`` has a row of weights for each of theirs."""

    operand: Array
    transposed: bool = False
    # The row of a shard that the spans count from.
    first: int = 0
    # If the rows themselves are wanted: which of a shard's. The spans count only these.
    picks: Array | None = None
    # If the job counts only whole, with certain others: what they share. It comes back as it is.
    attempt: Any = None

    @property
    def columns(self) -> int:
        return int(self.operand.shape[1]) if self.operand.ndim == 2 else 1

    @property
    def is_compiled(self) -> bool:
        return suits_dense_loops(self.columns)

    def sum_bytes(self, width: int) -> int:
        if not self.transposed:
            return 0
        return width * self.columns * np.result_type(self.operand.dtype, np.float64).itemsize

    @property
    def shared_bytes(self) -> int:
        return 0 if self.transposed else self.operand.nbytes

    @property
    def nbytes(self) -> int:
        return self.operand.nbytes

    @property
    def working_bytes(self) -> int:
        # The operand, its copy, and a forward product's result.
        return 2 * self.nbytes + self.rows * self.columns * self.operand.itemsize

    @property
    def adds_up(self) -> bool:
        return self.transposed and not self.repeatable

    def added(self, parts: Sequence["Pieces"]) -> "Pieces":
        first, *rest = (values for pieces in parts for values in pieces.values)
        total = first.astype(np.result_type(first.dtype, np.float64))
        with np.errstate(all="ignore"):
            for values in rest:
                total += values
            total = total.astype(first.dtype, copy=False)
        return Pieces(spans_of(parts), [total], self.attempt)

    def in_shards(self) -> list[Span]:
        spans = self.spans.tolist()
        if self.picks is None:
            return [(shard, self.first + start, self.first + stop) for shard, start, stop in spans]
        picks = self.picks
        return [
            (shard, int(picks[start]), int(picks[stop - 1]) + 1) for shard, start, stop in spans
        ]


@dataclass(frozen=True)
class Pieces:
    """A worker's answer: the spans that it could do, and their values.

    Those of ``X @ w`` are stacked. Those of a transpose or a step are a list: a sum for each span,
    or one for all, which may be of several workers' spans.
    """

    spans: Array
    values: Any
    attempt: Any = None

    def __sizeof__(self) -> int:
        # Dask sends the decode to where most bytes are, which is the fastest worker.
        arrays = self.values if isinstance(self.values, list) else [self.values]
        return self.spans.nbytes + sum(int(array.nbytes) for array in arrays)


def spans_of(parts: Sequence[Pieces]) -> Array:
    return np.concatenate([pieces.spans for pieces in parts])
