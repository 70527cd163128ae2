"""Steps on a coded matrix, while some rows are held only through parity.

Parity cannot apply an op by itself. So several workers each take a range of such rows, and drive
products on it.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from dask_cec._planning.jobs import Job
from dask_cec._planning.sharing import in_equal_parts, with_readers
from dask_cec._planning.spans import Span, SpanMap, listed, merged, without
from dask_cec._planning.steps import StepProduct
from dask_cec._planning.workers import LiveWorker, live_shards

# A range with fewer bytes of ``X @ w`` than this is not worth its messages.
_SMALLEST_MESSAGE = 1 << 14


class CodedStep(StepProduct):
    def _without_holders(
        self, gaps: list[Span], workers: Sequence[LiveWorker], readers: Sequence[str]
    ) -> dict[str, Job] | None:
        if readers and self.matrix.avoids_parity:
            shares, reading = with_readers(self.matrix.share(gaps, workers), readers)
            return {
                address: self._job(spans, from_store=address in reading)
                for address, spans in shares.items()
            }
        if not readers and live_shards(workers) < self.matrix.data_shards:
            return None
        addresses = [worker.address for worker in workers]
        spans = self._via_parity(gaps, workers, drivers=readers or addresses)
        parity_workers = dict.fromkeys(spans, (*addresses, *readers))
        rest = without(gaps, (span for driven in spans.values() for span in driven))
        for address, held in self.matrix.share(rest, workers).jobs.items():
            spans[address] += listed(held)
        return {
            address: self._job(np.array(its_spans), parity_workers=parity_workers.get(address, ()))
            for address, its_spans in spans.items()
        }

    def _via_parity(
        self, gaps: list[Span], workers: Sequence[LiveWorker], drivers: Sequence[str]
    ) -> defaultdict[str, list[Span]]:
        """Return the spans that each driver is to get from the other workers."""
        absent = self.matrix.share(gaps, workers).absent
        # A range costs the same for one data shard as for all, unless it moves the rows themselves.
        wanted = SpanMap(dict.fromkeys(absent if self.cost.needs_rows else gaps))
        spans = defaultdict(list)
        for address, (_, start, stop) in self._ranges(absent, drivers):
            for shard in range(self.matrix.data_shards):
                for first, rows, _ in wanted.parts((shard, start, stop)):
                    spans[address].append((shard, first, first + rows.stop - rows.start))
        return spans

    def _ranges(self, absent: list[Span], drivers: Sequence[str]) -> Iterator[tuple[str, Span]]:
        """Cut equal shares, which stay put as speeds drift, so that row data is not sent again."""
        runs = merged((0, start, stop) for _, start, stop in absent)
        rows = sum(stop - start for _, start, stop in runs)
        count = max(1, min(rows, rows * self.columns * 8 // _SMALLEST_MESSAGE))
        return in_equal_parts(runs, drivers[:count])
