"""Principal components of scikit-learn's handwritten digits."""

import numpy as np
from dask.distributed import Client
from sklearn import datasets, decomposition

from dask_cec.ml import PCA

if __name__ == "__main__":
    A = datasets.load_digits().data

    with Client(n_workers=3, threads_per_worker=1):
        model = PCA(5).fit(A)  # encodes A, and releases it

    print("Share of the variance in each component:", model.explained_variance_ratio_.round(3))

    expected = decomposition.PCA(5, svd_solver="full").fit_transform(A)
    error = np.linalg.norm(model.transform(A) - expected) / np.linalg.norm(expected)
    print(f"Error against scikit-learn: {error:.1e}")
