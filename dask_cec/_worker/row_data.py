"""A worker's cache of the row vectors and users' losses that it has been sent, for one matrix."""

import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from dask_cec._errors import UserLossError
from dask_cec._ops.row_rules import RowRule
from dask_cec._ops.step import Step
from dask_cec._planning.row_vectors import Lacking, RowVector, Supplies
from dask_cec._planning.spans import Span, SpanMap, merged, without
from dask_cec._types import Array


class StepData(NamedTuple):
    """What a job has of all that its step names. It cannot be taken away meanwhile."""

    # By id.
    vectors: Mapping[str, RowVector]
    user_loss: Callable[..., Any] | None


class WorkerRowData:
    """It keeps only what is for rows in memory, or was last asked for, so it does not grow."""

    def __init__(self) -> None:
        self._vectors: dict[str, RowVector] = {}
        self._user_losses: dict[str, Callable[..., Any]] = {}
        # A job may be overtaken by the order to drop what it brings.
        self._dropped: deque[str] = deque(maxlen=256)
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        vectors = list(self._vectors.values())
        return sum(part.nbytes for vector in vectors for part in vector.values.values())

    def drop(self, name: str) -> None:
        with self._lock:
            self._dropped.append(name)
            self._vectors.pop(name, None)
            self._user_losses.pop(name, None)

    def keep_only(self, spans: Iterable[Span]) -> None:
        wanted = merged(spans)
        with self._lock:
            for name, vector in self._vectors.items():
                self._vectors[name] = _touching(vector, wanted)

    def take(
        self,
        step: Step,
        supplies: Supplies | None,
        in_use: list[Span],
        read: Callable[[RowRule, Span], Array],
    ) -> StepData:
        """Add ``supplies`` to the cache, and return what there then is for ``step``.

        A vector that gets new parts loses those that are outside the spans ``in_use``. ``read``
        works out a rule from the store.
        """
        vectors = {name: self._vectors.get(name, RowVector()) for name in step.vectors}
        if supplies is not None:
            for name, parts in supplies.vectors.items():
                unpacked = {span: packed.unpacked() for span, packed in parts.items()}
                vectors[name] = self._extend(name, unpacked, in_use)
            for name, (rule, spans) in supplies.rules.items():
                values = {span: read(rule, span) for span in without(spans, vectors[name].values)}
                vectors[name] = self._extend(name, values, in_use)
        if step.user_loss is None:
            return StepData(vectors, None)
        user_loss = self._user_losses.get(step.user_loss)
        if user_loss is None and supplies is not None and supplies.user_loss is not None:
            user_loss = _unpickled(supplies.user_loss)
            with self._lock:
                if step.user_loss not in self._dropped:
                    self._user_losses[step.user_loss] = user_loss
        return StepData(vectors, user_loss)

    def _extend(self, name: str, parts: Mapping[Span, Array], in_use: list[Span]) -> RowVector:
        with self._lock:
            kept = _touching(self._vectors.get(name, RowVector()), in_use).values
            for span, rows in parts.items():
                # Another job may have brought some of the same rows.
                for shard, start, stop in without([span], kept):
                    kept[shard, start, stop] = rows[start - span[1] : stop - span[1]]
            vector = RowVector(kept)
            if name not in self._dropped:
                self._vectors[name] = vector
            return vector


def is_enough(data: StepData, step: Step, spans: list[Span]) -> bool:
    """Whether ``data`` has all that the step needs on these spans."""
    if step.user_loss is not None and data.user_loss is None:
        return False
    return not any(vector.gaps(span) for vector in data.vectors.values() for span in spans)


def lacking(data: StepData | None, step: Step, spans: list[Span]) -> Lacking:
    """Return what the step needs on these spans beyond ``data``. With none, that is all of it."""
    needs: dict[str, list[Span]] = {}
    for name in step.vectors:
        gaps = spans if data is None else without(spans, data.vectors[name].values)
        if gaps:
            needs[name] = gaps
    if step.user_loss is not None and (data is None or data.user_loss is None):
        needs[step.user_loss] = []
    return needs


def _touching(vector: RowVector, spans: Iterable[Span]) -> RowVector:
    """Return the parts of a vector that have a row in these spans."""
    wanted = SpanMap(dict.fromkeys(merged(spans)))
    parts = vector.values.items()
    return RowVector({span: part for span, part in parts if wanted.gaps(span) != [span]})


def _unpickled(data: bytes) -> Callable[..., Any]:
    try:
        user_loss: Callable[..., Any] = pickle.loads(data)
    except Exception as error:
        error.add_note("A worker could not load the loss. Install what it needs on every worker.")
        raise UserLossError(error) from None
    return user_loss
