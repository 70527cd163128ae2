"""Newton's method with an L1 term. It knows no loss, and not how a step is found.

A fit *diverges* when steps of tiny decrement still move some rows' scores far, as under
separation. Those rows' curvature fades as they go, so the decrement says nothing of the minimum.
"""

from typing import NamedTuple, Protocol

import numpy as np

from dask_cec.ml._losses import MeanLoss
from dask_cec.ml._problem import Point, Problem, Proposal, Solution
from dask_cec.ml._types import Array

# Armijo's condition: a step must gain this share of what its slope promises.
_SUFFICIENT_DECREASE = 1e-4
# A line search shortens its step up to tenfold this many times, and after that more boldly.
_GENTLE_BACKTRACKS = 8
# After this many it gives up.
_MAX_BACKTRACKS = 30
# After this many iterations that gain next to nothing and bring the error no lower, none will.
MAX_STALLS = 3
# This many diverging steps take their rows to where the curvature underflows.
_LONG_STEP = 1000
# Of the loss's scale. A penalty too weak to stop divergence costs less than this on a long step.
_NEGLIGIBLE_LOSS = 1e-9

_NEAR_SEPARATION = (
    "the loss keeps falling, too faintly to follow. Either there is separation that the penalty "
    "is too weak to stop, or a column has huge fill values. Raise the penalty, or replace those "
    "values."
)


class LastStep(NamedTuple):
    """Where the last iteration began, its decrement, and whether the line search cut it short."""

    start: Point
    decrement: float
    was_cut: bool


class Stepper(Protocol):
    """A way to find Newton's steps."""

    def warm_up(self, point: Point) -> Point:
        """Return a better start, if there is a cheaper way to one than Newton's."""

    def propose(self, point: Point, last: LastStep | None) -> Proposal:
        """Return a step from ``point``, and the point's error."""

    def is_diverging(self, point: Point, step: Array) -> bool:
        """Whether a step of tiny decrement still moves some rows' scores far."""

    def escalate(self) -> bool:
        """Use a more accurate and costlier way from now on. False if there is none."""


def minimize(problem: Problem, stepper: Stepper, point: Point, max_iter: int) -> Solution:
    """Take steps from ``point`` until the fit converges, diverges, stalls or runs out."""
    point = stepper.warm_up(point)
    last = None
    # The lowest decrement and the lowest error so far. An iteration that halves either is no stall.
    lowest = np.full(2, np.inf)
    stalls = 0
    is_diverging = False
    for iteration in range(1, max_iter + 1):
        proposal = stepper.propose(point, last)
        error = problem.relative_error(point, proposal.error)
        problem.loss.design.progress.note(
            f"iteration {iteration}, error {error:.1e} for tol {problem.tol:g}"
        )

        # A small error proves convergence only if the fit is not diverging.
        is_done = proposal.error <= problem.target_error(point, proposal.uncertainty)
        if is_done or problem.is_near(point, proposal.error):
            is_diverging = stepper.is_diverging(point, proposal.step)
            if is_done and not is_diverging:
                return problem.finish(point, proposal, iteration)
            if is_diverging:
                has_escalated = stepper.escalate()
                if not has_escalated and proposal.error <= problem.value_rounding(point):
                    beyond = _past_diverging_rows(problem, stepper, point, proposal.step)
                    if beyond is None:
                        return _finish_diverging(problem, point, proposal, iteration)
                    point = beyond
                    last = None
                    lowest[:] = np.inf
                    continue

        decrement = problem.decrement(point, proposal.step)
        accepted = None
        if stalls < MAX_STALLS:
            accepted = line_search(problem, point, proposal.step, decrement)
        if accepted is not None:
            new_point, length = accepted
            latest = np.array([decrement, proposal.error])
            has_halved = (latest < lowest / 2).any()
            if not has_halved and not _has_fallen(problem, point, new_point, is_diverging):
                stalls += 1
            lowest = np.minimum(lowest, latest)
            last = LastStep(point, decrement, was_cut=length < 1)
            point = new_point
        elif stepper.escalate():
            last = None
            lowest[:] = np.inf
            stalls = 0
        elif is_diverging:
            return _finish_diverging(problem, point, proposal, iteration)
        else:
            return problem.finish(point, proposal._replace(is_exact=False), iteration)

    if is_diverging and problem.may_separate:
        return Solution(point.w, max_iter, _separation_warning(problem.loss, proposal.step))
    return problem.unfinished(point, proposal.error, max_iter, max_iter)


