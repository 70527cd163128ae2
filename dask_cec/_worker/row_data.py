"""The folds and row data that a worker has been sent, for one matrix."""

import pickle
import threading
from collections import deque
from collections.abc import Iterable

from dask_cec._coding.folds import Fold
from dask_cec._planning.spans import Span, SpanMap, listed, merged, without
from dask_cec._planning.steps import StepJob
from dask_cec._types import Array
from dask_cec._worker.steps import RowData
from dask_cec._worker.tally import FoldError


class WorkerRowData:
    """It keeps only what is for rows in memory, or was last asked for, so it does not grow."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[Fold, RowData]] = {}
        # A request may be overtaken by the order to drop what it brings.
        self._dropped: deque[str] = deque(maxlen=256)
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        parts = (part for _, data in list(self._kept.values()) for part in data.values.values())
        return sum(array.nbytes for part in parts for array in part)

    def drop(self, fold_id: str) -> None:
        with self._lock:
            self._dropped.append(fold_id)
            self._kept.pop(fold_id, None)

    def keep_only(self, spans: Iterable[Span]) -> None:
        wanted = list(spans)
        with self._lock:
            self._kept = {id: (f, _touching(data, wanted)) for id, (f, data) in self._kept.items()}

    def take(self, job: StepJob, resident: Iterable[Span]) -> tuple[Fold, RowData] | list[Span]:
        """Return the job's fold and row data, or else the spans whose row data it must be sent.

        Those cover all that is ``resident``, so that neither a new speed nor a loss calls for more.
        """
        kept = self._kept.get(job.fold_id)
        spans = listed(job.spans)
        if job.supplies is not None:
            fold = kept[0] if kept else _unpickled(job.supplies.fold)
            with self._lock:
                _, data = self._kept.get(job.fold_id, (fold, RowData()))
                values = _touching(data, [*resident, *spans]).values
                # Another job may have brought some of the same rows.
                sent = SpanMap(job.supplies.rows)
                old = list(values)
                for gap in without(job.supplies.rows, old):
                    ((_, own, part),) = sent.parts(gap)
                    values[gap] = tuple(_own(array[own]) for array in part)
                kept = fold, SpanMap(values)
                if job.fold_id not in self._dropped:
                    self._kept[job.fold_id] = kept
        if kept is not None and not any(map(kept[1].gaps, spans)):
            return kept
        wanted = merged([*resident, *spans])
        # If even supplies were not enough, another job has pushed some rows out: ask for all.
        return without(wanted, kept[1].values if kept and job.supplies is None else ())


def _touching(data: RowData, spans: Iterable[Span]) -> RowData:
    wanted = SpanMap(dict.fromkeys(merged(spans)))
    return SpanMap({s: part for s, part in data.values.items() if wanted.gaps(s) != [s]})


def _own(array: Array) -> Array:
    """Copy out of the message, which may be misaligned. A loss must not change what is kept."""
    array = array.copy()
    array.flags.writeable = False
    return array


def _unpickled(data: bytes) -> Fold:
    try:
        fold: Fold = pickle.loads(data)
    except Exception as error:
        error.add_note("A worker could not load the loss. Install what it needs on every worker.")
        raise FoldError(error) from None
    return fold
