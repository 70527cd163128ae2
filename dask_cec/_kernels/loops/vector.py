"""Loops through rows with one vector.

They check no bounds, and sum in double precision whatever the rows' type. Rows are as in `entries`.
"""

from typing import Any

from dask_cec._kernels.loops import losses as named
from dask_cec._kernels.loops.arithmetic import in_order, power_of_two, summing, unsigned
from dask_cec._kernels.loops.entries import Shape, level, number
from dask_cec._kernels.loops.kinds import ADJOINT, FORWARD, GRAM

Array = Any
Quad = tuple[float, float, float, float]


@summing
def _level_term(code: Any, w: Array) -> Any:
    column, entry = level(code, len(w))
    return entry * w[column]


@summing
def _dots(
    values: Array, indices: Any, ends: Any, fills: Any, shape: Shape, row: int, gap: int, w: Array
) -> Quad:
    """Return the products with ``w`` of four rows that are ``gap`` apart.

    Four far-apart runs of memory keep a processor's prefetchers busier than one does. Sparse rows
    wait for ``w`` instead, so they are taken one at a time, with no gap.
    """
    width, codes, marker = shape
    a = 0.0
    b = 0.0
    c = 0.0
    d = 0.0
    if ends is None:
        at = unsigned(row * width)
        apart = unsigned(gap * width)
        for j in range(unsigned(width)):
            a += number(values, at, j, fills, marker) * w[j]
            b += number(values, at + apart, j, fills, marker) * w[j]
            c += number(values, at + unsigned(2) * apart, j, fills, marker) * w[j]
            d += number(values, at + unsigned(3) * apart, j, fills, marker) * w[j]
    if indices is not None:
        apart = unsigned(gap * codes)
        for at in range(unsigned(row * codes), unsigned((row + 1) * codes)):
            a += _level_term(indices[at], w)
            b += _level_term(indices[at + apart], w)
            c += _level_term(indices[at + unsigned(2) * apart], w)
            d += _level_term(indices[at + unsigned(3) * apart], w)
    if ends is not None:
        for entry in range(unsigned(ends[unsigned(row)]), unsigned(ends[unsigned(row + 1)])):
            a += values[entry] * w[indices[entry]]
    return a, b, c, d


@summing
def _add_level(code: Any, weight: float, total: Array) -> None:
    column, entry = level(code, len(total))
    total[column] += entry * weight


@summing
def _add_rows(
    values: Array,
    indices: Any,
    ends: Any,
    fills: Any,
    shape: Shape,
    row: int,
    gap: int,
    by: Quad,
    total: Array,
) -> None:
    """Add the same four rows to ``total``, each times its weight."""
    width, codes, marker = shape
    a, b, c, d = by
    if ends is None:
        at = unsigned(row * width)
        apart = unsigned(gap * width)
        for j in range(unsigned(width)):
            total[j] += (
                a * number(values, at, j, fills, marker)
                + b * number(values, at + apart, j, fills, marker)
                + c * number(values, at + unsigned(2) * apart, j, fills, marker)
                + d * number(values, at + unsigned(3) * apart, j, fills, marker)
            )
    if indices is not None:
        apart = unsigned(gap * codes)
        for at in range(unsigned(row * codes), unsigned((row + 1) * codes)):
            _add_level(indices[at], a, total)
            _add_level(indices[at + apart], b, total)
            _add_level(indices[at + unsigned(2) * apart], c, total)
            _add_level(indices[at + unsigned(3) * apart], d, total)
    if ends is not None:
        for entry in range(unsigned(ends[unsigned(row)]), unsigned(ends[unsigned(row + 1)])):
            total[indices[entry]] += a * values[entry]


@summing
def _add_and_dot(
    values: Array,
    indices: Any,
    ends: Any,
    fills: Any,
    shape: Shape,
    rows: tuple[int, int],
    gap: int,
    by: Quad,
    total: Array,
    w: Array,
) -> Quad:
    """Do `_add_rows` from the first of ``rows``, and return the `_dots` from the second.

    For dense rows that is one loop, so that memory is not idle while the first come from cache.
    """
    row, later_row = rows
    if indices is not None:
        dots = _dots(values, indices, ends, fills, shape, later_row, gap, w)
        _add_rows(values, indices, ends, fills, shape, row, gap, by, total)
        return dots
    width, _, marker = shape
    at = unsigned(row * width)
    later = unsigned(later_row * width)
    apart = unsigned(gap * width)
    a = 0.0
    b = 0.0
    c = 0.0
    d = 0.0
    for j in range(unsigned(width)):
        a += number(values, later, j, fills, marker) * w[j]
        b += number(values, later + apart, j, fills, marker) * w[j]
        c += number(values, later + unsigned(2) * apart, j, fills, marker) * w[j]
        d += number(values, later + unsigned(3) * apart, j, fills, marker) * w[j]
        total[j] += (
            by[0] * number(values, at, j, fills, marker)
            + by[1] * number(values, at + apart, j, fills, marker)
            + by[2] * number(values, at + unsigned(2) * apart, j, fills, marker)
            + by[3] * number(values, at + unsigned(3) * apart, j, fills, marker)
        )
    return a, b, c, d


@in_order
def _scale(z: Array, exponents: Array, shift: float, count: int) -> None:
    if len(exponents):
        for n in range(unsigned(count)):
            z[n] *= power_of_two(exponents[n])
    if shift:
        for n in range(unsigned(count)):
            z[n] -= shift


@in_order
def _plain(
    z: float, row: int, exponents: Array, shift: float, weights: Array
) -> tuple[float, float]:
    """What `_scale` and `weigh` do for one row. Return the row's weight, and that scaled."""
    size = power_of_two(exponents[unsigned(row)]) if len(exponents) else 1.0
    z = z * size - shift
    if len(weights):
        z = z * weights[unsigned(row)] if weights[unsigned(row)] else 0.0
    return z, z * size


