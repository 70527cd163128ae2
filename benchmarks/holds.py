"""Times all that the plugin does on a scheduler's event loop, and adds it up for each turn.

A turn is everything that the loop runs between two looks at its sockets.
"""

import asyncio
import functools
import gc
import inspect
import threading
import time
from collections import defaultdict
from contextlib import ExitStack
from unittest import mock

from dask_cec._protocol import rpc
from dask_cec._scheduler import metrics, page
from dask_cec._scheduler.plugin import CECPlugin
from dask_cec._scheduler.scaling import SchedulerScaling
from dask_cec._scheduler.steering import SchedulerSteering

_HOOKS = "add_worker", "remove_worker", "remove_client", "log_event", "update_graph", "transition"


def _is_the_plugins(callback):
    """Whether the loop is about to run one of the plugin's own callbacks or tasks."""
    owner = getattr(callback, "__self__", None)
    code = owner.get_coro() if isinstance(owner, asyncio.Task) else callback
    code = getattr(code, "cr_code", None) or getattr(code, "__code__", None)
    return code is not None and "/dask_cec/_scheduler/" in code.co_filename


class _Clocked:
    """An awaitable that passes each stretch of a coroutine through ``run``."""

    def __init__(self, coroutine, run):
        self._coroutine, self._run = coroutine, run

    def __await__(self):
        resume, value = self._coroutine.send, None
        while True:
            try:
                awaited = self._run(resume, value)
            except StopIteration as end:
                return end.value
            try:
                resume, value = self._coroutine.send, (yield awaited)
            except BaseException as error:
                resume, value = self._coroutine.throw, error


class Holds(ExitStack):
    """Python's garbage collector stops whichever call it lands in, so it is timed apart."""

    def __init__(self):
        super().__init__()
        self.phase = None
        self._longest, self._longest_collection = defaultdict(float), 0.0
        self._thread, self._is_inside, self._turn = None, False, 0.0

    def __enter__(self):
        for name in ("start", *_HOOKS):
            self._clock(CECPlugin, name)
        self._clock(SchedulerScaling, "to_close")
        self._clock(SchedulerScaling, "_target")
        self._clock(SchedulerSteering, "_gather")
        self._clock(page._Handler, "get")
        collect, serve, run = metrics._Collector.collect, rpc.serve, asyncio.Handle._run

        def run_handle(handle):
            return self._run(run, handle) if _is_the_plugins(handle._callback) else run(handle)

        self._patch(metrics._Collector, "collect", lambda own: self._run(list, collect(own)))
        self._patch(rpc, "serve", lambda *methods: self._clocked(serve(*methods)))
        self._patch(asyncio.Handle, "_run", run_handle)
        gc.callbacks.append(self._collecting)
        self.callback(gc.callbacks.remove, self._collecting)
        return self

    def watch(self, scheduler):
        loop = scheduler.loop.asyncio_loop
        run_once = loop._run_once

        def turn():
            self._thread, self._turn = threading.get_ident(), 0.0
            run_once()
            self._longest[self.phase] = max(self._longest[self.phase], self._turn)

        self._patch(loop, "_run_once", turn)

    def results(self):
        turns = {phase: seconds for phase, seconds in self._longest.items() if phase}
        return {
            "longest hold": max(turns.values()),
            "by phase": turns,
            "longest garbage collection in the plugin": self._longest_collection,
        }

    def _patch(self, owner, name, value):
        self.enter_context(mock.patch.object(owner, name, value))

    def _clock(self, owner, name):
        self._patch(owner, name, self._clocked(getattr(owner, name)))

    def _clocked(self, function):
        def plain(*arguments, **options):
            return self._run(function, *arguments, **options)

        async def awaited(*arguments, **options):
            return await _Clocked(function(*arguments, **options), self._run)

        return functools.wraps(function)(
            awaited if inspect.iscoroutinefunction(function) else plain
        )

    def _run(self, function, /, *arguments, **options):
        if self._is_inside or threading.get_ident() != self._thread:
            return function(*arguments, **options)
        self._is_inside, began = True, time.thread_time()
        try:
            return function(*arguments, **options)
        finally:
            self._is_inside = False
            self._turn += time.thread_time() - began

    def _collecting(self, phase, info):
        if self._is_inside and threading.get_ident() == self._thread:
            if phase == "start":
                self._collection_began = time.thread_time()
            else:
                seconds = time.thread_time() - self._collection_began
                self._turn -= seconds
                self._longest_collection = max(self._longest_collection, seconds)
