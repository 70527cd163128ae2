"""Products when nothing fails."""

from statistics import median

import dask

import dask_cec as cec
from benchmarks.common import (
    MEMORY,
    WORKERS,
    both_ways,
    default_rows,
    in_turn,
    logistic,
    matrix,
    pin,
    scattered,
    spin,
    until_compiled,
    vector,
)
from benchmarks.limit import bare_round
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
        until_compiled(rig)
        return in_turn(contenders, A @ w, repeats)


def steady(scale):
    return _against_dask_array(matrix(scale.rows // 2, scale.columns), scale.folder, scale.repeats)


def small(scale):
    return _against_dask_array(matrix(600, 100), scale.folder, 5 * scale.repeats)


def one_round(scale):
    """Products and steps with next to no arithmetic. All six workers have a part in each."""
    A = matrix(600, 100)
    w, v = vector(100), vector(600)
    y = v > 0
    with Rig(WORKERS, memory_limit=MEMORY) as rig, cec.encode(A, tolerate=0) as X:
        f, G = X.objective("logistic", y), X.gram()
        contenders = {
            "a bare round": bare_round(rig),
            "X @ w": lambda: X.matvec(w),
            "X.T @ v": lambda: X.rmatvec(v),
            "gram": lambda: G @ w,
            "objective": lambda: f(w)[1],
        }
        expected = {
            "X @ w": A @ w,
            "X.T @ v": v @ A,
            "gram": (A @ w) @ A,
            "objective": logistic(A @ w, y)[1] @ A,
        }
        if not all(worker.load for worker in X.status().workers.values()):
            raise AssertionError("Some worker has no part, so a product is less than a round.")
        return in_turn(contenders, expected.get, 50 * scale.repeats, scale.warm_up)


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
