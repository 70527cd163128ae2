"""`StandardScaler`, against scikit-learn's."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import linear_model, preprocessing
from sklearn.pipeline import make_pipeline

import dask_cec as cec
from dask_cec import ml
from ml_support import assert_close


@pytest.fixture
def table(rng):
    A = rng.standard_normal((300, 5)) * [1, 1e4, 1e-3, 1, 0] + [0, 0, 5, 0, 0.1]
    A[:, 3] *= rng.random(300) < 0.1
    return A, A[:, 0] + A[:, 1] / 1e4 + rng.logistic(size=300) > 0


@pytest.mark.replicas
@pytest.mark.parametrize("options", [{}, {"with_mean": False}, {"with_std": False}])
def test_a_handle_gives_a_view(sim, encode, table, rng, options):
    A, _ = table
    X = encode(A)
    for weights in None, rng.random(300) * (rng.random(300) < 0.8):
        ours = ml.StandardScaler(**options).fit(X, sample_weight=weights)
        theirs = preprocessing.StandardScaler(**options).fit(A, sample_weight=weights)
        for name in "mean_", "scale_", "n_samples_seen_":
            if getattr(theirs, name) is not None:
                np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-9)
        for found in ours.transform(X).matmat(np.eye(5)), ours.transform(A):
            assert_close(found, theirs.transform(A), 1e-9)


@pytest.mark.replicas
def test_a_saved_pipeline_scores_raw_rows(sim, encode, table):
    A, y = table
    ours = make_pipeline(ml.StandardScaler(), ml.LogisticRegression(C=0.1, tol=1e-8))
    saved = pickle.loads(pickle.dumps(ours.fit(X := encode(A), y)))
    model = linear_model.LogisticRegression(C=0.1, tol=1e-12, solver="newton-cholesky")
    expected = make_pipeline(preprocessing.StandardScaler(), model).fit(A, y).predict_proba(A)
    for rows in X, A, scipy.sparse.csr_array(A), A.tolist():
        assert_close(saved.predict_proba(rows), expected, 1e-7)


def test_float32_rows_far_from_zero_are_centred_in_double(sim, rng):
    A = (1e7 + rng.integers(2, size=(200, 1))).astype(np.float32)
    scaled = ml.StandardScaler().fit(cec.encode(A)).transform(A)
    assert scaled.dtype == np.float32
    assert abs(scaled.mean()) < 1e-6


def test_dask_collections_stay_lazy(rig, table):
    A, _ = table
    expected = preprocessing.StandardScaler().fit_transform(A)
    assert_close(ml.StandardScaler().fit_transform(da.from_array(A, 100)).compute(), expected, 1e-9)
    frame = dd.from_pandas(pd.DataFrame(A, columns=list("abcde")), npartitions=2)
    scaled = ml.StandardScaler().set_output(transform="pandas").fit_transform(frame)
    assert list(scaled.columns) == list("abcde")
    assert_close(scaled.compute().to_numpy(), expected, 1e-9)


def test_sparse_rows_that_would_not_fit_once_centred_are_refused():
    A = scipy.sparse.eye_array(20_000, format="csr")
    assert scipy.sparse.issparse(ml.StandardScaler(with_mean=False).fit_transform(A))
    with pytest.raises(ValueError, match="with_mean=False"):
        ml.StandardScaler().fit_transform(A)
