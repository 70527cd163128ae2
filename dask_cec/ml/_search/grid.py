"""The search itself, as scikit-learn's estimator."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, nullcontext
from functools import partial
from time import perf_counter
from typing import Any, Self

import numpy as np
from sklearn import get_config, model_selection
from sklearn.base import clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.utils import get_tags, indexable
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from dask_cec._client.fitting import StoredRows
from dask_cec._errors import caller_level
from dask_cec._inputs import lazy
from dask_cec._inputs.joint import JointRows
from dask_cec.ml._base import in_one_order, on_a_table
from dask_cec.ml._inputs import as_matrix, encoded
from dask_cec.ml._parameters import is_whole
from dask_cec.ml._progress import Progress
from dask_cec.ml._row_data import in_memory, require_rows
from dask_cec.ml._search.candidates import Candidate, fit_params, is_ours, takes_a_handle
from dask_cec.ml._search.evaluation import Evaluation, Outcome, Scoring, shared_losses
from dask_cec.ml._search.plain import Data, is_in_memory, scored, takes_weights
from dask_cec.ml._search.splits import Splits

# scikit-learn's name for the score, if there is only one.
_ONLY = "score"


def _best_has(method: str) -> Callable[[Any], bool]:
    """Return the test of whether a search has a method, which is scikit-learn's own."""
    return lambda search: bool(getattr(super(GridSearchCV, search), method))