@summing
def sweep(
    values: Array,
    indices: Any,
    ends: Any,
    fills: Any,
    width: int,
    codes: int,
    marker: float,
    rows: int,
    known: tuple[bool, ...],
    exponents: Array,
    kind: int,
    power: float,
    is_expected: int,
    w: Array,
    v: Array,
    shift: float,
    shift_of_v: float,
    y: Array,
    offsets: Array,
    weights: Array,
    out: Array,
    sums: Array,
    spare: Array,
) -> None:
    """Go once through ``rows`` rows, which were scaled by ``exponents`` if there are any.

    FORWARD writes their products with ``w`` to ``out``, and ADJOINT adds them to it, times
    ``weights``. The other kinds do both, with a loss between. They write to ``sums`` the sum of the
    losses, and of the weights that the loss gave. ``v``, if there is one, is a direction for the
    Hessian. ``spare`` is zeros of shape (3, 4, n), for a tile of n rows from each quarter.
    ``known`` is empty, or as long as a row. Its length is part of its type, so loops are unrolled.
    """
    shape = len(known) or width, codes if ends is None else 0, marker
    loss = 0.0
    weight = 0.0
    tile = spare.shape[2]
    z = spare[0]
    along = spare[1, :, : tile if len(v) else 0]
    losses = spare[2, 0]
    # Rows of one length in four quarters, and then those that are left, one at a time.
    fourth = rows // 4 if ends is None else 0
    for first, gap, last in (0, fourth, fourth), (4 * fourth, 0, rows):
        if kind == GRAM and first < last:
            # With no loss to vectorise, rows are used again at once, from the nearest cache.
            dots = _dots(values, indices, ends, fills, shape, first, gap, w)
            for row in range(first, last):
                a = _plain(dots[0], row, exponents, shift, weights)
                b = c = d = (0.0, 0.0)
                if gap:
                    b = _plain(dots[1], row + gap, exponents, shift, weights)
                    c = _plain(dots[2], row + 2 * gap, exponents, shift, weights)
                    d = _plain(dots[3], row + 3 * gap, exponents, shift, weights)
                weight += a[0] + b[0] + c[0] + d[0]
                by = a[1], b[1], c[1], d[1]
                pair = row, min(row + 1, last - 1)
                dots = _add_and_dot(values, indices, ends, fills, shape, pair, gap, by, out, w)
            continue
        for top in range(first, last, max(tile, 1)):
            count = min(tile, last - top)
            for n in range(count if kind != ADJOINT else 0):
                dots = _dots(values, indices, ends, fills, shape, top + n, gap, w)
                z[0, n], z[1, n], z[2, n], z[3, n] = dots
                if len(v):
                    dots = _dots(values, indices, ends, fills, shape, top + n, gap, v)
                    along[0, n], along[1, n], along[2, n], along[3, n] = dots
            for quarter in range(4 if gap else 1):
                scores = z[quarter]
                at = top + quarter * gap
                powers = exponents[at:]
                if kind == ADJOINT:
                    for n in range(unsigned(count)):
                        scores[n] = weights[unsigned(at) + n]
                else:
                    _scale(scores, powers, shift, count)
                if kind == FORWARD:
                    for n in range(unsigned(count)):
                        out[unsigned(at) + n] = scores[n]
                    continue
                if kind != ADJOINT:
                    other = spare[1, quarter, : along.shape[1]]
                    _scale(other, powers, shift_of_v, min(count, len(other)))
                    for n in range(unsigned(count if len(offsets) else 0)):
                        scores[n] += offsets[unsigned(at) + n]
                    named.apply(kind, (power, is_expected), scores, other, y[at:], losses, count)
                    loss += named.weigh(losses, weights[at:], count)
                    weight += named.weigh(scores, weights[at:], count)
                _scale(scores, powers, 0.0, count)
            for n in range(count if kind != FORWARD else 0):
                by = (z[0, n], z[1, n], z[2, n], z[3, n]) if gap else (z[0, n], 0.0, 0.0, 0.0)
                _add_rows(values, indices, ends, fills, shape, top + n, gap, by, out)
    sums[0] = loss
    sums[1] = weight


@summing
def widen(
    values: Array,
    fills: Any,
    marker: float,
    chosen: Array,
    exponents: Array,
    center: Array,
    out: Array,
) -> None:
    """Write ``chosen`` dense rows to ``out`` as they were before scaling, less ``center``."""
    width = unsigned(len(center))
    for n in range(unsigned(len(chosen))):
        at = unsigned(chosen[n]) * width
        size = 1.0
        if len(exponents):
            size = power_of_two(exponents[chosen[n]])
        for j in range(width):
            out[n * width + j] = number(values, at, j, fills, marker) * size - center[j]


@in_order
def sparse_moments(values: Array, indices: Array, columns: Array) -> None:
    """Fill in ``columns``, which is zeros, with four numbers for each column.

    They are how many entries it has, the first of them, their mean distance from that one, and
    the sum of their squared deviations.
    """
    for entry in range(unsigned(len(values))):
        column = indices[entry]
        origin = columns[column, 1] if columns[column, 0] else values[entry]
        columns[column, 0] += 1
        columns[column, 1] = origin
        columns[column, 2] += values[entry] - origin
    for column in range(unsigned(len(columns))):
        columns[column, 2] /= max(columns[column, 0], 1.0)
    for entry in range(unsigned(len(values))):
        column = indices[entry]
        deviation = (values[entry] - columns[column, 1]) - columns[column, 2]
        columns[column, 3] += deviation * deviation
