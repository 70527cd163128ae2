"""Coefficients and standard errors, on the public data sets that statsmodels ships.

They are the RAND Health Insurance Experiment, Fair's survey of affairs, Longley's employment
series, and the American National Election Studies of 1996.
"""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor, TweedieDistribution

from dask_cec import ml

TIGHT = {"tol": 1e-10}
CLOSE = {"rtol": 1e-6, "atol": 1e-9}


@pytest.fixture(scope="module")
def visits():
    """Visits to a doctor, with an exposure and a weight made up for each person."""
    data, rng = sm.datasets.randhie.load_pandas(), np.random.default_rng(0)
    X, y = data.exog[::7].astype(float), data.endog[::7].to_numpy(float)
    return X, y, rng.uniform(0.2, 3, len(y)), np.log(rng.uniform(0.1, 1, len(y)))


@pytest.fixture(scope="module")
def affairs():
    data, rng = sm.datasets.fair.load_pandas(), np.random.default_rng(0)
    X, y = data.exog[::3], (data.endog[::3] > 0).to_numpy(float)
    return X, y, rng.uniform(0.2, 3, len(y)), rng.normal(0, 0.5, len(y))


def glum_fit(family, X, y, weights, offset, **options):
    link = "logit" if family == "binomial" else "log"
    options = {"alpha": 0, "gradient_tol": 1e-11, "max_iter": 1000} | options
    model = GeneralizedLinearRegressor(family=family, link=link, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its line search may end at rounding
        return model.fit(X.to_numpy(), y, sample_weight=weights, offset=offset)


def coefficients(model):
    return np.r_[model.intercept_, np.ravel(model.coef_)]


def assert_table(model, family, X, y, weights, offset):
    """statsmodels' sandwich lacks HC1's factor."""
    theirs = sm.GLM(y, sm.add_constant(X), family, offset=offset, var_weights=weights)
    plain = theirs.fit(tol=1e-13)
    table = model.coef_table(X, y, weights, offset)
    assert table.index.tolist() == ["intercept", *X.columns]
    expected = np.c_[plain.params, plain.bse, plain.tvalues, plain.pvalues, plain.conf_int()]
    np.testing.assert_allclose(table.drop(columns="p_value"), np.delete(expected, 3, 1), 2e-6)
    np.testing.assert_allclose(table.p_value, plain.pvalues, rtol=1e-3, atol=1e-300)
    np.testing.assert_allclose(table.se, plain.bse, **CLOSE)
    inverse = np.linalg.inv(theirs.hessian(plain.params, scale=1, observed=True))
    scores = theirs.score_obs(plain.params, scale=1)
    variances = ((scores @ inverse) ** 2).sum(axis=0) * len(y) / (len(y) - len(table))
    robust = model.coef_table(X, y, weights, offset, robust=True)
    np.testing.assert_allclose(robust.se, np.sqrt(variances), **CLOSE)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
@pytest.mark.parametrize("power", [1, 1.5, 2, 3])
def test_tweedie(sim, visits, power):
    X, y, weights, offset = visits
    y = y + (power >= 2)
    model = ml.TweedieRegressor(power=power, alpha=0, **TIGHT).fit(X, y, weights, offset)
    family = sm.families.Tweedie(sm.families.links.Log(), var_power=power)
    assert_table(model, family, X, y, weights, offset)

    theirs = glum_fit(TweedieDistribution(power), X, y, None, offset)
    model.fit(X, y, offset=offset)
    np.testing.assert_allclose(coefficients(model), coefficients(theirs), **CLOSE)
    errors = theirs.std_errors(X.to_numpy(), y, offset=offset, robust=True)
    np.testing.assert_allclose(model.coef_table(X, y, None, offset, True).se, errors, **CLOSE)
    expected = theirs.score(X.to_numpy(), y, weights, offset)
    assert model.score(X, y, weights, offset) == pytest.approx(expected, abs=1e-7)
    np.testing.assert_allclose(
        model.predict(X, offset), theirs.predict(X.to_numpy(), offset=offset), 1e-6
    )


def test_poisson(sim, visits):
    model = ml.PoissonRegressor(alpha=0, **TIGHT).fit(*visits)
    assert_table(model, sm.families.Poisson(), *visits)


def test_logistic(sim, affairs):
    model = ml.LogisticRegression(C=np.inf, **TIGHT).fit(*affairs)
    assert_table(model, sm.families.Binomial(), *affairs)


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("name", ["poisson", "tweedie", "binomial"])
def test_penalties_by_column(sim, visits, affairs, name, l1_ratio):
    X, y, weights, offset = affairs if name == "binomial" else visits
    factors = np.resize([0, 1, 2.5], X.shape[1])
    options = {"l1_ratio": l1_ratio, "penalty_factor": dict(zip(X, factors, strict=True)), **TIGHT}
    model, family = {
        "poisson": (ml.PoissonRegressor(alpha=0.02, **options), "poisson"),
        "tweedie": (ml.TweedieRegressor(alpha=0.02, **options), TweedieDistribution(1.5)),
        "binomial": (ml.LogisticRegression(alpha=0.02 * weights.sum(), **options), "binomial"),
    }[name]
    model.fit(X, y, weights, offset)
    penalty = {"alpha": 0.02, "l1_ratio": l1_ratio, "P1": factors, "P2": factors}
    theirs = glum_fit(family, X, y, weights, offset, **penalty)
    np.testing.assert_allclose(coefficients(model), coefficients(theirs), rtol=1e-6, atol=1e-7)
    is_zero = coefficients(model) == 0
    assert is_zero.tolist() == (coefficients(theirs) == 0).tolist()
    assert model.coef_table(X, y, weights, offset).se.isna().tolist() == is_zero.tolist()


def test_least_squares_on_longleys_nearly_dependent_columns(sim, rng):
    data = sm.datasets.longley.load_pandas()
    X, y, weights = data.exog, data.endog, rng.uniform(0.5, 2, 16)
    model = ml.Ridge(alpha=0, **TIGHT).fit(X, y, weights)
    theirs = sm.WLS(y, sm.add_constant(X - X.mean()), weights).fit()
    np.testing.assert_allclose(model.coef_, theirs.params[1:], **CLOSE)
    np.testing.assert_allclose(model.coef_table(X, y, weights).se[1:], theirs.bse[1:], **CLOSE)
    robust = model.coef_table(X, y, weights, robust=True)
    np.testing.assert_allclose(robust.se[1:], theirs.HC1_se[1:], **CLOSE)


def test_classes(sim):
    """statsmodels fixes the first class at zero, and ours add up to zero."""
    data = sm.datasets.anes96.load_pandas()
    X, y = data.exog, data.endog.clip(upper=2).astype(int)
    table = ml.LogisticRegression(C=np.inf, **TIGHT).fit(X, y).coef_table(X, y)
    theirs = sm.MNLogit(y, sm.add_constant(X)).fit(tol=1e-12, disp=False)
    centring = np.kron((np.eye(3) - 1 / 3)[:, 1:], np.eye(X.shape[1] + 1))
    assert table.index[7] == (1, X.columns[0])
    np.testing.assert_allclose(table.coef, centring @ theirs.params.to_numpy().T.ravel(), **CLOSE)
    covariance = centring @ theirs.cov_params().to_numpy() @ centring.T
    np.testing.assert_allclose(table.se, np.sqrt(covariance.diagonal()), **CLOSE)
