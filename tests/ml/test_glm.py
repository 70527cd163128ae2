"""Logistic and Poisson regression, against scikit-learn on its bundled data."""

import numpy as np
import pytest
import scipy.sparse
from sklearn import datasets
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import log_loss
from sklearn.preprocessing import scale

import dask_cec as cec
from dask_cec._ops.step import sample_mask
from dask_cec.ml import LogisticRegression, PoissonRegressor, _losses
from ml_support import assert_close, assert_same_fit, expected

CANCER = datasets.load_breast_cancer(return_X_y=True)
WINE = datasets.load_wine(return_X_y=True)
DIABETES = datasets.load_diabetes(return_X_y=True, scaled=False)


@pytest.mark.replicas(is_binary=[True])
@pytest.mark.parametrize("is_binary", [True, False], ids=["binary", "multinomial"])
def test_logistic_on_unscaled_columns(sim, encode, rng, is_binary):
    A, y = CANCER if is_binary else WINE
    X, names = encode(A), np.array(["red", "amber", "green"])[y]
    weights = rng.integers(4, size=len(y))
    theirs = assert_same_fit(model := LogisticRegression(), X, A, names, 1e-5)
    assert model.classes_.tolist() == theirs.classes_.tolist()
    assert np.array_equal(model.predict(X), theirs.predict(A))
    assert model.score(X, names, weights) == theirs.score(A, names, weights)
    for method in "decision_function", "predict_proba", "predict_log_proba":
        found = getattr(model, method)(X)
        assert np.isfinite(found).all()
        with np.errstate(divide="ignore"):  # theirs takes the logarithm of a rounded 0
            wanted = getattr(theirs, method)(A)
        assert_close(found[abs(found) < 15], wanted[abs(found) < 15], 1e-4)

    assert_same_fit(LogisticRegression(C=0.1, fit_intercept=False), X, A, y, 1e-5)
    assert_same_fit(
        LogisticRegression(alpha=4, class_weight="balanced"), X, A, names.astype(object), 1e-5
    )
    model = LogisticRegression(class_weight={"red": 3})
    assert_same_fit(model, X, A, names, 1e-5, sample_weight=weights)


@pytest.mark.parametrize(("A", "y"), [CANCER, WINE], ids=["binary", "multinomial"])
def test_l1_gives_the_same_zeros(sim, few_columns, A, y):
    X = cec.encode(A).standardized()
    for few, ratio in (1000, 1), (1000, 0.5), (12, 1), (0, 0.5):
        few_columns(few)
        model = LogisticRegression(C=0.05, l1_ratio=ratio, tol=1e-6)
        theirs = assert_same_fit(model, X, scale(A), y, 1e-4)
        assert np.array_equal(model.coef_ == 0, theirs.coef_ == 0)
        assert 0 < np.count_nonzero(model.coef_) < model.coef_.size


@pytest.mark.replicas
def test_poisson(sim, encode, rng, few_columns):
    (A, y), weights = DIABETES, rng.random(442)
    X = encode(A)
    theirs = assert_same_fit(model := PoissonRegressor(), X, A, y, sample_weight=weights)
    assert_close(model.predict(X), theirs.predict(A), 1e-7)
    assert model.score(X, y, weights) == pytest.approx(theirs.score(A, y, weights))
    assert_same_fit(PoissonRegressor(alpha=0, fit_intercept=False), X, A, y)
    # The tolerance follows the size of y.
    assert_close(PoissonRegressor(alpha=1e-9).fit(X, y * 1e-9, weights).coef_, model.coef_, 1e-6)
    few_columns(0)
    assert_same_fit(PoissonRegressor(), X, A, y, 1e-4)


def test_wide_sparse_columns_need_no_square(sim, rng, monkeypatch):
    A = scipy.sparse.random_array((400, 20_000), density=6e-4, random_state=rng, format="csr")
    A = scipy.sparse.hstack([A, rng.random((400, 2))], format="csr")
    y = (2 * A[:, [-1]].toarray()[:, 0] + rng.random(400)).astype(int)
    X, hessian, sizes = cec.encode(A), _losses.Part.hessian, []
    monkeypatch.setattr(
        _losses.Part, "hessian", lambda p, w, loss: sizes.append(len(w)) or hessian(p, w)
    )

    for labels in y > 0, y:
        model = LogisticRegression().fit(X, labels)
        residual = model.predict_proba(A) - (labels[:, None] == model.classes_)
        gradient = (A.T @ residual).T[-len(model.coef_) :] + model.coef_
        assert np.abs(gradient).max() < 2e-3
    assert not sizes
    model = LogisticRegression(l1_ratio=1, C=2).fit(X, y > 0)
    pull = 2 * A.T @ (model.predict_proba(A)[:, 1] - (y > 0))
    assert_close(-pull[model.coef_[0] != 0], np.sign(model.coef_[model.coef_ != 0]), 1e-4)
    assert np.abs(pull).max() < 1.0001
    assert 0 < max(sizes) <= 501


