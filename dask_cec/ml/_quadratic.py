"""Minimising ``gradient @ step + step @ H @ step / 2``, plus the L1 term at ``w + step``.

``H`` is a square array plus the L2 term, and ``gradient`` has that term in it.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dask_cec.ml._hessian import Factorization, Hessian
from dask_cec.ml._penalty import Penalty
from dask_cec.ml._types import EPS, ROUNDING, Array

_FIRST_ENTRANTS = 16
# Looking for the shortest of equal answers may cost this factor in cancellation, and no more.
_CANCELLATION = 1e6
# LAPACK's singular vectors are off by this many times a sum's rounding.
_SVD_ERROR = 10


class IllConditionedError(Exception):
    """The array alone cannot give the step."""


class Step(NamedTuple):
    move: Array
    # The share of the residual that rounding may have put into the step, or hidden from it.
    uncertainty: float = 0.0


class Quadratic(ABC):
    """Works in units that make the diagonal 1. A *face* is a choice of free coefficients."""

    def __init__(self, square: Array, resolution: Array, penalty: Penalty) -> None:
        self._scale = np.sqrt(square.diagonal() + penalty.l2)
        self._penalty = penalty.scaled(self._scale)
        self._resolution = resolution / self._scale**2
        self._square = square / self._scale / self._scale[:, None]
        np.fill_diagonal(self._square, 1)

    @abstractmethod
    def _solve(self, free: Array, slope: Array, pull: Array) -> Array:
        """Divide ``slope`` by the Hessian of a face. ``pull`` is the penalty's part of it."""

    def _times(self, vectors: Array) -> Array:
        return np.asarray(self._square @ vectors)

    def minimum(self, gradient: Array, w: Array, start: Array | None = None) -> Array:
        """Return the best step from ``w``, looking from the step ``start``."""
        scale = self._scale
        at = w * scale
        step = np.zeros(len(w)) if start is None else start * scale
        step = self._by_active_sets(gradient / scale, at, step)
        return np.where(at + step == 0, -w, step / scale)

    def _by_active_sets(self, gradient: Array, w: Array, step: Array) -> Array:
        """With the signs fixed the problem is a linear system. So solve, and revise the signs.

        Unlike coordinate descent, this is no slower on correlated columns.
        """
        penalty = self._penalty
        nonsmooth = penalty.nonsmooth
        is_settled = False
        rounding = ROUNDING * (np.abs(gradient) + penalty.l1)
        for _ in range(10 * len(w) + 100):
            at = w + step
            slope = penalty.subgradient(at, gradient + self._times(step))
            free = (at != 0) | ~nonsmooth
            if is_settled:
                waiting = np.flatnonzero(~free & (np.abs(slope) > rounding))
                if not len(waiting):
                    break
                keenest = np.argsort(-np.abs(slope[waiting]), kind="stable")
                free[waiting[keenest[: max(_FIRST_ENTRANTS, free.sum() // 2)]]] = True
            signs = np.where(at == 0, -np.sign(slope), np.sign(at)) * nonsmooth
            pull = penalty.l1 * signs + penalty.l2 * at
            move = self._on_a_face(slope, pull, free, signs * (at == 0))
            if is_settled and not move[(at == 0) & nonsmooth].any():
                break
            move, is_settled = self._within_signs(slope, at, move, signs)
            step = np.where(nonsmooth & (at + move == 0), -w, step + move)
        return step

    def _on_a_face(self, slope: Array, pull: Array, free: Array, entering: Array) -> Array:
        """Move the ``free`` coefficients, less any that would leave zero on the wrong side."""
        while True:
            move = np.zeros(len(slope))
            if free.any():
                move[free] = -self._solve(free, slope[free], pull[free])
            if not (wrong := move * entering < 0).any():
                return move
            free = free & ~wrong

    def _within_signs(
        self, slope: Array, at: Array, move: Array, signs: Array
    ) -> tuple[Array, bool]:
        """Return a move that changes no sign, and whether that is the whole of ``move``."""
        if not (crossing := (at + move) * signs < 0).any():
            return move, True
        reach = np.full(len(at), np.inf)
        reach[crossing] = -at[crossing] / move[crossing]
        # Going past the first zero, and stopping each coefficient at its own, drops many at once.
        stops = np.append(np.sort(reach[crossing]), 1.0)
        lengths = stops[np.unique(np.geomspace(1, len(stops), 8).round().astype(int)) - 1]
        moves = np.where(reach <= lengths[:, None], -at, lengths[:, None] * move)
        values = moves @ slope + self._curvatures(moves.T) / 2
        return moves[values.argmin()], False

    def _curvatures(self, moves: Array) -> Array:
        found: Array = (moves * self._times(moves)).sum(axis=0)
        return found

    def _factor(self, free: Array, shift: float) -> tuple[Array, bool]:
        """Factorise a face's Hessian, with ``shift`` times the resolution added to it."""
        face = self._square[np.ix_(free, free)]
        face[np.diag_indices_from(face)] += shift * self._resolution[free]
        found: tuple[Array, bool] = scipy.linalg.cho_factor(
            face, overwrite_a=True, check_finite=False
        )
        return found


class DampedQuadratic(Quadratic):
    """Always gives a step, which is too short where the curvature is below the resolution."""

    def _solve(self, free: Array, slope: Array, pull: Array) -> Array:
        damping = 1.0
        while True:
            try:
                factor = self._factor(free, damping)
            except np.linalg.LinAlgError:  # rounding has outweighed the damping
                damping *= 10
            else:
                return np.asarray(scipy.linalg.cho_solve(factor, slope, check_finite=False))


class UndampedQuadratic(Quadratic):
    """Gives the true step, or raises `IllConditionedError`."""

    # The last face and its factor, which the next gradient is likely to need too.
    _last: tuple[bytes, tuple[Array, bool]] | None = None

    def _solve(self, free: Array, slope: Array, pull: Array) -> Array:
        if self._last is None or self._last[0] != free.tobytes():
            try:
                self._factor(free, -1)
            except np.linalg.LinAlgError:
                raise IllConditionedError from None
            self._last = free.tobytes(), self._factor(free, 0)
        return np.asarray(scipy.linalg.cho_solve(self._last[1], slope, check_finite=False))


class _Axes(NamedTuple):
    """The singular vectors of a face's root, in rows."""

    vectors: Array
    values: Array
    # How much rounding changes z along each.
    noise: Array
    is_flat: Array


class SvdQuadratic(UndampedQuadratic):
    """Gives the true step, from a singular value decomposition where the array will not do."""

    def __init__(self, hessian: Hessian, penalty: Penalty) -> None:
        super().__init__(hessian.square, hessian.resolution, penalty)
        self._root = hessian.root.factor / self._scale
        self._sizes = hessian.sizes / self._scale
        self._axes: tuple[bytes, _Axes] | None = None
        # Of the last face. See `Step`.
        self.uncertainty = 0.0

    def _times(self, vectors: Array) -> Array:
        return np.asarray(self._root.T @ (self._root @ vectors) + (self._penalty.l2 * vectors.T).T)

    def _curvatures(self, moves: Array) -> Array:
        found: Array = ((self._root @ moves) ** 2).sum(axis=0) + self._penalty.l2 @ moves**2
        return found

    def _solve(self, free: Array, slope: Array, pull: Array) -> Array:
        if self._axes is None or self._axes[0] != free.tobytes():
            try:
                self.uncertainty = 0.0
                return super()._solve(free, slope, pull)
            except IllConditionedError:
                self._axes = free.tobytes(), self._decompose(free)
        vectors, values, noise, is_flat = self._axes[1]
        self.uncertainty = float((noise / values)[~is_flat].max(initial=0)) * EPS / ROUNDING
        # Along a flat only the penalty has a slope, and the other directions' leak into it.
        pulls = vectors @ pull
        leak = _SVD_ERROR * noise * np.linalg.norm((pulls / values)[~is_flat])
        slopes = np.where(is_flat, pulls * (np.abs(pulls) > leak), vectors @ slope)
        found: Array = (slopes / values**2) @ vectors
        return found

    def _decompose(self, free: Array) -> _Axes:
        root = self._root[:, free]
        stacked = np.vstack([root, np.diag(np.sqrt(self._penalty.l2[free]))])
        triangle = np.linalg.qr(stacked, mode="r")
        _, values, vectors = np.linalg.svd(triangle)
        noise = ROUNDING * np.maximum(
            np.linalg.norm(vectors * self._sizes[free], axis=1), values[0]
        )
        of_rows = np.linalg.norm(root @ vectors.T, axis=0)
        is_flat = (values <= noise) | (of_rows <= np.minimum(_SVD_ERROR * noise, values / 2))
        return _Axes(vectors, np.maximum(values, noise), noise, is_flat)


class NewtonSystem:
    """Finds steps for one Hessian and one penalty, and keeps its factors for the next gradient."""

    def __init__(self, hessian: Hessian, penalty: Penalty) -> None:
        self.hessian = hessian
        self._penalty = penalty
        self._undamped = UndampedQuadratic(hessian.square, hessian.resolution, penalty)
        self._from_root: SvdQuadratic | None = None

    @property
    def is_ill_conditioned(self) -> bool:
        return self._from_root is not None

    def step(self, gradient: Array, w: Array, unit: float, *, may_read_rows: bool = True) -> Step:
        """Return Newton's step for a loss of the size ``unit``.

        Raise `IllConditionedError` if that takes more passes, unless it ``may_read_rows``.
        """
        hessian = self.hessian
        penalty = self._penalty
        start = None
        if penalty.nonsmooth.any():
            # The faces on the way may well be singular, though the last is not.
            start = DampedQuadratic(hessian.square, hessian.resolution, penalty).minimum(
                gradient, w
            )
        if self._from_root is None:
            try:
                return Step(self._undamped.minimum(gradient, w, start))
            except IllConditionedError:
                if not may_read_rows:
                    raise
            self._from_root = SvdQuadratic(hessian, penalty)
        root = hessian.root
        along_flats = root.null_vectors.T @ (gradient - penalty.l2 * w)
        sizes = np.linalg.norm(hessian.sizes[:, None] * root.null_vectors, axis=0)
        if (np.abs(along_flats) > sizes * np.sqrt(EPS * unit)).any():
            # That is no rounding. Some rows are so far off that their curvature has underflowed.
            return Step(
                DampedQuadratic(hessian.square, hessian.resolution, penalty).minimum(gradient, w)
            )
        move = self._from_root.minimum(gradient - along_flats @ root.null_coordinates, w, start)
        if not penalty.nonsmooth.any():
            shorter = _to_shortest(w + move, root, hessian.sizes, penalty.penalized)
            cost = np.sum((root.factor @ shorter) ** 2) + penalty.l2 @ shorter**2
            if cost <= ROUNDING * unit:
                move += shorter
        return Step(move, self._from_root.uncertainty)


def _to_shortest(w: Array, root: Factorization, sizes: Array, counts: Array) -> Array:
    """Return the move along the flats that makes the coefficients that ``counts`` the shortest.

    That is the limit of a vanishing penalty. The move is zero if it would cost too many digits.
    """
    count = root.null_vectors.shape[1]
    if not count:
        return np.zeros(len(w))
    # With one dependency in each vector, what is tiny is rounding. In the coefficient of a small
    # column, that would look like a way to shorten it.
    null_vectors = root.null_vectors * sizes[:, None]
    pivots = scipy.linalg.qr(null_vectors.T, mode="r", pivoting=True)[1][:count]
    null_vectors = np.linalg.solve(null_vectors[pivots].T, null_vectors.T).T
    null_vectors[np.abs(null_vectors) < _CANCELLATION * ROUNDING] = 0
    null_vectors /= sizes[:, None]
    lengths = np.linalg.norm(null_vectors[counts], axis=0)
    null_vectors = null_vectors[:, lengths > 0] / lengths[lengths > 0]
    move: Array = -null_vectors @ np.linalg.lstsq(null_vectors[counts], w[counts])[0]
    if np.linalg.norm(sizes * move) > _CANCELLATION * np.linalg.norm(sizes * w):
        return np.zeros(len(w))
    return move
