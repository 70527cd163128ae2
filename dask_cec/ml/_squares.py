"""Penalised least squares, with each pass shared by all the targets."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_cec._ops.losses import Squared
from dask_cec.ml._caching import cached_property
from dask_cec.ml._design import Design, require_finite
from dask_cec.ml._families import ElasticNetFamily
from dask_cec.ml._hessian import Hessian
from dask_cec.ml._iterative import conjugate_gradients
from dask_cec.ml._levels import LevelPreconditioner
from dask_cec.ml._losses import MeanLoss
from dask_cec.ml._newton import MAX_STALLS, minimize
from dask_cec.ml._penalty import Penalty, Strength
from dask_cec.ml._problem import Point, Problem, Proposal, Solution
from dask_cec.ml._quadratic import NewtonSystem
from dask_cec.ml._row_data import RowData
from dask_cec.ml._spaces import Columns, Space
from dask_cec.ml._steppers import newton_step
from dask_cec.ml._types import Array, MatVec
from dask_cec.ml._wide import WideStepper, damping, direct_solver, preconditioner


@dataclass
class _Target:
    """How far one target's fit has come."""

    problem: Problem
    point: Point
    iterations: int = 0
    stalls: int = 0
    best: tuple[Point, Proposal] | None = None
    solution: Solution | None = None

    def judge(self, proposal: Proposal, max_iter: int) -> None:
        """Take in the check of the latest point, and end the fit if it is done or stuck."""
        problem = self.problem
        point = self.point
        if self.best is None or self.best[0].value - point.value > problem.value_rounding(point):
            self.best = point, proposal
        else:
            least = self.best[1].error
            if proposal.error >= least / 2:
                self.stalls += 1
            if proposal.error <= least:
                self.best = point, proposal
        count = max(1, self.iterations)
        if proposal.error <= problem.target_error(point, proposal.uncertainty):
            self.solution = problem.finish(point, proposal, count)
        elif self.stalls >= MAX_STALLS:
            self.solution = problem.finish(*self.best, count)
        elif self.iterations >= max_iter:
            self.solution = problem.unfinished(point, proposal.error, count, max_iter)


