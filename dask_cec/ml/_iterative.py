"""Minimising a quadratic model by products with its Hessian, which has the L2 term in it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from dask_cec.ml._penalty import Penalty
from dask_cec.ml._types import Array, MatVec


def conjugate_gradients(
    times: MatVec,
    right: Array,
    diagonal: Array,
    is_done: Callable[[Array, Array], Array],
    limit: int,
) -> tuple[Array, Array]:
    """Solve for each column of ``right``, with one product for them all in each iteration.

    ``is_done`` judges the solutions by their residuals. Also return each column's iterations.
    """
    found = np.zeros(right.shape)
    counts = np.zeros(right.shape[1], int)
    residual = right.copy()
    direction = residual / diagonal
    size = (residual * direction).sum(axis=0)
    busy = size > 0
    for _ in range(limit):
        if not busy.any():
            break
        product = times(direction)
        curvature = (direction * product).sum(axis=0)
        busy &= curvature > 0
        length = np.divide(size, curvature, out=np.zeros(len(size)), where=busy)
        found += length * direction
        residual -= length * product
        scaled = residual / diagonal
        before = size
        size = (residual * scaled).sum(axis=0)
        direction *= np.divide(size, before, out=np.zeros(len(size)), where=busy)
        direction += scaled
        counts += busy
        busy &= ~is_done(found, residual)
    return found, counts


def bounded_step(
    times: MatVec, gradient: Array, w: Array, penalty: Penalty, tolerance: float, limit: int
) -> Array:
    """Run L-BFGS-B until the slope has fallen by ``tolerance``. ``H`` is to be well scaled.

    Each coefficient is a positive part less a negative one, which turns the kinks into bounds.
    """
    count = len(w)
    nonsmooth = penalty.nonsmooth
    size = np.linalg.norm(penalty.subgradient(w, gradient))
    if not size:
        return np.zeros(count)
    # The unknowns are the parts' changes, in units that make the slope 1.
    above = np.maximum(w, 0) / size
    below = np.maximum(-w, 0) / size
    lowest = np.concatenate([np.where(nonsmooth, -above, -np.inf), np.where(nonsmooth, -below, 0)])
    highest = np.concatenate(
        [np.full(count, np.inf), np.where(penalty.positive | ~nonsmooth, 0, np.inf)]
    )
    linear = np.concatenate([penalty.l1 + gradient, penalty.l1 - gradient]) / size
    slope = linear

    def model(parts: Array) -> tuple[float, Array]:
        nonlocal slope
        step = parts[:count] - parts[count:]
        product = times(step) if step.any() else step
        slope = linear + np.concatenate([product, -product])
        return float(linear @ parts + step @ product / 2), slope

    def is_flat(parts: Array) -> bool:
        return bool(np.linalg.norm(np.clip(parts - slope, lowest, highest) - parts) <= tolerance)

    def stop_if_flat(intermediate_result: Any) -> None:
        if is_flat(intermediate_result.x):
            raise StopIteration

    parts = np.zeros(2 * count)
    least = 0.0
    # Where its memory of the curvature misleads it, it stops early. So it begins again without.
    while limit > 0:
        found = scipy.optimize.minimize(
            model,
            parts,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lowest, highest),
            callback=stop_if_flat,
            options={"maxfun": limit, "ftol": 0, "gtol": 0},
        )
        parts = found.x
        limit = limit - found.nfev
        has_gained = found.fun < least
        least = found.fun
        if is_flat(parts) or not has_gained:
            break
    is_zero = nonsmooth & (parts <= lowest).reshape(2, count).all(axis=0)
    return np.where(is_zero, -w, (parts[:count] - parts[count:]) * size)
