"""Row vectors, such as labels: an entry for each row, kept by span, and sent to whoever lacks it.

The caller keeps the whole of one, so it outlives any worker. A worker caches the parts that it has
been sent, under the vector's id. Of one that follows from the store's row data, the caller has
only the rule, and a worker reads its own parts.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dask_cec._ops.row_rules import RowRule
from dask_cec._planning.spans import Span, SpanMap
from dask_cec._types import Array

RowVector = SpanMap[Array]
# What the caller has of a row vector, or a user's pickled loss.
Source = RowVector | RowRule | bytes
# By id: the spans of each row vector that a worker lacks. A user's loss has no spans.
Lacking = Mapping[str, list[Span]]


def rows_in(vector: RowVector, span: Span) -> Array:
    """Return a vector's entries for a span, all of which it has."""
    parts = [values[rows] for _, rows, values in vector.parts(span)]
    if len(parts) == 1:
        return parts[0]
    joined = np.concatenate(parts)
    joined.flags.writeable = False
    return joined


class PackedRows(NamedTuple):
    """Part of a row vector on its way. Booleans travel as bits, and the rest as they are."""

    data: Array
    shape: tuple[int, ...]
    is_boolean: bool

    @classmethod
    def of(cls, values: Array) -> "PackedRows":
        is_boolean = values.dtype == bool
        return cls(np.packbits(values) if is_boolean else values, values.shape, is_boolean)

    @property
    def unpacked_bytes(self) -> int:
        return math.prod(self.shape) * self.data.itemsize

    def unpacked(self) -> Array:
        """Return a copy, since a message may be misaligned. A user's loss cannot change it."""
        if self.is_boolean:
            bits = np.unpackbits(self.data, count=math.prod(self.shape))
            values = bits.view(bool).reshape(self.shape)
        else:
            values = self.data.copy()
        values.flags.writeable = False
        return values


class Supplies(NamedTuple):
    """What a job brings to a worker that has said that it lacks it."""

    # By id.
    vectors: Mapping[str, Mapping[Span, PackedRows]]
    # Pickled.
    user_loss: bytes | None
    # By id: a rule, and the spans to work it out for.
    rules: Mapping[str, tuple[RowRule, list[Span]]]

    @classmethod
    def of(cls, lacking: Lacking, sources: Mapping[str, Source]) -> "Supplies":
        vectors = {}
        rules = {}
        user_loss = None
        for name, spans in lacking.items():
            source = sources[name]
            if isinstance(source, bytes):
                user_loss = source
            elif isinstance(source, RowRule):
                rules[name] = source, spans
            else:
                vectors[name] = {span: PackedRows.of(rows_in(source, span)) for span in spans}
        return cls(vectors, user_loss, rules)

    @property
    def parts(self) -> list[PackedRows]:
        return [part for vector in self.vectors.values() for part in vector.values()]

    @property
    def nbytes(self) -> int:
        return sum(part.data.nbytes for part in self.parts) + len(self.user_loss or b"")
