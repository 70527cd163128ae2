"""Steps on a coded matrix. A worker gets rows that it lacks by driving products on that range."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dask_cec._planning.coded.cover import Cover, loads
from dask_cec._planning.coded.products import CodedPlanningMatrix
from dask_cec._planning.products import Job
from dask_cec._planning.spans import Span, span_rows
from dask_cec._planning.speed import work
from dask_cec._planning.steps import Step, disjoint
from dask_cec._planning.workers import LiveWorker

# In passes over memory. One round's second use of each slab finds it in cache.
_ONE_ROUND_PASSES, _RANGE_PASSES = 1.35, 2.0
_LINK_BYTES_PER_SECOND = 100e6
_RANGE_LATENCY = 0.005
# Ranges take more processor time in all, and speeds are noisy, so they must win by this much.
_GAIN_NEEDED = 1.25
_SMALLEST_MESSAGE = 1 << 14


class CodedStep(Step):
    """On a coded matrix: in one round on the data shards, or by ranges."""

    matrix: CodedPlanningMatrix
    _by_ranges = False

    @property
    def kind(self) -> Hashable:
        return super().kind, self._by_ranges

    def needs(
        self, workers: Sequence[LiveWorker], expected: Sequence[Job], readers: Sequence[str] = ()
    ) -> dict[str, Job] | None:
        count = self.matrix.data_shards
        holder = {n: w.address for w in workers for n in w.shards if n < count}
        can_drive = bool(readers) or sum(len(worker.shards) for worker in workers) >= count
        coming = disjoint([*self.pieces, *expected])
        if not coming and not self._by_ranges and can_drive:
            self._by_ranges = len(holder) < count or self._are_ranges_quicker(workers)

        spans: dict[str, list[Span]] = defaultdict(list)
        usable: tuple[str, ...] = ()
        for rows, have in Cover.of(
            [part.spans for part in coming], self.matrix.rows, count
        ).row_sets:
            blocks = (~have).nonzero()[0].tolist()
            held = [block for block in blocks if block in holder]
            # A range costs the same for one block as for all, unless it moves the rows themselves.
            by_ranges = len(held) < len(blocks) or (self._by_ranges and can_drive)
            if self._job.of_rows or not by_ranges:
                for block in held:
                    spans[holder[block]].append((block, rows.start, rows.stop))
                blocks = [block for block in blocks if block not in holder]
            if blocks and not can_drive:
                return None
            if blocks:
                usable = (*(worker.address for worker in workers), *readers)
                for address, (start, stop) in self._ranges(rows, workers, readers):
                    spans[address] += [(block, start, stop) for block in blocks]
        return {
            a: replace(
                self._job, spans=np.array(own), usable=usable, repeatable=self.matrix.repeatable
            )
            for a, own in spans.items()
        }

    def _drivers(self, rows: int, workers: int) -> int:
        return max(1, min(workers, rows, rows * self.columns * 8 // _SMALLEST_MESSAGE))

    def _ranges(
        self, rows: slice, workers: Sequence[LiveWorker], readers: Sequence[str]
    ) -> Iterable[tuple[str, tuple[int, int]]]:
        """Cut equal ranges, which stay put as speeds drift, so that row data is not sent again."""
        addresses = readers or [worker.address for worker in workers]
        height = rows.stop - rows.start
        count = self._drivers(height, len(addresses))
        edges = pairwise(rows.start + height * n // count for n in range(count + 1))
        return zip(addresses, edges, strict=False)

    def _are_ranges_quicker(self, workers: Sequence[LiveWorker]) -> bool:
        count, passes = self.matrix.data_shards, work(1, self.columns)
        one_round = max(sum(n < count for n in w.shards) / w.speed for w in workers)
        one_round *= _ONE_ROUND_PASSES * passes
        # A link carries its share of the tall vector four times: out and in, in both products.
        moved = 4 * 8 * self.columns * self.matrix.shape[0]
        ranges = moved / self._drivers(self.matrix.rows, len(workers)) / _LINK_BYTES_PER_SECOND
        ranges += _RANGE_LATENCY
        if self.matrix.repeatable or self._job.of_rows or ranges * _GAIN_NEEDED >= one_round:
            return False
        shares = zip(loads(workers, count), workers, strict=True)
        ranges += _RANGE_PASSES * passes * max(load / worker.speed for load, worker in shares)
        return ranges * _GAIN_NEEDED < one_round

    def is_complete(self) -> bool:
        rows = sum(span_rows(p.spans) for p in disjoint(self.pieces))
        return rows == self.matrix.rows * self.matrix.data_shards
