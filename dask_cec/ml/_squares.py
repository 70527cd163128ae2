"""Penalised least squares: from the Gram matrix if the columns are few, and else by products."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from dask_cec.ml._design import Design, Gram, require_finite
from dask_cec.ml._losses import MeanLoss
from dask_cec.ml._newton import Move, Point, Problem, Solution, Stepper, minimize
from dask_cec.ml._penalty import Penalty
from dask_cec.ml._quadratic import conjugate_gradients
from dask_cec.ml._steppers import WideStepper, step_among
from dask_cec.ml._types import Array


class LeastSquares:
    """The loss is half the weighted mean of the squared errors, for each column of ``Y``."""

    def __init__(self, design: Design, Y: Array, weights: Array | None, *, intercept: bool) -> None:
        self._design, self._weights, self._intercept = design, weights, intercept
        self._live = design.spread > 0
        self._level = np.average(Y, axis=0, weights=weights) * intercept
        self._Y = Y - self._level
        with np.errstate(over="ignore"):
            self._squares = require_finite(np.average(self._Y**2, axis=0, weights=weights))
        shares = np.full(len(Y), 1 / len(Y)) if weights is None else weights / weights.sum()
        sums = design.transposed_times(np.column_stack([shares[:, None] * self._Y, shares]))
        sums *= self._live[:, None]
        self._right, self._mean = sums[:, :-1], sums[:, -1] * intercept

    @cached_property
    def _gram(self) -> Gram:
        return Gram(self._design, self._mean, self._weights)

    @cached_property
    def _square(self) -> Array:
        found: Array = self._gram.toarray() * self._live * self._live[:, None]
        return found

    def intercepts(self, W: Array) -> Array:
        found: Array = self._level - (self._design.center + self._mean) @ W
        return found

    def ridge(self, l2: Array, tol: float, max_iter: int) -> tuple[Array, Array, str | None]:
        """Solve for every target at once. Also return their iterations, and any trouble."""
        design, live, W = self._design, self._live, np.zeros(self._right.shape)
        if design.is_narrow:
            for strength in np.unique(l2) if live.any() else ():
                H = self._square[np.ix_(live, live)] + strength * np.eye(live.sum())
                own = np.ix_(live, l2 == strength)
                W[own] = _shortest_solution(H, self._right[own], design.precision)
            return W, np.ones(len(l2), int), None

        def times(V: Array) -> Array:
            found: Array = (self._gram @ V) * live[:, None] + l2 * V
            return found

        diagonal = np.where(live[:, None], design.spread[:, None] ** 2 + l2, 1)
        tolerance = max(tol, 100 * design.precision)
        W, counts, is_done = conjugate_gradients(times, self._right, diagonal, tolerance, max_iter)
        trouble = (
            f"after {counts.max()} iterations its residual was above tol={tol:g}. Raise max_iter, "
            "tol or alpha."
        )
        return W, counts, None if is_done else trouble

    def elastic_net(
        self, target: int, penalty: Penalty, start: Array, tol: float, max_iter: int
    ) -> tuple[Solution, float]:
        """Solve for one target. Also return the duality gap."""
        design, unit, width = self._design, float(self._squares[target]), self._design.width
        if not unit:
            return Solution(np.zeros(width), 1), 0.0
        start = np.where(penalty.positive, start.clip(0), start) * self._live
        stepper: Stepper
        if design.is_narrow:
            problem = Problem(self._quadratic(target), penalty, unit, design.precision, tol)
            stepper = _GramStepper(problem, self._square, design.spread**2)
        else:
            y, weights, intercept = self._Y[:, target], self._weights, self._intercept
            loss = MeanLoss(design, "squared", y, weights, np.ones(1), intercept=intercept)
            start = np.append(start, -self._mean @ start)[: loss.shape[0]]
            padded = Penalty(*(np.pad(a, (0, int(intercept))) for a in vars(penalty).values()))
            problem = Problem(loss, padded, unit, design.precision, tol)
            stepper = WideStepper(problem, loss)
        found = minimize(problem, stepper, problem.at(start), max_iter, design.progress)
        w = found.w[:width]
        value, gradient = problem.loss(np.append(w, -self._mean @ w)[: len(start)])
        overlap = unit - self._right[:, target] @ w
        return found._replace(w=w), _duality_gap(w, value, gradient[:width], overlap, penalty)

    def _quadratic(self, target: int) -> Callable[[Array], tuple[float, Array]]:
        def loss(w: Array) -> tuple[float, Array]:
            gradient = self._square @ w - (right := self._right[:, target])
            return float(self._squares[target] + w @ (gradient - right)) / 2, gradient

        return loss


@dataclass
class _GramStepper:
    problem: Problem
    square: Array
    guess: Array
    is_exact: bool = True

    def step(self, point: Point, last: Move | None) -> Array:
        live = self.guess > 0
        return step_among(live, self.square[np.ix_(live, live)], point, self.problem, self.guess)


def _shortest_solution(H: Array, right: Array, precision: float) -> Array:
    """Where columns are dependent, the shortest solution is the limit of a vanishing penalty."""
    scale = np.sqrt(H.diagonal().clip(np.finfo(float).tiny))[:, None]
    H, right = H / scale / scale.T, right / scale
    try:
        factor = scipy.linalg.cho_factor(H)
        if factor[0].diagonal().min() ** 2 > precision**0.5:
            return np.asarray(scipy.linalg.cho_solve(factor, right) / scale)
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(H)
    kept = values > 4 * precision * values[-1]
    found = vectors[:, kept] @ (vectors[:, kept].T @ right / values[kept, None]) / scale
    flat = np.linalg.qr(vectors[:, ~kept] / scale).Q
    return np.asarray(found - flat @ (flat.T @ found))


def _duality_gap(w: Array, loss: float, gradient: Array, overlap: float, penalty: Penalty) -> float:
    """Bound the distance from the least loss. ``overlap`` is the mean of y times the residual."""
    l1, l2 = penalty.l1[0], penalty.l2[0]
    pull = (-gradient).clip(0) if penalty.positive[0] else np.abs(gradient)
    primal = loss + l1 * np.abs(w).sum() + l2 * (w @ w) / 2
    if l2:
        dual = overlap - loss - ((pull - l1).clip(0) ** 2).sum() / (2 * l2)
    elif l1:
        shrink = l1 / max(pull.max(), l1)
        dual = shrink * overlap - shrink**2 * loss
    else:  # no residual but the best is feasible, so the slope stands in
        return float(pull @ pull)
    return max(float(primal - dual), 0.0)
