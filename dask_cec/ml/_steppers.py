"""Finding Newton's step in as few passes over the matrix as will do."""

import numpy as np

from dask_cec.ml._design import sample_of
from dask_cec.ml._losses import MeanLoss, Part
from dask_cec.ml._newton import Move, Point, Problem, Stepper
from dask_cec.ml._quadratic import bounded_step, conjugate_gradients, exact_step
from dask_cec.ml._types import Array

# The most coefficients whose Hessian the client factorises in each iteration.
_LARGEST_SQUARE = 2000
# A Hessian of this many columns takes about as long as a pass for the gradient.
_COLUMNS_PER_PASS = 16
# With fewer multiplications than this, a Hessian takes no longer than asking for it.
_SMALL_HESSIAN = 2e8
_FEWEST_ROWS, _ROWS_PER_COEFFICIENT, _LARGEST_SHARE = 10_000, 50, 1 / 64
# A step that gains less than this share of the loss leaves the Hessian much as it was.
_NEAR = 3e-3
# A Hessian serves while each gain is at most this share of the last: near the minimum, and far
# from it, where even a new one does little better.
_BRISK, _FAIR = 0.1, 0.25
_FIRST_COLUMNS = 100
_MOST_PRODUCTS = 500


def stepper_for(problem: Problem, loss: MeanLoss) -> Stepper:
    if loss.design.is_narrow and len(loss.live) <= _LARGEST_SQUARE:
        return SquareStepper(problem, loss)
    return WideStepper(problem, loss)


def step_among(chosen: Array, H: Array, point: Point, problem: Problem, guess: Array) -> Array:
    """Move only the ``chosen`` coefficients. ``H`` is their Hessian, with no penalty in it."""
    step, penalty = np.zeros(len(point.w)), problem.penalty[chosen]
    # Where every row's curvature has underflowed, the guess keeps the step finite.
    H = H + np.diag(penalty.l2 + problem.damping**2 * guess[chosen] - H.diagonal().clip(max=0))
    if len(H):
        w, gradient = point.w[chosen], point.gradient[chosen]
        step[chosen] = exact_step(H, gradient, w, penalty, problem.damping)
    return step


class SquareStepper:
    """Keeps the Hessian as an array, made from a sample of the rows and updated by BFGS.

    When progress slows it is made anew, and if a new one misleads, from a larger sample.
    """

    def __init__(self, problem: Problem, loss: MeanLoss) -> None:
        self._problem, self._loss = problem, loss
        design, size = loss.design, len(loss.live)
        self._is_small = design.height * size**2 < _SMALL_HESSIAN
        self._hessian, self._age, self.is_exact = np.empty((0, 0)), 0, False
        share = min(_LARGEST_SHARE, _COLUMNS_PER_PASS / size / 2)
        wanted = max(share * design.height, _ROWS_PER_COEFFICIENT * size, _FEWEST_ROWS)
        self._sample: Part | None = None
        self._take(wanted if design.can_sample and not self._is_small else design.height)

    def _take(self, count: float) -> None:
        rows = sample_of(self._loss.design.height, count)
        self._sample = None if rows is None else self._loss.part(rows)
        self._rows = self._loss.design.height if rows is None else len(rows)

    def step(self, point: Point, last: Move | None) -> Array:
        if last is None or self._is_small:
            return self._afresh(point)
        problem, self._age = self._problem, self._age + 1
        passes = self._rows / self._loss.design.height * len(point.w) / _COLUMNS_PER_PASS
        # A costly Hessian must first earn its passes.
        is_due, is_near = 3 * self._age >= passes, last.gain < _NEAR * problem.unit
        has_misled = last.was_cut
        if not last.was_cut:
            self._update(point, last.start, rescale=not is_near)
            step, self.is_exact = self._solve(point), False
            gain = problem.gain(point, step)
            if gain <= (_BRISK if is_near else _FAIR) * last.gain or (
                not is_due and gain > problem.goal
            ):
                return step
            has_misled = is_near and gain > _FAIR * last.gain
        if has_misled and self._age == 1 and self._sample is not None:
            self._take(4 * self._rows)
        return self._afresh(point)

    def _afresh(self, point: Point) -> Array:
        live = self._loss.live
        self._hessian = (self._sample or self._loss).hessian(point.w)[np.ix_(live, live)]
        self._age, self.is_exact = 0, self._sample is None
        return self._solve(point)

    def _solve(self, point: Point) -> Array:
        loss = self._loss
        return step_among(loss.live, self._hessian, point, self._problem, loss.diagonal)

    def _update(self, point: Point, before: Point, *, rescale: bool) -> None:
        moved, live = point.w - before.w, self._loss.live
        change = (point.gradient - before.gradient - self._problem.penalty.l2 * moved)[live]
        expected = self._hessian @ moved[live]
        seen, foreseen = moved[live] @ change, moved[live] @ expected
        if seen > 0 and foreseen > 0:
            self._hessian -= np.outer(expected, expected / foreseen)
            # Far from the minimum, the rows' curvatures rise and fall together.
            self._hessian *= seen / foreseen if rescale else 1
            self._hessian += np.outer(change, change / seen)


