"""Fitting and scoring one estimator on one split, as scikit-learn does."""

import inspect
import warnings
from collections.abc import Mapping
from functools import partial, update_wrapper
from traceback import format_exc
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from dask_cec._client.fitting import StoredRows
from dask_cec._errors import caller_level
from dask_cec._inputs import frames
from dask_cec.ml._search.candidates import fit_params, score_params, takes_a_handle
from dask_cec.ml._types import Array, Handle

_TAKING_OFFSETS = "predict", "predict_proba", "predict_log_proba", "decision_function"


def is_in_memory(X: Any) -> bool:
    return isinstance(X, np.ndarray) or scipy.sparse.issparse(X) or frames.is_pandas(X)


class WithOffset:
    """A fitted estimator whose methods use these offsets, since a scorer passes them none."""

    def __init__(self, estimator: Any, offset: Any) -> None:
        self._estimator = estimator
        self._offset = offset

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._estimator, name)
        if name in _TAKING_OFFSETS:
            return update_wrapper(partial(found, offset=self._offset), found)
        return found

    def __getitem__(self, step: Any) -> Any:
        return self._estimator[step]

    def score(self, X: Any, y: Any, **options: Any) -> Any:
        model = self._estimator
        if isinstance(model, Pipeline):
            X = model[:-1].transform(X) if len(model) > 1 else X
            model = model[-1]
        return model.score(X, y, offset=self._offset, **options)


def takes_weights(scorer: Any) -> bool:
    # scikit-learn's own scorers have the argument even if their metric has not.
    ask = getattr(scorer, "_accept_sample_weight", None)
    if ask is not None:
        return bool(ask())
    parameters = inspect.signature(scorer).parameters.values()
    return any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters)


def scored(scorer: Any, estimator: Any, X: Any, y: Any, sample_weight: Any, offset: Any) -> Any:
    """Return what a scorer gives with this row data."""
    if offset is not None:
        estimator = WithOffset(estimator, offset)
    has_weights = sample_weight is not None and takes_weights(scorer)
    options = {"sample_weight": sample_weight} if has_weights else {}
    return scorer(estimator, X, y, **options)


class Data:
    """All the rows of a search. ``X`` is as it was given, and ``handle`` may be None."""

    def __init__(self, X: Any, handle: Handle | None, y: Any, params: Mapping[str, Any]) -> None:
        self.X = X if handle is None or is_in_memory(X) else handle
        self.handle = handle
        self.height = int((X if handle is None else handle).shape[0])
        self.y = y
        self.params = params
        # What the plain way has needed of row data that is in the store, by its id.
        self._loaded: dict[int, Array] = {}

    def matrix_for(self, estimator: Any) -> Any:
        return self.handle if self.handle is not None and takes_a_handle(estimator) else self.X

    def loaded(self, values: Any) -> Any:
        """Return our row data in memory."""
        if not isinstance(values, StoredRows):
            return values
        if id(values) not in self._loaded:
            self._loaded[id(values)] = values.loaded()
        return self._loaded[id(values)]

    def _take(self, values: Any, rows: Array) -> Any:
        """Return some rows of anything that has one entry for each."""
        values = self.loaded(values)
        if isinstance(values, list | tuple):
            return [values[row] for row in rows] if len(values) == self.height else values
        if getattr(values, "shape", ())[:1] != (self.height,):
            return values
        return values.iloc[rows] if frames.is_pandas(values) else values[rows]

    def _source(self, estimator: Any, rows: Array) -> Any:
        """Return what to take training rows from. A view has each row at most once."""
        has_repeats = np.bincount(rows).max(initial=0) > 1
        return self.X if has_repeats else self.matrix_for(estimator)

    def fit(self, estimator: Any, rows: Array) -> Any:
        """Return a copy of the estimator that is fitted to these rows."""
        X = self._source(estimator, rows)
        params = fit_params(estimator, self.params)
        counts = None
        if X is self.handle:
            rows, counts = _without_repeats(rows)
        params = {name: self._take(value, rows) for name, value in params.items()}
        if counts is not None:
            steps = estimator.steps if isinstance(estimator, Pipeline) else []
            prefixes = [f"{name}__" for name, step in steps if hasattr(step, "fit")] or [""]
            for name in (f"{prefix}sample_weight" for prefix in prefixes):
                params[name] = _times(counts, params.get(name))
        return clone(estimator).fit(self._take(X, rows), self._take(self.y, rows), **params)

    def score(self, estimator: Any, rows: Array, scorer: Any, error_score: Any) -> Any:
        """Return a score on these rows. If that fails, warn and return ``error_score``."""
        counts = None
        if self.X is self.handle:
            rows, counts = _without_repeats(rows)
        given = score_params(estimator, self.params)
        row_data = {name: self._take(value, rows) for name, value in given.items()}
        try:
            if counts is not None:
                if not takes_weights(scorer):
                    raise ValueError("A test set that repeats rows needs a scorer with weights.")
                row_data["sample_weight"] = _times(counts, row_data["sample_weight"])
            return scored(
                scorer, estimator, self._take(self.X, rows), self._take(self.y, rows), **row_data
            )
        except Exception:
            if error_score == "raise":
                raise
            message = (
                "Scoring failed. The score on this train-test partition for these parameters will "
                f"be set to {error_score}. Details: \n{format_exc()}"
            )
            warnings.warn(message, UserWarning, stacklevel=caller_level())
            return error_score


def _without_repeats(rows: Array) -> tuple[Array, Array | None]:
    """Return each of the rows once, and if any came more often then how often each did."""
    counts = np.bincount(rows)
    if counts.max(initial=0) <= 1:
        return rows, None
    distinct = np.flatnonzero(counts)
    return distinct, counts[distinct]


def _times(counts: Array, weights: Any) -> Array:
    return counts if weights is None else counts * np.asarray(weights)
