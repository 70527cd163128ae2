"""Rationing the scheduler's event loop, whose every turn delays all of Dask's messages."""

import asyncio
import logging
import pickle
from collections import deque
from typing import Any, TypeVar, cast

from dask_cec._planning.chores import Chore
from dask_cec._types import Clock

T = TypeVar("T")

_CHORE_SECONDS = 0.005
_MESSAGES = 16


class Turns:
    """Each turn has some milliseconds for chores, and a few messages. The rest wait in order."""

    def __init__(self, now: Clock, logger: logging.Logger) -> None:
        self._now = now
        self._logger = logger
        self._seconds = 0.0
        self._messages = 0
        self._chores: deque[tuple[Chore[Any], asyncio.Future[Any]]] = deque()
        self._senders: deque[asyncio.Future[None]] = deque()
        self._next_is_due = False

    def admit(self) -> asyncio.Future[None]:
        """Return a future that is done when one more message may be sent."""
        self._senders.append(future := asyncio.get_running_loop().create_future())
        self._let_through()
        return future

    def start(self, chore: Chore[T]) -> asyncio.Future[T]:
        """Begin now if this turn has time left, so that a short chore is done on return."""
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._chores.append((chore, future))
        self._work()
        return future

    def _let_through(self) -> None:
        while self._senders and self._messages < _MESSAGES:
            if not (future := self._senders.popleft()).done():
                future.set_result(None)
                self._messages += 1
        self._next_soon()

    def _work(self) -> None:
        while self._chores and self._seconds < _CHORE_SECONDS:
            chore, future = self._chores.popleft()
            began = self._now()
            if future.done():
                continue
            try:
                next(chore)
            except StopIteration as end:
                future.set_result(end.value)
            except Exception as error:
                self._logger.exception("A dask-cec chore failed")
                future.set_exception(error)
            else:
                self._chores.append((chore, future))
            self._seconds += self._now() - began
        self._next_soon()

    def _next_soon(self) -> None:
        if (self._seconds or self._messages) and not self._next_is_due:
            self._next_is_due = True
            asyncio.get_running_loop().call_soon(self._next)

    def _next(self) -> None:
        self._seconds = 0.0
        self._messages = 0
        self._next_is_due = False
        self._let_through()
        self._work()


class _Pickled:
    def __init__(self, value: object) -> None:
        self._data = pickle.dumps(value, protocol=5)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._data,)


def pickled_once(value: T) -> T:
    """Return a stand-in for messages, which arrives as ``value`` and costs only a copy to send."""
    return cast(T, _Pickled(value))
