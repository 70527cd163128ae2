"""Finding Newton's step from a Hessian that is an array, in as few passes as will do."""

import numpy as np

from dask_cec.ml._design import sampling_step
from dask_cec.ml._losses import Part
from dask_cec.ml._newton import LastStep
from dask_cec.ml._problem import Point, Problem, Proposal
from dask_cec.ml._quadratic import DampedQuadratic, IllConditionedError, NewtonSystem
from dask_cec.ml._spaces import RowSpace, Space
from dask_cec.ml._types import ROUNDING, Array

# A Hessian of this many columns takes about as long as a pass for the gradient.
COLUMNS_PER_PASS = 16
# With fewer multiplications than this, a Hessian takes no longer than asking for it.
_SMALL_HESSIAN = 2e8
_FEWEST_ROWS = 10_000
_ROWS_PER_COEFFICIENT = 50
_LARGEST_SHARE = 1 / 64
# A step that gains less than this share of the loss leaves the Hessian much as it was.
_NEAR = 3e-3
# A Hessian serves while each gain is at most this share of the last: near the minimum, and far
# from it, where even a new one does little better.
_BRISK = 0.1
_FAIR = 0.25
# If no row's z moves by 1, the step gives a dual point, which proves that its gain is about right.
STEADY_MOVE = 0.5


def newton_step(
    problem: Problem, space: Space, system: NewtonSystem, point: Point, *, is_exact: bool = True
) -> Proposal:
    """Return the undamped step. Unless the Hessian ``is_exact``, it must be well conditioned."""
    gradient = space.reduce(point.gradient)
    w = space.reduce(point.w)
    move, uncertainty = system.step(gradient, w, problem.loss_scale, may_read_rows=is_exact)
    # In the space's own coordinates, since a step's rounding outside it is no gain.
    decrement = -float(gradient @ move) - space.penalty(problem.penalty).l1_change(w, move)
    return Proposal(space.step_for(move, point.w), abs(decrement), uncertainty, is_exact)


