"""Principal components of a sparse matrix of counts, centred without being made dense."""

import numpy as np
import scipy.sparse
from dask.distributed import Client

from dask_cec.ml import PCA

if __name__ == "__main__":
    # 20,000 cells of six types. Each type expresses some of the 500 genes more than others.
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.1, 0.5, (6, 500))
    A = scipy.sparse.vstack(
        [
            scipy.sparse.csr_array(rng.poisson(rates[rng.integers(6, size=2000)]).astype(np.int16))
            for _ in range(10)
        ]
    )

    with Client(n_workers=3, threads_per_worker=1):
        model = PCA(5).fit(A)

    print("Share of the variance in each component:", model.explained_variance_ratio_.round(3))
    expected = np.linalg.eigvalsh(np.cov(A.toarray().T))[::-1][:5]
    print(f"Error against NumPy: {np.abs(model.explained_variance_ / expected - 1).max():.1e}")
