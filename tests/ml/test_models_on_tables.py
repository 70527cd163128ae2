"""Fits on tables and on stored row data, and scoring raw rows, against fits on plain dummies."""

import pickle
import tracemalloc
import warnings
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import linear_model, model_selection
from sklearn.base import clone
from sklearn.model_selection import KFold, ShuffleSplit
from sklearn.pipeline import make_pipeline

import dask_cec as cec
from dask_cec import ml
from dask_cec._client.row_data import Cached
from dask_cec._client.stored_rows import StoredRows
from dask_cec._ops.labels import SumLabels
from dask_cec.ml import _progress, _scaler
from support import ours
from table_support import ROW_DATA, dummies, features_of, genotypes, policies

close = partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-6)

# Each with its label, and the rest of its row data.
WEIGHTED = {"sample_weight": "weight"}
BOTH = WEIGHTED | {"offset": "log_exposure"}
MODELS = {
    "tweedie": (ml.TweedieRegressor(alpha=1e-3, tol=1e-8), "cost", BOTH),
    "lasso": (ml.PoissonRegressor(alpha=1e-2, l1_ratio=0.5, tol=1e-8), "cost", {}),
    "ridge": (ml.Ridge(tol=1e-8), "cost", WEIGHTED),
    "classes": (ml.LogisticRegression(class_weight="balanced", tol=1e-8), "grade", WEIGHTED),
    "binary": (ml.LogisticRegression(tol=1e-8), "claimed", {"offset": "log_exposure"}),
}


@pytest.fixture
def frame(rng):
    return policies(rng)


def encoded(frame, **options):
    with_claims = frame.assign(claimed=frame.cost > 0)
    return cec.encode(with_claims, impute="mean", row_data=[*ROW_DATA, "claimed"], **options)


def given(source, label, others):
    return {"y": source[label]} | {argument: source[name] for argument, name in others.items()}


@pytest.fixture
def nothing_loaded(monkeypatch):
    """Within it, no row data may come to the client, or go from it."""

    def refuse(*_):
        raise AssertionError("The client has handled row data.")

    def start(patch):
        patch.setattr(StoredRows, "loaded", refuse)
        patch.setattr(Cached, "of_rows", refuse)
        patch.setattr("dask_cec._inputs.locality.compute", refuse)

    return start


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kept", ["table", "coded", "some rows"])
def test_a_fit_and_its_score_leave_stored_row_data_on_the_workers(
    sim, frame, name, kept, nothing_loaded
):
    model, label, others = MODELS[name]
    frame = frame.assign(claimed=frame.cost > 0)
    A = dummies(features_of(frame).drop(columns="claimed"))
    X = encoded(frame if kept != "coded" else pd.concat([A, frame[ROW_DATA]], axis=1))
    if kept == "some rows":
        X, A, frame = X[100:1400:2], A[100:1400:2], frame[100:1400:2]
    if kept == "coded":
        sim.kill("w0")
    with pytest.MonkeyPatch.context() as patch:
        nothing_loaded(patch)
        ours = clone(model).fit(X, **given(X.row_data, label, others))
        score = ours.score(X, **given(X.row_data, label, others))
    plain = clone(model).fit(A, **given(frame, label, others))
    assert list(ours.feature_names_in_) == list(A)
    close(ours.coef_, plain.coef_)
    close(score, plain.score(A, **given(frame, label, others)))


@pytest.mark.parametrize("name", MODELS)
def test_a_search_has_scikit_learns_folds(sim, frame, name, nothing_loaded):
    model, label, others = MODELS[name]
    X = encoded(frame)[3:]
    frame = frame.assign(claimed=frame.cost > 0)[3:]
    for cv in None, KFold(3), ShuffleSplit(2, random_state=0):
        search = ml.GridSearchCV(model, {"alpha": [0.01, 1]}, cv=cv, return_train_score=True)
        with pytest.MonkeyPatch.context() as patch:
            if not isinstance(cv, ShuffleSplit):
                nothing_loaded(patch)
            ours = clone(search).fit(X, **given(X.row_data, label, others))
        plain = search.fit(X, **given(frame, label, others))
        for key, scores in plain.cv_results_.items():
            if key.startswith("split"):
                close(ours.cv_results_[key], scores)


