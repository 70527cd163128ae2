"""The compiled loops. Only `compiled.build` may import this, since it imports Numba.

They check no bounds, and sum in double precision whatever the rows' type. Rows come as ``values,
indices, ends, width``; a dense matrix is its values in one dimension, with no indices or ends.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from dask_cec._kernels.kinds import ADJOINT, FORWARD, GRAM, LOGISTIC, POISSON, SQUARED
from dask_cec._types import Array

F = TypeVar("F")
Quad = tuple[float, float, float, float]

# These two let sums be vectorised, and keep NaN and infinity. Nothing here allocates, so slices
# need no reference counts.
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "_nrt": False,
}
_U: Callable[[Any], Any] = np.uint64  # an index that cannot be negative needs no test
# Adding this and taking it away rounds a double to a whole number.
_ROUNDER = 1.5 * 2.0**52
# log(2) in two parts, the first of which has exact products with small whole numbers.
_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10
# The coefficients of the Taylor series of exp and of atanh.
_EXP_TERMS = tuple(1 / math.factorial(n) for n in range(16))
_ATANH_TERMS = tuple(1 / (2 * n + 1) for n in range(16))


def _summing(function: F, **options: Any) -> F:
    compiled: F = numba.njit(forceinline=True, **OPTIONS | options)(function)
    return compiled


def _in_order(function: F) -> F:
    """Reordering would undo the rounding that `_exp` relies on."""
    return _summing(function, fastmath={"contract"})


@_summing
def _dots(values: Array, indices: Any, ends: Any, width: int, row: int, gap: int, w: Array) -> Quad:
    """Return the products with ``w`` of four rows that are ``gap`` apart.

    Four far-apart runs of memory keep a processor's prefetchers busier than one does. Sparse rows
    wait for ``w`` instead, so they are taken one at a time, with no gap.
    """
    a = 0.0
    b = 0.0
    c = 0.0
    d = 0.0
    if indices is None:
        at = _U(row * width)
        apart = _U(gap * width)
        for j in range(_U(width)):
            a += values[at + j] * w[j]
            b += values[at + apart + j] * w[j]
            c += values[at + _U(2) * apart + j] * w[j]
            d += values[at + _U(3) * apart + j] * w[j]
    if indices is not None:
        for entry in range(_U(ends[_U(row)]), _U(ends[_U(row + 1)])):
            a += values[entry] * w[indices[entry]]
    return a, b, c, d


@_summing
def _add_rows(
    values: Array, indices: Any, ends: Any, width: int, row: int, gap: int, by: Quad, total: Array
) -> None:
    """Add the same four rows to ``total``, each times its weight."""
    a, b, c, d = by
    if indices is None:
        at = _U(row * width)
        apart = _U(gap * width)
        for j in range(_U(width)):
            total[j] += (
                a * values[at + j]
                + b * values[at + apart + j]
                + c * values[at + _U(2) * apart + j]
                + d * values[at + _U(3) * apart + j]
            )
    if indices is not None:
        for entry in range(_U(ends[_U(row)]), _U(ends[_U(row + 1)])):
            total[indices[entry]] += a * values[entry]


@_in_order
def _power_of_two(exponent: Any) -> Any:
    """It is zero from -1023 down, which is what a row of zeros needs."""
    whole: Any = np.int64(exponent)
    return np.int64((max(whole, -1023) + 1023) << 52).view(np.float64)


@_in_order
def _cubic(terms: tuple[float, ...], first: int, x: float) -> float:
    return terms[first] + x * terms[first + 1] + x * x * (terms[first + 2] + x * terms[first + 3])


@_in_order
def _polynomial(terms: tuple[float, ...], x: float) -> float:
    """Of sixteen terms, in groups that do not wait for each other."""
    fourth = (x * x) * (x * x)
    high = _cubic(terms, 8, x) + fourth * _cubic(terms, 12, x)
    return _cubic(terms, 0, x) + fourth * (_cubic(terms, 4, x) + fourth * high)


@_in_order
def _exp(x: float) -> Any:
    """The C library's is a call, which cannot be vectorised."""
    x = -750.0 if x < -750.0 else 710.0 if x > 710.0 else x
    shifted = x * (1 / math.log(2)) + _ROUNDER
    whole = shifted - _ROUNDER
    power = np.float64(shifted).view(np.int64) - np.float64(_ROUNDER).view(np.int64)
    found = _polynomial(_EXP_TERMS, x - whole * _LOG2_HIGH - whole * _LOG2_LOW)
    # In two halves, so that it may overflow or fade out.
    return found * _power_of_two(power >> 1) * _power_of_two(power - (power >> 1))


