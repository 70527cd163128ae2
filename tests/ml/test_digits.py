"""Ordinary tables that cost a careless fit its digits, with the default settings.

They run on the simulated cluster, whose workers and arithmetic are the real ones.
"""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score

import dask_cec as cec
from dask_cec import ml
from dask_cec.ml import _spectrum, _wide
from dask_cec.ml._iterative import conjugate_gradients
from ml_support import assert_close, expected, with_timestamps
from simulation.run import fit_on


@pytest.fixture
def fitted(new_sim):
    """Fit a model on two workers. A pass costs a job for each, and these fits take many passes."""
    new_sim(2)

    def fit(model, A, y=None):
        with cec.encode(A, tolerate=0) as X:
            return model.fit(X, y)

    return fit


def least_squares(A, y):
    """Return the best R², from an orthogonal basis of the standardised columns."""
    Z = A.astype(float) - A.mean(axis=0, dtype=float)
    Z /= Z.std(axis=0)
    return r2_score(y, Z @ np.linalg.lstsq(Z, y - y.mean(), rcond=1e-12)[0] + y.mean())


@pytest.mark.parametrize("loses_a_shard", [False, True], ids=["calm", "a shard is lost"])
@pytest.mark.parametrize(("dtype", "size"), [("f4", 1e9), ("f8", 1e18)])
def test_a_column_that_is_a_timestamp_or_zero(rng, dtype, size, loses_a_shard):
    A, z = with_timestamps(rng, 5000, dtype, size)
    y = z + rng.standard_normal(len(z))
    standard = (A - A.mean(axis=0, dtype=float)) / A.std(axis=0, dtype=float)
    centered = A - A.mean(axis=0, dtype=float)
    # Beside so large a column, the others' components are those of what it leaves of them.
    rest = centered[:, 1:] - np.outer(standard[:, 0], standard[:, 0] @ centered[:, 1:] / len(A))

    def fit(X):
        for model in ml.Ridge(), ml.ElasticNet(1e-6):
            assert model.fit(X, y).score(X, y) == pytest.approx(least_squares(A, y), abs=1e-6)
        found = ml.LogisticRegression(C=np.inf).fit(X, y > 0).decision_function(X)
        theirs = expected(ml.LogisticRegression(C=np.inf), standard, y > 0)
        assert_close(found, theirs.decision_function(standard), 1e-5)
        pca = ml.PCA().fit(X)
        assert_close(pca.singular_values_[1:], np.linalg.svd(rest, compute_uv=False), 1e-6)
        assert_close(pca.transform(X)[:, 1:].std(axis=0) ** 2, pca.explained_variance_[1:], 1e-3)
        assert_close(X.standardized().matmat(np.eye(4, dtype=dtype)), standard, 1e-5)

    fit_on(A, "coded", fit, loses_a_shard=loses_a_shard)


@pytest.mark.parametrize("loses_a_shard", [False, True], ids=["calm", "a shard is lost"])
def test_two_close_columns_in_float32(rng, loses_a_shard):
    price = rng.normal(100, 20, 60_000)
    A = np.column_stack([price, price + rng.uniform(0.01, 0.08, len(price))]).astype("f4")
    B = A.astype(float)
    y = 50 * (B[:, 1] - B[:, 0]) + rng.normal(0, 0.1, len(A))
    labels = y + rng.logistic(size=len(y)) > 2
    for model, targets in (ml.Ridge(), y), (ml.LogisticRegression(), labels):
        fit_on(A, "coded", partial(model.fit, y=targets), loses_a_shard=loses_a_shard)
        assert_close(model.coef_, expected(model, B, targets).coef_, 1e-5)
        assert model.n_iter_ < 10


def test_a_year_and_its_square_keep_double_coefficients(fitted, rng):
    year = rng.integers(1990, 2025, 3000)
    A = np.column_stack([year, year**2]).astype("f4")
    y = (year - 2005) ** 2 / 100 + rng.normal(0, 0.01, len(year))
    model = fitted(ml.Ridge(1e-9), A, y)
    assert model.coef_.dtype == "f8"
    assert model.score(A, y) == pytest.approx(least_squares(A, y), abs=1e-9)


@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("kind", ["float32 sums", "nanoseconds"])
def test_dependent_columns_of_wild_sizes(fitted, rng, kind, alpha):
    unit, a, b = rng.standard_normal((3, 1000))
    if kind == "nanoseconds":
        start, length = 1.7e18 + 1e16 * a, 1e13 * np.abs(b)
        A = np.column_stack([unit, start, length, start + length])
    else:
        A = np.column_stack([unit, 1e9 * a, 1e9 * b, 1e9 * (a + b)]).astype("f4")
    y = unit + a + np.abs(b) + rng.normal(0, 0.05, 1000)
    assert fitted(ml.Ridge(alpha), A, y).score(A, y) == pytest.approx(least_squares(A, y), abs=1e-5)


