"""Keeping each turn of the scheduler's event loop short, since it delays all of Dask's messages."""

import asyncio
import pickle
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar, cast

from dask_cec._protocol.background import Background

T = TypeVar("T")

_ADMITTED_PER_TURN = 16
# With up to this many workers and shards together, a plan takes a few milliseconds.
_SMALL_CLUSTER = 64


class Throttle:
    """Spreads a burst of small work over turns of the loop, and takes long work off it."""

    def __init__(self, background: Background) -> None:
        self._background = background
        self._admitted = 0
        self._waiting: deque[asyncio.Future[None]] = deque()

    def admit(self) -> asyncio.Future[None]:
        """Return a future that is done when one more message, or as small a job, may go."""
        future = asyncio.get_running_loop().create_future()
        self._waiting.append(future)
        self._admit_waiting()
        return future

    def _admit_waiting(self) -> None:
        while self._waiting and self._admitted < _ADMITTED_PER_TURN:
            future = self._waiting.popleft()
            if future.done():
                continue
            if not self._admitted:
                asyncio.get_running_loop().call_soon(self._next_turn)
            future.set_result(None)
            self._admitted += 1

    def _next_turn(self) -> None:
        self._admitted = 0
        self._admit_waiting()

    def offload(
        self, compute: Callable[[], T], apply: Callable[[T], None], size: int
    ) -> asyncio.Task[None] | None:
        """Run ``compute`` in a thread, and then ``apply`` its result on the loop.

        ``compute`` may read nothing that the loop changes. ``size`` counts workers and shards. If
        it is small, a thread would only add delay: both run now, and no task is returned.
        """
        if size <= _SMALL_CLUSTER:
            apply(compute())
            return None

        async def run() -> None:
            apply(await in_thread(compute))

        return self._background.spawn(run())


async def in_thread(compute: Callable[[], T]) -> T:
    """Return what ``compute`` gives in a thread, or here if the interpreter is shutting down."""
    try:
        future = asyncio.get_running_loop().run_in_executor(None, compute)
    except RuntimeError:
        return compute()
    return await future


class _Pickled:
    def __init__(self, value: object) -> None:
        self._data = pickle.dumps(value, protocol=5)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._data,)


def pickled_once(value: T) -> T:
    """Return a stand-in for messages, which arrives as ``value`` and costs only a copy to send."""
    return cast(T, _Pickled(value))
