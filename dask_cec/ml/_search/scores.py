"""The usual scores of many models, summed on the workers in one pass."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_cec._client import fitting
from dask_cec._ops.losses import Squared, log_link
from dask_cec._ops.scores import Deviance, Error, IsRight, LogLoss, ScoreSums, Term
from dask_cec.ml._design import Design
from dask_cec.ml._families import ElasticNetFamily, Family, LogisticFamily, PoissonFamily
from dask_cec.ml._inputs import RowData
from dask_cec.ml._search.folds import Folds
from dask_cec.ml._types import Array, Handle

_DEVIANCES = {"neg_mean_poisson_deviance": 1.0, "neg_mean_gamma_deviance": 2.0}


class SummedScore(NamedTuple):
    term: Term
    # Given some rows and the term's means there, by model and output, it returns the scores.
    finish: Callable[[RowData, Array], Array]


def summed_score(scoring: Any, family: Family, rows: RowData, dtype: Any) -> SummedScore | None:
    """Return how to sum a score that has this name, if it can be. None is the model's own."""
    if not isinstance(scoring, str | None):
        return None
    if isinstance(family, LogisticFamily):
        clip = float(np.finfo(np.result_type(dtype, np.float32)).eps)
        return {
            None: SummedScore(IsRight(), _mean),
            "accuracy": SummedScore(IsRight(), _mean),
            "neg_log_loss": SummedScore(LogLoss(clip), _negated),
        }.get(scoring)
    has_log_link = isinstance(family, PoissonFamily)
    squared = Error(2, has_log_link)
    scores: dict[str | None, SummedScore] = {
        None: SummedScore(squared, _r2),
        "r2": SummedScore(squared, _r2),
        "neg_mean_squared_error": SummedScore(squared, _negated),
        "neg_root_mean_squared_error": SummedScore(squared, _negated_root),
        "neg_mean_absolute_error": SummedScore(Error(1, has_log_link), _negated),
    }
    if isinstance(family, PoissonFamily):
        scores[None] = SummedScore(Deviance(family.power), partial(_d2, family))
        power = _DEVIANCES.get(scoring or "")
        if power and not log_link(power).invalid(rows.y).any():
            return SummedScore(Deviance(power), _negated)
    return scores.get(scoring)


def _mean(rows: RowData, means: Array) -> Array:
    return np.asarray(means.mean(axis=1))


def _negated(rows: RowData, means: Array) -> Array:
    return -_mean(rows, means)


def _negated_root(rows: RowData, means: Array) -> Array:
    return -_mean(rows, np.sqrt(means))


def _r2(rows: RowData, errors: Array) -> Array:
    """As in scikit-learn, a constant target gives 1 or 0, and a single row NaN."""
    if len(rows.y) < 2:
        return np.full(len(errors), np.nan)
    variances = rows.variances()
    explained = 1 - errors / np.where(variances > 0, variances, 1)
    return _mean(rows, np.where(variances > 0, explained, errors == 0))


def _d2(family: PoissonFamily, rows: RowData, deviances: Array) -> Array:
    return np.asarray(family.explained(rows, deviances[:, 0]))


class ScoreTaker:
    """Scores models on the folds of ``X``. Its row data is on the workers while it lives."""

    def __init__(
        self,
        X: Handle,
        design: Design,
        family: Family,
        rows: RowData,
        folds: Folds,
        scores: Mapping[str, SummedScore],
    ) -> None:
        self._design = design
        self._rows = rows
        self._scores = scores
        loss = Squared() if isinstance(family, ElasticNetFamily) else family.loss
        self._op = ScoreSums(loss, tuple(score.term for score in scores.values()))
        view = fitting.precise(X)
        self._steps = fitting.steps(view, intercept=True, groups=folds.groups, **rows._asdict())

    def __call__(
        self, models: Sequence[Array], folds: Array, shares: Array, chosen: Sequence[Array]
    ) -> dict[str, Array]:
        """Return the scores of these coefficients, each on its fold's ``chosen`` rows."""
        entries = self._steps.view.matrix.shape[1] * models[0].shape[1]
        size = self._design.models_at_once(entries)
        parts = []
        for first in range(0, len(models), size):
            batch = slice(first, first + size)
            W = np.hstack(models[batch])
            parts.append(self._steps.score_sums(self._op, W, shares[:, folds[batch]]))
            self._design.progress.count_pass()
        sums = np.concatenate(parts, axis=1)

        results = {name: np.full(len(models), np.nan) for name in self._scores}
        for fold in np.unique(folds):
            rows = self._rows.take(chosen[fold])
            total = len(rows.y) if rows.weights is None else rows.weights.sum()
            is_own = folds == fold
            for (name, score), of_term in zip(self._scores.items(), sums, strict=True):
                if total:
                    results[name][is_own] = score.finish(rows, of_term[is_own] / total)
        return results
