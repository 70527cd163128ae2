"""The named losses and their Hessians, against formulas that share no code with them."""

import pickle
from functools import partial

import numpy as np
import pytest
from scipy.special import expit, logsumexp, softmax

NAMES = ["squared", "logistic", "poisson", "multinomial"]

close = partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-9)
each_scheme = pytest.mark.replicas("sparse", "dense")


@pytest.fixture
def A(rng):
    """It has zeros, and columns whose means and spreads differ."""
    return rng.normal(0.3, np.linspace(0.5, 2, 7), (211, 7)) * (rng.random((211, 7)) < 0.6)


def labels(name, rng, height, columns):
    if name == "multinomial":
        return rng.integers(columns[0], size=height)
    shape = (height, *columns)
    return rng.poisson(2, shape) if name == "poisson" else rng.random(shape)


def by_numpy(name, B, y, weights, w):
    """Return the value, the gradient and the Hessian."""
    z = B @ w.reshape(len(w), -1)
    identity = np.eye(z.shape[1])
    if name == "multinomial":
        p = softmax(z, axis=1)
        losses, slopes = (logsumexp(z, axis=1) - z[np.arange(len(z)), y])[:, None], p - identity[y]
        blocks = p[:, :, None] * (identity - p[:, None, :])
    else:
        y = y.reshape(z.shape)
        losses, slopes, curvatures = {
            "squared": lambda: ((z - y) ** 2 / 2, z - y, np.ones_like(z)),
            "logistic": lambda: (np.logaddexp(0, z) - y * z, expit(z) - y, expit(z) * expit(-z)),
            "poisson": lambda: (np.exp(z) - y * z, np.exp(z) - y, np.exp(z)),
        }[name]()
        blocks = curvatures[:, :, None] * identity
    hessian = np.einsum("m,mi,mab,mj->iajb", weights, B, blocks, B, optimize=True)
    gradient = (B.T * weights) @ slopes
    return (weights @ losses).sum(), gradient.reshape(w.shape), hessian.reshape(w.size, w.size)


def assert_loss(X, A, name, rng, columns=(), *, weights=None, intercept=False):
    B = np.column_stack([A, np.ones(len(A))]) if intercept else A
    y = labels(name, rng, len(A), columns)
    w = rng.standard_normal((B.shape[1], *columns)) / B.shape[1]
    f = X.objective(name, y, weights, intercept=intercept)
    expected = by_numpy(name, B, y, np.ones(len(A)) if weights is None else weights, w)
    H, V = f.hessian(w), rng.standard_normal((w.size, 2))
    for found, wanted in zip((*f(w), H.toarray()), expected, strict=True):
        assert np.shape(found) == wanted.shape
        close(found, wanted)
    close(H @ V[:, 0], expected[2] @ V[:, 0])
    close(H @ V, expected[2] @ V)


def shapes_of(name):
    return [(3,)] if name == "multinomial" else [(), (1,), (2,)]


@each_scheme
def test_values_gradients_and_hessians(sim, encode, A, rng):
    X, weights = encode(A), rng.random(len(A)) * (rng.random(len(A)) < 0.8)
    for name in NAMES:
        for columns in shapes_of(name):
            assert_loss(X, A, name, rng, columns)
            assert_loss(X, A, name, rng, columns, weights=weights, intercept=True)
    for other in weights > 0.5, (4 * weights).astype(np.uint8):
        assert_loss(X, A, "logistic", rng, weights=other)
    for other in weights - 0.5, -weights:
        with pytest.warns(UserWarning, match=r"has -0\.\d+\. If it is an offset.*as offset="):
            assert_loss(X, A, "logistic", rng, weights=other)


@pytest.mark.replicas
def test_on_standardized_and_transposed_views(sim, encode, A, rng):
    X, Y, Z = encode(A), encode(A.T), (A - A.mean(axis=0)) / A.std(axis=0)
    by_rows = ((A.T - A.mean(axis=1)) / (A.std(axis=1) + (A.std(axis=1) == 0))).T
    views = [
        (X.standardized(), Z),
        (X.standardized(center=False), A / A.std(axis=0)),
        (Y.T, A),
        (Y.T.standardized(), Z),
        (X.T.standardized().T, by_rows),
    ]
    for view, B in views:
        for name, columns in ("logistic", ()), ("multinomial", (3,)):
            assert_loss(view, B, name, rng, columns, weights=rng.random(len(A)), intercept=True)
        assert_loss(view, B, "poisson", rng, (2,))


