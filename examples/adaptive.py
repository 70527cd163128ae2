"""An adaptive cluster starts empty, and a fit buys speed from it. A worker is lost on the way.

On one machine, steps get quicker only until the cores are all busy.
"""

import time
from contextlib import suppress
from statistics import median

import dask
import numpy as np
import psutil
from dask.distributed import Client, LocalCluster
from scipy.special import softmax

import dask_cec as cec

CLASSES = 30


def kill_a_worker(client):
    """Do what a spot market does: end a worker's process, with no warning and no restart."""
    for name, nanny in sorted(client.cluster.workers.items(), reverse=True):  # the latest first
        if pid := nanny.pid:
            nanny.close_gracefully()  # only tells the nanny not to start another
            with suppress(psutil.NoSuchProcess):  # it has just been given back
                psutil.Process(pid).kill()
                print(f"Killed worker {name}.")
                return


def descend(f, w, rate, seconds):
    """Take steps of gradient descent for a while. Return the new ``w``, and a step's time."""
    times = []
    while sum(times) < seconds:
        began = time.perf_counter()
        w = w - rate * f(w)[1]
        times.append(time.perf_counter() - began)
    return w, median(times)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    A, truth = rng.standard_normal((150_000, 10)), rng.standard_normal((10, CLASSES))
    y = (A @ truth + rng.gumbel(size=(len(A), CLASSES))).argmax(axis=1)

    dask.config.set({"cec.target-time": "5ms"})

    with LocalCluster(n_workers=0, threads_per_worker=1) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=4, interval="500ms")
        with cec.encode(A, tolerate=0) as X:
            f, w = X.objective("multinomial", y), np.zeros_like(truth)
            counts = []
            # Until a second worker has had some seconds to show what it does.
            while max(counts[:-3], default=1) == 1:
                w, seconds = descend(f, w, 4 / len(A), 1)
                counts.append(len(X.status().workers))
                print(f"Workers: {counts[-1]}. A step takes {1000 * seconds:.0f} ms.")
            cluster.adapt(minimum=2, maximum=4)  # in case it was no help, and has been given back
            client.wait_for_workers(2)
            # If the only shard has been handed to it, steps warn, and read the store for a moment.
            kill_a_worker(client)
            w, seconds = descend(f, w, 4 / len(A), 0.5)
            print(f"A step takes {1000 * seconds:.0f} ms.")
            print(f"\n{X.status()}\n")
            gradient = f(w / 2)[1]

    expected = A.T @ (softmax(A @ w / 2, axis=1) - np.eye(CLASSES)[y])
    error = np.linalg.norm(gradient - expected) / np.linalg.norm(expected)
    print(f"Error against NumPy: {error:.1e}")
