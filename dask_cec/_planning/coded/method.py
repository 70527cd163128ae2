"""Theorem 1 and Algorithms 1 and 2 of Woolsey, Chen and Ji, in exact integers.

A load is counted in units of which ``rows`` make one whole shard. With ``rows`` the height of a
shard, a unit is a row; with ``rows`` a common denominator, the result is the paper's fractions.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np

from dask_cec._types import Array, Mask


def optimal_load(
    speeds: Sequence[int], sigma: Sequence[int], data_shards: int
) -> tuple[list[int], int]:
    """Theorem 1: return μ[n] = min(σ[n], c·s[n]) as numerators over one denominator."""
    # Unequal ratios σ/s differ by at least 1/max(s)², so these integer keys sort exactly.
    resolution = max(speeds) ** 2
    by_ratio = sorted(range(len(speeds)), key=lambda n: -(sigma[n] * resolution // speeds[n]))

    # c = work / speed, where the workers after k are full and the first k share the rest.
    work = data_shards
    speed = sum(speeds)
    for k in reversed(by_ratio):
        if work * speeds[k] <= sigma[k] * speed:
            break
        work -= sigma[k]
        speed -= speeds[k]
    return [min(held * speed, work * s) for held, s in zip(sigma, speeds, strict=True)], speed


def whole_rows(load: Sequence[int], denominator: int, rows: int) -> list[int]:
    """Round μ·R by largest remainder, so that the total stays L·R."""
    quotas = [divmod(share * rows, denominator) for share in load]
    counts = [count for count, _ in quotas]
    left_over = sum(remainder for _, remainder in quotas) // denominator
    for n in sorted(range(len(quotas)), key=lambda n: -quotas[n][1])[:left_over]:
        counts[n] += 1
    return counts


def fill(loads: Sequence[int], rows: int) -> Iterator[tuple[int, Array]]:
    """Algorithm 1: yield (size, workers) row sets for loads of at most one shard each."""
    per_row = sum(loads) // rows
    if per_row == 0:
        yield rows, np.empty(0, np.intp)
        return
    remaining = np.array(loads, np.int64 if rows < 2**63 else object)
    rows_left = rows  # the paper's Σm/L
    while rows_left:
        order = remaining.argsort(kind="stable")[len(loads) - np.count_nonzero(remaining) :]
        largest_from = len(order) - (per_row - 1)
        size = int(remaining[order[0]])
        if largest_from > 1:
            size = min(size, rows_left - int(remaining[order[largest_from - 1]]))
        chosen = np.concatenate([order[:1], order[largest_from:]])
        remaining[chosen] -= size
        rows_left -= size
        yield size, chosen


def row_sets(loads: Sequence[int], sigma: Sequence[int], rows: int) -> tuple[list[int], Mask]:
    """Algorithm 2: return each row set's size, and its shards numbered machine by machine."""
    first_shard = list(accumulate(sigma, initial=0))
    whole = [load // rows for load in loads]
    next_shard = np.add(first_shard[:-1], whole)
    sets = list(fill([load % rows for load in loads], rows))

    members = np.zeros((len(sets), first_shard[-1]), bool)
    members[:, [first_shard[n] + i for n, count in enumerate(whole) for i in range(count)]] = True
    for member, (_, workers) in zip(members, sets, strict=True):
        member[next_shard[workers]] = True
    return [size for size, _ in sets], members
