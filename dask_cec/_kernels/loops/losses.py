"""The named losses, on a tile of rows. `_ops/losses.py` has the same in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_cec._kernels.loops.arithmetic import exp, in_order, log, log1p, summing, unsigned
from dask_cec._kernels.loops.kinds import LOGISTIC, MULTINOMIAL, POISSON, SQUARED, TWEEDIE

Array = Any
# A Tweedie loss's power, and whether its curvature is the expected one.
Shape = tuple[float, int]
# A loss and its first two derivatives.
Terms = tuple[float, float, float]


@in_order
def _squared(shape: Shape, z: float, y: float) -> Terms:
    return (z - y) * (z - y) / 2, z - y, 1.0


@in_order
def _logistic(shape: Shape, z: float, y: float) -> Terms:
    small = exp(-abs(z))
    tail = small / (1 + small)
    slope = 1 - y if z > 0 else -y
    return slope * z + log1p(small), slope - tail if z > 0 else slope + tail, tail * (1 - tail)


@in_order
def _poisson(shape: Shape, z: float, y: float) -> Terms:
    rate = exp(z)
    return rate if rate == np.inf else rate - y * z, rate - y, rate


@in_order
def _tweedie(shape: Shape, z: float, y: float) -> Terms:
    power, is_expected = shape
    of_mean = exp((2 - power) * z)
    of_label = y * exp((1 - power) * z) if y else 0.0
    loss = (z if power == 2 else of_mean * (1 / (2 - power))) + of_label * (1 / (power - 1))
    curvature = of_mean if is_expected else (2 - power) * of_mean + (power - 1) * of_label
    return of_label if of_label == np.inf else loss, of_mean - of_label, curvature


def _on_a_tile(terms: Callable[[Shape, float, float], Terms]) -> Callable[..., None]:
    """Return `apply` for one loss, whose loops then have no choice in them."""

    @in_order
    def apply_one(
        shape: Shape, z: Array, along: Array, y: Array, losses: Array, count: int
    ) -> None:
        if len(along):
            for n in range(unsigned(count)):
                z[n] = terms(shape, z[n], y[n])[2] * along[n]
                losses[n] = 0.0
        else:
            for n in range(unsigned(count)):
                losses[n], z[n], _ = terms(shape, z[n], y[n])

    return apply_one


_apply_squared = _on_a_tile(_squared)
_apply_logistic = _on_a_tile(_logistic)
_apply_poisson = _on_a_tile(_poisson)
_apply_tweedie = _on_a_tile(_tweedie)


@summing
def apply(
    kind: int, shape: Shape, z: Array, along: Array, y: Array, losses: Array, count: int
) -> None:
    """Replace ``z`` by its weights: the derivative, or the second derivative times ``along``."""
    if kind == SQUARED:
        _apply_squared(shape, z, along, y, losses, count)
    elif kind == LOGISTIC:
        _apply_logistic(shape, z, along, y, losses, count)
    elif kind == POISSON:
        _apply_poisson(shape, z, along, y, losses, count)
    elif kind == TWEEDIE:
        _apply_tweedie(shape, z, along, y, losses, count)


@summing
def weigh(values: Array, weights: Array, count: int) -> float:
    """Multiply ``values`` by the ``weights``, if there are any, and return their sum."""
    if len(weights):
        # A row of no weight is left out, whatever it has come to.
        for n in range(unsigned(count)):
            values[n] = values[n] * weights[n] if weights[n] else 0.0
    total = 0.0
    for n in range(unsigned(count)):
        total += values[n]
    return total


@in_order
def _softmax(z: Array, along: Array, y: Array, losses: Array, spare: Array, count: int) -> None:
    """As `apply`, for the multinomial loss. ``z`` and ``along`` have a row for each class."""
    peaks = spare[0]
    sums = spare[1]
    rows = unsigned(count)
    for n in range(rows):
        peaks[n] = z[0, n]
        sums[n] = 0.0
    for c in range(len(z)):
        for n in range(rows):
            peaks[n] = max(peaks[n], z[c, n])
    for n in range(rows):
        losses[n] = 0.0 if len(along) else peaks[n] - z[int(y[n]), n]
    for c in range(len(z)):
        scores = z[c]
        for n in range(rows):
            scores[n] = exp(scores[n] - peaks[n])
            sums[n] += scores[n]
    if not len(along):
        for n in range(rows):
            losses[n] += log(sums[n])
    for n in range(rows):
        sums[n] = 1 / sums[n]
    for c in range(len(z)):
        for n in range(rows):
            z[c, n] *= sums[n]
    if not len(along):
        for n in range(rows):
            z[int(y[n]), n] -= 1
        return
    means = spare[0]
    for n in range(rows):
        means[n] = 0.0
    for c in range(len(z)):
        for n in range(rows):
            means[n] += z[c, n] * along[c, n]
    for c in range(len(z)):
        for n in range(rows):
            z[c, n] *= along[c, n] - means[n]


@summing
def _take(matrix: Array, top: int, column: int, less: float, out: Array, count: int) -> None:
    """Copy some rows of one column."""
    for n in range(unsigned(count)):
        out[n] = matrix[unsigned(top) + n, unsigned(column)] - less


@summing
def of_columns(
    kind: int,
    power: float,
    is_expected: int,
    z: Array,
    shifts: Array,
    outputs: int,
    y: Array,
    offsets: Array,
    weights: Array,
    groups: Array,
    shares: Array,
    out: Array,
    loss_sums: Array,
    weight_sums: Array,
    spare: Array,
) -> None:
    """Write the weights of ``z - shifts`` to ``out``, for models of so many ``outputs`` each.

    If ``z`` is twice as wide as ``out``, its second half has the directions for the Hessians.
    ``y`` and ``offsets`` have one column, or one for each output. A row's weight in a model is its
    own, times its group's share there. Row data that was not given has no rows.
    ``spare`` has ``2 * outputs + 5`` rows, as long as a tile is tall.
    """
    height, width = out.shape
    tile = spare.shape[1]
    labels = spare[0]
    losses = spare[1]
    row_weights = spare[2, : tile if len(weights) or len(groups) else 0]
    scores = spare[5 : 5 + outputs]
    along = spare[5 + outputs : 5 + outputs * (z.shape[1] // width)]
    for top in range(0, height, max(tile, 1)):
        count = min(tile, height - top)
        for model in range(width // outputs):
            first = model * outputs
            for n in range(count if len(row_weights) else 0):
                row = unsigned(top + n)
                weight = weights[row] if len(weights) else 1.0
                share = shares[unsigned(groups[row]), model] if len(groups) else 1.0
                row_weights[n] = weight * share
            for c in range(outputs):
                _take(z, top, first + c, shifts[first + c], scores[c], count)
                if len(offsets):
                    _take(offsets, top, min(c, offsets.shape[1] - 1), 0.0, losses, count)
                    for n in range(unsigned(count)):
                        scores[c, n] += losses[n]
                if len(along):
                    _take(z, top, width + first + c, shifts[width + first + c], along[c], count)
            if model == 0 or y.shape[1] > 1:
                _take(y, top, 0, 0.0, labels, count)
            if kind == MULTINOMIAL:
                _softmax(scores, along, labels, losses, spare[3:5], count)
                loss_sums[model] += weigh(losses, row_weights, count)
            for c in range(outputs):
                if kind != MULTINOMIAL:
                    if 0 < c < y.shape[1]:
                        _take(y, top, c, 0.0, labels, count)
                    direction = along[c] if len(along) else labels[:0]
                    apply(kind, (power, is_expected), scores[c], direction, labels, losses, count)
                    loss_sums[model] += weigh(losses, row_weights, count)
                weight_sums[first + c] += weigh(scores[c], row_weights, count)
                for n in range(unsigned(count)):
                    out[unsigned(top) + n, unsigned(first + c)] = scores[c, n]
