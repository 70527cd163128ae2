"""What planning costs, and how long the plugin holds the scheduler's event loop."""

import asyncio
import functools
import gc
import logging
import resource
import time
from collections import defaultdict
from contextlib import ExitStack
from statistics import median
from unittest import mock

import dask
import numpy as np
from distributed import Worker

import dask_cec as cec
from benchmarks.common import check, matrix, timed, vector
from dask_cec._coding import generator
from dask_cec._coding.code import Code
from dask_cec._planning.coded import cover
from dask_cec._planning.workers import LiveWorker
from dask_cec._scheduler.coordinator import SchedulerCoordinator
from dask_cec._scheduler.scaling import SchedulerScaling
from dask_cec._scheduler.steering import SchedulerSteering
from tests.rig import Rig, until


def new_plan(scale):
    """The plan and every row set's factorisation, from nothing, at speeds spread 1 to 3."""
    rng, results = np.random.default_rng(0), {}
    for workers in (8, 12) if scale.is_toy else (32, 300):
        for data_shards in workers - 1, 9 * workers // 10, 2 * workers // 3:
            parity = generator.extend(np.empty((0, data_shards)), workers - data_shards)
            times = []
            for _ in range(scale.repeats):
                holders = [LiveWorker(f"w{n}", (n,), rng.uniform(1, 3)) for n in range(workers)]
                code = Code(parity, np.dtype(float))
                times.append(timed(functools.partial(cover.plan, holders, code, 100_000)))
            results[f"{workers} workers, L={data_shards}"] = median(times)
    return results


# A thousand workers share two cores here, so their own chores are turned down.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "60s",
    "distributed.admin.tick.cycle": "60s",
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.comm.timeouts.connect": "300s",
    "distributed.comm.timeouts.tcp": "300s",
    "cec.grace": "60s",
}


def _many_workers(address, names):
    dask.config.set(_QUIET)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    _allow_many_files()

    async def main():
        options = {"nthreads": 1, "memory_limit": 0, "dashboard_address": "127.0.0.1:0"}
        workers = [await Worker(address, name=n, host="127.0.0.1", **options) for n in names]
        await asyncio.gather(*(worker.finished() for worker in workers))

    asyncio.run(main())


def _allow_many_files():
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


class _Collector:
    """Times Python's garbage collector, which stops whichever call it happens to land in."""

    seconds = longest_call = 0.0

    def __call__(self, phase, info):
        if phase == "start":
            self._began = time.thread_time()
        else:
            self.seconds += time.thread_time() - self._began


def scheduler_loop(scale):
    """The longest single call into the plugin, in processor time, on a real scheduler.

    The workers are real too, but a few processes host them all.
    """
    longest, collector = defaultdict(float), _Collector()

    def clocked(owner, name):
        method = getattr(owner, name)

        @functools.wraps(method)
        def wrapper(*arguments):
            began, collected = time.thread_time(), collector.seconds
            try:
                return method(*arguments)
            finally:
                seconds = time.thread_time() - began
                longest[name] = max(longest[name], seconds - (collector.seconds - collected))
                collector.longest_call = max(collector.longest_call, seconds)

        return mock.patch.object(owner, name, wrapper)

    _allow_many_files()
    A = matrix(20 * scale.crowd, 20)
    w = vector(20)
    with ExitStack() as stack:
        for name in "_review", "update", "snapshots":
            stack.enter_context(clocked(SchedulerCoordinator, name))
        for name in "_to_close", "_target":
            stack.enter_context(clocked(SchedulerScaling, name))
        for name in "adopt", "transition", "watch":
            stack.enter_context(clocked(SchedulerSteering, name))
        gc.callbacks.append(collector)
        stack.callback(gc.callbacks.remove, collector)
        stack.enter_context(dask.config.set(_QUIET))
        rig = stack.enter_context(Rig())
        names = [f"w{number}" for number in range(scale.crowd - 1)]
        for first in range(4):
            rig.spawn(_many_workers, rig.scheduler.address, names[first::4])
        rig.add(name="victim")
        until(lambda: len(rig.scheduler.running) == scale.crowd, timeout=600)

        X = cec.encode(A, scale.folder / "a.zarr", tolerate=3)
        for step in range(4):
            if step == 2:
                rig.kill("victim", wait=False)
            check(X.matvec(w), A @ w)
            check((X @ w).compute(), A @ w)
            X.status()
            rig.client.sync(rig.client.scheduler.adaptive_target)
    return {
        "workers": scale.crowd,
        "longest call": max(longest.values()),
        "with garbage collection": collector.longest_call,
        "calls": dict(longest),
    }
