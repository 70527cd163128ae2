"""Solvers and statistics on views, with a data shard's worker lost on the way."""

from itertools import count

import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import cg
from sklearn import datasets, linear_model
from sklearn.preprocessing import StandardScaler, scale

import dask_cec as cec
from support import hide, holdings


@pytest.fixture
def losing(sim, store, monkeypatch):
    """Encode a matrix whose shard 0 is lost, for good, just before some product."""
    lost = []

    def encode(A, before, *, hides_the_store=False):
        X, calls = cec.encode(A, store, sigma=1), count(1)
        driver, (victim,) = X._matrix.driver, (n for n, held in holdings(X).items() if 0 in held)

        def eventful(*arguments, **options):
            if next(calls) == before:
                if hides_the_store:
                    hide(store)
                sim.kill(victim, wait=False)
                lost.append(victim)
            return driver(*arguments, **options)

        monkeypatch.setattr(X._matrix, "driver", eventful)
        return X

    yield encode
    assert lost


def test_ridge_by_scipy_and_pylops(losing):
    features, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    Z = losing(features, before=5).standardized()
    identity = pylops.Identity(10)
    found, failed = cg(pylops.aslinearoperator(Z.gram()) + 3 * identity, Z.rmatvec(y), rtol=1e-12)
    assert not failed
    np.testing.assert_allclose(
        found, linear_model.Ridge(3).fit(scale(features), y).coef_, atol=1e-7
    )


def test_dottest(losing, A):
    op = losing(A + 1j * A[::-1], before=3).standardized().operator()
    for given in op, op.H, pylops.VStack([op, op]):
        assert pylops.utils.dottest(given, complexflag=3, rtol=1e-9)


@pytest.mark.parametrize(("dtype", "offset", "rtol"), [("f8", 1e6, 1e-8), ("f4", 10, 1e-4)])
def test_moments_of_decoded_rows(losing, rng, dtype, offset, rtol):
    A = (offset + rng.standard_normal((1009, 6))).astype(dtype)
    A[:, 1], A[:, 2] = offset / 3, 0
    X, scaler = losing(A, before=1, hides_the_store=True), StandardScaler().fit(A.astype(float))
    np.testing.assert_allclose(
        X.mean(axis=0), A.astype(np.longdouble).mean(axis=0), rtol=rtol / offset
    )
    np.testing.assert_allclose(X.std(axis=0), scaler.scale_ * (A[0] != A[1]), rtol=rtol)
    np.testing.assert_allclose(X.std(axis=1), A.std(axis=1), rtol=rtol)
    expected = scaler.transform(A.astype(float))
    np.testing.assert_allclose(X.standardized().matmat(np.eye(6)), expected, atol=100 * rtol)


def test_decoding_long_rows_needs_no_square_operand(losing, rng):
    A = rng.standard_normal((7, 200_000)) + 1j
    X = losing(A, before=1, hides_the_store=True)
    np.testing.assert_allclose(X.mean(axis=0), A.mean(axis=0), atol=1e-10)
    np.testing.assert_allclose(X.std(axis=1), A.std(axis=1), atol=1e-10)
