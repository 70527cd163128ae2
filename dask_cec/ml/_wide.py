"""Finding Newton's step for many columns: by products, until a direct way proves quicker."""

from typing import NamedTuple

import numpy as np

from dask_cec.ml._hessian import rounding_curvature
from dask_cec.ml._iterative import bounded_step, conjugate_gradients
from dask_cec.ml._losses import MeanLoss
from dask_cec.ml._newton import LastStep, Stepper
from dask_cec.ml._problem import Point, Problem, Proposal
from dask_cec.ml._quadratic import NewtonSystem
from dask_cec.ml._spaces import Columns, RowSpace, Space
from dask_cec.ml._steppers import COLUMNS_PER_PASS, STEADY_MOVE, SquareStepper, newton_step
from dask_cec.ml._types import EPS, ROUNDING, Array

# The most coefficients whose Hessian the client factorises from the start, and as a last resort.
_LARGEST_SQUARE = 2000
_LARGEST_DIRECT = 4096
# The most entries of a matrix with few rows that the client fetches, to find the rows' span.
_LARGEST_ROW_SPACE = 1 << 25
# A last resort that takes fewer multiplications than this comes first.
_CHEAP_MULTIPLICATIONS = 1e10
# Any other waits for at least this many products, which is enough for most problems.
_MIN_PRODUCTS_BEFORE_DIRECT = 100
_FIRST_COLUMNS = 100
_MOST_PRODUCTS = 500


def stepper_for(problem: Problem) -> Stepper:
    loss = problem.loss
    design = loss.design
    if design.is_narrow and len(loss.live) <= min(_LARGEST_SQUARE, design.largest_square):
        return SquareStepper(problem, Columns(loss))
    return WideStepper(problem)


class DirectSolver(NamedTuple):
    """A way to solve a wide problem directly, once ``after_products`` products have not."""

    space: Space
    after_products: int


