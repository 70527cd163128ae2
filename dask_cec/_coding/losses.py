"""The named losses, as folds. Each is stable for any finite z, and has a Hessian."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dask_cec._coding.folds import Where, weighted, weighted_gram
from dask_cec._kernels import kinds
from dask_cec._kernels.csr import Csr, Rows
from dask_cec._types import Array, Mask


class NamedLoss(ABC):
    """Its methods take z and y with a column for each of w's, unless they say otherwise."""

    # Its number in the compiled loops, if it is there.
    kind: ClassVar[int | None] = None
    lowest = -np.inf
    highest = np.inf
    labels = "finite numbers"

    def misfits(self, y: Array) -> Mask:
        is_inside = (y >= np.float64(self.lowest)) & (y <= np.float64(self.highest))
        found: Mask = ~(np.isfinite(y) & is_inside)
        return found

    @abstractmethod
    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Return the losses, and their derivatives."""

    @abstractmethod
    def curvature(self, z: Array) -> Array:
        """Return the second derivative by each entry of z."""

    def times(self, z: Array, directions: Array) -> Array:
        """Apply each row's Hessian to ``directions``, which have one more axis than z."""
        found: Array = self.curvature(z)[..., None] * directions
        return found

    def pairs(self, z: Array) -> Iterator[tuple[int, int, Array]]:
        """Yield the entries of each row's Hessian that are not below its diagonal, nor zero."""
        return ((n, n, column) for n, column in enumerate(self.curvature(z).T))

    def largest_move(self, z: Array, moves: Array) -> float:
        """Return the largest of ``moves`` that changes a derivative.

        The curvature at z holds for moves well under 1.
        """
        curvature = self.curvature(z)
        changes = self.times(z, moves[..., None])[..., 0]
        curves = curvature > 0
        if not curves.all():
            # A row that is far out has no curvature, but a move may bring it back.
            labels = np.zeros((len(z), 1))
            before, after = (self.terms(each, labels)[1] for each in (z, z + moves))
            if (np.abs(after - before)[~curves] > np.finfo(float).eps).any():
                return np.inf
        return float(np.abs(changes[curves] / curvature[curves]).max(initial=0))

    def __call__(self, z: Array, where: None, y: Array, *weights: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            losses, derivative = self.terms(_columns(z), _columns(y))
            return float(weighted(losses, *weights).sum()), weighted(derivative, *weights).reshape(
                z.shape
            )


class Squared(NamedLoss):
    kind = kinds.SQUARED

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        return (z - y) ** 2 / 2, z - y

    def curvature(self, z: Array) -> Array:
        return np.ones_like(z)


class Logistic(NamedLoss):
    kind = kinds.LOGISTIC
    lowest = 0
    highest = 1
    labels = "from 0 to 1"

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        # NumPy vectorises exp and log1p, but not logaddexp.
        slope: Array = (z > 0) - y
        small = np.exp(-np.abs(z))
        tail = small / (1 + small)
        return slope * z + np.log1p(small), slope + np.where(z > 0, -tail, tail)

    def curvature(self, z: Array) -> Array:
        small = np.exp(-np.abs(z))
        found: Array = small / (1 + small) ** 2
        return found


class Poisson(NamedLoss):
    kind = kinds.POISSON
    lowest = 0
    labels = "finite, and 0 or more"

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
    labels = "column numbers of w: whole, and 0 or more"

    def misfits(self, y: Array) -> Mask:
        found = super().misfits(y)
        if y.dtype.kind == "f":
            found |= y != np.round(y)
        return found

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        chances, peaks, sums = _softmax(z)
        own = (np.arange(len(z)), y[:, 0].astype(np.intp))
        chances[own] -= 1
        return (peaks - z[own] + np.log(sums))[:, None], chances

    def curvature(self, z: Array) -> Array:
        chances = _softmax(z)[0]
        found: Array = chances * (1 - chances)
        return found

    def times(self, z: Array, directions: Array) -> Array:
        chances = _softmax(z)[0][..., None]
        found: Array = chances * (directions - (chances * directions).sum(axis=1, keepdims=True))
        return found

    def pairs(self, z: Array) -> Iterator[tuple[int, int, Array]]:
        chances = _softmax(z)[0].T
        for a, b in itertools.combinations_with_replacement(range(len(chances)), 2):
            yield a, b, chances[a] * ((a == b) - chances[b])


LOSSES: dict[str, NamedLoss] = {
    "squared": Squared(),
    "logistic": Logistic(),
    "poisson": Poisson(),
    "multinomial": Multinomial(),
}


def _softmax(z: Array) -> tuple[Array, Array, Array]:
    """Also return each row's largest entry, and the sum that it was divided by."""
    # NumPy reduces along short rows slowly.
    powers = z.T.copy()
    # In place, since a nanny has freed memory given back, and each new page costs a fault.
    powers -= (peaks := powers.max(axis=0))
    np.exp(powers, out=powers)
    powers /= (sums := powers.sum(axis=0))
    return powers.T, peaks, sums


def _columns(z: Array) -> Array:
    return z.reshape(len(z), -1).astype(np.float64, copy=False)


@dataclass(frozen=True)
class HessianProduct:
    """The operand is the ``columns`` of the point, and then those of the directions."""

    loss: NamedLoss
    columns: int

    def __call__(self, z: Array, where: None, y: Array, *weights: Array) -> tuple[None, Array]:
        z, count, out = _columns(z), self.columns, np.zeros(z.shape)
        with np.errstate(all="ignore"):
            found = self.loss.times(z[:, :count], z[:, count:].reshape(len(z), count, -1))
            out[:, count:] = weighted(found.reshape(len(z), -1), *weights)
        return None, out


@dataclass(frozen=True, eq=False)
class WholeHessian:
    """For ``w`` of shape (n, k) it sums to (n, k, n, k). An intercept is w's last row."""

    loss: NamedLoss
    w: Array
    has_intercept: bool

    def __call__(self, rows: Rows, where: Where, y: Array, *weights: Array) -> tuple[Array, None]:
        found = np.zeros(self.w.shape * 2)
        with np.errstate(all="ignore"):
            for a, b, curvature in self.loss.pairs(_times(rows, self.w)):
                each = weighted(curvature, *weights)
                block = weighted_gram(rows, each, has_intercept=self.has_intercept)
                found[:, a, :, b] = found[:, b, :, a] = block
        return found, None


@dataclass(frozen=True)
class Largest:
    """A summary whose sum with another is the larger of the two."""

    value: float

    def __add__(self, other: "Largest") -> "Largest":
        return Largest(float(np.maximum(self.value, other.value)))


@dataclass(frozen=True, eq=False)
class LargestMove:
    """A fold of the rows themselves, for `NamedLoss.largest_move`."""

    loss: NamedLoss
    w: Array
    step: Array

    def __call__(self, rows: Rows, where: Where, y: Array, *weights: Array) -> tuple[Largest, None]:
        with np.errstate(all="ignore"):
            found = self.loss.largest_move(_times(rows, self.w), _times(rows, self.step))
        return Largest(found), None


def _times(rows: Rows, w: Array) -> Array:
    """Return ``rows @ w``. If ``w`` has a row to spare, that is the intercept."""
    width = rows.shape[1]
    offset = w[width:].sum(axis=0)
    if not isinstance(rows, Csr):
        return np.asarray(rows @ w[:width] + offset)
    if rows.center is not None:
        offset = offset - rows.center @ w[:width]
    return np.asarray(rows.to_scipy() @ w[:width] + offset)
