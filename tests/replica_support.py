"""Sparse matrices for tests, and a replicated store written and multiplied with no cluster."""

from types import SimpleNamespace

import dask
import numpy as np
import scipy.sparse

from dask_cec._kernels.csr import Csr
from dask_cec._placement.sizing import Sigma
from dask_cec._planning.replicated.blocks import Profile
from dask_cec._protocol.messages import MatrixSpec
from dask_cec._protocol.settings import Settings
from dask_cec._store.draft import Draft
from dask_cec._store.location import Location
from dask_cec._store.manifests import read_manifest
from dask_cec._store.replicated.layout import ReplicatedLayout
from dask_cec._store.replicated.stripes import commit_copies, write_copy
from dask_cec._worker.matrix import Host
from dask_cec._worker.replicated import ReplicatedWorkerMatrix


def skewed(rng, shape=(1009, 23), dtype=float):
    """Small whole numbers. The first rows are full, and many of the last are empty."""
    chance = np.linspace(1, 0, shape[0])[:, None] ** 4
    values = rng.integers(1, 9, shape) * (rng.random(shape) < chance)
    if np.dtype(dtype).kind == "c":
        values = values * (1 + 1j * rng.integers(-2, 3, shape))
    return scipy.sparse.csr_array(values.astype(dtype))


def dense(A):
    return A.toarray() if scipy.sparse.issparse(A) else A


def write_replicas(A, store, blocks=4, stripe_bytes=4000):
    draft, is_sparse = Draft(Location(store), overwrite=False), scipy.sparse.issparse(A)
    draft.begin()
    profile = Profile.sparse(A.indptr) if is_sparse else Profile.dense(A.shape)
    form = draft.generation, A.shape, A.dtype, profile, blocks, stripe_bytes
    layout = ReplicatedLayout.new(*form, is_sparse=is_sparse)
    parts = (A[layout.matrix_rows(n)] for n in range(layout.stripes))
    stripes = [
        write_copy(draft.location, layout.place(n), Csr.of(rows) if is_sparse else rows)
        for n, rows in enumerate(parts)
    ]
    return commit_copies(draft, layout, stripes, tolerate=1, usual=2)


def open_replicas(store, balance="speed", threads=1, helpers=None):
    """Return a worker's side of the store, with all its blocks in memory."""
    location = Location(store)
    with dask.config.set({"cec.balance": balance}):
        spec = MatrixSpec("id", location, read_manifest(location), Sigma(None), Settings.read())
    nowhere = SimpleNamespace(pool=None, address=None, is_direct=False, name="")
    matrix = ReplicatedWorkerMatrix(spec, Host(nowhere, threads, helpers, helpers, lambda: 1 << 40))
    matrix.load(tuple(range(spec.manifest.layout.data_shards)), None)
    return matrix