def direct_solver(loss: MeanLoss, *, is_nonsmooth: bool) -> DirectSolver | None:
    height = loss.design.height
    width = loss.design.width
    outputs = loss.shape[1]
    space: Space
    if height < width and height * width <= _LARGEST_ROW_SPACE and not is_nonsmooth:
        space = RowSpace(loss)
        size = height * outputs
        cost = 4 * width * height**2 + size**3
    else:
        space = Columns(loss)
        size = len(loss.live)
        cost = max(height, size) * size**2
        if size > loss.design.largest_square:
            return None
    if size > _LARGEST_DIRECT:
        return None
    # Iterating for about as long as the direct way would take loses at most half the time.
    after_products = (
        0
        if cost <= _CHEAP_MULTIPLICATIONS
        else max(_MIN_PRODUCTS_BEFORE_DIRECT, 2 * size // COLUMNS_PER_PASS)
    )
    return DirectSolver(space, after_products)


def damping(problem: Problem, point: Point) -> Array:
    """Return the curvature to add to products, so that a step along a flat stays short."""
    loss = problem.loss
    if problem.is_at_rounding(point):
        return np.asarray(ROUNDING * loss.diagonal + rounding_curvature(loss.sizes))
    # Only other losses can lose their curvature and keep their slope.
    return np.asarray((0.0 if loss.is_quadratic else EPS) * loss.diagonal)


def preconditioner(loss: MeanLoss, l2: Array) -> Array:
    """Return the diagonal that conjugate gradients divide by."""
    diagonal = loss.diagonal
    rank = loss.design.height * loss.shape[1]
    if rank < len(diagonal):
        # Most directions have only the penalty's curvature. Scaling the columns apart would spread
        # that one eigenvalue into many, so only columns that dwarf the others are scaled.
        typical = np.partition(diagonal, -rank)[-rank]
        with np.errstate(divide="ignore", invalid="ignore"):
            level = typical * np.fmin(typical / l2.max(), 1e3)
        diagonal = np.where(loss.penalized, np.maximum(diagonal, level), diagonal)
    return np.where(loss.live, diagonal + l2, 1)


class WideStepper:
    """Multiplies by the Hessian, unless an L1 term leaves few enough columns for an array.

    If that goes slowly, and a direct way fits in memory, it hands over to that.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._loss = problem.loss
        self._diagonal = preconditioner(problem.loss, problem.penalty.l2)
        self._solver = direct_solver(
            problem.loss, is_nonsmooth=bool(problem.penalty.nonsmooth.any())
        )
        self._direct: SquareStepper | None = None
        self._products = 0
        # Whether the last error was the duality gap, which needs no further proof.
        self._is_proved = False

    def propose(self, point: Point, last: LastStep | None) -> Proposal:
        problem = self._problem
        penalty = problem.penalty
        slope = penalty.subgradient(point.w, point.gradient) / np.sqrt(self._diagonal)
        self._is_proved = False
        if self._direct is None and penalty.nonsmooth.any():
            columns = self._working_set(point.w, slope)
            if columns is not None:
                return self._on_columns(point, columns, slope)
        if self._solver is not None and self._products >= self._solver.after_products:
            self.escalate()
        if self._direct is not None:
            return self._direct.propose(point, last)
        error = problem.error_bound(point)
        self._is_proved = error <= problem.target_error(point) and problem.has_reliable_bound
        if self._is_proved or not slope.any():
            return Proposal(np.zeros(len(slope)), error)
        step = self._by_products(point, slope, error)
        return Proposal(step, max(error, problem.decrement(point, step)))

    def escalate(self) -> bool:
        if self._direct is not None:
            return self._direct.escalate()
        if self._solver is None:
            return False
        self._direct = SquareStepper(self._problem, self._solver.space)
        self._solver = None
        return True

    def is_diverging(self, point: Point, step: Array) -> bool:
        if self._is_proved or self._loss.is_quadratic:
            return False
        if self._direct is not None:
            return self._direct.is_diverging(point, step)
        return not self._loss.whole.largest_move(point.w, step) < STEADY_MOVE

    def _by_products(self, point: Point, slope: Array, error: float) -> Array:
        problem = self._problem
        loss = self._loss
        penalty = problem.penalty
        hessian_times = loss.whole.hessian_times(point.w)
        added = penalty.l2 + damping(problem, point)

        def times(vector: Array) -> Array:
            self._products += 1
            flat = vector.ravel()
            return np.reshape(hessian_times(flat) * loss.live + added * flat, vector.shape)

        limit = _MOST_PRODUCTS
        if self._solver is not None:
            limit = min(limit, self._solver.after_products - self._products)
        # Solve loosely far from the minimum, and near it no better than the goal needs.
        squared_slope = float(slope @ slope)
        tolerance = min((squared_slope / problem.unit) ** 0.25, 0.3)
        if not penalty.nonsmooth.any():

            def is_done(steps: Array, residuals: Array) -> Array:
                step = steps[:, 0]
                residual = residuals[:, 0]
                if residual @ (residual / self._diagonal) <= tolerance**2 * squared_slope:
                    return np.array([True])
                return np.array([problem.is_solved_by(point, step, residual)])

            right = -point.gradient[:, None]
            diagonal = self._diagonal[:, None]
            return conjugate_gradients(times, right, diagonal, is_done, limit)[0].ravel()

        # The rest are at zero, and would stay there.
        free = np.flatnonzero((point.w != 0) | (slope != 0))
        step = np.zeros(len(slope))
        scale = np.sqrt(self._diagonal[free])

        def scaled_times(vector: Array) -> Array:
            step[free] = vector / scale
            found: Array = times(step)[free] / scale
            return found

        w = point.w[free] * scale
        gradient = point.gradient[free] / scale
        if error > (target_error := problem.target_error(point)):
            tolerance = max(tolerance, np.sqrt(target_error / error) / 10)
        found = bounded_step(
            scaled_times, gradient, w, penalty[free].scaled(scale), tolerance, limit
        )
        step[free] = np.where(found == -w, -point.w[free], found / scale)
        return step

    def _working_set(self, w: Array, slope: Array) -> Array | None:
        """Return the columns in use and those that most want to be, if they are few."""
        loss = self._loss
        width = self._loss.design.width
        used = w.reshape(loss.shape)[:width].any(axis=1)
        wants = np.where(used, np.inf, np.abs(slope).reshape(loss.shape)[:width].max(axis=1))
        is_slow = self._products >= _MOST_PRODUCTS
        size = min(_LARGEST_DIRECT if is_slow else _LARGEST_SQUARE, loss.design.largest_square)
        most = min(width if is_slow else loss.design.few, size // loss.shape[1] - 1)
        wanted = int(np.count_nonzero(wants))
        if min(wanted, 1.25 * used.sum() + 1) > most or most < 1 or not wanted:
            return None
        count = min(wanted, most, max(_FIRST_COLUMNS, 2 * int(used.sum())))
        return np.sort(np.argpartition(-wants, count - 1)[:count])

    def _on_columns(self, point: Point, columns: Array, slope: Array) -> Proposal:
        problem = self._problem
        space = Columns(self._loss, columns)
        hessian = space.hessian(point.w, problem.penalty)
        system = NewtonSystem(hessian, space.penalty(problem.penalty))
        found = newton_step(problem, space, system, point)
        if np.count_nonzero(space.reduce(slope)) < np.count_nonzero(slope):
            # Columns that were left out want to move too.
            return found._replace(error=max(found.error, problem.error_bound(point)))
        return found
