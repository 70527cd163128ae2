"""Each assumption that dask_cec/_protocol/internals makes about Dask, by itself."""

import asyncio
import operator
import pickle
import threading
import warnings
from concurrent.futures import CancelledError

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Event, KilledWorker, WorkerPlugin, get_worker
from distributed.core import Status

import dask_cec as cec
from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._protocol.internals import comms, graphs, on_client, on_scheduler, on_worker
from rig import until
from support import CONT, STOP


def on_loop(rig, function, *arguments):
    async def call():
        return function(*arguments)

    return rig.client.sync(call)


def state_of(rig, future, state):
    def reached():
        task = rig.scheduler.tasks.get(future.key)
        return task if task is not None and task.state == state else None

    return until(reached)


def test_an_unfused_task_keeps_its_key_and_class():
    graph = {("a", 0): graphs.UnfusedTask(("a", 0), np.ones, 2)}
    (optimised,) = dask.optimize(-da.Array(graph, "a", ((2,),), float) + 1)
    assert type(pickle.loads(pickle.dumps(optimised.dask["a", 0]))) is graphs.UnfusedTask


def test_blocks_that_are_made_alike_have_one_lineage():
    ones = da.ones((4, 2), chunks=2)
    graph, keys = graphs.graph_of(da.hstack([ones, -ones]) + 1)
    (a, b), (c, d) = ([graphs.lineages(graph)[key] for key in row] for row in keys)
    assert a == c != b == d


@pytest.mark.parametrize("skip", [False, True])
def test_finalize_costs_a_task_and_can_be_skipped(rig, skip):
    key = f"ones-{skip}", 0
    array = da.Array({key: graphs.UnfusedTask(key, np.ones, 2)}, key[0], ((2,),), float)
    if skip:
        graphs.skip_finalize(array)
    sent = rig.scheduler.n_tasks
    assert array.compute().tolist() == [1, 1]
    assert rig.scheduler.n_tasks - sent == 2 - skip


def test_the_key_of_a_skipped_finalize_is_used_once(rig):
    def own_key():
        from distributed.worker import thread_state

        return np.array([str(thread_state.key)], object)

    key = "where", 0
    array = da.Array({key: graphs.UnfusedTask(key, own_key)}, key[0], ((1,),), object)
    graphs.skip_finalize(array)
    assert len({str(key), *array.compute(), *array.compute()}) == 3


def test_restrict_hold_back_and_run_again(rig):
    future = rig.client.submit(lambda: get_worker().name, workers=["nobody"])
    task = state_of(rig, future, "no-worker")
    for addresses in set(), {rig.address("w2")}:
        on_loop(rig, on_scheduler.restrict, task, addresses)
        on_loop(rig, on_scheduler.run_again, rig.scheduler, [task.key])
        assert (task.state == "no-worker") == (not addresses)
    assert future.result() == "w2"


@pytest.mark.parametrize("state", ["no-worker", "waiting"])
def test_fail(rig, state):
    first = rig.client.submit(int, workers=["nobody"], pure=False)
    second = rig.client.submit(operator.neg, first)
    task = state_of(rig, first if state == "no-worker" else second, state)
    on_loop(rig, on_scheduler.fail, rig.scheduler, task, KeyError("as asked"))
    with pytest.raises(KeyError, match="as asked"):
        second.result()


def test_a_hidden_worker_gets_no_task_and_then_is_as_before(rig):
    scheduler, done = rig.scheduler, Event()
    future = rig.client.submit(lambda: done.wait() and get_worker().name, pure=False)
    worker = state_of(rig, future, "processing").processing_on

    def move():
        with on_scheduler.hidden(scheduler, [worker]):
            on_scheduler.run_again(scheduler, [future.key])

    on_loop(rig, move)
    done.set()
    assert future.result() != worker.name
    assert worker.status == Status.running
    assert worker in scheduler.running & scheduler.idle_task_count


