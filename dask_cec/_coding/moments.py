"""Folds for means and spreads, accurate however large the mean is beside the spread."""

from dataclasses import dataclass, replace

import numpy as np

from dask_cec._coding.folds import Where
from dask_cec._kernels.csr import Csr
from dask_cec._types import Array

# A decoded entry is off by well under this many roundings of its row's norm.
_DECODE_ROUNDINGS = 100


@dataclass(frozen=True)
class Moments:
    """Adding two gives those of all their values together."""

    count: int
    mean: Array
    squares: Array  # of the deviations from the mean

    @classmethod
    def of(cls, values: Array) -> "Moments":
        """Along the first axis, which is not empty."""
        with np.errstate(all="ignore"):
            # From the first value, so that a constant has no deviation at all.
            deviations = values - values[0]
            offset = deviations.mean(axis=0)
            deviations -= offset
            squares = np.einsum("ij,ij->j", deviations.conj(), deviations).real
            return cls(len(values), values[0] + offset, squares)

    @classmethod
    def of_entries(cls, values: Array, groups: Array, size: int, count: int) -> "Moments":
        """Of ``size`` groups that have ``count`` values each, those not given being zero."""

        def sums(terms: Array) -> Array:
            real: Array = np.bincount(groups, terms.real, size)
            return real + 1j * sums(terms.imag) if terms.dtype.kind == "c" else real

        given = np.bincount(groups, minlength=size)
        some = np.zeros(size, values.dtype)
        with np.errstate(all="ignore"):
            some[groups] = values
            deviations = values - some[groups]
            offset = sums(deviations) / np.maximum(given, 1)
            deviations -= offset[groups]
            mean = some + offset
            share = given / count
            between = (np.abs(mean) * np.sqrt(share * (count - given))) ** 2
            return cls(count, mean * share, sums(np.abs(deviations) ** 2) + between)

    def __add__(self, other: "Moments | None") -> "Moments":
        if other is None:
            return self
        count = self.count + other.count
        gap = other.mean - self.mean
        between = np.abs(gap) ** 2 * (self.count * other.count / count)
        mean = self.mean + gap * (other.count / count)
        return Moments(count, mean, self.squares + other.squares + between)

    __radd__ = __add__

    def pooled(self) -> "Moments":
        """Return the moments of all the columns as one."""
        means = Moments.of(self.mean[:, None])
        squares = self.squares.sum() + self.count * means.squares[0]
        return Moments(self.count * means.count, means.mean[0], squares)

    def without_noise(self, noise: Array | float, constant: Array | bool = True) -> "Moments":
        return Moments(self.count, self.mean, self.squares * ~(constant & (self.squares <= noise)))


@dataclass(frozen=True)
class ColumnMoments:
    """Decoded rows are kept apart, since their rounding would make a constant column vary."""

    exact: Moments | None
    decoded: Moments | None
    noise: float

    def __add__(self, other: "ColumnMoments") -> "ColumnMoments":
        return ColumnMoments(
            self.exact + other.exact if self.exact else other.exact,
            self.decoded + other.decoded if self.decoded else other.decoded,
            self.noise + other.noise,
        )

    def total(self) -> Moments:
        if self.decoded is None:
            assert self.exact is not None
            return self.exact
        constant = True if self.exact is None else self.exact.squares == 0
        found = (self.decoded + self.exact).without_noise(self.noise, constant)
        if self.exact is None:
            return found
        return replace(found, mean=np.where(found.squares == 0, self.exact.mean, found.mean))


def _noise(rows: Array, where: Where) -> Array:
    squares: Array = np.vecdot(rows, rows).real * (_DECODE_ROUNDINGS * where.rounding) ** 2
    return squares


def of_columns(rows: Array | Csr, where: Where) -> tuple[ColumnMoments, None]:
    if isinstance(rows, Csr):
        found = Moments.of_entries(rows.data, rows.indices, rows.width, len(rows))
        return ColumnMoments(found, None, 0.0), None
    if not where.rounding:
        return ColumnMoments(Moments.of(rows), None, 0.0), None
    return ColumnMoments(None, Moments.of(rows), float(_noise(rows, where).sum())), None


def of_rows(rows: Array | Csr, where: Where) -> tuple[list[tuple[slice | Array, Moments]], None]:
    if isinstance(rows, Csr):
        found = Moments.of_entries(rows.data, rows.row_of_each_entry(), *rows.shape)
        return [(where.rows, found)], None
    found = Moments.of(rows.T)
    return [
        (where.rows, found.without_noise(_noise(rows, where)) if where.rounding else found)
    ], None


def joined(parts: list[tuple[slice | Array, Moments]], rows: int) -> Moments:
    """Put what `of_rows` found in the matrix's order."""
    first = parts[0][1]
    mean = np.empty(rows, first.mean.dtype)
    squares = np.empty(rows)
    for place, part in parts:
        mean[place] = part.mean
        squares[place] = part.squares
    return Moments(first.count, mean, squares)
