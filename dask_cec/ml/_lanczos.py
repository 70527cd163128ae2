"""The leading eigenvectors of a symmetric matrix that has only products, repeated values and all.

One starting vector finds only one eigenvector of a repeated value. So once the values have
converged, a new start looks for others, until it is all but sure that none is left.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from dask_cec.ml._types import EPS, Array, MatVec

# The chance that a new start is too nearly orthogonal to a missed eigenvector to find it.
_CHANCE_TO_MISS = 1e-3
# Beyond twice the count, the basis has up to this many vectors, within this many entries.
_SPARE_VECTORS = 60
_MOST_ENTRIES = 1 << 24
_MOST_RESTARTS = 100

# Given Ritz values, largest first, it returns the residual at which each has converged.
Tolerance = Callable[[Array], Array]


def length(vector: Array) -> float:
    """Return the 2-norm. Unlike NumPy's, it does not overflow before the norm itself does."""
    return float(scipy.linalg.norm(vector, check_finite=False))


def without(vectors: Array, basis: Array) -> Array:
    """Project ``vectors`` off the orthonormal columns of ``basis``."""
    # The second time removes the first's rounding.
    for _ in range(2 if basis.size else 0):
        vectors = vectors - basis @ (basis.T @ vectors)
    return vectors


class _Krylov:
    """An orthonormal basis V with ``A @ V = V @ T + residual * outer(next, last axis)``."""

    def __init__(self, times: MatVec, known: Array, count: int, rng: np.random.Generator) -> None:
        """The basis stays orthogonal to the columns of ``known``."""
        self._times = times
        self._known = known
        self._rng = rng
        width = len(known)
        self._dimension = width - known.shape[1]
        spare = min(max(_MOST_ENTRIES // width - 2 * count, 10), _SPARE_VECTORS)
        self._capacity = min(2 * count + spare, self._dimension)
        self._kept = count + (self._capacity - count) // 3
        self._basis = np.empty((self._capacity + 1, width))
        self._projected = np.zeros((self._capacity + 1, self._capacity + 1))
        self._residual = 0.0
        self.size = 0
        self.restarts = 0
        self._basis[0] = self._random()

    def _random(self) -> Array:
        vector = without(self._rng.standard_normal(len(self._known)), self._known)
        vector = without(without(vector, self._basis[: self.size].T), self._known)
        found: Array = vector / np.linalg.norm(vector)
        return found

    @property
    def is_exhausted(self) -> bool:
        return self.size == self._dimension or self.restarts > _MOST_RESTARTS

    def extend(self) -> None:
        """Add a vector, for one product."""
        if self.size == self._capacity:
            self._restart()
        last = self.size
        basis = self._basis[: last + 1]
        product = without(self._times(basis[last]), self._known)
        whole = length(product)
        self._projected[last, last] = basis[last] @ product
        # Only the last two are in it, but for rounding and just after a restart.
        near = np.flatnonzero(self._projected[last, : last + 1])
        product -= self._projected[last, near] @ basis[near]
        before = np.inf
        while (residual := length(product)) < before / 2:
            product = without(product - (basis @ product) @ basis, self._known)
            before = residual
        self.size += 1
        self._residual = residual if residual > EPS * whole else 0.0
        self._projected[last, self.size] = self._projected[self.size, last] = self._residual
        if self._residual:
            self._basis[self.size] = product / residual
        elif not self.is_exhausted:
            self._basis[self.size] = self._random()

    def ritz(self) -> tuple[Array, Array, Array]:
        """Return the Ritz values, largest first, with their residuals and coordinates."""
        values, turn = np.linalg.eigh(self._projected[: self.size, : self.size])
        return values[::-1], self._residual * np.abs(turn[-1, ::-1]), turn[:, ::-1]

    def vectors(self, coordinates: Array) -> Array:
        found: Array = (coordinates.T @ self._basis[: self.size]).T
        return found

    def _restart(self) -> None:
        """Keep only the leading Ritz vectors."""
        values, _, turn = self.ritz()
        kept = self._kept
        self._basis[:kept] = self.vectors(turn[:, :kept]).T
        self._basis[kept] = self._basis[self.size]
        self._projected[:] = 0
        self._projected[:kept, :kept] = np.diag(values[:kept])
        self._projected[kept, :kept] = self._projected[:kept, kept] = (
            self._residual * turn[-1, :kept]
        )
        self.size = kept
        self.restarts += 1


def eigenpairs(
    times: MatVec, known: Array, count: int, tolerance: Tolerance, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the largest ``count`` eigenvalues and their vectors, apart from the ``known``."""
    krylov = _Krylov(times, known, count, rng)
    while True:
        krylov.extend()
        if krylov.size >= count:
            values, residuals, turn = krylov.ritz()
            if krylov.is_exhausted or (residuals <= tolerance(values))[:count].all():
                break
    values = values[:count]
    vectors = krylov.vectors(turn[:, :count])
    del krylov
    while (
        missed := _missed(times, np.hstack([known, vectors]), values, tolerance, rng)
    ) is not None:
        values = np.append(values, missed[0])
        order = np.argsort(-values, kind="stable")[:count]
        values = values[order]
        vectors = np.hstack([vectors, missed[1]])[:, order]
    return values, vectors


def _missed(
    times: MatVec, known: Array, found: Array, tolerance: Tolerance, rng: np.random.Generator
) -> tuple[Array, Array] | None:
    """Return eigenpairs that belong among the ``found`` values, as copies of them, if any do."""
    errors = tolerance(found)
    # A copy of the last value would change nothing, and nor would one of a value that is unsure.
    least = found[np.isfinite(errors)][-1]
    least += 2 * errors[np.isfinite(errors)][-1]
    if not (found > least).any() or known.shape[0] == known.shape[1]:
        return None
    sought = found[found > least][-1]
    krylov = _Krylov(times, known, len(found), rng)
    # A random start has about 1 / sqrt(width) of any unit vector. Of an eigenvector with the value
    # `sought` or more, the latest basis vector has at least this many times as much as the start.
    growth = 1.0
    needed = np.sqrt(len(known)) / _CHANCE_TO_MISS
    while True:
        krylov.extend()
        values, residuals, turn = krylov.ritz()
        above = min(int((values > least).sum()), len(found))
        if above:
            allowed = tolerance(np.append(found[0], values))[1:]
            if krylov.is_exhausted or (residuals <= allowed)[:above].all():
                return values[:above], krylov.vectors(turn[:, :above])
            continue
        # This is the ratio of one Lanczos polynomial to the one before, at `sought`.
        shrink = float(residuals @ (np.abs(turn[-1]) / (sought - values)))
        if krylov.is_exhausted or growth >= needed * shrink:
            return None
        growth /= shrink