@_in_order
def _loss(kind: int, z: float, y: float) -> tuple[float, float, float]:
    """Return the loss and its first two derivatives."""
    if kind == SQUARED:
        return (z - y) * (z - y) / 2, z - y, 1.0
    if kind == POISSON:
        rate = _exp(z)
        return rate if rate == np.inf else rate - y * z, rate - y, rate
    small = _exp(-abs(z))
    tail = small / (1 + small)
    ratio = small / (2 + small)
    log1p = 2 * ratio * _polynomial(_ATANH_TERMS, ratio * ratio)
    slope = 1 - y if z > 0 else -y
    return slope * z + log1p, slope - tail if z > 0 else slope + tail, tail * (1 - tail)


@_in_order
def _apply(kind: int, z: Array, along: Array, y: Array, losses: Array, count: int) -> None:
    """Replace ``z`` by its weights: the derivative, or the second derivative times ``along``."""
    if len(along):
        for n in range(_U(count)):
            z[n] = _loss(kind, z[n], y[n])[2] * along[n]
            losses[n] = 0.0
    else:
        for n in range(_U(count)):
            losses[n], z[n], _ = _loss(kind, z[n], y[n])


@_in_order
def _scale(z: Array, exponents: Array, shift: float, count: int) -> None:
    if len(exponents):
        for n in range(_U(count)):
            z[n] *= _power_of_two(exponents[n])
    if shift:
        for n in range(_U(count)):
            z[n] -= shift


@_summing
def _fold(
    kind: int, z: Array, along: Array, y: Array, weights: Array, losses: Array, count: int
) -> tuple[float, float]:
    """Turn ``z`` into the weights of its rows. Return the sums of their losses, and of those."""
    # With a constant kind, each loop has no branch in it.
    if kind == SQUARED:
        _apply(SQUARED, z, along, y, losses, count)
    elif kind == LOGISTIC:
        _apply(LOGISTIC, z, along, y, losses, count)
    elif kind == POISSON:
        _apply(POISSON, z, along, y, losses, count)
    if len(weights):
        # A row of no weight is left out, whatever it has come to.
        for n in range(_U(count)):
            z[n] = z[n] * weights[n] if weights[n] else 0.0
            losses[n] = losses[n] * weights[n] if weights[n] else 0.0
    loss = 0.0
    weight = 0.0
    for n in range(_U(count)):
        loss += losses[n]
        weight += z[n]
    return loss, weight


@_in_order
def _plain(
    z: float, row: int, exponents: Array, shift: float, weights: Array
) -> tuple[float, float]:
    """What `_scale` and `_fold` do with no loss. Return the row's weight, and that scaled."""
    size = _power_of_two(exponents[_U(row)]) if len(exponents) else 1.0
    z = z * size - shift
    if len(weights):
        z = z * weights[_U(row)] if weights[_U(row)] else 0.0
    return z, z * size


