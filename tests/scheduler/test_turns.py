"""What the plugin does in one turn of the scheduler's loop, counted and not timed."""

import asyncio
import logging
from collections import Counter
from contextlib import contextmanager
from itertools import count

import numpy as np
import pytest

from dask_cec._placement.advice import advise
from dask_cec._planning.chores import as_chore
from dask_cec._planning.coded.geometry import EvenShards
from dask_cec._planning.workers import LiveWorker
from dask_cec._protocol import rpc
from dask_cec._protocol.messages import Lineup, Report, SpeedSample
from dask_cec._scheduler import turns
from dask_cec._scheduler.matrix import SchedulerMatrix
from dask_cec._store.replicated.layout import ReplicatedManifest
from simulation.run import Run
from simulation.scenario import Scenario

WORKERS = 48


def test_a_turn_lets_only_so_many_messages_go_and_in_order():
    async def main():
        rations = turns.Turns(lambda: 0.0, logging.getLogger())
        admitted, seen = [rations.admit() for _ in range(40)], []
        admitted[20].cancel()
        for _ in range(3):
            seen.append([n for n, f in enumerate(admitted) if not f.done()][:1])
            await asyncio.sleep(0)
        return seen

    assert asyncio.run(main()) == [[16], [33], []]


def test_chores_share_each_turns_time_and_a_failure_stops_no_other(caplog):
    done = []

    def chore(name, pauses):
        for _ in range(pauses):
            done.append(name)
            yield
        return 1 / pauses

    async def main():
        clock = count(step=turns._CHORE_SECONDS / 3.5)
        rations = turns.Turns(clock.__next__, logging.getLogger())
        assert rations.start(chore("a", 1)).result() == 1
        futures = [rations.start(chore(*each)) for each in (("b", 8), ("c", 0), ("d", 2))]
        assert "".join(done) == "abb"
        await asyncio.sleep(0)
        assert "".join(done) == "abbbdb"
        return await asyncio.gather(*futures, return_exceptions=True)

    first, error, last = asyncio.run(main())
    assert (first, type(error), last) == (1 / 8, ZeroDivisionError, 1 / 2)
    assert "chore failed" in caplog.text


def test_advice_pauses_for_each_borrower_and_within_its_flows(rng):
    geometry = EvenShards(WORKERS, 1000)
    workers = [
        LiveWorker(str(n), (n,), speed, (((n + 1) % WORKERS, 0, 500),))
        for n, speed in enumerate(10 ** rng.random(WORKERS))
    ]
    most = {worker.address: 9 for worker in workers}
    chore, paused_in = as_chore(advise, geometry, workers, most), Counter()
    for _ in chore:
        inner = chore
        while inner.gi_yieldfrom is not None:
            inner = inner.gi_yieldfrom
        paused_in[inner.__name__] += 1
    assert paused_in["split"] > 2
    assert paused_in["advise"] > len(advise(geometry, workers, most).new) > 10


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
            update = await coordinator.lineup(matrix.spec.id, -1, 0, Report(samples), True, False)
            return rpc.unpack(rpc.pack(update)).lineup

        before = matrix.lineup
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
