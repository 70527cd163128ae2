"""A penalised loss, and what it takes to call a point its minimum.

A point's *error* is about twice its distance from the least loss, as Newton's decrement is. A row's
*score*, z, is its product with the coefficients.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_cec.ml._caching import cached_property
from dask_cec.ml._losses import MeanLoss
from dask_cec.ml._penalty import Penalty
from dask_cec.ml._types import EPS, ROUNDING, Array

# With no Hessian to tell, the least curvature that is allowed for, as a share of a typical one.
# Columns that differ in float32's last digit have about this much.
_MIN_CURVATURE = 1e-14
# The same for the intercept, which centring keeps apart from the columns. An L2 term keeps z near
# enough to leave it as large a share as that term has of any column's, within these bounds.
_INTERCEPT_CURVATURE = 1e-6, 1e-2
# The share of the residual that a thorough solve leaves.
_THOROUGH_RESIDUAL = 1e-3
# Errors are measured against at least this share of the loss's scale, however well a model fits.
_MIN_ERROR_SCALE = 1e-6
# A `tol` below this is pursued as far as rounding allows, and falling short gives no warning.
_SMALLEST_WARNED_TOL = 1e-6


def least_checked_error(tol: float, remaining: float, loss_scale: float) -> float:
    """Return the error that a fit must be shown to be within, given twice the loss that is left."""
    return max(tol, _SMALLEST_WARNED_TOL) ** 2 * max(remaining, _MIN_ERROR_SCALE * loss_scale)


class Point(NamedTuple):
    """Coefficients, with the penalised loss there and its gradient."""

    w: Array
    value: float
    gradient: Array  # of all but the L1 term


class Proposal(NamedTuple):
    """A step from a point, and what it tells of that point's error."""

    step: Array
    # A large error is an estimate. A small one has been checked.
    error: float
    # The share of the residual that rounding may have put into the step, or hidden from it.
    uncertainty: float = 0.0
    # Whether the step is sure enough to be taken without evaluating the loss.
    is_exact: bool = False


class Solution(NamedTuple):
    """Where a fit ended."""

    w: Array
    iterations: int
    # Why it is not the minimum, and the remedy.
    warning: str | None = None


