"""What estimators take and give, and what they refuse."""

import doctest
import inspect
import pickle
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from sklearn import datasets
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score, train_test_split
from sklearn.pipeline import make_pipeline

import dask_cec as cec
from dask_cec import ml
from dask_cec.ml import _applying, _inputs
from ml_support import assert_close, assert_same_fit, expected, twin
from support import coordinator

A, y = datasets.load_iris(return_X_y=True)
NAMES = np.array(["setosa", "versicolor", "virginica"], object)[y]
FRAME = pd.DataFrame(A, columns=list("abcd"))
MODELS = [name for name in ml.__all__ if name not in ("GridSearchCV", "StandardScaler")]


@pytest.mark.replicas
def test_each_estimator_on_real_workers(rig, encode):
    X = encode(A)
    for name in MODELS:
        assert_same_fit(getattr(ml, name)(), X, A, y, 1e-4)


def test_selection_of_models_on_one_encoding(sim, monkeypatch):
    X = cec.encode(A)
    monkeypatch.delattr(_inputs, "encode")
    model = ml.LogisticRegression()
    scoring = {"cv": 3, "scoring": "neg_log_loss"}
    wanted = cross_val_score(twin(model), A, NAMES, **scoring)
    assert_close(cross_val_score(model, X, NAMES, **scoring), wanted, 1e-5)

    grid = {"alpha": [100, 0.1]}
    found = GridSearchCV(ml.Ridge(), grid, cv=2, error_score="raise").fit(X.standardized(), A[:, 0])
    assert found.best_params_ == {"alpha": 0.1}

    train, test, y_train, _ = train_test_split(X, y, stratify=y, random_state=0)
    A_train, A_test = train_test_split(A, stratify=y, random_state=0)
    theirs = assert_same_fit(model, train, A_train, y_train)
    assert_close(model.predict_proba(test), theirs.predict_proba(A_test), 1e-6)


def test_a_view_with_standardised_rows(sim):
    sizes = A.sum(axis=1)
    X, B = cec.encode(A).T.standardized(center=False, scale=sizes).T, A / sizes[:, None]
    for model in ml.PCA(2), ml.TruncatedSVD(), ml.Ridge(0.1), ml.PoissonRegressor(alpha=0.01):
        assert_same_fit(model, X, B, y)


def test_fit_encodes_and_releases_what_is_not_a_handle(rig, tmp_path):
    stored = zarr.create_array(tmp_path / "a.zarr", data=A, chunks=(40, 4))
    lazy_frame = dd.from_pandas(FRAME, npartitions=2)
    for given, targets in (stored, y), (lazy_frame, da.from_array(y)):
        assert_close(ml.Ridge().fit(given, targets).coef_, expected(ml.Ridge(), A, y).coef_, 1e-9)
        assert not coordinator(rig).matrices
    # Its length is known only once it is encoded.
    with pytest.raises(ValueError, match="150 rows and y has 149"):
        ml.Ridge().fit(lazy_frame, y[1:])
    assert not coordinator(rig).matrices

    model = make_pipeline(ml.PCA(2).set_output(transform="pandas"), ml.LogisticRegression())
    assert model.fit(FRAME, NAMES).score(FRAME, NAMES) > 0.9
    assert list(model[1].feature_names_in_) == ["pca0", "pca1"]
    reordered = model[0].transform(lazy_frame[list("bacd")]).compute()
    np.testing.assert_allclose(reordered, model[0].transform(FRAME), atol=1e-12)


def test_predictions_take_every_kind_of_array(rig, monkeypatch):
    monkeypatch.setattr(_applying, "_ENTRIES_AT_ONCE", 200)
    X, D = cec.encode(A), da.from_array(A, (60, 3))
    two, three = ml.LogisticRegression().fit(X, y == 1), ml.LogisticRegression().fit(X, NAMES)
    pca, counts = ml.PCA(2).fit(X), ml.PoissonRegressor().fit(X, y)
    mixed = pd.DataFrame(A).astype({0: pd.SparseDtype(float, 0), 1: "Float64"})
    eager = X, A.tolist(), scipy.sparse.coo_array(A), zarr.array(A), mixed
    lazy = D, D.map_blocks(scipy.sparse.csr_array).rechunk(60), dd.from_array(A)
    methods = two.predict, two.predict_proba, three.predict, three.predict_log_proba
    for method in *methods, pca.transform, pca.score_samples, counts.predict:
        wanted, results = method(A), [method(given) for given in lazy]
        assert all(isinstance(r, da.Array) and r.dtype == wanted.dtype for r in results)
        assert results[0].shape == wanted.shape
        for found in *da.compute(*results), *map(method, eager):
            assert type(found) is np.ndarray
            if wanted.dtype.kind == "f":
                assert_close(found, wanted, 1e-9)
            else:
                assert np.array_equal(found, wanted)
    assert three.score(D, da.from_array(NAMES, 50)) == three.score(A, NAMES)
    # Workers need no scikit-learn.
    assert not any(rig.client.run(lambda: "dask_cec.ml" in sys.modules).values())

    holed = np.where(A[70, 1] == A, np.nan, A)
    with pytest.raises(ValueError, match="NaN"):
        two.predict(da.from_array(holed)).compute()
    with pytest.raises(ValueError, match="masked"):
        two.predict(np.ma.masked_invalid(holed))
    with pytest.raises(ValueError, match="3 features"):
        two.predict(X[:, :3])


