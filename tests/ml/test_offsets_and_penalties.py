"""Offsets, penalties by column and standard errors: their edges, and their errors."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import dask_cec as cec
from dask_cec import ml
from ml_support import assert_close, assert_same_fit


@pytest.fixture
def claims(rng):
    X = pd.DataFrame(rng.standard_normal((600, 4)), columns=["age", "power", "bonus", "noise"])
    offset = np.log(rng.uniform(0.05, 1, len(X)))
    counts = rng.poisson(np.exp(X.to_numpy() @ [0.4, -0.3, 0.2, 0] + offset))
    return X, 900 * rng.gamma(2 * counts + 1e-300), offset


@pytest.mark.replicas
@pytest.mark.parametrize("power", [1.2, 2, 2.5])
def test_tweedie_is_scikit_learns(sim, encode, claims, few_columns, rng, power):
    A, y, weights = claims[0].to_numpy(), claims[1] + (power >= 2), rng.random(600)
    X, model = encode(A), ml.TweedieRegressor(power=power, alpha=0.01, tol=1e-7)
    theirs = assert_same_fit(model, X, A, y, 1e-5, sample_weight=weights)
    assert model.score(X, y, weights) == pytest.approx(theirs.score(A, y, weights), abs=1e-7)
    few_columns(0)
    assert_same_fit(model, X, A, y, 1e-5)


def test_a_tweedie_fit_takes_few_more_passes_than_a_poisson_fit(sim, claims, passes):
    X, y, offset = claims
    handle = cec.encode(X.to_numpy())
    ml.PoissonRegressor(alpha=0).fit(handle, y, offset=offset)
    of_poisson = len(passes)
    ml.TweedieRegressor(alpha=0).fit(handle, y, offset=offset)
    assert len(passes) - of_poisson <= 1.5 * of_poisson


def test_an_offset_is_a_column_whose_coefficient_is_one(sim, claims, rng):
    A, y = claims[0].to_numpy(), rng.integers(3, size=600)
    X, shift = cec.encode(A), rng.standard_normal((4, 3))
    shift -= shift.mean(axis=1, keepdims=True)
    plain = ml.LogisticRegression(C=np.inf, tol=1e-8).fit(X, y)
    model = ml.LogisticRegression(C=np.inf, tol=1e-8).fit(X, y, offset=A @ shift)
    assert_close(model.coef_, plain.coef_ - shift.T, 1e-7)
    for rows in X, A:
        assert_close(model.predict_proba(rows, A @ shift), plain.predict_proba(A), 1e-7)
        assert model.score(rows, y, offset=A @ shift) == plain.score(A, y)
    assert_close(softmax(model.decision_function(A, A @ shift), 1), plain.predict_proba(A), 1e-7)


def test_offsets_of_dask_collections(rig, claims):
    X, y, offset = claims
    frame = dd.from_pandas(X.assign(y=y, offset=offset), npartitions=3)
    model = ml.TweedieRegressor(alpha=0).fit(frame[list(X)], frame.y, offset=frame.offset)
    assert_close(model.coef_, ml.TweedieRegressor(alpha=0).fit(X, y, offset=offset).coef_, 1e-9)
    expected = np.exp(X.to_numpy() @ model.coef_ + model.intercept_ + offset)
    for given in frame.offset, offset, frame.offset.repartition(npartitions=2):
        assert_close(model.predict(frame[list(X)], given).compute(), expected, 1e-12)
    score = model.score(frame[list(X)], frame.y, offset=frame.offset)
    assert score == pytest.approx(model.score(X, y, offset=offset))
    del model.feature_names_in_
    array = da.from_array(X.to_numpy(), chunks=(250, 3))
    for given in da.from_array(offset, chunks=77), offset:
        assert_close(model.predict(array, given).compute(), expected, 1e-12)


@pytest.mark.parametrize("few", [1000, 0], ids=["narrow", "wide"])
@pytest.mark.parametrize("height", [600, 3], ids=["tall", "few rows"])
def test_a_factor_is_a_scale_of_its_column(sim, claims, few_columns, few, height):
    A, y, factors = claims[0].to_numpy()[:height], claims[2][:height], np.array([1, 4, 0.25, 9])
    if not few:
        few_columns(few)
    model = ml.Ridge(3, tol=1e-9, penalty_factor=factors).fit(A, y)
    scaled = ml.Ridge(3, tol=1e-9).fit(A / np.sqrt(factors), y)
    assert_close(model.coef_, scaled.coef_ / np.sqrt(factors), 1e-7)
    model = ml.ElasticNet(1e-2, l1_ratio=1, tol=1e-9, penalty_factor=factors).fit(A, y)
    scaled = ml.ElasticNet(1e-2, l1_ratio=1, tol=1e-9).fit(A / factors, y)
    assert_close(model.coef_, scaled.coef_ / factors, 1e-6)
    assert model.dual_gap_ < 1e-8


def test_an_unpenalised_column_that_separates_is_warned_of(sim, claims):
    A = claims[0].to_numpy()
    with pytest.warns(UserWarning, match="no minimum.*chiefly column 1"):
        ml.LogisticRegression(penalty_factor={1: 0}).fit(A, A[:, 1] > 0)


def test_separation_names_its_level_and_taints_the_standard_errors(sim, rng):
    y = rng.poisson(1, 500)
    frame = pd.DataFrame({"x": rng.standard_normal(500), "zone": rng.choice(["a", "b"], 500)})
    frame.loc[np.flatnonzero(y == 0)[:5], "zone"] = "c"
    X = cec.encode(frame, drop_first=True)
    model = ml.PoissonRegressor(alpha=0)
    with pytest.warns(UserWarning, match=r"chiefly column 'zone\[c\]'"):
        model.fit(X, y)
    with pytest.warns(UserWarning, match="figures may be wrong.*separation"):
        model.coef_table(X, y, robust=True)
    model.set_params(alpha=1).fit(X, y).coef_table(X, y)  # any warning would fail


@pytest.mark.parametrize("power", [1 + 2e-16, 1 + 1e-6, 2 - 1e-6, 2 - 2e-16, 2 + 1e-15, 2 + 1e-6])
def test_a_power_next_to_1_or_2_fits_and_scores_as_that_does(sim, rng, power):
    A = rng.standard_normal((500, 3))
    y = np.exp(A @ [1, -0.4, 0]) * rng.gamma(50, 10, 500)
    X = cec.encode(A, row_data={"y": y})
    model, whole = (
        ml.TweedieRegressor(power=p, alpha=0.01).fit(X, y) for p in (power, round(power))
    )
    assert_close(model.coef_, whole.coef_, 1e-4)
    for labels in y, X.row_data["y"]:
        assert model.score(X, labels) == pytest.approx(whole.score(A, y), rel=1e-5)


@pytest.mark.parametrize("power", [1, 1.5, 2, 3])
@pytest.mark.parametrize("level", [1e3, 1e9])
def test_the_deviance_of_targets_far_from_zero_is_their_squared_error(sim, rng, power, level):
    A = rng.standard_normal((500, 2))
    y = level + A[:, 0] + rng.standard_normal(500)
    X = cec.encode(A, row_data={"y": y})
    model = ml.TweedieRegressor(power=power, alpha=0, tol=1e-6).fit(X, y)
    r2 = 1 - np.mean((y - model.predict(A)) ** 2) / y.var()
    for labels in y, X.row_data["y"]:
        assert model.score(X, labels) == pytest.approx(r2, abs=max(1e-5, 1 / level))


def test_a_penalised_fits_errors_are_its_spread_over_samples(sim, claims):
    A = claims[0].to_numpy() + 50
    y = A @ [1, 0, 2, 0] + claims[2]
    model = ml.Ridge(300).fit(A, np.c_[y, 2 * y])
    B = np.c_[np.ones(len(A)), A]
    hat = np.linalg.solve(B.T @ B + np.diag([0, 300, 300, 300, 300]), B.T)
    residuals = y - model.predict(A)[:, 0]
    table = model.coef_table(A, np.c_[y, 2 * y])
    expected = np.sqrt((hat**2).sum(axis=1) * (residuals @ residuals) / 595)
    np.testing.assert_allclose(table.se, np.r_[expected, 2 * expected], rtol=1e-7)
    robust = model.coef_table(A, np.c_[y, 2 * y], robust=True).loc[0]
    np.testing.assert_allclose(robust.se, np.sqrt(hat**2 @ residuals**2 * 600 / 595), rtol=1e-7)


def test_errors_of_columns_that_differ_in_the_seventh_digit(sim, rng):
    a, b, noise = rng.standard_normal((3, 500))
    A, y = np.c_[a, a + 1e-7 * b], a + b + noise * np.abs(b)
    apart = np.c_[a, (A[:, 1] - a) * 1e7]
    for robust in False, True:
        close, far = (ml.Ridge(0).fit(B, y).coef_table(B, y, robust=robust) for B in (A, apart))
        assert close.se["x1"] == pytest.approx(far.se["x1"] * 1e7, rel=1e-5)


def test_errors_on_a_transposed_view(sim, claims):
    A, y, offset = claims[0].to_numpy(), *claims[1:]
    model = ml.TweedieRegressor(alpha=0).fit(X := cec.encode(A.T).T, y, offset=offset)
    for robust in False, True:
        found, expected = (model.coef_table(B, y, None, offset, robust) for B in (X, A))
        np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_there_are_no_errors_of_dependent_columns(sim, claims):
    X, y, _ = claims
    for column, message in [
        (X.age - X.bonus, "column 'age', column 'bonus', column 'more' are dependent"),
        (1 - X.age, "column 'age', column 'more' are dependent"),
        (3.0, "column 'more' is constant"),
    ]:
        more = X.assign(more=column)
        with pytest.raises(ValueError, match=message):
            ml.PoissonRegressor(alpha=0).fit(more, y).coef_table(more, y)
        assert (ml.PoissonRegressor().fit(more, y).coef_table(more, y).se[:5] > 0).all()


def spoilt(values, bad):
    return np.where(np.arange(len(values)) == 17, bad, values)


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (ml.TweedieRegressor(), {"y": -1}, "y has -1 at row 17"),
        (ml.TweedieRegressor(power=2), {"y": 0}, "y has 0 at row 17. With power=2"),
        (ml.PoissonRegressor(), {"offset": -np.inf}, "offset has -inf at row 17"),
        (ml.TweedieRegressor(), {"offset": np.nan}, "offset has nan at row 17"),
        (ml.TweedieRegressor(power=0.5), {}, "power must be a finite number, 1 or more"),
        (ml.TweedieRegressor(link="identity"), {}, 'link must be "log"'),
        (ml.PoissonRegressor(penalty_factor={"agee": 0}), {}, r"'agee', which .* are \['age'"),
        (ml.PoissonRegressor(penalty_factor=[1, 2]), {}, "each of the 4 columns"),
        (ml.PoissonRegressor(penalty_factor={"bonus": -1}), {}, "-1 for column 'bonus'"),
    ],
)
def test_bad_input_is_refused_with_no_cluster(claims, model, change, message):
    X, y, offset = claims
    data = {"y": y + 1, "offset": offset}
    data |= {name: spoilt(data[name], bad) for name, bad in change.items()}
    with pytest.raises(ValueError, match=message):
        model.fit(X, **data)


def test_a_model_pickled_before_these_parameters_predicts_prints_and_refits(sim, claims):
    X, y, _ = claims
    model = ml.PoissonRegressor().fit(X, y)
    del model.l1_ratio, model.penalty_factor
    old = pickle.loads(pickle.dumps(model))
    assert repr(old) == "PoissonRegressor()"
    assert_close(old.fit(X, y).predict(X), model.predict(X), 1e-9)


@pytest.mark.replicas
def test_an_objective_with_an_offset_and_a_loss_with_second_derivatives(sim, encode, claims, rng):
    A, y, offset = claims[0].to_numpy(), *claims[1:]
    X, w = encode(A), rng.standard_normal(5) / 4

    def tweedie(z, y, offset):
        rising, falling = np.exp(0.7 * (z + offset)), y * np.exp(-0.3 * (z + offset))
        return rising / 0.7 + falling / 0.3, rising - falling, 0.7 * rising + 0.3 * falling

    B = np.c_[A, np.ones(len(A))]
    losses, slopes, curvatures = tweedie(B @ w, y, offset)
    named = X.objective("tweedie", y, offset=offset, power=1.3, intercept=True)
    for f in named, X.objective(tweedie, y, offset, intercept=True):
        assert_close(np.r_[f(w)], np.r_[losses.sum(), slopes @ B], 1e-12)
        assert_close(f.hessian(w).toarray(), (B.T * curvatures) @ B, 1e-12)
        assert_close(f.hessian(w) @ w, (curvatures * (B @ w)) @ B, 1e-12)


def test_a_loss_of_columns_that_interact_returns_a_square_for_each_row(sim, claims, rng):
    A, y, W = claims[0].to_numpy(), rng.integers(3, size=600), rng.standard_normal((4, 3))

    def multinomial(z, y):
        p, is_own = softmax(z, axis=1), y[:, None] == np.arange(3)
        return -np.log(p[is_own]), p - is_own, p[:, :, None] * (np.eye(3) - p[:, None])

    for X in cec.encode(A), cec.encode(A.T).T:
        own, named = (X.objective(loss, y).hessian(W) for loss in (multinomial, "multinomial"))
        assert_close(own.toarray(), named.toarray(), 1e-12)
        assert_close(own @ W.ravel(), named.toarray() @ W.ravel(), 1e-12)


def test_objectives_refuse_what_they_cannot_use(sim, claims):
    X, y = cec.encode(claims[0].to_numpy()), claims[1]
    with pytest.raises(TypeError, match=r"returns two arrays\. Have it return a third"):
        X.objective(lambda z: (z, z)).hessian(np.zeros(4))
    with pytest.raises(ValueError, match="second derivative of shape"):
        X.objective(lambda z: (z, z, 1.0)).hessian(np.zeros(4))
    with pytest.raises(TypeError, match="for the named losses"):
        X.objective(lambda z: (z, z), offset=y)
    with pytest.raises(TypeError, match="poisson loss takes no power"):
        X.objective("poisson", y, power=1.5)
    with pytest.raises(ValueError, match=r"1 or more; got 0\.5"):
        X.objective("tweedie", y, power=0.5)
    with pytest.raises(ValueError, match="above 0 for a power of 2"):
        X.objective("tweedie", y, power=2)
    with pytest.raises(ValueError, match="offset has inf at row 17"):
        X.objective("poisson", y, offset=spoilt(y, np.inf))
    with pytest.raises(ValueError, match="offset has 2 columns"):
        X.objective("poisson", y, offset=np.c_[y, y])(np.zeros(4))
