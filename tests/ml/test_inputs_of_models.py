"""Where estimators read their input, in how much memory, and the kinds that they keep."""

import shutil

import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from sklearn import datasets, linear_model

import dask_cec as cec
from dask_cec import ml
from dask_cec.ml import _applying
from ml_support import assert_close, expected
from support import within_memory

A, y = datasets.load_iris(return_X_y=True)
FRAME = pd.DataFrame(A, index=np.arange(150) * 2 + 7, columns=list("abcd"))


def fitted(model, **attributes):
    vars(model).update(attributes)
    return model


def lazily(array):
    return da.from_array(array, (60, 3)[: array.ndim], name=False)


def test_zarr_arrays_that_workers_do_not_see_are_never_zeros(rig, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # This path means another folder to each process.
    X = lazily(zarr.create_array("/proc/self/cwd/X", data=A))
    labels = lazily(zarr.create_array("/proc/self/cwd/y", data=y + 1.0))
    theirs = expected(ml.Ridge(), A, y + 1, sample_weight=y + 1)
    for matrix in A, X:
        model = ml.Ridge().fit(matrix, labels, labels)
        assert_close(model.coef_, theirs.coef_, 1e-9)
        assert model.score(matrix, labels) == pytest.approx(theirs.score(A, y + 1))
    pca = ml.PCA(2).fit(A)
    assert pca.score(X) == pytest.approx(pca.score(A))
    for result in model.predict(X), pca.transform(X), model.predict(dd.from_dask_array(X)):
        with pytest.raises(OSError, match="does not see the Zarr array"):
            result.compute()


def test_a_deleted_zarr_array_is_refused(rig, tmp_path):
    X = zarr.create_array(tmp_path / "gone" / "X", data=A)
    labels = zarr.create_array(tmp_path / "gone" / "y", data=y)
    model = ml.Ridge().fit(A, labels)
    shutil.rmtree(tmp_path / "gone")
    for wrap in lambda array: array, lazily, lambda array: dd.from_dask_array(lazily(array)):
        for method, arguments in [
            (model.fit, (A, wrap(labels))),
            (model.fit, (A, y, wrap(labels))),
            (model.score, (A, wrap(labels))),
            (model.score, (wrap(X), y)),
            (model.predict, (wrap(X),)),
        ]:
            with pytest.raises(FileNotFoundError):
                method(*arguments)


def test_a_file_that_only_the_client_can_read(rig, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        X = lazily(file.create_dataset("X", data=A))
        labels = lazily(file.create_dataset("y", data=y))
        model = ml.LogisticRegression().fit(X, labels)
        assert model.score(X, labels) == model.score(A, y) > 0.9
        assert_close(model.predict_proba(X).compute(), model.predict_proba(A), 1e-12)


def test_a_dask_array_of_unknown_width(rig):
    X = lazily(A)[:, lazily(A).std(axis=0) > 0.5]
    kept = A[:, A.std(axis=0) > 0.5]
    model = ml.Ridge().fit(X, y)
    assert model.n_features_in_ == ml.PCA(2).fit(X).n_features_in_ == 3
    assert_close(model.predict(X).compute(), expected(ml.Ridge(), kept, y).predict(kept), 1e-9)
    with pytest.raises(ValueError, match="has 4 features"):
        model.predict(lazily(A)[:, lazily(A).std(axis=0) > 0])


def test_many_classes_take_about_the_memory_of_the_result(sim, rng, monkeypatch):
    monkeypatch.setattr(_applying, "_ENTRIES_AT_ONCE", 400_000)
    B, W = rng.standard_normal((6000, 4)), rng.standard_normal((1000, 4))
    model = fitted(ml.LogisticRegression(), coef_=W, intercept_=W[:, 0], classes_=np.arange(1000))
    wanted = (B @ W.T + W[:, 0]).argmax(axis=1)
    X, rows = cec.encode(B), rng.permutation(6000)

    def predict(given):
        found = model.predict(given)
        return found.compute(scheduler="sync") if isinstance(found, da.Array) else found

    for given in X, B, pd.DataFrame(B), scipy.sparse.csc_array(B), da.from_array(B):
        assert np.array_equal(within_memory(24e6, predict, given), wanted)
    assert np.array_equal(within_memory(24e6, predict, X[rows]), wanted[rows])


def test_poisson_scores_are_scikit_learns_at_the_extremes():
    X = np.float32([[-200], [0], [1]])
    ours = fitted(ml.PoissonRegressor(), coef_=np.float32([1]), intercept_=np.float32(0))
    theirs = linear_model.PoissonRegressor().fit(X / 100, [1, 1, 3])
    fitted(theirs, coef_=ours.coef_, intercept_=ours.intercept_)
    for counts in [0, 1, 3], [2, 1, 3], [0, 0, 0], [1, 1, 1]:
        with np.errstate(all="ignore"):
            wanted = theirs.score(X, counts)
        np.testing.assert_allclose(ours.score(X, counts), wanted, rtol=1e-5)
    with pytest.raises(ValueError, match="counts of 0 or more"):
        ours.score(X, [-1, 1, 3])


@pytest.mark.parametrize("kind", [ml.ElasticNet, ml.PoissonRegressor, ml.LogisticRegression])
def test_a_warm_start_from_coefficients_alone(sim, kind):
    model = fitted(kind(warm_start=True), coef_=np.ones(4)).fit(A, y == 2)
    assert_close(model.coef_, expected(kind(), A, y == 2).coef_, 1e-3)


def test_labels_keep_their_kind(sim):
    X, flags = cec.encode(A), pd.Series(y == 1)
    for labels, classes in [
        (flags.astype("boolean"), np.array([False, True])),
        (dd.from_pandas(flags.astype("bool[pyarrow]"), 2), np.array([False, True])),
        (flags.astype("Int8"), np.int8([0, 1])),
        (flags.astype(int).astype("category"), np.array([0, 1])),
        (flags.astype("string"), np.array(["False", "True"], object)),
    ]:
        model = ml.LogisticRegression().fit(X, labels)
        np.testing.assert_array_equal(model.classes_, classes, strict=True)
        assert model.score(A, labels) > 0.7
    with pytest.raises(ValueError, match="y has missing values"):
        model.fit(X, flags.astype("boolean").shift())


@pytest.mark.parametrize(
    "frame",
    [FRAME.astype(object), pd.DataFrame.sparse.from_spmatrix(scipy.sparse.csr_array(A * (A > 2)))],
    ids=["objects", "from_spmatrix"],
)
def test_frames_that_scikit_learn_takes(sim, frame):
    values = np.nan_to_num(frame.to_numpy(float))
    model = ml.Ridge().fit(frame, y)
    assert_close(model.predict(frame), expected(ml.Ridge(), values, y).predict(values), 1e-9)
    assert_close(cec.encode(frame, scheme="coded").rmatmat(frame), values.T @ values, 1e-9)


def test_objects_that_are_not_numbers_are_refused(sim):
    with pytest.raises(TypeError, match="Column 'b' holds int, str"):
        cec.encode(pd.DataFrame({"a": [1, 2], "b": [1, "2"]}, dtype=object))
    with pytest.raises(TypeError, match="missing values"):
        cec.encode(pd.DataFrame({"a": [1, None]}, dtype=object))


@pytest.mark.parametrize("kind", [ml.PCA, ml.TruncatedSVD])
def test_a_dask_frame_stays_one_with_pandas_output(rig, kind):
    model = kind(2).set_output(transform="pandas")
    scores = model.fit_transform(dd.from_pandas(FRAME, npartitions=3))
    assert isinstance(scores, dd.DataFrame)
    pd.testing.assert_frame_equal(scores.compute(), model.transform(FRAME))
    holed = model.transform(dd.from_pandas(FRAME.shift(), npartitions=3))
    with pytest.raises(ValueError, match="NaN"):
        holed.compute()
