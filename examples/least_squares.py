"""Least squares with SciPy's lsqr, which takes a coded matrix as it is."""

import numpy as np
from dask.distributed import Client
from scipy.sparse.linalg import lsqr

import dask_cec as cec

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    A = rng.standard_normal((20_000, 200))
    b = A @ rng.standard_normal(200) + rng.standard_normal(20_000)

    with Client(n_workers=3, threads_per_worker=1), cec.encode(A) as X:
        x, _, iterations, *_ = lsqr(X, b, atol=1e-13, btol=1e-13)

    expected = np.linalg.lstsq(A, b)[0]
    print(f"lsqr took {iterations} iterations.")
    print(f"Error against NumPy: {np.linalg.norm(x - expected) / np.linalg.norm(expected):.1e}")
