"""Products through random kills, freezes and joins, each checked against NumPy.

python -m benchmarks.chaos [--seed 0] [--products 2000] [--faults 100]
"""

import argparse
import gc
import json
import random
import signal
import tempfile
import threading
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array as da
import numpy as np
import psutil

import dask_cec as cec
from tests.rig import Rig, until

HUNG_AFTER = 60
FEWEST, MOST = 3, 7


class Faults:
    """The seed fixes what happens; when it lands inside a product is up to the machine."""

    def __init__(self, rig, seed):
        self.rig, self.random = rig, random.Random(seed)
        self.counts, self.thaws = Counter(), []

    def one(self):
        rig, choose = self.rig, self.random
        kind = choose.choice(["kill", "kill", "terminate", "freeze", "join", "join", "join"])
        if len(rig.processes) <= FEWEST:
            kind = "join"
        elif len(rig.processes) >= MOST and kind == "join":
            kind = "kill"
        victim, pause = choose.choice(list(rig.processes)), choose.choice([0.2, 1.5, 4])
        self.counts[kind] += 1
        if kind == "join":
            rig.start()
        elif kind == "freeze":
            process = psutil.Process(rig.processes[victim].pid)
            process.suspend()
            self.thaws.append(threading.Timer(pause, _thaw, [process]))
            self.thaws[-1].start()
        else:
            rig.kill(
                victim, number=signal.SIGKILL if kind == "kill" else signal.SIGTERM, wait=False
            )

    def settle(self):
        for thaw in self.thaws:
            thaw.join()
        until(lambda: set(self.rig.scheduler.aliases) == set(self.rig.processes))


def _thaw(process):
    try:
        process.resume()
    except psutil.NoSuchProcess:
        return


def _product(X, A, rng):
    """Compute one product of a random kind. Return its error in units of the promised bound."""
    kind, transposed = rng.choice(["eager", "eager", "lazy", "dask operand"]), rng.random() < 0.4
    M, B = (X.T, A.T) if transposed else (X, A)
    W = rng.standard_normal((M.shape[1], rng.choice([1, 3])))
    if kind == "eager":
        got = M.matmat(W)
    else:
        got = (M @ (W if kind == "lazy" else da.from_array(W, chunks=(len(W) // 2, -1)))).compute()
    bound = 1e-12 * np.outer(np.linalg.norm(B, axis=1), np.linalg.norm(W, axis=0))
    return float((np.abs(got - B @ W) / bound).max())


def _tables(rig, store):
    coordinator = rig.scheduler.extensions["dask-cec"]
    (matrix,) = coordinator.matrices.values()
    gc.collect()
    return {
        "workers": len(rig.scheduler.workers),
        "roster": len(coordinator.roster.workers),
        "seats": len(matrix.placement.workers),
        "speeds": len(matrix.speeds),
        "tasks": len(coordinator.steering.tasks),
        "background": len(coordinator.background),
        "stored shards": len(list(store.glob("g-*/shards/*/zarr.json"))),
        "client and scheduler MB": psutil.Process().memory_info().rss // 10**6,
        "largest worker MB": max(_megabytes(p.pid) for p in list(rig.processes.values())),
    }


def _megabytes(pid):
    return psutil.Process(pid).memory_info().rss // 10**6


def run(seed=0, products=2000, faults=100, checkpoints=5):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((6000, 300)) * 10.0 ** rng.uniform(-3, 3, (6000, 1))
    errors, slowest, tables = [], 0.0, []
    # Dask's own logs fill for 100,000 entries, which would hide whether anything else grows.
    config = {"distributed.admin.low-level-log-length": 100}
    runner = ThreadPoolExecutor(1)
    with tempfile.TemporaryDirectory() as folder, Rig(5, config=config) as rig:
        store, chaos = Path(folder) / "a.zarr", Faults(rig, seed)
        X = cec.encode(A, store, data_shards=3, tolerate=2, timeout=HUNG_AFTER)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "\\d+ shards are live")
            for number in range(1, products + 1):
                began = time.perf_counter()
                future = runner.submit(_product, X, A, rng)
                while chaos.counts.total() < number * faults // products:
                    time.sleep(chaos.random.uniform(0, 0.02))
                    chaos.one()
                errors.append(future.result(timeout=HUNG_AFTER))
                slowest = max(slowest, time.perf_counter() - began)
                if number % (products // checkpoints) == 0:
                    chaos.settle()
                    until(lambda: not rig.scheduler.tasks)
                    tables.append(_tables(rig, store))
        recoveries = X.status()._snapshot.recoveries
    return {
        "products": len(errors),
        "wrong": sum(not error <= 1 for error in errors),
        "largest error over its bound": max(errors),
        "slowest seconds": slowest,
        "recoveries": recoveries,
        "faults": dict(chaos.counts),
        "tables": tables,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--products", type=int, default=2000)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--checkpoints", type=int, default=5)
    found = run(**vars(parser.parse_args()))
    print(json.dumps(found, indent=1))
    raise SystemExit(found["wrong"] > 0)