@dataclass(frozen=True)
class Problem:
    """What is minimised, with the tests of convergence that all the solvers share."""

    loss: MeanLoss
    penalty: Penalty
    # A typical value of the loss, such as that of the intercept alone.
    loss_scale: float
    # What the loss would be if every row were fitted exactly.
    saturated_loss: float
    tol: float

    @property
    def may_separate(self) -> bool:
        """Whether the loss may fall for ever along some direction, and so have no minimum."""
        return not self.loss.is_quadratic and self.penalty.spares_a_column

    @property
    def has_reliable_bound(self) -> bool:
        """Whether `error_bound` leans on no curvature that may fade as the fit goes on."""
        loss = self.loss
        has_enough_l2 = self.penalty.l2 >= _MIN_CURVATURE * loss.diagonal
        return loss.is_quadratic or bool(has_enough_l2[loss.penalized].all())

    def evaluate(self, w: Array) -> Point:
        """Return the point at ``w``. This takes a pass over the matrix."""
        loss, gradient = self.loss(w)
        return self.point(w, loss, gradient)

    def point(self, w: Array, loss: float, gradient: Array) -> Point:
        """Return the point at ``w``, given the loss and its gradient without the penalty."""
        penalty = self.penalty
        with np.errstate(all="ignore"):
            value = loss + float(penalty.l1 @ np.abs(w) + (penalty.l2 * w) @ w / 2)
            return Point(w, value, gradient + penalty.l2 * w)

    def decrement(self, point: Point, step: Array) -> float:
        """Return the fall that a linear model predicts. For Newton's step, that is the error."""
        return -float(point.gradient @ step) - self.penalty.l1_change(point.w, step)

    def error_scale(self, point: Point) -> float:
        """Return what errors are measured against: the loss that is left, within limits."""
        remaining = 2 * (point.value - self.saturated_loss)
        return min(max(remaining, _MIN_ERROR_SCALE * self.loss_scale), self.loss_scale)

    def score_rounding(self, w: Array) -> float:
        """Return about how much rounding changes z, in the square root of the loss's scale."""
        return EPS * float(np.linalg.norm(self.loss.sizes * w))

    def target_error(self, point: Point, uncertainty: float = 0.0) -> float:
        """Return the error at which to stop: that of ``tol``, or the least that rounding allows."""
        requested = max(self.tol, uncertainty) ** 2 * self.error_scale(point)
        rounding = max(10 * EPS * np.sqrt(self.loss_scale), self.score_rounding(point.w))
        return float(max(requested, rounding**2))

    def value_rounding(self, point: Point) -> float:
        """Return the least change of the value that is sure to be real."""
        of_sums = ROUNDING * (abs(point.value) + self.loss_scale)
        return of_sums + self.score_rounding(point.w) * float(np.sqrt(self.error_scale(point)))

    def is_near(self, point: Point, error: float) -> bool:
        """Whether an error is small enough to be worth checking."""
        return error <= max(self.target_error(point), self.value_rounding(point))

    @cached_property
    def _least_curvature(self) -> Array:
        loss = self.loss
        l2 = self.penalty.l2
        columns = loss.penalized & loss.is_free
        l2_share = (l2[columns] / loss.diagonal[columns]).min(initial=np.inf)
        of_intercept = np.clip(l2_share, *_INTERCEPT_CURVATURE)
        min_share = np.where(loss.penalized, _MIN_CURVATURE, of_intercept)
        return np.where(loss.is_free, np.maximum(l2, min_share * loss.diagonal), 1)

    def error_bound(self, point: Point, slack: Array | float = 0.0) -> float:
        """Bound the error by the gradient, less ``slack``. With L2, this is the duality gap."""
        penalty = self.penalty
        subgradient = penalty.subgradient(point.w, point.gradient)
        slope = (np.abs(subgradient) - slack).clip(0)
        curvature = self._least_curvature
        smooth_bounds = slope**2 / curvature

        # The kink at zero stops some of a slope towards it. That part gains at most the way there.
        stoppable = np.where(penalty.positive, slope, np.minimum(slope, 2 * penalty.l1))
        stopped = np.where(subgradient * point.w > 0, stoppable, 0)
        kink_bounds = 2 * stopped * np.abs(point.w) + (slope - stopped) ** 2 / curvature

        by_gradient = float(np.minimum(smooth_bounds, kink_bounds).sum())
        by_value = 2 * max(point.value - self.saturated_loss, 0) + self.value_rounding(point)
        return min(by_gradient, by_value)

    def is_solved_by(self, point: Point, step: Array, residual: Array) -> bool:
        """Whether a step that leaves this residual of Newton's equations needs no improving."""
        value = point.value + float((point.gradient - residual) @ step) / 2
        if value - self.saturated_loss <= ROUNDING * (point.value - self.saturated_loss):
            return True  # the rest is lost in the rounding of this start
        if self.is_at_rounding(point):
            # A faint direction may still hide in it, and only a thorough solve would show that.
            scale = np.sqrt(np.where(self.loss.is_free, self.loss.diagonal, 1))
            initial_norm = np.linalg.norm(point.gradient / scale)
            return bool(np.linalg.norm(residual / scale) <= _THOROUGH_RESIDUAL * initial_norm)
        return self.is_at_rounding(Point(point.w + step, value, -residual))

    def is_at_rounding(self, point: Point) -> bool:
        """Whether the gradient is small enough, but for what rounding could have put in it."""
        of_sums = ROUNDING * np.sqrt(self.error_scale(point)) * self.loss.sizes
        of_scores = self.score_rounding(point.w) * np.sqrt(self.loss.diagonal)
        return self.error_bound(point, of_sums + of_scores) <= self.target_error(point) / 2

    def relative_error(self, point: Point, error: float) -> float:
        """Return an error in the terms of ``tol``."""
        return float(np.sqrt(max(error, 0) / self.error_scale(point)))

    def finish(self, point: Point, proposal: Proposal, iterations: int) -> Solution:
        """End at a point that no step can be seen to improve, and say if that is too far off."""
        is_done = proposal.error <= self.target_error(point)
        w = point.w + proposal.step if is_done and proposal.is_exact else point.w
        hidden = proposal.uncertainty**2 * self.error_scale(point)
        error = max(proposal.error, hidden, self.score_rounding(w) ** 2)
        if error <= max(self.tol, _SMALLEST_WARNED_TOL) ** 2 * self.loss_scale:
            return Solution(w, iterations)
        relative_error = np.sqrt(error / self.loss_scale)
        cause = "The columns are nearly dependent, or have means far larger than their spreads"
        if self.may_separate:
            cause += ", or there is separation"
        warning = (
            f"the problem is ill-conditioned, and its error may be as much as "
            f"{relative_error:.1e}, for tol={self.tol:g}. {cause}. Centre the columns "
            "before making powers or products of them, drop some, or raise the penalty or tol."
        )
        return Solution(w, iterations, warning)

    def unfinished(self, point: Point, error: float, iterations: int, max_iter: int) -> Solution:
        """End at a point because the iterations have run out, with a warning."""
        warning = (
            f"after max_iter={max_iter} iterations its error may be "
            f"{self.relative_error(point, error):.1e}, for tol={self.tol:g}. Raise max_iter, tol "
            "or the penalty."
        )
        return Solution(point.w, iterations, warning)
