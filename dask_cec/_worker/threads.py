"""The plugin's threads. Dask's would not do: a one-thread worker's task asks this very worker."""

import asyncio
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import TypeVar
from weakref import WeakValueDictionary

from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

S = TypeVar("S")
T = TypeVar("T")

# Threads are made as they are needed, and the queues bound how many that is.
_NO_LIMIT = 1 << 14


class JobQueues:
    """Runs jobs on threads, in separate queues. No job may wait for another of its own queue."""

    def __init__(self) -> None:
        self.threads = ThreadPoolExecutor(_NO_LIMIT, "cec-job")
        self._turns: WeakValueDictionary[Hashable, asyncio.Semaphore] = WeakValueDictionary()

    async def run(self, queue: Hashable, width: int, job: Callable[[], T]) -> T:
        async with self._turns.setdefault(queue, asyncio.Semaphore(width)):
            return await asyncio.get_running_loop().run_in_executor(self.threads, job)


@dataclass(frozen=True)
class JobThreads:
    """The ``size`` threads that one job may use, its own included."""

    helpers: Executor
    size: int

    def map(self, function: Callable[[S], T], items: Sequence[S]) -> Iterator[T]:
        """Yield results in order, with at most ``size`` begun and not yet taken."""
        for first in range(0, len(items), self.size):
            first_item, *rest = items[first : first + self.size]
            others = deque(self.helpers.submit(function, item) for item in rest)
            yield function(first_item)
            while others:
                yield others.popleft().result()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def calls_at_once(threads: int) -> int:
    """Return how many BLAS calls fill ``threads``, given the threads that each starts itself.

    BLAS's setting is only read: it is the whole process's, and the user's tasks share it.
    """
    threads_per_call: int = max(
        (library.num_threads or 1 for library in _blas().lib_controllers), default=1
    )
    return max(1, threads // threads_per_call)
