"""Principal components of scikit-learn's handwritten digits, with SciPy's svds."""

import numpy as np
from dask.distributed import Client
from scipy.sparse.linalg import svds
from sklearn.datasets import load_digits

import dask_cec as cec

if __name__ == "__main__":
    images = load_digits().data
    A = images - images.mean(axis=0)

    with Client(n_workers=3, threads_per_worker=1), cec.encode(A) as X:
        _, singular_values, _ = svds(X, k=5)

    found, expected = np.sort(singular_values)[::-1], np.linalg.svdvals(A)[:5]
    print("Share of the variance in each component:", (found**2 / (A**2).sum()).round(3))
    print(f"Error against NumPy: {np.abs(found / expected - 1).max():.1e}")
