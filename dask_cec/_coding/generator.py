"""The generator's parity rows. Its first L rows are the identity and are left implicit."""

from itertools import combinations
from math import comb

import numpy as np

from dask_cec._types import Array

_CANDIDATES = 16
_MINORS_CHECKED = 2000
# Where one block is missing, a decode divides by a single coefficient.
_SMALLEST_COEFFICIENT = 0.25


def extend(parity: Array, count: int) -> Array:
    """Return ``parity`` grown to ``count`` rows. The same input gives the same rows."""
    while len(parity) < count:
        parity = np.vstack([parity, draw_row(parity)])
    return parity


def draw_row(parity: Array) -> Array:
    """Draw a Gaussian unit row: of several, the one that decodes best beside ``parity``."""
    count, data_shards = parity.shape
    rng = np.random.default_rng([data_shards, count])
    rows = rng.standard_normal((_CANDIDATES, data_shards))
    while (small := np.abs(rows) < _SMALLEST_COEFFICIENT).any():
        rows[small] = rng.standard_normal(int(small.sum()))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    best: Array = rows[np.argmax(_smallest_singular_values(parity, rows))]
    return best


def _smallest_singular_values(parity: Array, rows: Array) -> Array:
    """Score each row by the worst square minor that it would join.

    A survivor set inverts one minor. For a small code this visits all of them, which cuts off
    the tail of bad sets; for a large one it stops early and the planner avoids them instead.
    """
    count, data_shards = parity.shape
    worst: Array = np.abs(rows).min(axis=1)
    budget = _MINORS_CHECKED
    for size in range(2, min(count + 1, data_shards) + 1):
        budget -= comb(count, size - 1) * comb(data_shards, size)
        if budget < 0:
            break
        earlier = np.array(list(combinations(range(count), size - 1)))
        columns = np.array(list(combinations(range(data_shards), size)))
        minors = np.empty((len(rows), len(earlier), len(columns), size, size))
        minors[..., :-1, :] = parity[earlier[:, None, :, None], columns[None, :, None, :]]
        minors[..., -1, :] = rows[:, None, columns]
        smallest = np.linalg.svd(minors, compute_uv=False)[..., -1]
        worst = np.minimum(worst, smallest.min(axis=(1, 2)))
    return worst
