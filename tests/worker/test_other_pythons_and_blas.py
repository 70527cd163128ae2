"""Workers may have another Python than the client, and other BLAS settings than a nanny's."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import dask.array as da
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits
from zarr.storage import LocalStore, WrapperStore

import dask_cec as cec
from dask_cec._kernels import dense
from dask_cec._store.location import Location
from dask_cec._worker import jobs
from support import assert_product


def assert_any_python_reads(value):
    """pathlib's classes moved in 3.13, and a function pickled by value is bytecode."""
    data = cloudpickle.dumps(value)
    assert b"pathlib" not in data
    assert b"CodeType" not in data


@pytest.mark.parametrize(
    "kind", [str, Path, LocalStore, lambda path: WrapperStore(LocalStore(path))]
)
def test_a_location_is_pickled_for_any_python(store, kind):
    location = Location(kind(store))
    assert location.folder == store
    assert_any_python_reads(location)
    assert pickle.loads(pickle.dumps(location)).folder == store


def test_so_are_paths_in_storage_options(tmp_path):
    assert_any_python_reads(Location("s3://b/a", {"client_kwargs": {"verify": tmp_path}}))


def test_so_are_handles_and_graphs(rig, A, w, store):
    X = cec.encode(A, LocalStore(store))
    for lazy in X @ w, X @ da.from_array(w), X.T @ A[:, 0], X.to_dask_array():
        assert_any_python_reads(dict(lazy.dask))
    assert_any_python_reads(X)


def blas_threads():
    return {found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"}


_seen = []


def watch_the_kernel():
    """Record BLAS's setting at every call, and every part that goes to another thread."""
    matmul, submit = np.matmul, ThreadPoolExecutor.submit

    def multiplying(*arguments, **options):
        _seen.extend(blas_threads())
        return matmul(*arguments, **options)

    def submitting(pool, *arguments, **options):
        if pool._thread_name_prefix == "cec-kernel":
            _seen.append("helper")
        return submit(pool, *arguments, **options)

    jobs.ELEMENTS_PER_THREAD = 1
    dense.np = type("Watched", (), {**vars(np), "matmul": multiplying})
    ThreadPoolExecutor.submit = submitting


def set_blas(threads):
    threadpool_limits(threads, "blas")
    _seen.clear()


def seen():
    return _seen


def test_the_kernel_and_blas_together_use_the_workers_threads(new_rig, A, w):
    rig = new_rig()
    (name,) = rig.add(nthreads=4, before=watch_the_kernel)
    X = cec.encode(A, tolerate=0)
    for blas, calls in (1, 4), (2, 2), (3, 1), (8, 1):
        rig.run(name, set_blas, blas)
        assert_product(X.matvec(w), A, w)
        found = rig.run(name, seen)
        assert found.count("helper") == calls - 1
        assert set(found) - {"helper"} == rig.run(name, blas_threads) == {blas}
