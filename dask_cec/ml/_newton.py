"""Newton's method with an L1 term. It knows no loss, and not how a step is found."""

from typing import NamedTuple, Protocol

import numpy as np

from dask_cec.ml._losses import MeanLoss
from dask_cec.ml._problem import Point, Problem, Proposal, Solution
from dask_cec.ml._types import Array

_SUFFICIENT = 1e-4
_GENTLE_CUTS = 8
_CUTS = 30
# Iterations that gain next to nothing and bring the error no lower, after which none will.
MAX_STALLS = 3
# So many of a slide's steps take its rows to where their curvature underflows.
_LONG_STEP = 1000
# Of the loss's unit. A penalty too weak to end a slide costs less than this on a long step.
_NEGLIGIBLE = 1e-9

_NEAR_SEPARATION = (
    "the loss keeps falling, too faintly to follow. Either there is separation that the penalty "
    "is too weak to stop, or a column has huge fill values. Raise the penalty, or replace those "
    "values."
)


class LastStep(NamedTuple):
    """The last iteration."""

    start: Point
    decrement: float
    was_cut: bool


class Stepper(Protocol):
    def propose(self, point: Point, last: LastStep | None) -> Proposal: ...

    def is_diverging(self, point: Point, step: Array) -> bool:
        """Whether a step of tiny gain still moves some rows far.

        Their curvature then fades as they go, and the gain says nothing of the minimum.
        """

    def escalate(self) -> bool:
        """Use a surer and costlier way from now on. False if there is none."""


def minimize(problem: Problem, stepper: Stepper, point: Point, max_iter: int) -> Solution:
    last = None
    # The least gain and the least error so far.
    least = np.full(2, np.inf)
    stalls = 0
    is_diverging = False
    for iteration in range(1, max_iter + 1):
        proposal = stepper.propose(point, last)
        error = problem.relative(point, proposal.error)
        problem.loss.design.progress.note(
            f"iteration {iteration}, error {error:.1e} for tol {problem.tol:g}"
        )
        is_done = proposal.error <= problem.target_error(point, proposal.uncertainty)
        if is_done or problem.is_near(point, proposal.error):
            is_diverging = stepper.is_diverging(point, proposal.step)
            if is_done and not is_diverging:
                return problem.finish(point, proposal, iteration)
            is_faint = proposal.error <= problem.rounding(point)
            if is_diverging and not stepper.escalate() and is_faint:
                if (beyond := _past_the_slide(problem, stepper, point, proposal.step)) is None:
                    return _end_of_a_slide(problem, point, proposal, iteration)
                point = beyond
                last = None
                least[:] = np.inf
                continue

        decrement = problem.decrement(point, proposal.step)
        found = _search(problem, point, proposal.step, decrement) if stalls < MAX_STALLS else None
        if found is not None:
            lower, length = found
            fall = point.value - lower.value
            has_fallen = fall > problem.rounding(point) and (
                is_diverging or fall > problem.target_error(point)
            )
            latest = np.array([decrement, proposal.error])
            stalls += not (has_fallen or (latest < least / 2).any())
            least = np.minimum(least, latest)
            last = LastStep(point, decrement, was_cut=length < 1)
            point = lower
        elif stepper.escalate():
            last = None
            least[:] = np.inf
            stalls = 0
        elif is_diverging:
            return _end_of_a_slide(problem, point, proposal, iteration)
        else:
            return problem.finish(point, proposal._replace(is_exact=False), iteration)
    if is_diverging and problem.may_separate:
        return Solution(point.w, max_iter, _separation(problem.loss, proposal.step))
    return problem.unfinished(point, proposal.error, max_iter, max_iter)


def _past_the_slide(problem: Problem, stepper: Stepper, point: Point, step: Array) -> Point | None:
    """Push the sliding rows out of sight. Return that point if the other rows then have a gain.

    They do if the sliding ones had entries so huge that their curvature hid the others'.
    """
    beyond = problem.evaluate(point.w + _LONG_STEP * step)
    if not beyond.value <= point.value + max(problem.target_error(point), problem.rounding(point)):
        return None
    error = stepper.propose(beyond, None).error
    return beyond if error > _NEGLIGIBLE * problem.unit else None


def _end_of_a_slide(
    problem: Problem, point: Point, proposal: Proposal, iterations: int
) -> Solution:
    """End where the loss still falls, but too little to see."""
    loss = problem.loss
    # Centring a column may have rounded away all but its huge entries.
    moves = np.abs(loss.design.center) @ np.abs(
        proposal.step.reshape(loss.shape)[: loss.design.width]
    )
    is_seen_through = proposal.is_exact and moves.max() < 1 / _LONG_STEP
    is_perfect = point.value - problem.floor <= _NEGLIGIBLE * problem.unit
    if problem.may_separate:
        return Solution(point.w, iterations, _separation(loss, proposal.step))
    if is_seen_through or is_perfect:
        return problem.finish(point, proposal._replace(is_exact=False), iterations)
    return Solution(point.w, iterations, _NEAR_SEPARATION)


def _separation(loss: MeanLoss, step: Array) -> str:
    """Say that there is no minimum, and name the column that the last step moved most."""
    moves = (np.abs(step) * np.sqrt(loss.diagonal)).reshape(loss.shape)[: loss.design.width]
    column = int(moves.max(axis=1).argmax())
    # A step that moves next to nothing is past the slide, and tells no column.
    which = f", chiefly column {column}," if moves.max() > np.sqrt(_NEGLIGIBLE) else ""
    return (
        f"the loss has no minimum, because of separation: some columns{which} predict some rows' "
        "labels perfectly, as when a level has only one class or only zero counts. Their "
        "coefficients are arbitrary. Add a penalty, or drop or merge those columns."
    )


def _search(
    problem: Problem, point: Point, step: Array, decrement: float
) -> tuple[Point, float] | None:
    """Return a lower point along ``step``, and the share of the step that leads there."""
    if not decrement > 0:
        return None
    length = 1.0
    rounding = problem.rounding(point)
    for cut in range(_CUTS):
        # Where the curvature has all but underflowed, a step is too long by dozens of decades.
        deepest = 0.1 if cut < _GENTLE_CUTS else 1e-3
        trial = problem.evaluate(point.w + length * step)
        rise = trial.value - point.value
        if not (np.isfinite(rise) and np.isfinite(trial.gradient).all()):
            length *= deepest
            continue
        if rise <= -_SUFFICIENT * length * decrement:
            return trial, length
        # Near the minimum the values differ only by rounding, and the slopes still tell.
        slope = float(trial.gradient @ step) + problem.penalty.l1_change(point.w, step)
        if rise <= rounding and slope <= 0.8 * decrement:
            return trial, length
        length *= min(max(decrement / (decrement + max(slope, 0)), deepest), 0.5)
    return None
