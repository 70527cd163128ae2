"""Fitting candidates of one loss on every fold, with their passes shared."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import psutil
from sklearn.base import clone

from dask_cec._client import fitting
from dask_cec._ops.labels import LabelSums
from dask_cec._ops.statistics import ColumnSums
from dask_cec.ml._base import record_features
from dask_cec.ml._design import Design
from dask_cec.ml._families import ElasticNetFamily, LogisticFamily, NullModel
from dask_cec.ml._glm import null_point, solve
from dask_cec.ml._inputs import column_names
from dask_cec.ml._losses import MeanLoss
from dask_cec.ml._penalty import Penalty, Strength
from dask_cec.ml._problem import Problem
from dask_cec.ml._progress import Progress
from dask_cec.ml._row_data import RowData, paired, with_weight
from dask_cec.ml._scaler import scale_of, store_moments
from dask_cec.ml._search.batching import Ask, run_together
from dask_cec.ml._search.candidates import Candidate, steps_of
from dask_cec.ml._search.equations import FoldEquations, squares_at_once
from dask_cec.ml._search.folds import Folds, factored
from dask_cec.ml._search.parts import FoldPart, GroupedRows
from dask_cec.ml._types import Array, Handle
from dask_cec.ml._wide import solver_bytes

# Each solver that is under way has a thread.
_MOST_SOLVERS = 256
# They may take this share of the client's free memory.
_MEMORY_SHARE = 1 / 4


class Fit(NamedTuple):
    """One candidate on one split of some `Folds`."""

    candidate: int
    fold: int
    null: NullModel
    # On the matrix's own columns, so with the scaler in it.
    strength: Strength


class SharedFits:
    """``rows`` has been checked by the first candidate's family, which stands for them all."""

    def __init__(
        self, X: Handle, candidates: Sequence[Candidate], rows: RowData, progress: Progress
    ) -> None:
        self._X = X
        self._candidates = candidates
        self._rows = rows
        self._family = family = candidates[0].family
        self._is_squares = isinstance(family, ElasticNetFamily)
        handle, self._take_weighted = with_weight(X, rows.weights)
        centered = family.model.fit_intercept
        self.design = Design(handle, progress, centered=centered, sparingly=not self._is_squares)
        # Of the latest folds: the columns' moments, for a scaler.
        self._moments: list[fitting.Moments | None] = []
        # And their normal equations, if they have any.
        self.equations: FoldEquations | None = None

    @property
    def most_splits(self) -> int:
        """How many splits should be taken together."""
        if self._has_equations:
            return squares_at_once(self.design, self._rows.y.shape[1])
        return _MOST_SOLVERS

    @property
    def _has_equations(self) -> bool:
        return self._is_squares and self.design.is_narrow

    def fit(self, folds: Folds) -> Iterator[tuple[Fit, Array]]:
        """Yield the fits that are beyond doubt, each with the matrix's coefficients."""
        if any(candidate.scaler for candidate in self._candidates):
            steps = fitting.steps(fitting.precise(self._X), groups=folds.groups)
            self._moments = self._fold_moments(steps, folds.train)
        sums = self._rows.sums(replace(self._family.summing, groups=len(folds.train)), folds.groups)
        nulls = [self._null_model(LabelSums.of_groups(sums, counts)) for counts in folds.train.T]
        fits = list(self._fits(nulls))
        if not fits:
            return
        rows, shares = self._grouped_rows(folds, nulls)
        if self._has_equations:
            assert isinstance(self._family, ElasticNetFamily)
            self.equations = FoldEquations(self.design, rows.steps, self._family, shares)
            if self.design.warning(needs_every_column=True):
                return
            unsolved = []
            for fit in fits:
                W = self.equations.of_folds[fit.fold].solve(fit.strength, self._model(fit).tol)
                if W is None:
                    unsolved.append(fit)
                else:
                    yield fit, W
            fits = unsolved
        # Newton's method takes one target at a time.
        if fits and not (self._is_squares and len(fits[0].null.curvature) > 1):
            yield from self._by_newton(fits, rows, shares)

    def _model(self, fit: Fit) -> Any:
        return self._candidates[fit.candidate].family.model

    # What the folds differ in.

    def _null_model(self, sums: LabelSums) -> NullModel | None:
        """Return None if the split is no ordinary one. Its own fits will say what is wrong."""
        lacks_a_class = isinstance(self._family, LogisticFamily) and not np.all(sums.class_rows)
        if lacks_a_class or not sums.weight:
            return None
        try:
            return self._family.null_model(sums)
        except ValueError:
            return None

    def _fits(self, nulls: Sequence[NullModel | None]) -> Iterator[Fit]:
        for fold, null in enumerate(nulls):
            for number, candidate in enumerate(self._candidates if null else ()):
                assert null is not None
                scaler = candidate.scaler
                try:
                    strength = candidate.family.strength(
                        null.total_weight, self.design.width, column_names(self._X)
                    )
                except ValueError:
                    continue
                if scaler is not None and scaler.with_std:
                    moments = self._moments[fold]
                    assert moments is not None
                    strength = strength.on_scaled(scale_of(moments))
                yield Fit(number, fold, null, strength)

    def _grouped_rows(
        self, folds: Folds, nulls: Sequence[NullModel | None]
    ) -> tuple[GroupedRows, Array]:
        """Return the rows that have a weight, and their groups' shares in each fold."""
        data = self._rows.mapped(self._take_weighted)
        groups = self._take_weighted(folds.groups)
        shares = folds.train
        if getattr(self._family.model, "class_weight", None) is not None:
            # Each fold weighs the classes in its own way, so each class gets groups of its own.
            assert isinstance(self._family, LogisticFamily)
            count = len(self._family.classes)
            factors = np.array([null.class_weights if null else np.ones(count) for null in nulls])
            shares = (shares[:, None] * factors.T).reshape(-1, len(nulls))
            groups = paired(groups, data.y, count)
        intercept = self._family.model.fit_intercept
        steps = fitting.steps(
            self.design.view, intercept=intercept, groups=groups, **data._asdict()
        )
        return GroupedRows(self.design, steps, data, groups, len(shares)), shares

    def _fold_moments(
        self, steps: fitting.ViewSteps, shares: Array
    ) -> list[fitting.Moments | None]:
        """Return the columns' moments in each fold. None for one that has no rows."""
        parts, counts = factored(shares)
        size = self.design.models_at_once(2 * self.design.width)
        sums: list[ColumnSums] = []
        for first in range(0, parts.shape[1], size):
            sums += steps.column_sums(parts[:, first : first + size])
            self.design.progress.count_pass()
        nothing = ColumnSums(None, None, 0.0)
        totals = (reduce(add, (sums[n] for n in np.flatnonzero(c)), nothing) for c in counts.T)
        return [None if total.is_empty else fitting.moments_of(steps, total) for total in totals]

    def _fold_designs(self, rows: GroupedRows, shares: Array) -> list[Design]:
        """Return the design with each fold's own spreads, since its solver's checks go by them."""
        design = self.design
        is_chosen = (shares > 0).astype(float)

        def spreads(steps: fitting.ViewSteps) -> Array:
            moments = self._fold_moments(steps, is_chosen)
            zeros = np.zeros(design.width)
            return np.array(
                [np.hypot(m.mean, np.sqrt(m.squares / m.count)) if m else zeros for m in moments]
            )

        every = design.sampling_step if design.can_sample else None
        sample = rows.sample(every) if every else None
        is_sampled = sample is not None and len(sample.groups) > 0
        found = spreads(sample.steps if sample and is_sampled else rows.steps)
        # A sample that misses a fold's rare column cannot stand for that fold.
        can_sample = (found > 0)[:, design.spread > 0].all(axis=1)
        if is_sampled and not can_sample.all():
            found = spreads(rows.steps)
        counts = rows.totals.rows @ is_chosen
        can_sample &= 2 * counts >= design.height
        return [
            design.for_fold(s, can_sample=bool(c)) for s, c in zip(found, can_sample, strict=True)
        ]

    # Newton's method.

    def _by_newton(
        self, fits: list[Fit], rows: GroupedRows, shares: Array
    ) -> Iterator[tuple[Fit, Array]]:
        designs = self._fold_designs(rows, shares)
        outputs = len(fits[0].null.curvature)
        available = _MEMORY_SHARE * psutil.virtual_memory().available
        size = int(np.clip(available // solver_bytes(self.design, outputs), 1, _MOST_SOLVERS))
        # With few columns the folds' answers are close, so the rest start from the first's.
        leading = fits[0].fold if self.design.is_narrow else None
        stages = [f for f in fits if f.fold == leading], [f for f in fits if f.fold != leading]
        starts: dict[int, Array] = {}

        def solver(fit: Fit) -> Callable[[Ask], Array | None]:
            fold = designs[fit.fold], rows, shares[:, fit.fold]
            return partial(self._solve, fit, *fold, starts.get(fit.candidate))

        for stage in stages:
            for first in range(0, len(stage), size):
                batch = stage[first : first + size]
                with closing(run_together(list(map(solver, batch)))) as results:
                    for number, W in results:
                        if W is None:
                            continue
                        if batch[number].fold == leading:
                            starts[batch[number].candidate] = W.copy()
                        if isinstance(self._family, ElasticNetFamily):
                            W[-1] += self._family.level
                        yield batch[number], W

    def _solve(
        self,
        fit: Fit,
        design: Design,
        rows: GroupedRows,
        shares: Array,
        start: Array | None,
        ask: Ask,
    ) -> Array | None:
        null = fit.null
        part = FoldPart(rows, self._family.loss, len(null.curvature), shares, ask)
        loss = MeanLoss(design, part, null.curvature)
        penalty = Penalty.on(loss.shape, fit.strength)
        problem = Problem(loss, penalty, null.loss_scale, null.saturated_loss, self._model(fit).tol)
        max_iter = self._candidates[fit.candidate].family.max_iter(design.width)
        try:
            point = None if start is None else problem.evaluate(loss.flattened(start))
            if point is None or not np.isfinite(point.value):
                point = null_point(problem, null)
            W, _, warning = solve(problem, point, max_iter)
        except ValueError:
            return None
        return None if warning else W

    # For a score that needs an estimator.

    def estimator(self, fit: Fit, W: Array) -> Any:
        """Return a copy of the candidate that predicts by these coefficients."""
        estimator = clone(self._candidates[fit.candidate].estimator)
        *before, model = steps_of(estimator)
        W = W.copy()
        view = self._X
        for step in *before, model:
            record_features(step, view)
            if step is not model:
                moments = self._moments[fit.fold]
                assert moments is not None
                store_moments(step, moments)
                if step.with_mean:
                    W[-1] += step.mean_ @ W[:-1]
                if step.with_std:
                    W[:-1] *= step.scale_[:, None]
                view = step.transform(view)
        self._family.store(model, W)
        return estimator
