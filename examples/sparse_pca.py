"""Principal components of a sparse matrix of counts, centred without being made dense."""

import numpy as np
import scipy.sparse
from dask.distributed import Client
from scipy.sparse.linalg import eigsh

import dask_cec as cec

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

    with Client(n_workers=3, threads_per_worker=1), cec.encode(A) as X:
        centred = X.standardized(scale=False)
        _, components = eigsh(centred.gram(), k=5)
        scores = centred.matmat(components)
        total = (X.std(axis=0) ** 2).sum()

    found = scores.var(axis=0)
    print("Share of the variance in each component:", (found / total)[::-1].round(3))
    expected = np.linalg.eigvalsh(np.cov(A.toarray().T, bias=True))[-5:]
    print(f"Error against NumPy: {np.abs(found / expected - 1).max():.1e}")
