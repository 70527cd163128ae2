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
# Beyond twice the number of eigenvectors wanted, the basis has up to this many vectors.
_SPARE_VECTORS = 60
# It has fewer spare vectors where they would take it past this many entries.
_MAX_BASIS_ENTRIES = 1 << 24
# After this many restarts the vectors are returned as they are, for the caller to check.
_MAX_RESTARTS = 100

# Given Ritz values, largest first, it returns the residual at which each has converged.
Tolerance = Callable[[Array], Array]


def norm(vector: Array) -> float:
    """Return the 2-norm. Unlike NumPy's, it does not overflow before the norm itself does."""
    return float(scipy.linalg.norm(vector, check_finite=False))


def project_out(vectors: Array, basis: Array) -> Array:
    """Project ``vectors`` off the orthonormal columns of ``basis``."""
    # The second time removes the first's rounding.
    for _ in range(2 if basis.size else 0):
        vectors = vectors - basis @ (basis.T @ vectors)
    return vectors


class _Krylov:
    """The basis of a thick-restart Lanczos iteration.

    It is an orthonormal V with ``A @ V = V @ T + residual * outer(next, last axis)``.
    """

    def __init__(self, times: MatVec, known: Array, count: int, rng: np.random.Generator) -> None:
        """The basis stays orthogonal to the columns of ``known``."""
        self._times = times
        self._known = known
        self._rng = rng
        width = len(known)
        self._dimension = width - known.shape[1]
        spare = min(max(_MAX_BASIS_ENTRIES // width - 2 * count, 10), _SPARE_VECTORS)
        self._capacity = min(2 * count + spare, self._dimension)
        self._kept = count + (self._capacity - count) // 3
        self._basis = np.empty((self._capacity + 1, width))
        self._projected = np.zeros((self._capacity + 1, self._capacity + 1))
        self._residual = 0.0
        self.size = 0
        self.restarts = 0
        self._basis[0] = self._random_direction()

    def _random_direction(self) -> Array:
        """Return a random unit vector that is orthogonal to the basis and to the known vectors."""
        vector = self._rng.standard_normal(len(self._known))
        vector = project_out(vector, self._known)
        vector = project_out(vector, self._basis[: self.size].T)
        vector = project_out(vector, self._known)
        return np.asarray(vector / np.linalg.norm(vector))

    @property
    def is_exhausted(self) -> bool:
        """Whether the basis spans all that is left, or has been restarted too often."""
        return self.size == self._dimension or self.restarts > _MAX_RESTARTS

    def extend(self) -> None:
        """Add a vector, for one product."""
        if self.size == self._capacity:
            self._restart()
        last = self.size
        basis = self._basis[: last + 1]
        product = project_out(self._times(basis[last]), self._known)
        product_norm = norm(product)
        self._projected[last, last] = basis[last] @ product
        # Only the last two are in it, but for rounding and just after a restart.
        coupled = np.flatnonzero(self._projected[last, : last + 1])
        product -= self._projected[last, coupled] @ basis[coupled]
        # Reorthogonalise for as long as that takes much away.
        previous = np.inf
        residual = norm(product)
        while residual < previous / 2:
            product = project_out(product - (basis @ product) @ basis, self._known)
            previous = residual
            residual = norm(product)
        self.size += 1
        self._residual = residual if residual > EPS * product_norm else 0.0
        self._projected[last, self.size] = self._projected[self.size, last] = self._residual
        if self._residual:
            self._basis[self.size] = product / residual
        elif not self.is_exhausted:
            self._basis[self.size] = self._random_direction()

    def ritz(self) -> tuple[Array, Array, Array]:
        """Return the Ritz values, largest first, with their residuals and coordinates."""
        values, rotation = np.linalg.eigh(self._projected[: self.size, : self.size])
        return values[::-1], self._residual * np.abs(rotation[-1, ::-1]), rotation[:, ::-1]

    def vectors(self, coordinates: Array) -> Array:
        """Return the vectors that have these coordinates in the basis, in columns."""
        return np.asarray((coordinates.T @ self._basis[: self.size]).T)

    def _restart(self) -> None:
        """Keep only the leading Ritz vectors."""
        values, _, rotation = self.ritz()
        kept = self._kept
        self._basis[:kept] = self.vectors(rotation[:, :kept]).T
        self._basis[kept] = self._basis[self.size]
        self._projected[:] = 0
        self._projected[:kept, :kept] = np.diag(values[:kept])
        coupling = self._residual * rotation[-1, :kept]
        self._projected[kept, :kept] = coupling
        self._projected[:kept, kept] = coupling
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
            values, residuals, rotation = krylov.ritz()
            if krylov.is_exhausted or (residuals <= tolerance(values))[:count].all():
                break
    values = values[:count]
    vectors = krylov.vectors(rotation[:, :count])
    del krylov
    while True:
        missed = _missed_eigenpairs(times, np.hstack([known, vectors]), values, tolerance, rng)
        if missed is None:
            return values, vectors
        missed_values, missed_vectors = missed
        values = np.append(values, missed_values)
        order = np.argsort(-values, kind="stable")[:count]
        values = values[order]
        vectors = np.hstack([vectors, missed_vectors])[:, order]


def _missed_eigenpairs(
    times: MatVec, known: Array, converged: Array, tolerance: Tolerance, rng: np.random.Generator
) -> tuple[Array, Array] | None:
    """Return further eigenpairs that repeat the ``converged`` values, if there are any."""
    errors = tolerance(converged)
    # A copy of the last value would change nothing, and nor would one of a value that is unsure.
    threshold = converged[np.isfinite(errors)][-1]
    threshold += 2 * errors[np.isfinite(errors)][-1]
    if not (converged > threshold).any() or known.shape[0] == known.shape[1]:
        return None
    sought = converged[converged > threshold][-1]
    krylov = _Krylov(times, known, len(converged), rng)
    # A random start has about 1 / sqrt(width) of any unit vector. Of an eigenvector with the value
    # `sought` or more, the latest basis vector has at least this many times as much as the start.
    growth = 1.0
    needed = np.sqrt(len(known)) / _CHANCE_TO_MISS
    while True:
        krylov.extend()
        values, residuals, rotation = krylov.ritz()
        missed_count = min(int((values > threshold).sum()), len(converged))
        if missed_count:
            allowed = tolerance(np.append(converged[0], values))[1:]
            if krylov.is_exhausted or (residuals <= allowed)[:missed_count].all():
                return values[:missed_count], krylov.vectors(rotation[:, :missed_count])
            continue
        # This is the ratio of one Lanczos polynomial to the one before, at `sought`.
        shrink = float(residuals @ (np.abs(rotation[-1]) / (sought - values)))
        if krylov.is_exhausted or growth >= needed * shrink:
            return None
        growth /= shrink
