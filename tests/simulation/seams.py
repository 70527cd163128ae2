"""Every place where the simulation replaces something of the package's."""

import asyncio
import gc
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import pytest

from dask_cec._coding.generator import draw_row
from dask_cec._engine import sender
from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._opening import opening
from dask_cec._planning import tree
from dask_cec._planning.coded import steps as coded_steps
from dask_cec._protocol.settings import own_domain
from dask_cec._scheduler import throttle
from dask_cec._store import io
from dask_cec._worker import jobs, leading, plugin, readiness, system
from dask_cec._worker import matrix as worker_matrix
from dask_cec._worker.isolation import Isolated
from dask_cec._worker.matrix import WorkerMatrix
from dask_cec._worker.threads import calls_at_once
from simulation.loop import PROCESS, Executor


def _now():
    return asyncio.get_running_loop().now


def _remembered(draw_row):
    """It gives the same rows in every run, and takes long to find them."""
    rows = {}

    def remembered(parity):
        if (key := (parity.shape, parity.tobytes())) not in rows:
            rows[key] = draw_row(parity)
        return rows[key]

    return remembered


_MACHINE = system.SharedMemory(total=1 << 60, available=1 << 60)
# Wherever a module of the package has one of these, under any name.
_STAND_INS = [
    (time, SimpleNamespace(time=_now, monotonic=_now, perf_counter=_now)),
    (time.monotonic, _now),
    (time.perf_counter, _now),
    (ThreadPoolExecutor, Executor),
    (system.shared_memories, lambda: [_MACHINE]),
    (system.trim_heap, lambda: None),
    (system.unmap_large_buffers, lambda: None),
    (own_domain, lambda: PROCESS.get().machine.domain),
    (calls_at_once, lambda threads: threads),
    (draw_row, _remembered(draw_row)),
    (Isolated, lambda function, *_: nullcontext(function)),
]


@cache
def _replacements():
    found, stand_ins = [], {id(real): stand_in for real, stand_in in _STAND_INS}
    for module in [m for name, m in sys.modules.items() if name.startswith("dask_cec.")]:
        for name, value in vars(module).items():
            if id(value) in stand_ins:
                found.append((module, name, stand_ins[id(value)]))
            elif isinstance(value, type) and value.__module__ == module.__name__:
                # A clock that is passed in, with the real one as its default.
                defaults = getattr(value.__init__, "__defaults__", None) or ()
                if any(id(default) in stand_ins for default in defaults):
                    new = tuple(stand_ins.get(id(default), default) for default in defaults)
                    found.append((value.__init__, "__defaults__", new))
    return found


@contextmanager
def installed(cluster):
    """Run the package on ``cluster``. Yields a `MonkeyPatch` that lasts as long."""
    with pytest.MonkeyPatch.context() as patch, ExitStack() as stack:
        for replacement in _replacements():
            patch.setattr(*replacement)
        for name in "try_read", "read_into", "write", "children":
            patch.setattr(io, name, getattr(cluster.store, name))
        patch.setattr(opening, "find_client", lambda client: client)
        patch.setattr(opening, "install_plugin", lambda client: None)
        patch.setattr(readiness, "serve", lambda worker, scheduler: None)
        patch.setattr(SchedulerLink, "run", _run)
        patch.setattr(WorkerMatrix, "compute", _timed(cluster, WorkerMatrix.compute))
        # Tiny matrices must take the paths of large ones: queues, threads and several drivers.
        patch.setattr(jobs, "ELEMENTS_PER_THREAD", 1)
        patch.setattr(plugin, "LARGE_BYTES", 0)
        for module in leading, worker_matrix:
            patch.setattr(module, "LARGE_BYTES", 100)
        if cluster.scenario.is_tall:
            patch.setattr(coded_steps, "_SMALLEST_MESSAGE", 64)
            # And of large clusters, on which plans take a while, and bursts many turns.
            patch.setattr(throttle, "_ADMITTED_PER_TURN", 2)
            patch.setattr(throttle, "_SMALL_CLUSTER", 0)
            patch.setattr(throttle, "in_thread", _slowly(throttle.in_thread))
        if links := cluster.scenario.links:
            patch.setattr(tree, "_FEWEST_LINKS", links)
            patch.setattr(tree, "_MOST_LINKS", links)
            patch.setattr(sender, "LARGE_BYTES", 32)

        # A finalizer makes calls, so it must not run at a time of the collector's choosing.
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        asyncio._set_running_loop(cluster.loop)
        stack.callback(asyncio._set_running_loop, None)
        stack.callback(cluster.loop.close)
        yield patch


def _slowly(in_thread):
    """Let the cluster change between a computation's snapshot and its result."""

    async def slow(compute):
        await asyncio.sleep(0.01)
        return await in_thread(compute)

    return slow


def _run(link, coroutine):
    task = link.loop.create_task(coroutine)
    try:
        return link.loop.wait(task)
    finally:
        task.cancel()


def _timed(cluster, compute):
    """Have a job take as long as its rows would on the modelled machine."""

    def timed(matrix, job, *arguments, **options):
        answer, worker = compute(matrix, job, *arguments, **options), PROCESS.get()
        if answer.pieces is None or not cluster.loop.in_thread:
            return answer
        planner = matrix.link.matrix
        pace = worker.machine.seconds * worker.slowness / planner.data_shards
        pace *= 1 + cluster.scenario.noise * cluster.chance.random()
        cluster.loop.sleep(pace * (answer.work or planner.work(job.spans, job.columns)))
        return replace(answer, seconds=pace * (answer.work or planner.work(job.spans, 1)))

    return timed
