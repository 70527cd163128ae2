"""What the estimators' parameters may be."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np


class Rule(NamedTuple):
    """What a parameter must be: in words, for the error, and as a test."""

    wanted: str
    allows: Callable[[Any], bool]


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_whole(value: Any) -> bool:
    return is_number(value) and isinstance(value, Integral)


def whole_from(minimum: int) -> Rule:
    """Return the rule for a whole number of ``minimum`` or more."""
    return Rule(f"a whole number, {minimum} or more", lambda v: is_whole(v) and v >= minimum)


def _is_class_weight(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(NOT_NEGATIVE.allows, value.values()))
    return value is None or (isinstance(value, str) and value == "balanced")


FLAG = Rule("True or False", lambda v: isinstance(v, bool | np.bool_))
FRACTION = Rule("a number from 0 to 1", lambda v: is_number(v) and 0 <= v <= 1)
NOT_NEGATIVE = Rule("a finite number, 0 or more", lambda v: is_number(v) and 0 <= v < math.inf)

# A name means the same in every estimator that has no rule of its own for it.
RULES = {
    "alpha": NOT_NEGATIVE,
    "C": Rule("above 0, or numpy.inf for no penalty", lambda v: is_number(v) and v > 0),
    "class_weight": Rule(
        'None, "balanced", or a dict from labels to finite weights of 0 or more',
        _is_class_weight,
    ),
    "fit_intercept": FLAG,
    "l1_ratio": FRACTION,
    "link": Rule('"log" or "auto"', lambda v: isinstance(v, str) and v in ("log", "auto")),
    "max_iter": whole_from(1),
    "positive": FLAG,
    "power": Rule(
        "a finite number, 1 or more (for 0, use Ridge or ElasticNet)",
        lambda v: is_number(v) and 1 <= v < math.inf,
    ),
    "tol": NOT_NEGATIVE,
    "warm_start": FLAG,
    "whiten": FLAG,
    "with_mean": FLAG,
    "with_std": FLAG,
}


def check_parameters(estimator: Any, own_rules: Mapping[str, Rule]) -> None:
    """Refuse any parameter that breaks its rule."""
    for name, value in estimator.get_params(deep=False).items():
        rule = own_rules.get(name) or RULES.get(name)  # a subclass may have more
        if rule and not rule.allows(value):
            raise ValueError(
                f"{type(estimator).__name__}'s {name} must be {rule.wanted}; got {value!r}."
            )
