"""The penalty on a flat vector of coefficients."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dask_cec.ml._parameters import is_whole
from dask_cec.ml._types import Array


class Strength(NamedTuple):
    """A penalty on the matrix's columns. ``l1`` and ``l2`` have an entry for each."""

    l1: Array
    l2: Array
    positive: bool

    def on_scaled(self, scale: Array) -> "Strength":
        """Return the penalty that this one is if it applies to the columns divided by ``scale``."""
        return self._replace(l1=self.l1 * scale, l2=self.l2 * scale**2)


def column_factors(given: Any, width: int, names: Any) -> Array:
    """Return ``penalty_factor`` as a checked number for each column."""
    if given is None:
        return np.ones(width)
    # A pandas Series of names is a mapping too.
    is_named_series = hasattr(given, "items") and all(isinstance(k, str) for k, _ in given.items())
    if isinstance(given, Mapping) or is_named_series:
        values: Any = [1.0] * width
        places = {} if names is None else {name: place for place, name in enumerate(names)}
        # A category's name is for all its levels, but those that are named themselves.
        for key, factor in sorted(given.items(), key=lambda item: item[0] in places):
            for column in _levels_of(key, places) or [_column_of(key, width, places)]:
                values[column] = factor
    else:
        values = given
    factors = np.asarray(values)
    if factors.shape != (width,) or factors.dtype.kind not in "biuf":
        raise ValueError(
            f"penalty_factor must have a number for each of the {width} columns, or map names to "
            f"numbers; got shape {factors.shape} and dtype {factors.dtype}."
        )
    is_valid = np.isfinite(factors) & (factors >= 0)
    if not is_valid.all():
        column = int(is_valid.argmin())
        raise ValueError(
            f"penalty_factor has {factors[column]:g} for column {column_label(column, names)}. "
            "Give finite factors of 0 or more, where 0 is no penalty."
        )
    return factors.astype(float)


def column_label(column: int, names: Any) -> str:
    """Return what a message calls a column."""
    return str(column) if names is None else repr(str(names[column]))


def _levels_of(key: Any, places: Mapping[str, int]) -> list[int]:
    if key in places:
        return []
    return [place for name, place in places.items() if name.startswith(f"{key}[")]


def _column_of(key: Any, width: int, places: Mapping[str, int]) -> int:
    if key in places:
        return places[key]
    if is_whole(key) and 0 <= key < width:
        return int(key)
    if not places:
        remedy = (
            f"X has no names. Give column numbers below {width}, or fit on a frame. In a pipeline, "
            'set_output(transform="pandas") passes the names on.'
        )
    else:
        nearest = difflib.get_close_matches(str(key), list(places), cutoff=0)
        remedy = f"The nearest names are {nearest}."
    raise ValueError(f"penalty_factor names {key!r}, which is not a column. {remedy}")


@dataclass(frozen=True)
class Penalty:
    """``l1 @ |w| + l2 @ w² / 2``, where ``w`` may not be negative at ``positive``.

    Each field has an entry for each coefficient.
    """

    l1: Array
    l2: Array
    positive: Array
    # Which coefficients it applies to, even if its strength is zero.
    penalized: Array

    @classmethod
    def on(cls, shape: tuple[int, int], strength: Strength) -> "Penalty":
        """Return the penalty on coefficients of this shape. A row to spare is the intercept."""
        rows, outputs = shape

        def spread(values: Array) -> Array:
            return np.pad(values, (0, rows - len(values))).repeat(outputs)

        penalized = spread(np.ones(len(strength.l1), bool))
        return cls(
            spread(strength.l1), spread(strength.l2), penalized & strength.positive, penalized
        )

    @property
    def spares_a_column(self) -> bool:
        """Whether any column has no penalty at all."""
        return bool((self.penalized & (self.l1 == 0) & (self.l2 == 0)).any())

    @property
    def is_uniform(self) -> bool:
        """Whether it is the same L2 term on every column, and nothing else."""
        l2 = self.l2[self.penalized]
        return not self.nonsmooth.any() and bool((l2 == l2[0]).all())

    def __getitem__(self, chosen: Array) -> "Penalty":
        """Return the penalty on some of the coefficients."""
        return Penalty(
            self.l1[chosen], self.l2[chosen], self.positive[chosen], self.penalized[chosen]
        )

    def scaled(self, scale: Array) -> "Penalty":
        """Return the same penalty, as one on ``w * scale``."""
        return replace(self, l1=self.l1 / scale, l2=self.l2 / scale**2)

    @property
    def nonsmooth(self) -> Array:
        """Which coefficients have an L1 term or a bound, and so can come to rest at zero."""
        return np.asarray((self.l1 > 0) | self.positive)

    def l1_change(self, w: Array, step: Array) -> float:
        """Return the change in the L1 term, to the precision of ``step`` and not that of ``w``."""
        moved = w + step
        keeps_sign = w * moved > 0
        change = np.where(keeps_sign, np.sign(w) * step, np.abs(moved) - np.abs(w))
        return float(self.l1 @ change)

    def subgradient(self, w: Array, gradient: Array) -> Array:
        """Return the least subgradient, given the smooth terms' gradient. At a minimum it is 0."""
        upward = np.minimum(gradient + self.l1, 0)
        downward = np.where(self.positive, 0, np.maximum(gradient - self.l1, 0))
        subgradient: Array = np.where(w == 0, upward + downward, gradient + self.l1 * np.sign(w))
        return subgradient