def test_forgive(new_rig):
    rig = new_rig(2, config={"distributed.scheduler.allowed-failures": 0})
    future = rig.client.submit(Event().wait)
    task = state_of(rig, future, "processing")
    on_scheduler.forgive(task, 1)
    rig.kill(task.processing_on.name)
    (survivor,) = rig.processes
    until(lambda: getattr(task.processing_on, "name", None) == survivor)
    rig.kill(survivor)
    with pytest.raises(KilledWorker):
        future.result()


def test_keep_waiting(rig):
    futures = [rig.client.submit(int, workers=["nobody"], pure=False) for _ in range(2)]
    first, second = (state_of(rig, future, "no-worker") for future in futures)
    on_loop(rig, on_scheduler.keep_waiting, rig.scheduler, first)
    assert list(rig.scheduler.unrunnable)[-2:] == [second, first]
    assert 0 < rig.scheduler.unrunnable[first] - rig.scheduler.unrunnable[second] < 180


def test_a_fetch_from_a_frozen_worker_can_be_cancelled(new_rig):
    rig = new_rig(3)
    source, spare, fetcher = map(rig.address, rig.processes)

    def install(dask_worker):
        dask_worker.stream_handlers["off"] = on_worker.WorkerFetches(dask_worker).cancel

    rig.run("w2", install)
    future = rig.client.submit(int, 7, workers=[source], allow_other_workers=True)
    task = state_of(rig, future, "memory")
    assert not on_scheduler.missed_heartbeats(rig.scheduler, rig.scheduler.workers[source], 60)
    rig.send("w0", STOP)
    until(lambda: on_scheduler.missed_heartbeats(rig.scheduler, rig.scheduler.workers[source], 0))
    negated = rig.client.submit(operator.neg, future, workers=[fetcher])
    until(lambda: rig.run("w2", lambda dask_worker: bool(dask_worker.state.in_flight_workers)))
    on_loop(rig, on_scheduler.restrict, task, {spare})
    on_loop(rig, on_scheduler.run_again, rig.scheduler, [task.key])
    order = {"op": "off", "source": source, "keys": [task.key]}
    on_loop(rig, rig.scheduler.worker_send, fetcher, order)
    assert negated.result() == -7


def test_clients_results_pass_through_the_gather_handler(new_rig):
    rig, seen = new_rig(1), []

    async def around(keys, fetch):
        seen.extend(keys)
        return await fetch()

    on_scheduler.wrap_gather(rig.scheduler, around)
    assert rig.client.submit(int, 7, key="seven").result() == 7
    assert seen == ["seven"]


def test_idle_connections_can_be_forgotten(rig):
    address, pool = rig.address("w1"), rig.client.rpc
    rig.client.sync(pool(address).identity)
    assert pool.available[address]
    on_loop(rig, comms.forget_connections, pool, address)
    assert address not in pool.available


def test_a_large_message_is_known_to_have_left_only_once_it_is_read(rig):
    address, pool, sent = rig.address("w1"), rig.client.rpc, []

    async def write():
        comm = await pool.connect(address)
        rig.send("w1", STOP)
        await comm.write({"op": "echo", "data": bytes(50_000_000)})
        comms.when_sent(comm, lambda: sent.append(comm))

    rig.client.sync(write)
    rig.client.sync(pool(rig.address("w0")).identity)
    assert not sent
    rig.send("w1", CONT)
    on_loop(rig, until(lambda: sent)[0].abort)


def test_task_metadata_and_the_workers_books(rig):
    def task():
        worker = get_worker()
        on_worker.attach_metadata(worker, "note", b"seen")
        return on_worker.executing_keys(worker), np.ones(10_000)

    future = rig.client.submit(task, workers=[rig.address("w3")])
    assert future.result()[0] == {future.key}
    assert rig.scheduler.tasks[future.key].metadata == {"note": b"seen"}
    assert rig.run("w3", lambda dask_worker: on_worker.managed_bytes(dask_worker)) >= 80_000


class Broken(WorkerPlugin):
    name = "broken"

    def setup(self, worker):
        raise OSError("no good")


