"""A step as a value: an op, its parameters, its named inputs and a choice of rows."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from dask_cec._ops.op import Op, Params
from dask_cec._types import Mask

# 2**64 over the golden ratio. Its multiples, modulo 2**64, fall in with no period.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class RowChoice(NamedTuple):
    """Which of the matrix's rows a step takes: those that pass all three tests.

    Only a mask has to be sent. The others are rules on a row's number.
    """

    # In rising order.
    rows: range
    # The id of a row vector of booleans.
    mask: str | None = None
    # One row from each run of so many: see `sample_mask`.
    every: int = 1

    def among(self, rows: range, mask: Mask | None) -> Mask | None:
        """Say which of these rows, between our first and last, are chosen. None if all are.

        ``mask`` is the same rows of our mask.
        """
        masks = [] if mask is None else [mask]
        if self.rows.step > 1:
            masks.append(_stride_mask(rows, self.rows))
        if self.every > 1:
            masks.append(sample_mask(rows, self.every))
        if not masks:
            return None
        return reduce(np.logical_and, masks)


class Step(NamedTuple):
    """What to compute. Workers cache row vectors and a user's loss, so it has only their ids."""

    op: Op
    params: Params
    # The id of the row vector for each name.
    inputs: Mapping[str, str]
    rows: RowChoice
    # The id of a function of the user's, which the op finds among its parameters as "loss".
    user_loss: str | None = None

    @property
    def vectors(self) -> list[str]:
        """The ids of all the row vectors that it needs."""
        masks = [] if self.rows.mask is None else [self.rows.mask]
        return [*self.inputs.values(), *masks]


def sample_mask(rows: range, every: int) -> Mask:
    """Say which of these rows are in the sample that has one row from each run of ``every``.

    Its place in the run varies, since even steps could fall in with a period of the data.
    """
    runs = np.arange(rows.start // every, -(-rows.stop // every), dtype=np.uint64)
    fractions = ((runs * _GOLDEN) >> np.uint64(32)) / 2**32
    sampled = runs.astype(np.int64) * every + (fractions * every).astype(np.int64)
    positions, remainders = np.divmod(sampled - rows.start, rows.step)
    is_among = (remainders == 0) & (positions >= 0) & (positions < len(rows))
    mask = np.zeros(len(rows), bool)
    mask[positions[is_among]] = True
    return mask


def sample_size(rows: range, every: int) -> int:
    """Count what `sample_mask` would choose, in little memory."""
    step = 1 << 20
    masks = (sample_mask(rows[top : top + step], every) for top in range(0, len(rows), step))
    return sum(map(np.count_nonzero, masks))


def _stride_mask(rows: range, chosen: range) -> Mask:
    """Say which of ``rows`` are a whole number of steps from the start of ``chosen``."""
    mask = np.zeros(len(rows), bool)
    period = chosen.step // math.gcd(chosen.step, rows.step)
    first_period = rows[:period]
    numbers = np.arange(first_period.start, first_period.stop, first_period.step)
    for first in np.flatnonzero((numbers - chosen.start) % chosen.step == 0):
        mask[first::period] = True
    return mask
