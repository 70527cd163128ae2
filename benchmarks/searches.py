"""Whole cross-validations, in units of one fit and beside scikit-learn's own paths."""

from dataclasses import replace
from statistics import median

import numpy as np
from sklearn import linear_model
from sklearn.model_selection import KFold

import dask_cec as cec
from benchmarks.common import MEMORY, WORKERS, counting_passes
from benchmarks.models import both_cores, dense_problem, timed_fit, warm
from dask_cec import ml
from tests.rig import Rig


def measured(scale, fit, *arguments):
    """Return a fit's median time and its passes, and the model."""
    times = []
    while len(times) < min(scale.repeats, 5) and sum(times) < 12:
        with counting_passes() as passes:
            seconds, model = timed_fit(fit, *arguments)
        times.append(seconds)
    return {"seconds": median(times)} | ({"passes": len(passes)} if passes else {}), model


def half_of_the_dense_problem(scale):
    return dense_problem(scale if scale.is_toy else replace(scale, rows=scale.rows // 2))


def require_close(ours, theirs, tolerance):
    if not (gap := np.abs(ours - theirs).max()) <= tolerance:
        raise AssertionError(f"The scores differ by {gap:.1e}.")


def logistic_search(scale):
    """Five folds of ten penalties. scikit-learn's path has the tolerance that gives our scores."""
    (A, y), Cs, found = half_of_the_dense_problem(scale), np.logspace(-6, 3, 10), {}
    with Rig(WORKERS, memory_limit=MEMORY) as rig, cec.encode(A) as X, both_cores():
        warm(scale, rig, X, y)
        found["one fit"], _ = measured(scale, ml.LogisticRegression().fit, X, y)
        search = ml.GridSearchCV(ml.LogisticRegression(), {"C": Cs}, scoring="neg_log_loss")
        found["dask-cec"], _ = measured(scale, search.fit, X, y)
    with both_cores():
        for solver in "lbfgs", "newton-cholesky":
            options = {"Cs": Cs, "scoring": "neg_log_loss", "solver": solver, "tol": 1e-6}
            path = linear_model.LogisticRegressionCV(max_iter=1000, **options)
            found[f"LogisticRegressionCV, {solver}"], _ = measured(scale, path.fit, A, y)
            scores = path.scores_[1] if isinstance(path.scores_, dict) else path.scores_
            means = np.reshape(scores, (5, -1)).mean(axis=0)
            require_close(search.cv_results_["mean_test_score"], means, 1e-4)
    return found


def squares_search(scale):
    """Five folds of fifty penalties."""
    A, labels = half_of_the_dense_problem(scale)
    rng, found = np.random.default_rng(1), {}
    y = A @ (rng.standard_normal(A.shape[1]) / 10) + rng.standard_normal(len(A))
    alphas = np.logspace(0, -4, 50)
    with Rig(WORKERS, memory_limit=MEMORY) as rig, cec.encode(A) as X, both_cores():
        warm(scale, rig, X, labels)
        for model, grid in (ml.Ridge(), alphas * len(A)), (ml.ElasticNet(0.01), alphas):
            search = ml.GridSearchCV(model, {"alpha": grid}, scoring="neg_mean_squared_error")
            found[type(model).__name__] = {
                "one fit": measured(scale, model.fit, X, y)[0],
                "dask-cec": measured(scale, search.fit, X, y)[0],
            }
    with both_cores():
        path = linear_model.ElasticNetCV(alphas=alphas, cv=KFold(5), tol=1e-6, max_iter=10_000)
        found["ElasticNet"]["ElasticNetCV"], _ = measured(scale, path.fit, A, y)
        require_close(search.cv_results_["mean_test_score"], -path.mse_path_.mean(axis=1), 1e-4)
        path = linear_model.RidgeCV(alphas * len(A))
        found["Ridge"]["RidgeCV, leaving one out"], _ = measured(scale, path.fit, A, y)
    return found


def tweedie_passes(scale):
    """A pricing model with an exposure: one policy in twelve has a claim."""
    A, labels = half_of_the_dense_problem(scale)
    rng = np.random.default_rng(2)
    z, offset = A @ rng.standard_normal(A.shape[1]), np.log(rng.uniform(0.05, 1, len(A)))
    counts = rng.poisson(np.exp(z / z.std() / 2 + offset - 2))
    costs = 800 * rng.gamma(1.5 * counts) * (counts > 0)
    with Rig(WORKERS, memory_limit=MEMORY) as rig, cec.encode(A) as X, both_cores():
        warm(scale, rig, X, labels)
        poisson, tweedie = ml.PoissonRegressor(alpha=1e-4), ml.TweedieRegressor(alpha=1e-4)
        return {
            "Poisson, of counts": measured(scale, poisson.fit, X, counts, None, offset)[0],
            "Tweedie, of costs": measured(scale, tweedie.fit, X, costs, None, offset)[0],
        }