class SquareStepper:
    """Keeps the Hessian as an array, made from a sample of the rows and updated by BFGS.

    When progress slows it is made anew, and if a new one misleads, from a larger sample. Steps are
    damped, until they seem to be done or the damping holds them back.
    """

    def __init__(self, problem: Problem, space: Space, *, may_sample: bool = True) -> None:
        self._problem = problem
        self._space = space
        self._loss = loss = problem.loss
        design = loss.design
        size = len(loss.live)
        self._is_cheap = isinstance(space, RowSpace) or design.height * size**2 < _SMALL_HESSIAN
        self._is_careful = False
        self._system: NewtonSystem | None = None
        self._square = np.empty((0, 0))
        # The iterations since the Hessian was made.
        self._age = 0
        self._sample: Part | None = None
        if may_sample and design.can_sample and not self._is_cheap:
            share = min(_LARGEST_SHARE, COLUMNS_PER_PASS / size / 2)
            self._take(max(share * design.height, _ROWS_PER_COEFFICIENT * size, _FEWEST_ROWS))

    def _take(self, count: float) -> None:
        every = sampling_step(self._loss.design.height, count)
        sample = None if every is None else self._loss.whole.on_sample(every)
        # A subset may have none of the rows that the rule picks.
        self._sample = sample if sample is not None and sample.rows else None

    @property
    def _share(self) -> float:
        """Of the rows, in the sample."""
        return 1.0 if self._sample is None else self._sample.rows / self._loss.design.height

    def propose(self, point: Point, last: LastStep | None) -> Proposal:
        self._age += 1
        if not self._is_careful:
            step = self._damped(point, last)
            decrement = self._problem.decrement(point, step)
            if not (self._is_careful or self._problem.is_near(point, decrement)):
                return Proposal(step, decrement)
        if self._age:
            self._renew(point)
        try:
            return self._undamped(point)
        except IllConditionedError:
            # A sample may lack the few rows that tell two columns apart.
            self.escalate()
            self._renew(point)
            return self._undamped(point)

    def _undamped(self, point: Point) -> Proposal:
        assert self._system is not None
        is_exact = self._sample is None
        found = newton_step(self._problem, self._space, self._system, point, is_exact=is_exact)
        self._is_careful |= self._system.is_ill_conditioned
        return found

    def escalate(self) -> bool:
        was_careful = self._is_careful and self._sample is None
        self._is_careful = True
        self._sample = None
        return not was_careful

    def is_diverging(self, point: Point, step: Array) -> bool:
        if self._loss.is_quadratic:
            return False
        part = self._sample or self._loss.whole
        if not part.largest_move(point.w, step) < STEADY_MOVE * self._share:
            return True
        return self._problem.may_separate and self._has_slid_out_of_sight()

    def _has_slid_out_of_sight(self) -> bool:
        """Whether a direction is flat only because the curvature of its rows has underflowed."""
        assert self._system is not None
        if not self._system.is_ill_conditioned:
            return False
        null_vectors = self._system.hessian.factorization.null_vectors
        if not null_vectors.size:
            return False
        loss = self._loss
        direction = self._space.expand(
            null_vectors @ np.random.default_rng(0).random(null_vectors.shape[1])
        )
        sizes = np.append(loss.design.size, 1)[: loss.shape[0]].repeat(loss.shape[1])
        curvature = direction @ loss.whole.hessian_times(np.zeros(len(direction)))(direction)
        return bool(curvature > ROUNDING * np.sum((sizes * direction) ** 2))

    def _damped(self, point: Point, last: LastStep | None) -> Array:
        if last is None or self._system is None:
            self._renew(point)
            return self._solve(point)
        problem = self._problem
        is_near = last.decrement < _NEAR * problem.loss_scale
        has_misled = last.was_cut
        if not (last.was_cut or self._is_cheap):
            self._update(point, last.start, rescale=not is_near)
            step = self._solve(point)
            decrement = problem.decrement(point, step)
            # A costly Hessian must first earn its passes.
            is_due = 3 * self._age >= self._share * len(point.w) / COLUMNS_PER_PASS
            if decrement <= (_BRISK if is_near else _FAIR) * last.decrement or not is_due:
                return step
            has_misled = is_near and decrement > _FAIR * last.decrement
        if has_misled and self._age == 1 and self._sample is not None:
            self._take(4 * self._sample.rows)
        self._renew(point)
        step = self._solve(point)
        if is_near and self._sample is None:
            # With a true Hessian, only damping makes the gain fall so slowly.
            self._is_careful = problem.decrement(point, step) > last.decrement / 2
        return step

    def _renew(self, point: Point) -> None:
        penalty = self._problem.penalty
        hessian = self._space.hessian(point.w, penalty, self._sample)
        self._system = NewtonSystem(hessian, self._space.penalty(penalty))
        self._square = hessian.matrix
        self._age = 0

    def _solve(self, point: Point) -> Array:
        assert self._system is not None
        space = self._space
        penalty = space.penalty(self._problem.penalty)
        model = DampedQuadratic(self._square, self._system.hessian.resolution, penalty)
        move = model.minimum(space.reduce(point.gradient), space.reduce(point.w))
        return space.step_for(move, point.w)

    def _update(self, point: Point, before: Point, *, rescale: bool) -> None:
        moved = point.w - before.w
        change = point.gradient - before.gradient - self._problem.penalty.l2 * moved
        moved = self._space.reduce(moved)
        change = self._space.reduce(change)
        expected = self._square @ moved
        seen = moved @ change
        foreseen = moved @ expected
        if seen > 0 and foreseen > 0:
            square = self._square - np.outer(expected, expected / foreseen)
            # Far from the minimum, the rows' curvatures rise and fall together.
            square *= seen / foreseen if rescale else 1
            square += np.outer(change, change / seen)
            if (square.diagonal() > 0).all():
                self._square = square
