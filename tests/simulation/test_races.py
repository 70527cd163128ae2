"""Rare orders of events, each brought about on purpose."""

from dataclasses import replace

import numpy as np
import pytest

from dask_cec import NotEnoughShardsError
from dask_cec._planning.jobs import ProductJob
from simulation.run import Run
from simulation.scenario import Scenario


def holder_of(run, shard):
    return run.cluster.network.nodes[run.cluster.matrix.publisher.worker_of[shard].address]


def test_a_load_whose_connection_breaks_does_not_add_to_the_next():
    def script(run):
        run.open()
        cluster = run.cluster
        newcomer = cluster.join(3)
        while not newcomer.matrices:
            run.loop.sleep(0.001)
        for comm in list(newcomer.comms):
            comm.reset()
        # It is now wanted for another shard.
        cluster.lose(holder_of(run, 0), 0)
        run.rest()
        assert cluster.matrix.placement.live()[newcomer.address] == (0,)

    machines = Scenario.calm(4).machines
    Run(Scenario.calm(3, sigma=1, store_seconds=0.2, machines=machines)).play(script)


def test_an_order_that_is_overtaken_by_its_replacement_is_ignored():
    def script(run):
        run.open()
        cluster, network = run.cluster, run.cluster.network
        newcomer = cluster.join(3)

        def hold_up(comm):
            if comm.callee is newcomer and comm.work == "a load":
                network.traps.clear()
                comm.held_up = 3
                comm.reset()
                cluster.lose(holder_of(run, 0), 0)  # so that the next order differs

        network.traps["hold up"] = hold_up
        run.loop.sleep(4)
        run.rest()
        assert cluster.matrix.placement.live()[newcomer.address] == (0,)
        run.watch.require_as_listed()

    Run(Scenario.calm(3, sigma=1, machines=Scenario.calm(4).machines)).play(script)


def test_a_shard_whose_confirmation_is_lost_leaves_no_room_for_loans():
    def script(run):
        run.open()
        (client, caller), newcomer = run.callers[0], run.cluster.join(3)
        while not newcomer.matrices:
            run.loop.sleep(0.0001)
        for comm in list(newcomer.comms):
            comm.loses_reply = True
        for _ in range(60):
            run.on(client, caller.call, "gram")  # the watch checks σ after each loan
        assert run.cluster.matrix.loans.live()

    machines = Scenario.calm(4).machines
    Run(Scenario.calm(3, sigma=1, store_seconds=0.002, machines=machines)).play(script)


def test_parity_that_is_dropped_during_a_job_is_not_read_from_the_store():
    def script(run):
        run.open()
        worker = holder_of(run, 2)
        (matrix,) = worker.matrices
        spans, w = np.array([(0, 0, 5), (2, 0, 5)]), np.ones((run.A.shape[1], 1))
        job = run.start(worker, matrix.compute, ProductJob(spans, w, from_store=True))
        run.loop.sleep(run.scenario.store_seconds / 2)
        matrix.keep_only(())
        assert run.loop.wait(job).pieces is None

    Run(Scenario.calm(3)).play(script)


def test_two_workers_that_find_a_block_damaged_both_give_it_up():
    def script(run):
        run.open()
        cluster = run.cluster
        cluster.store.damage(cluster.chance)
        for worker in list(cluster.workers.values()):
            cluster.lose(worker, 0)
            cluster.join(worker.place)
        run.rest()
        assert cluster.matrix.lineup.live_shards == 3

    Run(Scenario.calm(2, scheme="dense", data_shards=4)).play(script)


def test_ranges_are_cancelled_once_their_rows_are_borrowed():
    def seconds(run):
        run.open()
        ((client, caller),) = run.callers
        for _ in range(8):
            run.on(client, caller.call, "gram")
        run.cluster.lose(holder_of(run, 0), 0)
        began = run.loop.now
        assert run.on(client, caller.call, "gram")
        return run.loop.now - began

    def scenario(borrow):
        settings = Scenario.calm(4).settings | {"borrow": borrow}
        return Scenario.calm(4, store_seconds=0.002, settings=settings)

    by_ranges, on_loans = (Run(scenario(borrow)).play(seconds) for borrow in (False, True))
    assert on_loans < by_ranges


