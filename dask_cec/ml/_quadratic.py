"""Minimising ``gradient @ step + step @ H @ step / 2``, plus the L1 term at ``w + step``.

``H`` has the L2 term in it. It is a square array, or else a function that multiplies by one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

from dask_cec.ml._penalty import Penalty
from dask_cec.ml._types import Array

Times = Callable[[Array], Array]

_FIRST_ENTRANTS = 16


def exact_step(H: Array, gradient: Array, w: Array, penalty: Penalty, damping: float) -> Array:
    """``damping`` is the share of the diagonal that is added, which bounds a step along a flat."""
    scale = np.sqrt(H.diagonal())
    H = H / scale / scale[:, None]
    H[np.diag_indices_from(H)] += damping
    if not penalty.kinked.any():
        found: Array = -_solve(H, gradient / scale, damping) / scale
        return found
    start = w * scale
    step = _by_active_sets(H, gradient / scale, start, penalty.scaled(scale), damping)
    return np.where(start + step == 0, -w, step / scale)


def _solve(H: Array, right: Array, damping: float) -> Array:
    while True:
        try:
            factor = scipy.linalg.cho_factor(H, check_finite=False)
        except np.linalg.LinAlgError:  # rounding has outweighed the damping
            damping *= 10
            H = H + damping * np.eye(len(H))
        else:
            found: Array = scipy.linalg.cho_solve(factor, right, check_finite=False)
            return found


def _by_active_sets(H: Array, gradient: Array, w: Array, penalty: Penalty, damping: float) -> Array:
    """With the signs fixed the problem is a linear system. So solve, and revise the signs.

    Unlike coordinate descent, this is no slower on correlated columns.
    """
    step, kinked, is_settled = np.zeros(len(w)), penalty.kinked, False
    rounding = 8 * np.finfo(float).eps * (np.abs(gradient) + penalty.l1)
    for _ in range(10 * len(w) + 100):
        at, pull = w + step, gradient + H @ step
        slope, free = penalty.slope(at, pull), (at != 0) | ~kinked
        if is_settled:
            waiting = np.flatnonzero(~free & (np.abs(slope) > rounding))
            if not len(waiting):
                break
            keenest = np.argsort(-np.abs(slope[waiting]), kind="stable")
            free[waiting[keenest[: max(_FIRST_ENTRANTS, free.sum() // 2)]]] = True
        signs = np.where(at == 0, -np.sign(slope), np.sign(at)) * kinked
        move = _on_a_face(H, slope, free, signs * (at == 0), damping)
        if is_settled and not move[(at == 0) & kinked].any():
            break
        move, is_settled = _within_signs(H, slope, at, move, signs)
        step = np.where(kinked & (at + move == 0), -w, step + move)
    return step


def _on_a_face(H: Array, slope: Array, free: Array, entering: Array, damping: float) -> Array:
    """Move the ``free`` coefficients, less any that would leave zero on the wrong side."""
    while True:
        move = np.zeros(len(slope))
        if free.any():
            move[free] = -_solve(H[np.ix_(free, free)], slope[free], damping)
        if not (wrong := move * entering < 0).any():
            return move
        free = free & ~wrong


def _within_signs(
    H: Array, slope: Array, at: Array, move: Array, signs: Array
) -> tuple[Array, bool]:
    """Return a move that changes no sign, and whether that is the whole of ``move``."""
    if not (crossing := (at + move) * signs < 0).any():
        return move, True
    reach = np.full(len(at), np.inf)
    reach[crossing] = -at[crossing] / move[crossing]
    # Going past the first zero, and stopping each coefficient at its own, drops many at once.
    stops = np.append(np.sort(reach[crossing]), 1.0)
    lengths = stops[np.unique(np.geomspace(1, len(stops), 8).round().astype(int)) - 1]
    moves = np.where(reach <= lengths[:, None], -at, lengths[:, None] * move)
    values = moves @ slope + np.vecdot(moves @ H, moves) / 2
    return moves[values.argmin()], False


def conjugate_gradients(
    times: Times, right: Array, diagonal: Array, tolerance: float, limit: int
) -> tuple[Array, Array, bool]:
    """Solve for each column of ``right``, with one product for them all in each iteration.

    Also return each one's iterations, and whether all their residuals fell by ``tolerance``.
    """
    found, residual, counts = np.zeros(right.shape), right.copy(), np.zeros(right.shape[1], int)
    direction = residual / diagonal
    size = (residual * direction).sum(axis=0)
    goal = tolerance**2 * size
    for _ in range(limit):
        if not (busy := size > goal).any():
            break
        product = times(direction)
        curvature = (direction * product).sum(axis=0)
        if not (busy := busy & (curvature > 0)).any():
            break
        length = np.divide(size, curvature, out=np.zeros(len(size)), where=busy)
        found += length * direction
        residual -= length * product
        scaled, before = residual / diagonal, size
        size = (residual * scaled).sum(axis=0)
        direction = (
            scaled + np.divide(size, before, out=np.zeros(len(size)), where=busy) * direction
        )
        counts += busy
    return found, counts, bool((size <= goal).all())


def bounded_step(
    times: Times, gradient: Array, w: Array, penalty: Penalty, tolerance: float, limit: int
) -> Array:
    """Run L-BFGS-B until the slope has fallen by ``tolerance``. ``H`` is to be well scaled.

    Each coefficient is a positive part less a negative one, which turns the kinks into bounds.
    """
    count, kinked, size = len(w), penalty.kinked, np.linalg.norm(penalty.slope(w, gradient))
    if not size:
        return np.zeros(count)
    # The unknowns are the parts' changes, in units that make the slope 1.
    above, below = np.maximum(w, 0) / size, np.maximum(-w, 0) / size
    lowest = np.concatenate([np.where(kinked, -above, -np.inf), np.where(kinked, -below, 0)])
    highest = np.concatenate(
        [np.full(count, np.inf), np.where(penalty.positive | ~kinked, 0, np.inf)]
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

    parts, least = np.zeros(2 * count), 0.0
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
        parts, limit, has_gained, least = found.x, limit - found.nfev, found.fun < least, found.fun
        if is_flat(parts) or not has_gained:
            break
    is_zero = kinked & (parts <= lowest).reshape(2, count).all(axis=0)
    return np.where(is_zero, -w, (parts[:count] - parts[count:]) * size)
