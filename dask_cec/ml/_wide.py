"""Finding Newton's step for many columns: by products, until a direct way proves quicker."""

from typing import NamedTuple

import numpy as np

from dask_cec.ml._classes import class_preconditioner, is_smooth_multinomial, quasi_newton
from dask_cec.ml._design import Design
from dask_cec.ml._hessian import rounding_curvature
from dask_cec.ml._iterative import bounded_step, conjugate_gradients
from dask_cec.ml._levels import LevelPreconditioner
from dask_cec.ml._losses import MeanLoss
from dask_cec.ml._newton import LastStep, Stepper
from dask_cec.ml._problem import Point, Problem, Proposal
from dask_cec.ml._quadratic import NewtonSystem
from dask_cec.ml._spaces import Columns, RowSpace, Space
from dask_cec.ml._steppers import COLUMNS_PER_PASS, STEADY_MOVE, DenseStepper, newton_step
from dask_cec.ml._types import EPS, ROUNDING, Array, MatVec

# The most coefficients whose Hessian the client factorises from the start.
_LARGEST_SQUARE = 2000
# With more coefficients times classes than this, L-BFGS is quicker than a multinomial Hessian.
_MANY_CLASSES = 8000
# The most whose Hessian it factorises once iterating has proved slow.
_LARGEST_DIRECT = 4096
# The most entries of a matrix with few rows that the client fetches, to find the rows' span.
_LARGEST_ROW_SPACE = 1 << 25
# A direct solver that takes fewer multiplications than this is used at once.
_CHEAP_MULTIPLICATIONS = 1e10
# Any other waits for at least this many products, which is enough for most problems.
_MIN_PRODUCTS_BEFORE_DIRECT = 100
# With an L1 term, a step is solved on at least this many columns, if that many want to move.
_MIN_WORKING_SET = 100
# After this many products in all, such a working set may be as large as a direct solver allows.
_PRODUCTS_BEFORE_LARGE_SET = 500
# The most products that one step may take, before the gradient is evaluated again.
_MAX_PRODUCTS_PER_STEP = 500
# A table's `LevelPreconditioner` is measured again if this many passes gain too little with it.
_PATIENCE_ON_LEVELS = 3
# How many Hessians or their factors, and how many vectors of coefficients, a solver has at once.
_SQUARES_KEPT = 6
_VECTORS_KEPT = 30


def stepper_for(problem: Problem) -> Stepper:
    """Return the way to find Newton's steps that suits the problem's width."""
    loss = problem.loss
    design = loss.design
    size = len(loss.is_free)
    is_small = design.is_narrow and size <= min(_LARGEST_SQUARE, design.largest_square)
    if is_small and not (_has_many_classes(loss) and is_smooth_multinomial(problem)):
        return DenseStepper(problem, Columns(loss))
    return WideStepper(problem)


def _has_many_classes(loss: MeanLoss) -> bool:
    classes = loss.shape[1]
    return classes > 1 and classes * len(loss.is_free) > _MANY_CLASSES


def solver_bytes(design: Design, outputs: int) -> int:
    """Return about the most memory that a solver keeps on the client while it waits for a pass."""
    size = (design.width + 1) * outputs
    side = min(size, design.height * outputs)
    squares = _SQUARES_KEPT * side**2 if side <= _LARGEST_DIRECT else 0
    return int(8 * (squares + _VECTORS_KEPT * size))


class DirectSolver(NamedTuple):
    """A way to solve a wide problem directly, once ``after_products`` products have not."""

    space: Space
    after_products: int