@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize(
    ("width", "largest_direct"),
    [(1000, 4096), (1001, 4096), (1001, 0)],
    ids=["few", "many", "iterative"],
)
def test_more_columns_than_rows(fitted, rng, monkeypatch, width, largest_direct, alpha):
    monkeypatch.setattr(_wide, "_LARGEST_DIRECT", largest_direct)
    A = rng.standard_normal((100, width)) * rng.uniform(1, 10, width)
    y = A @ rng.standard_normal(width)
    exact = linear_model.Ridge(alpha or 1e-9, solver="svd").fit(A, y).coef_
    assert_close(fitted(ml.Ridge(alpha), A, y).coef_, exact, 1e-4 if not largest_direct else 1e-8)


def test_powers_are_fitted_until_they_warn_of_their_conditioning(fitted, rng):
    x = rng.uniform(0, 10, 200)
    y = np.sin(x) + rng.normal(0, 0.1, 200)
    best = np.polynomial.Chebyshev.fit(x, y, 12)(x)
    powers = x[:, None] ** np.arange(1, 21)
    assert_close(fitted(ml.Ridge(0), powers[:, :12], y).predict(powers[:, :12]), best, 1e-6)
    with pytest.raises(ConvergenceWarning, match=r"ill-conditioned.*Centre the columns"):
        fitted(ml.Ridge(0), powers, y)


def test_powers_far_from_zero_keep_six_digits(fitted, rng):
    """The shape of NIST's Filip: ten powers of 82 values between -9 and -3."""
    x = rng.uniform(-8.8, -3.1, 82)
    y = 0.85 + np.tanh(x + 6) / 15 + rng.normal(0, 0.003, 82)
    exact = np.polynomial.Chebyshev.fit(x, y, 10).convert(kind=np.polynomial.Polynomial).coef
    model = fitted(ml.Ridge(0), x[:, None] ** np.arange(1, 11), y)
    np.testing.assert_allclose(np.append(model.intercept_, model.coef_), exact, rtol=1e-5)


def test_small_spreads_beside_large_means_in_float32(fitted, rng):
    A = rng.normal([40.75, -73.98], 0.03, (300_000, 2)).astype("f4")
    wanted = expected(ml.PCA(), A.astype(float)).explained_variance_
    assert_close(fitted(ml.PCA(), A).explained_variance_, wanted, 1e-6)

    A = (10_000 + rng.standard_normal((2000, 20)) * np.linspace(1, 3, 20)).astype("f4")
    B = A.astype(float)
    wanted = expected(ml.TruncatedSVD(3), B).explained_variance_
    assert_close(fitted(ml.TruncatedSVD(3), A).explained_variance_, wanted, 1e-5)
    pca, X = ml.PCA(3), cec.encode(A, tolerate=0)
    found = pca.fit(X).score_samples(X)
    assert_close(found, expected(pca, B).score_samples(B), 1e-6)


@pytest.mark.parametrize("kind", [ml.TruncatedSVD, ml.PCA])
def test_repeated_singular_values_are_all_found(fitted, rng, kind):
    counts = np.append([100] * 5, rng.integers(1, 40, 1200))
    A = scipy.sparse.eye_array(1205, dtype="f4", format="csr")[np.repeat(np.arange(1205), counts)]
    gram = np.diag(counts) - (kind is ml.PCA) * np.outer(counts, counts) / counts.sum()
    wanted = np.sqrt(np.linalg.eigvalsh(gram)[:-6:-1])
    assert_close(fitted(kind(5), A).singular_values_, wanted, 1e-6)


def test_a_spectrum_that_fails_its_check_is_found_again_or_warns(fitted, rng, monkeypatch):
    A = rng.standard_normal((200, 5))
    toarray, errors = _spectrum.Gram.toarray, [0.1, 0]
    spoilt = lambda gram: toarray(gram) + errors.pop(0)  # noqa: E731
    monkeypatch.setattr(_spectrum.Gram, "toarray", spoilt)
    wanted = expected(ml.PCA(2), A).explained_variance_
    assert_close(fitted(ml.PCA(2), A).explained_variance_, wanted, 1e-12)
    errors += [0.1, 0.1]
    with pytest.raises(ConvergenceWarning, match="off by about"):
        fitted(ml.PCA(2), A)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("size", [1e-9, 1000])
def test_minkas_rank_of_dependent_columns(fitted, rng, dtype, size):
    A = size * rng.standard_normal((1000, 3)) @ rng.standard_normal((3, 5))
    assert fitted(ml.PCA("mle"), A.astype(dtype)).n_components_ == 3