def test_a_model_predicts_with_no_cluster_but_needs_one_to_fit(rig):
    with cec.encode(A) as X:
        models = [getattr(ml, name)().fit(X, y) for name in MODELS]
        pipeline = make_pipeline(ml.StandardScaler(), ml.Ridge())
        models.append(ml.GridSearchCV(pipeline, {"ridge__alpha": [1]}).fit(X, y))
        wanted = [(m.transform if hasattr(m, "transform") else m.predict)(X) for m in models]
    rig.client.close()
    try:
        pickled = pickle.dumps(models)
        assert b"dask_cec._" not in pickled
        assert b"dask_cec.ml._" not in pickled
        for model, values in zip(pickle.loads(pickled), wanted, strict=True):
            method = model.transform if hasattr(model, "transform") else model.predict
            assert_close(method(A), values, 1e-9)
            assert_close(method(da.from_array(A, 50)).compute(), values, 1e-9)
        with pytest.raises(ValueError, match=r"No Dask client.*Start one"):
            (model := ml.PCA()).fit(A)
        with pytest.raises(NotFittedError):
            model.transform(A)
    finally:
        rig.lend()


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (ml.LogisticRegression(C=0), (A, y), "C must be above 0.*got 0"),
        (ml.LogisticRegression(C=2, alpha=2), (A, y), "only one of them"),
        (ml.LogisticRegression(l1_ratio=2), (A, y), "l1_ratio must be a number from 0 to 1"),
        (ml.LogisticRegression(class_weight="even"), (A, y), "class_weight must be"),
        (ml.LogisticRegression(class_weight={"0": 2}), (A, y), "Use the labels of y"),
        (ml.LogisticRegression(), (A, A[:, 0]), "continuous"),
        (ml.LogisticRegression(), (A, [None, *NAMES[1:]]), "not all strings"),
        (ml.LogisticRegression(), (A, y, y == 0), "only one class"),
        (ml.PoissonRegressor(), (A, y - 1), "-1 at row 0"),
        (ml.PoissonRegressor(), (A, y * 0), "all zeros"),
        (ml.PoissonRegressor(max_iter=1.5), (A, y), "max_iter must be a whole number"),
        (ml.Ridge([1, 2]), (A, y), "2 numbers, and y has 1"),
        (ml.Ridge(np.nan), (A, y), "alpha must be a finite number"),
        (ml.Ridge(), (A, y[1:]), "150 rows and y has 149"),
        (ml.Ridge(), (A, np.ma.masked_equal(y, 0)), "y has masked entries"),
        (ml.Ridge(), (np.ma.masked_less(A, 1), y), "X has masked entries"),
        (ml.ElasticNet(), (A, y, -y), "weights of 0 or more"),
        (ml.ElasticNet(), (A, y, y[1:]), "each of the 150 rows"),
        (ml.ElasticNet(fit_intercept="no"), (A, y), "True or False"),
        (ml.PCA(5), (A,), "n_features=4"),
        (ml.PCA(1.0), (A,), "n_components must be"),
        (ml.PCA("mle"), (A.T,), "as many rows as columns"),
        (ml.PCA(), (da.ones(4),), "two axes"),
        (ml.PCA(), (da.ones((4, 4), dtype=complex),), "Complex"),
        (ml.PCA(), ("a.zarr",), "got str"),
        (ml.TruncatedSVD(0), (A,), "1 or more"),
    ],
)
def test_bad_input_is_refused_before_any_encoding(model, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(*arguments)


def test_values_too_large_to_square(sim):
    with pytest.raises(ValueError, match="too large to square"):
        ml.PCA().fit(A * 1e200)


def test_the_docstrings_name_the_parameters_and_their_examples_are_true(sim):
    names = {"X": cec.encode([[1, 2], [3, 4], [5, 6]]), **vars(ml)}
    for name in ml.__all__:
        kind = getattr(ml, name)
        parameters = () if name == "GridSearchCV" else kind().get_params()
        assert all(f"\n{p} : " in inspect.getdoc(kind) for p in parameters)
        test = doctest.DocTestParser().get_doctest(kind.__doc__, names, name, None, None)
        failed, attempted = doctest.DocTestRunner().run(test)
        assert attempted > failed == 0


def test_parameters_have_scikit_learns_names_and_defaults():
    for name in MODELS:
        ours = getattr(ml, name)()
        theirs = type(twin(ours))().get_params()
        theirs["l1_ratio"] = theirs.get("l1_ratio") or 0.0  # None before 1.8
        if name == "LogisticRegression":  # 1.10 has alpha in place of C
            theirs["C" if "alpha" in theirs else "alpha"] = 1.0
        theirs["penalty_factor"] = None
        if name == "TweedieRegressor":
            theirs |= {"power": 1.5, "link": "log"}
        assert ours.get_params().items() <= theirs.items()
