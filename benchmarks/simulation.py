"""A simulation, not a measurement: the real planner on modelled workers.

A step takes as long as its slowest worker, plus its busiest link and its messages. Only the decode
is timed for real.
"""

import numpy as np
from scipy.optimize import linprog

import dask_cec as cec
from benchmarks.common import timed
from dask_cec._coding import generator
from dask_cec._coding.code import Code
from dask_cec._planning.coded.products import CodedPlanningMatrix
from dask_cec._planning.coded.steps import CodedStep
from dask_cec._planning.products import Pieces
from dask_cec._planning.steps import PackedFold
from dask_cec._planning.workers import LiveWorker

SHARDS_PER_WORKER = 2
OVERHEAD = 1.5  # coded storage over the matrix's size; two replicas take 2
AWAY = 0.05  # the chance that a worker is preempted in a step
RELOAD = 20  # reading a lost chunk from the store, in products on that chunk
LINK_SPEED = 10e9 / 8  # bytes a second, each way
MESSAGE_SECONDS = 0.5e-3  # a call and its answer, in the caller
SHARD_BYTES = 8e9
ONE_ROUND_PASSES = 1.35
WORKER_SPEED = 10e9  # bytes a second


def _coded(speeds, data_shards, planned):
    load = cec.assign(planned.tolist(), SHARDS_PER_WORKER, data_shards).load
    return (
        max(float(share) / speed for share, speed in zip(load, speeds, strict=True)) / data_shards
    )


def _replicated(speeds, alive):
    """Chunk n lives on workers n and n+1, and is split between them in the best way there is."""
    workers = len(speeds)
    first, second = np.arange(workers), (np.arange(workers) + 1) % workers
    lost = ~alive[first] & ~alive[second]
    # Variables: the share of each chunk that its first holder computes, then the time.
    busy = np.zeros((workers, workers + 1))
    busy[first, first] += ~lost
    busy[second, first] -= ~lost
    busy[:, -1] = -speeds
    bounds = [
        (float(not alive[b]) if alive[a] else 0, float(alive[a]))
        for a, b in zip(first, second, strict=True)
    ]
    given = np.roll(~lost, 1).astype(float)
    best = linprog(np.eye(workers + 1)[-1], A_ub=busy, b_ub=-given, bounds=[*bounds, (0, None)]).fun
    return max(best, (1 + RELOAD) / speeds[alive].max() if lost.any() else 0) / workers


def _step_times(workers, spread, away, steps, rng):
    """Return mean step times, where 1 is all the workers present sharing perfectly."""
    data_shards = round(SHARDS_PER_WORKER * workers / OVERHEAD)
    times = []
    while len(times) < steps:
        speeds = spread ** rng.uniform(0, 1, workers)
        alive = rng.uniform(size=workers) >= away
        live = speeds[alive]
        if SHARDS_PER_WORKER * len(live) < data_shards:
            # Too few shards: the step waits while one is read from the store.
            coded = equal = (1 + RELOAD) / speeds.min() / data_shards
        else:
            coded = _coded(live, data_shards, live)
            equal = _coded(live, data_shards, np.ones(len(live)))
        times.append(np.array([coded, equal, _replicated(speeds, alive)]) * live.sum())
    names = "dask-cec", "equal shares", "a ring of pairs"
    return dict(zip(names, np.mean(times, axis=0).tolist(), strict=True))


def _decode_seconds(workers, data_shards, rows, rng):
    """Time the real decode of a product with ``rows`` rows, its factorisations cached."""
    shard_rows, dtype = rows // data_shards, np.dtype(float)
    code = Code(generator.extend(np.empty((0, data_shards)), workers - data_shards), dtype)
    coded = CodedPlanningMatrix(
        code, np.zeros((data_shards, shard_rows), np.int16), (rows, 1), dtype
    )
    product = coded.product(coded.operand(np.ones(1), transposed=False))
    holders = [LiveWorker(f"w{n}", (n,), rng.uniform(1, 3)) for n in range(workers)]
    for job in product.needs(holders, []).values():
        product.pieces.append(Pieces(job.spans, rng.standard_normal((job.rows, 1))))
    return min(timed(product.result) for _ in range(3))


def _costs(workers, columns, rng, decoded_rows):
    """Return the seconds that each part of a step takes, with a shard on each of equal workers.

    The jobs and their bytes are the real planner's.
    """
    data_shards, dtype = 9 * workers // 10, np.dtype(float)
    shard_rows = int(SHARD_BYTES / 8 / columns)
    rows, one_pass = shard_rows * data_shards, SHARD_BYTES / WORKER_SPEED
    exponents = np.broadcast_to(np.int16(0), (data_shards, shard_rows))
    matrix = CodedPlanningMatrix(Code.empty(data_shards, dtype), exponents, (rows, columns), dtype)
    live = [LiveWorker(f"w{n}", (n,), 1 / one_pass) for n in range(workers)]

    def jobs(live):
        return (
            CodedStep(matrix, PackedFold("", b""), np.empty(columns), None, 0)
            .needs(live, [])
            .values()
        )

    def client(count):
        return count * (MESSAGE_SECONDS + 2 * 8 * columns / LINK_SPEED)

    ranges = jobs(live[1:])
    driven = 8 * max(job.rows for job in ranges)
    decode = _decode_seconds(workers, data_shards, decoded_rows, rng) / decoded_rows
    return {
        "one round": {"workers": ONE_ROUND_PASSES * one_pass, "client": client(len(jobs(live)))},
        "ranges": {
            "workers": 2 * one_pass * data_shards / (workers - 1),
            "client": client(len(ranges)),
            "a driver's link": 2 * driven / LINK_SPEED,
            # It calls every worker twice, and answers every driver twice.
            "a driver's messages": 2 * (workers - 1 + len(ranges)) * MESSAGE_SECONDS,
            "a driver's decode, both ways": 2 * decode * driven / 8,
        },
        "two products": {
            "workers": 2 * one_pass * data_shards / workers,
            "client's link": 2 * 8 * rows / LINK_SPEED,
            "client's decode, both ways": 2 * decode * rows,
        },
    }


def simulation(scale):
    rng = np.random.default_rng(0)
    sizes = (10, 20) if scale.is_toy else (10, 30, 100, 300, 1000)
    steps = 2 if scale.is_toy else 25
    rows = 30 * scale.rows
    return {
        "by workers, speeds spread 4x": {n: _step_times(n, 4, AWAY, steps, rng) for n in sizes},
        "by spread, 100 workers": {
            spread: _step_times(sizes[len(sizes) // 2], spread, 0, steps, rng)
            for spread in (1, 1.5, 2, 3, 4, 6, 8)
        },
        "seconds in a step, by workers and columns": {
            f"{n} x {columns}": _costs(n, columns, rng, rows)
            for n in (sizes[0], sizes[len(sizes) // 2], sizes[-1])
            for columns in (100, 10_000)
        },
    }
