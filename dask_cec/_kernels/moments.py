"""Means and spreads that add up, accurate however large the mean is beside the spread."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dask_cec._types import Array


class EntryMoments(NamedTuple):
    """For each row or column of a sparse matrix, the moments of the entries that it stores."""

    counts: Array
    means: Array
    squares: Array

    @classmethod
    def of(cls, values: Array, groups: Array, size: int, weights: Array | None = None) -> Self:
        """``groups`` says which of ``size`` rows or columns each of the values is in."""

        def sums(terms: Array) -> Array:
            terms = terms if weights is None else terms * weights
            real: Array = np.bincount(groups, terms.real, size)
            if terms.dtype.kind == "c":
                return np.asarray(real + 1j * np.bincount(groups, terms.imag, size))
            return real

        counts = np.bincount(groups, weights, size)
        # Any one value of each group, so that a constant has no deviation at all.
        origins = np.zeros(size, values.dtype)
        origins[groups] = values
        with np.errstate(all="ignore"):
            deviations = values - origins[groups]
            offsets = sums(deviations) / np.where(counts > 0, counts, 1)
            deviations -= offsets[groups]
            return cls(counts, origins + offsets, sums(np.abs(deviations) ** 2))


@dataclass(frozen=True)
class Moments:
    """The count, mean and spread of some values. Adding two gives those of all their values."""

    # Their number, or the sum of their weights.
    count: float
    mean: Array
    squares: Array  # of the deviations from the mean

    @classmethod
    def of(cls, values: Array, weights: Array | None = None) -> "Moments":
        """Return the moments along the first axis, which is not empty. Weights are above 0."""
        with np.errstate(all="ignore"):
            # From the first value, so that a constant has no deviation at all.
            deviations = values - values[0]
            if weights is None:
                count: float = len(values)
                offset = deviations.mean(axis=0)
            else:
                count = float(weights.sum())
                offset = weights @ deviations / count
            deviations -= offset
            if weights is not None:
                deviations *= np.sqrt(weights)[:, None]
            squares = np.einsum("ij,ij->j", deviations.conj(), deviations).real
            return cls(count, values[0] + offset, squares)

    @classmethod
    def with_zeros(cls, given: EntryMoments, count: float) -> "Moments":
        """Return the moments of groups of ``count`` values, of which those not given are zero."""
        share = given.counts / count
        with np.errstate(all="ignore"):
            between = (np.abs(given.means) * np.sqrt(share * (count - given.counts))) ** 2
            return cls(count, given.means * share, given.squares + between)

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        gap = other.mean - self.mean
        between = np.abs(gap) ** 2 * (self.count * other.count / count)
        mean = self.mean + gap * (other.count / count)
        return Moments(count, mean, self.squares + other.squares + between)

    def pooled(self) -> "Moments":
        """Return the moments of all the columns as one."""
        means = Moments.of(self.mean[:, None])
        squares = self.squares.sum() + self.count * means.squares[0]
        return Moments(self.count * means.count, means.mean[0], squares)
