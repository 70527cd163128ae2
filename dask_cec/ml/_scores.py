"""The usual scores of linear models, summed on the workers in one pass."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_cec._client import fitting
from dask_cec._ops.labels import LabelSums
from dask_cec._ops.losses import Squared, log_link
from dask_cec._ops.scores import Deviance, Error, IsRight, LogLoss, ScoreSums, Term
from dask_cec.ml._caching import cached_property
from dask_cec.ml._design import Design
from dask_cec.ml._families import ElasticNetFamily, Family, LogisticFamily, PoissonFamily
from dask_cec.ml._row_data import RowData, Values
from dask_cec.ml._types import Array, Handle

_DEVIANCES = {"neg_mean_poisson_deviance": 1.0, "neg_mean_gamma_deviance": 2.0}


class SummedScore(NamedTuple):
    term: Term
    # Given some rows' sums and the term's means there, by model and output, it returns the scores.
    finish: Callable[[LabelSums, Array], Array]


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
        if power and not log_link(power).invalid(fitting.examples_of(rows.y).values).any():
            return SummedScore(Deviance(power), _negated)
    return scores.get(scoring)


def _mean(sums: LabelSums, means: Array) -> Array:
    return np.asarray(means.mean(axis=1))


def _negated(sums: LabelSums, means: Array) -> Array:
    return -_mean(sums, means)


def _negated_root(sums: LabelSums, means: Array) -> Array:
    return -_mean(sums, np.sqrt(means))


def _r2(sums: LabelSums, errors: Array) -> Array:
    """As in scikit-learn, a constant target gives 1 or 0, and a single row NaN."""
    if sums.rows < 2:
        return np.full(len(errors), np.nan)
    variances = sums.variances()
    explained = 1 - errors / np.where(variances > 0, variances, 1)
    return _mean(sums, np.where(variances > 0, explained, errors == 0))


def _d2(family: PoissonFamily, sums: LabelSums, deviances: Array) -> Array:
    return np.asarray(family.explained(sums, deviances[:, 0]))


def _score_op(family: Family, scores: Iterable[SummedScore]) -> ScoreSums:
    loss = Squared() if isinstance(family, ElasticNetFamily) else family.loss
    return ScoreSums(loss, tuple(score.term for score in scores))


def own_score(
    family: Family, W: Array, X: Handle, y: Any, sample_weight: Any, offset: Any
) -> float:
    """Return what a model's `score` does. ``W`` is its coefficients, with the intercept last."""
    rows = family.rows_to_score(y, sample_weight, offset)
    if isinstance(family, ElasticNetFamily) and rows.y.shape[1] != W.shape[1]:
        raise ValueError(f"y has {rows.y.shape[1]} target(s), and the model has {W.shape[1]}.")
    score = summed_score(None, family, rows, X.dtype)
    assert score is not None
    steps = fitting.steps(fitting.precise(X), intercept=True, **rows._asdict())
    (sums,) = steps.score_sums(_score_op(family, [score]), W)
    return float(score.finish(family.sums, sums / family.sums.weight)[0])


class ScoreTaker:
    """Scores models on groups of rows of ``X``. Its row data is on the workers while it lives."""

    def __init__(
        self,
        X: Handle,
        design: Design,
        family: Family,
        rows: RowData,
        groups: tuple[Values, int],
        scores: Mapping[str, SummedScore],
    ) -> None:
        """``groups`` is each row's group, and their number."""
        self._design = design
        self._scores = scores
        self._op = _score_op(family, scores.values())
        self._sums = rows.sums(replace(family.summing, groups=groups[1]), groups[0])
        view = fitting.precise(X)
        self._new_steps = partial(
            fitting.steps, view, intercept=True, groups=groups[0], **rows._asdict()
        )
        # Given some models and one column of shares, it may know their sums with no pass.
        self.squared_errors: Callable[[list[Array], Array], Array | None] = lambda *_: None

    @cached_property
    def _steps(self) -> fitting.ViewSteps:
        return self._new_steps()

    def _known_terms(self, models: Sequence[Array], folds: Array, shares: Array) -> Array | None:
        """Return what `_summed_terms` does, if that takes no pass."""
        if set(self._op.terms) != {Error(2, has_log_link=False)}:
            return None
        sums = np.empty((len(models), models[0].shape[1]))
        for fold in np.unique(folds):
            own = np.flatnonzero(folds == fold)
            found = self.squared_errors([models[n] for n in own.tolist()], shares[:, fold])
            if found is None:
                return None
            sums[own] = found
        return np.broadcast_to(sums, (len(self._op.terms), *sums.shape))

    def _summed_terms(self, models: Sequence[Array], folds: Array, shares: Array) -> Array:
        """Return the sums by term, model and output."""
        entries = self._steps.view.matrix.shape[1] * models[0].shape[1]
        size = self._design.models_at_once(entries)
        parts = []
        for first in range(0, len(models), size):
            batch = slice(first, first + size)
            W = np.hstack(models[batch])
            parts.append(self._steps.score_sums(self._op, W, shares[:, folds[batch]]))
            self._design.progress.count_pass()
        return np.concatenate(parts, axis=1)

    def __call__(self, models: Sequence[Array], folds: Array, shares: Array) -> dict[str, Array]:
        """Return the scores of these coefficients, each by its fold's column of ``shares``."""
        terms = self._known_terms(models, folds, shares)
        if terms is None:
            terms = self._summed_terms(models, folds, shares)
        results = {name: np.full(len(models), np.nan) for name in self._scores}
        for fold in np.unique(folds):
            sums = LabelSums.of_groups(self._sums, shares[:, fold])
            is_own = folds == fold
            for (name, score), of_term in zip(self._scores.items(), terms, strict=True):
                if sums.weight:
                    results[name][is_own] = score.finish(sums, of_term[is_own] / sums.weight)
        return results