def test_a_plugin_that_fails_on_one_worker_is_an_error_here(new_rig):
    rig = new_rig(1)
    with pytest.raises(RuntimeError, match="no good"):
        rig.client.sync(on_scheduler.add_worker_plugin, rig.scheduler, rig.address("w0"), Broken())
    assert "broken" not in rig.scheduler.worker_plugins


def test_warn_client(rig):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        on_loop(rig, on_scheduler.warn_client, rig.scheduler, rig.client.id, "hello", BytesWarning)
        until(
            lambda: [w for w in caught if w.category is BytesWarning and str(w.message) == "hello"]
        )


def test_activity_and_the_adaptive_target(new_rig):
    rig = new_rig()
    until(lambda: on_loop(rig, rig.scheduler.check_idle))
    # In one turn of the loop, since Dask finds it idle again at its next look.
    assert not on_loop(
        rig, lambda: on_scheduler.mark_active(rig.scheduler) or rig.scheduler.idle_since
    )
    on_scheduler.wrap_adaptive_target(rig.scheduler, lambda by_dask, _: by_dask() + 7)
    assert (
        rig.scheduler.adaptive_target()
        == rig.client.sync(rig.client.scheduler.adaptive_target)
        == 7
    )
    assert not on_client.is_adaptive(rig.client)
    adaptive = rig.cluster.adapt(maximum=0)
    assert on_client.is_adaptive(rig.client)
    on_loop(rig, adaptive.stop)
    assert not on_client.is_adaptive(rig.client)


def widen(owner, name, seen):
    """Give a method one more argument, as a later Dask might."""
    original = getattr(owner, name)

    def wider(*arguments, novelty=None, **options):
        seen.append((name, novelty))
        return original(*arguments, **options)

    setattr(owner, name, wider)
    owner.handlers[name] = wider


def test_new_arguments_of_the_handlers_that_we_wrap_are_passed_on(new_rig, A):
    rig, seen = new_rig(3), []
    for name in "gather", "adaptive_target", "workers_to_close":
        widen(rig.scheduler, name, seen)
    cec.encode(A)
    future, remote = rig.client.submit(int, 7), rig.client.scheduler
    future.result()
    assert rig.client.sync(remote.gather, keys=[future.key], novelty=1)["status"] == "OK"
    assert rig.client.sync(remote.adaptive_target, novelty=2) == 3
    assert not rig.client.sync(remote.workers_to_close, target=2, novelty=3)
    assert {("gather", 1), ("adaptive_target", 2), ("workers_to_close", 3)} <= set(seen)
    assert rig.client.sync(remote.workers_to_close, n=1, novelty=4)
    assert rig.client.retire_workers(n=1, novelty=5)
    assert {("workers_to_close", 4), ("workers_to_close", 5)} <= set(seen)


def test_so_are_those_of_a_workers_fetch():
    class Later:
        async def gather_dep(self, worker, to_gather, total_nbytes, *, stimulus_id, novelty):
            return novelty

    on_worker.WorkerFetches(worker := Later())
    assert asyncio.run(worker.gather_dep("w", [], 0, stimulus_id="s", novelty=4)) == 4


def test_a_task_may_secede_twice_over_and_then_has_its_thread_back(rig):
    def wait_for_another():
        worker = get_worker()
        pool = worker.executors["default"]
        with on_worker.seceded(), on_worker.seceded():
            until(lambda: worker.state.long_running)
            pool.submit(int).result()
        return threading.current_thread() in pool._threads

    assert rig.client.submit(wait_for_another).result()


def test_fetch_result_waits_raises_and_outlasts_a_lost_result(rig):
    client = rig.client
    link = SchedulerLink(client)
    with pytest.raises(ZeroDivisionError):
        link.run(on_client.fetch_result(client.submit(operator.truediv, 1, 0)))
    stuck = client.submit(int, workers=["nobody"])
    stuck.cancel()
    with pytest.raises(CancelledError):
        link.run(on_client.fetch_result(stuck))
    future = client.submit(abs, -1)
    assert link.run(on_client.fetch_result(future)) == 1
    (holder,) = rig.scheduler.tasks[future.key].who_has
    rig.kill(holder.name, wait=False)
    assert link.run(on_client.fetch_result(future)) == 1
