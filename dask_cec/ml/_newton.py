"""Newton's method with an L1 term. It knows no loss, and not how a step is found."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dask_cec.ml._penalty import Penalty
from dask_cec.ml._progress import Progress
from dask_cec.ml._types import Array

_SUFFICIENT = 1e-4
_CUTS = 30
# Iterations within the loss's rounding that bring it no closer, after which none will.
_STALLS = 3


class Point(NamedTuple):
    w: Array
    value: float
    gradient: Array  # of all but the L1 term


class Move(NamedTuple):
    """The last iteration."""

    start: Point
    gain: float
    was_cut: bool


class Stepper(Protocol):
    # Whether its last step is sure enough to be taken with no look at the loss.
    is_exact: bool

    def step(self, point: Point, last: Move | None) -> Array: ...


@dataclass(frozen=True)
class Problem:
    loss: Callable[[Array], tuple[float, Array]]
    penalty: Penalty
    # The size of the loss, and the precision that it is computed in.
    unit: float
    precision: float
    tol: float

    @property
    def goal(self) -> float:
        """The gain that is too small to go on for."""
        return max(self.tol, 10 * self.precision) ** 2 * self.unit

    @property
    def damping(self) -> float:
        return float(self.precision**0.75)

    def at(self, w: Array) -> Point:
        (value, gradient), penalty = self.loss(w), self.penalty
        with np.errstate(all="ignore"):
            value += float(penalty.l1 @ np.abs(w) + (penalty.l2 * w) @ w / 2)
            return Point(w, value, gradient + penalty.l2 * w)

    def gain(self, point: Point, step: Array) -> float:
        """For Newton's step, this is about twice the distance from the least loss."""
        return -float(point.gradient @ step) - self.penalty.rise(point.w, step)

    def rounding(self, point: Point) -> float:
        return 16 * self.precision * (abs(point.value) + self.unit)


class Solution(NamedTuple):
    w: Array
    iterations: int
    # Why it is not the minimum, and the remedy.
    trouble: str | None = None


def minimize(
    problem: Problem, stepper: Stepper, point: Point, max_iter: int, progress: Progress
) -> Solution:
    last, least, stalls = None, np.inf, 0
    for iteration in range(1, max_iter + 1):
        step = stepper.step(point, last)
        gain = problem.gain(point, step)
        error = (max(gain, 0) / problem.unit) ** 0.5
        progress.note(f"iteration {iteration}, error {error:.1e} for tol {problem.tol:g}")
        if gain <= problem.goal:
            return Solution(point.w + step if stepper.is_exact and gain > 0 else point.w, iteration)
        is_lost_in_rounding = gain <= problem.rounding(point)
        least, stalls = min(least, gain), stalls + (is_lost_in_rounding and gain >= least)
        found = _search(problem, point, step, gain) if stalls < _STALLS else None
        if found is None:
            trouble = (
                f"rounding stopped it at an error of {error:.1e}, for tol={problem.tol:g}. Raise "
                "tol or the penalty, or centre the columns before encoding them as float64."
            )
            return Solution(point.w, iteration, None if is_lost_in_rounding else trouble)
        last, point = Move(point, gain, found[1] < 1), found[0]
    trouble = (
        f"after max_iter={max_iter} iterations its error was about {error:.1e}, for "
        f"tol={problem.tol:g}. Raise max_iter, tol or the penalty."
    )
    return Solution(point.w, max_iter, trouble)


def _search(problem: Problem, point: Point, step: Array, gain: float) -> tuple[Point, float] | None:
    """Return a lower point along ``step``, and the share of the step that leads there."""
    length = 1.0
    for _ in range(_CUTS):
        trial = problem.at(point.w + length * step)
        rise = trial.value - point.value
        if not (np.isfinite(rise) and np.isfinite(trial.gradient).all()):
            length /= 100
            continue
        if rise <= -_SUFFICIENT * length * gain:
            return trial, length
        # Near the minimum the values differ only by rounding, and the slopes still tell.
        slope = float(trial.gradient @ step) + problem.penalty.rise(point.w, step)
        if slope <= 0 or (rise <= problem.rounding(point) and slope <= 0.8 * gain):
            return trial, length
        length *= min(max(gain / (gain + slope), 0.1), 0.5)
    return None
