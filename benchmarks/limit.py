"""The limit: the same workers read the same bytes once, called directly, and return one number."""

import asyncio
from functools import cache, partial

import numpy as np


def _four_at_once(values):
    total, quarter = 0.0, np.uint64(len(values) // 4)
    two, three = quarter + quarter, quarter + quarter + quarter
    for n in range(quarter):
        total += values[n] + values[n + quarter] + values[n + two] + values[n + three]
    return total + values[two + two :].sum()


@cache
def _compiled():
    import numba

    return numba.njit("f8(f8[::1])", nogil=True, fastmath=True)(_four_at_once)


def _serve(key, dask_worker):
    block = dask_worker.data[key]
    ones, values = np.ones(block.shape[1]), block.reshape(-1)
    readers = {"loop": partial(_compiled(), values), "BLAS": lambda: (block @ ones).sum()}

    async def read(way):
        return float(await asyncio.to_thread(readers[way]))

    dask_worker.handlers["read"] = read


def _serve_nothing(dask_worker):
    dask_worker.handlers["nothing"] = lambda: 0


def bare_round(rig):
    """Return one round of Dask's RPC to every worker, with nothing to do or to carry."""
    client, addresses = rig.client, sorted(rig.scheduler.workers)
    client.run(_serve_nothing)

    async def ask():
        return sum(await asyncio.gather(*(client.rpc(a).nothing() for a in addresses)))

    return partial(client.sync, ask)


def readers(rig, D):
    """Return two ways to sum ``D``, which has a chunk on each worker. The quicker is the limit."""
    client, addresses = rig.client, sorted(rig.scheduler.workers)
    for (key,), address in zip(D.__dask_keys__(), addresses, strict=True):
        client.run(_serve, key, workers=[address])

    async def ask(way):
        return sum(await asyncio.gather(*(client.rpc(a).read(way=way) for a in addresses)))

    return {f"limit, {way}": partial(client.sync, ask, way) for way in ("loop", "BLAS")}
