"""One event loop in virtual time for all processes, with greenlets for their threads."""

import asyncio
import heapq
from collections import deque
from concurrent import futures
from contextvars import Context, ContextVar, copy_context
from itertools import count

from greenlet import getcurrent, greenlet

# Every callback, task and thread inherits this, which is how a whole process can be stopped.
PROCESS = ContextVar("process")

_MOST_CALLBACKS_AT_ONE_TIME = 200_000


class Process:
    def __init__(self, loop):
        self.context = Context()
        self.context.run(PROCESS.set, self)
        self.stopped_at = None
        self._loop, self.parked = loop, []
        loop.processes.append(self)

    def later(self, delay, function, *arguments):
        return self._loop.call_later(delay, function, *arguments, context=self.context.copy())

    def stop(self):
        if self.stopped_at is None:
            self.stopped_at = self._loop.now

    def resume(self):
        self._loop.ready.extend(self.parked)
        self.stopped_at, self.parked = None, []


class _Handle:
    __slots__ = "arguments", "context", "function"

    def __init__(self, function, arguments, context):
        self.function, self.arguments = function, arguments
        self.context = copy_context() if context is None else context

    def cancel(self):
        self.function = self.arguments = None


# Hashed by number and not by address, so that a set of them has the same order in a replay.
class _Future(asyncio.Future):
    def __hash__(self):
        return self.number


class _Task(asyncio.Task):
    def __init__(self, coroutine, number, **options):
        self.number = number
        super().__init__(coroutine, **options)

    def __hash__(self):
        return self.number


class Executor(futures.Executor):
    """Stands in for a thread pool. Helpers only compute, so they run in their caller."""

    def __init__(self, max_workers=32, thread_name_prefix=""):
        self.free, self.queue = max_workers, deque()
        self._is_shut_down = False

    def shutdown(self, wait=True):
        self._is_shut_down = True

    def require_open(self):
        if self._is_shut_down:
            raise RuntimeError("cannot schedule new futures after shutdown")

    def submit(self, function, /, *arguments):
        self.require_open()
        future = futures.Future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


class Loop(asyncio.AbstractEventLoop):
    def __init__(self):
        # Not zero, which the package may take for "never".
        self.now = 1000.0
        self.ready, self.processes = deque(), []
        self._timers, self._numbers = [], count()
        self._tasks, self._blocked = {}, {}
        self._hub, self._is_running = getcurrent(), True

    def time(self):
        return self.now

    def get_debug(self):
        return False

    def is_running(self):
        return self._is_running

    def is_closed(self):
        return False

    def call_exception_handler(self, context):
        """Only the garbage collector gets here. A callback that raises ends the run."""

    def call_soon(self, function, *arguments, context=None):
        self.ready.append(handle := _Handle(function, arguments, context))
        return handle

    call_soon_threadsafe = call_soon

    def call_at(self, when, function, *arguments, context=None):
        handle = _Handle(function, arguments, context)
        heapq.heappush(self._timers, (when, next(self._numbers), handle))
        return handle

    def call_later(self, delay, function, *arguments, context=None):
        # A real clock always moves, even if the delay is lost in rounding.
        return self.call_at(self.now + delay + 1e-9, function, *arguments, context=context)

    def create_future(self):
        future = _Future(loop=self)
        future.number = next(self._numbers)
        return future

    def create_task(self, coroutine, **options):
        task = _Task(coroutine, number := next(self._numbers), loop=self, **options)
        self._tasks[number] = task
        task.add_done_callback(lambda _: self._tasks.pop(number))
        return task

    def run_until(self, future):
        ready, timers, spins = self.ready, self._timers, 0
        while not future.done():
            if not ready:
                when, _, handle = heapq.heappop(timers)
                if when > self.now:
                    self.now, spins = when, 0
            else:
                handle = ready.popleft()
            if handle.function is not None:
                if (process := handle.context[PROCESS]).stopped_at is not None:
                    process.parked.append(handle)
                else:
                    handle.context.run(handle.function, *handle.arguments)
                    if (spins := spins + 1) > _MOST_CALLBACKS_AT_ONE_TIME:
                        raise AssertionError("Something spins, and never waits.")
        return future.result()

    # Threads.

    @property
    def in_thread(self):
        return getcurrent() is not self._hub

    def run_in_executor(self, executor, function, *arguments):
        executor, future = executor or Executor(), self.create_future()
        executor.require_open()

        def work():
            try:
                if not future.done():
                    result = function(*arguments)
                    if not future.done():
                        future.set_result(result)
            except Exception as error:
                if not future.done():
                    future.set_exception(error)
            executor.free += 1
            start()

        def start():
            if executor.free and executor.queue:
                executor.free -= 1
                self.call_soon(executor.queue.popleft().switch)

        thread = greenlet(work, self._hub)
        thread.gr_context = PROCESS.get().context.copy()
        executor.queue.append(thread)
        start()
        return future

    def thread(self, process, function, *arguments):
        return process.context.copy().run(self.run_in_executor, None, function, *arguments)

    def _block(self):
        self._blocked[thread := getcurrent()] = None
        try:
            self._hub.switch()
        finally:
            del self._blocked[thread]

    def wait(self, future):
        """Block this thread."""
        future.add_done_callback(wake := getcurrent().switch)
        try:
            self._block()
        finally:
            future.remove_done_callback(wake)
        return future.result()

    def sleep(self, seconds):
        timer = self.call_later(seconds, getcurrent().switch)
        try:
            self._block()
        finally:
            timer.cancel()

    def close(self):
        """Unwind every task and thread now, or the collector would do it in another run."""
        self._is_running = False
        for process in self.processes:
            process.resume()
        while self.ready or self._blocked or self._tasks:
            for thread in list(self._blocked):
                thread.throw()
            for task in list(self._tasks.values()):
                task.cancel()
            for _ in range(len(self.ready)):
                handle = self.ready.popleft()
                is_thread = isinstance(getattr(handle.function, "__self__", None), greenlet)
                if handle.function is not None and not is_thread:
                    handle.context.run(handle.function, *handle.arguments)
        self._timers.clear()
