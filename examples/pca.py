"""Principal components of scikit-learn's handwritten digits, through X.gram."""

import numpy as np
from dask.distributed import Client
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import dask_cec as cec

if __name__ == "__main__":
    A = load_digits().data

    with Client(n_workers=3, threads_per_worker=1), cec.encode(A) as X:
        Z = X.standardized(scale=False)  # a centred view; nothing is copied
        covariance = Z.gram().toarray() / (len(A) - 1)
        variances, vectors = np.linalg.eigh(covariance)
        variances, components = variances[::-1][:5], vectors[:, ::-1][:, :5]
        scores = Z.matmat(components)

    print("Share of the variance in each component:", (variances / covariance.trace()).round(3))

    expected = PCA(5, svd_solver="full").fit_transform(A)
    signs = np.sign((scores * expected).sum(axis=0))  # a component's sign is arbitrary
    error = np.linalg.norm(scores * signs - expected) / np.linalg.norm(expected)
    print(f"Error against scikit-learn: {error:.1e}")
