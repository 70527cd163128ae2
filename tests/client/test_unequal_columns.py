"""Products keep NumPy's digits where parity would lose them, and long sums keep the bound."""

import json
import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import dask_cec as cec
from dask_cec import ml
from dask_cec._coding.blocks import are_unequal, column_peaks
from dask_cec._errors import CECWarning
from dask_cec._store.format import seal
from ml_support import with_timestamps
from support import WAYS, assert_product, hide, holdings, ours


def wild(rng, dtype):
    A = rng.standard_normal((1009, 12)) * (rng.random((1009, 12)) < 0.7)
    return (A * np.logspace(-6, 6, 12)).astype(dtype)


def assert_as_good_as_numpy(multiply, A, w):
    exact = A.astype(np.longdouble) @ w
    terms = np.abs(A).astype(np.longdouble) @ np.abs(w)
    found = multiply(w)
    assert found.dtype == (A @ w).dtype
    errors = [(np.abs(each - exact) / terms).max() for each in (found, A @ w)]
    assert errors[0] <= 10 * errors[1]


def assert_all_as_good_as_numpy(X, A, rng):
    for dtype in A.dtype, float:
        w = (rng.standard_normal(A.shape[1]) / A.std(axis=0)).astype(dtype)
        v = rng.standard_normal(len(A)).astype(dtype)
        for way in WAYS.values():
            assert_as_good_as_numpy(lambda w, way=way: way(X, w), A, w)
            assert_as_good_as_numpy(lambda v, way=way: way(X.T, v), A.T, v)
        assert_as_good_as_numpy(lambda w: cec.coded_matvec(X, w, chunks=300).compute(), A, w)


def lose_a_data_shard(rig, X):
    rig.kill(next(name for name, shards in holdings(X).items() if 0 in shards))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_products_keep_their_digits_also_after_a_loss(rig, rng, dtype):
    A = wild(rng, dtype)
    X = cec.encode(A, sigma=1)
    assert_all_as_good_as_numpy(X, A, rng)
    lose_a_data_shard(rig, X)
    assert_all_as_good_as_numpy(X, A, rng)


def test_with_no_store_parity_serves_and_warns_once(sim, rng, store):
    A, z = with_timestamps(rng, 1009, "f4", 1e9)
    X = cec.encode(A, store, sigma=1)
    hide(store)
    lose_a_data_shard(sim, X)
    w, v = rng.standard_normal(4), rng.standard_normal(1009)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CECWarning)
        for _ in range(2):
            assert_product(X.matvec(w), A, w)
            error = np.linalg.norm(X.rmatvec(v) - v @ A)
            assert error <= 1e-4 * np.linalg.norm(A, axis=1) @ np.abs(v)
        # A fit says so every time.
        for model in ml.Ridge(), ml.PCA(1):
            with pytest.warns(ConvergenceWarning, match="from parity.*access to the store"):
                model.fit(X, z)
    assert sum("lose digits" in message for message in ours(caught)) == 1


def test_a_store_that_does_not_record_its_columns_is_sampled(sim, rng, store):
    for A, are in (wild(rng, "f4"), True), (rng.standard_normal((1009, 12)), False):
        cec.encode(A, store, overwrite=True).release()
        root = json.loads((store / "zarr.json").read_text())
        record = root["attributes"]["dask_cec"]
        assert record.pop("unequal_columns") is are
        del record["checksum"]
        root["attributes"]["dask_cec"] = seal(record)
        (store / "zarr.json").write_text(json.dumps(root))
        with cec.open_coded(store) as X:
            assert X._matrix.link().matrix.avoids_parity is are


@pytest.mark.parametrize("shape", [(2, 100_000), (5, 1000), (10_000, 30)])
def test_chance_does_not_make_columns_unequal(rng, shape):
    A = rng.standard_normal(shape)
    A[:, 1] = 0
    assert not are_unequal(column_peaks(A), len(A))
    A[-1, 0] = 1e6
    assert are_unequal(column_peaks(A), len(A))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_millions_of_like_terms_keep_the_bound(sim, dtype):
    A = np.full((1_500_000, 2), [40.7, -73.9], dtype)
    ones = np.ones(len(A), dtype)
    exact = A[0].astype(np.longdouble) * len(A)
    allowed = (1e-4 if dtype == "f4" else 1e-12) * np.linalg.norm(exact)
    with cec.encode(A, data_shards=1, tolerate=0) as X:
        assert np.linalg.norm(X.rmatvec(ones) - exact) <= allowed
    with cec.encode(A.T, data_shards=1, tolerate=0) as X:
        assert np.linalg.norm(X.matmat(ones[:, None].repeat(2, axis=1))[:, 0] - exact) <= allowed
