"""Power iteration on a local cluster that loses a worker half way."""

import numpy as np
import psutil
from dask.distributed import Client

import dask_cec as cec


def kill_a_worker(client):
    """Do what a spot market does: end a worker's process, with no warning and no restart."""
    name, nanny = next(iter(client.cluster.workers.items()))
    nanny.close_gracefully()  # only tells the nanny not to start another
    psutil.Process(nanny.pid).kill()
    print(f"Killed worker {name}.")


if __name__ == "__main__":
    A = np.random.default_rng(0).random((3000, 3000))
    w = expected = np.ones(len(A))

    with Client(n_workers=4, threads_per_worker=1) as client, cec.encode(A) as X:
        for step in range(20):
            if step == 10:
                print(f"Before:\n{X.status()}\n")
                kill_a_worker(client)
            w = cec.coded_matvec(X, w / np.linalg.norm(w)).compute()
            expected = A @ (expected / np.linalg.norm(expected))
        print(f"\nAfter:\n{X.status()}\n")

    print(f"Largest eigenvalue: {np.linalg.norm(w):.6f}")
    print(f"Error against NumPy: {np.linalg.norm(w - expected) / np.linalg.norm(expected):.1e}")
