"""The internals of distributed's client, and of its cluster object."""

import asyncio
from typing import Any

from distributed import Client, Future, SpecCluster
from distributed.core import Status

from dask_cec._blocking import POLL_SECONDS


async def fetch_result(future: "Future[Any]") -> Any:
    """Return a task's small result, or raise its error. This may be cancelled, or hang, harmlessly.

    ``Future.result`` shares one request among the client's callers, so its timeout fails others.
    """
    assert future._state is not None
    while True:
        await future._state.wait()
        if future.status in ("error", "cancelled"):
            await future._result()  # raises
        if future.status == "finished":
            reply = await future.client.scheduler.gather(keys=[future.key])
            if reply["status"] == "OK":
                return reply["data"][future.key]
            # Its worker has left, and Dask will compute it again or cancel it.
            await asyncio.sleep(POLL_SECONDS)


def is_adaptive(client: Client) -> bool:
    """Whether the client's own cluster object scales itself."""
    adaptive = getattr(client.cluster, "_adaptive", None)
    return adaptive is not None and adaptive.state != "stopped"


def job_suffixes(client: Client) -> list[str]:
    """Return how the names end of the workers that the client's cluster starts as one job."""
    spec = client.cluster.new_spec if isinstance(client.cluster, SpecCluster) else None
    return list((spec or {}).get("group", ()))


def workers_launched(client: Client) -> int:
    """Return how many workers the client's own cluster object runs or is starting."""
    cluster = client.cluster
    if not isinstance(cluster, SpecCluster):
        return 0
    count = 0
    for name, spec in list(cluster.worker_spec.items()):
        # A retired job keeps its spec. A job is listed only after it starts, under the lock.
        job = cluster.workers.get(name)
        is_starting = job is None and cluster._lock.locked()
        is_running = job is not None and job.status == Status.running
        if is_starting or is_running:
            count += len(spec.get("group", [name]))
    return count
