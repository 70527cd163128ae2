"""The plugin's threads. Dask's would not do: a one-thread worker's task asks this very worker."""

import asyncio
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar
from weakref import WeakValueDictionary

S = TypeVar("S")
T = TypeVar("T")

# Threads are made as they are needed, and the lanes bound how many that is.
_NO_LIMIT = 1 << 14


class Lanes:
    """Jobs queue only behind others of their lane. None may wait for a job of its own lane."""

    def __init__(self) -> None:
        self.threads = ThreadPoolExecutor(_NO_LIMIT, "cec-job")
        self._turns: WeakValueDictionary[Hashable, asyncio.Semaphore] = WeakValueDictionary()

    async def run(self, lane: Hashable, width: int, job: Callable[[], T]) -> T:
        async with self._turns.setdefault(lane, asyncio.Semaphore(width)):
            return await asyncio.get_running_loop().run_in_executor(self.threads, job)


@dataclass(frozen=True)
class Crew:
    """The ``size`` threads that one job may use, its own included."""

    helpers: Executor
    size: int

    def map(self, function: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
        """Yield results in order, with at most ``size`` begun and not yet taken."""
        if self.size == 1:
            yield from map(function, items)
            return
        begun: deque[Future[T]] = deque()
        for item in items:
            if len(begun) == self.size:
                yield begun.popleft().result()
            begun.append(self.helpers.submit(function, item))
        while begun:
            yield begun.popleft().result()
