"""What a search needs to know of an estimator, which may be a pipeline."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.pipeline import Pipeline

from dask_cec.ml._base import Estimator
from dask_cec.ml._families import (
    ElasticNetFamily,
    Family,
    LogisticFamily,
    PoissonFamily,
    RidgeFamily,
    TweedieFamily,
)
from dask_cec.ml._glm import LogisticRegression, PoissonRegressor, TweedieRegressor
from dask_cec.ml._parameters import check_parameters
from dask_cec.ml._regression import ElasticNet, Ridge
from dask_cec.ml._scaler import StandardScaler

# By exact type, since a subclass may fit in a way of its own.
_FAMILIES: dict[type, type[Family]] = {
    ElasticNet: ElasticNetFamily,
    LogisticRegression: LogisticFamily,
    PoissonRegressor: PoissonFamily,
    Ridge: RidgeFamily,
    TweedieRegressor: TweedieFamily,
}
_ROW_DATA = "sample_weight", "offset"


def steps_of(estimator: Any) -> list[Any]:
    if not isinstance(estimator, Pipeline):
        return [estimator]
    return [step for _, step in estimator.steps if step is not None and step != "passthrough"]


def is_ours(estimator: Any) -> bool:
    return any(isinstance(step, Estimator) for step in steps_of(estimator))


def takes_a_handle(estimator: Any) -> bool:
    """Whether the first step that gets more than a scaler's view is ours."""
    others = (step for step in steps_of(estimator) if not isinstance(step, StandardScaler))
    return isinstance(next(others, None), Estimator)


def last_prefix(estimator: Any) -> str:
    """Return what a fit parameter's name begins with, if it is for the last step."""
    return f"{estimator.steps[-1][0]}__" if isinstance(estimator, Pipeline) else ""


def fit_params(estimator: Any, params: Mapping[str, Any]) -> dict[str, Any]:
    """Return the parameters for `fit`. Weights and offsets with no step's name are the last's."""
    prefix = last_prefix(estimator)
    return {prefix + name if name in _ROW_DATA else name: value for name, value in params.items()}


def score_params(estimator: Any, params: Mapping[str, Any]) -> dict[str, Any]:
    """Return the row data of a score. As in scikit-learn, one step's own weights are none of it."""
    offset = fit_params(estimator, params).get(last_prefix(estimator) + "offset")
    return {"sample_weight": params.get("sample_weight"), "offset": offset}


class Candidate(NamedTuple):
    """One of our linear models, perhaps after our scaler."""

    estimator: Any
    scaler: StandardScaler | None
    family: Family
    sample_weight: Any
    offset: Any

    @classmethod
    def of(cls, estimator: Any, params: Mapping[str, Any]) -> "Candidate | None":
        """Return None if its fits cannot share their passes."""
        *before, model = steps_of(estimator) or [None]
        scaler = before[0] if before else None
        if type(model) not in _FAMILIES or list(map(type, before)) not in ([], [StandardScaler]):
            return None
        given = fit_params(estimator, params)
        row_data = [given.pop(last_prefix(estimator) + name, None) for name in _ROW_DATA]
        # Only an intercept can take up each fold's own centre.
        needs_centring = scaler is not None and scaler.with_mean and not model.fit_intercept
        if given or needs_centring or np.ndim(model.alpha):
            return None
        try:
            if scaler is not None:
                check_parameters(scaler, {})
            return cls(estimator, scaler, _FAMILIES[type(model)](model), *row_data)
        except ValueError:
            return None  # its own fits will say why

    @property
    def loss_key(self) -> Hashable:
        """Equal for candidates that have the same loss of the same rows."""
        model = self.family.model
        names = "fit_intercept", "power", "class_weight"
        return type(model), *(repr(getattr(model, name, None)) for name in names)
