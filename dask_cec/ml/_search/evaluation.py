"""Every candidate's scores on every split."""

import warnings
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from time import perf_counter
from traceback import format_exc
from typing import Any

import numpy as np
from sklearn.exceptions import FitFailedWarning

from dask_cec._client import fitting
from dask_cec._errors import caller_level
from dask_cec.ml._progress import Progress
from dask_cec.ml._row_data import RowData, as_weights, require_rows
from dask_cec.ml._scores import ScoreTaker, SummedScore, summed_score
from dask_cec.ml._search.candidates import Candidate
from dask_cec.ml._search.folds import Folds, Split
from dask_cec.ml._search.plain import Data
from dask_cec.ml._search.shared import Fit, SharedFits
from dask_cec.ml._search.splits import Splits
from dask_cec.ml._types import Array


@dataclass
class Outcome:
    """Of one candidate on one split."""

    fit_time: float
    score_time: float = 0.0
    # By "test" or "train", and then by the score's name.
    scores: dict[str, dict[str, Any]] = field(default_factory=lambda: {"test": {}, "train": {}})
    # The traceback, if the fit failed.
    error: str | None = None


@dataclass
class Scoring:
    """What to score by. Both mappings go by the score's name."""

    # As they were given.
    given: Mapping[str, Any]
    scorers: Mapping[str, Any]
    # "test", and perhaps "train".
    sides: tuple[str, ...]
    error_score: Any


class SharedLoss:
    """Candidates that have one loss, by their places in the grid. Making it checks the row data."""

    def __init__(self, candidates: Mapping[int, Candidate], y: Any) -> None:
        self.numbers = list(candidates)
        self.candidates = list(candidates.values())
        first = self.candidates[0]
        self.family = first.family
        self.rows = first.family.row_data(y, first.sample_weight, first.offset)


def shared_losses(estimators: Sequence[Any], y: Any, params: Mapping[str, Any]) -> list[SharedLoss]:
    by_loss: dict[Hashable, dict[int, Candidate]] = {}
    for number, estimator in enumerate(estimators):
        if candidate := Candidate.of(estimator, params):
            by_loss.setdefault(candidate.loss_key, {})[number] = candidate
    return [SharedLoss(candidates, y) for candidates in by_loss.values()]


class Evaluation:
    def __init__(
        self,
        estimators: Sequence[Any],
        data: Data,
        splits: Splits,
        scoring: Scoring,
        progress: Progress,
    ) -> None:
        self._estimators = estimators
        self._data = data
        self._splits = splits
        self._scoring = scoring
        self._progress = progress
        self._outcomes: dict[tuple[int, int], Outcome] = {}
        self._fits_done = 0

    def run(self, losses: Sequence[SharedLoss]) -> list[Outcome]:
        """Return the outcomes of the first candidate's splits, then the second's, and so on."""
        self._count_fits(0)
        handle = self._data.handle
        if handle is not None and fitting.has_stored_rows(handle):
            for loss in losses:
                self._share(loss)
        outcomes = []
        for number, estimator in enumerate(self._estimators):
            for place in range(len(self._splits)):
                outcome = self._outcomes.get((number, place))
                outcomes.append(outcome or self._alone(estimator, self._splits.listed[place]))
        self._report_failures(outcomes)
        return outcomes

    def _count_fits(self, count: int) -> None:
        self._fits_done += count
        total = len(self._estimators) * len(self._splits)
        self._progress.note(f"{self._fits_done} of {total} fits")

    # The plain way.

    def _alone(self, estimator: Any, split: Split) -> Outcome:
        began = perf_counter()
        try:
            fitted = self._data.fit(estimator, split.train)
        except Exception:
            if self._scoring.error_score == "raise":
                raise
            return Outcome(perf_counter() - began, error=format_exc())
        finally:
            self._count_fits(1)
        outcome = Outcome(perf_counter() - began)
        self._add_scores(outcome, fitted, split, list(self._scoring.scorers))
        return outcome

    def _add_scores(self, outcome: Outcome, fitted: Any, split: Split, names: list[str]) -> None:
        began = perf_counter()
        scoring = self._scoring
        for side in scoring.sides:
            for name in names:
                rows = getattr(split, side)
                score = self._data.score(fitted, rows, scoring.scorers[name], scoring.error_score)
                outcome.scores[side][name] = score
        outcome.score_time += perf_counter() - began

    def _report_failures(self, outcomes: Sequence[Outcome]) -> None:
        errors = Counter(outcome.error for outcome in outcomes if outcome.error)
        details = "\n".join(
            f"{count} fits failed with the following error:\n{error}"
            for error, count in errors.items()
        )
        if errors.total() == len(outcomes):
            raise ValueError(f"All the {len(outcomes)} fits failed.\n{details}")
        if errors:
            message = (
                f"{errors.total()} fits failed out of a total of {len(outcomes)}. Their scores are "
                f"set to {self._scoring.error_score}.\n{details}"
            )
            warnings.warn(message, FitFailedWarning, stacklevel=caller_level())

    # With shared passes.

    def _share(self, loss: SharedLoss) -> None:
        data = self._data
        require_rows(data.handle, y=loss.rows.y)
        began = perf_counter()
        shared = SharedFits(data.handle, loss.candidates, loss.rows, self._progress)
        for folds in self._splits.in_folds(shared.most_splits):
            fits = []
            for fit in shared.fit(folds):
                fits.append(fit)
                self._count_fits(1)
            if fits:
                seconds = (perf_counter() - began) / len(fits)
                self._score_shared(loss, shared, folds, fits, seconds)
            began = perf_counter()

    def _score_shared(
        self,
        loss: SharedLoss,
        shared: SharedFits,
        folds: Folds,
        fits: list[tuple[Fit, Array]],
        fit_time: float,
    ) -> None:
        weights = as_weights(self._data.params.get("sample_weight"), self._data.height)
        rows = loss.rows._replace(weights=weights)
        summed = self._summed_scores(loss, rows, shared.design.dtype)
        others = [name for name in self._scoring.scorers if name not in summed]
        outcomes = [Outcome(fit_time) for _ in fits]
        if summed:
            began = perf_counter()
            groups = folds.groups, len(folds.train)
            take = ScoreTaker(self._data.handle, shared.design, loss.family, rows, groups, summed)
            # The equations have the weights of the fits, which a pipeline's scores may lack.
            has_same_weights = loss.candidates[0].sample_weight is self._data.params.get(
                "sample_weight"
            )
            if shared.equations is not None and has_same_weights:
                take.squared_errors = shared.equations.squared_errors
            models = [W for _, W in fits]
            places = np.array([fit.fold for fit, _ in fits])
            for side in self._scoring.sides:
                for name, scores in take(models, places, getattr(folds, side)).items():
                    for outcome, score in zip(outcomes, scores.tolist(), strict=True):
                        outcome.scores[side][name] = score
            for outcome in outcomes:
                outcome.score_time = (perf_counter() - began) / len(fits)
        for (fit, W), outcome in zip(fits, outcomes, strict=True):
            if others:
                split = self._splits.listed[folds.numbers[fit.fold]]
                self._add_scores(outcome, shared.estimator(fit, W), split, others)
            self._outcomes[loss.numbers[fit.candidate], folds.numbers[fit.fold]] = outcome

    def _summed_scores(self, loss: SharedLoss, rows: RowData, dtype: Any) -> dict[str, SummedScore]:
        found = {
            name: summed_score(given, loss.family, rows, dtype)
            for name, given in self._scoring.given.items()
        }
        return {name: score for name, score in found.items() if score}
