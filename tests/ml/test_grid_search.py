"""`ml.GridSearchCV`, against scikit-learn's search over scikit-learn's estimators."""

import logging
import pickle
import threading
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model, metrics, preprocessing
from sklearn import model_selection as selection
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, FitFailedWarning
from sklearn.pipeline import Pipeline, make_pipeline

import dask_cec as cec
from dask_cec import ml
from dask_cec.ml import _design, _inputs, _steppers
from dask_cec.ml._search import plain, shared
from dask_cec.ml._search.folds import Split, in_folds
from ml_support import assert_close, twin
from rig import until
from support import coordinator

TIGHT = {"tol": 1e-8}


@pytest.fixture
def table(rng):
    """Columns of unlike sizes, one far from zero and one rare, and a score of unit size."""
    A = rng.standard_normal((240, 5))
    A[:, 4] = np.arange(240) < 6
    return A * [1, 30, 0.1, 1, 1] + [0, 0, 0, 100, 0], A @ [0.8, -0.5, 0.4, 0.2, 0.3]


@pytest.fixture
def alone(monkeypatch):
    """Has an entry for each fit that did not share its passes."""
    fitted, fit = [], plain.Data.fit
    monkeypatch.setattr(plain.Data, "fit", lambda *given: fitted.append(given) or fit(*given))
    return fitted


def twin_of(estimator):
    if isinstance(estimator, Pipeline):
        return Pipeline([(name, twin_of(step)) for name, step in estimator.steps])
    if isinstance(estimator, ml.StandardScaler):
        return preprocessing.StandardScaler(**estimator.get_params())
    return twin(estimator)


def assert_same_results(ours, theirs, tolerance=1e-6):
    assert {n for n in vars(ours) if n[-1] == "_"} == {n for n in vars(theirs) if n[-1] == "_"}
    assert ours.cv_results_.keys() == theirs.cv_results_.keys()
    for name, expected in theirs.cv_results_.items():
        if name.startswith(("split", "mean_t", "std_t")):
            np.testing.assert_allclose(
                ours.cv_results_[name], expected, tolerance, tolerance, err_msg=name
            )
    assert ours.n_splits_ == theirs.n_splits_
    if hasattr(theirs, "best_params_"):
        assert ours.best_params_ == theirs.best_params_


def assert_same_search(estimator, grid, X, A, y, params=(), **options):
    ours = ml.GridSearchCV(estimator, grid, **options).fit(X, y, **dict(params))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = selection.GridSearchCV(twin_of(estimator), grid, **options).fit(
            A, y, **dict(params)
        )
    assert_same_results(ours, theirs)
    if ours.refit:
        method = "predict_proba" if hasattr(theirs, "classes_") else "predict"
        saved = pickle.loads(pickle.dumps(ours))
        assert_close(getattr(saved, method)(A), getattr(theirs, method)(A), 1e-5)
    return ours


def one_by_one(estimator, grid, X, y, cv, weights, offset):
    """Return the estimator's own score of each candidate and split."""

    def score(params, train, test):
        model = clone(estimator).set_params(**params)
        model.fit(X[train], y[train], sample_weight=weights[train], offset=offset[train])
        return model.score(X[test], y[test], weights[test], offset[test])

    return [[score(p, *split) for split in cv.split(X, y)] for p in selection.ParameterGrid(grid)]


def by_split(search, name="score"):
    return np.transpose(
        [search.cv_results_[f"split{n}_test_{name}"] for n in range(search.n_splits_)]
    )


needs_weighted_scores = pytest.mark.skipif(
    not hasattr(selection.GridSearchCV, "_check_scorers_accept_sample_weight"),
    reason="scikit-learn weighs its scores from 1.7 on",
)


@needs_weighted_scores
@pytest.mark.replicas(classes=[2], route=["narrow"])
@pytest.mark.parametrize("route", ["narrow", "sampled", "wide"])
@pytest.mark.parametrize("classes", [2, 3])
def test_logistic(sim, encode, table, rng, alone, few_columns, monkeypatch, classes, route):
    A, z = table
    y = np.array(["a", "b", "c"])[np.digitize(z + rng.logistic(size=240), [0, 1][: classes - 1])]
    if route == "wide":
        few_columns(0)
    if route == "sampled":
        monkeypatch.setattr(_design, "_ROWS_FOR_STATISTICS", 60)
        for name, value in {
            "_SMALL_HESSIAN": 0,
            "_MIN_SAMPLE_ROWS": 80,
            "_ROWS_PER_COEFFICIENT": 4,
        }.items():
            monkeypatch.setattr(_steppers, name, value)
        A = A[:, :4]
    assert_same_search(
        ml.LogisticRegression(class_weight="balanced", **TIGHT),
        {"C": [0.01, 1]},
        encode(A),
        A,
        y,
        {"sample_weight": rng.random(240) * (rng.random(240) < 0.9)},
        cv=3,
        scoring=["accuracy", "neg_log_loss", "roc_auc_ovr"],
        refit="neg_log_loss",
        return_train_score=True,
    )
    assert not alone


