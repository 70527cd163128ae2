"""scikit-learn's own answers on its bundled data, with a data shard's worker lost on the way."""

from itertools import count

import numpy as np
import pylops
import pytest
from scipy.optimize import minimize
from scipy.sparse.linalg import cg, eigsh
from scipy.special import logsumexp, softmax
from sklearn import datasets, linear_model
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler, scale

import dask_cec as cec
from support import holdings, logistic


@pytest.fixture
def losing(rig, monkeypatch):
    """Encode a matrix whose shard 0 is lost, for good, just before some product."""
    lost = []

    def encode(A, before):
        X, calls = cec.encode(A, sigma=1), count(1)
        driver, (victim,) = X._matrix.driver, (n for n, held in holdings(X).items() if 0 in held)

        def eventful():
            if next(calls) == before:
                rig.kill(victim, wait=False)
                lost.append(victim)
            return driver()

        monkeypatch.setattr(X._matrix, "driver", eventful)
        return X

    yield encode
    assert lost


def fit(losing, features, loss, y, penalty, columns=()):
    """Return the coefficients of the standardised features, and then the intercept."""
    X = losing(np.column_stack([features, np.ones(len(y))]), before=6)
    penalized = np.append(np.ones(features.shape[1]), 0)
    f = X.standardized(center=X.mean(axis=0) * penalized).objective(loss, y)

    def total(flat):
        w = flat.reshape(-1, *columns)
        (value, gradient), pull = f(w), penalty * (w.T * penalized).T
        return value + np.vdot(w, pull) / 2, (gradient + pull).ravel()

    start = np.zeros((X.shape[1], *columns))
    return minimize(total, start.ravel(), jac=True, method="L-BFGS-B", tol=1e-14).x.reshape(
        start.shape
    )


NEWTON = {"solver": "newton-cholesky", "tol": 1e-12}


def test_binary_logistic(losing):
    features, y = datasets.load_breast_cancer(return_X_y=True)
    model = linear_model.LogisticRegression(C=0.1, **NEWTON).fit(scale(features), y)
    found = fit(losing, features, logistic, y, 10)
    np.testing.assert_allclose(found, np.append(model.coef_, model.intercept_), atol=1e-5)


def test_multinomial_logistic(losing):
    def loss(z, labels):
        return logsumexp(z, axis=1) - (z * labels).sum(axis=1), softmax(z, axis=1) - labels

    features, y = datasets.load_wine(return_X_y=True)
    model = linear_model.LogisticRegression(C=0.1, **NEWTON).fit(scale(features), y)
    found = fit(losing, features, loss, np.eye(3)[y], 10, columns=(3,))
    np.testing.assert_allclose(found, np.vstack([model.coef_.T, model.intercept_]), atol=1e-5)


def test_poisson(losing):
    features, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    model = linear_model.PoissonRegressor(alpha=5, **NEWTON).fit(scale(features), y)
    found = fit(losing, features, lambda z, y: (np.exp(z) - y * z, np.exp(z) - y), y, 5 * len(y))
    np.testing.assert_allclose(found, np.append(model.coef_, model.intercept_), atol=1e-5)


def test_ridge(losing):
    features, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    Z = losing(features, before=5).standardized()
    identity = pylops.Identity(10)
    found, failed = cg(pylops.aslinearoperator(Z.gram()) + 3 * identity, Z.rmatvec(y), rtol=1e-12)
    assert not failed
    np.testing.assert_allclose(
        found, linear_model.Ridge(3).fit(scale(features), y).coef_, atol=1e-7
    )


def test_pca(losing):
    images = datasets.load_digits().data  # some pixels are always blank
    model = PCA(4, svd_solver="full").fit(scale(images))
    G = losing(images, before=8).standardized().gram()
    values, vectors = eigsh(G, 4, v0=np.ones(64))
    np.testing.assert_allclose(values[::-1] / (len(images) - 1), model.explained_variance_)
    np.testing.assert_allclose(abs(model.components_ @ vectors[:, ::-1]), np.eye(4), atol=1e-9)
    np.testing.assert_allclose(G.toarray(), scale(images).T @ scale(images), atol=1e-8)


def test_dottest(losing, A):
    op = losing(A + 1j * A[::-1], before=3).standardized().operator()
    for given in op, op.H, pylops.VStack([op, op]):
        assert pylops.utils.dottest(given, complexflag=3, rtol=1e-9)


@pytest.mark.parametrize(("dtype", "offset", "rtol"), [("f8", 1e6, 1e-8), ("f4", 10, 1e-4)])
def test_moments_of_decoded_rows(losing, rng, dtype, offset, rtol):
    A = (offset + rng.standard_normal((1009, 6))).astype(dtype)
    A[:, 1], A[:, 2] = 0.1, 0
    X, scaler = losing(A, before=1), StandardScaler().fit(A.astype(float))
    np.testing.assert_allclose(
        X.mean(axis=0), A.astype(np.longdouble).mean(axis=0), rtol=rtol / offset
    )
    np.testing.assert_allclose(X.std(axis=0), scaler.scale_ * (A[0] > 1), rtol=rtol)
    np.testing.assert_allclose(X.std(axis=1), A.std(axis=1), rtol=rtol)
    expected = scaler.transform(A.astype(float))
    np.testing.assert_allclose(X.standardized().matmat(np.eye(6)), expected, atol=100 * rtol)


def test_decoding_long_rows_needs_no_square_operand(losing, rng):
    A = rng.standard_normal((7, 200_000)) + 1j
    X = losing(A, before=1)
    np.testing.assert_allclose(X.mean(axis=0), A.mean(axis=0), atol=1e-10)
    np.testing.assert_allclose(X.std(axis=1), A.std(axis=1), atol=1e-10)