class LeastSquares:
    """The loss is half the weighted mean of the squared errors, for each column of y."""

    def __init__(self, design: Design, family: ElasticNetFamily, rows: RowData) -> None:
        targets = rows.y.shape[1]
        what = f"A fit of {design.width:,} columns and {targets:,} target(s)"
        design.require_room(targets, what, "Fit fewer targets at a time, or fewer columns")
        self.design = design
        self._level = family.level
        self.variances = require_finite(family.sums.variances(family.level))
        # All that the targets share: the labels, the Hessian, and what is known of the columns.
        self._shared = MeanLoss.on(
            design, self._pointwise(0), rows, np.ones(1), intercept=family.model.fit_intercept
        )
        self._hessian: Hessian | None = None
        self._by_levels = None if design.is_narrow else LevelPreconditioner.of(self._shared)
        # What conjugate gradients divide by, for each penalty.
        self._preconditioners: dict[int, MatVec] = {}
        self._system: tuple[Penalty, NewtonSystem] | None = None
        # Of the last `solve`: each target's problem, and the points that were checked last.
        self._problems: list[Problem] = []
        self._checked: list[Point] = []

    def _pointwise(self, target: int) -> Squared:
        return Squared(column=target, level=self._level[target])

    def penalties(self, strengths: Iterable[Strength]) -> list[Penalty]:
        """Return each target's penalty. Equal neighbours are one object, and share its factors."""
        penalties: list[Penalty] = []
        for strength in strengths:
            penalty = Penalty.on(self._shared.shape, strength)
            is_new = not penalties or (penalty.l2 != penalties[-1].l2).any()
            penalties.append(penalty if is_new else penalties[-1])
        return penalties

    def solve(
        self, penalties: Sequence[Penalty], tol: float, max_iter: int, start: Array | None = None
    ) -> list[Solution]:
        """Solve for each target with its penalty. ``start`` has the columns' coefficients."""
        shared = self._shared
        W = np.zeros((shared.shape[0], len(penalties)))
        if start is not None:
            W[: self.design.width] = start
            W = np.where(penalties[0].positive[:, None], W.clip(0), W) * shared.is_free[:, None]
            W[:, self.variances == 0] = 0
        # A constant target is solved by zeros, whatever its unit.
        units = np.where(self.variances > 0, self.variances, 1)
        self._problems = [
            Problem(shared, penalty, float(unit), 0.0, tol)
            for penalty, unit in zip(penalties, units, strict=True)
        ]
        if not shared.is_free.any():
            return [Solution(w, 1) for w in W.T]
        if self.design.is_narrow or not any(penalty.nonsmooth.any() for penalty in penalties):
            return self._refine(W, max_iter)
        # Each target's L1 term leaves other columns in use.
        solutions = []
        for target, shared_problem in enumerate(self._problems):
            problem = replace(shared_problem, loss=shared.with_pointwise(self._pointwise(target)))
            point = problem.evaluate(W[:, target])
            solutions.append(minimize(problem, WideStepper(problem), point, max_iter))
        return solutions

    def coefficients(self, solutions: Sequence[Solution]) -> Array:
        """Return the matrix's coefficients: a column for each target, with the intercept last."""
        W = np.hstack([self._shared.coefficients(solution.w) for solution in solutions])
        W[-1] += self._level
        return W

    def duality_gaps(self, solutions: Sequence[Solution]) -> Array:
        """Bound each solution's distance from the least loss."""
        points = self._checked or self._points(np.column_stack([s.w for s in solutions]))
        gaps = []
        for target, (problem, point) in enumerate(zip(self._problems, points, strict=True)):
            overlap = self.variances[target] - self._right[:, target] @ point.w
            gaps.append(_duality_gap(point, overlap, problem.penalty))
        return np.array(gaps)

    # Passes.

    def _evaluate(self, W: Array) -> tuple[float, Array]:
        """Return the sum of the targets' losses, and each one's gradient."""
        value, gradients = self._shared.whole.evaluate(Squared(level=self._level), W)
        return value, require_finite(gradients * self._shared.is_free[:, None])

    @cached_property
    def _right(self) -> Array:
        """The mean of each column times each target."""
        _, gradients = self._evaluate(np.zeros((self._shared.shape[0], len(self._level))))
        return -gradients

    def _points(self, W: Array) -> list[Point]:
        """Evaluate every target on the rows themselves, in one pass."""
        if not W.any():
            values = self.variances / 2
            gradients = -self._right
        elif W.shape[1] == 1:
            value, gradients = self._evaluate(W)
            values = np.array([value])
        else:
            gradients = self._evaluate(W)[1]
            values = (self.variances + (W * (gradients - self._right)).sum(axis=0)) / 2
        return [
            problem.point(W[:, target], float(values[target]), gradients[:, target])
            for target, problem in enumerate(self._problems)
        ]

    # Solving.

    def _refine(self, W: Array, max_iter: int) -> list[Solution]:
        """Solve, check against the rows, and solve for what is left, for as long as that helps."""
        targets = list(map(_Target, self._problems, self._points(W)))
        space: Space | None = Columns(self._shared) if self.design.is_narrow else None
        has_one_l2 = all(problem.penalty.is_uniform for problem in self._problems)
        direct = None if space else direct_solver(self._shared, has_one_l2=has_one_l2)
        unsolved = targets
        while True:
            spent = max(target.iterations for target in unsolved)
            is_stalling = any(target.stalls for target in unsolved)
            if direct and (spent >= direct.after_products or is_stalling):
                space = direct.space
                direct = None
                for target in unsolved:
                    target.best = None
                    target.stalls = 0
            steps = []
            for target in unsolved:
                proposal = self._check(target.problem, target.point, space)
                target.judge(proposal, max_iter)
                if target.solution is None:
                    steps.append(proposal.step)
            unsolved = [target for target in unsolved if target.solution is None]
            if not unsolved:
                self._checked = [target.point for target in targets]
                return [target.solution for target in targets if target.solution is not None]
            counts = [1] * len(unsolved)
            if space is None:
                limit = min(max_iter, direct.after_products) if direct else max_iter
                steps, counts = self._by_products(unsolved, max(1, limit - spent))
            for target, step, count in zip(unsolved, steps, counts, strict=True):
                target.point = target.point._replace(w=target.point.w + step)
                target.iterations += max(count, 1)
            points = self._points(np.column_stack([target.point.w for target in targets]))
            for target, point in zip(targets, points, strict=True):
                target.point = point

    def _check(self, problem: Problem, point: Point, space: Space | None) -> Proposal:
        """Return a point's error and, if there is a ``space`` to solve in, the step."""
        if space is None:
            return Proposal(np.zeros(len(point.w)), problem.error_bound(point))
        if self._hessian is None:
            self._hessian = space.hessian(point.w, problem.penalty)
        if self._system is None or self._system[0] is not problem.penalty:
            system = NewtonSystem(self._hessian, space.penalty(problem.penalty))
            self._system = problem.penalty, system
        return newton_step(problem, space, self._system[1], point)

    def _preconditioner(self, penalty: Penalty) -> MatVec:
        known = self._preconditioners
        if id(penalty) not in known:
            if self._by_levels is None:
                diagonal = preconditioner(self._shared, penalty.l2)
                known[id(penalty)] = lambda residual: residual / diagonal
            else:
                if not known:
                    self._by_levels.measure(np.zeros(len(penalty.l2)))
                known[id(penalty)] = self._by_levels.inverse(penalty.l2)
        return known[id(penalty)]

    def _by_products(self, targets: list[_Target], limit: int) -> tuple[list[Array], list[int]]:
        """Return these targets' steps by conjugate gradients, and how many products each took."""
        loss = self._shared
        problems = [target.problem for target in targets]
        points = [target.point for target in targets]
        l2 = np.column_stack([problem.penalty.l2 for problem in problems])
        added = l2 + np.column_stack(list(map(damping, problems, points)))
        hessian_times = loss.whole.hessian_times(points[0].w)

        def times(vectors: Array) -> Array:
            products: Array = hessian_times(vectors) * loss.is_free[:, None] + added * vectors
            return products

        def is_done(steps: Array, residuals: Array) -> Array:
            solved = map(Problem.is_solved_by, problems, points, steps.T, residuals.T)
            return np.array(list(solved))

        def precondition(residuals: Array) -> Array:
            pairs = zip(problems, residuals.T, strict=True)
            return np.column_stack([self._preconditioner(p.penalty)(column) for p, column in pairs])

        right = -np.column_stack([point.gradient for point in points])
        steps, counts = conjugate_gradients(times, right, precondition, is_done, limit)
        return list(steps.T), counts.tolist()


def _duality_gap(point: Point, overlap: float, penalty: Penalty) -> float:
    """Bound the distance from the least loss. ``overlap`` is the mean of y times the residual."""
    is_column = penalty.penalized
    penalty = penalty[is_column]
    l1 = penalty.l1
    l2 = penalty.l2
    w = point.w[is_column]
    gradient = point.gradient[is_column] - l2 * w
    loss = point.value - l1 @ np.abs(w) - l2 @ w**2 / 2
    pull = np.where(penalty.positive, (-gradient).clip(0), np.abs(gradient))
    has_l2 = l2 > 0
    has_only_l1 = (l1 > 0) & ~has_l2
    # With no penalty, no residual but the best is feasible, so the slope stands in.
    of_unpenalized = float(np.sum(pull[~has_l2 & ~has_only_l1] ** 2))
    if not (has_l2.any() or has_only_l1.any()):
        return of_unpenalized
    shrink = 1 / (pull[has_only_l1] / l1[has_only_l1]).max(initial=1)
    excess = (shrink * pull - l1).clip(0)[has_l2]
    dual = shrink * overlap - shrink**2 * loss - np.sum(excess**2 / l2[has_l2]) / 2
    return max(float(point.value - dual), 0.0) + of_unpenalized