def test_another_score_loads_the_labels(sim, frame):
    X = encoded(frame)
    search = ml.GridSearchCV(ml.LogisticRegression(), {"C": [1]}, scoring="f1_macro")
    close(
        clone(search).fit(X, X.row_data["grade"]).best_score_,
        search.fit(X, frame.grade).best_score_,
    )


def test_the_clients_memory_does_not_follow_the_rows(rig, rng):
    def peak(height):
        x = rng.standard_normal((height, 2), np.float32)
        row_data = {"y": x[:, 0] + rng.standard_normal(height) > 0, "w": x[:, 1].clip(0)}
        with cec.encode(x, scheme="replicated", row_data=row_data) as X:
            tracemalloc.start()
            try:
                search = ml.GridSearchCV(ml.LogisticRegression(), {"C": [1]}, cv=2)
                search.fit(X, X.row_data["y"], sample_weight=X.row_data["w"])
                search.score(X, X.row_data["y"])
                return tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()

    peak(1000)
    assert peak(3_000_000) < 3_000_000


def test_row_data_that_has_been_overwritten_is_an_error_at_once(sim, frame, store):
    X = encoded(frame, store=store)
    labels = X.row_data["cost"]
    encoded(frame, store=store, overwrite=True)
    began = sim.now
    with pytest.raises(OSError, match="has been overwritten"):
        ml.Ridge().fit(X, labels)
    assert sim.now - began < 1


