"""Fitting a case on a simulated cluster, and holding the model against the reference."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import dask_cec as cec
from awkward_tables.reference import WIDE, Objective, spectrum
from awkward_tables.tables import ROUTES, draw
from ml_support import twin
from simulation.rig import SimulatedRig
from simulation.run import fit_on

_LOSSES = {
    "LogisticRegression": "logistic",
    "PoissonRegressor": "poisson",
    "TweedieRegressor": "tweedie",
}


def judge(seed):
    """Raise unless the fit is right or warns. Return what there is to count about it."""
    case = draw(seed)
    given = {"sample_weight": case.weights, "offset": case.offset}
    options = {name: values for name, values in given.items() if values is not None}
    try:
        with pytest.MonkeyPatch.context() as patch:
            for name, value in ROUTES[case.route].items():
                patch.setattr(f"dask_cec.ml.{name}", value)
            said = _fit(case, options)
        distance = _distance_of(case)
        if (found := distance(case.model)) > 1:
            assert said, f"It is {found:.3g} times as far off as it may be, and says nothing."
            theirs = distance(_scikit_learns(case, options)) if case.offset is None else np.inf
            assert theirs > 1, f"It is off by {found:.3g}, where scikit-learn is right. {said}"
    except BaseException as error:
        error.add_note(f"{case}\nReplay it with: PYTHONPATH=tests python -m awkward_tables {seed}")
        raise
    outcome = "right" if not said else "wrong, and warns" if found > 1 else "right, but warns"
    return Counter([f"{outcome}, of separation" if "no minimum" in said else outcome])


def _fit(case, options):
    """Return the warning, or an empty string."""

    def fit(X, y=case.y, options=options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error")
            warnings.simplefilter("always", ConvergenceWarning)
            case.model.fit(X, y, **options)
        return "".join(str(each.message) for each in caught)

    if case.codes is None:
        return fit_on(case.A, case.scheme, fit, loses_a_shard=case.loses_a_shard)
    numbers = case.A[:, : case.A.shape[1] - (case.codes.max(axis=0) + 1).sum()]
    categories = {f"c{n}": codes for n, codes in enumerate(case.codes.T)}
    row_data = options | ({} if case.y is None else {"y": case.y})
    with SimulatedRig(4).running() as sim:
        frame = pd.DataFrame(numbers).assign(**categories)
        X = cec.encode(frame, categorical=list(categories), row_data=row_data)
        if case.loses_a_shard:
            sim.kill("w0", wait=False)
        with X:
            return fit(X, X.row_data.get("y"), {name: X.row_data[name] for name in options})


def _scikit_learns(case, options):
    theirs = twin(clone(case.model))
    if "max_iter" in theirs.get_params():
        theirs.set_params(max_iter=min(theirs.max_iter, 1000))
    if hasattr(case.model, "components_") and case.model.n_components == min(case.A.shape):
        theirs = type(theirs)(case.model.n_components)  # which ARPACK refuses
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return theirs.fit(case.A.astype(float), case.y, **options)


def _distance_of(case):
    """Return a function that says how far off a model is, in units of how far it may be."""
    if case.y is None:
        return lambda model: _of_components(case, model)
    return lambda model: _of_coefficients(case, model)


def _of_coefficients(case, model):
    W = np.atleast_2d(model.coef_).T.astype(WIDE)
    if case.model.fit_intercept:
        W = np.vstack([W, np.broadcast_to(model.intercept_, W.shape[1])])
    if not np.isfinite(W).all():
        return np.inf
    if case.y.ndim == 1:
        return _excess(_objective(case, case.y), W, case.model.fit_intercept)
    return max(
        _excess(_objective(case, y), w[:, None], case.model.fit_intercept)
        for y, w in zip(case.y.T, W.T, strict=True)
    )


def _objective(case, y):
    model, name = case.model, type(case.model).__name__
    weights = np.ones(len(y), WIDE) if case.weights is None else case.weights.astype(WIDE)
    strength = model.alpha / (weights.sum() if name in ("Ridge", "LogisticRegression") else 1)
    ratio = getattr(model, "l1_ratio", 0)
    A = np.column_stack([case.A.astype(WIDE), np.ones((len(y), int(model.fit_intercept)))])
    applies = np.arange(A.shape[1]) < case.A.shape[1]
    factors = np.zeros(A.shape[1])
    factors[applies] = 1 if model.penalty_factor is None else model.penalty_factor
    offset = np.zeros(len(y)) if case.offset is None else case.offset
    kept = weights > 0
    return Objective(
        _LOSSES.get(name, "squared"),
        A[kept],
        y[kept].astype(WIDE),
        weights[kept] / weights.sum(),
        strength * ratio * factors,
        strength * (1 - ratio) * factors,
        applies & getattr(model, "positive", False),
        offset[kept].reshape(kept.sum(), -1).astype(WIDE),
        getattr(model, "power", 1),
    )


def _excess(objective, W, has_intercept):
    """The default tol promises about 1e-8 of the least value, and float32 1e-10 of the first."""
    null = np.zeros(W.shape, WIDE)
    mean = objective.shares @ objective.y
    if has_intercept and objective.family != "logistic":
        null[-1] = mean if objective.family == "squared" else np.log(mean)
    if has_intercept:
        null[-1] -= objective.shares @ objective.offset
    value = objective(W)
    least = min(objective.improved(W), objective.improved(null))
    return float((value - least) / (1e-6 * least + 1e-9 * objective(null)))


def _of_components(case, model):
    """Compare the variances that the model states, and those of its components' scores."""
    A = case.A.astype(WIDE)
    sizes = (A**2).mean(axis=0)
    if hasattr(model, "mean_"):
        A = A - A.mean(axis=0)
    values, vectors = (found[: len(model.components_)] for found in spectrum(A))
    components = model.components_.astype(WIDE)
    stated = model.singular_values_.astype(WIDE) ** 2 / len(A)
    measured = ((A @ components.T) ** 2).mean(axis=0)

    def error(found, dtype):
        rounding = (
            100 * np.finfo(dtype).eps * np.sqrt(np.maximum(vectors**2, components**2) @ sizes)
        )
        allowed = 1e-5 * np.sqrt(values) + rounding + 1e-25 * np.sqrt(sizes.max())
        return (np.abs(np.sqrt(found) - np.sqrt(values)) / allowed).max()

    overlap = np.abs(components @ components.T - np.eye(len(components))).max() / 1e-5
    return float(max(error(stated, float), error(measured, model.components_.dtype), overlap))