@pytest.mark.parametrize("few", [1000, 0], ids=["square", "products"])
def test_awkward_columns_with_no_penalty(sim, rng, few_columns, few):
    B = rng.standard_normal((600, 4))
    y = B.sum(axis=1) + rng.logistic(size=600) > 0
    awkward = [
        B * [1e-9, 1, 1e9, 1] + [0, 1e5, 0, 0],
        B[:, 3] * 3,
        np.full(600, 0.1),
        np.zeros(600),
    ]
    X = cec.encode(np.column_stack(awkward))
    few_columns(few)
    for model in LogisticRegression(C=np.inf), PoissonRegressor(alpha=0):
        method = "predict_proba" if hasattr(model, "C") else "predict"
        wanted = getattr(expected(model, B, y), method)(B)
        assert_close(getattr(model.fit(X, y), method)(X), wanted, 1e-4)
        assert not model.coef_[..., -2:].any()


def test_classes_that_can_be_separated(sim):
    A, y = WINE
    with pytest.warns(ConvergenceWarning, match="because of separation"):
        model = LogisticRegression(C=np.inf).fit(X := cec.encode(A), y)
    assert log_loss(y, model.predict_proba(X)) < 1e-7


def test_float32_and_the_tightest_tolerance(sim):
    A, y = scale(CANCER[0]), CANCER[1]
    model = LogisticRegression(tol=0)
    assert_same_fit(model, A.astype("f4"), A, y, 1e-4)
    assert model.coef_.dtype == model.predict_proba(A.astype("f4")).dtype == "f4"
    assert_same_fit(model, A, A, y, 1e-10)


def test_max_iter_warns_and_a_warm_start_goes_on(sim):
    A, y = CANCER
    X, model = cec.encode(A), LogisticRegression(max_iter=3, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="max_iter=3.*Raise") as caught:
        model.fit(X, y)
    assert (caught.pop(ConvergenceWarning).filename, model.n_iter_.tolist()) == (__file__, [3])
    cold = LogisticRegression().fit(X, y)
    assert model.set_params(max_iter=100).fit(X, y).n_iter_ == cold.n_iter_ - 3
    assert model.fit(X, y).n_iter_ == 1
    # One that is worse than none is dropped.
    model.coef_ = model.coef_ * -1e6
    assert_close(model.fit(X, y).coef_, cold.coef_, 1e-9)
    with pytest.raises(ValueError, match=r"30 columns.*has 5.*warm_start=False"):
        model.fit(X[:, :5], y)


@pytest.fixture
def hessians(monkeypatch):
    """How many rows each square Hessian was made from."""
    rows, hessian = [], _losses.Part.hessian
    monkeypatch.setattr(
        _losses.Part, "hessian", lambda p, w, loss: rows.append(p.total_weight) or hessian(p, w)
    )
    return rows


def tall(rng):
    A = rng.standard_normal((60_000, 60)).cumsum(axis=1)
    return A, A[:, 10] / 3 - A[:, 40] / 5 + rng.logistic(size=len(A)) > 1


def excess(model, A, y):
    def loss(fit):
        z = fit.decision_function(A)
        return (np.logaddexp(0, z) - y * z).sum() + (fit.coef_**2).sum() / 2

    return loss(model) / loss(expected(model, A, y)) - 1


def test_a_tall_fit_takes_few_passes_and_samples_its_hessians(sim, rng, passes, hessians):
    A, y = tall(rng)
    assert excess(LogisticRegression().fit(A, y), A, y) < 1e-8
    assert set(hessians) == {10_000}
    assert len(passes) - len(hessians) <= 10


@pytest.mark.parametrize("elsewhere", [0, 1e-3], ids=["absent", "small"])
def test_a_sample_that_misses_what_matters_is_given_up(sim, rng, hessians, elsewhere):
    A, y = tall(rng)
    rare = np.flatnonzero(~sample_mask(range(20), 6))
    A[:, 0] *= elsewhere
    A[rare, 0] = 30
    assert excess(LogisticRegression().fit(A, y), A, y) < 1e-8
    assert hessians[-1] == 60_000
