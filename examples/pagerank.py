"""PageRank of a generated web, by power iteration on its sparse matrix of links."""

import numpy as np
import scipy.sparse
from dask.distributed import Client

import dask_cec as cec

DAMPING = 0.85


def pagerank(multiply, links_out):
    """``multiply(x)`` adds up, for each page, the x of the pages that link to it."""
    ranks, change = np.full(len(links_out), 1 / len(links_out)), 1
    while change > 1e-12:
        new = DAMPING * multiply(ranks / np.maximum(links_out, 1))
        new += (1 - new.sum()) / len(new)  # jumps to any page, also from those with no links
        ranks, change = new, np.abs(new - ranks).sum()
    return ranks


if __name__ == "__main__":
    # Row i has the pages that link to page i. A few pages get most of the links.
    rng, pages, count = np.random.default_rng(0), 100_000, 1_000_000
    targets, sources = (pages * rng.random(count) ** 4).astype(int), rng.integers(pages, size=count)
    A = scipy.sparse.csr_array((np.ones(count, bool), (targets, sources)), (pages, pages))

    with Client(n_workers=3, threads_per_worker=1), cec.encode(A) as X:
        links_out = X.rmatvec(np.ones(pages))
        ranks = pagerank(X.matvec, links_out)

    print("The five best pages:", ranks.argsort()[::-1][:5])
    print(f"Error against NumPy: {np.abs(ranks - pagerank(A.dot, A.sum(axis=0))).sum():.1e}")
