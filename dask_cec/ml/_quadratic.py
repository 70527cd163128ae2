"""Minimising ``gradient @ step + step @ H @ step / 2``, plus the L1 term at ``w + step``.

``H`` is a square array plus the L2 term, and ``gradient`` has that term in it.
"""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dask_cec.ml._hessian import Hessian
from dask_cec.ml._penalty import Penalty
from dask_cec.ml._types import EPS, ROUNDING, Array

# How many coefficients may leave zero at once, until half of those in use is more.
_MIN_ENTERING = 16
# Looking for the shortest of equal answers may cost this factor in cancellation, and no more.
_MAX_CANCELLATION = 1e6
# LAPACK's singular vectors are off by this many times a sum's rounding.
_SVD_ERROR = 10


class IllConditionedError(Exception):
    """The array alone cannot give the step."""


class NewtonStep(NamedTuple):
    """The change in the coefficients, and how far it can be trusted."""

    move: Array
    # The share of the residual that rounding may have put into the step, or hidden from it.
    uncertainty: float = 0.0


class Quadratic(ABC):
    """A quadratic model with an L1 term, which an active-set method minimises.

    It works in units that make the diagonal 1. A *face* is a choice of the coefficients that are
    free to move, with the rest at zero. Each subclass solves on a face in its own way.
    """

    def __init__(self, matrix: Array, resolution: Array, penalty: Penalty) -> None:
        self._scale = np.sqrt(matrix.diagonal() + penalty.l2)
        self._penalty = penalty.scaled(self._scale)
        self._resolution = resolution / self._scale**2
        self._matrix = matrix / self._scale / self._scale[:, None]
        np.fill_diagonal(self._matrix, 1)

    @abstractmethod
    def _solve(self, free: Array, slope: Array, penalty_slope: Array) -> Array:
        """Divide ``slope`` by the Hessian of a face. ``penalty_slope`` is the penalty's part."""

    def _times(self, vectors: Array) -> Array:
        return np.asarray(self._matrix @ vectors)

    def minimum(self, gradient: Array, w: Array, start: Array | None = None) -> Array:
        """Return the best step from ``w``, searching from the step ``start``."""
        scale = self._scale
        scaled_w = w * scale
        step = np.zeros(len(w)) if start is None else start * scale
        step = self._by_active_sets(gradient / scale, scaled_w, step)
        # Scaling back must leave zeros exact.
        return np.where(scaled_w + step == 0, -w, step / scale)

    def _by_active_sets(self, gradient: Array, w: Array, step: Array) -> Array:
        """Improve ``step``: solve the linear system that fixed signs give, and revise the signs.

        Unlike coordinate descent, this is no slower on correlated columns.
        """
        penalty = self._penalty
        nonsmooth = penalty.nonsmooth
        is_face_solved = False
        rounding = ROUNDING * (np.abs(gradient) + penalty.l1)
        for _ in range(10 * len(w) + 100):  # only rounding could make it cycle
            current = w + step
            is_zero = current == 0
            slope = penalty.subgradient(current, gradient + self._times(step))
            free = ~is_zero | ~nonsmooth
            if is_face_solved:
                violating = np.flatnonzero(~free & (np.abs(slope) > rounding))
                if not len(violating):
                    break
                steepest_first = violating[np.argsort(-np.abs(slope[violating]), kind="stable")]
                entering_count = max(_MIN_ENTERING, free.sum() // 2)
                free[steepest_first[:entering_count]] = True
            signs = np.where(is_zero, -np.sign(slope), np.sign(current))
            signs[~nonsmooth] = 0
            penalty_slope = penalty.l1 * signs + penalty.l2 * current
            move = self._move_on_face(slope, penalty_slope, free, np.where(is_zero, signs, 0))
            if is_face_solved and not move[is_zero & nonsmooth].any():
                break
            move, is_face_solved = self._keep_signs(slope, current, move, signs)
            step = np.where(nonsmooth & (current + move == 0), -w, step + move)
        return step

    def _move_on_face(
        self, slope: Array, penalty_slope: Array, free: Array, entering_signs: Array
    ) -> Array:
        """Move the ``free`` coefficients, less any that would leave zero on the wrong side."""
        while True:
            move = np.zeros(len(slope))
            if free.any():
                move[free] = -self._solve(free, slope[free], penalty_slope[free])
            wrong = move * entering_signs < 0
            if not wrong.any():
                return move
            free = free & ~wrong

    def _keep_signs(
        self, slope: Array, current: Array, move: Array, signs: Array
    ) -> tuple[Array, bool]:
        """Return a move that changes no sign, and whether that is the whole of ``move``."""
        crossing = (current + move) * signs < 0
        if not crossing.any():
            return move, True
        zero_at = np.full(len(current), np.inf)
        zero_at[crossing] = -current[crossing] / move[crossing]
        # Going past the first zero, and stopping each coefficient at its own, drops many at once.
        stops = np.append(np.sort(zero_at[crossing]), 1.0)
        tried = np.unique(np.geomspace(1, len(stops), num=8).round().astype(int))
        lengths = stops[tried - 1]
        moves = np.where(zero_at <= lengths[:, None], -current, lengths[:, None] * move)
        values = moves @ slope + self._curvatures(moves.T) / 2
        return moves[values.argmin()], False

    def _curvatures(self, moves: Array) -> Array:
        """Return ``move @ H @ move`` for each column of ``moves``."""
        return np.asarray((moves * self._times(moves)).sum(axis=0))

    def _cholesky(self, free: Array, shift: float) -> tuple[Array, bool]:
        """Factorise a face's Hessian, with ``shift`` times the resolution added to it."""
        face = self._matrix[np.ix_(free, free)]
        face[np.diag_indices_from(face)] += shift * self._resolution[free]
        factor: tuple[Array, bool] = scipy.linalg.cho_factor(
            face, overwrite_a=True, check_finite=False
        )
        return factor


class DampedQuadratic(Quadratic):
    """Always gives a step, which is too short where the curvature is below the resolution."""

    def _solve(self, free: Array, slope: Array, penalty_slope: Array) -> Array:
        damping = 1.0
        while True:
            try:
                factor = self._cholesky(free, damping)
            except np.linalg.LinAlgError:  # rounding has outweighed the damping
                damping *= 10
            else:
                return np.asarray(scipy.linalg.cho_solve(factor, slope, check_finite=False))


class UndampedQuadratic(Quadratic):
    """Gives the true step, or raises `IllConditionedError`."""

    def __init__(self, matrix: Array, resolution: Array, penalty: Penalty) -> None:
        super().__init__(matrix, resolution, penalty)
        # The last face's factor, which the next gradient is likely to need too.
        self._last_cholesky: dict[bytes, tuple[Array, bool]] = {}

    def _solve(self, free: Array, slope: Array, penalty_slope: Array) -> Array:
        face = free.tobytes()
        if face not in self._last_cholesky:
            try:
                # This fails if any curvature is below the resolution.
                self._cholesky(free, shift=-1)
            except np.linalg.LinAlgError:
                raise IllConditionedError from None
            self._last_cholesky = {face: self._cholesky(free, shift=0)}
        factor = self._last_cholesky[face]
        return np.asarray(scipy.linalg.cho_solve(factor, slope, check_finite=False))


class _Svd(NamedTuple):
    """The right singular vectors of a face's factor, in rows, and their values."""

    vectors: Array
    values: Array
    # How much rounding changes z along each.
    noise: Array
    is_null: Array


class SvdQuadratic(UndampedQuadratic):
    """Gives the true step, from an SVD of the Hessian's factor where the array will not do."""

    def __init__(self, hessian: Hessian, penalty: Penalty) -> None:
        super().__init__(hessian.matrix, hessian.resolution, penalty)
        self._factor = hessian.factorization.factor / self._scale
        self._sizes = hessian.sizes / self._scale
        # That of the last face that needed one.
        self._last_svd: dict[bytes, _Svd] = {}
        # That of the last face. See `NewtonStep`.
        self.uncertainty = 0.0

    def _times(self, vectors: Array) -> Array:
        of_loss = self._factor.T @ (self._factor @ vectors)
        of_penalty = (self._penalty.l2 * vectors.T).T
        return np.asarray(of_loss + of_penalty)

    def _curvatures(self, moves: Array) -> Array:
        of_loss = ((self._factor @ moves) ** 2).sum(axis=0)
        return np.asarray(of_loss + self._penalty.l2 @ moves**2)

    def _solve(self, free: Array, slope: Array, penalty_slope: Array) -> Array:
        face = free.tobytes()
        if face not in self._last_svd:
            try:
                self.uncertainty = 0.0
                return super()._solve(free, slope, penalty_slope)
            except IllConditionedError:
                self._last_svd = {face: self._decompose(free)}
        vectors, values, noise, is_null = self._last_svd[face]
        self.uncertainty = float((noise / values)[~is_null].max(initial=0)) * EPS / ROUNDING
        # Along a null vector only the penalty has a slope, and the other directions' leak into it.
        penalty_slopes = vectors @ penalty_slope
        leak = _SVD_ERROR * noise * np.linalg.norm((penalty_slopes / values)[~is_null])
        null_slopes = np.where(np.abs(penalty_slopes) > leak, penalty_slopes, 0)
        slopes = np.where(is_null, null_slopes, vectors @ slope)
        return np.asarray((slopes / values**2) @ vectors)

    def _decompose(self, free: Array) -> _Svd:
        """Return the SVD of a face's factor, with the L2 term's below it."""
        factor = self._factor[:, free]
        stacked = np.vstack([factor, np.diag(np.sqrt(self._penalty.l2[free]))])
        triangle = np.linalg.qr(stacked, mode="r")
        _, values, vectors = np.linalg.svd(triangle)
        term_sizes = np.linalg.norm(vectors * self._sizes[free], axis=1)
        noise = ROUNDING * np.maximum(term_sizes, values[0])
        values_without_l2 = np.linalg.norm(factor @ vectors.T, axis=0)
        has_only_l2 = values_without_l2 <= np.minimum(_SVD_ERROR * noise, values / 2)
        is_null = (values <= noise) | has_only_l2
        return _Svd(vectors, np.maximum(values, noise), noise, is_null)


class NewtonSystem:
    """Finds steps for one Hessian and one penalty, and keeps its factors for the next gradient."""

    def __init__(self, hessian: Hessian, penalty: Penalty, *, is_warm: bool = False) -> None:
        """``is_warm`` says that steps will start with nearly all their signs right."""
        self.hessian = hessian
        self._penalty = penalty
        self._is_warm = is_warm
        self._undamped = UndampedQuadratic(hessian.matrix, hessian.resolution, penalty)
        self._by_svd: SvdQuadratic | None = None

    @property
    def is_ill_conditioned(self) -> bool:
        """Whether any step so far has needed more than the array."""
        return self._by_svd is not None

    def step(
        self, gradient: Array, w: Array, loss_scale: float, *, may_read_rows: bool = True
    ) -> NewtonStep:
        """Return Newton's step from ``w``.

        An ill-conditioned step takes more passes over the rows. Without ``may_read_rows`` it
        raises `IllConditionedError` instead.
        """
        hessian = self.hessian
        penalty = self._penalty
        start = None
        if penalty.nonsmooth.any():
            if self._is_warm:
                with suppress(IllConditionedError):
                    return NewtonStep(self._undamped.minimum(gradient, w))
            # The faces on the way may well be singular, though the last is not.
            start = self._damped_step(gradient, w)
        if self._by_svd is None:
            try:
                return NewtonStep(self._undamped.minimum(gradient, w, start))
            except IllConditionedError:
                if not may_read_rows:
                    raise
            self._by_svd = SvdQuadratic(hessian, penalty)

        factor, null_vectors, null_coordinates = hessian.factorization
        null_gradient = null_vectors.T @ (gradient - penalty.l2 * w)
        null_sizes = np.linalg.norm(hessian.sizes[:, None] * null_vectors, axis=0)
        if (np.abs(null_gradient) > null_sizes * np.sqrt(EPS * loss_scale)).any():
            # That is no rounding. Some rows are so far off that their curvature has underflowed.
            return NewtonStep(self._damped_step(gradient, w))
        move = self._by_svd.minimum(gradient - null_gradient @ null_coordinates, w, start)
        if not penalty.nonsmooth.any():
            shortening = _move_to_min_norm(w + move, null_vectors, hessian.sizes, penalty.penalized)
            cost = np.sum((factor @ shortening) ** 2) + penalty.l2 @ shortening**2
            if cost <= ROUNDING * loss_scale:
                move += shortening
        return NewtonStep(move, self._by_svd.uncertainty)

    def _damped_step(self, gradient: Array, w: Array) -> Array:
        model = DampedQuadratic(self.hessian.matrix, self.hessian.resolution, self._penalty)
        return model.minimum(gradient, w)


def _move_to_min_norm(w: Array, null_vectors: Array, sizes: Array, penalized: Array) -> Array:
    """Return the move in the null space that gives the penalised coefficients the least norm.

    That is the limit of a vanishing penalty. The move is zero if it would cost too many digits.
    """
    count = null_vectors.shape[1]
    if not count:
        return np.zeros(len(w))
    # With one dependency in each vector, what is tiny is rounding. In the coefficient of a small
    # column, that would look like a way to shorten it.
    basis = null_vectors * sizes[:, None]
    pivots = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][:count]
    basis = np.linalg.solve(basis[pivots].T, basis.T).T
    basis[np.abs(basis) < _MAX_CANCELLATION * ROUNDING] = 0
    basis /= sizes[:, None]
    lengths = np.linalg.norm(basis[penalized], axis=0)
    basis = basis[:, lengths > 0] / lengths[lengths > 0]
    move: Array = -basis @ np.linalg.lstsq(basis[penalized], w[penalized])[0]
    if np.linalg.norm(sizes * move) > _MAX_CANCELLATION * np.linalg.norm(sizes * w):
        return np.zeros(len(w))
    return move
