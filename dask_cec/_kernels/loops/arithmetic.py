"""How the loops are compiled, and elementary functions that vectorise, as C's do not."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

F = TypeVar("F")

# The two flags let sums be vectorised, and keep NaN and infinity. No loop allocates or can
# raise, as a range would whose step might be 0. So the machine code needs nothing of Numba's.
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
# An index that cannot be negative needs no test.
unsigned: Callable[[Any], Any] = np.uint64

# Adding this and taking it away rounds a double to a whole number.
_ROUNDER = 1.5 * 2.0**52
# log(2) in two parts, the first of which has exact products with small whole numbers.
_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10
# The coefficients of the Taylor series of exp and of atanh.
_EXP_TERMS = tuple(1 / math.factorial(n) for n in range(16))
_ATANH_TERMS = tuple(1 / (2 * n + 1) for n in range(16))


def summing(function: F, **options: Any) -> F:
    """Compile a function into its callers, with its sums in any order."""
    compiled: F = numba.njit(forceinline=True, **OPTIONS | options)(function)
    return compiled


def in_order(function: F) -> F:
    """As `summing`, but with no reordering, which would undo the rounding in `exp`."""
    return summing(function, fastmath={"contract"})


@in_order
def power_of_two(exponent: Any) -> Any:
    """Return 2**exponent. It is zero from -1023 down, which is what a row of zeros needs."""
    whole: Any = np.int64(exponent)
    return np.int64((max(whole, -1023) + 1023) << 52).view(np.float64)


@in_order
def _cubic(terms: tuple[float, ...], first: int, x: float) -> float:
    return terms[first] + x * terms[first + 1] + x * x * (terms[first + 2] + x * terms[first + 3])


@in_order
def _polynomial(terms: tuple[float, ...], x: float) -> float:
    """Of sixteen terms, in groups that do not wait for each other."""
    fourth = (x * x) * (x * x)
    high = _cubic(terms, 8, x) + fourth * _cubic(terms, 12, x)
    return _cubic(terms, 0, x) + fourth * (_cubic(terms, 4, x) + fourth * high)


@in_order
def exp(x: float) -> Any:
    x = -750.0 if x < -750.0 else 710.0 if x > 710.0 else x
    shifted = x * (1 / math.log(2)) + _ROUNDER
    whole = shifted - _ROUNDER
    power = np.float64(shifted).view(np.int64) - np.float64(_ROUNDER).view(np.int64)
    mantissa = _polynomial(_EXP_TERMS, x - whole * _LOG2_HIGH - whole * _LOG2_LOW)
    # In two halves, so that it may overflow or fade out.
    half = np.int64(np.int32(power) >> 1)
    return mantissa * _normal_power_of_two(half) * _normal_power_of_two(power - half)


@in_order
def _normal_power_of_two(exponent: Any) -> Any:
    return np.int64((exponent + 1023) << 52).view(np.float64)


@in_order
def log1p(x: float) -> float:
    """Return log(1 + x), for x from 0 to 1."""
    ratio = x / (2 + x)
    return 2 * ratio * _polynomial(_ATANH_TERMS, ratio * ratio)


@in_order
def log(x: float) -> Any:
    """Return log(x), for x from 1 up."""
    power = (np.float64(x).view(np.int64) >> 52) - 1023
    return power * math.log(2) + log1p(x * power_of_two(-power) - 1)
