"""How long a round's jobs may take before their workers count as overdue."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_cec._planning.jobs import Job
from dask_cec._planning.lateness import SLOW_NETWORK, first_timeout
from dask_cec._planning.products import Product
from dask_cec._planning.tree import FanOut
from dask_cec._protocol.messages import Lineup

if TYPE_CHECKING:
    from dask_cec._engine.link import MatrixLink

# A worker that failed is asked again after this long, if the scheduler still lists it. A new
# connection is waited for as long, before the call goes through the scheduler.
BACKOFF_SECONDS = 0.25
# A user's short timeout is for a lack of shards. Slow reads and failing calls get at least this,
# and what has failed is tried again after it.
GENEROUS_SECONDS = 30.0
_SLOW_STORE = 5e6  # bytes a second


def for_reading(product: Product[Any], jobs: Mapping[str, Job], least: float) -> float:
    """Return the timeout of a round that reads the store. It allows at least ``least`` seconds."""
    entries = max(product.matrix.entries(job.spans) for job in jobs.values())
    return max(least, GENEROUS_SECONDS) + entries * np.dtype(complex).itemsize / _SLOW_STORE


def for_computing(
    product: Product[Any],
    jobs: Mapping[str, Job],
    link: "MatrixLink",
    lineup: Lineup,
    fan_out: FanOut,
) -> float:
    """Return the timeout of any other round: learnt from those like it, or else predicted."""
    learnt = link.timings.timeout(product.kind)
    if learnt:
        return learnt
    speeds = {worker.address: worker.speed for worker in lineup.workers}
    slowest = max(_predicted(product, job, speeds[address]) for address, job in jobs.items())
    sending = fan_out.first * product.traffic.shared / SLOW_NETWORK
    return first_timeout(slowest + sending, link.spec.settings.grace)


def _predicted(product: Product[Any], job: Job, speed: float) -> float:
    moved = job.nbytes + job.rows * job.columns * np.dtype(float).itemsize
    return product.matrix.work(job.spans, job.columns) / speed + moved / SLOW_NETWORK