def _has_fallen(problem: Problem, before: Point, after: Point, is_diverging: bool) -> bool:
    """Whether the loss fell by enough to count. While diverging, any real fall does."""
    fall = before.value - after.value
    is_real = fall > problem.value_rounding(before)
    return is_real and (is_diverging or fall > problem.target_error(before))


def _past_diverging_rows(
    problem: Problem, stepper: Stepper, point: Point, step: Array
) -> Point | None:
    """Go on until the diverging rows stop curving. Return that point if the others can then gain.

    They can if the diverging rows had entries so huge that their curvature hid the others'.
    """
    beyond = problem.evaluate(point.w + _LONG_STEP * step)
    allowed_rise = max(problem.target_error(point), problem.value_rounding(point))
    if not beyond.value <= point.value + allowed_rise:  # or it is NaN
        return None
    error = stepper.propose(beyond, None).error
    return beyond if error > _NEGLIGIBLE_LOSS * problem.loss_scale else None


def _finish_diverging(
    problem: Problem, point: Point, proposal: Proposal, iterations: int
) -> Solution:
    """End where the loss still falls, but too little to see."""
    loss = problem.loss
    if problem.may_separate:
        return Solution(point.w, iterations, _separation_warning(loss, proposal.step))
    # Centring a column may have rounded away all but its huge entries.
    column_steps = proposal.step.reshape(loss.shape)[: loss.design.width]
    moves_by_centring = np.abs(loss.design.center) @ np.abs(column_steps)
    is_reliable = proposal.is_exact and moves_by_centring.max() < 1 / _LONG_STEP
    is_perfect = point.value - problem.saturated_loss <= _NEGLIGIBLE_LOSS * problem.loss_scale
    if is_reliable or is_perfect:
        return problem.finish(point, proposal._replace(is_exact=False), iterations)
    return Solution(point.w, iterations, _NEAR_SEPARATION)


def _separation_warning(loss: MeanLoss, step: Array) -> str:
    """Say that there is no minimum, and name the column that the last step moved most."""
    scaled_step = np.abs(step) * np.sqrt(loss.diagonal)
    moves = scaled_step.reshape(loss.shape)[: loss.design.width]
    column = loss.design.label(int(moves.max(axis=1).argmax()))
    # A step that moves next to nothing comes after the rows stopped curving, and tells no column.
    culprit = f", chiefly column {column}," if moves.max() > np.sqrt(_NEGLIGIBLE_LOSS) else ""
    return (
        f"the loss has no minimum, because of separation: some columns{culprit} predict some rows' "
        "labels perfectly, as when a level has only one class or only zero counts. Their "
        "coefficients are arbitrary. Add a penalty, or drop or merge those columns."
    )


def line_search(
    problem: Problem, point: Point, step: Array, decrement: float
) -> tuple[Point, float] | None:
    """Backtrack to a lower point along ``step``. Return it, and the share of the step taken."""
    if not decrement > 0:  # or it is NaN
        return None
    length = 1.0
    rounding = problem.value_rounding(point)
    for backtracks in range(_MAX_BACKTRACKS):
        # Where the curvature has all but underflowed, a step is too long by dozens of decades.
        min_factor = 0.1 if backtracks < _GENTLE_BACKTRACKS else 1e-3
        trial = problem.evaluate(point.w + length * step)
        rise = trial.value - point.value
        if not (np.isfinite(rise) and np.isfinite(trial.gradient).all()):
            length *= min_factor
            continue
        if rise <= -_SUFFICIENT_DECREASE * length * decrement:
            return trial, length
        # Near the minimum the values differ only by rounding, and the slopes still tell: this is
        # Hager and Zhang's approximate Wolfe condition.
        slope = float(trial.gradient @ step) + problem.penalty.l1_change(point.w, step)
        if rise <= rounding and slope <= 0.8 * decrement:
            return trial, length
        # The secant of the slopes at both ends is zero here.
        secant_factor = decrement / (decrement + max(slope, 0))
        length *= min(max(secant_factor, min_factor), 0.5)
    return None
