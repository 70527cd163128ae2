"""The penalty on a flat vector of coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from dask_cec.ml._types import Array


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
    def on(cls, penalized: Array, l1: float, l2: float, positive: bool = False) -> "Penalty":
        """Return a penalty of one strength on the coefficients of the mask ``penalized``."""
        return cls(
            l1=np.where(penalized, float(l1), 0.0),
            l2=np.where(penalized, float(l2), 0.0),
            positive=penalized & positive,
            penalized=penalized,
        )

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
