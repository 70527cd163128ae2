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
# The first sample has at least this many rows.
_MIN_SAMPLE_ROWS = 10_000
# It also has at least this many for each coefficient.
_ROWS_PER_COEFFICIENT = 50
# Unless those ask for more, it has at most this share of the rows.
_MAX_SAMPLE_SHARE = 1 / 64
# A step whose decrement is under this share of the loss leaves the Hessian much as it was.
_NEAR_DECREMENT = 3e-3
# A Hessian is kept while each decrement is at most this share of the last, near the minimum.
_DECREMENT_RATIO_NEAR = 0.1
# The same far from the minimum, where even a new Hessian does little better.
_DECREMENT_RATIO_FAR = 0.25
# If no row's z moves by 1, the step gives a dual point, which proves its decrement about right.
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


class DenseStepper:
    """Keeps the Hessian as an array, made from a sample of the rows and updated by BFGS.

    When progress slows it is made anew, and if a new one misleads, from a larger sample. Steps are
    damped, until they seem to be done or the damping holds them back.
    """

    def __init__(self, problem: Problem, space: Space, *, may_sample: bool = True) -> None:
        self._problem = problem
        self._space = space
        self._loss = loss = problem.loss
        design = loss.design
        size = len(loss.is_free)
        self._is_cheap = isinstance(space, RowSpace) or design.height * size**2 < _SMALL_HESSIAN
        self._is_undamped = False
        self._system: NewtonSystem | None = None
        self._hessian = np.empty((0, 0))
        # The iterations since the Hessian was made.
        self._age = 0
        self._sample: Part | None = None
        if may_sample and design.can_sample and not self._is_cheap:
            share = min(_MAX_SAMPLE_SHARE, COLUMNS_PER_PASS / size / 2)
            self._draw_sample(
                max(share * design.height, _ROWS_PER_COEFFICIENT * size, _MIN_SAMPLE_ROWS)
            )

    def _draw_sample(self, count: float) -> None:
        every = sampling_step(self._loss.design.height, count)
        sample = None if every is None else self._loss.whole.on_sample(every)
        # A subset may have none of the rows that the rule picks.
        self._sample = sample if sample is not None and sample.total_weight else None

    @property
    def _sample_share(self) -> float:
        """The share of the rows that are in the sample."""
        return 1.0 if self._sample is None else self._sample.rows / self._loss.design.height

    def warm_up(self, point: Point) -> Point:
        return point

    def propose(self, point: Point, last: LastStep | None) -> Proposal:
        self._age += 1
        if not self._is_undamped:
            step = self._damped(point, last)
            decrement = self._problem.decrement(point, step)
            if not (self._is_undamped or self._problem.is_near(point, decrement)):
                return Proposal(step, decrement)
        if self._age:
            self._recompute_hessian(point)
        try:
            return self._undamped(point)
        except IllConditionedError:
            # A sample may lack the few rows that tell two columns apart.
            self.escalate()
            self._recompute_hessian(point)
            return self._undamped(point)

    def _undamped(self, point: Point) -> Proposal:
        assert self._system is not None
        is_exact = self._sample is None
        proposal = newton_step(self._problem, self._space, self._system, point, is_exact=is_exact)
        self._is_undamped |= self._system.is_ill_conditioned
        return proposal

    def escalate(self) -> bool:
        """Switch to undamped steps on all the rows, and return whether that is a change."""
        was_escalated = self._is_undamped and self._sample is None
        self._is_undamped = True
        self._sample = None
        return not was_escalated

    def is_diverging(self, point: Point, step: Array) -> bool:
        if self._loss.is_quadratic:
            return False
        part = self._sample or self._loss.whole
        if not part.largest_move(point.w, step) < STEADY_MOVE * self._sample_share:
            return True
        return self._problem.may_separate and self._has_curvature_underflowed()

    def _has_curvature_underflowed(self) -> bool:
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
            self._recompute_hessian(point)
            return self._solve(point)
        problem = self._problem
        is_near = last.decrement < _NEAR_DECREMENT * problem.loss_scale
        has_misled = last.was_cut
        if not (last.was_cut or self._is_cheap):
            self._update_bfgs(point, last.start, rescale=not is_near)
            step = self._solve(point)
            decrement = problem.decrement(point, step)
            # A costly Hessian must first earn its passes.
            is_due = 3 * self._age >= self._sample_share * len(point.w) / COLUMNS_PER_PASS
            ratio = _DECREMENT_RATIO_NEAR if is_near else _DECREMENT_RATIO_FAR
            if decrement <= ratio * last.decrement or not is_due:
                return step
            has_misled = is_near and decrement > _DECREMENT_RATIO_FAR * last.decrement
        if has_misled and self._age == 1 and self._sample is not None:
            self._draw_sample(4 * self._sample.rows)
        self._recompute_hessian(point)
        step = self._solve(point)
        if is_near and self._sample is None:
            # With a true Hessian, only damping makes the decrement fall so slowly.
            self._is_undamped = problem.decrement(point, step) > last.decrement / 2
        return step

    def _recompute_hessian(self, point: Point) -> None:
        penalty = self._problem.penalty
        hessian = self._space.hessian(point.w, penalty, self._sample)
        self._system = NewtonSystem(hessian, self._space.penalty(penalty))
        self._hessian = hessian.matrix
        self._age = 0

    def _solve(self, point: Point) -> Array:
        assert self._system is not None
        space = self._space
        penalty = space.penalty(self._problem.penalty)
        model = DampedQuadratic(self._hessian, self._system.hessian.resolution, penalty)
        move = model.minimum(space.reduce(point.gradient), space.reduce(point.w))
        return space.step_for(move, point.w)

    def _update_bfgs(self, point: Point, before: Point, *, rescale: bool) -> None:
        moved = point.w - before.w
        change = point.gradient - before.gradient - self._problem.penalty.l2 * moved
        moved = self._space.reduce(moved)
        change = self._space.reduce(change)
        expected = self._hessian @ moved
        curvature_seen = moved @ change
        curvature_expected = moved @ expected
        if curvature_seen > 0 and curvature_expected > 0:
            updated = self._hessian - np.outer(expected, expected / curvature_expected)
            # Far from the minimum, the rows' curvatures rise and fall together.
            if rescale:
                updated *= curvature_seen / curvature_expected
            updated += np.outer(change, change / curvature_seen)
            if (updated.diagonal() > 0).all():
                self._hessian = updated
