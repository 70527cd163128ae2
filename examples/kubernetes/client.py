"""Power iteration on the cluster that the manifests in this folder describe.

kubectl port-forward service/cec-scheduler 8786 8787 &
python client.py tcp://127.0.0.1:8786 s3://my-bucket/a.zarr
"""

import argparse

import dask.array as da
import numpy as np
from dask.distributed import Client

import dask_cec as cec

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Encode a random matrix and multiply by it.")
    parser.add_argument("scheduler")
    parser.add_argument("store", help="a URL or path that this machine and every pod can reach")
    parser.add_argument("--size", type=int, default=20_000)
    arguments = parser.parse_args()

    with Client(arguments.scheduler):
        try:
            X = cec.open_coded(arguments.store)
        except FileNotFoundError:
            A = da.random.default_rng(0).random((arguments.size, arguments.size))
            # Four of the eight shards decode: both spot workers can go at once.
            X = cec.encode(A, arguments.store, data_shards=4, tolerate=2)
        with X:
            w = np.ones(X.shape[1])
            for _ in range(30):
                w = X.matvec(w / np.linalg.norm(w))
            print(X.status())
            print(f"Largest eigenvalue: {np.linalg.norm(w):.3f}")