@pytest.mark.parametrize("size", [2, 5])
def test_a_silent_domain_is_gone_around_whole_though_the_step_asked_only_one_of_it(size):
    """Its parity holders would be waited for, since the first ranges have no measure."""

    def seconds(run):
        run.open()
        ((client, caller),), first = run.callers, holder_of(run, 0)
        for _ in range(8):
            run.on(client, caller.call, "gram")
        for worker in first, *(holder_of(run, shard) for shard in range(2 * size + 1, 3 * size)):
            assert worker.machine.domain == first.machine.domain
            worker.stop()
        began = run.loop.now
        assert run.on(client, caller.call, "gram")
        return run.loop.now - began

    calm = Scenario.calm(3 * size)
    zones = "a" + "b" * size + "c" * size + "a" * (size - 1)
    machines = tuple(replace(calm.machines[0], domain=zone) for zone in zones)
    settings = calm.settings | {"borrow": False, "grace": 5}
    given = {"data_shards": 2 * size, "sigma": 1, "settings": settings, "machines": machines}
    assert Run(Scenario.calm(3 * size, **given)).play(seconds) < settings["grace"] / 2


def breaking(run, worker, name):
    """From now on, every call of that name to the worker loses its connection."""

    def trap(comm):
        if comm.callee is worker and comm.call[0] == name:
            comm.reset()

    run.cluster.network.traps["breaking"] = trap
    return run.cluster.network.traps.clear


def impatient(workers):
    settings = Scenario.calm(workers).settings | {"timeout": 0.5}
    return Run(Scenario.calm(workers, data_shards=workers, tolerate=0, sigma=1, settings=settings))


def test_broken_connections_to_a_live_holder_do_not_use_up_the_timeout():
    def script(run):
        run.open()
        ((client, caller),) = run.callers
        run.cluster.outside.later(5, breaking(run, holder_of(run, 0), "multiply"))
        began = run.loop.now
        assert run.on(client, caller.call, "product")
        assert run.loop.now - began >= 5

    impatient(3).play(script)


def test_a_holder_whose_every_call_fails_is_named_in_the_end():
    def script(run):
        run.open()
        ((client, X),), worker = run.handles, holder_of(run, 0)
        breaking(run, worker, "multiply")

        def multiply():
            with pytest.raises(NotEnoughShardsError, match=f"failed for 30 s.*{worker.address}"):
                X.matvec(np.ones(X.shape[1]))

        run.on(client, multiply)

    impatient(3).play(script)


def test_no_shard_is_loaded_beside_a_loan_that_could_not_be_called_back():
    def script(run):
        run.open()
        cluster, (client, caller) = run.cluster, run.callers[0]
        while not (lent := [w for w in cluster.workers.values() if w.matrices[0].loans]):
            run.on(client, caller.call, "gram")
        mend = breaking(run, lent[0], "lend")
        for worker in [w for w in cluster.workers.values() if w is not lent[0]][:2]:
            cluster.lose(worker, 0)
        run.loop.sleep(5)  # the watch checks σ after each load
        mend()
        run.rest()
        assert cluster.matrix.placement.live()[lent[0].address]

    Run(Scenario.calm(5, data_shards=3, sigma=1, store_seconds=0.002)).play(script)


def test_loans_make_way_for_a_load_before_dask_has_seen_that_memory_is_short():
    def script(run):
        run.open()
        cluster, (client, caller) = run.cluster, run.callers[0]
        while not (lent := [w for w in cluster.workers.values() if w.has_loans]):
            run.on(client, caller.call, "gram")
        for worker in [w for w in cluster.workers.values() if w is not lent[0]][:2]:
            cluster.lose(worker, 0)
        lent[0].full_since = run.loop.now
        run.rest()
        assert cluster.seen["loans made way for a load"] == 1

    Run(Scenario.calm(5, data_shards=3, store_seconds=0.002)).play(script)
