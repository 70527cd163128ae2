"""Means and spreads that add up, accurate however large the mean is beside the spread."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_cec._types import Array


class Weights(NamedTuple):
    """The weights of sparse rows: each entry's, and the sum over the rows."""

    of_entries: Array
    total: float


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
    def of_entries(
        cls, values: Array, groups: Array, size: int, length: int, weights: Weights | None = None
    ) -> "Moments":
        """Return the moments of ``size`` groups of ``length`` values. Those not given are zero."""

        def sums(terms: Array) -> Array:
            terms = terms if weights is None else terms * weights.of_entries
            real: Array = np.bincount(groups, terms.real, size)
            return real + 1j * np.bincount(groups, terms.imag, size) if is_complex else real

        is_complex = values.dtype.kind == "c"
        count: float = length
        given: Array = np.bincount(groups, minlength=size)
        if weights is not None:
            count = weights.total
            of_given = np.bincount(groups, weights.of_entries, size)
            given = np.where(given == length, count, of_given.clip(max=count))
        # Any one value of each group, so that a constant has no deviation at all.
        origins = np.zeros(size, values.dtype)
        origins[groups] = values
        with np.errstate(all="ignore"):
            deviations = values - origins[groups]
            offset = sums(deviations) / np.where(given > 0, given, 1)
            deviations -= offset[groups]
            mean_of_given = origins + offset
            share = given / count
            between = (np.abs(mean_of_given) * np.sqrt(share * (count - given))) ** 2
            return cls(count, mean_of_given * share, sums(np.abs(deviations) ** 2).real + between)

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
