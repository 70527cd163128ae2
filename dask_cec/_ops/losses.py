"""The named losses. Each is stable for any finite z, and has a Hessian.

Their inputs are "y", and perhaps "offset", which is added to z, and "weights".
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from dask_cec._kernels.compiled import LoopLoss
from dask_cec._kernels.loops import kinds
from dask_cec._ops.curvature import Curvature, Diagonal, Full, Softmax
from dask_cec._ops.op import Inputs, Params, weighted
from dask_cec._types import Array, Mask


class Curved(ABC):
    """Whatever gives rows a curvature, so that it has a Hessian."""

    @property
    def loop(self) -> LoopLoss | None:
        """Its form in the compiled loops, if it is there."""
        return None

    def labels(self, y: Array) -> Array:
        """Return the labels that some rows of the input "y" stand for."""
        return y

    @abstractmethod
    def curvature_at(self, z: Array, params: Params, inputs: Inputs) -> Curvature:
        """Return the curvature of some rows, without their weights. ``z`` has two axes."""


@dataclass(frozen=True)
class NamedLoss(Curved):
    """A loss of each row. Its methods take z and y with a column for each of w's."""

    kind: ClassVar[int]
    # The labels that it takes, as bounds and in words.
    lowest: ClassVar[float] = -np.inf
    highest: ClassVar[float] = np.inf
    valid_labels: ClassVar[str] = "finite numbers"

    @property
    def loop(self) -> LoopLoss:
        return LoopLoss(self.kind)

    def invalid(self, y: Array) -> Mask:
        """Say which labels it does not take."""
        is_inside = (y >= np.float64(self.lowest)) & (y <= np.float64(self.highest))
        is_invalid: Mask = ~(np.isfinite(y) & is_inside)
        return is_invalid

    def arguments(self, z: Array, inputs: Inputs) -> tuple[Array, Array]:
        """Return the z and the y that the other methods take, for some rows of ``X @ w``."""
        z = as_columns(z)
        if "offset" in inputs:
            z = z + as_columns(inputs["offset"])
        return z, as_columns(self.labels(inputs["y"]))

    @abstractmethod
    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Return the losses, and their derivatives."""

    @abstractmethod
    def curvature(self, z: Array, y: Array) -> Curvature: ...

    def curvature_at(self, z: Array, params: Params, inputs: Inputs) -> Curvature:
        return self.curvature(*self.arguments(z, inputs))

    def least(self, y: Array) -> Array:
        """Return each row's loss if it were fitted exactly."""
        return np.zeros(y.shape)

    def largest_move(self, z: Array, y: Array, moves: Array) -> float:
        """Return the largest of ``moves`` that changes a derivative.

        The curvature at z holds for moves well under 1.
        """
        curvature = self.curvature(z, y)
        diagonal = curvature.diagonal
        changes = curvature.times(moves[..., None])[..., 0]
        is_curved = diagonal > 0
        if not is_curved.all():
            # A row that is far out has no curvature, but a move may bring it back.
            _, before = self.terms(z, y)
            _, after = self.terms(z + moves, y)
            if (np.abs(after - before)[~is_curved] > np.finfo(float).eps).any():
                return np.inf
        return float(np.abs(changes[is_curved] / diagonal[is_curved]).max(initial=0))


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

    def curvature(self, z: Array, y: Array) -> Curvature:
        return Diagonal(np.ones_like(z))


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

    def curvature(self, z: Array, y: Array) -> Curvature:
        small = np.exp(-np.abs(z))
        return Diagonal(small / (1 + small) ** 2)


class Poisson(NamedLoss):
    kind = kinds.POISSON
    lowest = 0
    valid_labels = "finite, and 0 or more"

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        rate = np.exp(z)
        return np.where(rate == np.inf, rate, rate - y * z), rate - y

    def curvature(self, z: Array, y: Array) -> Curvature:
        return Diagonal(np.exp(z))

    def least(self, y: Array) -> Array:
        losses: Array = y - y * np.log(np.where(y > 0, y, 1))
        return losses