@pytest.mark.replicas(targets=[1], few=[1000])
@pytest.mark.parametrize(("targets", "few"), [(1, 1000), (2, 1000), (1, 0)])
def test_least_squares(sim, encode, table, rng, alone, few_columns, targets, few):
    A, z = table
    y = (1e3 + z[:, None] + rng.standard_normal((240, targets))).squeeze()
    X = encode(A)
    few_columns(few)
    scoring = [
        "r2",
        "neg_mean_squared_error",
        "neg_root_mean_squared_error",
        "neg_mean_absolute_error",
    ]
    grid = {"alpha": [0.1, 100], "fit_intercept": [True, False]}
    assert_same_search(ml.Ridge(**TIGHT), grid, X, A, y, cv=3, scoring=scoring, refit="r2")
    grid = {"alpha": [0.3, 0.01], "l1_ratio": [0.5, 1]}
    assert_same_search(ml.ElasticNet(**TIGHT), grid, X, A, y, cv=3)
    assert not alone


def test_a_whole_search_of_least_squares_takes_the_passes_of_two_fits(sim, table, passes):
    A, z = table
    X = cec.encode(A)
    ml.Ridge().fit(X, z)
    of_a_fit = len(passes)
    ml.GridSearchCV(ml.Ridge(), {"alpha": np.logspace(-2, 3, 50)}).fit(X, z)
    assert len(passes) - of_a_fit <= 2 * of_a_fit


def test_passes_do_not_grow_with_folds_or_candidates(sim, table, rng, passes):
    A, z = table
    X, y = cec.encode(A[:, :4]), z + rng.logistic(size=240) > 0
    ml.LogisticRegression().fit(X, y)
    of_a_fit = len(passes)
    ml.GridSearchCV(ml.LogisticRegression(), {"C": np.logspace(-3, 3, 10)}, refit=False).fit(X, y)
    assert len(passes) - of_a_fit <= 3 * of_a_fit


def test_equations_that_have_lost_their_digits_give_way_to_the_rows(sim, rng, alone):
    a, b, noise = rng.standard_normal((3, 200))
    y, grid = a + b + noise / 10, {"alpha": [0]}
    close = ml.GridSearchCV(ml.Ridge(), grid, cv=3).fit(cec.encode(np.c_[a, a + 1e-9 * b]), y)
    far = selection.GridSearchCV(linear_model.Ridge(), grid, cv=3).fit(np.c_[a, b], y)
    assert_same_results(close, far, 1e-5)
    assert not alone


@pytest.mark.parametrize("options", [{}, {"with_mean": False}, {"with_std": False}])
def test_each_fold_has_its_own_scaler(sim, table, rng, alone, options):
    A, z = table
    X, y = cec.encode(A), z + rng.standard_normal(240)
    pipeline = make_pipeline(ml.StandardScaler(**options), ml.ElasticNet(**TIGHT))
    scoring = {"own": "r2", "other": "neg_median_absolute_error"}
    grid = {"elasticnet__alpha": [0.01, 0.2]}
    params = {"elasticnet__sample_weight": rng.random(240) * (rng.random(240) < 0.8)}
    assert_same_search(pipeline, grid, X, A, y, params, cv=3, scoring=scoring, refit="own")
    pipeline = make_pipeline(ml.StandardScaler(**options), ml.PoissonRegressor(**TIGHT))
    grid = {"poissonregressor__alpha": [0.01, 0.2]}
    assert_same_search(pipeline, grid, X, A, np.exp(y), cv=3, scoring="neg_mean_gamma_deviance")
    assert not alone


SPLITTERS = {
    "shuffled": selection.ShuffleSplit(3, train_size=0.3, test_size=0.4, random_state=0),
    "repeated": selection.RepeatedKFold(n_splits=5, n_repeats=5, random_state=0),
    "in time": selection.TimeSeriesSplit(3),
    "by group": selection.GroupKFold(3),
    "with repeats": [(np.arange(300) ** 2 % 151, np.arange(150, 300) % 90 + 150)],
    "masks": [(np.arange(240) % 3 > 0, np.arange(240) % 3 == 0)],
}


@pytest.mark.parametrize("name", SPLITTERS)
def test_any_splitter(sim, table, rng, alone, name):
    A, z = table
    X, y, cv = cec.encode(A), np.exp(z + rng.standard_normal(240)), SPLITTERS[name]
    params = {"groups": np.arange(240) % 7} if name == "by group" else {}
    for model in ml.Ridge(**TIGHT), ml.TweedieRegressor(**TIGHT):
        assert_same_search(model, {"alpha": [0.1, 1]}, X, A, y, params, cv=cv)
    assert not alone


