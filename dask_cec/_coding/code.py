"""Solving for the blocks that a set of shards lacks, and how well that is conditioned."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cec._types import Array, Mask

# The promised error of a row, relative to the norms of that row and of the operand.
_ERROR_BOUND = {4: 1e-4, 8: 1e-12}
_CACHE_BYTES = 64 << 20
_SPARES_TRIED = 8


@dataclass(frozen=True)
class Solver:
    """``blocks[missing] = inverse @ (parity values - the present blocks' part in them)``."""

    missing: Array
    parity: Array
    inverse: Array
    amplification: float


class Code:
    """A systematic code: shards 0 to L-1 are the blocks, and shard L+p mixes them by row p."""

    def __init__(self, parity: Array, dtype: np.dtype[Any]) -> None:
        self.parity = parity
        self.data_shards: int = parity.shape[1]
        info = np.finfo(dtype)
        # Scaled norms span a factor of two, and a dot product loses about two roundings.
        self.amplification_limit = _ERROR_BOUND[info.dtype.itemsize] / (2 * float(info.eps))
        self._solvers: dict[bytes, Solver] = {}
        self._cached_bytes = 0
        self._lock = threading.Lock()

    @property
    def shard_count(self) -> int:
        return self.data_shards + len(self.parity)

    @classmethod
    def empty(cls, data_shards: int, dtype: np.dtype[Any]) -> "Code":
        """Return a code that is yet to `learn` its parity."""
        return cls(np.empty((0, data_shards)), dtype)

    def learn(self, parity: Array) -> None:
        """Adopt a longer generator. Rows never change, so cached solvers stay valid."""
        with self._lock:
            if len(parity) > len(self.parity):
                self.parity = parity

    def solver(self, shards: Mask) -> Solver:
        """Factorise for at least L shards. Any beyond L steady the solve by least squares."""
        key = shards.tobytes()
        if (cached := self._solvers.get(key)) is not None:
            return cached
        missing = np.flatnonzero(~shards[: self.data_shards])
        parity = np.flatnonzero(shards[self.data_shards :])
        minor = self.parity.take(parity, axis=0).take(missing, axis=1)
        inverse = minor.T
        amplification = 1.0
        if len(missing):
            try:
                square = len(missing) == len(parity)
                inverse = np.linalg.inv(minor) if square else np.linalg.pinv(minor, rcond=0)
                # Errors come in equal parts from the parity and from the present blocks.
                amplification = math.sqrt(2 * np.vecdot(inverse, inverse).max())
            except np.linalg.LinAlgError:
                inverse = np.full_like(minor.T, np.nan)
                amplification = math.inf
        solver = Solver(missing, parity, inverse, amplification)
        with self._lock:
            if self._cached_bytes > _CACHE_BYTES:
                self._solvers.clear()
                self._cached_bytes = 0
            self._solvers[key] = solver
            self._cached_bytes += inverse.nbytes + 4 * len(key) + 1024
        return solver

    def is_steady(self, shards: Mask) -> bool:
        return self.solver(shards).amplification <= self.amplification_limit

    def steady(self, shards: Mask, spares: Sequence[int], removable: Mask) -> Mask:
        """Bring in ``spares`` until ``shards`` is well conditioned, or none is left.

        Each spare replaces a ``removable`` shard where that is enough, and is added otherwise.
        """
        spares = list(spares)
        while spares and not self.is_steady(shards):
            for spare in spares[:_SPARES_TRIED]:
                swapped = self._swap(shards, spare, removable)
                if swapped is not None and self.is_steady(swapped):
                    return swapped
            shards = shards.copy()
            shards[spares.pop(0)] = True
        return shards

    def _swap(self, shards: Mask, spare: int, removable: Mask) -> Mask | None:
        """Put ``spare`` in place of the parity shard that the decode leans on hardest."""
        solver = self.solver(shards)
        numbers = solver.parity + self.data_shards
        weight = np.where(removable[numbers], np.abs(solver.inverse).sum(axis=0), -1)
        if weight.max() < 0:
            return None
        swapped = shards.copy()
        swapped[numbers[weight.argmax()]] = False
        swapped[spare] = True
        return swapped

    def decode(self, shards: Mask, values: Array) -> None:
        """Fill in the missing blocks of ``values``: real, by shard, and zero where missing."""
        solver = self.solver(shards)
        if len(solver.missing):
            flat = values.reshape(len(values), -1, copy=False)
            known = self.parity[solver.parity] @ flat[: self.data_shards]
            np.subtract(flat[solver.parity + self.data_shards], known, out=known)
            flat[solver.missing] = solver.inverse @ known

    def spread(self, shards: Mask, weights: Array) -> None:
        """The transpose of `decode`: move the missing blocks' ``weights`` onto ``shards``."""
        solver = self.solver(shards)
        if len(solver.missing):
            flat = weights.reshape(len(weights), -1, copy=False)
            moved = solver.inverse.T @ flat[solver.missing]
            flat[solver.parity + self.data_shards] = moved
            flat[: self.data_shards] -= self.parity[solver.parity].T @ moved


def lost_digits(amplification: float) -> str:
    return (
        "The only shards that are left decode with poor conditioning: expect to lose about "
        f"{math.log10(amplification):.1f} digits. One more worker or shard restores them."
    )
