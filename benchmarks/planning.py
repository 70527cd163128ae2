"""What planning costs, and how long the plugin holds the scheduler's event loop."""

import asyncio
import functools
import logging
import os
import resource
import time
from collections import Counter
from itertools import count
from statistics import median
from unittest import mock
from urllib.request import urlopen

import dask
import numpy as np
from distributed import Worker

import dask_cec as cec
from benchmarks.common import check, matrix, timed, vector
from benchmarks.holds import Holds
from dask_cec._coding import generator
from dask_cec._coding.code import Code
from dask_cec._engine.calls import WorkerCalls
from dask_cec._placement.advice import advise
from dask_cec._placement.replicated.placement import ReplicatedPlacement
from dask_cec._planning.coded import cover
from dask_cec._planning.coded.geometry import EvenShards
from dask_cec._planning.replicated.blocks import Profile, RowBlocks
from dask_cec._planning.sharing import share
from dask_cec._planning.spans import merged
from dask_cec._planning.workers import LiveWorker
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


def step_plan(scale):
    """A step's shares from a new lineup, after three rounds of loans, at speeds spread 1 to 10."""
    rng, results = np.random.default_rng(0), {}
    for workers in scale.crowd, 2 * scale.crowd:
        placement = ReplicatedPlacement(4 * workers, 1, 8, 0, 0)
        for number in range(workers):
            placement.join(str(number), 1, fixed=False)
        moves = placement.step(dict.fromkeys(placement.workers, 99), None, 0)
        blocks = RowBlocks.cut(Profile.dense((100_000 * workers, 100)), 4 * workers)
        for scheme, geometry, held in (
            ("coded", EvenShards(workers - 1, 100_000), [(n,) for n in range(workers)]),
            ("replicated", blocks, [move.load for move in moves]),
        ):
            live = [LiveWorker(str(n), own, 10 ** rng.random()) for n, own in enumerate(held)]
            for _ in range(3):
                new = advise(geometry, live, dict.fromkeys(placement.workers, 99)).new
                live = [
                    worker._replace(
                        speed=worker.speed * rng.lognormal(0, 0.2),
                        loans=tuple(merged([*worker.loans, *new.get(worker.address, ())])),
                    )
                    for worker in live
                ]
            plan = functools.partial(share, geometry, geometry.spans(), live)
            results[f"{workers} workers, {scheme}"] = {
                "loans": sum(len(worker.loans) for worker in live),
                "seconds": median(timed(plan) for _ in range(scale.repeats)),
            }
    return results


# Hundreds of workers share two cores here, so their own upkeep is turned down.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "60s",
    "distributed.admin.tick.cycle": "60s",
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.comm.timeouts.connect": "300s",
    "distributed.comm.timeouts.tcp": "300s",
    "cec.grace": "60s",
}
_IS_SLOW = "CEC_BENCHMARK_IS_SLOW"


def _many_workers(address, names, is_slow):
    os.environ[_IS_SLOW] = "yes" * is_slow
    dask.config.set(_QUIET)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    _allow_many_files()
    _counting_calls().start()

    async def main():
        options = {"nthreads": 1, "memory_limit": 0, "dashboard_address": "127.0.0.1:0"}
        workers = [await Worker(address, name=n, host="127.0.0.1", **options) for n in names]
        await asyncio.gather(*(worker.finished() for worker in workers))

    asyncio.run(main())


_calls = Counter()


def _counting_calls(call=WorkerCalls.call):
    """Each worker, and the client, has its own `WorkerCalls`."""

    def counted(own, *arguments, **options):
        _calls[id(own)] += 1
        return call(own, *arguments, **options)

    return mock.patch.object(WorkerCalls, "call", counted)


def _most_calls():
    most = max(_calls.values(), default=0)
    _calls.clear()
    return most


def _allow_many_files():
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def _uneven_squares(z):
    """A loss that is ten times as slow in some processes. It waits, to spare the cores."""
    time.sleep(len(z) * (0.05 if os.environ[_IS_SLOW] else 0.005))
    return z * z / 2, z


def scheduler_loop(scale):
    """The plugin's longest holds of a real scheduler's loop, in processor time.

    The workers are real too, but a few processes host them all.
    """
    _allow_many_files()
    return {scheme: _life_of_a_matrix(scale, scheme) for scheme in ("coded", "replicated")}


def _life_of_a_matrix(scale, scheme):
    A, w = matrix(20 * scale.crowd, 20), vector(20)
    tenth, numbers = max(2, scale.crowd // 10), count()
    with dask.config.set(_QUIET), Holds() as holds, _counting_calls(), Rig() as rig:
        scheduler, ask = rig.scheduler, rig.client.sync

        def start(workers, is_slow=False):
            names = [f"w{next(numbers)}" for _ in range(workers)]
            return rig.spawn(_many_workers, scheduler.address, names, is_slow)

        def until_running(workers):
            until(lambda: len(scheduler.running) == len(scheduler.workers) == workers, timeout=600)

        def until_settled(workers):
            def is_settled():
                placed = list(placement.workers.values())
                is_moving = placement.is_waiting() or any(worker.move for worker in placed)
                return len(placed) == workers and placement.has_margin() and not is_moving

            until_running(workers)
            until(lambda: _on_the_loop(rig, is_settled), timeout=600)

        def step():
            check(objective(w)[1], A.T @ (A @ w))

        one, some, rest = start(1), start(tenth), scale.crowd - tenth - 1
        for workers in rest // 2, rest - rest // 2:
            start(workers, is_slow=True)
        until_running(scale.crowd)
        holds.watch(scheduler)

        holds.phase = "encoding and first placement"
        X = cec.encode(A, scale.folder / f"{scheme}.zarr", scheme=scheme, tolerate=3)
        (pinned,) = scheduler.extensions["dask-cec"].matrices.values()
        placement = pinned.placement

        holds.phase = "eager and lazy products"
        for _ in range(2):
            check(X.matvec(w), A @ w)
            check((X @ w).compute(), A @ w)

        holds.phase = "steps and loans"
        objective, steps = X.objective(_uneven_squares), 0
        while steps < 4 or (steps < 30 and not pinned.loans.bytes_loaded):
            step()
            steps += 1
        until(lambda: not _on_the_loop(rig, lambda: pinned.loans.is_busy) or step(), timeout=600)
        calls = []
        for _ in range(4):
            step()
            calls.append(max(_most_calls(), *rig.client.run(_most_calls).values()))
        borrowers = sum(bool(worker.loans) for worker in pinned.lineup.workers)

        holds.phase = "status, page and metrics"
        X.status()
        for path in "cec", "metrics":
            urlopen(f"http://127.0.0.1:{scheduler.http_server.port}/{path}").close()

        holds.phase = "autoscaler"
        ask(rig.client.scheduler.adaptive_target)
        ask(rig.client.scheduler.workers_to_close, target=scale.crowd - 1)

        for what, process, workers in ("one worker", one, 1), ("a tenth", some, tenth):
            holds.phase = f"loss of {what}"
            process.kill()
            until_settled(scale.crowd - workers)
            holds.phase = f"join of {what}"
            start(workers)
            until_settled(scale.crowd)
        step()
        holds.phase = "release"
        X.release()
    return {
        "workers": scale.crowd,
        "borrowers": borrowers,
        "the most calls by one process in each of three steps": calls[1:],
        **holds.results(),
    }


def _on_the_loop(rig, function):
    async def call():
        return function()

    return rig.client.sync(call)