@dataclass(frozen=True)
class Tweedie(NamedLoss):
    """Half the Tweedie deviance with a logarithmic link, less its terms in y alone.

    Its ``power`` is above 1. Above 2 the true curvature may be negative, and the expected one,
    which has the mean in place of y, never is.
    """

    kind = kinds.TWEEDIE
    lowest = 0
    valid_labels = "finite and 0 or more, or above 0 for a power of 2 or more"

    power: float = 1.5
    is_expected: bool = False

    @property
    def loop(self) -> LoopLoss:
        return LoopLoss(self.kind, self.power, self.is_expected)

    def invalid(self, y: Array) -> Mask:
        is_invalid = super().invalid(y)
        if self.power >= 2:
            is_invalid |= y == 0
        return is_invalid

    def _parts(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Return the two terms whose difference is the derivative."""
        of_mean = np.exp((2 - self.power) * z)
        of_label = np.where(y == 0, 0, y * np.exp((1 - self.power) * z))
        return of_mean, of_label

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        power = self.power
        of_mean, of_label = self._parts(z, y)
        losses = (z if power == 2 else of_mean / (2 - power)) + of_label / (power - 1)
        return np.where(of_label == np.inf, of_label, losses), of_mean - of_label

    def curvature(self, z: Array, y: Array) -> Curvature:
        of_mean, of_label = self._parts(z, y)
        if self.is_expected:
            return Diagonal(of_mean)
        return Diagonal((2 - self.power) * of_mean + (self.power - 1) * of_label)

    def least(self, y: Array) -> Array:
        power = self.power
        if power == 2:
            return np.asarray(np.log(y) + 1)
        return np.asarray(y ** (2 - power) / ((2 - power) * (power - 1)))

    def largest_move(self, z: Array, y: Array, moves: Array) -> float:
        return super().largest_move(z, y, moves) * max(1, self.power - 1)


def rounded_power(power: float) -> float:
    """Return 1 or 2 for a power within rounding of it, where the loss's terms would cancel."""
    return next((whole for whole in (1.0, 2.0) if abs(power - whole) < 1e-7), float(power))


def log_link(power: float, *, is_expected: bool = False) -> NamedLoss:
    """Return the Tweedie loss of a power of 1 or more."""
    power = rounded_power(power)
    return Poisson() if power == 1 else Tweedie(power, is_expected)


def deviances(z: Array, y: Array, power: float) -> Array:
    """Return the Tweedie deviance of each prediction, given its logarithm ``z``."""
    loss = log_link(power)
    with np.errstate(all="ignore"):
        result: Array = 2 * (loss.terms(z, y)[0] - loss.least(y))
        # Near y that difference cancels, and a series in the log of their ratio does not.
        logs = np.log(y) - z
        is_near = np.abs(logs) < 1e-3
        r = logs[is_near]
        q = 2 - power
        series = 1 + (1 + q) * r / 3 + (1 + q + q**2) * r**2 / 12
        result[is_near] = np.exp(q * z[is_near]) * r**2 * series
    return result


class Multinomial(NamedLoss):
    """Its y is one column, of column numbers."""

    kind = kinds.MULTINOMIAL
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

    def curvature(self, z: Array, y: Array) -> Curvature:
        return Softmax(_softmax(z)[0])


LOSSES: dict[str, NamedLoss] = {
    "squared": Squared(),
    "logistic": Logistic(),
    "poisson": Poisson(),
    "tweedie": Tweedie(),
    "multinomial": Multinomial(),
}


@dataclass(frozen=True)
class SquaredScores(Curved):
    """Its Hessian is the sum of each row's weighted gradient times itself: a sandwich's middle."""

    loss: NamedLoss

    def curvature_at(self, z: Array, params: Params, inputs: Inputs) -> Curvature:
        _, scores = self.loss.terms(*self.loss.arguments(z, inputs))
        # The op multiplies by the weights once more.
        weighted_scores = weighted(scores, inputs.get("weights"))
        return Full(weighted_scores[:, :, None] * scores[:, None, :])


def _softmax(z: Array) -> tuple[Array, Array, Array]:
    """Return each row's softmax, its largest entry, and the sum that it was divided by."""
    # NumPy reduces along short rows slowly.
    powers = z.T.copy()
    peaks = powers.max(axis=0)
    powers -= peaks
    np.exp(powers, out=powers)
    sums = powers.sum(axis=0)
    powers /= sums
    return powers.T, peaks, sums


def as_columns(values: Array) -> Array:
    """Return a vector or a matrix as doubles with two axes."""
    columns = values[:, None] if values.ndim == 1 else values
    return columns.astype(np.float64, copy=False)
