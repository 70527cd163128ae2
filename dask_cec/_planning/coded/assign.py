"""The planner's public face."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate

from dask_cec._errors import whole_number
from dask_cec._planning.coded import method


@dataclass(frozen=True)
class RowSet:
    """Rows that the same L shards compute."""

    fraction: Fraction
    shards: tuple[int, ...]
    rows: range | None = None


@dataclass(frozen=True)
class Assignment:
    """Each worker's load in shards, the time the slowest takes, and the row sets."""

    load: tuple[Fraction, ...]
    time: Fraction
    row_sets: tuple[RowSet, ...]


def assign(
    speeds: Iterable[float | Fraction],
    sigma: Iterable[int] | int,
    data_shards: int,
    rows: int | None = None,
) -> Assignment:
    """Share a product among workers so that it ends soonest. Needs no cluster.

    Parameters
    ----------
    speeds
        Each worker's speed: positive ints, floats or Fractions, in any one unit.
    sigma
        How many shards each worker holds, or one count for all.
    data_shards
        How many shards decode a row.
    rows
        The rows in one shard. If given, row sets are whole rows and have ``.rows``.

    Returns
    -------
    Assignment
        ``.load`` and ``.time`` are the exact optimum. Each of ``.row_sets`` has ``.fraction``
        and ``.shards``, which are numbered from 0, worker by worker.

    Examples
    --------
    >>> plan = assign([1, 1, 2], [1, 1, 1], 2, rows=10)
    >>> [(row_set.rows, row_set.shards) for row_set in plan.row_sets]
    [(range(0, 5), (0, 2)), (range(5, 10), (1, 2))]
    """
    exact = [_exact_speed(speed) for speed in speeds]
    given = sigma if isinstance(sigma, Iterable) else [sigma] * len(exact)
    counts = [whole_number("sigma", count, minimum=0) for count in given]
    data_shards = whole_number("data_shards", data_shards, minimum=1)
    if rows is not None:
        rows = whole_number("rows", rows, minimum=1)
    if len(counts) != len(exact):
        raise ValueError(
            f"Got {len(exact)} speeds and {len(counts)} values of sigma; "
            "give one of each for every worker."
        )
    if sum(counts) < data_shards:
        raise ValueError(
            f"sigma={counts} holds {sum(counts)} shards, fewer than data_shards={data_shards}. "
            "Raise sigma, add workers or lower data_shards."
        )

    unit = math.lcm(*(speed.denominator for speed in exact))
    shares, denominator = method.optimal_load([int(s * unit) for s in exact], counts, data_shards)
    load = tuple(Fraction(share, denominator) for share in shares)

    total = rows or denominator
    sizes, members = method.row_sets(method.whole_rows(shares, denominator, total), counts, total)
    row_sets = tuple(
        RowSet(
            fraction=Fraction(size, total),
            shards=tuple(member.nonzero()[0].tolist()),
            rows=range(stop - size, stop) if rows else None,
        )
        for size, stop, member in zip(sizes, accumulate(sizes), members, strict=True)
    )
    return Assignment(load, max(m / s for m, s in zip(load, exact, strict=True)), row_sets)


def _exact_speed(speed: object) -> Fraction:
    if not isinstance(speed, numbers.Real):
        raise TypeError(f"Each speed must be an int, float or Fraction; got {speed!r}.")
    if isinstance(speed, numbers.Rational):
        exact = Fraction(int(speed.numerator), int(speed.denominator))
    else:
        exact = Fraction(float(speed)) if math.isfinite(speed) else Fraction(0)
    if exact <= 0:
        raise ValueError(
            f"Each speed must be positive and finite; got {speed!r}. "
            "Leave out a worker that cannot compute."
        )
    return exact
