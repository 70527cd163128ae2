"""An adaptive cluster starts empty, grows to fit the matrix, and replaces a lost worker."""

import time

import dask
import numpy as np
import psutil
from dask.distributed import Client, LocalCluster

import dask_cec as cec


def kill_a_worker(client):
    """Do what a spot market does: end a worker's process, with no warning and no restart."""
    name, nanny = next(iter(client.cluster.workers.items()))
    nanny.close_gracefully()  # only tells the nanny not to start another
    psutil.Process(nanny.pid).kill()
    print(f"Killed worker {name}.")


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    A, w = rng.standard_normal((10_000, 200)), rng.standard_normal(200)

    # By default Dask waits 15 s for a lost worker to return before it starts another.
    dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"})

    with LocalCluster(n_workers=0, threads_per_worker=1) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=8)
        with cec.encode(A, data_shards=2, sigma=1) as X:
            print(f"{X.status()}\n")
            kill_a_worker(client)
            y = X.matvec(w)  # answered at once by the two that are left
            while X.status().tolerates:
                time.sleep(0.05)
            print("Waiting for the autoscaler to restore the margin.")
            while not X.status().tolerates:
                time.sleep(0.2)
            print(f"\n{X.status()}\n")

    print(f"Error against NumPy: {np.linalg.norm(y - A @ w) / np.linalg.norm(y):.1e}")
