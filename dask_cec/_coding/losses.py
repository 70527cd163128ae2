"""The named losses, as folds. Each is stable for any finite z, and has a Hessian."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dask_cec._coding.folds import Where, weighted
from dask_cec._kernels import kinds
from dask_cec._kernels.csr import Csr, Rows
from dask_cec._types import Array, Mask


class NamedLoss(ABC):
    """Its methods take z and y with a column for each of w's, unless they say otherwise."""

    # Its number in the compiled loops, if it is there.
    kind: ClassVar[int | None] = None
    lowest, highest, labels = -np.inf, np.inf, "finite numbers"

    def misfits(self, y: Array) -> Mask:
        found: Mask = ~(np.isfinite(y) & (y >= self.lowest) & (y <= self.highest))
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

    def __call__(self, z: Array, where: None, y: Array, *weights: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            losses, derivative = self.terms(_columns(z), y.reshape(len(y), -1))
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
    lowest, highest, labels = 0, 1, "from 0 to 1"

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
    lowest, labels = 0, "finite, and 0 or more"

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        rate = np.exp(z)
        return np.where(rate == np.inf, rate, rate - y * z), rate - y

    def curvature(self, z: Array) -> Array:
        rate: Array = np.exp(z)
        return rate


class Multinomial(NamedLoss):
    """Its y is one column, of column numbers."""

    lowest, highest, labels = 0, 2**31 - 1, "column numbers of w: whole, and 0 or more"

    def misfits(self, y: Array) -> Mask:
        found: Mask = super().misfits(y) | (y != np.round(y))
        return found

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        (chances, peaks, sums), own = _softmax(z), (np.arange(len(z)), y[:, 0].astype(np.intp))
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
        width, found = rows.shape[1], np.zeros(self.w.shape * 2)
        plain, center = (rows.to_scipy(), rows.center) if isinstance(rows, Csr) else (rows, None)
        center = np.zeros(width) if center is None else center
        with np.errstate(all="ignore"):
            z = plain @ self.w[:width] + (self.w[width:].sum(axis=0) - center @ self.w[:width])
            for a, b, each in self.loss.pairs(z):
                each, block = weighted(each, *weights), found[:, a, :, b]
                block[:width, :width] = _weighted_gram(rows, each)
                if self.has_intercept:
                    block[:width, width] = block[width, :width] = each @ plain - each.sum() * center
                    block[width, width] = each.sum()
                found[:, b, :, a] = block
        return found, None


def _weighted_gram(rows: Rows, weights: Array) -> Any:
    if isinstance(rows, Csr):
        return rows.gram(weights)
    sign = 1 if (weights >= 0).all() else -1 if (weights <= 0).all() else 0
    if not sign:
        return (rows.T * weights) @ rows
    # Of an array and its own transpose, NumPy computes only one triangle.
    halves = rows * np.sqrt(sign * weights)[:, None]
    return sign * (halves.T @ halves)
