"""A loss's Hessian as an array, and a root of it that keeps the digits which the array has lost.

Squaring the rows rounds away any curvature below about 1e-16 of the largest. A product with the
Hessian multiplies by the rows twice, and so sees down to 1e-32.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_cec.ml._types import EPS, ROUNDING, Array, MatVec

# With the diagonal scaled to 1, the array gives an eigenvalue this large to about six digits.
_RESOLVED = 1e-10
# A curvature that is measured again is sure down to this share of the largest beside it.
_SURE = 1e-4
# Of a typical diagonal entry. Rows of 1e38 that have stopped curving leave no less than this.
_LEAST_DIAGONAL = 1e-80
# Each round resolves several more decades, of the twenty that lie below that.
_MOST_ROUNDS = 6


def rounding_curvature(sizes: Array) -> Array:
    """Return the curvature below which the gradient's rounding would seem to promise a gain.

    It matters only for a column whose mean is far larger than its spread.
    """
    return (EPS * sizes) ** 2 / _RESOLVED


class Factorization(NamedTuple):
    """``factor.T @ factor`` is the Hessian."""

    factor: Array
    # In its columns, the directions that change no row's z by more than rounding.
    null_vectors: Array
    # Its rows give a vector's coordinates along those.
    null_coordinates: Array


@dataclass(eq=False)
class Hessian:
    """``sizes`` is the square root of the diagonal, as it would be with no centring."""

    square: Array
    times: MatVec
    sizes: Array

    @cached_property
    def resolution(self) -> Array:
        """For each coefficient, the least curvature that the array can be trusted with."""
        return np.maximum(_RESOLVED * self.square.diagonal(), rounding_curvature(self.sizes))

    @cached_property
    def root(self) -> Factorization:
        """Measure the smallest curvatures again from the rows, in a few passes."""
        scale = np.sqrt(self.square.diagonal())[:, None]
        values, vectors = np.linalg.eigh(self.square / scale / scale.T)
        basis = vectors / scale
        is_unsure = values < self.resolution @ basis**2
        noise = self._noise(basis)
        largest = np.inf
        for _ in range(_MOST_ROUNDS):
            if not is_unsure.any():
                break
            before = largest
            largest = self._measure(basis, values, noise, is_unsure)
            if (values <= noise**2)[is_unsure].all() or largest > before / 10:
                break
            is_unsure &= values < max(noise[is_unsure].max() * np.sqrt(largest), _SURE * largest)
        is_flat = values <= noise**2
        coordinates = np.linalg.inv(basis * scale) * scale.T
        factor = np.sqrt(values[~is_flat, None]) * coordinates[~is_flat]
        return Factorization(factor, basis[:, is_flat], coordinates[is_flat])

    def _measure(self, basis: Array, values: Array, noise: Array, is_unsure: Array) -> float:
        """Correct the unsure directions, their curvatures and their noise in place, in one pass.

        Return the largest curvature that they had, which the error of the new ones follows.
        """
        unsure = basis[:, is_unsure]
        sure = basis[:, ~is_unsure]
        products = self.times(unsure)
        among = unsure.T @ products
        # Take out what they have in common with the sure directions.
        common = sure.T @ products
        shares = common / values[~is_unsure, None]
        rest = among - common.T @ shares
        values[is_unsure], turn = np.linalg.eigh((rest + rest.T) / 2)
        basis[:, is_unsure] = (unsure - sure @ shares) @ turn
        # A mixture keeps the rounding of its parts, even where their entries cancel.
        noise[is_unsure] = np.sqrt(self._noise(unsure) ** 2 @ turn**2)
        return float(np.abs(among).max())

    def _noise(self, directions: Array) -> Array:
        """Return how much rounding changes z along each direction."""
        found: Array = ROUNDING * np.linalg.norm(self.sizes[:, None] * directions, axis=0)
        return found


def hessian_of(
    square: Array, times: MatVec, offsets: Array, guess: Array, is_loose: Array
) -> Hessian:
    """Return a Hessian that can be solved with. ``square`` is changed.

    ``offsets`` is what centring has taken off the diagonal, and ``guess`` a typical diagonal.
    A line ``is_loose`` if adding the same to all its classes changes nothing that matters.
    """
    diagonal = np.diag_indices_from(square)
    # Where every row's curvature has underflowed, the guess keeps a step finite.
    square[diagonal] = np.maximum(square[diagonal], _LEAST_DIAGONAL * guess)
    lines = len(is_loose)
    classes = len(square) // lines
    # Any curvature along such a direction will do, since the gradient has no part in it.
    added = is_loose * square[diagonal].reshape(lines, classes).mean(axis=1) / classes
    each = np.arange(lines)
    square.reshape(lines, classes, lines, classes)[each, :, each, :] += added[:, None, None]

    def completed(vectors: Array) -> Array:
        sums = vectors.reshape(lines, classes, -1).sum(axis=1)
        found: Array = times(vectors) + (added[:, None] * sums).repeat(classes, axis=0)
        return found

    return Hessian(square, completed, np.sqrt(square[diagonal] + offsets))