def sweep(
    values: Array,
    indices: Any,
    ends: Any,
    width: int,
    rows: int,
    known: tuple[bool, ...],
    exponents: Array,
    kind: int,
    w: Array,
    v: Array,
    shifts: tuple[float, float],
    y: Array,
    weights: Array,
    out: Array,
    spare: Array,
) -> tuple[float, float]:
    """Go once through ``rows`` rows, which were scaled by ``exponents`` if there are any.

    FORWARD writes their products with ``w`` to ``out``, and ADJOINT adds them to it, times
    ``weights``. The other kinds do both, with a loss between. They return the sum of the losses,
    and of the weights that the loss gave. ``v``, if there is one, is a direction for the Hessian.
    ``spare`` is zeros of shape (3, 4, n), for a tile of n rows from each quarter.
    ``known`` is empty, or as long as a row. Its length is part of its type, so loops are unrolled.
    """
    width = len(known) or width
    loss = 0.0
    weight = 0.0
    tile = spare.shape[2]
    z = spare[0]
    along = spare[1, :, : tile if len(v) else 0]
    losses = spare[2, 0]
    # Dense rows in four quarters, and then those that are left, one at a time.
    fourth = rows // 4 if indices is None else 0
    for first, gap, last in (0, fourth, fourth), (4 * fourth, 0, rows):
        if kind == GRAM and first < last:
            # With no loss to vectorise, rows are used again at once, from the nearest cache.
            dots = _dots(values, indices, ends, width, first, gap, w)
            for row in range(first, last):
                a = _plain(dots[0], row, exponents, shifts[0], weights)
                b = c = d = (0.0, 0.0)
                if gap:
                    b = _plain(dots[1], row + gap, exponents, shifts[0], weights)
                    c = _plain(dots[2], row + 2 * gap, exponents, shifts[0], weights)
                    d = _plain(dots[3], row + 3 * gap, exponents, shifts[0], weights)
                weight += a[0] + b[0] + c[0] + d[0]
                # The next rows' products fill the wait for these weights.
                dots = _dots(values, indices, ends, width, min(row + 1, last - 1), gap, w)
                _add_rows(values, indices, ends, width, row, gap, (a[1], b[1], c[1], d[1]), out)
            continue
        for top in range(first, last, tile):
            count = min(tile, last - top)
            for n in range(count if kind != ADJOINT else 0):
                found = _dots(values, indices, ends, width, top + n, gap, w)
                z[0, n], z[1, n], z[2, n], z[3, n] = found
                if len(v):
                    found = _dots(values, indices, ends, width, top + n, gap, v)
                    along[0, n], along[1, n], along[2, n], along[3, n] = found
            for quarter in range(4 if gap else 1):
                own = z[quarter]
                at = top + quarter * gap
                powers = exponents[at:]
                if kind == ADJOINT:
                    for n in range(_U(count)):
                        own[n] = weights[_U(at) + n]
                else:
                    _scale(own, powers, shifts[0], count)
                if kind == FORWARD:
                    for n in range(_U(count)):
                        out[_U(at) + n] = own[n]
                    continue
                if kind != ADJOINT:
                    other = spare[1, quarter, : along.shape[1]]
                    _scale(other, powers, shifts[1], min(count, len(other)))
                    sums = _fold(kind, own, other, y[at:], weights[at:], losses, count)
                    loss = loss + sums[0]
                    weight = weight + sums[1]
                _scale(own, powers, 0.0, count)
            for n in range(count if kind != FORWARD else 0):
                by = (z[0, n], z[1, n], z[2, n], z[3, n]) if gap else (z[0, n], 0.0, 0.0, 0.0)
                _add_rows(values, indices, ends, width, top + n, gap, by, out)
    return loss, weight


def widen(values: Array, chosen: Array, exponents: Array, center: Array, out: Array) -> None:
    """Write ``chosen`` dense rows to ``out`` as they were before scaling, less ``center``."""
    width = _U(len(center))
    for n in range(_U(len(chosen))):
        at = _U(chosen[n]) * width
        size = 1.0
        if len(exponents):
            size = _power_of_two(exponents[chosen[n]])
        for j in range(width):
            out[n * width + j] = values[at + j] * size - center[j]
