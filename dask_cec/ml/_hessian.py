"""A loss's Hessian as an array, and a factor of it that keeps the digits which the array has lost.

Squaring the rows rounds away any curvature below about 1e-16 of the largest. A product with the
Hessian multiplies by the rows twice, and so sees down to 1e-32.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_cec.ml._caching import cached_property
from dask_cec.ml._types import EPS, ROUNDING, Array, MatVec

# With the diagonal scaled to 1, the array gives an eigenvalue this large to about six digits.
RESOLVED_EIGENVALUE = 1e-10
# A curvature that is measured again is sure down to this share of the largest beside it.
_REMEASURED_RANGE = 1e-4
# The floor of a diagonal entry, as a share of a typical one. Rows of 1e38 that have stopped
# curving leave no less than this.
_MIN_DIAGONAL = 1e-80
# The most passes that measure small curvatures again. Each resolves several more decades, of the
# twenty that lie below those of the array.
_MAX_REMEASUREMENTS = 6


def rounding_curvature(sizes: Array) -> Array:
    """Return the curvature below which the gradient's rounding would seem to promise a gain.

    It matters only for a column whose mean is far larger than its spread.
    """
    return (EPS * sizes) ** 2 / RESOLVED_EIGENVALUE


class Factorization(NamedTuple):
    """A Hessian as ``factor.T @ factor``, and its null space."""

    factor: Array
    # In its columns, the directions that change no row's z by more than rounding.
    null_vectors: Array
    # Its rows give a vector's coordinates along those.
    null_coordinates: Array


@dataclass(eq=False)
class Hessian:
    """A loss's Hessian, without the penalty."""

    matrix: Array
    # Multiplies by it more accurately than ``matrix`` does, for a pass over the rows.
    times: MatVec
    # The square root of the diagonal, as it would be with no centring. Rounding follows this.
    sizes: Array

    @cached_property
    def resolution(self) -> Array:
        """For each coefficient, the least curvature that the array can be trusted with."""
        return np.maximum(
            RESOLVED_EIGENVALUE * self.matrix.diagonal(), rounding_curvature(self.sizes)
        )

    @cached_property
    def factorization(self) -> Factorization:
        """Its factor, with the smallest curvatures measured again from the rows in a few passes."""
        scale = np.sqrt(self.matrix.diagonal())[:, None]
        values, vectors = np.linalg.eigh(self.matrix / scale / scale.T)
        basis = vectors / scale
        is_unresolved = values < self.resolution @ basis**2
        noise = self._score_rounding(basis)
        largest = np.inf
        for _ in range(_MAX_REMEASUREMENTS):
            if not is_unresolved.any():
                break
            previous_largest = largest
            largest = self._remeasure(basis, values, noise, is_unresolved)
            are_all_null = (values <= noise**2)[is_unresolved].all()
            if are_all_null or largest > previous_largest / 10:
                break
            product_rounding = noise[is_unresolved].max() * np.sqrt(largest)
            is_unresolved &= values < max(product_rounding, _REMEASURED_RANGE * largest)
        is_null = values <= noise**2
        coordinates = np.linalg.inv(basis * scale) * scale.T
        factor = np.sqrt(values[~is_null, None]) * coordinates[~is_null]
        return Factorization(factor, basis[:, is_null], coordinates[is_null])

    def _remeasure(self, basis: Array, values: Array, noise: Array, is_unresolved: Array) -> float:
        """Correct the unresolved directions, their curvatures and their noise, in place.

        This takes one pass. Return the largest curvature that they had, which the error of the new
        ones follows.
        """
        unresolved = basis[:, is_unresolved]
        resolved = basis[:, ~is_unresolved]
        products = self.times(unresolved)
        projected = unresolved.T @ products
        # Take out what they have in common with the resolved directions.
        coupling = resolved.T @ products
        shares = coupling / values[~is_unresolved, None]
        schur = projected - coupling.T @ shares
        values[is_unresolved], rotation = np.linalg.eigh((schur + schur.T) / 2)
        basis[:, is_unresolved] = (unresolved - resolved @ shares) @ rotation
        # A mixture keeps the rounding of its parts, even where their entries cancel.
        noise[is_unresolved] = np.sqrt(self._score_rounding(unresolved) ** 2 @ rotation**2)
        return float(np.abs(projected).max())

    def _score_rounding(self, directions: Array) -> Array:
        """Return how much rounding changes z along each direction."""
        return np.asarray(ROUNDING * np.linalg.norm(self.sizes[:, None] * directions, axis=0))


def hessian_of(
    matrix: Array, times: MatVec, offsets: Array, typical_diagonal: Array, is_shift_invariant: Array
) -> Hessian:
    """Return a Hessian that can be solved with. ``matrix`` is changed.

    ``offsets`` is what centring has taken off the diagonal. A feature ``is_shift_invariant`` if
    adding the same to its coefficients for all classes changes nothing that matters.
    """
    diagonal = np.diag_indices_from(matrix)
    # Where every row's curvature has underflowed, this keeps a step finite.
    matrix[diagonal] = np.maximum(matrix[diagonal], _MIN_DIAGONAL * typical_diagonal)

    # Any curvature along such a shift will do, since the gradient has no part in it.
    features = len(is_shift_invariant)
    classes = len(matrix) // features
    mean_diagonal = matrix[diagonal].reshape(features, classes).mean(axis=1)
    added = np.where(is_shift_invariant, mean_diagonal / classes, 0)
    blocks = matrix.reshape(features, classes, features, classes)
    feature = np.arange(features)
    blocks[feature, :, feature, :] += added[:, None, None]

    def times_with_added(vectors: Array) -> Array:
        sums = vectors.reshape(features, classes, -1).sum(axis=1)
        return np.asarray(times(vectors) + (added[:, None] * sums).repeat(classes, axis=0))

    return Hessian(matrix, times_with_added, np.sqrt(matrix[diagonal] + offsets))