class WideStepper:
    """Multiplies by the Hessian, unless an L1 term leaves few enough columns for an array."""

    is_exact = True

    def __init__(self, problem: Problem, loss: MeanLoss) -> None:
        self._problem, self._loss = problem, loss
        self._diagonal = np.where(loss.live, loss.diagonal + problem.penalty.l2, 1)

    def step(self, point: Point, last: Move | None) -> Array:
        problem, loss, scale = self._problem, self._loss, np.sqrt(self._diagonal)
        penalty, hessian_times = problem.penalty, loss.hessian_times(point.w)
        slope = penalty.slope(point.w, point.gradient) / scale
        if not slope.any():
            return np.zeros(len(slope))
        if penalty.kinked.any() and (columns := self._working_set(point.w, slope)) is not None:
            return self._on_columns(point, columns)
        added = penalty.l2 + problem.damping * self._diagonal

        def times(vector: Array) -> Array:
            flat = vector.ravel()
            return np.reshape(hessian_times(flat) * loss.live + added * flat, vector.shape)

        tolerance = self._tolerance(float(slope @ slope))
        if not penalty.kinked.any():
            right, diagonal = -point.gradient[:, None], self._diagonal[:, None]
            steps = conjugate_gradients(times, right, diagonal, tolerance, _MOST_PRODUCTS)[0]
            return steps.ravel()

        # The rest are at zero, and would stay there.
        free = np.flatnonzero((point.w != 0) | (slope != 0))
        step, scale = np.zeros(len(slope)), scale[free]

        def scaled_times(vector: Array) -> Array:
            step[free] = vector / scale
            found: Array = times(step)[free] / scale
            return found

        w, gradient, own = point.w[free] * scale, point.gradient[free] / scale, penalty[free]
        found = bounded_step(
            scaled_times, gradient, w, own.scaled(scale), tolerance, _MOST_PRODUCTS
        )
        step[free] = np.where(found == -w, -point.w[free], found / scale)
        return step

    def _tolerance(self, squared_slope: float) -> float:
        """Solve loosely far from the minimum, and near it no better than the goal needs."""
        problem = self._problem
        wanted = (squared_slope / problem.unit) ** 0.25
        return float(min(max(wanted, (problem.goal / squared_slope) ** 0.5 / 10), 0.3))

    def _working_set(self, w: Array, slope: Array) -> Array | None:
        """Return the columns in use and those that most want to be, if they are few."""
        loss, width = self._loss, self._loss.design.width
        used = w.reshape(loss.shape)[:width].any(axis=1)
        wants = np.where(used, np.inf, np.abs(slope).reshape(loss.shape)[:width].max(axis=1))
        most = min(loss.design.few, _LARGEST_SQUARE // loss.shape[1] - 1)
        wanted = int(np.count_nonzero(wants))
        if min(wanted, 1.25 * used.sum() + 1) > most or most < 1:
            return None
        count = max(1, min(wanted, most, max(_FIRST_COLUMNS, 2 * int(used.sum()))))
        return np.sort(np.argpartition(-wants, count - 1)[:count])

    def _on_columns(self, point: Point, columns: Array) -> Array:
        loss = self._loss
        lines = np.append(columns, np.arange(loss.design.width, loss.shape[0]))
        chosen = np.arange(len(point.w)).reshape(loss.shape)[lines].ravel()
        H, live = loss.part(columns=columns).hessian(point.w[chosen]), loss.live[chosen]
        return step_among(chosen[live], H[np.ix_(live, live)], point, self._problem, loss.diagonal)
