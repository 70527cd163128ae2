"""Ops on row data alone, such as labels. They use none of the matrix's entries."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any, NamedTuple

import numpy as np

from dask_cec._kernels.moments import Moments
from dask_cec._ops.losses import as_columns, log_link
from dask_cec._ops.op import Cost, Inputs, Op, Params, StepRows
from dask_cec._types import Array

# Some rows' numbers in the matrix.
Rows = range | Array


class RowDataOp(Op):
    """Its inputs are named as a loss's are: "y", "weights", "offset" and "groups"."""

    @abstractmethod
    def apply(self, inputs: Inputs, rows: Rows) -> Any:
        """Return the value of some rows, of which there is one at least."""

    def cost(self, params: Params, width: int, dtype: np.dtype[Any]) -> Cost:
        return Cost(1, 0, 0, needs_rows=False, measures_speed=False)

    def run(self, rows: StepRows, params: Params) -> Any:
        return self.total(self.apply(inputs, numbers) for inputs, numbers in rows.inputs())


class Examples(NamedTuple):
    """A few labels with their rows, which stand for all in any test of their range."""

    values: Array
    rows: Rows

    def first(self, is_wanted: Array) -> tuple[Any, int]:
        """Return the first value that a mask of them picks, and its row."""
        return self.values[is_wanted][0], int(self.rows[np.argwhere(is_wanted)[0, 0]])


