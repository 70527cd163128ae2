"""What makes a fit of many classes quick: a guess at its Hessian, and L-BFGS on top of that.

The guess gives each class the columns' Gram matrix, moved towards that class's own rows and scaled
by its curvature. The same added to every class changes no probability, so steps leave that out.
"""

from collections import deque

import numpy as np
import scipy.linalg

from dask_cec.ml._design import sampling_step
from dask_cec.ml._newton import line_search
from dask_cec.ml._problem import Point, Problem
from dask_cec.ml._types import Array, MatVec

# The Gram matrix comes from a sample of about this many rows for each column, and more in all.
_ROWS_PER_COLUMN = 100
_MIN_ROWS = 10_000
# This share of the diagonal is added to it, since the columns may be dependent.
_DAMPING = 1e-8
# A class curves most at its edge, which is about this share of the way to its mean.
_TOWARDS_CLASS = 0.75
# How many steps L-BFGS remembers.
_MEMORY = 8


def is_smooth_multinomial(problem: Problem) -> bool:
    return problem.loss.shape[1] > 1 and not problem.penalty.nonsmooth.any()


def class_preconditioner(problem: Problem, diagonal: Array, start: Point) -> MatVec:
    """Return the product with the guess's inverse. For many columns that is by ``diagonal``."""
    loss = problem.loss
    width = loss.design.width
    divide = _by_gram(problem) if loss.design.is_narrow else None
    means = None
    if divide is not None and loss.intercept and not start.w.reshape(loss.shape)[:width].any():
        # With an intercept alone, the gradient tells how far each class's mean is from that of all.
        means = -_TOWARDS_CLASS * start.gradient.reshape(loss.shape)[:width] / loss.curvature

    def precondition(residual: Array) -> Array:
        by_class = _centered(residual.reshape(loss.shape))
        if means is not None:
            by_class[:width] -= means * by_class[width]
        steps = by_class / diagonal.reshape(loss.shape) if divide is None else divide(by_class)
        if means is not None:
            steps[width] -= (means * steps[:width]).sum(axis=0)
        return _centered(steps).reshape(residual.shape)

    return precondition


def _centered(by_class: Array) -> Array:
    return np.asarray(by_class - by_class.mean(axis=1, keepdims=True))


def _by_gram(problem: Problem) -> MatVec:
    """Return the function that solves ``(curvature[c] * gram + l2) @ x = r`` for each class c."""
    loss = problem.loss
    design = loss.design
    classes = loss.shape[1]
    every = sampling_step(design.height, max(_MIN_ROWS, _ROWS_PER_COLUMN * design.width))
    sample = loss.whole.on_sample(every) if every and design.can_sample else loss.whole
    is_free = loss.is_free[::classes]
    gram = (sample if sample.total_weight else loss.whole).gram()[np.ix_(is_free, is_free)]
    typical = loss.diagonal[::classes][is_free] / loss.curvature[0]
    gram[np.diag_indices_from(gram)] += _DAMPING * np.maximum(gram.diagonal(), typical)
    # One basis makes both terms diagonal.
    mean = loss.curvature.mean()
    both = mean * gram + np.diag(problem.penalty.l2[::classes][is_free])
    scale = np.sqrt(both.diagonal())[:, None]
    shares, vectors = scipy.linalg.eigh(mean * gram / scale / scale.T, both / scale / scale.T)
    vectors /= scale
    shares = shares.clip(0, 1)[:, None]
    divisors = shares * loss.curvature / mean + (1 - shares)

    def divide(residuals: Array) -> Array:
        steps = np.zeros(residuals.shape)
        steps[is_free] = vectors @ ((vectors.T @ residuals[is_free]) / divisors)
        return steps

    return divide


def quasi_newton(
    problem: Problem, precondition: MatVec, point: Point, patience: int = _MEMORY
) -> Point:
    """Take steps by L-BFGS, one pass each, until the point is the minimum or they are slow.

    They are slow once ``patience`` of them do not cut the decrement tenfold.
    """
    history: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    decrements: list[float] = []
    while problem.error_bound(point) > problem.target_error(point):
        step = -_inverse_hessian_times(point.gradient, history, precondition)
        decrements.append(problem.decrement(point, step))
        is_slow = len(decrements) > patience and decrements[-1] > decrements[-1 - patience] / 10
        # With no penalty to bound the error by, only Newton's method can prove the end.
        is_near = decrements[-1] <= problem.target_error(point) and not problem.has_reliable_bound
        if is_slow or is_near or decrements[-1] <= problem.value_rounding(point):
            break
        accepted = line_search(problem, point, step, decrements[-1])
        if accepted is None:
            break
        moved = accepted[0].w - point.w
        change = accepted[0].gradient - point.gradient
        if moved @ change > 0:
            history.append((moved, change))
        point = accepted[0]
    return point


def _inverse_hessian_times(
    gradient: Array, history: deque[tuple[Array, Array]], precondition: MatVec
) -> Array:
    """Nocedal's two loops, over the remembered moves and the changes of the gradient."""
    rest = gradient.copy()
    shares = []
    for moved, change in reversed(history):
        shares.append((moved @ rest) / (moved @ change))
        rest -= shares[-1] * change
    product = precondition(rest)
    if history:
        moved, change = history[-1]
        product *= (moved @ change) / (change @ precondition(change))
    for (moved, change), share in zip(history, reversed(shares), strict=True):
        product += (share - (change @ product) / (moved @ change)) * moved
    return product
