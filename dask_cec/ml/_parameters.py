"""What the estimators' parameters may be."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np


class Rule(NamedTuple):
    wanted: str
    allows: Callable[[Any], bool]


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_whole(value: Any) -> bool:
    return is_number(value) and isinstance(value, Integral)


def whole(least: int) -> Rule:
    return Rule(f"a whole number, {least} or more", lambda v: is_whole(v) and v >= least)


FLAG = Rule("True or False", lambda v: isinstance(v, bool | np.bool_))
FRACTION = Rule("a number from 0 to 1", lambda v: is_number(v) and 0 <= v <= 1)
NOT_NEGATIVE = Rule("a finite number, 0 or more", lambda v: is_number(v) and 0 <= v < math.inf)

# A name means the same in every estimator that has no rule of its own for it.
RULES = {
    "alpha": NOT_NEGATIVE,
    "C": Rule("above 0, or numpy.inf for no penalty", lambda v: is_number(v) and v > 0),
    "class_weight": Rule(
        'None, "balanced", or a dict from labels to finite weights of 0 or more',
        lambda v: (
            all(map(NOT_NEGATIVE.allows, v.values()))
            if isinstance(v, dict)
            else v is None or (isinstance(v, str) and v == "balanced")
        ),
    ),
    "fit_intercept": FLAG,
    "l1_ratio": FRACTION,
    "max_iter": whole(1),
    "positive": FLAG,
    "tol": NOT_NEGATIVE,
    "warm_start": FLAG,
    "whiten": FLAG,
}