def direct_solver(loss: MeanLoss, *, has_one_l2: bool) -> DirectSolver | None:
    """Return the cheapest direct solver, or None if the problem is too large for any."""
    height = loss.design.height
    width = loss.design.width
    outputs = loss.shape[1]
    space: Space
    if height < width and height * width <= _LARGEST_ROW_SPACE and has_one_l2:
        space = RowSpace(loss)
        size = height * outputs
        cost = 4 * width * height**2 + size**3
    else:
        space = Columns(loss)
        size = len(loss.is_free)
        cost = max(height, size) * size**2
        if size > loss.design.largest_square:
            return None
    if size > _LARGEST_DIRECT:
        return None
    # Iterating for about as long as the direct way would take loses at most half the time.
    products = max(_MIN_PRODUCTS_BEFORE_DIRECT, 2 * size // COLUMNS_PER_PASS)
    is_cheap = cost <= _CHEAP_MULTIPLICATIONS and not _has_many_classes(loss)
    return DirectSolver(space, after_products=0 if is_cheap else products)


def damping(problem: Problem, point: Point) -> Array:
    """Return the curvature to add to products, so that a step in the null space stays short."""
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
    return np.where(loss.is_free, diagonal + l2, 1)


class WideStepper:
    """Multiplies by the Hessian, unless an L1 term leaves few enough columns for an array.

    If that goes slowly, and a direct way fits in memory, it hands over to that.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._loss = problem.loss
        self._preconditioner = preconditioner(problem.loss, problem.penalty.l2)
        # What conjugate gradients take for the Hessian's inverse.
        self._precondition: MatVec = self._by_diagonal
        is_smooth = not problem.penalty.nonsmooth.any()
        self._by_levels = LevelPreconditioner.of(problem.loss) if is_smooth else None
        # Whether its Hessian is to be measured again before the next step.
        self._is_stale = False
        self._solver = direct_solver(problem.loss, has_one_l2=problem.penalty.is_uniform)
        # Made from ``_solver`` at the hand-over.
        self._direct: DenseStepper | None = None
        self._products = 0
        # Whether the last error was the duality gap, which needs no further proof.
        self._has_duality_gap = False

    def _by_diagonal(self, residuals: Array) -> Array:
        return np.asarray(residuals / self._preconditioner[:, None])

    def warm_up(self, point: Point) -> Point:
        is_direct = self._solver is not None and not self._solver.after_products
        if self._by_levels is not None and not is_direct:
            self._measure_levels(point)
            self._is_stale = True
            return quasi_newton(self._problem, self._precondition, point, _PATIENCE_ON_LEVELS)
        if is_direct or not is_smooth_multinomial(self._problem):
            return point
        self._precondition = class_preconditioner(self._problem, self._preconditioner, point)
        return quasi_newton(self._problem, self._precondition, point)

    def _measure_levels(self, point: Point) -> None:
        assert self._by_levels is not None
        self._by_levels.measure(point.w)
        self._precondition = self._by_levels.inverse(self._problem.penalty.l2)

    def propose(self, point: Point, last: LastStep | None) -> Proposal:
        """Find a step on a working set, or by a direct solver, or else by products."""
        problem = self._problem
        penalty = problem.penalty
        scaled_slope = penalty.subgradient(point.w, point.gradient) / np.sqrt(self._preconditioner)
        self._has_duality_gap = False
        if self._direct is None and penalty.nonsmooth.any():
            columns = self._working_set(point.w, scaled_slope)
            if columns is not None:
                return self._step_on_columns(point, columns, scaled_slope)
        if self._solver is not None and self._products >= self._solver.after_products:
            self.escalate()
        if self._direct is not None:
            return self._direct.propose(point, last)
        error = problem.error_bound(point)
        self._has_duality_gap = error <= problem.target_error(point) and problem.has_reliable_bound
        if self._has_duality_gap or not scaled_slope.any():
            return Proposal(np.zeros(len(scaled_slope)), error)
        if penalty.nonsmooth.any():
            step = self._nonsmooth_step(point, scaled_slope, error)
        else:
            step = self._smooth_step(point, scaled_slope)
        return Proposal(step, max(error, problem.decrement(point, step)))

    def escalate(self) -> bool:
        if self._direct is not None:
            return self._direct.escalate()
        if self._solver is None:
            return False
        self._direct = DenseStepper(self._problem, self._solver.space)
        self._solver = None
        return True

    def is_diverging(self, point: Point, step: Array) -> bool:
        if self._has_duality_gap or self._loss.is_quadratic:
            return False
        if self._direct is not None:
            return self._direct.is_diverging(point, step)
        return not self._loss.whole.largest_move(point.w, step) < STEADY_MOVE

    def _hessian_times(self, point: Point) -> MatVec:
        """Return the product with the damped Hessian and the L2 term. Each call is counted."""
        loss = self._loss
        loss_times = loss.whole.hessian_times(point.w)
        added = self._problem.penalty.l2 + damping(self._problem, point)

        def times(vector: Array) -> Array:
            self._products += 1
            flat = vector.ravel()
            product = np.where(loss.is_free, loss_times(flat), 0) + added * flat
            return np.reshape(product, vector.shape)

        return times

    def _product_limit(self) -> int:
        """Return how many products the next step may take."""
        if self._solver is None:
            return _MAX_PRODUCTS_PER_STEP
        return min(_MAX_PRODUCTS_PER_STEP, self._solver.after_products - self._products)

    def _forcing_term(self, scaled_slope: Array) -> float:
        """Return the share of the slope that a step may leave: more, far from the minimum."""
        squared_slope = float(scaled_slope @ scaled_slope)
        return float(min((squared_slope / self._problem.loss_scale) ** 0.25, 0.3))

    def _smooth_step(self, point: Point, scaled_slope: Array) -> Array:
        """Solve Newton's equations by conjugate gradients."""
        allowed = self._forcing_term(scaled_slope) ** 2 * float(scaled_slope @ scaled_slope)

        def is_done(steps: Array, residuals: Array) -> Array:
            residual = residuals[:, 0]
            is_small = residual @ (residual / self._preconditioner) <= allowed
            return np.array([is_small or self._problem.is_solved_by(point, steps[:, 0], residual)])

        if self._is_stale:
            self._measure_levels(point)
        steps, counts = conjugate_gradients(
            self._hessian_times(point),
            -point.gradient[:, None],
            self._precondition,
            is_done,
            self._product_limit(),
        )
        self._is_stale = self._by_levels is not None and counts[0] >= _PATIENCE_ON_LEVELS
        return steps.ravel()

    def _nonsmooth_step(self, point: Point, scaled_slope: Array, error: float) -> Array:
        """Minimise the quadratic model with its L1 term or its bounds, by L-BFGS-B."""
        times = self._hessian_times(point)
        # The rest are at zero, and would stay there.
        free = np.flatnonzero((point.w != 0) | (scaled_slope != 0))
        scale = np.sqrt(self._preconditioner[free])
        step = np.zeros(len(point.w))

        def scaled_times(vector: Array) -> Array:
            step[free] = vector / scale
            return np.asarray(times(step)[free] / scale)

        tolerance = self._forcing_term(scaled_slope)
        target = self._problem.target_error(point)
        if error > target:
            # Near the minimum, solve no better than the target needs.
            tolerance = max(tolerance, np.sqrt(target / error) / 10)
        scaled_w = point.w[free] * scale
        scaled_step = bounded_step(
            scaled_times,
            point.gradient[free] / scale,
            scaled_w,
            self._problem.penalty[free].scaled(scale),
            tolerance,
            self._product_limit(),
        )
        # Scaling back must leave zeros exact.
        step[free] = np.where(scaled_step == -scaled_w, -point.w[free], scaled_step / scale)
        return step

    def _working_set(self, w: Array, scaled_slope: Array) -> Array | None:
        """Return the columns in use and the steepest of the others, or None if those are many."""
        loss = self._loss
        design = loss.design
        is_used = w.reshape(loss.shape)[: design.width].any(axis=1)
        steepness = np.abs(scaled_slope).reshape(loss.shape)[: design.width].max(axis=1)
        priorities = np.where(is_used, np.inf, steepness)
        used = int(is_used.sum())
        candidates = int(np.count_nonzero(priorities))

        is_slow = self._products >= _PRODUCTS_BEFORE_LARGE_SET
        max_size = min(_LARGEST_DIRECT if is_slow else _LARGEST_SQUARE, design.largest_square)
        max_columns = min(design.width if is_slow else design.few, max_size // loss.shape[1] - 1)
        # A set that could not grow by a quarter would take too many iterations.
        needed = min(candidates, 1.25 * used + 1)
        if not 0 < needed <= max_columns:
            return None
        count = min(candidates, max_columns, max(_MIN_WORKING_SET, 2 * used))
        return np.sort(np.argpartition(-priorities, count - 1)[:count])

    def _step_on_columns(self, point: Point, columns: Array, scaled_slope: Array) -> Proposal:
        """Return Newton's step on some columns, from their Hessian as an array."""
        problem = self._problem
        space = Columns(self._loss, columns)
        hessian = space.hessian(point.w, problem.penalty)
        system = NewtonSystem(hessian, space.penalty(problem.penalty))
        proposal = newton_step(problem, space, system, point)
        if np.count_nonzero(space.reduce(scaled_slope)) < np.count_nonzero(scaled_slope):
            # Columns that were left out want to move too.
            return proposal._replace(error=max(proposal.error, problem.error_bound(point)))
        return proposal
