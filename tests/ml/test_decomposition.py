"""PCA and the truncated SVD, against scikit-learn on its bundled data."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from sklearn import datasets
from sklearn.decomposition import PCA as TheirPCA
from sklearn.preprocessing import scale

import dask_cec as cec
from dask_cec.ml import PCA, TruncatedSVD
from dask_cec.ml._spectrum import Gram, likeliest_rank
from ml_support import assert_close, assert_same_fit

DIGITS = datasets.load_digits().data  # some pixels are always blank
WINE = datasets.load_wine().data


@pytest.mark.replicas(few=[1000])
@pytest.mark.parametrize("few", [1000, 0], ids=["square", "products"])
def test_digits(sim, encode, few_columns, few):
    few_columns(few)
    X = encode(DIGITS)
    for model in PCA(4, whiten=True), TruncatedSVD(3):
        theirs = assert_same_fit(model, X, DIGITS, tolerance=1e-9)
        assert_close(scores := model.transform(X), theirs.transform(DIGITS), 1e-9)
        assert_close(model.inverse_transform(scores), theirs.inverse_transform(scores), 1e-9)
        assert list(model.get_feature_names_out()) == list(theirs.get_feature_names_out())


def test_ways_to_choose_the_count(sim, few_columns):
    Z = cec.encode(WINE).standardized()
    for wanted in None, 0, 0.8, "mle":
        assert_same_fit(PCA(wanted), Z, scale(WINE), tolerance=1e-9)
    few_columns(0)
    assert_same_fit(model := PCA(0.9), DIGITS, DIGITS, tolerance=1e-9)
    assert model.n_components_ > 16


def test_minkas_rank_is_scikit_learns(rng):
    ranks = set()
    for _ in range(30):
        A = rng.standard_normal((40, 10)) * (1 + 3 * rng.random(10) ** 3)
        rank = likeliest_rank(TheirPCA().fit(A).explained_variance_, len(A))
        assert rank == TheirPCA("mle").fit(A).n_components_
        ranks.add(rank)
    assert len(ranks) > 3


def test_likelihoods(sim):
    A = scale(WINE) + 2
    X = cec.encode(A)
    for count in 3, 13:
        theirs = assert_same_fit(model := PCA(count), X, A)
        assert_close(model.get_covariance(), theirs.get_covariance(), 1e-9)
        assert_close(model.get_precision(), theirs.get_precision(), 1e-9)
        view = X.standardized(center=np.zeros(13), scale=False)
        for given in A, X, view, scipy.sparse.csr_matrix(A), da.from_array(A, (50, 5)):
            assert_close(np.asarray(model.score_samples(given)), theirs.score_samples(A), 1e-9)
        assert PCA(count, whiten=True).fit(X).score(X) == pytest.approx(theirs.score(A))
    with pytest.raises(ValueError, match="no variance in some direction"):
        PCA(1).fit(np.ones((5, 2))).score(np.ones((1, 2)))


def test_a_large_mean_costs_no_digits_though_it_comes_from_a_sample(sim, rng):
    A = rng.standard_normal((25_000, 4)) * [1, 2, 3, 4] + 1e6
    assert_same_fit(PCA(2), A, A, tolerance=1e-8)


def test_more_columns_than_rows(sim, rng):
    A = rng.standard_normal((12, 2500)) + 1
    with cec.encode(A.T).T as X:
        assert_same_fit(PCA(5), X, A, tolerance=1e-9)
        assert_same_fit(TruncatedSVD(5), X, A, tolerance=1e-9)
        components = PCA().fit(X).components_  # the last has no variance
    assert_close(components @ components.T, np.eye(12), 1e-12)


def test_wide_sparse_columns_need_no_square(sim, rng, monkeypatch):
    monkeypatch.delattr(Gram, "toarray")
    A = scipy.sparse.random_array((500, 20_000), density=1e-3, random_state=rng, format="csr")
    A = scipy.sparse.hstack([A, rng.standard_normal((500, 2)) * [2, 3]], format="csr")
    X, theirs = cec.encode(A), TheirPCA(2, random_state=0).fit(A)
    assert_close(PCA(2).fit_transform(X), theirs.transform(A), 1e-9)
    # More components than the rank, and none at all.
    one_row = cec.encode(scipy.sparse.vstack([A[[0]]] * 40))
    assert_close(TruncatedSVD(3).fit(one_row).singular_values_[1:] + 1, np.ones(2), 1e-5)
    assert not PCA(3).fit(one_row).explained_variance_ratio_.any()
