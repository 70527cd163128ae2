"""Means and spreads that add up, accurate however large the mean is beside the spread."""

from dataclasses import dataclass

import numpy as np

from dask_cec._types import Array


@dataclass(frozen=True)
class Moments:
    """The count, mean and spread of some values. Adding two gives those of all their values."""

    count: int
    mean: Array
    squares: Array  # of the deviations from the mean

    @classmethod
    def of(cls, values: Array) -> "Moments":
        """Return the moments along the first axis, which is not empty."""
        with np.errstate(all="ignore"):
            # From the first value, so that a constant has no deviation at all.
            deviations = values - values[0]
            offset = deviations.mean(axis=0)
            deviations -= offset
            squares = np.einsum("ij,ij->j", deviations.conj(), deviations).real
            return cls(len(values), values[0] + offset, squares)

    @classmethod
    def of_entries(cls, values: Array, groups: Array, size: int, count: int) -> "Moments":
        """Return the moments of ``size`` groups of ``count`` values. Those not given are zero."""

        def sums(terms: Array) -> Array:
            real: Array = np.bincount(groups, terms.real, size)
            return real + 1j * sums(terms.imag) if terms.dtype.kind == "c" else real

        given = np.bincount(groups, minlength=size)
        # Any one value of each group, so that a constant has no deviation at all.
        origins = np.zeros(size, values.dtype)
        origins[groups] = values
        with np.errstate(all="ignore"):
            deviations = values - origins[groups]
            offset = sums(deviations) / np.maximum(given, 1)
            deviations -= offset[groups]
            mean_of_given = origins + offset
            share = given / count
            between = (np.abs(mean_of_given) * np.sqrt(share * (count - given))) ** 2
            return cls(count, mean_of_given * share, sums(np.abs(deviations) ** 2) + between)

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
