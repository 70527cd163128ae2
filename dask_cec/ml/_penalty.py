"""The penalty on a flat vector of coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from dask_cec.ml._types import Array


@dataclass(frozen=True)
class Penalty:
    """``l1 @ |w| + l2 @ w² / 2``, where ``w`` may not be negative at ``positive``."""

    l1: Array
    l2: Array
    positive: Array
    # Where it applies, however weak it is.
    penalized: Array

    @classmethod
    def on(cls, penalized: Array, l1: float, l2: float, positive: bool = False) -> "Penalty":
        return cls(l1 * penalized, l2 * penalized, penalized & positive, penalized)

    def __getitem__(self, chosen: Array) -> "Penalty":
        return Penalty(*(values[chosen] for values in vars(self).values()))

    def scaled(self, scale: Array) -> "Penalty":
        """Return the same penalty, as one on ``w * scale``."""
        return replace(self, l1=self.l1 / scale, l2=self.l2 / scale**2)

    @property
    def nonsmooth(self) -> Array:
        """Which coefficients can come to rest at zero."""
        found: Array = (self.l1 > 0) | self.positive
        return found

    def l1_change(self, w: Array, step: Array) -> float:
        """Return the change in the L1 term, to the precision of ``step`` and not that of ``w``."""
        moved = w + step
        change = np.where(w * moved > 0, np.sign(w) * step, np.abs(moved) - np.abs(w))
        return float(self.l1 @ change)

    def subgradient(self, w: Array, gradient: Array) -> Array:
        """Return the least subgradient, given the smooth terms' gradient. At a minimum it is 0."""
        upward = np.minimum(gradient + self.l1, 0)
        downward = np.where(self.positive, 0, np.maximum(gradient - self.l1, 0))
        found: Array = np.where(w == 0, upward + downward, gradient + self.l1 * np.sign(w))
        return found
