"""A `functools.cached_property` that holds no lock.

Before Python 3.12 that one has a lock for all instances. A solver that waits for a shared pass
inside a property would hold up the other solvers, which the pass waits for.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class cached_property(Generic[T]):
    def __init__(self, function: Callable[[Any], T]) -> None:
        self._function = function
        self.__doc__ = function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            raise AttributeError(self._function.__name__)
        value = self._function(instance)
        instance.__dict__[self._function.__name__] = value
        return value
