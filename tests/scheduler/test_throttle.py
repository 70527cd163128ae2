"""What the plugin does in one turn of the scheduler's loop, counted and not timed."""

import asyncio
import threading
from contextlib import contextmanager

import numpy as np
import pytest

from dask_cec._protocol import rpc
from dask_cec._protocol.background import Background
from dask_cec._protocol.messages import Lineup, Report, SpeedSample
from dask_cec._scheduler import throttle
from dask_cec._scheduler.matrix import SchedulerMatrix
from dask_cec._store.replicated.layout import ReplicatedManifest
from simulation.run import Run
from simulation.scenario import Scenario

WORKERS = 48


def test_a_turn_lets_only_so_many_messages_go_and_in_order():
    async def main():
        limiter = throttle.Throttle(Background())
        admitted = [limiter.admit() for _ in range(40)]
        seen = []
        admitted[20].cancel()
        for _ in range(3):
            seen.append([n for n, f in enumerate(admitted) if not f.done()][:1])
            await asyncio.sleep(0)
        return seen

    assert asyncio.run(main()) == [[16], [33], []]


@pytest.mark.parametrize(("size", "is_offloaded"), [(12, False), (1000, True)])
def test_only_a_large_cluster_plans_in_a_thread_and_results_return_to_the_loop(size, is_offloaded):
    threads = []

    def apply(computed_in):
        threads.extend([computed_in, threading.get_ident()])

    async def main():
        task = throttle.Throttle(Background()).offload(threading.get_ident, apply, size)
        assert bool(threads) != is_offloaded
        if is_offloaded:
            await task

    asyncio.run(main())
    computed_in, applied_in = threads
    assert applied_in == threading.get_ident()
    assert (computed_in != applied_in) == is_offloaded


def test_a_plan_is_still_made_when_no_thread_can_start():
    async def main():
        await asyncio.get_running_loop().shutdown_default_executor()
        return await throttle.in_thread(threading.get_ident)

    assert asyncio.run(main()) == threading.get_ident()


@contextmanager
def counting(owner, name):
    calls, original = [], getattr(owner, name)

    def counted(*arguments, **options):
        calls.append(arguments)
        return original(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, counted, raising=False)
        yield calls


def play(script, scheme="dense"):
    options = {"scheme": scheme, "store_seconds": 0.0001, "is_tall": False}
    return Run(Scenario.calm(WORKERS, **options)).play(script)


def on_scheduler(run, *coroutines):
    async def together():
        return await asyncio.gather(*coroutines)

    return run.on(run.cluster.scheduler, lambda: run.loop.wait(run.loop.create_task(together())))


@pytest.mark.parametrize("scheme", ["coded", "dense"])
def test_newcomers_do_not_each_look_through_the_cluster(scheme):
    def script(run):
        run.open()
        matrix, roster = run.cluster.matrix, run.cluster.scheduler.coordinator.roster

        def join_anew():
            for worker in roster.in_order()[WORKERS // 2 :]:
                matrix._remove(worker)
            matrix.loans.lender.stepped(run.loop.now, 1.0)
            with counting(matrix.placement, "live") as looks:
                matrix.place([], run.loop.now)
            return len(looks)

        return run.on(run.cluster.scheduler, join_anew)

    assert 0 < play(script, scheme) < 6


def test_orders_do_not_each_pickle_the_manifest():
    def script(run):
        with counting(ReplicatedManifest, "__reduce_ex__") as pickled:
            run.open()
        return len(pickled)

    assert 0 < play(script) < 6


def test_followers_share_one_review_one_pickle_and_one_plan():
    def script(run):
        run.open()
        matrix, coordinator = run.cluster.matrix, run.cluster.scheduler.coordinator
        addresses = [worker.address for worker in matrix.lineup.workers]
        samples = [SpeedSample(address, 1, 1 + 99 * (n < 9)) for n, address in enumerate(addresses)]

        async def ask():
            coordinator.changed()
            update = await coordinator.lineup(matrix.spec.id, seen, 0, Report(samples), True, True)
            return rpc.unpack(rpc.pack(update)).lineup

        before = matrix.lineup
        seen = before.version
        with (
            counting(SchedulerMatrix, "place") as reviews,
            counting(Lineup, "__reduce_ex__") as pickled,
            counting(matrix.scheme, "loads") as plans,
        ):
            lineups = on_scheduler(run, *(ask() for _ in addresses))
        assert lineups == [matrix.lineup] * WORKERS != [before] * WORKERS
        assert np.ptp([worker.speed for worker in matrix.lineup.workers]) > 0.9
        return len(reviews), len(pickled), len(plans)

    assert max(play(script)) <= 3


def test_workers_that_stop_together_do_not_each_run_a_review(monkeypatch):
    place, run_by = SchedulerMatrix.place, []

    def noted(*arguments):
        run_by.append(asyncio.current_task())
        place(*arguments)

    def script(run):
        run.open()
        coordinator, stopped = run.cluster.scheduler.coordinator, [*run.cluster.workers.values()]
        for worker in stopped:
            worker.stop()
        monkeypatch.setattr(SchedulerMatrix, "place", noted)
        on_scheduler(run, *(coordinator.check(worker.address) for worker in stopped))
        assert not run.cluster.matrix.lineup.workers

    play(script)
    # The shared review is a callback, of which a turn has one.
    assert set(run_by) == {None}