@pytest.mark.parametrize("solver", ["square", "sampled", "products"])
@pytest.mark.parametrize("kind", ["all rows", "one level", "one of three classes", "no counts"])
def test_separation_is_named(fitted, rng, few_columns, kind, solver):
    height = 25_000 if solver == "sampled" else 500
    A = rng.standard_normal((height, 100 if solver == "sampled" else 4))
    is_rare = np.arange(height) % 25 == 0
    A[:, 1] = is_rare
    noisy = A[:, 0] + rng.logistic(size=height)
    model, y = {
        "all rows": (ml.LogisticRegression(C=np.inf), A[:, 0] > 0),
        "one level": (ml.LogisticRegression(C=np.inf), (noisy > 0) | is_rare),
        "one of three classes": (
            ml.LogisticRegression(C=np.inf),
            (noisy > 0) + 1 * (noisy > 1) * ~is_rare,
        ),
        "no counts": (ml.PoissonRegressor(alpha=0), rng.poisson(2, height) * ~is_rare),
    }[kind]
    if solver == "products":
        few_columns(0)
    if solver == "sampled" and kind != "no counts":
        A = A[:, :4]
    column = 0 if kind == "all rows" else 1
    with pytest.raises(
        ConvergenceWarning, match=rf"of separation.*column {column},.*Add a penalty"
    ):
        fitted(model, A, y)


@pytest.mark.parametrize("C", [1, np.inf])
@pytest.mark.parametrize(("fill", "count"), [(999_999_999, 3), (1e20, 1), (9.97e36, 600)])
def test_fill_values_do_not_hide_the_rest_of_their_column(fitted, rng, fill, count, C):
    """Their curvature dwarfs the others' for many iterations, in which the gain is tiny."""
    A = rng.standard_normal((2000, 2))
    y = A @ [2, 1] + rng.logistic(size=2000) > 0
    y[:count] = True
    wanted = expected(model := ml.LogisticRegression(C=C), A[count:], y[count:]).coef_
    A[:count, 0] = fill
    assert_close(fitted(model, A, y).coef_, wanted, 1e-4)


def test_fill_values_that_products_cannot_see_past_are_named(fitted, rng, few_columns):
    few_columns(0)
    A = rng.standard_normal((500, 2))
    y = A @ [2, 1] + rng.logistic(size=500) > 0
    A[y.argmax(), 0] = 1e20
    with pytest.raises(ConvergenceWarning, match=r"fill values|ill-conditioned"):
        fitted(ml.LogisticRegression(), A, y)


def test_entries_at_the_ends_of_their_range(fitted, rng):
    A = rng.standard_normal((200, 3))
    wanted = expected(ml.PCA(), A).singular_values_
    for size, dtype in (1e-150, "f8"), (1e140, "f8"), (1e30, "f4"), (1e-30, "f4"):
        pca = fitted(ml.PCA(), (A * size).astype(dtype))
        assert_close(np.sqrt(pca.explained_variance_ * 199) / size, wanted, 1e-6)
    for model in ml.PCA(), ml.Ridge(0), ml.LogisticRegression(C=np.inf):
        with pytest.raises(ConvergenceWarning, match="column 0 is too small to square"):
            fitted(model, A * 1e-170, A[::-1, 0] > 0)


def test_a_wide_matrix_of_equal_rows(fitted):
    A = np.full((3, 1200), 0.1)
    model = fitted(ml.Ridge(0, fit_intercept=False), A, [1, 2, 1])
    assert_close(model.predict(A), np.full(3, 4 / 3), 1e-9)


def test_nearly_separable_labels_take_no_more_passes_past_a_thousand_columns(fitted, rng, passes):
    low, length = rng.exponential(10, (2, 1010)) ** 2
    A = low + length * rng.random((2500, 1010))
    z = A @ rng.standard_normal(1010)
    y = z - z.mean() + z.std() / 100 * rng.logistic(size=2500) > 0
    model = fitted(ml.LogisticRegression(), A, y)
    assert len(passes) < 120
    slope = (A - A.mean(axis=0)).T @ (model.predict_proba(A)[:, 1] - y) + model.coef_[0]
    assert np.linalg.norm(slope) < 1e-3 * np.linalg.norm(model.coef_)


def test_a_sparse_matrix_with_one_huge_column_and_thousands_of_others(fitted, rng):
    A = scipy.sparse.random_array((1500, 1100), density=0.01, random_state=rng).toarray()
    A[:, :4], z = with_timestamps(rng, 1500, "f8", 1e9)
    wanted = np.linalg.svd(A - A.mean(axis=0), compute_uv=False)
    S = scipy.sparse.csr_array(A)
    pca = fitted(ml.PCA(4), S)
    np.testing.assert_allclose(pca.singular_values_, wanted[:4], rtol=1e-6)
    assert pca.noise_variance_ == pytest.approx(np.mean(wanted[4:] ** 2) / 1499, rel=1e-5)
    assert fitted(ml.Ridge(1e-6), S, z).score(A, z) > 1 - 1e-9


def test_conjugate_gradients_stop_when_the_residual_underflows():
    curvatures = np.array([[1e30], [1e30 + 1e21]])
    right = np.full((2, 1), 1e-155)
    never = np.zeros(1, bool)
    solutions, _ = conjugate_gradients(curvatures.__mul__, right, np.copy, lambda *_: never, 5)
    np.testing.assert_allclose(solutions, right / curvatures, rtol=1e-8)
