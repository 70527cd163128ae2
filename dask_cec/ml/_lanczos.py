"""The leading eigenvectors of a symmetric matrix that has only products, repeated values and all.

Each product takes a block of vectors, since a pass over the rows costs little more for that. A
block finds only as many eigenvectors of a repeated value as it has vectors. So if it finds that
many, a new start looks for others, until it is all but sure that none is left.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from dask_cec.ml._types import EPS, Array, MatVec

# The chance that a new start is too nearly orthogonal to a missed eigenvector to find it.
_CHANCE_TO_MISS = 1e-3
# Beyond twice the number of eigenvectors wanted, the basis has up to this many blocks.
_SPARE_BLOCKS = 60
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
    """The basis of a thick-restart block Lanczos iteration.

    It is orthonormal, and A times its first ``size`` vectors lies within it. The rest are the block
    that is to be multiplied next. ``_projected`` is what is known of A in that basis.
    """

    def __init__(
        self, times: MatVec, known: Array, count: int, block: int, rng: np.random.Generator
    ) -> None:
        """The basis stays orthogonal to the columns of ``known``."""
        self._times = times
        self._known = known
        self._rng = rng
        width = len(known)
        self._dimension = width - known.shape[1]
        room = _MAX_BASIS_ENTRIES // width - 2 * count
        spare = min(max(room, 10, 3 * block), _SPARE_BLOCKS * block)
        self._capacity = min(2 * count + spare, self._dimension)
        self._kept = count + (self._capacity - count) // 3
        self._basis = np.empty((self._capacity + block, width))
        self._projected = np.zeros((len(self._basis), len(self._basis)))
        self.size = 0
        self.restarts = 0
        # How many vectors the basis has.
        self._end = 0
        for _ in range(min(block, self._dimension)):
            self._append(self._random_direction())

    def _append(self, vector: Array) -> None:
        self._basis[self._end] = vector
        self._end += 1

    def _random_direction(self) -> Array:
        """Return a random unit vector that is orthogonal to the basis and to the known vectors."""
        vector = self._rng.standard_normal(len(self._known))
        vector = project_out(vector, self._known)
        vector = project_out(vector, self._basis[: self._end].T)
        vector = project_out(vector, self._known)
        return np.asarray(vector / np.linalg.norm(vector))

    @property
    def is_exhausted(self) -> bool:
        """Whether the basis spans all that is left, or has been restarted too often."""
        return self.size == self._dimension or self.restarts > _MAX_RESTARTS

    def extend(self) -> None:
        """Add a block, for one product."""
        if self._end > self._capacity:
            self._restart()
        block = slice(self.size, self._end)
        basis = self._basis[: self._end]
        products = np.array(project_out(self._times(basis[block].T), self._known).T, order="C")
        product_norms = list(map(norm, products))
        square = products @ basis[block].T
        self._projected[block, block] = square / 2 + square.T / 2
        # Only the last two blocks are in them, but for rounding and just after a restart.
        coupled = np.flatnonzero(self._projected[block, : self._end].any(axis=0))
        products -= self._projected[block, coupled] @ basis[coupled]
        remaining_norms = list(map(norm, products))
        products -= (products @ basis.T) @ basis
        self.size = self._end
        for n, product in enumerate(project_out(products.T, self._known).T):
            self._add_remainder(block.start + n, product, product_norms[n], remaining_norms[n])

    def _add_remainder(self, source: int, rest: Array, whole_norm: float, previous: float) -> None:
        """Add what is new in a vector's product. Its norm was ``previous`` a step ago."""
        newest = slice(self.size, self._end)
        coupling = self._basis[newest] @ rest
        self._projected[source, newest] = self._projected[newest, source] = coupling
        if self._end == self._dimension:
            return
        rest = rest - coupling @ self._basis[newest]
        # Reorthogonalise for as long as that takes much away.
        basis = self._basis[: self._end]
        residual = norm(rest)
        while residual < previous / 2:
            rest = project_out(rest - (basis @ rest) @ basis, self._known)
            previous = residual
            residual = norm(rest)
        if residual > EPS * whole_norm:
            self._projected[source, self._end] = self._projected[self._end, source] = residual
            self._append(rest / residual)
        else:
            self._append(self._random_direction())

    def ritz(self) -> tuple[Array, Array, Array]:
        """Return the Ritz values, largest first, with their residuals and coordinates."""
        values, rotation = np.linalg.eigh(self._projected[: self.size, : self.size])
        rotation = rotation[:, ::-1]
        residuals = np.hypot.reduce(self._coupling(rotation), axis=0, initial=0)
        return values[::-1], residuals, rotation

    def _coupling(self, coordinates: Array) -> Array:
        """Return how much of the next block is in the products of these vectors."""
        return np.asarray(self._projected[self.size : self._end, : self.size] @ coordinates)

    def vectors(self, coordinates: Array) -> Array:
        """Return the vectors that have these coordinates in the basis, in columns."""
        return np.asarray((coordinates.T @ self._basis[: self.size]).T)

    def _restart(self) -> None:
        """Keep only the leading Ritz vectors."""
        values, _, rotation = self.ritz()
        kept = self._kept
        end = kept + self._end - self.size
        coupling = self._coupling(rotation[:, :kept])
        self._basis[:kept] = self.vectors(rotation[:, :kept]).T
        self._basis[kept:end] = self._basis[self.size : self._end]
        self._projected[:] = 0
        self._projected[:kept, :kept] = np.diag(values[:kept])
        self._projected[kept:end, :kept] = coupling
        self._projected[:kept, kept:end] = coupling.T
        self.size = kept
        self._end = end
        self.restarts += 1


def eigenpairs(
    times: MatVec,
    known: Array,
    count: int,
    block: int,
    tolerance: Tolerance,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return the largest ``count`` eigenvalues and their vectors, apart from the ``known``."""
    krylov = _Krylov(times, known, count, block, rng)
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
        missed = _missed_eigenpairs(
            times, np.hstack([known, vectors]), values, block, tolerance, rng
        )
        if missed is None:
            return values, vectors
        missed_values, missed_vectors = missed
        values = np.append(values, missed_values)
        order = np.argsort(-values, kind="stable")[:count]
        values = values[order]
        vectors = np.hstack([vectors, missed_vectors])[:, order]


def _missed_eigenpairs(
    times: MatVec,
    known: Array,
    converged: Array,
    block: int,
    tolerance: Tolerance,
    rng: np.random.Generator,
) -> tuple[Array, Array] | None:
    """Return further eigenpairs that repeat the ``converged`` values, if there are any."""
    errors = tolerance(converged)
    # A copy of the last value would change nothing, and nor would one of a value that is unsure.
    threshold = converged[np.isfinite(errors)][-1]
    threshold += 2 * errors[np.isfinite(errors)][-1]
    is_alike = np.abs(converged[:, None] - converged) <= 2 * np.maximum.outer(errors, errors)
    may_repeat = (converged > threshold) & (is_alike.sum(axis=1) >= block)
    if not may_repeat.any() or known.shape[0] == known.shape[1]:
        return None
    sought = converged[may_repeat][-1]
    krylov = _Krylov(times, known, len(converged), 1, rng)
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
