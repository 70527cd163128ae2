"""scikit-learn's own answers, as exact as it can make them."""

import warnings

import numpy as np
from sklearn import decomposition, linear_model


def twin(model):
    """Return scikit-learn's estimator for the same model, less what that has no parameter for."""
    name, given = type(model).__name__, model.get_params()
    if name in ("PCA", "TruncatedSVD"):
        solver = {"svd_solver": "full"} if name == "PCA" else {"algorithm": "arpack"}
        return getattr(decomposition, name)(**given | solver)
    given |= {"tol": 1e-12, "max_iter": 100_000}
    del given["penalty_factor"]
    if name in ("PoissonRegressor", "TweedieRegressor"):
        del given["l1_ratio"]
    if name == "LogisticRegression":
        alpha = given.pop("alpha") / given.pop("C")
        has_alpha = "alpha" in linear_model.LogisticRegression().get_params()  # from 1.10
        given |= {"alpha": alpha} if has_alpha else {"C": 1 / alpha if alpha else np.inf}
    if name == "LogisticRegression" and given["l1_ratio"]:
        given |= {"solver": "saga", "tol": 1e-9, "random_state": 0}
        if linear_model.LogisticRegression().get_params().get("penalty") == "l2":  # before 1.8
            given["penalty"] = "elasticnet"
    elif name in ("LogisticRegression", "PoissonRegressor", "TweedieRegressor"):
        given |= {"solver": "newton-cholesky", "max_iter": 200}
    return getattr(linear_model, name)(**given)


def expected(model, A, y=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return twin(model).fit(A, y, **options)


def assert_close(got, wanted, tolerance, name=""):
    """Within a share of the largest entry, and of the same shape."""
    assert np.shape(got) == np.shape(wanted), name
    largest = np.abs(wanted).max(initial=0)
    np.testing.assert_allclose(got, wanted, rtol=0, atol=tolerance * largest + 1e-12, err_msg=name)


def assert_same_fit(model, X, A, y=None, tolerance=1e-6, **options):
    """Fit on ``X``, and compare every fitted attribute with scikit-learn's on ``A``."""
    theirs = expected(model, A, y, **options)
    model.fit(X, y, **options)
    for name in {n for n in vars(theirs) if n[-1] == "_" != n[0]} - {"solver_", "classes_"}:
        got = getattr(model, name)
        if name not in ("n_iter_", "dual_gap_"):
            assert_close(got, getattr(theirs, name), tolerance, f"{model}.{name}")
    return theirs


def with_timestamps(rng, height, dtype, size):
    """Return four columns, of which the first is a timestamp or 0, and a score that uses all."""
    A = rng.standard_normal((height, 4))
    A[:, 0] = rng.uniform(1.4, 1.7, height) * (rng.random(height) < 0.7)
    z = A @ [1, 0.5, -0.5, 0.25] - 1
    return (A * [size, 1, 1, 1]).astype(dtype), z
