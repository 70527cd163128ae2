"""The folds and row data that a worker has been sent, for one matrix."""

import pickle
import threading
from collections import defaultdict, deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from dask_cec._coding.folds import Fold
from dask_cec._planning.steps import Span, StepJob
from dask_cec._types import Array
from dask_cec._worker.steps import FoldError

Rows = dict[Span, tuple[Array, ...]]


@dataclass
class _Kept:
    fold: Fold
    rows: Rows = field(default_factory=dict)


class WorkerRowData:
    """For each block it keeps only the rows that were last asked for, so it does not grow."""

    def __init__(self) -> None:
        self._kept: dict[str, _Kept] = {}
        # A request may be overtaken by the order to drop what it brings.
        self._dropped: deque[str] = deque(maxlen=256)
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        kept = list(self._kept.values())
        return sum(array.nbytes for each in kept for part in each.rows.values() for array in part)

    def drop(self, fold_id: str) -> None:
        with self._lock:
            self._dropped.append(fold_id)
            self._kept.pop(fold_id, None)

    def keep_only(self, blocks: Collection[int]) -> None:
        with self._lock:
            for fold_id, kept in list(self._kept.items()):
                rows = {span: part for span, part in kept.rows.items() if span[0] in blocks}
                self._kept[fold_id] = _Kept(kept.fold, rows)

    def lacks(self, fold_id: str, spans: Iterable[Span]) -> list[Span]:
        kept = self._kept.get(fold_id)
        return [span for span in spans if kept is None or span not in kept.rows]

    def take(self, job: StepJob) -> tuple[Fold | None, Rows, list[Span]]:
        """Return the job's fold, if it is known, its row data, and the spans that lack theirs."""
        kept, spans = self._kept.get(job.fold_id), list(map(tuple, job.spans.tolist()))
        if job.supplies is not None:
            fold = kept.fold if kept else _unpickled(job.supplies.fold)
            new = {span: tuple(map(_own, part)) for span, part in job.supplies.rows.items()}
            old = kept.rows if kept else {}
            renewed = {block for block, _, _ in new}
            needed = {s for s in old if any(_contains(s, span) for span in spans)}
            old = {s: part for s, part in old.items() if s[0] not in renewed or s in needed}
            kept = _Kept(fold, old | new)
            with self._lock:
                if job.fold_id not in self._dropped:
                    self._kept[job.fold_id] = kept
        if kept is None:
            return None, {}, spans
        by_block = defaultdict(list)
        for have, part in kept.rows.items():
            by_block[have[0]].append((have, part))
        rows = {
            span: tuple(array[span[1] - have[1] : span[2] - have[1]] for array in part)
            for span in spans
            for have, part in by_block[span[0]]
            if _contains(have, span)
        }
        return kept.fold, rows, [span for span in spans if span not in rows]


def _contains(outer: Span, inner: Span) -> bool:
    return outer[0] == inner[0] and outer[1] <= inner[1] and inner[2] <= outer[2]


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
