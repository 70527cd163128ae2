"""Least squares on every fold, from one pass for their normal equations."""

from collections.abc import Sequence

import numpy as np

from dask_cec._client import fitting
from dask_cec._ops.hessians import NormalEquations
from dask_cec.ml._design import Design, require_finite
from dask_cec.ml._families import ElasticNetFamily
from dask_cec.ml._hessian import RESOLVED_EIGENVALUE, Hessian
from dask_cec.ml._penalty import Penalty, Strength
from dask_cec.ml._problem import least_checked_error
from dask_cec.ml._quadratic import IllConditionedError, NewtonSystem
from dask_cec.ml._search.folds import factored
from dask_cec.ml._types import ROUNDING, Array

# The share of a score that the equations' rounding may be.
_SCORE_ERROR = 1e-10


def squares_at_once(design: Design, targets: int) -> int:
    """Return how many folds' equations one pass may give."""
    return design.models_at_once((design.width + 1 + targets) ** 2)


class FoldEquations:
    """The normal equations of each column of ``shares``, from one pass."""

    def __init__(
        self, design: Design, steps: fitting.ViewSteps, family: ElasticNetFamily, shares: Array
    ) -> None:
        self._design = design
        self._level = family.level
        parts, counts = factored(shares)
        op = NormalEquations(family.loss, len(family.level))
        size = squares_at_once(design, op.targets)
        batches = []
        for first in range(0, parts.shape[1], size):
            batches.append(steps.normal_equations(op, parts[:, first : first + size]))
            design.progress.count_pass()
        squares = np.concatenate(batches)
        # Parts are only ever added, so nothing cancels.
        sums = require_finite(np.tensordot(counts.T, squares, axes=1))
        self.of_folds = [Equations(design, family, square) for square in sums]
        self._of_groups = squares if np.array_equal(parts, np.eye(len(shares))) else None

    def squared_errors(self, models: Sequence[Array], shares: Array) -> Array | None:
        """Return each model's and target's squared errors, summed by one column of shares.

        None unless the equations are sure to give them, with digits to spare.
        """
        if self._of_groups is None:
            return None
        design = self._design
        square = np.tensordot(shares, self._of_groups, axes=1)
        W = np.array(models)
        intercepts = W[:, -1] + design.center @ W[:, :-1] - self._level
        targets = np.broadcast_to(-np.eye(W.shape[2]), (len(W), W.shape[2], W.shape[2]))
        # Each is what the square's columns are multiplied by, to give the errors.
        vectors = np.concatenate([W[:, :-1], intercepts[:, None], targets], axis=1)
        sums = (vectors * (square @ vectors)).sum(axis=1)
        terms = np.sqrt(square.diagonal()) @ np.abs(vectors)
        return sums if (ROUNDING * terms**2 <= _SCORE_ERROR * sums).all() else None


class Equations:
    """One fold's. ``square`` is the Gram matrix of the design, a column of ones and the targets."""

    def __init__(self, design: Design, family: ElasticNetFamily, square: Array) -> None:
        width = design.width
        self._design = design
        self._level = family.level
        self._shape = width + int(family.model.fit_intercept), 1
        with np.errstate(invalid="ignore"):
            means = square / square[width, width]
        is_free = means.diagonal()[: self._shape[0]] > 0
        is_free[:width] &= design.spread > 0
        self._free = np.flatnonzero(is_free)
        matrix = means[np.ix_(self._free, self._free)]
        centers = np.append(design.center, 0)[self._free]
        self._hessian = Hessian(matrix, matrix.dot, np.sqrt(matrix.diagonal() + centers**2))
        self._right = means[self._free, width + 1 :]
        self._mean_squares = means.diagonal()[width + 1 :]
        # The last answer for each target, from which an L1 term's next has few signs to change.
        self._last = np.zeros(self._right.shape)

    def solve(self, strength: Strength, tol: float) -> Array | None:
        """Return the matrix's coefficients, with the intercept last. None if they are in doubt."""
        if not len(self._free):
            return None
        penalty = Penalty.on(self._shape, strength)[self._free]
        system = NewtonSystem(self._hessian, penalty, is_warm=bool(self._last.any()))
        W = np.zeros((self._design.width + 1, len(self._level)))
        for target in range(len(self._level)):
            w = self._last[:, target] * (penalty.l1 > 0) * (not strength.positive)
            try:
                gradient = self._gradient(w, target, penalty)
                w = w + system.step(gradient, w, 1.0, may_read_rows=False).move
            except IllConditionedError:
                return None
            if not self._is_sure(w, target, penalty, tol):
                return None
            self._last[:, target] = w
            W[self._free, target] = w
        W[-1] += self._level - self._design.center @ W[:-1]
        return W

    def _gradient(self, w: Array, target: int, penalty: Penalty) -> Array:
        return np.asarray(self._hessian.matrix @ w + penalty.l2 * w - self._right[:, target])

    def _is_sure(self, w: Array, target: int, penalty: Penalty, tol: float) -> bool:
        """Whether the answer is within ``tol``, even if the equations' rounding is at its worst."""
        matrix = self._hessian.matrix
        mean_square = self._mean_squares[target]
        scale = np.sqrt(matrix.diagonal() + penalty.l2)
        slope = penalty.subgradient(w, self._gradient(w, target, penalty)) / scale
        terms = np.linalg.norm(self._hessian.sizes * w) + np.sqrt(mean_square)
        worst_slope = np.linalg.norm(slope) + ROUNDING * np.sqrt(len(w)) * terms
        residual = mean_square - w @ (2 * self._right[:, target] - matrix @ w)
        # The step would have raised if any curvature were less than this.
        return bool(
            worst_slope**2 / RESOLVED_EIGENVALUE <= least_checked_error(tol, residual, mean_square)
        )
