"""Row vectors that a worker works out from the row data in the store, so that nothing is sent."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dask_cec._types import Array

# Given the number of an array of row data and some rows, it returns their entries, with two axes.
Read = Callable[[int, range], Array]


class RowRule(ABC):
    """It travels by plain pickle, and holds nothing that grows with the rows."""

    @abstractmethod
    def values(self, read: Read, rows: range) -> Array:
        """Return the entries of these rows of the matrix."""


@dataclass(frozen=True)
class Stored(RowRule):
    """An array of row data as it is."""

    number: int
    has_one_axis: bool

    def values(self, read: Read, rows: range) -> Array:
        values = read(self.number, rows)
        return values[:, 0] if self.has_one_axis else values


@dataclass(frozen=True)
class Lookup(RowRule):
    """The entry of ``results`` for each row's place among the sorted ``keys``.

    ``results`` has one more entry, for a value that is none of them.
    """

    source: RowRule
    keys: Array
    results: Array

    def values(self, read: Read, rows: range) -> Array:
        values = self.source.values(read, rows)
        places = self.keys.searchsorted(values)
        places[self.keys.take(places, mode="clip") != values] = len(self.keys)
        return self.results.take(places)


@dataclass(frozen=True)
class Times(RowRule):
    left: RowRule
    right: RowRule

    def values(self, read: Read, rows: range) -> Array:
        return np.asarray(self.left.values(read, rows) * self.right.values(read, rows))


@dataclass(frozen=True)
class IsPositive(RowRule):
    source: RowRule

    def values(self, read: Read, rows: range) -> Array:
        return self.source.values(read, rows) > 0


@dataclass(frozen=True)
class Pairs(RowRule):
    """One number for each pair of a group and a class, of so many ``classes``."""

    groups: RowRule
    codes: RowRule
    classes: int

    def values(self, read: Read, rows: range) -> Array:
        groups = self.groups.values(read, rows).astype(np.uint32)
        return np.asarray(groups * self.classes + self.codes.values(read, rows))


@dataclass(frozen=True)
class FoldNumbers(RowRule):
    """Each class's rows go to the folds in runs. With no ``codes`` there is one class.

    ``starts`` has a row for each class, with the first row of each of its folds but the first.
    """

    codes: RowRule | None
    starts: Array

    def values(self, read: Read, rows: range) -> Array:
        numbers = np.arange(rows.start, rows.stop, rows.step)
        codes = 0 if self.codes is None else self.codes.values(read, rows)
        folds = np.zeros(len(rows), np.uint8)
        for starts in self.starts.T:
            folds += numbers >= starts.take(codes, mode="clip")
        return folds