@dataclass(frozen=True)
class Extremes(RowDataOp):
    """Its `Examples` are the least of "y", the largest, and one that is not whole if any is not."""

    def apply(self, inputs: Inputs, rows: Rows) -> Examples:
        y = as_columns(inputs["y"])
        places = self._places(y.ravel())
        return Examples(y.ravel()[places], np.array([rows[n] for n in places // y.shape[1]]))

    def add(self, values: Iterable[Examples]) -> Examples:
        labels, rows = map(np.concatenate, zip(*values, strict=True))
        by_row = rows.argsort()
        places = by_row[self._places(labels[by_row])]
        return Examples(labels[places], rows[places])

    @staticmethod
    def _places(values: Array) -> Array:
        return np.unique([values.argmin(), values.argmax(), (values != values.round()).argmax()])


@dataclass(frozen=True)
class Distinct(RowDataOp):
    """The values that "y" has, in order."""

    def apply(self, inputs: Inputs, rows: Rows) -> Array:
        return np.unique(inputs["y"])

    def add(self, values: Iterable[Array]) -> Array:
        return np.unique(np.concatenate(list(values)))


class Totals(NamedTuple):
    """For each group: how many of its rows have a weight, and the sum of those."""

    rows: Array
    weights: Array


@dataclass(frozen=True)
class GroupTotals(RowDataOp):
    """The `Totals` of so many ``groups``."""

    groups: int = 1

    def apply(self, inputs: Inputs, rows: Rows) -> Totals:
        weights = inputs.get("weights")
        if "groups" not in inputs:
            weights = np.ones(len(rows)) if weights is None else weights
            count = np.count_nonzero(weights)
            return Totals(np.array([count]), np.array([weights.sum(dtype=float)]))
        groups = inputs["groups"]
        sums = np.bincount(groups, weights, self.groups)
        counts = sums if weights is None else np.bincount(groups, weights > 0, self.groups)
        return Totals(counts.astype(np.intp), sums.astype(float))

    def add(self, values: Iterable[Totals]) -> Totals:
        return reduce(lambda left, right: Totals(*map(add, left, right)), values)


def _half_deviances(y: Array, mean: float, power: float) -> Array:
    """Return half the Tweedie deviance from a mean, in a form that keeps its digits near that."""
    if not mean:
        return np.zeros(len(y))
    with np.errstate(all="ignore"):
        excess = (y - mean) / mean
        logs = np.log(y / mean)
        is_near = np.abs(excess) < 0.5
        logs[is_near] = np.log1p(excess[is_near])
        if power == 1:
            units = np.where(y > 0, y / mean * logs, 0) - excess
        else:
            powers = logs if power == 2 else np.expm1((2 - power) * logs) / (2 - power)
            units = (excess - powers) / (power - 1)
        return np.asarray(mean ** (2 - power) * units)


@dataclass(frozen=True)
class LabelSums:
    """All that a linear model needs to know of some rows' labels, weights and offsets."""

    rows: int = 0
    weight: float = 0.0
    # The weighted sum of the offsets, for each output.
    offset: Any = 0.0
    # Of classes: each one's rows, and their weight.
    class_rows: Any = 0
    class_weights: Any = 0.0
    # Of any other labels, if some have a weight.
    moments: Moments | None = None
    # With a logarithmic link: the weighted sum of `NamedLoss.least`. With an offset too: the
    # logarithms of the sums of the derivative's two terms, where the coefficients are zero.
    least: float = 0.0
    log_means: float = -np.inf
    log_labels: float = -np.inf
    # With such a link too: its power, and the weighted sum of `_half_deviances` from the mean.
    power: float | None = None
    spread: float = 0.0

    def __add__(self, other: "LabelSums") -> "LabelSums":
        moments = self.moments or other.moments
        if self.moments and other.moments:
            with np.errstate(all="ignore"):
                moments = self.moments + other.moments
        power = self.power or other.power
        spread = self.spread + other.spread
        if power and moments and self.moments and other.moments:
            means = np.append(self.mean, other.mean)
            between = _half_deviances(means, moments.mean[0], power)
            spread += float(between @ [self.weight, other.weight])
        return LabelSums(
            self.rows + other.rows,
            self.weight + other.weight,
            self.offset + other.offset,
            self.class_rows + other.class_rows,
            self.class_weights + other.class_weights,
            moments,
            self.least + other.least,
            float(np.logaddexp(self.log_means, other.log_means)),
            float(np.logaddexp(self.log_labels, other.log_labels)),
            power,
            spread,
        )

    @classmethod
    def of_groups(cls, groups: "Iterable[LabelSums]", counts: Array) -> "LabelSums":
        """Add up the groups' sums, each so many times."""
        pairs = zip(groups, counts.astype(int).tolist(), strict=True)
        return sum((sums for sums, count in pairs for _ in range(count)), cls())

    @property
    def mean(self) -> Array:
        """That of each column of the labels. A constant comes out exactly."""
        assert self.moments is not None
        return self.moments.mean

    def variances(self, level: Array | None = None) -> Array:
        """Return the labels' mean squared distance from ``level``, by default their own mean."""
        assert self.moments is not None
        with np.errstate(over="ignore"):
            shift = 0.0 if level is None else (self.mean - level) ** 2
            return np.asarray(self.moments.squares / self.moments.count + shift)


@dataclass(frozen=True)
class SumLabels(RowDataOp):
    """Its value has `LabelSums` for each group."""

    # How many classes "y" has the codes of, if it has codes.
    classes: int | None = None
    # That of the Tweedie loss, if the link is the logarithm.
    power: float | None = None
    groups: int = 1

    def apply(self, inputs: Inputs, rows: Rows) -> list[LabelSums]:
        return [self._sums(of_group) for of_group in self._by_group(inputs)]

    def add(self, values: Iterable[list[LabelSums]]) -> list[LabelSums]:
        return reduce(lambda left, right: list(map(add, left, right)), values)

    def _by_group(self, inputs: Inputs) -> Iterator[Inputs]:
        if "groups" not in inputs:
            yield inputs
            return
        order = inputs["groups"].argsort(kind="stable")
        ends = np.bincount(inputs["groups"], minlength=self.groups).cumsum()
        for start, stop in pairwise([0, *ends.tolist()]):
            yield {name: values[order[start:stop]] for name, values in inputs.items()}

    def _sums(self, inputs: Inputs) -> LabelSums:
        y = inputs["y"]
        sums = LabelSums(rows=len(y))
        if self.classes is not None:
            sums = replace(sums, class_rows=np.bincount(y, minlength=self.classes))
        weights = inputs["weights"].astype(float, copy=False) if "weights" in inputs else None
        offset = as_columns(inputs["offset"]) if "offset" in inputs else None
        if weights is not None and not weights.all():
            kept = np.flatnonzero(weights)
            y = y[kept]
            weights = weights[kept]
            offset = None if offset is None else offset[kept]
        if not len(y):
            return sums

        def summed(values: Array) -> Any:
            return values.sum(axis=0) if weights is None else weights @ values

        sums = replace(sums, weight=float(len(y) if weights is None else weights.sum()))
        if offset is not None:
            sums = replace(sums, offset=summed(offset))
        if self.classes is not None:
            totals = sums.class_rows if weights is None else np.bincount(y, weights, self.classes)
            return replace(sums, class_weights=totals.astype(float))
        y = as_columns(y)
        sums = replace(sums, moments=Moments.of(y, weights))
        if self.power is None:
            return sums
        sums = replace(sums, least=float(summed(log_link(self.power).least(y[:, 0]))))
        spread = summed(_half_deviances(y[:, 0], sums.mean[0], self.power))
        sums = replace(sums, power=self.power, spread=float(spread))
        if offset is None:
            return sums

        def log_of_sum(exponents: Array, factors: Array | float) -> float:
            peak = exponents.max()
            with np.errstate(divide="ignore"):
                return float(peak + np.log(summed(factors * np.exp(exponents - peak))))

        log_means = log_of_sum((2 - self.power) * offset[:, 0], 1.0)
        log_labels = log_of_sum((1 - self.power) * offset[:, 0], y[:, 0])
        return replace(sums, log_means=log_means, log_labels=log_labels)


@dataclass(frozen=True)
class ClassCounts(RowDataOp):
    """For each run of so many ``rows`` of the matrix, how many of each class "y" has there."""

    classes: int
    rows: int
    runs: int

    def apply(self, inputs: Inputs, rows: Rows) -> Array:
        places = _as_array(rows) // self.rows * self.classes + inputs["y"]
        return np.bincount(places, minlength=self.runs * self.classes).reshape(self.runs, -1)


@dataclass(frozen=True)
class RowsOfClasses(RowDataOp):
    """The rows of some classes in some runs, as in `ClassCounts`. Its value has their codes too."""

    classes: int
    rows: int
    # Each is a run's number times ``classes``, plus a class's code.
    wanted: tuple[int, ...]

    def apply(self, inputs: Inputs, rows: Rows) -> list[Examples]:
        numbers = _as_array(rows)
        is_wanted = np.isin(numbers // self.rows * self.classes + inputs["y"], self.wanted)
        return [Examples(inputs["y"][is_wanted], numbers[is_wanted])]


def _as_array(rows: Rows) -> Array:
    return np.arange(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows
