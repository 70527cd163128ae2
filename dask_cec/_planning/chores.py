"""Long computations that can pause, so that an event loop can do them a little at a time."""

from collections.abc import Callable, Generator
from functools import wraps
from inspect import ismethod
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# It yields wherever it may pause. Its result does not depend on where it does.
Chore = Generator[None, None, T]


def finish(chore: Chore[T]) -> T:
    try:
        while True:
            next(chore)
    except StopIteration as end:
        result: T = end.value
        return result


def pausable(make_chore: Callable[P, Chore[T]]) -> Callable[P, T]:
    """Make a plain function of a generator. `as_chore` gets the generator back."""

    @wraps(make_chore)
    def at_once(*arguments: P.args, **options: P.kwargs) -> T:
        return finish(make_chore(*arguments, **options))

    vars(at_once)["make_chore"] = make_chore
    return at_once


def as_chore(function: Callable[P, T], *arguments: P.args, **options: P.kwargs) -> Chore[T]:
    """Call any function, with pauses if it is `pausable`."""
    if (make_chore := getattr(function, "make_chore", None)) is None:
        return function(*arguments, **options)
    own = [function.__self__] if ismethod(function) else []
    result: T = yield from make_chore(*own, *arguments, **options)
    return result
