"""Minimising a quadratic model by products with its Hessian, which has the L2 term in it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from dask_cec.ml._penalty import Penalty
from dask_cec.ml._types import Array, MatVec


def conjugate_gradients(
    times: MatVec,
    right_sides: Array,
    precondition: MatVec,
    is_done: Callable[[Array, Array], Array],
    limit: int,
) -> tuple[Array, Array]:
    """Solve for each column of ``right_sides``, with one product for them all in each iteration.

    ``is_done`` judges the solutions by their residuals. Also return each column's iterations.
    """
    solutions = np.zeros(right_sides.shape)
    counts = np.zeros(right_sides.shape[1], int)
    residual = right_sides.copy()
    direction = precondition(residual)
    squared_norm = (residual * direction).sum(axis=0)
    is_active = squared_norm > 0
    for _ in range(limit):
        if not is_active.any():
            break
        product = times(direction)
        curvature = (direction * product).sum(axis=0)
        is_active &= curvature > 0
        length = np.divide(
            squared_norm, curvature, out=np.zeros(len(squared_norm)), where=is_active
        )
        solutions += length * direction
        residual -= length * product
        preconditioned = precondition(residual)
        previous_norm = squared_norm
        squared_norm = (residual * preconditioned).sum(axis=0)
        direction *= np.divide(
            squared_norm, previous_norm, out=np.zeros(len(squared_norm)), where=is_active
        )
        direction += preconditioned
        counts += is_active
        # Under separation a residual's square may underflow before it is done.
        is_active &= (squared_norm > 0) & ~is_done(solutions, residual)
    return solutions, counts


def bounded_step(
    times: MatVec, gradient: Array, w: Array, penalty: Penalty, tolerance: float, limit: int
) -> Array:
    """Run L-BFGS-B until the slope has fallen by ``tolerance``. ``H`` is to be well scaled.

    Each coefficient is a positive part less a negative one, which turns the kinks into bounds.
    """
    count = len(w)
    nonsmooth = penalty.nonsmooth
    slope_norm = np.linalg.norm(penalty.subgradient(w, gradient))
    if not slope_norm:
        return np.zeros(count)
    # The unknowns are the parts' changes, in units that make the slope 1.
    positive_part = np.maximum(w, 0) / slope_norm
    negative_part = np.maximum(-w, 0) / slope_norm
    lower_bounds = np.concatenate(
        [np.where(nonsmooth, -positive_part, -np.inf), np.where(nonsmooth, -negative_part, 0)]
    )
    upper_bounds = np.concatenate(
        [np.full(count, np.inf), np.where(penalty.positive | ~nonsmooth, 0, np.inf)]
    )
    linear = np.concatenate([penalty.l1 + gradient, penalty.l1 - gradient]) / slope_norm
    slope = linear

    def model(parts: Array) -> tuple[float, Array]:
        nonlocal slope
        step = parts[:count] - parts[count:]
        product = times(step) if step.any() else step
        slope = linear + np.concatenate([product, -product])
        return float(linear @ parts + step @ product / 2), slope

    def has_converged(parts: Array) -> bool:
        return bool(
            np.linalg.norm(np.clip(parts - slope, lower_bounds, upper_bounds) - parts) <= tolerance
        )

    def stop_if_converged(intermediate_result: Any) -> None:
        if has_converged(intermediate_result.x):
            raise StopIteration

    parts = np.zeros(2 * count)
    best_value = 0.0
    # Where its memory of the curvature misleads it, it stops early. So it begins again without.
    while limit > 0:
        result = scipy.optimize.minimize(
            model,
            parts,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower_bounds, upper_bounds),
            callback=stop_if_converged,
            options={"maxfun": limit, "ftol": 0, "gtol": 0},
        )
        parts = result.x
        limit -= result.nfev
        has_gained = result.fun < best_value
        best_value = result.fun
        if has_converged(parts) or not has_gained:
            break
    is_zero = nonsmooth & (parts <= lower_bounds).reshape(2, count).all(axis=0)
    return np.where(is_zero, -w, (parts[:count] - parts[count:]) * slope_norm)