class GridSearchCV(model_selection.GridSearchCV):  # type: ignore[misc]
    """scikit-learn's `GridSearchCV`, with the same parameters and attributes.

    Candidates that differ only in the penalty of one of our linear models, alone or after our
    `StandardScaler`, share their passes over the matrix on every fold. An array is encoded once.
    ``n_jobs`` matters only for an estimator that has no step of ours.

    Examples
    --------
    >>> GridSearchCV(Ridge(), {"alpha": [0.01, 100]}, cv=3, scoring="neg_mean_squared_error").fit(
    ...     X, [0, 4, 8]
    ... ).best_params_
    {'alpha': 0.01}
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = get_tags(self.estimator).target_tags.multi_output
        return tags

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Fit and score every candidate on every split, and then fit the best to all the rows.

        Parameters
        ----------
        X : handle, view, or anything that `encode` takes
        y : array_like, optional
        **params
            ``groups`` goes to the splitter. ``sample_weight`` and ``offset`` go to the estimator,
            or to a pipeline's last step, and to the scores. The rest goes to the estimator's `fit`.
        """
        self._validate_params()
        self._get_scorers()  # which checks them, and `refit`
        grid = list(model_selection.ParameterGrid(self.param_grid))
        estimators = [clone(self.estimator).set_params(**clone(p, safe=False)) for p in grid]
        uses_handle = list(map(takes_a_handle, estimators))
        is_plain = not any(map(is_ours, estimators)) or (lazy.is_lazy(X) and not all(uses_handle))
        if is_plain or get_config()["enable_metadata_routing"]:
            if params.get("offset") is not None and not get_config()["enable_metadata_routing"]:
                raise TypeError(
                    "This estimator's scores would leave the offset out. Give data that is in "
                    "memory, and a model of dask_cec.ml."
                )
            super().fit(X, y, **params)
            return self
        search = partial(self._search, grid, estimators, any(uses_handle))
        # A frame in memory stays as it is, for any step that is not ours.
        return (on_a_table if lazy.is_lazy(X) else in_one_order)(search, X, {"y": y, **params})

    def _search(
        self,
        grid: list[dict[str, Any]],
        estimators: list[Any],
        uses_handle: bool,
        X: Any,
        /,
        y: Any,
        **given: Any,
    ) -> Self:
        params = {name: value for name, value in given.items() if value is not None}
        splits = self._splits_by_rule(estimators, X, y)
        if splits is None:
            y = y if is_in_memory(y) else in_memory(y, "y")
            y = y if y is None or hasattr(y, "__len__") else np.asarray(y)
            params = {n: v if is_in_memory(v) else in_memory(v, n) for n, v in params.items()}
        groups = params.pop("groups", None)
        if uses_handle and not isinstance(X, JointRows):
            X = as_matrix(X)
            require_rows(X, y=y)
        if is_in_memory(X):
            (X,) = indexable(X)
        scoring = self._scoring(has_weights="sample_weight" in params)
        losses = shared_losses(estimators, y, params)
        if splits is None:
            splitter = model_selection.check_cv(
                self.cv, y, classifier=is_classifier(self.estimator)
            )

        with encoded(X) if uses_handle else nullcontext() as handle:
            data = Data(X, handle, y, params)
            if splits is None:
                splits = Splits(partial(splitter.split, data.X, y, groups), data.height)
            if not (splits and grid):
                raise ValueError("No fits were performed. Give cv a split, and the grid a point.")
            if self.verbose:
                counts = f"{len(splits)} folds for each of {len(grid)} candidates"
                print(f"Fitting {counts}, totalling {len(splits) * len(grid)} fits")
            with closing(Progress(type(self).__name__)) as progress:
                outcomes = Evaluation(estimators, data, splits, scoring, progress).run(losses)
            attributes = self._results(grid, len(splits), outcomes, scoring)
            if self.refit:
                attributes |= _refitted(estimators[attributes["best_index_"]], data)
        # Only now, so that a search that fails or is interrupted stays as it was.
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        for name, value in attributes.items():
            setattr(self, name, value)
        return self

    def _splits_by_rule(self, estimators: list[Any], X: Any, y: Any) -> Splits | None:
        """Return splits that workers can tell by themselves, if the labels are in the store."""
        if not isinstance(y, StoredRows) or not all(map(takes_a_handle, estimators)):
            return None
        splitter = self.cv
        if splitter is None or is_whole(splitter):
            is_stratified = is_classifier(self.estimator)
            kind = model_selection.StratifiedKFold if is_stratified else model_selection.KFold
            splitter = kind(5 if splitter is None else splitter)
        return Splits.by_rule(splitter, X, y)

    def _scoring(self, *, has_weights: bool) -> Scoring:
        given: Mapping[str, Any]
        if self._has_one_scorer:
            given = {_ONLY: self.scoring}
        else:
            given = self.scoring if isinstance(self.scoring, dict) else {n: n for n in self.scoring}
        scorers = {name: check_scoring(self.estimator, value) for name, value in given.items()}
        for scorer in scorers.values():
            if has_weights and not takes_weights(scorer):
                message = (
                    f"The scoring {scorer} does not support sample_weight, so its scores are not "
                    "weighted. Give it that argument."
                )
                warnings.warn(message, UserWarning, stacklevel=caller_level())
        sides = ("test", "train") if self.return_train_score else ("test",)
        return Scoring(given, scorers, sides, self.error_score)

    @property
    def _has_one_scorer(self) -> bool:
        return self.scoring is None or isinstance(self.scoring, str) or callable(self.scoring)

    def _results(
        self, grid: list[dict[str, Any]], splits: int, outcomes: Sequence[Outcome], scoring: Scoring
    ) -> dict[str, Any]:
        """Return the attributes that need no refit."""
        # One function may give several scores.
        returned = (outcome.scores["test"].get(_ONLY) for outcome in outcomes)
        several = next((s for s in returned if isinstance(s, dict) and self._has_one_scorer), None)
        names = list(several or scoring.scorers)
        is_multimetric = several is not None or not self._has_one_scorer
        if several is not None:
            self._check_refit_for_multimetric(several)

        def by_name(scores: Mapping[str, Any]) -> dict[str, Any]:
            if several is not None:
                scores = scores[_ONLY] if isinstance(scores.get(_ONLY), dict) else {}
            return {name: scores.get(name, self.error_score) for name in names}

        records = [
            {"fit_time": outcome.fit_time, "score_time": outcome.score_time}
            | {f"{side}_scores": by_name(outcome.scores[side]) for side in scoring.sides}
            for outcome in outcomes
        ]
        results = self._format_results(grid, splits, records)
        attributes = {
            "cv_results_": results,
            "n_splits_": splits,
            "multimetric_": is_multimetric,
            "scorer_": scoring.scorers[_ONLY] if self._has_one_scorer else scoring.scorers,
        }
        if self.refit or not is_multimetric:
            metric = self.refit if is_multimetric else _ONLY
            best = self._select_best_index(self.refit, metric, results)
            attributes |= {"best_index_": best, "best_params_": results["params"][best]}
            if not callable(self.refit):
                attributes["best_score_"] = results[f"mean_test_{metric}"][best]
        return attributes

    @available_if(_best_has("predict"))  # type: ignore[untyped-decorator]
    def predict(self, X: Any, **params: Any) -> Any:
        """Return the best estimator's predictions. It gets ``params``, such as ``offset``."""
        check_is_fitted(self)
        return self.best_estimator_.predict(X, **params)

    @available_if(_best_has("predict_proba"))  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any, **params: Any) -> Any:
        """Return the best estimator's probabilities. It gets ``params``, such as ``offset``."""
        check_is_fitted(self)
        return self.best_estimator_.predict_proba(X, **params)

    def score(self, X: Any, y: Any = None, **params: Any) -> Any:
        """Return the best estimator's score, which may take ``sample_weight`` and ``offset``."""
        is_ours_alone = params and set(params) <= {"sample_weight", "offset"}
        if not is_ours_alone or not self.refit or get_config()["enable_metadata_routing"]:
            return super().score(X, y, **params)
        check_is_fitted(self)
        scorer = self.scorer_[self.refit] if isinstance(self.scorer_, dict) else self.scorer_
        row_data = params.get("sample_weight"), params.get("offset")
        score = scored(scorer, self.best_estimator_, X, y, *row_data)
        return score[self.refit] if isinstance(score, dict) else score


def _refitted(estimator: Any, data: Data) -> dict[str, Any]:
    """Fit an estimator to all the rows, and return the search's attributes that follow."""
    began = perf_counter()
    y = data.y
    params = data.params
    if Candidate.of(estimator, params) is None:  # then no step can leave them in the store
        y = data.loaded(y)
        params = {name: data.loaded(values) for name, values in params.items()}
    best = clone(estimator).fit(data.matrix_for(estimator), y, **fit_params(estimator, params))
    attributes = {"best_estimator_": best, "refit_time_": perf_counter() - began}
    if hasattr(best, "feature_names_in_"):
        attributes["feature_names_in_"] = best.feature_names_in_
    return attributes