@pytest.mark.replicas
def test_huge_z(sim, encode, A, rng):
    X, ones = encode(A), np.ones(len(A))
    for size in 1e3, 1e150:
        for name, columns in ("logistic", ()), ("multinomial", (3,)):
            y, w = labels(name, rng, len(A), columns), size * rng.standard_normal((7, *columns))
            f, (value, gradient, hessian) = X.objective(name, y), by_numpy(name, A, y, ones, w)
            close(f(w)[0], value)
            close(f(w)[1], gradient)
            close(f.hessian(w).toarray(), hessian)
            close(f.hessian(w) @ np.ones(w.size), hessian.sum(axis=1))
    assert X.objective("poisson", 3 * ones)(np.full(7, 1e3))[0] == np.inf


@pytest.mark.replicas
def test_a_row_of_no_weight_is_left_out_even_if_it_overflows(sim, encode, A, rng):
    A[5], weights, w = 1e6, np.ones(len(A)), np.full(7, 0.1)
    weights[5], y = 0, labels("poisson", rng, len(A), ())
    f, kept = encode(A).objective("poisson", y, weights), weights > 0
    value, gradient, hessian = by_numpy("poisson", A[kept], y[kept], weights[kept], w)
    close(f(w)[0], value)
    close(f(w)[1], gradient)
    close(f.hessian(w).toarray(), hessian)
    close(f.hessian(w) @ w, hessian @ w)


@pytest.mark.replicas
def test_later_changes_to_the_callers_arrays_do_not_count(sim, encode, A, rng):
    y, weights, w = rng.random(len(A)), rng.random(len(A)), rng.standard_normal(7)
    value, _, hessian = by_numpy("logistic", A, y, weights, w)
    f = encode(A).objective("logistic", y, weights)
    H, point = f.hessian(w), w.copy()
    y[:] = weights[:] = w[:] = 0
    close(f(point)[0], value)
    close(H.toarray(), hessian)
    close(pickle.loads(pickle.dumps(f))(point)[0], value)


def test_mistakes_are_refused_when_the_objective_is_made(sim, encode, A):
    X, ones = encode(A), np.ones(len(A))

    def but(value):
        return np.where(np.arange(len(A)) == 9, value, ones)

    for arguments, error, message in [
        (("hinge", ones), ValueError, "No loss is named 'hinge'.*'logistic'"),
        (("logistic", but(-1)), ValueError, "from 0 to 1; y has -1 at row 9"),
        (("logistic", but(2)), ValueError, "y has 2 at row 9"),
        (("poisson", but(-0.5)), ValueError, "0 or more; y has -0.5 at row 9"),
        (("poisson", but(np.inf)), ValueError, "y has inf at row 9"),
        (("squared", but(np.nan)), ValueError, "y has nan at row 9"),
        (("multinomial", but(1.5)), ValueError, "whole.*y has 1.5 at row 9"),
        (("multinomial", but(-1)), ValueError, "y has -1 at row 9"),
        (("multinomial", np.ones((len(A), 3))), ValueError, "one real number for each row;"),
        (("squared", np.ones((len(A), 2, 2))), ValueError, "each row and column"),
        (("squared", 1j * ones), ValueError, "one real number"),
        (("squared", ones[1:]), ValueError, "has 211 rows"),
        (("squared", ones, ones[1:]), ValueError, "weights has shape"),
        (("squared", ones, ones[:, None]), ValueError, "weights must be one real number"),
        (("squared", ones, but(np.nan)), ValueError, "weights must be finite"),
        (("squared",), TypeError, "takes y"),
        (("squared", ones, ones, ones), TypeError, "got 3 arrays"),
    ]:
        with pytest.raises(error, match=message):
            X.objective(*arguments)
    with pytest.raises(TypeError, match="intercept must be True or False"):
        X.objective("squared", ones, intercept=1.0)
    with pytest.raises(TypeError, match="needs a real matrix"):
        encode(1j * A).objective("squared", ones)


def test_a_w_that_does_not_fit_is_refused(sim, encode, A):
    X, ones = encode(A), np.ones(len(A))
    for f, w, error, message in [
        (X.objective("squared", ones), np.ones((7, 2)), ValueError, "as many"),
        (X.objective("squared", ones), np.ones(7, complex), TypeError, "real w"),
        (X.objective("squared", ones, intercept=True), np.ones(7), ValueError, "8"),
        (X.objective("multinomial", 2 * ones), np.ones((7, 2)), ValueError, "3 columns or more"),
        (X.objective("multinomial", 0 * ones), np.ones(7), ValueError, "one for each class"),
    ]:
        for call in f, f.hessian:
            with pytest.raises(error, match=message):
                call(w)
    with pytest.raises(TypeError, match=r"no Hessian.*return a third"):
        X.objective(lambda z: (z, z)).hessian(np.ones(7))
