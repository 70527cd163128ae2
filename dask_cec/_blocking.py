"""Waiting for a coroutine on another thread's event loop, with Ctrl-C possible at any instant.

A Future or an Event will not do. They take their locks in Python, so an interrupt can leave one
held, and the loop stuck behind it for good.
"""

import asyncio
import threading
from collections.abc import Coroutine
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, Generic, TypeVar

T = TypeVar("T")

# How often a caller that waits wakes up to look around. That includes handling a signal that came
# just before its wait, or to another thread.
POLL_SECONDS = 0.5
# A peer that takes longer than this over a small request has hung.
HUNG_SECONDS = 10.0


class BlockingCall(Generic[T]):
    """One coroutine, run on another thread's loop.

    Its owner calls `run`, then `result`, and in the end `cancel`, whatever came of those.
    """

    _result: T

    def __init__(self, work: Coroutine[Any, Any, T], loop: asyncio.AbstractEventLoop) -> None:
        self._work = work
        self._loop = loop
        self._task: asyncio.Task[T] | None = None
        self._error: BaseException | None = None
        self._is_scheduled = False
        self._is_cancelled = False
        self._has_ended = False
        # Held until the work ends. A bare lock is taken and released in C, all or nothing.
        self._ended = threading.Lock()
        self._ended.acquire()

    def run(self) -> bool:
        """Wait for the work to end. False if the loop stops first."""
        with suppress(RuntimeError):
            if asyncio.get_running_loop() is self._loop:
                raise TypeError(
                    "dask-cec's calls block, so they cannot run on Dask's event loop, or Zarr's. "
                    "Call them from an ordinary thread or task."
                )
        if self._loop.is_running():
            self._is_scheduled = True
            self._loop.call_soon_threadsafe(self._start)
        while self._is_scheduled and self._loop.is_running() and not self._has_ended:
            self._ended.acquire(timeout=POLL_SECONDS)
        return self._has_ended

    def result(self) -> T:
        """Return the work's result or raise its error, once."""
        if self._error is None:
            return self._result
        try:
            raise self._error
        finally:
            # Its traceback leads here, and that cycle would keep every caller's variables alive.
            self._error = None

    def cancel(self, grace: float = 0.0) -> None:
        """Stop work that is not done. It gets ``grace`` seconds to end, and as long to cancel."""
        self._is_cancelled = True
        if not self._is_scheduled:
            self._work.close()
        elif not self._has_ended and self._loop.is_running():
            self._loop.call_soon_threadsafe(self._cancel, grace)
            self._ended.acquire(timeout=2 * grace)

    # The rest runs on the loop.

    def _start(self) -> None:
        if not self._is_cancelled:
            self._task = self._loop.create_task(self._work)
            self._task.add_done_callback(self._end)

    def _cancel(self, delay: float) -> None:
        if self._task is not None:
            self._loop.call_later(delay, self._task.cancel)
        elif not self._has_ended:
            self._work.close()
            self._ended.release()

    def _end(self, task: asyncio.Task[T]) -> None:
        # Unlike asyncio's, this CancelledError is an Exception.
        self._error = CancelledError() if task.cancelled() else task.exception()
        if self._error is None:
            self._result = task.result()
        # The task is freed here, since its weak references' callbacks would swallow an interrupt.
        self._task = None
        self._has_ended = True
        self._ended.release()