def test_a_subclass_goes_the_plain_way_even_if_rows_repeat(sim, table, alone):
    class Ridge(ml.Ridge):
        pass

    A, z = table
    options = {"cv": SPLITTERS["with repeats"], "refit": False}
    ours, theirs = (make_pipeline(ml.StandardScaler(), model) for model in (Ridge(), ml.Ridge()))
    searches = [ml.GridSearchCV(p, {"ridge__alpha": [1, 99]}, **options) for p in (ours, theirs)]
    assert_same_results(*(search.fit(cec.encode(A), z) for search in searches))
    assert len(alone) == 2


def test_splits_are_taken_in_turn_when_a_byte_cannot_tell_them_apart():
    splits = [Split.of(split, 600) for split in selection.LeaveOneOut().split(range(600))]
    parts = list(in_folds(splits, 600, 1000))
    assert [len(folds.numbers) for folds in parts] == [255, 255, 90]
    for folds in parts:
        assert folds.groups.dtype == np.uint8
        np.testing.assert_array_equal(folds.test[folds.groups], np.eye(600)[:, folds.numbers])
        np.testing.assert_array_equal(folds.train, 1 - folds.test)


@pytest.mark.parametrize("family", ["tweedie", "logistic"])
def test_weights_and_offsets_follow_their_rows(sim, table, rng, alone, family):
    A, z = table
    weights, offset = rng.random(240), rng.standard_normal(240)
    y = rng.poisson(np.exp(z + offset)) * rng.gamma(2, size=240)
    model = ml.TweedieRegressor(l1_ratio=0.5, penalty_factor=[0, 1, 2, 1, 1], **TIGHT)
    if family == "logistic":
        model, y = ml.LogisticRegression(**TIGHT), y > 0
    X, grid, cv = (
        cec.encode(A),
        {"alpha": [0.01, 0.3]},
        selection.KFold(3, shuffle=True, random_state=0),
    )
    expected = one_by_one(model, grid, X, y, cv, weights, offset)

    def own_score(estimator, X, y, sample_weight):
        return estimator.score(X, y, sample_weight=sample_weight)

    search = ml.GridSearchCV(Pipeline([("m", model)]), {"m__alpha": grid["alpha"]}, cv=cv)
    search.fit(X, y, sample_weight=weights, offset=offset)
    assert_close(by_split(search), expected, 1e-6)
    search.set_params(scoring=own_score).fit(X, y, sample_weight=weights, offset=offset)
    assert_close(by_split(search), expected, 1e-6)
    best = search.best_estimator_[-1]
    assert_close(best.coef_, clone(best).fit(X, y, weights, offset).coef_, 1e-9)
    assert search.score(A, y, sample_weight=weights, offset=offset) == best.score(
        A, y, weights, offset
    )
    np.testing.assert_array_equal(search.predict(A, offset=offset), best.predict(A, offset))
    assert not alone


def test_a_scorer_of_scikit_learns_sees_the_offset(sim, table, rng):
    A, z = table
    offset = 2 * rng.standard_normal(240)
    made = metrics.make_scorer(metrics.mean_poisson_deviance, greater_is_better=False)
    scoring = {"named": "neg_mean_poisson_deviance", "made": made}
    search = ml.GridSearchCV(ml.PoissonRegressor(), {"alpha": [0.1]}, scoring=scoring, refit=False)
    search.fit(A, rng.poisson(np.exp(z + offset)), offset=offset)
    assert_close(by_split(search, "made"), by_split(search, "named"), 1e-9)


def test_another_grid_goes_the_plain_way_and_encodes_a_frame_once(sim, table, monkeypatch, alone):
    A, z = table
    frame, encodes = pd.DataFrame(A, columns=list("abcde")), []
    monkeypatch.setattr(_inputs, "encode", lambda *a, **k: encodes.append(a) or cec.encode(*a, **k))
    pipeline = make_pipeline(ml.StandardScaler(), ml.Ridge(fit_intercept=False))
    search = assert_same_search(
        pipeline, {"ridge__alpha": [1, 99]}, frame, frame, pd.Series(z), cv=2
    )
    assert (len(alone), len(encodes)) == (4, 1)
    assert search.feature_names_in_.tolist() == list("abcde")
    named = ml.GridSearchCV(ml.Ridge(1e9), {"penalty_factor": [None, {"a": 0}]}, cv=2).fit(frame, z)
    assert named.best_params_ == {"penalty_factor": {"a": 0}}
    assert (len(alone), len(encodes)) == (4, 2)