def test_bad_stored_row_data_is_named(sim, frame):
    X = encoded(frame)
    data = X.row_data
    row = frame.cost.argmax()
    for model, arguments, message in [
        (ml.PoissonRegressor(), [data["log_exposure"]], r"y has -.* at row \d+. Give counts"),
        (ml.Ridge(), [data["grade"]], "y must be real numbers"),
        (ml.Ridge(), [data["cost"], data["log_exposure"]], "weights of 0 or more"),
        (ml.LogisticRegression(), [data["cost"]], "y is continuous"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, *arguments)
    with pytest.raises(ValueError, match=f"at row ({row}|{(frame.cost > 0).argmax()})"):
        X.objective("logistic", data["cost"])


@pytest.mark.parametrize("drop_first", [False, True])
@pytest.mark.parametrize("scales", [False, True])
def test_a_pickled_model_scores_raw_rows_and_other_stores(sim, frame, rng, drop_first, scales):
    X = encoded(frame, drop_first=drop_first)
    model = ml.TweedieRegressor(alpha=1e-3, penalty_factor={"region": 2, "region[south]": 1})
    estimator = make_pipeline(ml.StandardScaler(), model) if scales else model
    estimator.fit(X, X.row_data["cost"])
    X.release()
    estimator = pickle.loads(pickle.dumps(estimator))

    new = policies(rng, 300, makes=14)
    new = new[new.make != "make 0000"]
    A = dummies(features_of(new), drop_first=drop_first, like=features_of(frame))
    Z = (A - estimator[0].mean_) / estimator[0].scale_ if scales else A
    expected = np.exp(Z @ model.coef_ + model.intercept_ + new.log_exposure)
    filled = new.assign(age=A.age)
    for rows in new[new.columns[::-1]], encoded(filled), encoded(filled, drop_first=True):
        with pytest.warns(UserWarning, match="did not see, in column 'make'") as caught:
            close(estimator.predict(rows, offset=new.log_exposure), expected)
        assert len(caught) == 1
    with warnings.catch_warnings(action="ignore"):
        close(estimator.score(rows, rows.row_data["cost"]), estimator.score(new, new.cost))
    close(estimator.predict(A.to_numpy(), offset=new.log_exposure), expected)
    with pytest.raises(ValueError, match="now missing:\n- make"):
        estimator.predict(new.drop(columns="make"))
    with pytest.raises(TypeError, match="'make' is numbers, and the model's levels are text"):
        estimator.predict(new.assign(make=1))
    with pytest.raises(TypeError, match=r"'age' has dtype (object|str)"):
        estimator.predict(new.assign(age="old"))


def test_a_model_of_some_columns_needs_only_those(sim, frame):
    X = encoded(frame)[:, ["region[north]", "age"]]
    model = ml.Ridge().fit(X, frame.cost)
    close(model.predict(frame[["age", "region"]]), model.predict(X))


@pytest.mark.parametrize("is_large", [False, True])
def test_every_fit_takes_a_frame(sim, frame, monkeypatch, is_large):
    monkeypatch.setattr(_scaler, "_MOST_DENSE_ENTRIES", 10 if is_large else 1 << 27)
    table = features_of(frame).drop(columns="age")
    A = dummies(table)
    ridge = make_pipeline(ml.StandardScaler(), ml.Ridge())
    for model in ml.ElasticNet(1e-3), ridge, ml.GridSearchCV(ridge, {"ridge__alpha": [1, 9]}):
        expected = clone(model).fit(A, frame.cost).predict(A)
        close(clone(model).fit(table, frame.cost).predict(table), expected, atol=1e-4)
    for model in ml.PCA(2), ml.TruncatedSVD(2), ml.StandardScaler():
        close(clone(model).fit(table).transform(table), clone(model).fit(A).transform(A))
    with pytest.raises(ValueError, match="missing value in column 'power'"):
        ml.Ridge().fit(table, frame.cost).predict(table.assign(power=np.nan))


def test_coefficients_have_their_names(sim, frame):
    X = encoded(frame, drop_first=True)
    model = ml.TweedieRegressor(alpha=0).fit(X, X.row_data["cost"])
    table = model.coef_table(X, X.row_data["cost"])
    assert list(table.index) == ["intercept", *X.columns]
    close(model.coef_table(frame, frame.cost), table)


def test_a_warm_start_goes_by_name(sim, frame):
    model = ml.PoissonRegressor(alpha=1e-3, warm_start=True)
    model.fit(encoded(frame), frame.cost)
    frame.loc[:3, "make"] = "a new make"
    X = encoded(frame[frame.columns[::-1]])
    cold = clone(model).fit(X, frame.cost)
    assert model.fit(X, frame.cost).n_iter_ < cold.n_iter_
    close(model.coef_, cold.coef_, atol=1e-3)


@pytest.mark.parametrize("missing", [-999, 0])
def test_a_marker_is_never_scored_as_a_number(sim, frame, missing):
    marked = features_of(frame).fillna({"age": missing})
    X = cec.encode(marked, impute="mean", missing=missing)
    model = ml.Ridge().fit(X, frame.cost)
    expanded = dummies(marked)
    for rows in marked, expanded, expanded.to_numpy(), expanded[expanded.columns[::-1]]:
        close(model.predict(rows), model.predict(X))
    with pytest.warns(UserWarning, match=f"takes {missing} for a gap"):
        model.predict(cec.encode(marked))


@pytest.mark.parametrize("power", [1, 1.5, 2, 3])
def test_the_deviance_about_the_mean_keeps_its_digits(rng, power):
    y = 1e12 + 1e6 * rng.standard_normal(900)
    op = SumLabels(power=power)
    (sums,) = op.total(op.apply({"y": part}, range(300)) for part in np.split(np.sort(y), 3))
    close(2 * sums.spread / 900, y.var() / y.mean() ** power, atol=0)


def test_a_model_of_genotypes_fills_raw_calls(sim, rng):
    calls, A = genotypes(rng)
    model = ml.PCA(3).fit(cec.encode(calls, impute="mean", missing=-127))
    expected = ml.PCA(3).fit(A).transform(A)
    for rows in calls, np.ma.masked_equal(calls, -127), scipy.sparse.csr_array(calls):
        close(model.transform(rows), expected)


def test_a_model_of_a_transposed_matrix_refuses_raw_gaps(sim, rng):
    calls, _ = genotypes(rng, (30, 60))
    y = rng.standard_normal(30)
    X = cec.encode(calls.T, impute="mean", missing=-127).T
    model = pickle.loads(pickle.dumps(ml.Ridge().fit(X, y)))
    with pytest.raises(ValueError, match=r"another missing value.*not transposed"):
        model.predict(calls)
    filled = np.where(calls < 0, np.ma.masked_less(calls, 0).mean(axis=1)[:, None], calls)
    close(model.predict(filled), model.predict(X))


@pytest.mark.parametrize("last", [ml.Ridge(), linear_model.Ridge()])
def test_a_search_of_any_pipeline_takes_stored_row_data(sim, rng, last):
    A = rng.standard_normal((300, 6)) * np.arange(6, 0, -1)
    y = A[:, 0] + rng.standard_normal(300)
    weights = rng.random(300)
    X = cec.encode(A, row_data={"y": y, "weights": weights})
    search = ml.GridSearchCV(make_pipeline(ml.PCA(3), last), {"ridge__alpha": [1, 1e4]}, cv=2)
    search.fit(X, X.row_data["y"], sample_weight=X.row_data["weights"])
    expected = make_pipeline(ml.PCA(3), linear_model.Ridge(1))
    close(search.predict(A), expected.fit(A, y, ridge__sample_weight=weights).predict(A))


def test_standard_errors_on_other_rows_than_the_fits_come_with_a_warning(sim, frame):
    X = encoded(frame, drop_first=True)[:, ["age", "power", "region"]]
    weights = X.row_data["weight"]
    for model, y in (ml.LogisticRegression(), frame.cost > 0), (ml.ElasticNet(0.01), frame.cost):
        pipeline = make_pipeline(ml.StandardScaler(), model)
        pipeline.fit(X, y, **{f"{pipeline.steps[-1][0]}__sample_weight": weights})
        scaled = pipeline[:-1].transform(X)
        model.coef_table(scaled, y, weights)
        for arguments in (X, y, weights), (scaled, y), (scaled, y[::-1], weights):
            with pytest.warns(UserWarning, match="not the fit to these rows"):
                model.coef_table(*arguments)


@pytest.mark.parametrize("name", ["tweedie", "ridge"])
@pytest.mark.parametrize("others", [3, 700])
def test_many_levels_take_few_passes_and_no_square(sim, rng, monkeypatch, name, others):
    """The zones lie within the regions, which only an exact guess at the Hessian can see."""
    height = 30_000
    zones = rng.zipf(1.2, height) % 6000
    frame = pd.DataFrame({"zone": zones, "region": zones % 20, "x": rng.normal(1e3, 1, height)})
    frame["other"] = rng.integers(others, size=height)
    y = rng.poisson(np.exp(rng.normal(0, 0.3, 6000)[zones] + (frame.x - 1e3) / 3))
    X = cec.encode(frame, categorical=["zone", "region", "other"])
    assert X.shape[1] > 4096
    passes = []
    monkeypatch.setattr(_progress.Progress, "count_pass", lambda _: passes.append(1))
    model = ml.Ridge(1.0) if name == "ridge" else ml.TweedieRegressor(alpha=1e-4)
    model.fit(X, y)
    assert len(passes) <= (30 if others == 3 else 80)
    A = X.to_dask_array().compute(scheduler="sync")
    predicted = model.predict(X)
    slopes = (predicted - y) / (1 if name == "ridge" else np.sqrt(predicted))
    l2 = 1 / height if name == "ridge" else 1e-4
    gradient = slopes @ A / height - slopes.mean() * A.mean(axis=0) + l2 * model.coef_
    assert gradient @ gradient / l2 < 1e-7


@pytest.mark.parametrize("name", ["tweedie", "ridge", "binary"])
def test_a_search_on_many_levels_is_scikit_learns_of_plain_fits(sim, rng, name):
    model, label, _ = MODELS[name]
    frame = policies(rng, 20_000, makes=800)
    X = encoded(frame)
    y = frame.assign(claimed=frame.cost > 0)[label]
    options = {"param_grid": {"alpha": [1e-3, 1]}, "cv": 3, "refit": False}
    ours = ml.GridSearchCV(model, **options).fit(X, X.row_data[label])
    theirs = model_selection.GridSearchCV(model, **options).fit(X, y)
    close(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"], atol=1e-4)


def test_scikit_learn_agrees(sim, frame):
    X = encoded(frame)
    ours = ml.TweedieRegressor(alpha=1e-2, tol=1e-8).fit(X, X.row_data["cost"])
    theirs = linear_model.TweedieRegressor(
        power=1.5, alpha=1e-2, solver="newton-cholesky", tol=1e-10
    )
    close(ours.coef_, theirs.fit(dummies(features_of(frame)), frame.cost).coef_)


def test_a_merged_dask_frame_is_fitted_and_scored_in_line(rig, frame):
    frame = frame.drop(columns="age").assign(id=np.arange(len(frame)))
    makes = pd.DataFrame({"make": frame.make.unique()}).assign(size=lambda t: np.arange(len(t)))
    whole = frame.merge(makes, on="make")
    table = dd.from_pandas(frame, 4).merge(dd.from_pandas(makes, 2), on="make", broadcast=False)
    names = ["region", "make", "power", "size"]
    tweedie = ml.TweedieRegressor(alpha=1e-2, tol=1e-8)
    for model in tweedie, make_pipeline(ml.StandardScaler(), tweedie):
        expected = clone(model).fit(whole[names], whole.cost)
        model = clone(model).fit(table[names], table.cost)
        scored = table.assign(p=model.predict(table))[["id", "p"]].compute().sort_values("id")
        close(scored.p, expected.predict(whole.sort_values("id")))
        close(model.score(table, table.cost), expected.score(whole, whole.cost))


def test_a_dask_frame_with_offsets_and_classes(rig, frame):
    whole, names = frame, ["region", "make", "power"]
    table = dd.from_pandas(frame, 2)
    model = ml.TweedieRegressor(alpha=1e-2).fit(table[names], table.cost, offset=table.log_exposure)
    scored = table.assign(p=model.predict(table, offset=table.log_exposure)).compute()
    close(scored.p, model.predict(scored, offset=scored.log_exposure))
    lazily = model.coef_table(table, table.cost, offset=table.log_exposure)
    close(lazily, model.coef_table(whole, whole.cost, offset=whole.log_exposure))
    with pytest.raises(ValueError, match="fitted with an offset"):
        model.coef_table(whole, whole.cost)
    classifier = ml.GridSearchCV(ml.LogisticRegression(), {"C": [1]}).fit(table[names], table.grade)
    scored = table.assign(
        c=classifier.predict(table), p=classifier.predict_proba(table)[2]
    ).compute()
    assert scored.c.tolist() == classifier.predict(scored).tolist()
    close(scored.p, classifier.predict_proba(scored)[:, 2])


@pytest.mark.parametrize("as_offset", [lambda s: s.to_dask_array(), lambda s: s.compute().values])
def test_a_prediction_lines_up_whatever_form_its_offset_has(rig, frame, as_offset):
    model = ml.TweedieRegressor(alpha=1e-2).fit(frame[["region", "power"]], frame.cost)
    table = dd.from_pandas(frame.assign(id=frame.index), 3)
    table = table[(table.id >= 600) & (table.power > 90)]  # the first partition is empty
    predicted = model.predict(table, offset=as_offset(table.log_exposure))
    scored = table.assign(p=predicted).compute()
    close(scored.p, model.predict(scored, offset=scored.log_exposure))


def test_workers_that_meet_unseen_levels_warn_once_between_them(rig, frame):
    model = ml.Ridge().fit(frame[["region", "power"]], frame.cost)
    new = frame.assign(region=[f"isle {n}" for n in range(len(frame))])
    # Each worker holds a partition.
    parts = [new[n::4] for n in range(4)]
    held = [rig.client.scatter(part, f"w{n}") for n, part in enumerate(parts)]
    table = dd.from_delayed(held, meta=new[:0])
    with warnings.catch_warnings(record=True, action="always") as caught:
        predicted = model.predict(table).compute().sort_index()
    (message,) = ours(caught)
    assert "did not see, in column 'region'" in message
    close(predicted, model.intercept_ + model.coef_[0] * frame.power)
