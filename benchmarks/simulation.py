"""A simulation, not a measurement: the real planner on modelled workers."""

import numpy as np
from scipy.optimize import linprog

import dask_cec as cec

SHARDS_PER_WORKER = 2
OVERHEAD = 1.5  # coded storage over the matrix's size; two replicas take 2
AWAY = 0.05  # the chance that a worker is preempted in a step
RELOAD = 20  # reading a lost chunk from the store, in products on that chunk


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


def simulation(scale):
    rng = np.random.default_rng(0)
    sizes = (10, 20) if scale.is_toy else (10, 30, 100, 300, 1000)
    steps = 2 if scale.is_toy else 25
    return {
        "by workers, speeds spread 4x": {n: _step_times(n, 4, AWAY, steps, rng) for n in sizes},
        "by spread, 100 workers": {
            spread: _step_times(sizes[len(sizes) // 2], spread, 0, steps, rng)
            for spread in (1, 1.5, 2, 3, 4, 6, 8)
        },
    }