def test_an_estimator_that_is_not_ours_is_left_to_scikit_learn(table):
    A, z = table
    arguments = linear_model.Ridge(), {"alpha": [1, 99]}
    searches = ml.GridSearchCV(*arguments), selection.GridSearchCV(*arguments)
    assert_same_results(*(search.fit(A, z) for search in searches), 0)


def test_a_fit_that_fails_or_warns_does_so_as_it_would_alone(sim, table):
    A, z = table
    X, y = cec.encode(A[:, :4]), A[:, 0] > 0
    search = ml.GridSearchCV(ml.LogisticRegression(), {"C": [1, -1]}, cv=2)
    with (
        pytest.warns(UserWarning, match="non-finite"),
        pytest.warns(FitFailedWarning, match="C must"),
    ):
        search.fit(X, y)
    assert search.cv_results_["rank_test_score"].tolist() == [1, 2]
    with pytest.raises(ValueError, match="C must be above 0"):
        search.set_params(error_score="raise").fit(X, y)
    with pytest.raises(ValueError, match=r"(?s)All the 5 fits failed.*names 'x'"):
        ml.GridSearchCV(ml.Ridge(), {"penalty_factor": [{"x": 0}]}).fit(X, z)
    with pytest.warns(ConvergenceWarning, match="separation"):
        ml.GridSearchCV(ml.LogisticRegression(), {"C": [np.inf]}, cv=2, refit=False).fit(X, y)
    with pytest.raises(ValueError, match="at row 0"):
        ml.GridSearchCV(ml.PoissonRegressor(), {}).fit(X, np.arange(240) - 1)


def test_batches_fit_the_memory(sim, table, rng, monkeypatch, caplog, alone):
    A, z = table
    X, y = cec.encode(A), rng.poisson(np.exp(z))
    monkeypatch.setattr(_design.fitting, "room_for_a_sum", lambda X: 1200)
    monkeypatch.setattr(shared, "_MOST_SOLVERS", 5)
    sizes, hessians = [], _design.fitting.ViewSteps.hessians

    def measured(*arguments):
        found = hessians(*arguments)
        sizes.append(found.nbytes)
        return found

    monkeypatch.setattr(_design.fitting.ViewSteps, "hessians", measured)
    with caplog.at_level(logging.INFO, "dask_cec.ml"):
        assert_same_search(ml.PoissonRegressor(**TIGHT), {"alpha": [0.01, 0.1, 1]}, X, A, y, cv=4)
    assert 600 < max(sizes) <= 1200
    assert "12 of 12 fits" in caplog.text
    assert not alone


def test_ctrl_c_leaves_the_search_as_it_was_and_no_thread(sim, table, rng, passes):
    A, z = table
    y = rng.poisson(np.exp(z))
    search = ml.GridSearchCV(ml.PoissonRegressor(), {"alpha": [0.1, 1]}).fit(X := cec.encode(A), y)
    before = dict(vars(search))

    def interrupt():
        assert threading.current_thread() is threading.main_thread()
        assert "cec-solver" in [thread.name for thread in threading.enumerate()]
        raise KeyboardInterrupt

    passes.at[len(passes) + 6] = interrupt
    with pytest.raises(KeyboardInterrupt):
        search.fit(X, y)
    assert all(value is before[name] for name, value in vars(search).items())
    until(lambda: "cec-solver" not in [thread.name for thread in threading.enumerate()])


def test_a_merged_frame_and_a_killed_worker(rig, table, rng, passes, alone):
    A, z = table
    frame = pd.DataFrame(A, columns=list("abcde")).assign(
        key=np.arange(240), fold=np.arange(240) % 3
    )
    labels = pd.DataFrame({"key": np.arange(240), "y": rng.poisson(np.exp(z))})
    merged = dd.from_pandas(frame, npartitions=3).merge(dd.from_pandas(labels, npartitions=2))

    def kill_a_holder():
        (matrix,) = coordinator(rig).matrices.values()
        address = matrix.publisher.worker_of[0].address
        rig.kill(rig.scheduler.workers[address].name, wait=False)

    passes.at[7] = kill_a_holder
    model, grid, cv = (
        ml.PoissonRegressor(**TIGHT),
        {"alpha": [0.01, 1]},
        selection.LeaveOneGroupOut(),
    )
    ours = ml.GridSearchCV(model, grid, cv=cv).fit(
        merged[list("abcde")], merged.y, groups=merged.fold
    )
    theirs = selection.GridSearchCV(twin(model), grid, cv=cv)
    assert_same_results(ours, theirs.fit(frame[list("abcde")], labels.y, groups=frame.fold))
    assert not passes.at
    assert not alone
    assert not coordinator(rig).matrices
