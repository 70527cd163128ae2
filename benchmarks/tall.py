"""Solver steps on tall matrices of one size, against dask.array at its best."""

from functools import partial

import dask
import dask.array as da
import numpy as np

import dask_cec as cec
from benchmarks.common import (
    MEMORY,
    WORKERS,
    in_turn,
    logistic,
    matrix,
    scattered,
    settle,
    timed,
    until_all_hold,
    vector,
)
from benchmarks.limit import readers
from tests.rig import HostRig, Rig

COLUMNS = 20, 100, 1000, 2500


def _logistic_block(block, y, w):
    losses, derivative = logistic(block @ w, y[:, 0])
    return np.append(derivative @ block, losses.sum())[None]


def _gram_block(block, w):
    return ((block @ w) @ block)[None]


def peer_gradient(D, Y, w):
    """The loss and both products are fused in one task for each chunk, and summed here."""
    parts = da.map_blocks(_logistic_block, D, Y, w=w, chunks=(1, len(w) + 1), meta=np.empty((0, 0)))
    return parts.compute().sum(axis=0)[:-1]


def peer_gram(D, w):
    return (
        D.map_blocks(_gram_block, w=w, chunks=(1, len(w)), meta=np.empty((0, 0))).compute().sum(0)
    )


def problem(scale, columns):
    A = matrix(scale.rows * 2400 // columns // (1 + 39 * scale.is_toy), columns)
    return A, vector(columns) / columns**0.5, (vector(len(A)) > 0).astype(float)


def _step_times(rig, scale, columns):
    A, w, y = problem(scale, columns)
    height, z, total = -(-len(A) // WORKERS), A @ w, A.sum()
    with cec.encode(A) as X:
        D, Y = scattered(rig, A, height), scattered(rig, y[:, None], height)
        named, own, G = X.objective("logistic", y), X.objective(logistic, y), X.gram()
        limits = readers(rig, D)
        settle(rig, lambda: G @ w, 4 * scale.fault_every)

        def race(contenders, right):
            def expected(name):
                return total if name in limits else right

            return in_turn(contenders | limits, expected, scale.repeats, 2)

        gradients = {
            "dask-cec": lambda: named(w)[1],
            "dask-cec, a Python loss": lambda: own(w)[1],
            "dask.array": partial(peer_gradient, D, Y, w),
        }
        grams = {"dask-cec": lambda: G @ w, "dask.array": partial(peer_gram, D, w)}
        found = {"gradient": race(gradients, logistic(z, y)[1] @ A), "gram": race(grams, z @ A)}
        if columns >= 100 or scale.is_toy:
            found["X @ w"] = race({"dask-cec": partial(X.matvec, w)}, z)
            found["X.T @ v"] = race({"dask-cec": partial(X.rmatvec, z)}, z @ A)
        return found


def tall(scale):
    with Rig(WORKERS, memory_limit=MEMORY) as rig:
        widths = COLUMNS[:1] if scale.is_toy else COLUMNS
        return {columns: _step_times(rig, scale, columns) for columns in widths}


def traffic(scale):
    """The bytes on the busiest link in one step, both ways together, and the step's time."""
    A, w, y = problem(scale, 100)
    gradient, gram = logistic(A @ w, y)[1] @ A, (A @ w) @ A
    with HostRig(WORKERS + 3, 0, memory_limit=MEMORY) as rig:
        rig.add(WORKERS)

        def measure(step, expected, warm_up=2):
            for _ in range(warm_up):
                step()
            before = rig.network.traffic()
            seconds = timed(step, expected)
            moved = max(count - before[host] for host, count in rig.network.traffic().items())
            return {"bytes": moved, "seconds": seconds}

        height = -(-len(A) // WORKERS)
        D, Y = scattered(rig, A, height), scattered(rig, y[:, None], height)
        results = {"dask.array, gradient": measure(partial(peer_gradient, D, Y, w), gradient)}
        del D, Y

        # So that a lost data shard stays lost.
        with dask.config.set({"cec.heal-after": "1h", "cec.borrow": False}):
            X = cec.encode(A, sigma=1)
        f, G = X.objective(logistic, y), X.gram()
        results |= {
            "gradient": measure(lambda: f(w)[1], gradient),
            "gram": measure(lambda: G @ w, gram),
            "two eager products": measure(lambda: X.rmatvec(X.matvec(w)), gram),
            "lazy": measure(lambda: (X.T @ (X @ w)).compute(), gram),
            "lazy, in chunks": measure(
                lambda: (X.T @ cec.coded_matvec(X, w, "auto")).compute(), gram
            ),
        }
        until_all_hold(X, len(rig.add(3)) + WORKERS)
        for victims in ["w0"], ["w6", "w7", "w8"]:
            rig.kill(*victims)
            left = f"a data shard lost, {len(rig.processes)} workers"
            results[f"{left}, first gradient"] = measure(lambda: f(w)[1], gradient, 0)
            results[f"{left}, gradient"] = measure(lambda: f(w)[1], gradient)
    return results


def large_result(scale):
    """An 800 MB result, summed, on four workers of 1 GB."""
    A = matrix(scale.rows, 50)
    W = vector(50, 2 * scale.columns // 5)
    with Rig(4, memory_limit="1 GB") as rig, cec.encode(A) as X:
        D = scattered(rig, A, len(A) // 16)
        contenders = {
            "dask-cec": lambda: (X @ W).sum(0).compute(),
            "dask.array": lambda: (D @ W).sum(0).compute(),
        }
        return in_turn(contenders, A.sum(axis=0) @ W, min(scale.repeats, 3), 1)
