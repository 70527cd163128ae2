"""Power iteration on a local cluster that loses a worker half way."""

import numpy as np
from dask.distributed import Client
from preemption import kill_a_worker

import dask_cec as cec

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
