"""A penalised loss, and what it takes to call a point its minimum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_cec.ml._losses import MeanLoss
from dask_cec.ml._penalty import Penalty
from dask_cec.ml._types import EPS, ROUNDING, Array

# With no Hessian to tell, the least curvature that is allowed for, as a share of a typical one.
# Columns that differ in float32's last digit have about this much.
_LEAST_CURVATURE = 1e-14
# The same for the intercept, which centring keeps apart from the columns.
_LEAST_FOR_INTERCEPT = 1e-6
# The share of the residual that a thorough solve leaves.
_THOROUGH = 1e-3
# Errors are measured against at least this share of the loss's unit, however well a model fits.
_LEAST_SIZE = 1e-6
# A `tol` below this is pursued as far as rounding allows, and falling short is no trouble.
_FINEST_PROMISE = 1e-6


class Point(NamedTuple):
    w: Array
    value: float
    gradient: Array  # of all but the L1 term


class Proposal(NamedTuple):
    step: Array
    # About twice the distance from the least loss. Once it is small, it has been checked.
    error: float
    # The share of the residual that rounding may have put into the step, or hidden from it.
    uncertainty: float = 0.0
    # Whether the step is sure enough to be taken with no look at the loss.
    is_exact: bool = False


class Solution(NamedTuple):
    w: Array
    iterations: int
    # Why it is not the minimum, and the remedy.
    warning: str | None = None


@dataclass(frozen=True)
class Problem:
    loss: MeanLoss
    penalty: Penalty
    # The size of the loss, and what it would be if every row were fitted exactly.
    unit: float
    floor: float
    tol: float

    @property
    def may_separate(self) -> bool:
        """Whether the loss may fall for ever along some direction, and so have no minimum."""
        return not (self.loss.is_quadratic or self.penalty.l1.any() or self.penalty.l2.any())

    @property
    def has_reliable_bound(self) -> bool:
        """Whether `error_bound` leans on no curvature that may fade as the fit goes on."""
        loss = self.loss
        is_sure = self.penalty.l2 >= _LEAST_CURVATURE * loss.diagonal
        return loss.is_quadratic or bool(is_sure[loss.penalized].all())

    def evaluate(self, w: Array) -> Point:
        return self.point(w, *self.loss(w))

    def point(self, w: Array, loss: float, gradient: Array) -> Point:
        penalty = self.penalty
        with np.errstate(all="ignore"):
            value = loss + float(penalty.l1 @ np.abs(w) + (penalty.l2 * w) @ w / 2)
            return Point(w, value, gradient + penalty.l2 * w)

    def decrement(self, point: Point, step: Array) -> float:
        """For Newton's step, this is about twice the distance from the least loss."""
        return -float(point.gradient @ step) - self.penalty.l1_change(point.w, step)

    def size(self, point: Point) -> float:
        """Return what errors are measured against: the loss that is left, within limits."""
        return min(max(2 * (point.value - self.floor), _LEAST_SIZE * self.unit), self.unit)

    def noise(self, w: Array) -> float:
        """Return about how much rounding changes z, in the square root of the loss's unit."""
        return EPS * float(np.linalg.norm(self.loss.sizes * w))

    def target_error(self, point: Point, uncertainty: float = 0.0) -> float:
        """Return the error that is too small to go on for."""
        rounding = max(10 * EPS * np.sqrt(self.unit), self.noise(point.w))
        return float(max(max(self.tol, uncertainty) ** 2 * self.size(point), rounding**2))

    def rounding(self, point: Point) -> float:
        """Return the least change of the value that is sure to be real."""
        of_sums = ROUNDING * (abs(point.value) + self.unit)
        return of_sums + self.noise(point.w) * float(np.sqrt(self.size(point)))

    def is_near(self, point: Point, error: float) -> bool:
        """Whether an error is small enough to be worth checking."""
        return error <= max(self.target_error(point), self.rounding(point))

    def error_bound(self, point: Point, forgiven: Array | float = 0.0) -> float:
        """Bound the error by the gradient, less ``forgiven``. With L2, this is the duality gap."""
        loss = self.loss
        penalty = self.penalty
        slope = penalty.subgradient(point.w, point.gradient)
        is_inward = slope * point.w > 0
        slope = (np.abs(slope) - forgiven).clip(0)
        least = np.where(loss.penalized, _LEAST_CURVATURE, _LEAST_FOR_INTERCEPT) * loss.diagonal
        least = np.where(loss.live, np.maximum(penalty.l2, least), 1)
        # As much of a slope towards zero as the kink there can stop gains at most the way to it.
        stopped = is_inward * np.where(penalty.positive, slope, np.minimum(slope, 2 * penalty.l1))
        by_kink = 2 * stopped * np.abs(point.w) + (slope - stopped) ** 2 / least
        by_slope = float(np.minimum(slope**2 / least, by_kink).sum())
        return min(by_slope, 2 * max(point.value - self.floor, 0) + self.rounding(point))

    def is_solved_by(self, point: Point, step: Array, residual: Array) -> bool:
        """Whether a step that leaves this residual of Newton's equations needs no improving."""
        value = point.value + float((point.gradient - residual) @ step) / 2
        if value - self.floor <= ROUNDING * (point.value - self.floor):
            return True  # the rest is lost in the rounding of this start
        if self.is_at_rounding(point):
            # A faint direction may still hide in it, and only a thorough solve would show that.
            scale = np.sqrt(np.where(self.loss.live, self.loss.diagonal, 1))
            left, first = (np.linalg.norm(each / scale) for each in (residual, point.gradient))
            return bool(left <= _THOROUGH * first)
        return self.is_at_rounding(Point(point.w + step, value, -residual))

    def is_at_rounding(self, point: Point) -> bool:
        """Whether the gradient is small enough, but for what rounding could have put in it."""
        of_sums = ROUNDING * np.sqrt(self.size(point)) * self.loss.sizes
        of_z = self.noise(point.w) * np.sqrt(self.loss.diagonal)
        return self.error_bound(point, of_sums + of_z) <= self.target_error(point) / 2

    def relative(self, point: Point, error: float) -> float:
        """Return an error in the terms of ``tol``."""
        return float(np.sqrt(max(error, 0) / self.size(point)))

    def finish(self, point: Point, proposal: Proposal, iterations: int) -> Solution:
        """End at a point that no step can be seen to improve, and say if that is too far off."""
        is_done = proposal.error <= self.target_error(point)
        w = point.w + proposal.step if is_done and proposal.is_exact else point.w
        hidden = proposal.uncertainty**2 * self.size(point)
        error = max(proposal.error, hidden, self.noise(w) ** 2)
        if error <= max(self.tol, _FINEST_PROMISE) ** 2 * self.unit:
            return Solution(w, iterations)
        cause = "The columns are nearly dependent, or have means far larger than their spreads"
        if self.may_separate:
            cause += ", or there is separation"
        warning = (
            f"the problem is ill-conditioned, and its error may be as much as "
            f"{np.sqrt(error / self.unit):.1e}, for tol={self.tol:g}. {cause}. Centre the columns "
            "before making powers or products of them, drop some, or raise the penalty or tol."
        )
        return Solution(w, iterations, warning)

    def unfinished(self, point: Point, error: float, iterations: int, max_iter: int) -> Solution:
        warning = (
            f"after max_iter={max_iter} iterations its error may be "
            f"{self.relative(point, error):.1e}, for tol={self.tol:g}. Raise max_iter, tol or the "
            "penalty."
        )
        return Solution(point.w, iterations, warning)
