"""The named losses. Each is stable for any finite z, and has a Hessian."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from dask_cec._kernels import kinds
from dask_cec._types import Array, Mask


@dataclass(frozen=True)
class NamedLoss(ABC):
    """A loss of each row. Its methods take z and y with a column for each of w's."""

    # Its number in the compiled loops, if it is there.
    kind: ClassVar[int | None] = None
    # The labels that it takes, as bounds and in words.
    lowest: ClassVar[float] = -np.inf
    highest: ClassVar[float] = np.inf
    valid_labels: ClassVar[str] = "finite numbers"

    def invalid(self, y: Array) -> Mask:
        """Say which labels it does not take."""
        is_inside = (y >= np.float64(self.lowest)) & (y <= np.float64(self.highest))
        is_invalid: Mask = ~(np.isfinite(y) & is_inside)
        return is_invalid

    def labels(self, y: Array) -> Array:
        """Return the labels that some rows of the input "y" stand for."""
        return y

    @abstractmethod
    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Return the losses, and their derivatives."""

    @abstractmethod
    def curvature(self, z: Array) -> Array:
        """Return the second derivative by each entry of z."""

    def times(self, z: Array, directions: Array) -> Array:
        """Apply each row's Hessian to ``directions``, which have one more axis than z."""
        products: Array = self.curvature(z)[..., None] * directions
        return products

    def pairs(self, z: Array) -> Iterator[tuple[int, int, Array]]:
        """Yield the entries of each row's Hessian that are not below its diagonal, nor zero."""
        return ((n, n, column) for n, column in enumerate(self.curvature(z).T))

    def largest_move(self, z: Array, moves: Array) -> float:
        """Return the largest of ``moves`` that changes a derivative.

        The curvature at z holds for moves well under 1.
        """
        curvature = self.curvature(z)
        changes = self.times(z, moves[..., None])[..., 0]
        is_curved = curvature > 0
        if not is_curved.all():
            # A row that is far out has no curvature, but a move may bring it back.
            labels = np.zeros((len(z), 1))
            _, before = self.terms(z, labels)
            _, after = self.terms(z + moves, labels)
            if (np.abs(after - before)[~is_curved] > np.finfo(float).eps).any():
                return np.inf
        return float(np.abs(changes[is_curved] / curvature[is_curved]).max(initial=0))


@dataclass(frozen=True)
class Squared(NamedLoss):
    """Half the squared error.

    A fit sends its targets once, in their own type. It may then take only one ``column`` of them,
    and have a ``level`` subtracted.
    """

    kind = kinds.SQUARED

    column: int | None = field(default=None, compare=False)
    level: Array | float | None = field(default=None, compare=False)

    def labels(self, y: Array) -> Array:
        if self.column is not None:
            y = y[:, self.column]
        return y if self.level is None else np.subtract(y, self.level, dtype=float)

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        errors = z - y
        return errors**2 / 2, errors

    def curvature(self, z: Array) -> Array:
        return np.ones_like(z)


class Logistic(NamedLoss):
    kind = kinds.LOGISTIC
    lowest = 0
    highest = 1
    valid_labels = "from 0 to 1"

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        # NumPy vectorises exp and log1p, but not logaddexp.
        slope: Array = (z > 0) - y
        small = np.exp(-np.abs(z))
        tail = small / (1 + small)
        return slope * z + np.log1p(small), slope + np.where(z > 0, -tail, tail)

    def curvature(self, z: Array) -> Array:
        small = np.exp(-np.abs(z))
        curvature: Array = small / (1 + small) ** 2
        return curvature


class Poisson(NamedLoss):
    kind = kinds.POISSON
    lowest = 0
    valid_labels = "finite, and 0 or more"

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        rate = np.exp(z)
        return np.where(rate == np.inf, rate, rate - y * z), rate - y

    def curvature(self, z: Array) -> Array:
        rate: Array = np.exp(z)
        return rate


class Multinomial(NamedLoss):
    """Its y is one column, of column numbers."""

    lowest = 0
    highest = 2**31 - 1
    valid_labels = "column numbers of w: whole, and 0 or more"

    def invalid(self, y: Array) -> Mask:
        is_invalid = super().invalid(y)
        if y.dtype.kind == "f":
            is_invalid |= y != np.round(y)
        return is_invalid

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        derivative, peaks, sums = _softmax(z)
        true_class = np.arange(len(z)), y[:, 0].astype(np.intp)
        derivative[true_class] -= 1
        losses = peaks - z[true_class] + np.log(sums)
        return losses[:, None], derivative

    def curvature(self, z: Array) -> Array:
        probabilities = _softmax(z)[0]
        curvature: Array = probabilities * (1 - probabilities)
        return curvature

    def times(self, z: Array, directions: Array) -> Array:
        probabilities = _softmax(z)[0][..., None]
        means = (probabilities * directions).sum(axis=1, keepdims=True)
        products: Array = probabilities * (directions - means)
        return products

    def pairs(self, z: Array) -> Iterator[tuple[int, int, Array]]:
        probabilities = _softmax(z)[0].T
        for a, b in itertools.combinations_with_replacement(range(len(probabilities)), 2):
            identity = 1.0 if a == b else 0.0
            yield a, b, probabilities[a] * (identity - probabilities[b])


LOSSES: dict[str, NamedLoss] = {
    "squared": Squared(),
    "logistic": Logistic(),
    "poisson": Poisson(),
    "multinomial": Multinomial(),
}


def _softmax(z: Array) -> tuple[Array, Array, Array]:
    """Return each row's softmax, its largest entry, and the sum that it was divided by."""
    # NumPy reduces along short rows slowly.
    powers = z.T.copy()
    peaks = powers.max(axis=0)
    # In place, since a nanny has freed memory given back, and each new page costs a fault.
    powers -= peaks
    np.exp(powers, out=powers)
    sums = powers.sum(axis=0)
    powers /= sums
    return powers.T, peaks, sums


def as_columns(values: Array) -> Array:
    """Return a vector or a matrix as doubles with two axes."""
    return values.reshape(len(values), -1).astype(np.float64, copy=False)
