"""Ridge and the elastic net, against scikit-learn on its bundled data."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sklearn import datasets
from sklearn.exceptions import ConvergenceWarning

import dask_cec as cec
from dask_cec.ml import ElasticNet, Ridge, _losses
from dask_cec.ml._hessian import Hessian
from dask_cec.ml._iterative import bounded_step
from dask_cec.ml._penalty import Penalty
from dask_cec.ml._quadratic import NewtonSystem
from ml_support import assert_close, assert_same_fit, expected

A, y = datasets.load_diabetes(return_X_y=True, scaled=False)
Y = np.column_stack([y, np.sqrt(y) - A[:, 0], np.full(len(y), 2.0)])
WAYS = pytest.mark.parametrize("few", [1000, 0], ids=["square", "products"])


@pytest.mark.replicas(few=[1000])
@WAYS
def test_ridge(sim, encode, rng, few_columns, few):
    few_columns(few)
    X, weights = encode(A), rng.integers(3, size=len(y))
    theirs = assert_same_fit(model := Ridge(tol=1e-10), X, A, y)
    assert_close(model.predict(X), theirs.predict(A), 1e-8)
    model = Ridge(np.array([0, 100, 1]), tol=1e-10)
    theirs = assert_same_fit(model, X, A, Y, sample_weight=weights)
    assert_close(model.predict(X), theirs.predict(A), 1e-8)
    assert model.score(X, Y + 1) == pytest.approx(theirs.score(A, Y + 1))
    assert_same_fit(Ridge(30, fit_intercept=False, tol=1e-10), X, A, Y)
    assert_same_fit(model := Ridge(positive=True, tol=1e-7), X, A, y, 1e-4)
    assert model.coef_.min() == 0


@pytest.mark.replicas(few=[1000])
@pytest.mark.parametrize("few", [1000, 9, 0], ids=["square", "some columns", "products"])
def test_elastic_net(sim, encode, rng, few_columns, few):
    few_columns(few)
    X, weights = encode(A), rng.integers(3, size=len(y))
    for model, targets, options in [
        (ElasticNet(30, l1_ratio=1), y, {}),
        (ElasticNet(20), Y, {"sample_weight": weights}),
        (ElasticNet(10, positive=True, fit_intercept=False), y, {}),
    ]:
        theirs = assert_same_fit(model.set_params(tol=1e-7), X, A, targets, 1e-5, **options)
        assert np.array_equal(model.coef_ == 0, theirs.coef_ == 0)
        assert np.array_equal(model.sparse_coef_.toarray(), np.atleast_2d(model.coef_))
        assert np.shape(model.dual_gap_) == np.shape(model.n_iter_) == np.shape(theirs.n_iter_)
        assert np.max(model.dual_gap_) < 1e-5 * y.var()


def test_few_columns_take_three_passes_and_a_check_whatever_the_targets(sim, passes):
    X = cec.encode(A)
    Ridge([1, 2, 3]).fit(X, Y)
    ElasticNet().fit(X, Y)
    assert len(passes) == 8


def test_dependent_and_constant_columns_with_no_penalty(sim):
    B = np.column_stack([A, A[:, 2] * 3 - A[:, 4], np.full(len(y), 0.1)])
    X, shortest = cec.encode(B), np.linalg.lstsq(B - B.mean(axis=0), y - y.mean(), rcond=1e-10)[0]
    assert_close(Ridge(0).fit(X, y).coef_, shortest, 1e-7)
    assert_close(ElasticNet(0).fit(X, y).predict(B), Ridge(0).fit(X, y).predict(B), 1e-7)
    for model in Ridge(), ElasticNet():
        assert_close(model.fit(X[:, -1:], y).predict([[5]]), [y.mean()], 1e-12)


@pytest.mark.parametrize("ratio", [1, 0.5])
def test_an_unfinished_fit_warns_and_its_gap_bounds_the_error(sim, few_columns, ratio):
    def loss(fit):
        penalty = ratio * np.abs(fit.coef_).sum() + (1 - ratio) * fit.coef_ @ fit.coef_ / 2
        return np.mean((y - fit.predict(A)) ** 2) / 2 + penalty

    few_columns(0)
    X, model = cec.encode(A), ElasticNet(l1_ratio=ratio, max_iter=1, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        model.fit(X, y)
    assert 1 < loss(model) - loss(expected(model, A, y)) <= model.dual_gap_
    assert model.set_params(max_iter=100).fit(X, y).n_iter_ > 1
    assert model.fit(X, y).n_iter_ == 1
    with pytest.warns(ConvergenceWarning, match="after max_iter=2 iterations"):
        Ridge(max_iter=2).fit(X, y)


def test_wide_sparse_columns_need_no_square(sim, rng, monkeypatch):
    hessian, sizes = _losses.Part.hessian, []
    monkeypatch.setattr(
        _losses.Part, "hessian", lambda p, w, loss: sizes.append(len(w)) or hessian(p, w)
    )
    B = scipy.sparse.random_array((300, 50_000), density=1e-3, random_state=rng, format="csr")
    B.indices, B.indptr = B.indices.astype("i4"), B.indptr.astype("i4")  # for scikit-learn
    X, targets = cec.encode(B), rng.standard_normal(300)
    assert_same_fit(Ridge(tol=1e-8), X, B, targets, 1e-5)
    assert_same_fit(model := ElasticNet(0.004, l1_ratio=0.9), X, B, targets, 1e-4)
    assert np.count_nonzero(model.coef_) > 20
    assert 0 < max(sizes) <= 501


@settings(max_examples=60, deadline=None, derandomize=True)
@example(298749, 1, 33, True)  # L-BFGS-B stops early
@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(1, 40), st.booleans())
def test_steps_with_an_l1_term_reach_the_minimum(seed, rows, size, positive):
    """The columns are correlated, and may outnumber the rows."""
    rng = np.random.default_rng(seed)
    B = rng.standard_normal((rows, size)).cumsum(axis=1)
    B /= np.linalg.norm(B, axis=0)
    is_column = np.arange(size) > 0
    l1 = 10 ** rng.uniform(-3, 0) * is_column
    penalty = Penalty(l1, np.zeros(size), is_column & positive, is_column)
    w = np.abs(rng.standard_normal(size)) * (rng.random(size) < 0.5)
    H, gradient = B.T @ B, B.T @ (B @ w - rng.standard_normal(rows))

    def slope(step, H):
        assert ((w + step)[penalty.positive] >= 0).all()
        return np.abs(penalty.subgradient(w + step, gradient + H @ step)).max()

    system = NewtonSystem(Hessian(H, lambda V: B.T @ (B @ V), np.ones(size)), penalty)
    assert slope(system.step(gradient, w, loss_scale=rows).move, H) < 1e-9
    H += np.eye(size) / 10
    assert slope(bounded_step(H.dot, gradient, w, penalty, 1e-7, 2000), H) < 1e-4
