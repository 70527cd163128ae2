"""Products when nothing fails."""

import asyncio
from functools import partial
from statistics import median

import dask
import numpy as np
from distributed.protocol import to_serialize

import dask_cec as cec
from benchmarks.common import (
    MEMORY,
    WORKERS,
    both_ways,
    default_rows,
    in_turn,
    matrix,
    pin,
    scattered,
    spin,
    vector,
)
from dask_cec._planning.speed import work
from tests.rig import Rig


def _against_dask_array(A, folder, repeats):
    w = vector(A.shape[1])
    with Rig(WORKERS, memory_limit=MEMORY) as rig, cec.encode(A, folder / "a.zarr") as X:
        default = scattered(rig, A, default_rows(A))
        per_worker = scattered(rig, A, -(-len(A) // WORKERS))
        contenders = {
            **both_ways(X, w),
            "dask.array, default chunks": lambda: (default @ w).compute(),
            "dask.array, one chunk per worker": lambda: (per_worker @ w).compute(),
        }
        return in_turn(contenders, A @ w, repeats)


def steady(scale):
    return _against_dask_array(matrix(scale.rows // 2, scale.columns), scale.folder, scale.repeats)


def small(scale):
    return _against_dask_array(matrix(600, 100), scale.folder, 5 * scale.repeats)


def _serve_dot(key, dask_worker):
    block = dask_worker.data[key]

    async def dot(operand, transposed, in_thread):
        pair = (operand, block) if transposed else (block, operand)
        return [
            to_serialize(await asyncio.to_thread(np.dot, *pair) if in_thread else np.dot(*pair))
        ]

    dask_worker.handlers["dot"] = dot


def limit(scale):
    """Against the same processes calling numpy.dot on resident data, with no scheduler.

    Called on a worker's event loop, numpy.dot also stops that worker's chores. In a thread it
    leaves them running, as any real task does.
    """
    A = matrix(scale.rows // 2, scale.columns)
    w, v = vector(A.shape[1]), vector(len(A))
    height = -(-len(A) // WORKERS)
    with Rig(WORKERS, memory_limit=MEMORY) as rig, cec.encode(A, scale.folder / "a.zarr") as X:
        client, addresses = rig.client, sorted(rig.scheduler.workers)
        peer = scattered(rig, A, height)
        for (key,), address in zip(peer.__dask_keys__(), addresses, strict=True):
            client.run(_serve_dot, key, workers=[address])

        async def ask(operands, **options):
            calls = [
                client.rpc(address).dot(operand=to_serialize(operand), **options)
                for address, operand in zip(addresses, operands, strict=True)
            ]
            return [part for (part,) in await asyncio.gather(*calls)]

        parts = [v[start : start + height] for start in range(0, len(v), height)]
        forward, backward = both_ways(X, w), both_ways(X.T, v)
        for name, in_thread in ("numpy.dot", False), ("numpy.dot in a thread", True):
            call = partial(client.sync, ask, in_thread=in_thread)
            forward[name] = lambda call=call: np.concatenate(call([w] * WORKERS, transposed=False))
            backward[name] = lambda call=call: sum(call(parts, transposed=True))
        return {
            "forward": in_turn(forward, A @ w, scale.repeats),
            "transposed": in_turn(backward, v @ A, scale.repeats),
        }


def noisy_neighbour(scale):
    """Two workers, each pinned to a core. Two busy processes share the second core."""
    A = matrix(scale.rows // 4, scale.columns)
    W = vector(scale.columns, 48)
    with Rig(2, memory_limit=MEMORY) as rig:
        X = cec.encode(A, scale.folder / "a.zarr", data_shards=4, sigma=3, tolerate=0)
        with dask.config.set({"cec.balance": "equal"}):
            equal = cec.open_coded(scale.folder / "a.zarr", sigma=3)
        even = scattered(rig, A, -(-len(A) // 2))
        cores = pin(rig)
        for _ in range(2):
            rig.spawn(spin, cores[-1])

        excess, optimum = [], []

        def sample():
            workers = X.status().workers.values()
            best = float(cec.assign([worker.speed for worker in workers], 3, 4).time)
            excess.append(max(worker.load / worker.speed for worker in workers) / best - 1)
            optimum.append(work(best, W.shape[1]))

        contenders = {
            **both_ways(X, W),
            **{f"equal shares, {way}": run for way, run in both_ways(equal, W).items()},
            "dask.array, even split": lambda: (even @ W).compute(),
        }
        times = in_turn(contenders, A @ W, scale.repeats, scale.warm_up, sample)
        return {
            **times,
            "optimum for the measured speeds": median(optimum[-scale.repeats :]),
            "plan's excess over the optimum": median(excess[-scale.repeats :]),
            "loads": [worker.load for worker in X.status().workers.values()],
        }
