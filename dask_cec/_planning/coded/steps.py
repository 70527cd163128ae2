"""Steps on a coded matrix, while some rows are held only through parity.

Parity cannot apply a fold by itself. So several workers each take a range of such rows, and drive
both products on it.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dask_cec._planning.products import Job
from dask_cec._planning.sharing import in_equal_parts, with_readers
from dask_cec._planning.spans import Span, SpanMap, listed, merged, without
from dask_cec._planning.steps import Step
from dask_cec._planning.workers import LiveWorker, live_shards

# A range with fewer bytes of ``X @ w`` than this is not worth its messages.
_SMALLEST_MESSAGE = 1 << 14


class CodedStep(Step):
    def _without_holders(
        self, gaps: list[Span], workers: Sequence[LiveWorker], readers: Sequence[str]
    ) -> dict[str, Job] | None:
        if readers and self.matrix.avoids_parity:
            jobs, reading = with_readers(self.matrix.share(gaps, workers), readers)
            return {
                address: replace(self._job, spans=own, from_store=address in reading)
                for address, own in jobs.items()
            }
        if not readers and live_shards(workers) < self.matrix.data_shards:
            return None
        _, absent = self.matrix.share(gaps, workers)
        # A range costs the same for one data shard as for all, unless it moves the rows themselves.
        driven = SpanMap(dict.fromkeys(absent if self._job.of_rows else gaps))
        spans: dict[str, list[Span]] = defaultdict(list)
        drivers = readers or [worker.address for worker in workers]
        for address, (_, start, stop) in self._ranges(absent, drivers):
            for shard in range(self.matrix.data_shards):
                for first, own, _ in driven.parts((shard, start, stop)):
                    spans[address].append((shard, first, first + own.stop - own.start))
        usable = dict.fromkeys(spans, (*(worker.address for worker in workers), *readers))
        rest = without(gaps, (span for own in spans.values() for span in own))
        for address, held in self.matrix.share(rest, workers).jobs.items():
            spans[address] += listed(held)
        return {
            address: replace(self._job, spans=np.array(own), usable=usable.get(address, ()))
            for address, own in spans.items()
        }

    def _ranges(self, absent: list[Span], drivers: Sequence[str]) -> Iterator[tuple[str, Span]]:
        """Cut equal shares, which stay put as speeds drift, so that row data is not sent again."""
        runs = merged((0, start, stop) for _, start, stop in absent)
        total = sum(stop - start for _, start, stop in runs)
        count = max(1, min(total, total * self.columns * 8 // _SMALLEST_MESSAGE))
        return in_equal_parts(runs, drivers[:count])
