"""A coded matrix's data shards, and the choice between its two ways to share a product."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_cec._planning.coded import cover
from dask_cec._planning.sharing import Geometry, Shares, finish_time, share
from dask_cec._planning.spans import Span
from dask_cec._planning.speed import LEAST_GAIN
from dask_cec._planning.workers import LiveWorker
from dask_cec._types import Array


@dataclass(frozen=True)
class EvenShards(Geometry):
    count: int
    rows: int

    def __len__(self) -> int:
        return self.count

    def span(self, shard: int) -> Span:
        return shard, 0, self.rows

    def work_above(self, shards: Array, rows: Array) -> Array:
        work: Array = shards + rows / self.rows
        return work

    def row_at(self, shards: Array, work: Array) -> Array:
        rows: Array = ((work - shards) * self.rows).round().astype(np.int64)
        return rows

    def on_loans(self, workers: Sequence[LiveWorker]) -> Shares | None:
        """Return the shares of the matrix's own rows, if a product is quicker by those.

        It is where workers have traded their parity for loans.
        """
        if not any(worker.loans for worker in workers):
            return None
        shares = share(self, self.spans(), workers)
        if shares.absent:
            return None
        by_shards = finish_time(cover.loads(workers, self.count), workers) or math.inf
        by_loans = finish_time(shares.loads(self, workers), workers)
        # Own rows need no decoding, but only shards count for the margin, so a tie goes to those.
        return shares if by_loans * (1 + LEAST_GAIN) < by_shards else None
